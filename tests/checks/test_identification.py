"""Coefficients that the data do not give."""

import numpy as np
import pytest
from helpers import KEYS, fit, flat, ignoring_warnings, make_panel, noise_panel, quietly
from numpy.testing import assert_allclose

import dcpanel as dc


@ignoring_warnings
def test_pooled_drops_a_term_that_the_effects_absorb():
    data = noise_panel(12, 40).assign(g=lambda d: d.id % 2)
    data["y"] += data.g * data.x
    res = dc.fit("y ~ x*g", data, estimator="pooled", **KEYS)
    assert res.params["x:g"] == pytest.approx(1, abs=0.05)


@ignoring_warnings
def test_period_effects_do_not_identify_a_dummy_that_never_moves():
    data = noise_panel(40, 30).assign(treated=lambda d: 1.0 * ((d.id < 10) & (d.t > 15)))
    data["y"] += 2 * data.treated
    res = dc.fit("y ~ x + treated", data, time_effects=True, **KEYS)
    assert res.entity_params["treated"].count() == 10


@pytest.mark.simulation
def test_intervals_for_a_dummy_cover_with_time_effects():
    covered = []
    for seed in range(100):
        rng, data = np.random.default_rng(seed), make_panel(40, 30, seed)
        data["d"] = 1.0 * ((data.id < 10) & (data.t > 15))
        data["y"] = data.x + 2 * data.d + rng.normal(size=31)[data.t] + rng.normal(size=len(data))
        with quietly():
            covered.append(fit("y ~ x + d", data, time_effects=True).conf_int().loc["d"] - 2)
    assert np.mean([ends.lower < 0 < ends.upper for ends in covered]) >= 0.88


def test_absorbed_terms(panel):
    panel = panel.assign(post=1.0 * (panel.t > 20))
    options = {"estimator": "pooled", "time_effects": True}
    res = fit("y ~ x + g*post", panel, **options)
    assert "absorb it: g, post" in flat(res)
    assert_allclose(res.tidy(), fit("y ~ x + g:post", panel, **options).tidy())
    assert_allclose(res.predict(panel), res.fitted_values)
    with pytest.warns(dc.DcpanelWarning, match="Predicted as NaN"):
        assert res.predict(panel.assign(g=1 - panel.g)).isna().all()
    with pytest.raises(dc.DcpanelError, match='mean_group.by="g"'):
        fit("y ~ x + x:g", panel)
