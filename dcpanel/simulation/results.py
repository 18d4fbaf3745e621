"""The results of a Monte Carlo study."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.report.plots import plot_mcc
from dcpanel.report.table import Table, frame_table
from dcpanel.results.base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MonteCarloResults(Result):
    """Means over the draws, for each cell and method.

    Attributes
    ----------
    draws, seed
        The number of draws in each cell, and the random seed.

    See Also
    --------
    tidy : Get the means as a frame.

    Examples
    --------
    >>> study = dc.monte_carlo(draws=10, grid={"r": 2, "phi": 1, "T": 50})
    >>> list(study.mcc_summary().columns)
    ['median', 'IQR', 'min', 'max', 'above 0.8', 'rank', 'first']
    """

    def __init__(
        self, title: str, means: pd.DataFrame, axes: list[str], draws: int, seed: int
    ) -> None:
        self._title, self._means, self._axes = title, means, axes
        self.draws, self.seed = draws, seed

    def tidy(self) -> pd.DataFrame:
        """Give the mean of every measure as one frame.

        Returns
        -------
        DataFrame
            It has one row for each cell and method, and for each term in a study of Stage 1.
        """
        return self._means.copy()

    def mcc_summary(self) -> pd.DataFrame:
        """Summarize the Matthews correlation (MCC) across cells: the paper's Tables A3 and A4.

        Returns
        -------
        DataFrame
            It has one row for each number of factors and method.
        """
        means = self._with_mcc()
        ranks = means.groupby(self._axes).MCC.rank(ascending=False, method="min")
        cells = means.assign(good=means.MCC > 0.8, place=ranks, won=ranks == 1)
        groups = cells.groupby(["r", "method"], sort=False)
        columns = {
            "median": groups.MCC.median(),
            "IQR": groups.MCC.quantile(0.75) - groups.MCC.quantile(0.25),
            "min": groups.MCC.min(),
            "max": groups.MCC.max(),
            "above 0.8": groups.good.mean(),
            "rank": groups.place.mean(),
            "first": groups.won.mean(),
        }
        return pd.DataFrame(columns)

    def plot(self, axes: list[Axes] | None = None) -> list[Axes]:
        """Draw each method's MCC by sample size: the paper's Figure C.1.

        The Matthews correlation (MCC) is 1 for a perfect choice. Only "paper" and "noisy" have it.

        Parameters
        ----------
        axes
            The matplotlib axes to draw on, one for each panel. By default it makes a new figure.

        Returns
        -------
        list of Axes
            There is one panel for each design.
        """
        return plot_mcc(self._with_mcc(), [a for a in self._axes if a not in ("T", "n")], axes)

    def _with_mcc(self) -> pd.DataFrame:
        if "MCC" not in self._means:
            raise DcpanelError("Only the designs 'paper' and 'noisy' have an MCC. See .tidy().")
        return self._means

    def _table(self) -> Table:
        means = self._means
        keys = [name for name in (*self._axes, "method", "term") if name in means]
        labels = means[self._axes].apply(
            lambda cell: " ".join(f"{k}={v:g}" for k, v in cell.items()), axis=1
        )
        shown = means.drop(columns=self._axes).set_axis(labels.where(labels != labels.shift(), ""))
        kinds = dict.fromkeys(means.columns.difference(keys), "probability") | {"size": "statistic"}
        more = []
        if "MCC" in means:
            summary = self.mcc_summary()
            shares = dict.fromkeys(summary.columns, "probability")
            more.append(frame_table("MCC across the cells", summary, shares))
        notes = [f"Means over {self.draws:,} draws a cell, from seed {self.seed}."]
        table = frame_table(self._title, shown, kinds, notes=notes, more=more)
        return replace(table, frame=means)
