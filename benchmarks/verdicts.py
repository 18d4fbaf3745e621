"""How often check() is right: the table of verdicts in docs/checks.md.

python benchmarks/verdicts.py [draws] [part of a design's name]

The twin of the crypto panel needs DCPANEL_REFERENCE_DATA.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from stress_designs import CURABLE, HARD, SOUND

import dcpanel as dc

MARKET = ["CMKT", "CVLT", "CSIZE", "CMOM", "SMKT", "SVLT", "BMKT", "BVLT", "GMKT", "GVLT"]
REGRESSORS = f"r ~ L.r + ILQ + VLT + market({' + '.join(MARKET)})"
PAPER = f"{REGRESSORS} | instruments(VLM, VLT, lags=5)"
KEYS = {"entity": "asset", "time": "week"}


def covers(res, truth):
    rows, truth = res.tidy().loc[list(truth)], pd.Series(truth)
    return (rows.lower <= truth) & (truth <= rows.upper)


def verdict(design, seed, cure=False):
    """Whether each term's interval covers, the checks that failed, and the first after the cure."""
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    draw = design(np.random.default_rng(seed))
    res = cured = draw.fit()
    if draw.proxies is not None:
        res = cured = res.economy_wide(draw.proxies, method="fixed")
    failed = res.check().tidy().query("not passed")
    for _ in range(3 if cure else 0):  # one remedy at a time, as the manual advises
        for update in cured.check().tidy()["update"].dropna()[:1]:
            cured = cured.update(**update)
    return covers(res, draw.truth), list(failed.check.unique()), covers(cured, draw.truth)


def measure(design, draws, cure):
    found = Parallel(-1)(delayed(verdict)(design, seed, cure) for seed in range(draws))
    before, failed, after = zip(*found, strict=True)
    before, flagged = pd.DataFrame(before).reset_index(drop=True), np.array(list(map(bool, failed)))
    commonest = pd.Series([name for names in failed for name in names]).value_counts()
    return {
        "coverage": before.mean().min(),
        "silent misses": (~before).mul(~flagged, axis=0).mean().max(),
        "any failure": flagged.mean(),
        "mostly": commonest.index[0] if len(commonest) else "",
        **({"coverage after the remedy": pd.DataFrame(after).mean().min()} if cure else {}),
    }


def twin(panel, fitted, seed):
    """The real regressors and slopes, with each week's residuals given one random sign."""
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    rng, slopes = np.random.default_rng(seed), fitted.entity_params
    resids = fitted.resids.unstack()
    r = panel.set_index(["asset", "week"]).r.unstack().loc[slopes.index]
    rest = fitted.fitted_values.unstack() - r.shift(axis=1).mul(slopes["L.r"], axis=0)
    rest += resids * rng.choice([-1, 1], resids.shape[1])
    for before, week in zip(r.columns, r.columns[1:], strict=False):
        r[week] = rest[week] + slopes["L.r"] * r[before]
    data = panel.drop(columns="r").join(r.stack().rename("r"), on=["asset", "week"], how="inner")
    res = dc.fit(PAPER, data, **KEYS)
    # The entities are fixed, so their own sampling error is added to each estimate.
    own = slopes.sample(frac=1, replace=True, random_state=rng).mean() - slopes.mean()
    return (res.params - slopes.mean() + own)[:-1], (res.conf_int().upper - res.params)[:-1] / 1.96


def real_panel(folder, draws):
    panel = pd.read_csv(folder / "crypto" / "weekly_panel.csv", parse_dates=["week"])
    res = dc.fit(PAPER, panel, **KEYS)
    panel = panel[panel.asset.isin(res.entity_params.index)]
    by_lags = {k: res.update(lags=k).std_errors["L.r"] for k in range(2, 9)}
    show(pd.DataFrame(by_lags, ["standard error of L.r, by lags"]))
    fitted = dc.fit(REGRESSORS, panel, **KEYS)
    found = Parallel(-1)(delayed(twin)(panel, fitted, seed) for seed in range(draws))
    errors, std_errors = (
        pd.DataFrame(part).reset_index(drop=True) for part in zip(*found, strict=True)
    )
    table = {
        "coverage": (errors.abs() < 1.96 * std_errors).mean(),
        "median standard error over the true one": std_errors.median() / errors.std(),
    }
    show(pd.DataFrame(table))


def show(table):
    print(table.to_markdown(tablefmt="github", floatfmt=".3f"), end="\n\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    draws, wanted = int(sys.argv[1]) if sys.argv[1:] else 400, " ".join(sys.argv[2:])
    for designs in (SOUND, HARD, CURABLE):
        cure = designs is CURABLE
        rows = {
            name: measure(each, draws, cure) for name, each in designs.items() if wanted in name
        }
        if rows:
            show(pd.DataFrame(rows).T)
    if (folder := os.environ.get("DCPANEL_REFERENCE_DATA")) and wanted in "twin":
        real_panel(Path(folder), 2 * draws)
