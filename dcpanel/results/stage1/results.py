"""The results of Stage 1."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.checks.dynamics import adjustment
from dcpanel.checks.errors.carriers import slow_in_entities
from dcpanel.checks.verdict import Check
from dcpanel.errors import DataError, DcpanelError, warn
from dcpanel.inference import diagnostics
from dcpanel.inference.exposures import Exposures
from dcpanel.inference.hypothesis import EntityTests, HypothesisTest
from dcpanel.inference.impacts import impact_effects
from dcpanel.inference.own_slopes import OwnSlopes
from dcpanel.inference.solution import FIXED, HANSEN, Solution, SummaryText
from dcpanel.io.frames import as_frame
from dcpanel.panel.meaning.dynamics import Dynamics, Effect
from dcpanel.panel.problem import Problem
from dcpanel.panel.terms.scope import caller_scope
from dcpanel.report import plots
from dcpanel.report.cells import Cell, Number
from dcpanel.report.layouts import coefficient_table
from dcpanel.report.table import Table
from dcpanel.results.entity_estimates import EntityEstimates
from dcpanel.results.estimates import Context, Estimates
from dcpanel.results.provenance import Provenance, RowsUsed
from dcpanel.results.shrunk.shrinking import noise_note
from dcpanel.results.stage1 import summary
from dcpanel.results.stage1.entity import EntityResults
from dcpanel.results.stage1.factors import (
    factor_frame,
    instrument_factors,
    instrument_loadings,
    outcome_loadings,
    process_table,
)
from dcpanel.results.stage1.long_run import long_run_by_entity, long_run_effects
from dcpanel.results.stage1.model_frame import model_frame
from dcpanel.results.stage1.predict import NewData
from dcpanel.results.stage1.response import response_shares
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.validation import check_choice, check_flag, check_names
from dcpanel.support.wording import listing, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PanelResults(EntityEstimates):
    """Stage 1's numbers, and all that can be read off them without estimating again."""

    _subject = "estimates"

    def __init__(
        self, solution: Solution, summary_text: SummaryText, findings: Iterable[Finding]
    ) -> None:
        problem, params, cov = solution.problem, solution.params, solution.cov
        title = f"{summary_text.method} estimation"
        super().__init__(problem.typed_order, params, cov, title, findings, solution.frequencies)
        self._solution, self._summary_text = solution, summary_text
        self.formula = problem.formula.text
        self.nobs = int(problem.design.counts.sum())
        self.n_entities = len(problem.grid.entities)
        self.n_instruments = solution.n_instruments
        self.excluded = problem.excluded
        self.j_stat = solution.j_stat or HypothesisTest(
            *HANSEN, reason="It needs estimator='pooled'. To test each entity, see .overid_test()."
        )
        vars(self).update(solution.statistics)

    @property
    def effects_test(self) -> HypothesisTest:
        """For "fe", the F test of the entity effects. For "ols" and "re", Breusch and Pagan's."""
        reason = 'It needs estimator="ols" or "re", or "fe" with no absorbed term or jackknife.'
        missing = HypothesisTest("Test of the entity effects", "there are none", reason=reason)
        return self._solution.effects_test or missing

    @property
    def resids(self) -> pd.Series:
        """Residuals with the latent factors left in, indexed by (entity, time)."""
        return self._problem.as_series(self._solution.resids, "residual")

    @property
    def defactored_resids(self) -> pd.Series:
        """Residuals without `error_factors`, or for CCE without the averages."""
        return self._problem.as_series(self._solution.defactored, "defactored residual")

    @property
    def fitted_values(self) -> pd.Series:
        """The outcome minus `resids`."""
        outcome = self._problem.design.outcome.read()[:, 0]
        return self._problem.as_series(outcome - self._solution.resids, "fitted")

    @property
    def rmse(self) -> float:
        """The root mean square of `resids`; for CCE and "ife", of `defactored_resids`."""
        return float(np.sqrt(np.nanmean(self._solution.unexplained**2)))

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance within entities that the model explains.

        With instruments it can be negative. For "ols" and "re" it is the overall R-squared.
        """
        if self._solution.entity_effects != FIXED:
            return self._solution.statistics["rsquared_overall"]
        design = self._problem.design
        total = sum(
            np.sum(design.center(design.outcome, block).scale ** 2) for block in design.blocks()
        )
        return float(1 - self.rmse**2 * self.nobs / total) if total else np.nan

    @property
    def factors(self) -> pd.DataFrame:
        """The instruments' factors at lag 0: periods by factors, with unit mean square.

        If several sets are defactored twice, these are the joint factors of that second step. A
        fit that estimates none from instruments, such as fixed effects or CCE, has no columns. For
        "ife" they are the factors of the model, as are `error_factors`.
        """
        if self._solution.is_interactive:
            return factor_frame(self._problem, [self._solution.error_factors], "F")
        return instrument_factors(self._problem, self._solution.defactoring)

    @property
    def loadings(self) -> pd.DataFrame:
        """How strongly each instrument moves with `factors`, as (entity, variable) by factors.

        They come from two regressions on the entity's own rows, as in the fit. The first takes
        the mean and the market terms out of the instrument. The second regresses what is left on
        the factors, with no constant. The loadings are in the instrument's own units, so
        `factors` times a row of them is the part that those factors explain. For "ife" the one
        variable is the outcome.
        """
        if self._solution.is_interactive:
            return outcome_loadings(self._problem, self._solution.error_factors)
        return instrument_loadings(self._problem, self._solution.defactoring)

    @property
    def error_factors(self) -> pd.DataFrame:
        """The factors of the residuals: periods by factors, with unit mean square."""
        return factor_frame(self._problem, [self._solution.error_factors], "H")

    def model_frame(self) -> pd.DataFrame:
        """Give the rows that the fit used, ready for linearmodels or statsmodels.

        Lags and dummies are built, and nothing is demeaned or defactored. `compare` takes the
        results of those packages too.

        Returns
        -------
        DataFrame
            By (entity, time), it has the outcome, each instrument, and each term that was not
            absorbed.
        """
        if absorbed := [term.label for term in self._problem.absorbed]:
            warn(
                f"The frame has no columns for {listing(absorbed)}. Add those to your other model."
            )
        return model_frame(self._problem)

    def process_table(self, **options: Any) -> Table:
        """Show the common process that `estimator="amg"` estimated.

        Parameters
        ----------
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        Table
            It has the process in each period.
        """
        return process_table(self._problem).styled(**options)

    def entity(self, label: Hashable) -> EntityResults:
        """Give one entity's own estimates. A fit with pooled slopes has none.

        Parameters
        ----------
        label
            The entity, as the data name it.

        Returns
        -------
        EntityResults
            Its `to_linearmodels()` gives the entity's regression.
        """
        entities = self._problem.grid.entities
        if not isinstance(label, Hashable):
            raise DataError(f"Give one entity's label, not a {type(label).__name__}.")
        if label in self.excluded.index:
            raise DataError(f"{show(label)} was left out ({self.excluded.reason[label]}).")
        check_names([label], entities, "There is no entity")
        if self._solution.common:
            raise DcpanelError(
                "Some slopes here are the same for every entity, so no entity has a regression of "
                "its own. See .entity_params and .loadings, or refit with estimator='mg'."
            )
        exposures, noisy = self._exposures, self._noisy_terms
        return EntityResults(
            self._problem,
            self._solution.defactoring,
            exposures,
            entities.get_loc(label),
            self._solution.fuller,
            self._solution.jackknifed,
            self._provenance,
            [*self._entity_cautions, *([noise_note(noisy)] if noisy else [])],
        )

    def cd_test(
        self, *, defactored: bool = False, kind: str = "plain", factors: int | None = None
    ) -> HypothesisTest:
        """Test the residuals for cross-sectional dependence (CD).

        Parameters
        ----------
        defactored
            Test `defactored_resids` in place of `resids`. After CCE it always does. "star" never
            does.
        kind
            "plain" is Pesaran's CD, and a large positive `stat` shows dependence. Once factors or
            time effects are removed it rejects even if nothing is wrong. "weighted" does not. Nor
            does "star", which removes the factors itself.
        factors
            How many factors "star" removes. By default as many as CCE averages variables, or
            else as the eigenvalue ratio finds.

        Returns
        -------
        HypothesisTest
            Its null is that the errors are uncorrelated across entities.

        References
        ----------
        - "plain": Pesaran (2021), Empirical Economics.
        - "weighted": Juodis and Reese (2022), Journal of Business and Economic Statistics.
        - "star": Pesaran and Xie (2021), arXiv 2109.00408.
        """
        return diagnostics.residual_cd(self._solution, defactored, kind, factors)

    def slope_test(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that all entities have the same slopes.

        Parameters
        ----------
        terms
            The terms to test. By default they are those outside `market()`, or all if none is.

        Returns
        -------
        HypothesisTest
            A small `pval` speaks against pooling the slopes.

        References
        ----------
        - Pesaran and Yamagata (2008), Journal of Econometrics.
        """
        return diagnostics.slope_test(self._problem, self._solution.defactoring, terms)

    def first_stage(self) -> EntityTests:
        """Test the strength of the instruments, for each instrumented term in each entity.

        Returns
        -------
        EntityTests
            Its `stat` is the conditional F. Below 10, 2SLS is biased. Fuller's estimator copes with
            far less; see `check()`.

        References
        ----------
        - Sanderson and Windmeijer (2016), Journal of Econometrics.
        """
        return diagnostics.first_stage(self._solution)

    def overid_test(self) -> EntityTests:
        """Test each entity's overidentifying restrictions, by a robust score test.

        Returns
        -------
        EntityTests
            With valid instruments, about one entity in 20 rejects at 5%.

        References
        ----------
        - Wooldridge (1995), in Advances in Econometrics and Quantitative Economics.
        """
        return diagnostics.overid_test(self._solution)

    def stability(self) -> EntityTests:
        """Test whether each entity's largest autoregressive root is explosive.

        Returns
        -------
        EntityTests
            A small `pval` says that it is. A `modulus` of 1 or more means that shocks never die
            out, so there is no long run.
        """
        return diagnostics.stability(self._problem, self._exposures)

    def long_run(self, by_entity: bool = False) -> Estimates:
        """Estimate the long-run effect of each variable.

        That is its summed coefficients over one minus those of the outcome's lags. In a spatial
        model it is the total impact.

        Parameters
        ----------
        by_entity
            Average each entity's own ratio, which after CCE is CS-ARDL. By default the ratio is
            taken at the average coefficients, with delta-method errors.

        Returns
        -------
        Estimates
            With `by_entity` it also has `entity_params` and `mean_group`.

        References
        ----------
        - CS-ARDL: Chudik, Mohaddes, Pesaran and Raissi (2016), Advances in Econometrics.

        Examples
        --------
        >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
        >>> dc.fit("log(GSP) ~ L.log(GSP) + log(EMP)", states).long_run().params.index.tolist()
        ['log(EMP)']
        """
        check_choice("by_entity", by_entity, (False, True))
        notes = Notes(self._cautions())
        if by_entity:
            return long_run_by_entity(
                self._solution, notes, self._settings, self._provenance, self._verdict
            )
        found = long_run_effects(self._solution, self.params, notes)
        return self._estimate(found, "Long-run effects", notes, adjustment(self._solution))

    def impacts(self, horizon: str = "long") -> Estimates:
        """Estimate the effects of a unit rise in each variable, with neighbours' feedback.

        They are at the average coefficients, with delta-method errors.

        Parameters
        ----------
        horizon
            "long", or "short" to leave out the time lags.

        Returns
        -------
        Estimates
            Its `direct: x` is the mean effect on the entity's own outcome, `indirect: x` that on
            all the others', and `total: x` their sum.

        References
        ----------
        - Kripfganz and Sarafidis (2025), Journal of Statistical Software.
        """
        check_choice("horizon", horizon, ("long", "short"))
        dynamics, notes = Dynamics(self._problem, self._solution.long_run), Notes(self._cautions())
        dynamics.report(notes)
        found = impact_effects(dynamics, self.params, horizon)
        return self._estimate(found, f"{horizon.capitalize()}-run impacts", notes)

    def predict(self, data: Any = None, *, residuals: bool = False) -> pd.Series:
        """Predict the outcome, without the latent factors.

        A row is NaN if it lacks a regressor or a lag, has a category that the fit did not see, or
        needs a coefficient that its entity did not identify. An entity that the fit did not see
        gets the average coefficients, with a warning. In a spatial model all entities' outcomes are
        solved for together, while residuals use the neighbours' actual outcomes.

        Parameters
        ----------
        data
            The rows to predict. Without it, you get the `fitted_values` or the `resids`.
        residuals
            Give the outcome less its prediction.

        Returns
        -------
        Series
            It has the index of `data`, so `data["fitted"] = res.predict(data)` works.
        """
        check_flag("residuals", residuals)
        if data is None:
            return self.resids if residuals else self.fitted_values
        new = NewData(self._solution, as_frame(data, "data"), caller_scope(), not residuals)
        return new.residuals() if residuals else new.predictions()

    def predict_std_errors(self, data: Any) -> pd.Series:
        """Give the standard errors of `predict`, from the covariance of the coefficients used.

        A pooled fit uses that of `params` for every entity. Time effects count as known.

        Parameters
        ----------
        data
            The rows to predict.

        Returns
        -------
        Series
            It has the index of `data`.
        """
        return NewData(self._solution, as_frame(data, "data"), caller_scope(), True).std_errors()

    def response_shares(
        self, terms: Sequence[str], by: Any = None, rise: float = 0.1
    ) -> pd.DataFrame:
        """Split the response to a rise in some terms, as in the source paper's footnote 12.

        Parameters
        ----------
        terms
            The terms that rise.
        by
            Groups, as for `mean_group`.
        rise
            The size of each rise, as a share of the term's mean in the group.

        Returns
        -------
        DataFrame
            Each group has each term's absolute effect, then the shares `idiosyncratic` and
            `market`.
        """
        return response_shares(
            self._problem, self._exposures, self._solution.means, terms, by, rise
        )

    def plot_eigenvalues(self, ax: Axes | None = None) -> Axes:
        """Draw the leading eigenvalues of each instrument set and of the residuals.

        Factors stand above the line of the rest. The plot also gives the number of factors.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that hold the plot.
        """
        sets = zip(self._solution.defactoring.by_set, self._problem.source_names, strict=True)
        spectra = {f"instruments: {listing(names, 3)}": lags[0] for lags, names in sets}
        spectra["residuals"] = self._solution.error_factors
        if not len(spectra["residuals"].shares):  # a pooled fit that was told to take none
            spectra["residuals"] = replace(self._solution, fitted_factors=None).error_factors
        return plots.plot_eigenvalues({n: (f.shares, f.count) for n, f in spectra.items()}, ax)

    @cached_property
    def _settings(self) -> dict[str, str]:  # type: ignore[override]
        return summary.settings(self._solution, self._summary_text)

    @cached_property
    def _provenance(self) -> Provenance:  # type: ignore[override]
        return Provenance(self._solution.estimands, RowsUsed.of(self._problem))

    @cached_property
    def _entity_cautions(self) -> list[Finding]:
        """The paper's own errors say anyway that they ignore autocorrelation."""
        return slow_in_entities(self._solution) if self._exposures.is_corrected else []

    @cached_property
    def _own_slopes(self) -> OwnSlopes:
        if not self._solution.varying:
            raise DcpanelError(
                "All entities have the same slopes in this fit, so there are none of their own to "
                'shrink. Refit with estimator="mg" or "cce".'
            )
        return OwnSlopes.of_stage_1(self._solution)

    def _carriers(self, terms: Any) -> float:
        clusters = self._solution.clusters
        return super()._carriers(terms) if clusters is None else float(clusters.count[terms].min())

    def _of_stage_1(self) -> Solution:
        return self._solution

    def _estimate(
        self, found: dict[str, Effect], title: str, notes: Notes, checks: Sequence[Check] = ()
    ) -> Estimates:
        functions = {name: effect.at for name, effect in found.items()}
        estimands = {name: effect.estimand for name, effect in found.items()}
        return self._delta_method(functions, title, notes, estimands, checks)

    @property
    def _problem(self) -> Problem:
        return self._solution.problem

    @property
    def _exposures(self) -> Exposures:  # type: ignore[override]
        return self._solution.exposures

    def _zero_test(self, term: str) -> HypothesisTest:
        if term in self._solution.common:  # it is every entity's coefficient
            stat, null = float(self.tstats[term]), f"the pooled coefficient on {term} is zero"
            return HypothesisTest("Zero test", null, stat, None, float(self.pvalues[term]))
        return diagnostics.zero_test(self._solution, term)

    def _varying_exposures(self) -> Exposures:
        if not self._solution.varying:
            raise DcpanelError(
                "Pooled slopes are the same for every entity. For entity or group slopes, refit "
                "with estimator='mg'; for one group's pooled slopes, use subset."
            )
        return self._exposures.without(self._solution.common)

    def _context(self) -> Context:
        solution = self._solution
        tests = [solution.valid_cd, solution.j_stat] if solution.j_stat else [solution.valid_cd]
        varying = [name for name in self.params.index if name in solution.varying]
        return Context(self._cautions(), varying, tests, dict(self._settings))

    def _statistics(self) -> dict[str, Cell]:
        kind = "R-squared" if self._solution.entity_effects == FIXED else "R-squared, overall"
        fit = {kind: Number(self.rsquared, decimals=3), "RMSE": Number(self.rmse)}
        return {**summary.test_figures(self._solution), **fit}

    def _table(self, level: float = 0.95) -> Table:
        facts = summary.header(self._solution, self._summary_text)
        cd = [repr(self._solution.valid_cd)] if self._problem.design.averages else []
        method = [*self._summary_text.remarks, *cd, *summary.model_lines(self._solution)]
        return coefficient_table(
            self._title,
            self._problem.formula.outcome.label,
            self.tidy(level),
            level,
            facts=list(facts.items()),
            notes=[*method, *self._footnotes()],
        )

    @property
    def __maketables_depvar__(self) -> str:
        return self._problem.formula.outcome.label


def problem_of(results: PanelResults) -> Problem:
    return results._problem


def solution_of(results: PanelResults) -> Solution:
    return results._of_stage_1()
