"""One entity's regression."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dcpanel.engine.blocks import Block
from dcpanel.engine.factors.defactoring import Defactoring, before_and_after
from dcpanel.engine.first_stage import FirstStage, k_less_one
from dcpanel.engine.linalg import kept, project_out, whiten
from dcpanel.errors import DcpanelError
from dcpanel.estimators.exposures import Exposures
from dcpanel.panel.problem import Problem
from dcpanel.report import plots
from dcpanel.results.estimates import Estimates
from dcpanel.results.provenance import Provenance
from dcpanel.support.findings import Finding
from dcpanel.support.wording import arg, listing, show

if TYPE_CHECKING:
    from linearmodels.iv.results import OLSResults
    from matplotlib.axes import Axes


class EntityResults(Estimates):
    """One entity's coefficients with their robust covariance.

    Attributes
    ----------
    params, cov
        The estimates by term, and their covariance matrix.
    nobs
        The number of this entity's periods that the fit used.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    plot_defactoring : See what was taken out of an instrument.

    Examples
    --------
    >>> panel = dc.datasets.simulated_panel()
    >>> res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    >>> one = res.entity(panel.asset[0])
    >>> bool(abs(one.to_linearmodels().params["VLT"] - one.params["VLT"]) < 1e-8)
    True
    """

    def __init__(
        self,
        problem: Problem,
        defactoring: Defactoring,
        exposures: Exposures,
        position: int,
        fuller: bool,
        jackknifed: bool,
        provenance: Provenance,
        cautions: list[Finding],
    ) -> None:
        self._problem, self._defactoring, self._position = problem, defactoring, position
        self._fuller, self._jackknifed = fuller, jackknifed
        self.nobs = int(exposures.counts[position])
        title = f"{problem.formula.outcome.label} for {show(problem.grid.entities[position])}"
        notes = [Finding(f"{self.nobs:,} periods."), exposures.about_own_errors, *cautions]
        params, cov = exposures.params[position], exposures.cov[position]
        own = provenance.among(np.arange(len(exposures.counts)) == position)
        super().__init__(
            exposures.terms, params, cov, exposures.df[position], title, notes, provenance=own
        )

    def plot_defactoring(self, variable: str, ax: Axes | None = None) -> Axes:
        """Draw one of this entity's instruments, its common part, and what is left of it.

        The instrument is shown net of its mean, the market terms and any period effects. The common
        part is all that defactoring took out, and what is left is the series that the estimator
        used.

        Parameters
        ----------
        variable
            The instrument's name. It may be a lag, such as "L2.VLM".
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that hold the plot.
        """
        problem = self._problem
        if not problem.design.sets:
            raise DcpanelError(
                "This fit has no instruments, so nothing was defactored. Add them to the formula, "
                "as in y ~ x | instruments(z)."
            )
        shared = [*problem.market_names, *problem.market_lag_names]
        names = problem.instrument_names[len(shared) :]
        if variable in shared and variable not in names:
            raise DcpanelError(
                f"{variable} is a market term, which all entities share. Name a variable of "
                f"instruments(), such as {names[0]}."
            )
        if not isinstance(variable, str) or variable not in names:
            raise DcpanelError(
                f"There is no instrument {variable!r}. Choose from: {listing(names, 12)}."
            )
        before, after = before_and_after(problem.design, self._defactoring, self._position)
        k, rows = names.index(variable), problem.design.observed[self._position]
        series = pd.DataFrame({"instrument": before[k], "left": after[k]}, problem.times)
        series[~rows] = np.nan
        first, last = np.flatnonzero(rows)[[0, -1]]
        entities = problem.grid.entities
        title = f"Defactoring {variable} for {entities.name} {show(entities[self._position])}"
        return plots.plot_defactoring(series.iloc[first : last + 1], title, ax)

    def to_linearmodels(self) -> OLSResults:
        """Run the demeaned, defactored regression in linearmodels.

        Returns
        -------
        OLSResults
            This `IV2SLS` result has the same slopes, and no intercept. Its standard errors are the
            paper's, and never two-way. After `iv="fuller"` it is an `IVLIML` result, whose
            sandwich uses the first-stage fit and so differs a little.
        """
        if self._jackknifed:
            raise DcpanelError(
                "These slopes are corrected for their short-panel bias, so no plain regression "
                f"gives them. Refit with {arg(jackknife=False)}."
            )
        from linearmodels.iv import IV2SLS, IVLIML

        problem, position = self._problem, self._position
        stage = FirstStage(problem.design, self._defactoring, Block(slice(position, position + 1)))
        problems, basis = stage.problems, stage.basis
        rows = problem.design.observed[position]

        def frame(series: np.ndarray, names: list[str]) -> pd.DataFrame:
            values = project_out(problems.factors, series)[0][:, rows].T
            return pd.DataFrame(values, index=problem.times[rows], columns=names)

        outcome = frame(problems.outcome.values, [problem.formula.outcome.label])
        regressors = frame(problems.regressors.values, list(problem.terms))
        regressors = regressors.loc[:, _independent(regressors)]
        candidates = frame(problems.instruments.values, problem.instrument_names)
        candidates = candidates.loc[:, basis.kept[0]]
        # A regressor is its own instrument if the instruments span it; it then replaces one.
        exog = regressors.loc[
            :, [not _independent(candidates, r)[-1] for _, r in regressors.items()]
        ]
        excluded = candidates.loc[:, _independent(exog, candidates)[exog.shape[1] :]]
        # linearmodels judges rank without rescaling, and volumes reach 1e14.
        excluded = (excluded / excluded.std()).add_prefix("defactored ")
        endog = regressors.drop(columns=exog.columns)
        parts = [part if part.shape[1] else None for part in (exog, endog, excluded)]
        if not self._fuller:
            return IV2SLS(outcome, *parts).fit(cov_type="robust")
        return IVLIML(outcome, *parts, kappa=1 + float(k_less_one(stage)[0])).fit(cov_type="robust")


def _independent(*columns: pd.DataFrame | pd.Series) -> np.ndarray:
    """Which of these columns the earlier ones do not span."""
    return kept(whiten(pd.concat(columns, axis=1).to_numpy().T[None]))[0]
