"""Pooled Mean Group (Pesaran, Shin and Smith 1999): one long run, many short runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dcpanel.checks.identification import check_identification
from dcpanel.engine.breaks.linear import Linear
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.fits.entity_iv import fit_entities
from dcpanel.engine.fits.pooled_cce import reduced
from dcpanel.engine.fits.pooled_mean_group import LongRun, likelihood_peaks, unexplained_shares
from dcpanel.engine.linalg import end_to_end, kept, stack, whiten
from dcpanel.errors import DcpanelError, EstimationError
from dcpanel.estimators.base import Estimator, option
from dcpanel.explain import sources
from dcpanel.explain.layout import Step
from dcpanel.inference.exposures import collect_exposures
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.panel.meaning.error_correction import inferred_long_run, lagged_level, stated_long_run
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.panel.terms.naming import named_terms
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.progress import Progress
from dcpanel.support.wording import in_words, listing, show, significant

_EXACT = 1e-9  # of the outcome's change, left unexplained
_SUSPECTS = 3
_AS_LIKELY = 3.3  # a fall in the log likelihood that a test at 1% would not reject
_DOMINANT = 0.9  # of the information about the long run


@dataclass(frozen=True)
class PooledMeanGroup(Estimator):
    """Fit one long run for all entities, and each entity's own short run.

    A term in levels is reported by its long-run coefficient; every other, by its mean.

    References
    ----------
    - Pesaran, Shin and Smith (1999), Journal of the American Statistical Association.
    """

    description = "Pooled Mean Group"
    takes_instruments = False
    checks_sectors = False
    with_averages = None
    with_jackknife = 'This estimator has no correction. estimator="mg" takes jackknife=True.'
    refuses: ClassVar[dict[str, str]] = {
        "vcov": "Its long-run errors come from a likelihood for independent entities."
    }

    long_run_terms: Any = option(
        None, "the terms that share a long run; by default the levels", list
    )

    def lay_out(self, data: ModelData, factors: int) -> Problem:
        problem = super().lay_out(data, factors)
        if self.long_run_terms is None:
            shared = inferred_long_run(problem, data)
        else:
            shared = stated_long_run(problem, named_terms(self.long_run_terms, data.evaluator))
        return replace(problem, long_run=tuple(shared))

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        design, names = problem.design, problem.names
        level, shared = lagged_level(problem), list(problem.long_run)
        at, long = names.index(level), [names.index(name) for name in shared]
        short = [k for k in range(len(problem.terms)) if k != at and k not in long]
        regressors = _regressors(design)

        def with_own(own: FloatArray, controls: FloatArray) -> Design:
            return replace(
                design, own=Columns(own, slice(None)), market=Columns(controls, slice(None))
            )

        series, scale = reduced(
            with_own(regressors[:, [at, *long]], regressors[:, short]), defactoring
        )
        identified = np.ones((1, len(names)), bool)
        pooled = end_to_end(series[:, :-1])[None]
        identified[:, [at, *long]] = kept(whiten(pooled, np.linalg.norm(scale, axis=0)))
        check_identification(problem, identified, notes)
        fit = _maximize(series, problem, notes)

        # Given the long run, the rest is least squares on the distance from it.
        own = regressors[:, [at, *short]]
        own[:, 0] -= fit.params @ regressors[:, long]
        fits = fit_entities(with_own(own, own[:1, :0]), defactoring, progress)
        source = np.zeros(len(names), int)  # each coefficient's place in `fits`
        source[[*short, *range(len(problem.terms), len(names))]] = range(1, fits.params.shape[1])
        order = problem.typed_positions
        check_identification(
            problem, fits.identified[:, source] | np.isin(names, shared), notes, self.unidentified
        )
        fitted_names = [names[k] for k in (at, *short)] + names[len(problem.terms) :]
        exposures = collect_exposures(
            fits,
            fitted_names,
            [fitted_names[k] for k in source[order]],
            problem.attributes,
            design.counts,
            self.unidentified,
        )
        coefficients = fits.params[:, source]
        coefficients[:, long] *= -fit.params

        places = [problem.typed_order.index(name) for name in shared]
        params, cov = exposures.mean()
        for values, covariance in ((params, cov), (exposures.params, exposures.cov)):
            values[..., places] = fit.params
            covariance[..., places, :] = covariance[..., places] = 0.0
            covariance[..., np.c_[places], places] = fit.cov
        exposures.averaged[:, places] = fit.params
        return Solution(
            problem=problem,
            defactoring=defactoring.light(),
            params=params,
            cov=cov,
            exposures=replace(exposures, terms=problem.typed_order),
            coefficients=coefficients[:, order],
            resids=fits.resids,
            means=design.on_sample(regressors).sum(axis=2) / design.counts[:, None],
            common=shared,
            long_run=shared,
            statistics={"loglik": fit.loglik},
        )

    def linear(self, solution: Solution) -> Linear:
        raise DcpanelError(
            "The long run is no linear function of the outcome, and its regressors may have unit "
            'roots, so this test does not hold. Fit the model in changes with estimator="mg".'
        )

    def summary_text(self, solution: Solution) -> SummaryText:
        remark = (
            f"Long-run coefficients, common to all entities: {listing(solution.long_run, 40)}. "
            "The others are means of the entities' own."
        )
        figures = {"Log likelihood": f"{solution.statistics['loglik']:,.3f}"}
        return SummaryText("Pooled Mean Group", "likelihood; Mean Group", {}, figures, [remark])

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        yield Step(
            "The model is in error-correction form. The outcome is tied to "
            f"{in_words(solution.long_run)} in the long run, and each period closes a part of any "
            "gap from that relation. The long-run coefficients are the same for all entities, and "
            "were estimated by maximum likelihood. This is the Pooled Mean Group estimator.",
            (sources.PMG,),
        )
        yield Step(
            "Given the long run, each entity's other coefficients were estimated by least squares "
            f"and then averaged. That on {lagged_level(solution.problem)} is the speed of "
            "adjustment, which is negative if the gap closes."
        )
        yield Step(
            "The long run's standard errors come from the likelihood, and the others from how "
            "much the entities' coefficients differ. Both assume that the entities' errors are "
            "independent."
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
        f'{listing(problem.long_run)}. Use fewer long-run terms, or estimator="mg".'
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
            'The entities may not share a long run. Compare with estimator="mg".',
        )


def _regressors(design: Design) -> FloatArray:
    """All of them (N, K, T), less any period effects."""
    effects = design.own.period_effects
    return stack(design.own.read() - (0 if effects is None else effects), design.market.read())
