"""Swamy's (1970) random coefficients, with a mean that follows the entities' characteristics.

An entity's estimates are its true slopes plus `Noise`. The true slopes are a regression on its
characteristics, plus a deviation with one variance for each term. The equations of restricted
likelihood give those variances, and the best linear predictor then gives the slopes. All terms are
shrunk together, because the errors of collinear terms cancel, and shrinking each alone undoes that.

In those equations no standard error counts as less than half the median one. Otherwise a few
stablecoins, whose slopes are zero to three decimals, would show that every asset's slope is zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dcpanel.engine.covariance.student import Variances, satterthwaite
from dcpanel.engine.linalg import cross, orthonormalize, products, reciprocal
from dcpanel.results.shrinkage.noise import Noise
from dcpanel.support.arrays import BoolArray, FloatArray

_FLOOR = 0.25  # of the median sampling variance; chosen on the backtests in benchmarks/shrinkage.py
_SOME_LEVERAGE = 0.25  # which any entity may have
_ROUNDS = 10
_MOST_STEPS = 100
_SETTLED = 0.02  # a step in every variance, as a share of its standard error


@dataclass(frozen=True)
class Shrinkage:
    """For N entities with K slopes and P characteristics, of which the first is the constant."""

    params: FloatArray  # (N, K)
    cov: FloatArray  # (N, K, K) of their errors
    variances: FloatArray  # (K,) of the true slopes, around what the characteristics predict
    reliability: FloatArray  # (K,): the median weight on an entity's own estimate of that term
    determinants: FloatArray  # (K, P)
    determinant_errors: FloatArray  # (K, P)
    determinant_df: FloatArray  # (K, P)
    settled: bool


def shrink(estimates: FloatArray, noise: Noise, characteristics: FloatArray) -> Shrinkage:
    """`estimates` (N, K) are NaN where not identified, and `characteristics` is (N, P)."""
    model = _Model(estimates, noise, characteristics)
    variances, last, share = model.start, np.zeros(estimates.shape[1]), 1.0
    for _ in range(_MOST_STEPS):
        population = _Population(model, variances)
        step = np.maximum(variances + population.scoring_step(), 0) - variances
        sizes = step * np.sqrt(population.information.diagonal())
        if settled := bool(np.abs(sizes).max() < _SETTLED):
            break
        if sizes @ last < 0:  # full steps can circle the solution
            share /= 2
        variances, last = variances + share * step, sizes
    return _predict(model, population, noise, settled)


class _Model:
    """The data, in units of each term's median standard error."""

    def __init__(self, estimates: FloatArray, noise: Noise, characteristics: FloatArray) -> None:
        entities, terms = estimates.shape
        self.known = known = np.isfinite(estimates)
        self.both = known[:, :, None] & known[:, None]
        typical = _quantile(np.where(known, noise.own.diagonal(0, 1, 2), np.nan), 1 / 2)
        self.unit = unit = np.sqrt(np.where(typical > 0, typical, 1))
        self.estimates = np.nan_to_num(estimates) / unit
        self.own = noise.own / np.outer(unit, unit) * self.both
        self.shared = noise.shared / unit[:, None] * known[..., None]
        low, high = (_quantile(estimates / unit, share) for share in (1 / 6, 5 / 6))
        self.start = np.maximum(((high - low) / 2) ** 2 - 1, 0.1)

        # An orthonormal basis keeps characteristics in large units from costing digits.
        basis, self.triangle = np.linalg.qr(characteristics)
        self.regressors = (np.eye(terms)[..., None] * basis[:, None, None]).reshape(
            entities, terms, -1
        )
        # The part of the shared error that moves like entities alike is no part of their spread.
        weights = known / (self.start + np.maximum(self.own.diagonal(0, 1, 2), _FLOOR))
        weighted = weights.T[:, None] * basis.T
        slopes = np.linalg.solve(weighted @ basis, weighted @ self.shared.swapaxes(0, 1))
        self.alike = (basis @ slopes).swapaxes(0, 1) * known[..., None]
        self.spread = self.own + products(self.shared - self.alike)
        spread = self.spread.diagonal(0, 1, 2)
        self.floor = _without_spokesmen(np.maximum(spread, _FLOOR), known, basis) - spread

    def precision(self, noise: FloatArray, variances: FloatArray) -> FloatArray:
        """The inverse (N, K, K) of `noise` plus `variances`, over the terms that are known."""
        added = np.where(self.known, variances, 1)[..., None] * np.eye(self.known.shape[1])
        return _inverse(noise + added) * self.both


def _without_spokesmen(noise: FloatArray, known: BoolArray, basis: FloatArray) -> FloatArray:
    """The `noise` (N, K), raised for an entity so precise that it would speak for its group.

    Nothing could then show that the others differ from it. So in the regression on the `basis` of
    the characteristics, its leverage is held to twice what it has with equal weights.
    """
    most = np.maximum(2 * (basis**2).sum(axis=1), _SOME_LEVERAGE)[:, None]
    for _ in range(_ROUNDS):
        weighted = basis.T * np.sqrt(known / noise).T[:, None]
        leverage = np.minimum((orthonormalize(weighted) ** 2).sum(axis=1).T, 1 - 1e-9)
        if (leverage <= 1.01 * most).all():
            break
        noise = noise * np.maximum(leverage / (1 - leverage) * (1 - most) / most, 1)
    return noise


