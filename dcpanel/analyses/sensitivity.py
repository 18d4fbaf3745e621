"""How the estimates move when one option changes at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.analyses.refits import (
    Job,
    Refit,
    all_terms,
    gathered,
    lined_up,
    long,
    refits_table,
    run_all,
    wide,
)
from dcpanel.errors import DcpanelError
from dcpanel.estimators.solution import Solution
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.terms.scope import words_in
from dcpanel.recipe import ON_THE_DATA, Recipe, check_changes
from dcpanel.report import plots
from dcpanel.report.table import Table
from dcpanel.results.base import Result
from dcpanel.support.arrays import BoolArray
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.wording import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BASELINE = "baseline"
_Data = tuple[Evaluator, BoolArray | None]  # the evaluated variables, and the rows of the subset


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
        params, margins = (wide(every, p, labels, known).T for p in ("params", "margins"))
        shown = params.loc[plots.chosen_terms(terms, params.index)]
        families = [-1, *pd.factorize(pd.Series(self._options))[0]]
        panels = plots.plot_groups(shown, margins, families, axes)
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
        return refits_table("Sensitivity to one change at a time", "", pairs, terms, self)


def vary(
    recipe: Recipe,
    frame: pd.DataFrame,
    axes: Mapping[str, Any],
    n_jobs: int | None,
    with_long_run: bool,
) -> list[tuple[str, Any, Refit]]:
    """The option, its value and the refit, for each value of each of the `axes`."""
    if not axes:
        raise DcpanelError("Name an option and its values, as in sensitivity(lags=[1, 3]).")
    check_changes(axes)
    lags = axes.get("cce_lags")
    if isinstance(lags, Mapping) and words_in(lags) & words_in([recipe.formula]):
        axes = {**axes, "cce_lags": [lags]}  # its keys are variables, as in fit, and not labels
    rows = [
        (option, *pair) for option, values in axes.items() for pair in _labelled(option, values)
    ]

    @cache
    def shared() -> _Data:
        base, notes = recipe.changed({}, Notes(quiet=True)), Notes(quiet=True)
        panel, chosen = base.place(frame, notes)
        return base.evaluated(panel, notes), chosen

    jobs = [_job(recipe, frame, shared, option, value) for option, _, value in rows]
    refits = run_all(jobs, n_jobs, "sensitivity", with_long_run)
    return [(option, label, refit) for (option, label, _), refit in zip(rows, refits, strict=True)]


def _labelled(option: str, values: Any) -> list[tuple[Any, Any]]:
    """Each value with what stands for it in the table: itself, its key in a dict, or a number."""
    if isinstance(values, Mapping):
        return [(str(label), value) for label, value in values.items()]
    is_mask = option == "subset" and isinstance(values, pd.Series | np.ndarray)
    if is_mask or isinstance(values, str | pd.DataFrame) or not isinstance(values, Iterable):
        values = [values]
    labelled = [(_label(value, number), value) for number, value in enumerate(values, start=1)]
    if not labelled:
        raise DcpanelError(f"{option} has no value to try. List at least one.")
    return labelled


def _label(value: Any, number: int) -> Any:
    if pd.api.types.is_scalar(value):
        return value
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        return ", ".join(value)
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={each}" for name, each in value.items())
    return f"no. {number}"


def _job(
    recipe: Recipe, frame: pd.DataFrame, shared: Callable[[], _Data], option: str, value: Any
) -> Job | Refit:
    """A bad option is found here, so that the caller's scope need not travel to a worker."""
    notes = Notes(quiet=True)
    try:
        changed = recipe.changed({option: value}, notes)
        return partial(_on_data, changed, frame if option in ON_THE_DATA else shared(), notes)
    except DcpanelError as error:
        return Refit.failed(error)


def _on_data(recipe: Recipe, data: pd.DataFrame | _Data, earlier: Notes, notes: Notes) -> Solution:
    for finding in earlier:
        notes.caution(finding.fact)
    if isinstance(data, pd.DataFrame):
        panel, rows = recipe.place(data, notes)
        return recipe.estimate(recipe.evaluator(panel, notes), rows)
    evaluated, rows = data
    return recipe.estimate(evaluated.branch(notes, recipe.scope), rows)
