"""Instrumental variables for every entity at once: steps 6 and 7 of Stage 1."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcpanel.engine.blocks import EVERYTHING, on_all_periods
from dcpanel.engine.covariance.group_means import average
from dcpanel.engine.covariance.spectra import Spectra, low_frequencies
from dcpanel.engine.covariance.standard_errors import (
    MEAN_GROUP,
    TWO_WAY,
    Cells,
    Fit,
    Sums,
    own_errors,
)
from dcpanel.engine.covariance.two_way import common_directions
from dcpanel.engine.design import Design
from dcpanel.engine.diagnostics import InstrumentTests, tests_of_block
from dcpanel.engine.factors.defactoring import Defactoring, Regressions
from dcpanel.engine.feedback import Correction
from dcpanel.engine.first_stage import FirstStage, SlopeWeights, first_stages
from dcpanel.engine.linalg import (
    cross,
    least_squares_weights,
    norms,
    products,
    project_out,
    stack,
)
from dcpanel.support.arrays import BoolArray, FloatArray

_NEGLIGIBLE = 1e-6  # a smaller part in a relation among regressors is rounding
_WILD = 2.5  # times the median entity's loss of precision from weak instruments


@dataclass(frozen=True)
class EntityFits:
    """Coefficients run over own regressors, market terms, then the intercept if there is one.

    Where regressors are collinear, `params` sets the later one to zero, and `identified` is
    false for every coefficient which that choice affects.
    """

    design: Design
    defactoring: Defactoring
    fuller: bool
    params: FloatArray  # (N, K)
    identified: BoolArray  # (N, K)
    omitted: BoolArray  # (N, K): the constant or later regressors
    resids: FloatArray  # (N, T), NaN where the instruments do not pin them down
    means: FloatArray  # (N, slopes): each regressor's mean
    scale: FloatArray  # (N, slopes): its length once centered
    instruments_kept: BoolArray  # (N, L): common instruments, then own ones
    squares: FloatArray  # (N, K): these three are the `Sums` of two-way errors
    scores: FloatArray
    along: FloatArray
    uncorrected: BoolArray  # (N, slopes): those that one half of the jackknife cannot estimate
    directions: FloatArray
    tests: InstrumentTests | None = None  # if any were asked for
    gain: FloatArray | None = None  # (N, K, K), by which a correction magnifies the errors
    lags: Sequence[int] = ()  # the places of the outcome's own, after a correction
    lengthening: FloatArray | float = 1.0

    @property
    def known(self) -> FloatArray:
        """`params`, with NaN where not identified."""
        return np.where(self.identified, self.params, np.nan)

    def mean(self, of: FloatArray | None = None) -> Fit:
        """The Mean Group fit, `of` the known coefficients unless others (N, K) are given."""
        estimate = average(self.known if of is None else of, np.ones(len(self.params)))
        sums = Sums(self.squares, self.scores, self.along, self.directions)
        if self.fuller and self.scores.size:
            factors = self._tamed()[..., None]
            sums = sums._replace(scores=self.scores * factors, along=self.along * factors)
        return Fit(self.design, estimate, self.resids, self._cells, sums, lags=self.lags)

    def corrected(self, bias: Correction) -> EntityFits:
        """Least squares without its short-panel `bias`."""
        design, count, slopes = self.design, self.params.shape[1], len(bias.gain)
        # From a change in the slopes to that in all coefficients. The intercept fits the means.
        to_all = stack(np.eye(slopes)[None], -self.means[:, None])[:, :count]
        gain = np.eye(count) + to_all @ (bias.gain - np.eye(slopes)) @ np.eye(slopes, count)
        scores, regressors = self.scores, design.centered()[0].values
        if scores.size:
            even = design.observed[:, None] / design.counts[:, None, None]
            pattern = bias.expected - bias.expected.sum(axis=2, keepdims=True) * even
            scores = scores - to_all @ low_frequencies(pattern, EVERYTHING, even.shape[2], count)
        return replace(
            self,
            params=self.params + (to_all @ bias.shifts[..., None])[..., 0],
            resids=self.resids - (bias.shifts[:, None] @ regressors)[:, 0],
            scores=gain @ scores,
            along=gain @ self.along,
            lags=bias.lags,
            gain=gain,
        )

    def lengthened(self, factors: FloatArray) -> EntityFits:
        """For scores that something outside the design has shortened by these `factors` (K,)."""
        return replace(self, scores=self.scores * factors[:, None], lengthening=factors[:, None])

    def own_errors(self, vcov: str) -> tuple[FloatArray, FloatArray]:
        """Each entity's covariance (N, K, K) and degrees of freedom (N, K)."""
        design = self.design
        if vcov == TWO_WAY:
            spectra = Spectra(self.directions)
            parts = [
                own_errors(design, spectra, e.cells(), e.own_scores * self.lengthening)
                for e in self._errors()
            ]
            cov, df = map(design.by_entity, zip(*parts, strict=True))
        else:
            cov = design.by_entity([errors.plain_cov() for errors in self._errors()])
            spare = np.maximum(design.counts - cov.shape[1], 1.0)[:, None]
            df = np.full(self.params.shape, np.inf if vcov == MEAN_GROUP else spare)
        return cov if self.gain is None else self.gain @ cov @ self.gain.swapaxes(1, 2), df

    def _cells(self) -> Iterator[Cells]:
        return (errors.cells() for errors in self._errors())

    def _errors(self) -> Iterator[EntityErrors]:
        for stage in first_stages(self.design, self.defactoring):
            yield EntityErrors(stage, stage.weights(self.fuller), self.resids[stage.block][:, None])

    def _tamed(self) -> FloatArray:
        """Factors (N, K) for the scores, below 1 where Fuller's estimator is barely identified.

        Its estimate stays bounded there, but its sandwich does not, and would set the mean's
        standard error. Scores are wild if their weights far exceed the median entity's, each in its
        regressor's units. They keep at least the estimate's distance from the median estimate.
        """
        known, median = self.known, np.median if self.identified.all() else np.nanmedian
        losses = np.sqrt(self.squares[:, : self.scale.shape[1]]) * self.scale
        if self.design.intercept:
            losses = np.c_[losses, losses.max(axis=1)]
        losses[~self.identified] = np.nan
        is_lost = ~self.identified.any(axis=0)
        known[:, is_lost] = losses[:, is_lost] = 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.abs(known - median(known, axis=0)) / norms(self.scores)
            limits = np.maximum(_WILD * median(losses, axis=0) / losses, distances)
        return np.fmin(limits, 1)