class _Population:
    """The regression on the characteristics, given the `variances` of the true slopes."""

    def __init__(self, model: _Model, variances: FloatArray) -> None:
        self.variances = variances
        precision = model.precision(model.spread, variances + model.floor)
        weighted = precision @ model.regressors
        flat = weighted.reshape(-1, weighted.shape[2])
        self.cov = _inverse(model.regressors.reshape(flat.shape).T @ flat)
        self.weights = self.cov @ flat.T  # (K * P, N * K), on all the estimates
        self.coefficients = self.weights @ model.estimates.ravel()
        resids = model.estimates - model.regressors @ self.coefficients
        pulls = (precision @ resids[..., None])[..., 0]
        left = precision - cross(self.weights.T.reshape(weighted.shape), weighted)
        # The floor is in the weights, but not in the data.
        expected = left.diagonal(0, 1, 2) - (left**2 @ model.floor[..., None])[..., 0]
        self._gradient = (pulls**2 - expected).sum(axis=0) / 2
        self.information = (left**2).sum(axis=0) / 2

    def scoring_step(self) -> FloatArray:
        """Fisher's, for the variances that are not held at zero."""
        free = (self.variances > 0) | (self._gradient > 0)
        step = np.zeros(len(free))
        step[free] = _inverse(self.information[np.ix_(free, free)]) @ self._gradient[free]
        return step

    def likely_variances(self) -> tuple[FloatArray, FloatArray]:
        """The mean and variance (K,) of each variance, given that none is negative.

        An estimate of zero only says that a variance is small beside the median entity's noise.
        Taken at its word, it would overrule entities that know their slopes far better.
        """
        errors = np.sqrt(_inverse(self.information).diagonal())
        z = self.variances / errors + np.minimum(self._gradient, 0) * errors * (self.variances == 0)
        mills = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
        return errors * (z + mills), errors**2 * (1 - mills * (z + mills))


def _predict(model: _Model, population: _Population, noise: Noise, settled: bool) -> Shrinkage:
    variances, doubts = population.likely_variances()
    # An entity that has less of the shared error than its peers has no more noise for that.
    overlap = (model.shared * model.alike).sum(axis=2) * reciprocal((model.alike**2).sum(axis=2))
    unlike = model.shared - np.clip(overlap, 0, 1)[..., None] * model.alike
    precision = model.precision(model.own + products(unlike), variances)
    on_own = variances[:, None] * precision
    on_peers = np.eye(len(variances)) - on_own
    centre = model.regressors @ population.coefficients
    params = centre + (on_own @ (model.estimates - centre)[..., None])[..., 0]

    shared_in_centre = population.weights @ model.shared.reshape(model.known.size, -1)
    through_centre = on_peers @ model.regressors
    cov = (
        cross(on_peers * variances, on_peers)  # the entity's true deviation
        + cross(on_own @ model.own, on_own)  # its own noise
        + cross(through_centre @ population.cov, through_centre)  # that of the regression
        + products(on_own @ model.shared + through_centre @ shared_in_centre)  # the shared error
        + cross(
            on_peers * (doubts * precision.diagonal(0, 1, 2))[:, None], on_peers
        )  # the variances'
    )

    unit, weights = model.unit, np.where(model.known, on_own.diagonal(0, 1, 2), np.nan)
    to_typed = np.kron(np.diag(unit), np.linalg.inv(model.triangle))
    freedom = np.maximum(model.known.sum(axis=0) - len(model.triangle), 1)
    between = ((to_typed @ population.cov) * to_typed).sum(axis=1).reshape(len(unit), -1)
    of_shocks = ((to_typed @ shared_in_centre) ** 2).sum(axis=1).reshape(between.shape)
    if len(model.triangle) > 1:
        on_estimates = (to_typed @ population.weights).reshape(-1, *model.known.shape) / unit
        of_shocks = np.maximum(
            of_shocks, noise.between_entities(on_estimates).reshape(between.shape)
        )
    return Shrinkage(
        params=params * unit,
        cov=cov * np.outer(unit, unit),
        variances=population.variances * unit**2,
        reliability=np.clip(_quantile(weights, 1 / 2), 0, 1),
        determinants=(to_typed @ population.coefficients).reshape(between.shape),
        determinant_errors=np.sqrt(between + of_shocks),
        determinant_df=satterthwaite(
            between + of_shocks, Variances(between, freedom[:, None] + 0 * between)
        ),
        settled=settled,
    )


def _quantile(values: FloatArray, share: float) -> FloatArray:
    """Of each column, without its NaNs. numpy's own takes longer than a small panel's fit."""
    places = (np.isfinite(values).sum(axis=0) * share).astype(int)
    return np.sort(values, axis=0)[places, np.arange(values.shape[1])]


def _inverse(matrices: FloatArray) -> FloatArray:
    """Of covariances whose scales may differ by many orders of magnitude."""
    unit = reciprocal(np.sqrt(np.abs(matrices.diagonal(0, -2, -1))))
    scales = unit[..., :, None] * unit[..., None, :]
    return np.linalg.inv(matrices * scales + 1e-13 * np.eye(matrices.shape[-1])) * scales
