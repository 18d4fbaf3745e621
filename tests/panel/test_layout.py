import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import IV, fit, flat, lag, make_panel, ols
from numpy.testing import assert_allclose

import dcpanel as dc

MONTHS = pd.period_range("2019-06", periods=40, freq="M")
QUARTERS = pd.period_range("2010Q1", periods=40, freq="Q")
MONDAYS = pd.date_range("2020-09-07", periods=40, freq="7D")
TRADING = pd.bdate_range("2020-12-01", periods=42).drop(["2020-12-25", "2021-01-01"])
ISO_WEEKS = MONDAYS.isocalendar()


def with_times(panel, times):
    return panel.assign(t=pd.Index(times).take(panel.t - 1))


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (np.arange(40) * 5 + 1800, "5"),
        (np.arange(40.0), "1"),
        (np.round(2000 + np.arange(40) / 12, 3), "0.083"),
        ([str(k) for k in range(40)], "1"),
        (MONTHS, "1 month"),
        (QUARTERS, "1 quarter"),
        (MONTHS.to_timestamp(), "1 month"),
        (MONTHS.to_timestamp(how="end").normalize(), "1 month"),
        (pd.date_range("2019-01-01", periods=40, freq="BME"), "1 month"),
        (pd.date_range("2019-01-01", periods=40, freq="WOM-3FRI"), "1 month"),
        (QUARTERS.to_timestamp(how="end"), "1 quarter"),
        (pd.date_range("1980", periods=40, freq="YE"), "1 year"),
        (MONDAYS, "1 week"),
        (MONDAYS.tz_localize("America/New_York"), "1 week"),
        (MONDAYS.tz_localize("Europe/Berlin").tz_convert("UTC"), "1 week"),
        (MONDAYS - pd.to_timedelta(3 * (np.arange(40) % 9 == 4), "D"), "1 week"),
        (pd.date_range("2020-01-06", periods=40, freq="28D"), "4 weeks"),
        (MONDAYS.strftime("%Y-%m-%d"), "1 week"),
        (MONDAYS.strftime("%d/%m/%Y"), "1 week"),
        (MONDAYS.strftime("%d%b%Y"), "1 week"),
        (pd.Index(MONDAYS.date, dtype=object), "1 week"),
        (pd.CategoricalIndex(MONDAYS), "1 week"),
        (TRADING, "1 trading day"),
        (TRADING.tz_localize("Asia/Tokyo"), "1 trading day"),
        (pd.date_range("2021-03-01", periods=40, tz="Europe/London"), "1 day"),
        (pd.date_range("2021-03-27", periods=40, freq="h", tz="Europe/London"), "01:00:00"),
        (MONTHS.year * 100 + MONTHS.month, "1 month (coded yyyymm)"),
        (QUARTERS.year * 10 + QUARTERS.quarter, "1 quarter (coded yyyyq)"),
        (ISO_WEEKS.year * 100 + ISO_WEEKS.week, "1 week (coded yyyyww)"),
        ([*range(202131, 202153), *range(202201, 202219)], "1 week (coded yyyyww)"),
        (TRADING.strftime("%Y%m%d").astype(int), "1 trading day (coded yyyymmdd)"),
        ([f"{p.year}m{p.month}" for p in MONTHS], "1 month"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_calendar_gives_the_same_lags(panel, times, step):
    res = fit("y ~ L.y + x", with_times(panel, times).sample(frac=1, random_state=0))
    assert_allclose(res.params, fit("y ~ L.y + x", panel).params)
    assert f"Time step = {step} " in flat(res.summary())
    assert list(res.resids.loc[0].index) == list(times)[1:]


def test_a_lag_never_comes_from_an_older_row_or_another_entity():
    panel = make_panel(missing=0.2)
    res = fit("y ~ L.x", panel, jackknife=False)
    for label, one in panel.groupby("id"):
        assert_allclose(res.entity_params.loc[label], ols(one.y, lag(one, "x")))
    lost = np.isnan(lag(panel, "x")).sum()
    assert f"{lost} without L.x" in flat(res.summary())


@pytest.mark.parametrize("times", [np.arange(40), MONDAYS, MONTHS.year * 100 + MONTHS.month])
def test_a_period_missing_for_everyone_is_reported(panel, times):
    holed = with_times(panel, times)[panel.t != 20]
    with pytest.warns(dc.DcpanelWarning, match="the data skip 1 period"):
        assert fit("y ~ L.y", holed).nobs == 12 * 37
    assert fit("y ~ L.y", holed, freq="observed").nobs == 12 * 38
    assert fit("y ~ x", holed).nobs == 12 * 39


def test_holidays_are_noted_and_a_long_closure_is_a_gap(panel):
    assert "2 weekdays that no entity has" in flat(fit("y ~ L.y", with_times(panel, TRADING)))
    with pytest.warns(dc.DcpanelWarning, match="the data skip 2 periods"):
        assert fit("y ~ L.y", with_times(panel, TRADING), freq="B").nobs == 12 * 37
    closed = with_times(panel, pd.bdate_range("2021-01-04", periods=60).delete(range(20, 40)))
    with pytest.warns(dc.DcpanelWarning, match="the data skip 20 periods"):
        fit("y ~ L.y", closed)


def test_freq_overrides_the_step(panel):
    with pytest.raises(dc.DcpanelError, match=r"L.y is missing in all.*time step \(1\)"):
        fit("y ~ L.y", panel.assign(t=2 * panel.t), freq=1)
    with pytest.raises(dc.DcpanelError, match="not a whole number of steps"):
        fit("y ~ L.y", panel, freq=2)
    for freq in ("fortnightly", "W", -1):
        with pytest.raises(dc.DcpanelError, match="freq"):
            fit("y ~ L.y", panel, freq=freq)


def test_entities_with_their_own_days_of_the_month(panel):
    dated = with_times(panel, MONTHS.to_timestamp())
    dated["t"] += pd.to_timedelta(2 * dated.id, "D")
    res = fit("y ~ L.y", dated, freq="M")
    assert_allclose(res.params, fit("y ~ L.y", panel).params)
    assert res.resids.index.isin(dated.set_index(["id", "t"]).index).all()


def test_far_apart_times_need_no_large_grid(panel):
    panel["t"] += 10**14 * (panel.t > 20)
    with pytest.warns(dc.DcpanelWarning, match="the data skip"):
        assert fit("y ~ L.y", panel).nobs == 12 * 38


def test_duplicates_are_counted_and_shown(panel):
    with pytest.raises(dc.DcpanelError, match=r"2 \(entity, time\) pairs.*0 at 3, 1 at 1"):
        fit("y ~ x", pd.concat([panel, panel.iloc[[2, 40]]]))


@pytest.mark.parametrize("key", ["id", "t"])
def test_missing_keys(panel, key):
    panel[key] = panel[key].mask(panel.index == 7)
    with pytest.raises(dc.DcpanelError, match=f"'{key}' is missing in 1 row .*7.*dropna"):
        fit("y ~ x", panel)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(t="wave " + d.t.astype(str)), "not a date"),
        (lambda d: d.assign(t=[datetime.time(1)] * len(d)), "Convert it"),
        (lambda d: d.rename(columns={"id": "ID"}), "Did you mean 'ID'"),
        (lambda d: d.rename(columns={"w": "x"}), "2 columns named 'x'"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.to_numpy(), "must be a pandas or polars frame"),
        (lambda d: d.assign(x=d.x.astype(str)), "x holds numbers stored as text"),
        (lambda d: d.assign(x=d.x.astype(str).mask(d.t == 2, "n/a")), "'n/a'"),
        (lambda d: d.assign(x=d.x.map("{:.2f}".format).str.replace(".", ",")), "stored as text"),
        (lambda d: d.assign(x=pd.Timestamp("2020")), "not numbers"),
        (lambda d: d.assign(y=d.kind), "outcome y must be one numeric column"),
        (lambda d: d.assign(y=d.id), "outcome y never changes"),
        (lambda d: d.assign(x=np.nan), "x is missing in all 480 rows"),
        (lambda d: d.assign(x=d.x * 1e200), "too large"),
    ],
)
def test_bad_frames(panel, change, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit("y ~ x", change(panel))


def test_text_numbers_inside_a_call(panel):
    with pytest.raises(dc.DcpanelError, match="x holds numbers stored as text"):
        fit("y ~ exp(x)", panel.assign(x=panel.x.astype(str)))


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]", object])
def test_other_numeric_types(panel, dtype):
    panel.loc[5, "x"] = np.nan
    assert_allclose(fit(IV, panel.astype({"x": dtype})).params, fit(IV, panel).params)


