import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, assert_size, dynamic, fit, flat, ignoring_warnings, lag, long
from matplotlib.figure import Figure

import dcpanel as dc

TURNOUT = {"treatment": "policy_edr", "entity": "abb", "time": "year"}


def laws(seed=0, entities=30, treated=8, periods=24, factors=1, noise=1.0):
    """The effect is 1 at the start and grows by 0.5. The treated have larger loadings."""
    rng = np.random.default_rng(seed)
    is_treated = np.arange(entities)[:, None] < treated
    since = np.arange(periods) - rng.integers(periods // 2, periods - 3, (entities, 1))
    law = is_treated & (since >= 0)
    loadings = rng.normal(size=(entities, factors)) + is_treated
    common = loadings @ rng.normal(size=(factors, periods)).cumsum(axis=1)
    x, errors = rng.normal(size=(2, entities, periods))
    effect = law * (1 + 0.5 * since)
    effects = rng.normal(size=(entities, 1)) + rng.normal(size=periods)
    return long(y=effects + common + x + effect + noise * errors, x=x, law=1 * law, effect=effect)


def study(data, formula="y ~ x", **options):
    return dc.event_study(formula, data, treatment="law", **KEYS, **options)


@pytest.mark.parametrize(
    ("formula", "factors", "average", "slopes"),
    [
        ("turnout ~ 1", 2, 5.130493, []),
        ("turnout ~ policy_mail_in + policy_motor", 2, 4.895780, [0.1546835, -1.0514966]),
    ],
)
def test_xus_estimates_with_no_options(reference, formula, factors, average, slopes):
    res = dc.event_study(formula, reference / "peers" / "turnout.csv", **TURNOUT)
    assert res.n_factors == factors
    assert res.average.params.item() == pytest.approx(average, abs=5e-6)
    assert res.slopes.tolist() == pytest.approx(slopes, abs=5e-6)


def test_without_factors_it_is_did2s(reference):
    path = reference / "peers" / "turnout.csv"
    row = dc.event_study("turnout ~ 1", path, **TURNOUT, factors=0, preset="paper").average.tidy()
    assert (row.estimate.item(), row.std_error.item()) == pytest.approx((1.672799, 2.967128))


def test_without_factors_it_is_least_squares_on_the_untreated_cells():
    data = laws(factors=0).sample(frac=0.9, random_state=0)
    x = pd.get_dummies(data[["x", "id", "t"]], columns=["id", "t"]).to_numpy(float)
    gaps = data.y - x @ np.linalg.lstsq(x[data.law == 0], data.y[data.law == 0], rcond=None)[0]
    assert study(data, factors=0).average.params.item() == pytest.approx(gaps[data.law == 1].mean())


def test_with_hardly_any_noise_it_finds_the_factors_and_the_path():
    res = study(laws(factors=2, noise=1e-4), window=(-3, 3))
    assert res.n_factors == 2
    assert res.params.tolist() == pytest.approx([0, 0, 0, 1, 1.5, 2, 2.5], abs=0.01)
    assert res.n_treated.tolist() == [8] * 7


@pytest.mark.parametrize("factors", [0, 1])
@pytest.mark.simulation
def test_the_interval_and_the_test_of_the_trend_hold_their_size(factors):
    of_effect, of_trend = [], []
    for seed in range(60):
        data = laws(seed, factors=factors)
        res = study(data.assign(y=data.y - data.effect), factors=factors)
        of_effect.append(res.average.pvalues.item())
        of_trend.append(res.pretrend_test.pval)
    assert_size(of_effect, 0.05)
    assert_size(of_trend, 0.05)


def test_an_earlier_drift_fails_the_check():
    res = study(laws(factors=0).eval("y = y + 0.5 * t * (id < 8)"), factors=0)
    assert not res.check().tidy().passed.all()


@pytest.mark.parametrize(
    ("change", "formula", "cause"),
    [
        ("law = law * (t < 22)", "y ~ x", "switches off"),
        ("law = 2 * law", "y ~ x", "must be 0 before"),
        ("law = 0 * law", "y ~ x", "No treated cell"),
        ("law = law", "y ~ L.y", "part of the effect"),
        ("law = law", "y ~ x | instruments(effect)", "without instruments"),
    ],
)
def test_what_an_event_study_refuses(change, formula, cause):
    with pytest.raises(dc.DcpanelError, match=cause):
        study(laws().eval(change), formula)


def test_an_entity_that_is_always_treated_is_reported():
    with pytest.warns(dc.DcpanelWarning, match="too few untreated periods"):
        res = study(laws().eval("law = 1 * (law == 1 or id == 0)"))
    assert res.excluded.index.tolist() == [0]


def test_fixed_effects_on_a_staggered_dummy_are_compared_with_the_event_study():
    data = laws(entities=60, treated=55, factors=0, noise=0.2)
    checks = fit("y ~ x + law", data, estimator="fe", time_effects=True).check().tidy()
    assert "staggered starts" in checks.query("status == 'failed'").check.tolist()


def test_a_path_is_saved_and_drawn(tmp_path):
    res = study(laws())
    again = dc.load(res.save(tmp_path / "study.dcp"))
    assert str(again) == str(res)
    lines = again.plot(Figure().subplots()).lines
    assert any(np.array_equal(line.get_ydata(), res.params) for line in lines)
    lines = again.plot_counterfactual(0, Figure().subplots()).lines
    assert any(np.array_equal(line.get_ydata(), laws().query("id == 0").y) for line in lines)


@ignoring_warnings
def test_the_projections_of_mei_sheng_and_shi(reference):
    lags = " + ".join(f"l{k}{name}" for name in ("LNGDP", "CRISIS") for k in range(1, 5))
    res = dc.fit(
        f"f0LNGDP ~ CRISIS + {lags}",
        reference / "peers" / "romer_crises.csv",
        entity="COUNTDUMS",
        time="halfyear",
        estimator="fe",
        time_effects=True,
        preset="paper",
    )
    rows = res.local_projections("CRISIS").tidy().loc[[0, 3, 7, 10]]
    published = [-0.2931047, -0.5678001, -0.7760240, -0.5591572]
    assert rows.estimate.tolist() == pytest.approx(published, abs=5e-8)


@ignoring_warnings
@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("estimator", ["mg", "fe", "ols"])
def test_a_horizon_is_the_fit_of_a_lead_made_by_hand(estimator, cumulative):
    data = dynamic(np.random.default_rng(0), 12, 50).sample(frac=0.95, random_state=0)
    options = {"estimator": estimator, "preset": "paper"}
    path = fit("y ~ L.y + x", data, **options).local_projections("x", 2, cumulative=cumulative)
    led = lag(data, "y", -2) + (lag(data, "y", -1) + data.y if cumulative else 0)
    by_hand = fit("led ~ L.y + x", data.assign(led=led), **options)
    assert path.tidy().loc[2].tolist() == pytest.approx(by_hand.tidy().loc["x"].tolist())


@ignoring_warnings
@pytest.mark.parametrize("estimator", ["fe", "mg"])
def test_most_of_the_short_panel_bias_of_a_horizon_goes(estimator):
    res = fit("y ~ L.y + x", dynamic(np.random.default_rng(0), 1500, 30, 0.7, effects=4))
    truth = 1.2 * 0.7**4
    corrected, plain = (
        res.update(estimator=estimator, preset=preset).local_projections("x", 4).params[4]
        for preset in ("robust", "paper")
    )
    assert abs(corrected - truth) < abs(plain - truth) / 3


def test_projections_are_refused_where_a_lead_breaks_the_model(panel):
    with pytest.raises(dc.DcpanelError, match="led outcome"):
        fit("y ~ x", panel, estimator="re").local_projections("x")
    assert "no lag" in flat(fit("y ~ x", panel).local_projections("x", 1))


def test_a_period_is_named_in_backticks_and_a_bare_number_is_a_number():
    res = study(laws())
    assert res.wald_test("`-1` = 0").pval == pytest.approx(res.pvalues[-1])
    assert res.lincom("(`0` + `1`) / 2").params.item() == pytest.approx(res.params[[0, 1]].mean())
    with pytest.raises(dc.DcpanelError, match="such as '`"):
        res.wald_test("-1 = 0")


@ignoring_warnings
def test_controls_that_the_effects_absorb_are_dropped():
    res = study(laws(), "y ~ C(t) + x + C(id)")
    assert res.slopes.index.tolist() == ["x"]
    assert res.params.tolist() == pytest.approx(study(laws()).params.tolist())


def test_one_entitys_huge_effect_fails_a_check():
    res = study(laws(treated=12).eval("y = y + 200 * law * (id == 3)"))
    assert "3 is an outlier" in flat(res)
