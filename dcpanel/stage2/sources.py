"""Take the proxies from a frame or a file, and say what became of FRED-MD's codes."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from dcpanel.io.frames import as_frame, on_own_dates, read_file
from dcpanel.io.fred import APPLIED_CODES, AS_LEVELS, CODES, UNUSED_CODES, apply_codes
from dcpanel.support.findings import Notes
from dcpanel.support.wording import listing

_TRENDING = 0.2  # the variance of changes over that of levels, at an autocorrelation of 0.9


def read_proxies(data: Any, candidates: object, time: object, notes: Notes) -> pd.DataFrame:
    """A FRED-MD file gets its codes, unless a formula transforms the series."""
    is_path = isinstance(data, str | os.PathLike)
    frame = read_file(data) if is_path else as_frame(data, "proxies")
    if not (is_path and UNUSED_CODES in frame.attrs):
        return on_own_dates(frame) if time is None else frame
    names = candidates.split("+") if isinstance(candidates, str) else []
    if any(name.strip() not in frame.columns for name in names):
        notes.warn(
            "The candidates' formula uses FRED-MD's series in levels, without the file's "
            "transformation codes.",
            "To use changes and growth rates, pass dc.read_table(path, transform=True).",
        )
        return frame
    notes.add("FRED-MD's transformation codes were applied to the candidates.")
    return apply_codes(frame, frame.attrs[UNUSED_CODES], notes)


def explain_codes(source: pd.DataFrame, proxies: Sequence[str], notes: Notes) -> None:
    """Say what the codes made of the series in `proxies`, since their names stay the same."""
    meanings = [
        f"{name} is {CODES[code][-1]}"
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
