"""Averages of entity coefficients, with covariances: mean, weighted, trimmed, median, robust."""

import numpy as np
from scipy import special

from dcpanel.engine.covariance.standard_errors import Estimate
from dcpanel.support.arrays import FloatArray

_MOST_STEPS = 1000
_OUTLIER_LEVEL = 1e-4  # so strict, because entities' coefficients have heavier tails than normal
_BIWEIGHT_LIMIT = 4.685  # standard deviations, as in Stata's rreg; beyond it the weight is zero
_NORMAL_SPREAD = 0.6745  # the median absolute deviation of a standard normal variable


def average(
    params: FloatArray, importance: FloatArray, how: str = "mean", trim: float = 0.0
) -> Estimate:
    """Average `params` (N, K) over the entities with positive `importance` (N,), skipping NaN."""
    entities, terms = params.shape
    estimate = np.full(terms, np.nan)
    weights, deviations = np.zeros((entities, terms)), np.zeros((entities, terms))
    members = np.isfinite(params) & (importance > 0)[:, None]
    counts = members.sum(axis=0)
    plain, size = np.zeros(terms, bool), np.count_nonzero(importance)
    if how == "mean" and size > 1 and np.count_nonzero(importance == 1) == size:
        plain = counts == size
        cells = np.ix_(importance > 0, plain)
        estimate[plain], weights[cells] = params[cells].mean(axis=0), 1 / size
        deviations[cells] = (params[cells] - estimate[plain]) / np.sqrt(size * (size - 1))
    for k in np.flatnonzero(counts * ~plain):
        rows = members[:, k]
        values = params[rows, k]
        if len(values) == 1:
            part: _Part = values[0], np.ones(1), np.zeros(1)
        elif how == "mean":
            part = _weighted_mean(values, importance[rows] / importance[rows].sum())
        elif how == "trimmed":
            part = _trimmed_mean(values, trim)
        elif how == "median":
            part = _median(values)
        else:
            part = _robust_mean(values)
        estimate[k], weights[rows, k], deviations[rows, k] = part
    deviations[:, counts < 2] = np.nan
    return Estimate(
        estimate, deviations, weights, np.maximum(np.count_nonzero(weights, axis=0) - 1.0, 1)
    )


def dominant_entities(params: FloatArray) -> dict[int, int]:
    """For each term that has one, the entity whose coefficient dominates the mean.

    It supplies over half of the dispersion, and is farther out than chance would put any of
    N normal coefficients (a Bonferroni outlier test at 0.01%).
    """
    is_known = np.isfinite(params)
    sizes = is_known.sum(axis=0)
    means = np.where(is_known, params, 0).sum(axis=0) / np.maximum(sizes, 1)
    squares = np.where(is_known, params - means, 0) ** 2
    worst, totals = squares.argmax(axis=0), squares.sum(axis=0)
    found = {}
    for k in np.flatnonzero((squares.max(axis=0) > totals / 2) & (sizes >= 4)):
        size = sizes[k]
        critical = special.stdtrit(size - 2, 1 - _OUTLIER_LEVEL / (2 * size)) ** 2
        needed = (size - 1) / size * critical / (size - 2 + critical)
        if squares[worst[k], k] > needed * totals[k]:
            found[int(k)] = int(worst[k])
    return found


# Each returns the estimate, the weights, and deviations whose squares sum to the variance.
_Part = tuple[float, FloatArray, FloatArray]


def _weighted_mean(values: FloatArray, weights: FloatArray) -> _Part:
    """With equal weights, the variance is the Mean Group's.

    Each entity's own deviation stands for its dispersion, which may vary with the weight. But
    one deviation is a poor guide for an entity that makes up much of the variance, so to that
    extent the dispersion of all entities replaces it.
    """
    size = len(values)
    estimate = float(weights @ values)
    concentration = weights @ weights
    leverage = np.maximum(1 - 2 * weights + concentration, np.finfo(float).eps)
    own = (values - estimate) ** 2 / leverage
    heavy = np.maximum(weights**2 / concentration - 1 / size, 0) / (1 - 1 / size)
    dispersion = own + heavy * (values.var(ddof=1) - own)
    return estimate, weights, weights * np.copysign(np.sqrt(dispersion), values - estimate)


def _trimmed_mean(values: FloatArray, trim: float) -> _Part:
    """The variance is Yuen's (1974), from the winsorized values."""
    size = len(values)
    cut = min(int(trim * size), (size - 2) // 2)
    inner = np.argsort(values)[cut : size - cut]
    weights = np.zeros(size)
    weights[inner] = 1 / len(inner)
    winsorized = np.clip(values, values[inner[0]], values[inner[-1]])
    deviations = (winsorized - winsorized.mean()) / np.sqrt(len(inner) * (len(inner) - 1))
    return float(weights @ values), weights, deviations


def _median(values: FloatArray) -> _Part:
    """The variance is Maritz and Jarrett's (1978): the bootstrap's, in closed form."""
    size = len(values)
    estimate = float(np.median(values))
    half = (size + 1) / 2
    weights = np.empty(size)
    weights[np.argsort(values)] = np.diff(special.betainc(half, half, np.arange(size + 1) / size))
    variance = weights @ (values - weights @ values) ** 2
    signs = np.sign(values - estimate)
    return estimate, weights, signs * np.sqrt(variance / max(np.abs(signs).sum(), 1))


def _robust_mean(x: FloatArray) -> _Part:
    """Stata's rreg on a constant: Huber weights, then biweights.

    Its first step, which drops values whose Cook's distance exceeds 1, can drop none here.
    """
    weights = np.ones(len(x))
    estimate = x.mean()
    spread = np.median(np.abs(x - np.median(x)))
    if spread == 0 or len(x) < 3:  # there is no scale to judge an outlier by
        return _median(x)
    for biweights, tolerance in ((False, 0.05), (True, 0.01)):
        for _ in range(_MOST_STEPS):
            before = weights
            errors = x - estimate
            squares = np.minimum((errors / (_BIWEIGHT_LIMIT * spread / _NORMAL_SPREAD)) ** 2, 1)
            if biweights:
                weights = (1 - squares) ** 2
            else:
                weights = 2 * spread / np.maximum(abs(errors), 2 * spread)
            if not weights.any():  # the values lie in clumps, far from their own centre
                return _median(x)
            estimate = weights @ x / weights.sum()
            if np.abs(weights - before).max() < tolerance:
                break
    slopes = (1 - squares) * (1 - 5 * squares)
    slope = slopes.mean()
    if slope <= 0:
        return _median(x)
    scores = weights * (x - estimate)
    correction = (1 + (1 - slope) / (slope * (len(x) - 1))) / slope
    deviations = correction * (scores - scores.mean()) / np.sqrt(len(x) * (len(x) - 1))
    return float(estimate), slopes / slopes.sum(), deviations
