import csv
import re
import sys
from html.parser import HTMLParser

import maketables
import matplotlib
import numpy as np
import openpyxl
import pytest
from helpers import IV, fit, flat, quietly
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel import report_page as page
from dcpanel.support.wording import significant

matplotlib.use("Agg")
from matplotlib import pyplot

NASTY = "<b>R&D_50%</b>|$x$*[a]"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def nasty(panel):
    """A fit in which a term, an entity, a grouping and the entity column have awkward names."""
    panel = panel.assign(
        id=panel.id.map(lambda k: f"{NASTY}{k}"), x=panel.x / np.where(panel.id == 3, 1e4, 1)
    )
    panel = panel.rename(columns={"x": NASTY, "g": f"={NASTY}", "id": f"id{NASTY}"})
    return dc.fit(f"y ~ `{NASTY}`", panel, entity=f"id{NASTY}", time="t")


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_summary_reads_like_statas(simulated):
    text = flat(simulated.summary())
    for part in (
        "Number of obs = 6,040",
        "Number of groups = 40",
        "Obs per group: min = 151",
        "Number of instruments = 32",
        "Number of factors = 4",
        "Coefficient Std. err. df t P>|t| [95% conf. interval]",
        "Instrumented: L.r, ILQ Instruments: VLM, VLT at lags 0-5",
        "Dropped 200 of 6,240 rows",
    ):
        assert part in text
    printed = re.search(r"VLT \| (.*?) CMKT", text)[1].split()
    *figures, df = simulated.tidy().loc["VLT"]
    assert float(printed.pop(2)) == round(df)
    assert_allclose(np.array(printed, float), figures, atol=0.005)
    assert "[90% conf." in str(simulated.summary(level=0.9))
    assert "<table>" in simulated._repr_html_()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.66, "0.6600"),
        (-450.91, "-450.9"),
        (20133.9, "20134"),
        (1.2346e-9, "1.235e-09"),
        (8e13, "8.000e+13"),
        (0.99999, "1.000"),
    ],
)
def test_numbers_keep_their_digits(value, text):
    assert significant(value, 4) == text


def test_text_fits_80_columns_and_cuts_no_name(panel):
    name = "a_very_long_name_" * 3
    panel = panel.assign(
        x=panel.x * 1e120, w=panel.w * 1e-120, g=panel.g.map({0: "群" * 50, 1: "b " * 60})
    )
    res = dc.fit(
        f"y ~ {name} + w",
        panel.rename(columns={"x": name, "id": "i" * 90}),
        entity="i" * 90,
        time="t",
    )
    for table in (res.summary(), res.summary(digits=12), res.mean_group("g").summary()):
        assert max(len(line) + line.count("群") for line in str(table).splitlines()) <= 80
        assert name in str(table)


def test_options(simulated):
    groups = simulated.mean_group("green")
    assert "Volatility" in groups.to_markdown(labels={"VLT": "Volatility"})
    assert "*" not in str(groups.summary(stars=False)).split("BVLT")[0]
    assert f" {simulated.params['VLT']:.2f}***" in str(groups.summary(digits=2))
    two, one = (flat(simulated.summary(tails=tails)) for tails in (2, 1))
    assert f"{simulated.pvalues['CMOM']:.3f}" in two
    assert f"{simulated.pvalues['BVLT'] / 2:.3f}" in one
    assert "one-tailed" in flat(simulated.mean_group(tails=1))
    with pytest.raises(dc.DcpanelError, match="Did you mean 'digits'"):
        groups.summary(digit=2)


def test_labels_stay_text_in_rows_headers_and_notes(nasty):
    tables = [
        nasty.summary(),
        nasty.mean_group(f"={NASTY}").summary(),
        dc.compare({NASTY: nasty}, title=NASTY),
    ]
    for table in tables:
        count = flat(table := table.styled(cautions=False)).count(NASTY)
        assert count >= 2
        parsed = Page(table.to_html())
        assert parsed.text.count(NASTY) == count
        assert "<b>R" not in table.to_html()
        latex = r"\textgreater{}R\&D\_50\%\textless{}/b\textgreater{}\textbar{}\$x\${*}{[}a{]}"
        assert table.to_latex().count(latex) == count
        assert table.to_markdown().count(r"&lt;b&gt;R&amp;D\_50%&lt;/b&gt;\|\$x\$\*\[a\]") == count
    assert all(rule in tables[0].to_latex() for rule in (r"\toprule", r"\midrule", r"\bottomrule"))


def test_spreadsheets_hold_numbers_and_no_formulas(nasty, tmp_path):
    table = nasty.mean_group(f"={NASTY}").summary(labels={"Intercept": "@SUM(A1)"})
    table.to_excel(tmp_path / "a.xlsx")
    table.to_csv(tmp_path / "a.csv")
    cells = {
        c.value: c.data_type
        for row in openpyxl.load_workbook(tmp_path / "a.xlsx").active
        for c in row
    }
    assert cells[f"={NASTY}"] == cells["@SUM(A1)"] == "s"
    assert "f" not in cells.values()
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        texts = [cell for row in csv.reader(file) for cell in row]
    assert {f"'={NASTY}", "'@SUM(A1)", repr(float(nasty.params[NASTY]))} <= set(texts)


