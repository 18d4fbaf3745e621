"""Each entity's t ratio for one coefficient, and how they all vary if every coefficient is zero.

This is a wild bootstrap. The residuals under the null are cut into the parts that each block of
periods set in motion, and every block gets one random sign for all entities. That keeps the
dependence across entities, the changes in variance and the autocorrelation. A regression is linear
in its outcome, so each part is regressed once, and a draw is a signed sum of the results.
"""

from dataclasses import dataclass

import numpy as np

from dcpanel.engine.blocks import Block, consecutive_blocks
from dcpanel.engine.covariance.spectra import ar1_precisions, cosine_count, cosine_transform
from dcpanel.engine.design import Design
from dcpanel.engine.factors.components import principal_components
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.first_stage import FirstStage
from dcpanel.engine.linalg import (
    combine,
    cross,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    reciprocal,
    stack,
)
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.progress import progress

_DRAWS = 1000  # the data themselves are the first
_MOST_COSINES = 50  # with these a t ratio is all but normal
_FACTORS = 3  # of the residuals get their own autoregression; tried in benchmarks/stage2.py
_AUTOCORRELATIONS = np.linspace(-0.9, 0.96, 63)
_DEVIANCE = 1.0  # one standard error from the best fit
_EXACT_FIT = 1e-9
# The blocks of periods that each get one sign. benchmarks/stage2.py measures the size with these.
_USUAL_BLOCKS = 40
_MOST_BLOCKS = 200
_BLOCKS_PER_ENTITY = 20  # that even the shortest entity should span


@dataclass(frozen=True)
class TRatios:
    """`squares` (draws, n) are those of the n entities that are `tested`. Row 0 is the data's."""

    squares: FloatArray
    tested: BoolArray  # (N,)

    @property
    def total(self) -> float:
        return float(self.squares[0].sum())

    @property
    def pvalue(self) -> float:
        """The p-value of the hypothesis that every coefficient is zero."""
        return float(_share_at_least(self.squares.sum(axis=1), self.total))

    def adjusted_pvalues(self) -> FloatArray:
        """Each entity's p-value (N,), allowing for their number; NaN if it is not tested.

        By Westfall and Young's step-down rule, an entity's ratio is set against the largest
        among itself and those that are smaller in the data.
        """
        rising = np.argsort(self.squares[0])
        largest = np.maximum.accumulate(self.squares[:, rising], axis=1)
        shares = _share_at_least(largest, largest[0])
        pvalues = np.full(len(self.tested), np.nan)
        pvalues[np.flatnonzero(self.tested)[rising[::-1]]] = np.maximum.accumulate(shares[::-1])
        return pvalues


def t_ratios(
    design: Design, defactoring: Defactoring, position: int, identified: BoolArray, fuller: bool
) -> TRatios:
    """The t ratios of the coefficient at `position`, in the entities (N,) where it is `identified`.

    An entity that the model fits exactly has only rounding for residuals, and is not tested.
    """
    resids, under_null = np.zeros((2, *design.observed.shape))
    leverage = np.zeros(design.observed.shape[1])
    tested = identified.copy()
    # The autocorrelations are modelled on the whole calendar, so no block is cut short.
    blocks = [block.entities for block in consecutive_blocks(*design.observed.shape)]
    for block in blocks:
        regression = _Regression(design, defactoring, Block(block), position, fuller)
        resids[block], under_null[block] = regression.resids, regression.resids_under_null()
        tested[block] &= norms(regression.resids) > _EXACT_FIT * norms(regression.outcome[:, 0])
        leverage += tested[block] @ regression.leverage_under_null()
    if not tested.any():
        return TRatios(np.zeros((_DRAWS, 0)), tested)
    freedom = np.maximum(1 - leverage / tested.sum(), 0)

    # What the entities share may be far more persistent than the rest, so it has its own model.
    unit = reciprocal(norms(resids) * tested)[:, None]
    directions = principal_components((resids * unit).T, _FACTORS)
    factors = directions @ (under_null * unit)
    loadings = directions.T * reciprocal(unit)
    starts = _block_starts(design, tested)
    factor_parts = _parts(factors, starts, freedom)

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(starts)))
    signs[0] = 1.0
    squares = np.zeros((_DRAWS, len(tested)))
    for block in progress(blocks, "zero test"):
        own_parts = _parts(under_null[block] - loadings[block] @ factors, starts, freedom)
        parts = design.on_sample(
            own_parts + np.tensordot(loadings[block], factor_parts, 1), Block(block)
        )
        regression = _Regression(design, defactoring, Block(block), position, fuller)
        squares[:, block] = regression.squared_t_ratios(parts, signs).T
    return TRatios(squares[:, tested], tested)


