"""Westerlund's (2007) statistics in plain loops, and the panels that his bootstrap draws."""

import numpy as np
import pytest
from helpers import KEYS, assert_size, long, ols
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.pretests import cointegration
from dcpanel.simulation.designs import autoregress


def bartlett(values, window):
    total = 0.0
    for s, first in enumerate(values):
        for t, second in enumerate(values):
            total += max(1 - abs(s - t) / (window + 1), 0) * first * second
    return total / len(values)


def one_entity(y, xs, lags, leads, trends, window):
    """The speed, its standard error, the errors' variance, their freedom, and Westerlund's a(1)."""
    dy, dxs = np.diff(y, prepend=np.nan), np.diff(xs, prepend=np.nan)

    def levels_and_past(t):
        past = [dy[t - j] for j in range(1, lags + 1)]
        return [y[t - 1], *xs[:, t - 1], *past, *[1, t][:trends]]

    def changes_in_x(t):
        return [dx[t - j] for dx in dxs for j in range(-leads, lags + 1)]

    used = range(lags + 1, len(y) - leads)
    regressors = np.array([levels_and_past(t) + changes_in_x(t) for t in used])
    params, (squares,), *_ = np.linalg.lstsq(regressors, dy[used], rcond=None)
    freedom = len(used) - len(params)
    variance = squares / freedom
    error = np.sqrt(variance * np.linalg.inv(regressors.T @ regressors)[0, 0])
    on_levels = params[: len(levels_and_past(used[0]))]
    u = [dy[t] - on_levels @ levels_and_past(t) for t in range(lags + 1, len(y))]
    moves = dy[1:] - (dy[1:].mean() if trends == 2 else 0)
    scale = np.sqrt(bartlett(u, window) / bartlett(moves, window))
    return params[0], error, variance, freedom, scale


def westerlund(entities):
    speed, error, variance, freedom, scale = np.transpose(entities)
    weights = variance / error**2
    pooled = np.average(speed / scale, weights=weights)
    return {
        "Gt": np.mean(speed / error),
        "Ga": np.mean(freedom * speed / scale),
        "Pt": pooled / np.sqrt(np.mean(variance / scale**2) / weights.sum()),
        "Pa": freedom.mean() * pooled,
    }


@pytest.mark.parametrize("starts", [[0] * 5, [0, 0, 3, 6, 11]], ids=["balanced", "late starts"])
@pytest.mark.parametrize(
    ("lags", "leads", "deterministic", "window"),
    [(0, 0, "none", 1), (1, 0, "drift", None), (2, 1, "trend", 5)],
)
def test_the_four_statistics_by_hand(starts, lags, leads, deterministic, window):
    x, w, gap = np.random.default_rng(0).normal(size=(3, 5, 45))
    x, w = x.cumsum(axis=1), w.cumsum(axis=1)
    y = x - w + autoregress(gap, 0.7) * np.c_[1:6]
    data = long(y=y, x=x, w=w)
    options = {"lags": lags, "leads": leads, "deterministic": deterministic, "window": window}
    found = dc.cointegration_test(
        "y ~ x + w", data[data.t >= np.take(starts, data.id)], **KEYS, **options, draws=19
    )
    trends = ["none", "drift", "trend"].index(deterministic)
    window = window or int(4 * (45 / 100) ** (2 / 9))
    entities = [
        one_entity(y[i, start:], np.array([x[i], w[i]])[:, start:], lags, leads, trends, window)
        for i, start in enumerate(starts)
    ]
    assert found.tidy().stat.to_dict() == pytest.approx(westerlund(entities))


def unrelated_levels(seed, entities, periods):
    """The changes in y follow their own past and the changes in x. One factor is in all of them."""
    rng = np.random.default_rng(seed)
    errors, steps = rng.normal(size=(2, entities, periods))
    errors += rng.normal(size=periods)
    return autoregress(errors + 0.5 * steps, 0.7).cumsum(axis=1), steps.cumsum(axis=1)


def test_the_bootstrap_keeps_its_size_when_the_changes_in_y_are_autocorrelated():
    pvalues = []
    for seed in range(100):
        y, x = unrelated_levels(seed, 10, 40)
        test = dc.cointegration_test("y ~ x", long(y=y, x=x), **KEYS, draws=19, seed=seed)
        pvalues.append(test.tidy().pval)
    for of_one_statistic in np.transpose(pvalues):
        assert_size(of_one_statistic, 0.05)
        assert_size(of_one_statistic, 0.5)


@pytest.mark.parametrize(("lags", "leads"), [(1, 0), (2, 1)])
def test_a_draw_is_the_fitted_short_run_with_one_sign_for_each_periods_shocks(lags, leads):
    series, drawn = np.stack(unrelated_levels(0, 3, 30), axis=1), []

    class Recording(cointegration.Model):
        def statistics(self, series, rows, panels=1):
            drawn.extend(np.split(series, panels))
            return super().statistics(series, rows, panels)

    Recording(lags, leads, 1, 2).under_the_null(series, np.ones((3, 30), bool), 4, 0)
    used = np.arange(lags + 1, 30 - leads)

    def short_run(levels):
        dy, dx = np.diff(levels, prepend=np.nan)
        past = [dy[used - j] for j in range(1, lags + 1)]
        return dy[used], np.array(past + [dx[used - j] for j in range(-leads, lags + 1)])

    signs = []  # by draw, entity, variable and period
    for panel in drawn:
        for observed, new in zip(series, panel, strict=True):
            (dy, terms), (new_dy, new_terms) = short_run(observed), short_run(new)
            *slopes, drift = ols(dy, *terms)
            signs.append((new_dy - slopes @ new_terms) / (dy - slopes @ terms - drift))
            dx, new_dx = np.diff(observed[1]), np.diff(new[1])
            signs.append((new_dx / (dx - dx.mean()))[used - 1])
    signs = np.reshape(signs, (4, 3 * 2, len(used)))
    assert_allclose(signs, np.sign(signs[:, :1]).repeat(3 * 2, axis=1))
    assert len(np.unique(np.sign(signs[:, 0]), axis=0)) == 4
