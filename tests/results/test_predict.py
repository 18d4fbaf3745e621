"""Predictions need what the fit knew."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import KEYS, as_published, fit, ignoring_warnings, lag, noise_panel, quietly
from numpy.testing import assert_allclose

import dcpanel as dc


@ignoring_warnings
def test_predict_does_not_recompute_a_mean_on_the_new_rows():
    data = noise_panel(10, 40)
    data["x"] += data.t / 5
    res, last = dc.fit("y ~ I(x - x.mean())", data, **KEYS), data[data.t > 35]
    try:
        assert_allclose(res.predict(last), res.fitted_values.to_numpy()[last.index])
    except dc.DcpanelError as error:
        assert "center(" in str(error)


@ignoring_warnings
def test_predict_does_not_invent_a_coefficient():
    data = noise_panel(10, 40).assign(treated=lambda d: 1.0 * ((d.id < 5) & (d.t > 20)))
    data["y"] += 10 * data.treated
    res = dc.fit("y ~ x + treated", data, **KEYS)
    assert res.predict(pd.DataFrame({"id": [8], "t": 40, "x": 0.0, "treated": 1.0})).isna().all()
    assert res.predict_std_errors(data)[data.id == 8].notna().all()


@ignoring_warnings
def test_one_value_outside_a_spline_spoils_one_prediction():
    data = noise_panel(10, 60)
    res = dc.fit("y ~ bs(x, df=4)", data, **KEYS)
    data.loc[0, "x"] = 9.0
    assert res.predict(data).isna().sum() == 1


def test_predictions_need_what_the_entity_identified(panel):
    panel["d"] = 1.0 * ((panel.id == 0) | (panel.t > 20))
    with quietly():
        res = fit("y ~ x + d + v", panel.assign(v=panel.w.where(panel.id != 1, 2 * panel.x)))
    new = pd.DataFrame({"id": [0, 0, 1, 1], "t": [1, 2, 1, 2], "x": 1.0, "d": [1, 0, 0, 0]})
    with pytest.warns(dc.DcpanelWarning, match="Predicted as NaN.*2 rows"):
        for found in (res.predict, res.predict_std_errors):
            assert found(new.assign(v=[0, 0, 2, 3])).isna().tolist() == [False, True, False, True]


def test_residuals_go_back_into_the_frame(panel):
    data = panel.sample(frac=1, random_state=0)
    res = fit("D.y ~ L.x", data)
    data["u"] = res.predict(data, residuals=True)
    assert_allclose(data.set_index(["id", "t"]).u.dropna().sort_index(), res.resids)


def test_predict_gives_one_value_per_row_in_the_given_order(panel):
    res = fit("y ~ L.x + scale(w) + C(kind)", panel, subset="t <= 30")
    new = panel[panel.t > 30].drop(columns="y").sample(frac=1, random_state=0)
    b = res.entity_params.loc[new.id].set_axis(new.index)
    expected = (
        b["L.x"] * lag(new, "x")
        + b["scale(w)"] * (new.w - panel.w.mean()) / panel.w.std()
        + b["C(kind)[T.b]"] * (new.kind == "b")
        + b["C(kind)[T.c]"] * (new.kind == "c")
        + b["Intercept"]
    )
    pd.testing.assert_series_equal(res.predict(new), expected, check_names=False)
    assert list(res.predict(new).isna()) == list(new.t == 31)


def test_predict_std_errors_are_statsmodels(panel):
    one = panel[panel.id == 4]
    expected = smf.ols("y ~ x + m + w", one).fit(cov_type="HC0").get_prediction(one).se_mean
    assert_allclose(as_published("y ~ market(m) + x + w", panel).predict_std_errors(one), expected)


def test_predict_keeps_the_fitted_time_step(panel):
    res = fit("y ~ L.x", panel)
    assert res.predict(panel[panel.t % 2 == 0]).isna().all()
    assert res.predict(panel[:1]).isna().all()


def test_predict_unseen_entities_categories_and_periods(panel):
    res, new = fit("y ~ x + kind", panel), panel[:3].assign(kind="a")
    with pytest.warns(dc.DcpanelWarning, match="average coefficients"):
        assert_allclose(
            res.predict(new.assign(id=99)), res.params["x"] * new.x + res.params["Intercept"]
        )
    with pytest.warns(dc.DcpanelWarning, match=r"did not see \(d\)"):
        assert list(res.predict(new.assign(kind=["a", "d", None])).isna()) == [False, True, True]
    with pytest.warns(dc.DcpanelWarning, match="no time effect for 41"):
        found = fit("y ~ x", panel, time_effects=True).predict(new.assign(t=[39, 40, 41]))
    assert list(found.isna()) == [False, False, True]
    with pytest.raises(dc.DcpanelError, match="x was numeric in the fit"):
        res.predict(new.assign(x=["a", "b", "c"]))
    with pytest.raises(dc.DcpanelError, match="different type of value.*kind"):
        res.predict(new.assign(kind=[1.5, 2, 3]))
