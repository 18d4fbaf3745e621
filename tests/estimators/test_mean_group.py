import pickle
import subprocess
import sys

import naive
import numpy as np
import pandas as pd
import pytest
from helpers import IV, as_published, fit, flat, lag, make_panel, ols, quietly
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.engine.factors import defactoring as instruments
from dcpanel.engine.factors.components import PrincipalComponents
from dcpanel.simulation.designs import STAGE1_FORMULA, STAGE1_SLOPES, stage1_design


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("intercept", [True, False])
def test_without_factors_each_entity_is_linearmodels_2sls(missing, intercept):
    panel = make_panel(missing=missing)
    constant = "" if intercept else "- 1"
    res = as_published(
        f"y ~ L.y + x + w + market(m) {constant} | instruments(z, w, lags=1, factors=0)", panel
    )
    lags = {f"L.{name}": lag(panel, name) for name in "yzwm"}
    for label, one in panel.assign(Intercept=1.0, **lags).dropna().groupby("id"):
        exog = one[["w", "m", "Intercept"] if intercept else ["w", "m"]]
        expected = IV2SLS(one.y, exog, one[["L.y", "x"]], one[["z", "L.z", "L.w", "L.m"]]).fit()
        terms = res.params.index
        assert_allclose(res.entity_params.loc[label], expected.params[terms], rtol=1e-8)
        assert_allclose(res.entity_std_errors.loc[label], expected.std_errors[terms], rtol=1e-8)
        assert_allclose(res.resids.loc[label], expected.resids, atol=1e-9)
        assert_allclose(res.fitted_values.loc[label], one.y - expected.resids, atol=1e-9)


@pytest.mark.parametrize("missing", [0, 0.08])
@pytest.mark.parametrize(
    ("text", "sets", "second"),
    [
        ("instruments(z, w, @)", [("zw", "zw")], "zw"),
        ("instruments(z, @) + instruments(w, @)", [("z", "z"), ("w", "w")], "zw"),
        (
            "instruments(z, @) + instruments(w, @, double_defactor=False)",
            [("z", "z"), ("w", "w")],
            "z",
        ),
        ("instruments(z, w, @, double_defactor=False)", [("zw", "zw")], ""),
        ("instruments(z, w, @, factors_from=[x, w])", [("zw", "xw")], "xw"),
    ],
)
def test_defactoring_equals_a_literal_transcription(missing, text, sets, second):
    panel = make_panel(missing=missing)
    res = as_published(
        "y ~ L.y + x + w + market(m) | " + text.replace("@", "lags=1, factors=1"), panel
    )
    params, errors = naive.stage_one(panel, sets, list(second))
    assert_allclose(res.entity_params.iloc[:, :4], params, rtol=1e-6, atol=1e-7)
    assert_allclose(res.entity_std_errors.iloc[:, :4], errors, rtol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.15])
