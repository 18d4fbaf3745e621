"""Westerlund's test and Dumitrescu and Hurlin's. benchmarks/relations.py has more draws."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import KEYS, flat, ignoring_warnings, lag, long
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.simulation.designs import autoregress

TESTS = [dc.cointegration_test, dc.granger_test]


def test_xtwest(reference):
    """Persyn and Westerlund (2008), Stata Journal 8(2)."""
    path, options = reference / "peers" / "xtwestdata.dta", {"leads": 1, "deterministic": "trend"}
    test = dc.cointegration_test("loghex ~ loggdp", path, entity="ctr", time="year", **options)
    assert_allclose(test.tidy().stat, [-2.681, -10.927, -12.035, -10.524], atol=5e-4)
    assert (test.stat, test.pval) == tuple(test.tidy().loc["Gt"])


def test_plms_pgrangertest(reference):
    path = reference / "peers" / "plm_Grunfeld.csv"
    one, two = (
        dc.granger_test("inv ~ value", path, entity="firm", time="year", lags=k) for k in (1, 2)
    )
    assert_allclose(
        [one.stat, two.stat, two.tidy().stat["Z-bar"]], [3.2896, 1.6832, 2.9657], atol=5e-5
    )


def shocks(seed, entities=15, periods=40):
    """Those of y and of x, with one factor in both."""
    rng = np.random.default_rng(seed)
    common = rng.normal(1, 0.3, (2, entities, 1)) * rng.normal(size=periods)
    return common + rng.normal(size=common.shape)


def levels(seed, speed, **shape):
    errors, steps = shocks(seed, **shape)
    x, y = steps.cumsum(axis=1), np.zeros(errors.shape)
    for t in range(1, y.shape[1]):
        y[:, t] = y[:, t - 1] - speed * (y - x)[:, t - 1] + errors[:, t]
    return long(y=y, x=x)


def leading(seed, effect, order=1, **shape):
    errors, x = shocks(seed, **shape)
    return long(y=autoregress(errors + effect * np.roll(x, order, axis=1), 0.5), x=x)


@pytest.mark.parametrize(("test", "design"), [(TESTS[0], levels), (TESTS[1], leading)])
def test_power_under_a_common_factor(test, design):
    """tests/engine/statistics has their sizes."""
    found = (test("y ~ x", design(seed, 0.4), **KEYS, draws=39) for seed in range(10))
    assert np.mean([each.pval <= 0.05 for each in found]) >= 0.9


def test_with_gaps_and_a_subset_they_are_means_of_statsmodels_tests():
    data = levels(0, 0.2).sample(frac=0.95, random_state=0).query("t >= id")
    data = data.assign(
        y1=lag(data, "y"), x1=lag(data, "x"), y2=lag(data, "y", 2), x2=lag(data, "x", 2)
    )
    data = data.eval("dy = y - y1").eval("dx = x - x1").eval("dy1 = y1 - y2").eval("dx1 = x1 - x2")
    entities = [rows for _, rows in data.dropna().query("t > 4").groupby("id")]

    def ols(rows, outcome, terms):
        return sm.OLS(rows[outcome], sm.add_constant(rows[terms.split()])).fit()

    ratios = [ols(rows, "dy", "y1 x1 dy1 dx dx1").tvalues.y1 for rows in entities]
    found = dc.cointegration_test("y ~ x", data, **KEYS, subset="t > 4", draws=19)
    assert found.stat == pytest.approx(np.mean(ratios))
    walds = [2 * ols(rows, "y", "y1 y2 x1 x2").f_test("x1 = x2 = 0").fvalue for rows in entities]
    found = dc.granger_test("y ~ x", data, **KEYS, subset="t > 4", lags=2, draws=19)
    assert found.tidy().stat["W-bar"] == pytest.approx(np.mean(walds))


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_a_criterion_finds_the_true_lags(criterion):
    for order in (1, 2, 3):
        test = dc.granger_test("y ~ x", leading(0, 1, order), **KEYS, lags=criterion, draws=19)
        assert f"Lags = {order}, by {criterion.upper()}" in flat(test)
    assert "Lags = 0" in flat(
        dc.cointegration_test("y ~ x", levels(0, 0.3), **KEYS, lags=criterion, draws=19)
    )


@pytest.mark.parametrize(("test", "design"), [(TESTS[0], levels), (TESTS[1], leading)])
def test_the_data_count_as_one_draw_so_that_no_pvalue_is_zero(test, design):
    assert_allclose(test("y ~ x", design(0, 1), **KEYS, draws=19).tidy().pval, 1 / 20)


@pytest.mark.parametrize("test", TESTS)
def test_the_seed_fixes_the_result_and_units_do_not_matter(test):
    data = levels(0, 0.02)
    first = test("y ~ x", data, **KEYS, draws=99).tidy()
    rescaled = data.assign(y=1e6 * data.y + 5, x=data.x / 1e4)[::-1]
    assert_allclose(test("y ~ x", rescaled, **KEYS, draws=99).tidy(), first, rtol=1e-6)
    assert not test("y ~ x", data, **KEYS, draws=99, seed=1).tidy().equals(first)


@pytest.mark.parametrize("test", TESTS)
def test_short_and_constant_entities_are_left_out_and_named(test):
    data = levels(0, 0.2).query("id != 0 or t < 8")
    data.loc[data.id == 1, "x"] = 3.0
    with pytest.warns(dc.DcpanelWarning, match="Left out 2 entities.*: 0, 1"):
        found = test("y ~ x", data, **KEYS, draws=19)
    assert_allclose(found.tidy(), test("y ~ x", data.query("id > 1"), **KEYS, draws=19).tidy())
    assert "Left out 2" in found.to_latex()


def test_a_drift_without_a_trend_term_is_noted():
    data = levels(0, 0).eval("y = y + t")
    assert "Ga and Pa reject" in flat(dc.cointegration_test("y ~ x", data, **KEYS, draws=19))
    trend = dc.cointegration_test("y ~ x", data, **KEYS, draws=19, deterministic="trend")
    assert "Ga and Pa reject" not in flat(trend)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | instruments(x)", {}, "only list variables"),
        ("y ~ x:t", {}, "only list variables"),
        ("y ~ C(id)", {}, "not one numeric"),
        ("y ~ x", {"lags": 20}, "fewer than two entities"),
        ("y ~ x", {"lags": "hqic"}, "Choose from"),
        ("y ~ x", {"draws": 5}, "19 or more"),
        ("y ~ x", {"estimator": "cce"}, "has no option"),
    ],
)
def test_refusals(test, formula, options, message):
    with pytest.raises(dc.DcpanelError, match=message):
        test(formula, levels(0, 0), **KEYS, **options)


@ignoring_warnings
def test_the_table_of_variables_has_each_single_test():
    data = levels(0, 0.2).query("t >= id")
    table = dc.variable_tests(data, ["y", "x - y"], **KEYS, deterministic="trend").tidy()
    for row, (variable, terms) in enumerate([("y", "trend"), ("D.y", "drift"), ("x - y", "trend")]):
        cd, cips = (
            dc.cd_test(data, variable, **KEYS),
            dc.cips_test(data, variable, **KEYS, deterministic=terms),
        )
        assert_allclose(table.iloc[row], [cd.stat, cd.pval, cips.stat, cips.pval, 15])
    assert table.index[3] == "D.(x - y)"
