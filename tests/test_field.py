"""Pooled CCE, AMG, PMG, the jackknife, and the tests around them, against known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, flat, make_panel, ols, quietly
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.engine import pooled_mean_group, unit_root

ECM = "D.y ~ L.y + x + D.x"


def long(**series):
    shape = next(iter(series.values())).shape
    keys = pd.MultiIndex.from_product(map(range, shape), names=["id", "t"]).to_frame(index=False)
    return keys.assign(**{name: values.ravel() for name, values in series.items()})


def dynamic(rng, entities, periods, rho=0.5, loading=0.0, effects=1.0, walk=False):
    x, y = rng.normal(size=(2, entities, periods + 31))
    x = x.cumsum(axis=1) if walk else x
    y += (1 - rho) * effects * x + rng.normal(loading, loading / 2, (entities, 1)) * rng.normal(
        size=y.shape[1]
    )
    for t in range(1, y.shape[1]):
        y[:, t] += rho * y[:, t - 1]
    return long(y=y[:, 30:], x=x[:, 30:])


@pytest.mark.parametrize("options", [{}, {"estimator": "cce", "cce_lags": 1}])
def test_the_jackknife_at_least_halves_the_bias_at_30_periods(options):
    biases = []
    for seed in range(25):
        data = dynamic(np.random.default_rng(seed), 80, 30, loading=float(bool(options)))
        fits = [fit("y ~ L.y + x", data, jackknife=j, **options) for j in (False, True)]
        biases.append([res.params["L.y"] - 0.5 for res in fits])
    plain, corrected = np.mean(biases, axis=0)
    assert abs(corrected) < abs(plain) / 2
    assert ["jackknife=True" in flat(res) for res in fits] == [True, False]


def test_the_jackknife_by_hand():
    data = make_panel(missing=0.1)
    one = data[data.id == 2]
    whole, first, second = (
        ols(p.y, p.x)[0] for p in (one, one[: len(one) // 2], one[len(one) // 2 :])
    )
    found = fit("y ~ x", data, jackknife=True).entity_params.x[2]
    assert found == pytest.approx(2 * whole - (first + second) / 2)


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


def test_fit_statistics_by_hand(panel):
    res = fit("y ~ x", panel)
    within = panel.y - panel.groupby("id").y.transform("mean")
    assert res.rmse == pytest.approx(np.sqrt(np.mean(res.resids**2)))
    assert res.rsquared == pytest.approx(1 - np.sum(res.resids**2) / np.sum(within**2))


def test_long_runs_by_entity_by_hand(panel, tmp_path):
    res = fit("y ~ L.y + x + L.x", panel)
    effects, b = dc.load(res.long_run(by_entity=True).save(tmp_path / "a")), res.entity_params
    assert_allclose(effects.entity_params.x, (b.x + b["L.x"]) / (1 - b["L.y"]))
    one = res.entity(0).nlcom({"x": lambda b: (b["x"] + b["L.x"]) / (1 - b["L.y"])})
    assert effects.entity_std_errors.x[0] == pytest.approx(one.std_errors["x"], rel=1e-6)
    assert effects.mean_group("g").params.All["x"] == pytest.approx(effects.entity_params.x.mean())


@pytest.mark.parametrize(
    ("n", "spread", "low", "high"), [(30, 0.0, 0.0, 0.12), (90, 1.0, 0.7, 1.0)]
)
def test_hausman_size_and_power(n, spread, low, high):
    rejected = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rho = rng.uniform(0.2, 0.8, n)
        # Under the alternative, the entities that adjust fast have a larger long run.
        x, y = rng.normal(size=(2, n, 80))
        x = x.cumsum(axis=1)
        for t in range(1, 80):
            y[:, t] += rho * y[:, t - 1] + (1 - rho) * (1 + spread * (0.5 - rho)) * x[:, t]
        data = long(y=y[:, 10:], x=x[:, 10:])
        if spread:
            data["y"] += spread * (data.id < 30) * data.x
        with quietly():
            rejected.append(dc.hausman(fit(ECM, data), fit(ECM, data, estimator="pmg")).pval < 0.05)
    assert low <= np.mean(rejected) <= high


def test_hausman_by_hand(panel):
    iv, least_squares = (
        fit(f"y ~ x{z}", panel, estimator="pooled") for z in (" | instruments(w)", "")
    )
    gap = (iv.params - least_squares.params)["x"]
    expected = gap**2 / (iv.std_errors**2 - least_squares.std_errors**2)["x"]
    assert dc.hausman(iv, least_squares).stat == pytest.approx(expected)
    assert "Swap" in dc.hausman(least_squares, iv).reason


@pytest.mark.parametrize(("rho", "low", "high"), [(1.0, 0.015, 0.1), (0.7, 0.9, 1.0)])
def test_cips_size_and_power(rho, low, high):
    rejected = []
    for seed in range(150 if rho == 1 else 20):
        data = dynamic(np.random.default_rng(seed), 15, 40, rho, loading=1.0, effects=0.0)
        rejected.append(dc.cips_test(data, "y", entity="id", time="t").pval < 0.05)
    assert low <= np.mean(rejected) <= high


@pytest.mark.parametrize(("trends", "critical"), [(0, -1.54), (1, -2.11), (2, -2.60)])
def test_the_null_of_cips_has_pesarans_critical_values(trends, critical):
    """Table II of Pesaran (2007), at 5% for N = T = 50, where plm's p-value is 0.05."""
    assert np.quantile(unit_root.null_distribution(50, 50, 0, trends), 0.05) == pytest.approx(
        critical, abs=0.04
    )


def test_tests_take_terms_and_list_short_entities(panel):
    keys = {"entity": "id", "time": "t"}
    changes = panel.assign(d=panel.groupby("id").y.diff())
    assert dc.cd_test(panel, "D.y", **keys).stat == dc.cd_test(changes, "d", **keys).stat
    with pytest.warns(dc.DcpanelWarning, match="Left out 1 entity.*: 0"):
        dc.cips_test(panel[(panel.id > 0) | (panel.t < 8)], "y", **keys)
    with pytest.raises(dc.DcpanelError, match="one numeric variable"):
        dc.cd_test(panel, "x + y", **keys)


def test_pmg_says_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(pooled_mean_group, "_MOST_STEPS", 1)
    with pytest.raises(dc.DcpanelError, match="did not converge"):
        fit(ECM, dynamic(np.random.default_rng(0), 10, 40, walk=True), estimator="pmg")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"estimator": "pmg"}, "error-correction"),
        (ECM, {"estimator": "pmg", "vcov": "two_way"}, "independent entities"),
        ("y ~ x | instruments(z)", {"estimator": "amg"}, "is least squares"),
        ("y ~ x", {"estimator": "amg", "time_effects": True}, "takes their place"),
        ("y ~ x", {"estimator": "ccep", "jackknife": True}, "does not apply"),
        ("y ~ x | instruments(z)", {"jackknife": True}, "is for least squares"),
        ("y ~ x", {"iv": "fuller"}, "needs instruments"),
        ("y ~ x", {"cce_averages": "x"}, "estimator='cce'"),
        ("y ~ x", {"cce_lag": 1}, "Did you mean 'cce_lags'"),
    ],
)
def test_what_does_not_apply_is_refused_with_the_reason(panel, formula, options, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit(formula, panel, **options)
