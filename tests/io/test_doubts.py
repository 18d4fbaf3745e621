"""Files that could be read in two ways. Every file is invented."""

import numpy as np
import pandas as pd
import pytest

import dcpanel as dc
from dcpanel.errors import DataError


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return tmp_path / "table.csv"

    return write


def series(name, labels):
    return f"{name},x\n" + "".join(f"{label},{k}.5\n" for k, label in enumerate(labels))


@pytest.mark.parametrize(
    ("years", "parts", "first", "step"),
    [
        (",2019,,,,2020,", "Q1,Q2,Q3,Q4,Q1,Q2", "2019-01", "QS"),
        (",2019,,2020,,,", "Q3,Q4,Q1,Q2,Q3,Q4", "2019-07", "QS"),
        (",2019,,2020,,,", "Nov,Dec,Jan,Feb,Mar,Apr", "2019-11", "MS"),
        (",2019,,,,,", "Jan,Feb,Mar,Apr,May,Jun", "2019-01", "MS"),
    ],
)
def test_every_part_of_a_year_takes_the_year_above(write, years, parts, first, step):
    long = dc.to_long(write(f"{years}\nRegion,{parts}\nN,1,2,3,4,5,6\nS,11,12,13,14,15,16\n"))
    north = long[long.Region == "N"]
    assert north.date.tolist() == list(pd.date_range(first, periods=6, freq=step))
    assert north.value.tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("years", "parts"),
    [(",,2019,,,,2020", "Q1,Q2,Q3,Q4,Q1,Q2"), (",2019,,,,2020,", "Nov,Dec,Jan,Feb,Nov,Dec")],
)
def test_a_centered_or_fiscal_year_is_refused_with_a_way_out(write, years, parts):
    path = write(f"{years}\nRegion,{parts}\nN,1,2,3,4,5,6\nS,11,12,13,14,15,16\n")
    with pytest.raises(DataError, match="header=2 and names="):
        dc.read_table(path)
    names = ["Region", *map(str, pd.period_range("2019Q1", periods=6, freq="Q"))]
    assert len(dc.to_long(dc.read_table(path, header=2, names=names))) == 12


def test_a_base_year_above_the_months_does_not_date_them(write):
    long = dc.to_long(write("Base,2015,,\nYear,Jan,Feb,Mar\n2019,1.5,2.5,3.5\n2020,4.5,5.5,6.5\n"))
    assert long.set_index("date").value["2020-02-01"] == 5.5


def test_years_that_recur_under_measures(write):
    text = ",Exports,,Imports,\nCountry,2019,2020,2019,2020\nA,1.5,2.5,3.5,4.5\nB,5.5,6.5,7.5,8.5\n"
    long = dc.to_long(write(text)).set_index(["Country", "year"])
    assert long.loc[("B", 2019)].to_dict() == {"Exports": 5.5, "Imports": 7.5}


def test_months_beside_spans_of_years_are_no_entities(write):
    text = "Year,Apr,May,Jun,Jan\n2018-19,1.5,2.5,3.5,4.5\n2019-20,5.5,6.5,7.5,8.5\n"
    with pytest.raises(DataError, match="fiscal year"):
        dc.to_long(write(text))


@pytest.mark.parametrize("form", ["{}0{}", "{}-{}", "{}.0{}"])
def test_numbered_quarters_are_not_taken_for_months_in_silence(write, form):
    labels = [form.format(year, quarter) for year in (2018, 2019) for quarter in (1, 2, 3, 4)]
    with pytest.raises(dc.DcpanelError, match="count quarters"):
        dc.read_table(write(series("period", labels)))
    assert dc.read_table(write(series("quarter", labels))).quarter[3].month == 10
    dates = dc.read_table(write(series("month", labels))).month
    factors = pd.DataFrame({"date": pd.date_range("2018-01", periods=24, freq="MS"), "f": 0.5})
    with pytest.warns(dc.DcpanelWarning, match="may count quarters"):
        dc.align_factors(factors, dates)


def test_numbered_half_years_are_refused_too(write):
    labels = [f"{year}-{half}" for year in (2018, 2019) for half in (1, 2)]
    with pytest.raises(dc.DcpanelError, match="half-years"):
        dc.read_table(write(series("semester", labels)))
    cured = dc.read_table(write(series("semester", [each.replace("-", "H") for each in labels])))
    assert cured.semester[1] == pd.Timestamp("2018-07-01")


def test_numbered_quarters_across_and_numbered_weeks(write):
    labels = ",".join(f"{year}-{quarter}" for year in (2018, 2019) for quarter in (1, 2, 3, 4))
    with pytest.raises(dc.DcpanelError, match="may count quarters"):
        dc.to_long(write(f"Region,{labels}\nN,1,2,3,4,5,6,7,8\nS,2,3,4,5,6,7,8,9\n"))
    with pytest.raises(dc.DcpanelError, match="or weeks"):
        dc.read_table(write(series("week", [f"2020-{k:02d}" for k in range(1, 11)])))
    assert len(dc.read_table(write(series("quarter", ["2020-02", "2020-05", "2020-08"])))) == 3


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        (["12.5", "13.1 B", "14.0"], "13.1 B is 1.31e"),
        (["12.5", "13.1M", "14.0"], "13.1M is 1.31e"),
        (["12.5", "13%", "14.0"], "13% is 0.13"),
        (["$950", "£12", "$14"], "£12 is 12"),
    ],
)
def test_a_sign_that_sets_a_cell_apart_is_refused(write, cells, said):
    path = write("id,v\n" + "".join(f"a{k},{cell}\n" for k, cell in enumerate(cells)))
    with pytest.raises(dc.DcpanelError, match=said):
        dc.read_table(path)
    assert dc.read_table(path, text=["v"]).v.tolist() == cells


