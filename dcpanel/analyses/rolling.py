"""Estimates on moving windows of periods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dcpanel.analyses.refits import (
    Refit,
    all_terms,
    gathered,
    lined_up,
    long,
    refits_table,
    run_all,
    wide,
)
from dcpanel.errors import DcpanelError, EstimationError
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.canonical import form_of
from dcpanel.panel.problem import Problem
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.recipe import Recipe
from dcpanel.report import plots
from dcpanel.report.table import Table
from dcpanel.results.base import Result
from dcpanel.support.arrays import BoolArray, IntArray
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.validation import check_choice, check_count
from dcpanel.support.wording import counted, listing, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Windows:
    """Stretches of equal length in time. They hold fewer periods where the sample lacks some."""

    length: int
    times: pd.Index  # the sample's periods
    firsts: IntArray  # each window's first place in `times`
    lasts: IntArray
    expanding: bool  # if so, all start at the first period, and `length` is that of the first

    @classmethod
    def of(cls, problem: Problem, window: int, step: int, expanding: bool) -> Windows:
        check_choice("expanding", expanding, (False, True))
        check_count("window", window, minimum=2)
        check_count("step", step, minimum=1)
        ticks = problem.grid.calendar.ticks[problem.periods]
        # A sample of every fifth year counts in steps of five years.
        ticks = (ticks - ticks[0]) // max(np.gcd.reduce(np.diff(ticks)), 1)
        if window > ticks[-1] + 1:
            raise DcpanelError(
                f"window={window} exceeds the sample's {ticks[-1] + 1:,} periods. "
                "Use a shorter window."
            )
        # Windows end every `step` periods. Find the first such end at or after each period.
        first_end = window - 1
        steps = np.maximum(-((first_end - ticks) // step), 0)  # the division rounds up
        next_end = first_end + step * steps
        # A window that would end in a gap ends at the last period before it.
        lasts = np.flatnonzero(next_end < np.append(ticks[1:], ticks[-1] + 1))
        firsts = ticks.searchsorted(ticks[lasts] - window + 1)
        return cls(window, problem.times, firsts * (not expanding), lasts, expanding)

    @property
    def ends(self) -> pd.Index:
        return self.times[self.lasts]

    @property
    def incomplete(self) -> pd.Index:
        """The ends of the windows that lack a period."""
        return self.ends[self.lasts - self.firsts + 1 < self.length]

    @property
    def left_over(self) -> int:
        """The periods after the last window."""
        return len(self.times) - 1 - int(self.lasts[-1])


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
        margins = wide(self._refits, "margins", self.params.index, list(shown.columns))
        return plots.plot_rolling(shown, margins, whole, axes)

    def _table(self) -> Table:
        terms = list(self.params.columns)
        pairs = zip(map(show, self.params.index), self._refits, strict=True)
        title = f"Estimates on moving windows of {self._window} periods"
        if self._expanding:
            title = f"Estimates on windows that expand from {self._window} periods"
        return refits_table(title, "Window's end", pairs, terms, self)


def roll(recipe: Recipe, frame: pd.DataFrame, windows: Windows, n_jobs: int | None) -> list[Refit]:
    """The refit on each of the `windows`."""
    recipe = recipe.changed({}, Notes(quiet=True))
    panel, rows = recipe.place(frame, Notes(quiet=True))
    places = windows.times.get_indexer(panel.grid.calendar.labels)
    period = panel.gather(np.broadcast_to(places, panel.grid.shape))
    period = period if rows is None else np.where(rows, period, -1)
    spans = zip(windows.firsts, windows.lasts, strict=True)
    evaluated = recipe.evaluated(panel, Notes(quiet=True))
    jobs = [partial(_on_window, recipe, evaluated, period, first, last) for first, last in spans]
    return run_all(jobs, n_jobs, "windows")


def _on_window(
    recipe: Recipe,
    evaluated: Evaluator,
    period: np.ndarray,
    first: int,
    last: int,
    notes: Notes,
) -> Solution:
    learned, panel = evaluated.learned, evaluated.panel
    variables = (variable for term in recipe.parsed.all_terms for variable in term.variables)
    lead = max([0, *(-lag for v in variables for _, lag in form_of(v, learned).reach)])
    rows: BoolArray = (first <= period) & (period <= last - lead)  # later ones look beyond its end
    if not (learned.from_other_rows and rows.any()):
        return recipe.estimate(evaluated.branch(notes, recipe.scope), rows)
    return recipe.estimate_until(panel, panel.periods[rows].max() + lead, rows, notes)
