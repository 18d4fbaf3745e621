"""What `fit` returns. Each method here names the module that does its work."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.analyses.backtest import Backtest, backtest
from dcpanel.analyses.breaks.results import BreakTest
from dcpanel.analyses.breaks.testing import break_test
from dcpanel.analyses.paths.projections import local_projections
from dcpanel.analyses.paths.results import Path
from dcpanel.analyses.refits import Refit
from dcpanel.analyses.rolling import Rolling, Windows, roll
from dcpanel.analyses.sensitivity import Sensitivity, vary
from dcpanel.checks.dynamics import adjustment
from dcpanel.checks.stage1 import verdict_of
from dcpanel.checks.verdict import Verdict
from dcpanel.engine.covariance.standard_errors import CLASSICAL, DRISCOLL_KRAAY, MEAN_GROUP, TWO_WAY
from dcpanel.errors import DataError, DcpanelError, warn
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.method import FIXED, INTERACTIVE, is_default
from dcpanel.estimators.solution import HANSEN, Solution
from dcpanel.hypothesis import EntityTests, HypothesisTest
from dcpanel.io.frames import as_frame
from dcpanel.io.steps import TimeStep
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.problem import Problem
from dcpanel.panel.subset import RowsByKey
from dcpanel.panel.terms.scope import caller_scope, frozen, snapshot
from dcpanel.presets import PRESETS, ROBUST, preset_named
from dcpanel.recipe import Recipe
from dcpanel.report import plots
from dcpanel.report.cells import Cell, Number
from dcpanel.report.layouts import coefficient_table
from dcpanel.report.table import Table
from dcpanel.report_page import fit_sections, verdict, write_page
from dcpanel.results import diagnostics, summary
from dcpanel.results.dynamic_effects import impact_effects, long_run_effects
from dcpanel.results.entity_estimates import EntityEstimates
from dcpanel.results.estimates import Estimates
from dcpanel.results.explain import explain_fit
from dcpanel.results.frames import (
    factor_frame,
    instrument_factors,
    instrument_loadings,
    model_frame,
    outcome_loadings,
    process_table,
    response_shares,
)
from dcpanel.results.long_run import long_run_by_entity
from dcpanel.results.one_entity import EntityResults
from dcpanel.results.predict import NewData
from dcpanel.results.provenance import Provenance, RowsUsed, other_bases
from dcpanel.results.shrinkage.own_slopes import OwnSlopes, noise_note
from dcpanel.stage2.economy_wide import economy_wide
from dcpanel.stage2.results import EconomyWideResults
from dcpanel.support.files import FilePath
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.progress import one_job
from dcpanel.support.validation import check_choice, check_flag, check_names
from dcpanel.support.wording import arg, as_python, listing, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class _Given:
    """What a fit keeps in memory alone."""

    frame: pd.DataFrame
    choose: Callable[..., Any] | None  # the subset, if it was a function


class FitResults(EntityEstimates):
    """What `fit` returns, for every estimator.

    Attributes
    ----------
    params, cov
        The estimates by term, and their covariance matrix.
    formula, estimator
        The formula's text, and the estimator's name, such as "mg".
    nobs, n_entities, n_instruments
        The numbers of rows, entities and instruments used. Least squares has no instruments.
    excluded
        A frame of the entities that were left out, with their `periods` and the `reason`.
    j_stat
        For "pooled" with instruments, the J test of their validity (Hansen 1982, Econometrica).
    sigma_f, sigma_e, rho
        For "pooled": the root mean squares of the residuals' common and own parts, and the
        common part's share of their variance.
    sigma_u, theta, corr_u_xb
        For "ols", "re" and "fe": those that the summary prints, with `sigma_e` and `rho`. They are
        defined as in Stata's xtreg.
    rsquared_within, rsquared_between, rsquared_overall, rsquared_adjusted
        Likewise.
    loglik
        For "pmg" only: the log likelihood.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    check : Say whether the numbers can be trusted.
    mean_group : Average the entities' coefficients by group.
    economy_wide : Go on to Stage 2.

    Examples
    --------
    >>> panel = dc.datasets.simulated_panel()
    >>> res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    >>> res.nobs, res.n_entities, res.n_instruments
    (6040, 40, 32)
    >>> res.entity_params.shape
    (40, 14)
    """

    _subject = "estimates"
    _solution: Solution
    _given: _Given | None = None
    _entity: Hashable | None
    _time: Hashable | None
    _freq: TimeStep | None
    _subset: str | RowsByKey | None

    _is_derived = False

    def __init__(
        self, solution: Solution, options: Mapping[str, Any], findings: Iterable[Finding]
    ) -> None:
        problem, title = solution.problem, f"{summary.title(solution)} estimation"
        super().__init__(
            problem.typed_order, solution.params, solution.cov, solution.df, title, findings
        )
        self.estimator, self._solution = solution.estimator.name, solution
        # The preset is always stated, so that a stored result keeps it if the default changes.
        self._options = {"preset": ROBUST, **copy.deepcopy(dict(options))}
        self.formula, self.excluded = problem.formula.text, problem.excluded
        self.nobs, self.n_entities = int(problem.design.counts.sum()), len(problem.grid.entities)
        self.n_instruments = solution.n_instruments
        self.j_stat = solution.j_stat or HypothesisTest(
            *HANSEN, reason="It needs estimator='pooled'. To test each entity, see .overid_test()."
        )
        vars(self).update(solution.statistics)

    @property
    def call(self) -> str:
        """The call that makes this fit."""
        by_preset = PRESETS[self._options["preset"]].options
        stated = {n: v for n, v in self._options.items() if n in by_preset or not is_default(n, v)}
        subset = self._subset
        arguments = {"entity": self._entity, "time": self._time}
        arguments |= {"estimator": self.estimator, **stated}
        written = [f"{name}={as_python(v)}" for name, v in arguments.items() if v is not None]
        if subset is not None:
            written.append(f"subset={as_python(subset) if isinstance(subset, str) else '...'}")
        unprinted = {"freq": self._freq, "spatial_weights": self._problem.learned.weights}
        written += [f"{name}=..." for name, value in unprinted.items() if value is not None]
        return f"dc.fit({as_python(self.formula)}, data, {', '.join(written)})"

    @property
    def effects_test(self) -> HypothesisTest:
        """For "fe", the F test of the entity effects. For "ols" and "re", Breusch and Pagan's."""
        reason = 'It needs "ols", "re" or "fe", with no absorbed term, weights or correction.'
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
        return float(
            np.sqrt(np.nanmean(self._solution.unexplained**2 * self._problem.design.row_weights))
        )

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance within entities that the model explains.

        With instruments it can be negative. For "ols" and "re" it is the overall R-squared.
        """
        if self._solution.estimator.effects != FIXED:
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
        if self._solution.estimator.factors == INTERACTIVE:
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
        if self._solution.estimator.factors == INTERACTIVE:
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
            bool(self._solution.method.jackknife) or self._solution.is_corrected,
            self._provenance,
            [*self._solution.withheld, *([noise_note(noisy)] if noisy else [])],
        )

    def cd_test(
        self, *, defactored: bool = False, kind: str | None = None, factors: int | None = None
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
            does "star", which removes the factors itself. These three are as published. The
            default is the first where it holds, and otherwise the second, with a p-value that
            allows for autocorrelation. Under `preset="paper"` it is "plain".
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
            A small `pval` speaks against pooling the slopes. It allows for autocorrelation and for
            shared errors, except under `preset="paper"`. `stat` is the published one.

        References
        ----------
        - Pesaran and Yamagata (2008), Journal of Econometrics.
        """
        return diagnostics.slope_test(self._solution, terms)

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
        return self._estimate(
            found, "Long-run effects", notes, adjustment(self._problem, self.params, self.cov)
        )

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
        dynamics, notes = Dynamics(self._problem, self._problem.long_run), Notes(self._cautions())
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

    def explain(self, term: str | None = None) -> str:
        """Say in plain words what was estimated and how, with this fit's own numbers.

        Parameters
        ----------
        term
            The coefficient to interpret. By default it is the first regressor that is not a lag of
            the outcome.

        Returns
        -------
        str
            The text says what was done, how to read one coefficient, and what to cite.

        Examples
        --------
        >>> res = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
        >>> print(res.explain())
        What was done
        -------------
        The model was fitted to 816 rows of 48 entities...
        """
        term = None if term is None else self._one_term(term)
        return explain_fit(self._solution, self.tidy(), term, self._verdict)

    def update(self, formula: str | None = None, *, data: Any = None, **options: Any) -> FitResults:
        """Refit with something changed, on the data as they were at this fit.

        Parameters
        ----------
        formula
            A new one, in which a dot stands for what was there: `". ~ . + VLM - ILQ"`. The
            instruments stay unless it has a `|` or no dot. `| 0` removes them. Constants
            in the text that you type are read as they are now, and the others as they were.
        data
            Other data. A result that was loaded or unpickled needs them.
        **options
            Any option of `fit`, or of `instruments()` such as `lags=1` for every set. An
            option that a new estimator lacks is left out, with a note.

        Returns
        -------
        FitResults
            The new fit. This one stays as it is.

        Examples
        --------
        >>> res = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
        >>> res.update(". ~ . + UNEMP", estimator="cce").formula
        'log(GSP) ~ log(EMP) + UNEMP'
        """
        recipe, frame = self._recipe(data, caller_scope(), {"formula": formula, **options})
        notes = Notes()
        changed = recipe.changed({"formula": formula, **options}, notes)
        results = run(changed, frame, notes, self._solution)
        if self._given and results._given and data is None and "subset" not in options:
            results._given = self._given
        return results

    def sensitivity(
        self, *, data: Any = None, n_jobs: int | None = None, **axes: Any
    ) -> Sensitivity:
        """Refit once for each value of each option, changing one option at a time.

        Parameters
        ----------
        data
            As for `update`.
        n_jobs
            The number of processes, or -1 for all cores. By default there is one, since more take a
            second or two to start.
        **axes
            Whatever `update` takes, each with a list of values: `lags=[1, 3]`, `factors=range(5)`,
            `formula=[". ~ . + VLM"]`. A dict gives the values names.

        Returns
        -------
        Sensitivity
            A refit that fails says why in its row. The refits do not run `check()`.
        """
        recipe, frame = self._recipe(data, caller_scope(), axes)
        baseline, cautions = self._baseline(data, recipe, frame)
        # Beside a fit that estimates the long run, the others show the one that they imply.
        with_long_run = bool(baseline.problem.long_run) or "estimator" in axes
        rows = vary(recipe, frame, axes, n_jobs, with_long_run)
        return Sensitivity(Refit.of(baseline, (), with_long_run), rows, cautions)

    def rolling(
        self,
        window: int,
        step: int = 1,
        *,
        expanding: bool = False,
        data: Any = None,
        n_jobs: int | None = None,
    ) -> Rolling:
        """Refit on moving windows of periods.

        A window's lags come from the periods before it, and it knows nothing of later ones.

        Parameters
        ----------
        window
            The number of periods in each window. A period that the sample lacks counts too.
        step
            The number of periods from one window to the next.
        expanding
            Start every window at the first period. `window` is then the length of the first.
        data, n_jobs
            As for `sensitivity`.

        Returns
        -------
        Rolling
            Its `params` are window ends by terms, and its `plot()` draws them.
        """
        recipe, frame = self._recipe(data, caller_scope(), {})
        baseline, cautions = self._baseline(data, recipe, frame)
        windows = Windows.of(baseline.problem, window, step, expanding)
        refits = roll(recipe, frame, windows, n_jobs)
        return Rolling(Refit.of(baseline, ()), windows, refits, cautions)

    def backtest(
        self,
        start: int,
        step: int = 1,
        *,
        window: int | None = None,
        by: Any = None,
        data: Any = None,
        n_jobs: int | None = None,
    ) -> Backtest:
        """Judge the own, shrunk and mean slopes on periods that the fit has not seen.

        It fits on the first `start` periods, predicts the next `step`, adds those, and goes on.
        Nothing of the test periods reaches a fit. But the predictions use their regressors, so
        they are forecasts only if every regressor is lagged.

        Parameters
        ----------
        start
            The number of the sample's periods in the first fit.
        step
            The number of periods that each fit predicts.
        window
            Fit on only so many of the latest periods. By default each fit has all earlier ones.
        by
            As for `shrink`. A characteristic must not be computed from the test periods.
        data, n_jobs
            As for `sensitivity`.

        Returns
        -------
        Backtest
            Its `rsquared` compares the three, and its `plot()` draws them over time.
        """
        recipe, frame = self._recipe(data, caller_scope(), {"by": by})
        whole = self._solution if data is None else self._baseline(data, recipe, frame)[0]
        return backtest(
            recipe, frame, whole, start=start, step=step, window=window, by=by, n_jobs=n_jobs
        )

    def local_projections(
        self, term: str, horizons: int = 10, *, cumulative: bool = False, data: Any = None
    ) -> Path:
        """Estimate the outcome's response to a term, from this model with the outcome led.

        The short-panel bias is corrected, and the standard errors allow for the overlap.

        Parameters
        ----------
        term
            The shock. Put its lags and the outcome's in the model, so that it is a surprise.
        horizons
            The last horizon. The first is 0, which is this fit.
        cumulative
            Sum the outcome up to each horizon. For `D.y`, that gives the response of `y`.
        data
            As for `update`.

        Returns
        -------
        Path
            Its `params` are by horizon, and its `plot()` draws them.

        References
        ----------
        - Jordà (2005), American Economic Review.
        - The correction: Herbst and Johannsen (2024), Journal of Econometrics.
        """
        recipe, frame = self._recipe(data, caller_scope(), {})
        baseline, cautions = self._baseline(data, recipe, frame)
        path = local_projections(recipe, frame, baseline, cautions, term, horizons, cumulative)
        path._verdict = self._verdict.for_("the fit at horizon 0", [])
        return path

    def break_test(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        at: Any = None,
        breaks: int = 1,
        trim: float = 0.15,
    ) -> BreakTest:
        """Test whether the mean slopes changed, at a given date or at an unknown one.

        It allows for errors that entities share, for autocorrelation, and for a change in
        volatility. Entities that enter or leave do not count as a change.

        Parameters
        ----------
        terms
            The slopes that may change. By default all may.
        at
            The first period of the new regime, or a list of several. By default it searches.
        breaks
            The number of dates to search for.
        trim
            The smallest share of the periods that a regime may have in a search.

        Returns
        -------
        BreakTest
            It has `pval` and `dates`, prints the slopes before and after, and has a `plot()`.

        References
        ----------
        - Andrews (1993), Econometrica. For a short regime, Andrews (2003), Econometrica.
        - Bai and Perron (2003), Journal of Applied Econometrics.
        """
        with one_job():
            return break_test(self._solution, self._biases, terms, at, breaks, trim)

    def economy_wide(
        self,
        proxies: Any,
        *,
        candidates: str | Sequence[Hashable] | None = None,
        method: str | None = None,
        aggregate: str = "mean",
        time: Hashable | None = None,
        net_of_market: bool | None = None,
        preset: str | None = None,
        vcov: str | None = None,
        **options: Any,
    ) -> EconomyWideResults:
        """Stage 2: find the proxies behind the residuals' common component.

        Parameters
        ----------
        proxies
            A frame or file with dates or periods as its index or in a column. The file of
            FRED-MD is transformed by its own codes, unless `candidates` transforms its series.
        candidates
            Column names, or a formula such as `"log(gepu) + D.umcsent"`. All numeric
            columns by default.
        method
            "mtb" (multiple testing boosting), "combined", "joint", "pooled_lasso",
            "entity_lasso", or "fixed" to use all the candidates. The default is "combined", or
            "mtb" under `preset="paper"`.
        aggregate
            "mean" or "median": how periods of the panel become periods of the proxies.
        time
            The column of dates, if there are several.
        net_of_market
            Take the market terms out of the candidates, as Stage 1 took them out of the
            residuals. Otherwise the exposures to slow series are too small. It is on, except under
            `preset="paper"`.
        preset, vcov
            As in `fit`, and by default those of this fit. They change Stage 2 alone.
        **options
            `forced`, and the options of the method: see `select_proxies`.

        Returns
        -------
        EconomyWideResults
            It holds the selected proxies, and each entity's exposures to them.

        References
        ----------
        - Aslanidis, Bariviera, Kapetanios and Sarafidis (2025), arXiv 2506.21100.
        - "mtb": Kapetanios, Sarafidis and Ventouri (2026), arXiv 2602.19705.
        """
        defaults = preset_named(self._options["preset"] if preset is None else preset)
        if vcov is None:
            vcov = {**defaults.options, **self._options}.get("vcov", MEAN_GROUP)
            vcov = {CLASSICAL: MEAN_GROUP, DRISCOLL_KRAAY: TWO_WAY}.get(vcov, vcov)
        check_choice("vcov", vcov, (MEAN_GROUP, TWO_WAY))
        return economy_wide(
            self._solution,
            self._verdict,
            proxies,
            candidates=candidates,
            method=defaults.method if method is None else method,
            aggregate=aggregate,
            time=time,
            net_of_market=defaults.net_of_market if net_of_market is None else net_of_market,
            vcov=vcov,
            preset=defaults,
            options=options,
            scope=caller_scope(),
        )

    def report(
        self,
        path: FilePath,
        *,
        by: Any = None,
        wide: EconomyWideResults | None = None,
    ) -> Any:
        """Write one self-contained HTML page with the verdict, tables, plots and tests.

        Parameters
        ----------
        path
            The file to write, or an open file or buffer.
        by, wide
            Groups as for `mean_group`, and the results of `economy_wide`, if the page is to have
            them.

        Returns
        -------
        Path
            The file that was written, or the buffer.
        """
        checks = [self.check()]
        if wide is not None:
            if (
                not isinstance(wide, EconomyWideResults)
                or not wide.entity_params.index.isin(self.entity_params.index).all()
            ):
                raise DcpanelError("wide takes the results of this fit's economy_wide().")
            checks.append(wide.check())
        return write_page(path, self.formula, fit_sections(self, by, wide, checks), verdict(checks))

    @cached_property
    def _settings(self) -> dict[str, str]:  # type: ignore[override]
        return summary.settings(self._solution)

    @cached_property
    def _provenance(self) -> Provenance:  # type: ignore[override]
        absorbed = tuple(term.label for term in self._problem.absorbed)
        is_classical = self._solution.method.vcov == CLASSICAL
        return Provenance(
            self._solution.estimands, RowsUsed.of(self._problem), absorbed, is_classical
        )

    @cached_property
    def _own_slopes(self) -> OwnSlopes:
        if not self._solution.varying:
            raise DcpanelError(
                "All entities have the same slopes in this fit, so there are none of their own to "
                'shrink. Refit with estimator="mg" or "cce".'
            )
        return OwnSlopes.of_stage_1(self._solution)

    @property
    def _problem(self) -> Problem:
        return self._solution.problem

    @property
    def _exposures(self) -> Exposures:  # type: ignore[override]
        return self._solution.exposures

    def _zero_test(self, term: str) -> HypothesisTest:
        if term in self._solution.common:  # it is every entity's coefficient
            stat, null = float(self.tstats[term]), f"the pooled coefficient on {term} is zero"
            return HypothesisTest(
                "Zero test", null, stat, None, float(self.pvalues[term]), symbol="t"
            )
        return diagnostics.zero_test(self._solution, term)

    def _varying_exposures(self) -> Exposures:
        if not self._solution.varying:
            raise DcpanelError(
                "Pooled slopes are the same for every entity. For entity or group slopes, refit "
                f"with {arg(estimator='mg')}; for one group's pooled slopes, use subset."
            )
        return self._exposures.only(
            [n for n in self._exposures.terms if n not in self._solution.common]
        )

    def _for_long_runs(self) -> Solution | None:
        return None if self._solution.common else self._solution

    def _statistics(self) -> dict[str, Cell]:
        kind = "R-squared" if self._solution.estimator.effects == FIXED else "R-squared, overall"
        fit = {kind: Number(self.rsquared, decimals=3), "RMSE": Number(self.rmse)}
        return {**summary.test_figures(self._solution), **fit}

    def _table(self, level: float = 0.95) -> Table:
        facts = summary.header(self._solution)
        method = [*summary.method_lines(self._solution), *summary.model_lines(self._solution)]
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

    def _recipe(
        self, data: Any, scope: Mapping[str, Any], typed: Mapping[str, Any]
    ) -> tuple[Recipe, pd.DataFrame]:
        """`typed` are the arguments of the refit, which unlike stored text are the user's own."""
        given, learned, subset = self._given, self._problem.learned, self._subset
        if data is not None:
            frame = as_frame(data, "data")
            if given is not None and given.choose is not None:
                subset = given.choose  # type: ignore[assignment]
        elif given is None:
            raise DcpanelError("Saved results do not hold the data. To refit, pass data=.")
        else:
            frame = given.frame
        recipe = Recipe(
            self.formula,
            self.estimator,
            self._options,
            self._entity,
            self._time,
            self._freq,
            subset,
            spatial_weights=learned.weights,
            scope=scope,
            remembered=learned.names,
        )
        return (recipe if learned.trusted else recipe.distrusted(frame, typed)), frame

    def _baseline(
        self, data: Any, recipe: Recipe, frame: pd.DataFrame
    ) -> tuple[Solution, list[Finding]]:
        """What refits are set beside, and its cautions. On other `data` that is not this fit."""
        if data is None:
            return self._solution, self._cautions()
        notes = Notes()
        return run(recipe.changed({}, notes), frame, notes)._baseline(None, recipe, frame)

    def _columns_used(self) -> list[str]:
        within = [each.within for each in self._problem.formula.instruments]
        named = filter(None, [*self._solution.method.clusters, *within])
        return [*self._problem.learned.columns, *named]

    def _cautions(self) -> list[Finding]:
        return [*super()._cautions(), *PRESETS[self._options["preset"]].cautions]

    @cached_property
    def _verdict(self) -> Verdict:  # type: ignore[override]
        with one_job():
            return verdict_of(self._solution)


def run(
    recipe: Recipe, frame: pd.DataFrame, notes: Notes, earlier: Solution | None = None
) -> FitResults:
    """Fit the `recipe`. If it changes an `earlier` fit, say where a name has a new meaning."""
    with one_job():
        panel, rows = recipe.place(frame, notes)
        solution = recipe.estimate(recipe.evaluator(panel, notes), rows)
    if earlier is not None and earlier.problem.learned.levels:
        notes.extend(other_bases(solution.estimands, earlier.estimands))
    results = FitResults(solution, recipe.options, notes)
    subset = recipe.subset
    if rows is not None and not isinstance(subset, str):
        subset, frame = RowsByKey.of(panel, rows), panel.frame  # which has no duplicates
    step = None if recipe.freq is None else panel.grid.calendar.step
    results._entity, results._time = recipe.entity, recipe.time
    results._freq, results._subset = step, subset
    results._given = _Given(
        snapshot(frame), frozen(recipe.subset) if callable(recipe.subset) else None
    )
    return results
