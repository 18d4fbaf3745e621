"""Under the defaults, a call gives the right result or refuses. A warning is not enough."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import dcpanel as dc

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


def or_refused():
    """For input that is ambiguous, where an error is as good as the right answer."""
    return contextlib.suppress(dc.DcpanelError)


def panel(entities=20, periods=30, seed=0):
    """The slope on x is 1, and that on w is 0."""
    rng = np.random.default_rng(seed)
    ids = [f"e{i:02d}" for i in range(entities)]
    data = pd.DataFrame({"id": np.repeat(ids, periods), "t": np.tile(range(periods), entities)})
    data["x"] = rng.normal(size=len(data))
    data["w"] = rng.normal(size=len(data))
    data["y"] = data.x + rng.normal(size=len(data))
    return data


def fit(formula, data, **options):
    return dc.fit(formula, data, entity="id", time="t", **options)


def autoregressive(shocks, rho):
    """One long column from shocks that are entities by periods."""
    return signal.lfilter([1], [1, -rho], shocks).ravel()


def covers(res, term, truth):
    """A missing interval claims nothing, so it does not miss."""
    lower, upper = res.conf_int().loc[term]
    return not (truth < lower or upper < truth)


@pytest.mark.parametrize("formula", ["y ~ x - w", "y ~ x + x:x", "y ~ x * x"])
def test_arithmetic_that_has_no_effect_is_refused_as_a_power_is(formula):
    with pytest.raises(dc.DcpanelError):
        fit(formula, panel())


def test_a_rolling_window_does_not_depend_on_later_periods():
    data = panel()
    wilder = data.assign(x=data.x.where(data.t < 15, 10 * data.x))
    one, other = (fit("y ~ winsorize(x, 0.05)", d).rolling(15, 15).params for d in (data, wilder))
    assert np.allclose(one.iloc[0], other.iloc[0])


def test_weights_without_labels_are_not_matched_to_the_wrong_entities():
    data, ring = panel(12, 60), np.roll(np.eye(12), 1, axis=1)
    data["id"] = np.repeat([f"r{k}" for k in range(1, 13)], 60)  # r10 is sorted before r2
    data["y"] += (ring @ data.x.to_numpy().reshape(12, 60)).ravel()
    labelled = pd.DataFrame(ring, data.id.unique(), data.id.unique())
    expected = fit("y ~ x + W.x", data, spatial_weights=labelled).params
    with or_refused():
        assert np.allclose(fit("y ~ x + W.x", data, spatial_weights=ring).params, expected)


def test_the_residuals_cd_test_does_not_reject_because_of_time_effects():
    assert fit("y ~ x", panel(30, 100), time_effects=True).cd_test().pval > 0.01


def test_the_cd_test_does_not_reject_for_independent_persistent_series():
    def pval(seed):
        y = autoregressive(np.random.default_rng(seed).normal(size=(30, 60)), 0.9)
        return dc.cd_test(panel(30, 60).assign(y=y), "y", entity="id", time="t").pval

    assert np.mean([pval(seed) < 0.05 for seed in range(60)]) < 0.2


def test_the_slope_test_does_not_reject_equal_slopes_for_autocorrelation():
    def pval(seed):
        rng, data = np.random.default_rng(seed), panel(30, 60)
        data["x"] = autoregressive(rng.normal(size=(30, 60)), 0.7)
        data["y"] = data.x + autoregressive(rng.normal(size=(30, 60)), 0.7)
        return fit("y ~ x", data).slope_test().pval

    assert np.mean([pval(seed) < 0.05 for seed in range(30)]) < 0.2


def test_explosive_dynamics_have_no_long_run():
    data = panel(10, 60)
    data["y"] = autoregressive((data.x + 0.1 * data.w).to_numpy().reshape(10, 60), 1.05)
    with or_refused():
        assert np.isnan(fit("y ~ L.y + x", data).long_run().params["x"])


def test_an_explosive_entity_stays_out_of_the_mean_long_run():
    data = panel(10, 80)
    shocks = (data.x + 0.1 * data.w).to_numpy().reshape(10, 80)
    data["y"] = np.r_[autoregressive(shocks[:1], 1.02), autoregressive(shocks[1:], 0.5)]
    with or_refused():
        long_run = fit("y ~ L.y + x", data).long_run(by_entity=True)
        assert long_run.params["x"] == pytest.approx(2, abs=0.2)


def test_a_lagged_outcome_is_corrected_for_a_short_panel():
    y = autoregressive(np.random.default_rng(0).normal(size=(200, 60)), 0.5)
    data = panel(200, 60).assign(y=y).query("t >= 40")
    assert covers(fit("y ~ L.y", data), "L.y", 0.5)


def test_irrelevant_instruments_give_no_narrow_interval():
    data = panel(100, 60)
    error = data.y - data.x
    data["x"] += error
    data["y"] = data.x + error
    with or_refused():
        assert covers(fit("y ~ x | instruments(w, lags=2)", data), "x", 1)


def test_the_neighbours_outcome_is_not_taken_to_be_exogenous():
    data = panel(30, 60)
    ring = (np.roll(np.eye(30), 1, axis=1) + np.roll(np.eye(30), -1, axis=1)) / 2
    data["y"] = np.linalg.solve(np.eye(30) - 0.4 * ring, data.y.to_numpy().reshape(30, 60)).ravel()
    with or_refused():
        assert covers(fit("y ~ W.y + x", data, spatial_weights=ring), "W.y", 0.4)


def test_stage_2_after_time_effects_gives_no_mean_exposure():
    proxy, data = np.random.default_rng(1).normal(size=80), panel(30, 80)
    data["y"] += np.outer(np.linspace(0.5, 1.5, 30), proxy).ravel()
    proxies = pd.DataFrame({"t": range(80), "proxy": proxy})
    with or_refused():
        wide = fit("y ~ x", data, time_effects=True).economy_wide(proxies, time="t", method="fixed")
        assert covers(wide, "proxy", 1)


def test_amg_gives_no_slope_for_a_market_term_that_its_process_absorbs():
    data = panel(30, 60).assign(m=np.tile(np.random.default_rng(1).normal(size=60), 30))
    data["y"] += data.m
    with or_refused():
        assert covers(fit("y ~ x + market(m)", data, estimator="amg"), "m", 1)


def test_stage_2_does_not_select_unrelated_trends():
    def selects(seed):
        rng, data = np.random.default_rng(1000 + seed), panel(20, 150, seed)
        data["y"] += np.tile(rng.normal(0.3, 1, 150).cumsum(), 20)
        proxies = pd.DataFrame(rng.normal(0.3, 1, (150, 30)).cumsum(axis=0)).add_prefix("p")
        wide = fit("y ~ x", data).economy_wide(proxies.assign(t=range(150)), time="t")
        return bool(wide.selected)

    with or_refused():
        assert np.mean([selects(seed) for seed in range(20)]) < 0.25


def test_the_interval_allows_for_having_three_clusters():
    def is_covered(seed):
        data = panel(21, 20, seed).assign(region=np.repeat(np.arange(21) % 3, 20))
        return covers(fit("y ~ x", data, estimator="fe", cluster="region"), "x", 1)

    with or_refused():
        assert np.mean([is_covered(seed) for seed in range(100)]) > 0.88


def test_classical_errors_have_students_p_values():
    res = fit("y ~ x", panel(3, 3), estimator="fe", vcov="classical")
    assert res.pvalues["x"] == pytest.approx(2 * stats.t.sf(abs(res.tstats["x"]), df=5))


def test_a_joint_test_with_clustered_errors_allows_for_few_entities():
    def pval(seed):
        noise = np.random.default_rng(100 + seed).normal(size=(480, 8))
        data = panel(12, 40, seed).join(pd.DataFrame(noise).add_prefix("z"))
        terms = [f"z{k}" for k in range(8)]
        res = fit(f"y ~ x + {' + '.join(terms)}", data, estimator="fe", vcov="mean_group")
        return res.wald_test(", ".join(f"{term} = 0" for term in terms)).pval

    assert np.mean([pval(seed) < 0.05 for seed in range(30)]) < 0.2


def test_a_new_entitys_standard_error_allows_for_its_unknown_coefficients():
    data = panel(80)
    effects = np.repeat(np.random.default_rng(1).normal(0, 5, 80), 30)
    data = data.assign(y=data.y + effects, expected=data.x + effects)
    res, new = fit("y ~ x", data[data.id < "e40"]), data[data.id >= "e40"]
    with or_refused():
        misses = (res.predict(new) - new.expected).abs() > 1.96 * res.predict_std_errors(new)
        assert misses.mean() < 0.2
