"""How often one entity's own interval covers.

python benchmarks/entity_intervals.py
"""

import warnings

import evidence
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from stress_designs import BURN_IN, ar, frame, with_own_lag

import dcpanel as dc

SEED = 20261224
MEANS = {"L.y": 0.2, "x": 0.5, "z2": 1.0, "m": 1.0, "slow": 1.0}
FORMULA = "y ~ L.y + x + z2 + market(m + slow) | instruments(z1, z2, lags=1)"


def covered(share, seed, n=40, t=156):
    """`share` is the factors' part of the error's variance. The instruments have them too."""
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    rng, length = np.random.default_rng([SEED, seed]), t + BURN_IN
    factors, shocks = ar(rng.normal(size=(2, length)), 0.5), rng.normal(size=(n, length))
    m, slow = (ar(rng.normal(size=length), rho) for rho in (0.2, 0.8))
    z1, z2 = ar(rng.normal(size=(2, n, length)), 0.5) + rng.normal(0.5, 1, (2, n, 2)) @ factors
    x = z1 + 0.5 * shocks + 0.5 * rng.normal(size=shocks.shape)
    slopes = rng.normal(list(MEANS.values()), [0.1, 0.2, 0.2, 0.2, 0.2], (n, 5))
    common = rng.normal(1, 0.5, (n, 2)) @ factors * np.sqrt(share / (1 - share) / 2.5)
    y = slopes[:, [1]] * x + slopes[:, [2]] * z2 + slopes[:, 3:] @ [m, slow] + common + shocks
    data = frame(y=with_own_lag(y, slopes[:, 0]), x=x, z1=z1, z2=z2, m=m, slow=slow)
    found = {}
    for vcov in ("mean_group", "two_way"):
        res = dc.fit(FORMULA, data, entity="id", time="t", vcov=vcov)
        rows = res.entity_table().tidy().pivot(index="id", columns="term")
        margins = rows.std_error * stats.t.ppf(0.975, rows["df"].clip(upper=1e9))
        found[vcov] = ((rows.estimate[list(MEANS)] - slopes).abs() < margins[list(MEANS)]).mean()
    return pd.concat(found)


if __name__ == "__main__":
    draws, table = evidence.draws(), {}
    for share in (0.17, 0.53, 0.77):
        found = Parallel(-1)(delayed(covered)(share, seed) for seed in range(draws))
        means = pd.DataFrame(found).mean().map("{:.3f}".format)
        table[f"share {share}"] = means["mean_group"] + " / " + means["two_way"]
    evidence.publish("entities", pd.DataFrame(table))