def test_recovers_the_truth_where_least_squares_is_biased(missing):
    truth, iv, least_squares = pd.Series(STAGE1_SLOPES), [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        panel = stage1_design(rng, 60, 300).panel.rename(columns={"week": "t"})
        panel = panel[rng.random(len(panel)) >= missing]
        iv.append(fit(STAGE1_FORMULA, panel).params[truth.index])
        least_squares.append(fit(STAGE1_FORMULA.split("|")[0], panel).params[truth.index])
    assert_allclose(np.mean(iv, axis=0), truth, atol=0.06)
    assert (np.abs(np.mean(least_squares, axis=0) - truth)[["x", "z1"]] > 0.1).all()


def factor_panel(count, seed, staggered=False):
    rng, panel = np.random.default_rng(seed), make_panel(60, 80, seed)
    common = rng.normal(size=(60, count)) @ rng.normal(size=(count, 80))
    panel["z"] = (common + rng.normal(size=(60, 80))).ravel()
    return panel[panel.t > staggered * 30 * panel.g]


@pytest.mark.parametrize("count", [0, 1, 2, 3])
@pytest.mark.parametrize("criterion", ["eigenvalue_ratio", "growth_ratio"])
@pytest.mark.parametrize("staggered", [False, True])
def test_counts_the_factors(count, criterion, staggered):
    formula = f"y ~ z | instruments(z, min_factors=0, criterion='{criterion}')"
    found = [
        fit(formula, factor_panel(count, seed, staggered)).factors.shape[1] for seed in range(5)
    ]
    assert found == [count] * 5


def test_the_count_is_at_least_one_by_default_and_at_most_max_factors():
    assert fit("y ~ z | instruments(z)", factor_panel(0, 0)).factors.shape[1] >= 1
    assert fit("y ~ z | instruments(z, max_factors=2)", factor_panel(3, 0)).factors.shape[1] <= 2
    assert fit("y ~ z | instruments(z)", make_panel(entities=3)).factors.shape[1] <= 2


@pytest.mark.parametrize(
    "shape", [(30, 200), (200, 90), (100, 400), (260, 220), (8, 30), (900, 400), (350, 600)]
)
@pytest.mark.parametrize("strength", [0, 1, 1e8])
def test_principal_components_equal_the_svd(shape, strength):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape) + rng.normal(size=(shape[0], 2)) @ rng.normal(
        size=(2, shape[1])
    )
    matrix[0] *= strength
    _, singular, vectors = np.linalg.svd(matrix, full_matrices=False)
    components = PrincipalComponents(matrix, 4)
    assert_allclose(components.shares[:4], singular[:4] ** 2 / np.sum(singular**2), rtol=1e-8)
    for count in (1, 2, 4):
        assert_allclose(
            np.abs(components.leading(count) @ vectors[:count].T), np.eye(count), atol=1e-9
        )


@pytest.mark.parametrize("size", [10, 40, 230, 400])
def test_components_with_tied_eigenvalues_are_orthonormal(size):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    lengths = np.r_[3, 3, 3, np.ones(size - 3)]
    components = PrincipalComponents(lengths[:, None] * rotation, 6)
    vectors = components.leading(6)
    assert_allclose(components.shares, (lengths**2 / np.sum(lengths**2))[:8])
    assert_allclose(vectors @ vectors.T, np.eye(6), atol=1e-12)
    assert_allclose(vectors[:3] @ rotation[3:].T, 0, atol=1e-12)


