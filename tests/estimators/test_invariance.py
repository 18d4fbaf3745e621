"""What must not matter, checked on every estimator, balanced and unbalanced."""

import pickle

import numpy as np
import pytest
from helpers import IV, fit, make_panel, quietly
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.estimators.table import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore:No estimate is given for m")

NO_MARKET = IV.replace(" + market(m)", "")
# Every estimator meets the checks on a formula that all of them take. These add their options.
CASES = {name: ("D.y ~ L.y + x + D.w + market(m)", {"estimator": name}) for name in ESTIMATORS} | {
    "mg with instruments": (IV, {}),
    "two-way": (IV, {"vcov": "two_way"}),
    "demeaned": (NO_MARKET, {"time_effects": "demean"}),
    "jackknife": (IV.split("|")[0], {"jackknife": True}),
    "amg, subtracted": (IV.split("|")[0], {"estimator": "amg", "common_process": "subtract"}),
    "fuller": (IV, {"iv": "fuller"}),
    "robust": (IV, {"preset": "robust"}),
    "pooled two-way": (IV, {"estimator": "pooled", "vcov": "two_way"}),
    "time effects": (NO_MARKET, {"time_effects": True}),
    "pooled with instruments": (IV, {"estimator": "pooled"}),
    "pooled first stage": (IV, {"estimator": "pooled", "first_stage": True}),
    "pooled time effects": (NO_MARKET, {"estimator": "pooled", "time_effects": True}),
    "absorbed": (
        "y ~ L.y + x + C(g):C(t) + C(id):t",
        {"estimator": "fe", "time_effects": True, "cluster": "kind"},
    ),
    "ols, time effects": (NO_MARKET.split("|")[0], {"estimator": "ols", "time_effects": True}),
    "ife with trends": ("y ~ L.y + x + C(id):t", {"estimator": "ife", "time_effects": True}),
    "cce with instruments": (IV, {"estimator": "cce", "vcov": "two_way"}),
}


@pytest.fixture(scope="module", params=[0, 0.05], ids=["balanced", "unbalanced"])
def panel(request):
    return make_panel(entities=30, periods=60, seed=1, missing=request.param)


@pytest.fixture(scope="module", params=CASES)
def estimate(request):
    formula, options = CASES[request.param]
    return lambda frame, **more: fit(formula, frame, **options, **more)


@pytest.fixture(scope="module")
def expected(estimate, panel):
    return estimate(panel)


def assert_same(found, expected, factor=1):
    assert_allclose(found.params * factor, expected.params, rtol=1e-6)
    assert_allclose(found.std_errors * factor, expected.std_errors, rtol=1e-6)


def test_row_and_column_order(estimate, panel, expected):
    shuffled = estimate(panel.sample(frac=1, random_state=0).iloc[:, ::-1])
    assert_same(shuffled, expected)
    assert_allclose(shuffled.resids, expected.resids)


def test_entity_labels_and_time_origin(estimate, panel, expected):
    holes = np.random.default_rng(0).permutation(1000)[:30]
    for labels in (holes, np.array([f"firm {k}" for k in holes])):
        found = estimate(panel.assign(id=labels[panel.id], t=3 * panel.t - 50))
        assert_same(found, expected)
        assert_allclose(found.entity_params.loc[labels], expected.entity_params, rtol=1e-5)


@pytest.mark.parametrize("name", ["x", "m"])
@pytest.mark.parametrize("scale", [1e-12, 1e14])
def test_a_regressors_scale_changes_only_its_own_coefficient(
    estimate, panel, expected, name, scale
):
    found = estimate(panel.assign(**{name: panel[name] * scale}))
    assert_same(found, expected, np.where(expected.params.index == name, scale, 1))


def test_entity_levels_change_only_the_intercepts(estimate, panel, expected, request):
    if expected.estimator in ("ols", "re"):
        shift = 100  # differences between the entities inform these slopes
    elif (
        "cce" in request.node.name or "demeaned" in request.node.name
    ) and "unbalanced" in request.node.name:
        shift = 100  # the averages' membership changes by period, so only a common shift is free
    else:
        shift = 100 * panel.id
    found = estimate(panel.assign(x=panel.x + shift, z=panel.z - shift))
    assert_allclose(found.params[:-1], expected.params[:-1], rtol=1e-6)


def test_missing_values_equal_missing_rows(estimate, panel):
    gone = panel.index % 37 == 5
    blanked = panel.assign(**{name: panel[name].mask(gone) for name in "yxwzm"})
    assert_same(estimate(blanked), estimate(panel[~gone]))


def test_rows_that_are_neither_used_nor_lags_change_nothing(estimate, panel):
    gone = (panel.id == 3) | ((panel.id == 5) & (panel.t > 45)) | (panel.t > 58)
    short = (panel.id == 7) & (panel.t == 1)  # too few periods to be estimated
    panel = panel[(panel.id != 7) | short]
    spoiled = panel.assign(**{name: panel[name].mask(gone | short, -999) for name in "yxwzm"})
    with quietly():
        assert_same(estimate(spoiled, subset=~gone), estimate(panel[~(gone | short)[panel.index]]))


def test_the_size_of_the_blocks(estimate, panel, expected, monkeypatch):
    monkeypatch.setattr(dc.engine.blocks, "_BLOCK_CELLS", 400)
    assert_same(estimate(panel), expected)


def test_the_interface_is_complete_and_pickles(estimate, panel):
    res = pickle.loads(pickle.dumps(estimate(panel)))
    rows = panel.set_index(["id", "t"])
    outcome = rows.y.groupby("id").diff() if res.formula.startswith("D.") else rows.y
    assert_allclose(res.resids + res.fitted_values, outcome[res.resids.index])
    has_effects = res.estimator not in ("ols", "re")
    if has_effects:
        assert_allclose(res.resids.groupby("id").mean(), 0, atol=1e-9)
    assert (res.defactored_resids**2).sum() <= (res.resids**2).sum() * (1 + 1e-12)
    assert len(res.resids) == res.nobs
    assert max(map(len, str(res.summary()).splitlines())) <= 80
    for test in (
        res.first_stage(),
        res.overid_test(),
        res.stability(),
        res.slope_test(),
        res.j_stat,
    ):
        assert test.reason or np.isfinite(test.stat).all(axis=None)
    assert res.check().tidy().passed.any()
    assert np.isfinite(res.long_run().std_errors.filter(regex="[xw]")).all()
    if not has_effects or "C(" in res.formula:  # Stage 2 refuses them
        return
    with quietly():  # period effects leave only differences in exposure
        assert res.economy_wide(panel.groupby("t")[["w"]].mean(), method="fixed").n_entities == 30


def test_predictions_on_the_sample_are_the_fitted_values(estimate, panel):
    res, rows = estimate(panel), panel.set_index(["id", "t"])
    with quietly():  # a period before the sample has no time effect
        assert_allclose(res.predict(rows)[res.resids.index], res.fitted_values, atol=1e-9)


def test_a_saved_result_is_the_same_result(estimate, panel, tmp_path):
    res = estimate(panel)
    again = dc.load(res.save(tmp_path / "result"))
    assert str(again) == str(res)
    with quietly():
        assert again.predict(panel).equals(res.predict(panel))
