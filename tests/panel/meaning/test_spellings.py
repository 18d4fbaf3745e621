"""One model has one set of results, checks and readings, however it is spelled."""

import numpy as np
import pytest
from helpers import KEYS, dynamic, error_correcting, fit, flat, ignoring_warnings, lag, plain
from numpy.testing import assert_allclose

import dcpanel as dc

pytestmark = ignoring_warnings


@pytest.fixture(scope="module")
def data():
    return error_correcting().assign(gdp=lambda d: np.exp(d.y), ylag=lambda d: lag(d, "y"))


def statuses(res):
    return res.check().tidy().set_index("check").status.sort_index()


@pytest.mark.parametrize("estimator", ["mg", "fe", "cce", "ife", "pmg"])
@pytest.mark.parametrize(
    ("spelled", "unit"),
    [
        ("100*D.log(gdp) ~ L.log(gdp)", 1),
        ("D.y / 4 ~ L.y", 1),
        ("y - L.y ~ L.y", 1),
        ("-D.y ~ I(L.y * 100)", 100),
    ],
)
def test_units_and_a_written_out_change(data, spelled, unit, estimator):
    expected = fit("D.y ~ L.y + x + D.x", data, estimator=estimator)
    res = fit(f"{spelled} + x + D.x", data, estimator=estimator)
    assert_allclose(
        res.long_run().tidy().iloc[:, :2] / unit, expected.long_run().tidy().iloc[:, :2], 1e-4
    )
    assert statuses(res).equals(statuses(expected))
    speeds = dc.compare({"a": res, "b": expected}, horizon="long").tidy()
    assert np.ptp(speeds.query("block == 'Speed of adjustment'").estimate) < 1e-6


@pytest.mark.parametrize(
    "formula", ["y ~ ylag + x", "D.y ~ ylag + x", "log(gdp / L.gdp) ~ L.log(gdp) + x"]
)
def test_a_lag_that_cannot_be_read_still_makes_the_model_dynamic(formula):
    data = dynamic(np.random.default_rng(0), 300, 8, rho=0.6)
    data = data.assign(gdp=np.exp(data.y), ylag=lag(data, "y"))
    res, expected = (fit(f, data, estimator="fe") for f in (formula, "y ~ L.y + x"))
    assert res.params.x == pytest.approx(expected.params.x)
    assert flat(res).startswith("Bias-corrected")
    assert "carries over into later periods" in flat(res.explain("x"))
    corrected = [each.update(estimator="ife").params.x for each in (res, expected)]
    assert corrected[0] == pytest.approx(corrected[1])


def test_no_check_advises_differencing_a_change():
    data = plain(periods=30).assign(y=lambda d: d.y + 1.3**d.t)
    for formula, advice in [
        ("y ~ L.y", "Put D. on both sides"),
        ("D.y ~ L.y", "Take L.y and the other levels out"),
        ("100 * D.y ~ LD.y", "Check the outcome"),
    ]:
        remedies = fit(formula, data).check().tidy().set_index("check").remedy
        assert remedies["stable dynamics"].startswith(advice)


@pytest.mark.parametrize("test", [dc.granger_test, dc.cointegration_test])
def test_the_tests_of_relations_say_what_a_minus_does(test):
    with pytest.warns(dc.DcpanelWarning, match="w"):
        test("y ~ x - w", plain(), **KEYS, draws=19)


@pytest.mark.parametrize("outcome", ["y - w", "y/exp(w)"])
def test_cce_lags_takes_the_outcome_as_it_was_typed(outcome):
    fits = (
        fit(f"{outcome} ~ x", plain(), estimator="cce", cce_lags={key: 2})
        for key in (outcome, f"I({outcome})")
    )
    assert_allclose(*(each.params for each in fits))


def test_a_row_of_variable_tests_does_not_depend_on_the_others(data):
    both = dc.variable_tests(data, ["y", "D.y"], **KEYS, deterministic="trend").tidy()
    assert both.CIPS["D.y"] == dc.cips_test(data, "D.y", **KEYS).stat
    assert "D.y, with a trend" in both.index


def test_the_long_table_keeps_a_short_run_term_and_its_label(data):
    res = fit("D.y ~ L.y + x + w + D.x", data, estimator="pmg", long_run_terms="x")
    table = dc.compare({"PMG": res}, horizon="long", labels={"w": "Rain"})
    assert res.params.w in table.tidy().query("block == 'Short run'").estimate.tolist()
    assert "Rain (short run)" in str(table)
