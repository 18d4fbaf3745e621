"""Pesaran and Xie's (2021) CD* in plain loops."""

import itertools

import numpy as np
import pytest
from helpers import KEYS, long
from scipy import stats

import dcpanel as dc


@pytest.mark.parametrize("factors", [1, 2])
def test_the_corrected_cd_by_hand(factors):
    rng, n, t = np.random.default_rng(0), 12, 40
    y = rng.normal(1, 0.7, (n, factors)) @ rng.normal(size=(factors, t))
    y += rng.uniform(0.5, 1.5, (n, 1)) * rng.normal(size=(n, t)) + rng.normal(size=(n, 1))

    centered = y - y.mean(axis=1, keepdims=True)
    loadings = np.sqrt(n) * np.linalg.svd(centered)[0][:, :factors]
    left = centered - loadings @ loadings.T @ centered / n
    correlations = [np.corrcoef(a, b)[0, 1] for a, b in itertools.combinations(left, 2)]
    cd = np.sqrt(2 * t / (n * (n - 1))) * sum(correlations)
    sigma = left.std(axis=1)
    phi = sum(loadings[i] / sigma[i] for i in range(n)) / n
    theta = 1 - sum((1 - sigma[i] * phi @ loadings[i]) ** 2 for i in range(n)) / n
    expected = (cd + np.sqrt(t / 2) * theta) / (1 - theta)

    found = dc.cd_test(long(y=y), "y", **KEYS, kind="star", factors=factors)
    assert (found.stat, found.pval) == pytest.approx((expected, 2 * stats.norm.sf(abs(expected))))
