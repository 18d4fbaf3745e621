"""Read the candidates, check them, and keep what a selector can work with."""

import os
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, EstimationError
from dcpanel.io.frames import as_frame, on_own_dates, read_file
from dcpanel.io.fred import APPLIED_CODES, CODES, UNUSED_CODES, WITH_CODES, apply_codes, as_levels
from dcpanel.stage2.selectors.base import Evidence, Selector, leading_components, unit_series
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import call, counted, listing, show, suggestion

_TRENDING = 0.2  # the variance of changes over that of levels, at an autocorrelation of 0.9
FEWEST_PERIODS = 5
_FEW_PERIODS, _MANY_CANDIDATES = 0.05, 0.1  # shares of all
_LOST_TO_DIFFERENCES = 2  # so many periods are few in any sample
_MOST_OFFERS = 4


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
            f"To use changes and growth rates, pass {call(WITH_CODES)}.",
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
        notes.extend([as_levels()])


@dataclass(frozen=True)
class Screened:
    """A selector's evidence, with the labels and facts that its results show."""

    evidence: Evidence
    candidates: pd.DataFrame
    dropped: pd.Series
    variance_share: float


def screen(
    resids: FloatArray,
    components: FloatArray,
    share: float,
    candidates: pd.DataFrame,
    forced: Any,
    notes: Notes,
    constant: str = "constant",
) -> Screened:
    """`resids` (N, T) and `components` (k, T) are on the periods of `candidates`.

    `constant` is the reason to give for a candidate that does not vary.
    """
    if len(candidates) < FEWEST_PERIODS:
        raise DataError(
            f"The proxies overlap the residuals in {counted(len(candidates), 'period')}, and "
            f"Stage 2 needs at least {FEWEST_PERIODS}. Use longer or more frequent proxies."
        )
    forced = forced_names(forced, candidates)
    usable, dropped = _usable(candidates, forced, notes, constant)
    values = np.ascontiguousarray(usable.to_numpy(float).T)
    evidence = Evidence(resids, components, values, tuple(map(usable.columns.get_loc, forced)))
    return Screened(evidence, usable, dropped, share)


def forced_names(forced: Any, candidates: pd.DataFrame) -> list[Hashable]:
    names = list(dict.fromkeys(forced)) if pd.api.types.is_list_like(forced) else [forced]
    # Candidates from economy_wide are named by text, even if their columns were numbered.
    return [name if name in candidates else str(name) for name in names if name is not None]


def align_frames(
    resids: Any, candidates: Any, forced: Any, notes: Notes
) -> tuple[FloatArray, pd.DataFrame]:
    """The two frames of `select_proxies`: residuals as (N, T), and the candidates on their rows."""
    resids, candidates = _numeric(resids, "resids"), _numeric(candidates, "candidates")
    if not resids.index.equals(candidates.index):
        if resids.index.has_duplicates or sorted(map(str, resids.index)) != sorted(
            map(str, candidates.index)
        ):
            raise DataError(
                "resids and candidates must have the same index. Align them, or let "
                "economy_wide() aggregate the residuals to the candidates' periods."
            )
        candidates = candidates.loc[resids.index]
    values = resids.to_numpy(float).T
    periods = np.isfinite(values).any(axis=0)
    if not periods.all():
        empty = listing(resids.index[~periods])
        notes.warn(f"No entity has a residual at {empty}, so those periods are left out.")
    values, candidates = values[:, periods], candidates[periods]
    kept = periods_to_keep(candidates, forced_names(forced, candidates), notes)
    return values[np.isfinite(values[:, kept]).any(axis=1), kept], candidates.iloc[kept]


def common_components(resids: FloatArray, selector: Selector) -> tuple[FloatArray, float]:
    try:
        return leading_components(resids, selector.components_needed)
    except ValueError as error:
        raise EstimationError(
            f"Residuals of {counted(len(resids), 'entity')} over {resids.shape[1]} periods do not "
            "hold that many components. Use more entities, or fewer components."
        ) from error


def _numeric(data: Any, role: str) -> pd.DataFrame:
    frame = pd.DataFrame(data)
    if frame.empty:
        raise DataError(f"{role} is empty. Give one row per period.")
    if text := list(frame.infer_objects().select_dtypes(exclude=["number", "bool"]).columns):
        raise DataError(
            f"{role} must be all numbers, but {listing(text)} is not. Convert or drop it."
        )
    frame = frame.astype(float)
    if role == "resids" and np.isinf(frame.to_numpy()).any():
        raise DataError("resids holds infinite values. Replace them with NaN.")
    return frame


