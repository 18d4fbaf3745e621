import numpy as np
import pandas as pd
import pytest
from helpers import (
    as_published,
    fit,
    make_panel,
    quietly,
)
from numpy.testing import assert_allclose
from scipy import stats

import dcpanel as dc


@pytest.fixture
def res(panel):
    return as_published("y ~ L.y + x + L.x + D.w + abs(z) + market(m)", panel)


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


@pytest.mark.simulation
def test_joint_two_way_tests_keep_their_size():
    names, rejections = [f"m{k}" for k in range(6)], []
    for seed in range(150):
        rng, panel = np.random.default_rng(seed), make_panel(20, 100, seed)
        panel[names] = rng.normal(size=(101, 6))[panel.t]
        res = fit(f"z ~ market({' + '.join(names)})", panel, vcov="two_way")
        rejections.append(res.wald_test(names).pval < 0.05)
    assert 0.01 <= np.mean(rejections) <= 0.1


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


def test_fit_statistics_by_hand(panel):
    res = fit("y ~ x", panel)
    within = panel.y - panel.groupby("id").y.transform("mean")
    assert res.rmse == pytest.approx(np.sqrt(np.mean(res.resids**2)))
    assert res.rsquared == pytest.approx(1 - np.sum(res.resids**2) / np.sum(within**2))
