"""A cross-country paper: its baseline, its error-correction table, and a Word file."""

import re

import docx
import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ECM, IV, as_published, error_correcting, fit, flat, ignoring_warnings, lag, ols
from linearmodels import PanelOLS, RandomEffects
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.cli import main

matplotlib.use("Agg")
from matplotlib import pyplot

pytestmark = ignoring_warnings


@pytest.fixture(scope="module")
def countries():
    return error_correcting().astype({"t": float})


@pytest.fixture(scope="module")
def fits(countries):
    return {name: fit(ECM, countries, estimator=name) for name in ("fe", "mg", "pmg", "amg", "cce")}


@pytest.mark.parametrize("time_effects", [False, True])
def test_fixed_effects_are_those_of_linearmodels(panel, time_effects):
    res = as_published(
        "y ~ L.y + x", panel.drop(index=range(3, 200, 7)), estimator="fe", time_effects=time_effects
    )
    frame = res.model_frame()
    model = PanelOLS(frame.y, frame[["L.y", "x"]], entity_effects=True, time_effects=time_effects)
    theirs = model.fit(
        cov_type="clustered",
        cluster_entity=True,
        debiased=False,
        auto_df=False,
        count_effects=False,
    )
    assert_allclose(res.params[:2], theirs.params)
    assert_allclose(res.std_errors[:2], theirs.std_errors)
    assert flat(res).startswith("Fixed effects")
    assert "Hansen" not in flat(res)
    with pytest.raises(dc.DcpanelError, match="fixed effects are the intercepts"):
        res.update("y ~ x - 1")


def test_the_model_frame_has_the_lags_of_terms_and_instruments(panel):
    data = panel.drop(index=[7, 50])
    frame = fit(IV, data).model_frame()
    assert list(frame) == ["y", "L.y", "x", "w", "m", "L.m", "z", "L.z", "L.w", "L2.z", "L2.w"]
    by_hand = data.assign(a=lag(data, "y"), b=lag(data, "z", 2), c=lag(data, "m")).set_index(
        ["id", "t"]
    )
    assert_allclose(
        frame[["L.y", "L2.z", "L.m", "x"]], by_hand.loc[frame.index, ["a", "b", "c", "x"]]
    )


def test_other_packages_results_keep_their_own_numbers(fits):
    frame = fits["fe"].model_frame()
    terms = frame[["L.y", "x", "D.x"]].assign(const=1.0)
    others = {
        "DK": PanelOLS(frame["D.y"], terms, entity_effects=True).fit(cov_type="kernel"),
        "RE": RandomEffects(frame["D.y"], terms).fit(),
        "OLS": smf.ols("Q('D.y') ~ Q('L.y') + x", frame[:12]).fit(),
    }
    table = dc.compare({"pmg": fits["pmg"], **others})
    rows = table.tidy().set_index(["model", "term"])
    assert list(rows.loc["DK"].index) == ["L.y", "x", "D.x", "Intercept"]
    assert "x (long run)" in rows.loc["pmg"].index
    assert_allclose(rows.std_error["DK"], others["DK"].std_errors)
    assert_allclose(rows.loc["OLS", ["lower", "upper"]], others["OLS"].conf_int())
    assert rows.pvalue["OLS", "L.y"] == others["OLS"].pvalues["Q('L.y')"]
    assert all(word in flat(table) for word in ("PanelOLS", "Driscoll-", "Outcome: D.y"))
    assert len(dc.plot_coefficients({"fe": fits["fe"], **others})) == 3
    pyplot.close("all")
    with pytest.raises(dc.DcpanelError, match="long run cannot be read from 'DK'"):
        dc.compare(others, horizon="long")


@pytest.mark.parametrize(
    ("formula", "lags"),
    [("y ~ x + D.x", {"y": 0, "x": 3}), ("y ~ L.y + x", {"L.y": 0, "x": 2}), ("y ~ x", {"x": 1})],
)
def test_each_average_has_just_its_own_lags(countries, formula, lags):
    res = fit(formula, countries, estimator="cce", cce_lags=lags, jackknife=False)
    means = countries.groupby("t")[["y", "x"]].mean()
    averages = pd.concat([means.y, *(means.x.shift(k) for k in range(lags["x"] + 1))], axis=1)
    rows = res.model_frame().loc[3]
    assert len(rows) == 40 - lags["x"]
    expected = ols(rows.y, rows.iloc[:, 1:], averages.loc[rows.index])
    assert_allclose(res.entity_params.loc[3][:-1], expected[: len(res.params) - 1])


