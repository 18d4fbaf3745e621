"""The coverage and the speed of interactive fixed effects.

python benchmarks/interactive.py
"""

import statistics
import time
import warnings

import evidence
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dcpanel as dc
from dcpanel.simulation.designs import autoregress

BURN_IN = 30


def panel(rng, entities, periods, rho=0.0, gaps=0.0, uneven=False, staggered=False, weak=1.0):
    """y = rho L.y + x + two factors + noise. The factors and their loadings are in x too."""
    length = periods + BURN_IN + 1
    factors = autoregress(rng.normal(size=(2, length)), 0.5)
    loadings = rng.normal(1, 1, (entities, 2)) * [1, weak]
    x = (0.5 * loadings + rng.normal(0, 0.5, (entities, 2))) @ factors
    x += rng.normal(size=x.shape) + rng.normal(size=(entities, 1))
    noise = rng.normal(size=x.shape)
    if uneven:
        sizes = rng.uniform(0.5, 1.5, (entities, 1)) * rng.uniform(0.5, 1.5, length)
        noise = autoregress(noise * sizes, 0.5)
    y = x + loadings @ factors + noise + rng.normal(size=(entities, 1))
    for t in range(1, length):
        y[:, t] += rho * y[:, t - 1]
    index = pd.MultiIndex.from_product([range(entities), range(periods + 1)], names=["id", "t"])
    data = pd.DataFrame({"y": y[:, BURN_IN:].ravel(), "x": x[:, BURN_IN:].ravel()}, index)
    entry = rng.integers(periods // 2, size=entities) * (rng.random(entities) < 0.6) * staggered
    return data[(rng.random(len(data)) >= gaps) & (index.codes[1] >= entry[index.codes[0]])]


DESIGNS = {
    "dynamic, 50 x 50": ((50, 50), {"rho": 0.5}, {}),
    "the same, uncorrected": ((50, 50), {"rho": 0.5}, {"bias_correction": False}),
    "dynamic, 100 x 30": ((100, 30), {"rho": 0.5}, {}),
    "the same, uncorrected ": ((100, 30), {"rho": 0.5}, {"bias_correction": False}),
    "the same, with four factors fitted": ((100, 30), {"rho": 0.5}, {"error_factors": 4}),
    "the same, with 0.8 for L.y": ((100, 30), {"rho": 0.8}, {}),
    "the same, with 15% gaps": ((100, 30), {"rho": 0.5, "gaps": 0.15}, {}),
    "static, 50 x 30, 15% gaps": ((50, 30), {"gaps": 0.15}, {}),
    "static, staggered entry": ((50, 30), {"staggered": True}, {}),
    "static, uneven and autocorrelated errors": ((50, 30), {"uneven": True}, {}),
    "static, a weak second factor": ((50, 30), {"weak": 0.3}, {}),
}


def draw(seed, size, model, options):
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    truth = pd.Series({"L.y": model["rho"], "x": 1.0} if "rho" in model else {"x": 1.0})
    data = panel(np.random.default_rng(seed), *size, **model)
    res = dc.fit(f"y ~ {' + '.join(truth.index)}", data, estimator="ife", **options)
    rows = res.tidy().loc[truth.index]
    covers = (rows.lower < truth) & (truth < rows.upper)
    is_flagged = not res.check().tidy().passed.all() or any("converge" in n for n in res.notes)
    return {
        "covers L.y": covers.get("L.y", np.nan),
        "covers x": covers.x,
        "two factors": res.factors.shape[1] == 2,
        "flagged": is_flagged,
    }


def speed():
    """The median of seven alternating turns, as a multiple of pooled CCE's time."""
    data, ratios = panel(np.random.default_rng(0), 500, 200, rho=0.5), []
    for _ in range(7):
        times = []
        for options in ({"estimator": "ccep"}, {"estimator": "ife"}):
            start = time.perf_counter()
            res = dc.fit("y ~ L.y + x", data, **options)
            fitted = time.perf_counter()
            str(res)
            times.append([fitted - start, time.perf_counter() - start])
        ratios.append(np.divide(times[1], times[0]))
    fit, table = map(statistics.median, np.transpose(ratios))
    print(f"At 500 x 200 the fit takes {fit:.1f} times as long as ccep, and the table {table:.1f}.")


def main(draws):
    rows = {}
    for name, design in DESIGNS.items():
        found = Parallel(-1)(delayed(draw)(seed, *design) for seed in range(draws))
        rows[name] = pd.DataFrame(found).astype(float).mean()
    evidence.publish("interactive", pd.DataFrame(rows).T, digits=2)
    speed()


if __name__ == "__main__":
    main(evidence.draws())
