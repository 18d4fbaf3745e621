"""Is every entity's coefficient zero? benchmarks/stage2.py has the larger studies of its size."""

import numpy as np
import pandas as pd
import pytest
from helpers import IV, fit, ignoring_warnings, long, ols
from scipy import stats

import dcpanel as dc
from dcpanel.simulation.designs import autoregress

pytestmark = ignoring_warnings


def returns(seed, entities, periods, rho=0.0, alphas=0.0):
    """A market model whose errors have two factors. `idle` is persistent, and has no effect."""
    rng = np.random.default_rng(seed)
    m, idle = rng.normal(size=periods), autoregress(rng.normal(size=periods), 0.8)
    errors = rng.normal(1, 0.5, (entities, 2)) @ rng.normal(size=(2, periods))
    errors = autoregress(errors + rng.normal(size=(entities, periods)), rho)
    return long(y=np.reshape(alphas, (-1, 1)) + m + errors, m=m, idle=idle)


def test_the_statistic_sums_squared_t_ratios_with_cosine_errors():
    data, total = returns(0, 5, 64), 0
    count = round(0.6 * 64 ** (2 / 3))
    cosines = np.sqrt(2 / count) * np.cos(np.pi * np.outer(range(1, count + 1), np.r_[0.5:64]) / 64)
    for _, rows in data.groupby("id"):
        regressors = np.c_[rows.idle, rows.m, np.ones(64)]
        params = ols(rows.y, rows.idle, rows.m)
        scores = np.linalg.pinv(regressors)[0] * (rows.y.to_numpy() - regressors @ params)
        total += params[0] ** 2 / np.sum((cosines @ scores) ** 2)
    assert fit("y ~ market(m + idle)", data).zero_test("idle").stat == pytest.approx(total)


@pytest.mark.parametrize(("entities", "periods", "rho"), [(10, 100, 0), (60, 36, 0.5)])
@pytest.mark.simulation
def test_its_pvalues_are_uniform_under_the_null(entities, periods, rho):
    fits = [fit("y ~ market(m + idle)", returns(s, entities, periods, rho)) for s in range(60)]
    for term in ("Intercept", "idle"):
        assert stats.kstest([res.zero_test(term).pval for res in fits], "uniform").pvalue > 0.01


def test_it_finds_alphas_that_cancel():
    res = fit("y ~ market(m)", returns(0, 20, 200, alphas=[-0.6, 0.6] * 10), preset="robust")
    assert res.pvalues.Intercept > 0.05
    assert res.zero_test("Intercept").pval <= 0.01


@pytest.mark.parametrize("options", [{}, {"iv": "fuller"}])
def test_with_instruments(panel, options):
    assert fit(IV, panel, **options).zero_test("x").pval <= 0.01
    without = fit("y - x ~ x + w + market(m) | instruments(z, w)", panel, **options)
    assert without.zero_test("x").pval > 0.01


def test_units_order_and_repeated_calls_do_not_matter():
    data = returns(0, 12, 80).drop(index=range(5, 300, 17))
    test = fit("y ~ market(m + idle)", data).zero_test("idle")
    changed = data.assign(y=data.y * 10.0 ** (data.id - 6), idle=data.idle * 1e6, id=-data.id)
    again = fit("y ~ market(m + idle)", changed).zero_test("idle")
    assert (again.stat, again.pval) == pytest.approx((test.stat, test.pval))


def test_an_entity_that_fits_exactly_is_not_tested():
    data = returns(0, 8, 60)
    exact = data.query("id == 0").assign(id=99, y=lambda rows: rows.m + 1)
    both = (fit("y ~ market(m)", frame) for frame in (data, pd.concat([data, exact])))
    alone, beside = (res.zero_test("Intercept") for res in both)
    assert (beside.stat, beside.pval) == pytest.approx((alone.stat, alone.pval))


def test_a_pooled_slope_has_its_own_z_test(panel):
    pooled = fit(IV, panel, estimator="pooled")
    assert pooled.zero_test("L.y").pval == pooled.pvalues["L.y"]
    with pytest.raises(dc.DcpanelError, match='estimator="mg"'):
        pooled.zero_test("Intercept")


@pytest.mark.parametrize(("term", "message"), [("alpha", "no term"), (["m"], "one term")])
def test_a_wrong_term(term, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit("y ~ market(m)", returns(0, 5, 30)).zero_test(term)


def test_it_warns_when_the_slopes_may_be_biased():
    data = returns(0, 20, 100)
    data["x"] = data.groupby("t").y.transform("mean") + np.random.default_rng(1).normal(size=2000)
    with pytest.warns(dc.DcpanelWarning, match="may mislead.*more factors"):
        fit("y ~ x + market(m)", data).zero_test("x")
