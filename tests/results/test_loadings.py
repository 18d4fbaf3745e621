"""Loadings and the picture of defactoring, against regressions written out in numpy."""

import matplotlib
import numpy as np
import pytest
from helpers import IV, KEYS, ignoring_warnings, make_panel
from numpy.testing import assert_allclose

import dcpanel as dc

matplotlib.use("Agg")
from matplotlib import pyplot

pytestmark = ignoring_warnings


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def residuals(series, regressors):
    return series - regressors @ np.linalg.lstsq(regressors, series, rcond=None)[0]


def net_of_market(res, entity, name):
    rows = res.model_frame().loc[entity]
    return residuals(rows[name].to_numpy(), np.c_[np.ones(len(rows)), rows.m]), rows.index


def lines(ax):
    return {line.get_label(): np.asarray(line.get_ydata()) for line in ax.lines}


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("options", [{}, {"preset": "robust"}, {"estimator": "pooled"}])
def test_loadings_are_the_slopes_on_the_factors(missing, options):
    res = dc.fit(IV, make_panel(missing=missing), **KEYS, **options)
    assert res.loadings.index.names == ["id", "variable"]
    assert res.loadings.shape == (12 * 2, res.factors.shape[1])
    for entity, name in [(0, "z"), (7, "w")]:
        series, periods = net_of_market(res, entity, name)
        slopes = np.linalg.lstsq(res.factors.loc[periods], series, rcond=None)[0]
        assert_allclose(res.loadings.loc[entity, name], slopes, atol=1e-10)


def test_loadings_recover_the_true_ones_in_the_instruments_units():
    rng = np.random.default_rng(0)
    panel, truth = make_panel(30, 400), rng.normal(5, 2, 30)
    factor = rng.normal(size=400)
    panel["z"] = np.outer(truth, factor / factor.std()).ravel() + rng.normal(size=len(panel))
    res = dc.fit("y ~ x | instruments(z, standardize='entity')", panel, **KEYS)
    assert_allclose(res.loadings.F1, truth, atol=4 / np.sqrt(400))


def test_a_set_loads_only_on_its_own_factors_without_a_second_projection(panel):
    formula = "y ~ x + w | instruments(z, factors=1) + instruments(w, factors=2)"
    loadings = dc.fit(formula, panel, **KEYS, estimator="pooled").loadings
    assert (loadings.loc[3] != 0).to_numpy().tolist() == [[True, False, False], [False, True, True]]


@pytest.mark.parametrize(
    ("formula", "shape"), [("y ~ x", (0, 0)), ("y ~ x | instruments(z, factors=0)", (12, 0))]
)
def test_without_factors_there_are_no_loadings(panel, formula, shape):
    assert dc.fit(formula, panel, **KEYS).loadings.shape == shape


@pytest.mark.parametrize("missing", [0, 0.05])
def test_the_picture_shows_the_instrument_split_by_its_loadings(missing):
    res = dc.fit(IV, make_panel(missing=missing), **KEYS)
    series, periods = net_of_market(res, 5, "z")
    drawn = {k: v[np.isfinite(v)] for k, v in lines(res.entity(5).plot_defactoring("z")).items()}
    assert_allclose(drawn["before defactoring"], series, atol=1e-10)
    common = res.factors.loc[periods] @ res.loadings.loc[5, "z"]
    assert_allclose(drawn["common part"], common, atol=1e-10)
    assert_allclose(drawn["what is left"], series - common, atol=1e-10)


def test_what_is_left_is_the_instrument_that_the_estimator_used(panel):
    res = dc.fit("y ~ x + market(m, lags=0) | instruments(L.z + z)", panel, **KEYS, preset="paper")
    rows, one = res.model_frame().loc[2], res.entity(2)
    left = [lines(one.plot_defactoring(name))["what is left"] for name in ("L.z", "z")]
    instruments = np.column_stack([*left, np.ones(len(rows)), rows.m])
    regressors = np.c_[rows.x, np.ones(len(rows)), rows.m]
    fitted = regressors - residuals(regressors, instruments)
    assert_allclose(np.linalg.lstsq(fitted, rows.y, rcond=None)[0][0], one.params["x"])


def test_a_lag_can_be_drawn_on_given_axes(panel):
    res, ax = dc.fit(IV, panel, **KEYS), pyplot.gca()
    assert res.entity(0).plot_defactoring("L2.w", ax) is ax
    assert_allclose(lines(ax)["before defactoring"], net_of_market(res, 0, "L2.w")[0], atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "variable", "message"),
    [
        ("y ~ x", "x", "no instruments, so nothing was defactored"),
        (IV, "m", "m is a market term.*such as z"),
        (IV, "x", "There is no instrument 'x'"),
    ],
)
def test_what_cannot_be_drawn_is_refused(panel, formula, variable, message):
    with pytest.raises(dc.DcpanelError, match=message):
        dc.fit(formula, panel, **KEYS).entity(0).plot_defactoring(variable)
