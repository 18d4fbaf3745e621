"""FRED-MD's transformation codes (McCracken and Ng 2016)."""

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.support.findings import Finding, Notes, caution
from dcpanel.support.wording import arg, call, listing

# The keys in a frame's attrs for the codes that were not applied, and for those that were.
UNUSED_CODES, APPLIED_CODES = "transformation codes", "applied codes"
WITH_CODES = "dc.read_table(path, transform=True)"

# Code: what is taken of the series first, how often that is then differenced, and the result.
CODES = {
    1: ("level", 0, "a level"),
    2: ("level", 1, "a change"),
    3: ("level", 2, "a second difference"),
    4: ("log", 0, "a log"),
    5: ("log", 1, "a change in logs"),
    6: ("log", 2, "a second difference of logs"),
    7: ("growth", 1, "a change in the growth rate"),
}


def apply_codes(frame: pd.DataFrame, codes: dict[str, int], notes: Notes) -> pd.DataFrame:
    """Make each series stationary as its code says. The first column holds the dates."""
    if not codes:
        raise DataError(
            f"{arg(transform=True)} needs FRED-MD's row of codes, which the file lacks. Leave out "
            f"{arg(transform=True)}."
        )
    frame = pd.DataFrame(frame)  # without its attrs, which pandas would copy at every step
    dates = frame.iloc[:, 0]
    steps = np.diff(12 * dates.dt.year + dates.dt.month) if dates.dtype.kind == "M" else np.zeros(1)
    if len(set(steps)) > 1 or (steps <= 0).any():
        raise DataError(
            f"{arg(transform=True)} needs evenly spaced, rising dates in the first column. Sort "
            "the file."
        )
    columns = dict(frame.items())
    undefined = []
    for name, code in codes.items():
        series = frame[name].astype(float)
        kind, differences, _ = CODES[code]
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


def as_levels() -> Finding:
    return caution(
        "FRED-MD's transformation codes were not applied, so most of its series trend.",
        f"Read the file with {call(WITH_CODES)}, or transform the series yourself.",
    )
