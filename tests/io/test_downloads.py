"""Files as they are downloaded. Those in files/ are invented; each stands for a kind."""

import bz2
import csv
import datetime
import gzip
import lzma
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
import xlwt
from helpers import ROOT, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import dcpanel as dc
from dcpanel.io import bulk, reader
from dcpanel.io import formats as limits

FILES = ROOT / "tests" / "files"


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "file.csv"
        path.write_text(text, "utf-8")
        return dc.read_table(path, **options)

    return read


@pytest.fixture
def both_paths(monkeypatch):
    """Reads a file with and without the fast path, and says whether that path took it."""
    monkeypatch.setattr(bulk, "HEAD_LINES", 110)
    monkeypatch.setattr(bulk, "TAIL_LINES", 40)

    def outcome(path, read_in_bulk):
        monkeypatch.setattr(reader, "read_in_bulk", read_in_bulk)
        try:
            with quietly():
                return dc.read_table(path)
        except dc.DcpanelError as error:
            return str(error)

    def read(path):
        taken = []

        def recording(*arguments):
            taken.append(bulk.read_in_bulk(*arguments))
            return taken[-1]

        fast = outcome(path, recording)
        slow = outcome(path, lambda *_: None)
        if isinstance(slow, str):
            assert fast == slow
        else:
            assert_frame_equal(fast, slow, check_exact=True)
            assert fast.attrs == slow.attrs
        return slow, taken != [None]

    return read