def test_index_keys_polars_and_paths(panel, tmp_path):
    import polars

    expected = fit(IV, panel).params
    panel.to_csv(tmp_path / "panel.csv", index=False)
    indexed = panel.set_index(["id", "t"])
    for res in (
        dc.fit(IV, indexed),
        dc.fit(IV, indexed.rename_axis([None, None])),
        fit(IV, panel.set_axis([0] * len(panel))),
        fit(IV, polars.from_pandas(panel)),
        fit(IV, tmp_path / "panel.csv"),
    ):
        assert_allclose(res.params, expected)
    with pytest.raises(dc.DcpanelError, match="entity="):
        dc.fit(IV, panel)


def test_subset_keeps_the_lags_of_its_first_rows(panel):
    one = panel[panel.id == 0]
    expected = ols(one.y[10:], lag(one, "x", 2)[10:])
    mask = panel.t > 10
    for subset in ("t > 10", mask, mask[::-1], mask.to_numpy(), lambda d: d.t > 10):
        res = fit("y ~ L2.x", panel, subset=subset)
        assert res.nobs == 12 * 30
        assert_allclose(res.entity_params.loc[0], expected)
    assert fit("y ~ x", panel, subset="id < 5").excluded.empty
    for subset in ("t > 99", "nope > 1", "t + 1", mask[:5], [1, 2]):
        with pytest.raises(dc.DcpanelError, match="subset"):
            fit("y ~ x", panel, subset=subset)


