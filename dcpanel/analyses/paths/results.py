"""An effect at each distance in time, as a table and as one figure."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import pandas as pd

from dcpanel.hypothesis import HypothesisTest
from dcpanel.report import plots
from dcpanel.report.layouts import coefficient_table
from dcpanel.report.table import Table
from dcpanel.results.estimates import Estimates
from dcpanel.support.validation import check_names
from dcpanel.support.wording import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Path(Estimates):
    """An effect over time. Its terms are whole numbers of periods.

    Attributes
    ----------
    params, cov
        The effects by period, and their covariance matrix. That of local projections has only its
        diagonal, since each horizon is a regression of its own.
    nobs, n_entities
        The numbers of rows and entities used.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    plot : Draw the path with its band.
    """

    _facts: list[tuple[str, str]]
    _axis: str  # what the periods count
    _outcome: str

    def _describe(self, outcome: str, axis: str, facts: dict[str, str]) -> None:
        self._outcome, self._axis, self._facts = outcome, axis, list(facts.items())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the effects with their 95% band.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that it drew on.
        """
        return plots.plot_over_time(
            self.tidy().rename_axis(self._axis), self._title, self._outcome, ax
        )

    def _table(self, level: float = 0.95) -> Table:
        stub, notes = self._axis.split()[0], [*self._lines(), *self._footnotes()]
        return coefficient_table(
            self._title, stub, self.tidy(level), level, facts=self._facts, notes=notes
        )

    def _lines(self) -> list[str]:
        return []


class EventStudy(Path):
    """The effect of a treatment by the periods since its start, where 0 is the first treated one.

    Before the start, it is what the model leaves of the treated entities' outcome.

    Attributes
    ----------
    params, cov
        The effects by period, and their covariance matrix.
    average
        Estimates with one row: the mean effect over the treated cells.
    pretrend_test
        The test that the treated entities did not drift from the model before their start.
    slopes
        The coefficients of the formula's regressors.
    n_treated
        The number of treated entities behind each period's effect.
    n_factors
        The number of latent factors.
    nobs, n_entities
        The numbers of rows and entities used.
    excluded
        A frame of the entities that were left out, with their untreated `periods` and the `reason`.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    plot : Draw the path with its band.
    plot_counterfactual : Draw what one entity would have done.
    """

    _is_derived = False
    average: Estimates
    pretrend_test: HypothesisTest
    slopes: pd.Series
    n_treated: pd.Series
    n_factors: int
    excluded: pd.DataFrame
    _cells: pd.DataFrame  # of the treated, by (entity, time): `actual`, `counterfactual`, `since`

    def plot_counterfactual(self, entity: Hashable, ax: Axes | None = None) -> Axes:
        """Draw a treated entity's outcome beside what it would have been without the treatment.

        Parameters
        ----------
        entity
            The entity, as the data name it.
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that it drew on.
        """
        check_names([entity], self._cells.index.unique(0), "There is no treated entity")
        return plots.plot_counterfactual(self._cells.loc[entity], show(entity), self._outcome, ax)

    def _lines(self) -> list[str]:
        row = self.average.tidy().iloc[0]
        average = (
            f"Average effect = {row.estimate:.5g}, std. err. = {row.std_error:.5g}, p = "
            f"{row.pvalue:.3f}, 95% interval {row.lower:.5g} to {row.upper:.5g}"
        )
        return [average, repr(self.pretrend_test)]
