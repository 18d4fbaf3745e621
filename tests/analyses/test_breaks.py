"""Tests for breaks, against regressions by hand, published dates, and a known truth."""

import itertools

import breaks as designs
import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import IV, fit, flat, ignoring_warnings, long, make_panel
from numpy.testing import assert_allclose
from scipy import stats

import dcpanel as dc

matplotlib.use("Agg")
from matplotlib import pyplot

pytestmark = ignoring_warnings


def stepping(seed=0, slopes=(1, 2), dates=(40,), n=20, t=80):
    """The slope on x steps through `slopes`. That on m stays the same."""
    rng = np.random.default_rng(seed)
    m, factor = rng.normal(size=(2, t))
    z, error = rng.normal(size=(2, n, t))
    x, slope = z + 0.5 * error, np.array(slopes)[np.searchsorted(dates, np.arange(t), "right")]
    y = (slope + 0.2 * rng.normal(size=(n, 1))) * x + m + 0.5 * factor + error
    return long(y=y, x=x, z=z, m=m)


@pytest.mark.parametrize("estimator", ["mg", "fe"])
def test_by_least_squares_the_regimes_are_the_two_samples_own_fits(estimator):
    res = fit("y ~ x + market(m)", stepping(), estimator=estimator)
    rows = res.break_test(at=40).tidy().set_index("term")
    assert_allclose(rows.before, res.update(subset="t < 40").params[:2])
    assert_allclose(rows.after, res.update(subset="t >= 40").params[:2])
    assert rows.pvalue.x < 0.001 < rows.pvalue.m


@pytest.mark.parametrize("options", [{}, {"preset": "robust"}, {"estimator": "pooled"}])
def test_with_instruments_it_finds_the_date_and_the_slopes(options):
    test = fit("y ~ x + market(m) | instruments(z, factors=0)", stepping(), **options).break_test()
    assert test.pval < 0.01
    earliest, latest = test.date_ranges.iloc[0]
    assert 35 <= earliest <= 40 <= latest <= 45
    assert_allclose(test.tidy().loc[0, ["before", "after"]].astype(float), [1, 2], atol=0.2)
    assert "overstated" in flat(test)


@pytest.mark.parametrize("estimator", ["mg", "cce", "ccep", "fe"])
def test_several_breaks(estimator):
    data = stepping(slopes=(1, 2, 1), dates=(25, 55))
    test = fit("y ~ x", data, estimator=estimator).break_test(breaks=2)
    assert_allclose(test.dates, [25, 55], atol=1)
    assert test.pval < 0.01
    assert_allclose(test.tidy().estimate, [1, -1], atol=0.2)


def test_a_change_has_no_more_stars_than_the_test_allows():
    res = dc.fit("log(GSP) ~ L.log(GSP) + UNEMP", dc.datasets.munnell(), entity="STATE", time="YR")
    found = res.break_test(at=1979)
    assert min(row[-1].pvalue for row in found.summary().rows[::2]) >= found.pval


def test_fixed_effects_dates_minimize_the_sum_of_squares():
    data = make_panel(6, 24, missing=0.1)
    test = fit("y ~ x + w", data, estimator="fe").break_test(breaks=2, trim=0.2)

    def squares(first, stop):
        rows = data[data.t.between(first, stop - 1)]
        within = rows[["y", "x", "w"]] - rows.groupby("id")[["y", "x", "w"]].transform("mean")
        return np.linalg.lstsq(within[["x", "w"]], within.y, rcond=None)[1][0]

    parts = {
        pair: squares(*pair)
        for pair in itertools.combinations(range(1, 26), 2)
        if pair[1] - pair[0] >= 4
    }
    totals = {
        (a, b): parts[1, a] + parts[a, b] + parts[b, 25] for a, b in parts if a >= 5 and b <= 21
    }
    assert tuple(test.dates) == min(totals, key=totals.get)
    assert test.ssr == pytest.approx(min(totals.values()))


def test_the_dates_of_xtbreak(reference):
    """From its README, version 2.2."""
    data = pd.read_stata(reference / "peers" / "xtbreak_US_panel.dta")
    formula = "D.deaths ~ LD.cases + L2D.cases + L3D.cases"
    res = dc.fit(formula, data, entity="ID", time="date", estimator="fe")
    test, times = res.break_test(breaks=4, trim=0.1), res.resids.index.unique("date").sort_values()
    assert list(times.get_indexer(test.dates)) == [7, 14, 46, 53]
    assert round(test.ssr, 2) == 13.88


