"""Any fit that is linear in the outcome, as least squares on its first-stage fitted values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcpanel.engine.blocks import EVERYTHING, on_all_periods
from dcpanel.engine.covariance.standard_errors import TWO_WAY, Errors, standard_errors
from dcpanel.engine.design import FLAT, Columns, Design
from dcpanel.engine.entities import fit_entities
from dcpanel.engine.factors.defactoring import defactor
from dcpanel.engine.first_stage import first_stages
from dcpanel.engine.least_squares import fit_within
from dcpanel.engine.linalg import (
    cell_weights,
    cross,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    reciprocal,
    stack,
)
from dcpanel.errors import DcpanelError
from dcpanel.estimators.method import FIXED, INTERACTIVE, MIXED, OWN, POOLED, PROCESS
from dcpanel.estimators.pooled import pooled_iv_of
from dcpanel.estimators.solution import Solution
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Linear:
    """The regressors are the own ones and then the market terms."""

    own: FloatArray  # (N, Kx, T), centered, and zero in the gaps
    market: FloatArray  # (Km, T)
    resids: FloatArray  # (N, T)
    slopes: FloatArray  # (N or 1, K); one row if they are pooled
    observed: BoolArray  # (N, T)
    is_pooled: bool

    def among(self, members: BoolArray) -> Linear:
        slopes = self.slopes if self.is_pooled else self.slopes[members]
        own, resids, observed = self.own[members], self.resids[members], self.observed[members]
        return Linear(own, self.market, resids, slopes, observed, self.is_pooled)

    def design(self, outcome: FloatArray, own: FloatArray, market: FloatArray) -> Design:
        everything, none = slice(None), Columns.common(market[:0])
        columns = Columns(outcome[:, None], everything), Columns(own, everything)
        return Design(self.observed, *columns, Columns.common(market), none, (), intercept=True)

    @cached_property
    def outcome(self) -> FloatArray:
        """A series (N, T) whose least-squares slopes are `slopes`, with the fit's errors."""
        design = self.design(self.resids, self.own, self.market)
        regressors = stack(self.own, design.center(design.market, EVERYTHING).values)
        # The residuals of a jackknifed fit are not orthogonal to its regressors.
        if self.is_pooled:
            moments = cross(regressors, stack(regressors, self.resids[:, None])).sum(axis=0)
            rest = (least_squares_weights(moments[None, :, :-1])[0] @ moments[:, -1])[None]
        else:
            rest = cross(least_squares_weights(regressors), self.resids[:, None])[..., 0]
        return self.resids + ((self.slopes - rest)[:, None] @ regressors)[:, 0]

    def with_changes(
        self, changing: list[int], starts: IntArray, new_levels: bool, as_changes: bool
    ) -> Design:
        """With each of the `changing` regressors again from each of the `starts` on.

        The own columns are the own regressors, and then their changes start by start. The market
        terms follow likewise. With `new_levels`, each entity has a new intercept in each regime.
        Unless they are wanted `as_changes`, the same columns give each regime's slopes.
        """
        count, periods = self.own.shape[1], np.arange(self.observed.shape[1])
        own, market = (
            [k for k in changing if k < count],
            [k - count for k in changing if k >= count],
        )
        centered = self.market - self.market.mean(axis=1, keepdims=True)
        steps = periods >= starts[:, None]
        regimes = (steps.sum(axis=0) == np.arange(len(starts) + 1)[:, None]).astype(float)
        later, first_own, first_market = steps, self.own.copy(), centered.copy()
        if not as_changes:
            later = regimes[1:]
            first_own[:, own] *= regimes[0]
            first_market[market] *= regimes[0]
        design = self.design(
            self.outcome,
            stack(first_own, *(self.own[:, own] * each for each in later)),
            np.vstack([first_market, *(centered[market] * each for each in later)]),
        )
        if self.is_pooled:
            return _for_pooling(design, regimes, new_levels)
        if not new_levels:
            return design
        return replace(design, market=Columns.common(np.vstack([design.market.values[0], steps])))


