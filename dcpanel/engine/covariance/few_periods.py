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
from dcpanel.engine.covariance.two_way import cosine_sums, student
from dcpanel.engine.design import Design
from dcpanel.engine.linalg import norms, reciprocal, stack
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

# Periods are few if they are under a third of the sample's. Chance alone often makes them a half.
_FEW = 1 / 3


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


def profile(squares: FloatArray, block: Block, periods: int) -> FloatArray:
    """Where on the calendar the weights' `squares` (n, K, T) lie: (n, K, B), zero if evenly."""
    return cosine_sums(squares, block, periods) * reciprocal(squares.sum(axis=2))[..., None]


def rest_on_few(of_weights: FloatArray, of_rows: FloatArray) -> BoolArray:
    """Which coefficients do, from the `profile` of their weights and that of the sample's rows."""

    def share_of_calendar(cosines: FloatArray) -> FloatArray:
        return 1 / (1 + 2 * (cosines**2).sum(axis=-1))  # by Parseval's identity

    # With B cosines, the residuals hide (1 / share - 1) / B of the variance. In a very short panel
    # that is over half before the share is small.
    hides_half = 1 / (1 + of_weights.shape[-1] / 2)
    return share_of_calendar(of_weights) < max(_FEW, hides_half) * share_of_calendar(of_rows)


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


class Slider:
    """Makes the `Borrowed` scores of the coefficients at `places`, a block of entities at a time.

    A term that changes another's slope in a window has a second source of noise, because real
    slopes drift. So its window is also slid over the other term's contributions, and the larger
    of the two variances counts.
    """

    def __init__(self, design: Design, places: IntArray, used: int) -> None:
        self._design, self._places, self._used = design, places, used
        columns = [*design.own.read().swapaxes(0, 1), *design.market.read().swapaxes(0, 1)]
        self._windows = {}  # by position in `places`: the other term, and the window (N, T)
        for position, place in enumerate(places[places < len(columns)]):
            window = (columns[place] != 0) & design.observed
            for other in set(range(len(columns))) - set(places):
                here, there = (
                    np.broadcast_to(columns[k], window.shape)[window] for k in (place, other)
                )
                if len(here) and np.array_equal(here, there) and np.ptp(here) > 0:
                    self._windows[position] = other, window

    def scores(self, block: Block, weights: FloatArray, errors: FloatArray) -> FloatArray:
        """From the block's `weights` (n, K, T) and the `errors` that each meets."""
        errors = np.broadcast_to(errors, weights.shape)
        observed, lengths = self._design.observed[block], self._design.counts[block.entities, None]
        sliding, slid_over = [weights[:, self._places]], [errors[:, self._places]]
        for other, window in self._windows.values():
            inside, outside = window[block], observed & ~window[block]
            sizes = [part.sum(axis=1, keepdims=True) for part in (inside, outside)]
            contrast = inside * reciprocal(sizes[0]) - outside * reciprocal(sizes[1])
            sliding.append((contrast * (sizes[0] > 0))[:, None])
            slid_over.append((weights[:, other] * errors[:, other] * sizes[1])[:, None])
        periods = self._design.observed.shape[1]
        return slid_scores(stack(*sliding), stack(*slid_over), block, periods, lengths, self._used)

    def borrowed(self, scores: FloatArray, is_pooled: bool) -> Borrowed:
        """From all entities' `scores`, which are zero where an entity lacks the term."""
        has_term = scores.any(axis=2)
        entities = has_term.sum(axis=0)
        # A shared error shows only in the entities that are observed.
        present = has_term.T.astype(float) @ self._design.observed * reciprocal(entities)[:, None]
        scores = scores * reciprocal(np.sqrt((present**2).mean(axis=1)))[:, None]
        plain, drifting = np.split(scores, [len(self._places)], axis=1)
        for k, position in enumerate(self._windows):
            drift = drifting[:, k]
            if is_pooled:  # the other term's weights are spread over all the entities
                drift = drift * len(drift) / max(entities[len(self._places) + k], 1)
            if norms(drift.sum(axis=0)) > norms(plain[:, position].sum(axis=0)):
                plain[:, position] = drift
        return Borrowed(self._places, plain)
