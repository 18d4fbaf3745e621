"""How well shrunk exposures predict and cover.

python benchmarks/shrinkage.py [backtests | simulations | speed]

Most backtests need DCPANEL_REFERENCE_DATA.
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import evidence
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from stress_designs import BURN_IN, ar, frame, with_own_lag
from verdicts import KEYS, MARKET, PAPER

import dcpanel as dc

SEED = 20261224
BANKS = (
    "NPL ~ L.NPL + INEFF + CAR + SIZE + PROFIT | instruments(INTEREST, CAR, SIZE, PROFIT, lags=1)"
)


def real_fits():
    """Each is a name, a fit, and the arguments of its backtest."""
    fit = dc.fit
    four = "excess ~ market(MktRF + SMB + HML + Mom)"
    portfolios = fit(four, dc.datasets.french(), entity="portfolio", time="month")
    yield "30 portfolios, four factors", portfolios, {"start": 24, "step": 24, "window": 24}
    if not (folder := os.environ.get("DCPANEL_REFERENCE_DATA")):
        return
    crypto = pd.read_csv(Path(folder, "crypto", "weekly_panel.csv"), parse_dates=["week"])
    quarters, market = {"start": 73, "step": 13}, f"market({' + '.join(MARKET)})"
    yield "the paper's formula and method", fit(PAPER, crypto, **KEYS, preset="paper"), quarters
    yield "the same with no options", fit(PAPER, crypto, **KEYS), quarters
    plainer = f"r ~ L.r + VLT + {market} | instruments(log(VLM), VLT, lags=5)"
    yield "the same without ILQ, with log(VLM)", fit(plainer, crypto, **KEYS), quarters
    yield "least squares on the market terms", fit(f"r ~ {market}", crypto, **KEYS), quarters
    yield "least squares on CMKT", fit("r ~ market(CMKT)", crypto, **KEYS), quarters
    banks = fit(BANKS, pd.read_stata(Path(folder, "banks", "banks.dta")), entity="ID", time="TIME")
    yield "350 banks", banks, {"start": 27, "step": 4}

    # These two played no part in the choice of the rule.
    cigarettes = pd.read_csv(Path(folder, "peers", "Cigar.csv"))
    demand = "D.log(Sales) ~ D.log(Price / CPI) + D.log(NDI / CPI) + D.log(Pimin / CPI)"
    states = fit(demand, cigarettes, entity="State", time="Year")
    yield "46 states' cigarette sales", states, {"start": 15, "step": 2}
    debt = pd.read_stata(Path(folder, "peers", "data_imf.dta"))
    countries = fit("D.ly ~ LD.ly + D.lk + D.ldebts", debt, entity="wbcode", time="year")
    yield "118 countries' growth", countries, {"start": 30, "step": 5}


def backtests():
    rows = {name: res.backtest(**options).rsquared for name, res, options in real_fits()}
    evidence.publish("backtests", pd.DataFrame(rows).T)


def draw(seed, n=40, t=150, pi=1.0, strength=1.0, stable=0.0):
    """The slopes on x and `wide` differ, and those on L.y and `none` do not.

    `idle` is a characteristic that goes with the loadings, and with no slope. The share `stable`
    of the entities hardly moves at all.
    """
    rng, length = np.random.default_rng([SEED, seed]), t + BURN_IN
    factors, shocks = ar(rng.normal(size=(2, length)), 0.3), rng.normal(size=(n, length))
    wide, none = ar(rng.normal(size=(2, length)), 0.3)
    z = ar(rng.normal(size=(n, length)), 0.5) + rng.normal(0.5, 1, (n, 2)) @ factors
    x = pi * z + 0.5 * shocks + 0.5 * rng.normal(size=shocks.shape)
    loadings = rng.normal(1, 0.4, (n, 2))
    size = np.where(np.arange(n) < stable * n, 0.02, 1.0)[:, None]
    slopes = rng.normal([0.2, 0.5, 1, 0.5], [0, 0.3, 0.3, 0], (n, 4))
    slopes[:, 1:] *= size
    errors = size * (strength * loadings @ factors / np.sqrt(2) + shocks)
    y = with_own_lag(slopes[:, [1]] * x + slopes[:, 2:] @ [wide, none] + errors, 0.2)
    idle = (loadings[:, :1] - 1) / 0.4 + rng.normal(size=(n, 1))
    data = frame(y=y, x=x, z=z, wide=wide, none=none, idle=idle)
    return data, pd.DataFrame(slopes, columns=["L.y", "x", "wide", "none"])


def measure(design, seed):
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    data, truth = draw(seed, **design)
    formula = "y ~ L.y + x + market(wide + none) | instruments(z, lags=2)"
    res = dc.fit(formula, data, entity="id", time="t")
    shrunk, terms = res.shrink(), truth.columns
    errors = shrunk.entity_params[terms] - truth
    idle = res.shrink("idle").determinants.xs("idle", level=1)
    return pd.DataFrame(
        {
            "coverage": (errors.abs() < 1.96 * shrunk.entity_std_errors[terms]).mean(),
            "actual sd": truth.std(),
            "true_sd": shrunk.heterogeneity.true_sd,
            "observed_sd": shrunk.heterogeneity.observed_sd,
            "RMSE over own": np.sqrt(
                (errors**2).mean() / ((res.entity_params[terms] - truth) ** 2).mean()
            ),
            "idle significant": idle.pvalue < 0.05,
        },
        terms,
    )


DESIGNS = {
    "strong shared errors": {"strength": 1.8},
    "weak instruments too": {"strength": 1.8, "pi": 0.3},
    "two clumps": {"stable": 0.15},
    "200 entities over 50 periods": {"n": 200, "t": 50},
}


def simulations(draws):
    rows = {}
    for name, design in DESIGNS.items():
        found = Parallel(-1)(delayed(measure)(design, seed) for seed in range(draws))
        rows[name] = pd.concat(found).groupby(level=0, sort=False).mean()
    evidence.publish("shrinkage", pd.concat(rows, names=["design", "term"]).reset_index("term"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    draws = evidence.draws()
    parts = {"backtests": backtests, "simulations": partial(simulations, draws)}
    for name, part in parts.items():
        if sys.argv[1:2] in ([], [name]):
            part()
