"""What a user does with a result's numbers and files leaves both as they should be."""

import codecs

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dcpanel as dc

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


@pytest.fixture(scope="module")
def states():
    frame = dc.datasets.munnell().set_index(["STATE", "YR"])
    return frame.assign(y=np.log(frame.GSP), x=np.log(frame.EMP))


def test_scaling_the_estimates_in_place_leaves_the_result(states):
    res = dc.fit("y ~ L.y + x", states, estimator="fe")
    before = res.tidy()
    params, cov, errors = res.params, res.cov, res.std_errors
    params *= 100
    cov *= 4
    errors *= 2
    pd.testing.assert_frame_equal(res.tidy(), before)


def test_scaling_what_a_result_works_out_leaves_the_result(states):
    res = dc.fit("y ~ x", states)
    groups = res.mean_group(pd.Series(np.arange(48) % 2, states.index.levels[0]))
    wide = res.economy_wide(states.groupby("YR")[["UNEMP", "x"]].mean(), forced=["UNEMP"])
    parts = [(res, name) for name in ("resids", "defactored_resids", "fitted_values")]
    for owner, name in (*parts, (groups, "differences"), (wide, "shapley")):
        before, mine = getattr(owner, name).copy(), getattr(owner, name)
        mine *= 100
        assert before.size and getattr(owner, name).equals(before), name


def test_an_excel_writer_keeps_its_other_sheets(states, tmp_path):
    table, path = dc.fit("y ~ x", states, estimator="fe").summary(), tmp_path / "book.xlsx"
    pd.DataFrame({"a": [1]}).to_excel(path, sheet_name="mine")
    with pd.ExcelWriter(path, mode="a") as writer:
        table.to_excel(writer)
        table.to_excel(writer)
        with pytest.raises(dc.DcpanelError, match="Only to_excel"):
            table.to_latex(writer)
    assert openpyxl.load_workbook(path).sheetnames == ["mine", "Table", "Table1"]


def test_a_file_from_codecs_takes_text(states, tmp_path):
    table = dc.fit("y ~ x", states, estimator="fe").summary()
    with (tmp_path / "table.tex").open("wb") as file:
        text = table.to_latex(codecs.getwriter("utf8")(file))
    assert (tmp_path / "table.tex").read_text("utf8") == text + "\n"


@pytest.mark.parametrize("kind", [pd.Series, pd.Index, np.array, iter])
def test_the_call_shows_all_the_text_of_a_long_option(states, tmp_path, kind):
    averages = kind(
        ["y"] * 60 + ["I(x + 0*y + 0*UNEMP + 0*GSP + 0*EMP + 0*x + np.tanh(x))"] + ["y"] * 60
    )
    res = dc.fit("y ~ x", states, estimator="cce", cce_averages=averages)
    assert "np.tanh(x)" in dc.load(res.save(tmp_path / "fit.dcp")).call


def test_long_runs_in_other_units_are_not_compared(states):
    own = dc.fit("100*D.y ~ L.y + x", states)
    pooled = dc.fit("100*D.y ~ I(100*L.y) + x", states, estimator="pmg")
    with pytest.raises(dc.DcpanelError, match="same units"):
        dc.hausman(own, pooled)
    assert "x (times 0.01)" in str(dc.compare({"a": own, "b": pooled}, horizon="long"))
    alike = dc.fit("100*D.y ~ L.y + x", states, estimator="pmg")
    plain = dc.hausman(*(dc.fit("D.y ~ L.y + x", states, estimator=e) for e in ("mg", "pmg")))
    assert dc.hausman(own, alike).stat == pytest.approx(plain.stat, rel=1e-4)


def test_the_jackknife_counts_only_distinct_averages():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(20), range(40)], names=["id", "t"])
    frame = pd.DataFrame(np.exp(rng.normal(size=(800, 2))), index, ["s", "x"])
    options = {"estimator": "cce", "cce_lags": 0, "jackknife": True}
    change = dc.fit("log(s/L.s) ~ L.log(s) + x", frame, **options)
    level = dc.fit("log(s) ~ L.log(s) + x", frame, **options)
    assert change.params["x"] == pytest.approx(level.params["x"])


def test_saving_does_not_replace_the_workbook_of_a_writer(states, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        states.head().to_excel(writer)
        with pytest.raises(dc.DcpanelError, match="Only to_excel"):
            dc.fit("y ~ x", states).save(writer)
