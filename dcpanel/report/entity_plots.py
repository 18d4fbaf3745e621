"""Plots with one row for each entity."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.report.axes import COLORS, GREY, Z, finish, literal, look_of, one_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 60


def plot_exposures(
    term: str,
    groups: dict[str, tuple[pd.Series, pd.Series]],
    errors: pd.Series,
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
            ax.errorbar(values, rows, xerr=Z * errors[values.index], ls="", ms=3.5, lw=0.8, **look)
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
    term: str, groups: dict[str, pd.Series], errors: pd.Series, own: pd.Series, ax: Axes | None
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
            ax.errorbar(values, rows, xerr=Z * errors[values.index], ls="", ms=3.5, lw=0.8, **look)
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