def as_least_squares(solution: Solution) -> Linear:
    problem, design, estimator = solution.problem, solution.design, solution.estimator
    if estimator.factors == PROCESS:
        raise DcpanelError(
            "The common process was estimated with constant slopes, and would take up a part of "
            'any change in them. Refit with estimator="cce" or "mg".'
        )
    if problem.long_run:
        raise DcpanelError(
            "The long run is no linear function of the outcome, and its regressors may have unit "
            'roots, so this test does not hold. Fit the model in changes with estimator="mg".'
        )
    if problem.absorbed or estimator.effects != FIXED or estimator.factors == INTERACTIVE:
        fitted = "absorbed effects" if problem.absorbed else f"this estimator ({estimator.title})"
        raise DcpanelError(
            f'break_test does not hold for a fit with {fitted}. Refit with estimator="fe" or '
            '"ccep" and no absorbed term, or interact a regressor with a dummy for later periods.'
        )
    market, slopes = design.market.read()[0], solution.slopes_in_engine_order()[None]
    if estimator.slopes == OWN:
        slopes = np.nan_to_num(solution.coefficients)[
            :, [*map(problem.typed_order.index, problem.terms)]
        ]
    elif estimator.slopes == MIXED:  # the market terms are each entity's own, and so controls
        market, slopes = market[:0], slopes[:, : design.own.count]
    own, resids = _fitted(solution)[:, : design.own.count], np.nan_to_num(solution.unexplained)
    return Linear(own, market, resids, slopes, design.observed, estimator.slopes != OWN)


def _fitted(solution: Solution) -> FloatArray:
    """The regressors (N, K, T) whose least-squares weights are those of the fit."""
    design, defactoring, parts = solution.design, solution.defactoring, []
    periods, count = design.observed.shape[1], len(solution.problem.terms)
    if solution.estimator.slopes == POOLED:
        if not (design.sets or solution.method.error_factors):
            return design.centered()[0].values
        fit = pooled_iv_of(replace(solution.method, jackknife=False), design, defactoring).fit
        weights = [
            on_all_periods(each[:, :count], block, periods) for block, each, _ in fit.cells()
        ]
        return cell_weights(design.by_entity(weights))
    for stage in first_stages(design, defactoring):
        if solution.common:
            market = orthonormalize(stage.problems.market.values, stage.problems.market.scale)
            fitted = project_out(market, stage.problems.own_instruments.values)
        else:
            fitted = least_squares_weights(stage.by_period(stage.weights(solution.fuller)))
        parts.append(on_all_periods(fitted, stage.block, periods))
    return design.by_entity(parts)


def _for_pooling(design: Design, regimes: FloatArray, new_levels: bool) -> Design:
    """With any new levels taken out, and each entity's weight the same in all `regimes` (R, T).

    Otherwise a late entrant with a large slope would raise the later regime's pooled slope.
    """
    present = design.observed[:, None] * regimes
    lengths = present.sum(axis=2)
    shares = (lengths - new_levels) / (lengths - new_levels).sum(axis=1, keepdims=True)
    weights = np.sqrt(shares.mean(axis=0) * reciprocal(shares)) @ regimes
    if not new_levels and np.allclose(weights, 1):
        return design
    groups = regimes if new_levels else regimes.sum(axis=0, keepdims=True)
    members = design.observed[:, None] * groups

    def weighted(series: FloatArray) -> Columns:
        means = cross(series, members) * reciprocal(members.sum(axis=2))[:, None]
        rest = series - means @ groups
        rest[np.abs(rest) <= FLAT * np.abs(series)] = 0.0  # a term can be constant in a regime
        return Columns(rest * weights[:, None], slice(None))

    regressors = weighted(stack(design.own.values, design.market.values))
    none = Columns.common(design.market.values[0, :0])
    return replace(design, outcome=weighted(design.outcome.values), own=regressors, market=none)