@pytest.mark.parametrize(
    "name", ["both AR(0.9)", "errors 2.5 times as large from a date", "the same by FE"]
)
@pytest.mark.simulation
def test_without_a_break_it_seldom_rejects(name):
    fits = (designs.NO_BREAK[name](np.random.default_rng(seed)).fit() for seed in range(40))
    tests = [[res.break_test(at=at) for at in (None, 100)] for res in fits]
    rejected = [[search.pval, given.pval, given.tidy().pvalue[0]] for search, given in tests]
    assert (np.less(rejected, 0.05).sum(axis=0) <= stats.binom.ppf(0.999, 40, 0.05)).all()


def test_a_short_last_regime():
    res = fit("y ~ x + market(m)", stepping(slopes=(1, 3), dates=(77,)))
    test = res.break_test(at=77)
    assert test.pval < 0.05
    assert "each term's change takes the other slopes to be constant" in flat(test)
    assert test.tidy().lower[0] < 2 < test.tidy().upper[0]
    fits = (fit("y ~ x + market(m)", stepping(seed, (1, 1))) for seed in range(40))
    assert sum(res.break_test(at=74).pval < 0.05 for res in fits) <= stats.binom.ppf(
        0.999, 40, 0.05
    )


def test_units_labels_and_the_order_of_terms_play_no_part():
    data = make_panel(15, 60)
    first = fit(IV, data, preset="robust").break_test(["x", "m"])
    other = data.assign(id=-data.id, x=1e8 * data.x, m=data.m + 100)
    second = fit(IV, other, preset="robust").break_test(["m", "x"])
    assert (first.dates, first.pval) == (second.dates, second.pval)
    assert_allclose(first.tidy().z, second.tidy().z[::-1], rtol=1e-5)


@pytest.mark.parametrize(
    ("times", "at", "expected"),
    [
        (pd.date_range("2020-01-06", periods=80, freq="7D"), "2020-10-12", "2020-10-12"),
        (pd.date_range("2020-01-06", periods=80, freq="7D"), "2020-10-07", "2020-10-12"),
        (pd.period_range("2000Q1", periods=80, freq="Q"), "2010Q1", "2010Q1"),
        (pd.period_range("2000Q1", periods=80, freq="Q"), 2010, "2010Q1"),
        (pd.RangeIndex(1940, 2020), "1980", "1980"),
    ],
)
def test_a_date_is_the_first_period_of_the_new_regime(times, at, expected):
    data = stepping()
    test = fit("y ~ x", data.assign(t=times[data.t])).break_test(at=at)
    assert test.dates == [times[40]]
    assert f"After = {expected}" in flat(test)


def test_it_plots_exports_and_is_stored(tmp_path):
    res = fit("y ~ x + market(m)", stepping())
    test = res.break_test()
    path = test.plot("x")[0].lines[0].get_ydata()
    assert path[:30].mean() + 0.7 < path[50:].mean()
    pyplot.close("all")
    assert "Change" in test.to_latex()
    assert str(dc.load(test.save(tmp_path / "a"))) == str(test)
    assert dc.load(res.save(tmp_path / "b")).break_test().pval == test.pval


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"at": 0}, "first period of a new regime"),
        ({}, {"at": "soon"}, "not a date"),
        ({}, {"at": 79}, "put a dummy in market"),
        ({}, {"at": 40, "breaks": 2}, "is for a search"),
        ({}, {"breaks": 7}, "do not fit"),
        ({}, {"trim": 15}, "trim"),
        ({}, {"terms": "Intercept"}, "is for slopes"),
        ({}, {"terms": "q"}, "no slope"),
        ({"subset": "t < 15"}, {}, "needs 20 periods"),
        ({"estimator": "cce"}, {"terms": "m"}, "would take up"),
        ({"estimator": "amg"}, {}, "common process"),
    ],
)
def test_what_is_not_sound_is_refused(options, arguments, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit("y ~ x + market(m)", stepping(), **options).break_test(**arguments)


def test_a_shift_in_level_is_no_change_of_slope():
    rejected = 0
    for seed in range(40):
        data = stepping(seed, (1, 1))
        data[["m", "y"]] += np.outer(data.t >= 50, [3, 3 + 4])
        rejected += fit("y ~ x + market(m)", data).break_test("m", at=50).pval < 0.05
    assert rejected <= stats.binom.ppf(0.999, 40, 0.05)


def test_period_dummies_are_refused():
    with pytest.raises(dc.DcpanelError, match="time_effects for period dummies"):
        fit("y ~ x + C(t)", stepping(t=30), estimator="fe").break_test("x", at=15)
