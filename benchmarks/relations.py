"""The size and power of the cointegration and Granger tests.

python benchmarks/relations.py
"""

import warnings

import evidence
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dcpanel as dc
from dcpanel.simulation.designs import autoregress

ENTITIES, PERIODS, DRAWS = 30, 40, evidence.draws()


def shocks(rng):
    """Those of y and of x. One factor has half the variance of each."""
    loadings = rng.normal(1, 0.3, (2, ENTITIES, 1))
    return loadings * rng.normal(size=PERIODS) + rng.normal(size=(2, ENTITIES, PERIODS))


def as_panel(rng, y, x, staggered):
    index = pd.MultiIndex.from_product([range(ENTITIES), range(PERIODS)], names=["id", "t"])
    panel = pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index)
    entry = rng.integers(PERIODS // 2, size=ENTITIES) if staggered else np.zeros(ENTITIES)
    return panel[index.codes[1] >= entry[index.codes[0]]]


def cointegration(rng, speed=0.0, drift=0.0, staggered=False, **options):
    errors, steps = shocks(rng)
    x, y = (steps + drift).cumsum(axis=1), np.zeros((ENTITIES, PERIODS))
    for t in range(1, PERIODS):
        y[:, t] = y[:, t - 1] - speed * (y - x)[:, t - 1] + drift + errors[:, t]
    return dc.cointegration_test("y ~ x", as_panel(rng, y, x, staggered), draws=99, **options)


def granger(rng, effect=0.0, rho=0.5, staggered=False, **options):
    errors, x = shocks(rng)
    x = autoregress(x, rho)
    y = autoregress(errors + effect * np.roll(x, 1, axis=1), 0.5)
    return dc.granger_test("y ~ x", as_panel(rng, y, x, staggered), draws=99, **options)


CASES = {
    "no cointegration": (cointegration, {}),
    "the same, with drifts": (cointegration, {"drift": 0.5}),
    "the same, with drifts and a trend term": (
        cointegration,
        {"drift": 0.5, "deterministic": "trend"},
    ),
    "the same, staggered, lags by AIC": (cointegration, {"staggered": True, "lags": "aic"}),
    "a fifth of the gap closes each period": (cointegration, {"speed": 0.2}),
    "x does not lead y": (granger, {}),
    "the same, x is AR(0.95)": (granger, {"rho": 0.95}),
    "the same, staggered, lags by BIC": (granger, {"staggered": True, "lags": "bic"}),
    "x leads y with a slope of 0.2": (granger, {"effect": 0.2}),
}


def rejects(seed, test, options):
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    result = test(np.random.default_rng(seed), **options)
    by_the_normal = result.stat > 1.645 if test is granger else np.nan
    return result.pval <= 0.05, by_the_normal


if __name__ == "__main__":
    shares = {
        name: np.mean(Parallel(-1)(delayed(rejects)(k, *case) for k in range(DRAWS)), axis=0)
        for name, case in CASES.items()
    }
    table = pd.DataFrame(shares, ["rejects at 5%", "by the normal p-value"]).T
    evidence.publish("relations", table)
