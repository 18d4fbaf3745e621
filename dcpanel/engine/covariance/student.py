"""Degrees of freedom: where they come from, and the intervals and joint tests that follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dcpanel.engine.linalg import reciprocal
from dcpanel.support.arrays import BoolArray, FloatArray

_MANY = 10  # degrees of freedom, from which a clustered variance is all but unbiased
_ALONE = 0.9  # a cluster with more leverage is fitted so closely that it shows no error


class Variances(NamedTuple):
    """Estimated variances, each with its degrees of freedom."""

    size: FloatArray
    df: FloatArray

    @property
    def margin(self) -> FloatArray:
        """Half the width of a 95% interval."""
        return np.sqrt(self.size) * critical(self.df)

    def or_wider(self, other: Variances) -> Variances:
        """Whichever of the two gives the wider interval."""
        return Variances(*np.where(other.margin > self.margin, other, self))


def critical(df: ArrayLike, level: FloatArray | float = 0.95) -> FloatArray:
    """How many standard errors an interval reaches to each side."""
    share = 0.5 + level / 2
    return np.where(np.isinf(df), special.ndtri(share), special.stdtrit(df, share))


def two_sided(ratios: FloatArray, df: ArrayLike) -> FloatArray:
    """The p-values of these t ratios."""
    return 2 * np.where(np.isinf(df), special.ndtr(-abs(ratios)), special.stdtr(df, -abs(ratios)))


def satterthwaite(total: FloatArray, *parts: Variances) -> FloatArray:
    """The degrees of freedom of a `total` variance whose noise is that of its `parts`."""
    noise = np.sum([(part.size * reciprocal(total)) ** 2 / part.df for part in parts], axis=0)
    return np.maximum(np.where(noise > 0, reciprocal(noise), parts[0].df), 1)


def df_of_combinations(weights: FloatArray, estimates: Variances) -> FloatArray:
    """Of `weights` (..., E, K) times the `estimates`. Each counts by its part in the variance."""
    parts = weights**2 * np.nan_to_num(estimates.size)[..., None, :]
    noise = (parts / estimates.df[..., None, :]).sum(axis=-1, where=parts > 0)
    return np.where(noise > 0, parts.sum(axis=-1) * reciprocal(noise), np.inf)


class Clusters(NamedTuple):
    """What follows for K pooled coefficients from how few clusters carry them."""

    widening: FloatArray  # of each cluster's part in the error; 1 if they are many
    df: FloatArray
    is_alone: BoolArray  # whether one cluster carries the coefficient by itself

    @classmethod
    def of(cls, squares: FloatArray, influence: FloatArray) -> Clusters:
        """From each cluster's sum of squared weights (G, K), and its part in the error.

        An estimate's error is a weighted sum of the errors, so the squared weights say which
        clusters carry it. If they are few, the variance between them is too small on average, and
        noisy. Bell and McCaffrey (2002) correct both. Each coefficient is taken as the only one,
        with the other regressors partialled out.
        """
        shares = squares * reciprocal(squares.sum(axis=0))
        # A contrast with the other clusters gives them a share too, which hides some leverage.
        is_alone = shares.max(axis=0) + 1 / len(shares) > _ALONE
        left = 1 - np.minimum(shares, _ALONE)
        parts, pulls = influence**2, shares**2 / left
        unbiased = (parts / left).sum(axis=0) * reciprocal(parts.sum(axis=0))
        noise = (shares**2).sum(axis=0) + pulls.sum(axis=0) ** 2 - (pulls**2).sum(axis=0)
        df = np.maximum(reciprocal(noise), 1)
        return cls(np.where(df < _MANY - 1e-9, np.sqrt(unbiased), 1), df, is_alone)


class JointTest(NamedTuple):
    stat: float  # NaN if the restrictions contradict each other
    restrictions: int  # that do not repeat others
    pval: float
    f_stat: float = np.nan  # with `restrictions` and `spare` degrees of freedom
    spare: float = np.inf
    is_largest: bool = False  # whether `stat` is the largest t ratio, and not Wald's statistic


def joint_test(
    distance: FloatArray, cov: FloatArray, dfs: FloatArray, is_classical: bool
) -> JointTest:
    """That all of `distance` is zero. The variances in `cov` have `dfs` degrees of freedom.

    A sandwich estimates a whole matrix from so few, and Wald's statistic then follows Hotelling's
    law. Classical errors estimate one number. With more restrictions than a sandwich can hold, the
    test is Bonferroni's.
    """
    (stat, count), noise = _wald(distance, cov), float(np.mean(1 / dfs))
    df = 1 / noise if noise else np.inf
    needed = len(distance) if np.isnan(stat) else count
    spare = df if is_classical else df - needed + 1
    if spare < 2 and needed > 1:
        ratios = np.abs(distance * reciprocal(np.sqrt(cov.diagonal())))
        pval = min(len(distance) * float(two_sided(ratios, dfs).min()), 1.0)
        return JointTest(float(ratios.max()), len(distance), pval, is_largest=True)
    if np.isinf(df) or np.isnan(stat):
        return JointTest(stat, count, float(special.chdtrc(count, stat)))
    f_stat = stat / count * spare / df
    return JointTest(stat, count, float(special.fdtrc(count, spare, f_stat)), f_stat, spare)


def _wald(distance: FloatArray, cov: FloatArray) -> tuple[float, int]:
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
