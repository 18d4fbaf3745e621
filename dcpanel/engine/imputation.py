"""What treated entities would have done, from a model of the untreated cells.

Without factors that is two-way fixed effects on all those cells (Borusyak, Jaravel and Spiess
2024). With factors it is interactive effects on the entities that are never treated, the controls,
and then each treated entity's loadings from its own early periods (Xu 2017).

Every estimate is a weighted sum of the gaps between outcome and counterfactual, so its error is a
weighted sum of the entities' errors. Effects hide those of the treated, so the controls stand in.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcpanel.engine.covariance.student import Clusters
from dcpanel.engine.design import Design, period_effects_solver
from dcpanel.engine.factors.components import principal_components
from dcpanel.engine.factors.interactive import Interactive
from dcpanel.engine.least_squares import weighted_sum
from dcpanel.engine.linalg import (
    cell_weights,
    cross,
    least_squares_weights,
    orthonormalize,
    project_out,
    reciprocal,
)
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.progress import progress

NEVER = -(2**40)  # in place of the periods since the start
MOST_FACTORS = 5  # for the choice, as in Xu (2017)
CONTROLS_PER_FACTOR = 4
_ENOUGH_CONTROLS = 10  # to stand in for any number of treated entities
_MOST_STAND_INS = 200  # more would add time, and little precision
_FOLDS = 10
_PRIOR = 4  # changes of the usual size, that join an entity's own in the measure of its noise


@dataclass(frozen=True)
class Study:
    y: FloatArray  # (N, T)
    x: FloatArray  # (N, K, T)
    observed: BoolArray  # (N, T)
    since: IntArray  # (N, T): the periods since the entity's start, or `NEVER`

    @property
    def is_control(self) -> BoolArray:
        return np.asarray(self.observed.any(axis=1) & (self.observed == self.untreated).all(axis=1))

    @property
    def untreated(self) -> BoolArray:
        return self.observed & (self.since < 0)

    def donors(self, by_controls: bool) -> BoolArray:
        """The cells that the model is fitted to."""
        return self.untreated & (self.is_control[:, None] | (not by_controls))

    def usable(self, factors: int) -> Study:
        """Without the periods that lack donors, and the entities that lack untreated periods."""
        needed = factors + 1 + bool(factors)
        long = (self.untreated.sum(axis=1) >= needed)[:, None]
        covered = (self.donors(bool(factors)) & long).sum(axis=0) >= needed
        long = ((self.untreated & covered).sum(axis=1) >= needed)[:, None]
        return replace(self, observed=self.observed & covered & long)


@dataclass(frozen=True)
class Imputation:
    study: Study
    donors: BoolArray  # (N, T)
    slopes: FloatArray  # (K,)
    of_slopes: FloatArray  # (N, K, T): each cell's weight in them
    basis: FloatArray  # (P, T): a constant and the factors
    rest: FloatArray  # (N, T): the outcome less the regressors' part and the time effects

    @classmethod
    def of(cls, study: Study, factors: int, is_trial: bool = False) -> Imputation:
        """A trial, among several numbers of `factors`, uses only the controls and is rough."""
        donors = study.donors(is_trial or bool(factors))
        entities, periods = donors.any(axis=1), donors.any(axis=0)
        outcomes = np.where(donors, study.y, np.nan)[entities][:, periods]
        design = Design.of_least_squares(outcomes, study.x[entities][..., periods])
        design = design.without_period_effects()
        x, y = (each.values for each in design.centered())
        basis, effects = np.zeros((1 + factors, donors.shape[1])), np.zeros(donors.shape[1])
        if factors:
            model = Interactive.of(design)
            best = model.minima(
                factors, model.starts(factors)[: 1 if is_trial else None], is_trial
            )[0][0]
            slopes, weights = best.slopes, cell_weights(model.net(model.x, best).swapaxes(0, 1))
            basis[1 : 1 + len(best.factors), periods], effects[periods] = best.factors, best.periods
        else:
            slopes = weighted_sum(weights := cell_weights(x), y)
        assert design.outcome.period_effects is not None and design.own.period_effects is not None
        effects[periods] += design.outcome.period_effects[0] - slopes @ design.own.period_effects
        of_slopes, basis[0] = np.zeros(study.x.shape), 1.0
        of_slopes[np.ix_(entities, np.arange(len(slopes)), periods)] = weights
        rest = (study.y - slopes @ study.x - effects) * study.observed
        return cls(study, donors, slopes, of_slopes, basis, rest)

    @cached_property
    def loadings(self) -> FloatArray:
        """(N, P), from each entity's untreated periods."""
        weights = least_squares_weights(self.basis * self.study.untreated[:, None])
        return cross(weights, self.rest[:, None])[..., 0]

    @cached_property
    def gaps(self) -> FloatArray:
        """(N, T): the outcome less its counterfactual."""
        return (self.rest - self.loadings @ self.basis) * self.study.observed


