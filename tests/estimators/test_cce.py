"""Common correlated effects against hand computation and known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, fit, flat, ignoring_warnings, lag, make_panel, noise_panel, ols
from numpy.testing import assert_allclose

import dcpanel as dc


@ignoring_warnings
def test_cce_averages_leave_out_what_subset_leaves_out():
    data = noise_panel(30, 50)
    factor = np.random.default_rng(1).normal(size=50)[data.t]
    data["x"] += factor
    data["y"] += 3 * factor
    data.loc[[7, 333], "y"] = data.loc[[912, 1220], "x"] = -999
    subset = "y > -999 and x > -999"
    got = dc.fit("y ~ x", data, estimator="cce", subset=subset, **KEYS)
    assert_allclose(got.params, dc.fit("y ~ x", data.query(subset), estimator="cce", **KEYS).params)


def test_pooled_cce_covers_and_keeps_the_market_terms():
    ratios = []
    for seed in range(60):
        data = make_panel(30, 30, seed, missing=0.1)
        res = fit("y ~ z + w + market(m)", data, estimator="ccep")
        ratios.append(((res.params - [2, -1, 1, 0]) / res.std_errors)[:2])
    assert np.mean(np.abs(ratios) < 1.96) > 0.88
    assert list(res.mean_group("g").params.index) == ["m", "Intercept"]


def test_cce_averages_can_be_chosen(panel):
    res = fit("y ~ x", panel, estimator="cce", cce_averages=["x", "abs(w)"])
    means = panel.assign(w=panel.w.abs()).groupby("t")[["x", "w"]].mean()
    one = panel[panel.id == 1]
    assert res.entity_params.x[1] == pytest.approx(ols(one.y, one.x, means)[0])
    assert "in place of factors: x, abs(w)" in flat(res)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_dynamic_cce_is_least_squares_with_the_averages(missing):
    panel = make_panel(periods=70, missing=missing)
    res = fit("y ~ L.y + x", panel, estimator="cce", jackknife=False)
    assert "averages, in place of factors: y, x at lags 0-4" in flat(res)
    assert fit("y ~ L.y + x", panel, estimator="cce", cce_lags=0).nobs > res.nobs
    first = panel[panel.t == 1]  # it has no lag, so it is not in use, but it supplies lags
    panel = panel.assign(ly=lag(panel, "y")).dropna()
    means = pd.concat([first, panel]).groupby("t")[["y", "ly", "x"]].mean()
    for label, one in panel.groupby("id"):
        averages = [means.y.reindex(one.t - k) for k in (0, 2, 3, 4)] + [means.ly[one.t]]
        averages += [means.x.reindex(one.t - k) for k in range(5)]
        expected = ols(one.y, one.ly, one.x, *averages)[:2]
        assert_allclose(res.entity_params.loc[label][:2], expected)


def test_cce_keeps_the_mean_effect_of_market_terms():
    panel = make_panel(entities=40, periods=600)
    res = fit("y ~ x + w + market(m) | instruments(z, w)", panel, estimator="cce")
    assert_allclose(res.params[:3], [1, -1, 1], atol=0.12)
