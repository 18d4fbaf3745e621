"""Weights, clusters in two dimensions and Driscoll and Kraay's errors, against other software."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, flat, ignoring_warnings, make_panel
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.cli import main

pytestmark = ignoring_warnings


@pytest.fixture
def data():
    frame = make_panel(20, 30, missing=0.1)
    sizes = np.random.default_rng(1).lognormal(size=len(frame))
    return frame.assign(size=sizes, copies=1 + frame.id % 3, sector=frame.id % 4)


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("estimator", ["ols", "fe"])
def test_weighted_least_squares_is_that_with_dummies(data, estimator, time_effects):
    dummies = " + C(id)" * (estimator == "fe") + " + C(t)" * time_effects
    model = smf.wls(f"y ~ x + w{dummies}", data, weights=data["size"])
    options = {"estimator": estimator, "time_effects": time_effects, "weights": "size"}
    res, theirs = fit("y ~ x + w", data, vcov="classical", **options), model.fit()
    terms = ["x", "w", "Intercept"][: 2 if dummies else 3]
    assert_allclose(res.params[terms], theirs.params[terms])
    assert_allclose(res.std_errors[terms], theirs.bse[terms])
    assert_allclose(res.predict(data), theirs.fittedvalues)
    assert_allclose(res.resids, theirs.resid, atol=1e-10)
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False})
    assert_allclose(
        fit("y ~ x + w", data, preset="paper", **options).std_errors[terms], theirs.bse[terms]
    )
    assert "size" in flat(fit("y ~ x + w", data, **options))


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_weights_with_absorbed_effects(data, tmp_path):
    res = fit("y ~ x + C(sector):C(t)", data, estimator="fe", weights="size")
    theirs = smf.wls("y ~ x + C(sector):C(t) + C(id)", data, weights=data["size"]).fit()
    assert res.params["x"] == pytest.approx(theirs.params["x"])
    assert_allclose(dc.load(res.save(tmp_path / "fit")).predict(data), theirs.fittedvalues)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_in_interactive_effects_a_weight_of_two_is_the_entity_twice(missing):
    data = make_panel(20, 30, missing=missing).eval("copies = 1 + id % 3")
    copies = pd.concat(
        data[data.copies > k].assign(id=lambda d, k=k: d.id + 100 * k) for k in range(3)
    )
    options = {
        "estimator": "ife",
        "error_factors": 1,
        "time_effects": True,
        "bias_correction": False,
    }
    res, expected = (
        fit("y ~ x + w", data, weights="copies", **options),
        fit("y ~ x + w", copies, **options),
    )
    assert_allclose(res.params[:2], expected.params[:2], rtol=1e-6)
    assert_allclose(res.defactored_resids, expected.defactored_resids[: res.nobs], atol=1e-5)


def test_pooled_cce_weights_its_entities(data):
    means = data.groupby("t")[["y", "x"]].transform("mean").add_suffix("_mean")
    theirs = smf.wls("y ~ x + C(id) * (y_mean + x_mean)", data.join(means), weights=data.copies)
    res = fit("y ~ x", data, estimator="ccep", weights="copies")
    assert res.params["x"] == pytest.approx(theirs.fit().params["x"])
    assert "copies" in flat(res)


def test_bad_weights_are_refused_or_reported(data):
    for estimator, column, message in [
        ("mg", "size", r"mean_group\(weights"),
        ("ife", "size", "changes within an entity"),
        ("fe", "x", "negative"),
        ("fe", "kind", "numbers"),
    ]:
        with pytest.raises(dc.DcpanelError, match=message):
            fit("y ~ x", data, estimator=estimator, weights=column)
    data.loc[:4, "size"] = [0, 0, np.nan, np.nan, np.nan]
    assert "5 without a positive size" in flat(fit("y ~ x", data, estimator="fe", weights="size"))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"vcov": "driscoll_kraay"}, {"cov_type": "kernel"}),
        (
            {"cluster": ["id", "t"]},
            {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
        ),
    ],
)
def test_the_errors_are_linearmodels_without_a_small_sample_factor(data, ours, theirs):
    model = PanelOLS.from_formula("y ~ x + w + EntityEffects", data.set_index(["id", "t"]))
    expected = model.fit(debiased=False, auto_df=False, count_effects=False, **theirs)
    res = fit("y ~ x + w", data, estimator="fe", preset="paper", **ours)
    assert_allclose(res.std_errors[:2], expected.std_errors)


def test_two_dimensions_are_no_narrower_than_either_and_have_a_flag(data, tmp_path, capsys):
    both, *each = (
        fit("y ~ x + w", data, estimator="fe", cluster=c) for c in (["id", "t"], "id", "t")
    )
    assert all((both.std_errors >= one.std_errors * (1 - 1e-9)).all() for one in each)
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = "--entity id --time t --estimator fe --cluster id,t --weights size"
    main(["fit", str(tmp_path / "data.csv"), "y ~ x", *flags.split()])
    assert "clustered by id and t" in capsys.readouterr().out


def test_divorce_laws_as_in_pyfixest(reference):
    """Its small-sample factor is G / (G - 1) times (n - 1) / (n - K). Ours is none."""
    data = pd.read_csv(reference / "peers" / "divorce.csv")
    options = {"entity": "st", "time": "year", "estimator": "fe", "time_effects": True}
    res = dc.fit("div_rate_rev01 ~ unilateral", data, weights="stpop", preset="paper", **options)
    rows, years, states = res.nobs, data.year.nunique(), res.n_entities
    assert res.params.unilateral == pytest.approx(-0.03210515, abs=5e-9)
    factor = states / (states - 1) * (rows - 1) / (rows - 1 - years)
    assert res.std_errors.unilateral * factor**0.5 == pytest.approx(0.14372864, abs=5e-9)
    assert res.update(vcov="classical").std_errors.unilateral == pytest.approx(0.05034401, abs=5e-9)
    both = res.update(weights=None, cluster=["st", "year"])
    assert both.params.unilateral == pytest.approx(-0.47435824, abs=5e-9)
    factor = years / (years - 1) * (rows - 1) / (rows - 2)
    assert both.std_errors.unilateral * factor**0.5 == pytest.approx(0.42222257, abs=5e-9)


def test_a_categorys_row_shows_its_level_and_keeps_its_name(data):
    res = fit("y ~ x:C(t // 16, contr.treatment(1)) + x + kind", data, estimator="fe")
    assert "kind[T.b]" in res.params
    assert "kind = b" in flat(res) and "x:t // 16 = 0" in flat(res)


def test_a_groups_long_run_is_that_of_a_fit_to_the_group(data, tmp_path):
    options = {"vcov": "mean_group", "jackknife": False}
    effects = fit("y ~ L.y + x", data, **options).mean_group(by="g").long_run()
    own = [fit("y ~ L.y + x", data.query(f"g == {g}"), **options).long_run() for g in (1, 0)]
    assert_allclose(effects["g"].tidy(), own[0].tidy(), rtol=1e-6)
    for shown in (effects, dc.load(effects.save(tmp_path / "groups"))):
        gap = shown.differences.iloc[0]
        assert gap.estimate == pytest.approx(own[0].params.x - own[1].params.x)
        assert gap.std_error == pytest.approx(np.hypot(*(each.std_errors.x for each in own)))
        assert "Long-run effects by group" in flat(shown)
