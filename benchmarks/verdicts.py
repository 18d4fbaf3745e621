"""How often the default intervals miss on designs with a known truth, and what check() says.

python benchmarks/verdicts.py [sound | lagged | hard | curable | widths | twin]

The twin of the crypto panel needs DCPANEL_REFERENCE_DATA.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from evidence import draws, publish
from joblib import Parallel, delayed
from scipy import stats
from stress_designs import CURABLE, HARD, LAGGED, SOUND, plain_noise

import dcpanel as dc

SEED = 20270102
PERIODS = (3, 5, 8, 12, 20, 40, 150)
MARKET = ["CMKT", "CVLT", "CSIZE", "CMOM", "SMKT", "SVLT", "BMKT", "BVLT", "GMKT", "GVLT"]
REGRESSORS = f"r ~ L.r + ILQ + VLT + market({' + '.join(MARKET)})"
PAPER = f"{REGRESSORS} | instruments(VLM, VLT, lags=5)"
KEYS = {"entity": "asset", "time": "week"}


def outcome(res, truth):
    """By term: the error, the interval's half-width, and the p-value of the truth."""
    rows = res.tidy().loc[list(truth)]
    error = rows.estimate - pd.Series(truth)
    pvalue = 2 * stats.t.sf((error / rows.std_error).abs(), rows.df)
    return pd.DataFrame({"error": error, "margin": rows.upper - rows.estimate, "pvalue": pvalue})


def verdict(design, seed, cure=False):
    """The `outcome`, the checks that failed, and the `outcome` after their remedies."""
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    draw = design(np.random.default_rng([SEED, seed]))
    res = cured = draw.fit()
    if draw.proxies is not None:
        res = cured = res.economy_wide(draw.proxies, method="fixed")
    failed = res.check().tidy().query("not passed")
    for _ in range(3 if cure else 0):  # one remedy at a time, as the manual advises
        for update in cured.check().tidy()["update"].dropna()[:1]:
            cured = cured.update(**update)
    return outcome(res, draw.truth), list(failed.check.unique()), outcome(cured, draw.truth)


def summarize(outcomes):
    """By term. A withheld interval does not miss."""
    rows = pd.concat(outcomes)
    flags = {f"p < {level:.2f}": rows.pvalue < level for level in (0.01, 0.05, 0.1)}
    table = pd.DataFrame({**flags, "withheld": rows.pvalue.isna()}).groupby(level=0, sort=False)
    by_term = rows.groupby(level=0, sort=False)
    return table.mean().assign(width=by_term.margin.mean() / by_term.error.std() / 1.96)


def measure(design, cure):
    found = Parallel(-1)(delayed(verdict)(design, seed, cure) for seed in range(draws()))
    before, failed, after = zip(*found, strict=True)
    commonest = pd.Series([name for names in failed for name in names]).value_counts()
    return {
        **summarize(before).max(),
        "any failure": np.mean(list(map(bool, failed))),
        "mostly": commonest.index[0] if len(commonest) else "",
        **({"p < 0.05 after the remedy": summarize(after)["p < 0.05"].max()} if cure else {}),
    }


def over_clustered(entities, periods, seed):
    draw = plain_noise(np.random.default_rng([SEED, seed]), n=entities, t=periods)
    default, clustered = (
        outcome(draw.fit(vcov=vcov), draw.truth).margin.iloc[0] for vcov in (None, "mean_group")
    )
    return default / clustered


def widths():
    def cell(*size):
        return np.mean(Parallel(-1)(delayed(over_clustered)(*size, k) for k in range(draws())))

    table = {f"T = {t}": {f"N = {n}": cell(n, t) for n in (20, 200)} for t in PERIODS}
    publish("widths", pd.DataFrame(table), digits=2)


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
    return outcome(res, (slopes.mean() - own).iloc[:-1].to_dict())


def real_panel():
    folder = Path(os.environ["DCPANEL_REFERENCE_DATA"])
    panel = pd.read_csv(folder / "crypto" / "weekly_panel.csv", parse_dates=["week"])
    panel = panel[panel.asset.isin(dc.fit(PAPER, panel, **KEYS).entity_params.index)]
    fitted = dc.fit(REGRESSORS, panel, **KEYS)
    found = Parallel(-1)(delayed(twin)(panel, fitted, [SEED, seed]) for seed in range(draws(600)))
    publish("twin", summarize(found), digits=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    designs = {"sound": SOUND, "lagged": LAGGED, "hard": HARD, "curable": CURABLE}
    for part in sys.argv[1:] or [*designs, "widths", "twin"]:
        if part in designs:
            rows = {name: measure(each, part == "curable") for name, each in designs[part].items()}
            publish(part, pd.DataFrame(rows).T, digits=2)
        else:
            {"widths": widths, "twin": real_panel}[part]()
