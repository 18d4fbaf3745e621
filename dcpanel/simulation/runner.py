"""Run a Monte Carlo study through joblib, and hold its results."""

from __future__ import annotations

import contextlib
import json
import os
import threading
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, DcpanelError, gathering, warn
from dcpanel.report.plots import plot_mcc
from dcpanel.report.table import Table, frame_table
from dcpanel.results.base import Result
from dcpanel.simulation.studies import STUDIES, Cell, Measures, Study
from dcpanel.support.files import locked, replace_file
from dcpanel.support.progress import in_parallel, progress
from dcpanel.support.validation import (
    check_between,
    check_choice,
    check_count,
    check_dict,
    check_jobs,
)
from dcpanel.support.wording import counted
from dcpanel.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The tests hold these to the same numbers in every release, so any checkpoint of theirs is valid.
_SETTLED = ("mtb", "joint")
_DRAWS_PER_TASK = 10
_SMALLEST = {"T": 12, "N": 8, "n": 1, "r": 1, "lags": 1, "uneven": 0, "heavy": 0}
FORMAT = "dcpanel-montecarlo"
VERSION = 1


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


def monte_carlo(
    design: str = "paper",
    *,
    methods: str | Sequence[str] | None = None,
    draws: int = 500,
    seed: int = 0,
    grid: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> MonteCarloResults:
    """Run a simulation study. Results depend on `seed`, and not on the number of workers.

    Parameters
    ----------
    design
        Which study to run. Three compare the selectors: "paper" (the source paper's Appendix C),
        "unrelated" (no candidate matters) and "noisy" (proxies measure the factors with error).
        "stage1" and "pooled" measure bias, root mean squared error and coverage. "trust" tests
        the presets and `check()`, and "planted" tests Stage 2 beside persistent market terms.
    methods
        What to compare. These are selectors, by default "mtb" and "joint". For "stage1" and
        "pooled" they are values of `vcov`, for "trust" they are presets, and for "planted" they
        are "raw" and "net". All methods see the same draws.
    draws, seed
        The number of simulated samples in each cell of the grid, and the random seed.
    grid
        Other values for some of the design's axes, such as `{"T": [50], "n": [25, 50]}`.
    n_jobs
        The number of workers, as in joblib, and by default one. Inside
        `joblib.parallel_config(backend="dask")` the draws run on the cluster.
    checkpoint
        A file that keeps each finished cell, so that the same call resumes the run. Cells from a
        version whose numbers may differ are run again, with a warning.

    Returns
    -------
    MonteCarloResults
        It holds the means over the draws, for each cell and method.

    Examples
    --------
    >>> study = dc.monte_carlo(draws=20, grid={"r": 2, "phi": 1, "T": 50, "n": 25})
    >>> study.tidy().method.tolist()
    ['mtb', 'joint']
    """
    check_choice("design", design, STUDIES)
    check_count("draws", draws, minimum=1)
    check_count("seed", seed)
    check_jobs(n_jobs)
    study = STUDIES[design]
    if isinstance(methods, str):
        methods = [methods]
    elif not methods:
        methods = study.default_methods
    for method in methods:
        check_choice("method", method, study.methods)

    keys: list[dict[str, Any]] = [
        {"design": design, "cell": cell, "method": method, "draws": int(draws), "seed": int(seed)}
        for cell in study.cells(_read_grid(grid or {}, study))
        for method in dict.fromkeys(methods)
    ]
    for key in keys:
        if key["method"] not in _SETTLED:
            key["version"] = __version__
    store = Checkpoint(checkpoint)
    if stale := sum(store.has_only_from_other_versions(key) for key in keys):
        warn(
            f"{checkpoint} has {counted(stale, 'result')} from another version of dcpanel, whose "
            "numbers may differ. They stay in the file, but this run makes them anew."
        )
    _run_missing(design, keys, store, draws, seed, n_jobs)

    rows = []
    for key in keys:
        for term, means in store.get(key).items():
            labels = {**key["cell"], "method": key["method"]}
            if term:
                labels["term"] = term
            rows.append(labels | means)
    return MonteCarloResults(study.title, pd.DataFrame(rows), list(study.axes), draws, seed)


def _run_missing(
    design: str,
    keys: list[dict[str, Any]],
    store: Checkpoint,
    draws: int,
    seed: int,
    n_jobs: int | None,
) -> None:
    """Run the draws of each of the `keys` that the `store` lacks, and store their averages."""
    batches = [range(draws)[k : k + _DRAWS_PER_TASK] for k in range(0, draws, _DRAWS_PER_TASK)]
    tasks = [(key, batch) for key in keys if store.get(key) is None for batch in batches]
    arguments = ((design, key["cell"], key["method"], seed, batch) for key, batch in tasks)
    finished = in_parallel(_run, arguments, n_jobs)
    measures: list[Measures] = []
    for number, result in enumerate(progress(finished, design, len(tasks), patience=0.5)):
        measures += result
        if len(measures) == draws:
            store.put(tasks[number][0], _average(measures))
            measures = []


def _run(design: str, cell: Cell, method: str, seed: int, draws: range) -> list[Measures]:
    from threadpoolctl import threadpool_limits

    stream = zlib.crc32(json.dumps([design, cell], sort_keys=True).encode())
    # The number of BLAS threads changes the last digits, and joblib sets it from n_jobs. The
    # limit may hold for the whole process, so threads that overlap must leave it alone.
    is_alone = threading.current_thread() is threading.main_thread()
    with threadpool_limits(1) if is_alone else contextlib.nullcontext(), gathering():
        generators = (np.random.default_rng([seed, stream, draw]) for draw in draws)
        return [STUDIES[design].draw(rng, cell, method) for rng in generators]


def _average(measures: list[Measures]) -> Measures:
    means = {}
    for term, names in measures[0].items():
        values = {name: float(np.mean([draw[term][name] for draw in measures])) for name in names}
        if "MSE" in values:
            values["RMSE"] = values.pop("MSE") ** 0.5
        means[term] = values
    return means


def _read_grid(grid: dict[str, Any], study: Study) -> dict[str, list[Any]]:
    check_dict("grid", grid, '{"T": [25, 50]}')
    axes = {}
    for axis, given in grid.items():
        check_choice("grid axis", axis, study.axes)
        values = list(given) if np.iterable(given) else [given]
        if not values:
            raise DcpanelError(f"The grid has no value for {axis}. List at least one.")
        for value in values:
            bound = 1 if axis in ("rho", "gaps") else np.inf
            check_between(axis, value, -bound, bound)
            if axis in _SMALLEST:
                check_count(axis, value, _SMALLEST[axis])
        # 1 and 1.0 must name the same cell, and so the same random stream.
        axes[axis] = list(dict.fromkeys(int(v) if v == int(v) else float(v) for v in values))
    return axes


class Checkpoint:
    """Results by key. A key holds all that they depend on, so runs can share one file."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.cells: dict[str, Any] = {}
        if self.path is not None and self.path.exists():
            self.cells = _read(self.path)
        else:
            self._write()  # find out now, not after the first cell, if it cannot be written

    def get(self, key: dict[str, Any]) -> Any:
        return self.cells.get(json.dumps(key, sort_keys=True))

    def has_only_from_other_versions(self, key: dict[str, Any]) -> bool:
        wanted = {**key, "version": None}
        keys = ({**json.loads(text), "version": None} for text in self.cells)
        return self.get(key) is None and wanted in keys

    def put(self, key: dict[str, Any], result: Any) -> None:
        self.cells[json.dumps(key, sort_keys=True)] = result
        self._write()

    def _write(self) -> None:
        """Add our cells to the file's, which another run may have added to."""
        if self.path is None:
            return
        with locked(self.path):
            if self.path.exists():
                self.cells = _read(self.path) | self.cells
            content = {"format": FORMAT, "version": VERSION, "cells": self.cells}
            replace_file(self.path, json.dumps(content, indent=1).encode())


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        is_ours = content["format"] == FORMAT
        version = int(content["version"])
        cells = dict(content["cells"])
    except (OSError, ValueError, KeyError, TypeError):
        is_ours = False
    if not is_ours:
        raise DataError(
            f"{path} is not a dcpanel checkpoint. It was not changed. Name another file."
        )
    if version > VERSION:
        raise DataError(
            f"{path} was written by a later version of dcpanel. Upgrade, or name another file."
        )
    return cells
