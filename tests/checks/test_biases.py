"""Predictive regressions, sector factors and pooled slopes that differ: found, and cured."""

import numpy as np
import pandas as pd
import pytest
import stress_designs as designs
from helpers import as_published, fit, flat, ignoring_warnings, long, make_panel
from numpy.testing import assert_allclose

import dcpanel as dc

pytestmark = ignoring_warnings


def row(res, name):
    return res.check().tidy().set_index("check").loc[name]


def draw_of(name, seed=0):
    return {**designs.SOUND, **designs.CURABLE}[name](np.random.default_rng(seed))


@pytest.mark.parametrize(
    ("design", "check", "update"),
    [
        ("30 sectors of 5", "sector factors", {"within": "sector"}),
        ("30 sectors of 5, pooled", "sector factors", {"within": "sector"}),
        ("20 sectors of 3, weaker", "sector factors", {"within": "sector"}),
        ("FE, slopes that rise with the variance", "pooling", {"estimator": "mg"}),
    ],
)
def test_the_remedy_removes_most_of_the_bias(design, check, update):
    errors = []
    for seed in range(4):
        draw = draw_of(design, seed)
        res, truth = draw.fit(), pd.Series(draw.truth)
        assert row(res, check)["update"] == update
        errors.append([(each.params - truth).sum() for each in (res, res.update(**update))])
    before, after = np.mean(errors, axis=0)
    assert abs(after) < abs(before) / 3


@pytest.mark.parametrize(
    ("design", "check"),
    [
        ("sector factors in the instruments alone", "sector factors"),
        ("FE, slopes that differ at random", "pooling"),
    ],
)
def test_a_sound_twin_seldom_fails(design, check):
    assert sum(not row(draw_of(design, seed).fit(), check).passed for seed in range(10)) <= 1


@pytest.mark.parametrize("estimator", ["mg", "fe"])
def test_the_stated_bias_of_a_predictor_is_near_the_true_one(estimator):
    draw = designs.predictive(np.random.default_rng(0), n=600, t=60, rho=0.8)
    data = draw.data.assign(by_hand=draw.data.groupby("id").x.shift())
    res = fit("y ~ by_hand", data, estimator=estimator)
    found, lagged = row(res, "short-panel bias"), fit("y ~ L.x", data, estimator=estimator)
    assert (found.status, "write it with L." in found.remedy) == ("failed", True)
    assert f"to {lagged.params['L.x']:.3g}"[:7] in found.finding
    assert abs(lagged.params["L.x"] - 0.1) < 3 * lagged.std_errors["L.x"] < res.params.by_hand - 0.1


@pytest.mark.parametrize("time_effects", [False, True])
def test_the_pooled_jackknife_by_hand(time_effects):
    data = make_panel(15, 20)
    res = as_published("y ~ x + w", data, estimator="fe", jackknife=True, time_effects=time_effects)

    def weights(rows):
        """From dummies, by entity and period."""
        dummies = pd.get_dummies(data[rows][["id", "t"][: 1 + time_effects]].astype(str))
        found = np.zeros((2, len(data)))
        found[:, rows] = np.linalg.pinv(np.c_[data[rows][["x", "w"]], dummies].astype(float))[:2]
        return found

    combined = 2 * weights(data.t > 0) - (weights(data.t <= 10) + weights(data.t > 10)) / 2
    assert_allclose(res.params[:2], combined @ data.y)
    parts = (combined * res.resids.to_numpy()).reshape(2, 15, 20).sum(axis=2)
    assert_allclose(res.cov.iloc[:2, :2], parts @ parts.T)
    assert "half-panel jackknife" in flat(res.explain())


def test_the_pooled_jackknife_refuses_a_break_and_instruments():
    data = make_panel().assign(post=lambda d: 1.0 * (d.t > 30))
    with pytest.raises(dc.DcpanelError, match="vary in both halves"):
        fit("y ~ x + post", data, estimator="fe", jackknife=True)
    with pytest.raises(dc.DcpanelError, match="is for least squares"):
        fit("y ~ x | instruments(z)", data, estimator="pooled", jackknife=True)


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_within_takes_out_each_sectors_period_means(missing, tmp_path):
    data = make_panel(16, 40, missing=missing).assign(sector=lambda d: d.id % 4)
    data["own"] = data.z - data.groupby(["sector", "t"]).z.transform("mean")
    res = fit('y ~ x | instruments(z, within="sector")', data)
    assert_allclose(res.entity_params, fit("y ~ x | instruments(own)", data).entity_params, 1e-6)
    assert_allclose(fit("y ~ x | instruments(z, within=sector)", data).params, res.params)
    assert_allclose(res.update(within=None).params, fit("y ~ x | instruments(z)", data).params)
    assert_allclose(dc.load(res.save(tmp_path / "a")).update(data=data).params, res.params)
    assert "within sector" in flat(res)
    assert "same sector" in flat(res.explain())