@pytest.mark.parametrize(
    ("lags", "message"),
    [({"w": 1}, "not averaged"), ({"x": -1}, "whole number"), ({"x": 1, "D.x": 2}, "twice")],
)
def test_wrong_lags_by_variable(countries, lags, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit(ECM, countries, estimator="cce", cce_lags=lags)


def blocks(fits, **options):
    return (
        dc.compare(fits, horizon="long", **options)
        .tidy()
        .set_index(["model", "block", "term"])
        .sort_index()
    )


def test_the_error_correction_table(fits):
    rows = blocks(fits)
    for name, res in fits.items():
        params, errors = res.params, res.std_errors
        effect = params.x if name == "pmg" else -params.x / params["L.y"]
        assert rows.estimate[name, "Long run"].to_dict() == pytest.approx({"x": effect})
        speed = rows.loc[(name, "Speed of adjustment"), ["estimate", "std_error"]]
        assert_allclose(speed, [[params["L.y"], errors["L.y"]]])
        assert set(rows.estimate[name, "Short run"].index) == {*params.index} - {"L.y", "x"}
    assert rows.estimate["pmg", "Long run", "x"] == pytest.approx(2, abs=0.05)


def test_other_forms_of_one_model_share_only_what_is_the_same(countries, fits):
    forms = {"lagged": "D.y ~ L.y + L.x + D.x", "levels": "y ~ L.y + x + L.x"}
    others = {name: fit(formula, countries) for name, formula in forms.items()}
    own = fits["mg"].long_run(by_entity=True).mean_group(average="robust")
    rows = blocks({"mg": fits["mg"], **others, "robust": own}).estimate
    for block in ("Long run", "Speed of adjustment"):
        assert_allclose(
            rows.xs(block, level="block")[["lagged", "levels"]], rows["mg", block].item()
        )
    assert "D.x (beside L.x)" in rows["lagged", "Short run"]
    assert rows["levels", "Short run", "x (short run)"] == others["levels"].params.x
    assert rows["robust"].to_dict() == {("Long run", "x"): own.params.All.x}


def test_an_interactions_long_run_is_that_of_the_ready_made_product(countries):
    data = countries.assign(g=countries.id % 2, late=countries.t > 2000).eval("xg = x * g")
    expected = as_published("y ~ L.y + x + L.x + xg + L.xg", data, estimator="fe").long_run().tidy()
    for formula in ("y ~ L.y + x + L.x + L.x:g + x:g", "D.y ~ L.y + x + D.x + x:g + D.x:g"):
        found = as_published(formula, data, estimator="fe").long_run().tidy()
        assert list(found.index) == ["x", "x:g"]
        assert_allclose(found, expected, rtol=1e-5)
    rows = blocks({"a": as_published(f"{ECM} + D.x:I(late * 1)", data)}).estimate["a"]
    assert (list(rows["Long run"].index), len(rows["Short run"])) == (["x"], 3)


def test_only_a_model_that_corrects_errors_has_a_speed_and_a_short_run(countries):
    rows = blocks({"a": fit("y ~ x + D.x", countries, estimator="cce")}).estimate["a"]
    assert list(rows.index) == [("Long run", "x"), ("Short run", "Intercept")]
    for formula in ("D.y ~ LD.y + D.x", "D.y ~ L.w + D.x"):
        with pytest.raises(dc.DcpanelError, match="no lagged level"):
            blocks({"a": fit(formula, countries)})


def test_a_short_footer_hides_no_difference_in_what_is_estimated(countries, fits):
    res, other = fits["mg"], fit("D.w ~ L.w + x + D.x", countries)
    tests = {
        "a": [res.wald_test("x = 2"), res.wald_test("x = 1")],
        "c": res.long_run().wald_test("x = 2"),
    }
    columns = {"a": res, "b": other, "c": res.long_run(by_entity=True)}
    table = dc.compare(columns, horizon="long", footer=[], tests=tests)
    assert [row[0] for row in table.footer[:-1:2]] == [
        "Wald test 1",
        "Wald test 2",
        "Wald test of the long run",
    ]
    for words in ("D.w in b", "each entity's own in c", "Wald test 2: H0 is that x = 1."):
        assert words in flat(table)


def test_the_user_chooses_the_footer_and_the_terms(fits):
    test = dc.hausman(fits["mg"], fits["pmg"])
    table = dc.compare(
        fits, horizon="long", footer=["NT", "RMSE"], tests={"pmg": test}, keep=["D.x", "x"]
    )
    assert [row[0] for row in table.footer[:-1]] == [
        "NT",
        "RMSE",
        "Hausman test",
        "p-value",
    ]
    assert table.footer[3][3].value == test.pval
    assert re.findall(r"\\emph\{(.*?)\}", table.to_latex()) == ["Long run", "Short run"]
    for options, message in (
        ({"footer": ["AIC"]}, "no row"),
        ({"tests": {"PMG": test}}, "there is no fit"),
        ({"tests": {"pmg": 0.05}}, "takes tests"),
        ({"horizon": "short"}, "Choose from"),
    ):
        with pytest.raises(dc.DcpanelError, match=message):
            dc.compare(fits, **options)


def test_cautions_stay_unless_they_are_turned_off(fits):
    fits = {name: res.update(jackknife=False) for name, res in fits.items()}
    for table in (dc.compare(fits), fits["fe"].summary(), fits["mg"].entity_table()):
        assert "short enough to bias" in flat(table.to_markdown())
        assert not re.search(r"short enough|check", table.to_markdown(cautions=False))
    assert "Dropped 20 of 800 rows" in fits["fe"].to_latex(cautions=False)


def test_years_titles_and_html(fits):
    res = fits["amg"]
    for table in (
        res,
        dc.compare(fits, footer=["Sample"]),
        res.process_table(),
        fits["mg"].rolling(30, 9),
    ):
        assert re.search(r"\b201\d\b", str(table))
        assert not re.search(r"201\d\.0\b|2,01\d", str(table))
    assert "risk" not in str(res.mean_group())
    assert all("padding" in cell for cell in re.findall("<t[dh][ >][^>]*", res.to_html()))


def test_the_common_process_is_the_regressor_or_what_is_subtracted(fits):
    process = fits["amg"].process_table().tidy().process
    assert_allclose(process, fits["amg"].model_frame().loc[0, "common process"])
    assert_allclose(
        fits["amg"].update(common_process="subtract").process_table().tidy().process, process
    )


def test_the_entities_table_has_estimates_over_errors(fits):
    res = fits["cce"]
    table = res.entity_table(keep="x", decimals=3)
    estimate, error = res.entity_params.x[4], res.entity_std_errors.x[4]
    assert re.search(rf"\n4 +\| +{estimate:.3f}\** +\d+\n +\| +\({error:.3f}\)", str(table))
    assert_allclose(table.tidy().std_error, res.entity_std_errors.x)


def test_word_has_real_tables_in_which_text_stays_text(fits, tmp_path):
    text = "<w:b/> & =1+1 {PAGE} $x_1$ \\ 北京"
    table = dc.compare({text: fits["fe"], "b": fits["pmg"]}, horizon="long", labels={"x": text})
    table.to_docx(tmp_path / "a.docx", caption=f"{text}\0", notes=text, decimals=3)
    document = docx.Document(tmp_path / "a.docx")
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert rows[:2] == [["", text, "b"], ["Long run", "", ""]]
    assert (rows[2][0], rows[2][2]) == (text, f"{fits['pmg'].params.x:.3f}***")
    assert document.tables[0].cell(2, 2).paragraphs[0].runs[1].font.superscript
    assert [paragraph.text.strip() for paragraph in document.paragraphs].count(text) == 2


def test_a_wide_table_breaks_into_panels_that_fit_the_page(fits, tmp_path):
    dc.compare({f"fit {k}": fits["fe"] for k in range(14)}).to_docx(tmp_path / "a.docx")
    tables = docx.Document(tmp_path / "a.docx").tables
    assert sum(len(table.columns) - 1 for table in tables) == 14
    assert max(np.sum([column.width.pt for column in table.columns]) for table in tables) <= 468


def test_the_command_line_writes_word(countries, tmp_path):
    countries.to_csv(data := tmp_path / "a.csv", index=False)
    flags = "--entity id --time t --estimator cce --cce-lags y=0,x=2 --no-cautions --entities"
    assert main(["fit", str(data), ECM, *flags.split(), "--out", str(tmp_path / "t.docx")]) == 0
    document = docx.Document(tmp_path / "t.docx")
    assert len(document.tables) == 3
    assert any("y; x at lags 0-2" in paragraph.text for paragraph in document.paragraphs)
