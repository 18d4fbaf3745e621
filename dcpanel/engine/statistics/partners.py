"""Pair each entity with the one that is most like it, to find factors that only a few share."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dcpanel.engine.blocks import consecutive_blocks
from dcpanel.engine.design import Columns, Design, InstrumentArrays
from dcpanel.engine.factors.defactoring import Defactoring, own_instruments
from dcpanel.engine.factors.extraction import FactorRule, Factors
from dcpanel.engine.linalg import RANK_TOLERANCE, norms, reciprocal
from dcpanel.support.arrays import FloatArray, IntArray


def unit_instruments(design: Design, defactoring: Defactoring) -> FloatArray:
    """Each entity's own defactored instruments (N, L, T), of unit length."""
    entities, periods = design.observed.shape
    unit = np.zeros((entities, design.n_own_instruments, periods))
    for block in design.blocks():
        instruments = own_instruments(design, defactoring, block)
        lengths = norms(instruments.values)
        lengths[lengths < RANK_TOLERANCE * instruments.scale] = 0.0
        unit[block.series] = instruments.values * reciprocal(lengths)[..., None]
    return unit


def without_lags(design: Design, defactoring: Defactoring) -> tuple[Design, Defactoring]:
    """With each instrument set at lag 0 alone."""
    sets = tuple(replace(each, lags=each.lags[:1]) for each in design.sets)
    factors = tuple(each[:1] for each in defactoring.by_set)
    starts = np.cumsum([0, *(len(each.lags) for each in design.sets)])[:-1]
    partialled = [defactoring.partialled[k] for k in starts] if defactoring.partialled else []
    at_zero = Defactoring(factors, defactoring.second, partialled)
    return (replace(design, sets=sets) if sets else design), at_zero


def partners_of(entities: IntArray, unit: FloatArray) -> IntArray:
    """For each of `entities`, the other whose series in `unit` correlate most with its own."""
    # Single precision halves the time, and is ample for finding a largest correlation.
    flat, found = unit.reshape(len(unit), -1).astype(np.float32), []
    for block in consecutive_blocks(len(entities), len(unit) // 16 + 1):
        own = entities[block.entities]
        likeness = flat[own] @ flat.T
        likeness[np.arange(len(own)), own] = -np.inf
        found.append(likeness.argmax(axis=1))
    return np.concatenate(found)


def all_partners(unit: FloatArray, most: int) -> IntArray:
    """Each entity's partner among at `most` so many neighbours in the panel's order."""
    groups = np.array_split(np.arange(len(unit)), math.ceil(len(unit) / most))
    return np.concatenate([g[partners_of(np.arange(len(g)), unit[g])] for g in groups])


def excess_correlation(resids: FloatArray, entities: IntArray, partners: IntArray) -> float:
    """A t statistic for whether the pairs' `resids` (N, T) correlate more than any two do.

    They are NaN where missing.
    """
    observed = np.isfinite(resids)
    unit = np.where(observed, resids, 0.0)
    unit *= (reciprocal(norms(unit)) * np.sqrt(observed.sum(axis=1)))[:, None]
    # What all entities share must go, or any two that have the same periods would look alike.
    shared = unit.sum(axis=0) * reciprocal(observed.sum(axis=0)) * observed
    unit -= shared * (np.einsum("nt,nt->n", unit, shared) * reciprocal(norms(shared) ** 2))[:, None]
    unit *= reciprocal(norms(unit))[:, None]
    usual = (np.sum(unit.sum(axis=0) ** 2) - np.vdot(unit, unit)) / (len(unit) * (len(unit) - 1))
    first, second = np.unique(np.sort([entities, partners], axis=0), axis=1)
    excess = (unit[first] * unit[second]).sum(axis=1) - usual
    return float(excess.mean() * reciprocal(excess.std(ddof=1)) * np.sqrt(len(excess)))


def with_instruments(
    design: Design, defactoring: Defactoring, values: FloatArray
) -> tuple[Design, Defactoring]:
    """With `values` (N, L, T) for the own instruments. They are defactored already."""
    columns = Columns(values, slice(None))
    instruments = InstrumentArrays((columns,), (), FactorRule(factors=0), double_defactor=False)
    none = Factors.none(design.observed.shape[1])
    return replace(design, sets=(instruments,)), Defactoring(((none,),), defactoring.second)
