"""Pooled Mean Group (Pesaran, Shin and Smith 1999): one long run, many short runs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dcpanel.arrays import FloatArray
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.entity_iv import fit_entities
from dcpanel.engine.instruments import Defactoring
from dcpanel.engine.linalg import end_to_end, kept, stack, whiten
from dcpanel.engine.pooled_cce import reduced
from dcpanel.engine.pooled_mean_group import fit_long_run
from dcpanel.errors import DcpanelError
from dcpanel.estimators.base import Estimator
from dcpanel.estimators.identification import check_identification
from dcpanel.findings import Notes
from dcpanel.panel.problem import Problem
from dcpanel.progress import Progress
from dcpanel.results.dynamics import Dynamics
from dcpanel.results.exposures import collect_exposures
from dcpanel.results.solution import Solution, SummaryText
from dcpanel.wording import listing


@dataclass(frozen=True)
class PooledMeanGroup(Estimator):
    """A term in levels is reported by its long-run coefficient; every other, by its mean."""

    description = "Pooled Mean Group"
    takes_instruments = False
    refuses: ClassVar[dict[str, str]] = {
        "vcov": "Its long-run errors come from a likelihood for independent entities."
    }

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        design, names = problem.design, problem.names
        level, shared = _error_correction(problem)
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
        fit = fit_long_run(series[:, -1], series[:, 0], series[:, 1:-1], design.counts)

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
            means=design.on_sample(regressors, slice(None)).sum(axis=2) / design.counts[:, None],
            common=shared,
            long_run=shared,
            statistics={"loglik": fit.loglik},
        )

    def summary_text(self, solution: Solution) -> SummaryText:
        remark = (
            f"Long-run coefficients, common to all entities: {listing(solution.long_run, 40)}. "
            "The others are means of the entities' own."
        )
        figures = {"Log likelihood": f"{solution.statistics['loglik']:,.3f}"}
        return SummaryText("Pooled Mean Group", "likelihood; Mean Group", {}, figures, [remark])


def _error_correction(problem: Problem) -> tuple[str, list[str]]:
    """The outcome's lagged level, and the other terms in levels."""
    dynamics = Dynamics(problem)
    structure = dynamics.structure
    order = structure.outcome.differences
    levels = [name for name, form in structure.outcome_lags.items() if form.differences < order]
    shared = [
        name
        for name, forms in structure.forms.items()
        if name not in structure.outcome_lags and not any(form.differences for form in forms)
    ]
    if dynamics.feedback:
        raise DcpanelError('Pooled Mean Group has no spatial feedback. Use estimator="mg".')
    if len(levels) != 1 or not shared:
        raise DcpanelError(
            "Pooled Mean Group needs an error-correction formula: the outcome's change on its "
            "lagged level, terms in levels, and changes, as in D.y ~ L.y + x + D.x."
        )
    return levels[0], shared


def _regressors(design: Design) -> FloatArray:
    """All of them (N, K, T), less any period effects."""
    effects = design.own.period_effects
    return stack(design.own.read() - (0 if effects is None else effects), design.market.read())
