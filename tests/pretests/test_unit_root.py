"""Pesaran's (2007) CIPS as a loop of statsmodels' regressions."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import KEYS, long

import dcpanel as dc


def t_ratios(y, lags, trends):
    mean, used = y.mean(axis=0), np.arange(lags + 1, y.shape[1])

    def change(series, lag):
        return series[used - lag] - series[used - lag - 1]

    shared = [mean[used - 1], *(change(mean, j) for j in range(lags + 1))]
    shared += [used**power for power in range(trends)]
    ratios = []
    for own in y:
        regressors = [own[used - 1], *(change(own, j) for j in range(1, lags + 1)), *shared]
        ratios.append(sm.OLS(change(own, 0), np.transpose(regressors)).fit().tvalues[0])
    return np.array(ratios)


@pytest.mark.parametrize(("deterministic", "lags"), [("none", 0), ("drift", 1), ("trend", 2)])
def test_cips_is_the_mean_t_ratio_of_the_augmented_regressions(deterministic, lags):
    y = np.random.default_rng(0).normal(size=(6, 30)).cumsum(axis=1)
    ratios = t_ratios(y, lags, ["none", "drift", "trend"].index(deterministic))
    found = dc.cips_test(long(y=y), "y", **KEYS, lags=lags, deterministic=deterministic)
    assert found.stat == pytest.approx(ratios.mean())


@pytest.mark.parametrize(
    ("deterministic", "trends", "low", "high"),
    [("none", 0, -6.12, 4.16), ("drift", 1, -6.19, 2.61), ("trend", 2, -6.42, 1.70)],
)
def test_short_entities_ratios_are_clipped_at_pesarans_limits(deterministic, trends, low, high):
    y = np.random.default_rng(0).normal(size=(6, 12)).cumsum(axis=1)
    y[0] = 0.1 * y[0] + (-1.0) ** np.arange(12)
    y[1] = 0.001 * y[1] + 1.5 ** np.arange(12) / 50
    ratios = t_ratios(y, 0, trends)
    assert ratios.min() < low < high < ratios.max()
    found = dc.cips_test(long(y=y), "y", **KEYS, lags=0, deterministic=deterministic)
    assert found.stat == pytest.approx(ratios.clip(low, high).mean())
