"""Every file is invented. Only the layouts are real."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dcpanel as dc

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def write(tmp_path):
    def write(text, name="table.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return write


@pytest.fixture
def book(tmp_path):
    def book(rows):
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return book


def three_days(columns):
    return "".join(
        f"2024-01-{day}," + ",".join(str(100 * k + day + 0.5) for k in range(columns)) + "\n"
        for day in (15, 16, 17)
    )


def bloomberg_pairs():
    first, second = pd.bdate_range("2024-01-08", periods=9), pd.bdate_range("2024-02-05", periods=9)
    rows = (f"{a:%Y-%m-%d},10.5,,{b:%Y-%m-%d},50.5\n" for a, b in zip(first, second, strict=True))
    return "AAA US Equity,,,BBB US Equity,\nDate,PX_LAST,,Date,PX_LAST\n" + "".join(rows)


def destatis(foot):
    months = ["January", "February", "March", "April", "May", "June"]
    changes = [".", "+0.5", "-", "+0.3", "+0.2", "+0.4"]
    rows = "".join(
        f"2001;{m};{50 + k}.5;+1.{k};{c}\n"
        for k, (m, c) in enumerate(zip(months, changes, strict=True))
    )
    head = ";;Index;Yearly;Change\n;;2015=100;in (%);in (%)\n"
    return "GENESIS-Tabelle: 00000-0000\nIndex;;;;\n" + head + rows + foot


def shiller_rows(header):
    dates = [round(2000 + month / 100, 2) for month in range(1, 13)] + [2001.01, 2001.02]
    return header + [[date, 10.5 + k, 1.5, 2.5, 90.5 + k] for k, date in enumerate(dates)]


def test_align_market_on_a_monthly_panel(write):
    """A month that the reader dated by its first day gets its own return, as in align_factors."""
    panel = dc.to_long(write("date,A,B\n202102,1.5,2.5\n202103,1.1,2.1\n202104,1.2,2.2\n"))
    days = pd.bdate_range("2021-01-01", "2021-04-30")
    level = np.where(days < "2021-03-15", 10.0, 20.0)  # it doubles in March
    rows = "".join(f"{day:%m/%d/%Y},{close}\n" for day, close in zip(days, level, strict=True))
    aligned = dc.align_market(write("DATE,CLOSE\n" + rows, "vix.csv"), panel.date, returns="CLOSE")
    assert aligned.CLOSE.tolist() == pytest.approx([0, np.log(2), 0])


def test_series_with_its_own_date_column(write):
    """A series with its own column of dates is averaged on those dates, or the file is refused."""
    try:
        means = dc.average_by_period(write(bloomberg_pairs()))
    except dc.errors.DataError:
        return
    assert [str(month) for month in means.iloc[:, 1].dropna().index] == ["2024-02"]


def test_to_long_on_bloomberg_pairs(write):
    """Pairs of date and price are stacked, or the refusal says that there are several dates."""
    try:
        assert len(dc.to_long(write(bloomberg_pairs())).dropna()) == 18
    except dc.errors.DataError as error:
        assert "Name the periods in a form" not in str(error)


def test_four_digit_tickers_are_not_years(write):
    """In a table with dates down the rows, Tokyo's or Taipei's stock codes are the entities."""
    long = dc.to_long(write("date,1301,1802,2002,7203\n" + three_days(4)))
    assert list(long.columns) == ["entity", "date", "value"]


def test_tokyo_ric_is_not_trillions(write):
    """The ticker 7203.T stays text in a column named Instrument, and is not 7,203 trillion."""
    frame = dc.read_table(
        write("Instrument,Date,Close\n7203.T,2024-01-15,1.5\n6758.T,2024-01-15,2.5\n")
    )
    assert frame.Instrument.tolist() == ["7203.T", "6758.T"]


def test_faostat_item_codes(write):
    """A column named `Item Code (CPC)` with 01234 and 1234f is text, and the file is read."""
    codes = ["01111", "01222", "01333", "24444.02", "25555", "2666f"]
    rows = "".join(
        f'"Utopia","{code}","Item {k}","2020","{k + 5}"\n' for k, code in enumerate(codes)
    )
    frame = dc.read_table(write("Area,Item Code (CPC),Item,Year,Value\n" + rows))
    assert frame["Item Code (CPC)"].tolist() == codes


def test_statcan_numbered_footnotes(write):
    """Numbered footnotes under `Footnotes:` are not data, and to_long gives the panel."""
    text = (
        '"Price index, monthly 1"\n"Frequency: Monthly"\n""\n\n"Geography","Utopia",,\n'
        '"Products 2","January 2022","February 2022","March 2022"\n,"2002=100",,\n'
        + "".join(f'"Good {k}","10{k}.1","10{k}.2","10{k}.3"\n' for k in "123456789")
        + '\n\nFootnotes:\n1,"The index is made up."\n2,"So are the goods."\n\n\n'
        '"How to cite: Statistics Utopia. Table 1"\nhttps://example.org/table\n'
    )
    assert len(dc.to_long(write(text))) == 27


def test_statcan_header_under_dimension_rows(write):
    """The row of months is the header, although rows such as `Geography` stand above it."""
    text = (
        '"Labour force, monthly"\n""\n\n,"Geography 4","Utopia",,\n,"Gender 5","Total",,\n'
        '"Characteristics","Data type","January 1990","February 1990","March 1990"\n'
        ',,"Persons in thousands",,\n'
        '"Population","Adjusted","1,001.5","1,002.5","1,003.5"\n'
        '"Employment","Adjusted","501.5","502.5","503.5"\n\n\n'
        'Footnotes:\n1,"Made up."\n2,"Made up too."\n3,"And this."\n4,"And this as well."\n'
    )
    assert "January 1990" in dc.read_table(write(text)).columns


def test_bundesbank_metadata_rows(write):
    """Rows of metadata under the header are skipped, even one with a number."""
    head = (
        '"";BBXX.D.ABC;BBXX.D.ABC_FLAGS\n"";Kurs / 1 EUR = ... ABC;\nDezimalstellen;4;\n'
        "Dimension;Eins;\nEinheit;ABC;\nFormat der Zeitangabe;P1D;\nQuelle;Eine Bank.;\n"
        "Stand vom;14.01.2021 10:00:00 Uhr;\n2020-01-01;.;Kein Wert vorhanden\n"
    )
    rows = "".join(f"2020-01-{day:02d};2,{day:02d}11;\n" for day in range(2, 31))
    frame = dc.read_table(write(head + rows))
    assert len(frame) == 30 and frame.iloc[1, 1] == 2.0211


def test_shiller_stacked_header(book):
    """Of header rows that fill up downwards, the last and full one names the columns."""
    header = [
        ["Stock data"],
        [None, None, None, None, "Consumer"],
        [None, "S&P", "Cash", None, "Price"],
        [None, "Comp.", "Dividend", "Earnings", "Index"],
        ["Date", "P", "D", "E", "CPI"],
    ]
    frame = dc.read_table(book(shiller_rows(header)))
    assert frame.columns[0] == "Date" and frame.columns[4].endswith("CPI")


def test_wgi_years_over_measures(book):
    """Under a row of repeated years, the measures keep their years, and to_long gives a panel."""
    rows = [
        ["Rule of Thumb"],
        [],
        [None, None, 2001, 2001, 2002, 2002, 2003, 2003],
        ["Country/Territory", "Code", *["Estimate", "StdErr"] * 3],
        ["Utopia", "UTO", 0.11, 0.21, 0.12, 0.22, 0.13, 0.23],
        ["Erewhon", "ERE", 0.31, 0.41, 0.32, 0.42, 0.33, 0.43],
        ["Narnia", "NAR", 0.51, 0.61, 0.52, 0.62, 0.53, 0.63],
    ]
    long = dc.to_long(book(rows)).set_index(["Code", "year"])
    assert long.Estimate["ERE", 2002] == 0.32


def test_shiller_dates(book):
    """A Date column of 2000.01 to 2000.12 holds months, in which 2000.1 is October."""
    frame = dc.read_table(book(shiller_rows([["Date", "P", "D", "E", "CPI"]])))
    assert frame.Date[9] == pd.Timestamp("2000-10-01")


def test_bls_year_and_period(write):
    """BLS's year and period (M01 to M12) are joined, or the refusal names the column `period`."""
    random = np.random.default_rng(0)
    rows = "".join(
        f"XXUR000{unit}   \t{year}\tM{month:02d}\t   {100 + random.normal():.2f}\t \n"
        for unit in range(4)
        for year in (2001, 2002)
        for month in range(1, 13)
    )
    path = write("series_id\tyear\tperiod\tvalue\tfootnote_codes\n" + rows, "xx.data.1.AllItems")
    if "date" not in dc.read_table(path):
        with pytest.raises(dc.errors.DataError, match="period"):
            dc.fit("value ~ L.value", path, entity="series_id", time="year")


