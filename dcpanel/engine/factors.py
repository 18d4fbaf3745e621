"""Latent factors by principal components: how many, and what to do about missing cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcpanel.arrays import BoolArray, FloatArray
from dcpanel.engine.components import PrincipalComponents
from dcpanel.engine.linalg import RANK_TOLERANCE, cross, norms, reciprocal
from dcpanel.errors import EstimationError
from dcpanel.storage.kinds import stored
from dcpanel.wording import counted

AS_MANY_AS_FIT = "most"
_DEFAULT_MAX_FACTORS = 4
_EM_ITERATIONS = 1000
_EM_TOLERANCE = 1e-8
_EM_DAMPING = 0.05
_SPARE_FACTOR_STEPS = 10


@stored("factor rule")
@dataclass(frozen=True)
class FactorRule:
    """How to extract factors. The fields are options of `instruments()`."""

    factors: int | None = None
    max_factors: int | None = None
    min_factors: int = 1
    criterion: str = "eigenvalue_ratio"
    standardize: str | None = None

    @property
    def most(self) -> int:
        if self.factors is not None:
            return self.factors
        return _DEFAULT_MAX_FACTORS if self.max_factors is None else self.max_factors

    @property
    def least(self) -> int:
        return self.min_factors if self.factors is None else self.factors

    def greedy(self, room: int) -> FactorRule:
        """Take as many factors as the rule allows and the data have, but at most `room`."""
        most = max(min(self.most, room), self.least)
        return replace(self, max_factors=most, criterion=AS_MANY_AS_FIT)

    def fixed(self, count: int) -> FactorRule:
        return replace(self, factors=count)

    @classmethod
    def joint(cls, rules: Sequence[FactorRule]) -> FactorRule:
        """The rule for several sets at once: a fixed count only if all of them fix one."""
        free = [rule for rule in rules if rule.factors is None]
        most = max((rule.most for rule in rules), default=0)
        if not free:
            return cls(factors=most)
        capped = any(rule.max_factors is not None for rule in free) or most > _DEFAULT_MAX_FACTORS
        least = min(rule.least for rule in free)
        return cls(None, most if capped else None, least, free[0].criterion)


@stored("factors")
@dataclass(frozen=True)
class Factors:
    """Principal components of a set of series."""

    vectors: FloatArray  # (R, T), orthonormal
    loadings: FloatArray  # (N, K, R)
    shares: FloatArray  # leading eigenvalues over the sum of all
    converged: bool = True

    @classmethod
    def none(cls, periods: int) -> Factors:
        return cls(np.zeros((0, periods)), np.zeros((0, 0, 0)), np.zeros(0))

    @property
    def count(self) -> int:
        return len(self.vectors)


def extract_factors(
    series: FloatArray, observed: BoolArray | None, rule: FactorRule, gram: FloatArray | None = None
) -> Factors:
    """Factors of `series` (N, K, T). `observed` (N, T) is None if no cell is missing."""
    if rule.most == 0:
        return Factors.none(series.shape[2])
    components = PrincipalComponents(series, gram)
    count = _choose_count(components.shares, rule, series.shape)
    converged, completed, greedy = True, series, rule.criterion == AS_MANY_AS_FIT
    if observed is not None and count > 0:
        # Zeros in the gaps show up as extra factors. So start low, and settle on a count
        # that the criterion repeats on the matrix which that count completes.
        wanted, count, tried = count, max(rule.least, 1), set()
        counting = FactorRule(min_factors=count) if greedy else rule
        while count not in tried and count > 0:
            tried.add(count)
            completed, converged = _low_rank_fit(series, observed, components.leading(count))
            np.copyto(completed, series, where=observed[:, None])
            components = PrincipalComponents(completed)
            choice = _choose_count(components.shares, counting, series.shape)
            count = count if choice in tried else choice
        if greedy and wanted > count:
            _refill(completed, observed, components.leading(wanted))
            components = PrincipalComponents(completed)
        count = wanted if greedy else count
    vectors, shares = components.leading(count), components.shares[: max(rule.most + 2, 8)]
    loadings = cross(completed, vectors[None])
    # The sign is arbitrary; tie it to the data so that it does not depend on LAPACK.
    signs = np.where(loadings.sum(axis=(0, 1)) < 0, -1.0, 1.0)
    return Factors(vectors * signs[:, None], loadings * signs, shares, converged)


def standardized(
    series: FloatArray, scale: FloatArray, observed: BoolArray, how: str | None
) -> FloatArray:
    """`series` (N, K, T) as the factors are extracted from them. `scale` tells noise apart."""
    if how is None:
        return series
    if how == "entity":
        length = norms(series)
        deviation = length * (length > RANK_TOLERANCE * scale) / np.sqrt(observed.sum(1))[:, None]
        return series * reciprocal(deviation)[..., None]
    entities = observed.sum(axis=0)
    centered = (series - series.sum(axis=0) / entities) * observed[:, None]
    deviation = np.sqrt(np.einsum("nkt,nkt->kt", centered, centered) / np.maximum(entities - 1, 1))
    typical = np.median(scale, axis=0)[:, None] / np.sqrt(series.shape[2])
    return centered * reciprocal(deviation * (deviation > RANK_TOLERANCE * typical))


def _choose_count(shares: FloatArray, rule: FactorRule, shape: tuple[int, ...]) -> int:
    """Ahn and Horenstein's (2013) eigenvalue ratio or growth ratio."""
    growth = rule.criterion == "growth_ratio"
    room = len(shares) - (2 if growth and rule.factors is None else 1)
    greedy = rule.criterion == AS_MANY_AS_FIT
    asked = rule.least if rule.max_factors is None or greedy else rule.most
    if room < asked:
        raise EstimationError(
            f"{counted(asked, 'factor')} cannot be told apart in {shape[0] * shape[1]} series "
            f"over {shape[2]} periods, which have room for {max(room, 0)}. "
            "Check that the instruments vary, or lower factors or max_factors; factors=0 turns "
            "defactoring off."
        )
    if rule.factors is not None or room <= 0:
        return rule.least
    if greedy:
        return min(rule.most, room)
    # Their mock eigenvalue in front lets the same ratio choose no factor at all.
    values = np.append(1 / np.log(max(min(shape[0] * shape[1], shape[2]), 2)), shares)
    if growth:
        left_over = np.maximum(1 + values[0] - np.cumsum(values), np.finfo(float).eps)
        values = np.log1p(values / left_over)
    ratios = values[:-1] / values[1:]
    return rule.least + int(np.argmax(ratios[rule.least : min(rule.most, room) + 1]))


