"""Whoever follows the remedies of `check()` mechanically gets somewhere, and soon."""

import numpy as np
import pandas as pd
import pytest
import stress_designs as designs
from helpers import (
    BANKS,
    ECM,
    IV,
    PAPER_FORMULA,
    error_correcting,
    fit,
    ignoring_warnings,
    make_panel,
)

import dcpanel as dc
from dcpanel.estimators.table import ESTIMATORS
from dcpanel.simulation.designs import TRUST_FORMULA, trust_design

pytestmark = ignoring_warnings

MOST_STEPS = 4
WITH_INSTRUMENTS = ["mg", "pooled", "cce"]


def remedies(res):
    rows = res.check().tidy()
    assert rows.check.is_unique
    assert rows["update"][rows.status != "failed"].isna().all()
    return dict(rows.dropna(subset="update")[["check", "update"]].to_numpy())


def follow(res):
    """Every remedy on the way must clear its check. The chain goes on with the first."""
    for step in range(MOST_STEPS + 1):
        if not (offered := remedies(res)):
            return res, step
        refits = {}
        for check, update in offered.items():
            if repr(update) not in refits:
                refits[repr(update)] = res.update(**update)
            still = refits[repr(update)].check().tidy().query("status == 'failed'").check
            assert check not in set(still), (step, check, update)
        res = next(iter(refits.values()))
    raise AssertionError(f"still advising {offered}")


def weekly(seed, entities, periods, **options):
    panel = trust_design(np.random.default_rng(seed), entities, periods, **options)
    return panel.rename(columns={"week": "t"})


def simulated(seed):
    """Formulas with their data and options, for the estimators that take them."""
    rng, with_factor = np.random.default_rng(seed), {"uneven": True, "mean_loading": 1}
    dummies = IV + " + instruments(C(kind), factors=0)"
    wild = make_panel(30, 80, seed).assign(z=lambda d: np.exp(2.5 * d.z))
    for name in WITH_INSTRUMENTS:
        yield TRUST_FORMULA.format(lags=5), weekly(seed, 60, 120, pi=0.5, **with_factor), name, {}
        yield TRUST_FORMULA.format(lags=5), weekly(seed, 24, 36, gaps=0.1), name, {}
        yield dummies, make_panel(40, 60, seed), name, {"vcov": "mean_group"}
        yield "y ~ x + w | instruments(z, w, lags=2)", wild, name, {"preset": "robust"}
    yield "y ~ x + w | instruments(z, w, lags=2, factors=0)", wild, "mg", {"time_effects": True}
    dynamic = designs.dynamic_cce(rng, 30, 36, factors=2).data
    for name in ESTIMATORS:
        yield ECM, dynamic, name, {}
        yield ECM + " + market(t)", error_correcting(seed), name, {"preset": "robust"}
    yield "y ~ L.y + x", dynamic, "mg", {"time_effects": True}
    yield "y ~ L.y + x*g", dynamic.assign(g=dynamic.id % 2), "pooled", {}
    yield "y ~ L.y + x + t", dynamic.query("t < 16"), "mg", {}


@pytest.mark.parametrize(("formula", "data", "estimator", "options"), list(simulated(0)))
def test_on_simulated_panels(formula, data, estimator, options):
    assert follow(fit(formula, data, estimator=estimator, **options))[1] <= MOST_STEPS


DEBT = "D.ly ~ L.ly + lk + ldebts + D.lk + D.ldebts"
REAL = [
    *[("crypto/weekly_panel.csv", PAPER_FORMULA, "asset", "week", e) for e in WITH_INSTRUMENTS],
    *[("banks/banks.dta", BANKS, "ID", "TIME", e) for e in ("mg", "pooled")],
    *[("peers/data_imf.dta", DEBT, "wbcode", "year", e) for e in ESTIMATORS],
    *[
        ("peers/manu_stata9.dta", "ly ~ lk + market(year)", "list", "year", e)
        for e in ("mg", "amg")
    ],
]


@pytest.mark.parametrize(("file", "formula", "entity", "time", "estimator"), REAL)
def test_on_real_panels(reference, file, formula, entity, time, estimator):
    data = (pd.read_csv if file.endswith("csv") else pd.read_stata)(reference / file)
    res = dc.fit(formula, data, entity=entity, time=time, estimator=estimator)
    assert follow(res)[1] <= MOST_STEPS


def test_the_advice_takes_the_papers_formula_to_a_fit_that_is_identified(crypto):
    res, steps = follow(crypto.update(preset="robust"))
    assert (steps, res.std_errors.isna().sum()) == (1, 0)
    assert list(res.check().tidy().query("not passed").check) == ["dominance"]  # ETH, in ILQ
    assert "instruments(log(VLM), VLT, lags=5)" in res.formula


def test_the_printed_sentence_is_the_remedy():
    res = fit(
        TRUST_FORMULA.format(lags=5), weekly(0, 60, 120, pi=0.5, mean_loading=1), vcov="mean_group"
    )
    for row in res.check().tidy().dropna(subset="update").itertuples():
        code = row.remedy.removeprefix("Refit with ").removesuffix(".")
        assert eval(code).params.equals(res.update(**row.update).params)
    assert remedies(res)["shared errors"] == {"vcov": "two_way"}