def test_compare(panel):
    fits = {
        "small": fit("y ~ x", panel),
        "large": fit(IV, panel),
        "odd": fit("y ~ x", panel).mean_group("g")["g"],
    }
    table = dc.compare(fits)
    tidy = table.tidy().set_index(["model", "term"])
    assert tidy.estimate["large", "w"] == fits["large"].params["w"]
    assert [row[0] for row in table.rows[::2]] == ["x", "L.y", "w", "m", "Intercept"]
    assert "NT | 480 456 240" in flat(table)
    with pytest.raises(dc.DcpanelError, match="dict of results"):
        dc.compare(list(fits.values()))


def test_maketables(simulated, wide):
    text = maketables.ETable([simulated, wide]).make(type="tex")
    assert f"{simulated.params['VLT']:.3f}" in text
    assert "6,040" in text


def test_plots_draw_the_numbers_on_the_given_axes(simulated, wide):
    def drawn(plot, *arguments):
        ax = pyplot.figure().add_subplot()
        assert plot(*arguments, ax=ax) is ax
        ax.figure.canvas.draw()
        return ax

    points = drawn(simulated.plot_exposures, "VLT").lines[0].get_xdata()
    assert_allclose(points.astype(float), simulated.entity_params.VLT.sort_values())
    assert_allclose(drawn(wide.plot_component).lines[1].get_ydata(), wide.component)
    bars = [[bar.get_width() for bar in bars] for bars in drawn(wide.plot_shapley).containers]
    assert_allclose(sorted(bars[0]), sorted(wide.shapley))
    assert_allclose(np.sum(bars, axis=1), wide.explained.sum()[:3])
    assert_allclose(
        [bar.get_width() for bar in drawn(wide.plot_path).patches], wide.path.statistic.abs()
    )
    assert "4 chosen" in drawn(simulated.plot_eigenvalues).get_legend().get_texts()[0].get_text()
    panels = simulated.mean_group("green").plot()
    assert [ax.get_title("left") for ax in panels] == list(simulated.params.index[:-1])
    study = dc.monte_carlo(draws=2, grid={"T": 25, "n": 25})
    assert [ax.lines[0].get_ydata()[0] for ax in study.plot()] == list(study.tidy().MCC[::2])


def test_one_huge_coefficient_does_not_flatten_the_plot(nasty):
    assert nasty.plot_exposures(NASTY).get_xscale() == "symlog"


def test_the_page_is_self_contained_and_carries_the_warnings(nasty, panel, tmp_path):
    wide = nasty.economy_wide(panel.groupby("t")[["m"]].first(), method="fixed")
    parsed = Page(nasty.report(tmp_path / "a.html", by=f"={NASTY}", wide=wide).read_text("utf-8"))
    sources = [
        value
        for _, attributes in parsed.tags
        for key, value in attributes.items()
        if key in ("src", "href")
    ]
    assert all(source.startswith(("data:image/png", "#")) for source in sources)
    assert sum(tag == "img" for tag, _ in parsed.tags) >= 6
    assert re.search(r"Warnings.*dominates the mean.*Pesaran's CD.*exposed", parsed.text, re.DOTALL)
    assert pyplot.get_fignums() == []


def test_the_page_for_pooled_slopes_without_matplotlib(panel, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with quietly():
        text = fit(IV, panel, estimator="pooled").report(tmp_path / "a.html").read_text("utf-8")
    assert "Hansen" in text
    assert "matplotlib is not installed" in text


def test_the_page_has_a_valid_cd_after_time_effects(panel, tmp_path):
    path = fit("y ~ x", panel, time_effects=True).report(tmp_path / "a.html")
    assert "Weighted CD (Juodis and Reese)" in path.read_text("utf-8")


def test_a_failed_report_leaves_the_old_file(simulated, tmp_path, monkeypatch):
    (path := tmp_path / "a.html").write_text("old")
    monkeypatch.setattr(page, "_image", lambda picture: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        simulated.report(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.html", "old")]
    with pytest.raises(dc.DcpanelError, match="Cannot write"):
        simulated.summary().to_csv(tmp_path / "absent" / "a.csv")


def test_a_spreadsheet_leaves_the_users_own_notes_alone(simulated, tmp_path):
    note = "Tickers in parentheses are delisted."
    simulated.mean_group("green").summary(notes=note).to_csv(tmp_path / "groups.csv")
    text = (tmp_path / "groups.csv").read_text("utf-8")
    assert note in text
    assert "Standard errors below the estimates." in text
