"""Each period's contribution to the slopes, and how it would vary if they never changed.

Without a break, the contributions of any stretch of periods sum to about zero. They are taken from
each entity's residuals at its own slopes, so an entity that enters or leaves adds nothing to that
sum. The bootstrap gives each block of periods one random sign for all entities, and fits the slopes
again. That keeps errors that are shared, and changes in their variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcpanel.engine.blocks import Block, consecutive_blocks
from dcpanel.engine.breaks.linear import Linear
from dcpanel.engine.breaks.partition import Gains, best_partition, running_sums, within_regimes
from dcpanel.engine.linalg import kept, norms, project_out, reciprocal, stack, whiten
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.progress import Progress

_BLOCKS = 40  # as in the zero test; fewer if the contributions are persistent
_FEWEST_BLOCKS = 12  # with fewer, the signs have too few patterns
_MOST_LEVERAGE = 0.9
_MOST_PERSISTENT = 0.9


@dataclass(frozen=True)
class Scores:
    """Of the C slopes that are tested, over T periods."""

    observed: FloatArray  # (C, T)
    by_sign: FloatArray  # (C, T, B): a draw is this times one sign for each block
    information: FloatArray  # (C, T): each period's share of it
    presence: FloatArray  # (T,): each period's share of the entities
    # For each date (C, T + 1), the same as sums over the earlier periods, net of a shift in level.
    sums: FloatArray
    sums_by_sign: FloatArray


def scores_of(model: Linear, tested: list[int], breaks: int) -> Scores:
    """`breaks` is the number of changes that are looked for."""
    entities, periods = model.resids.shape
    blocks = consecutive_blocks(entities, periods)
    fits = [_Block(model, block, tested) for block in Progress().over(blocks, "entities")]
    total = reciprocal(np.sum([fit.importance for fit in fits], axis=0))[:, None]
    with_level = (
        np.sum([np.einsum("nkt,nt->kt", f.weights, f.resids) for f in fits], axis=0) * total
    )
    observed = with_level[1:]
    shares = np.sum([fit.information for fit in fits], axis=0) * total
    presence, information = shares[0], shares[1:]

    persistence = _persistence(observed, information, breaks)
    length = _block_length(persistence.max(), periods)
    starts = np.linspace(0, periods, periods // length, endpoint=False).astype(int)
    parts = [fit.responses(starts) for fit in Progress().over(fits, "bootstrap")]
    by_sign, by_shift = np.sum(parts, axis=0) * total[..., None]
    # Blocks with independent signs lose the covariance of neighbours across their edges.
    seen = 1 - 2 * persistence * (1 - persistence**length) / (length * (1 - persistence**2))
    widening = 1 / np.sqrt(seen)[:, None, None]

    # A shift in the outcome's level would pass for a new slope on a regressor that shifts too.
    is_earlier = np.clip(
        (np.arange(periods + 1)[:, None] - starts) / np.diff([*starts, periods]), 0, 1
    )
    shifts = (running_sums(by_shift) * is_earlier).sum(axis=2)
    leak = shifts[1:] * reciprocal(np.where(shifts[0] > 1e-6, shifts[0], 0))
    sums, sums_by_sign = running_sums(with_level), running_sums(by_sign)
    return Scores(
        observed=observed,
        by_sign=by_sign[1:] * widening,
        information=information,
        presence=presence,
        sums=sums[1:] - leak * sums[0],
        sums_by_sign=(sums_by_sign[1:] - leak[..., None] * sums_by_sign[0]) * widening,
    )


class _Block:
    """Some entities' own regressions. The weights are the level's, and then the tested slopes'."""

    def __init__(self, model: Linear, block: Block, tested: list[int]) -> None:
        rows = model.observed[block][:, None].astype(float)
        market = model.market - model.market.mean(axis=1, keepdims=True)
        regressors = stack(rows, model.own[block.entities], market * rows)
        transform = whiten(regressors)
        self._basis = transform @ regressors
        self.resids = project_out(self._basis, model.resids[block][:, None])[:, 0]
        counts = rows.sum(axis=2, keepdims=True)
        # With no period to spare, an entity's residuals are only rounding.
        self._rows = rows[:, 0] * (counts[:, 0] > kept(transform).sum(axis=1, keepdims=True))
        self.resids *= self._rows
        weights = stack(rows / counts, transform.swapaxes(1, 2)[:, np.add(tested, 1)] @ self._basis)
        precision = reciprocal(norms(weights) ** 2)
        # A pooled slope counts each entity by its precision, and a mean counts all alike.
        importance = precision if model.is_pooled else 1.0 * (precision > 0)
        self.importance = importance.sum(axis=0)
        self.weights = weights * importance[..., None]
        self.information = np.einsum("nkt,nk->kt", weights**2, importance * precision)

    def responses(self, starts: IntArray) -> list[FloatArray]:
        """The scores (C + 1, T, B) from each block's errors, and from a unit shift in it."""
        leverage = np.minimum((self._basis**2).sum(axis=1), _MOST_LEVERAGE)
        return [
            self._refitted(each, starts)
            for each in (self.resids / np.sqrt(1 - leverage), self._rows)
        ]

    def _refitted(self, errors: FloatArray, starts: IntArray) -> FloatArray:
        periods = np.arange(errors.shape[1])
        in_blocks = np.add.reduceat(self._basis * errors[:, None], starts, axis=2)
        resids = -(self._basis.swapaxes(1, 2) @ in_blocks)  # (n, T, B)
        resids[:, periods, np.searchsorted(starts, periods, side="right") - 1] += errors
        by_period = np.ascontiguousarray(self.weights.transpose(2, 1, 0)) @ resids.swapaxes(0, 1)
        return by_period.swapaxes(0, 1)


def _persistence(scores: FloatArray, information: FloatArray, breaks: int) -> FloatArray:
    """Each term's autocorrelation, if that is positive.

    A break would pass for persistence, and the larger it was, the less it would be found. So the
    likeliest ones are taken out first, and each adds to Kendall's bias.
    """
    periods = scores.shape[1]
    gains = Gains(information, norms(scores) ** 2, shortest=1).of(running_sums(scores))
    noise = within_regimes(scores, information, best_partition(gains, breaks)[1])
    found = (noise[:, 1:] * noise[:, :-1]).sum(axis=1) * reciprocal(norms(noise) ** 2)
    bias = (1 + 3 * found + 2 * breaks * (1 + found)) / periods
    return np.clip(found + bias, 0, _MOST_PERSISTENT)


def _block_length(persistence: float, periods: int) -> int:
    """Carlstein's (1986) rule, within the limits on the number of blocks."""
    best = (2 * persistence / (1 - persistence**2)) ** (2 / 3) * periods ** (1 / 3)
    return max(round(np.clip(best, periods / _BLOCKS, periods / _FEWEST_BLOCKS)), 1)
