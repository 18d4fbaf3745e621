"""Pooled common correlated effects (Pesaran 2006): one slope for all, net of the averages."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dcpanel.checks.identification import check_identification, without_absorbed
from dcpanel.engine.blocks import on_all_periods
from dcpanel.engine.breaks.linear import Linear
from dcpanel.engine.covariance.few_entities import Clusters
from dcpanel.engine.covariance.few_periods import two_way_covariance
from dcpanel.engine.covariance.persistence import for_persistence
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.factors.defactoring import Defactoring, regressions
from dcpanel.engine.fits.entity_iv import borrowed_scores, fit_entities
from dcpanel.engine.fits.pooled_cce import fit_pooled_cce
from dcpanel.engine.linalg import orthonormalize, project_out
from dcpanel.errors import DcpanelError
from dcpanel.estimators.cce import NO_TIME_EFFECTS, WithAverages
from dcpanel.explain.layout import DISPERSION, Step, two_way_errors
from dcpanel.inference.exposures import Exposures
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.panel.problem import Problem
from dcpanel.presets import ONE_WAY
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.progress import Progress


@dataclass(frozen=True)
class PooledCCE(WithAverages):
    """Fit common slopes, with cross-sectional averages that stand in for the latent factors.

    The market terms and the intercept stay each entity's own, and are reported as means.

    References
    ----------
    - Pesaran (2006), Econometrica.
    """

    description = "common correlated effects, pooled"
    takes_instruments = False
    with_own_slopes = "cce"
    checks_sectors = False
    with_jackknife: ClassVar = {"estimator": "cce", "jackknife": True}
    refuses: ClassVar[dict[str, str]] = {
        "time_effects": NO_TIME_EFFECTS,
        "unidentified": "Its slopes are pooled, and not averaged over the entities.",
    }

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        design, count = problem.design, problem.design.own.count
        entities = len(design.counts)
        if not count or entities < 2:
            raise DcpanelError(
                'Pooled CCE needs two entities, and a term outside market(). Use estimator="mg".'
            )
        common = fit_pooled_cce(design, defactoring)
        absorbed = np.pad(common.absorbed, (0, design.market.count))
        problem = without_absorbed(problem, absorbed, notes)
        own = design.own.read()
        rest = design.outcome.read() - (common.slopes @ own)[:, None]
        on_market, two_way = _on_market(design, rest), self.vcov == "two_way"
        fits = fit_entities(on_market, defactoring, progress, two_way=two_way)
        identified = np.hstack([np.tile(common.identified, (entities, 1)), fits.identified])
        check_identification(problem, identified, notes, is_pooled=True)

        # The means also move with the slopes, as the regressors' own coefficients say.
        passes = [
            fit_entities(_on_market(design, own[:, [k]]), defactoring, progress).params.mean(axis=0)
            for k in range(count)
        ]
        by_entity = np.where(fits.identified, fits.params, np.nan)
        known, means = fits.identified.sum(axis=0), np.nanmean(by_entity, axis=0)
        spread = np.nan_to_num(by_entity - means) / np.sqrt(known * np.maximum(known - 1, 1))
        influence = np.hstack([common.influence, spread - common.influence @ np.array(passes)])

        cov = influence.T @ influence
        scores: FloatArray = np.zeros((entities, len(cov), 0))
        clusters = borrowed = None
        if is_corrected := two_way or self.vcov == ONE_WAY:
            squares = np.hstack([common.squares, fits.mean_weights**2])
            clusters = Clusters.of_pooled(squares, influence, time_effects=False)
            cov = clusters.widened(cov)
        if two_way:
            # The averages take the shared error out of the slopes, but not out of the means.
            scores = for_persistence(fits.scores, fits.mean_weights, on_market, fits.resids)
            borrowed = borrowed_scores(on_market, defactoring, fits)
            of_means = cov[count:, count:]
            of_means[:] = two_way_covariance(of_means, fits.mean_weights, scores, borrowed)
            scores = np.pad(scores, ((0, 0), (count, 0), (0, 0)))

        take = problem.typed_positions
        params, cov = np.r_[common.slopes, means][take], cov[np.ix_(take, take)]
        varying = {k: by_entity[:, j - count] for k, j in enumerate(take) if j >= count}
        levels = design.by_entity(
            [design.center(design.own, block).means for block in design.blocks()]
        )
        exposures = replace(
            Exposures.shared(problem, params, cov, varying),
            scores=scores[:, take],
            is_corrected=is_corrected,
            borrowed=borrowed.mapped(np.eye(identified.shape[1])[None, take, count:])
            if borrowed
            else None,
        )
        return Solution(
            problem=problem,
            defactoring=defactoring.light(),
            params=params,
            cov=cov,
            exposures=exposures,
            few_periods=exposures.few_periods,
            clusters=clusters[take] if clusters else None,
            frequencies=scores.shape[2],
            coefficients=np.hstack([np.tile(common.slopes, (entities, 1)), fits.params])[:, take],
            resids=fits.resids,
            means=np.hstack([levels, fits.means]),
            common=[name for name in problem.slopes if name in problem.own_names],
        )

    def linear(self, solution: Solution) -> Linear:
        design, parts = solution.problem.design, []
        for block in design.blocks():
            problems = regressions(design, solution.defactoring, block)
            market = orthonormalize(problems.market.values, problems.market.scale)
            own = project_out(market, problems.own_instruments.values)
            parts.append(on_all_periods(own, block, design.observed.shape[1]))
        slopes = solution.slopes_in_engine_order()[None, : design.own.count]
        none, resids = design.market.read()[0, :0], np.nan_to_num(solution.unexplained)
        return Linear(design.by_entity(parts), none, resids, slopes, design.observed, True)

    def summary_text(self, solution: Solution) -> SummaryText:
        errors = "nonparametric; two-way" if solution.two_way else "nonparametric"
        return SummaryText("Pooled CCE", errors, remarks=self.remarks(solution))

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        yield Step(
            "One set of slopes was estimated from all entities' rows, by least squares. Each "
            "entity keeps its own coefficients on the averages and on any market terms."
        )
        yield Step(
            "The standard errors of those slopes come from how far each entity's own estimates "
            "would lie from their mean. So they hold even if the true slopes differ."
        )
        if solution.two_way and solution.varying:
            yield two_way_errors(DISPERSION, subject="The market terms' standard errors")


def _on_market(design: Design, series: FloatArray) -> Design:
    """The regression of `series` (N, 1, T) on the market terms and the intercept."""
    outcome, nothing = (Columns(values, slice(None)) for values in (series, series[:, :0]))
    return replace(design, outcome=outcome, own=nothing, averages=None)
