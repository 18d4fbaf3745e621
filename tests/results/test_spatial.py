from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import as_published, error_correcting, fit, flat, long, make_panel, quietly, ring
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

import dcpanel as dc
from dcpanel.panel import spatial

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

    def by_hand(b, is_long):
        own, near = 1 - is_long * b["L.y"], b["W.y"] + is_long * b["WL.y"]
        impulse = (b["x"] + is_long * b["L.x"]) * np.eye(SIZE) + b["W.x"] * weights
        s = np.linalg.solve(own * np.eye(SIZE) - near * weights, impulse)
        return np.array([np.trace(s), s.sum() - np.trace(s), s.sum()]) / SIZE

    monkeypatch.setattr(spatial, "_COLUMNS_AT_ONCE", 7)
    for horizon, is_long in (("long", 1), ("short", 0)):
        expected = res.nlcom(
            {k: lambda b, k=k, is_long=is_long: by_hand(b, is_long)[k] for k in range(3)}
        )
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
        ("y ~ WD.kind", weights, "Only numbers"),
        ("y ~ C(W.kind)", weights, "Put the W. first"),
    ]:
        with pytest.raises(dc.DcpanelError, match=message):
            fit(formula, panel, spatial_weights=given)
    with pytest.warns(dc.DcpanelWarning, match="W.y moves with the error"):
        as_published("y ~ W.y + x", panel, spatial_weights=weights)
    with pytest.raises(dc.DcpanelError, match="W.y moves with the error"):
        fit("y ~ W.y + x", panel, spatial_weights=weights)
    with quietly():
        trending = as_published(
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
    line = sparse.diags([0.5, 0.5], [-1, 1], (size, size))
    data = make_panel(size, 8)
    tracemalloc.start()
    res = fit(
        "y ~ W.y + x | instruments(x, spatial_lags=1, factors=0)",
        data,
        spatial_weights=line,
        estimator="pooled",
    )
    res.check()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2  # a dense matrix would take eight times this


@pytest.fixture
def spillover():
    """y = 0.5 L.y + x + 0.5 W.x: in the long run 2 directly, 1 indirectly and 3 in all."""
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 20, 40))
    y = 0.1 * y + x + 0.5 * ring().to_numpy() @ x
    for t in range(1, 40):
        y[:, t] += 0.5 * y[:, t - 1]
    return long(y=y, x=x, kind=rng.choice(list("abc"), x.shape))


def test_the_long_run_is_the_total_impact_without_feedback_too(spillover):
    res = fit("y ~ L.y + x + W.x", spillover, spatial_weights=ring())
    assert res.long_run().params.to_dict() == {"x": pytest.approx(3, abs=0.05)}
    assert_allclose(res.long_run().tidy(), res.impacts().tidy().loc[["total: x"]], rtol=1e-6)
    b = res.entity_params
    own = res.long_run(by_entity=True).entity_params.x
    assert_allclose(own, (b.x + b["W.x"]) / (1 - b["L.y"]))


def test_higher_orders_and_unequal_rows_follow_the_matrix_formula(spillover):
    w = ring().to_numpy() * np.linspace(0.5, 1.2, 20)[:, None]
    for feedback in ("", " + WL.y"):
        res = fit(f"y ~ L.y + x + W.x + W2.x + WD.x{feedback}", spillover, spatial_weights=w)
        b, eye = res.params, np.eye(20)
        rises = b.x * eye + b["W.x"] * w + b["W2.x"] * w @ w
        s = np.linalg.solve((1 - b["L.y"]) * eye - b.get("WL.y", 0) * w, rises)
        assert res.long_run().params.to_dict() == {"x": pytest.approx(s.sum() / 20)}
        assert res.impacts().params["direct: x"] == pytest.approx(np.trace(s) / 20)
        at_once = (rises + b["WD.x"] * w).sum() / 20
        assert res.impacts("short").params["total: x"] == pytest.approx(at_once)


@pytest.mark.parametrize("term", ["poly(x, 2)", "bs(x, df=3)", "C(kind)", "kind"])
def test_impacts_pair_each_column_with_its_spatial_lag(spillover, term):
    res = fit(f"y ~ L.y + {term} + W.{term}", spillover, spatial_weights=ring())
    columns = [name for name in res.params.index if name.startswith(term)]
    impacts = res.impacts("short").params
    assert len(impacts) == 3 * len(columns) >= 6
    for name in columns:
        assert impacts[f"direct: {name}"] == pytest.approx(res.params[name])
        assert impacts[f"indirect: {name}"] == pytest.approx(res.params[f"W.{name}"])


