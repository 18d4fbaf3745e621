"""The score test of a change in the slopes, at given dates or at the likeliest ones.

A score is a period's contribution to the slopes. Without a break, those of any stretch of periods
sum to about zero. They are taken from each entity's residuals at its own slopes, so an entity that
enters or leaves adds nothing to that sum. The bootstrap gives each block of periods one random sign
for all entities, and fits the slopes again. That keeps errors that are shared, and changes in their
variance. A date is the place of a regime's first period.
"""

from dataclasses import dataclass

import numpy as np

from dcpanel.analyses.breaks.linear import Linear
from dcpanel.engine.blocks import Block, consecutive_blocks
from dcpanel.engine.linalg import cross, kept, norms, project_out, reciprocal, stack, whiten
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.progress import progress

_BLOCKS = 40  # as in the zero test; fewer if the contributions are persistent
_FEWEST_BLOCKS = 12  # with fewer, the signs have too few patterns
_MOST_LEVERAGE = 0.9
_MOST_PERSISTENT = 0.9
DRAWS = 1000  # the data themselves are the first
_MOST_DATES = 120  # in the test of several breaks, whose time grows with their square
_AT_ONCE = 2_000_000  # numbers in the draws that are worked on together
# A date is in the 95% range if its statistic is so near to the best (Hansen 2000, Table 1).
_NEAR = 7.35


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
    fits = [_Block(model, block, tested) for block in progress(blocks, "entities")]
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
    parts = [fit.responses(starts) for fit in progress(fits, "bootstrap")]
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
    any_regime = ~np.tri(periods + 1, dtype=bool)
    gains = Gains(information, norms(scores) ** 2, any_regime).of(running_sums(scores))
    noise = within_regimes(scores, information, best_partition(gains, breaks)[1])
    found = (noise[:, 1:] * noise[:, :-1]).sum(axis=1) * reciprocal(norms(noise) ** 2)
    bias = (1 + 3 * found + 2 * breaks * (1 + found)) / periods
    return np.clip(found + bias, 0, _MOST_PERSISTENT)


def _block_length(persistence: float, periods: int) -> int:
    """Carlstein's (1986) rule, within the limits on the number of blocks."""
    best = (2 * persistence / (1 - persistence**2)) ** (2 / 3) * periods ** (1 / 3)
    return max(round(np.clip(best, periods / _BLOCKS, periods / _FEWEST_BLOCKS)), 1)


@dataclass(frozen=True)
class Found:
    stat: float
    pvalue: float
    dates: IntArray


def at_dates(scores: Scores, dates: IntArray) -> Found:
    observed, by_sign = (each[:, dates] for each in _t_ratios(scores))
    stat = float((observed**2).sum())
    draws = ((by_sign @ _signs(scores)) ** 2).sum(axis=(0, 1))
    return Found(stat, _pvalue(stat, draws), dates)


def in_a_short_regime(scores: Scores, date: int, turbulence: float) -> Found:
    """Too few signs fall in it. So it is ranked among all stretches as long (Andrews 2003).

    Its errors are `turbulence` times as large as theirs.
    """
    periods = scores.observed.shape[1]
    length = min(date, periods - date)
    first = 0 if date == length else date
    # A shared error adds more to the scores when more entities are present.
    per_entity = scores.observed * reciprocal(scores.presence)
    sums = running_sums(np.hstack([per_entity, per_entity[:, : length - 1]]))
    stretches = sums[:, length:] - sums[:, :-length]
    stats = (stretches**2 * reciprocal((stretches**2).mean(axis=1))[:, None]).sum(axis=0)
    stats[first] /= turbulence**2
    pvalue = np.mean(stats >= stats[first])
    return Found(float(stats[first]), float(pvalue), np.array([date]))