@pytest.mark.parametrize(
    ("within", "message"),
    [
        ('"sektor"', "names no column"),
        ('"kind"', "changes within"),
        ('"id"', "alone in its group"),
        ('"partly"', "is missing for 0"),
        ('["g", "sector"]', "name of one column"),
    ],
)
def test_within_refuses_bad_groups(within, message):
    data = make_panel().assign(sector=lambda d: d.id % 3, partly=lambda d: d.g.where(d.id > 0))
    with pytest.raises(dc.DcpanelError, match=message):
        fit(f"y ~ x | instruments(z, within={within})", data)


def test_a_remedy_leaves_out_the_terms_that_fixed_effects_absorbed():
    draw = draw_of("FE, slopes that rise with the variance")
    res = fit("y ~ x + size", draw.data.assign(size=draw.data.id**2), estimator="fe")
    assert list(res.update(**row(res, "pooling")["update"]).params.index) == ["x", "Intercept"]


def test_a_common_regressor_is_not_said_to_vanish_with_the_factors():
    draw = designs.exogenous(np.random.default_rng(0), in_x=0.0)
    for formula in ("y ~ m", "y ~ m + x"):
        assert "m moves" not in flat(fit(formula, draw.data, preset="robust").check())


def test_the_weighted_cd_depends_on_no_label_and_no_unit():
    rng = np.random.default_rng(0)
    data = long(y=rng.normal(size=(30, 1)) * rng.normal(size=40) + rng.normal(size=(30, 40)))
    other = data.assign(id=rng.permutation(30)[data.id], y=data.y * (data.id + 1) + data.id)
    tests = [dc.cd_test(d, "y", entity="id", time="t", kind="weighted") for d in (data, other)]
    assert tests[0].stat == pytest.approx(tests[1].stat)


def test_a_passing_row_on_shared_errors_does_not_read_like_a_failure():
    for seed in range(20):
        res = designs.plain_noise(np.random.default_rng(seed), n=100, t=8).fit(preset="paper")
        found = row(res, "shared errors")
        assert ("times as large" in found.finding) == (not found.passed)


def with_a_law(seed, late=0):
    """All outcomes drift upwards. Half of the entities pass a law on one date, to no effect."""
    rng = np.random.default_rng(seed)
    drift = rng.normal(1, 0.1, (30, 1)) * (0.15 + 0.1 * rng.normal(size=30)).cumsum()
    starts = np.where(np.arange(30) < 15, 12, 99)[:, None]
    starts[0] += late
    noise = designs.ar(rng.normal(size=(30, 30)), 0.9)
    return long(y=drift + noise, law=1.0 * (np.arange(30) >= starts), x=rng.normal(size=(30, 30)))


@pytest.mark.parametrize("late", [0, 1])
@pytest.mark.parametrize("estimator", ["fe", "mg"])
def test_a_law_of_one_date_is_sent_to_time_effects(estimator, late):
    res = fit("y ~ law + x", with_a_law(0, late), estimator=estimator, preset="robust")
    assert res.pvalues.law > 0.05
    assert row(res.update(vcov="mean_group"), "more factors")["update"] == {"time_effects": True}


@pytest.mark.parametrize("estimator", ["cce", "ccep"])
def test_cce_says_how_to_fit_a_law_of_one_date(estimator):
    with pytest.raises(dc.DcpanelError, match=r'cce_averages="y \+ x"'):
        fit("y ~ law + x", with_a_law(0), estimator=estimator)
    res = fit("y ~ law + x", with_a_law(0), estimator=estimator, cce_averages="y + x")
    assert np.isfinite(res.params.law)


def test_the_robust_mean_of_values_in_clumps_is_their_median():
    slopes = np.array([0, 1e-4, 2e-4, 5, 9])[:, None]
    x = np.random.default_rng(0).normal(size=(5, 20))
    means = fit("y ~ x", long(y=slopes * x, x=x)).mean_group(average="robust")
    assert means.params.All.x == pytest.approx(2e-4, abs=1e-4)
