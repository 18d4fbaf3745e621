"""Tables as a journal needs them, compiled where pdflatex is installed."""

import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import IV, ROOT, as_published, fit, flat, quietly

import dcpanel as dc
from dcpanel.estimators.table import ESTIMATORS

PYTHON = re.compile(r"""\w=["'\w]|\w\(\)|[ (]\.[a-z]|\bdc\.""")
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


@pytest.fixture(scope="module")
def crypto():
    panel = dc.datasets.simulated_panel()
    return dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")


def footer(table):
    return {row[0]: row[1:] for row in table.footer}


def test_compare_shows_what_differs(panel):
    with quietly():
        res, pooled = as_published(IV, panel), as_published(IV, panel, estimator="pooled")
    table = dc.compare(fits := {"a": res, "b": pooled, "c": res.update(vcov="two_way", factors=3)})
    rows = footer(table)
    assert {"Estimator", "Std. errors", "Factors"} <= set(rows)
    assert "Outcome" not in rows
    assert "Outcome: y." in table.notes[0]
    assert rows["Factors"][2] == "3"
    assert "CD" not in rows
    rows = footer(dc.compare(fits, footer=["J", "CD", "R-squared", "First-stage F"]))
    assert rows["J"][1].value == pooled.j_stat.stat
    assert rows["CD"][0].value == res.cd_test().stat
    assert rows["R-squared"][0].value == res.rsquared
    assert rows["First-stage F"][0].value == res.first_stage().stat.median().min()


def test_compare_takes_groups_and_medians(panel):
    res = fit("y ~ x", panel)
    groups, median = res.mean_group("g"), res.mean_group(average="median")
    fits = {"mean": res, "median": median, "by": groups}
    table = dc.compare(fits)
    assert table.header[1:] == ["mean", "median", *(f"by: {g}" for g in groups.params)]
    assert footer(table)["Average"][:3] == ["mean", "median", "mean"]
    drawn = [bar.lines[0].get_xdata()[0] for bar in dc.plot_coefficients(fits)[0].containers]
    assert drawn == [res.params.x, median.params.All.x, *groups.params.loc["x"]]


def test_one_term_has_one_row(panel):
    fits = {f: fit(f"y ~ {f}", panel) for f in ("x:w + L.z + x", "w:x + L1.z + w")}
    assert dc.compare(fits).tidy().term.unique().tolist() == ["x:w", "L.z", "x", "Intercept", "w"]
    labels = {"x": "size", "w": "size", "L.z": "size"}
    assert dc.compare(fits, labels=labels).to_markdown().count("| size") == 2  # L.z is in both


def test_journal_options(panel, tmp_path):
    res = fit("y ~ L.y + x + w", panel)
    latex = res.to_latex(
        tmp_path / "t.tex",
        caption="50% up",
        label="tab:main_1",
        notes="Own_note",
        keep=["x", "L.y"],
        decimals=2,
        labels={"x": "$x$"},
        math={"L.y": r"Lag & $y_{t-1}$"},
    )
    assert (tmp_path / "t.tex").read_text() == latex + "\n"
    for part in (r"\caption{50\% up}\label{tab:main_1}", r"Own\_note", f"${res.params.x:.2f}$"):
        assert part in latex
    assert latex.index(r"\$x\$") < latex.index(r"Lag \& $y_{t-1}$")
    assert "Intercept" not in latex
    assert res.summary(keep=res.params.index, drop="w").tidy().index.tolist() == [
        "L.y",
        "x",
        "Intercept",
    ]
    for options, message in (
        ({"keep": "xx"}, "Did you mean 'x'"),
        ({"label": "a}b"}, "key for LaTeX"),
        ({"math": {"x": "$a"}}, "do not pair"),
    ):
        with pytest.raises(dc.DcpanelError, match=message):
            res.to_latex(**options)
    with pytest.warns(dc.DcpanelWarning, match="no font for 中"):
        res.to_latex(labels={"x": "中"})


def test_footnotes_use_the_labels(simulated):
    res = simulated.update(vcov="mean_group")
    term = re.search(r"interval of (.*?) is", flat(res))[1]
    assert "interval of my label is" in flat(res.summary(labels={term: "my label"}))


def test_differences_and_descriptions_are_tables(panel):
    groups = fit("y ~ x", panel).mean_group("g", tails=1)
    table = groups.differences_table(keep="x", decimals=4)
    assert f"{groups.differences.estimate.iloc[0]:.4f}" in table.to_latex()
    assert table.tidy().pvalue[0] == groups.differences.pvalue.iloc[0]
    described = dc.describe_panel(panel, ["x"], entity="id", as_table=True)
    assert f"{panel.x.std():.2f}" in described.to_latex(decimals=2)


