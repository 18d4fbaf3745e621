import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, lag, make_panel, quietly
from numpy.testing import assert_allclose
from scipy import stats

import dcpanel as dc


@pytest.fixture
def res(panel):
    return fit("y ~ L.y + x + L.x + D.w + abs(z) + market(m)", panel)


def test_wald_and_lincom_by_hand(res):
    slopes = res.entity_params
    gap = slopes["x"] - 2 * slopes["abs(z)"]
    assert_allclose(res.lincom("x - 2*abs(z)").tidy().iloc[0, :2], [gap.mean(), gap.sem()])
    distance = res.params[["L.x", "m"]] - [0, 1]
    expected = distance @ np.linalg.solve(res.cov.loc[["L.x", "m"], ["L.x", "m"]], distance)
    for text in ("L.x = 0, m = 1", ["L.x", "m = 1"], "L.x = 0, m = 1, L.x + m = 1"):
        test = res.wald_test(text)
        assert_allclose([test.stat, test.df, test.pval], [expected, 2, stats.chi2.sf(expected, 2)])
    assert "contradict" in res.wald_test("m = 0, m = 1").reason
    for text in ("nope = 1", "x * m", "", 3):
        with pytest.raises(dc.DcpanelError, match="Cannot read"):
            res.wald_test(text)


def test_wald_does_not_depend_on_units(panel):
    tests = [fit("y ~ x + w", panel.assign(x=panel.x * s)).wald_test("x, w") for s in (1, 1e12)]
    assert tests[0].stat == pytest.approx(tests[1].stat)


def test_long_run_by_hand(res):
    b, terms = res.params, ["L.y", "x", "L.x"]
    effect = (b["x"] + b["L.x"]) / (1 - b["L.y"])
    gradient = np.array([effect, 1, 1]) / (1 - b["L.y"])
    error = np.sqrt(gradient @ res.cov.loc[terms, terms] @ gradient)
    assert list(res.long_run().params.index) == ["x", "D.w", "abs(z)", "m"]
    assert_allclose(res.long_run().tidy().loc["x"][:2], [effect, error], rtol=1e-7)


def test_long_run_is_the_same_in_error_correction_form(panel):
    levels, correction = fit("y ~ L.y + x + L.x", panel), fit("D.y ~ L.y + L.x + D.x", panel)
    assert_allclose(correction.long_run().tidy(), levels.long_run().tidy(), rtol=1e-6)


def test_long_run_warns_when_there_is_none(panel):
    with pytest.warns(dc.DcpanelWarning, match="not stable"):
        fit("y ~ L.y + x", panel.assign(y=panel.y + 1.3**panel.t)).long_run()


def test_predict_gives_one_value_per_row_in_the_given_order(panel):
    res = fit("y ~ L.x + scale(w) + C(kind)", panel, subset="t <= 30")
    new = panel[panel.t > 30].drop(columns="y").sample(frac=1, random_state=0)
    b = res.entity_params.loc[new.id].set_axis(new.index)
    expected = (
        b["L.x"] * lag(new, "x")
        + b["scale(w)"] * (new.w - panel.w.mean()) / panel.w.std()
        + b["C(kind)[T.b]"] * (new.kind == "b")
        + b["C(kind)[T.c]"] * (new.kind == "c")
        + b["Intercept"]
    )
    pd.testing.assert_series_equal(res.predict(new), expected, check_names=False)
    assert list(res.predict(new).isna()) == list(new.t == 31)


def test_predict_std_errors_are_statsmodels(panel):
    one = panel[panel.id == 4]
    expected = smf.ols("y ~ x + m + w", one).fit(cov_type="HC0").get_prediction(one).se_mean
    assert_allclose(fit("y ~ market(m) + x + w", panel).predict_std_errors(one), expected)


def test_joint_two_way_tests_keep_their_size():
    names, rejections = [f"m{k}" for k in range(6)], []
    for seed in range(150):
        rng, panel = np.random.default_rng(seed), make_panel(20, 100, seed)
        panel[names] = rng.normal(size=(101, 6))[panel.t]
        res = fit(f"z ~ market({' + '.join(names)})", panel, vcov="two_way")
        rejections.append(res.wald_test(names).pval < 0.05)
    assert 0.01 <= np.mean(rejections) <= 0.1


def test_predict_keeps_the_fitted_time_step(panel):
    res = fit("y ~ L.x", panel)
    assert res.predict(panel[panel.t % 2 == 0]).isna().all()
    assert res.predict(panel[:1]).isna().all()


def test_predict_unseen_entities_categories_and_periods(panel):
    res, new = fit("y ~ x + kind", panel), panel[:3].assign(kind="a")
    with pytest.warns(dc.DcpanelWarning, match="average coefficients"):
        assert_allclose(
            res.predict(new.assign(id=99)), res.params["x"] * new.x + res.params["Intercept"]
        )
    with pytest.warns(dc.DcpanelWarning, match=r"did not see \(d\)"):
        assert list(res.predict(new.assign(kind=["a", "d", None])).isna()) == [False, True, True]
    with pytest.warns(dc.DcpanelWarning, match="no time effect for 41"):
        found = fit("y ~ x", panel, time_effects=True).predict(new.assign(t=[39, 40, 41]))
    assert list(found.isna()) == [False, False, True]
    for change in ({"x": ["a", "b", "c"]}, {"kind": [1.5, 2, 3]}):
        with pytest.raises(dc.DcpanelError, match="kind of values"):
            res.predict(new.assign(**change))


def test_response_shares_by_hand(panel):
    panel = panel.assign(x=panel.x + 5, m=panel.m + 2)
    res = fit("y ~ x + w + market(m)", panel)
    slopes, odd = res.mean_group("g").params.g, panel[panel.g == 1]
    own, market = (abs(slopes[name] * 0.1 * odd[name].mean()) for name in "xm")
    expected = [own, market, own / (own + market), market / (own + market)]
    assert_allclose(res.response_shares(["x", "m"], by="g").loc["g"], expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.summary(labels=["x"]),
        lambda res: res.conf_int(95),
        lambda res: res.entity([1]),
        lambda res: res.response_shares([]),
        lambda res: res.slope_test("xx"),
        lambda res: res.nlcom({"ratio": lambda b: b["xx"]}),
    ],
)
def test_bad_arguments(res, call):
    with pytest.raises(dc.DcpanelError):
        call(res)


def test_defactored_residuals_lose_the_common_shock(panel):
    shock = np.random.default_rng(1).normal(size=41)
    with quietly():
        res = fit("y ~ x + w", panel.assign(y=panel.y + 10 * shock[panel.t]))
    assert res.error_factors.H1.corr(pd.Series(shock)) ** 2 > 0.9
    assert res.defactored_resids.var() < 0.1 * res.resids.var()


def test_a_comparison_says_when_there_is_no_long_run(panel):
    res = fit("y ~ L.y + x", panel.assign(y=panel.y + 1.2 ** panel.groupby("id").cumcount()))
    with pytest.warns(dc.DcpanelWarning, match="no long run"):
        effects = res.long_run()
    assert "no long run" in str(dc.compare({"long run": effects}))
