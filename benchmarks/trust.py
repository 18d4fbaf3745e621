"""The defaults against the published settings, in both stages.

python benchmarks/trust.py [checkpoint]

The last table needs the real market terms and proxies: set DCPANEL_REFERENCE_DATA.
"""

import os
import sys
import warnings
from pathlib import Path

import evidence
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dcpanel as dc

DRAWS = evidence.draws()
BASE = {"pi": 0.5, "uneven": 0, "N": 200, "loading": 1}
FURTHER = {
    "N = 1,000": {"N": 1000},
    "T = 40, lags=2, pi = 1": {"T": 40, "lags": 2, "pi": 1},
    "T = 40, lags=2": {"T": 40, "lags": 2},
    "15% gaps": {"gaps": 0.15},
    "heavy tails": {"heavy": 1},
}
MARKET = ["CMKT", "CVLT", "CSIZE", "CMOM", "SMKT", "SVLT", "BMKT", "BVLT", "GMKT", "GVLT"]


def study(design, checkpoint, grid=None):
    return dc.monte_carlo(design, draws=DRAWS, grid=grid, n_jobs=-1, checkpoint=checkpoint).tidy()


def presets(checkpoint):
    grid = study("trust", checkpoint)
    parts = [grid.assign(cells=[f"pi = {row.pi:g}, N = {row.N}" for row in grid.itertuples()])]
    for name, axes in FURTHER.items():
        parts.append(study("trust", checkpoint, BASE | axes).assign(cells=name))
    rows = pd.concat(parts, ignore_index=True).eval("misses = abs(1 - coverage - withheld)")
    table = {}
    for name, cells in rows.groupby("cells", sort=False):
        paper, robust = (cells[cells.method == method] for method in ("paper", "robust"))
        table[name] = {
            "paper: x": paper.query("term == 'x'").misses.max(),
            "paper: others": paper.query("term != 'x'").misses.max(),
            "robust: x": robust.query("term == 'x'").misses.max(),
            "robust: others": robust.query("term != 'x'").misses.max(),
            "robust: x withheld": robust.query("term == 'x'").withheld.max(),
            "robust: any flag": robust["any"].max(),
        }
    evidence.publish("presets", pd.DataFrame(table).T, digits=2)


def real_planted(seed, market, proxies, exposure):
    """Simulated returns beside the real market terms, driven by one real proxy at random."""
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    rng, entities, weeks = np.random.default_rng(seed), 39, len(market)
    name = rng.choice(proxies.columns)
    driver = proxies[name][market.index.to_period("M")].to_numpy()
    common = [exposure * driver, 0.08 * rng.normal(size=weeks)]
    returns = rng.normal(1, 0.5, (entities, 2)) @ common + 0.09 * rng.normal(size=(entities, weeks))
    panel = pd.concat({k: market.assign(r=r) for k, r in enumerate(returns)}, names=["asset"])
    res = dc.fit(f"r ~ market({' + '.join(MARKET)})", panel)
    for net in (False, True):
        row = res.economy_wide(proxies[[name]], method="fixed", net_of_market=net).tidy().loc[name]
        chosen = res.economy_wide(proxies, method="joint", net_of_market=net).selected
        yield {
            "exposure": exposure,
            "method": "net" if net else "raw",
            "bias": row.estimate - exposure,
            "coverage": row.lower <= exposure <= row.upper,
            "found": (proxies[chosen].corrwith(proxies[name]).abs() > 0.9).any(),
            "any": bool(chosen),
        }


def planted_in_real_data(folder):
    panel = pd.read_csv(folder / "crypto" / "weekly_panel.csv", parse_dates=["week"])
    market = panel.groupby("week")[MARKET].first()[5:]
    proxies = dc.average_by_period(folder / "macro" / "proxies_monthly.csv")
    proxies = proxies.loc[market.index.to_period("M").unique()].dropna(axis=1)
    proxies = (proxies - proxies.mean()) / proxies.std()
    draws = Parallel(-1)(
        delayed(lambda *arguments: list(real_planted(*arguments)))(seed, market, proxies, exposure)
        for exposure in (0, 0.04, 0.08)
        for seed in range(DRAWS)
    )
    rows = pd.DataFrame([row for draw in draws for row in draw])
    evidence.publish(
        "planted in real data",
        rows.groupby(["exposure", "method"], sort=False).mean().reset_index(1),
    )


if __name__ == "__main__":
    checkpoint = sys.argv[1] if sys.argv[1:] else None
    presets(checkpoint)
    evidence.publish(
        "planted",
        study("planted", checkpoint)
        .drop(columns=["N", "T", "RMSE", "flagged"])
        .set_index("exposure"),
    )
    if folder := os.environ.get("DCPANEL_REFERENCE_DATA"):
        planted_in_real_data(Path(folder))
