import numpy as np
import pandas as pd
import pytest
from helpers import flat, quietly
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.cli.replication import Replication


def make_prices(assets=("A", "B"), days=None):
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-02", periods=70) if days is None else days
    frames = []
    for asset in assets:
        close = 100 * np.exp(np.cumsum(rng.normal(0, 0.02, len(days))))
        bars = {"open": close * 1.01, "high": close * 1.03, "low": close * 0.98, "close": close}
        volume = rng.uniform(1e6, 2e6, len(days))
        frames.append(pd.DataFrame({"asset": asset, "date": days, **bars, "volume": volume}))
    return pd.concat(frames, ignore_index=True)


# Three trading days a week, in log prices. The second week's bar: open 0.1, high 0.5, low 0,
# close 0.3. Overnight moves 0.1, 0, -0.1; open to close 0.1, 0.2, 0; daily Rogers-Satchell
# terms 0.04, 0.03, 0.02.
BY_HAND = pd.DataFrame(
    np.exp([[0, 0, 0, 0]] * 3 + [[0.1, 0.3, 0, 0.2], [0.2, 0.5, 0.2, 0.4], [0.3, 0.4, 0.2, 0.3]]),
    columns=["open", "high", "low", "close"],
).assign(
    date=pd.to_datetime([f"2024-01-{day:02d}" for day in (2, 3, 4, 9, 10, 11)]),
    volume=[1, 1, 1, 2e6, 4e6, 1e6],
)


@pytest.mark.parametrize(
    ("volatility", "variance"),
    [
        ("garman_klass", 0.5 * 0.25 - 0.386294361 * 0.04),
        ("parkinson", 0.25 / 2.772588722),
        ("rogers_satchell", 0.2 * 0.4 + 0.3 * 0.1),
        ("yang_zhang", 3 * (0.01 + 0.34 / 3.34 * 0.01 + 3 / 3.34 * (0.04 + 0.03 + 0.02) / 3)),
    ],
)
def test_a_week_worked_by_hand(volatility, variance):
    week = dc.weekly_measures(BY_HAND, volatility=volatility).iloc[-1]
    assert week.week == pd.Timestamp("2024-01-15")
    illiquidity = (0.2 / 2 + 0.2 / 4 + 0.1 / 1) / 3
    assert_allclose(
        [week.r, week.VLT**2, week.ILQ, week.VLM], [0.3, variance, illiquidity, 7e6], rtol=1e-8
    )


def test_long_frames_yfinance_downloads_and_folders_agree(tmp_path):
    prices = make_prices()
    expected = dc.weekly_measures(prices)
    download = prices.pivot(index="date", columns="asset").rename(columns=str.title, level=0)
    download = download.rename_axis(index="Date", columns=["Price", "Ticker"])
    download.to_csv(tmp_path / "download.csv")
    folder = tmp_path / "assets"
    folder.mkdir()
    for asset, days in prices.groupby("asset"):
        days[::-1].drop(columns="asset").rename(columns={"close": "Price"}).to_csv(
            folder / f"{asset}.csv", index=False
        )
    forms = (
        download,
        download.swaplevel(axis=1).tz_localize("Asia/Tokyo"),
        tmp_path / "download.csv",
        folder,
    )
    for form in (*forms, prices.sample(frac=1, random_state=0).astype({"date": str})):
        pd.testing.assert_frame_equal(dc.weekly_measures(form), expected, check_dtype=False)


def test_other_week_ends_and_months():
    prices = make_prices(["A"])
    closes = prices.set_index("date").close
    fridays, months = dc.weekly_measures(prices, freq="W-FRI"), dc.weekly_measures(prices, freq="M")
    assert fridays.r[1] == pytest.approx(np.log(closes["2024-01-12"] / closes["2024-01-05"]))
    assert months.r[1] == pytest.approx(np.log(closes["2024-02-29"] / closes["2024-01-31"]))
    assert list(months.VLM.notna()) == [False, True, False]  # January and March are partial


def test_zero_volume_and_missing_days_give_missing_values_and_a_warning():
    prices = make_prices()
    prices.loc[9, "volume"] = 0
    with pytest.warns(dc.DcpanelWarning) as caught:
        panel = dc.weekly_measures(prices.drop(23))
    assert "Volume is zero on 1 day" in str(caught[0].message)
    assert "2 periods" in str(caught[1].message)
    missing = panel[["r", "VLT", "ILQ", "VLM"]].isna().astype(int)
    assert missing[1:5].to_numpy().tolist() == [[0, 0, 1, 0], [0] * 4, [0, 1, 1, 1], [0] * 4]
    assert not np.isinf(panel.select_dtypes("number")).any(axis=None)
    assert dc.weekly_measures(make_prices().drop(23), max_missing_days=1).iloc[3].notna().all()


def test_holidays_are_not_missing_days_even_beside_crypto():
    weekdays = pd.bdate_range("2024-01-02", "2024-03-11").drop("2024-01-15")
    shares = make_prices(["S"], weekdays)
    panel = dc.weekly_measures(pd.concat([make_prices(["C"]), shares])).set_index(["asset", "week"])
    closes = shares.set_index("date").close
    assert panel.loc["S"][1:].notna().all(axis=None)
    assert panel.r["S", "2024-01-15"] == pytest.approx(
        np.log(closes["2024-01-12"] / closes["2024-01-08"])
    )