def turbulence(model: Linear, inside: BoolArray) -> float:
    """The entities' own noise in the periods `inside`, over that in the others; at least 1.

    A few periods say little of an error that is shared, but there are many entities to show how
    noisy they were. Each period has its own intercept and slopes here, so a break plays no part.
    """
    scale = reciprocal(norms(model.resids))[:, None]
    own = model.own * reciprocal(norms(model.own))[..., None]
    basis = orthonormalize(stack(1.0 * model.observed[:, None], own).transpose(2, 1, 0))
    errors = (model.resids * scale * np.sqrt(model.observed.sum(axis=1, keepdims=True))).T
    squares = norms(project_out(basis, errors[:, None]))[:, 0] ** 2
    spare = model.observed.sum(axis=0) - basis.any(axis=2).sum(axis=1)
    within, without = (
        squares[part].sum() * reciprocal(spare[part].sum()) for part in (inside, ~inside)
    )
    return float(np.sqrt(max(within * reciprocal(without), 1)))


@dataclass(frozen=True)
class Regimes:
    """For C terms and R regimes. A term that some regime cannot estimate has NaN."""

    slopes: FloatArray  # (C, R)
    errors: FloatArray  # (C, R)
    errors_of_changes: FloatArray  # (C, R - 1)
    df: FloatArray  # (C, R)
    df_of_changes: FloatArray  # (C, R - 1)

    def widened(self, factors: dict[int, float]) -> Regimes:
        """With the errors of some regimes, and of the changes at their ends, so much larger."""
        by_regime = np.array([factors.get(k, 1.0) for k in range(self.slopes.shape[1])])
        by_change = np.maximum(by_regime[:-1], by_regime[1:])
        return replace(
            self,
            errors=self.errors * by_regime,
            errors_of_changes=self.errors_of_changes * by_change,
        )


def regimes(model: Linear, changing: list[int], dates: IntArray, new_levels: bool) -> Regimes:
    """The slopes at the places `changing` may change at the `dates`. The others stay the same."""
    count = model.own.shape[1]
    own, market = [k for k in changing if k < count], [k for k in changing if k >= count]
    steps, all_own = np.arange(len(dates)), count + len(own) * len(dates)
    columns = {k: [k, *(count + j + len(own) * steps)] for j, k in enumerate(own)}
    for j, k in enumerate(market):
        columns[k] = [all_own + k - count, *(all_own + len(model.market) + j + len(market) * steps)]
    places = np.array([columns[k] for k in changing])
    # A slope and a change borrow different things from other periods, so there are two fits.
    found = []
    for as_changes in (False, True):
        design = model.with_changes(changing, dates, new_levels, as_changes)
        params, (cov, df, *_) = _pooled(design) if model.is_pooled else _means(design, places)
        found.append((params[places], np.sqrt(np.maximum(cov.diagonal(), 0))[places], df[places]))
    (slopes, errors, df), (changes, errors_of_changes, df_of_changes) = found
    errors_of_changes = np.where(np.isnan(changes), np.nan, errors_of_changes)
    return Regimes(slopes, errors, errors_of_changes[:, 1:], df, df_of_changes[:, 1:])


def _pooled(design: Design) -> tuple[FloatArray, Errors]:
    fit = fit_within(design, *design.centered())[0]
    identified = np.any([cells.weights.any(axis=(0, 2)) for cells in fit.cells()], axis=0)
    return np.where(identified, fit.estimate.params, np.nan), standard_errors(fit, TWO_WAY)


def _means(design: Design, places: IntArray) -> tuple[FloatArray, Errors]:
    """Each term's means are over the same entities in every regime."""
    fits = fit_entities(design, defactor(design), TWO_WAY)
    identified = fits.identified.copy()
    identified[:, places] = identified[:, places].all(axis=2, keepdims=True)
    fit = replace(fits, identified=identified).mean()
    return fit.estimate.params, standard_errors(fit, TWO_WAY)