@pytest.mark.parametrize("times", [MONTHS, MONTHS.to_timestamp().tz_localize("Asia/Tokyo")])
def test_subset_compares_dates(panel, times):
    for condition, periods in (
        ("t != '2020-03'", 39),
        ("t >= '2020-01-01' and t < '2020m7'", 6),
        ("t not in ['2020-03', '2020-04']", 38),
    ):
        assert fit("y ~ x", with_times(panel, times), subset=condition).nobs == 12 * periods


@pytest.mark.parametrize(
    ("term", "value"), [("v", np.inf), ("log(v)", 0), ("log(v)", -1), ("scale(log(v))", 0)]
)
def test_values_that_are_not_finite_are_dropped_with_a_warning(panel, term, value):
    panel["v"] = np.exp(panel.x).mask(panel.index == 45, value)
    with pytest.warns(dc.DcpanelWarning, match=r"not finite in 1 row \(first: 1 at 6"):
        res = fit(f"y ~ {term}", panel)
    assert_allclose(res.params, fit(f"y ~ {term}", panel.drop(45)).params)


def test_scale_of_a_lag(panel):
    scaled, plain = fit("y ~ scale(L.x)", panel), fit("y ~ L.x", panel)
    deviation = np.nanstd(lag(panel, "x"), ddof=1)
    assert scaled.params.iloc[0] == pytest.approx(plain.params.iloc[0] * deviation)


def test_missing_and_unsampled_categories_do_not_join_the_base_level(panel):
    panel.loc[3, "kind"] = None
    panel.loc[panel.t == 1, "kind"] = "A first"
    res = fit("y ~ L.x + C(kind)", panel)
    assert res.nobs == 12 * 39 - 1
    assert list(res.params.index[1:3]) == ["C(kind)[T.b]", "C(kind)[T.c]"]


def test_market_terms_must_be_common_and_common_terms_in_market(panel):
    with pytest.raises(dc.DcpanelError, match=r"w differs across entities \(t 1: .*\n.*Move w out"):
        fit("y ~ x + market(w)", panel)
    with pytest.raises(dc.DcpanelError, match=r"Move it into market\(\): market\(m\)"):
        fit("y ~ x + m | instruments(z, lags=2)", panel)
    assert "could move into market()" in flat(fit("y ~ x + m", panel))
    regional = panel.assign(m=panel.m + panel.g)
    assert fit("y ~ x + market(m)", regional, subset="g == 1").n_entities == 6


def test_the_users_frame_is_neither_changed_nor_kept(panel):
    panel.loc[4, "x"] = np.nan
    before = panel.copy(deep=True)
    res, twin = fit(IV, panel), fit(IV, before)
    pd.testing.assert_frame_equal(panel, before)
    panel.loc[:, ["y", "x", "z", "m", "g"]] = 0
    assert_allclose(res.fitted_values, twin.fitted_values)
    assert_allclose(res.first_stage().stat, twin.first_stage().stat)
    assert_allclose(res.mean_group("g").params, twin.mean_group("g").params)


def test_a_polars_enum_keeps_its_order_without_pyarrow(panel, monkeypatch):
    import polars

    def no_pyarrow(*args, **kwargs):
        raise ImportError("pyarrow")

    levels = ["low", "mid", "high"]
    size = polars.Series("size", [levels[t % 3] for t in panel.t], polars.Enum(levels))
    frame = polars.from_pandas(panel).with_columns(size)
    expected = fit("y ~ size", frame).params
    monkeypatch.setattr(polars.DataFrame, "to_pandas", no_pyarrow)
    assert list(expected.index[:2]) == ["size[T.mid]", "size[T.high]"]
    assert fit("y ~ size", frame).params.equals(expected)
