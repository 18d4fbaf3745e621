"""Prices from several exchanges, and splits."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_warnings, quietly
from numpy.testing import assert_allclose

import dcpanel as dc


def prices(days, ticker, seed):
    close = 100 * np.exp(np.random.default_rng(seed).normal(0, 0.01, len(days)).cumsum())
    bars = {"Open": close, "High": 1.01 * close, "Low": 0.99 * close, "Close": close}
    return pd.DataFrame({"Date": days, "Ticker": ticker, **bars, "Volume": 1e6})


@ignoring_warnings
def test_two_exchanges_keep_their_local_days(tmp_path):
    days = pd.bdate_range("2021-03-01", periods=60)
    zones = ["America/New_York", "Asia/Tokyo"]
    zoned = pd.concat([prices(days.tz_localize(zone), zone, k) for k, zone in enumerate(zones)])
    plain = dc.weekly_measures(pd.concat([prices(days, zone, k) for k, zone in enumerate(zones)]))
    zoned.to_csv(tmp_path / "prices.csv", index=False)
    assert_allclose(dc.weekly_measures(tmp_path / "prices.csv").r, plain.r)
    assert_allclose(dc.weekly_measures(zoned).r, plain.r)


@ignoring_warnings
def test_a_split_is_not_a_silent_crash():
    bars = prices(pd.bdate_range("2021-03-01", periods=60), "A", 0)
    bars["Adj Close"] = bars.Close
    bars.loc[:29, ["Open", "High", "Low", "Close"]] *= 4
    assert (
        dc.weekly_measures(bars).r.min() > -0.5 > dc.weekly_measures(bars, adjusted=False).r.min()
    )


@ignoring_warnings
def test_merged_header_cells_keep_every_ticker(tmp_path):
    days = pd.bdate_range("2024-01-01", periods=60)
    bars = {name: prices(days, name, 0).set_index("Date").drop(columns="Ticker") for name in "ABC"}
    wide = pd.concat(bars, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1).sort_index(axis=1)
    wide.to_excel(tmp_path / "prices.xlsx")
    assert dc.weekly_measures(tmp_path / "prices.xlsx").asset.nunique() == 3


def test_other_trading_weeks_and_zones():
    days = pd.date_range("2021-03-01", periods=70)
    shares = prices(days[days.day_of_week < 5], "S", 0)
    gulf = prices(days[~days.day_of_week.isin([4, 5])], "G", 1)
    together = dc.weekly_measures(pd.concat([shares, gulf])).query("asset == 'S'")
    assert_allclose(together.VLT, dc.weekly_measures(shares).VLT)
    zones = {"A": "Europe/London", "B": "Europe/Berlin"}
    bars = pd.concat([prices(days.tz_localize(zone), name, 0) for name, zone in zones.items()])
    assert dc.fit("Close ~ L.Close", bars, entity="Ticker", time="Date").nobs == 2 * 69


def test_adjusted_prices_undo_a_split():
    bars = prices(pd.bdate_range("2021-03-01", periods=60), "A", 0)
    split = bars.assign(**{"Adj Close": bars.Close})
    split.loc[:29, ["Open", "High", "Low", "Close"]] *= 4
    assert_allclose(dc.weekly_measures(split, adjusted=True).VLT, dc.weekly_measures(bars).VLT)
    with pytest.warns(dc.DcpanelWarning, match="suspect tick"):
        dc.weekly_measures(split.drop(columns="Adj Close"))


def test_prices_of_the_first_of_the_month_meet_the_month_before(reference):
    folder = reference / "downloads"
    with quietly():
        book = folder / "Data_Banks_EuroStoxx600_Euribor.xlsx"
        panel = dc.to_long(dc.read_table(book, sheet="Constituents"), value="level", time="month")
        factors = dc.read_table(folder / "Europe_5_Factors.csv")
        for ends in (False, True):
            data = panel.join(dc.align_factors(factors, panel.month, ends=ends), on="month")
            formula = "100 * D.log(level) ~ market(`Mkt-RF`)"
            res = dc.fit(formula, data, entity="entity", time="month")
            assert ("timing" in res.check().tidy().check.tolist()) != ends
    assert res.params["Mkt-RF"] == pytest.approx(0.885, abs=0.001)
