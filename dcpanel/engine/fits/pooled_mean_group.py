"""The long-run coefficients of Pesaran, Shin and Smith's (1999) Pooled Mean Group estimator."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from dcpanel.engine.linalg import (
    end_to_end,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    reciprocal,
)
from dcpanel.support.arrays import FloatArray, IntArray

_MOST_STEPS = 2000
_MOST_HALVINGS = 30
_STEP_SHARE = 0.7  # full steps can circle a peak that is sharper than the information says
_MOST_CANDIDATES = 100
_FURTHER_STARTS = 3
_RUNAWAY = 1e8  # times the level; a long run beyond this is on its way to infinity

# Distances in standard errors.
_TOLERANCE = 1e-9  # a shorter step ends a search
_SAME = 1e-3  # two searches that end this close have found the same peak
_APART = 3  # a start within this distance of a peak would lead to it again


@dataclass(frozen=True)
class LongRun:
    params: FloatArray
    cov: FloatArray  # from the information matrix
    loglik: float
    weights: FloatArray  # (N,): each entity's share of the information

    def is_near(self, params: FloatArray, std_errors: float = _APART) -> bool:
        return bool((np.abs(params - self.params) < std_errors * np.sqrt(np.diag(self.cov))).all())


def likelihood_peaks(series: FloatArray, counts: IntArray) -> list[LongRun]:
    """The peaks of the likelihood of change = speed_i (level - x'theta) + error, highest first.

    `series` (N, K + 2, R) holds the level, x and the change, all net of the short-run terms. The
    search starts from three consistent guesses, and then from the likeliest of the entities' own
    long runs. The list is empty if it never converges.
    """
    model = _Likelihood(series[:, 0], series[:, 1:-1], series[:, -1], counts)
    stacked = end_to_end(series[:, :-1])
    static = least_squares_weights(stacked[None, 1:])[0] @ stacked[0]
    dynamic = least_squares_weights(stacked[None])[0] @ model.change.ravel()
    own = np.einsum("nkr,nr->nk", least_squares_weights(series[:, :-1]), model.change)
    ratios = -own[:, 1:] * reciprocal(own[:, :1])
    peaks: list[LongRun] = []

    def search(start: FloatArray) -> None:
        peak = model.climb(start)
        if peak and not any(peak.is_near(each.params, _SAME) for each in peaks):
            peaks.append(peak)

    for start in (static, -dynamic[1:] * reciprocal(dynamic[:1]), np.median(ratios, axis=0)):
        search(start)
    if not peaks:
        return []
    candidates = ratios[:: math.ceil(len(ratios) / _MOST_CANDIDATES)]
    heights = np.array([model.at(candidate) for candidate in candidates])
    elsewhere = (
        candidates[k]
        for k in np.argsort(-heights)
        if not any(peak.is_near(candidates[k]) and peak.loglik >= heights[k] for peak in peaks)
    )
    for start in itertools.islice(elsewhere, _FURTHER_STARTS):
        search(start)
    return sorted(peaks, key=lambda peak: -peak.loglik)


def unexplained_shares(series: FloatArray, lengths: FloatArray) -> FloatArray:
    """What each entity's own regression leaves of its change, whose full `lengths` are given."""
    left = project_out(orthonormalize(series[:, :-1]), series[:, -1:])
    return norms(left)[:, 0] * reciprocal(lengths)


@dataclass(frozen=True)
class _Likelihood:
    """The log likelihood of a long run, with each entity's speed and variance at their best."""

    level: FloatArray  # (N, R)
    x: FloatArray  # (N, K, R)
    change: FloatArray  # (N, R)
    counts: IntArray

    def at(self, params: FloatArray) -> float:
        variance = np.maximum(norms(self._fit(params)[2]) ** 2 / self.counts, 1e-300)
        return float(-self.counts @ (np.log(2 * np.pi * variance) + 1) / 2)

    def climb(self, params: FloatArray) -> LongRun | None:
        """Gauss-Newton steps, each halved until it does not go downhill."""
        height = self.at(params)
        for _ in range(_MOST_STEPS):
            direction, speed, errors = self._fit(params)
            sigma = norms(errors) / np.sqrt(self.counts)
            if not (sigma > 1e-12 * norms(self.change)).all():
                return None
            # A move along an entity's own distance from the long run only changes its speed.
            weighted = self.x * (speed / sigma)[:, None, None]
            net = weighted - (weighted @ direction[..., None]) * direction[:, None]
            root = least_squares_weights(end_to_end(net)[None])[0]
            if not (norms(root) > 0).all():
                return None
            step = -root @ (errors / sigma[:, None]).ravel()
            if (np.abs(step) < _TOLERANCE * norms(root)).all():
                leverage = (root * end_to_end(net)).reshape(len(root), len(net), -1)
                weights = leverage.sum(axis=(0, 2)) / len(root)
                return LongRun(params, root @ root.T, height, weights)
            step *= _STEP_SHARE
            for _ in range(_MOST_HALVINGS):
                higher = self.at(params + step)
                if higher > height - 1e-12 * abs(height):
                    break
                step /= 2
            params, height = params + step, higher
            if np.abs(params @ self.x).max() > _RUNAWAY * np.abs(self.level).max():
                return None
        return None

    def _fit(self, params: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each entity's distance from the long run at unit length, its speed, and its errors."""
        gap = self.level - params @ self.x
        direction = gap * reciprocal(norms(gap))[:, None]
        along = (direction * self.change).sum(axis=1)
        return direction, along * reciprocal(norms(gap)), self.change - along[:, None] * direction
