"""Check residuals and candidates, and keep what a selector can work with."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, EstimationError
from dcpanel.panel.ragged import FEWEST_PERIODS, offers, periods_to_keep
from dcpanel.selection.base import Evidence, Selector, leading_components, unit_series
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import counted, listing, show, suggestion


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
