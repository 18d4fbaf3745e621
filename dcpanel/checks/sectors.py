"""Do factors that only a few entities share bias the slopes? No count of large ones sees them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.moves import Move, at_risk, moves, refit
from dcpanel.checks.verdict import Check
from dcpanel.engine.blocks import consecutive_blocks
from dcpanel.engine.covariance.standard_errors import MEAN_GROUP
from dcpanel.engine.design import Columns, Design, InstrumentArrays
from dcpanel.engine.factors.defactoring import Defactoring, own_instruments
from dcpanel.engine.factors.extraction import FactorRule, Factors
from dcpanel.engine.linalg import RANK_TOLERANCE, norms, reciprocal
from dcpanel.errors import DcpanelError
from dcpanel.estimators.method import INTERACTIVE, MIXED
from dcpanel.estimators.solution import Solution
from dcpanel.panel.attributes import sector_codes
from dcpanel.panel.meaning.lags import lagged_regressors
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Finding, advising
from dcpanel.support.wording import arg

_NAME = "sector factors"


def sector_factors(solution: Solution, has_large_factors: bool) -> Iterator[Check]:
    """Each entity's partner is the one whose instruments are most like its own.

    If partners tend to agree in a column of the data, the fit is tried within its groups. If they
    have like errors, it is tried on their differences. Large factors that the fit has left make
    such pairs too, so then it takes both signs.
    """
    size = len(solution.design.counts)
    if solution.estimator.slopes == MIXED or solution.estimator.factors == INTERACTIVE:
        return  # these cannot be refitted with instruments
    if not at_risk(solution) or size < limits.FEWEST_ENTITIES or not _to_pair_by(solution).any():
        return
    traits = _traits(solution)
    if solution.is_corrected:  # a refit with instruments is not, and that alone would move it
        solution = refit(solution, jackknife=False)
    likeness, column = _signs(solution, traits)
    have_like_errors = abs(likeness) > limits.CLEAR_OF_ZERO
    move = None
    if column is not None and (have_like_errors or not has_large_factors):
        move = _move_within(solution, sector_codes(solution.problem.attributes, column))
    if move is not None:  # it comes first, because more factors would chase the sectors in vain
        fact = f"Entities with the same {column} share a factor. Net of it, {move}."
        yield Check.failing(
            _NAME, advising(Finding(fact, term=move.term), _remedy(solution, column))
        )
        return
    if has_large_factors:
        reason = "Small factors cannot be told from the large ones that are left."
        if have_like_errors:
            reason += f" {_remedy(solution, None)}"
        yield Check.untested(_NAME, reason)
    elif have_like_errors:
        yield _between_partners(solution, all_partners(traits, limits.MOST_CANDIDATES))
    else:
        yield Check.passing(_NAME, f"{_alike(solution)} do not have clearly like errors.")


def _alike(solution: Solution) -> str:
    return f"Entities with like {'instruments' if solution.design.sets else 'regressors'}"


def _signs(solution: Solution, traits: FloatArray) -> tuple[float, str | None]:
    """A t statistic for partners' having like errors, and any column in which they agree."""
    some = np.arange(0, len(traits), math.ceil(len(traits) / limits.PAIRS))
    partners = partners_of(some, traits)
    likeness = excess_correlation(solution.unexplained, some, partners)
    return likeness, _column_of_sectors(solution, some, partners)


def _traits(solution: Solution) -> FloatArray:
    """The instruments to pair by. Their lags would only say the same again."""
    unit = unit_instruments(*without_lags(solution.design, solution.defactoring))
    is_used = _to_pair_by(solution)
    return unit if is_used.all() else unit.compress(is_used, axis=1)


def _to_pair_by(solution: Solution) -> BoolArray:
    """Entities whose regressors follow like past errors have like errors anyway."""
    problem = solution.problem
    past, lagged = lagged_regressors(problem)
    past += lagged if solution.is_corrected else []
    dummies = [name for name in problem.own_names if problem.is_category(name)]
    names = [name for each in problem.set_names for name in each] or problem.own_names
    return np.array([name not in (*past, *dummies) for name in names], bool)


