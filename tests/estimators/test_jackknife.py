"""The half-panel jackknife."""

import numpy as np
import pytest
import stress_designs as designs
from helpers import dynamic, fit, flat, lag, make_panel, ols
from numpy.testing import assert_allclose

import dcpanel as dc


@pytest.mark.parametrize("options", [{}, {"estimator": "cce", "cce_lags": 1}])
def test_the_jackknife_at_least_halves_the_bias_at_30_periods(options):
    biases = []
    for seed in range(25):
        data = dynamic(np.random.default_rng(seed), 80, 30, loading=float(bool(options)))
        fits = [fit("y ~ L.y + x", data, jackknife=j, **options) for j in (False, True)]
        biases.append([res.params["L.y"] - 0.5 for res in fits])
    plain, corrected = np.mean(biases, axis=0)
    assert abs(corrected) < abs(plain) / 2
    assert ["jackknife=None" in flat(res) for res in fits] == [True, False]


def test_the_jackknife_by_hand():
    data = make_panel(missing=0.1)
    one = data[data.id == 2]
    whole, first, second = (
        ols(p.y, p.x)[0] for p in (one, one[: len(one) // 2], one[len(one) // 2 :])
    )
    found = fit("y ~ x", data, jackknife=True).entity_params.x[2]
    assert found == pytest.approx(2 * whole - (first + second) / 2)


def test_in_dynamic_cce_each_entity_gets_the_share_of_the_correction_that_its_length_allows():
    data = dynamic(np.random.default_rng(0), 8, 60, loading=1.0).query("t <= 60 - 3 * id")
    data = data.assign(ly=lag(data, "y"))
    res = fit("y ~ L.y + x", data, estimator="cce", cce_lags=0, jackknife=True)
    data = data.dropna()
    means = data.groupby("t")[["y", "ly", "x"]].mean()
    for label, one in data.groupby("id"):
        whole, first, second = (
            ols(p.y, p.ly, p.x, means.loc[p.t])[:2]
            for p in (one, one[: len(one) // 2], one[len(one) // 2 :])
        )
        share = 1 - 4 * (3 + 1) / (3 * len(one))  # three averages and the intercept
        expected = whole + share * (whole - (first + second) / 2)
        assert_allclose(res.entity_params.loc[label, ["L.y", "x"]], expected)


def test_it_does_not_overshoot_in_dynamic_cce():
    errors = [
        designs.dynamic_cce(np.random.default_rng(seed), n=100).fit(vcov="mean_group").params["L.y"]
        - 0.5
        for seed in range(30)
    ]
    assert abs(np.mean(errors)) < 0.01  # it is -0.06 uncorrected, and +0.03 by the plain jackknife


def test_a_break_dummy_does_not_stop_it():
    data = dynamic(np.random.default_rng(0), 200, 30).assign(post=lambda d: 1.0 * (d.t > 22))
    data["y"] += 4 * data.post * (1 - 0.5 ** (data.t - 22))  # a lasting rise of 2 in the equation
    plain = fit("y ~ L.y + x + market(post)", data, jackknife=False)
    assert {"jackknife": None} in list(plain.check().tidy()["update"])
    with pytest.warns(dc.DcpanelWarning, match="only part of the bias"):
        res = plain.update(jackknife=True)
    assert res.check().tidy().set_index("check").status["short-panel bias"] == "not tested"
    assert "cannot estimate post" in flat(res)
    assert abs(res.params["L.y"] - 0.5) < abs(plain.params["L.y"] - 0.5)
    b, one = res.entity_params.loc[7], data[data.id == 7]
    left = one.y - b["L.y"] * one.y.shift() - b["x"] * one.x
    assert_allclose(b[["post", "Intercept"]], ols(left, one.post))
