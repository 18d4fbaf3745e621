"""Panels with a known truth on which `check()` is measured. The tests use them too.

Each design maps a random generator to a `Draw`. In those in `SOUND` and `LAGGED` the default
intervals should hold. In those in `HARD`, one should hold or be withheld, or else the model is
wrong and a check should fail. In those in `CURABLE`, it should hold after the check's remedy.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

import dcpanel as dc

BURN_IN = 30
IV_FORMULA = "y ~ L.y + x + z2 + market(m1 + m2) | instruments(z1, z2, lags={lags})"
IV_SLOPES = {"L.y": 0.2, "x": 0.5, "z2": 1.0, "m1": 1.0, "m2": 1.0}


@dataclass
class Draw:
    formula: str
    data: pd.DataFrame
    truth: dict
    options: dict = field(default_factory=dict)
    proxies: pd.DataFrame | None = None  # if given, `truth` is about Stage 2

    def fit(self, **options):
        options = {**self.options, **options}
        return dc.fit(self.formula, self.data, entity="id", time="t", **options)


def ar(shocks, rho):
    """AR(1) series with unit variance, or random walks with steps of 0.3 if `rho` is 1."""
    if rho == 1:
        return 0.3 * shocks.cumsum(axis=-1)
    series = shocks.copy()
    for t in range(1, shocks.shape[-1]):
        series[..., t] = rho * series[..., t - 1] + np.sqrt(1 - rho**2) * shocks[..., t]
    return series


def with_own_lag(series, rho):
    series = series.copy()
    for t in range(1, series.shape[1]):
        series[:, t] += rho * series[:, t - 1]
    return series


def frame(**series):
    """A long frame without the burn-in. `y` has the full shape (entities, periods)."""
    entities, length = series["y"].shape
    keys = pd.MultiIndex.from_product([range(entities), range(length - BURN_IN)], names=["id", "t"])
    columns = {
        name: np.broadcast_to(values, (entities, length))[:, BURN_IN:].ravel()
        for name, values in series.items()
    }
    return pd.DataFrame(columns, keys).reset_index()


def instrumented(
    rng,
    n=40,
    t=150,
    lags=3,
    factors=2,
    rho=0.5,
    error_rho=0.0,
    clustering=False,
    feedback=0.0,
    last=1.0,
):
    """The paper's kind of model: x shares the error, and factors drive instruments and errors.

    `last` scales the instruments' loadings on the one factor that is in the error too.
    """
    length = t + lags + BURN_IN
    common = ar(rng.normal(size=(factors, length)), rho)
    error_factor = 0.6 * common[-1] + 0.8 * ar(rng.normal(size=length), rho)
    market = ar(rng.normal(size=(2, length)), 0.2)
    shocks = ar(rng.normal(size=(n, length)), error_rho)
    if clustering:  # one volatility for all, and one for each entity
        volatility = ar(rng.normal(size=length), 0.9) + ar(rng.normal(size=shocks.shape), 0.9)
        shocks *= np.exp(0.35 * volatility - 0.25)
        error_factor *= np.exp(0.35 * ar(rng.normal(size=length), 0.9))
    common[-1] *= last
    z = ar(rng.normal(size=(2, n, length)), 0.5) + rng.normal(0.5, 1, (2, n, factors)) @ common
    z += rng.normal(0, 0.5, (2, n, 2)) @ market
    z[..., 1:] += feedback * shocks[:, :-1]
    x = z[0] + 0.5 * shocks + 0.5 * rng.normal(size=shocks.shape)
    slopes = rng.normal(list(IV_SLOPES.values()), [0.1, 0.2, 0.2, 0.2, 0.2], (n, 5))
    y = slopes[:, [1]] * x + slopes[:, [2]] * z[1] + slopes[:, 3:] @ market + shocks
    y += rng.normal(size=(n, 1)) + rng.normal(1, 0.5, (n, 1)) * error_factor
    data = frame(y=with_own_lag(y, slopes[:, 0]), x=x, z1=z[0], z2=z[1], m1=market[0], m2=market[1])
    return Draw(IV_FORMULA.format(lags=lags), data, IV_SLOPES)


def exogenous(rng, n=40, t=60, factors=1, rho=0.6, in_x=1.0, market_rho=0.2, drift=0, **options):
    """A static model with a market term. `in_x` is how far the error's factors drive x too."""
    common = ar(rng.normal(size=(factors, t + BURN_IN)), rho) + drift * np.arange(t + BURN_IN)
    market = ar(rng.normal(size=t + BURN_IN), market_rho)
    x = in_x * rng.normal(1, 0.5, (n, factors)) @ common
    x = x + ar(rng.normal(size=x.shape), 1 if rho == 1 else 0.3)
    y = rng.normal(1, 0.2, (n, 1)) * x + rng.normal(0.5, 0.2, (n, 1)) * market
    y += rng.normal(size=(n, 1)) + rng.normal(1, 0.5, (n, factors)) @ common
    data = frame(y=y + rng.normal(size=x.shape), x=x, m=market)
    return Draw("y ~ x + market(m)", data, {"x": 1.0, "m": 0.5}, options)


