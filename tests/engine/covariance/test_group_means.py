"""The variances of the median and of the robust mean, each worked out in another way."""

import itertools

import numpy as np
import pytest

from dcpanel.engine.covariance.group_means import average


def estimate_and_variance(values, how):
    found = average(values[:, None], np.ones(len(values)), how)
    return found.params.item(), np.sum(found.influence**2)


def test_the_medians_variance_is_that_over_all_resamples():
    values = np.array([0.3, -1.0, 4.0, 0.9, 1.5])
    medians = np.median(list(itertools.product(values, repeat=5)), axis=1)
    assert estimate_and_variance(values, "median") == pytest.approx((0.9, medians.var()))


def test_the_robust_mean_takes_the_steps_of_statas_rreg():
    values = np.r_[np.random.default_rng(0).normal(size=17), 3.0, 5.0, 9.0]
    size, mad = len(values), np.median(np.abs(values - np.median(values)))

    def scaled(errors):
        return np.clip(errors / (4.685 * mad / 0.6745), -1, 1)

    def huber(errors):
        return np.minimum(1, 2 * mad / np.abs(errors))

    def biweights(errors):
        return (1 - scaled(errors) ** 2) ** 2

    mean, weights = values.mean(), np.ones(size)
    for weigh, tolerance in ((huber, 0.05), (biweights, 0.01)):
        moved = np.inf
        while moved >= tolerance:
            errors = values - mean
            moved, weights = np.abs(weigh(errors) - weights).max(), weigh(errors)
            mean = np.average(values, weights=weights)
    a = np.mean((1 - scaled(errors) ** 2) * (1 - 5 * scaled(errors) ** 2))
    error = (1 + (1 - a) / (a * (size - 1))) / a * np.std(weights * (values - mean), ddof=1)
    assert estimate_and_variance(values, "robust") == pytest.approx((mean, error**2 / size))