def search(scores: Scores, breaks: int, allowed: BoolArray) -> Found:
    """`allowed[start, stop]` says which regimes there may be."""
    places, signs = np.flatnonzero(allowed[0] & allowed[:, -1]), _signs(scores)
    if breaks == 1:
        observed, by_sign = (each[:, places] for each in _t_ratios(scores))
        stats = (observed**2).sum(axis=0)
        draws = np.sum([(each @ signs) ** 2 for each in by_sign], axis=0).max(axis=0)
        return Found(stats.max(), _pvalue(stats.max(), draws), places[[stats.argmax()]])

    gains = Gains(scores.information, _in_blocks(scores.observed, scores), allowed)
    sums = running_sums(scores.observed)
    stat, dates = best_partition(gains.of(sums), breaks)
    # The draws move in blocks, so the test loses little if it and they try only some of the dates.
    some = np.unique([0, *places[:: -(-len(places) // _MOST_DATES)], len(allowed) - 1])
    if not np.isfinite(coarse := largest_totals(gains.of(sums, some)[None], breaks)[0]):
        some, coarse = np.arange(len(allowed)), stat
    by_sign, size = running_sums(scores.by_sign), max(_AT_ONCE // len(some) ** 2, 1)
    largest = [
        largest_totals(gains.of(np.moveaxis(by_sign @ signs[:, k : k + size], 2, 0), some), breaks)
        for k in progress(range(0, signs.shape[1], size), "draws")
    ]
    return Found(stat, _pvalue(coarse, np.concatenate(largest)), dates)


def ranges(scores: Scores, dates: IntArray, allowed: BoolArray) -> IntArray:
    """The first and last (breaks, 2) of the dates that fit nearly as well, given the others."""
    periods = scores.observed.shape[1]
    edges, found = np.r_[0, dates, periods], []
    # The noise is that around each regime's own slopes, or a large break would count as noise.
    variances = _in_blocks(within_regimes(scores.observed, scores.information, dates), scores)
    gains = Gains(scores.information, variances, allowed).of(running_sums(scores.observed))
    for before, date, after in zip(edges, edges[1:], edges[2:], strict=False):
        places = np.flatnonzero(allowed[before] & allowed[:, after])
        stats = gains[before, places] + gains[places, after]
        near = [date, *places[stats >= stats.max() - _NEAR]]
        found.append((min(near), max(near)))
    return np.array(found)


def _t_ratios(scores: Scores) -> tuple[FloatArray, FloatArray]:
    """For a change at each date: those observed (C, T + 1), and each sign's part in a draw."""
    by_sign = scores.sums_by_sign
    errors = norms(by_sign)
    unit = reciprocal(np.where(errors > 1e-8 * errors.max(axis=1, keepdims=True), errors, 0))
    return scores.sums * unit, by_sign * unit[..., None]


def _in_blocks(series: FloatArray, scores: Scores) -> FloatArray:
    """The variance (C,) of the sum of each of the `series`, from stretches as long as a block."""
    length, sums = series.shape[1] // scores.by_sign.shape[2], running_sums(series)
    return norms(sums[:, length:] - sums[:, :-length]) ** 2 / length


def _signs(scores: Scores) -> FloatArray:
    return np.random.default_rng(0).choice([-1.0, 1.0], (scores.by_sign.shape[2], DRAWS - 1))


def _pvalue(stat: float, draws: FloatArray) -> float:
    return float((1 + (draws >= stat).sum()) / DRAWS)


def running_sums(scores: FloatArray) -> FloatArray:
    """Over the periods before each date, from 0 to T."""
    return np.concatenate([np.zeros_like(scores[:, :1]), scores.cumsum(axis=1)], axis=1)


class Gains:
    """How much of the scores each regime's own slopes would explain."""

    def __init__(self, information: FloatArray, variances: FloatArray, allowed: BoolArray) -> None:
        """`variances` (C,) are those of the scores' sums over all periods."""
        shares = running_sums(information).mean(axis=0)
        self._unit = reciprocal(np.sqrt(variances))[:, None]
        self._weights = reciprocal(np.maximum(shares - shares[:, None], 0))
        self._barred = np.where(allowed, 0, -np.inf)

    def of(self, sums: FloatArray, dates: IntArray | slice = slice(None)) -> FloatArray:
        """From `running_sums` (..., C, T + 1), the gain of each regime [start, stop)."""
        by_date = (sums[..., dates] * self._unit).swapaxes(-1, -2)
        squares = norms(by_date) ** 2
        distances = (
            squares[..., None] + squares[..., None, :] - 2 * by_date @ by_date.swapaxes(-1, -2)
        )
        return distances * self._weights[dates][:, dates] + self._barred[dates][:, dates]


def within_regimes(scores: FloatArray, information: FloatArray, dates: IntArray) -> FloatArray:
    """The `scores` (C, T) around each regime's own slopes."""
    edges = np.r_[0, dates, scores.shape[1]]
    totals, shares = (np.add.reduceat(each, edges[:-1], axis=1) for each in (scores, information))
    return scores - information * np.repeat(totals * reciprocal(shares), np.diff(edges), axis=1)


def best_partition(gains: FloatArray, breaks: int) -> tuple[float, IntArray]:
    """The largest sum of `gains[start, stop]` over the regimes, and its dates.

    This is the dynamic programming of Bai and Perron (2003).
    """
    best = gains[0]
    choices: list[IntArray] = []
    for _ in range(breaks):
        totals = best[:, None] + gains
        best, choices = totals.max(axis=0), [totals.argmax(axis=0), *choices]
    dates = [len(gains) - 1]
    for choice in choices:
        dates.insert(0, choice[dates[0]])
    return float(best[-1]), np.array(dates[:-1])


def largest_totals(gains: FloatArray, breaks: int) -> FloatArray:
    """The total of `best_partition`, for several draws at once."""
    best = gains[:, 0]
    for _ in range(breaks - 1):
        best = (best[..., None] + gains).max(axis=1)
    return (best + gains[..., -1]).max(axis=1)


def by_least_squares(
    series: FloatArray, observed: BoolArray, breaks: int, allowed: BoolArray
) -> tuple[float, IntArray]:
    """The least sum of squares and its dates. Each regime has its own slopes and entity effects.

    `series` (N, K + 1, T) has the regressors and then the outcome, with zeros in the gaps.
    """
    periods, by_period = observed.shape[1], np.ascontiguousarray(series.transpose(2, 1, 0))
    moments, sums, counts = (
        np.concatenate([np.zeros_like(each[:1]), each.cumsum(axis=0)])
        for each in (cross(by_period, by_period), by_period, observed.T.astype(float))
    )
    unit = reciprocal(np.sqrt(moments[-1].diagonal()[:-1]))
    gains = np.full((periods + 1, periods + 1), -np.inf)
    for start in progress(np.flatnonzero(allowed.any(axis=1)), "dates"):
        stops = np.flatnonzero(allowed[start])
        stops = stops[-1:] if breaks == 1 and start else stops
        totals = sums[stops] - sums[start]
        means = totals * reciprocal(counts[stops] - counts[start])[:, None]
        within = moments[stops] - moments[start] - cross(means, totals)
        inverse = np.linalg.pinv(within[:, :-1, :-1] * np.outer(unit, unit), 1e-11, hermitian=True)
        crossed = within[:, -1, :-1] * unit
        gains[start, stops] = (
            np.einsum("sk,skl,sl->s", crossed, inverse, crossed) - within[:, -1, -1]
        )
    total, dates = best_partition(gains, breaks)
    return -total, dates
