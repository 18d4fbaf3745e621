"""Pesaran's (2007) cross-sectionally augmented Dickey-Fuller statistics, and their null."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from dcpanel.arrays import BoolArray, FloatArray
from dcpanel.engine.linalg import cross, norms, orthonormalize, project_out, stack

DRAWS = 1000
_MOST_ENTITIES = 400  # more would narrow the null distribution by under 3%
_WALKS = 4000
_BURN_IN = 50


def cadf(series: FloatArray, observed: BoolArray, trends: FloatArray) -> FloatArray:
    """Each entity's t ratio on its lagged level, NaN if it has none.

    `series` (N, lags + 2, T) holds the lagged changes, the lagged level and the change, and is
    zero outside `observed`. `trends` (D, T) are the deterministic terms.
    """
    averages = series.sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    common = (
        np.vstack([trends, averages])[None]
        * (observed[:1] if observed.all() else observed)[:, None]
    )
    shared = orthonormalize(common)
    rest = project_out(shared, series)
    basis = orthonormalize(rest[:, :-1], norms(series[:, :-1]))
    used = shared.any(axis=2).sum(axis=1) + basis.any(axis=2).sum(axis=1)
    errors, spare = norms(project_out(basis, rest[:, -1:]))[:, 0], observed.sum(axis=1) - used
    valid = basis[:, -1].any(axis=1) & (spare > 0) & (errors > 1e-9 * norms(series[:, -1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = cross(basis[:, -1:], rest[:, -1:])[:, 0, 0] * np.sqrt(spare) / errors
    return np.where(valid, ratios, np.nan)


def trend_terms(times: FloatArray, count: int) -> FloatArray:
    return np.vstack([np.ones(len(times)), times - times.mean()])[:count]


@lru_cache(maxsize=16)
def null_distribution(entities: int, periods: int, lags: int, trends: int) -> FloatArray:
    """Draws of the mean t ratio when every series is a random walk with a common factor.

    The regressions include the averages, so only each entity's distance from the average
    matters, and that is independent of the average. So each set of distances can meet many
    averages, and one matrix product does the work of all those regressions.
    """
    generator, entities = np.random.default_rng(0), min(entities, _MOST_ENTITIES)
    sets = min(_WALKS // entities, DRAWS // 2)
    fixed = trend_terms(np.arange(periods, dtype=float), trends)[None]

    def walks(count: int) -> FloatArray:
        changes = generator.normal(size=(count, periods + lags))
        start = generator.normal(scale=np.sqrt(_BURN_IN), size=(count, 1))
        level = start + changes.cumsum(axis=1) - changes
        lagged = [changes[:, lags - k : lags - k + periods] for k in range(1, lags + 1)]
        return np.stack([*lagged, level[:, lags:], changes[:, lags:]], axis=1)

    draws, size = [], lags + 2
    for _ in range(sets):
        own, common = walks(entities), orthonormalize(stack(fixed, walks(-(-DRAWS // sets))))
        own -= own.mean(axis=0)
        flat = common.swapaxes(0, 1).reshape(-1, periods)
        parts = (flat @ own.swapaxes(0, 1).reshape(-1, periods).T).reshape(
            common.shape[1], -1, size, entities
        )
        gram = cross(own, own).transpose(1, 2, 0)[:, :, None] - np.einsum(
            "cpjn,cpkn->jkpn", parts, parts
        )
        for k in range(lags):  # eliminate the lagged changes
            gram[k + 1 :, k + 1 :] -= gram[k + 1 :, k, None] * (gram[k, k + 1 :] / gram[k, k])
        xx, xy, yy = gram[-2, -2], gram[-2, -1], gram[-1, -1]
        spare = periods - trends - 2 * size + 1
        draws.append((xy * np.sqrt(spare / np.maximum(xx * yy - xy**2, 1e-300))).mean(axis=1))
    return np.concatenate(draws)
