"""Which rows `subset` keeps."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, fit, ignoring_warnings, noise_panel

import dcpanel as dc


@ignoring_warnings
def test_subset_leaves_text_as_text():
    data = noise_panel(20, pd.date_range("2000-01-31", periods=40, freq="ME"))
    data["contract"] = np.where(data.id < 10, "Mar20", "Jun20")
    subset = "t >= '2001-01-01' and contract != 'Mar20'"
    assert dc.fit("y ~ x", data, subset=subset, **KEYS).nobs == 280


@ignoring_warnings
def test_a_year_in_subset_is_the_whole_year():
    data = noise_panel(10, pd.date_range("2020-01-31", periods=36, freq="ME"))
    assert dc.fit("y ~ x", data, subset="t <= 2021", **KEYS).nobs == 240


MONTHS = pd.period_range("2019-06", periods=40, freq="M")


@pytest.mark.parametrize(
    "times",
    [
        MONTHS,
        MONTHS.to_timestamp(how="end").tz_localize("Asia/Tokyo"),
        (MONTHS + 1).to_timestamp().as_unit("ns") - pd.Timedelta(1, "ns"),
        MONTHS.to_timestamp().strftime("%d%b%Y"),
        MONTHS.year * 100 + MONTHS.month,
    ],
    ids=["periods", "zoned", "nanoseconds", "text", "coded"],
)
def test_a_literal_means_its_whole_period(panel, times):
    panel = panel.assign(t=times[panel.t - 1], listed=pd.Timestamp("2020-05-05"))
    for condition, periods in {
        "t == 2020": 12,
        "t > '2020'": 21,
        "2020 <= t <= 2021": 24,
        "t <= '2020Q1' & `listed` == 2020": 10,
        "t.between('2020-02', '2020h1')": 5,
        "t not in [2019, '2020-01']": 32,
        "t < 202001 | t >= 202201": 16,
    }.items():
        assert fit("y ~ x", panel, subset=condition).nobs == 12 * periods, condition


@pytest.mark.parametrize(
    ("condition", "message"),
    [("g = 0", "write =="), ("g != '1'", "Drop the quotes"), ("kind != 1", "in quotes")],
)
def test_conditions_that_cannot_mean_what_they_say(panel, condition, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit("y ~ x", panel, subset=condition)