def test_other_signs_and_footnote_marks_are_noted(write):
    frame = dc.read_table(
        write("id,a,b,c\np,950,(0.3),12.5¹\nq,1.2K,0.2,11.3 1)\nr,3M,0.1,9.3 2/\n")
    )
    assert frame.iloc[:, 1:].T.to_numpy().tolist() == [
        [950, 1200, 3e6],
        [-0.3, 0.2, 0.1],
        [12.5, 11.3, 9.3],
    ]
    assert "(0.3) is -0.3" in " ".join(frame.attrs["notes"])


def test_the_advice_says_when_it_would_lose_a_number(write):
    with pytest.raises(DataError, match="which missing= would lose"):
        dc.read_table(write("id,v\na,1.5\nb,2.5\nc,▲0.3\nd,4.5\ne,5.5\n"))


@pytest.mark.parametrize("freq", ["B", "MS"])
def test_a_short_year_in_front_is_not_taken_for_the_day(write, freq):
    dates = pd.date_range("2015-01-01", periods=80, freq=freq)
    path = write(series("Date", dates.strftime("%y/%m/%d")))
    with pytest.raises(DataError, match="begins with its year"):
        dc.read_table(path)
    text = dc.read_table(path, text=["Date"]).Date
    assert pd.to_datetime(text, format="%y/%m/%d").tolist() == list(dates)
    assert dc.read_table(write(series("Date", dates.strftime("%d/%m/%y")))).Date[79] == dates[79]


def test_frequencies_under_one_another(write):
    quarters = [f"{year} Q{k}" for year in (2018, 2019) for k in (1, 2, 3, 4)]
    path = write(series("Title", [2018, 2019, *quarters]))
    with pytest.raises(DataError, match=r"years in rows=\(2, 3\) and quarters in rows=\(4, 11\)"):
        dc.read_table(path)
    assert dc.read_table(path, rows=(2, 3)).Title.tolist() == [2018, 2019]
    assert dc.read_table(path, rows=(4, 11)).Title[1] == pd.Timestamp("2018-04-01")
    with pytest.raises(dc.DcpanelError, match=r"months in rows=\(10, 11\)"):
        dc.read_table(write(series("Title", [*quarters, "2018 JAN", "2018 FEB"])))


def test_an_empty_label_continues_the_one_above(write):
    text = "Country,Series,2019,2020\nA,gdp,1.5,2.5\n,pop,3.5,4.5\nB,gdp,5.5,6.5\n,pop,7.5,8.5\n"
    long = dc.to_long(write(text))
    assert long.set_index(["Country", "year"]).loc[("B", 2020)].tolist() == [6.5, 8.5]
    assert "takes the label above" in " ".join(long.attrs["notes"])


def test_compounding_over_a_lost_week_warns_and_of_levels_is_refused():
    days, months = pd.bdate_range("2020-01-01", "2020-03-31"), ["2020-01", "2020-02", "2020-03"]
    returns = pd.Series(np.resize([1.0, -0.5], len(days)), days, name="f")
    whole = dc.align_factors(returns.to_frame().assign(RF=0.01), months)
    assert whole.notna().all(axis=None)
    with pytest.warns(dc.DcpanelWarning, match="whole week after 2020-02-07"):
        dc.align_factors(returns.drop(pd.bdate_range("2020-02-10", "2020-02-14")), months)
    with pytest.raises(dc.DcpanelError, match="use dc.align_market"):
        dc.align_factors(20 + returns.cumsum(), months)


def test_proxies_stay_on_their_own_dates():
    res = dc.fit(
        "r ~ VLT | instruments(VLT, lags=1)",
        dc.datasets.simulated_panel(),
        entity="asset",
        time="week",
    )
    proxies = dc.datasets.simulated_proxies()[["uncertainty_3", "sentiment_2"]]
    rising, falling = proxies.iloc[:, 0].reset_index(), proxies.iloc[::-1, 1].reset_index()
    pairs = pd.concat([rising, falling.set_axis(["month_b", "sentiment_2"], axis=1)], axis=1)
    expected = res.economy_wide(proxies, forced=list(proxies)).params
    assert res.economy_wide(pairs, forced=list(proxies)).params.tolist() == pytest.approx(expected)
    stacked = proxies.stack().rename_axis(["month", "name"]).reset_index(name="value")
    with pytest.raises(DataError, match=r"dc.average_by_period\(proxies\)"):
        res.economy_wide(stacked)
    cured = res.economy_wide(dc.average_by_period(stacked), forced=list(proxies))
    assert cured.params[expected.index].tolist() == pytest.approx(expected)
