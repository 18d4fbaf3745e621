"""How often the combined selector and zero_test are right.

python benchmarks/stage2.py [selection | twins | trends | crises | appendix | zero_test]

The first two need the real market terms and proxies: set DCPANEL_REFERENCE_DATA.
"""

import os
import re
import sys
import warnings
from pathlib import Path

import evidence
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dcpanel as dc
from dcpanel.simulation.designs import STAGE1_FORMULA, autoregress, stage1_design

DRAWS = evidence.draws()
MARKET = ["CMKT", "CVLT", "CSIZE", "CMOM", "SMKT", "SVLT", "BMKT", "BVLT", "GMKT", "GVLT"]
ENTITIES = 39
# The proxy's size, its loadings, and the autocorrelation of a further noise.
DESIGNS = {
    "size 0.04, the noise's loadings": (0.04, "shared", 0),
    "size 0.05, the noise's loadings": (0.05, "shared", 0),
    "size 0.06, the noise's loadings": (0.06, "shared", 0),
    "size 0.025, loadings of its own": (0.025, "own", 0),
    "size 0.05, loadings of its own": (0.05, "own", 0),
    "size 0.02, loadings N(0, 1)": (0.02, "centered", 0),
    "nothing is related": (0, "own", 0),
    "the same, AR(0.9) noise": (0, "own", 0.9),
    "the same, AR(0.98) noise": (0, "own", 0.98),
    "the same, an unobserved monthly AR(0.5) driver": (0, "monthly", 0.5),
}


def repeated(draw, *arguments):
    def quietly(seed):
        warnings.simplefilter("ignore", dc.DcpanelWarning)
        return draw(np.random.default_rng(seed), *arguments)

    return pd.DataFrame(Parallel(-1)(map(delayed(quietly), range(DRAWS))), dtype=float)


def show(name, rows):
    evidence.publish(name, pd.DataFrame(rows).T)


def fitted(returns, market):
    panel = pd.concat({k: market.assign(r=r) for k, r in enumerate(returns)}, names=["asset"])
    return dc.fit(f"r ~ market({' + '.join(market)})", panel)


def is_silent(wide):
    return bool(wide.selected) and wide.check().tidy().passed.all()


def real_series():
    folder = Path(os.environ["DCPANEL_REFERENCE_DATA"])
    panel = pd.read_csv(folder / "crypto" / "weekly_panel.csv", parse_dates=["week"])
    market = panel.groupby("week")[MARKET].first()
    proxies = dc.average_by_period(folder / "macro" / "proxies_monthly.csv")
    proxies = proxies.loc[market.index.to_period("M").unique()].dropna(axis=1)
    return market, (proxies - proxies.mean()) / proxies.std()


def planted(rng, market, proxies, size, kind, rho):
    """Simulated returns beside the real market terms, and one real proxy at random."""
    name, weeks = rng.choice(proxies.columns), len(market)
    shared, own = rng.normal(1, 0.4, (2, ENTITIES, 1))
    loadings = {"shared": shared, "centered": rng.normal(size=(ENTITIES, 1))}.get(kind, own)
    common = 0.07 * rng.normal(size=weeks)
    if kind == "monthly":
        months = pd.factorize(market.index.to_period("M"))[0]
        common += 0.07 * autoregress(rng.normal(size=len(proxies)), rho)[months]
    elif rho:
        common += 0.04 * autoregress(rng.normal(size=weeks), rho)
    returns = shared * common + 0.1 * rng.normal(size=(ENTITIES, weeks))
    returns += size * loadings * proxies[name][market.index.to_period("M")].to_numpy()
    return name, fitted(returns, market)


