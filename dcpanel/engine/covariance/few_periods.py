"""Two-way errors for a coefficient that rests on a few periods, such as that of an event.

An estimate's error is a weighted sum of the errors, so the squared weights say which periods carry
it. The fit bends to those periods. If they are few, their residuals say little of their noise, and
the variance is borrowed from the others: it is the mean square of the same weighted sum, with the
residuals slid to every other place on the calendar. `few_entities` is the same idea for entities.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcpanel.engine.blocks import Block, on_all_periods
from dcpanel.engine.covariance.two_way import (
    between_entities,
    cosine_sums,
    positive_part,
    shared_covariance,
    student,
)
from dcpanel.engine.linalg import reciprocal
from dcpanel.storage.kinds import stored
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

# Periods are few if they are under this share of the sample's. The cosines then have under half
# of the degrees of freedom that they are taken to have.
_FEW = 0.5


@stored("borrowed scores")
@dataclass(frozen=True)
class Borrowed:
    """The slid scores of the coefficients that rest on few periods."""

    places: IntArray  # (k,) among all the coefficients
    scores: FloatArray  # (N, k, T)

    def mapped(self, gradient: FloatArray) -> Borrowed | None:
        """Those of other quantities, whose `gradient` in the coefficients is (N or 1, E, K)."""
        gradient = np.nan_to_num(gradient[..., self.places])
        places = np.flatnonzero(gradient.any(axis=(0, 2)))
        return Borrowed(places, gradient[:, places] @ self.scores) if len(places) else None


def two_way_covariance(
    cov: FloatArray, weights: FloatArray, scores: FloatArray, borrowed: Borrowed | None
) -> FloatArray:
    """`cov`, plus what shared errors add to the sum of `weights` (N, K) times the entities' parts.

    The borrowed variance counts only where it is the larger, since an event may well be noisier
    than the other periods.
    """
    shared = shared_covariance(scores, weights, cov)
    if borrowed is not None:
        few = np.ix_(borrowed.places, borrowed.places)
        slid = between_entities(borrowed.scores, weights[:, borrowed.places])
        shared[few] += positive_part(slid - shared[few], (cov + shared)[few])
    return cov + shared


def profile(squares: FloatArray, block: Block, periods: int) -> FloatArray:
    """Where on the calendar the weights' `squares` (n, K, T) lie: (n, K, B), zero if evenly."""
    return cosine_sums(squares, block, periods) * reciprocal(squares.sum(axis=2))[..., None]


def rest_on_few(of_weights: FloatArray, of_rows: FloatArray) -> BoolArray:
    """Which coefficients do, from the `profile` of their weights and that of the sample's rows."""

    def share_of_calendar(cosines: FloatArray) -> FloatArray:
        return 1 / (1 + 2 * (cosines**2).sum(axis=-1))  # by Parseval's identity

    return share_of_calendar(of_weights) < _FEW * share_of_calendar(of_rows)


def slid_scores(
    weights: FloatArray,
    resids: FloatArray,
    block: Block,
    periods: int,
    lengths: IntArray,
    used: int,
) -> FloatArray:
    """Scores (..., T) whose squares sum to the borrowed variance, if no period is missing.

    `weights` and `resids` are a block's series. Their entities have so many periods as `lengths`
    says, of which the coefficients have `used` some.
    """
    of_weights, of_resids = (
        np.fft.rfft(on_all_periods(series, block, periods)) for series in (weights, resids)
    )
    sums = np.fft.irfft(of_weights.conj() * of_resids, periods)
    # Places that overlap repeat each other. Of the independent ones, the fit has used up one.
    overlaps = np.fft.irfft(np.abs(of_weights) ** 2, periods)
    places = np.maximum(lengths * overlaps[..., 0] ** 2 * reciprocal((overlaps**2).sum(-1)), 2)
    unbiased = places / (places - 1) * lengths / np.maximum(lengths - used + 1, 1)
    return sums * (np.sqrt(unbiased / periods) * student(places - 1))[..., None]


def borrow(places: IntArray, scores: FloatArray, observed: BoolArray) -> Borrowed:
    """From all entities' `slid_scores`. A shared error shows only in those that are observed."""
    has_term = scores.any(axis=2)
    present = has_term.T.astype(float) @ observed * reciprocal(has_term.sum(axis=0))[:, None]
    return Borrowed(places, scores * reciprocal(np.sqrt((present**2).mean(axis=1)))[:, None])
