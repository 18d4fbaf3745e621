"""Hausman's test."""

import numpy as np
import pytest
from helpers import (
    ECM,
    fit,
    long,
    quietly,
)

import dcpanel as dc


@pytest.mark.parametrize(
    ("n", "spread", "low", "high"), [(30, 0.0, 0.0, 0.12), (90, 1.0, 0.7, 1.0)]
)
def test_hausman_size_and_power(n, spread, low, high):
    rejected = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rho = rng.uniform(0.2, 0.8, n)
        # Under the alternative, the entities that adjust fast have a larger long run.
        x, y = rng.normal(size=(2, n, 80))
        x = x.cumsum(axis=1)
        for t in range(1, 80):
            y[:, t] += rho * y[:, t - 1] + (1 - rho) * (1 + spread * (0.5 - rho)) * x[:, t]
        data = long(y=y[:, 10:], x=x[:, 10:])
        if spread:
            data["y"] += spread * (data.id < 30) * data.x
        with quietly():
            rejected.append(dc.hausman(fit(ECM, data), fit(ECM, data, estimator="pmg")).pval < 0.05)
    assert low <= np.mean(rejected) <= high


def test_hausman_by_hand(panel):
    iv, least_squares = (
        fit(f"y ~ x{z}", panel, estimator="pooled") for z in (" | instruments(w)", "")
    )
    gap = (iv.params - least_squares.params)["x"]
    expected = gap**2 / (iv.std_errors**2 - least_squares.std_errors**2)["x"]
    assert dc.hausman(iv, least_squares).stat == pytest.approx(expected)
    assert "Swap" in dc.hausman(least_squares, iv).reason
