"""Estimates on moving windows of periods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from dcpanel.errors import EstimationError
from dcpanel.panel.windows import Windows
from dcpanel.report import plots
from dcpanel.report.cells import Style
from dcpanel.report.table import Table
from dcpanel.results.base import Result
from dcpanel.results.refits.refit import (
    Refit,
    all_terms,
    gathered,
    lined_up,
    long,
    table_rows,
    wide,
)
from dcpanel.support.findings import Finding
from dcpanel.support.wording import counted, listing, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Rolling(Result):
    """Estimates on moving windows of periods.

    Neighbouring windows share most of their rows, so chance alone gives smooth swings.

    Attributes
    ----------
    params, std_errors
        Frames of window ends by terms, with NaN where a refit failed.
    nobs
        The number of rows in each window.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    plot : Draw each coefficient's path.

    Examples
    --------
    >>> res = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
    >>> res.rolling(11, step=3).params.index.tolist()
    [1980, 1983, 1986]
    """

    _expanding = False

    def __init__(
        self, baseline: Refit, windows: Windows, found: list[Refit], cautions: list[Finding]
    ) -> None:
        if all(refit.error for refit in found):
            raise EstimationError(
                f"No window of {windows.length} periods can be fitted. {found[0].error}"
            )
        (baseline, *found), on_horizons = lined_up([baseline, *found])
        self._baseline, self._refits, self._window = baseline, found, windows.length
        self._expanding = windows.expanding
        terms, ends = all_terms([baseline, *found]), windows.ends
        self.params = wide(found, "params", ends, terms)
        self.std_errors = wide(found, "std_errors", ends, terms)
        self.nobs = pd.Series([refit.nobs for refit in found], ends, name="nobs")
        notes = gathered([show(end) for end in ends], found, [*on_horizons, *cautions])
        if len(incomplete := windows.incomplete):
            notes.warn(
                f"The sample lacks some periods, so there are fewer than {windows.length} in "
                f"{counted(len(incomplete), 'window')} (ending {listing(incomplete, 3)}).",
                'To count only the periods that the data have, fit with freq="observed".',
            )
        notes.add("Only the fit to all periods has been checked.")
        if windows.left_over:
            notes.add(f"No window reaches the last {counted(windows.left_over, 'period')}.")
        self._set_findings(notes)

    def tidy(self) -> pd.DataFrame:
        """Give one row for each window and term.

        Returns
        -------
        DataFrame
            It has `end`, `term`, `nobs` and the columns of a fit's `tidy()`. A window that failed
            has NaN, and its reason in `error`.
        """
        return long(self._refits, pd.DataFrame({"end": self.params.index}), self._baseline)

    def plot(
        self, terms: str | Sequence[str] | None = None, axes: Sequence[Axes] | None = None
    ) -> list[Axes]:
        """Draw each coefficient's path with its 95% band, beside the whole sample's estimate.

        Parameters
        ----------
        terms
            The terms to draw. By default they are all but the intercept.
        axes
            The matplotlib axes to draw on, one for each panel. By default it makes a new figure.

        Returns
        -------
        list of Axes
            There is one panel for each term.
        """
        shown = self.params[plots.chosen_terms(terms, self.params.columns)]
        whole = pd.Series(self._baseline.params, self._baseline.terms)
        return plots.plot_rolling(shown, self.std_errors, whole, axes)

    def _table(self) -> Table:
        terms, pairs = list(self.params.columns), zip(self.params.index, self._refits, strict=True)
        title = f"Estimates on moving windows of {self._window} periods"
        if self._expanding:
            title = f"Estimates on windows that expand from {self._window} periods"
        return Table(
            title,
            ["Window's end", *terms, "N", "NT"],
            [row for end, refit in pairs for row in table_rows(show(end), refit, terms)],
            self.tidy(),
            notes=self._footnotes(),
            style=Style(digits=3, stars=True),
            terms_across=2,
        )
