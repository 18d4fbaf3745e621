"""How often event studies and local projections are right.

python benchmarks/paths.py [events | laws | projections]

Two of the real panels need DCPANEL_REFERENCE_DATA.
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

import dcpanel as dc

SEED = 20270103
KEYS = {"entity": "id", "time": "t"}


def repeated(draw, *arguments):
    def quietly(seed):
        warnings.simplefilter("ignore", dc.DcpanelWarning)
        return draw(np.random.default_rng([SEED, seed]), *arguments)

    return pd.DataFrame(Parallel(-1)(map(delayed(quietly), range(evidence.draws()))), dtype=float)


def staggered(rng, n=50, treated=10, t=30, factors=2, rho=0.0, noisier=1.0, gaps=0.0, shift=1.0):
    """The treated have other loadings. Their effects grow, and are larger after an early start."""
    is_treated, length = np.arange(n)[:, None] < treated, t + BURN_IN
    start = rng.integers(t // 2, t - 3, (n, 1))
    since = np.arange(length) - BURN_IN - start
    effect = is_treated * (since >= 0) * (0.5 + 0.2 * since) * (2 - start / t)
    common = (rng.normal(size=(n, factors)) + shift * is_treated) @ ar(
        rng.normal(size=(factors, length)), 0.8
    )
    x = 0.5 * common + rng.normal(size=(n, length))
    noise = ar(rng.normal(size=(n, length)), rho) * np.where(is_treated, noisier, 1)
    y = common + 0.5 * x + effect + noise + rng.normal(size=(n, 1)) + rng.normal(size=length)
    data = frame(y=y, x=x, effect=effect).eval("law = effect > 0")
    return data[rng.random(len(data)) >= gaps]


EVENTS = {
    "10 of 50, 30 periods, two factors": staggered,
    "errors are AR(0.7)": partial(staggered, rho=0.7),
    "2 of 40": partial(staggered, n=40, treated=2),
    "1 of 40": partial(staggered, n=40, treated=1),
    "the treated are twice as noisy": partial(staggered, noisier=2, rho=0.4),
    "40 of 60": partial(staggered, n=60, treated=40, rho=0.4),
    "10% gaps": partial(staggered, gaps=0.1, rho=0.4),
    "no factors, AR(0.7)": partial(staggered, factors=0, rho=0.7),
    "no factors, 30 of 30": partial(staggered, n=30, treated=30, factors=0, rho=0.5),
}


def event(rng, design):
    data = design(rng)
    res = dc.event_study("y ~ x", data, treatment="law", **KEYS)
    counted = data.law & ~data.id.isin(res.excluded.index) & data.t.isin(data.t[~data.law])
    row, truth = res.average.tidy().iloc[0], data.effect[counted].mean()
    first = data[counted].groupby("id").effect.first().mean()
    return {
        "average": row.lower <= truth <= row.upper,
        "first period": res.conf_int().lower[0] <= first <= res.conf_int().upper[0],
        "trend rejected": res.pretrend_test.pval < 0.05,
        "factors": res.n_factors,
    }


def events():
    rows = {name: repeated(event, design).mean() for name, design in EVENTS.items()}
    evidence.publish("event studies", pd.DataFrame(rows).T, digits=2)


def real_panels():
    states = dc.datasets.munnell()
    yield "unemployment", pd.DataFrame({"id": states.STATE, "t": states.YR, "y": states.UNEMP})
    folder = Path(os.environ["DCPANEL_REFERENCE_DATA"], "peers")
    turnout = (
        pd.read_csv(folder / "turnout.csv").groupby("abb").filter(lambda s: not s.policy_edr.any())
    )
    yield "turnout", pd.DataFrame({"id": turnout.abb, "t": turnout.year, "y": turnout.turnout})
    sales = pd.read_csv(folder / "Cigar.csv")
    yield "cigarettes", pd.DataFrame({"id": sales.State, "t": sales.Year, "y": np.log(sales.Sales)})


def law(rng, data, count, effect=0.0, drift=0.0):
    entity, period = (pd.factorize(data[key], sort=True)[0] for key in ("id", "t"))
    length, size = period.max() + 1, entity.max() + 1
    since = period - rng.integers(length // 2, length - 2, size)[entity]
    is_treated = (rng.permutation(size) < count)[entity]
    data = data.assign(law=is_treated & (since >= 0))
    res = dc.event_study(
        "y ~ 1", data.assign(y=data.y + effect * data.law), treatment="law", **KEYS
    )
    row = res.average.tidy().iloc[0]
    return {
        "estimate": row.estimate,
        "significant": row.pvalue < 0.05,
        "trend rejected": res.pretrend_test.pval < 0.05,
    }


def laws():
    rows = {}
    for name, data in real_panels():
        for count in (2, 8, 20):
            null = repeated(law, data, count)
            power = repeated(law, data, count, 3 * null.estimate.std()).significant.mean()
            rows[f"{name}, {count} treated"] = {
                **null.drop(columns="estimate").mean(),
                "power": power,
            }
    evidence.publish("placebo laws", pd.DataFrame(rows).T, digits=2)


def shocks(rng, n=50, t=50, spread=0.0, common=0.0, shared=False, instrumented=False, **options):
    """The outcome is AR(0.8), and a shock moves it by 1 at first."""
    size, length = (n, t + BURN_IN), t + BURN_IN
    errors = rng.normal(size=size) + common * rng.normal(1, 0.5, (n, 1)) * rng.normal(size=length)
    z = rng.normal(size=(1 if shared else n, length)) + np.zeros(size)
    x = z + 0.5 * errors * instrumented
    y = with_own_lag((1 + spread * rng.normal(size=(n, 1))) * x + errors, 0.8)
    formula = "y ~ L.y + market(x)" if shared else "y ~ L.y + x"
    return dc.fit(
        formula + " | instruments(z, lags=2)" * instrumented,
        frame(y=y, x=x, z=z),
        **KEYS,
        **options,
    )


PROJECTIONS = {
    "FE, 50 x 50": partial(shocks, estimator="fe"),
    "FE, 200 x 25": partial(shocks, n=200, t=25, estimator="fe"),
    "FE, a shared shock": partial(shocks, t=100, shared=True, common=0.5, estimator="fe"),
    "Mean Group": partial(shocks, spread=0.3),
    "CCE": partial(shocks, t=80, spread=0.3, common=1.0, estimator="cce"),
    "pooled CCE": partial(shocks, common=1.0, estimator="ccep"),
    "interactive effects": partial(shocks, common=1.0, estimator="ife", error_factors=1),
    "Mean Group, instruments": partial(shocks, t=80, spread=0.3, common=0.5, instrumented=True),
    "pooled, instruments": partial(shocks, instrumented=True, estimator="pooled"),
}


def projection(rng, design):
    res = design(rng)
    rows = res.local_projections("x", round(res.nobs / res.n_entities / 5)).tidy()
    truth = 0.8 ** rows.index.to_numpy()
    misses = (truth < rows.lower) | (rows.upper < truth)
    return [*misses, rows.std_error.isna().mean(), rows.estimate.iloc[-1] - truth[-1]]


def projections():
    rows = {}
    for name, design in PROJECTIONS.items():
        *misses, withheld, bias = repeated(projection, design).mean()
        rows[name] = {
            "misses at worst": max(misses),
            "misses on average": np.mean(misses),
            "withheld": withheld,
            "bias at the end": bias,
        }
    evidence.publish("projections", pd.DataFrame(rows).T)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["events", "laws", "projections"]:
        globals()[part]()
