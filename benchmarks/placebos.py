"""Made-up regressors in real panels.

python benchmarks/placebos.py

Nobody chose these panels' errors, so they are the best test that the intervals have. The crypto
panel and the 49 industries need DCPANEL_REFERENCE_DATA.
"""

import os
import warnings
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import evidence
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from stress_designs import ar

import dcpanel as dc

SEED = 20261224
WINDOWS = (1, 4, 12, 30)
PLANTED = 3  # standard deviations of the placebo's own estimates


@dataclass
class Study:
    """A real panel with the columns id, t and y. `slope` is the regressor that a window changes."""

    data: pd.DataFrame
    own: str
    market: str
    slope: str
    options: dict = field(default_factory=dict)

    def __post_init__(self):
        codes = {name: pd.factorize(self.data[name], sort=True)[0] for name in ("id", "t")}
        self.data = self.data.assign(**codes).reset_index(drop=True)
        self.entities, self.periods = self.data.id.max() + 1, self.data.t.max() + 1

    def fit(self, values, is_common, effect, **options):
        market = " + ".join(filter(None, [self.market, "p" * is_common]))
        terms = [self.own, "p" * (not is_common), f"market({market})" if market else ""]
        data = self.data.assign(p=values, y=self.data.y + effect * values)
        formula = f"y ~ {' + '.join(filter(None, terms))}"
        options = {**self.options, **options}
        return dc.fit(formula, data, entity="id", time="t", **options)


# Each placebo returns its values, whether all entities share them, and options of the fit.


def event(length, study, rng):
    start = rng.integers(study.periods - length + 1)
    return study.data.t.between(start, start + length - 1).astype(float), True, {}


def change_of_slope(length, study, rng):
    values = event(length, study, rng)[0] * study.data[study.slope]
    return values, study.slope in study.market, {}