def test_year_survives_beside_a_month_column(write):
    """An annual panel with a column `month`, such as the fiscal year's end, can use time="year"."""
    random = np.random.default_rng(0)
    rows = "".join(
        f"F{firm},{year},{3 * (firm % 4 + 1)},{random.normal():.3f},{random.normal():.3f}\n"
        for firm in range(6)
        for year in range(2000, 2015)
    )
    path = write("firm,year,month,y,x\n" + rows)
    assert "x" in dc.fit("y ~ L.y + x", path, entity="firm", time="year", estimator="fe").params


def test_destatis_dash_is_reported(write):
    """Destatis' `-` means exactly zero, so reading it as missing gets a note or a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = dc.read_table(write(destatis("")))
    said = " ".join([*frame.attrs["notes"], *(str(each.message) for each in caught)])
    assert frame.Change[2] == 0 or "'-'" in said or "dash" in said


def test_long_factor_file(write):
    """Factors stacked by `name` are aligned, or the refusal names that column, not "Keep one"."""
    ends = pd.date_range("2020-01-31", periods=4, freq="ME")
    rows = "".join(
        f"xyz,{name},{end:%Y-%m-%d},0.0{k + 1}\n" for k, name in enumerate("ab") for end in ends
    )
    try:
        aligned = dc.align_factors(write("location,name,date,ret\n" + rows), ends)
    except dc.errors.DataError as error:
        assert "name" in str(error) or "pivot" in str(error)
    else:
        assert list(aligned.columns) == ["a", "b"]


def test_joined_exports_stay_on_the_fast_path(write, monkeypatch):
    values = np.random.default_rng(0).normal(size=(40_000, 3))
    lines = [
        f"A{k // 100},{1900 + k % 100},{a:.6f},{b:.6f},{c:.6f}\n"
        for k, (a, b, c) in enumerate(values)
    ]
    head = "asset,year,a,b,c\n"
    clean = write(head + "".join(lines), "clean.csv")
    joined = write(head + "".join(lines[:20_000]) + head + "".join(lines[20_000:]), "joined.csv")
    expected = dc.read_table(clean)
    monkeypatch.setattr("dcpanel.io.reader.text_rows", None)  # the slow path begins there
    pd.testing.assert_frame_equal(dc.read_table(joined), expected)


def test_lack_of_memory_is_not_called_damage(write, monkeypatch):
    """When memory runs out, the error does not suggest that the file is damaged or protected."""

    def no_memory(*args, **kwargs):
        raise MemoryError

    monkeypatch.setattr("dcpanel.io.reader.text_rows", no_memory)
    with pytest.raises((MemoryError, dc.errors.DataError)) as caught:
        dc.read_table(write("id,year,y\na,2000,1.5\n"))
    assert "damaged" not in str(caught.value)


def quarters_and_days():
    days = pd.date_range("2020-01-01", "2020-12-31")
    daily = pd.DataFrame({"date": days, "level": np.arange(1.0, len(days) + 1)})
    return pd.date_range("2020-01-01", periods=4, freq="QS"), daily


@pytest.mark.parametrize("label", ["first day", "last day", "middle", "period", "text"])
def test_a_quarter_gets_its_own_last_quote_however_it_is_labelled(label):
    starts, daily = quarters_and_days()
    labels = {
        "first day": starts,
        "last day": starts + pd.offsets.QuarterEnd(),
        "middle": starts + pd.Timedelta(days=45),
        "period": starts.to_period("Q"),
        "text": starts.to_period("Q").astype(str),
    }[label]
    aligned = dc.align_market(daily, labels)
    assert aligned.level.tolist() == [91, 182, 274, 366]
    assert "2020-01-01 to 2020-03-31" in aligned.attrs["notes"][0]


def test_rows_overrules_the_reader(write):
    path = write("Title\nfirm,x,y\nall,9,9\na,1,2\nb,3,4\nmean,2,3\n")
    assert len(dc.read_table(path)) == 4
    assert dc.read_table(path, rows=(4, 5)).to_dict("list") == {
        "firm": ["a", "b"],
        "x": [1, 3],
        "y": [2, 4],
    }
    for rows in (4, (5, 4), (0, 3), "4:5", (50, 60)):
        with pytest.raises(dc.DcpanelError, match="rows"):
            dc.read_table(path, rows=rows)


def test_a_legend_and_footnotes_under_two_columns_of_labels(write):
    head = "Item,Type,January 2020,February 2020,March 2020\n"
    rows = "".join(f"Item {k},Adjusted,1.{k},2.{k},3.{k}\n" for k in range(4))
    foot = "\nSymbol legend:\n.., not available\n\nFootnotes:\n1,Some words\n2,More words\n"
    assert dc.read_table(write(head + rows + foot)).shape == (4, 5)


def test_duplicate_rows_are_told_apart_and_not_thrown_away():
    frame = pd.DataFrame(
        {"id": "a", "year": [1, 1, 2, 2], "half": [1, 2, 1, 2], "y": np.arange(4.0)}
    )
    with pytest.raises(dc.DcpanelError, match="They differ in half, so dropping"):
        dc.fit("y ~ L.y", frame, entity="id", time="year")
    with pytest.raises(dc.DcpanelError, match="exact copies"):
        dc.fit("y ~ L.y", frame.iloc[[0, 0, 2]], entity="id", time="year")


@pytest.mark.parametrize(
    ("entities", "named"),
    [
        (["Chad", "Peru", "World", "Euro area", "South Asia"], "World, South Asia"),
        (["USA", "PER", "TCD", "WLD"], "WLD"),
        (["BTC", "ETH", "ARB", "WLD"], None),
        (["North America", "South Asia", "Europe"], None),
    ],
)
def test_aggregates_among_countries(entities, named):
    index = pd.MultiIndex.from_product([entities, range(20)], names=["country", "year"])
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(len(index), 2)), index, ["y", "x"])
    notes = [
        note for note in dc.fit("y ~ x", frame, estimator="fe").notes if "as aggregates" in note
    ]
    assert [named in note for note in notes] == ([True] if named else [])


@pytest.mark.parametrize(
    ("header", "form", "order"),
    [
        ("date,a,date2,b", "%Y%m%d", [0, 1, 2, 3]),
        ("date,a,date,b", "%Y%m%d", [0, 1, 2, 3]),
        ("month_a,a,month_b,b", "%Y%m", [0, 1, 2, 3]),
        ("a,date,b,date", "%Y-%m-%d", [1, 0, 3, 2]),
    ],
)
def test_each_series_keeps_its_own_dates_however_they_are_written(write, header, form, order):
    ends = pd.date_range("2020-01-31", periods=5, freq="ME")
    rows = [[f"{ends[k]:{form}}", f"{k}.5", f"{ends[k + 1]:{form}}", f"{k}0.5"] for k in range(4)]
    path = write("\n".join([header, *(",".join(row[k] for k in order) for row in rows)]))
    for found in (dc.align_market(path, ends), dc.average_by_period(path)):
        np.testing.assert_equal(found.b.to_numpy(), [np.nan, 0.5, 10.5, 20.5, 30.5])
        assert list(found) == ["a", "b"]


def test_each_series_keeps_its_own_years(write):
    long = dc.to_long(write("year,a,year_b,b\n2000,1,2002,10\n2001,2,2003,20\n2002,3,2004,30\n"))
    assert long.dropna().query("entity == 'b'").year.tolist() == [2002, 2003, 2004]


@pytest.mark.parametrize("years", [[2019, 2020], [2019.0, 2020.0], ["2019", "2020"]])
def test_a_panel_of_years_is_aligned(years):
    days = pd.date_range("2019-01-01", "2020-12-31")
    daily = pd.DataFrame({"date": days, "level": np.arange(1.0, len(days) + 1)})
    assert dc.align_market(daily, years).level.to_dict() == dict(
        zip(years, [365, 731], strict=True)
    )


def test_fiscal_years_are_not_aligned_as_months():
    with pytest.raises(dc.DcpanelError, match="For fiscal years"):
        dc.align_market(quarters_and_days()[1], ["2001-02", "2002-03", "2003-04"])


def test_codes_that_look_like_years_beside_a_column_of_years(write):
    long = dc.to_long(write("year,2010,2020,2030\n2001,1.1,2,3\n2002,4.1,5,6\n2003,7.1,8,9\n"))
    assert long.set_index(["entity", "year"]).value["2020", 2002] == 5


def test_percentages_among_plain_numbers_are_refused(write):
    with pytest.raises(dc.DcpanelError, match="5% is 0.05, and 5 is 5"):
        dc.read_table(write("id,rate\na,5%\nb,4.5\nc,3\n"))


@pytest.mark.parametrize(
    ("key", "first", "second"), [("id", "p", "q"), ("t", "2020-01", "2020-02")]
)
def test_a_row_of_dashes_under_the_header_is_not_data(write, key, first, second):
    with pytest.warns(dc.DcpanelWarning, match="row of units"):
        frame = dc.read_table(write(f"{key},a,b\n,-,-\n{first},1,2\n{second},3,4\n"))
    assert frame.a.tolist() == [1, 3]


def test_large_round_amounts_are_not_seconds_since_1970(write):
    frame = dc.read_table(write("id,month_sales\na,600000000\nb,900000000\nc,1200000000\n"))
    assert frame.month_sales.tolist() == [6e8, 9e8, 12e8]


def test_months_beside_a_year_are_not_taken_for_stacked_series():
    frame = pd.DataFrame({"year": [2019, 2019, 2020, 2020], "month": ["Jan", "Feb"] * 2, "x": 1.5})
    with pytest.raises(dc.DcpanelError, match="one column or index of dates"):
        dc.average_by_period(frame, freq="Y")


@pytest.mark.parametrize("spans", [("2000-04", "2005-09"), ("2016-18", "2018-20")])
def test_spans_of_several_years_are_not_months(write, spans):
    rows = "".join(f"{name},{span},1.5\n" for name in "AB" for span in spans)
    assert dc.read_table(write("country,period,x\n" + rows)).period.tolist() == [*spans, *spans]
    wide = write(f"country,{','.join(spans)}\nA,1.5,2.5\n")
    assert dc.to_long(wide).year.tolist() == [int(span[:4]) for span in spans]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("first_month", [1, 4, 10])
def test_a_year_that_does_not_turn_in_january_gives_no_date(write, first_month, order):
    rows = [f"{2020 + k // 12},{(first_month + k - 1) % 12 + 1},{k}.5\n" for k in range(36)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = dc.read_table(write("year,month,x\n" + "".join(rows[::order])))
    is_fiscal = first_month != 1
    assert ("date" in frame) != is_fiscal
    assert ["fiscal year" in str(each.message) for each in caught] == [True] * is_fiscal


def test_a_quarterly_series_beside_a_monthly_one_is_known_at_the_end_of_its_quarter():
    months = pd.date_range("2020-01-01", periods=12, freq="MS")
    series = pd.DataFrame(
        {"cpi": np.arange(12.0), "gdp": pd.Series([1.0, 2, 3, 4], months[::3]).reindex(months)},
        months,
    )
    aligned = dc.align_market(series, months[::3])
    assert aligned.to_dict("list") == {"cpi": [2, 5, 8, 11], "gdp": [1, 2, 3, 4]}


@pytest.mark.parametrize("title", ["Page 2", "# second export"])
@pytest.mark.parametrize("row", ["{name},{year}", "{year},{name}"])
def test_a_page_break_does_not_lose_the_rest_in_silence(write, title, row):
    def page(names):
        rows = (row.format(name=n, year=year) + ",1.5\n" for n in names for year in (2000, 2001))
        return row.format(name="id", year="year") + ",x\n" + "".join(rows)

    path = write(f"{page('AB')}\n{title}\n{page('CD')}")
    with pytest.raises(dc.DcpanelError, match="pd.concat"):
        dc.read_table(path)
    assert pd.concat(dc.read_table(path, block=k) for k in (0, 1)).id.tolist() == list("AABBCCDD")


def test_years_by_months_are_not_aligned_as_twelve_series_in_silence():
    months = pd.date_range("2020-01-01", periods=24, freq="MS")
    table = pd.DataFrame(np.arange(24.0).reshape(2, 12), columns=months[:12].strftime("%b"))
    table.insert(0, "Year", [2020, 2021])
    with pytest.warns(dc.DcpanelWarning, match="to_long"):
        dc.align_market(table, months)
    assert dc.align_market(dc.to_long(table), months).value.tolist() == list(range(24))


def test_a_stray_decimal_comma_has_advice_that_works(write):
    path = write('id,x\nA,1.25\nB,2.75\nC,"12,5"\nD,3.25\n')
    with pytest.raises(dc.DcpanelError, match=r"missing=\['12,5'\]"):
        dc.read_table(path)
    assert dc.read_table(path, missing=["12,5"]).x.sum() == 7.25
