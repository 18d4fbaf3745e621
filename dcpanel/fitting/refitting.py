"""Many refits of one model: one option at a time, or on moving windows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError, gathering
from dcpanel.fitting.recipe import ON_THE_DATA, Recipe, check_changes
from dcpanel.inference.solution import Solution
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.windows import Windows
from dcpanel.results.refits.refit import Refit
from dcpanel.support.arrays import BoolArray
from dcpanel.support.findings import Finding, Notes, caution
from dcpanel.support.progress import Progress, one_job
from dcpanel.support.validation import check_jobs

Done = TypeVar("Done")
_Job = Callable[[Notes, Progress], Solution]
_Data = tuple[Evaluator, BoolArray | None]  # the evaluated variables, and the rows of the subset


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
    rows = [
        (option, *pair) for option, values in axes.items() for pair in _labelled(option, values)
    ]

    @cache
    def shared() -> _Data:
        base, notes = recipe.changed({}, Notes(quiet=True)), Notes(quiet=True)
        panel, chosen = base.place(frame, notes)
        return base.evaluated(panel, notes), chosen

    jobs = [_job(recipe, frame, shared, option, value) for option, _, value in rows]
    refits = _run(jobs, n_jobs, "sensitivity", with_long_run)
    return [(option, label, refit) for (option, label, _), refit in zip(rows, refits, strict=True)]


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
    return _run(jobs, n_jobs, "windows")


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
    return f"no. {number}"


def _job(
    recipe: Recipe, frame: pd.DataFrame, shared: Callable[[], _Data], option: str, value: Any
) -> _Job | Refit:
    """A bad option is found here, so that the caller's scope need not travel to a worker."""
    notes = Notes(quiet=True)
    try:
        changed = recipe.changed({option: value}, notes)
        return partial(_on_data, changed, frame if option in ON_THE_DATA else shared(), notes)
    except DcpanelError as error:
        return Refit.failed(error)


def _on_data(
    recipe: Recipe, data: pd.DataFrame | _Data, earlier: Notes, notes: Notes, progress: Progress
) -> Solution:
    for finding in earlier:
        notes.caution(finding.fact)
    if isinstance(data, pd.DataFrame):
        panel, rows = recipe.place(data, notes)
        return recipe.estimate(recipe.evaluator(panel, notes), rows, progress)
    evaluated, rows = data
    return recipe.estimate(evaluated.branch(notes, recipe.scope), rows, progress)


def _on_window(
    recipe: Recipe,
    evaluated: Evaluator,
    period: np.ndarray,
    first: int,
    last: int,
    notes: Notes,
    progress: Progress,
) -> Solution:
    rows: BoolArray = (first <= period) & (period <= last)
    return recipe.estimate(evaluated.branch(notes, recipe.scope), rows, progress)


def _run(
    jobs: Sequence[_Job | Refit], n_jobs: int | None, label: str, with_long_run: bool = False
) -> list[Refit]:
    return in_turn(partial(_attempt, with_long_run=with_long_run), jobs, n_jobs, label)


def in_turn(
    work: Callable[[Any], Done], jobs: Sequence[Any], n_jobs: int | None, label: str
) -> list[Done]:
    """The results of `work` on each of the `jobs`, under one progress bar."""
    check_jobs(n_jobs)
    finished: Iterable[Done] = map(work, jobs)
    if n_jobs not in (None, 1):
        from joblib import Parallel, delayed

        finished = Parallel(n_jobs, return_as="generator")(delayed(work)(job) for job in jobs)
    return list(Progress(patience=1).over(finished, label, len(jobs)))


def _attempt(job: _Job | Refit, with_long_run: bool) -> Refit:
    if isinstance(job, Refit):
        return job
    notes = Notes(quiet=True)
    try:
        with gathering() as warned, one_job(patience=math.inf):  # one bar serves all the refits
            solution = job(notes, Progress())
    except (DcpanelError, np.linalg.LinAlgError) as error:
        return Refit.failed(error)
    notes.extend(each if isinstance(each, Finding) else caution(str(each)) for each in warned)
    return Refit.of(solution, notes, with_long_run)
