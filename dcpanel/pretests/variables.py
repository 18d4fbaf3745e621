"""Tests of single variables, before a model: cross-sectional dependence and unit roots."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from dcpanel import hypothesis
from dcpanel.engine.dependence import moving
from dcpanel.engine.linalg import cross, norms, orthonormalize, project_out, stack
from dcpanel.errors import DcpanelError
from dcpanel.formula.spec import Variable, shift
from dcpanel.hypothesis import HypothesisTest
from dcpanel.io.frames import as_frame
from dcpanel.panel.terms.scope import caller_scope
from dcpanel.pretests.reading import TRENDS, Variables, refuse_model_options
from dcpanel.report.table import Table, frame_table
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.validation import check_choice, check_count
from dcpanel.support.wording import counted, listed, listing

_NAME_OR_CALL = re.compile(r"[\w.]+(\([^()]*\))?")  # a label that needs no brackets after D.
_COLUMNS = {
    "CD": "statistic",
    "CD p-value": "probability",
    "CIPS": "statistic",
    "CIPS p-value": "probability",
    "N": "count",
}
_TERMS_IN_WORDS = {
    "none": "no constant",
    "drift": "a constant",
    "trend": "a constant, and a trend in the levels",
}
DRAWS = 1000  # a p-value near 0.05 then has a standard error of 0.007
_MOST_ENTITIES = 400  # more would narrow the null distribution by under 3%
_WALKS = 4000  # random walks to simulate at most, which bounds the time
_BURN_IN = 50  # periods, as in Pesaran's (2007) tables
_EXACT_FIT = 1e-9
# With fewer spare periods than this, a t ratio has such heavy tails that one can decide the mean.
_FEW_SPARE = 10
# Pesaran's limits for a t ratio: with no deterministic term, with a drift, and with a trend.
_LIMITS = ((-6.12, 4.16), (-6.19, 2.61), (-6.42, 1.70))


def cd_test(
    data: Any,
    variable: str,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    freq: str | float | None = None,
    subset: Any = None,
    spatial_weights: Any = None,
    kind: str | None = None,
    factors: int | None = None,
    aggregates: bool = False,
    **refused: Any,
) -> HypothesisTest:
    """Test one variable for cross-sectional dependence (CD).

    An entity whose value never changes is left out, with a warning.

    Parameters
    ----------
    data, variable
        The panel, as for `fit`, and a column's name or an expression such as `"D.log(y)"`.
    entity, time, freq, subset, spatial_weights
        As for `fit`.
    kind
        "plain" is Pesaran's CD. "weighted" is for a variable from which factors were already
        removed. "star" first removes common factors, and tests what is left. These three are as
        published. The default is Pesaran's CD with a p-value that allows for autocorrelation.
    factors
        How many factors "star" removes. By default as many as the eigenvalue ratio finds.
    aggregates
        Keep entities such as World and Total.
    **refused
        Any other argument raises an error.

    Returns
    -------
    HypothesisTest
        A small `pval` says that the entities move together, so a model needs factors.

    References
    ----------
    - "plain": Pesaran (2021), Empirical Economics.
    - "weighted": Juodis and Reese (2022), Journal of Business and Economic Statistics.
    - "star": Pesaran and Xie (2021), arXiv 2109.00408.

    Examples
    --------
    >>> test = dc.cd_test(dc.datasets.munnell(), "D.log(GSP)", entity="STATE", time="YR")
    >>> test.pval < 0.01
    True
    """
    refuse_model_options("cd_test", refused)
    hypothesis.check_cd_options(kind, factors)
    frame = as_frame(data, "data")
    source = Variables(
        frame, entity, time, freq, subset, spatial_weights, caller_scope(), aggregates
    )
    source.warn_of_duplicates()
    return _cd(source, source.read(variable), kind, factors)


def _cd(
    source: Variables, tested: Variable, kind: str | None, factors: int | None
) -> HypothesisTest:
    values = np.where(source.chosen, source.values(tested), np.nan)
    source.report_gaps()
    moves = moving(values, source.sizes(tested))
    still = source.grid.entities[source.chosen.any(axis=1) & ~moves]
    if len(still) and moves.sum() > 1:
        source.notes.warn(
            f"Left out {counted(len(still), 'entity')} in which {tested.label} is missing or "
            f"never changes: {listing(still)}."
        )
    test = hypothesis.cd_test(values[moves], kind or "plain", factors, published=bool(kind))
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
    aggregates: bool = False,
    **refused: Any,
) -> HypothesisTest:
    """Test one variable for a unit root in every entity (CIPS), allowing for one common factor.

    The statistic is the mean of the entities' t ratios, from Dickey-Fuller regressions with
    cross-sectional averages. The t ratio of an entity with few periods is clipped at Pesaran's
    limits. The p-value comes from 1,000 simulated panels of this shape with unit roots, drawn with
    a fixed seed.

    Parameters
    ----------
    data, variable
        The panel, as for `fit`, and a column's name or an expression such as `"D.log(y)"`.
    entity, time
        As for `fit`.
    lags
        The number of lagged changes in each regression.
    deterministic
        "none", "drift" (a constant) or "trend".
    freq, subset, spatial_weights
        As for `fit`.
    aggregates
        Keep entities such as World and Total.
    **refused
        Any other argument raises an error.

    Returns
    -------
    HypothesisTest
        A small `pval` says that some entities are stationary.

    References
    ----------
    - Pesaran (2007), Journal of Applied Econometrics.

    Examples
    --------
    >>> test = dc.cips_test(dc.datasets.munnell(), "log(GSP)", entity="STATE", time="YR")
    >>> test.pval > 0.1
    True
    """
    refuse_model_options("cips_test", refused)
    check_count("lags", lags)
    check_choice("deterministic", deterministic, TRENDS)
    frame = as_frame(data, "data")
    source = Variables(
        frame, entity, time, freq, subset, spatial_weights, caller_scope(), aggregates
    )
    source.warn_of_duplicates()
    test, _ = _cips(source, source.read(variable), lags, TRENDS[deterministic])
    return test


def _cips(
    source: Variables, tested: Variable, lags: int, trends: int
) -> tuple[HypothesisTest, int]:
    """The test, and the number of entities in it."""
    values = source.values(tested)
    source.evaluator.check_reach(f"lags={lags}", lags + 1)
    source.report_gaps()
    needed = coefficients(lags, trends) + 1
    ratios, observed = _t_ratios(source, values, source.sizes(tested), lags, trends, needed)

    null = f"{tested.label} has a unit root in every entity"
    test = HypothesisTest("Pesaran's CIPS", null, symbol="t")
    used = np.isfinite(ratios)
    if used.sum() < 2:
        reason = (
            f"It needs two entities that vary over {needed + lags + 1} periods, and do not move "
            "exactly together."
        )
        return replace(test, reason=reason), 0
    left_out = source.grid.entities[source.chosen.any(axis=1) & ~used]
    if len(left_out):
        source.notes.warn(
            f"Left out {counted(len(left_out), 'entity')} in which {tested.label} is constant or "
            f"has fewer than {needed} usable periods: {listing(left_out)}.",
            "Fewer lags would keep more.",
        )
    stat, pval = cips(ratios[used], observed[used].sum(axis=1), int(lags), trends)
    return replace(test, stat=stat, pval=pval), int(used.sum())


def _t_ratios(
    source: Variables, values: FloatArray, sizes: FloatArray, lags: int, trends: int, needed: int
) -> tuple[FloatArray, BoolArray]:
    """Each entity's Dickey-Fuller t ratio (N,), and the cells (N, T) of its regression.

    The ratio is NaN for an entity that is constant or has fewer than `needed` usable periods.
    """
    grid = source.grid
    level = grid.shift(values, 1, np.nan)
    changes = [grid.shift(values - level, lag, np.nan) for lag in range(1, lags + 1)]
    series = np.stack([*changes, level, values - level], axis=1)
    observed = np.isfinite(series.sum(axis=1)) & source.chosen
    observed &= observed.sum(axis=1, keepdims=True) >= needed
    observed &= moving(np.where(observed, level, np.nan), sizes)[:, None]
    periods = observed.any(axis=0)
    if not periods.any():
        return np.full(len(values), np.nan), observed
    read = observed | grid.shift(observed, -1, False)  # each row also reads the period before
    common = grid.shift(chained_mean(np.where(read, values, np.nan)), 1, np.nan)
    ratios = cadf(
        np.where(observed[:, None], series, 0.0)[..., periods],
        observed[:, periods],
        common[periods],
        trend_terms(grid.calendar.ticks[periods].astype(float), trends),
    )
    return ratios, observed


def variable_tests(
    data: Any,
    variables: str | Sequence[str],
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int = 1,
    deterministic: str = "drift",
    freq: str | float | None = None,
    subset: Any = None,
    spatial_weights: Any = None,
    aggregates: bool = False,
    **refused: Any,
) -> Table:
    """Run `cd_test` and `cips_test` on several variables, and on their changes.

    Parameters
    ----------
    data, variables
        The panel, as for `fit`, and one or more column names or expressions.
    entity, time, lags, deterministic, freq, subset, spatial_weights
        As for `cips_test`. A trend in a level is a constant in its changes, so the changes are
        tested without a trend.
    aggregates
        Keep entities such as World and Total.
    **refused
        Any other argument raises an error.

    Returns
    -------
    Table
        Each variable has one row for its level and one for its change.

    References
    ----------
    - CD: Pesaran (2021), Empirical Economics.
    - CIPS: Pesaran (2007), Journal of Applied Econometrics.

    Examples
    --------
    >>> table = dc.variable_tests(dc.datasets.munnell(), ["UNEMP"], entity="STATE", time="YR")
    >>> table.tidy().index.tolist()
    ['UNEMP', 'D.UNEMP']
    """
    refuse_model_options("variable_tests", refused)
    check_count("lags", lags)
    check_choice("deterministic", deterministic, TRENDS)
    frame = as_frame(data, "data")
    source = Variables(
        frame, entity, time, freq, subset, spatial_weights, caller_scope(), aggregates
    )
    names = listed(variables)
    if not names:
        raise DcpanelError("variable_tests needs a variable. Give a list of names.")
    trends = TRENDS[deterministic]
    rows = {}
    reasons = []
    levels = [source.read(name) for name in names]
    changes = {f"D.{level.label}" for level in levels}
    for level in levels:
        change = shift(level, 0, 1, 0, "D.", level.span)
        for tested, terms in ((level, trends), (change, min(trends, 1))):
            cd = _cd(source, tested, None, None)
            cips, entities = _cips(source, tested, lags, terms)
            is_sum = tested is change and not _NAME_OR_CALL.fullmatch(level.label)
            label = f"D.({level.label})" if is_sum else tested.label
            if trends > 1 and tested is level and label in changes:
                label += ", with a trend"
            rows[label] = cd.stat, cd.pval, cips.stat, cips.pval, entities
            reasons += [f"{tested.label}: {test.reason}" for test in (cd, cips) if test.reason]
    legend = (
        "CD is Pesaran's test of no cross-sectional dependence. CIPS is his test of a unit root in "
        f"every entity, with {counted(lags, 'lag')} and {_TERMS_IN_WORDS[deterministic]}. "
        "N is the number of entities in CIPS."
    )
    table = pd.DataFrame.from_dict(rows, "index", columns=list(_COLUMNS)).rename_axis("variable")
    notes = [legend, *reasons, *source.notes]
    return frame_table("Cross-sectional dependence and unit roots", table, _COLUMNS, notes=notes)


def coefficients(lags: int, trends: int) -> int:
    """The number of coefficients in an entity's regression."""
    return trends + 2 * lags + 3