def _refill(completed: FloatArray, observed: BoolArray, factors: FloatArray) -> None:
    """A few steps of EM, in place, with more `factors` than the criterion found.

    A real factor settles within these. One that is only noise never would: it goes on to fit
    the gaps of a single series.
    """
    gaps = ~observed[:, None]
    matrix = completed.reshape(-1, completed.shape[2])
    for _ in range(_SPARE_FACTOR_STEPS):
        loadings = matrix @ factors.T
        np.copyto(completed, (loadings @ factors).reshape(completed.shape), where=gaps)
        factors = np.linalg.qr(matrix.T @ loadings)[0].T


def _low_rank_fit(
    series: FloatArray, observed: BoolArray, start: FloatArray
) -> tuple[FloatArray, bool]:
    """The fit (N, K, T) at which EM settles, and whether it did.

    Refilling the gaps and re-extracting stops moving where the squared error over the
    observed cells is stationary. Alternating between loadings and factors reaches that
    point in far fewer steps. The damping keeps a period's factor from running away when
    the series that load on it are missing there.
    """
    entities, variables, periods = series.shape
    matrix, weights, rank = series.reshape(-1, periods), observed.astype(float), len(start)
    ridge = 1e-12 * np.eye(rank)
    factors, step = start.T, np.inf
    for _ in range(_EM_ITERATIONS):
        products = (factors[:, :, None] * factors[:, None, :]).reshape(periods, -1)
        seen = (weights @ products).reshape(entities, rank, rank)
        loadings = (matrix @ factors).reshape(entities, variables, rank)
        loadings = loadings @ np.linalg.inv(seen + ridge)
        if step < _EM_TOLERANCE:
            break
        products = (loadings.swapaxes(1, 2) @ loadings).reshape(entities, -1)
        seen = (weights.T @ products).reshape(periods, rank, rank)
        gradient = (matrix.T @ loadings.reshape(-1, rank))[..., None] - seen @ factors[..., None]
        damping = _EM_DAMPING * products.sum(axis=0).reshape(rank, rank)
        change = np.linalg.solve(seen + damping, gradient)[..., 0]
        step = float(np.linalg.norm(change))
        fitted_with, factors = factors, np.linalg.qr(factors + change)[0]
    else:
        factors = fitted_with
    return loadings @ factors.T, step < _EM_TOLERANCE
