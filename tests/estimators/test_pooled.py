"""Pooled slopes, CCE and time effects against other software and hand computation."""

import numpy as np
import pandas as pd
import pytest
from helpers import IV, as_published, fit, flat, make_panel, ols
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.simulation.designs import STAGE1_FORMULA, STAGE1_SLOPES, stage1_design


def without_dummies(frame, names, *keys):
    dummies = np.hstack([pd.get_dummies(frame[key], dtype=float) for key in keys])
    return frame[names] - dummies @ np.linalg.lstsq(dummies, frame[names], rcond=None)[0]


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("time_effects", [False, True])
def test_pooled_without_factors_is_linearmodels_2sls_and_gmm(missing, time_effects):
    panel = make_panel(entities=30, periods=15, missing=missing)
    effects = ["id", "t"] if time_effects else ["id"]
    within = without_dummies(panel, ["y", "x", "z", "w"], *effects)
    model = within.y, None, within.x, within[["z", "w"]]
    formula, options = "y ~ x | instruments(z, w, factors=0)", {"time_effects": time_effects}

    first = as_published(formula, panel, estimator="pooled", first_stage=True, **options)
    expected = IV2SLS(*model).fit(cov_type="clustered", clusters=panel.id)
    assert_allclose(first.params["x"], expected.params)
    assert_allclose(first.std_errors["x"], expected.std_errors)

    second = as_published(formula, panel, estimator="pooled", **options)
    expected = IVGMM(*model, weight_type="clustered", clusters=panel.id.to_numpy()).fit()
    assert_allclose(second.params["x"], expected.params)
    assert_allclose(second.j_stat.stat, expected.j_stat.stat)
    assert second.rho == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.simulation
def test_pooled_recovers_common_slopes_with_honest_errors(missing):
    statistics, rejections = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        panel = stage1_design(rng, 100, 60, spread=0).panel.rename(columns={"week": "t"})
        formula = STAGE1_FORMULA.replace(" + market(m1 + m2)", "")
        panel = panel[rng.random(len(panel)) >= missing]
        res = fit(formula, panel, estimator="pooled", time_effects=True)
        errors = res.params - pd.Series({**STAGE1_SLOPES, "Intercept": 0})
        statistics.append((errors / res.std_errors)[["L.r", "x", "z1"]])
        rejections.append(res.j_stat.pval < 0.05)
    assert np.mean(np.abs(statistics) < 1.96) > 0.85
    assert np.mean(rejections) <= 0.15


def test_hansen_j_finds_an_invalid_instrument():
    panel = make_panel(entities=100, periods=30)
    assert fit("y ~ x | instruments(z, w)", panel, estimator="pooled").j_stat.pval < 1e-6


@pytest.mark.filterwarnings("ignore:Residuals correlate")
def test_pooled_options_and_limits(panel):
    assert fit(IV, panel, estimator="pooled", error_factors=2).error_factors.shape[1] == 2
    few = panel[panel.id < 6]
    with pytest.raises(dc.DcpanelError, match="more entities than instruments"):
        fit(IV, few, estimator="pooled")
    assert "more entities" in fit(IV, few, estimator="pooled", first_stage=True).j_stat.reason
    assert fit("y ~ x + w + z", panel[panel.id < 3], estimator="pooled").std_errors.min() > 0
    with pytest.raises(dc.DcpanelError, match="need two entities"):
        fit("y ~ x", panel[panel.id == 0], estimator="pooled")
    exact = fit("y ~ x | instruments(z)", panel, estimator="pooled")
    assert "exactly identified" in flat(exact)
    with pytest.raises(dc.DcpanelError, match='estimator="mg"'):
        exact.mean_group("g")


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_time_effects_are_the_exact_two_way_transform_when_unbalanced(shape):
    panel = make_panel(*shape, missing=0.15)
    within = without_dummies(panel, ["y", "x", "w"], "id", "t")
    expected = [ols(one.y, one.x, one.w)[:2] for _, one in within.groupby(panel.id)]
    assert_allclose(fit("y ~ x + w", panel, time_effects=True).entity_params[["x", "w"]], expected)
