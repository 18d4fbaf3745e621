"""Tests of a relation between variables, before a model is chosen: cointegration and causality."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, DcpanelError
from dcpanel.formula.parser import parse_formula
from dcpanel.hypothesis import BootstrapTest
from dcpanel.io.frames import as_frame
from dcpanel.panel.terms.scope import caller_scope
from dcpanel.pretests import cointegration, granger
from dcpanel.pretests.granger import Regression
from dcpanel.pretests.reading import TRENDS, Variables, refuse_model_options
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.validation import check_choice, check_count
from dcpanel.support.wording import counted, listing

_CRITERIA = "aic", "bic"
_FEWEST_DRAWS = 19  # with fewer, no p-value can be as low as 0.05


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
    aggregates: bool = False,
    **refused: Any,
) -> BootstrapTest:
    """Test whether variables in levels have a long-run relation.

    The test asks whether the outcome returns to that relation after moving away from it. A small
    `pval` says that at least some entities are cointegrated. It comes from a bootstrap that allows
    for common factors.

    Parameters
    ----------
    formula
        The variables in levels, such as `"y ~ x + w"`.
    data, entity, time
        As for `fit`.
    lags
        The number of lagged changes of each variable. With "aic" or "bic", Akaike's or the Bayesian
        information criterion chooses one number for the whole panel.
    leads
        The number of future changes of each regressor. They allow for regressors that react to the
        outcome.
    deterministic
        "none", "drift" (a constant) or "trend".
    window
        The Bartlett window of the long-run variances; by default 4 (T / 100)^(2/9), where T is the
        median number of periods.
    draws, seed
        The bootstrap's number of draws, and its random seed.
    freq, subset
        As for `fit`.
    aggregates
        Keep entities such as World and Total.
    **refused
        Any other argument raises an error.

    Returns
    -------
    BootstrapTest
        Its `stat` and `pval` are those of Gt, and its `tidy()` also has Ga, Pt and Pa.

    References
    ----------
    - Westerlund (2007), Oxford Bulletin of Economics and Statistics.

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
    source = Variables(
        as_frame(data, "data"), entity, time, freq, subset, None, caller_scope(), aggregates
    )
    names, series, rows = _read(formula, source)
    source.evaluator.check_reach(f"leads={leads}", leads)
    if window is None:
        window = _default_window(_typical_length(series, rows))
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
    aggregates: bool = False,
    **refused: Any,
) -> BootstrapTest:
    """Test whether the past of x helps to predict y.

    A small `pval` says that x leads y in at least some entities, which need not mean that x causes
    y. It comes from a bootstrap that allows for dependent entities.

    Parameters
    ----------
    formula
        Two stationary variables, as in `"y ~ x"`.
    data, entity, time
        As for `fit`.
    lags
        The number of lags, or "aic" or "bic" to let that criterion choose one for the whole panel.
    draws, seed
        The bootstrap's number of draws, and its random seed.
    freq, subset
        As for `fit`.
    aggregates
        Keep entities such as World and Total.
    **refused
        Any other argument raises an error.

    Returns
    -------
    BootstrapTest
        Its `stat` and `pval` are those of Z-tilde, and its `tidy()` also has W-bar and Z-bar.

    References
    ----------
    - Dumitrescu and Hurlin (2012), Economic Modelling.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> dc.granger_test("D.UNEMP ~ D.log(GSP)", states, draws=99).null
    'D.log(GSP) does not help to predict D.UNEMP in any entity'
    """
    refuse_model_options("granger_test", refused, "entity, time, freq and subset")
    _check_counts(lags, 1, draws, seed)
    source = Variables(
        as_frame(data, "data"), entity, time, freq, subset, None, caller_scope(), aggregates
    )
    names, series, rows = _read(formula, source)
    if len(names) > 2:
        raise DcpanelError(
            f"This test takes one regressor, not {listing(names[1:])}. Test each separately."
        )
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
    source.notes.extend(parsed.findings)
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
    # Each gap gets empty periods. A very long one is shortened, since no lag reaches across it.
    ticks = source.grid.calendar.ticks
    places = np.r_[0, np.minimum(np.diff(ticks), len(ticks)).cumsum()]
    series = np.full((*values.shape[:2], places[-1] + 1), np.nan)
    rows = np.zeros((len(values), places[-1] + 1), bool)
    series[..., places] = values
    rows[:, places] = source.chosen
    return [term.label for term in terms], series, rows


def _typical_length(series: FloatArray, rows: BoolArray) -> float:
    counts = (rows & np.isfinite(series).all(axis=1)).sum(axis=1)
    return float(np.median(counts[counts > 0])) if counts.any() else 0.0


def _default_window(periods: float) -> int:
    """Newey and West's rule of thumb for the Bartlett window."""
    return int(4 * (periods / 100) ** (2 / 9))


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
        most = max(int(np.cbrt(_typical_length(series, rows))), fewest)
        counts = range(fewest, most + 1)
        lags = _best(regression, series, rows, counts, lags, spare)
    source.evaluator.check_reach(f"lags={lags}", lags)
    members = regression(series, rows, lags).is_sound(spare)
    if members.sum() < 2:
        raise DataError(
            f"With {counted(lags, 'lag')}, fewer than two entities have enough periods and "
            "variables that are neither constant nor collinear. Use fewer lags, and leave trends "
            "and lags out of the formula, since the test adds its own."
        )
    left_out = source.grid.entities[rows.any(axis=1) & ~members]
    if len(left_out):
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
    """The one of `counts` of lags that has the lowest `criterion`.

    Criteria are comparable only on the same rows. These are the rows of the regression with the
    most lags that over half of the entities can still estimate.
    """
    possible = regression(series, rows, counts[0]).is_sound(spare).sum()
    for most in reversed(counts):
        longest = regression(series, rows, most)
        members = longest.is_sound(spare)
        if members.sum() > possible / 2:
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
    """The bootstrap p-values. The data count as one more draw, so that none is zero."""
    return (1 + as_extreme.sum(axis=0)) / (1 + len(as_extreme))
