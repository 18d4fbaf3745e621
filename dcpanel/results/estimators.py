"""Run an estimator on a problem, check the outcome, and label it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from dcpanel.engine.entity_iv import fit_entities
from dcpanel.engine.factors import FactorRule
from dcpanel.engine.instruments import Defactoring
from dcpanel.engine.pooled import fit_pooled
from dcpanel.errors import DcpanelError, Notes
from dcpanel.panel.problem import Problem
from dcpanel.progress import Progress
from dcpanel.results.checks import check_identification, check_instruments
from dcpanel.results.estimates import Estimates
from dcpanel.results.exposures import collect_exposures
from dcpanel.results.groups import Exposures
from dcpanel.results.hypothesis import HypothesisTest
from dcpanel.results.stage1 import HANSEN, PanelResults


class MeanGroupResults(PanelResults):
    """Slopes estimated entity by entity, by defactored IV, least squares or CCE."""

    def __init__(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> None:
        design, options = problem.design, problem.options
        fits = fit_entities(design, defactoring, progress, two_way=options.vcov == "two_way")
        check_identification(problem, fits.identified, notes)
        check_instruments(problem, fits.instruments_kept, notes)
        if len(fits.params) == 1:
            notes.warn("A Mean Group standard error needs two entities. See .entity_std_errors.")

        super().__init__(problem, defactoring, fits.resids)
        self.n_instruments = int(fits.instruments_kept.sum(axis=1).max()) if design.sets else 0
        self._means = fits.means
        pinned_down = np.isfinite(fits.resids[:, :1])
        self._coefficients = np.where(pinned_down, fits.params[:, problem.typed_positions], np.nan)
        exposures = collect_exposures(
            fits,
            problem.names,
            problem.typed_order,
            problem.attributes,
            design.counts,
            options.unidentified,
        )
        if options.estimator == "cce":
            title = "CCE Mean Group estimation"
        else:
            title = f"{'Defactored IV' if design.sets else 'Least-squares'} Mean Group estimation"
        self._set_mean_group(exposures, title, notes)


class PooledResults(PanelResults):
    """One slope for all entities. Adds `j_stat`, `sigma_f`, `sigma_e` and `rho`."""

    def __init__(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> None:
        design, options = problem.design, problem.options
        rule = FactorRule.joint([each.rule for each in design.sets])
        if options.error_factors is not None:
            rule = rule.fixed(options.error_factors)
        fit = fit_pooled(
            design, defactoring, progress, error_rule=rule, first_stage=options.first_stage
        )
        check_identification(problem, fit.identified[None], notes)
        check_instruments(problem, fit.instruments_kept[None], notes)
        if len(fit.intercepts) < 2:
            raise DcpanelError("Clustered errors need two entities. For one, use estimator='mg'.")
        if not fit.error_factors.converged:
            notes.warn("The EM iterations for the errors' factors did not settle. Try fewer.")

        super().__init__(problem, defactoring, fit.resids)
        self.n_instruments = int(fit.instruments_kept.sum()) if design.sets else 0
        if problem.market_names and (fact := self._dependence()):
            notes.warn(
                f"{fact}. With market() terms, pooled standard errors can then be several times "
                'too small and J too large. Use estimator="mg" with vcov="two_way", or replace '
                "the market terms by time_effects=True."
            )
        self._means, self._error_factors = fit.means, fit.error_factors
        self.j_stat = _hansen(fit.j_stat, self.n_instruments - len(problem.terms))

        take = problem.typed_positions
        title = f"Pooled {'defactored IV' if design.sets else 'least-squares'} estimation"
        cov = fit.cov[np.ix_(take, take)]
        Estimates.__init__(self, problem.typed_order, fit.params[take], cov, title, notes)

        params = np.tile(fit.params[take], (self.n_entities, 1))
        if design.intercept:
            params[:, -1], cov = fit.intercepts, cov.copy()
            cov[-1] = cov[:, -1] = np.nan
        self._exposures = Exposures(
            terms=problem.typed_order,
            attributes=problem.attributes,
            params=params,
            averaged=params,
            cov=np.broadcast_to(cov, (self.n_entities, *cov.shape)),
            scores=np.zeros((*params.shape, 0)),
            deviations=np.full(params.shape, np.nan),
            counts=design.counts,
        )
        self._coefficients = params

        total, idiosyncratic = (
            float(np.sum(u**2)) / self.nobs for u in (fit.resids, self._defactored)
        )
        self.sigma_e = float(np.sqrt(idiosyncratic))
        self.sigma_f = float(np.sqrt(max(total - idiosyncratic, 0.0)))
        self.rho = float(self.sigma_f**2 / total) if total else np.nan

    def _varying_exposures(self) -> Exposures:
        raise DcpanelError(
            "Pooled slopes are the same for every entity. For entity or group slopes, refit "
            "with estimator='mg'; for one group's pooled slopes, use subset."
        )


def _hansen(stat: float, df: int) -> HypothesisTest:
    test = HypothesisTest(*HANSEN)
    if df <= 0:
        return replace(test, df=0, reason="The model is exactly identified.")
    if np.isnan(stat):
        return replace(test, df=df, reason="It needs more entities than instruments.")
    return replace(test, stat=stat, df=df, pval=float(special.chdtrc(df, stat)))
