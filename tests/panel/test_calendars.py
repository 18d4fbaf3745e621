"""Calendars as users' data have them."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, fit, flat, ignoring_warnings, noise_panel
from numpy.testing import assert_allclose

import dcpanel as dc


@ignoring_warnings
def test_shares_that_lose_their_mondays_are_reported():
    data = noise_panel(12, pd.date_range("2021-01-04", periods=140))
    data = data[(data.id == 0) | (data.t.dt.day_of_week < 5)]
    with pytest.warns(dc.DcpanelWarning, match="Monday|weekend"):
        dc.fit("y ~ L.x", data, **KEYS)


@ignoring_warnings
def test_ordered_labels_are_periods():
    labels = [f"{1970 + k}/{71 + k}" for k in range(20)]
    data = noise_panel(10, 20)
    data["t"] = pd.Categorical.from_codes(data.t, labels, ordered=True)
    assert dc.fit("y ~ L.x", data, freq="observed", **KEYS).nobs == 190


@ignoring_warnings
def test_stata_weeks_serve_as_proxies():
    starts = [pd.Timestamp(year, 1, 1) for year in (2019, 2020, 2021)]
    weeks = pd.DatetimeIndex([day + pd.Timedelta(weeks=k) for day in starts for k in range(52)])
    proxies = pd.DataFrame(np.random.default_rng(0).normal(size=(156, 3)), weeks, list("abc"))
    assert (
        len(dc.fit("y ~ x", noise_panel(10, weeks), **KEYS).economy_wide(proxies).component) == 156
    )


MONTHS = pd.period_range("2019-06", periods=40, freq="M")


def test_labels_of_years_and_waves(panel, tmp_path):
    expected = fit("y ~ L.x", panel)
    years = (1985 + panel.t).map(lambda year: f"{year}/{(year + 1) % 100:02d}")
    waves = pd.Categorical.from_codes(panel.t - 1, [f"wave {k}" for k in range(41)], ordered=True)
    for times in (years, waves):
        data = panel.assign(t=times)
        res = dc.load(fit("y ~ L.x", data).save(tmp_path / "a"))
        assert_allclose(res.params, expected.params)
        assert_allclose(res.predict(data[5:].astype({"t": str})), expected.predict(panel[5:]))


def test_yearly_dates_are_a_trend_and_half_years_are_proxies(panel):
    dated = panel.assign(t=pd.date_range("1970", periods=41, freq="YS")[panel.t])
    for term in ("market(t)", "market(I(t - 1970))"):
        assert_allclose(
            fit(f"y ~ x + {term}", dated).params[:2], fit("y ~ x + market(t)", panel).params[:2]
        )
    halves = pd.DataFrame(
        {"half": [f"{2019 + k // 2}h{k % 2 + 1}" for k in range(8)], "p": range(8)}
    )
    wide = fit("y ~ x", panel.assign(t=MONTHS[panel.t - 1])).economy_wide(halves, method="fixed")
    assert len(wide.component) == 8


def test_a_date_in_year_20200_is_shown(panel):
    days = np.arange("2020-01-01", "2020-02-10", dtype="datetime64[D]").astype("datetime64[s]")
    days[-1] = np.datetime64("20200-02-09")
    assert "to 20200-02-09" in flat(fit("y ~ x", panel.assign(t=days[panel.t - 1])))