def _between_partners(solution: Solution, partners: IntArray) -> Check:
    alike = _alike(solution)
    unit = unit_instruments(solution.design, solution.defactoring)
    differences = unit[partners]
    np.subtract(unit, differences, out=differences)
    differences *= unit.any(axis=2, keepdims=True)
    move = _largest(_moves(solution, differences))
    if move is None:
        return Check.untested(_NAME, "The model cannot be estimated on differences between pairs.")
    if (ratio := move.ratio(limits.OTHER_MOVE)) <= 1:
        return Check.passing(_NAME, f"{alike} have like errors, but that moves no slope clearly.")
    fact = f"{alike} have like errors. Net of what such pairs share, {move}."
    finding = advising(Finding(fact, term=move.term), _remedy(solution, None))
    return Check.measured(_NAME, ratio, finding)


def _move_within(solution: Solution, groups: IntArray) -> Move | None:
    """A clear move from taking out the `groups`' means, unless the overall mean makes half."""
    unit = unit_instruments(solution.design, solution.defactoring)
    move = _largest(_moves(solution, unit, groups))
    if move is None or move.ratio(limits.OTHER_MOVE) <= 1:
        return None
    overall = _moves(solution, unit, np.zeros_like(groups)).get(move.term)
    return move if overall and overall.size < move.size / 2 else None


def _moves(
    solution: Solution, values: FloatArray, groups: IntArray | None = None
) -> dict[str, Move]:
    """With `values` for the own instruments, less the period means of any `groups`."""
    design, defactoring = with_instruments(solution.design, solution.defactoring, values)
    try:
        problem = replace(solution.problem, design=design.within([groups]))
        other = refit(solution, problem, defactoring, vcov=MEAN_GROUP)
    except DcpanelError:
        return {}
    return {move.term: move for move in moves(solution, other, at_risk(solution))}


def _largest(found: dict[str, Move]) -> Move | None:
    return max(found.values(), key=lambda move: move.ratio(limits.OTHER_MOVE), default=None)


def _column_of_sectors(solution: Solution, entities: IntArray, partners: IntArray) -> str | None:
    """The column in which `entities` most clearly agree with their `partners`, if there is one."""
    attributes, clarities = solution.problem.attributes, {}
    used = {each.within for each in solution.problem.formula.instruments}
    first, second = np.unique(np.sort([entities, partners], axis=0), axis=1)
    for name in attributes.constant:
        if not isinstance(name, str) or name in used or name == attributes.entities.name:
            continue
        try:
            codes = sector_codes(attributes, name)
        except DcpanelError:
            continue
        by_chance = np.mean(np.bincount(codes)[codes] - 1) / (len(codes) - 1)
        if by_chance < 1:
            excess = np.mean(codes[first] == codes[second]) - by_chance
            clarities[name] = excess * np.sqrt(len(first) / (by_chance * (1 - by_chance)))
    clear = [name for name, clarity in clarities.items() if clarity > limits.CLEAR_OF_ZERO]
    return max(clear, key=clarities.__getitem__, default=None)


def _remedy(solution: Solution, column: str | None) -> dict[str, str] | str:
    if column is not None and solution.design.sets:
        return {"within": column}
    addition = f'within="{column or "sector"}"'
    if solution.design.sets:
        addition += " to instruments()"
    else:
        addition = f"| instruments({', '.join(at_risk(solution))}, {addition})"
        addition += f" and set {arg(estimator='pooled')}" if solution.common else ""
        addition += ", without the jackknife" if solution.method.jackknife else ""
    if column is not None:
        return f"Add {addition}."
    finer = "finer " if any(each.within for each in solution.problem.formula.instruments) else ""
    return f"If a column such as sector puts the entities into {finer}groups, add {addition}."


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
