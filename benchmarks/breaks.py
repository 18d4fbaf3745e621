"""The size, power and speed of break_test().

python benchmarks/breaks.py [size | real | power | speed]

The crypto panel and the banks need DCPANEL_REFERENCE_DATA.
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
from stress_designs import BURN_IN, Draw, ar, dynamic_cce, exogenous, frame, instrumented
from verdicts import KEYS, PAPER

import dcpanel as dc

SEED = 20261224
DATE = 95


def one_term(rng, change=0.0, rho=0.3, market_rho=0.0, volatility=1.0, staggered=False, **options):
    """A market term, and a factor with heavy tails. Late entrants have larger slopes."""
    n, length = 40, 150 + BURN_IN
    is_later = np.arange(length) >= BURN_IN + DATE
    m = ar(rng.normal(size=length), market_rho)
    factor = 0.7 * ar(rng.standard_t(5, length) * np.sqrt(3 / 5), rho)
    entry = rng.integers(120, size=n) * (rng.random(n) < 0.7) * staggered
    slopes = rng.normal(1, 0.3, (n, 1)) + entry[:, None] / 60 + change * is_later
    errors = rng.normal(1, 0.4, (n, 1)) * factor + rng.normal(size=(n, length))
    data = frame(y=slopes * m + errors * np.where(is_later, volatility, 1), m=m)
    return Draw("y ~ market(m)", data[data.t >= entry[data.id]], {}, options)


def thirteen(rng, **design):
    """The paper's shape: the instrumented model, with eight more market terms."""
    draw = instrumented(rng, **design)
    rhos = (0, 0, 0, 0.2, 0.5, 0.8, 0.9, 0.9)
    more = {f"n{k}": ar(rng.normal(size=200), rho)[draw.data.t] for k, rho in enumerate(rhos)}
    return Draw(
        draw.formula.replace("m2)", f"m2 + {' + '.join(more)})"), draw.data.assign(**more), {}
    )


def with_options(design, rng, **options):
    draw = design(rng)
    return Draw(draw.formula, draw.data, {}, options)


NO_BREAK = {
    "one market term": one_term,
    "an AR(0.9) factor, an AR(0.5) term": partial(one_term, rho=0.9, market_rho=0.5),
    "both AR(0.9)": partial(one_term, rho=0.9, market_rho=0.9),
    "errors 2.5 times as large from a date": partial(one_term, volatility=2.5),
    "staggered entry": partial(one_term, staggered=True),
    "the same by FE": partial(one_term, staggered=True, estimator="fe"),
    "instruments and a lagged outcome": instrumented,
    "the same by 2SLS": partial(with_options, instrumented, preset="paper"),
    "the same, pooled": partial(with_options, instrumented, estimator="pooled"),
    "thirteen terms": thirteen,
    "the same with AR(0.9) factors": partial(thirteen, rho=0.9),
    "dynamic CCE": partial(dynamic_cce, t=100),
    "pooled CCE": partial(exogenous, t=100, estimator="ccep"),
}


def rejections(res):
    """In a search, at a given date two thirds in, and with a last regime of eight periods."""
    times = res.resids.index.unique(1).sort_values()
    tests = [res.break_test(at=at) for at in (None, times[2 * len(times) // 3], times[-8])]
    changes = [(test.tidy().pvalue < 0.05).mean() for test in tests[1:]]
    return [*(test.pval < 0.05 for test in tests), *changes]


def simulated(design, seed):
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    return rejections(design(np.random.default_rng([SEED, seed])).fit())


def shuffled(data, formula, keys, length, seed):
    """The periods in blocks of `length`, in a random order. Lags are made beforehand."""
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    rng, place = np.random.default_rng([SEED, seed]), pd.factorize(data[keys["time"]], sort=True)[0]
    periods = np.arange(place.max() + 1)
    order = np.argsort(rng.permutation(len(periods))[periods // length], kind="stable")
    data = data.assign(**{keys["time"]: np.argsort(order)[place]})
    return rejections(dc.fit(formula, data, **keys))


def table(title, cases, draws):
    columns = ["search", "given date", "last 8", "a term: given date", "a term: last 8"]
    rows = {
        name: np.mean(Parallel(-1)(delayed(case)(seed) for seed in range(draws)), axis=0)
        for name, case in cases.items()
    }
    evidence.publish(title, pd.DataFrame(rows, columns).T)


def size(draws):
    table(
        "no break", {name: partial(simulated, design) for name, design in NO_BREAK.items()}, draws
    )


def real(draws):
    french, keys = (
        dc.datasets.french().query("month >= '2000'"),
        {"entity": "portfolio", "time": "month"},
    )
    cases = {
        "30 portfolios": partial(shuffled, french, "excess ~ market(MktRF + SMB + HML)", keys, 4)
    }
    if folder := os.environ.get("DCPANEL_REFERENCE_DATA"):
        crypto = pd.read_csv(Path(folder, "crypto", "weekly_panel.csv"))
        cases["crypto, CMKT"] = partial(shuffled, crypto, "r ~ market(CMKT)", KEYS, 4)
        market = PAPER[PAPER.index("market(") : PAPER.index(" |")]
        crypto["lag"] = crypto.groupby("asset").r.shift()
        formula = f"r ~ lag + ILQ + VLT + {market}"
        cases["crypto, thirteen terms"] = partial(shuffled, crypto.dropna(), formula, KEYS, 4)
        cases["the same in blocks of 10"] = partial(shuffled, crypto.dropna(), formula, KEYS, 10)
    table("no break, real", cases, draws)


def found(change, seed):
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    test = one_term(np.random.default_rng([SEED, seed]), change).fit().break_test()
    earliest, latest = test.date_ranges.iloc[0]
    return (
        test.pval < 0.05,
        earliest <= DATE <= latest,
        abs(test.dates[0] - DATE),
        latest - earliest + 1,
    )


def power(draws):
    rows = {}
    for change in (0.5, 0.8):
        results = np.array(Parallel(-1)(delayed(found)(change, seed) for seed in range(draws)))
        rows[f"a change of {change}"] = [
            *results[:, :2].mean(axis=0),
            *np.median(results[:, 2:], axis=0),
        ]
    columns = [
        "found",
        "range has the date",
        "median error in the date",
        "median length of the range",
    ]
    evidence.publish("a break", pd.DataFrame(rows, columns).T)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    for part in (size, real, power):
        if sys.argv[1:2] in ([], [part.__name__]):
            part(evidence.draws())
