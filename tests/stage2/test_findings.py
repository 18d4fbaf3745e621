"""What Stage 2 shows of a discovery, and what its checks say of a doubtful one."""

import pickle
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit, flat, ignoring_warnings, long
from numpy.testing import assert_allclose
from scipy import stats

import dcpanel as dc

matplotlib.use("Agg")
from matplotlib import pyplot

pytestmark = ignoring_warnings


def noise(periods, seed=0):
    """Twenty entities with one strong factor, and ten candidates that are unrelated to it."""
    rng = np.random.default_rng(seed)
    proxies = pd.DataFrame(rng.normal(size=(periods, 10))).add_prefix("p").rename_axis("t")
    return 2 * rng.normal(size=periods) + rng.normal(size=(20, periods)), proxies


def fitted(outcomes, **options):
    market = np.random.default_rng(1).normal(size=outcomes.shape[1])
    return fit("y ~ market(m)", long(y=outcomes, m=market), **{"preset": "robust", **options})


def failures(result):
    return list(result.check().tidy().query("not passed").check)


@pytest.fixture(scope="module")
def opposite():
    """Entities 0 and 1 are exposed to p3 by -1.5, and 18 and 19 by 1.5, so the mean is zero."""
    outcomes, proxies = noise(300)
    outcomes += np.r_[-1.5, -1.5, np.zeros(16), 1.5, 1.5][:, None] * proxies.p3.to_numpy()
    return fitted(outcomes).economy_wide(proxies)


def test_the_summary_tells_of_exposures_that_cancel(opposite):
    assert opposite.selected == ["p3"]
    assert opposite.rsquared < 0.02
    assert opposite.pvalues.p3 > 0.05
    assert re.search(r"p3: 2 negatively \(most (0|1|18|19)\), 2 positively", flat(opposite))
    assert opposite.explained.loc["p3"].idxmax() == 2
    assert failures(opposite) == []


def test_explained_is_the_rsquared_of_each_principal_component(opposite):
    outcomes, proxies = noise(300)
    outcomes += np.r_[-1.5, -1.5, np.zeros(16), 1.5, 1.5][:, None] * proxies.p3.to_numpy()
    components = np.linalg.svd(fitted(outcomes).resids.unstack("id"), full_matrices=False)[0]
    regressors = sm.add_constant(opposite.candidates.p3)
    expected = [sm.OLS(components[:, k], regressors).fit().rsquared for k in range(6)]
    assert_allclose(opposite.explained.loc["p3"], expected, atol=1e-8)
    assert_allclose(opposite.explained[1], opposite.shapley)


def test_the_plots_show_the_finding(opposite):
    ax = opposite.plot_component()
    assert "Component 2" in ax.get_title(loc="left") + ax.get_title()
    component, fit = (line.get_ydata() for line in ax.lines[1:])
    assert np.corrcoef(component, fit)[0, 1] ** 2 == pytest.approx(opposite.explained[2].p3)
    assert_allclose(opposite.plot_component(component=1).lines[1].get_ydata(), opposite.component)
    with pytest.raises(dc.DcpanelError, match="no component"):
        opposite.plot_component(component=7)
    (hollow,) = (line for line in opposite.plot_exposures("p3").lines if line.get_mfc() == "white")
    assert len(hollow.get_xdata()) == 16
    pyplot.close("all")


def test_a_stored_result_tells_the_same(opposite, tmp_path):
    for again in (dc.load(opposite.save(tmp_path / "a")), pickle.loads(pickle.dumps(opposite))):
        assert (str(again), str(again.check())) == (str(opposite), str(opposite.check()))
        assert_allclose(again.bootstrap(3).frequency, opposite.bootstrap(3).frequency)


def test_the_preset_and_the_errors_can_be_chosen_in_stage_two():
    outcomes, proxies = noise(100)
    outcomes += 2 * proxies.p0.to_numpy()
    paper, robust = fitted(outcomes, preset="paper"), fitted(outcomes)
    assert str(paper.economy_wide(proxies, preset="robust")) == str(robust.economy_wide(proxies))
    assert str(robust.economy_wide(proxies, preset="paper")) == str(paper.economy_wide(proxies))
    plain = paper.economy_wide(proxies[["p0"]], method="fixed")
    mended = paper.economy_wide(proxies[["p0"]], method="fixed", vcov="two_way")
    assert failures(mended) == []
    assert mended.std_errors.p0 > 3 * plain.std_errors.p0
    for wrong in ({"preset": "best"}, {"vcov": "hac"}):
        with pytest.raises(dc.DcpanelError, match=next(iter(wrong))):
            paper.economy_wide(proxies, **wrong)


def test_a_selection_from_a_short_sample_says_so():
    outcomes, proxies = noise(15)
    wide = fitted(outcomes + 9 * proxies.p0.to_numpy()).economy_wide(proxies)
    assert "rests on only 15 periods" in flat(wide)