def test_market_means_use_last_weeks_capitalisation():
    prices = make_prices("ABC")
    caps = prices[["asset", "date"]].assign(
        market_cap=prices.asset.map({"A": 3.0, "B": 1.0, "C": 0.0})
    )
    caps.loc[(caps.date > "2024-01-08") & (caps.asset == "B"), "market_cap"] = 1e9
    week = dc.weekly_measures(prices, market_cap=caps).set_index("week").loc["2024-01-15"]
    assert_allclose(week[["CVLT", "CRET"]].iloc[0], [0.75, 0.25, 0] @ week[["VLT", "r"]])


def test_suspect_ticks_are_reported_and_left_in():
    prices = make_prices()
    assert dc.suspect_ticks(prices).empty
    prices.loc[10, "high"] *= 3
    prices.loc[100, "volume"] = 8e13
    assert dc.suspect_ticks(prices)[["asset", "field"]].to_numpy().tolist() == [
        ["A", "high"],
        ["B", "volume"],
    ]
    with pytest.warns(dc.DcpanelWarning, match="2 suspect ticks"):
        assert dc.weekly_measures(prices).VLM.max() > 8e13


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.drop(columns="asset"), "Duplicate rows"),
        (lambda p: p.drop(columns="close"), "no column 'close'"),
        (lambda p: p.drop(columns="date"), "dates"),
        (lambda p: p.astype({"close": str}), "holds text"),
    ],
)
def test_bad_prices(change, message):
    with pytest.raises(dc.DcpanelError, match=message):
        dc.weekly_measures(change(make_prices()))


def test_market_series_never_look_ahead():
    days = pd.bdate_range("2024-01-01", "2024-02-09").drop("2024-01-15")
    daily = pd.DataFrame(
        {"date": days, "level": days.day_of_year, "index": np.exp(days.day_of_year)}
    )
    with pytest.warns(dc.DcpanelWarning, match=r"level \(1\)"):
        aligned = dc.align_market(
            daily, pd.date_range("2024-01-08", periods=7, freq="7D"), returns="index"
        )
    assert_allclose(aligned.level, [8, 12, 22, 29, 36, 40, np.nan])
    assert_allclose(aligned["index"], [7, 4, 10, 7, 7, 4, np.nan])
    assert_allclose(
        dc.align_market(daily, pd.period_range("2024-01", periods=1, freq="M")).level, [31]
    )


def test_factor_weeks_contain_the_label_and_a_mismatch_is_told():
    factors = pd.DataFrame({"yyww": [202051, 202052, 202101], "f": [1.0, 2.0, 3.0]})
    mondays = ["2020-12-21", "2020-12-28", "2021-01-04"]
    with pytest.raises(dc.DcpanelError, match="do not coincide.*up to 3 days.*calendar="):
        dc.align_factors(factors, mondays)
    with pytest.warns(dc.DcpanelWarning, match="later days"):
        assert list(dc.align_factors(factors, mondays, look_ahead=True).f) == [1, 2, 3]
    assert list(dc.align_factors(factors, ["2020-12-31", "2021-01-07"]).f) == [2, 3]
    fridays = pd.Series([1.0, 2.0], pd.to_datetime(["2024-01-05", "2024-01-12"]), name="f")
    with pytest.warns(dc.DcpanelWarning, match="No factor week contains 2024-01-19"):
        assert_allclose(dc.align_factors(fridays, ["2024-01-12", "2024-01-19"]).f, [2, np.nan])


def test_proxies_are_averaged_and_joined():
    weekly = pd.Series(np.arange(9.0), pd.date_range("2024-01-05", periods=9, freq="7D"), name="w")
    monthly = pd.DataFrame({"month": ["2024m2", "2024m3"], "m": [7, 8]})
    with pytest.warns(dc.DcpanelWarning, match="only part of 2024-03"):
        joined = dc.average_by_period(weekly, monthly)
    assert_allclose(joined, [[1.5, np.nan], [5.5, 7], [np.nan, 8]])
    with pytest.raises(dc.DcpanelError, match="longer than"):
        dc.average_by_period(dc.datasets.macrodata())


def test_describe_panel_by_hand():
    frame = pd.DataFrame({"id": list("aabb"), "x": [1, 3, 5, 7]})
    expected = [4, np.sqrt(20 / 3), np.sqrt(4 / 3), np.sqrt(8), 1, 7, 4]
    assert_allclose(dc.describe_panel(frame, entity="id").loc["x"], expected)


def test_replication_rebuilds_the_weekly_panel_and_every_table(reference):
    with quietly():
        replication = Replication(reference)
        tables = {table.title.split(":")[0]: table for table in replication.tables()}
    expected = pd.read_csv(reference / "crypto" / "weekly_panel.csv", parse_dates=["week"])
    built = replication.panel[expected.columns]
    pd.testing.assert_frame_equal(built, expected, check_dtype=False, rtol=1e-9, atol=0)
    assert {"Table 1", "Table 2", "Table 3", "Table 4", "Footnote 12"} < set(tables)
    table2 = tables["Table 2"].tidy().set_index(["column", "term"]).estimate
    assert_allclose([table2["All", "CMKT"], table2["All (paper)", "CMKT"]], [0.6597831562, 0.641])
    # The paper's 111 and 155 weeks, for 39 assets; its 13 DeFi assets.
    assert all(size in flat(tables["Table 4"]) for size in ("4,329", "6,045", "1,963"))
    assert {3.67, 8.33e13} <= {
        float(f"{v:.3g}") for v in dc.suspect_ticks(replication.inputs["prices"]).value
    }