def selection_draw(rng, market, proxies, size, kind, rho):
    name, res = planted(rng, market, proxies, size, kind, rho)
    wide, joint = res.economy_wide(proxies), res.economy_wide(proxies, method="joint")
    twins = (
        proxies.columns[proxies.corrwith(proxies[name]).abs() > 0.9] if size else proxies.columns
    )
    measures = {
        "joint": twins.isin(joint.selected).any(),
        "combined": twins.isin(wide.selected).any(),
        "with no failed check": twins.isin(wide.selected).any() and is_silent(wide),
    }
    if size and name in wide.selected:
        lower, upper = wide.conf_int().loc[name]
        measures["coverage"] = lower <= (0 if kind == "centered" else size) <= upper
    if not size:
        known = res.economy_wide(proxies[[name]], method="fixed")
        measures["zero_test rejects"] = known.zero_test(name).pval <= 0.05
    if not size and not wide.selected:
        stated = re.search(r"up to about (\S+)", " ".join(wide.notes))
        measures["could be missed"] = float(stated[1])
    return measures


def selection():
    series = real_series()
    show(
        "selection",
        {name: repeated(selection_draw, *series, *d).mean() for name, d in DESIGNS.items()},
    )


def selects_anything(res, proxies):
    wide, joint = res.economy_wide(proxies), res.economy_wide(proxies, method="joint")
    return {
        "joint": bool(joint.selected),
        "combined": bool(wide.selected),
        "with no failed check": is_silent(wide),
    }


def twin_draw(rng, resids, market, proxies):
    """Real residuals with one random sign a period: as volatile as ever, and related to nothing."""
    return selects_anything(fitted(resids * rng.choice([-1, 1], len(market)), market), proxies)


def noise_draw(rng, res, rho):
    months = pd.period_range("2020-01", "2022-12", freq="M")
    return selects_anything(
        res, pd.DataFrame(autoregress(rng.normal(size=(30, 36)), rho).T, months)
    )


def twins():
    folder = Path(os.environ["DCPANEL_REFERENCE_DATA"])
    names = ("49_Industry_Portfolios.CSV", "F-F_Research_Data_Factors.CSV")
    returns, factors = (dc.read_table(folder / "downloads" / name) for name in names)
    returns, factors = (f.set_index(f.columns[0]).rename_axis("month") for f in (returns, factors))
    returns = returns["1960":].dropna(axis=1)
    market = factors.loc[returns.index, ["Mkt-RF", "SMB", "HML"]].rename(columns={"Mkt-RF": "MKT"})
    resids = fitted(returns.to_numpy().T, market).resids.unstack().to_numpy()
    proxies = dc.read_table(folder / "macro" / "fred_md.csv", transform=True)
    rows = {"industries on FRED-MD": repeated(twin_draw, resids, market, proxies).mean()}
    formula = (
        f"r ~ L.r + ILQ + VLT + market({' + '.join(MARKET)}) | instruments(log(VLM), VLT, lags=5)"
    )
    panel = folder / "crypto" / "weekly_panel.csv"
    crypto = dc.fit(formula, panel, entity="asset", time="week")
    for rho in (0.5, 0.95):
        rows[f"the crypto panel, AR({rho}) candidates"] = repeated(noise_draw, crypto, rho).mean()
    show("twins", rows)


def trend_draw(rng, periods, drift):
    """The two factors and 30 unrelated candidates are all random walks."""
    walks = (rng.normal(size=(32, periods)) + rng.normal(0, drift, (32, 1))).cumsum(axis=1)
    factors = walks[:2] / walks[:2].std(axis=1, keepdims=True)
    returns = rng.normal(1, 0.5, (30, 2)) @ factors + 0.5 * rng.normal(size=(30, periods))
    months = pd.period_range("2000-01", periods=periods, freq="M", name="month")
    market = pd.DataFrame({"m": rng.normal(size=periods)}, months)
    return selects_anything(fitted(returns, market), pd.DataFrame(walks[2:].T, months))


def trends():
    kinds = {"random walks": 0, "random walks with drift": 0.5}
    show(
        "trends",
        {
            f"{name}, {periods} periods": repeated(trend_draw, periods, drift).mean()
            for name, drift in kinds.items()
            for periods in (36, 150)
        },
    )


