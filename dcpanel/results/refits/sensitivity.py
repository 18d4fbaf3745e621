"""How the estimates move when one option changes at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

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
from dcpanel.support.wording import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BASELINE = "baseline"


class Sensitivity(Result):
    """One row per refit, below the baseline. A sound finding keeps its sign and size in all.

    Attributes
    ----------
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    plot : Draw the refits beside the baseline.

    Examples
    --------
    >>> res = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
    >>> res.sensitivity(estimator=["pooled", "cce"]).tidy().value.unique().tolist()
    ['pooled', 'cce']
    """

    def __init__(
        self, baseline: Refit, rows: Sequence[tuple[str, Any, Refit]], cautions: list[Finding]
    ) -> None:
        self._options, self._values, found = map(list, zip(*rows, strict=True))
        (self._baseline, *self._refits), on_horizons = lined_up([baseline, *found])
        notes = gathered(self._labels[1:], self._refits, [*on_horizons, *cautions])
        notes.add(
            "Only the baseline has been checked.", "For another row, see update(...).check()."
        )
        self._set_findings(notes)

    def tidy(self) -> pd.DataFrame:
        """Give one row for each refit and term.

        Returns
        -------
        DataFrame
            It has `option`, `value`, `term`, `nobs` and the columns of a fit's `tidy()`. A refit
            that failed has NaN, and its reason in `error`.
        """
        keys = pd.DataFrame(
            {"option": self._options, "value": pd.Series(self._values, dtype=object)}
        )
        return long(self._refits, keys, self._baseline)

    def plot(
        self, terms: str | Sequence[str] | None = None, axes: Sequence[Axes] | None = None
    ) -> list[Axes]:
        """Draw each refit's estimate and 95% interval, with the baseline black and dashed.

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
        every, labels = [self._baseline, *self._refits], pd.Index(self._labels)
        known = all_terms(every)
        params, errors = (wide(every, p, labels, known).T for p in ("params", "std_errors"))
        shown = params.loc[plots.chosen_terms(terms, params.index)]
        families = [-1, *pd.factorize(pd.Series(self._options))[0]]
        panels = plots.plot_groups(shown, errors, families, axes)
        for ax, value in zip(panels, shown[_BASELINE], strict=True):
            ax.axvline(value, color="black", ls="--", lw=0.6)
        return panels

    @property
    def _labels(self) -> list[str]:
        pairs = zip(self._options, self._values, strict=True)
        return [
            _BASELINE,
            *(f"{option.replace('_', ' ')}: {show(value)}" for option, value in pairs),
        ]

    def _table(self) -> Table:
        every = [self._baseline, *self._refits]
        terms, pairs = all_terms(every), zip(self._labels, every, strict=True)
        return Table(
            "Sensitivity to one change at a time",
            ["", *terms, "N", "NT"],
            [row for label, refit in pairs for row in table_rows(label, refit, terms)],
            self.tidy(),
            notes=self._footnotes(),
            style=Style(digits=3, stars=True),
            terms_across=2,
        )
