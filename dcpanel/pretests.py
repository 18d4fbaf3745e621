"""Tests of one variable, before a model is chosen: cross-sectional dependence and unit roots."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcpanel.arrays import FloatArray
from dcpanel.engine.unit_root import cadf, null_distribution, trend_terms
from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.io.frames import as_frame
from dcpanel.panel.evaluate import Evaluator
from dcpanel.panel.layout import Panel
from dcpanel.panel.naming import named_terms
from dcpanel.panel.scope import caller_scope
from dcpanel.panel.values import Numbers
from dcpanel.results import hypothesis
from dcpanel.results.hypothesis import HypothesisTest
from dcpanel.validation import check_choice, check_count
from dcpanel.wording import counted, listing

_TRENDS = {"none": 0, "drift": 1, "trend": 2}


def cd_test(
    data: Any, variable: str, *, entity: Hashable | None = None, time: Hashable | None = None
) -> HypothesisTest:
    """Pesaran's test of cross-sectional dependence (CD) in one variable.

    `variable` is a column's name or a term such as `"D.log(y)"`; the other arguments are those
    of `fit`. A small `pval` says that the entities move together, so a model needs factors.

    Examples
    --------
    >>> test = dc.cd_test(dc.datasets.munnell(), "D.log(GSP)", entity="STATE", time="YR")
    >>> test.pval < 0.01
    True
    """
    values, _ = _evaluate(data, variable, entity, time, caller_scope())
    return replace(hypothesis.cd_test(values), null=f"{variable} is uncorrelated across entities")


def cips_test(
    data: Any,
    variable: str,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int = 1,
    deterministic: str = "drift",
) -> HypothesisTest:
    """Pesaran's (2007) panel unit root test (CIPS), which allows for one common factor.

    `stat` is the mean of the entities' t ratios, from Dickey-Fuller regressions with `lags`
    lagged changes and the cross-sectional averages. `deterministic` is "none", "drift" or
    "trend". A small `pval` says that some entities are stationary. It comes from 1,000 draws
    of the null for this panel's size, with a fixed seed. `variable` and the other arguments
    are as for `cd_test`.

    Examples
    --------
    >>> test = dc.cips_test(dc.datasets.munnell(), "log(GSP)", entity="STATE", time="YR")
    >>> test.pval > 0.1
    True
    """
    check_count("lags", lags)
    check_choice("deterministic", deterministic, _TRENDS)
    values, evaluator = _evaluate(data, variable, entity, time, caller_scope())
    evaluator.check_reach(f"lags={lags}", lags + 1)
    grid, trends = evaluator.grid, _TRENDS[deterministic]
    if gaps := grid.calendar.gap_report():
        evaluator.notes.warn(gaps)
    level = grid.shift(values, 1, np.nan)
    changes = [grid.shift(values - level, lag, np.nan) for lag in range(1, lags + 1)]
    series = np.stack([*changes, level, values - level], axis=1)
    observed = np.isfinite(series.sum(axis=1))
    needed = trends + 2 * (lags + 2)
    observed &= observed.sum(axis=1, keepdims=True) >= needed
    periods = observed.any(axis=0)
    ratios = np.full(len(values), np.nan)
    if periods.any():
        series = np.where(observed[:, None], series, 0.0)[..., periods]
        fixed = trend_terms(grid.calendar.ticks[periods].astype(float), trends)
        ratios = cadf(series, observed[:, periods], fixed)

    test = HypothesisTest(
        "Pesaran's CIPS", f"{variable} has a unit root in every entity", symbol="t"
    )
    used = np.isfinite(ratios)
    if used.sum() < 2:
        return replace(
            test, reason=f"It needs two entities that vary over {needed + lags + 1} periods."
        )
    if not used.all():
        evaluator.notes.warn(
            f"Left out {counted(np.sum(~used), 'entity')} that is constant or has under "
            f"{needed} usable periods: {listing(grid.entities[~used])}.",
            "Fewer lags would keep more.",
        )
    stat, length = float(ratios[used].mean()), round(observed[used].sum() / used.sum())
    draws = null_distribution(int(used.sum()), length, int(lags), trends)
    return replace(test, stat=stat, pval=float((1 + np.sum(draws <= stat)) / (1 + len(draws))))


def _evaluate(
    data: Any,
    variable: str,
    entity: Hashable | None,
    time: Hashable | None,
    scope: Mapping[str, Any],
) -> tuple[FloatArray, Evaluator]:
    panel = Panel.of(as_frame(data, "data"), entity, time)
    evaluator = Evaluator(panel, Notes(), scope)
    variables = [each for term in named_terms(variable, evaluator) for each in term.variables]
    values = evaluator.usable(variables[0]) if len(variables) == 1 else None
    if not isinstance(values, Numbers) or None not in values.columns:
        raise DataError(f"{variable!r} is not one numeric variable. Test one at a time.")
    return values.columns[None], evaluator
