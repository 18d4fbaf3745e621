"""Dumitrescu and Hurlin's (2012) statistics in plain loops, and the panels that are drawn."""

import numpy as np
import pytest
from helpers import KEYS, assert_size, long, ols
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.pretests import granger
from dcpanel.simulation.designs import autoregress


def past(values, lags):
    return [values[lags - k : -k] for k in range(1, lags + 1)]


def residuals(y, regressors):
    *slopes, constant = ols(y, *regressors)
    return y - np.dot(slopes, regressors) - constant


def wald(y, x, lags):
    without = np.sum(residuals(y[lags:], past(y, lags)) ** 2)
    within = np.sum(residuals(y[lags:], past(y, lags) + past(x, lags)) ** 2)
    return (without - within) / (within / (len(y) - 3 * lags - 1))


def feedback(seed, entities, periods):
    """x shares y's shocks, as a dividend yield does a return's, but does not lead y."""
    rng = np.random.default_rng(seed)
    shocks, own = rng.normal(size=(2, entities, periods))
    shocks += 0.5 * rng.normal(size=periods)
    return shocks, autoregress(0.3 * own - shocks, 0.7)


@pytest.mark.parametrize("lags", [1, 3])
def test_the_three_statistics_by_hand(lags):
    n, t, k = 6, 25, lags
    y, x = feedback(0, n, t)
    mean = np.mean([wald(y[i], x[i], k) for i in range(n)])
    factor = np.sqrt(n / (2 * k) * (t - 3 * k - 5) / (t - 2 * k - 3))
    expected = {
        "W-bar": mean,
        "Z-bar": np.sqrt(n / (2 * k)) * (mean - k),
        "Z-tilde": factor * ((t - 3 * k - 3) / (t - 3 * k - 1) * mean - k),
    }
    found = dc.granger_test("y ~ x", long(y=y, x=x), **KEYS, lags=lags, draws=19)
    assert found.tidy().stat.to_dict() == pytest.approx(expected)
    assert found.stat == pytest.approx(expected["Z-tilde"])


def test_with_unequal_lengths_z_tilde_has_each_entitys_own_moments():
    y, x = feedback(0, 4, 30)
    k, excess, variance = 2, 0.0, 0.0
    for i in range(4):
        t = 30 - 5 * i - k  # as in the paper, the periods that the regression uses
        excess += wald(y[i, 5 * i :], x[i, 5 * i :], k) - k * (t - 2 * k - 1) / (t - 2 * k - 3)
        variance += (
            2 * k * (t - 2 * k - 1) ** 2 * (t - k - 3) / ((t - 2 * k - 3) ** 2 * (t - 2 * k - 5))
        )
    found = dc.granger_test("y ~ x", long(y=y, x=x).query("t >= 5 * id"), **KEYS, lags=k, draws=19)
    assert found.stat == pytest.approx(excess / np.sqrt(variance))


@pytest.mark.simulation
def test_the_bootstrap_keeps_its_size_when_x_follows_the_shocks_to_y():
    """With a more persistent x it rejects too often, as the manual says."""
    pvalues = []
    for seed in range(150):
        y, x = feedback(seed, 60, 40)
        pvalues.append(dc.granger_test("y ~ x", long(y=y, x=x), **KEYS, draws=19, seed=seed).pval)
    assert_size(pvalues, 0.05)
    assert_size(pvalues, 0.5)


@pytest.mark.parametrize("lags", [1, 2])
def test_a_draw_is_both_fitted_equations_with_one_sign_for_each_periods_shocks(lags, monkeypatch):
    series, drawn = np.stack(feedback(0, 3, 30), axis=1), []

    def record(series, rows, lags, panels):
        drawn.extend(np.split(series, panels))
        return np.zeros((panels, 3))

    monkeypatch.setattr(granger, "statistics", record)
    monkeypatch.setattr(granger, "_more_persistent", lambda params, *_: params)
    granger.under_the_null(series, np.ones((3, 30), bool), lags, 4, 0)

    def equations(y, x):
        return (y[lags:], past(y, lags)), (x[lags:], past(y, lags) + past(x, lags))

    signs = []  # by draw, entity, variable and period
    for panel in drawn:
        assert_allclose(panel[..., :lags], series[..., :lags])
        for observed, new in zip(series, panel, strict=True):
            pairs = zip(equations(*observed), equations(*new), strict=True)
            for (values, terms), (new_values, new_terms) in pairs:
                *slopes, constant = ols(values, *terms)
                shocks = new_values - np.dot(slopes, new_terms) - constant
                signs.append(shocks / residuals(values, terms))
    signs = np.reshape(signs, (4, 3 * 2, 30 - lags))
    assert_allclose(signs, np.sign(signs[:, :1]).repeat(3 * 2, axis=1))
    assert len(np.unique(np.sign(signs[:, 0]), axis=0)) == 4