class _Regression:
    """The regressions of a block of n entities, which can be run on any outcome."""

    def __init__(
        self, design: Design, defactoring: Defactoring, block: Block, position: int, fuller: bool
    ) -> None:
        stage = FirstStage(design, defactoring, block)
        problems, regressors = stage.problems, stage.problems.regressors
        self.to_slopes = stage.by_period(stage.weights(fuller))
        self.regressors = regressors.values
        self.observed = design.observed[block]
        to_mean = (self.observed / design.counts[block.entities, None])[:, None]
        # The factors are net of the market terms, so they stay in those terms' errors.
        factors = problems.factors if position < design.own.count else problems.factors[:, :0]
        self.removed = stack(np.sqrt(to_mean), factors) if design.intercept else factors

        def of_the_coefficient(to_slopes: FloatArray) -> FloatArray:
            return stack(to_slopes, to_mean - regressors.means[:, None] @ to_slopes)[:, [position]]

        self.weights = of_the_coefficient(self.to_slopes)
        net = project_out(factors, regressors.values)
        self.span = stack(self.removed, orthonormalize(net, regressors.scale))
        # Least-squares weights point along the part of a term that the other terms leave.
        self.own_part = of_the_coefficient(least_squares_weights(net, regressors.scale))[:, 0]
        centered = problems.outcome
        self.outcome = centered.values + centered.means[..., None] * self.observed[:, None]
        self.resids = self.residuals(self.outcome)[:, 0]

    def residuals(self, outcomes: FloatArray) -> FloatArray:
        slopes = cross(outcomes, self.to_slopes)
        return project_out(self.removed, outcomes - combine(slopes, self.regressors))

    def resids_under_null(self) -> FloatArray:
        estimates = cross(self.outcome, self.weights)[:, 0]
        return (
            self.resids + estimates * self.own_part * reciprocal(norms(self.own_part) ** 2)[:, None]
        )

    def leverage_under_null(self) -> FloatArray:
        """The share (n, T) of each frequency that the other terms take out of the residuals."""
        own_part = self.own_part * reciprocal(norms(self.own_part))[:, None]
        return _power(self.span).sum(axis=1) - _power(own_part)

    def squared_t_ratios(self, parts: FloatArray, signs: FloatArray) -> FloatArray:
        """(n, draws), for the sums of `parts` (n, blocks, T) with `signs` (draws, blocks)."""
        estimates = signs @ cross(parts, self.weights)
        scores = signs @ cross(self.residuals(parts) * self.weights, _cosines(self.observed))
        return estimates[..., 0] ** 2 * reciprocal(norms(scores) ** 2)


def _cosines(observed: BoolArray) -> FloatArray:
    """The weights (n or 1, B, T) of the cosine estimator, over each entity's own periods."""
    observed = observed[:1] if observed.all() else observed
    periods = observed.sum(axis=1)[:, None, None]
    counts = np.minimum(cosine_count(periods), _MOST_COSINES)
    numbers = np.arange(1, counts.max() + 1)[:, None]
    places = (observed.cumsum(axis=1)[:, None] - 0.5) / periods
    return np.sqrt(2 / counts) * (numbers <= counts) * np.cos(np.pi * numbers * places)


def _block_starts(design: Design, tested: BoolArray) -> IntArray:
    """Each block's first period. There are more blocks if a short entity would get few signs."""
    periods = design.observed.shape[1]
    length = min(periods // _USUAL_BLOCKS, design.counts[tested].min() // _BLOCKS_PER_ENTITY)
    return np.arange(0, periods, max(length, periods // _MOST_BLOCKS, 1))


def _parts(series: FloatArray, starts: IntArray, freedom: FloatArray) -> FloatArray:
    """Split AR(1) `series` (n, T) into what each block's shocks cause: (n, blocks, T)."""
    periods = series.shape[1]
    powers = _autocorrelations(series, freedom)[:, None] ** np.arange(periods + 1)
    elapsed = np.maximum(np.arange(1, periods + 1) - starts[:, None], 0)
    before = np.c_[np.zeros(len(series)), series][:, starts, None]
    since_start = (series[:, None] - before * powers[:, elapsed]) * (elapsed > 0)
    since_start[:, :-1] -= since_start[:, 1:].copy()
    return since_start


def _autocorrelations(series: FloatArray, freedom: FloatArray) -> FloatArray:
    """AR(1) coefficients by Whittle's likelihood, weighting each frequency by its `freedom`.

    A regression takes slow movements out of its residuals, so their plain autocorrelation is low.
    Too low a value makes the test reject too often, so each is taken a standard error higher.
    """
    precisions = ar1_precisions(_AUTOCORRELATIONS[:, None], series.shape[1])
    squares = np.maximum(_power(series) @ precisions.T, np.finfo(float).tiny)
    deviances = freedom.sum() * np.log(squares) - np.log(precisions) @ freedom
    is_plausible = deviances <= deviances.min(axis=1, keepdims=True) + _DEVIANCE
    return np.where(is_plausible, _AUTOCORRELATIONS, -1.0).max(axis=1)


def _power(series: FloatArray) -> FloatArray:
    return cosine_transform(series) ** 2


def _share_at_least(draws: FloatArray, value: FloatArray | float) -> FloatArray:
    """The share of `draws` that reach `value`, with slack so that rounding cannot break a tie."""
    return np.mean(draws >= value * (1 - 1e-9), axis=0)
