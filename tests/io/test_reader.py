import csv
import io
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import quietly
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.io import formats as limits


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "file.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dc.read_table(path, **options)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_exact=True)
    assert [t.kind == "M" for t in found.dtypes] == [t.kind == "M" for t in expected.dtypes]


DAILY = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d%b%Y",
    "%b %d, %Y",
    "%Y%m%d",
    "%d-%b-%y",
]
MONTHLY = ["%Y-%m", "%Ym%m", "%Y%m", "%b %Y", "%m/%d/%Y", "%d/%m/%Y", "columns"]


@pytest.mark.parametrize("seed", range(150))
def test_random_frames_in_random_forms_read_back_equal(seed, tmp_path):
    pick, rng = random.Random(seed), np.random.default_rng(seed)
    freq, forms = pick.choice([("7D", DAILY), ("MS", MONTHLY), ("QS", ["quarter"])])
    form = pick.choice(forms)
    size = pick.randint(15, 30)
    frame = pd.DataFrame(
        {
            "date": pd.date_range(
                f"{pick.randint(1960, 2020)}-01-01", periods=size, freq=freq, unit="us"
            ),
            "country": ["NA", *pick.choices(["NA", "DE", "US"], k=size - 1)],
            "firm id": [f"{number:05d}" for number in rng.integers(1, 9999, size)],
            "city": pick.choices(["Zürich", "São Paulo", "Rome, Lazio", 'The "Hub"; MA'], k=size),
            "sales": np.round(rng.normal(size=size) * 1e6, 2),
            "rate": np.where(rng.random(size) < 0.2, np.nan, np.round(rng.normal(size=size), 4)),
            "staff": rng.integers(0, 50_000, size),
        }
    )
    delimiter, decimal = pick.choice([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", ".")])
    group = pick.choice(["", " ", "." if decimal == "," else ","])
    marker = pick.choice(["", ".", "NA", "null", "#N/A"])
    pad = pick.choice(["", " "])
    native = pick.random() < 0.2

    def cell(value):
        if isinstance(value, str):
            return pad + value + pad
        if np.isnan(value):
            return marker
        return value if native else f"{value:,}".translate({ord(","): group, ord("."): decimal})

    def when(date):
        if form == "columns":
            return [date.year, date.month]
        return [f"{date.year}Q{date.quarter}" if form == "quarter" else date.strftime(form)]

    header = (["Year", "Month"] if form == "columns" else ["date"]) + list(frame.columns[1:])
    rows = [[*when(row[0]), *map(cell, row[1:])] for row in frame.itertuples(index=False)]
    rows.insert(pick.randrange(size), pick.choice([[], [""] * len(header)]))
    title = pick.choice(
        [[], [["Firms, by country"]], [["Table 1"], ["Updated:", "2024-05-01"], []]]
    )
    notes = pick.choice([[], [[], ["Source: Baker, Bloom and Davis (2016)"]], [["* Preliminary"]]])
    rows = [*title, [pad + name for name in header], *rows, *notes]
    if native:
        path = workbook(tmp_path / "table.xlsx", Notes=[["About this file"]], Data=rows)
    else:
        text = io.StringIO()
        csv.writer(
            text, delimiter=delimiter, lineterminator=pick.choice(["\n", "\r\n", "\r"])
        ).writerows(rows)
        encoding = pick.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
        path = tmp_path / "table.csv"
        path.write_bytes(text.getvalue().encode(encoding))
    if form == "columns":
        frame.insert(1, "Year", frame.date.dt.year)
        frame.insert(2, "Month", frame.date.dt.month)
    with quietly():
        # Two accented words cannot tell one code page from another.
        options = {"encoding": "cp1252"} if not native and encoding == "cp1252" else {}
        assert_same(dc.read_table(path, **options), frame)


@pytest.mark.parametrize(
    ("name", "rows", "first", "last", "column", "position", "value"),
    [
        (
            "Categorical_EPU_Data.xlsx",
            489,
            "1985-01-01",
            "2025-09-01",
            "2. Monetary policy",
            0,
            270.46922797349083,
        ),
        ("DGS10.csv", 15945, "1962-01-02", "2023-02-13", "DGS10", -1, 3.72),
        (
            "MacroUncertaintyToCirculate.xlsx",
            762,
            "1960-07-01",
            "2023-12-01",
            "h=12",
            0,
            0.855038534468929,
        ),
        ("SENTIMENT.xlsx", 792, "1958-01-01", "2023-12-01", "SENT", -1, -0.4055374562740326),
        (
            "UCRY_weekly_2022Q4.csv",
            470,
            "2014-01-03",
            "2022-12-30",
            "UCRY Price Index",
            0,
            99.431646,
        ),
        (
            "coinmarketcap_Bitcoin.csv",
            399,
            "2025-12-06",
            "2024-11-03",
            "close",
            0,
            89272.3738459653,
        ),
        ("investing_BTC.csv", 2953, "2026-01-31", "2018-01-01", "Vol.", 0, 67740),
        (
            "multiTimeline_bitcoin.csv",
            242,
            "2004-01-01",
            "2024-02-01",
            "bitcoin: (Worldwide)",
            -1,
            22,
        ),
        ("yahoo_ETH-USD.csv", 2342, "2017-11-09", "2024-04-07", "Volume", 0, 893249984),
        (
            "yfinance_multiheader_ETH-USD.csv",
            2909,
            "2017-11-09",
            "2025-10-27",
            "Open",
            -1,
            4158.96630859375,
        ),
        ("../macro/fred_md.csv", 787, "1959-01-01", "2024-07-01", "RPI", 0, 2583.56),
    ],
)
def test_vendor_files(reference, name, rows, first, last, column, position, value):
    with quietly():
        frame = dc.read_table(reference / "vendor_files" / name)
    dates = frame.select_dtypes("datetime").iloc[:, 0]
    assert (len(frame), str(dates.iloc[0].date()), str(dates.iloc[-1].date())) == (
        rows,
        first,
        last,
    )
    assert frame[column].iloc[position] == value


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (['"1,234.5"', "(12.5)", "\N{MINUS SIGN}3", "$4", "5e-2"], [1234.5, -12.5, -3, 4, 0.05]),
        (["67.74K", "1.2M", "3B", "-"], [67740, 1.2e6, 3e9, np.nan]),
        (["-1.50%", "2%"], [-0.015, 0.02]),
        (["1'234.5", "0.1234567890123456789"], [1234.5, 0.1234567890123456789]),
        (["1", ".a", "#DIV/0!", "inf"], [1, np.nan, np.nan, np.inf]),
        (["TRUE", "false"], [True, False]),
        (["007", "12"], ["007", "12"]),
        (["1M", "3M"], ["1M", "3M"]),
        (["12345678901234567891", "2"], ["12345678901234567891", "2"]),
        (["2020w1", "2020w52"], pd.to_datetime(["2020-01-01", "2020-12-23"])),
        (["12/31/49", "12/31/50"], pd.to_datetime(["1949-12-31", "1950-12-31"])),
        (["12/31/59", "1/31/24"], pd.to_datetime(["1959-12-31", "2024-01-31"])),
        (
            ["2021-03-26 00:00+01:00", "2021-03-29 00:00+02:00"],
            pd.to_datetime(["2021-03-26", "2021-03-29"]),
        ),
        (["13/01/2020 4:30 PM", ""], pd.to_datetime(["2020-01-13 16:30", None])),
    ],
)
def test_cells(read, cells, expected):
    frame = read("key,value\n" + "".join(f"k{k},{cell}\n" for k, cell in enumerate(cells)))
    pd.testing.assert_series_equal(
        frame.value,
        pd.Series(
            expected.as_unit("us") if isinstance(expected, pd.Index) else expected, name="value"
        ),
        check_dtype=False,
        check_exact=True,
    )