def crisis_draw(rng, periods, length):
    """The returns and 30 unrelated candidates are four times as volatile for `length` periods."""
    volatility = np.where(np.arange(periods) < length, 4, 1)
    returns = rng.normal(size=(20, 3)) @ rng.normal(size=(3, periods))
    returns += rng.normal(size=(20, periods))
    months = pd.period_range("2000-01", periods=periods, freq="M", name="month")
    market = pd.DataFrame({"m": rng.normal(size=periods)}, months)
    proxies = pd.DataFrame((volatility * rng.normal(size=(30, periods))).T, months)
    return selects_anything(fitted(volatility * returns, market), proxies)


def crises():
    sizes = ((36, 3), (60, 6), (300, 15))
    show(
        "crises",
        {f"a crisis in {k} of {t} periods": repeated(crisis_draw, t, k).mean() for t, k in sizes},
    )


def appendix():
    """The designs of selector_accuracy.py, which has the other selectors."""
    rows = {}
    for design, measure in (("paper", "MCC"), ("noisy", "MCC"), ("unrelated", "any")):
        cells = dc.monte_carlo(design, methods="combined", draws=DRAWS, n_jobs=-1).tidy()
        rows[f"{design}: {measure}"] = cells[measure].agg(["min", "median", "max"])
    show("appendix", rows)


def zero_draw(rng, entities, periods, loading, factor_rho, own_rho, staggered):
    """t(5) errors with two factors. Only `m`, the AR(0.8) `slow`, and `x` have no effect."""
    m, present = rng.normal(size=(2, periods))
    slow = autoregress(rng.normal(size=periods), 0.8)
    x = rng.normal(size=(entities, periods)) + rng.normal(size=periods)
    factors = autoregress(rng.standard_t(5, (2, periods)), factor_rho)
    r = autoregress(rng.standard_t(5, (entities, periods)), own_rho)
    r += loading * rng.normal(1, 0.5, (entities, 2)) @ factors
    r += rng.normal(0, 5 / np.sqrt(periods), (entities, 1)) * present
    panel = pd.MultiIndex.from_product([range(entities), range(periods)]).to_frame(
        False, ["i", "t"]
    )
    series = {"r": r, "x": x, "m": m, "slow": slow, "present": present}
    panel = panel.assign(**{k: np.broadcast_to(v, r.shape).ravel() for k, v in series.items()})
    if staggered:
        entry = rng.integers(2 * periods // 3, size=entities)[panel.i]
        panel = panel[panel.t.between(entry, entry + periods // 3)]
    res = dc.fit("r ~ x + market(m + slow + present)", panel, entity="i", time="t")
    terms = ("Intercept", "m", "slow", "x", "present")
    return {term: res.zero_test(term).pval <= 0.05 for term in terms}


def instrumented_draw(rng):
    """`x` is endogenous, and its true effect is taken out of the outcome."""
    draw = stage1_design(rng, 40, 150)
    panel = draw.panel.assign(lag=draw.panel.groupby("id").r.shift())
    panel["r"] -= draw.slopes.x[panel.id].to_numpy() * panel.x
    panel["r"] -= draw.slopes.m1[panel.id].to_numpy() * panel.m1
    res = dc.fit(STAGE1_FORMULA.replace("L.r", "lag"), panel, entity="id", time="week")
    return {"m": res.zero_test("m1").pval <= 0.05, "x": res.zero_test("x").pval <= 0.05}


def zero_test():
    errors = {
        "two factors": (1, 0, 0, False),
        "AR(0.5) throughout": (1, 0.5, 0.5, False),
        "AR(0.8) factors": (1, 0.8, 0, False),
        "independent AR(0.5)": (0, 0, 0.5, False),
    }
    cells = {
        f"{n} x {t}, {name}": (n, t, *kind)
        for n, t in ((40, 36), (25, 300), (200, 60))
        for name, kind in errors.items()
    }
    cells["100 x 180, staggered, AR(0.5)"] = (100, 180, 1, 0.5, 0.5, True)
    rows = {name: repeated(zero_draw, *cell).mean() for name, cell in cells.items()}
    show("zero test", {**rows, "40 x 150, instruments": repeated(instrumented_draw).mean()})


if __name__ == "__main__":
    for part in sys.argv[1:] or ["selection", "twins", "trends", "crises", "appendix", "zero_test"]:
        globals()[part]()