def test_a_category_has_the_spatial_lags_of_its_dummies(spillover, tmp_path):
    data = spillover.drop([7, 300]).assign(
        b=lambda d: (d.kind == "b") * 1.0, c=lambda d: (d.kind == "c") * 1.0
    )
    right = fit("y ~ x + b + c + LW.b + LW.c", data, spatial_weights=ring())
    res = fit("y ~ x + C(kind) + LW.C(kind)", data, spatial_weights=ring())
    assert_allclose(res.tidy(), right.tidy(), atol=1e-10)
    assert_allclose(dc.load(res.save(tmp_path / "a")).predict(data), right.predict(data))
    with pytest.warns(dc.DcpanelWarning, match="did not see"):
        unseen = res.predict(data.assign(kind=data.kind.mask(data.index == 45, "d")))
    # That row itself, and its two neighbours a period later.
    assert (unseen.isna() & right.predict(data).notna()).sum() == 3


def test_pmgs_long_run_is_not_divided_again():
    data = error_correcting()
    res = fit("D.y ~ L.y + x + W.x + D.x", data, spatial_weights=ring(), estimator="pmg")
    b, impacts = res.params, res.impacts().params
    assert_allclose(impacts, [b.x, b["W.x"], b.x + b["W.x"]])
    assert res.long_run().params["x"] == pytest.approx(2, abs=0.1)
    assert res.impacts("short").params["direct: x"] == pytest.approx(b["D.x"] - b["L.y"] * b.x)


def nearest_neighbours(size):
    points = np.random.default_rng(0).random((size, 2))
    links = np.repeat(np.arange(size), 6), cKDTree(points).query(points, 7)[1][:, 1:].ravel()
    return sparse.csr_matrix((np.full(6 * size, 1 / 6), links), (size, size))


@pytest.mark.parametrize(
    ("own", "near"),
    [
        ([1, -0.7], [0.1, -0.45]),
        ([1, -0.5], [0.3, 0.21]),
        ([1], [-1.2]),
        ([1, -0.5, 0.4], [0.2, -0.3, 0.5]),
    ],
)
@pytest.mark.parametrize("kind", ["nearest", "binary", "ring"])
def test_the_root_of_a_large_matrix_is_that_of_all_its_eigenvalues(own, near, kind, monkeypatch):
    w = sparse.csr_matrix(ring(300)) if kind == "ring" else nearest_neighbours(300)
    w = ((w + w.T) > 0) / 8 if kind == "binary" else w
    arguments = w, np.array(own, float), np.array(near, float)
    dense = spatial.largest_root(*arguments)
    monkeypatch.setattr(spatial, "_MOST_DENSE", 0)
    assert spatial.largest_root(*arguments) == pytest.approx(dense, abs=1e-3)


def test_a_stable_process_is_stable_with_1501_entities_too():
    w, rng = nearest_neighbours(1501), np.random.default_rng(0)
    solve = splu((sparse.identity(1501) - 0.1 * w).tocsc()).solve
    x, y = rng.normal(size=(2, 1501, 32))
    for t in range(1, 32):
        y[:, t] = solve(0.7 * y[:, t - 1] - 0.45 * (w @ y[:, t - 1]) + x[:, t] + 0.2 * y[:, t])
    formula = "y ~ L.y + W.y + WL.y + x | instruments(x, lags=1, spatial_lags=1, factors=0)"
    res = fit(formula, long(y=y[:, 20:], x=x[:, 20:]), spatial_weights=w, estimator="pooled")
    assert res.impacts().params["total: x"] == pytest.approx(1 / 0.65, rel=0.05)
    assert res.check().tidy().set_index("check").passed["stable dynamics"]


def test_other_spellings_are_paired_and_other_forms_are_pointed_out(spillover):
    def impacts(terms):
        return fit(f"y ~ L.y + {terms}", spillover, spatial_weights=ring()).impacts()

    assert_allclose(impacts("kind + W.C(kind)").params, impacts("C(kind) + W.C(kind)").params)
    with pytest.raises(dc.DcpanelError, match="different base levels"):
        impacts("C(kind, contr.treatment('b')) + W.kind")
    with pytest.warns(dc.DcpanelWarning, match=r"W.x is not the spatial lag of scale\(x\)"):
        impacts("scale(x) + W.x")