def fit_entities(
    design: Design,
    defactoring: Defactoring,
    vcov: str = MEAN_GROUP,
    *,
    fuller: bool = False,
    jackknife: FloatArray | None = None,
    instrumented: list[int] | None = None,
) -> EntityFits:
    """Each entity's 2SLS or Fuller coefficients.

    `jackknife` (N,) is how much of the half-panel correction each gets. If the `instrumented`
    regressors are given, the instruments are tested too, while each first stage is at hand.
    """
    directions = common_directions(design) if vcov == TWO_WAY else None
    parts, tests = [], []
    for stage in first_stages(design, defactoring):
        parts.append(_fit_block(stage, directions, fuller, jackknife))
        if instrumented is not None:
            resids = parts[-1]["resids"][:, stage.block.periods]
            tests.append(tests_of_block(stage, instrumented, resids))
    joined = {name: design.by_entity([part[name] for part in parts]) for name in parts[0]}
    return EntityFits(
        design,
        defactoring.light(),
        fuller,
        directions=design.market.read()[0, :0] if directions is None else directions,
        tests=InstrumentTests.joined(design, tests) if tests else None,
        **joined,
    )


def _fit_block(
    stage: FirstStage, directions: FloatArray | None, fuller: bool, jackknife: FloatArray | None
) -> dict[str, Any]:
    """The arrays of `EntityFits` for one block. Two-way errors need the `directions`."""
    design, block, problems, basis = stage.design, stage.block, stage.problems, stage.basis
    means, scale, fitted = stage.means, stage.scale, stage.fitted
    two_stage = stage.two_stage.inside
    weights = stage.weights(fuller)
    params = stage.slopes(weights)
    identified, pinned_down = _identification(problems, two_stage, fitted, means, scale)
    uncorrected = np.zeros(params.shape, np.bool_)
    if jackknife is not None:
        params, uncorrected = _jackknifed(stage, params, jackknife)
    resids = problems.residuals(params)
    resids[~pinned_down] = np.nan

    count = params.shape[1] + design.intercept
    squares = np.zeros((len(params), count))
    scores = along = squares[..., None][..., :0]
    if directions is not None:
        errors = EntityErrors(stage, weights, resids)
        squares, scores = norms(errors.weights) ** 2, errors.scores()
        along = cross(errors.weights, directions[None, :, block.periods])
    resids = on_all_periods(resids[:, 0], block, design.observed.shape[1])
    resids[~pinned_down] = np.nan
    omitted = ~two_stage.any(axis=2)
    if design.time_effects:
        raw_identified, raw_omitted = _identification_with_period_effects(stage)
        identified[:, :-1] &= raw_identified
        omitted |= raw_omitted

    if design.intercept:
        intercepts = problems.outcome.means - (means * params).sum(axis=1, keepdims=True)
        params = np.hstack([params, intercepts])
    return {
        "params": params,
        "identified": identified[:, : params.shape[1]],
        "omitted": np.hstack([omitted, np.zeros((len(params), int(design.intercept)), np.bool_)]),
        "resids": resids,
        "means": means,
        "scale": scale,
        "instruments_kept": np.broadcast_to(basis.kept, (len(params), basis.kept.shape[1])) != 0,
        "scores": scores,
        "squares": squares,
        "along": along,
        "uncorrected": uncorrected,
    }


