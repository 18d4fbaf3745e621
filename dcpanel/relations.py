"""Tests of a relation between variables, before a model is chosen: cointegration and causality."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.arrays import BoolArray, FloatArray
from dcpanel.engine import cointegration, granger
from dcpanel.engine.lag_regressions import Regression
from dcpanel.errors import DataError, DcpanelError
from dcpanel.formula.parser import parse_formula
from dcpanel.io.frames import as_frame
from dcpanel.panel.scope import caller_scope
from dcpanel.panel.variables import TRENDS, Variables, refuse_model_options
from dcpanel.results.hypothesis import BootstrapTest
from dcpanel.validation import check_choice, check_count
from dcpanel.wording import counted, listing

_CRITERIA = "aic", "bic"
_FEWEST_DRAWS = 19


def cointegration_test(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int | str = 1,
    leads: int = 0,
    deterministic: str = "drift",
    window: int | None = None,
    draws: int = 399,
    seed: int = 0,
    freq: str | float | None = None,
    subset: Any = None,
    **refused: Any,
) -> BootstrapTest:
    """Westerlund's (2007) test of whether variables in levels have a long-run relation.

    It asks whether the outcome corrects its distance from that relation. `stat` and `pval` are
    those of Gt, and `tidy()` has all four statistics. A small `pval` says that at least some
    entities are cointegrated. It comes from a bootstrap that allows for common factors.

    Parameters
    ----------
    formula
        Such as `"y ~ x + w"`, in levels.
    data, entity, time, freq, subset
        As for `fit`, whose other arguments are refused.
    lags
        Of the changes in all the variables, or "aic" or "bic" to choose one number for the panel.
    leads
        Of the changes in the regressors. They allow for regressors that react to the outcome.
    deterministic
        "none", "drift" (a constant) or "trend".
    window
        The Bartlett window of the long-run variances; by default 4 (T / 100)^(2/9).
    draws, seed
        Of the bootstrap.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> test = dc.cointegration_test("log(GSP) ~ log(EMP)", states, draws=99)
    >>> test.tidy().index.tolist()
    ['Gt', 'Ga', 'Pt', 'Pa']
    """
    refuse_model_options("cointegration_test", refused, "entity, time, freq and subset")
    check_choice("deterministic", deterministic, TRENDS)
    _check_counts(lags, 0, draws, seed)
    check_count("leads", leads)
    source = Variables(as_frame(data, "data"), entity, time, freq, subset, None, caller_scope())
    names, series, rows = _read(formula, source)
    source.evaluator.check_reach(f"leads={leads}", leads)
    if window is None:
        window = int(4 * (_typical_length(series, rows) / 100) ** (2 / 9))
    check_count("window", window)

    def model(count: int) -> cointegration.Model:
        return cointegration.Model(count, leads, TRENDS[deterministic], min(window, rows.shape[1]))

    def regression(series: FloatArray, rows: BoolArray, count: int) -> Regression:
        return model(count).regression(series, rows)

    count, members = _settle(regression, series, rows, lags, 0, cointegration.FEWEST_SPARE, source)
    tested = series[members], rows[members]
    found = model(count).statistics(*tested)[0]
    pvalues = _share(model(count).under_the_null(*tested, draws, seed) <= found)
    if deterministic != "trend" and cointegration.drifts(tested[0]):
        source.notes.add(
            f"{names[0]} drifts and the test has no trend, so Ga and Pa reject too often.",
            'Read Gt or Pt, or set deterministic="trend".',
        )
    facts = {
        **_sizes(regression(*tested, count), count, lags),
        "Number of draws": f"{draws:,}",
    }
    return BootstrapTest.of(
        "Westerlund's cointegration test",
        f"{names[0]} is not cointegrated with {listing(names[1:])} in any entity",
        pd.DataFrame({"stat": found, "pval": pvalues}, cointegration.STATISTICS),
        "Gt",
        {"Deterministic": deterministic, "Window": str(window), "Leads": str(leads), **facts},
        source.notes,
    )


def granger_test(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int | str = 1,
    draws: int = 399,
    seed: int = 0,
    freq: str | float | None = None,
    subset: Any = None,
    **refused: Any,
) -> BootstrapTest:
    """Dumitrescu and Hurlin's (2012) test of whether the past of x helps to predict y.

    The `formula` is `"y ~ x"`, and both should be stationary. `stat` is Z-tilde, and `tidy()` also
    has W-bar and Z-bar. A small `pval` says that x leads y in at least some entities, which need
    not mean that it causes y. It comes from a bootstrap, with its `draws` and `seed`, that allows
    for dependent entities. `lags` is a number, or "aic" or "bic" to choose one for the panel.
    `data`, `entity`, `time`, `freq` and `subset` are as for `fit`. Other arguments are refused.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> dc.granger_test("D.UNEMP ~ D.log(GSP)", states, draws=99).null
    'D.log(GSP) does not help to predict D.UNEMP in any entity'
    """
    refuse_model_options("granger_test", refused, "entity, time, freq and subset")
    _check_counts(lags, 1, draws, seed)
    source = Variables(as_frame(data, "data"), entity, time, freq, subset, None, caller_scope())
    names, series, rows = _read(formula, source)
    if len(names) > 2:
        raise DcpanelError(f"This test takes one regressor, not {listing(names[1:])}. Test each.")
    count, members = _settle(
        granger.regression, series, rows, lags, 1, granger.FEWEST_SPARE, source
    )
    tested = series[members], rows[members], count
    found = granger.statistics(*tested)[0]
    pvalues = _share(granger.under_the_null(*tested, draws, seed) >= found)
    return BootstrapTest.of(
        "Dumitrescu and Hurlin's Granger test",
        f"{names[1]} does not help to predict {names[0]} in any entity",
        pd.DataFrame({"stat": found, "pval": pvalues}, granger.STATISTICS),
        "Z-tilde",
        {**_sizes(granger.regression(*tested), count, lags), "Number of draws": f"{draws:,}"},
        source.notes,
    )


def _check_counts(lags: int | str, fewest: int, draws: int, seed: int) -> None:
    if isinstance(lags, str):
        check_choice("lags", lags, _CRITERIA)
    else:
        check_count("lags", lags, minimum=fewest)
    check_count("draws", draws, minimum=_FEWEST_DRAWS)
    check_count("seed", seed)


def _read(formula: str, source: Variables) -> tuple[list[str], FloatArray, BoolArray]:
    """The variables' names, their values (N, K, T) on every period, and the subset's cells."""
    parsed = parse_formula(formula, False)
    terms = [parsed.outcome, *parsed.regressors]
    is_plain = parsed.intercept and not (parsed.instruments or parsed.market)
    if not is_plain or len(terms) < 2 or any(len(term.variables) > 1 for term in terms):
        raise DcpanelError(
            f'{formula!r} must only list variables, as in "y ~ x". The test adds the lags and '
            "the deterministic terms."
        )
    values = np.stack([source.values(term.variables[0]) for term in terms], axis=1)
    if gaps := source.grid.calendar.gap_report():
        source.notes.warn(gaps, "If the step is wrong, set freq.")
    # A long gap is cut short, as no lag reaches across it.
    ticks = source.grid.calendar.ticks
    places = np.r_[0, np.minimum(np.diff(ticks), len(ticks)).cumsum()]
    series = np.full((*values.shape[:2], places[-1] + 1), np.nan)
    rows = np.zeros((len(values), places[-1] + 1), bool)
    series[..., places], rows[:, places] = values, source.chosen
    return [term.label for term in terms], series, rows


def _typical_length(series: FloatArray, rows: BoolArray) -> float:
    counts = (rows & np.isfinite(series).all(axis=1)).sum(axis=1)
    return float(np.median(counts[counts > 0])) if counts.any() else 0.0


def _settle(
    regression: Callable[[FloatArray, BoolArray, int], Regression],
    series: FloatArray,
    rows: BoolArray,
    lags: int | str,
    fewest: int,
    spare: int,
    source: Variables,
) -> tuple[int, BoolArray]:
    """The number of lags, and the entities that can be tested with it."""
    if isinstance(lags, str):
        counts = range(fewest, max(int(np.cbrt(_typical_length(series, rows))), fewest) + 1)
        lags = _best(regression, series, rows, counts, lags, spare)
    source.evaluator.check_reach(f"lags={lags}", lags)
    members = regression(series, rows, lags).is_sound(spare)
    if members.sum() < 2:
        raise DataError(
            f"With {counted(lags, 'lag')}, fewer than two entities have enough periods and "
            "variables that move apart. Use fewer lags, and leave trends and lags out of the "
            "formula, since the test adds its own."
        )
    if len(left_out := source.grid.entities[rows.any(axis=1) & ~members]):
        source.notes.warn(
            f"Left out {counted(len(left_out), 'entity')} with too few periods, or with constant "
            f"or collinear variables: {listing(left_out)}."
        )
    return lags, members


def _best(
    regression: Callable[[FloatArray, BoolArray, int], Regression],
    series: FloatArray,
    rows: BoolArray,
    counts: Sequence[int],
    criterion: str,
    spare: int,
) -> int:
    """All the `counts` of lags are compared on the rows of the longest that most entities allow."""
    possible = regression(series, rows, counts[0]).is_sound(spare).sum()
    for most in reversed(counts):
        longest = regression(series, rows, most)
        if (members := longest.is_sound(spare)).sum() > possible / 2:
            sample = series[members], longest.rows[members]
            allowed = range(counts[0], most + 1)
            return min(allowed, key=lambda count: regression(*sample, count).criterion(criterion))
    return counts[0]


def _sizes(fit: Regression, count: int, lags: int | str) -> dict[str, str]:
    return {
        "Lags": f"{count}, by {lags.upper()}" if isinstance(lags, str) else str(count),
        "Number of obs": f"{fit.counts.sum():,}",
        "Number of groups": f"{len(fit.counts):,}",
    }


def _share(as_extreme: BoolArray) -> FloatArray:
    """The data count as one more draw, so that no p-value is zero."""
    return (1 + as_extreme.sum(axis=0)) / (1 + len(as_extreme))
