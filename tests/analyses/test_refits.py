"""`update`, `sensitivity` and `rolling`, against fits written out in full."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import dcpanel as dc

SET = " | instruments(x, z, lags=1)"


def same(a, b):
    assert_frame_equal(a.tidy(), b.tidy())


@pytest.mark.parametrize(
    ("old", "change", "options", "new"),
    [
        ("y ~ x" + SET, ". ~ . + w", {}, "y ~ x + w" + SET),
        ("y ~ x + w + market(m)" + SET, ". ~ . - w", {}, "y ~ x + market(m)" + SET),
        ("y ~ x + market(m, lags=0)", "~ . - m", {}, "y ~ x"),
        ("y ~ x + w + market(m, lags=0)", "~ . - w", {}, "y ~ x + market(m, lags=0)"),
        ("y ~ L.y + I(0.5 * x)", "w ~ .", {}, "w ~ L.y + I(0.5 * x)"),
        ("y ~ x", "I(2. * .) ~ z + .", {}, "I(2. * y) ~ z + x"),
        ("y ~ x + z - 1", ". ~ .:w", {}, "y ~ x:w + z:w - 1"),
        ("y ~ x + z", "D.(.) ~ D.(.)", {}, "D.y ~ D.x + D.z"),
        ("y ~ x" + SET, ". ~ . | 0", {}, "y ~ x"),
        ("y ~ x" + SET, "y ~ w", {}, "y ~ w"),
        ("y ~ x" + SET, ". ~ . | . + instruments(w)", {}, "y ~ x" + SET + " + instruments(w)"),
        ("y ~ x" + SET, None, {"lags": np.int64(2)}, "y ~ x | instruments(x, z, lags=2)"),
        (
            "y ~ x | instruments(x, z, factors=3)",
            None,
            {"max_factors": 1},
            "y ~ x | instruments(x, z, max_factors=1)",
        ),
        (
            "y ~ x | instruments(x, z)",
            None,
            {"factors_from": ["w"], "standardize": "entity"},
            "y ~ x | instruments(x, z, factors_from=[w], standardize='entity')",
        ),
    ],
)
def test_update_is_the_formula_written_out(panel, old, change, options, new):
    with quietly():
        updated = fit(old, panel).update(change, **options)
        same(updated, fit(new, panel))
        same(updated, fit(updated.formula, panel))
    assert "-" not in updated.formula.replace("- 1", "")


def test_update_keeps_and_changes_options(panel):
    res = fit("y ~ x" + SET, panel, vcov="two_way", subset="t > 4")
    same(res.update(preset="robust"), fit(res.formula, panel, preset="robust", subset="t > 4"))
    same(res.update(subset=None, vcov=None), fit(res.formula, panel))
    with quietly():
        moved = fit("y ~ x", panel, estimator="cce", cce_lags=1).update(estimator="mg")
    same(moved, fit("y ~ x", panel))
    assert any("cce_lags (1) is left out" in note for note in moved.notes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lag": 1}, "Did you mean 'lags'"),
        ({"lags": 1}, "formula has none"),
        ({"formula": ". ~ . - xx"}, "no term xx to remove. Did you mean 'x'"),
        ({"formula": ". ~ . + w - (w + xx)"}, "no term xx to remove"),
        ({"formula": "+ w"}, "one ~"),
        ({"formula": pd.DataFrame()}, "data="),
        ({"cce_lags": 1}, "does not apply"),
    ],
)
def test_a_bad_update_is_refused(panel, arguments, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit("y ~ x", panel).update(**arguments)


def test_refits_use_the_data_and_names_as_they_were(panel):
    data, power, cut = panel.copy(), 3, [5]
    res = dc.fit("y ~ I(x**power)", data, entity="id", time="t", subset=lambda d: d.t > cut[0])
    expected = fit("y ~ I(x**3) + w", panel, subset="t > 5")
    data.loc[:, "w"], data["y"], power, cut[0] = 0.0, data.x, 1, 20
    assert_allclose(res.update(". ~ . + w").params, expected.params)
    assert_allclose(res.update().update(". ~ . + w").params, expected.params)
    assert power == 1


@pytest.mark.parametrize("kind", ["text", "mask", "function"])
def test_a_loaded_result_asks_for_data_and_remembers_its_subset(panel, tmp_path, kind):
    subset = {"text": "w > -1", "mask": panel.w > -1, "function": lambda d: d.w > -1}[kind]
    res = fit("y ~ x", panel, subset=subset, freq=1)
    for loaded in (dc.load(res.save(tmp_path / "a")), pickle.loads(pickle.dumps(res))):
        for refit in (loaded.update, lambda r=loaded: r.rolling(9), loaded.sensitivity):
            with pytest.raises(dc.DcpanelError, match="pass data="):
                refit()
        same(loaded.update(data=panel.sample(frac=1, random_state=0)), res)
        if kind != "text":
            with pytest.raises(dc.DcpanelError, match="Give subset= again"):
                loaded.update(data=panel.assign(id=panel.id + 1))


def test_sensitivity_changes_one_option_at_a_time(panel, tmp_path):
    res = fit("y ~ x" + SET, panel)
    axes = {
        "lags": [0, 2],
        "factors": range(2),
        "formula": ". ~ . + w | . + instruments(w)",
        "vcov": ["two_way"],
    }
    varied = res.sensitivity(**axes)
    for (option, value), rows in varied.tidy().groupby(["option", "value"], sort=False):
        expected = res.update(**{option: value}).tidy()
        assert_allclose(rows.set_index("term").loc[expected.index, expected.columns], expected)
    assert len(varied.tidy()) == 13
    assert_frame_equal(res.sensitivity(**axes, n_jobs=2).tidy(), varied.tidy())
    assert str(dc.load(varied.save(tmp_path / "a"))) == str(varied)
    assert [label.get_text() for label in varied.plot("x")[0].get_yticklabels()][:2] == [
        "baseline",
        "lags: 0",
    ]
    assert "Intercept" not in varied.to_markdown(keep="x")


def test_a_failed_refit_is_reported_in_its_row(panel):
    res = fit("y ~ x" + SET, panel)
    with pytest.warns(dc.DcpanelWarning, match="cannot be estimated") as caught:
        varied = res.sensitivity(
            lags=[400, 500, 0], estimator=["nope"], subset={"late": panel.t > 9}
        )
    tidy = varied.tidy().query("term == 'x'")
    assert tidy.estimate.notna().tolist() == [False, False, True, False, True]
    assert "Use a lower lag order" in tidy.error.iloc[0]
    assert len(caught) == 2
    assert "failed" in str(varied)
    for axes, message in (
        ({}, "Name an option"),
        ({"lag": [1]}, "lags"),
        ({"lags": []}, "no value"),
    ):
        with pytest.raises(dc.DcpanelError, match=message):
            res.sensitivity(**axes)


def test_rolling_windows_are_subsets(panel, tmp_path):
    res = fit("y ~ L.y + x", panel, subset="id > 1")
    rolled = res.rolling(20, step=7)
    assert rolled.params.index[0] == panel.t.min() + 20
    for end in rolled.params.index:
        window = fit(res.formula, panel, subset=f"id > 1 and t > {end - 20} and t <= {end}")
        assert_allclose(rolled.params.loc[end], window.params)
        assert_allclose(rolled.std_errors.loc[end], window.std_errors)
    assert_frame_equal(res.rolling(20, 7, n_jobs=2).params, rolled.params)
    assert str(dc.load(rolled.save(tmp_path / "a"))) == str(rolled)
    assert_allclose(rolled.plot("x")[0].lines[-1].get_ydata(), rolled.params.x)
    for window, message in ((999, "exceeds"), (2, "No window"), (2.5, "whole number")):
        with pytest.raises(dc.DcpanelError, match=message):
            res.rolling(window)


def test_rolling_gathers_its_warnings(panel):
    res = fit("y ~ x", panel[(panel.id > 2) | (panel.t < 12 + panel.id)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res.rolling(10)
    assert [("Left out" in str(each.message)) for each in caught] == [True]


def test_winsorize_clips_at_the_quantiles_of_the_fit(panel, tmp_path):
    limits = np.quantile(panel.x, [0.05, 0.95])
    res = dc.load(fit("y ~ winsorize(x, 0.05)", panel).save(tmp_path / "a"))
    by_hand = fit("y ~ x", panel.assign(x=panel.x.clip(*limits)))
    assert_allclose(res.params, by_hand.params)
    new = panel.head(9).assign(x=np.linspace(-50, 50, 9))
    assert_allclose(res.predict(new), by_hand.predict(new.assign(x=new.x.clip(*limits))))
    with pytest.raises(dc.DcpanelError, match="lower and a higher quantile"):
        fit("y ~ winsorize(x, 5)", panel)


def test_refits_evaluate_the_formula_once_and_keep_its_warnings(panel, capsys):
    def loud(x):
        print("called")
        return np.log(x)

    with quietly():
        res = dc.fit("y ~ loud(x + 2)", panel, entity="id", time="t")
        once = capsys.readouterr().out.count("called")
        for refits in (res.rolling(20, step=5), res.sensitivity(estimator=["mg", "fe", "ols"])):
            assert "is not finite" in " ".join(str(refits).split())
    assert capsys.readouterr().out.count("called") == 2 * once
