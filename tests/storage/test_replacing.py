"""An export destroys no other data."""

import json

import docx
import openpyxl
import pandas as pd
import pytest
from helpers import fit

import dcpanel as dc
from dcpanel.cli.commands import main


@pytest.mark.parametrize("sheets", [["data"], ["Sheet"], ["Sheet", "notes"]])
def test_a_workbook_with_data_is_not_replaced(panel, tmp_path, sheets):
    with pd.ExcelWriter(book := tmp_path / "study.xlsx") as writer:
        for name in sheets:
            panel.to_excel(writer, sheet_name=name)
    before = book.read_bytes()
    with pytest.raises(dc.DcpanelError, match="ExcelWriter"):
        fit("y ~ x", panel).summary().to_excel(book)
    assert book.read_bytes() == before


def test_a_document_that_someone_wrote_is_not_replaced(panel, tmp_path):
    table, path = fit("y ~ x", panel).summary(), tmp_path / "paper.docx"
    table.to_docx(path)
    document = docx.Document(path)
    document.add_paragraph("my own words")
    document.save(path)
    with pytest.raises(dc.DcpanelError, match="would be lost"):
        table.to_docx(path)


@pytest.mark.parametrize("export", ["to_excel", "to_docx", "to_csv", "to_latex"])
def test_an_export_replaces_its_own_file_unless_that_is_read_only(panel, tmp_path, export):
    write, path = getattr(fit("y ~ x", panel).summary(), export), tmp_path / "table"
    write(path)
    write(path)
    path.chmod(0o444)
    with pytest.raises(dc.DcpanelError, match="read-only"):
        write(path)


@pytest.mark.parametrize("name", ["other.dta", "other.xls", "other"])
@pytest.mark.parametrize("command", ["fit", "demo", "to-long", "replicate"])
def test_out_refuses_an_ending_that_it_does_not_write(panel, tmp_path, capsys, command, name):
    panel.to_csv(source := tmp_path / "panel.csv")
    (other := tmp_path / name).write_text("mine")
    given = {"fit": [str(source), "y ~ x", "--entity", "id", "--time", "t"], "demo": []}
    assert main([command, *given.get(command, [str(source)]), "--out", str(other)]) == 1
    assert other.read_text() == "mine"
    assert "End the name in" in capsys.readouterr().err


@pytest.mark.parametrize("version", [', \\"version\\": \\"0.1.0\\"', ""])
def test_a_checkpoint_of_another_version_is_not_mixed_in(tmp_path, version):
    path = tmp_path / "run.json"
    study = {"methods": "net", "draws": 1, "grid": {"exposure": 0}, "checkpoint": path}
    fresh = dc.monte_carlo("planted", **study)
    text = path.read_text().replace(f', \\"version\\": \\"{dc.__version__}\\"', version)
    path.write_text(text.replace('"coverage": ', '"coverage": 9'))
    with pytest.warns(dc.DcpanelWarning, match="another version"):
        assert dc.monte_carlo("planted", **study).tidy().equals(fresh.tidy())
    assert len(json.loads(path.read_text())["cells"]) == 2


def test_a_note_in_an_exported_sheet_is_not_lost(panel, tmp_path):
    table, path = fit("y ~ x", panel).summary(), tmp_path / "table.xlsx"
    table.to_excel(path)
    book = openpyxl.load_workbook(path)
    book.active["M2"] = "my note"
    book.save(path)
    with pytest.raises(dc.DcpanelError, match="was edited"):
        table.to_excel(path)


def test_a_file_of_data_is_not_replaced(panel, tmp_path):
    res, path = fit("y ~ x", panel), tmp_path / "data.csv"
    panel.to_csv(path)
    for write in (res.save, res.summary().to_csv, res.summary().to_excel, res.to_docx):
        with pytest.raises(dc.DcpanelError, match="holds other data"):
            write(path)
    assert len(pd.read_csv(path)) == len(panel)
