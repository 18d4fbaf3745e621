"""A guess must not change a value. Each test has several members of one kind of file."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, flat, ignoring_warnings, make_panel
from numpy.testing import assert_allclose

import dcpanel as dc

FILES = ROOT / "tests" / "files"


@pytest.fixture
def file(tmp_path):
    def write(text):
        path = tmp_path / "file.csv"
        path.write_text(text, "utf-8")
        return path

    return write


@pytest.mark.parametrize(
    "title",
    [
        "Output gap 1980-99",
        "Wage gaps in 99 firms",
        "No data for 99 of the 400 firms",
        "Missing: 99 firms that closed",
        "Count of missing values = 99",
        "Top 99; missing values are blank",
        "99 missing values were filled in",
        "Rates down to -99 where GDP is not available",
    ],
)
def test_free_text_erases_nothing(file, title):
    frame = dc.read_table(file(f"{title}\n\nid,x\na,98\nb,99\nc,-99\n"))
    assert frame.x.tolist() == [98, 99, -99]


@pytest.mark.parametrize(
    "remark",
    [
        "Missing data are indicated by -99.99 or -999.",
        "Missing values: -999, -99.99",
        "Note: -999 and -99.99 denote missing observations",
        "Missing values: -999 or -99.99 (2 cases)",
        "Rates (n/a = -999/-99.99)",
    ],
)
def test_a_plain_declaration_counts(file, remark):
    frame = dc.read_table(file(f"{remark}\n\nid,x,n\na,-99.99,99\nb,1.5,5\nc,-999,9\nd,2.5,9\n"))
    assert (frame.x.isna().tolist(), frame.n.count()) == ([True, False, True, False], 4)


@ignoring_warnings
@pytest.mark.parametrize("code", ["-99,99", "9,999"])
def test_a_declared_code_has_the_files_decimal_mark(file, code):
    frame = dc.read_table(file(f"Fehlende Werte: {code}\n\nid;x;n\na;{code};99\nb;2,5;9999\n"))
    assert (frame.x.isna().tolist(), frame.n.tolist()) == ([True, False], [99, 9999])


@pytest.mark.parametrize(("code", "other"), [(-9, -8.5), (9999, 12_000)])
def test_a_declared_code_that_looks_like_a_value_is_the_users_to_settle(file, code, other):
    path = file(f"Missing: {code}\n\nid,x\na,{code}\nb,{other}\n")
    with pytest.raises(dc.DcpanelError, match="looks like a real value"):
        dc.read_table(path)
    assert dc.read_table(path, missing=[str(code)]).x.count() == 1
    assert dc.read_table(path, missing={"x": []}).x.count() == 2


def test_a_code_goes_only_from_the_columns_that_it_lies_far_outside(file):
    rows = "a,3,-120\nb,-99,-99\nc,5,40\nd,-99,-99\ne,1,-60\n"
    with pytest.warns(dc.DcpanelWarning, match="far outside rating,"):
        frame = dc.read_table(file(f"id,rating,profit\n{rows}"))
    assert (frame.rating.count(), frame.profit.count()) == (3, 5)


def test_a_total_is_left_out_only_if_it_is_the_sum(file):
    head, rows = "country,2000,2001\n", "A,1.5,2.5\nB,3.5,4.5\n"
    for text in (f"{head}{rows}Total,5,7\n", f"{head}TOTAL,5,7\n{rows}"):
        assert dc.read_table(file(text)).country.tolist() == ["A", "B"]
    assert len(dc.read_table(file(f"{head}{rows}Total,2,\n"))) == 3


@pytest.mark.parametrize(
    "second", ["\ncountry,2002,2003", "country,2002,2003", "\nregion,2002,2003", "\n,2002Q1,2002Q2"]
)
def test_a_second_header_of_periods_starts_another_table(file, second):
    path = file(f"country,2000,2001\nA,1.5,2.5\nB,3.5,4.5\n{second}\nC,10.5,20.5\nD,30.5,40.5\n")
    with pytest.raises(dc.DcpanelError, match="block="):
        dc.read_table(path)
    assert dc.read_table(path, block=1).iloc[:, 1].tolist() == [10.5, 30.5]


def test_values_that_look_like_years_are_not_a_header(file):
    assert len(dc.read_table(file("country,2000,2001\nA,1.5,2.5\n\nB,1500,1620\nC,1,2\n"))) == 3


@pytest.mark.parametrize(
    ("header", "periods"),
    [
        ("2002,2001,2000", [2002, 2001, 2000]),
        ("2019,2020e,2021F", [2019, 2020, 2021]),
        ("2019,2020 (p),2021*", [2019, 2020, 2021]),
        ("2019Q2,2019Q3 (p),2019Q4F", ["2019-04", "2019-07", "2019-10"]),
        ("2019,2020¹,2021 1/", [2019, 2020, 2021]),
        ("1500,1820,2018", [1500, 1820, 2018]),
        ("1999/00,2000/01,2001/02", [1999, 2000, 2001]),
        ("gdp2019,gdp2020,gdp2021F", [2019, 2020, 2021]),
        ("Nov 2020,Dec 2020,Jan 2021", ["2020-11", "2020-12", "2021-01"]),
        ("2020M9,2020M10,2020M11", ["2020-09", "2020-10", "2020-11"]),
        ("Q1 2021,Q4 2020,Q3 2020", ["2021-01", "2020-10", "2020-07"]),
        ("9/30/2020,10/31/2020,1/31/2021", ["2020-09-30", "2020-10-31", "2021-01-31"]),
        ("202011,202012,202101", ["2020-11", "2020-12", "2021-01"]),
    ],
)
def test_a_header_is_parsed_as_periods(file, header, periods):
    long = dc.to_long(file(f"country,{header}\nA,1.5,2.5,3.5\nB,4.5,5.5,6.5\n"))
    times = [pd.Timestamp(period) if isinstance(period, str) else period for period in periods]
    values = long.set_index(list(long.columns[:2])).iloc[:, 0]
    assert (len(long), values["B"][times].tolist()) == (6, [4.5, 5.5, 6.5])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("2000M1,2000M2,2000Q1", r"months \(2000M2\) and quarters \(2000Q1\)"),
        ("2000,2000Q1,2000Q2", "years.*quarters"),
        ("1999,2000,2001-01", "years.*months"),
        ("2020,2021,2021F", "2021, 2021F repeat a period"),
    ],
)
def test_unclear_periods_are_refused_by_name(file, header, message):
    with pytest.raises(dc.DcpanelError, match=message):
        dc.to_long(file(f"country,{header}\nA,1.5,2.5,3.5\nB,4.5,5.5,6.5\n"))


def test_years_by_months_or_quarters_are_one_series():
    months = pd.date_range("2020", periods=24, freq="MS", unit="us")
    grid = pd.DataFrame(np.arange(24.0).reshape(2, 12), columns=months[:12].strftime("%b"))
    long = dc.to_long(grid.assign(Year=[2020, 2021]))
    columns = {name: column.tolist() for name, column in long.items()}
    assert columns == {"date": list(months), "value": list(range(24))}
    quarters = pd.DataFrame({"state": list("AABB"), "year": [2020, 2021] * 2})
    quarters[["Q1", "Q2", "Q3", "Q4"]] = np.arange(16.0).reshape(4, 4)
    long = dc.to_long(quarters.assign(Annual=1.5)).set_index(["state", "date"])
    assert long.value["B"].to_dict() == dict(zip(months[::3], range(8, 16), strict=True))


def test_footnotes_and_units_are_not_keys():
    long = dc.to_long(FILES / "weo_estimates.csv")
    assert long.iloc[1].to_dict() == {
        "Country": "A",
        "year": 2018,
        "Inflation": 2.5,
        "Unemployment": 6.5,
    }
    assert "Estimates Start After" in flat(long.attrs["notes"])
    long = dc.to_long(FILES / "weo_units.csv")
    assert list(long.columns[2:]) == [
        "GDP (National currency)",
        "GDP (Percent change)",
        "Unemployment",
    ]
    assert long.iloc[3].tolist() == ["B", 2018, 206.5, 3.0, 8.5]


def crossed(**levels):
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    return table.assign(**{"2000": table.index * 1.0, "2001": table.index + 0.5})


@pytest.mark.parametrize("more", [{}, {"Subject": ["jobs", "pay"]}])
@pytest.mark.parametrize("key", [None, "Series", "KEY"])
def test_an_unknown_dimension_is_refused_until_it_is_named(more, key):
    table = crossed(Country=list("ABC"), Sex=["F", "M"], **more)
    table = table.assign(**{key: "k" + table.index.astype(str)}) if key else table
    with pytest.raises(dc.DcpanelError, match="which of Country, Sex.*indicator="):
        dc.to_long(table)
    long = dc.to_long(table, indicator=[*more, "Sex"]).set_index(["Country", "year"])
    assert long.index.is_unique
    assert long.loc["A", 2001].tolist() == [k + 0.5 for k in range(len(table) // 3)]


def test_an_entity_of_two_columns_is_warned_of_and_mixed_units_stay_apart():
    table = crossed(Country=list("AB"), Partner=list("XY"), Subject=["exports", "imports"])
    with pytest.warns(dc.DcpanelWarning, match="combination of Country, Partner"):
        assert dc.to_long(table).shape == (8, 5)
    table = crossed(Country=list("AB"), Subject=["GDP", "jobs"])
    long = dc.to_long(table.assign(Scale=["Billions", "Units", "Millions", "Units"]))
    assert {"GDP (Billions)", "GDP (Millions)", "jobs"} <= set(long)


def test_rows_that_differ_are_never_merged_in_silence():
    table = crossed(County=["Lee", "Bibb"], Description=["Income", "People"])
    with pytest.warns(dc.DcpanelWarning, match="combination of County, State"):
        assert len(dc.to_long(table.assign(State=["AL", "GA", "AL", "AL"]))) == 6
    with pytest.warns(dc.DcpanelWarning, match="'Sex' differs across the entities of 'Income'"):
        dc.to_long(table.assign(Sex=["Male", "Total", "Female", "Total"]))


def test_the_entity_can_be_named_or_be_finer_than_the_country():
    flows = crossed(Origin=list("AB"), Destination=list("XY"))
    assert dc.to_long(flows, entity=["Origin", "Destination"]).shape == (8, 4)
    banks = crossed(Bank=list("abc"), Variable=["loans", "equity"]).assign(Country=list("XXXXYY"))
    assert list(dc.to_long(banks)) == ["Bank", "Country", "year", "loans", "equity"]


def test_the_faos_layout():
    table = crossed(Area=list("AB"), Item=["Wheat", "Rice"], Element=["Yield", "Output"])
    table = table.rename(columns={"2000": "Y2000", "2001": "Y2001"}).assign(Y2000F="A", Y2001F="E")
    assert dc.to_long(table).set_index(["Area", "year"])["Rice (Yield)"]["B", 2001] == 6.5


def test_a_fiscal_year_by_months_is_refused():
    with pytest.raises(dc.DcpanelError, match="fiscal year"):
        dc.to_long(pd.DataFrame({"Year": [2020], "Nov": 1.0, "Dec": 2.0, "Jan": 3.0}))


def test_a_header_takes_the_order_of_day_and_month_from_the_reader(file):
    table = dc.read_table(file("id,01/02/2020,01/03/2020\na,1,2\n"), dayfirst=True)
    assert dc.to_long(table).date.dt.month.tolist() == [2, 3]


def test_joined_exports_and_later_headers(file):
    part = "GDP\n\nid,x,z\n{},1.5,2\n"
    assert dc.read_table(file(part.format("a") + "\n" + part.format("b"))).id.tolist() == ["a", "b"]
    for header in ("id,z,x", "\nid,2019,2020"):
        with pytest.raises(dc.DcpanelError, match="block="):
            dc.read_table(file(f"id,x,z\na,1.5,2\n{header}\nb,3,4.5\n"))


def test_a_year_whose_values_all_have_one_flag(file):
    long = dc.to_long(file("geo,2020,2021\nA,1,1.3 p\nB,2,2.3 p\nC,3,3.3 p\n"))
    assert long.value.tolist() == [1, 1.3, 2, 2.3, 3, 3.3]


def test_a_key_for_each_entity_is_not_an_indicator():
    table = crossed(State=list("AB")).assign(**{"Series ID": ["AUR", "BUR"]})
    assert dc.to_long(table).value.tolist() == [0, 0.5, 1, 1.5]
    assert list(dc.to_long(crossed(Series=["x", "y"]))) == ["year", "x", "y"]
    long = dc.to_long(crossed(country=list("AB"), indicator=["index", "growth"]))
    assert list(long) == ["country", "year", "index", "growth"]


def test_one_country_over_its_indicators(file):
    path = file(",Japan,Japan\n,Production,Prices\nJan 1960,1.5,2.5\nFeb 1960,3.5,4.5\n")
    assert dc.to_long(path).iloc[1].tolist() == [pd.Timestamp("1960-02"), "Japan", 3.5, 4.5]
    assert list(dc.read_table(path).columns[2:]) == ["Production", "Prices"]


@pytest.mark.parametrize("subset", ["fmt == 'INDL'", lambda f: f.fmt == "INDL", "mask"])
def test_a_subset_clears_the_duplicates(subset):
    clean = make_panel().assign(fmt="INDL")
    keys = {"entity": "id", "time": "t"}
    # The other format also fills a gap, and must not supply the next row's lag.
    data = pd.concat([clean.drop(index=5), clean[:100].assign(fmt="FS", y=9.0)], ignore_index=True)
    with pytest.raises(dc.DcpanelError, match="Duplicate rows.*subset="):
        dc.fit("y ~ L.y + w", data, **keys)
    res = dc.fit(
        "y ~ L.y + w", data, subset=data.fmt == "INDL" if subset == "mask" else subset, **keys
    )
    expected = dc.fit("y ~ L.y + w", clean.drop(index=5), **keys)
    assert_allclose(res.params, expected.params)
    assert_allclose(res.update("~ . + z").params, expected.update("~ . + z").params)
    assert_allclose(res.rolling(30, 5).params, expected.rolling(30, 5).params)
    assert "are not used for lags" in flat(res)
    with pytest.raises(dc.DcpanelError, match="Duplicate rows"):
        dc.fit("y ~ w", data, subset="t > 1", **keys)


def test_advice_on_reading_names_the_function_that_takes_it(file):
    path = file("1609718400,100.5,9\n1609804800,101.5,8\n")
    for read in (lambda p: dc.weekly_measures(p.parent), dc.to_long, dc.average_by_period):
        with pytest.raises(dc.DcpanelError, match="names=.*go to dc.read_table"):
            read(path)


@pytest.mark.parametrize("header", ["id,x", '"id","x"'])
def test_files_joined_with_their_byte_order_marks(file, header):
    frame = dc.read_table(file(f"\ufeff{header}\n1,1.5\n\ufeff{header}\n2,2.5\n"))
    assert frame.to_dict("list") == {"id": [1, 2], "x": [1.5, 2.5]}


@pytest.mark.parametrize("zeros", [(6, 6), (9, 9), (3, 6)])
def test_epochs_in_any_unit(file, zeros):
    stamps = 1735689600 * 10 ** zeros[0], 1735776000 * 10 ** zeros[1]
    frame = dc.read_table(file("open_time,trade_id\n" + "".join(f"{s},{10**15}\n" for s in stamps)))
    assert frame.open_time.tolist() == list(pd.date_range("2025-01-01", periods=2))
    assert frame.trade_id[0] == str(10**15)


def test_early_years_and_na_in_parentheses(file):
    long = dc.to_long(file("year,A,B\n1,1.5,2.5\n1500,3.5,(NA)\n2018,5.5,6.5\n"))
    assert (long.year.tolist(), long.value.count()) == ([1, 1500, 2018] * 2, 5)


@ignoring_warnings
@pytest.mark.parametrize(
    ("name", "keys", "shape", "place", "column", "value"),
    [
        ("WEO_Data.csv", ["Country", "year"], (1552, 7), ("Zimbabwe", 2019), "Population", 14.91),
        (
            *("WEO_Data.xls", ["Country", "year"], (1164, 10), ("Afghanistan", 2021)),
            *("Gross domestic product, constant prices (Percent change)", -14.542),
        ),
        (
            *("BIS_source.zip", ["REF_AREA", "date"], (23_994, 12), ("4T", "2007-10-01")),
            *("Real (Index, 2010 = 100)", 96.2021),
        ),
        ("IFS1.xlsx", ["entity", "date"], (1890, 4), ("Indonesia", "1951-10-01"), -1, 511),
        ("IFS2.xlsx", ["Ticker", "Date"], (372, 6), ("Japan", "1990-12-01"), -3, 133.55),
        ("SeriesReport.xlsx", ["date"], (384, 2), "1993-02-01", "value", 6620),
        (
            *("SAGDP1__ALL_AREAS_1997_2022.csv", ["GeoName", "year"], (1560, 14)),
            *(("United States", 2012), "Chain-type quantity indexes for real GDP", 100),
        ),
    ],
)
def test_real_wide_files(reference, name, keys, shape, place, column, value):
    long = dc.to_long(reference / "downloads" / name)
    column = long.columns[column] if isinstance(column, int) else column
    assert long.shape == shape
    assert not long.duplicated(keys).any()
    assert long.set_index(keys)[column].sort_index()[place] == pytest.approx(value)
