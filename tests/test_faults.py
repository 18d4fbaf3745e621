"""Inputs that once gave a wrong number with no warning, each with its right result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dcpanel as dc

KEYS = {"entity": "id", "time": "t"}
pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


def panel(entities, times, seed=0):
    rng = np.random.default_rng(seed)
    times = np.arange(times) if isinstance(times, int) else times
    data = pd.MultiIndex.from_product([range(entities), times], names=["id", "t"]).to_frame(False)
    data = data.assign(**{name: rng.normal(size=len(data)) for name in "xwe"})
    return data.assign(y=data.x + 0.1 * data.e)


def prices(days, ticker, seed):
    close = 100 * np.exp(np.random.default_rng(seed).normal(0, 0.01, len(days)).cumsum())
    bars = {"Open": close, "High": 1.01 * close, "Low": 0.99 * close, "Close": close}
    return pd.DataFrame({"Date": days, "Ticker": ticker, **bars, "Volume": 1e6})


# What a formula means


def test_a_lag_inside_a_call_is_a_lag():
    data = panel(15, 80)
    x, y = data.x.to_numpy().reshape(15, 80), 0.1 * data.e.to_numpy().reshape(15, 80)
    for t in range(1, 80):
        y[:, t] += 0.6 * y[:, t - 1] + 0.5 * x[:, t] + 0.3 * x[:, t - 1]
    res = dc.fit("log(Y) ~ log(L.Y) + x + L.x", data.assign(Y=np.exp(y.ravel())), **KEYS)
    assert res.long_run().params["x"] == pytest.approx(2.0, abs=0.1)


def test_a_function_of_row_order_does_not_cross_entities():
    def trailing(series):
        return series.rolling(4, min_periods=1).sum()

    data = panel(10, 12)
    data["x"] += 10 * data.id
    data["y"] = data.groupby("id").x.transform(trailing) + 0.01 * data.e
    with pytest.raises(dc.DcpanelError, match="trailing"):
        dc.fit("y ~ trailing(x)", data, **KEYS)


def test_conditions_add_up():
    data = panel(10, 60)
    data["y"] = 1.0 * (data.x > 0) + (data.w > 0) + 0.1 * data.e
    res = dc.fit("y ~ I((x > 0) + (w > 0))", data, **KEYS)
    assert res.params.iloc[0] == pytest.approx(1, abs=0.03)


def test_one_log_of_zero_costs_one_row():
    data = panel(20, 40).assign(p=lambda d: np.exp(d.w))
    data.loc[3, "p"] = 0
    assert dc.fit("y ~ poly(log(p), 2)", data, **KEYS).nobs == 799


def test_pooled_drops_a_term_that_the_effects_absorb():
    data = panel(12, 40).assign(g=lambda d: d.id % 2)
    data["y"] += data.g * data.x
    res = dc.fit("y ~ x*g", data, estimator="pooled", **KEYS)
    assert res.params["x:g"] == pytest.approx(1, abs=0.05)


# Which rows are used


def test_subset_leaves_text_as_text():
    data = panel(20, pd.date_range("2000-01-31", periods=40, freq="ME"))
    data["contract"] = np.where(data.id < 10, "Mar20", "Jun20")
    subset = "t >= '2001-01-01' and contract != 'Mar20'"
    assert dc.fit("y ~ x", data, subset=subset, **KEYS).nobs == 280


def test_a_year_in_subset_is_the_whole_year():
    data = panel(10, pd.date_range("2020-01-31", periods=36, freq="ME"))
    assert dc.fit("y ~ x", data, subset="t <= 2021", **KEYS).nobs == 240


def test_cce_averages_leave_out_what_subset_leaves_out():
    data = panel(30, 50)
    factor = np.random.default_rng(1).normal(size=50)[data.t]
    data["x"] += factor
    data["y"] += 3 * factor
    data.loc[[7, 333], "y"] = data.loc[[912, 1220], "x"] = -999
    subset = "y > -999 and x > -999"
    got = dc.fit("y ~ x", data, estimator="cce", subset=subset, **KEYS)
    assert_allclose(got.params, dc.fit("y ~ x", data.query(subset), estimator="cce", **KEYS).params)


def test_period_effects_do_not_identify_a_dummy_that_never_moves():
    data = panel(40, 30).assign(treated=lambda d: 1.0 * ((d.id < 10) & (d.t > 15)))
    data["y"] += 2 * data.treated
    res = dc.fit("y ~ x + treated", data, time_effects=True, **KEYS)
    assert res.entity_params["treated"].count() == 10


def test_shares_that_lose_their_mondays_are_reported():
    data = panel(12, pd.date_range("2021-01-04", periods=140))
    data = data[(data.id == 0) | (data.t.dt.day_of_week < 5)]
    with pytest.warns(dc.DcpanelWarning, match="Monday|weekend"):
        dc.fit("y ~ L.x", data, **KEYS)


def test_ordered_labels_are_periods():
    labels = [f"{1970 + k}/{71 + k}" for k in range(20)]
    data = panel(10, 20)
    data["t"] = pd.Categorical.from_codes(data.t, labels, ordered=True)
    assert dc.fit("y ~ L.x", data, freq="observed", **KEYS).nobs == 190


def test_stata_weeks_serve_as_proxies():
    starts = [pd.Timestamp(year, 1, 1) for year in (2019, 2020, 2021)]
    weeks = pd.DatetimeIndex([day + pd.Timedelta(weeks=k) for day in starts for k in range(52)])
    proxies = pd.DataFrame(np.random.default_rng(0).normal(size=(156, 3)), weeks, list("abc"))
    assert len(dc.fit("y ~ x", panel(10, weeks), **KEYS).economy_wide(proxies).component) == 156


# Predictions


def test_predict_does_not_recompute_a_mean_on_the_new_rows():
    data = panel(10, 40)
    data["x"] += data.t / 5
    res, last = dc.fit("y ~ I(x - x.mean())", data, **KEYS), data[data.t > 35]
    try:
        assert_allclose(res.predict(last), res.fitted_values.to_numpy()[last.index])
    except dc.DcpanelError as error:
        assert "center(" in str(error)


def test_predict_does_not_invent_a_coefficient():
    data = panel(10, 40).assign(treated=lambda d: 1.0 * ((d.id < 5) & (d.t > 20)))
    data["y"] += 10 * data.treated
    res = dc.fit("y ~ x + treated", data, **KEYS)
    assert res.predict(pd.DataFrame({"id": [8], "t": 40, "x": 0.0, "treated": 1.0})).isna().all()
    assert res.predict_std_errors(data)[data.id == 8].notna().all()


def test_one_value_outside_a_spline_spoils_one_prediction():
    data = panel(10, 60)
    res = dc.fit("y ~ bs(x, df=4)", data, **KEYS)
    data.loc[0, "x"] = 9.0
    assert res.predict(data).isna().sum() == 1


# Prices and files


def test_two_exchanges_keep_their_local_days(tmp_path):
    days = pd.bdate_range("2021-03-01", periods=60)
    zones = ["America/New_York", "Asia/Tokyo"]
    zoned = pd.concat([prices(days.tz_localize(zone), zone, k) for k, zone in enumerate(zones)])
    plain = dc.weekly_measures(pd.concat([prices(days, zone, k) for k, zone in enumerate(zones)]))
    zoned.to_csv(tmp_path / "prices.csv", index=False)
    assert_allclose(dc.weekly_measures(tmp_path / "prices.csv").r, plain.r)
    assert_allclose(dc.weekly_measures(zoned).r, plain.r)


def test_a_split_is_not_a_silent_crash():
    bars = prices(pd.bdate_range("2021-03-01", periods=60), "A", 0)
    bars["Adj Close"] = bars.Close
    bars.loc[:29, ["Open", "High", "Low", "Close"]] *= 4
    with pytest.warns(dc.DcpanelWarning, match="Adj Close"):
        dc.weekly_measures(bars)


def test_merged_header_cells_keep_every_ticker(tmp_path):
    days = pd.bdate_range("2024-01-01", periods=60)
    bars = {name: prices(days, name, 0).set_index("Date").drop(columns="Ticker") for name in "ABC"}
    wide = pd.concat(bars, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1).sort_index(axis=1)
    wide.to_excel(tmp_path / "prices.xlsx")
    assert dc.weekly_measures(tmp_path / "prices.xlsx").asset.nunique() == 3


def test_ids_that_look_like_months_stay_ids(tmp_path):
    firms = pd.DataFrame({"firm": [200101, 200102, 200103] * 2, "year": np.repeat([2000, 2001], 3)})
    firms.to_stata(tmp_path / "firms.dta", write_index=False)
    assert dc.read_table(tmp_path / "firms.dta", text=["firm"]).firm.dtype.kind != "M"
    assert dc.read_table(tmp_path / "firms.dta").firm.dtype.kind != "M"


def test_one_repeated_stata_label_spares_the_other_columns(tmp_path):
    labels = {"region": {1: "N", 2: "S", 3: "W"}, "other": {1: "a", 2: "a", 3: "b"}}
    codes = pd.DataFrame({"region": [1, 2, 3], "other": [1, 2, 3]}, dtype="int8")
    codes.to_stata(tmp_path / "codes.dta", write_index=False, value_labels=labels)
    assert list(dc.read_table(tmp_path / "codes.dta").region) == ["N", "S", "W"]