@pytest.mark.parametrize("top", [1.05, 1.5, 100])
def test_no_tied_component_of_a_large_matrix_is_missed(top):
    """In exact arithmetic, Lanczos's method would find only one of them."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(500, 500)))[0]
    squares = np.r_[top, top, top, np.sort(rng.beta(2, 2, 497))[::-1]]
    components = PrincipalComponents(np.sqrt(squares)[:, None] * rotation, 4)
    assert_allclose(components.shares, squares[:8] / squares.sum(), rtol=1e-10)
    assert_allclose(components.leading(3) @ rotation[3:].T, 0, atol=1e-9)


def test_standardizing_by_entity_tames_one_huge_series(panel):
    huge = panel.assign(z=panel.z * np.where(panel.id == 4, 1e3, 1))
    with pytest.warns(dc.DcpanelWarning, match="z of 4 carries 100.0%"):
        as_published(IV, huge)
    formula = IV.replace("lags=2", "lags=2, standardize='entity'")
    assert_allclose(as_published(formula, huge).params, as_published(formula, panel).params)


def test_nearly_collinear_instruments_agree_with_qr():
    panel = make_panel(periods=200)
    panel["twin"] = panel.z + 2e-6 * panel.w
    panel["x"] += panel.w
    res = as_published("y ~ x + market(m, lags=0) | instruments(z, twin, factors=0)", panel)
    for label, one in panel.groupby("id"):
        one = one[["y", "x", "m", "z", "twin"]] - one[["y", "x", "m", "z", "twin"]].mean()
        instruments = one[["z", "twin", "m"]] / one[["z", "twin", "m"]].std()
        assert np.linalg.cond(instruments) > 8e5
        basis = np.linalg.qr(instruments)[0]
        q, r = np.linalg.qr(basis.T @ one[["x", "m"]])
        expected = np.linalg.solve(r, q.T @ basis.T @ one.y)
        assert_allclose(res.entity_params.loc[label, ["x", "m"]], expected, rtol=1e-6)


@pytest.mark.parametrize("estimator", ["mg", "pooled"])
def test_too_few_instruments_never_fall_back_to_least_squares(panel, estimator):
    with pytest.raises(dc.DcpanelError, match="Too few instruments: 1 for 2"):
        fit("y ~ x + w | instruments(z)", panel, estimator=estimator)
    with pytest.raises(dc.DcpanelError, match="too few once collinear"):
        fit("y ~ x + w | instruments(z, I(2*z))", panel, estimator=estimator)


@pytest.mark.parametrize("estimator", ["mg", "pooled"])
def test_a_collinear_instrument_is_dropped_and_named(panel, estimator):
    with pytest.warns(dc.DcpanelWarning, match=r"collinear.*: I\(z \+ w\)"):
        res = fit("y ~ x | instruments(z, w, I(z + w), factors=0)", panel, estimator=estimator)
    assert res.n_instruments == 2
    expected = fit("y ~ x | instruments(z, w, factors=0)", panel, estimator=estimator)
    assert_allclose(res.params, expected.params)


def test_a_regressor_constant_for_some_entities(panel):
    panel.loc[panel.id == 2, "w"] = 0.1 + 0.2
    panel.loc[panel.id == 5, "w"] = 0
    with pytest.warns(dc.DcpanelWarning, match=r"w for 2 entities \(2, 5\); Intercept for 1"):
        res = as_published("y ~ x + w", panel)
    one = panel[panel.id == 2]
    assert res.entity_params.x[2] == pytest.approx(ols(one.y, one.x)[0])
    assert list(res.entity_std_errors.w.isna()) == [k in (2, 5) for k in range(12)]
    assert res.params["w"] == pytest.approx(res.entity_params.w.mean())
    assert res.std_errors["w"] == pytest.approx(res.entity_params.w.sem())
    with pytest.warns(dc.DcpanelWarning, match="averaged as 0"):
        zero = as_published("y ~ x + w", panel, unidentified="zero")
    assert zero.params["w"] == pytest.approx(res.params["w"] * 10 / 12)


def test_regressors_collinear_in_one_entity_are_both_unidentified(panel):
    panel["w"] = panel.w.mask(panel.id == 1, 3e8 * panel.x)
    with pytest.warns(dc.DcpanelWarning, match="x for 1 entity.*w for 1 entity"):
        res = fit("y ~ x + w + z", panel)
    one = panel[panel.id == 1]
    assert_allclose(res.entity_params.loc[1], [np.nan, np.nan, *ols(one.y, one.x, one.z)[1:]])
    assert res.resids.notna().all()


def test_nearly_collinear_regressors_are_still_identified(panel):
    plain = fit("y ~ x + w", panel)
    close = fit("y ~ x + I(x + 1e-6 * w)", panel)
    assert_allclose(close.entity_params.iloc[:, 1] * 1e-6, plain.entity_params.w, rtol=1e-6)


def test_an_entity_without_a_working_instrument_has_no_residuals(panel):
    panel.loc[panel.id == 1, "z"] = 1.0
    with quietly():
        res = fit("y ~ x | instruments(z, factors=0)", panel)
    assert np.isnan(res.entity_params.x[1])
    assert list(res.resids.isna().groupby("id").all()) == [k == 1 for k in range(12)]
    assert np.isfinite(res.cd_test().stat)


@pytest.mark.parametrize("term", ["g", "C(g)", "I(2*x)", "market(I(0*m))"])
def test_a_regressor_that_no_entity_identifies_is_named(panel, term):
    with pytest.raises(dc.DcpanelError, match="cannot identify the coefficient on"):
        fit(f"y ~ x + {term}", panel)


def test_short_entities_are_left_out_and_listed(panel):
    short = panel[~((panel.id == 3) & (panel.t > 12)) & ~((panel.id == 7) & (panel.t > 1))]
    with pytest.warns(dc.DcpanelWarning, match="Left out 2 entities.*3, 7"):
        res = fit(IV, short)
    assert res.excluded.periods.to_dict() == {3: 10, 7: 0}
    assert "8 instruments, 1 factor, 1 intercept and a residual need 11" in res.excluded.reason[3]
    assert_allclose(res.params, fit(IV, panel[~panel.id.isin([3, 7])]).params)
    with pytest.raises(dc.DcpanelError, match="No entity has enough periods"):
        fit(IV, panel[panel.t < 10])


def test_an_entity_can_be_too_short_for_the_factors_that_were_found():
    panel = factor_panel(3, seed=0)
    with pytest.warns(dc.DcpanelWarning, match="Left out 1 entity"):
        res = as_published("y ~ z | instruments(z)", panel[(panel.id > 0) | (panel.t <= 5)])
    assert "3 factors" in res.excluded.reason[0]


def test_one_regressor_one_instrument_one_entity(panel):
    one = panel[panel.id == 0]
    with pytest.warns(dc.DcpanelWarning, match="needs two entities"):
        res = as_published("y ~ x | instruments(z, factors=0)", one)
    assert res.params["x"] == pytest.approx(one.y.cov(one.z) / one.x.cov(one.z))
    assert res.std_errors.isna().all()
    assert "Number of groups = 1 " in flat(res)
    with pytest.raises(dc.DcpanelError, match="factors=0"):
        as_published("y ~ x | instruments(z)", one)


def test_results_work_in_a_new_process(panel, tmp_path):
    def unpicklable(values):
        return values

    formula = "y ~ scale(x) + C(kind, contr.sum) + poly(w, 2)"
    res, other = fit(formula, panel), dc.fit("y ~ unpicklable(x)", panel, entity="id", time="t")
    wide = res.economy_wide(panel.groupby("t")[["m"]].first(), method="fixed")
    (tmp_path / "saved").write_bytes(pickle.dumps((res, wide, res.mean_group("g"), other, panel)))
    script = (
        "import pickle; res, wide, groups, other, panel = pickle.load(open('saved', 'rb'));"
        "print(ascii([str(res), str(wide.mean_group('g')), str(groups), res.predict(panel).sum()]))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    here = [str(res), str(wide.mean_group("g")), str(res.mean_group("g")), res.predict(panel).sum()]
    assert output.strip() == ascii(here)


@pytest.mark.parametrize("formula", ["y ~ x + market(m)", "y ~ x - 1"])
def test_one_gram_matrix_for_all_lags_gives_the_same_fit(formula, monkeypatch):
    rng = np.random.default_rng(0)
    m, factor = rng.normal(size=(2, 30))
    z, e = rng.normal(size=(2, 80, 30))
    z += 5 + rng.normal(size=(80, 1)) * (m + 2 * factor)
    columns = {"z": z, "x": z + e, "y": z + 2 * e + m, "m": np.tile(m, 80)}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    data = data.assign(id=data.index // 30, t=data.index % 30)
    formula += " | instruments(z, lags=2)"
    shared = as_published(formula, data)
    design = shared._solution.problem.design
    assert instruments._shared_gram(design, design.sets[0])(2) is not None
    monkeypatch.setattr(instruments, "_shared_gram", lambda *_: lambda _: None)
    assert_allclose(shared.entity_params, as_published(formula, data).entity_params, rtol=1e-9)