def dynamic_cce(rng, n=40, t=40, factors=1, spread=0.5, **options):
    common = ar(rng.normal(size=(factors, t + BURN_IN)), 0.6)
    x = rng.normal(0.5, 0.5, (n, factors)) @ common + rng.normal(size=(n, t + BURN_IN))
    y = rng.normal(1, 0.2, (n, 1)) * x + rng.normal(1, spread, (n, factors)) @ common
    y = with_own_lag(
        y + rng.normal(size=(n, 1)) + rng.normal(size=x.shape), rng.uniform(0.4, 0.6, n)
    )
    options = {"estimator": "cce", **options}
    return Draw("y ~ L.y + x", frame(y=y, x=x), {"L.y": 0.5, "x": 1.0}, options)


def autoregression(
    rng, n=100, t=20, rho=0.5, spread=0.0, second=0.0, x=0.0, shared=0.0, gaps=0.0, **options
):
    """The outcome's lags, and with `x` a regressor. The entities differ in their variances."""
    length, first = t + 1 + BURN_IN, rho + spread * rng.uniform(-1, 1, n)
    size, regressor = np.exp(0.3 * rng.normal(size=(n, 1))), ar(rng.normal(size=(n, length)), 0.5)
    y = size * rng.standard_t(8, (n, length)) + x * regressor
    y += shared * rng.normal(1, 0.5, (n, 1)) * rng.normal(size=length)
    for now in range(2, length):
        y[:, now] += first * y[:, now - 1] + second * y[:, now - 2]
    data = frame(y=y + rng.normal(size=(n, 1)), x=regressor)
    data = data[data.t >= rng.integers(0, gaps * t + 1, n)[data.id]]
    truth = {name: value for name, value in {"L.y": rho, "L2.y": second, "x": x}.items() if value}
    return Draw(f"y ~ {' + '.join(truth)}", data, truth, options)


def error_correcting(rng, n=30, t=300, loading=1.0):
    length = t + BURN_IN
    x = (0.5 * rng.normal(size=(n, length)) + loading * rng.normal(size=length)).cumsum(axis=1)
    errors = rng.normal(size=x.shape) + loading * rng.normal(1, 0.3, (n, 1)) * rng.normal(
        size=length
    )
    rho = rng.uniform(0.45, 0.75, n)
    data = frame(y=with_own_lag(errors + (1 - rho[:, None]) * x, rho), x=x)
    return Draw("D.y ~ L.y + x + D.x", data, {"L.y": -0.4, "x": 1.0}, {"estimator": "pmg"})


def second_stage(rng, **options):
    (g, h), x = rng.normal(size=(2, 120 + BURN_IN)), rng.normal(size=(50, 120 + BURN_IN))
    y = x + rng.normal(1, 0.3, (50, 1)) * g + rng.normal(size=x.shape)
    proxies = pd.DataFrame({"g": g[BURN_IN:], "h": h[BURN_IN:]}, pd.RangeIndex(120, name="t"))
    return Draw("y ~ x", frame(y=y, x=x), {"g": 1.0}, options, proxies)


def persistent_market(rng, rho=0.97):
    """The instrumented model, with one more market term as persistent as a factor in the error."""
    draw = instrumented(rng)
    data, size = draw.data, draw.data.id.nunique()
    slow, factor = ar(rng.normal(size=(2, data.t.nunique())), rho)
    added = rng.normal(1, 0.2, (size, 1)) * slow + rng.normal(1, 0.5, (size, 1)) * factor
    data = data.assign(y=data.y + with_own_lag(added, 0.2).ravel(), slow=slow[data.t])
    return Draw(draw.formula.replace("m2)", "m2 + slow)"), data, {**draw.truth, "slow": 1.0})


