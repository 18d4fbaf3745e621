"""An argument is used as it was meant or refused, and the user's own objects stay as they are."""

import io
import subprocess
import sys
import textwrap

import pytest
from helpers import KEYS, fit, flat, plain

import dcpanel as dc


@pytest.fixture(scope="module")
def res():
    return fit("y ~ x + w + z", plain())


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.summary(stars="no"),
        lambda res: res.summary(stars=[5, 1]),
        lambda res: res.summary(keep={"x": "Capital"}),
        lambda res: res.summary(caption=["a"]),
        lambda res: res.predict(plain(), residuals="no"),
        lambda res: res.shrink().predict(residuals="no"),
        lambda res: res.mean_group(per_sd="no"),
        lambda res: res.cd_test(defactored="weighted"),
        lambda res: res.response_shares("x", rise="10%"),
        lambda res: res.slope_test(2),
        lambda res: res.rolling(50, n_jobs=True),
        lambda res: res.save(io.BytesIO()),
        lambda res: res.to_docx(io.StringIO()),
        lambda res: res.to_latex(3),
        lambda res: dc.compare({"a": res}, ["First"]),
        lambda _: dc.describe_panel(plain(), entity="id", time="year"),
        lambda _: dc.describe_panel(plain(), **KEYS, as_table="no"),
    ],
)
def test_a_value_that_would_be_misread_is_refused(res, call):
    with pytest.raises(dc.DcpanelError):
        call(res)


def test_the_stars_have_the_levels_given(res):
    just_above = res.pvalues.z * 1.01
    table = dc.compare({"a": res}, stars=[1e-300, 0.999, just_above], keep="z")
    assert "* 99.9%, **" in flat(table)
    assert [line.count("*") for line in str(table).splitlines() if line.startswith("z ")] == [2]


@pytest.mark.parametrize("form", ["latex", "html", "markdown", "csv", "excel", "docx"])
def test_exports_take_open_files_and_buffers(res, form, tmp_path):
    export, buffer = getattr(res.summary(), f"to_{form}"), io.BytesIO()
    export(buffer)
    if form in ("excel", "docx"):
        assert buffer.getvalue().startswith(b"PK")
        return
    export(tmp_path / "by path")
    with open(tmp_path / "open", "w", encoding="utf-8", newline="") as file:
        export(file)
    assert buffer.getvalue() == (tmp_path / "by path").read_bytes()
    assert (tmp_path / "open").read_bytes() == buffer.getvalue().removeprefix(b"\xef\xbb\xbf")


def test_the_call_shows_all_the_text_that_a_loaded_result_can_run(tmp_path):
    texts = {"subset": "t > abs(1)", "cce_averages": "y + I(x + 1)", "cce_lags": {"I(y)": 1}}
    res = fit("y ~ x", plain(), estimator="cce", **texts)
    loaded = dc.load(res.save(tmp_path / "a"))
    again = eval(loaded.call, {"dc": dc, "data": plain()})
    assert again.params.equals(res.params)
    assert all(name in loaded.call for name in texts)
    assert dc.load(res.shrink().save(tmp_path / "b")).call == '"y ~ x"'


def test_a_fit_leaves_a_scripts_classes_and_objects_alone():
    script = """
        import enum, warnings
        import numpy as np, dcpanel as dc
        warnings.simplefilter("ignore")
        states, RATE = dc.datasets.munnell().set_index(["STATE", "YR"]), 1.0
        class Size(enum.Enum):
            SMALL, LARGE = 1, 6
        class Deflator:
            def __call__(self, values):
                self.rows = len(values)
                return values * RATE
        deflate = Deflator()
        first = dc.fit("GSP ~ deflate(EMP) + I(UNEMP > Size.LARGE.value)", states, estimator="fe")
        assert deflate.rows == 816
        RATE = 2.0
        assert deflate(np.ones(1)) == 2 and type(deflate) is Deflator
        second = dc.fit(first.formula, states, estimator="fe")
        assert np.isclose(first.params.iloc[0], 2 * second.params.iloc[0])
        assert np.allclose(first.update().params, first.params)
        assert np.allclose(first.predict(states), first.fitted_values.loc[states.index])
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True)


def test_a_notebook_gets_a_layout_that_needs_no_style_sheet(res, wide):
    assert "<dt>" not in res._repr_html_()
    cells = res.check()._repr_html_().split("<td")[1:]
    assert all("text-align: left" in cell for cell in cells)
