"""How a proxy can fit by accident: by a trend, in one crisis, or in one entity.

The combined selector passes such a proxy over. After any other, the checks report it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from dcpanel.engine.linalg import orthonormalize, reciprocal
from dcpanel.stage2.selectors.base import Evidence, net_of, unit_series
from dcpanel.stage2.shares import fit_from
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

TREND, CRISIS = "trend", "crisis"
_TRENDING = 0.8  # a series with a higher autocorrelation can pass for a trend
_TURBULENT = 1.5  # times the usual period's noise


class Doubt(NamedTuple):
    kind: str
    pvalue: float  # of the proxy in changes, or with the turbulent `periods` scaled down
    periods: IntArray


def doubts(
    evidence: Evidence, components: FloatArray, chosen: list[int], k: int
) -> Iterator[Doubt]:
    """The accidents that could explain proxy `k` of the `chosen`, each with a test without it."""
    proxy, others = evidence.candidates[k], evidence.candidates[[j for j in chosen if j != k]]
    # Netting has left a trace of the market terms in the proxy and the components alike.
    controls = np.vstack([evidence.slow_market(), others])
    # Any two trends correlate, and no test here allows for that. Their changes need not.
    as_given = (evidence.unaggregated or evidence).candidates[k]
    if _is_a_trend(as_given) and any(map(_is_a_trend, components)):
        pvalue = _pvalue(np.diff(proxy), np.diff(components), np.diff(controls))
        yield Doubt(TREND, pvalue, np.zeros(0, int))
    # Returns and indicators swing most in the same crises, and then often agree by chance.
    noise = _noise_by_period(evidence, components[0])
    if (turbulent := noise > _TURBULENT).any():
        weights = 1 / np.maximum(noise, _relative_size(evidence.candidates, True) * turbulent).clip(
            1
        )
        controls = np.vstack([weights, weights * controls])
        pvalue = _pvalue(weights * proxy, weights * components, controls)
        yield Doubt(CRISIS, pvalue, np.flatnonzero(turbulent))


def _pvalue(proxy: FloatArray, components: FloatArray, controls: FloatArray) -> float:
    """Of two F tests together: on the leading component, and on all of them."""
    basis = orthonormalize(net_of(controls, components)[None])[0]
    explained = np.cumsum((basis @ net_of(controls, proxy[None])[0]) ** 2)[[0, -1]]
    tested = np.array([1, len(basis)])
    freedom = np.maximum(len(proxy) - 1 - len(controls) - tested, 1)
    return min(2 * special.betainc(freedom / 2, tested / 2, (1 - explained).clip(0)).min(), 1.0)


def _is_a_trend(series: FloatArray) -> bool:
    return bool(1 - np.diff(series).var() / series.var() / 2 > _TRENDING)


def _noise_by_period(evidence: Evidence, component: FloatArray) -> FloatArray:
    """How much the entities move apart from the `component`, over that in the median period."""
    resids, observed = evidence.centered_resids(), np.isfinite(evidence.resids)
    # The calm periods give the loadings, or these would fit a crisis away.
    calm = component / np.maximum(_relative_size(resids, observed), 1) ** 4
    loadings = resids @ calm * reciprocal(calm @ component)
    return _relative_size(resids - np.outer(loadings, component), observed)


def _relative_size(series: FloatArray, observed: BoolArray | bool) -> FloatArray:
    size = np.sqrt(
        np.sum(unit_series(series) ** 2, axis=0, where=observed)
        * reciprocal(np.broadcast_to(observed, series.shape).sum(axis=0))
    )
    return size * reciprocal(np.median(size))


def deciding_entity(evidence: Evidence, components: FloatArray, k: int) -> int | None:
    """The entity that makes up most of what proxy `k` follows in the `components`, if one does."""
    squares = (evidence.centered_resids() @ fit_from(components, evidence.candidates[k])) ** 2
    return int(squares.argmax()) if len(squares) > 2 and squares.max() > squares.sum() / 2 else None
