"""How well the own, shrunk and mean slopes predict periods that the fit has not seen."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from dcpanel.report import plots
from dcpanel.report.table import Table, frame_table
from dcpanel.results.base import Result
from dcpanel.support.findings import Finding
from dcpanel.support.wording import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SLOPES = ["own", "shrunk", "mean"]


class Backtest(Result):
    """The out-of-sample fit of each entity's own slopes, its shrunk slopes, and the mean slopes.

    An R-squared here is one minus the squared errors over those of the entity's mean in the
    training periods. So it is negative where that mean predicts better.

    Attributes
    ----------
    rsquared
        A Series with `own`, `shrunk` and `mean`, over all the predictions.
    by_entity, by_period
        Frames with the same three for each entity, and for each period.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    plot : Draw the R-squared as the periods add up.

    Examples
    --------
    >>> data = dc.datasets.french().query("month >= '2010'")
    >>> res = dc.fit("excess ~ market(MktRF)", data, entity="portfolio", time="month")
    >>> res.backtest(36, step=12).rsquared.index.tolist()
    ['own', 'shrunk', 'mean']
    """

    def __init__(
        self, predictions: pd.DataFrame, facts: list[tuple[str, str]], findings: Iterable[Finding]
    ) -> None:
        """`predictions` has (entity, time) for its index."""
        self._predictions, self._facts = predictions, facts
        squares = self._squares()
        self.rsquared = _rsquared(squares.sum().to_frame().T).iloc[0].rename("rsquared")
        self.by_entity = _rsquared(squares.groupby(level=0, observed=True).sum())
        self.by_period = _rsquared(squares.groupby(level=1, observed=True).sum())
        self._set_findings(findings)

    def tidy(self) -> pd.DataFrame:
        """Give one row for each prediction.

        Returns
        -------
        DataFrame
            It has the entity, the time, the `actual` outcome, the entity's `training_mean`, and
            the predictions `own`, `shrunk` and `mean`.
        """
        return self._predictions.reset_index(allow_duplicates=True)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the R-squared of all the predictions up to each period.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that it drew on.
        """
        so_far = self._squares().groupby(level=1, observed=True).sum().cumsum()
        return plots.plot_backtest(_rsquared(so_far), ax)

    def _squares(self) -> pd.DataFrame:
        rows = self._predictions
        return rows.drop(columns="actual").sub(rows.actual, axis=0) ** 2

    def _table(self) -> Table:
        periods = self.by_period.index
        columns = {
            "R-squared": self.rsquared,
            "Median entity's": self.by_entity.median(),
            "Median period's": self.by_period.median(),
            "Entities where best": self.by_entity.eq(self.by_entity.max(axis=1), axis=0).sum(),
        }
        facts = [
            *self._facts,
            ("Tested", f"{show(periods[0])} to {show(periods[-1])}"),
            ("Number of predictions", f"{len(self._predictions):,}"),
        ]
        frame = pd.DataFrame(columns).rename_axis("Slopes")
        return frame_table("Out-of-sample fit", frame, facts=facts, notes=self._footnotes())


def _rsquared(squares: pd.DataFrame) -> pd.DataFrame:
    baseline = squares.training_mean
    return 1 - squares[SLOPES].div(baseline.where(baseline > 0), axis=0)
