"""The default correction of the short-panel bias. benchmarks/verdicts.py has its coverage."""

import numpy as np
import pytest
from helpers import dynamic, fit, ignoring_warnings
from stress_designs import autoregression, predictive

pytestmark = ignoring_warnings


@pytest.mark.parametrize("periods", [4, 6, 10])
def test_fixed_effects_loses_nickells_bias_and_no_row(periods):
    rho, t = 0.5, periods
    draw = autoregression(np.random.default_rng(0), n=6000, t=t, estimator="fe")
    plain, corrected = draw.fit(jackknife=False), draw.fit()
    a = 1 - (1 - rho**t) / (t * (1 - rho))
    nickell = -(1 + rho) / (t - 1) * a / (1 - 2 * rho * a / ((1 - rho) * (t - 1)))
    assert plain.params["L.y"] == pytest.approx(rho + nickell, abs=3 * plain.std_errors["L.y"])
    assert corrected.params["L.y"] == pytest.approx(rho, abs=3 * corrected.std_errors["L.y"])
    assert corrected.std_errors["L.y"] < abs(nickell) / 10
    assert corrected.nobs == plain.nobs


def test_mean_group_loses_kendalls_bias():
    draw = autoregression(np.random.default_rng(0), n=2000, t=40)
    moved = draw.fit().params["L.y"] - draw.fit(jackknife=False).params["L.y"]
    assert moved == pytest.approx((1 + 3 * 0.5) / 40, rel=0.1)


@pytest.mark.parametrize("estimator", ["mg", "fe"])
def test_a_predictor_loses_stambaughs_bias_and_one_without_feedback_is_left_alone(estimator):
    draw = predictive(np.random.default_rng(0), n=400, estimator=estimator)
    res, plain = draw.fit(), draw.fit(jackknife=False)
    assert plain.params["L.x"] - 0.1 > 6 * res.std_errors["L.x"]
    assert res.params["L.x"] == pytest.approx(0.1, abs=3 * res.std_errors["L.x"])
    draw = predictive(np.random.default_rng(0), correlation=0.0, estimator=estimator)
    assert draw.fit().params.equals(draw.fit(jackknife=False).params)


@pytest.mark.parametrize("estimator", ["mg", "cce", "ccep", "amg", "fe", "pooled"])
def test_the_title_names_it_and_it_ignores_units_origins_and_order(estimator):
    data = dynamic(np.random.default_rng(0), 30, 25, loading=0.5)
    res = fit("y ~ L.y + x", data, estimator=estimator)
    assert res.summary().title.startswith("Bias-corrected")
    for off in ({"jackknife": False}, {"preset": "paper"}):
        assert not res.update(**off).summary().title.startswith("Bias-corrected")
    other = res.update(data=data.assign(y=1e3 * data.y + 50, x=data.x / 7 - 9, id=-data.id))
    for figure in ("params", "std_errors"):
        expected = getattr(res, figure)[["L.y", "x"]] * [1, 7e3]
        assert np.allclose(getattr(other, figure)[["L.y", "x"]], expected, rtol=1e-4)
