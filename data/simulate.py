"""Make the simulated example data: python data/simulate.py

Every number and asset name is invented. The columns are named as in the source paper so
that its formula runs unchanged.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from dcpanel.simulation.designs import autoregress
from dcpanel.support.arrays import FloatArray

SEED = 2020
ASSETS, WEEKS, BURN_IN = 40, 156, 26

# Level, standard deviation, autocorrelation and mean exposure.
MARKET = {
    "CMKT": (0.01, 0.09, 0.0, 0.70),
    "CVLT": (0.10, 0.02, 0.5, -1.40),
    "CSIZE": (0.01, 0.06, 0.0, 0.25),
    "CMOM": (0.01, 0.06, 0.0, 0.10),
    "SMKT": (0.0, 0.04, 0.0, 0.30),
    "SVLT": (25.0, 5.0, 0.5, 0.001),
    "BMKT": (0.0, 0.01, 0.0, -0.80),
    "BVLT": (80.0, 15.0, 0.5, -0.0005),
    "GMKT": (0.0, 0.02, 0.0, -0.25),
    "GVLT": (19.0, 3.0, 0.5, 0.0),
}
OWN = {"L.r": -0.12, "ILQ": 0.02, "VLT": 0.90}
DRIVERS = {"uncertainty_3": -0.020, "sentiment_2": 0.020, "attention_1": 0.015}
THEMES = {"uncertainty": 15, "sentiment": 10, "attention": 10}


def simulate() -> dict[str, pd.DataFrame]:
    """The panel, the monthly proxies, and each asset's true coefficients."""
    rng = np.random.default_rng(SEED)
    weeks = pd.date_range(end="2022-12-26", periods=WEEKS + BURN_IN, freq="7D")
    shape = ASSETS, len(weeks)
    proxies = _proxies(rng, weeks.to_period("M").unique())
    groups = _groups(rng)
    truth = _coefficients(rng, groups)

    # Economy-wide risk is the month's proxies plus weekly news that no proxy records.
    risk = proxies.loc[weeks.to_period("M"), list(DRIVERS)].to_numpy().T
    risk = risk + 0.7 * rng.normal(size=risk.shape)
    factor = np.sign(list(DRIVERS.values())) @ risk / 2
    market = {
        name: level + spread * autoregress(rng.normal(size=len(weeks)), rho)
        for name, (level, spread, rho, _) in MARKET.items()
    }

    def loaded() -> FloatArray:
        return rng.normal(0.8, 0.2, (ASSETS, 1)) * factor

    shocks, trading = rng.normal(size=shape), autoregress(rng.normal(size=shape), 0.4)
    volatility = autoregress(rng.normal(size=shape), 0.3) + loaded()
    own = {
        "VLT": 0.25 + 0.04 * volatility + 0.5 * (market["CVLT"] - 0.1),
        # Illiquidity responds to the week's own return shock, so it needs an instrument.
        "ILQ": 8 - 1.5 * trading - 0.3 * shocks - 0.5 * loaded() + 0.3 * rng.normal(size=shape),
        "VLM": 10 + trading + loaded(),
    }
    r = truth[list(DRIVERS)].to_numpy() @ risk + 0.03 * shocks + truth[["Intercept"]].to_numpy()
    for name, values in {"VLT": own["VLT"], "ILQ": own["ILQ"], **market}.items():
        r += truth[[name]].to_numpy() * values
    for t in range(1, len(weeks)):
        r[:, t] += truth["L.r"].to_numpy() * r[:, t - 1]

    index = pd.MultiIndex.from_product([groups.index, weeks[BURN_IN:].rename("week")])
    series = {"r": r, **own, **market}
    columns = {name: np.broadcast_to(v, shape)[:, BURN_IN:].ravel() for name, v in series.items()}
    panel = pd.DataFrame(columns, index).join(groups)
    return {"panel": panel, "proxies": proxies["2020-01":], "truth": truth}


def _proxies(rng: np.random.Generator, months: pd.PeriodIndex) -> pd.DataFrame:
    names = [f"{theme}_{k + 1}" for theme, count in THEMES.items() for k in range(count)]
    values = autoregress(rng.normal(size=(len(names), len(months))), 0.4)
    proxies = pd.DataFrame(values.T, months.rename("month"), names)
    # Real indices come in near-identical versions, such as two horizons of one forecast.
    proxies["uncertainty_4"] = 0.95 * proxies.uncertainty_3 + 0.31 * proxies.uncertainty_4
    return proxies.round(3)


def _groups(rng: np.random.Generator) -> pd.DataFrame:
    starts = ["BRE", "DOV", "FYN", "GLO", "KIV", "MUR", "QUA", "ZEB"]
    names = [start + end for start in starts for end in ("LIX", "NOR", "PAL", "TEK", "WYN")]
    stable = rng.permutation(ASSETS) < 6
    green = np.zeros(ASSETS, bool)
    green[rng.choice(np.flatnonzero(~stable), 15, replace=False)] = True
    groups = {"green": green, "stable": stable, "defi": rng.permutation(ASSETS) < 16}
    return pd.DataFrame(groups, pd.Index(names, name="asset")).astype(int)


def _coefficients(rng: np.random.Generator, groups: pd.DataFrame) -> pd.DataFrame:
    market = {name: row[3] for name, row in MARKET.items()}
    means = pd.Series({**OWN, **market, **DRIVERS})
    spreads = 0.25 * means.abs()
    spreads[list(DRIVERS)] = 0.015
    truth = pd.DataFrame(
        rng.normal(means, spreads, (ASSETS, len(means))), groups.index, means.index
    )
    truth.loc[groups.green == 1, ["CSIZE", *DRIVERS]] *= 1.5
    truth.loc[groups.stable == 1, [*market, *DRIVERS]] *= 0.15
    levels = pd.Series({"ILQ": 8, "VLT": 0.25, **{name: row[0] for name, row in MARKET.items()}})
    truth["Intercept"] = rng.normal(0.004, 0.005, ASSETS) - truth[levels.index] @ levels
    return truth


def write(folder: Path) -> None:
    for name, frame in simulate().items():
        frame.to_csv(folder / f"simulated_{name}.csv", float_format="%.5g", lineterminator="\n")


if __name__ == "__main__":
    write(Path(__file__).parent)