def _usable(
    candidates: pd.DataFrame, forced: list[Hashable], notes: Notes, constant: str
) -> tuple[pd.DataFrame, pd.Series]:
    """The candidates that can take part, and why each of the others cannot."""
    names = candidates.columns
    if names.has_duplicates:
        raise DataError(f"Two candidates are named {names[names.duplicated()][0]!r}. Rename one.")
    values = candidates.to_numpy(float).T
    complete = np.isfinite(values)
    unit = unit_series(np.where(complete.all(axis=1, keepdims=True), values, 0.0))
    twins = np.abs(unit @ unit.T) > 1 - 1e-12
    reasons: dict[Hashable, str] = {}
    usable: list[int] = []
    for k in np.argsort(~names.isin(forced), kind="stable"):
        if not complete[k].all():
            reasons[names[k]] = f"no value in {show(candidates.index[complete[k].argmin()])}"
        elif not twins[k, k]:
            reasons[names[k]] = constant
        elif twins[k, usable].any():
            reasons[names[k]] = f"duplicates {names[usable[twins[k, usable].argmax()]]}"
        else:
            usable.append(k)
    for name in forced:
        if name not in names or name in reasons:
            cause = reasons.get(name, f"not a candidate. {suggestion(name, names)}")
            if name in names and (offer := offers(candidates[[name]])):
                cause += f". {offer}"
            raise DataError(f"{name!r} cannot be forced in: {cause}")
    if not usable:
        remedy = offers(candidates) or "Supply complete series that vary."
        raise DataError(f"No candidate is usable: {_by_reason(reasons)}. {remedy}")
    if reasons:
        fact = f"Left out {counted(len(reasons), 'candidate')}: {_by_reason(reasons)}."
        notes.warn(fact, f"See .dropped. {offers(candidates)}".strip())
    return candidates.iloc[:, sorted(usable)], pd.Series(reasons, name="reason", dtype=object)


def _by_reason(reasons: dict[Hashable, str]) -> str:
    names: dict[str, list[Hashable]] = {}
    for name, reason in reasons.items():
        names.setdefault(reason, []).append(name)
    parts = [f"{listing(group, 3)} ({reason})" for reason, group in names.items()]
    return "; ".join(parts if len(parts) <= 6 else [*parts[:5], "and others"])


def periods_to_keep(candidates: pd.DataFrame, forced: Sequence[Hashable], notes: Notes) -> slice:
    """All the rows, unless a few at the ends would cost many candidates, or a `forced` one."""
    complete = np.isfinite(candidates.to_numpy(float))
    periods, count = complete.shape
    spare = min(max(int(_FEW_PERIODS * periods), _LOST_TO_DIFFERENCES), periods - FEWEST_PERIODS)
    spans = [span for span in _spans(complete) if periods - _length(span) <= max(spare, 0)]
    is_forced = candidates.columns.isin(forced)

    def worth(span: slice) -> tuple[int, int, int]:
        usable = complete[span].all(axis=0)
        return usable[is_forced].sum(), usable.sum() * _length(span), _length(span)

    best = max(spans, key=worth)
    gained = complete[best].all(axis=0) & ~complete.all(axis=0)
    if gained.sum() < _MANY_CANDIDATES * count and not gained[is_forced].any():
        return slice(0, periods)
    first, last = candidates.index[best][[0, -1]]
    notes.warn(
        f"Left out {counted(periods - _length(best), 'period')} in order to keep "
        f"{counted(gained.sum(), 'candidate')}, so Stage 2 runs from {show(first)} to {show(last)}."
    )
    return best


def offers(candidates: pd.DataFrame) -> str:
    """A sentence on the shorter samples that would keep more candidates, if there are any."""
    complete = np.isfinite(candidates.to_numpy(float))
    periods, kept = len(complete), complete.all(axis=0).sum()
    gains: dict[tuple[int, int], int] = {}
    for span in sorted(_spans(complete), key=_length, reverse=True):
        usable = complete[span].all(axis=0).sum()
        if usable > kept and _length(span) >= max(periods / 4, FEWEST_PERIODS):
            gains[span.start, span.stop], kept = usable - kept, usable
    largest = sorted(gains, key=lambda ends: -gains[ends])[:_MOST_OFFERS]
    rows = [_described(candidates, slice(*ends)) for ends in gains if ends in largest]
    # A gap in the middle can cost far fewer periods than starting after it.
    nearly_whole = complete[:, (~complete).sum(axis=0) <= max(_FEW_PERIODS * periods, 1)]
    has_gap = ~nearly_whole.all(axis=1)
    lost = has_gap.sum()
    if 0 < lost <= periods / 4:
        without = listing(candidates.index[has_gap], 3)
        sizes = counted(periods - lost, "period"), counted(nearly_whole.shape[1], "candidate")
        rows.insert(0, f"all but {without} ({', '.join(sizes)})")
    return f"A shorter sample would keep more candidates: {listing(rows)}." if rows else ""


def _described(candidates: pd.DataFrame, span: slice) -> str:
    kept = candidates.iloc[span]
    ends = []
    if span.start > 0:
        ends.append(f"from {show(kept.index[0])}")
    if span.stop < len(candidates):
        ends.append(f"to {show(kept.index[-1])}")
    usable = np.isfinite(kept.to_numpy(float)).all(axis=0).sum()
    return f"{' '.join(ends)} ({counted(len(kept), 'period')}, {counted(usable, 'candidate')})"


def _spans(complete: BoolArray) -> list[slice]:
    """From where any candidate starts to where any ends; `complete` is periods by candidates.

    A candidate with a gap starts again after it.
    """
    starts = np.flatnonzero((complete[1:] & ~complete[:-1]).any(axis=1)) + 1
    stops = np.flatnonzero((complete[:-1] & ~complete[1:]).any(axis=1)) + 1
    periods = len(complete)
    # Scattered gaps would give far too many pairs, so only the ends nearest the edges are paired.
    spans = [slice(start, periods) for start in (0, *starts)] + [slice(0, stop) for stop in stops]
    return spans + [slice(a, b) for a in starts[:20] for b in stops[-20:] if a < b]


def _length(span: slice) -> int:
    return int(span.stop - span.start)