def every_table(crypto, panel):
    short = panel[(panel.id > 0) | (panel.t < 3)].assign(
        size=lambda d: d.id.mod(2).map({0: "≥1bn", 1: "Łódź ą²"})
    )
    with quietly():
        wide = crypto.economy_wide(dc.datasets.simulated_proxies())
        groups = crypto.mean_group(["green", "defi", "stable"])
        fits = {e: fit("D.y ~ L.y + x + D.x", short, estimator=e) for e in ESTIMATORS}
        results = [crypto, groups, wide, wide.mean_group("green"), *fits.values()]
        results += [crypto.sensitivity(lags=[1, 99]), crypto.rolling(120, 15), crypto.long_run()]
        results += [fits["mg"].mean_group("size"), crypto.first_stage(), fits["pooled"].stability()]
        results += [fits["pooled"].first_stage(), fits["mg"].rolling(9)]
        return [*(each.summary() for each in results), dc.compare(fits), groups.differences_table()]


def test_footnotes_hold_no_python(crypto, panel):
    with quietly():
        crypto = crypto.update(preset="robust", vcov="mean_group")
    assert PYTHON.search(str(crypto))
    for table in every_table(crypto, panel):
        assert not PYTHON.findall(table.to_markdown().replace("\\", "")), table.to_markdown()


@needs_latex
@pytest.mark.parametrize("size", [10, 12])
def test_every_table_fits_an_article_page(crypto, panel, tmp_path, size):
    tables = [table.to_latex() for table in (*every_table(crypto, panel), crypto.check())]
    assert tables[1].count(r"\toprule") == 1  # the seven groups stand side by side
    body = "\n\\clearpage\n".join(tables)
    opening = rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    (tmp_path / "a.tex").write_text(f"{opening}\n{body}\n\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True).stdout.decode("latin-1")
    assert "Output written" in log, log[-800:]
    assert re.findall("Overfull.*|Float too large.*", log) == []


def test_the_page_opens_with_the_verdict(simulated, tmp_path):
    res = simulated.update(vcov="mean_group")
    page = res.report(tmp_path / "a.html").read_text("utf-8")
    failed = res.check().tidy().query("not passed").finding.iloc[0]
    assert page.index("Verdict") < page.index(failed[:25]) < page.index("<table")
    assert "<span>Number of obs</span>" in page


@needs_latex
def test_the_study_goes_from_daily_files_to_a_pdf(tmp_path, monkeypatch):
    rng, days = np.random.default_rng(0), pd.date_range("2019-12-01", "2021-12-31", name="date")
    bars = {}
    for asset in dc.datasets.crypto_assets().index:
        close = 10 * np.exp(rng.normal(0, 0.03, len(days)).cumsum())
        reach, volume = (
            np.exp(rng.uniform(0.01, 0.05, len(days))),
            rng.lognormal(15, 0.3, len(days)),
        )
        columns = {"open": close, "high": close * reach, "low": close / reach, "close": close}
        bars[asset] = pd.DataFrame({**columns, "volume": volume}, days)
    prices = pd.concat(bars, names=["asset"])
    weeks = [100 * year + week for year in (2019, 2020, 2021) for week in range(1, 53)]
    factors = pd.DataFrame(rng.normal(0, 0.05, (156, 3)), weeks, ["cmkt", "csize", "cmom"])
    (folder := tmp_path / "crypto").mkdir()
    prices.to_csv(folder / "prices_daily.csv")
    (1e6 * prices.close).rename("market_cap").to_csv(folder / "market_cap_daily.csv")
    factors.to_csv(folder / "ltw_factors.csv", index_label="yyww")

    script = ROOT / "vignettes" / "study.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["study.py", str(tmp_path)])
    with quietly():
        runpy.run_path(str(script))
    assert len(script.read_text().splitlines()) <= 25
    assert (tmp_path / "study.pdf").read_bytes().startswith(b"%PDF")
    assert "Overfull" not in (tmp_path / "study.log").read_text("latin-1")
    assert "failed" not in (tmp_path / "b.tex").read_text()


def test_a_doubt_about_one_column_marks_that_column(simulated):
    table = dc.compare({"a": simulated, "b": simulated.update(vcov="mean_group")})
    assert footer(table)["See note"] == ["", "[1]"]
    assert "\\[1\\] The standard errors ignore dependence" in table.to_markdown()
