"""Plots. Each draws on the axes it is given, or on a new figure, and returns them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError, require
from dcpanel.panel.problem import INTERCEPT
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.validation import check_names
from dcpanel.support.wording import counted, listed, listing, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette. Markers differ too, so nothing rests on colour alone.
COLORS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
_MARKERS = "osD^vPX"
GREY = "#555555"
_LONGEST_LABEL = 30
_R2 = "R\N{SUPERSCRIPT TWO}"
_MOST_NAMED = 60


def one_panel(ax: Axes | None, width: float, height: float) -> Axes:
    """The user's axes, or else new ones of this size in inches."""
    return several_panels(None if ax is None else [ax], 1, width, height)[0]


def several_panels(
    axes: Sequence[Axes] | None, count: int, width: float, height: float, most_columns: int = 4
) -> list[Axes]:
    if axes is None:
        return _new_axes(count, width, height, most_columns)
    if not all(hasattr(ax, "figure") for ax in np.ravel(np.array(axes, object))):
        raise DcpanelError(
            "That argument is for matplotlib's axes to draw on. Give the others by their names, "
            "as in plot_component(component=2)."
        )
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


def time_axis(ax: Axes, index: pd.Index) -> Any:
    """Set the ticks for `index`, and return it as values to plot against."""
    from matplotlib import dates, ticker

    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif pd.api.types.is_numeric_dtype(times):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=times.dtype.kind in "iu"))
    else:
        places = np.arange(len(times))[:: max(len(times) // 3, 1)]
        ax.set_xticks(places, [literal(label) for label in times[places]])
        return np.arange(len(times))
    return times


def look_of(number: int) -> dict[str, Any]:
    return {"color": COLORS[number % len(COLORS)], "marker": _MARKERS[number % len(_MARKERS)]}


def finish(ax: Axes, title: str, xlabel: str = "", ylabel: str = "") -> Axes:
    ax.set_title(literal(title), loc="left", fontsize=11)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: object) -> str:
    """matplotlib would typeset what lies between two dollar signs."""
    return show(label).replace("$", r"\$")


def chosen_terms(terms: str | Sequence[str] | None, known: pd.Index) -> list[str]:
    """The terms to plot: by default all but the intercept."""
    slopes = [term for term in known if term != INTERCEPT] or list(known)
    names = slopes if terms is None or not len(terms) else listed(terms)
    check_names(names, known, "There is no term")
    return names


def plot_groups(
    params: pd.DataFrame, margins: pd.DataFrame, families: list[int], axes: Sequence[Axes] | None
) -> list[Axes]:
    """Frames are terms by groups. Groups of one family look alike, and family -1 is black."""
    terms = list(params.index)
    width = 1.7 + 0.07 * max(map(len, params.columns))
    panels = several_panels(axes, len(terms), width, 0.9 + 0.2 * params.shape[1])
    for ax, term in zip(panels, terms, strict=True):
        rows = zip(params.loc[term], margins.loc[term], families, strict=True)
        for row, (value, margin, family) in enumerate(rows):
            look = look_of(family) if family >= 0 else {"color": "black", "marker": "o"}
            ax.errorbar(value, -row, xerr=margin, ms=4, lw=1, **look)
        ax.axvline(0, color=GREY, lw=0.6)
        ax.set_yticks(-np.arange(params.shape[1]), [literal(g) for g in params.columns], fontsize=8)
        ax.margins(y=0.15)
        ax.locator_params(axis="x", nbins=3)
        ax.ticklabel_format(axis="x", scilimits=(-3, 5))
        ax.tick_params(axis="x", labelsize=8)
        finish(ax, term)
    return panels


def plot_rolling(
    params: pd.DataFrame, margins: pd.DataFrame, whole: pd.Series, axes: Sequence[Axes] | None
) -> list[Axes]:
    """Frames are window ends by terms. `whole` has the estimates from the whole sample."""
    panels = several_panels(
        axes, params.shape[1], 3.8, 2.6, most_columns=2 if params.shape[1] < 5 else 3
    )
    for ax, term in zip(panels, params.columns, strict=True):
        times, values, margin = time_axis(ax, params.index), params[term], margins[term]
        ax.axhline(0, color=GREY, lw=0.6)
        ax.axhline(whole.get(term, np.nan), color=COLORS[1], ls="--", lw=1)
        ax.fill_between(times, values - margin, values + margin, color=COLORS[0], alpha=0.2, lw=0)
        ax.plot(times, values, ".-", color=COLORS[0], ms=3)
        finish(ax, term, "End of window (band: 95%; dashed: all periods)")
    return panels


def plot_over_time(tidy: pd.DataFrame, title: str, outcome: str, ax: Axes | None) -> Axes:
    """`tidy` is by the periods since a start."""
    ax = one_panel(ax, 6.4, 3.8)
    periods = time_axis(ax, tidy.index)
    ax.axhline(0, color=GREY, lw=0.6)
    if periods.min() < 0:
        ax.axvline(-0.5, color=GREY, ls="--", lw=0.8)
    ax.fill_between(periods, tidy.lower, tidy.upper, color=COLORS[0], alpha=0.2, lw=0)
    ax.plot(periods, tidy.estimate, "o-", color=COLORS[0], ms=3 * (len(tidy) <= _MOST_NAMED))
    return finish(ax, title, str(tidy.index.name), f"Effect on {literal(outcome)} (band: 95%)")


def plot_counterfactual(cells: pd.DataFrame, entity: str, outcome: str, ax: Axes | None) -> Axes:
    ax = one_panel(ax, 6.4, 3.8)
    times = time_axis(ax, cells.index)
    ax.axvline(times[(cells.since >= 0).argmax()], color=GREY, ls="--", lw=0.8)
    ax.plot(times, cells.actual, color="black", label="Actual")
    ax.plot(times, cells.counterfactual, color=COLORS[0], ls="--", label="Without the treatment")
    ax.legend(frameon=False)
    return finish(ax, entity, ylabel=literal(outcome))


def plot_breaks(
    path: pd.DataFrame,
    regimes: Sequence[pd.DataFrame],
    edges: IntArray,
    ranges: IntArray | None,
    axes: Sequence[Axes] | None,
) -> list[Axes]:
    """`path` is periods by terms. `edges` and the dates' `ranges` are places among its periods."""
    count = path.shape[1]
    panels = several_panels(axes, count, 7 if count == 1 else 3.8, 2.8, 2 if count < 5 else 3)
    label = "Grey: moving estimate; blue: regimes (95%)"
    for ax, term in zip(panels, path.columns, strict=True):
        times = time_axis(ax, path.index)
        ax.plot(times, path[term], color=GREY, lw=1)
        for regime, first, stop in zip(regimes, edges, edges[1:], strict=False):
            row, span = regime.loc[term], times[[first, min(stop, len(times) - 1)]]
            ax.fill_between(span, row.lower, row.upper, color=COLORS[0], alpha=0.2, lw=0)
            ax.plot(span, [row.estimate] * 2, color=COLORS[0], lw=2)
        for date in edges[1:-1]:
            ax.axvline(times[date], color=COLORS[1], ls="--", lw=1)
        for earliest, latest in [] if ranges is None else ranges:
            ax.axvspan(times[earliest], times[latest], color=COLORS[1], alpha=0.12, lw=0)
        finish(
            ax, term, label if ranges is None else f"{label}\nOrange: the date and its 95% range"
        )
    return panels


def plot_backtest(gains: pd.DataFrame, ax: Axes | None) -> Axes:
    """`gains` are periods by kinds of slopes: the R-squared of all predictions up to then."""
    ax = one_panel(ax, 7.5, 3.6)
    times = time_axis(ax, gains.index)
    ax.axhline(0, color=GREY, lw=0.6)
    floor = -1.0  # one very poor line must not flatten the others
    for k, (name, values) in enumerate(gains.items()):
        label = f"{name} slopes ({values.iloc[-1]:,.2f})"
        ax.plot(times, values, label=label, ms=4, markevery=0.1, **look_of(k))
    ax.set_ylim(max(ax.get_ylim()[0], floor), min(max(gains.max(axis=None), 0) + 0.1, 1))
    ax.legend(frameon=False)
    return finish(ax, "Out-of-sample fit", ylabel=f"{_R2} up to each period")


def plot_eigenvalues(spectra: dict[str, tuple[FloatArray, int]], ax: Axes | None) -> Axes:
    """`spectra` holds the leading shares of the variance, and how many were kept as factors."""
    ax = one_panel(ax, 6.5, 3.6)
    for k, (name, (shares, count)) in enumerate(spectra.items()):
        if len(shares):
            numbers, look = np.arange(1, len(shares) + 1), look_of(k)
            ax.plot(numbers, shares, mfc="white", label=literal(f"{name} ({count} chosen)"), **look)
            ax.plot(numbers[:count], shares[:count], ls="", **look)
    ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return finish(ax, "Eigenvalues", "Component (filled: kept as a factor)", "Share of variance")


def plot_defactoring(series: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    """`series` has the columns `instrument` and `left`, which is the instrument defactored."""
    ax = one_panel(ax, 8.5, 3.6)
    times, common = time_axis(ax, series.index), series.instrument - series.left
    ax.axhline(0, color=GREY, lw=0.6)
    ax.plot(times, series.instrument, color="#bbbbbb", lw=3, label="before defactoring")
    ax.plot(times, common, color=COLORS[1], lw=1.3, ls="--", label="common part")
    ax.plot(times, series.left, color=COLORS[0], lw=1, label="what is left")
    ax.margins(y=0.2)
    ax.legend(frameon=False, ncols=3, loc="upper center")
    return finish(ax, title, ylabel="Net of its mean and any market terms")


def plot_component(
    component: pd.Series,
    fitted: FloatArray,
    number: int,
    rsquared: pd.Series,
    proxies: Sequence[str],
    ax: Axes | None,
) -> Axes:
    """`rsquared` is by the components' numbers, of which this one has `number`."""
    ax = one_panel(ax, 7.5, 3.4)
    times, is_long = time_axis(ax, component.index), len(component) > 150
    source = listing(proxies) or "no proxy"
    if len(source) > _LONGEST_LABEL:
        source = counted(len(proxies), "proxy")
    name = "leading component" if number == 1 else f"component {number}"
    fit = literal(f"fit from {source} ({_R2} = {rsquared[number]:.2f})")
    ax.axhline(0, color=GREY, lw=0.6)
    # Over many periods a full line for the component would bury its fit.
    faint: dict[str, Any] = {"lw": 0.6, "alpha": 0.5} if is_long else {}
    ax.plot(times, component, color=COLORS[0], label=name, **faint)
    ax.plot(times, fitted, color=COLORS[1], ls="-" if is_long else "--", label=fit)
    ax.margins(y=0.2)
    ax.legend(frameon=False, ncols=2, loc="upper center")
    if number == 1:
        return finish(ax, "The residuals' common component")
    leading = f"the leading one has {_R2} = {rsquared[1]:.2f}"
    return finish(ax, f"Component {number} of the residuals ({leading})")


def plot_path(path: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = one_panel(ax, 6.5, 1.6 + 0.3 * len(path))
    rows, added = -np.arange(len(path)), (path.action == "added").to_numpy(bool)
    ax.barh(rows, path.statistic.abs(), 0.6, color=np.where(added, COLORS[0], "#bbbbbb").tolist())
    if path.critical.notna().any():
        ax.plot(path.critical, rows, "|", color="black", ms=18, mew=2)
    ax.set_yticks(rows, [literal(f"{step.proxy} ({step.action})") for step in path.itertuples()])
    return finish(ax, "Selection path", "Absolute statistic; the tick is its critical value")


def plot_shapley(shares: pd.DataFrame, exact: bool, ax: Axes | None) -> Axes:
    """`shares` are proxies by components, the leading one first."""
    shares, count = shares.iloc[shares.sum(axis=1).argsort()], shares.shape[1]
    ax = one_panel(ax, 6.5, 1.6 + 0.15 * len(shares) * (count + 1))
    height = 0.6 if count == 1 else 0.8 / count
    for k, (number, column) in enumerate(shares.items()):
        rows = np.arange(len(shares)) + ((count - 1) / 2 - k) * height
        label = f"component {number} ({_R2} = {column.sum():.2f})"
        bars = ax.barh(rows, column, height, color=look_of(k)["color"], label=label)
        ax.bar_label(bars, fmt="%.2f", padding=3)
    ax.set_yticks(range(len(shares)), [literal(name) for name in shares.index])
    ax.margins(x=0.1)
    title = "Shapley shares" + ("" if exact else " (sampled)")
    if count == 1:
        return finish(ax, title, f"Part of the {_R2} of {shares.sum().iloc[0]:.2f}")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return finish(ax, title, f"Part of each component's {_R2}")


def plot_mcc(means: pd.DataFrame, design: list[str], axes: Sequence[Axes] | None) -> list[Axes]:
    designs = means.groupby(design, sort=False)
    panels = several_panels(axes, len(designs), 4.6, 3.2, most_columns=2)
    for ax, (values, cells) in zip(panels, designs, strict=True):
        table = cells.pivot(index=["T", "n"], columns="method", values="MCC")
        for k, method in enumerate(means.method.unique()):
            ax.plot(range(len(table)), table[method], ms=4, label=method, **look_of(k))
        ax.set_xticks(range(len(table)), [f"{t}\n{n}" for t, n in table.index], fontsize=8)
        ax.set_ylim(min(0, means.MCC.min()), 1.04)
        title = ", ".join(f"{name} = {value:g}" for name, value in zip(design, values, strict=True))
        finish(ax, title, "Periods T, above irrelevant candidates n", "MCC")
    panels[0].legend(frameon=False, loc="lower right")
    return panels


def plot_exposures(
    term: str,
    groups: dict[str, tuple[pd.Series, pd.Series]],
    margins: pd.Series,
    is_exposed: pd.Series | None,
    is_noisy: bool,
    ax: Axes | None,
) -> Axes:
    """`groups` holds each group's coefficients by entity, and the tidy row of their mean.

    If `is_exposed` is given, the other entities' markers are hollow.
    """
    params = pd.concat([values for values, _ in groups.values()])
    ax = _tall_panel(ax, len(params))
    names: list[object] = []
    handles = []
    for k, (members, mean) in enumerate(groups.values()):
        values = members.dropna().sort_values()
        rows = len(names) + np.arange(len(values))
        names += list(values.index)
        look = look_of(k)
        handles.append(
            ax.errorbar(values, rows, xerr=margins[values.index], ls="", ms=3.5, lw=0.8, **look)
        )
        if is_exposed is not None:
            hollow = ~is_exposed[values.index].to_numpy()
            ax.plot(values[hollow], rows[hollow], ls="", ms=3.5, mfc="white", zorder=3, **look)
        reach = [len(names) - len(values) - 0.5, len(names) - 0.5]
        ax.plot([mean.estimate] * 2, reach, color=look["color"], lw=1.5)
        ax.fill_betweenx(reach, mean.lower, mean.upper, color=look["color"], alpha=0.15, lw=0)
    _name_rows(ax, names)
    label = "Coefficient and 95% interval; line and band: group mean"
    label += _fit_the_scale(ax, params)
    if is_noisy:
        label += "\nThese differences are mostly noise: see .shrink()"
    if is_exposed is not None:
        label += "\nFilled: clearly not zero (5% chance that any is wrongly filled)"
    _legend(ax, handles, list(groups))
    return finish(ax, f"Exposure to {term}", label)


def plot_shrunk(
    term: str, groups: dict[str, pd.Series], margins: pd.Series, own: pd.Series, ax: Axes | None
) -> Axes:
    """`groups` holds each group's shrunk exposures by entity. Those with no `own` are hollow."""
    ax = _tall_panel(ax, len(own))
    names: list[object] = []
    handles = []
    for k, members in enumerate(groups.values()):
        values, look = members.sort_values(), look_of(k)
        rows, hollow = len(names) + np.arange(len(values)), own[values.index].isna().to_numpy()
        names += list(values.index)
        handles.append(
            ax.errorbar(values, rows, xerr=margins[values.index], ls="", ms=3.5, lw=0.8, **look)
        )
        ax.plot(values[hollow], rows[hollow], ls="", ms=3.5, mfc="white", zorder=3, **look)
    # A wild own estimate must not squeeze the intervals into a line.
    low, high = ax.get_xlim()
    ax.plot(own[names], range(len(names)), "|", color=GREY, ms=6)
    ax.set_xlim(max(ax.get_xlim()[0], 2 * low - high), min(ax.get_xlim()[1], 2 * high - low))
    _name_rows(ax, names)
    _legend(ax, handles, list(groups))
    label = "Shrunk exposure and 95% interval; tick: own estimate, if in range"
    label += "\nHollow: no estimate of its own" if own.isna().any() else ""
    return finish(ax, f"Exposure to {term}", label)


def plot_variance_shares(shares: pd.DataFrame, ax: Axes | None) -> Axes:
    """`shares` are entities or groups by layers. Any `proxies` are a part of `common`."""
    ax = _tall_panel(ax, max(len(shares), 6))
    rows, left = np.arange(len(shares))[::-1], np.zeros(len(shares))
    height = 0.8 if len(shares) <= _MOST_NAMED else 1.0
    colors = {
        "own": COLORS[1],
        "market": COLORS[0],
        "common": COLORS[2],
        "idiosyncratic": "#cccccc",
    }
    for layer, color in colors.items():
        ax.barh(rows, shares[layer], height, left, color=color, label=layer)
        if layer == "common" and "proxies" in shares:
            look: dict[str, Any] = {
                "fill": False,
                "hatch": "////",
                "lw": 0,
                "label": "common: the proxies",
            }
            ax.barh(rows, shares.proxies, height, left, **look)
        left = left + shares[layer].to_numpy()
    _name_rows(ax, list(shares.index[::-1]))
    ax.set(xlim=(0, 1), ylim=(-0.6, len(shares) - 0.4))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return finish(ax, "Where the risk comes from", "Share of the outcome's variance")


def _tall_panel(ax: Axes | None, rows: int) -> Axes:
    return one_panel(ax, 7, 1.5 + 0.15 * min(rows, _MOST_NAMED))


def _name_rows(ax: Axes, names: Sequence[object]) -> None:
    ax.axvline(0, color=GREY, lw=0.6)
    if len(names) <= _MOST_NAMED:
        ax.set_yticks(range(len(names)), [literal(name) for name in names], fontsize=7)
    else:
        ax.set_yticks([])


def _fit_the_scale(ax: Axes, params: pd.Series) -> str:
    """Use a log scale if a few values dwarf the rest. It returns the words for the label."""
    typical = params.abs().median()
    if not params.abs().max() > 50 * typical > 0:
        return ""
    ax.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(typical)))
    return " (log scale)"


def _legend(ax: Axes, handles: Sequence[Any], groups: Sequence[str]) -> None:
    if len(groups) > 1:
        labels = list(map(literal, groups))
        ax.legend(handles, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
