"""Standard errors for a coefficient that rests on a few entities, such as that of a rare policy.

An estimate's error is a weighted sum of the errors, so the squared weights say which entities carry
it. If they are few, the variance between them is too small on average, and noisy. Bell and
McCaffrey (2002) correct both. `few_periods` is the same idea for periods.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from dcpanel.engine.covariance.two_way import student
from dcpanel.engine.linalg import reciprocal
from dcpanel.support.arrays import FloatArray, IntArray

# Entities are few if a normal 95% interval covers under 92%, which it does with fewer degrees
# of freedom than these.
_MANY = 10
_MOST_LEVERAGE = 0.99  # the correction would be infinite at 1


@dataclass(frozen=True)
class Clusters:
    """How many entities carry each of K coefficients, and what follows for its standard error."""

    count: FloatArray  # so many entities of equal weight would carry it as well
    heaviest: IntArray  # the entity with the most weight
    widening: FloatArray  # 1 if they are many

    @classmethod
    def of_a_mean(cls, weights: FloatArray) -> Clusters:
        """`weights` (N, K) are zero for the entities that the mean leaves out."""
        count = np.count_nonzero(weights, axis=0).astype(float)
        widening = np.where(count - 1 < _MANY, student(np.maximum(count - 1, 1)), 1.0)
        return cls(count, np.abs(weights).argmax(axis=0), widening)

    @classmethod
    def of_pooled(cls, squares: FloatArray, influence: FloatArray, time_effects: bool) -> Clusters:
        """From each entity's sum of squared weights (N, K), and its part in the clustered error.

        Each coefficient is taken as the only one, with the other regressors partialled out.
        """
        shares = squares * reciprocal(squares.sum(axis=0))
        leverage = np.minimum(shares + time_effects / len(shares), _MOST_LEVERAGE)
        parts = influence**2
        unbiased = (parts / (1 - leverage)).sum(axis=0) * reciprocal(parts.sum(axis=0))
        # Satterthwaite's degrees of freedom, if the errors were independent and alike.
        pulls = shares**2 / (1 - leverage)
        concentration = (shares**2).sum(axis=0)
        noise = concentration + pulls.sum(axis=0) ** 2 - (pulls**2).sum(axis=0)
        freedom = np.maximum(reciprocal(noise), 1)
        widening = np.maximum(np.sqrt(unbiased), 1) * student(freedom)
        is_few = (freedom < _MANY - 1e-9) & (concentration > 0)
        return cls(reciprocal(concentration), shares.argmax(axis=0), np.where(is_few, widening, 1))

    def __getitem__(self, take: list[int]) -> Clusters:
        return Clusters(self.count[take], self.heaviest[take], self.widening[take])

    def widened(self, cov: FloatArray) -> FloatArray:
        return cov * np.outer(self.widening, self.widening)


def cautious_pvalue(stat: float, restrictions: int, clusters: float) -> float:
    """That of a Wald statistic by Hotelling's law, since its covariance rests on few `clusters`."""
    if np.isinf(clusters):
        return float(special.chdtrc(restrictions, stat))
    spare = clusters - restrictions
    if spare < 1:
        return 1.0
    return float(special.fdtrc(restrictions, spare, stat * spare / clusters / restrictions))


def wald(distance: FloatArray, cov: FloatArray) -> tuple[float, int]:
    """Wald's statistic, and the rank of `cov`.

    A restriction that repeats others is harmless. The statistic is NaN if one contradicts them.
    """
    unit = reciprocal(np.sqrt(np.diag(cov)))
    scaled, distance = cov * np.outer(unit, unit), distance * unit
    inverse = np.linalg.pinv(scaled, rcond=1e-12, hermitian=True)
    rank, rest = round(np.trace(inverse @ scaled)), distance - scaled @ inverse @ distance
    if rank == 0 or np.abs(rest).max() > 1e-6 * max(np.abs(distance).max(), 1):
        return np.nan, rank
    return float(distance @ inverse @ distance), rank
