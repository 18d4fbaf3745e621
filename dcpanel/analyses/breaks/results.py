"""What `break_test` returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dcpanel.analyses.breaks.linear import Regimes
from dcpanel.analyses.breaks.search import Found
from dcpanel.report import plots
from dcpanel.report.layouts import side_by_side
from dcpanel.report.table import Table
from dcpanel.results.base import Result
from dcpanel.results.estimates import tidy_frame
from dcpanel.support.arrays import IntArray
from dcpanel.support.findings import Finding, caution
from dcpanel.support.wording import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.05


class BreakTest(Result):
    """A test of whether the mean slopes changed, with their values in each regime.

    Attributes
    ----------
    stat, pval
        The score statistic, and its p-value if no slope ever changed. After a search, the p-value
        allows for it.
    dates
        The list of the new regimes' first periods.
    date_ranges
        After a search, a frame with the `earliest` and `latest` of each date's 95% range.
    ssr
        The regimes' sum of squared residuals, if fixed effects chose the dates by it.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    plot : Draw the slopes over time, with the regimes.

    Examples
    --------
    >>> data = dc.datasets.french().query("month >= '1990'")
    >>> res = dc.fit("excess ~ market(MktRF)", data, entity="portfolio", time="month")
    >>> res.break_test(at="2008-09").tidy()[["before", "after"]].round(2).to_numpy().tolist()
    [[0.98, 1.14]]
    """

    def __init__(
        self,
        found: Found,
        times: pd.Index,
        dates: IntArray,
        ranges: IntArray | None,
        ssr: float | None,
        regimes: Regimes,
        path: pd.DataFrame,
        findings: Iterable[Finding],
        cautions_of_fit: Callable[[], list[Finding]],
    ) -> None:
        """`dates` and their `ranges` are places in `times`. `path` is periods by terms."""
        self.stat, self.pval, self.dates = float(found.stat), found.pvalue, list(times[dates])
        self.ssr, self.date_ranges = ssr, None
        self._edges, self._path = np.r_[0, dates, len(times)], path
        self._slopes, self._errors, self._ranges = regimes.slopes, regimes.errors, ranges
        self._errors_of_changes = regimes.errors_of_changes
        self._df, self._df_of_changes = regimes.df, regimes.df_of_changes
        findings, self._cautions_of_fit = list(findings), cautions_of_fit
        if ranges is not None:
            ends = {"earliest": times[ranges[:, 0]], "latest": times[ranges[:, 1]]}
            self.date_ranges = pd.DataFrame(ends, times[dates].rename("date"))
            findings.insert(0, caution(_AFTER_A_SEARCH if self.pval < _LEVEL else _NO_BREAK))
        self._set_findings(findings)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give one row for each date and term.

        Parameters
        ----------
        level
            The confidence level of `lower` and `upper`.

        Returns
        -------
        DataFrame
            It has `date`, `term`, and the mean slope `before` and `after`. The columns of a fit's
            `tidy()` follow, for the change.
        """
        frames = []
        for k, date in enumerate(self.dates):
            sides = {"before": self._slopes[:, k], "after": self._slopes[:, k + 1]}
            frame = pd.DataFrame({"date": date, "term": self._path.columns, **sides})
            frames.append(frame.join(self._change(k, level).reset_index(drop=True)))
        return pd.concat(frames, ignore_index=True)

    def plot(
        self, terms: str | Sequence[str] | None = None, axes: Sequence[Axes] | None = None
    ) -> list[Axes]:
        """Draw each slope over time, with its mean and 95% interval in each regime.

        Parameters
        ----------
        terms
            The terms to draw. By default they are all that were tested.
        axes
            The matplotlib axes to draw on, one for each panel. By default it makes a new figure.

        Returns
        -------
        list of Axes
            There is one panel for each term.
        """
        shown = self._path[plots.chosen_terms(terms, self._path.columns)]
        regimes = [self._regime(k) for k in range(len(self._edges) - 1)]
        return plots.plot_breaks(shown, regimes, self._edges, self._ranges, axes)

    def _regime(self, k: int) -> pd.DataFrame:
        return tidy_frame(
            self._slopes[:, k], self._errors[:, k], self._df[:, k], self._path.columns, 0.95
        )

    def _change(self, k: int, level: float = 0.95) -> pd.DataFrame:
        changes = self._slopes[:, k + 1] - self._slopes[:, k]
        return tidy_frame(
            changes,
            self._errors_of_changes[:, k],
            self._df_of_changes[:, k],
            self._path.columns,
            level,
        )

    def _table(self) -> Table:
        times, columns = self._path.index, {}
        is_one = len(self.dates) == 1
        for k in range(len(self._edges) - 1):
            columns[("Before", "After")[k] if is_one else f"Regime {k + 1}"] = self._regime(k)
        for k in range(len(self.dates)):
            change = self._change(k)  # whose own p-values are less reliable than the test's
            change["pvalue"] = change.pvalue.clip(
                self.pval, self.pval if len(self.tidy()) == 1 else 1
            )
            columns["Change" if is_one else f"{k + 2} less {k + 1}"] = change
        spans = [
            (name, f"{show(times[first])} to {show(times[stop - 1])} ({stop - first:,})")
            for name, first, stop in zip(columns, self._edges, self._edges[1:], strict=False)
        ]
        facts = [*spans, ("Dates", "given" if self.date_ranges is None else "found by a search")]
        if self.date_ranges is not None:
            facts += [
                (f"Range of date {k + 1}", f"{show(row.earliest)} to {show(row.latest)} (95%)")
                for k, row in enumerate(self.date_ranges.itertuples())
            ]
        if self.ssr is not None:
            facts.append(("Sum of squares", f"{self.ssr:,.4g}"))
        facts += [("Score statistic", f"{self.stat:,.2f}"), ("p of no change", f"{self.pval:.3f}")]
        notes = [
            "The standard errors are two-way. A change has no more stars than the test allows.",
            *self._footnotes(),
        ]
        terms = list(self._path.columns)
        table = side_by_side(
            "Did the slopes change?", columns, terms, "column", facts=facts, notes=notes
        )
        return replace(table, frame=self.tidy())


_AFTER_A_SEARCH = (
    "The dates were chosen to make the changes largest, so their sizes are overstated. "
    "Only the p-value of no change allows for the search."
)
_NO_BREAK = (
    "The search found no clear change, but it can miss even a large one in a short regime or among "
    "many terms. These dates are only the likeliest."
)