@pytest.mark.parametrize(
    ("content", "option", "value", "expected"),
    [
        ("a,b\nx,01/02/2020\ny,03/04/2020\n", "dayfirst", True, pd.Timestamp("2020-02-01")),
        ("a;b\nx;1.234\ny;5.678\n", "decimal", ",", 1234),
        ("a\tb\nx\t1,234\ny\t5\n", "decimal", ",", 1.234),
        ("a,b\nx,1\nx,2\nx,3\nx,4\nx,n.d.\n", "missing", ["n.d."], 1),
        ("a,b\nx,1\nx,2\nx,3\nx,4\nx,5a\n", "text", ["b"], "1"),
        ("7,b\n1,2\n3,4\n", "header", 1, 2),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, option, value, expected):
    with pytest.raises(dc.DcpanelError, match=f"file.csv: .*{option}="):
        read(content)
    assert read(content, **{option: value}).b[0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no data"),
        ("a,b,c\n1,2,3\n4,5", "seems to be cut"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells"),
        ('a,b\n1,"2\n3,4\n5,6\n7,8\n', "never closed"),
        ("a,b\n2020-01-31,1\n2020-02-31,2\n2020-03-31,3\n", "'2020-02-31'.*not a date"),
        ("a,b\n13/01/2020,1\n01/14/2020,2\n", "not a date"),
        ("a;b\nx;1,5\ny;2.5\nz;3,5\n", "different decimal mark"),
        ("x,y\nfirst,1.5,2\nsecond,2.5,3\n", "looks like data"),
        (b"PK\x03\x04 cut off", "cannot be read"),
        (b"PAR1 cut off", "cannot be read"),
        (b"\x1f\x8b\x08\x00\x00\x00" + bytes(range(256)), "not a text table"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(dc.DcpanelError, match=message), quietly():
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Month,hits\n2020-01,<1\n2020-02,5\n", "1 bound such as '<1'"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8", "fewer cells"),
        ("a,b\nname,USD\nx,1\ny,2\n", "row of units"),
        ("a,a\n1,2\n", "now 'a.1'"),
        (
            "город,b\nМосква,1\nПетербург,2\nНовгород,3\n".encode("cp1251"),
            "1251, giving 'город",
        ),
    ],
)
def test_a_judgement_is_never_silent(read, content, message):
    with pytest.warns(dc.DcpanelWarning, match=message):
        read(content)


def test_skipped_lines_are_listed_and_sparse_rows_are_kept(read):
    frame = read("sep=;\nTitle\nfirm;x\nA;1\nfirm;x\nB;\nSource: us\n")
    assert list(frame.firm) == ["A", "B"]
    assert "Skipped 3 lines" in frame.attrs["notes"][0]
    assert list(read("a,b,c\nx,DE,1\n**y**,US,2\nTotal,,3\n").a) == ["x", "**y**"]
    assert read("state,candidate_votes\nOhio,43831\n").candidate_votes[0] == 43831
    assert list(read("name,2019,2020\nA,1.5,2\n").columns) == ["name", "2019", "2020"]


def test_yfinance_with_two_tickers(read):
    frame = read("Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n2020-01-02,1,2,3,4\n")
    assert frame.drop(columns="Date").to_numpy().tolist() == [["A", 1, 3], ["B", 2, 4]]


def test_fred_md_codes_by_hand(read):
    values = zip((1, 2, 3), (2, 4, 16), strict=True)
    text = "sasdate,a,b,c,d,e,f,g\nTransform:,1,2,3,4,5,6,7\n"
    text += "".join(f"2020-0{month}-01{f',{value}' * 7}\n" for month, value in values)
    last = read(text, transform=True).iloc[-1, 1:].astype(float)
    assert_allclose(last, [16, 12, 10, np.log(16), np.log(4), np.log(2), 2])
    assert list(read(text).g) == [2, 4, 16]
    with pytest.raises(dc.DcpanelError, match="row of codes"):
        read("a,b\n1,2\n", transform=True)


def test_stata_and_parquet(tmp_path):
    dates = pd.date_range("2020-01-01", periods=2, freq="MS", unit="us")
    frame = pd.DataFrame({"firm": ["NA", "007"], "month": dates, "x": [1.5, np.nan], "n": [1, 99]})
    labels = {"n": {99: "refused"}}
    frame.to_stata(
        tmp_path / "a.dta", write_index=False, convert_dates={"month": "tm"}, value_labels=labels
    )
    frame.set_index(["firm", "month"]).to_parquet(tmp_path / "a.parquet")
    for name in ("a.dta", "a.parquet"):
        assert_same(dc.read_table(tmp_path / name), frame)
    with pytest.raises(dc.DcpanelError, match="Did you mean 'a.dta'"):
        dc.read_table(tmp_path / "aa.dta")


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", One=[["x"], [1]], Two=[["x"], [2]])
    with pytest.raises(dc.DcpanelError, match="One, Two.*sheet="):
        dc.read_table(path)
    assert dc.read_table(path, sheet="Two").x[0] == dc.read_table(path, sheet=1).x[0] == 2


def test_oversized_files_are_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(limits.MAX_TEXT_BYTES + 1)
    with pytest.raises(dc.DcpanelError, match="over the limit of 500 MB"):
        dc.read_table(tmp_path / "big.csv")

    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "x", 1
    book.save(tmp_path / "sparse.xlsx")
    with pytest.raises(dc.DcpanelError, match="1,048,576 rows by 16,384 columns"):
        dc.read_table(tmp_path / "sparse.xlsx")

    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1_000_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 5_000_000)
    with pytest.raises(dc.DcpanelError, match="holds 5 MB"):
        dc.read_table(tmp_path / "packed.xlsx")


def test_an_empty_column_does_not_shift_the_transformation_codes(tmp_path):
    file = tmp_path / "fred.csv"
    rows = ["2000-01-01,1,,3,10", "2000-02-01,2,,5,20", "2000-03-01,3,,9,40"]
    file.write_text("\n".join(["sasdate,A,,B,C", "Transform:,1,,2,1", *rows]))
    frame = dc.read_table(file, transform=True)
    assert frame.B.tolist()[1:] == [2, 4]
    assert frame.C.tolist() == [10, 20, 40]
