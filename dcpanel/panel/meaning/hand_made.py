"""Lags and differences that a user made by hand, which only their values show."""

from collections.abc import Iterator

import numpy as np

from dcpanel.engine.design import Design
from dcpanel.engine.linalg import reciprocal
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

DIFFERENCES = "the difference", "the next difference"
_LONGEST_HAND_LAG = 13
_ENTITIES_COMPARED = 5
_CELLS_COMPARED = 30
_FEWEST_CELLS = 10  # with fewer distinct cells to compare, a lag is not looked for
_FEWEST_DISTINCT_VALUES = 6
_MOST_MISSES = 5  # cells in which a column may differ from a multiple, and still count as one
_LAG_TOLERANCE = 1e-4
_DIFFERENCE_TOLERANCE = 0.1  # a percentage change is only close to a difference in logs


def hand_made(design: Design, ticks: IntArray, names: list[str]) -> Iterator[tuple[str, str, str]]:
    """Triples such as ("ylag", "lag 1", "y"). The two columns may be in different units.

    `names` are the outcome's and the regressors', and `ticks` place the periods on the calendar.
    """
    candidates = list(_relations(design, ticks))
    if not candidates:
        return
    relations, tolerances, made, sources = map(np.array, zip(*candidates, strict=True))
    found = _proportional(made, sources, tolerances) & ~np.eye(len(names), dtype=bool)
    if found.any():  # a series that grows at one rate is a multiple of its own changes
        found &= ~_proportional(made, made, tolerances)
    for relation, j, k in np.argwhere(found):
        yield names[j], str(relations[relation]), names[k]


def _proportional(made: FloatArray, sources: FloatArray, tolerances: FloatArray) -> BoolArray:
    """For each of R relations, which of `made` (R, K, cells) are multiples of which `sources`.

    It is enough that they are so in most cells.
    """
    ordered = np.sort(made)
    spreads = ordered[..., -1 - _MOST_MISSES] - ordered[..., _MOST_MISSES]  # without outliers
    margins = tolerances[:, None] * spreads / 2
    found = _is_varied(made)[:, :, None] & _is_varied(sources)[:, None]
    found &= _could_be_multiples(made, sources, margins)
    relation, j, k = np.nonzero(found)
    made, sources, margins = made[relation, j], sources[relation, k], margins[relation, j, None]
    multiples = np.sort(made * reciprocal(sources))[:, [_CELLS_COMPARED // 2]]  # the median ratios
    agrees = np.abs(made - multiples * sources) < margins
    found[relation, j, k] = agrees.sum(axis=1) >= _CELLS_COMPARED - _MOST_MISSES
    return found


def _could_be_multiples(made: FloatArray, sources: FloatArray, margins: FloatArray) -> BoolArray:
    """A quick test that rules out most pairs of columns, and never a true one.

    A multiple may miss in `_MOST_MISSES` cells. Among one more pair of cells than that, some
    pair has no miss, and so has the same ratio in both of its cells.
    """
    made, sources = np.moveaxis(made, 2, 0)[..., None], np.moveaxis(sources, 2, 0)[:, :, None]
    pairs = _MOST_MISSES + 1
    first, second = slice(0, pairs), slice(pairs, 2 * pairs)
    gaps = np.abs(made[first] * sources[second] - made[second] * sources[first])
    sizes = np.abs(sources[first]) + np.abs(sources[second])
    return (gaps <= margins[..., None] * sizes).any(axis=0)


def _is_varied(values: FloatArray) -> BoolArray:
    """Whether each column has enough distinct values. Dummies often match others by chance."""
    distinct = 1 + np.count_nonzero(np.diff(np.sort(values)), axis=-1)
    return distinct >= _FEWEST_DISTINCT_VALUES


def _relations(
    design: Design, ticks: IntArray
) -> Iterator[tuple[str, float, FloatArray, FloatArray]]:
    """For each relation: its name, its tolerance, the columns, and that lag or difference of them.

    Both arrays are (K, cells), on a few cells of the longest entities.
    """
    longest = np.argsort(-design.counts, kind="stable")[:_ENTITIES_COMPARED]
    market = np.repeat(design.market.read(), len(longest), axis=0)
    own = (
        columns.values[longest][..., columns.periods] for columns in (design.outcome, design.own)
    )
    values = np.concatenate([*own, market], axis=1)
    observed = design.observed[longest]
    for lag in range(1, _LONGEST_HAND_LAG + 1):
        before = np.minimum(np.searchsorted(ticks, ticks - lag), len(ticks) - 1)
        entity, period = np.nonzero(observed & observed[:, before] & (ticks[before] == ticks - lag))
        if len(entity) < _FEWEST_CELLS:
            return
        cells = np.linspace(0, len(entity) - 1, _CELLS_COMPARED).astype(int)
        now = values[entity[cells], :, period[cells]].T
        then = values[entity[cells], :, before[period[cells]]].T
        yield f"lag {lag}", _LAG_TOLERANCE, now, then
        if lag == 1:
            yield DIFFERENCES[0], _DIFFERENCE_TOLERANCE, now, now - then
            yield DIFFERENCES[1], _DIFFERENCE_TOLERANCE, then, now - then
