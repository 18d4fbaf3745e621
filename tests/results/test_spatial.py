from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import fit, flat, make_panel, quietly
from numpy.testing import assert_allclose
from scipy import sparse

import dcpanel as dc
from dcpanel.engine import spatial

MODEL = "y ~ L.y + W.y + WL.y + x + W.x + L.x | instruments(x, lags=2, spatial_lags=2, factors=0)"
SIZE = 20


@pytest.fixture
def weights():
    links = np.random.default_rng(0).random((SIZE, SIZE)) * (1 - np.eye(SIZE))
    links *= links > 0.7
    return links / links.sum(axis=1, keepdims=True) * np.linspace(0.8, 1, SIZE)[:, None]


@pytest.fixture
def panel(weights):
    data, rng = make_panel(SIZE, 120), np.random.default_rng(1)
    x, y = rng.normal(size=(2, SIZE, 120))
    for t in range(1, 120):
        push = 0.3 * y[:, t - 1] + x[:, t] + 0.5 * weights @ x[:, t] + 0.3 * y[:, t]
        y[:, t] = np.linalg.solve(np.eye(SIZE) - 0.4 * weights, push)
    return data.assign(x=x.ravel(), y=y.ravel())


def test_it_recovers_the_truth_and_its_impacts_are_the_matrix_formula(panel, weights, monkeypatch):
    res = fit(MODEL, panel, spatial_weights=weights)
    assert_allclose(res.params[:6], [0.3, 0.4, 0, 1, 0.5, 0], atol=0.08)

    def by_hand(b, long):
        own, near = 1 - long * b["L.y"], b["W.y"] + long * b["WL.y"]
        impulse = (b["x"] + long * b["L.x"]) * np.eye(SIZE) + b["W.x"] * weights
        s = np.linalg.solve(own * np.eye(SIZE) - near * weights, impulse)
        return np.array([np.trace(s), s.sum() - np.trace(s), s.sum()]) / SIZE

    monkeypatch.setattr(spatial, "_COLUMNS_AT_ONCE", 7)
    for horizon, long in (("long", 1), ("short", 0)):
        expected = res.nlcom({k: lambda b, k=k, long=long: by_hand(b, long)[k] for k in range(3)})
        found = res.impacts(horizon)
        assert list(found.params.index) == ["direct: x", "indirect: x", "total: x"]
        assert_allclose(found.tidy(), expected.tidy(), rtol=1e-5)
    assert res.long_run().params["x"] == res.impacts().params["total: x"]


def test_predictions_solve_for_the_feedback(panel, weights, tmp_path):
    res = dc.load(fit(MODEL, panel, spatial_weights=weights).save(tmp_path / "a"))
    new = panel[panel.t > 118].assign(y=lambda d: d.y.where(d.t == 119))
    b, (y, x0, x) = (
        res.entity_params,
        (new[v][new.t == t].to_numpy() for v, t in zip("yxx", (119, 119, 120), strict=True)),
    )
    known = b["L.y"] * y + b["WL.y"] * (weights @ y) + b.Intercept
    known += b.x * x + b["W.x"] * (weights @ x) + b["L.x"] * x0
    expected = np.linalg.solve(np.eye(SIZE) - b[["W.y"]].to_numpy() * weights, known)
    assert_allclose(res.predict(new)[new.t == 120], expected)
    assert_allclose(res.predict(panel, residuals=True)[panel.t > 2], res.resids)
    with pytest.raises(dc.DcpanelError, match="not linear"):
        res.predict_std_errors(new)


def test_weights_in_every_form_are_matched_by_label(panel, weights, tmp_path):
    expected = fit("y ~ W.x", panel, spatial_weights=weights).params
    labelled = pd.DataFrame(weights, np.arange(SIZE) + 5, np.arange(SIZE) + 5)
    shuffled = labelled.sample(frac=1, random_state=0).iloc[:, ::-1]
    shuffled.to_csv(tmp_path / "labelled.csv")
    labelled.to_csv(tmp_path / "bare.csv", header=False, index=False)
    order = labelled.iloc[::-1, ::-1]
    pysal = SimpleNamespace(sparse=sparse.csr_array(order), id_order=list(order.index))
    files = tmp_path / "labelled.csv", tmp_path / "bare.csv"
    for form in (shuffled, shuffled.reset_index(), sparse.coo_matrix(weights), pysal, *files):
        assert_allclose(
            fit("y ~ W.x", panel.assign(id=panel.id + 5), spatial_weights=form).params, expected
        )
    with pytest.raises(dc.DcpanelError, match="lack 0, 1, 2, 3, 4 and have, unlike the data, 2"):
        fit("y ~ W.x", panel, spatial_weights=labelled)


def test_a_missing_neighbours_weight_goes_to_the_others(panel, weights):
    data = panel.drop(index=range(0, 600, 7))
    res = fit("y ~ W.x", data, spatial_weights=weights)
    x = data.pivot(index="id", columns="t", values="x")
    lagged = weights @ x.fillna(0) / (weights @ x.notna()) * weights.sum(axis=1, keepdims=True)
    by_hand = data.assign(v=lagged.to_numpy()[data.id, data.t - 1])
    assert_allclose(res.params, fit("y ~ v", by_hand).params)
    assert "weights are scaled up" in flat(res)


def test_what_is_refused(panel, weights):
    for formula, given, message in [
        ("y ~ W.x", None, "pass spatial_weights="),
        ("y ~ x | instruments(x, spatial_lags=1)", None, "needs weights"),
        ("y ~ W.x", weights[1:, 1:], "19 by 19"),
        ("y ~ W.x", weights + np.eye(SIZE), "own neighbour"),
        ("y ~ W.x", weights * np.nan, "finite"),
        ("y ~ W.kind", weights, "Only numbers"),
    ]:
        with pytest.raises(dc.DcpanelError, match=message):
            fit(formula, panel, spatial_weights=given)
    with pytest.warns(dc.DcpanelWarning, match="W.y moves with the error"):
        fit("y ~ W.y + x", panel, spatial_weights=weights)
    with quietly():
        trending = fit(
            "y ~ L.y + W.y + x", panel.assign(y=panel.y + 1.1**panel.t), spatial_weights=weights
        )
        hidden = fit("y ~ abs(W.y) + x", panel, spatial_weights=weights)
    for call, message in (
        (trending.impacts, "not stable"),
        (hidden.long_run, "cannot be read"),
        (lambda: hidden.predict(panel), "cannot be solved"),
        (fit("y ~ x", panel).impacts, "for spatial models"),
    ):
        with pytest.raises(dc.DcpanelError, match=message):
            call()


def test_sparse_weights_stay_sparse():
    import tracemalloc

    size = 10_000
    ring = sparse.diags([0.5, 0.5], [-1, 1], (size, size))
    data = make_panel(size, 8)
    tracemalloc.start()
    res = fit(
        "y ~ W.y + x | instruments(x, spatial_lags=1, factors=0)",
        data,
        spatial_weights=ring,
        estimator="pooled",
    )
    res.check()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2  # a dense matrix would take eight times this
