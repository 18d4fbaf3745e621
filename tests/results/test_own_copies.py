"""Results and refits share no state with the script that made them."""

import types

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, error_correcting, fit, plain
from numpy.testing import assert_allclose

import dcpanel as dc


def above(data, cut, name="w"):
    return 1.0 * (data[name] > cut)


def test_text_typed_anew_reads_the_present_constant():
    data, cut = plain(), 0
    base = dc.fit("y ~ x + I(w > cut)", data, **KEYS)
    for cut in (-1, 1):
        right = fit("y ~ x + v", data.assign(v=above(data, cut))).params.to_numpy()
        assert_allclose(base.update("y ~ x + I(w > cut)").params, right)
        assert_allclose(base.update(". ~ . - I(w > cut) + I(cut < w)").params, right)
        assert_allclose(base.sensitivity(formula=["y ~ x + I(w > cut)"]).tidy().estimate, right)
        assert_allclose(base.update(". ~ .").params, base.params)
        assert_allclose(base.rolling(60, data=data).params.iloc[0], base.params)


def test_one_name_cannot_have_its_old_and_its_new_value():
    data, cut = plain(), 0
    base = dc.fit("y ~ x + I(w > cut) + I(x > cut)", data, **KEYS)
    assert "I(z > cut)" in base.update(". ~ . + I(z > cut)").params
    cut = 1
    with pytest.raises(dc.DcpanelError, match=r"cut has changed.*I\(w > cut\) would use its old"):
        base.update(". ~ . + I(z > cut)")
    kept = fit("y ~ x + v", data.assign(v=above(data, cut - 1)))
    assert_allclose(base.update(". ~ . - I(x > cut)").params, kept.params)


def test_a_function_typed_anew_is_the_present_one():
    def shape(values):
        return values

    data = plain()
    base = dc.fit("y ~ shape(x)", data, **KEYS, estimator="cce", cce_averages="y + shape(w)")
    assert "shape(w)" in base.update(". ~ . + shape(w)").params

    def shape(values):  # noqa: F811
        return values / 2

    assert base.update("y ~ shape(x)").params.iloc[0] == pytest.approx(2 * base.params.iloc[0])


def test_later_edits_do_not_reach_a_result():
    data, limits, table, array = plain(), [-9, 0], {"cut": 0}, np.array([2.0])
    options, power, averaged = types.SimpleNamespace(cut=0), 2, ["y", "x"]

    def curved(values):
        return values**power

    terms = "np.clip(x, limits[0], limits[1]) + I(w > table['cut']) + I(z * array[0])"
    formula = f"y ~ {terms} + I(z > options.cut) + curved(w)"
    res = dc.fit(formula, data, **KEYS, estimator="cce", cce_averages=averaged)
    before = res.predict(data)
    limits[1], table["cut"], array[0], options.cut, power, averaged[1] = 1, 1, 5.0, 1, 3, "z"
    assert_allclose(res.predict(data), before)
    assert_allclose(res.update().params, res.params)


def test_a_subsets_function_keeps_its_constants():
    data, start = plain(), 10
    res = fit("y ~ x", data, subset=lambda d: d.t >= start)
    start = 50
    assert res.update(data=data).nobs == res.nobs


def test_rescaling_what_a_result_hands_out_leaves_the_fit_alone():
    res = fit("y ~ x", plain())
    before = res.mean_group().tidy()
    for part in (res.entity(0).params, res.entity(0).cov, res.entity_params):
        part *= 100
    pd.testing.assert_frame_equal(res.mean_group().tidy(), before)


def test_a_selection_keeps_its_frames():
    rng = np.random.default_rng(0)
    macro = pd.DataFrame(rng.normal(size=(60, 4)), columns=list("abcd"))
    resids = pd.DataFrame(np.outer(macro.c, np.ones(30)) + rng.normal(size=(60, 30)))
    chosen = dc.select_proxies(resids, macro, "joint")
    before = chosen.bootstrap(5).frequency, chosen.candidates.copy()
    macro.iloc[:, :], resids.iloc[:, :] = 0.0, 0.0
    assert_allclose(chosen.bootstrap(5).frequency, before[0])
    assert_allclose(chosen.candidates, before[1])


@pytest.mark.parametrize("how", ["data", "subset"])
def test_a_window_does_not_leap_missing_years(how):
    data, kept = error_correcting(), "t < 1995 or t > 2004"
    res = fit("y ~ x", data.query(kept)) if how == "data" else fit("y ~ x", data, subset=kept)
    with pytest.warns(dc.DcpanelWarning) as caught:
        windows = res.rolling(12)
    assert any("fewer than 12 in 11 windows" in str(each.message) for each in caught)
    assert windows.nobs[[1994, 2009, 2016]].tolist() == [12 * 20, 5 * 20, 12 * 20]
    assert_allclose(windows.params.loc[2009], res.update(subset="2004 < t <= 2009").params)


def test_windows_follow_the_step_of_the_sample():
    data = error_correcting()
    assert set(fit("y ~ x", data, subset="t % 2 == 0").rolling(6).nobs) == {6 * 20}
    uneven = data.query("t < 1995 or t > 2004")
    assert set(fit("y ~ x", uneven, freq="observed").rolling(12).nobs) == {12 * 20}
    with pytest.warns(dc.DcpanelWarning, match="fewer than 10"):
        ends = fit("y ~ x", uneven).rolling(10, step=10).params.index
    assert ends.tolist() == [1989, 1994, 2009, 2019]
