"""FRED-MD's transformation codes (McCracken and Ng 2016)."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.wording import listing

# The keys in a frame's attrs for the codes that were not applied, and for those that were.
UNUSED_CODES, APPLIED_CODES = "transformation codes", "applied codes"
AS_LEVELS = Finding(
    "FRED-MD's transformation codes were not applied, so most of its series trend.",
    "Read the file with dc.read_table(path, transform=True), or transform the series yourself.",
    serious=True,
)

# Code: what is taken of the series first, how often that is then differenced, and the result.
_CODES = {
    1: ("level", 0, "a level"),
    2: ("level", 1, "a change"),
    3: ("level", 2, "a second difference"),
    4: ("log", 0, "a log"),
    5: ("log", 1, "a change in logs"),
    6: ("log", 2, "a second difference of logs"),
    7: ("growth", 1, "a change in the growth rate"),
}
_TRENDING = 0.2  # the variance of changes over that of levels, at an autocorrelation of 0.9


def apply_codes(frame: pd.DataFrame, codes: dict[str, int], notes: Notes) -> pd.DataFrame:
    """Make each series stationary as its code says. The first column holds the dates."""
    if not codes:
        raise DataError(
            "transform=True needs FRED-MD's row of codes, which the file lacks. "
            "Leave out transform=True."
        )
    frame = pd.DataFrame(frame)  # without its attrs, which pandas would copy at every step
    dates = frame.iloc[:, 0]
    steps = np.diff(12 * dates.dt.year + dates.dt.month) if dates.dtype.kind == "M" else np.zeros(1)
    if len(set(steps)) > 1 or (steps <= 0).any():
        raise DataError(
            "transform=True needs evenly spaced, rising dates in the first column. Sort the file."
        )
    columns = dict(frame.items())
    undefined = []
    for name, code in codes.items():
        series = frame[name].astype(float)
        kind, differences, _ = _CODES[code]
        if kind != "level":
            usable = series > 0 if kind == "log" else series != 0
            if (series.notna() & ~usable).any():
                undefined.append(name)
            series = series.where(usable)
            series = np.log(series) if kind == "log" else series / series.shift() - 1
        for _ in range(differences):
            series = series.diff()
        columns[name] = series
    if undefined:
        notes.warn(
            f"{listing(undefined)} cannot be transformed at some dates, and is missing there."
        )
    if uncoded := [name for name in frame.columns[1:] if name not in codes]:
        notes.warn(
            f"Series without a transformation code from 1 to 7 are unchanged: {listing(uncoded)}."
        )
    transformed = pd.DataFrame(columns)
    transformed.attrs[APPLIED_CODES] = codes
    return transformed


def explain_codes(source: pd.DataFrame, proxies: Sequence[str], notes: Notes) -> None:
    """Say what the codes made of the series in `proxies`, since their names stay the same."""
    meanings = [
        f"{name} is {_CODES[code][-1]}"
        for name, code in source.attrs.get(APPLIED_CODES, {}).items()
        if code > 1 and any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", p) for p in proxies)
    ]
    if meanings:
        notes.add(f"By FRED-MD's codes, {listing(meanings, 10)}.")


def check_transformed(source: pd.DataFrame, candidates: pd.DataFrame, notes: Notes) -> None:
    """Warn if `candidates` from FRED-MD are still in levels, which `attrs` alone do not show."""
    codes = source.attrs.get(UNUSED_CODES, {})
    to_difference = [name for name in candidates if codes.get(name, 1) not in (1, 4)]
    series = candidates[to_difference]
    if (series.diff().var() / series.var()).median() < _TRENDING:
        notes.extend([AS_LEVELS])