def test_a_selection_that_one_event_makes_says_so():
    outcomes, proxies = noise(80)
    proxies.loc[40, "p0"] = 15
    outcomes[:, 40] += 30
    wide = fitted(outcomes).economy_wide(proxies, method="joint")
    assert wide.selected == ["p0"]
    assert "few periods" in failures(wide)
    assert "40" in flat(wide.check()).split("turbulence in ")[1].split(", the p-value")[0]


def test_resampling_counts_the_selections_without_each_tenth():
    outcomes, proxies = noise(200)
    proxies, critical, verdicts = proxies[["p0"]], stats.norm.isf(0.025), set()
    for size in np.arange(0, 0.7, 0.02):
        res = fitted(outcomes + size * proxies.p0.to_numpy())
        wide = res.economy_wide(proxies, method="mtb", net_of_market=False)
        if not wide.selected:
            continue
        times = 0
        for part in np.array_split(np.arange(200), 10):
            model = sm.OLS(wide.component.drop(part), sm.add_constant(proxies.drop(part)))
            times += abs(model.fit(cov_type="HC1").tvalues.p0) > critical
        assert f"p0 or a near-duplicate is chosen {times} time" in flat(wide.check())
        assert ("resampling" in failures(wide)) == (times < 7)
        verdicts.add(times < 7)
    assert verdicts == {True, False}


def test_two_trends_fail_and_a_trend_that_drives_the_changes_passes():
    outcomes, proxies = noise(100)
    walks = (np.random.default_rng(2).normal(size=(2, 100)) + 1).cumsum(axis=1)
    proxies["p0"] = walks[0]
    for driver, is_spurious in ((walks[1], True), (walks[0], False)):
        wide = fitted(0.2 * outcomes + driver).economy_wide(proxies, method="mtb")
        assert "p0" in wide.selected
        assert ("trends" in failures(wide)) == is_spurious


def test_a_bias_of_stage_one_is_inherited():
    outcomes, proxies = noise(100)
    x = 0.5 * outcomes.mean(axis=0) + np.random.default_rng(3).normal(size=outcomes.shape)
    res = fit("y ~ x", long(y=outcomes + x, x=x), preset="robust")
    assert failures(res) == ["more factors"]
    assert "Stage 1 failed: more factors" in flat(res.economy_wide(proxies))
    assert "Stage 1" not in failures(res.update(estimator="cce").economy_wide(proxies))


def test_the_industries_on_fred_md_take_one_call(reference):
    names = ("49_Industry_Portfolios.CSV", "F-F_Research_Data_Factors.CSV")
    returns, factors = (dc.read_table(reference / "downloads" / name) for name in names)
    time = returns.columns[0]
    panel = returns.melt(time, var_name="industry", value_name="ret").merge(factors, on=time)
    formula = "ret - RF ~ market(`Mkt-RF` + SMB + HML)"
    res = dc.fit(formula, panel, entity="industry", time=time, preset="robust")
    wide = res.economy_wide(reference / "macro" / "fred_md.csv")
    assert wide.candidates.shape[0] > 660
    assert wide.candidates.shape[1] > 120
    assert wide.selected[0] == "GS10"
    assert re.search(r"GS10: .*?\(most Util\).*?\(most Steel\)", flat(wide))


def test_stage_two_has_no_alphas(opposite):
    with pytest.raises(dc.DcpanelError, match="not an alpha.*results of fit"):
        opposite.zero_test("Intercept")


@pytest.mark.parametrize("plot", ["plot_component", "plot_path", "plot_shapley"])
def test_a_number_is_not_taken_for_axes(opposite, plot):
    with pytest.raises(dc.DcpanelError, match="by their names"):
        getattr(opposite, plot)(2)


def test_a_named_proxy_is_checked_too():
    outcomes, proxies = noise(100)
    res, proxies = fitted(outcomes), proxies.assign(crash=1.0 * (proxies.index == 50))
    wide = res.economy_wide(proxies.assign(drift=proxies.index**1.5), forced="drift")
    trending = fitted(outcomes + 0.3 * np.arange(100))
    drift = proxies.assign(drift=proxies.index**1.5 + 30 * np.sin(proxies.index))
    assert "trends" in failures(trending.economy_wide(drift, forced="drift"))
    assert "Forced in by you, and not by a test: drift" in flat(wide)
    assert "No entity is clearly exposed" in flat(wide)


def test_rounding_does_not_pass_for_an_intercept():
    outcomes, proxies = noise(50)
    wide = fitted(outcomes).economy_wide(proxies[["p0"]], method="fixed", vcov="mean_group")
    assert (wide.entity_params.Intercept == 0).all()
    assert np.isnan(wide.pvalues.Intercept)
