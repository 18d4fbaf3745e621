"""Long-run effects, and the dynamics that they are read from."""

import numpy as np
import pytest
from helpers import KEYS, as_published, fit, flat, ignoring_warnings, lag, noise_panel
from numpy.testing import assert_allclose

import dcpanel as dc


@ignoring_warnings
def test_a_lag_inside_a_call_is_a_lag():
    data = noise_panel(15, 80)
    x, y = data.x.to_numpy().reshape(15, 80), 0.1 * data.e.to_numpy().reshape(15, 80)
    for t in range(1, 80):
        y[:, t] += 0.6 * y[:, t - 1] + 0.5 * x[:, t] + 0.3 * x[:, t - 1]
    res = dc.fit("log(Y) ~ log(L.Y) + x + L.x", data.assign(Y=np.exp(y.ravel())), **KEYS)
    assert res.long_run().params["x"] == pytest.approx(2.0, abs=0.1)


@pytest.mark.parametrize(
    "formula",
    ["y ~ I(L.y + L2.y) + x", "I(y - L2.y) ~ L.y + x", "y ~ L.y + L.y:w + x", "y ~ scale(L.y) + x"],
)
def test_dynamics_that_cannot_be_read_are_refused(panel, formula):
    res = fit(formula, panel)
    with pytest.raises(dc.DcpanelError, match="cannot be read"):
        res.long_run()
    assert "cannot be read" in res.stability().reason


def test_long_runs_of_dummies_hand_made_lags_and_static_models(panel):
    res = fit("y ~ L.y + C(kind) + C(L.kind)", panel)
    b = res.params
    expected = (b["C(kind)[T.b]"] + b["C(L.kind)[T.b]"]) / (1 - b["L.y"])
    assert res.long_run().params["C(kind)[T.b]"] == pytest.approx(expected)
    panel = panel.assign(lx=lag(panel, "x"), ly=lag(panel, "y"))
    with pytest.warns(dc.DcpanelWarning, match="lx is lag 1 of x"):
        fit("y ~ L.y + x + lx", panel).long_run()
    with pytest.warns(dc.DcpanelWarning, match="ly is lag 1 of y.*cce_lags"):
        fit("y ~ ly + x", panel, estimator="cce")
    with pytest.raises(dc.DcpanelError, match="cannot be read"):
        fit("dy ~ ly + x", panel.assign(dy=panel.y - panel.ly)).long_run()
    assert "No lag of the outcome" in flat(fit("y ~ x", panel).long_run())


def test_long_runs_by_entity_by_hand(panel, tmp_path):
    res = fit("y ~ L.y + x + L.x", panel)
    effects, b = (
        dc.load(res.long_run(by_entity=True).save(tmp_path / "a", keep="g")),
        res.entity_params,
    )
    assert_allclose(effects.entity_params.x, (b.x + b["L.x"]) / (1 - b["L.y"]))
    one = res.entity(0).nlcom({"x": lambda b: (b["x"] + b["L.x"]) / (1 - b["L.y"])})
    assert effects.entity_std_errors.x[0] == pytest.approx(one.std_errors["x"], rel=1e-6)
    assert effects.mean_group("g").params.All["x"] == pytest.approx(effects.entity_params.x.mean())


def test_long_run_by_hand(panel):
    res = fit("y ~ L.y + x + L.x + D.w + abs(z) + market(m)", panel)
    b, terms = res.params, ["L.y", "x", "L.x"]
    effect = (b["x"] + b["L.x"]) / (1 - b["L.y"])
    gradient = np.array([effect, 1, 1]) / (1 - b["L.y"])
    error = np.sqrt(gradient @ res.cov.loc[terms, terms] @ gradient)
    assert list(res.long_run().params.index) == ["x", "D.w", "abs(z)", "m"]
    assert_allclose(res.long_run().tidy().loc["x"][:2], [effect, error], rtol=1e-7)


def test_long_run_is_the_same_in_error_correction_form(panel):
    levels, correction = (
        as_published("y ~ L.y + x + L.x", panel),
        as_published("D.y ~ L.y + L.x + D.x", panel),
    )
    assert_allclose(correction.long_run().tidy(), levels.long_run().tidy(), rtol=1e-6)


def test_long_run_warns_when_there_is_none(panel):
    with pytest.warns(dc.DcpanelWarning, match="not stable"):
        fit("y ~ L.y + x", panel.assign(y=panel.y + 1.3**panel.t)).long_run()


def test_a_comparison_says_when_there_is_no_long_run(panel):
    res = fit("y ~ L.y + x", panel.assign(y=panel.y + 1.2 ** panel.groupby("id").cumcount()))
    with pytest.warns(dc.DcpanelWarning, match="no long run"):
        effects = res.long_run()
    assert "no long run" in str(dc.compare({"long run": effects}))


@pytest.mark.parametrize(
    "growth",
    [lambda y: 100 * y.diff(), lambda y: np.exp(y / 50).pct_change()],
    ids=["log", "plain"],
)
def test_growth_made_by_hand_is_seen_in_any_units(panel, growth):
    res = fit("g ~ L.y + x", panel.assign(g=panel.groupby("id").y.transform(growth)))
    with pytest.raises(dc.DcpanelError, match="g is the next difference of L.y"):
        res.long_run()
