"""Data-generating processes with a known truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.support.arrays import FloatArray

STAGE1_FORMULA = "r ~ L.r + x + z1 + market(m1 + m2) | instruments(z1, z2, lags=2)"
STAGE1_SLOPES = {"L.r": 0.3, "x": 1.0, "z1": 0.5, "m1": 0.8, "m2": -0.4}
_BURN_IN = 30


def autoregress(shocks: FloatArray, rho: float) -> FloatArray:
    """Stationary AR(1) series along the last axis, with the variance of the `shocks`."""
    series = shocks.copy()
    for t in range(1, shocks.shape[-1]):
        series[..., t] = rho * series[..., t - 1] + np.sqrt(1 - rho**2) * shocks[..., t]
    return series


def selection_design(
    rng: np.random.Generator,
    periods: int,
    irrelevant: int,
    signals: int,
    phi: float,
    rho: float = 0.5,
    noise: float = 0.0,
    related: bool = True,
) -> tuple[FloatArray, FloatArray]:
    """Appendix C of the source paper: residuals (N, T) with N = T, and candidates (n, T).

    The first `signals` candidates are the factors, plus `noise`. Of the `irrelevant` ones,
    as many again share half their shocks' variance with a factor. If not `related`, there
    are only the irrelevant candidates, and all are independent of the factors.
    """
    shocks = rng.normal(size=(signals, periods))
    factors = autoregress(shocks, rho)
    loadings = phi + np.sqrt(0.5) * (
        rng.normal(size=(periods, 1)) + rng.normal(size=(periods, signals))
    )
    resids = loadings @ factors + rng.normal(size=(periods, periods))
    others = rng.normal(size=(irrelevant, periods))
    if not related:
        return resids, autoregress(others, rho)
    others[:signals] = np.sqrt(0.5) * (others[:signals] + shocks[:irrelevant])
    proxies = factors + noise * rng.normal(size=factors.shape)
    return resids, np.vstack([proxies, autoregress(others, rho)])


@dataclass(frozen=True)
class Stage1Draw:
    """A weekly panel for `STAGE1_FORMULA`, and a monthly proxy for part of its error factor."""

    panel: pd.DataFrame
    proxies: pd.DataFrame
    slopes: pd.DataFrame  # each entity's true slopes
    exposure: float  # the mean exposure to the proxy
    exposure_gap: float  # that of the `exposed` entities minus that of the others


def stage1_design(
    rng: np.random.Generator,
    entities: int,
    periods: int,
    mean_loading: float = 1.0,
    spread: float = 1.0,
) -> Stage1Draw:
    """A dynamic panel in which least squares is biased, with `periods` usable periods.

    Two AR(0.5) factors drive the instruments. The error factor correlates 0.6 with the first
    and has loadings N(`mean_loading`, 0.5^2); `exposed` marks those above the mean. `x` also
    shares the idiosyncratic error. Slopes have standard deviations of 0.1 to 0.2 times `spread`.
    """
    length = periods + 2 + _BURN_IN
    factors = autoregress(rng.normal(size=(2, length)), 0.5)
    hidden = autoregress(rng.normal(size=length), 0.5)
    error_factor = 0.6 * factors[0] + 0.8 * hidden
    market = autoregress(rng.normal(size=(2, length)), 0.2)

    own_z = autoregress(rng.normal(size=(2, entities, length)), 0.3)
    centers = np.array([[1.0, 0.0], [0.5, 1.0]])[:, None]
    z = rng.normal(centers, 0.5, (2, entities, 2)) @ factors + own_z
    z += rng.normal(0.3, 0.2, (2, entities, 2)) @ market
    shocks = rng.normal(size=(entities, length))
    x = z[1] + 0.5 * shocks + 0.5 * rng.normal(size=shocks.shape)

    loadings = rng.normal(mean_loading, 0.5, (entities, 1))
    deviations = spread * np.array([0.1, 0.2, 0.2, 0.2, 0.2])
    slopes = rng.normal(list(STAGE1_SLOPES.values()), deviations, (entities, 5))
    r = slopes[:, [1]] * x + slopes[:, [2]] * z[0] + slopes[:, 3:] @ market
    r += rng.normal(size=(entities, 1)) + loadings * error_factor + shocks
    for t in range(1, length):
        r[:, t] += slopes[:, 0] * r[:, t - 1]

    weeks = _weeks(periods + 2)
    series = {"r": r, "x": x, "z1": z[0], "z2": z[1], "m1": market[0], "m2": market[1]}
    exposed = np.repeat(loadings[:, 0] > mean_loading, len(weeks))
    proxy = pd.Series(hidden[_BURN_IN:], weeks, name="proxy")[2:]
    return Stage1Draw(
        panel=_long(series).assign(exposed=exposed),
        proxies=proxy.groupby(proxy.index.to_period("M")).mean().to_frame(),
        slopes=pd.DataFrame(slopes, columns=list(STAGE1_SLOPES)),
        exposure=0.8 * mean_loading,
        exposure_gap=0.8 * np.sqrt(2 / np.pi),
    )


TRUST_FORMULA = "r ~ L.r + x + z2 + market(m1 + m2) | instruments(z1, z2, lags={lags})"
TRUST_SLOPES = {"L.r": 0.2, "x": 0.5, "z2": 1.0, "m1": 1.0, "m2": 1.0}


def trust_design(
    rng: np.random.Generator,
    entities: int,
    periods: int,
    *,
    pi: float = 1.0,
    uneven: bool = False,
    mean_loading: float = 0.0,
    lags: int = 5,
    gaps: float = 0.0,
    heavy: bool = False,
) -> pd.DataFrame:
    """A panel for `TRUST_FORMULA` in which `pi` sets the strength of the instrument for `x`.

    The instruments have two equal factors, or if `uneven` three of sizes 3, 0.7 and 0.7. The
    error factor correlates 0.6 with the last. `gaps` is the share of entities' periods that are
    lost, in one run each. `heavy` gives AR(0.9) instruments and heteroskedastic t(5) errors.
    """
    length = periods + lags + _BURN_IN
    sizes = np.array([3, 0.7, 0.7] if uneven else [1, 1])
    factors = autoregress(rng.normal(size=(len(sizes), length)), 0.5)
    error_factor = 0.6 * factors[-1] + 0.8 * autoregress(rng.normal(size=length), 0.5)
    market = autoregress(rng.normal(size=(2, length)), 0.2)
    own_z = autoregress(rng.normal(size=(2, entities, length)), 0.9 if heavy else 0.5)
    z = own_z + (rng.normal(0.5, 1, (2, entities, len(sizes))) * sizes) @ factors
    z += rng.normal(0, 0.5, (2, entities, 2)) @ market
    shocks = rng.normal(size=(entities, length))
    if heavy:
        shocks = rng.standard_t(5, shocks.shape) * np.sqrt(0.6 * (1 + own_z[0] ** 2) / 2)
    x = pi * z[0] + 0.5 * shocks + 0.5 * rng.normal(size=shocks.shape)

    slopes = rng.normal(list(TRUST_SLOPES.values()), [0.1, 0.2, 0.2, 0.2, 0.2], (entities, 5))
    r = slopes[:, [1]] * x + slopes[:, [2]] * z[1] + slopes[:, 3:] @ market + shocks
    intercepts = rng.normal(size=(entities, 1))
    loadings = rng.normal(mean_loading, 0.5, (entities, 1))
    r += intercepts + loadings * error_factor
    for t in range(1, length):
        r[:, t] += slopes[:, 0] * r[:, t - 1]
    panel = _long({"r": r, "x": x, "z1": z[0], "z2": z[1], "m1": market[0], "m2": market[1]})
    weeks = periods + lags
    gap_starts = rng.integers(weeks, size=(entities, 1))
    since_gap = (np.arange(weeks) - gap_starts).ravel() % weeks
    return panel[since_gap >= gaps * weeks]


def planted_design(
    rng: np.random.Generator, entities: int, periods: int, exposure: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A weekly panel with four market terms, and 30 monthly candidates; `p0` drives the outcome.

    The market terms are AR(0.97). Each candidate is their monthly mean in some mix, plus an
    AR(0.7) series of about equal size, so the market terms absorb half of it or more.
    """
    length = periods + _BURN_IN
    market = autoregress(rng.normal(size=(4, length)), 0.97)
    months = _weeks(periods).to_period("M")
    means = pd.DataFrame(market[:, _BURN_IN:].T).groupby(months).mean()
    proxies = means @ rng.normal(size=(4, 30))
    proxies = proxies / proxies.std() + autoregress(rng.normal(size=(30, len(means))), 0.7).T
    proxies = ((proxies - proxies.mean()) / proxies.std()).add_prefix("p")

    r = rng.normal(0.02, 0.02, (entities, 4)) @ market + 0.09 * rng.normal(size=(entities, length))
    r += rng.normal(1, 0.5, (entities, 1)) * 0.08 * rng.normal(size=length)
    r[:, _BURN_IN:] += exposure * rng.normal(1, 0.5, (entities, 1)) * proxies.p0[months].to_numpy()
    return _long({"r": r, **{f"m{k + 1}": series for k, series in enumerate(market)}}), proxies


def _weeks(count: int) -> pd.DatetimeIndex:
    return pd.date_range("2000-01-03", periods=count, freq="7D", unit="s")


def _long(series: dict[str, FloatArray]) -> pd.DataFrame:
    """One row per entity and week after the burn-in. `r` has the full shape (entities, periods)."""
    shape = series["r"].shape
    weeks = _weeks(shape[1] - _BURN_IN)
    keys = {"id": np.repeat(np.arange(shape[0]), len(weeks)), "week": np.tile(weeks, shape[0])}
    columns = {name: np.broadcast_to(v, shape)[:, _BURN_IN:].ravel() for name, v in series.items()}
    return pd.DataFrame({**keys, **columns})
