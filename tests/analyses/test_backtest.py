"""Backtests, and windows that expand."""

import matplotlib
import numpy as np
import pytest
from helpers import fit, flat, ignoring_warnings, make_panel
from numpy.testing import assert_allclose

import dcpanel as dc

matplotlib.use("Agg")
from matplotlib import pyplot

pytestmark = ignoring_warnings


@pytest.mark.parametrize("window", [None, 20])
def test_it_is_the_loop_by_hand(window):
    data = make_panel(missing=0.05)
    found = fit("y ~ x + market(m)", data).backtest(25, 10, window=window, by="g")
    squares = 0
    for last in (25, 35):
        past = data[data.t.between(last - (window or last) + 1, last)]
        res, new = fit("y ~ x + market(m)", past), data[data.t.between(last + 1, last + 10)]
        means = past.groupby("id").mean(numeric_only=True).loc[new.id].set_axis(new.index)
        mean = means.y + (new[["x", "m"]] - means[["x", "m"]]) @ res.params[["x", "m"]]
        predictions = [means.y, res.predict(new), res.shrink("g").predict(new), mean]
        squares += np.array([((new.y - each) ** 2).sum() for each in predictions])
    assert_allclose(found.rsquared[["own", "shrunk", "mean"]], 1 - squares[1:] / squares[0])
    assert len(found.tidy()) == (data.t > 25).sum()
    assert (found.by_entity.shape, found.by_period.shape) == ((12, 3), (15, 3))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ L.y + scale(x) + winsorize(w, 0.1) + market(m) | instruments(z, w, lags=1)", {}),
        ("y ~ L.y + poly(x, 2)", {"estimator": "cce"}),
        ("y ~ x + F.w", {"subset": "z > -3"}),
    ],
)
def test_nothing_of_later_periods_reaches_the_fit(formula, options):
    """With other outcomes in the test period, and other data after it, no prediction moves."""
    data = make_panel(15, 50)
    other, noise = data.copy(), np.random.default_rng(0).uniform(1, 50, len(data))
    other.loc[data.t >= 41, "y"] += noise[data.t >= 41]
    other.loc[data.t > 42, ["x", "w", "z"]] += noise[data.t > 42, None]
    found = []
    for each in (data, other):
        res = fit(formula, each, **options)
        start = res.resids.index.unique("t").sort_values().get_loc(41)
        found.append(res.backtest(start, 5, by="g").tidy().query("t == 41").drop(columns="actual"))
    assert len(found[0]) >= 10
    assert_allclose(*found, rtol=1e-9)


def test_it_prints_plots_saves_and_runs_in_parallel(tmp_path):
    data = make_panel().query("id > 0 or t > 33")
    res = fit("y ~ x", data)
    found = res.backtest(30, 5)
    assert "forecasts only if every regressor is lagged" in flat(found)
    assert "Left out: 7 rows" in flat(found)
    assert found.plot().lines[1].get_ydata()[-1] == pytest.approx(found.rsquared.own)
    pyplot.close("all")
    assert str(dc.load(found.save(tmp_path / "a"))) == str(found)
    loaded = dc.load(res.save(tmp_path / "b"))
    assert_allclose(loaded.backtest(30, 5, data=data, n_jobs=2).rsquared, found.rsquared)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 40}, "leaves none"),
        ({"start": 0.5}, "start"),
        ({"start": 30, "step": 0}, "step"),
        ({"start": 30, "window": 2}, "longer window"),
        ({"start": 30, "by": "x"}, "changes within"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit("y ~ x + w", make_panel()).backtest(**arguments)


def test_windows_can_expand():
    res = fit("y ~ x", make_panel())
    found = res.rolling(20, 10, expanding=True)
    assert list(found.nobs) == [240, 360, 480]
    assert_allclose(found.params.loc[30], res.update(subset="t <= 30").params)
    assert "expand from 20 periods" in flat(found)
