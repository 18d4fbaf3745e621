"""Plots. Each draws on the axes it is given, or on a new figure, and returns them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError, check_names, require, show
from dcpanel.panel.problem import INTERCEPT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dcpanel.engine.factors import Factors
    from dcpanel.results.exposures import EntityEstimates
    from dcpanel.results.groups import GroupEstimates
    from dcpanel.results.selection import Selection

# Okabe and Ito's palette. Markers differ too, so nothing rests on colour alone.
_COLORS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
_MARKERS = "osD^vPX"
_GREY = "#555555"
_Z = 1.959964
_MOST_NAMED = 60


def plot_exposures(
    res: EntityEstimates, groups: GroupEstimates, term: str, ax: Axes | None
) -> Axes:
    check_names([term], res.params.index, "There is no term")
    params, errors = res.entity_params[term], res.entity_std_errors[term]
    ax = ax or _new_axes(1, 7, 1.5 + 0.15 * min(len(params), _MOST_NAMED))[0]
    # With several groupings, only the first can be drawn without repeating entities.
    shown = [group for group in groups._groups.values() if group.family == 0]
    names: list[object] = []
    handles = []
    for k, group in enumerate(shown or groups._groups.values()):
        values = params[group.members].dropna().sort_values()
        rows = len(names) + np.arange(len(values))
        names += list(values.index)
        look = _look(k)
        handles.append(
            ax.errorbar(values, rows, xerr=_Z * errors[values.index], ls="", ms=3.5, lw=0.8, **look)
        )
        mean = groups[group.label].tidy().loc[term]
        reach = [len(names) - len(values) - 0.5, len(names) - 0.5]
        ax.plot([mean.estimate] * 2, reach, color=look["color"], lw=1.5)
        ax.fill_betweenx(reach, mean.lower, mean.upper, color=look["color"], alpha=0.15, lw=0)
    ax.axvline(0, color=_GREY, lw=0.6)
    if len(names) <= _MOST_NAMED:
        ax.set_yticks(range(len(names)), [_literal(name) for name in names], fontsize=7)
    else:
        ax.set_yticks([])
    label = "Coefficient and 95% interval; line and band: group mean"
    typical = params.abs().median()
    if params.abs().max() > 50 * typical > 0:
        ax.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(typical)))
        label += " (log scale)"
    if shown:
        labels = [_literal(group.label) for group in shown]
        ax.legend(handles, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return _finish(ax, f"Exposure to {term}", label)


def plot_groups(
    groups: GroupEstimates, terms: Sequence[str] | None, axes: Sequence[Axes] | None
) -> list[Axes]:
    params, errors = groups.params, groups.std_errors
    terms = [terms] if isinstance(terms, str) else terms or group_terms(groups)
    check_names(terms, params.index, "There is no term")
    width = 1.7 + 0.07 * max(map(len, params.columns))
    panels = _panels(axes, len(terms), width, 0.9 + 0.2 * params.shape[1])
    for ax, term in zip(panels, terms, strict=True):
        for row, group in enumerate(groups._groups.values()):
            look = _look(group.family) if group.family >= 0 else {"color": "black", "marker": "o"}
            value, error = params.loc[term, group.label], errors.loc[term, group.label]
            ax.errorbar(value, -row, xerr=_Z * error, ms=4, lw=1, **look)
        ax.axvline(0, color=_GREY, lw=0.6)
        ax.set_yticks(
            -np.arange(params.shape[1]), [_literal(g) for g in params.columns], fontsize=8
        )
        ax.margins(y=0.15)
        ax.locator_params(axis="x", nbins=3)
        ax.ticklabel_format(axis="x", scilimits=(-3, 5))
        ax.tick_params(axis="x", labelsize=8)
        _finish(ax, term)
    return panels


def group_terms(groups: GroupEstimates) -> list[str]:
    return [term for term in groups.params.index if term != INTERCEPT] or [INTERCEPT]


def plot_eigenvalues(spectra: dict[str, Factors], ax: Axes | None) -> Axes:
    ax = ax or _new_axes(1, 6.5, 3.6)[0]
    for k, (name, factors) in enumerate(spectra.items()):
        if len(factors.shares):
            numbers, look = np.arange(1, len(factors.shares) + 1), _look(k)
            label = _literal(f"{name} ({factors.count} chosen)")
            ax.plot(numbers, factors.shares, mfc="white", label=label, **look)
            ax.plot(numbers[: factors.count], factors.shares[: factors.count], ls="", **look)
    ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return _finish(ax, "Eigenvalues", "Component (filled: kept as a factor)", "Share of variance")


def plot_component(selection: Selection, ax: Axes | None) -> Axes:
    ax = ax or _new_axes(1, 7.5, 3.4)[0]
    index = selection.component.index
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    fit = f"fit from the selected proxies (R\N{SUPERSCRIPT TWO} = {selection.rsquared:.2f})"
    ax.axhline(0, color=_GREY, lw=0.6)
    ax.plot(times, selection.component, color=_COLORS[0], label="leading component")
    ax.plot(times, selection.fitted_component, color=_COLORS[1], ls="--", label=fit)
    if isinstance(times, pd.DatetimeIndex):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.margins(y=0.2)
    ax.legend(frameon=False, ncols=2, loc="upper center")
    return _finish(ax, "The residuals' common component")


def plot_path(selection: Selection, ax: Axes | None) -> Axes:
    path = selection.path
    ax = ax or _new_axes(1, 6.5, 1.6 + 0.3 * len(path))[0]
    rows, added = -np.arange(len(path)), (path.action == "added").to_numpy(bool)
    ax.barh(rows, path.statistic.abs(), 0.6, color=np.where(added, _COLORS[0], "#bbbbbb").tolist())
    if path.critical.notna().any():
        ax.plot(path.critical, rows, "|", color="black", ms=18, mew=2)
    ax.set_yticks(rows, [_literal(f"{step.proxy} ({step.action})") for step in path.itertuples()])
    return _finish(ax, "Selection path", "Absolute statistic; the tick is its critical value")


def plot_shapley(selection: Selection, ax: Axes | None) -> Axes:
    shares = selection.shapley.sort_values()
    ax = ax or _new_axes(1, 6.5, 1.6 + 0.3 * len(shares))[0]
    ax.bar_label(ax.barh(range(len(shares)), shares, 0.6, color=_COLORS[0]), fmt="%.2f", padding=3)
    ax.set_yticks(range(len(shares)), [_literal(name) for name in shares.index])
    ax.margins(x=0.1)
    title = "Shapley shares" + ("" if selection.shapley_exact else " (sampled)")
    return _finish(ax, title, f"Part of the R\N{SUPERSCRIPT TWO} of {selection.rsquared:.2f}")


def plot_mcc(means: pd.DataFrame, design: list[str], axes: Sequence[Axes] | None) -> list[Axes]:
    designs = means.groupby(design, sort=False)
    panels = _panels(axes, len(designs), 4.6, 3.2, most_columns=2)
    for ax, (values, cells) in zip(panels, designs, strict=True):
        table = cells.pivot(index=["T", "n"], columns="method", values="MCC")
        for k, method in enumerate(means.method.unique()):
            ax.plot(range(len(table)), table[method], ms=4, label=method, **_look(k))
        ax.set_xticks(range(len(table)), [f"{t}\n{n}" for t, n in table.index], fontsize=8)
        ax.set_ylim(min(0, means.MCC.min()), 1.04)
        title = ", ".join(f"{name} = {value:g}" for name, value in zip(design, values, strict=True))
        _finish(ax, title, "Periods T, above irrelevant candidates n", "MCC")
    panels[0].legend(frameon=False, loc="lower right")
    return panels


def _panels(
    axes: Sequence[Axes] | None, count: int, width: float, height: float, most_columns: int = 4
) -> list[Axes]:
    if axes is None:
        return _new_axes(count, width, height, most_columns)
    given = list(np.ravel(np.array(axes, dtype=object)))
    if len(given) < count:
        raise DcpanelError(f"This plot has {count} panels, and got {len(given)} axes. Pass more.")
    return given[:count]


def _new_axes(count: int, width: float, height: float, most_columns: int = 4) -> list[Axes]:
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)
    pyplot = require("matplotlib.pyplot", "Plotting")
    figure = pyplot.figure(figsize=(width * columns, height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _look(number: int) -> dict[str, Any]:
    return {"color": _COLORS[number % len(_COLORS)], "marker": _MARKERS[number % len(_MARKERS)]}


def _finish(ax: Axes, title: str, xlabel: str = "", ylabel: str = "") -> Axes:
    ax.set_title(_literal(title), loc="left", fontsize=11)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _literal(label: object) -> str:
    """matplotlib would typeset what lies between two dollar signs."""
    return show(label).replace("$", r"\$")
