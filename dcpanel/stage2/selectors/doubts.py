"""How a proxy can fit by accident: by a trend, in one crisis, or in one entity.

The combined selector passes such a proxy over. After any other, the checks report it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from dcpanel.stage2.selectors.base import Evidence, net_of, unit_series
from dcpanel.stage2.shares import fit_from
from dcpanel.support.arrays import FloatArray, IntArray

TREND, CRISIS = "trend", "crisis"
_TRENDING = 0.8  # by judgement, a proxy is a trend when that has this share of its variance
FEWEST_PERIODS = 20  # with fewer, any two periods are much of the evidence


class Doubt(NamedTuple):
    kind: str
    ratio: float  # above 1, the proxy is not to be believed
    before: float  # its correlation with its component
    after: float  # the same in changes, or without the `periods`
    periods: IntArray


def doubts(
    evidence: Evidence, components: FloatArray, chosen: list[int], k: int, level: float
) -> Iterator[Doubt]:
    """About proxy `k` of the `chosen`. In changes it must be significant at that `level`."""
    others = evidence.candidates[[j for j in chosen if j != k]]
    proxy, components = net_of(others, evidence.candidates[[k]])[0], net_of(others, components)
    correlations = components @ proxy
    best, periods = np.abs(correlations).argmax(), len(proxy)
    component, before = components[best] * np.sign(correlations[best]), abs(correlations[best])
    as_given, time = (evidence.unaggregated or evidence).candidates[k], np.linspace(-1, 1, periods)
    # Any two trends correlate, and no test here allows for that. Their changes need not.
    if fit_from(np.array([time, time**2]), as_given).var() >= _TRENDING * as_given.var():
        # Netting has left a trace of the market terms in the changes of both.
        changes = net_of(np.diff(evidence.slow_market()), np.diff([proxy, component]))
        after, needed = changes[0] @ changes[1], -special.ndtri(level) / np.sqrt(periods)
        yield Doubt(TREND, 2 - after / needed, before, after, np.zeros(0, int))
    if periods >= FEWEST_PERIODS and before > 0:
        strongest = np.sort(np.argsort(-proxy * component)[: max(2, periods // 100)])
        rest = unit_series(np.delete([proxy, component], strongest, axis=1))
        after = rest[0] @ rest[1]
        yield Doubt(CRISIS, 2 * (1 - after / before), before, after, strongest)


def deciding_entity(evidence: Evidence, components: FloatArray, k: int) -> int | None:
    """The entity that makes up most of what proxy `k` follows in the `components`, if one does."""
    squares = (evidence.centered_resids() @ fit_from(components, evidence.candidates[k])) ** 2
    return int(squares.argmax()) if len(squares) > 2 and squares.max() > squares.sum() / 2 else None