def _identification_with_period_effects(stage: FirstStage) -> tuple[BoolArray, BoolArray]:
    """Which slopes (n, K) are identified, and which omitted, before period effects are removed.

    Removing them makes a regressor vary even in an entity where it is constant. Its coefficient
    there only reflects the other entities, so it stays in as a control and is not reported.
    """
    design = stage.design
    raw = design.center(replace(design.own, period_effects=None), stage.block)
    to_slopes = least_squares_weights(raw.values, raw.scale)
    problems = replace(stage.problems, own=raw)
    identified, _ = _identification(problems, to_slopes, raw.values, stage.means, raw.scale)
    return identified[:, :-1], np.asarray(~to_slopes.any(axis=2))


def _jackknifed(
    stage: FirstStage, params: FloatArray, shares: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """The slopes with each entity's share of the correction, and which of them get none."""
    correction, uncorrected = _half_panel_correction(stage, params)
    params = params + shares[stage.block.entities, None] * correction
    # A term that is constant in one half, such as a break, is refitted given the corrected others.
    if uncorrected.any():
        to_rest = least_squares_weights(stage.fitted * uncorrected[..., None], stage.scale)
        params += cross(to_rest, stage.basis.coordinates(stage.problems.residuals(params)))[..., 0]
    return params, uncorrected


def _half_panel_correction(stage: FirstStage, params: FloatArray) -> tuple[FloatArray, BoolArray]:
    """What to add to the slopes, and which of them one half does not identify.

    A bias of b / T is twice as large in each half (Dhaene and Jochmans 2015).
    """
    first, second = (
        _fit_block(FirstStage(half, stage.defactoring, stage.block), None, False, None)
        for half in stage.design.halves
    )
    slopes = slice(params.shape[1])
    in_both = (first["identified"] & second["identified"])[:, slopes]
    return (params - (first["params"] + second["params"])[:, slopes] / 2) * in_both, ~in_both


def _identification(
    problems: Regressions,
    weights: FloatArray,
    fitted: FloatArray,
    means: FloatArray,
    scale: FloatArray,
) -> tuple[BoolArray, BoolArray]:
    """Which slopes and intercepts (n, K + 1), and whose residuals (n,), the data determine.

    An omitted regressor is a combination of the others. Each such relation is a direction in
    which the slopes can move unnoticed.
    """
    omitted = ~weights.any(axis=2)
    size, count = omitted.shape
    if not omitted.any():
        return np.ones((size, count + 1), bool), np.ones(size, bool)
    unit = np.where(scale > 0, scale, 1.0)
    free = (np.eye(count) - cross(weights, fitted)) * unit[:, :, None] * (omitted / unit)[:, None]
    free[np.abs(free) < _NEGLIGIBLE] = 0.0
    slopes = ~free.any(axis=2)
    levels = (means / unit)[:, None]
    intercept = (np.abs(levels @ free) <= _NEGLIGIBLE * (np.abs(levels) @ np.abs(free))).all(2)
    moved = norms(free.swapaxes(1, 2) @ (problems.regressors.values / unit[..., None]))
    return np.hstack([slopes, intercept]), moved.max(axis=1) < 100 * _NEGLIGIBLE


class EntityErrors:
    """How each period enters the errors of a block of n entities, each with K coefficients."""

    def __init__(self, stage: FirstStage, weights: SlopeWeights, resids: FloatArray) -> None:
        """`resids` (n, 1, T) have the factors left in."""
        self._stage, self._resids = stage, resids
        self._design, self._block = stage.design, stage.block
        self._periods = stage.design.observed.shape[1]
        self._lengths = stage.design.counts[stage.block.entities]
        self._count = stage.means.shape[1] + stage.design.intercept
        self._slope_weights = stage.by_period(weights)
        self._net = project_out(stage.problems.factors, resids)

    def plain_cov(self) -> FloatArray:
        """The paper's Theorem 1 (n, K, K). It is robust to heteroskedasticity alone."""
        return products(self._contributions(self._net))

    def scores(self) -> FloatArray:
        """(n, K, B), for the two-way covariance of a mean over the entities."""
        # CCE's averages often trend. In the own slopes' scores they would swamp all else, with
        # movements that cancel in the sum.
        if self._design.averages is not None or self._net is self._resids:
            return self.own_scores
        return self._low_frequencies(self._contributions(self._resids))

    def cells(self) -> Cells:
        """The factors do not reach the own slopes."""
        is_own = np.arange(self._count)[:, None] < self._design.own.count
        errors = np.nan_to_num(np.where(is_own, self._net, self._resids))
        return Cells(self._block, self.weights, errors)

    @cached_property
    def weights(self) -> FloatArray:
        if not self._design.intercept:
            return self._slope_weights
        even = self._design.observed[self._block] / self._lengths[:, None]
        of_intercept = even[:, None] - self._stage.means[:, None] @ self._slope_weights
        return stack(self._slope_weights, of_intercept)

    @cached_property
    def own_scores(self) -> FloatArray:
        """The factors were found net of the market terms, so they reach those slopes by chance."""
        if self._net is self._resids:
            return self._low_frequencies(self._contributions(self._net))
        market = self._stage.problems.market
        to_market = least_squares_weights(market.values, market.scale)
        in_market = to_market * (self._resids - self._net)
        return self._low_frequencies(self._contributions(self._net, in_market))

    def _low_frequencies(self, contributions: FloatArray) -> FloatArray:
        return low_frequencies(contributions, self._block, self._periods, self._count)

    def _contributions(self, errors: FloatArray, in_market: FloatArray | None = None) -> FloatArray:
        size, slopes = self._stage.means.shape
        parts = np.empty((size, self._count, errors.shape[2]))
        moves = np.multiply(self._slope_weights, errors, out=parts[:, :slopes])
        if in_market is not None:
            moves[:, self._design.own.count :] += in_market
        if self._design.intercept:
            level = self._resids / self._lengths[:, None, None]
            parts[:, -1:] = level - self._stage.means[:, None] @ moves
        return parts
