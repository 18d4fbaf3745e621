"""What all plots share: their axes, colours and labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError, require
from dcpanel.support.wording import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette. Markers differ too, so nothing rests on colour alone.
COLORS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
_MARKERS = "osD^vPX"
GREY = "#555555"
Z = 1.959964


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
