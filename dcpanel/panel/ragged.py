"""Candidates that start late or end early: the trade between periods and candidates."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from dcpanel.support.arrays import BoolArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import counted, listing, show

FEWEST_PERIODS = 5
_FEW_PERIODS, _MANY_CANDIDATES = 0.05, 0.1  # shares of all
_LOST_TO_DIFFERENCES = 2  # so many periods are few in any sample
_MOST_OFFERS = 4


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
