"""The half-panel jackknife."""

import numpy as np
import pytest
from helpers import (
    dynamic,
    fit,
    flat,
    make_panel,
    ols,
)


@pytest.mark.parametrize("options", [{}, {"estimator": "cce", "cce_lags": 1}])
def test_the_jackknife_at_least_halves_the_bias_at_30_periods(options):
    biases = []
    for seed in range(25):
        data = dynamic(np.random.default_rng(seed), 80, 30, loading=float(bool(options)))
        fits = [fit("y ~ L.y + x", data, jackknife=j, **options) for j in (False, True)]
        biases.append([res.params["L.y"] - 0.5 for res in fits])
    plain, corrected = np.mean(biases, axis=0)
    assert abs(corrected) < abs(plain) / 2
    assert ["jackknife=True" in flat(res) for res in fits] == [True, False]


def test_the_jackknife_by_hand():
    data = make_panel(missing=0.1)
    one = data[data.id == 2]
    whole, first, second = (
        ols(p.y, p.x)[0] for p in (one, one[: len(one) // 2], one[len(one) // 2 :])
    )
    found = fit("y ~ x", data, jackknife=True).entity_params.x[2]
    assert found == pytest.approx(2 * whole - (first + second) / 2)