def law(count, estimator, study, rng):
    """It starts at another date in each entity, within the middle three fifths of the periods."""
    treated = rng.permutation(study.entities) < (count or study.entities // 2)
    starts = rng.integers(study.periods // 5, 4 * study.periods // 5, study.entities)
    values = treated[study.data.id] & (study.data.t >= starts[study.data.id])
    has_time_effects = estimator == "fe" and not study.market
    return values.astype(float), False, {"estimator": estimator, "time_effects": has_time_effects}


def noise(is_common, rho, study, rng):
    series = ar(rng.normal(size=(study.entities, study.periods)), rho)
    return series[0 if is_common else study.data.id, study.data.t], is_common, {}


def real_series(series, study, rng):
    """A stretch of a real series from a random date."""
    return series[rng.integers(len(series) - study.periods) + study.data.t], True, {}


@cache
def fred_md():
    table = pd.read_csv(Path(os.environ["DCPANEL_REFERENCE_DATA"], "macro", "fred_md.csv"))
    return table[1:].drop(columns=table.columns[0]).astype(float)


def placebos(study):
    windows = [length for length in WINDOWS if length < study.periods]
    found = {f"event of {length}": partial(event, length) for length in windows}
    if study.own or study.market:
        found |= {f"change of slope in {n}": partial(change_of_slope, n) for n in windows[1:]}
    for estimator, name in (("fe", "fixed effects"), ("mg", "Mean Group")):
        for count in (1, 3, 0):
            found[f"law in {count or 'half'}, {name}"] = partial(law, count, estimator)
    found["event of 4, fixed effects"] = lambda *both: (*event(4, *both)[:2], {"estimator": "fe"})
    for name, rho in (("AR(0.9) noise", 0.9), ("AR(0.95) noise", 0.95), ("random walk", 1)):
        found[f"common {name}"] = partial(noise, True, rho)
    found["own AR(0.9) noise"] = partial(noise, False, 0.9)
    if "DCPANEL_REFERENCE_DATA" in os.environ:
        spread = (fred_md().GS10 - fred_md().TB3MS).dropna().to_numpy()
        found["the term spread"] = partial(real_series, spread)
    return found


def draw(study, placebo, seed, effect=0.0):
    """The estimate, and whether it is significant."""
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    values, is_common, options = placebo(study, np.random.default_rng([SEED, seed]))
    try:
        res = study.fit(values, is_common, effect, **options)
        return res.params["p"], res.pvalues["p"] < 0.05
    except (dc.DcpanelError, KeyError):  # the placebo fell where its entities have no rows
        return np.nan, np.nan


def measure(study, placebo, draws, effect=0.0):
    rows = (draw(study, placebo, seed, effect) for seed in range(draws))
    return pd.DataFrame(rows, columns=["estimate", "significant"], dtype=float)


def cell(study, placebo, draws):
    null = measure(study, placebo, draws)
    figures = f"{null.significant.mean():.2f}"
    planted = measure(study, placebo, draws, PLANTED * null.estimate.std())
    return f"{figures} / {planted.significant.mean():.2f}"


def studies():
    states = dc.datasets.munnell().rename(columns={"STATE": "id", "YR": "t"})
    states = states.assign(y=np.log(states.GSP), emp=np.log(states.EMP), pc=np.log(states.PC))
    yield "states", Study(states, "emp + pc", "", "emp")
    growth = states.assign(**states.groupby("id")[["y", "emp", "pc"]].diff()).dropna()
    yield "states' growth", Study(growth, "emp + pc", "", "emp")
    yield "unemployment", Study(states.assign(y=states.UNEMP), "", "", "emp")
    names = {"portfolio": "id", "month": "t", "excess": "y"}
    portfolios = dc.datasets.french().rename(columns=names).query("t >= '1990'")
    yield "portfolios", Study(portfolios, "", "MktRF", "MktRF")
    if not (folder := os.environ.get("DCPANEL_REFERENCE_DATA")):
        return
    crypto = pd.read_csv(Path(folder, "crypto", "weekly_panel.csv"))
    crypto = crypto.rename(columns={"asset": "id", "week": "t", "r": "y"})
    yield "crypto", Study(crypto, "", "CMKT + SMKT", "CMKT")
    volatility = crypto.assign(y=np.log(crypto.VLT.where(crypto.VLT > 0))).dropna(subset="y")
    yield "volatility", Study(volatility, "", "CMKT", "CMKT")
    recent = volatility[volatility.t >= np.unique(volatility.t)[-60]]
    yield "volatility, 60 weeks", Study(recent, "", "CMKT", "CMKT")
    growth = np.log(fred_md().loc[:, fred_md().min() > 0]).diff()[-120:-72].dropna(axis=1)
    growth = (growth / growth.std()).rename_axis(index="t", columns="id").stack().rename("y")
    macro = growth.reset_index().join(growth.xs("INDPRO", level="id").rename("m"), on="t")
    yield "FRED-MD, 48 months", Study(macro[macro.id != "INDPRO"], "", "m", "m")
    returns, factors = (
        dc.read_table(Path(folder, "downloads", name))
        for name in ("49_Industry_Portfolios.CSV", "F-F_Research_Data_Factors.CSV")
    )
    returns, factors = (each.set_index(each.columns[0]) for each in (returns, factors))
    industries = returns["1960":"1989"].rename_axis(index="t", columns="id").stack().dropna()
    industries = industries.rename("y").reset_index().join(factors["Mkt-RF"].rename("m"), on="t")
    yield "industries", Study(industries, "", "m", "m")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    draws, table = evidence.draws(), {}
    for name, study in studies():
        kinds = placebos(study)
        cells = Parallel(-1)(delayed(cell)(study, each, draws) for each in kinds.values())
        table[name] = pd.Series(cells, list(kinds))
    table = pd.DataFrame(table, max((column.index for column in table.values()), key=len))
    is_short = {name: study.periods <= 60 for name, study in studies()}
    for short, columns in table.T.groupby(is_short):
        evidence.publish("short placebos" if short else "long placebos", columns.T)