def plain_noise(rng, n=30, t=20, treated=None, **options):
    """Nothing is shared and nothing matters. If some are `treated`, x is a law in those."""
    y, x, w, z = rng.normal(size=(4, n, t + BURN_IN))
    if treated:
        x = 1.0 * np.outer(np.arange(n) < treated, np.arange(t + BURN_IN) >= BURN_IN + t // 2)
    options = {"estimator": "fe", **options}
    return Draw("y ~ x + w + z", frame(y=y, x=x, w=w, z=z), dict.fromkeys("xwz", 0.0), options)


def event(rng, length=4, gaps=0.0, **options):
    """The instrumented model, with a dummy for an event that did nothing."""
    draw = instrumented(rng)
    start = rng.integers(10, 150 - length)
    data = draw.data.assign(e=draw.data.t.between(start, start + length - 1).astype(float))
    data = data[rng.random(len(data)) >= gaps]
    return Draw(draw.formula.replace("m2)", "m2 + e)"), data, {"e": 0.0}, options)


def predictive(rng, n=100, t=80, rho=0.95, correlation=-0.8, common=0.0, **options):
    """A persistent predictor whose shocks move with the outcome's, as a dividend yield's do."""
    own, shared = rng.normal(size=(2, n, t + BURN_IN)), rng.normal(size=(2, 1, t + BURN_IN))
    errors, other = np.sqrt(1 - common) * own + np.sqrt(common) * shared
    x = with_own_lag(correlation * errors + np.sqrt(1 - correlation**2) * other, rho)
    y = 0.1 * np.roll(x, 1, axis=1) + errors + rng.normal(size=(n, 1))
    return Draw("y ~ L.x", frame(y=y, x=x), {"L.x": 0.1}, options)


def sectors(rng, n=150, t=100, size=5, weight=0.7, in_error=0.7, spread=0.0, named=True, **options):
    """Each sector's own factor is in the instrument and the error, beside one that all share."""
    sector, length = np.arange(n) // size, t + BURN_IN
    local = ar(rng.normal(size=(sector.max() + 1, length)), 0.5)[sector]
    local *= rng.normal(1, spread, (n, 1))
    common, shocks = ar(rng.normal(size=length), 0.5), rng.normal(size=(n, length))
    z = rng.normal(1, 0.5, (n, 1)) * common + weight * local + rng.normal(size=shocks.shape)
    x = z + 0.5 * shocks + 0.5 * rng.normal(size=shocks.shape)
    y = rng.normal(1, 0.2, (n, 1)) * x + rng.normal(1, 0.5, (n, 1)) * common + in_error * local
    data = frame(y=y + shocks, x=x, z=z, sector=named * sector[:, None])
    return Draw("y ~ x | instruments(z, lags=1)", data, {"x": 1.0}, options)


def uneven_strength(rng, n=100, t=60, without=0.3, spread=0.0, **options):
    """The instrument is strong, except in a share of the entities that is `without` any of it."""
    strength = rng.lognormal(0, spread, (n, 1)) * (rng.random((n, 1)) >= without)
    common, (z, shocks, other) = rng.normal(size=t + BURN_IN), rng.normal(size=(3, n, t + BURN_IN))
    a, b, c = rng.normal(1, 0.5, (3, n, 1)) * common
    x = strength * z + 0.8 * shocks + 0.6 * other + a
    data = frame(y=rng.normal(1, 0.3, (n, 1)) * x + shocks + b, x=x, z=z + c)
    return Draw("y ~ x | instruments(z, lags=1)", data, {"x": 1.0}, options)


def unequal_slopes(rng, n=60, t=50, link=1.0, **options):
    """With a `link`, the slopes are larger where the regressor varies more."""
    size, other = rng.normal(size=(2, n, 1))
    x = np.exp(0.4 * size) * rng.normal(size=(n, t + BURN_IN))
    y = (1 + 0.3 * (link * size + np.sqrt(1 - link**2) * other)) * x + rng.normal(size=x.shape)
    return Draw("y ~ x", frame(y=y, x=x), {"x": 1.0}, {"estimator": "fe", **options})


SOUND = {
    "the base design": instrumented,
    "seven factors": partial(instrumented, factors=7),
    "unit-root factors": partial(instrumented, rho=1),
    "autocorrelated errors": partial(instrumented, error_rho=0.5),
    "volatility clustering": partial(instrumented, clustering=True),
    "instruments that follow past errors": partial(instrumented, feedback=0.3),
    "6 entities": partial(instrumented, n=6),
    "12 entities": partial(instrumented, n=12),
    "30 periods": partial(instrumented, t=30, lags=1),
    "least squares": partial(exogenous, in_x=0.0),
    "least squares, 6 entities": partial(exogenous, in_x=0.0, n=6),
    "CCE": partial(exogenous, estimator="cce"),
    "pooled CCE with a market term": partial(exogenous, n=100, rho=0.0, estimator="ccep"),
    "PMG, independent entities": partial(error_correcting, loading=0.0),
    "FE, 300 entities over 5 periods": partial(plain_noise, n=300, t=5),
    "the same under the paper's preset": partial(plain_noise, n=300, t=5, preset="paper"),
    "FE, 3 entities": partial(plain_noise, n=3),
    "FE, a law in 2 of 30 entities": partial(plain_noise, treated=2, time_effects=True),
    "FE, a law in 5 of 30 entities": partial(plain_noise, treated=5, time_effects=True),
    "an event of 1 period": partial(event, length=1),
    "an event of 12 periods, 5% gaps": partial(event, length=12, gaps=0.05),
    "a persistent predictor without feedback": partial(predictive, correlation=0.0),
    "sector factors in the instruments alone": partial(sectors, in_error=0.0),
    "FE, slopes that differ at random": partial(unequal_slopes, link=0.0),
}
LAGGED = {
    "Mean Group, 200 x 10": partial(autoregression, n=200, t=10),
    "Mean Group, 100 x 20": autoregression,
    "the same at 0.85": partial(autoregression, rho=0.85),
    "the same from 0.1 to 0.9": partial(autoregression, spread=0.4),
    "the same with two lags and x": partial(autoregression, rho=0.6, second=-0.2, x=1.0),
    "the same with late entry": partial(autoregression, x=0.5, gaps=0.5),
    "the same with a common shock": partial(autoregression, t=30, shared=0.7),
    "FE, 100 x 20": partial(autoregression, estimator="fe"),
    "FE, 200 x 6": partial(autoregression, n=200, t=6, estimator="fe"),
    "FE, 1,000 x 4, with x": partial(autoregression, n=1000, t=4, x=0.5, estimator="fe"),
    "FE, 100 x 10, at 0.9": partial(autoregression, t=10, rho=0.9, x=0.5, estimator="fe"),
    "FE, 8 x 30": partial(autoregression, n=8, t=30, estimator="fe"),
    "FE with time effects and late entry": partial(
        autoregression, t=12, gaps=0.5, x=1.0, estimator="fe", time_effects=True
    ),
    "CCE, 50 x 50": partial(dynamic_cce, n=50, t=50),
    "CCE, 100 x 20": partial(dynamic_cce, n=100, t=20),
    "pooled CCE, 100 x 20": partial(dynamic_cce, n=100, t=20, estimator="ccep"),
    "PMG, 30 x 30": partial(error_correcting, t=30, loading=0.0),
    "a predictive regression": predictive,
    "the same by FE": partial(predictive, estimator="fe"),
    "the same with a common shock, by Mean Group": partial(predictive, common=0.3),
    "the same with a common shock, by FE": partial(predictive, common=0.3, estimator="fe"),
    "the same by FE, AR(0.7), T = 20": partial(predictive, n=300, t=20, rho=0.7, estimator="fe"),
}
HARD = {
    "AR(0.97) market term and factor": persistent_market,
    "the same by least squares": partial(exogenous, t=150, rho=0.97, market_rho=0.97, in_x=0.0),
    "random walks as market term and factor": partial(
        exogenous, t=150, rho=1, market_rho=1, in_x=0
    ),
    "CCE, a trending factor, AR(0.9) market term": partial(
        exogenous, rho=1, drift=0.2, market_rho=0.9, estimator="cce"
    ),
    "dynamic CCE, two factors, T = 40": partial(dynamic_cce, factors=2),
    "dynamic CCE, the same with uneven loadings": partial(dynamic_cce, factors=2, spread=1.5),
    "dynamic CCE, two factors, T = 100": partial(dynamic_cce, factors=2, t=100),
    "dynamic CCE, one factor, T = 40": dynamic_cce,
    "dynamic CCE, one factor, T = 60": partial(dynamic_cce, t=60),
    "PMG with a common factor": error_correcting,
    "least squares, x a little in the factors": partial(exogenous, t=40, rho=1, in_x=0.25),
    "least squares, unit-root x and factors": partial(exogenous, t=40, factors=2, rho=1),
    "Stage 2 after period effects": partial(second_stage, time_effects=True),
    "Stage 2 after AMG": partial(second_stage, estimator="amg", common_process="subtract"),
    "FE, a law in 1 of 30 entities": partial(plain_noise, treated=1, time_effects=True),
    "the same in 3, under the paper's preset": partial(
        plain_noise, treated=3, time_effects=True, preset="paper"
    ),
    "no first stage in 30% of the entities": uneven_strength,
    "the same in 5% of 1,000": partial(uneven_strength, n=1000, without=0.05),
    "a first stage of very uneven strength": partial(uneven_strength, without=0, spread=0.7),
}
# Here the remedy that the check gives is applied too.
CURABLE = {
    "30 sectors of 5": sectors,
    "the same with uneven loadings": partial(sectors, spread=0.3),
    "20 sectors of 3, weaker": partial(sectors, n=60, size=3, weight=0.5, in_error=0.5),
    "30 sectors of 5, not named in the data": partial(sectors, named=False),
    "20 sectors of 3, weaker, not named": partial(
        sectors, n=60, size=3, weight=0.5, in_error=0.5, named=False
    ),
    "30 sectors of 5, pooled": partial(sectors, estimator="pooled"),
    "FE, slopes that rise with the variance": unequal_slopes,
    "the same, pooled": partial(unequal_slopes, estimator="pooled"),
}
