"""Split each entity's variance into the paper's layers of risk."""

import numpy as np

from dcpanel.engine.factors.residuals import clear_factors
from dcpanel.engine.linalg import norms, orthonormalize, products, project_out, reciprocal, stack
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import BoolArray, FloatArray

LAYERS = ["own", "market", "common", "idiosyncratic"]


def layers(problem: Problem, slopes: FloatArray) -> FloatArray:
    """Four centered series (N, 4, T) that sum to the outcome. `slopes` are in the engine's order.

    Whatever all entities share and no market term explains is common. That includes period
    effects, and the process of Augmented Mean Group.
    """
    design, count = problem.design.with_period_effects(), problem.design.own.count
    is_typed = ~np.isin(problem.market_names, problem.supplied)
    own = slopes[:, None, :count] @ design.own.read()
    market = (slopes[:, None, count:] * is_typed) @ design.market.read()
    series = _centered(stack(own, market, design.outcome.read() - own - market), design.observed)
    factors = clear_factors(series[:, 2], design)
    basis = orthonormalize(_centered(factors[None], design.observed))
    rest = project_out(basis, series[:, 2:])
    return stack(series[:, :2], series[:, 2:] - rest, rest)


def shares(series: FloatArray) -> FloatArray:
    """Each layer's share (N, 4) of the variance of their sum.

    Layers that correlate are first made orthogonal in the way that changes them least, and favours
    none (Klein and Chow 2013). So no share is negative, and they sum to one.
    """
    values, vectors = np.linalg.eigh(products(series))
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2)
    parts = root.sum(axis=2) ** 2
    totals = parts.sum(axis=1, keepdims=True)
    return np.where(totals > 0, parts * reciprocal(totals), np.nan)


def explained_by(
    proxies: FloatArray, market: FloatArray, common: FloatArray, observed: BoolArray
) -> FloatArray:
    """How much (N,) of each `common` series the `proxies` explain, beyond the `market` terms."""
    series = _centered(common[:, None], observed)
    basis = orthonormalize(_centered(np.vstack([market, proxies])[None], observed))
    fitted = series - project_out(basis[:, len(market) :], series)
    return (norms(fitted) * reciprocal(norms(series)))[:, 0] ** 2


def _centered(series: FloatArray, observed: BoolArray) -> FloatArray:
    present = observed[:, None]
    means = (series * present).sum(axis=2, keepdims=True) * reciprocal(
        present.sum(2, keepdims=True)
    )
    return (series - means) * present
