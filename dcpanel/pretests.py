"""Tests of one variable, before a model is chosen: cross-sectional dependence and unit roots."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from dcpanel.engine import unit_root
from dcpanel.engine.dependence import moving
from dcpanel.io.frames import as_frame
from dcpanel.panel.scope import caller_scope
from dcpanel.panel.variables import Variables, refuse_model_options
from dcpanel.results import hypothesis
from dcpanel.results.hypothesis import HypothesisTest
from dcpanel.validation import check_choice, check_count
from dcpanel.wording import counted, listing

_TRENDS = {"none": 0, "drift": 1, "trend": 2}


def cd_test(
    data: Any,
    variable: str,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    freq: str | float | None = None,
    subset: Any = None,
    spatial_weights: Any = None,
    kind: str = "plain",
    factors: int | None = None,
    **refused: Any,
) -> HypothesisTest:
    """Pesaran's test of cross-sectional dependence (CD) in one variable.

    `variable` is a column's name, or an expression such as `"D.log(y)"` or `"ret - RF"`. `data`,
    `entity`, `time`, `freq`, `subset` and `spatial_weights` are as for `fit`, whose other
    arguments are refused. A small `pval` says that the entities move together, so a model needs
    factors. An entity whose value never changes is left out, with a warning.

    `kind="weighted"` is for a variable from which factors were removed. `kind="star"` removes
    `factors` itself, by default as many as the eigenvalue ratio finds, and tests what is left.

    Examples
    --------
    >>> test = dc.cd_test(dc.datasets.munnell(), "D.log(GSP)", entity="STATE", time="YR")
    >>> test.pval < 0.01
    True
    """
    refuse_model_options("cd_test", refused)
    hypothesis.check_cd_options(kind, factors)
    frame = as_frame(data, "data")
    source = Variables(frame, entity, time, freq, subset, spatial_weights, caller_scope())
    tested = source.read(variable)
    values = np.where(source.chosen, source.values(tested), np.nan)
    source.report_gaps()
    moves = moving(values, source.sizes(tested))
    if len(still := source.grid.entities[source.chosen.any(axis=1) & ~moves]) and moves.sum() > 1:
        source.notes.warn(
            f"Left out {counted(len(still), 'entity')} in which {tested.label} is missing or "
            f"never changes: {listing(still)}."
        )
    test = hypothesis.cd_test(values[moves], kind, factors)
    return replace(test, null=f"{tested.label} is uncorrelated across entities")


def cips_test(
    data: Any,
    variable: str,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int = 1,
    deterministic: str = "drift",
    freq: str | float | None = None,
    subset: Any = None,
    spatial_weights: Any = None,
    **refused: Any,
) -> HypothesisTest:
    """Pesaran's (2007) panel unit root test (CIPS), which allows for one common factor.

    `stat` is the mean of the entities' t ratios, from Dickey-Fuller regressions with `lags`
    lagged changes and the cross-sectional averages. `deterministic` is "none", "drift" or
    "trend". A short entity's ratio is clipped at Pesaran's limits. A small `pval` says that some
    entities are stationary. It comes from 1,000 seeded draws of the null for a panel of this
    shape. `data`, `variable`, `entity`, `time`, `freq`, `subset` and `spatial_weights` are as for
    `cd_test`, and other arguments are refused.

    Examples
    --------
    >>> test = dc.cips_test(dc.datasets.munnell(), "log(GSP)", entity="STATE", time="YR")
    >>> test.pval > 0.1
    True
    """
    refuse_model_options("cips_test", refused)
    check_count("lags", lags)
    check_choice("deterministic", deterministic, _TRENDS)
    frame = as_frame(data, "data")
    source = Variables(frame, entity, time, freq, subset, spatial_weights, caller_scope())
    tested, grid, trends = source.read(variable), source.grid, _TRENDS[deterministic]
    values = source.values(tested)
    source.evaluator.check_reach(f"lags={lags}", lags + 1)
    source.report_gaps()

    level = grid.shift(values, 1, np.nan)
    changes = [grid.shift(values - level, lag, np.nan) for lag in range(1, lags + 1)]
    series = np.stack([*changes, level, values - level], axis=1)
    observed = np.isfinite(series.sum(axis=1)) & source.chosen
    needed = unit_root.coefficients(lags, trends) + 1
    observed &= observed.sum(axis=1, keepdims=True) >= needed
    observed &= moving(np.where(observed, level, np.nan), source.sizes(tested))[:, None]
    ratios = np.full(len(values), np.nan)
    if (periods := observed.any(axis=0)).any():
        read = observed | grid.shift(observed, -1, False)
        common = grid.shift(unit_root.chained_mean(np.where(read, values, np.nan)), 1, np.nan)
        ratios = unit_root.cadf(
            np.where(observed[:, None], series, 0.0)[..., periods],
            observed[:, periods],
            common[periods],
            unit_root.trend_terms(grid.calendar.ticks[periods].astype(float), trends),
        )

    null = f"{tested.label} has a unit root in every entity"
    test, used = HypothesisTest("Pesaran's CIPS", null, symbol="t"), np.isfinite(ratios)
    if used.sum() < 2:
        return replace(
            test, reason=f"It needs two entities that vary over {needed + lags + 1} periods."
        )
    if len(left_out := grid.entities[source.chosen.any(axis=1) & ~used]):
        source.notes.warn(
            f"Left out {counted(len(left_out), 'entity')} that is constant or has under "
            f"{needed} usable periods: {listing(left_out)}.",
            "Fewer lags would keep more.",
        )
    stat, pval = unit_root.cips(ratios[used], observed[used].sum(axis=1), int(lags), trends)
    return replace(test, stat=stat, pval=pval)
