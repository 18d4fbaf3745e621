"""Pesaran's (2007) cross-sectionally augmented Dickey-Fuller statistics, and their null."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from dcpanel.engine.linalg import cross, norms, orthonormalize, project_out, stack
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

DRAWS = 1000  # a p-value near 0.05 then has a standard error of 0.007
_MOST_ENTITIES = 400  # more would narrow the null distribution by under 3%
_WALKS = 4000  # random walks to simulate at most, which bounds the time
_BURN_IN = 50  # periods, as in Pesaran's (2007) tables
_EXACT_FIT = 1e-9
# With fewer spare periods than this, a t ratio has such heavy tails that one can decide the mean.
_FEW_SPARE = 10
# Pesaran's limits for a t ratio: with no deterministic term, with a drift, and with a trend.
_LIMITS = ((-6.12, 4.16), (-6.19, 2.61), (-6.42, 1.70))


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