def most_factors(study: Study) -> int:
    """As many as the controls and the typical treated entity's early periods have room for."""
    early = study.untreated[~study.is_control].sum(axis=1)
    room = (int(np.median(early[early > 0])) - 2) // 2 if early.any() else 0
    return max(min(MOST_FACTORS, int(study.is_control.sum()) // CONTROLS_PER_FACTOR, room), 0)


def chosen_factors(study: Study) -> int:
    """The number that best predicts each early period of the treated from their others."""
    if not (most := most_factors(study)):
        return 0
    study, squares = study.usable(most), []
    is_tested = ~study.is_control & (study.untreated.sum(axis=1) >= 2 * most + 2)
    early = study.untreated[is_tested]
    for count in progress(range(most + 1) if early.any() else [0], "factors"):
        found = Imputation.of(study, count, is_trial=True)
        leverage = (orthonormalize(found.basis * early[:, None]) ** 2).sum(axis=1)
        squares.append(np.sum((found.gaps[is_tested] * reciprocal(1 - leverage))[early] ** 2))
    return int(np.argmin(squares))


class Effects(NamedTuple):
    """At each of L distances from the start, then on average, then the trend before the start."""

    params: FloatArray
    cov: FloatArray
    df: FloatArray
    counts: IntArray  # (L,) of the treated entities
    scores: FloatArray  # (N, L + 2): each entity's part in the errors, with its own effects
    by_stand_ins: bool


class _Cohort(NamedTuple):
    """Treated entities that have the same periods and the same start."""

    members: IntArray
    early: BoolArray  # (T,)
    rows: sparse.csr_array  # (L + 2, T): each gap's weight in each estimate
    basis: FloatArray  # (P, T)
    to_loadings: FloatArray  # (P, T)

    def gaps(self, series: FloatArray) -> FloatArray:
        """What a fit to their early periods leaves of the `series` (n, T)."""
        return series - series @ self.to_loadings.T @ self.basis

    @property
    def weights(self) -> FloatArray:
        """(L + 2, T), of a member's errors."""
        return self.rows.toarray() - self.rows @ self.basis.T @ self.to_loadings


def effects(found: Imputation, distances: IntArray, as_published: bool = False) -> Effects:
    """The average is over the treated cells at these `distances`."""
    study, gaps = found.study, found.gaps
    cohorts, counts = _cohorts(found, distances)
    params = sum(each.rows @ gaps[each.members].sum(axis=0) for each in cohorts)
    assert isinstance(params, np.ndarray)
    of_donors, in_periods = _through_donors(found, cohorts)
    is_control = study.is_control
    # As published, or with hardly a control, the spread of the effects has to stand for the noise.
    has_stand_ins = len(found.basis) > 1 or (
        not as_published and is_control.sum() >= min(_ENOUGH_CONTROLS, max(np.sum(~is_control), 3))
    )
    errors = gaps * study.untreated
    if has_stand_ins:
        errors[is_control] = _held_out(found)

    # An error in the slopes passes on as far as the regressors are not imputed themselves.
    passed = sum(each.rows @ each.gaps(study.x[each.members].sum(axis=0)).T for each in cohorts)
    passed = passed + np.array(
        [of_donors(x).sum(axis=0) for x in study.x.swapaxes(0, 1)]
    ).T.reshape(len(params), -1)
    by_slopes = -cross(found.of_slopes, errors[:, None])[..., 0] @ passed.T
    scores = of_donors(errors) + by_slopes
    shares = np.zeros(scores.shape)
    for members, early, rows, *_ in cohorts:
        scores[members] += gaps[members] @ rows.T - params * (rows @ (1.0 - early))
        shares[members] = (rows * rows).sum(axis=1)
    if not has_stand_ins:
        return Effects(params, *_clustered(scores, shares, as_published), counts, scores, False)

    parts = np.where(is_control[:, None], scores, by_slopes)
    cov, by_control = parts.T @ parts, scores[is_control] ** 2
    for some, stood_in in _stood_in(found, cohorts, errors[is_control], in_periods):
        cov += stood_in.T @ stood_in
        by_control[some] += stood_in**2
    # A normal error's square has a variance of twice its squared mean, and heavy tails add to that.
    df = 3 * by_control.sum(axis=0) ** 2 * reciprocal((by_control**2).sum(axis=0))
    return Effects(params, cov, np.clip(df, 2, len(by_control) - 1), counts, scores, True)


def _cohorts(found: Imputation, distances: IntArray) -> tuple[list[_Cohort], IntArray]:
    """With the number of treated entities at each distance."""
    study, treated = (
        found.study,
        np.flatnonzero(~found.study.is_control & found.study.observed.any(axis=1)),
    )
    patterns = np.where(study.observed, study.since, NEVER)[treated]
    patterns, cohort, sizes = np.unique(patterns, axis=0, return_inverse=True, return_counts=True)
    is_early = (patterns < 0) & (patterns != NEVER)
    trend = patterns * is_early
    trend = (trend - trend.sum(axis=1, keepdims=True) / is_early.sum(axis=1)[:, None]) * is_early
    rows = []
    for since, slope in zip(patterns, trend, strict=True):
        at = sparse.csr_array(since == distances[:, None], dtype=float)
        rows.append(sparse.csr_array(sparse.vstack([at, [(distances >= 0) @ at, slope]])))
    totals = sizes @ np.array([(each * each).sum(axis=1) for each in rows])
    means, basis = sparse.diags(reciprocal(totals)), found.basis
    to_loadings = least_squares_weights(basis * is_early[:, None])
    cohorts = [
        _Cohort(
            treated[cohort.ravel() == k],
            early,
            sparse.csr_array(means @ rows[k]),
            basis,
            to_loadings[k],
        )
        for k, early in enumerate(is_early)
    ]
    return cohorts, totals[:-2].astype(int)


def _through_donors(
    found: Imputation, cohorts: list[_Cohort]
) -> tuple[Callable[[FloatArray], FloatArray], FloatArray]:
    """A function from the donors' errors (N, T) to what each adds (N, L + 2) to the estimates.

    They err in the time effects and the factors. Those have the weights that come second.
    """
    donors, loadings = found.donors.astype(float), found.loadings.copy()
    loadings[:, 0] = 1.0  # which is every entity's loading on the time effects
    wanted = sum(c.weights[:, None] * loadings[c.members].sum(axis=0)[:, None] for c in cohorts)
    assert isinstance(wanted, np.ndarray)
    shares = donors * reciprocal(donors.sum(axis=1))[:, None]
    if len(found.basis) == 1:
        entities, periods = donors.any(axis=1), donors.any(axis=0)
        solve = period_effects_solver(donors[entities][:, periods], intercept=True)
        in_periods = np.zeros(wanted.shape)
        in_periods[:, 0, periods] = solve(wanted[:, 0, periods], np.zeros(entities.sum()))
    else:
        inverse = np.linalg.pinv(
            np.einsum("nt,np,nq->tpq", donors, loadings, loadings), 1e-11, True
        )
        in_periods = np.einsum("lpt,tpq->lqt", wanted, inverse)

    def of_donors(series: FloatArray) -> FloatArray:
        series = (series - (series * shares).sum(axis=1, keepdims=True)) * donors
        return -np.einsum("np,pnl->nl", loadings, series @ in_periods.transpose(1, 2, 0))

    return of_donors, in_periods[:, 0]


def _held_out(found: Imputation) -> FloatArray:
    """The controls' errors, each from factors and time effects that it had no part in.

    Its own residuals are too small, most of all if the factors have fitted its slow movements.
    """
    is_control, count = found.study.is_control, len(found.basis) - 1
    seen = found.study.observed[is_control]
    filled = found.loadings[is_control, 1:] @ found.basis[1:] + found.gaps[is_control]
    filled -= filled.mean(axis=1, keepdims=True)
    ranks = np.argsort(np.argsort(filled.var(axis=1)))  # so that no label or order plays a part
    errors = np.zeros(filled.shape)
    for fold in range(min(_FOLDS, len(ranks))):
        is_out = ranks % _FOLDS == fold
        level = filled[~is_out].mean(axis=0) if count else 0.0
        factors = principal_components(filled[~is_out] - level, count) if count else filled[:0]
        basis = orthonormalize(np.vstack([found.basis[:1], factors]) * seen[is_out, None])
        errors[is_out] = project_out(basis, ((filled[is_out] - level) * seen[is_out])[:, None])[
            :, 0
        ]
    donors = found.donors.sum(axis=0)
    return errors if count else errors * donors / np.maximum(donors - 1, 1)


def _stood_in(
    found: Imputation, cohorts: list[_Cohort], errors: FloatArray, in_periods: FloatArray
) -> Iterator[tuple[IntArray, FloatArray]]:
    """For each cohort, some controls and their errors (n, L + 2) in its place, at its scale."""
    seen = found.study.observed[found.study.is_control]
    some = np.argsort(errors.var(axis=1))[:: -(-len(errors) // _MOST_STAND_INS)]
    errors = errors[some] * np.sqrt(len(some) * reciprocal(seen[some].sum(axis=0)))
    for cohort in progress(cohorts, "cohorts"):
        gaps, early = cohort.gaps(errors), cohort.early
        parts = gaps @ cohort.rows.T
        if len(found.basis) == 1:  # its early periods are donors too
            parts = parts - (gaps * early) @ in_periods.T
        theirs, own = (
            (np.diff(each[:, early]) ** 2).sum(axis=1)
            for each in (gaps, found.gaps[cohort.members])
        )
        prior = (
            theirs.mean() * _PRIOR / max(early.sum() - len(found.basis), 1) + np.finfo(float).tiny
        )
        scales = (
            np.sum(own + prior) / (theirs + prior) if early.sum() > 1 else len(own) + 0 * theirs
        )
        yield some, parts * np.sqrt(scales / len(some))[:, None]


def _clustered(
    scores: FloatArray, shares: FloatArray, as_published: bool
) -> tuple[FloatArray, FloatArray]:
    """The covariance and its degrees of freedom. As published, it is Gardner's (2022)."""
    if as_published:
        return scores.T @ scores, np.full(scores.shape[1], np.inf)
    clusters = Clusters.of(shares, scores)
    scores = np.where(clusters.is_alone, np.nan, scores * clusters.widening)
    return scores.T @ scores, clusters.df
