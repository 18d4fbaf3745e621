"""Do factors that only a few entities share bias the slopes? No count of large ones sees them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.factors import at_risk
from dcpanel.checks.trial import Move, Trial, moves
from dcpanel.checks.verdict import Check
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.statistics.partners import (
    excess_correlation,
    partners_of,
    unit_instruments,
    with_instruments,
)
from dcpanel.errors import DcpanelError
from dcpanel.panel.sectors import sector_codes
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.findings import Finding, advising

_NAME = "sector factors"


def sector_factors(trial: Trial, has_large_factors: bool) -> Iterator[Check]:
    """If entities with like instruments have like errors, each is compared with its partner.

    Large factors make such pairs too. If the fit has left any, only named sectors are reported.
    """
    solution, size = trial.solution, len(trial.design.counts)
    if not at_risk(trial) or size < limits.FEWEST_FOR_CCE:
        return
    alike = f"Entities with like {'instruments' if trial.design.sets else 'regressors'}"
    unit = unit_instruments(trial.design, solution.defactoring)
    some = np.arange(0, size, math.ceil(size / limits.PAIRS))
    resids = np.nan_to_num(solution.unexplained)
    if abs(excess_correlation(resids, some, partners_of(some, unit))) < limits.WORTH_A_REFIT:
        yield Check.passing(_NAME, f"{alike} do not have like errors.")
        return

    partners = partners_of(np.arange(size), unit)
    differences = (unit - unit[partners]) * unit.any(axis=2, keepdims=True)
    found = _moves(trial, *with_instruments(trial.design, solution.defactoring, differences))
    if not found:
        yield Check.untested(_NAME, "The model cannot be estimated on differences between pairs.")
        return
    move = max(found.values(), key=lambda each: each.ratio(limits.OTHER_MOVE))
    ratio = move.ratio(limits.OTHER_MOVE)
    if ratio <= 1:
        yield Check.passing(_NAME, f"{alike} have like errors, but that moves no slope clearly.")
        return
    column = _column_of_sectors(trial, unit, partners, move)
    fact = f"{alike} have like errors. Net of what such pairs share, {move}."
    finding = advising(Finding(fact, term=move.term), _remedy(trial, column))
    if column is not None:  # it comes first, because more factors would chase the sectors in vain
        yield Check.failing(_NAME, finding)
    elif not has_large_factors:
        yield Check.measured(_NAME, ratio, finding)


def _moves(trial: Trial, design: Design, defactoring: Defactoring) -> dict[str, Move]:
    try:
        other = trial.with_instruments(design, defactoring)
    except DcpanelError:
        return {}
    return {move.term: move for move in moves(trial.solution, other.solution, at_risk(trial))}


def _column_of_sectors(
    trial: Trial, unit: FloatArray, partners: IntArray, move: Move
) -> str | None:
    """The column in which partners agree most, if taking out its means makes the same `move`."""
    attributes, agreement, groups = trial.problem.attributes, {}, {}
    used = {each.within for each in trial.problem.formula.instruments}
    for name in attributes.constant:
        if not isinstance(name, str) or name in used:
            continue
        try:
            groups[name] = codes = sector_codes(attributes, name)
        except DcpanelError:
            continue
        by_chance = np.sum((np.bincount(codes) / len(codes)) ** 2)
        if by_chance < 1:
            agreement[name] = (np.mean(codes == codes[partners]) - by_chance) / (1 - by_chance)
    if not agreement:
        return None
    column = max(agreement, key=agreement.__getitem__)
    design, defactoring = with_instruments(trial.design, trial.solution.defactoring, unit)
    within = _moves(trial, design.within([groups[column]]), defactoring).get(move.term)
    if within and (within.after - move.before) / (move.after - move.before) > limits.CURED:
        return column
    return None


def _remedy(trial: Trial, column: str | None) -> dict[str, str] | str:
    if column is not None and trial.design.sets:
        return {"within": column}
    addition = f'within="{column or "sector"}"'
    if trial.design.sets:
        addition += " to instruments()"
    else:
        addition = f"| instruments({', '.join(at_risk(trial))}, {addition})"
        addition += ' and set estimator="pooled"' if trial.solution.common else ""
    if column is not None:
        return f"Add {addition}."
    finer = "finer " if any(each.within for each in trial.problem.formula.instruments) else ""
    return f"If a column such as sector puts the entities into {finer}groups, add {addition}."
