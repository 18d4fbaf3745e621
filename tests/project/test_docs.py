"""The README's snippets and the vignettes run, and the reference is complete."""

import inspect
import json
import re
import shlex
import shutil

import matplotlib
import pytest
from helpers import ECM, KEYS, ROOT, flat, quietly
from statsmodels.datasets import macrodata

import dcpanel as dc
from dcpanel.cli import main
from dcpanel.estimators.table import ESTIMATORS

matplotlib.use("Agg")
from matplotlib import pyplot

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("[dv]*/**/README.md")]
MANUAL = sorted(page for page in ROOT.glob("docs/*.md") if page.stem != "evidence")
NOTEBOOKS = sorted(ROOT.glob("vignettes/**/*.ipynb"))


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_vignette_runs_and_shows_its_output(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = [
        cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"
    ]
    scope = {}
    with quietly():
        for cell in cells:
            exec("".join(cell["source"]), scope)
    pyplot.close("all")
    assert all(cell["execution_count"] for cell in cells)
    assert any(cell["outputs"] for cell in cells)


@pytest.mark.parametrize("page", ["README.md", "docs/summary.md"])
def test_a_page_prints_what_it_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(ROOT / page, "python")), {})
    pyplot.close("all")
    printed = flat(capsys.readouterr().out)
    for line in "".join(blocks(ROOT / page, "text")).splitlines():
        assert line == "..." or flat(line) in printed


def test_the_readme_has_the_true_slope():
    text = flat((ROOT / "README.md").read_text("utf-8"))
    assert f"`VLT` is {dc.datasets.simulated_truth().VLT.mean():.2f}" in text


def test_every_line_of_a_summarys_header_is_explained(simulated, wide, panel):
    with quietly():
        results = [wide, simulated.update(preset="robust")]
        results += [dc.fit(ECM, panel, **KEYS, estimator=name) for name in ESTIMATORS]
        results.append(dc.fit(ECM, panel, **KEYS, jackknife=True))
        labels = {label.split(":")[0] for res in results for label, _ in res.summary().facts}
    text = (ROOT / "docs" / "summary.md").read_text("utf-8")
    assert [label for label in labels if not re.search(rf"\n\| ([^|]*, )?{label}", text)] == []


def test_the_api_page_opens_with_fit_and_has_every_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = re.findall(r"\.\. auto\w+:: dcpanel\.(\w+)$", text, re.MULTILINE)
    assert names[0] == "fit"
    assert sorted(names) == sorted(dc.__all__)


def test_the_course_does_not_lead_to_the_solutions():
    pages = [*PAGES, *NOTEBOOKS]
    for_students = [page for page in pages if "instructors" not in page.relative_to(ROOT).parts]
    assert len(for_students) < len(pages)
    assert [page for page in for_students if "solutions.ipynb" in page.read_text("utf-8")] == []


DOWNLOADS = {
    "data": ["downloads/49_Industry_Portfolios.CSV", "downloads/F-F_Research_Data_Factors.CSV"],
    "tables": ["peers/data_imf.dta"],
}


@pytest.mark.parametrize(
    "page", [page for page in MANUAL if blocks(page, "python")], ids=lambda page: page.stem
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    for name in DOWNLOADS.get(page.stem, []):
        shutil.copy(request.getfixturevalue("reference") / name, tmp_path)
    with quietly():
        exec("\n".join(blocks(page, "python")), scope := {})
    pyplot.close("all")
    assert any(hasattr(each, "summary") for each in scope.values()) or scope["fits"]


def test_the_manual_is_short():
    words = [len(page.read_text("utf-8").split()) for page in (*MANUAL, ROOT / "README.md")]
    assert max(words) <= 2500
    assert sum(words) <= 25_000


def test_the_references_command_runs(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    (command,) = blocks(ROOT / "docs" / "reference.md", "sh")
    assert main(shlex.split(command.replace("\\\n", ""))[1:]) == 0
    assert "economy-wide risk" in capsys.readouterr().out


def test_the_reference_names_everything_public(simulated, wide):
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    holders = [simulated, wide, simulated.mean_group(), simulated.entity("BRELIX")]
    names = {*dc.__all__, *dc.datasets.__all__}
    names |= {name for holder in holders for name in dir(holder) if not name.startswith("_")}
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
    functions = [value for name in dc.__all__ if inspect.isfunction(value := getattr(dc, name))]
    assert all(">>>" in function.__doc__ for function in functions)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_citation_has_the_present_version():
    assert f"\nversion: {dc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_macro_data_are_those_of_statsmodels():
    theirs, ours = macrodata.load_pandas().data, dc.datasets.macrodata()
    assert (ours.index.year.tolist(), ours.index.name) == (theirs.year.tolist(), "quarter")
    assert ours.index.quarter.tolist() == theirs.quarter.tolist()
    assert ours.reset_index(drop=True).equals(theirs.drop(columns=["year", "quarter"]))
