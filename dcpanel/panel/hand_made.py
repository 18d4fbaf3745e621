"""Columns whose values are a lag or a difference of another's, though their names hide it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcpanel.arrays import BoolArray, FloatArray
from dcpanel.engine.linalg import reciprocal
from dcpanel.panel.problem import Problem

_LONGEST_HAND_LAG = 13
_CELLS_COMPARED = 30


def hand_made(problem: Problem) -> Iterator[tuple[str, str, str]]:
    """A column, what it is, and of which other column. Its units may differ."""
    names = [problem.formula.outcome.label, *problem.terms]
    if not (candidates := list(_relations(problem))):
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
    tail, ordered = _CELLS_COMPARED // 6, np.sort(made)
    margins = tolerances[:, None] * (ordered[..., -1 - tail] - ordered[..., tail]) / 2
    found = _is_varied(made)[:, :, None] & _is_varied(sources)[:, None]
    found &= _could_be_multiples(made, sources, margins)
    relation, j, k = np.nonzero(found)
    made, sources, margins = made[relation, j], sources[relation, k], margins[relation, j, None]
    multiples = np.sort(made * reciprocal(sources))[:, [_CELLS_COMPARED // 2]]
    found[relation, j, k] = (np.abs(made - multiples * sources) < margins).mean(axis=1) > 0.8
    return found


def _could_be_multiples(made: FloatArray, sources: FloatArray, margins: FloatArray) -> BoolArray:
    """A quick test that rules out most pairs of columns, and never a true one.

    A multiple may miss in five cells. So of six pairs of cells, one has the same ratio in both.
    """
    made, sources = np.moveaxis(made, 2, 0)[..., None], np.moveaxis(sources, 2, 0)[:, :, None]
    first, second = slice(0, 6), slice(6, 12)
    gaps = np.abs(made[first] * sources[second] - made[second] * sources[first])
    sizes = np.abs(sources[first]) + np.abs(sources[second])
    return (gaps <= margins[..., None] * sizes).any(axis=0)


def _is_varied(values: FloatArray) -> BoolArray:
    """Dummies and constants agree with much by chance."""
    return np.count_nonzero(np.diff(np.sort(values)), axis=-1) >= _CELLS_COMPARED // 6


def _relations(problem: Problem) -> Iterator[tuple[str, float, FloatArray, FloatArray]]:
    """A name, a tolerance, then columns (K, cells) of long entities and what they might be."""
    design = problem.design
    longest = np.argsort(-design.counts, kind="stable")[:5]
    market = np.repeat(design.market.read(), len(longest), axis=0)
    own = (
        columns.values[longest][..., columns.periods] for columns in (design.outcome, design.own)
    )
    values, observed = np.concatenate([*own, market], axis=1), design.observed[longest]
    ticks = problem.grid.calendar.ticks[problem.periods]
    for lag in range(1, _LONGEST_HAND_LAG + 1):
        before = np.minimum(np.searchsorted(ticks, ticks - lag), len(ticks) - 1)
        entity, period = np.nonzero(observed & observed[:, before] & (ticks[before] == ticks - lag))
        if len(entity) < _CELLS_COMPARED // 3:
            return
        cells = np.linspace(0, len(entity) - 1, _CELLS_COMPARED).astype(int)
        now, then = (values[entity[cells], :, at[cells]].T for at in (period, before[period]))
        yield f"lag {lag}", 1e-4, now, then
        if lag == 1:  # a percentage change is only close to a difference in logs
            yield "the difference", 0.1, now, now - then
            yield "the next difference", 0.1, then, now - then
