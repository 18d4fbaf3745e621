"""Degrees of freedom against textbook tests, and what is withheld."""

import numpy as np
import pytest
from helpers import fit, ignoring_warnings, long, plain
from scipy import stats

import dcpanel as dc


def test_a_mean_is_students_test_a_difference_welchs_and_a_joint_test_hotellings():
    data = plain(12, 30).eval("g = id < 4")
    res = fit("y ~ x + w + z", data, vcov="mean_group")
    slopes = res.entity_params
    assert res.pvalues["z"] == pytest.approx(stats.ttest_1samp(slopes.z, 0).pvalue)
    interval = stats.ttest_1samp(slopes.z, 0).confidence_interval(0.99)
    assert tuple(res.conf_int(0.99).loc["z"]) == pytest.approx(tuple(interval))

    welch = stats.ttest_ind(slopes.z[:4], slopes.z[4:], equal_var=False)
    differences = res.mean_group(by="g").differences.xs("z", level=1)
    assert differences.pvalue.iloc[0] == pytest.approx(welch.pvalue)

    gaps = slopes[["w", "z"]] - [0.3, 0]
    hotelling = 12 * gaps.mean() @ np.linalg.solve(gaps.cov(), gaps.mean())
    expected = stats.f.sf(hotelling * 10 / (2 * 11), 2, 10)
    assert res.wald_test("w = 0.3, z = 0").pval == pytest.approx(expected)


def test_weak_instruments_warn_once_and_every_view_of_the_fit_agrees(tmp_path):
    data = plain(60, 40).eval("x = y + x").eval("g = id % 2")
    with pytest.warns(dc.DcpanelWarning, match="too weak") as caught:
        res = fit("y ~ x | instruments(z, lags=2)", data)
    assert len(caught) == 1
    views = [res, res.mean_group(by="g")["g"], dc.load(res.save(tmp_path / "fit.dcp"))]
    for view in views:
        assert view.tidy().loc["x", ["std_error", "pvalue", "lower", "upper"]].isna().all()
    assert res.lincom("2 * x").std_errors.isna().all()
    assert "too weak" in " ".join(str(res.summary()).split())
    assert res.update(preset="paper").std_errors.notna().all()


@ignoring_warnings
@pytest.mark.parametrize("periods", [17, 60])
@pytest.mark.simulation
def test_an_unrelated_random_walk_is_seldom_significant_beside_a_shared_one(periods):
    def pvalue(seed):
        rng = np.random.default_rng([3, seed])
        shared, m = rng.normal(size=(2, periods)).cumsum(axis=1)
        return fit("y ~ market(m)", long(y=shared + rng.normal(size=(20, periods)), m=m)).pvalues.m

    # Errors that ignore the persistence reject in over a third of the draws.
    assert np.mean([pvalue(seed) < 0.05 for seed in range(80)]) <= 0.125