@pytest.mark.parametrize("seed", range(40))
def test_random_dialects_read_back_equal_by_both_paths(seed, tmp_path, both_paths):
    pick, rng, size = random.Random(seed), np.random.default_rng(seed), 330
    frame = pd.DataFrame(
        {
            "city": pick.choices(["Zürich", "Rome, Lazio", 'The "Hub"; MA', "NA", "US"], k=size),
            "date": pd.date_range("2001-01-01", periods=size, freq="7D", unit="us"),
            "zip": [f"{k:0{pick.choice([1, 5])}d}" if seed % 2 else f"Z{k}" for k in range(size)],
            "sales": rng.normal(size=size) * 10.0 ** rng.integers(-8, 9, size),
            "staff": rng.integers(-5, 50_000, size),
            "rate": np.where(rng.random(size) < 0.2, np.nan, rng.normal(size=size).round(3)),
        }
    )
    delimiter, decimal = pick.choice([(",", "."), (";", ","), ("\t", "."), ("|", "."), (";", ".")])
    options = {
        "date_format": pick.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d%b%Y"]),
        "na_rep": pick.choice(["", ".", "NA", "#N/A"]),
        "quoting": pick.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "lineterminator": "\n",
    }
    lines = frame.to_csv(index=False, sep=delimiter, decimal=decimal, **options).splitlines()
    if pick.random() < 0.3:
        lines.insert(200, "")
    lines = [*pick.choice([[], ["Firms", ""]]), *lines, *pick.choice([[], ["", "Source: ours"]])]
    text = pick.choice(["\n", "\r\n"]).join(lines) + pick.choice(["", "\n"])
    encoding = pick.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    path = tmp_path / "table.csv"
    path.write_bytes(text.encode(encoding))
    found, was_fast = both_paths(path)
    assert was_fast
    assert_frame_equal(found, frame, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("place", [200, 329])
@pytest.mark.parametrize(
    "line",
    [
        *["a,7,oops", "a,007,1.5", "a,7", "a,7,1.5,9", "name,n,x", ",,", "NA,NA,NA", 'a,7,"1.5'],
        *["a,12345678901234567891,1.5", "a,7, n/a ", "a,7,5%", "a,True,1.5", "a,7,2.5 e", "  "],
        *["\nOther table\nname,m,z", 'a,7,"1,500.5"', '"a\nb",7,1.5', "a,0x1F,1_0", "a,7,1\x005"],
    ],
)
def test_one_odd_line_in_a_long_file_is_seen_by_both_paths(tmp_path, both_paths, line, place):
    lines = [f"f{k % 9},{k},{k / 7:.4f}" for k in range(330)]
    lines[place] = line
    path = tmp_path / "table.csv"
    path.write_text("\n".join(["name,n,x", *lines]))
    found, _ = both_paths(path)
    if line == "a,7,oops":
        assert f"'oops' (column 'x', line {place + 2})" in found


ODD_CELLS = [
    *["12345E10", "1.10", "7.0", "-7", "007", "1e5", "0x1F", "+5", "1.234", "1,25", "1,234"],
    *["(NA)", "-99,9", "-99.9", "1.234,5", "5%", "3M", "", "inf", "2021F", "Total"],
    "12345678901234567",
]


@pytest.mark.parametrize("seed", range(120))
def test_oddities_anywhere_in_a_long_file_are_seen_by_both_paths(seed, tmp_path, both_paths):
    pick = random.Random(seed)
    delimiter, mark = pick.choice([",.", ";,", ";.", "\t."])
    header = pick.choice(
        [["id", "n", "x"], ["firm", "n", "x"], ["country", "2000", "2001"], ["", "2000", "2001"]]
    )
    label = "C{}" if header[1] == "2000" else pick.choice(["{}", "f{}"])
    rows = [[label.format(k + 1), str(k), f"{k / 4:.2f}".replace(".", mark)] for k in range(330)]
    for _ in range(pick.choice([1, 2, 3])):
        rows[pick.randrange(330)][pick.randrange(3)] = pick.choice(ODD_CELLS)
    again = [
        [header],
        [["\ufeff" + header[0], *header[1:]]],
        [[header[0], "2002", "2003"]],
        [[], ["b", "2002", "2003"]],
    ]
    place = pick.randrange(5, 325)
    rows[place:place] = pick.choice([[], [], [], [[]], *again])
    title = pick.choice([[], [[f"Missing values: -99{mark}9"], []]])
    with (path := tmp_path / "table.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows([*title, header, *rows])
    found, _ = both_paths(path)
    assert isinstance(found, str) or len(found) in (place, 330, 331)


def test_missing_codes(read):
    frame = dc.read_table(FILES / "sentinel_9999.csv")
    assert frame.Pc.isna().sum() == 8
    assert frame.Pc.min() > -20
    assert "-99.99" in notes(frame)
    assert read("a,b\nx,1\ny,9999.0\n\nNote: 9999 means missing\n").b.isna().tolist() == [0, 1]
    with pytest.warns(dc.DcpanelWarning, match="far outside b.*-999"):
        assert read("a,b\nw,2\nx,1.5\ny,-999\nz,-999\n").b.count() == 2
    assert read("a,b\nx,1.5\ny,-999.0\nz,-999\n", missing="-999").b.count() == 1
    assert read("a,b\nx,-990\ny,-999\nz,-999\n").b.count() == 3


def test_blocks_footers_and_legends(read):
    first = dc.read_table(FILES / "two_blocks.csv")
    assert len(first) == 24
    assert "Yearly figures" in notes(first)
    for block in (1, "yearly"):
        assert dc.read_table(FILES / "two_blocks.csv", block=block).FA.tolist() == [0.31, -3.9]
    with pytest.raises(dc.DcpanelError, match="block=2 must pick"):
        dc.read_table(FILES / "two_blocks.csv", block=2)
    assert list(read("a,b\nx,1\n\nc,d\ny,2\n", block=1).columns) == ["c", "d"]
    assert len(read("a,b\nx,1\n\na,b\ny,2\n")) == 2
    assert len(dc.read_table(FILES / "footer_as_rows.csv")) == 8
    assert len(read("land,code,x\nChad,TD,1\nSouth Sudan,SS,\n")) == 2
    assert dc.read_table(FILES / "legend_at_foot.xlsx").Date.tolist() == list(range(2003, 2015))


def test_flags_and_letter_codes(read):
    frame = dc.read_table(FILES / "flags.tsv").set_index("geo")
    assert_allclose(frame.loc["BB"][2:].astype(float), [np.nan, 2.2, 2.3, 2.4])
    assert read("a,b\nx,1.5*\ny,2 (p)\nz,3\n").b.tolist() == [1.5, 2, 3]
    assert read("a,b\nx,1 s\ny,2 s\nz,3 s\n").b[0] == "1 s"
    with pytest.raises(dc.DcpanelError, match=r"missing=\['C', 'B'\]"):
        dc.read_table(FILES / "letter_codes.csv")


def test_extra_header_rows():
    with pytest.warns(dc.DcpanelWarning, match="row of units or codes"):
        assert len(dc.read_table(FILES / "terminal_name_code_rows.xlsx")) == 24
    frame = dc.read_table(FILES / "terminal_ticker_field_rows.xlsx")
    assert frame.groupby("Ticker").PX_VOLUME.first().to_dict() == {
        "AAA US Equity": 1000,
        "BBB US Equity": 2000,
    }


def test_names_and_epochs(read):
    names = ["opened", *(f"c{k}" for k in range(11))]
    frame = dc.read_table(FILES / "headerless_epoch.csv", names=names)
    assert (len(frame), frame.opened[0]) == (21, pd.Timestamp("2022-01-04"))
    assert read("x,timestamp\n1,1641254401\n").timestamp[0] == pd.Timestamp("2022-01-04 00:00:01")
    assert read("a,b\n1,2\n", names=["x", "y"]).to_dict("list") == {"x": [1], "y": [2]}
    with pytest.raises(dc.DcpanelError, match="one name for each"):
        read("1,2\n", names=["x"])


@pytest.mark.parametrize("text", ["2022-01-04 16:00:00 UTC", "Jan 4, 2022 4:00 PM EST"])
def test_zone_names(read, text):
    assert read(f'a,b\n"{text}",1\n').a[0] == pd.Timestamp("2022-01-04 16:00")


def test_packed_and_padded_files_equal_the_plain_one(tmp_path, monkeypatch):
    content, expected = (FILES / "panel.csv").read_bytes(), dc.read_table(FILES / "panel.csv")
    for module in (bz2, lzma):
        (tmp_path / module.__name__).write_bytes(module.compress(content))
    names = ("panel.csv.gz", "panel.zip", "nbsp_in_id.csv")
    for path in (*(FILES / name for name in names), tmp_path / "bz2", tmp_path / "lzma"):
        assert_frame_equal(dc.read_table(path), expected)
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
        archive.writestr("b.csv", content)
    with pytest.raises(dc.DcpanelError, match="a.csv, b.csv.*sheet="):
        dc.read_table(tmp_path / "two.zip")
    assert_frame_equal(dc.read_table(tmp_path / "two.zip", sheet="b.csv"), expected)
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1_000_000)
    (tmp_path / "bomb").write_bytes(gzip.compress(b"a,b\n" * 1_000_000))
    with pytest.raises(dc.DcpanelError, match="over the limit"):
        dc.read_table(tmp_path / "bomb")


def test_binary_formats(tmp_path):
    frame = pd.DataFrame({"firm": ["a", "b"], "x": [1.5, 2.5], "kind": [1.0, 2.0]})
    pyreadstat.write_xport(frame, tmp_path / "sas")
    pyreadstat.write_sav(frame, tmp_path / "spss", variable_value_labels={"kind": {1: "u", 2: "v"}})
    if hasattr(rdata, "write_rds"):  # before version 1 it only reads
        rdata.write_rds(tmp_path / "rds", frame.astype({"firm": object}))
        rdata.write_rda(tmp_path / "rda", {"firms": frame.astype({"firm": object})})
    frame.to_feather(tmp_path / "feather")
    for name in [path.name for path in tmp_path.iterdir()]:
        found = dc.read_table(tmp_path / name)
        assert found.to_numpy().tolist()[1] == ["b", 2.5, "v" if name == "spss" else 2]
    assert dc.read_table(FILES / "garbage_read.sav").shape == (8, 6)
    for content, name in ((b"$FL2 cut", "SPSS"), (b"\x89HDF\r\n", "HDF5"), (b"%PDF-1.4", "PDF")):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(dc.DcpanelError, match=name):
            dc.read_table(tmp_path / "bad")


def test_old_and_open_workbooks(tmp_path):
    days = pd.to_datetime(["2020-01-31", "2020-02-29"]).as_unit("us")
    expected = pd.DataFrame({"date": days, "firm": ["a", "b"], "x": [1.5, 2.0]})
    expected.to_excel(tmp_path / "a.ods", index=False)
    book = xlwt.Workbook()
    dated = xlwt.easyxf(num_format_str="YYYY-MM-DD")
    sheet = book.add_sheet("data")
    for row, values in enumerate([list(expected), *expected.to_numpy()]):
        for column, value in enumerate(values):
            if isinstance(value, datetime.date):
                sheet.write(row, column, value, dated)
            else:
                sheet.write(row, column, value)
    book.save(tmp_path / "a.xls")
    for name in ("a.ods", "a.xls"):
        assert_frame_equal(dc.read_table(tmp_path / name), expected)


def test_day_numbers_in_a_1904_workbook(tmp_path):
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    new.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    old.dates_1904 = True
    sheet = old.add_sheet("data")
    for row, value in enumerate(["date", 42369]):
        new.active.append([value])
        sheet.write(row, 0, value)
    for book, name in ((new, "a.xlsx"), (old, "a.xls")):
        book.save(tmp_path / name)
        assert dc.read_table(tmp_path / name).date[0] == pd.Timestamp("2020-01-01")


def test_labels_that_look_like_months(read):
    rows = "".join(f"{k},{year},1.5\n" for k in (200101, 200102, 200103) for year in (2000, 2001))
    assert read("plant,year,x\n" + rows).plant[0] == 200101
    assert read("fy,x\n2001/02,1\n2002/03,2\n").fy.tolist() == ["2001/02", "2002/03"]


@pytest.mark.parametrize(
    ("folder", "volume"), [("two_volumes", "Volume USDT"), ("unit_in_name", "exchangeVolume(USD)")]
)
def test_price_columns_with_units(folder, volume):
    with quietly():
        panel = dc.weekly_measures(FILES / folder)
        named = dc.weekly_measures(FILES / folder, columns={"volume": volume})
    title_lines = 1 if folder == "two_volumes" else 0
    days = pd.read_csv(min((FILES / folder).iterdir()), header=title_lines)
    assert panel.VLM[0] == pytest.approx(days[volume][days.date < "2022-01-11"].sum())
    assert volume in notes(panel)
    assert_frame_equal(named, panel)


def test_capitalisations_from_another_vendor():
    panel = dc.weekly_measures(FILES / "two_volumes", market_cap=FILES / "utc_suffix")
    assert "aaa-usd-max is AAA/USDT" in notes(panel)
    # The first snapshot, at midnight, closes the day before the first week and so weights it.
    assert panel.CVLT.count() == 6


def test_proxies_with_a_late_start_or_a_year_column():
    res = dc.fit("ret ~ x", FILES / "panel.csv", entity="name", time="date")
    with pytest.warns(
        dc.DcpanelWarning, match="1 period in order to keep 1 candidate.*from 2018-02"
    ):
        res.economy_wide(FILES / "proxy_first_cell_empty.csv")
    states = dc.datasets.munnell().eval("YR = YR + 25")
    res = dc.fit("log(GSP) ~ log(EMP)", states, entity="STATE", time="YR")
    assert list(res.economy_wide(FILES / "year_beside_date.csv").candidates) == ["Ratio A"]


def test_to_long():
    returns = dc.to_long(FILES / "wide_returns.csv", value="r")
    assert returns.iloc[25].tolist() == ["BBB", pd.Timestamp("2020-02-29"), 0.0151]
    wide = returns.pivot(index="Date", columns="entity", values="r")
    assert_frame_equal(dc.to_long(wide, value="r"), returns)
    assert dc.to_long(FILES / "years_across.csv").iloc[1].tolist()[1:] == [
        "ALA",
        "growth",
        2001,
        0.77,
    ]
    several = dc.to_long(FILES / "footer_as_rows.csv")
    assert list(several.columns) == ["Land Name", "Land Code", "year", "Item A", "Item B"]
    assert several.set_index(["Land Code", "year"])["Item B"]["BOR", 2014] == 4.9457
    assert dc.to_long(FILES / "flags.tsv").iloc[7].tolist()[2:] == [
        "BB",
        pd.Timestamp("2020-04"),
        2.4,
    ]
    stubs = pd.DataFrame({"id": ["a"], "gdp2000": 1, "gdp2001": 2, "pop2000": 3, "pop2001": 4})
    assert dc.to_long(stubs).to_numpy().tolist() == [["a", 2000, 1, 3], ["a", 2001, 2, 4]]
    for name in ("wide_returns.csv", "years_across.csv"):
        with pytest.raises(dc.DcpanelError, match="dc.to_long"):
            dc.fit("r ~ L.r", FILES / name, entity="asset", time="year")
    with pytest.raises(dc.DcpanelError, match="long already"):
        dc.to_long(returns)


def test_daily_returns_compound():
    path = FILES / "daily_factor_returns.csv"
    weeks = pd.date_range("2021-01-04", periods=6, freq="7D")
    with pytest.warns(dc.DcpanelWarning, match="do not cover"):
        assert_allclose(dc.align_factors(path, weeks).FA, [np.nan, *[5.10100501] * 4, np.nan])
    small = dc.read_table(path).set_index("Unnamed: 0") / 100
    with pytest.raises(dc.DcpanelError, match="percent or decimal"):
        dc.align_factors(small, weeks[1:3])
    assert_allclose(dc.align_factors(small, weeks[1:3], percent=False).FB, 0.995**5 - 1)
    assert_allclose(dc.align_factors(small, weeks[1:3], log=True).FA, 0.05)
    with pytest.raises(dc.DcpanelError, match="looks like a return"):
        dc.align_market(path, weeks[1:3])


def test_months_quarters_and_holes():
    daily = pd.Series(1.0, pd.bdate_range("2021-01-01", "2021-06-30"), name="f")
    months = pd.date_range("2021-01-01", periods=6, freq="MS")
    monthly = dc.align_factors(daily, months)
    assert monthly.f.iloc[1] == pytest.approx(100 * (1.01**20 - 1))
    quarters = pd.period_range("2021Q1", periods=2, freq="Q")
    assert_allclose(dc.align_factors(monthly, quarters), dc.align_factors(daily, quarters))
    assert_allclose(dc.align_factors(monthly, months + pd.offsets.MonthEnd()), monthly)
    with pytest.warns(dc.DcpanelWarning, match="do not cover the period of 2021-03-01, so"):
        dc.align_factors(daily.drop(daily["2021-03-08":"2021-03-25"].index), months)
    with pytest.raises(dc.DcpanelError, match="Weekly factors do not add up"):
        dc.align_factors(daily[::5], months)


def test_weeks_on_the_factors_calendar():
    days = pd.date_range("2020-12-01", "2021-01-28")
    close = np.exp(0.01 * np.arange(len(days)))
    prices = pd.DataFrame({"date": days, "volume": 1.0})
    prices = prices.assign(**dict.fromkeys(["open", "high", "low", "close"], close))
    coded = pd.DataFrame({"yyww": [*range(202048, 202053), *range(202101, 202105)], "f": range(9)})
    panel = dc.weekly_measures(prices, calendar=coded)
    assert_allclose(panel.r[1:], [0.07] * 3 + [0.09] + [0.07] * 4)
    assert dc.align_factors(coded, panel.week).f.tolist() == list(range(9))
    levels = dc.align_market(prices[["date", "close"]], panel.week[1:], returns="close")
    assert_allclose(levels.close, panel.r[1:])
    fridays = pd.Series(1.0, pd.date_range("2020-12-18", periods=3, freq="7D"), name="f")
    assert_frame_equal(
        dc.weekly_measures(prices, calendar=fridays), dc.weekly_measures(prices, freq="W-FRI")
    )


@pytest.mark.parametrize(
    ("name", "shape", "long"),
    [
        ("F-F_Research_Data_Factors.CSV", (1118, 5), (4472, 3)),
        ("49_Industry_Portfolios.CSV", (1074, 50), (52626, 3)),
        ("worlddatabank.csv", (1085, 13), (1953, 8)),
        ("API_NY.GDP.MKTP.KD.ZG_DS2_en_csv_v2.csv", (264, 61), (15048, 6)),
        ("estat_irt_lt_mcby_m.tsv", (30, 553), (16500, 5)),
        ("une_rt_a__custom_14324113_page_spreadsheet.xlsx", (21, 38), (777, 3)),
        ("iris.sav", (150, 5), None),
    ],
)
def test_real_downloads(reference, name, shape, long):
    frame = dc.read_table(reference / "downloads" / name)
    assert frame.shape == shape
    assert frame.select_dtypes("number").min(axis=None) > -99
    if long is not None:
        assert dc.to_long(frame).shape == long


def test_real_prices_and_factors(reference):
    folder = reference / "downloads"
    weeks = pd.date_range("2018-01-29", periods=2, freq="7D")
    factors = dc.align_factors(folder / "F-F_Research_Data_Factors_daily.CSV", weeks)
    assert round(factors["Mkt-RF"].iloc[1], 2) == -7.11
    with quietly():
        panel = dc.weekly_measures(
            folder / "Binance_ETHUSDT_d.csv", market_cap=folder / "eth-usd-max.csv"
        )
    assert "Volume USDT" in notes(panel)
    assert_allclose(panel.CVLT[5:10], panel.VLT[5:10])


def test_industries_on_the_french_factors(reference, monkeypatch):
    monkeypatch.chdir(reference / "downloads")
    panel = dc.to_long("49_Industry_Portfolios.CSV", value="ret")
    panel = panel.join(dc.align_factors("F-F_Research_Data_Factors.CSV", panel.date), on="date")
    res = dc.fit("I(ret - RF) ~ market(`Mkt-RF` + SMB + HML)", panel, entity="entity", time="date")

    one = pd.read_csv("49_Industry_Portfolios.CSV", skiprows=11, nrows=1074, index_col=0)["Soda "]
    factors = pd.read_csv("F-F_Research_Data_Factors.CSV", skiprows=3, nrows=1074, index_col=0)
    factors = factors.assign(ret=one, c=1).query("ret > -99")
    expected = np.linalg.lstsq(
        factors[["Mkt-RF", "SMB", "HML", "c"]], factors.ret - factors.RF, rcond=None
    )
    assert_allclose(res.entity_params.loc["Soda"], expected[0])


def test_two_spellings_of_an_accent_are_one_entity(read):
    assert read("city,x\nZ\u00fcrich,1\nZu\u0308rich,2\n").city.nunique() == 1


@pytest.mark.parametrize("odd", ["F1,..,2", "F1,N/A,2", ",,", '"","",""', "", "F1,NA,NA"])
def test_a_late_gap_or_empty_row_reads_alike_by_both_paths(odd, tmp_path, both_paths):
    lines = [f"F{k % 7},{k}.25,{k}" for k in range(400)]
    lines.insert(200, odd)
    (tmp_path / "long.csv").write_text("\n".join(["firm,x,n", *lines]))
    frame, _ = both_paths(tmp_path / "long.csv")
    assert frame.x.count() == 400
