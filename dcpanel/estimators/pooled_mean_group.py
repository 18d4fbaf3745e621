"""Pooled Mean Group (Pesaran, Shin and Smith 1999): one long run, many short runs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcpanel.engine.covariance.standard_errors import MEAN_GROUP
from dcpanel.engine.covariance.student import Clusters
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.entities import fit_entities
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.feedback import correction
from dcpanel.engine.linalg import (
    end_to_end,
    kept,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    reciprocal,
    stack,
    whiten,
)
from dcpanel.errors import DcpanelError, EstimationError
from dcpanel.estimators.cce import reduced
from dcpanel.estimators.exposures import mean_of_entities
from dcpanel.estimators.identification import check_identification
from dcpanel.estimators.method import Method
from dcpanel.estimators.solution import Solution
from dcpanel.formula.spec import Term
from dcpanel.panel.meaning.canonical import is_lag_of
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.hand_made import DIFFERENCES
from dcpanel.panel.meaning.lags import LagStructure, lagged_regressors
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.panel.terms.evaluate import named_terms
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, listing, show, significant, suggestion

_EXACT = 1e-9  # of the outcome's change, left unexplained
_SUSPECTS = 3
_AS_LIKELY = 3.3  # a fall in the log likelihood that a test at 1% would not reject
_DOMINANT = 0.9  # of the information about the long run
_MOST_STEPS = 2000
_MOST_HALVINGS = 30
_STEP_SHARE = 0.7  # full steps can circle a peak that is sharper than the information says
_MOST_CANDIDATES = 100
_FURTHER_STARTS = 3
_RUNAWAY = 1e8  # times the level; a long run beyond this is on its way to infinity

# Distances in standard errors.
_TOLERANCE = 1e-9  # a shorter step ends a search
_SAME = 1e-3  # two searches that end this close have found the same peak
_APART = 3  # a start within this distance of a peak would lead to it again
_NEEDS_THE_FORM = (
    "Pooled Mean Group needs an error-correction formula: the outcome's change on its lagged "
    "level, terms in levels, and changes, as in D.y ~ L.y + x + D.x."
)


def with_long_run(method: Method, data: ModelData, problem: Problem) -> Problem:
    if method.long_run_terms is None:
        shared = inferred_long_run(problem, data.notes)
    else:
        shared = stated_long_run(problem, named_terms(method.long_run_terms, data.evaluator))
    return replace(problem, long_run=tuple(shared))


def pooled_mean_group(
    method: Method, problem: Problem, defactoring: Defactoring, notes: Notes
) -> Solution:
    """A term in levels is reported by its long-run coefficient; every other, by its mean."""
    design, names = problem.design, problem.names
    level, shared = lagged_level(problem), list(problem.long_run)
    at, long = names.index(level), [names.index(name) for name in shared]
    short = [k for k in range(len(problem.terms)) if k != at and k not in long]
    regressors = _regressors(design)

    def with_own(own: FloatArray, controls: FloatArray) -> Design:
        return replace(design, own=Columns(own, slice(None)), market=Columns(controls, slice(None)))

    series, scale = reduced(with_own(regressors[:, [at, *long]], regressors[:, short]), defactoring)
    identified = np.ones((1, len(names)), bool)
    pooled = end_to_end(series[:, :-1])[None]
    identified[:, [at, *long]] = kept(whiten(pooled, np.linalg.norm(scale, axis=0)))
    check_identification(problem, identified, notes)
    fit = _maximize(series, problem, notes)

    long_run_cov, long_run_df = fit.cov, np.full(len(long), np.inf)
    if method.errors != MEAN_GROUP and len(design.counts) > 2:
        long_run_cov, long_run_df = _clustered(_Likelihood.of(series, design.counts), fit)
    # Given the long run, the rest is least squares on the distance from it.
    own = regressors[:, [at, *short]]
    own[:, 0] -= fit.params @ regressors[:, long]
    fits = fit_entities(with_own(own, own[:1, :0]), defactoring)
    past = lagged_regressors(problem)[0] if method.corrects_bias else []
    lags = [place for place, k in enumerate((at, *short)) if names[k] in past]
    if bias := correction(fits.design, defactoring, 0, lags, []):
        fits = fits.corrected(bias)
    source = np.zeros(len(names), int)  # each coefficient's place in `fits`
    source[[*short, *range(len(problem.terms), len(names))]] = range(1, fits.params.shape[1])
    order = problem.typed_positions
    check_identification(
        problem, fits.identified[:, source] | np.isin(names, shared), notes, method.unidentified
    )
    fitted_names = [names[k] for k in (at, *short)] + names[len(problem.terms) :]
    exposures = mean_of_entities(
        fits, fitted_names, problem.attributes, method.errors, method.unidentified
    ).only([fitted_names[k] for k in source[order]])
    coefficients = fits.params[:, source]
    coefficients[:, long] *= -fit.params

    places = [problem.typed_order.index(name) for name in shared]
    (params, cov, df), (own_cov, own_df) = exposures.mean(), exposures.own_errors
    for values in (params, exposures.params, exposures.averaged):
        values[..., places] = fit.params
    for covariance, freedom in ((cov, df), (own_cov, own_df)):
        covariance[..., places, :] = covariance[..., places] = 0.0
        covariance[..., np.c_[places], places], freedom[..., places] = long_run_cov, long_run_df
    return Solution(
        method=method,
        problem=problem,
        defactoring=defactoring,
        params=params,
        cov=cov,
        df=df,
        exposures=replace(
            exposures, terms=problem.typed_order, find_own_errors=lambda: (own_cov, own_df)
        ),
        coefficients=coefficients[:, order],
        resids=fits.resids,
        means=design.on_sample(regressors).sum(axis=2) / design.counts[:, None],
        common=shared,
        is_corrected=bool(bias),
        statistics={"loglik": fit.loglik},
    )


def _maximize(series: FloatArray, problem: Problem, notes: Notes) -> LongRun:
    """`series` (N, K + 2, R) holds the lagged level, the long-run terms and the change."""
    entities, counts = problem.grid.entities, problem.design.counts
    if peaks := likelihood_peaks(series, counts):
        _report_doubts(peaks, problem, notes)
        return peaks[0]

    design = problem.design
    lengths = design.by_entity([design.center(design.outcome, b).scale for b in design.blocks()])
    shares = unexplained_shares(series, lengths[:, 0])
    if len(exact := entities[shares < _EXACT]):
        raise EstimationError(
            f"Pooled Mean Group cannot converge, because in {listing(exact, 20)} the outcome's "
            "change is constant or is fitted exactly, which makes the likelihood infinite. "
            "Use subset to leave such entities out."
        )
    for suspect in np.argsort(shares)[:_SUSPECTS]:
        others = np.arange(len(entities)) != suspect
        if others.any() and likelihood_peaks(series[others], counts[others]):
            raise EstimationError(
                "Pooled Mean Group did not converge, but it does once "
                f"{show(entities[suspect])} is left out. "
                "Check that entity's data, or leave it out with subset."
            )
    raise EstimationError(
        "Pooled Mean Group did not converge: the outcome may have no long-run relation with "
        f"{listing(problem.long_run)}. Use fewer long-run terms, or {arg(estimator='mg')}."
    )


def _report_doubts(peaks: list[LongRun], problem: Problem, notes: Notes) -> None:
    best, entities = peaks[0], problem.grid.entities
    if len(entities) > 4 and best.weights.max() > _DOMINANT:
        notes.warn(
            f"{show(entities[best.weights.argmax()])} supplies {best.weights.max():.0%} of the "
            "information about the long run, so the common coefficients are in effect its own.",
            "Check whether its outcome was interpolated, or leave it out with subset.",
        )
    rivals = [
        peak for peak in peaks if not (best.is_near(peak.params) and peak.is_near(best.params))
    ]
    if rivals and rivals[0].loglik > best.loglik - _AS_LIKELY:
        pairs = zip(problem.long_run, rivals[0].params, strict=True)
        notes.warn(
            "The likelihood has a second peak that is nearly as high, at "
            f"{listing(f'{name} = {significant(value, 3)}' for name, value in pairs)}. The long "
            "run is far less certain than its standard errors say.",
            f"The entities may not share a long run. Compare with {arg(estimator='mg')}.",
        )


def _regressors(design: Design) -> FloatArray:
    """All of them (N, K, T), less any period effects."""
    effects = design.own.period_effects
    return stack(design.own.read() - (0 if effects is None else effects), design.market.read())


@dataclass(frozen=True)
class LongRun:
    params: FloatArray
    cov: FloatArray  # from the information matrix
    loglik: float
    weights: FloatArray  # (N,): each entity's share of the information

    def is_near(self, params: FloatArray, std_errors: float = _APART) -> bool:
        return bool((np.abs(params - self.params) < std_errors * np.sqrt(np.diag(self.cov))).all())


def likelihood_peaks(series: FloatArray, counts: IntArray) -> list[LongRun]:
    """The peaks of the likelihood of change = speed_i (level - x'theta) + error, highest first.

    `series` (N, K + 2, R) holds the level, x and the change, all net of the short-run terms. The
    search starts from three consistent guesses, and then from the likeliest of the entities' own
    long runs. The list is empty if it never converges.
    """
    model = _Likelihood.of(series, counts)
    stacked = end_to_end(series[:, :-1])
    static = least_squares_weights(stacked[None, 1:])[0] @ stacked[0]
    dynamic = least_squares_weights(stacked[None])[0] @ model.change.ravel()
    own = np.einsum("nkr,nr->nk", least_squares_weights(series[:, :-1]), model.change)
    ratios = -own[:, 1:] * reciprocal(own[:, :1])
    peaks: list[LongRun] = []

    def search(start: FloatArray) -> None:
        peak = model.climb(start)
        if peak and not any(peak.is_near(each.params, _SAME) for each in peaks):
            peaks.append(peak)

    for start in (static, -dynamic[1:] * reciprocal(dynamic[:1]), np.median(ratios, axis=0)):
        search(start)
    if not peaks:
        return []
    candidates = ratios[:: math.ceil(len(ratios) / _MOST_CANDIDATES)]
    heights = np.array([model.at(candidate) for candidate in candidates])
    elsewhere = (
        candidates[k]
        for k in np.argsort(-heights)
        if not any(peak.is_near(candidates[k]) and peak.loglik >= heights[k] for peak in peaks)
    )
    for start in itertools.islice(elsewhere, _FURTHER_STARTS):
        search(start)
    return sorted(peaks, key=lambda peak: -peak.loglik)


def _clustered(model: _Likelihood, peak: LongRun) -> tuple[FloatArray, FloatArray]:
    """The long run's covariance from the entities' scores, and its degrees of freedom.

    The information matrix takes each entity's speed and variance as known, and overstates what a
    short panel says. The likelihood's own curvature does not.
    """
    steps = np.diag(1e-3 * np.sqrt(peak.cov.diagonal()))
    changes = [model.scores(peak.params - s) - model.scores(peak.params + s) for s in steps]
    curvature = np.sum(changes, axis=1) / (2 * steps.diagonal()[:, None])
    influence = np.linalg.solve(curvature, model.scores(peak.params).T).T
    clusters = Clusters.of(np.tile(peak.weights[:, None], len(steps)), influence)
    influence *= clusters.widening
    return influence.T @ influence, clusters.df


def unexplained_shares(series: FloatArray, lengths: FloatArray) -> FloatArray:
    """What each entity's own regression leaves of its change, whose full `lengths` are given."""
    left = project_out(orthonormalize(series[:, :-1]), series[:, -1:])
    return norms(left)[:, 0] * reciprocal(lengths)


@dataclass(frozen=True)
class _Likelihood:
    """The log likelihood of a long run, with each entity's speed and variance at their best."""

    level: FloatArray  # (N, R)
    x: FloatArray  # (N, K, R)
    change: FloatArray  # (N, R)
    counts: IntArray

    @classmethod
    def of(cls, series: FloatArray, counts: IntArray) -> _Likelihood:
        return cls(series[:, 0], series[:, 1:-1], series[:, -1], counts)

    def scores(self, params: FloatArray) -> FloatArray:
        """Each entity's gradient (N, K)."""
        _, speed, errors = self._fit(params)
        pull = -self.counts * speed * reciprocal(norms(errors) ** 2)
        return pull[:, None] * (self.x @ errors[..., None])[..., 0]

    def at(self, params: FloatArray) -> float:
        variance = np.maximum(norms(self._fit(params)[2]) ** 2 / self.counts, 1e-300)
        return float(-self.counts @ (np.log(2 * np.pi * variance) + 1) / 2)

    def climb(self, params: FloatArray) -> LongRun | None:
        """Gauss-Newton steps, each halved until it does not go downhill."""
        height = self.at(params)
        for _ in range(_MOST_STEPS):
            direction, speed, errors = self._fit(params)
            sigma = norms(errors) / np.sqrt(self.counts)
            if not (sigma > 1e-12 * norms(self.change)).all():
                return None
            # A move along an entity's own distance from the long run only changes its speed.
            weighted = self.x * (speed / sigma)[:, None, None]
            net = weighted - (weighted @ direction[..., None]) * direction[:, None]
            root = least_squares_weights(end_to_end(net)[None])[0]
            if not (norms(root) > 0).all():
                return None
            step = -root @ (errors / sigma[:, None]).ravel()
            if (np.abs(step) < _TOLERANCE * norms(root)).all():
                leverage = (root * end_to_end(net)).reshape(len(root), len(net), -1)
                weights = leverage.sum(axis=(0, 2)) / len(root)
                return LongRun(params, root @ root.T, height, weights)
            step *= _STEP_SHARE
            for _ in range(_MOST_HALVINGS):
                higher = self.at(params + step)
                if higher > height - 1e-12 * abs(height):
                    break
                step /= 2
            params, height = params + step, higher
            if np.abs(params @ self.x).max() > _RUNAWAY * np.abs(self.level).max():
                return None
        return None

    def _fit(self, params: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each entity's distance from the long run at unit length, its speed, and its errors."""
        gap = self.level - params @ self.x
        direction = gap * reciprocal(norms(gap))[:, None]
        along = (direction * self.change).sum(axis=1)
        return direction, along * reciprocal(norms(gap)), self.change - along[:, None] * direction


def lagged_level(problem: Problem) -> str:
    """The term whose coefficient is the speed of adjustment."""
    dynamics = Dynamics(problem)
    if dynamics.feedback:
        raise DcpanelError(f"Pooled Mean Group has no spatial feedback. Use {arg(estimator='mg')}.")
    levels = dynamics.structure.lagged_levels()
    if len(levels) != 1:
        raise DcpanelError(_NEEDS_THE_FORM)
    return levels[0]


def stated_long_run(problem: Problem, terms: Sequence[Term]) -> list[str]:
    """The columns of `terms`. The lagged level may be among them, as in xtpmg's `lr()`."""
    level, own_lags = lagged_level(problem), LagStructure(problem).outcome_lags
    chosen = set()
    for term in terms:
        names = [n for n in problem.slopes if is_lag_of(problem.terms[n], term, 0, problem.learned)]
        if not names:
            hint = suggestion(term.label, (each.label for each in problem.formula.regressors))
            raise DcpanelError(
                f"long_run_terms names {term.label}, which is not a regressor. {hint}"
            )
        if names[0] in own_lags and names[0] != level:
            raise DcpanelError(
                f"{term.label} is part of the outcome's own short run. Take it out of "
                "long_run_terms."
            )
        chosen.update(names)
    if not (shared := [name for name in problem.slopes if name in chosen and name != level]):
        raise DcpanelError(
            f"long_run_terms needs a regressor in levels, as in {arg(long_run_terms='x')}."
        )
    return shared


def inferred_long_run(problem: Problem, notes: Notes) -> list[str]:
    """The terms outside `market()` that are in levels, going by their form and their values."""
    structure = LagStructure(problem)
    level = structure.outcome_lags[lagged_level(problem)]
    orders = {
        name: max(form.differences + form.inner_differences for form in forms)
        for name, forms in structure.forms.items()
        if name in problem.own_names and name not in structure.outcome_lags
    }
    # In a model of growth rates, such as D2.y ~ LD.y + D.x + D2.x, the levels are differences.
    most = level.differences + level.inner_differences
    least = min(orders.values(), default=0)
    shared = [name for name, order in orders.items() if order == least <= most]
    shared = _without_disguised_changes(shared, problem, notes)
    if not shared:
        raise DcpanelError(f"{_NEEDS_THE_FORM} Or name the common terms in long_run_terms.")
    heads = [name for family in structure.long_run() for name in family.members]
    if doubtful := [name for name in heads if least < orders.get(name, least) <= most]:
        notes.warn(
            f"{listing(doubtful)} is treated as a change, so each entity has its own coefficient.",
            _remedy("If it belongs to the long run", [*shared, *doubtful], problem.terms),
        )
    return shared


def _without_disguised_changes(levels: list[str], problem: Problem, notes: Notes) -> list[str]:
    """A column made by hand can hold a change, or a lag of one, whatever its name."""
    structure, relations = LagStructure(problem), problem.hand_made
    changes = {made: source for made, how, source in relations if how in DIFFERENCES}
    changes |= {made: changes[source] for made, _, source in relations if source in changes}
    found = [
        name for name in levels if name in changes and not _has_its_own_change(name, structure)
    ]
    for name in found:
        notes.add(
            f"{name} is a change in {changes[name]}, so it belongs to the short run.", term=name
        )
    return [name for name in levels if name not in found]


def _remedy(condition: str, names: list[str], terms: Mapping[str, Term]) -> str:
    labels = dict.fromkeys(terms[name].label for name in names)
    return f"{condition}, set {arg(long_run_terms=' + '.join(labels))}."


def _has_its_own_change(name: str, structure: LagStructure) -> bool:
    """Inflation is a change in prices, but beside its own difference it is a level."""
    first, *others = structure.forms[name]
    return not others and any(
        forms[0].series == first.series and forms[0].differences > first.differences
        for forms in structure.forms.values()
    )
