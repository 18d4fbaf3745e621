"""The results of `fit`."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.arrays import FloatArray
from dcpanel.engine.factors import FactorRule, Factors, extract_factors
from dcpanel.engine.instruments import Defactoring, factor_basis, regressions
from dcpanel.engine.linalg import project_out
from dcpanel.errors import DataError, check_names, listing, show, warn
from dcpanel.panel.functions import caller_scope
from dcpanel.panel.problem import Problem
from dcpanel.prepare.frames import as_frame
from dcpanel.report.summaries import stage1_summary
from dcpanel.report.table import Table
from dcpanel.results import diagnostics, dynamics
from dcpanel.results.entity import EntityResults
from dcpanel.results.estimates import Estimates
from dcpanel.results.exposures import EntityEstimates
from dcpanel.results.hypothesis import EntityTests, HypothesisTest
from dcpanel.results.predict import NewData
from dcpanel.results.response import response_shares
from dcpanel.results.stage2 import EconomyWideResults, economy_wide

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HANSEN = "Hansen's J", "the overidentifying restrictions are valid"


class PanelResults(EntityEstimates):
    """What `fit` returns, for every estimator.

    Examples
    --------
    >>> panel = dc.datasets.simulated_panel()
    >>> res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    >>> res.nobs, res.n_entities, res.n_instruments
    (6040, 40, 32)
    >>> res.entity_params.shape
    (40, 14)
    """

    _subject = "exposures to idiosyncratic and market risk"
    _coefficients: FloatArray  # by entity, with zeros for omitted terms: what predicts
    _means: FloatArray

    def __init__(self, problem: Problem, defactoring: Defactoring, resids: FloatArray) -> None:
        self._problem, self._defactoring, self._resids = problem, defactoring.light(), resids
        self.formula = problem.formula.text
        self.estimator = problem.options.estimator
        self.nobs = int(problem.design.counts.sum())
        self.n_entities = len(problem.grid.entities)
        self.n_instruments = 0
        self.excluded = problem.excluded
        self.j_stat = HypothesisTest(
            *HANSEN, reason="It is for estimator='pooled'. Per entity, see .overid_test()."
        )

    @cached_property
    def resids(self) -> pd.Series:
        """Residuals with the latent factors left in, indexed by (entity, time)."""
        return self._problem.as_series(self._resids, "residual")

    @cached_property
    def defactored_resids(self) -> pd.Series:
        """Residuals without `error_factors`, or for CCE without the averages."""
        return self._problem.as_series(self._defactored, "defactored residual")

    @cached_property
    def fitted_values(self) -> pd.Series:
        """The outcome minus `resids`."""
        outcome = self._problem.design.outcome.read()[:, 0]
        return self._problem.as_series(outcome - self._resids, "fitted")

    @property
    def factors(self) -> pd.DataFrame:
        """The instruments' factors at lag 0: periods by factors, with unit mean square."""
        second, by_set = self._defactoring.second, self._defactoring.by_set
        return self._factor_frame([second] if second.count else [lags[0] for lags in by_set], "F")

    @property
    def error_factors(self) -> pd.DataFrame:
        """The factors of the residuals: periods by factors, with unit mean square."""
        return self._factor_frame([self._error_factors], "H")

    def economy_wide(
        self,
        proxies: Any,
        *,
        candidates: str | Sequence[Hashable] | None = None,
        method: str = "mtb",
        aggregate: str = "mean",
        time: Hashable | None = None,
        **options: Any,
    ) -> EconomyWideResults:
        """Stage 2: find the proxies behind the residuals' common component.

        Parameters
        ----------
        proxies
            A frame or file with dates or periods as its index or in a column.
        candidates
            Column names, or a formula such as `"log(gepu) + D.umcsent"`. All numeric
            columns by default.
        method
            "mtb", "joint", "pooled_lasso", "entity_lasso", or "fixed" to use all the
            candidates without selection.
        aggregate
            "mean" or "median": how periods of the panel become periods of the proxies.
        time
            The column of dates, if there are several.
        **options
            `forced`, and the options of the method: see `select_proxies`.
        """
        resids, frame = self._resids_with_gaps, as_frame(proxies, "proxies")
        return economy_wide(
            self._problem,
            resids,
            frame,
            candidates,
            method,
            aggregate,
            time,
            options,
            caller_scope(),
        )

    def entity(self, label: Hashable) -> EntityResults:
        """One entity's table, and its regression as a linearmodels result."""
        entities = self._problem.grid.entities
        if not isinstance(label, Hashable):
            raise DataError(f"Give one entity's label, not a {type(label).__name__}.")
        if label in self.excluded.index:
            raise DataError(f"{show(label)} was left out ({self.excluded.reason[label]}).")
        check_names([label], entities, "There is no entity")
        exposures = self._varying_exposures()
        return EntityResults(self._problem, self._defactoring, exposures, entities.get_loc(label))

    def cd_test(self, *, defactored: bool = False) -> HypothesisTest:
        """Pesaran's test of cross-sectional dependence, in `resids` or `defactored_resids`."""
        if defactored or self._problem.options.time_effects:
            warn(diagnostics.CD_BIAS)
        if defactored:
            return diagnostics.cd_test(self._with_gaps(self._defactored))
        return self._cd_test

    def slope_test(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that `terms` (by default those outside `market()`) have one slope for all."""
        return diagnostics.slope_test(self._problem, self._defactoring, terms)

    def first_stage(self) -> EntityTests:
        """The conditional F statistic of each instrumented term in each entity."""
        return diagnostics.first_stage(self._problem, self._defactoring)

    def overid_test(self) -> EntityTests:
        """Each entity's test of its overidentifying restrictions."""
        return diagnostics.overid_test(self._problem, self._defactoring, self._resids)

    def stability(self) -> EntityTests:
        """Each entity's largest autoregressive root, tested against being explosive."""
        return diagnostics.stability(self._problem, self._exposures)

    def long_run(self) -> Estimates:
        """Long-run effects at the average coefficients, by the delta method."""
        effects = self.nlcom(dynamics.long_run_functions(self._problem))
        effects._title = "Long-run effects"
        if not dynamics.is_stable(self._problem, self.params):
            unstable = "The average dynamics are not stable, so there is no long run."
            effects.notes.append(unstable)
            effects._warned.append(unstable)
            warn(unstable)
        return effects

    def predict(self, data: Any = None) -> pd.Series:
        """Predict the outcome, without the latent factors, for each row of `data`.

        A row is NaN if it lacks a regressor or a lag, or has a category that the fit did not
        see. An entity that the fit did not see gets the average coefficients, with a warning.
        Without `data`, these are the `fitted_values`.
        """
        if data is None:
            return self.fitted_values.copy()
        new = NewData(self._problem, as_frame(data, "data"), caller_scope())
        return new.predictions(self._coefficients, self.params.to_numpy())

    def predict_std_errors(self, data: Any) -> pd.Series:
        """Standard errors of `predict(data)`, from the covariance of the coefficients used.

        A pooled fit uses that of `params` for every entity. Time effects count as known.
        """
        new = NewData(self._problem, as_frame(data, "data"), caller_scope())
        cov, by_entity = self.cov.to_numpy(), self._exposures.cov
        if self.estimator == "pooled":
            by_entity = np.broadcast_to(cov, by_entity.shape)
        return new.std_errors(by_entity, cov)

    def response_shares(
        self, terms: Sequence[str], by: Any = None, rise: float = 0.1
    ) -> pd.DataFrame:
        """Split the response to a `rise` in each of `terms` from its group mean.

        This is the experiment in footnote 12 of the source paper. Returns groups by columns:
        each term's absolute effect, then the shares `idiosyncratic` and `market`.
        """
        return response_shares(self._problem, self._exposures, self._means, terms, by, rise)

    def plot_eigenvalues(self, ax: Axes | None = None) -> Axes:
        """The leading eigenvalues of each instrument set and of the residuals, with the counts."""
        from dcpanel.report.plots import plot_eigenvalues

        sets = zip(self._defactoring.by_set, self._problem.source_names, strict=True)
        spectra = {f"instruments: {listing(names, 3)}": lags[0] for lags, names in sets}
        return plot_eigenvalues({**spectra, "residuals": self._error_factors}, ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        by: Any = None,
        wide: EconomyWideResults | None = None,
    ) -> Path:
        """Write one self-contained HTML page with tables, plots, diagnostics and warnings."""
        from dcpanel.report.page import fit_sections, write_page

        return write_page(path, self.formula, fit_sections(self, by, wide))

    @cached_property
    def _cd_test(self) -> HypothesisTest:
        return diagnostics.cd_test(self._resids_with_gaps)

    @property
    def _resids_with_gaps(self) -> FloatArray:
        return self._with_gaps(self._resids)

    def _with_gaps(self, values: FloatArray) -> FloatArray:
        return np.where(self._problem.design.observed, values, np.nan)

    @cached_property
    def _error_factors(self) -> Factors:
        resids = np.nan_to_num(self._resids)[:, None]
        return extract_factors(resids, self._problem.design.gaps, FactorRule(min_factors=0))

    @property
    def _defactored(self) -> FloatArray:
        design, parts = self._problem.design, []
        for block in design.blocks():
            if design.averages is None:
                basis = factor_basis(design, self._error_factors, block)
            else:
                basis = regressions(design, self._defactoring, block).factors
            parts.append(project_out(basis, self._resids[block, None])[:, 0])
        return np.concatenate(parts)

    def _factor_frame(self, parts: list[Factors], letter: str) -> pd.DataFrame:
        times = self._problem.times
        vectors = np.vstack([np.zeros((0, len(times))), *(part.vectors for part in parts)])
        names = [f"{letter}{number + 1}" for number in range(len(vectors))]
        return pd.DataFrame(vectors.T * np.sqrt(len(times)), index=times, columns=names)

    def _caveats(self) -> list[str]:
        plain = self.estimator != "pooled" and self._problem.options.vcov == "mean_group"
        if plain and (fact := self._dependence()):
            return [f'{fact}: consider vcov="two_way".']
        return []

    def _warnings(self) -> list[str]:
        return self._warned if self.estimator == "pooled" else super()._warnings()

    def _dependence(self) -> str | None:
        test = self._cd_test
        if test.stat > 0 and test.pval < 0.05:
            return f"Residuals correlate across entities (CD = {test.stat:.1f})"
        return None

    def _table(self, level: float = 0.95) -> Table:
        return stage1_summary(self, level)

    @property
    def __maketables_depvar__(self) -> str:
        return self._problem.formula.outcome.label