def chained_mean(values: FloatArray) -> FloatArray:
    """The mean (T,) of `values` (N, T), built up from mean changes. NaN marks what is missing.

    A plain mean would jump whenever an entity enters or leaves, by an amount that depends on that
    entity's level. In a balanced panel the two are equal.
    """
    seen = np.isfinite(values)
    periods = np.flatnonzero(seen.any(axis=0))
    changes = np.diff(values[:, periods], axis=1)
    steps = np.nansum(changes, axis=0) / np.maximum(np.isfinite(changes).sum(axis=0), 1)
    mean = np.full(values.shape[1], np.nan)
    mean[periods] = np.r_[0, steps.cumsum()]
    return mean + np.nanmean(values - mean)


def cadf(
    series: FloatArray, observed: BoolArray, mean_level: FloatArray, trends: FloatArray
) -> FloatArray:
    """Each entity's t ratio on its lagged level, NaN if it has none.

    `series` (N, lags + 2, T) holds the lagged changes, the lagged level and the change, and is
    zero outside `observed`. `mean_level` (T,) is the lagged average, and `trends` (D, T) are the
    deterministic terms.
    """
    averages = series.sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    averages[-2] = mean_level
    rows = observed[:1] if observed.all() else observed  # a balanced panel needs only one basis
    shared = orthonormalize(np.vstack([trends, averages])[None] * rows[:, None])
    rest = project_out(shared, series)
    basis = orthonormalize(rest[:, :-1], norms(series[:, :-1]))
    used = shared.any(axis=2).sum(axis=1) + basis.any(axis=2).sum(axis=1)
    errors = norms(project_out(basis, rest[:, -1:]))[:, 0]
    spare = observed.sum(axis=1) - used
    valid = basis[:, -1].any(axis=1) & (spare > 0) & (errors > _EXACT_FIT * norms(series[:, -1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = cross(basis[:, -1:], rest[:, -1:])[:, 0, 0] * np.sqrt(spare) / errors
    return np.where(valid, ratios, np.nan)


def trend_terms(times: FloatArray, count: int) -> FloatArray:
    return np.vstack([np.ones(len(times)), times - times.mean()])[:count]


def cips(ratios: FloatArray, lengths: IntArray, lags: int, trends: int) -> tuple[float, float]:
    """The mean of the entities' t `ratios`, and its p-value. `lengths` are their periods."""
    is_short = _is_short(lengths, lags, trends)
    stat = float(np.where(is_short, np.clip(ratios, *_LIMITS[trends]), ratios).mean())
    if not is_short.all():  # the others' lengths matter little, so their mean stands for them
        lengths = np.where(is_short, lengths, round(lengths[~is_short].mean()))
    spread = np.linspace(0, len(lengths) - 1, min(len(lengths), _MOST_ENTITIES)).round().astype(int)
    draws = null_distribution(tuple(np.sort(lengths)[spread].tolist()), lags, trends)
    return stat, float((1 + np.sum(draws <= stat)) / (1 + len(draws)))


@lru_cache(maxsize=16)
def null_distribution(lengths: tuple[int, ...], lags: int, trends: int) -> FloatArray:
    """Draws of the mean t ratio when every series is a random walk with a common factor.

    The regressions include the averages, so only each entity's distance from the average
    matters, and that is independent of the average. So each set of distances can meet many
    averages, and one matrix product does the work of all those regressions.
    """
    generator = np.random.default_rng(0)
    periods = max(lengths)
    sets = min(_WALKS // len(lengths), DRAWS // 2)

    def walks(count: int) -> FloatArray:
        changes = generator.normal(size=(count, periods + lags))
        start = generator.normal(scale=np.sqrt(_BURN_IN), size=(count, 1))
        level = start + changes.cumsum(axis=1) - changes
        lagged = [changes[:, lags - k : lags - k + periods] for k in range(1, lags + 1)]
        return np.stack([*lagged, level[:, lags:], changes[:, lags:]], axis=1)

    groups = {length: np.equal(lengths, length) for length in set(lengths)}
    draws = []
    for _ in range(sets):
        own = walks(len(lengths))
        averages = walks(math.ceil(DRAWS / sets))
        own -= own.mean(axis=0)
        ratios = [
            _null_ratios(own[members, :, -length:], averages[..., -length:], trends)
            for length, members in groups.items()
        ]
        draws.append(np.hstack(ratios).mean(axis=1))
    return np.concatenate(draws)


def _null_ratios(own: FloatArray, averages: FloatArray, trends: int) -> FloatArray:
    """The t ratio (P, n) of each of `own` (n, K, T) beside each of `averages` (P, K, T)."""
    entities, size, periods = own.shape
    lags = size - 2
    fixed = trend_terms(np.arange(periods, dtype=float), trends)
    common = orthonormalize(stack(fixed[None], averages))
    parts = common.swapaxes(0, 1).reshape(-1, periods) @ own.swapaxes(0, 1).reshape(-1, periods).T
    parts = parts.reshape(common.shape[1], -1, size, entities)
    explained = np.einsum("cpjn,cpkn->jkpn", parts, parts)
    gram = cross(own, own).transpose(1, 2, 0)[:, :, None] - explained
    for k in range(lags):  # eliminate the lagged changes
        gram[k + 1 :, k + 1 :] -= gram[k + 1 :, k, None] * (gram[k, k + 1 :] / gram[k, k])
    xx, xy, yy = gram[-2, -2], gram[-2, -1], gram[-1, -1]
    spare = periods - coefficients(lags, trends)
    ratios = xy * np.sqrt(spare / np.maximum(xx * yy - xy**2, 1e-300))
    return np.clip(ratios, *_LIMITS[trends]) if _is_short(periods, lags, trends) else ratios


def _is_short(lengths: IntArray | int, lags: int, trends: int) -> BoolArray:
    return np.less(lengths, coefficients(lags, trends) + _FEW_SPARE)
