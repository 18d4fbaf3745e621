"""What the chosen proxies explain: the components that are shown, and Shapley's shares of each."""

from math import comb

import numpy as np

from dcpanel.engine.factors.components import principal_components
from dcpanel.engine.linalg import (
    RANK_TOLERANCE,
    norms,
    orthonormalize,
    project_out,
    triangular_factor,
)
from dcpanel.stage2.selectors.base import Evidence, Selector, unit_series
from dcpanel.stage2.selectors.joint import Joint, components_tested
from dcpanel.support.arrays import FloatArray, IntArray

MOST_EXACT = 15  # proxies; the exact shares need a fit for each of their 32,768 subsets
_ORDERINGS = 4000  # drawn at random beyond that


def shown_components(selector: Selector, evidence: Evidence) -> FloatArray:
    """The components (k, T) of the `evidence`, then the principal components of what they leave.

    So the first is always the source paper's, and the others reach as far as the joint test looks.
    """
    first = evidence.components
    resids = evidence.centered_resids()
    periods = resids.shape[1]
    most = selector.components if isinstance(selector, Joint) else Joint.components
    count = min(components_tested(most, periods), len(resids)) - len(first)
    rest = project_out(orthonormalize(unit_series(first)[None])[0], resids)
    negligible = RANK_TOLERANCE * np.linalg.norm(resids)
    if count < 1 or np.linalg.norm(rest) <= negligible:
        return first
    later = principal_components(rest, count)
    later = later[norms(later @ resids.T) > negligible]
    signs = np.where(later @ resids.sum(axis=0) < 0, -1.0, 1.0)
    return np.vstack([first, later * signs[:, None] * np.sqrt(periods)])


def fit_from(proxies: FloatArray, component: FloatArray) -> FloatArray:
    """The fitted values of `component` (T,) on an intercept and `proxies` (K, T)."""
    basis = orthonormalize(unit_series(proxies)[None])[0]
    return component.mean() + basis @ component @ basis


def shapley_shares(
    target: FloatArray, regressors: FloatArray, groups: list[list[int]] | None = None
) -> FloatArray:
    """Each regressor's mean gain in R-squared over the orderings that keep `groups` together.

    Exact for up to `MOST_EXACT` regressors, and sampled beyond. Either way the shares sum
    to the R-squared.
    """
    count = len(regressors)
    if count == 0:
        return np.zeros(0)
    groups = groups or [[k] for k in range(count)]
    triangle = triangular_factor(unit_series(np.vstack([regressors, target])).T)
    if count > MOST_EXACT:
        return _sampled(triangle, groups)

    rsquared = _all_rsquared(triangle)
    shares = np.zeros(count)
    for group in groups:
        others = [sum(1 << k for k in other) for other in groups if other is not group]
        outer, outer_weights = _coalitions(others)
        for member in group:
            inner, inner_weights = _coalitions([1 << k for k in group if k != member])
            before = outer[:, None] | inner
            gains = rsquared[before | (1 << member)] - rsquared[before]
            shares[member] = outer_weights @ gains @ inner_weights
    return shares


def _coalitions(players: list[int]) -> tuple[IntArray, FloatArray]:
    """Each subset of `players` as a bit mask, and the chance that just it precedes another."""
    count = len(players)
    members = _memberships(count)
    chances = np.array([1 / ((count + 1) * comb(count, size)) for size in range(count + 1)])
    return members @ np.array(players, dtype=int), chances[members.sum(axis=1)]


def _memberships(count: int) -> IntArray:
    """One row of zeros and ones for each subset of `count` items. Row m holds the bits of m."""
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1


def _all_rsquared(triangle: FloatArray) -> FloatArray:
    """The R-squared of every subset of the regressors, indexed by bit mask."""
    count = triangle.shape[1] - 1
    members = _memberships(count)
    rsquared = np.zeros(2**count)
    for size in range(1, count + 1):
        masks = np.flatnonzero(members.sum(axis=1) == size)
        subsets = np.nonzero(members[masks])[1].reshape(-1, size)
        rsquared[masks] = _gains(triangle, subsets).sum(axis=1)
    return rsquared


def _sampled(triangle: FloatArray, groups: list[list[int]]) -> FloatArray:
    generator = np.random.default_rng(0)
    count = triangle.shape[1] - 1
    keys = generator.random((_ORDERINGS // 2, count))
    ranks = generator.random((_ORDERINGS // 2, len(groups))).argsort(axis=1)
    for number, group in enumerate(groups):
        keys[:, group] += ranks[:, [number]]
    orderings = keys.argsort(axis=1)
    orderings = np.vstack([orderings, orderings[:, ::-1]])  # a reversed twin cancels much noise
    gains = np.vstack([_gains(triangle, part) for part in np.array_split(orderings, 20)])
    return np.bincount(orderings.ravel(), gains.ravel()) / len(orderings)


def _gains(triangle: FloatArray, orderings: IntArray) -> FloatArray:
    """What each regressor adds to the R-squared, for each row of `orderings`."""
    columns = np.c_[orderings, np.full(len(orderings), -1)]
    factors = triangular_factor(triangle.T[columns].swapaxes(1, 2))
    return factors[:, : orderings.shape[1], -1] ** 2
