"""The zero test's t ratios with instruments, and its p-values for single entities."""

import numpy as np
import pytest
from helpers import assert_size, fit, ignoring_warnings, long
from numpy.testing import assert_allclose

from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import defactor
from dcpanel.engine.zero_test import TRatios, t_ratios


@ignoring_warnings
@pytest.mark.parametrize("iv", ["2sls", "fuller"])
def test_the_t_ratios_are_those_of_the_fits_own_estimator(iv):
    rng, entities, periods = np.random.default_rng(0), 5, 64
    a, b, c, own, errors = rng.normal(size=(5, entities, periods))
    x = 0.3 * (a + b + c) + errors + own
    y = 0.5 * x + errors
    count = round(0.6 * periods ** (2 / 3))
    angles = np.pi * np.outer(range(1, count + 1), np.r_[0.5:periods]) / periods
    cosines, total = np.sqrt(2 / count) * np.cos(angles), 0.0
    for i in range(entities):
        z, both = (
            np.transpose([v[i] - v[i].mean() for v in group]) for group in ((a, b, c), (y, x))
        )
        outside = both - z @ np.linalg.pinv(z) @ both
        liml = np.linalg.eigvals(np.linalg.solve(outside.T @ outside, both.T @ both)).min()
        k = liml - 1 / (periods - 4) if iv == "fuller" else 1
        instrument = both[:, 1] - k * outside[:, 1]
        weights = instrument / (instrument @ both[:, 1])
        slope = weights @ both[:, 0]
        total += slope**2 / np.sum((cosines @ (weights * (both @ [1, -slope]))) ** 2)
    res = fit("y ~ x | instruments(a, b, c, factors=0)", long(y=y, x=x, a=a, b=b, c=c), iv=iv)
    assert res.zero_test("x").stat == pytest.approx(total)


def test_the_entities_pvalues_follow_westfall_and_youngs_step_down_rule():
    squares = np.random.default_rng(0).chisquare(1, (200, 6))
    squares[0] = [3.0, 9.0, 0.2, 5.0, 2.9, 1.0]
    expected, remaining, so_far = np.zeros(6), list(range(6)), 0.0
    while remaining:
        top = max(remaining, key=lambda i: squares[0, i])
        share = np.mean([max(draw[remaining]) >= squares[0, top] for draw in squares])
        expected[top] = so_far = max(so_far, share)
        remaining.remove(top)
    tested = np.arange(7) != 2
    assert_allclose(TRatios(squares, tested).adjusted_pvalues(), np.insert(expected, 2, np.nan))


def test_under_the_null_any_entity_is_singled_out_only_as_often_as_the_level_says():
    smallest = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        errors = rng.normal(size=(12, 60)) + rng.normal(size=(12, 1)) * rng.normal(size=60)
        design = Design.of_least_squares(errors, rng.normal(size=(1, 1, 60)))
        ratios = t_ratios(design, defactor(design), 0, np.ones(12, bool), fuller=False)
        smallest.append(ratios.adjusted_pvalues().min())
    assert_size(smallest, 0.05)
    assert_size(smallest, 0.5)
