"""Mean Group: each entity's own slopes, by defactored IV or least squares, then their mean."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcpanel.checks.identification import check_identification, check_instruments
from dcpanel.engine.blocks import on_all_periods
from dcpanel.engine.breaks.linear import Linear
from dcpanel.engine.covariance.persistence import for_persistence
from dcpanel.engine.covariance.two_way import capped, for_leverage
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.fits.entity_iv import EntityFits, borrowed_scores, fit_entities
from dcpanel.engine.fits.first_stage import FirstStage, for_each_block
from dcpanel.engine.fits.fuller import fuller_weights
from dcpanel.engine.linalg import least_squares_weights
from dcpanel.errors import DcpanelError
from dcpanel.estimators.base import Estimator, jackknife_setting, option
from dcpanel.explain import sources, steps
from dcpanel.explain.layout import Step, mean_group_errors
from dcpanel.formula.spec import ModelFormula
from dcpanel.inference.exposures import collect_exposures
from dcpanel.inference.jackknife import jackknife_weights
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.presets import ONE_WAY
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.progress import Progress
from dcpanel.support.wording import counted, listing


@dataclass(frozen=True)
class MeanGroup(Estimator):
    """Fit each entity's own regression, with any instruments defactored, and average the slopes.

    References
    ----------
    - Pesaran and Smith (1995), Journal of Econometrics.
    - Norkutė, Sarafidis, Yamagata and Cui (2021), Journal of Econometrics.
    - Aslanidis, Bariviera, Kapetanios and Sarafidis (2025), arXiv 2506.21100.
    """

    description = "each entity's own slopes"
    double_defactor = True

    iv: str = option("2sls", "2sls has far more bias from many instruments", ("2sls", "fuller"))
    jackknife: bool = option(False, "remove the short-panel bias of least squares", (False, True))

    def check_formula(self, formula: ModelFormula) -> None:
        super().check_formula(formula)
        if self.jackknife and formula.instruments:
            raise DcpanelError(
                "jackknife=True is for least squares; with weak instruments it fails. Remove it."
            )
        if self.iv == "fuller" and not formula.instruments:
            raise DcpanelError(
                "iv='fuller' needs instruments. Add | instruments(...), or remove it."
            )

    def make_room(self, data: ModelData, uses: dict[str, int]) -> bool:
        return data.sample.require_periods(uses, halves=self.jackknife)

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        return self._solution(problem, defactoring, notes, progress, own_errors=True)

    def refit(self, problem: Problem, defactoring: Defactoring) -> Solution:
        return self._solution(problem, defactoring, Notes(quiet=True), Progress(), own_errors=False)

    def _solution(
        self,
        problem: Problem,
        defactoring: Defactoring,
        notes: Notes,
        progress: Progress,
        own_errors: bool,
    ) -> Solution:
        design = problem.design
        fuller = self.iv != "2sls" and bool(design.sets)
        fits = fit_entities(
            design,
            defactoring,
            progress,
            two_way=self.vcov in ("two_way", ONE_WAY),
            fuller=fuller,
            jackknife=jackknife_weights(problem) if self.jackknife else None,
            own_errors=own_errors,
        )
        if self.vcov == ONE_WAY:  # only the entities' own errors rest on the periods
            fits = replace(fits, scores=fits.scores[..., :0])
        fits = replace(fits, scores=_steady_scores(fits, design, fuller))
        breaks = _report_uncorrected(problem, fits, notes)
        if breaks and LagStructure(problem).past_of_outcome:
            notes.warn(
                f"With a break such as {breaks[0]} in the model, the jackknife removes only part "
                "of the bias."
            )
        check_identification(problem, fits.identified, notes, self.unidentified)
        check_instruments(problem, fits.instruments_kept, notes)
        if len(fits.params) == 1:
            notes.warn("A Mean Group standard error needs two entities.", "See .entity_std_errors.")
        exposures = collect_exposures(
            fits,
            problem.names,
            problem.typed_order,
            problem.attributes,
            design.counts,
            self.unidentified,
            borrowed_scores(design, defactoring, fits, fuller),
        )
        if self.vcov == ONE_WAY:
            exposures = replace(exposures, is_corrected=True)
        params, cov = exposures.mean()
        pinned_down = np.isfinite(fits.resids[:, :1])
        take = problem.typed_positions
        return Solution(
            problem=problem,
            defactoring=defactoring.light(),
            params=params,
            cov=cov,
            exposures=exposures,
            coefficients=np.where(pinned_down, fits.params[:, take], np.nan),
            resids=fits.resids,
            means=fits.means,
            n_instruments=int(fits.instruments_kept.sum(axis=1).max()) if design.sets else 0,
            frequencies=exposures.frequencies,
            fuller=fuller,
            jackknifed=self.jackknife,
            breaks=breaks,
            few_periods=exposures.few_periods,
            coefficient_cov=None if fits.identified.all() else fits.cov[:, take][:, :, take],
        )

    def summary_text(self, solution: Solution) -> SummaryText:
        method = "Defactored IV" if solution.problem.design.sets else "Least-squares"
        errors = "two-way" if solution.two_way else "Mean Group"
        settings = {"IV": "Fuller"} if solution.fuller else {}
        settings |= jackknife_setting(self.jackknife)
        return SummaryText(f"{method} Mean Group", errors, settings)

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        each = "The model was estimated for each entity on its own"
        if solution.fuller:
            yield Step(
                f"{each}, by Fuller's estimator. That is a form of two-stage least squares which "
                "has far less bias when the instruments are many or weak.",
                (sources.FULLER,),
            )
        elif solution.problem.design.sets:
            yield Step(f"{each}, by two-stage least squares (2SLS).")
        else:
            yield Step(f"{each}, by least squares.")
        if solution.jackknifed:
            yield steps.jackknife(solution)
        entities = counted(len(solution.problem.design.counts), "entity")
        text = (
            f"The coefficients of the {entities} were averaged. This is the Mean Group estimator."
        )
        if np.isnan(solution.exposures.averaged).any():
            text += " Each mean leaves out the entities that cannot identify that coefficient."
        yield Step(text, (sources.MEAN_GROUP,))
        yield mean_group_errors(solution.two_way)

    def linear(self, solution: Solution) -> Linear:
        problem, design = solution.problem, solution.problem.design

        def fitted(stage: FirstStage) -> FloatArray:
            weights = stage.by_period(fuller_weights(stage) if solution.fuller else stage.two_stage)
            own = least_squares_weights(weights)[:, : design.own.count]
            return on_all_periods(own, stage.block, len(problem.periods))

        own = design.by_entity(for_each_block(fitted, design, solution.defactoring, Progress()))
        slopes = solution.coefficients[:, [problem.typed_order.index(n) for n in problem.terms]]
        resids = np.nan_to_num(solution.unexplained)
        return Linear(
            own, design.market.read()[0], resids, np.nan_to_num(slopes), design.observed, False
        )


def _steady_scores(fits: EntityFits, design: Design, fuller: bool) -> FloatArray:
    scores = fits.scores
    if not scores.size:
        return scores
    if fuller:
        scores = capped(scores, np.where(fits.identified, fits.params, np.nan))
        market = slice(design.own.count, design.own.count + design.market.count)
        scores[:, market] *= for_leverage(design.market.read()[0])[:, None]
    return for_persistence(scores, fits.mean_weights, design, fits.resids)


def _report_uncorrected(problem: Problem, fits: EntityFits, notes: Notes) -> tuple[str, ...]:
    """Returns the terms that a half of the jackknife cannot estimate in most entities."""
    shares = (fits.uncorrected & fits.identified[:, : len(problem.terms)]).mean(axis=0)
    by_name = dict(zip(problem.terms, shares, strict=True))
    if names := [name for name, share in by_name.items() if share > 0]:
        notes.add(
            f"One half of the periods cannot estimate {listing(names)}. So the jackknife corrects "
            "the other slopes first, and then estimates the rest given those."
        )
    return tuple(name for name, share in by_name.items() if share > 0.5)
