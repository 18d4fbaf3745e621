"""Do factors that only a few entities share bias the slopes? No count of large ones sees them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.factors import at_risk
from dcpanel.checks.trial import Move, Trial
from dcpanel.checks.verdict import Check
from dcpanel.engine.statistics.partners import (
    all_partners,
    excess_correlation,
    partners_of,
    unit_instruments,
    with_instruments,
    without_lags,
)
from dcpanel.errors import DcpanelError
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.sectors import sector_codes
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Finding, advising

_NAME = "sector factors"


def sector_factors(trial: Trial, has_large_factors: bool) -> Iterator[Check]:
    """Each entity's partner is the one whose instruments are most like its own.

    If partners tend to agree in a column of the data, the fit is tried within its groups. If they
    have like errors, it is tried on their differences. Large factors that the fit has left make
    such pairs too, so then it takes both signs. A sample would not do: it loses most partners.
    """
    size = len(trial.design.counts)
    if not at_risk(trial) or size < limits.FEWEST_ENTITIES or not _to_pair_by(trial).any():
        return
    traits = _traits(trial)
    likeness, column = _signs(trial, traits)
    have_like_errors = abs(likeness) > limits.CLEAR_OF_ZERO
    move = None
    if column is not None and (have_like_errors or not has_large_factors):
        move = _move_within(trial, sector_codes(trial.problem.attributes, column))
    if move is not None:  # it comes first, because more factors would chase the sectors in vain
        fact = f"Entities with the same {column} share a factor. Net of it, {move}."
        yield Check.failing(_NAME, advising(Finding(fact, term=move.term), _remedy(trial, column)))
        return
    if has_large_factors:
        reason = "Small factors cannot be told from the large ones that are left."
        if have_like_errors:
            reason += f" {_remedy(trial, None)}"
        yield Check.untested(_NAME, reason)
    elif have_like_errors:
        yield _between_partners(trial, all_partners(traits, limits.MOST_CANDIDATES))
    else:
        yield Check.passing(_NAME, f"{_alike(trial)} do not have clearly like errors.")


def _alike(trial: Trial) -> str:
    return f"Entities with like {'instruments' if trial.design.sets else 'regressors'}"


def _signs(trial: Trial, traits: FloatArray) -> tuple[float, str | None]:
    """A t statistic for partners' having like errors, and any column in which they agree."""
    some = np.arange(0, len(traits), math.ceil(len(traits) / limits.PAIRS))
    partners = partners_of(some, traits)
    likeness = excess_correlation(trial.solution.unexplained, some, partners)
    return likeness, _column_of_sectors(trial, some, partners)


def _traits(trial: Trial) -> FloatArray:
    """The instruments to pair by. Their lags would only say the same again."""
    unit = unit_instruments(*without_lags(trial.design, trial.solution.defactoring))
    is_used = _to_pair_by(trial)
    return unit if is_used.all() else unit.compress(is_used, axis=1)


def _to_pair_by(trial: Trial) -> BoolArray:
    """Entities with like past outcomes have like errors anyway."""
    problem, past = trial.problem, LagStructure(trial.problem).past_of_outcome
    names = [name for each in problem.set_names for name in each] or problem.own_names
    return np.array([name not in past for name in names], bool)


def _between_partners(trial: Trial, partners: IntArray) -> Check:
    alike = _alike(trial)
    unit = unit_instruments(trial.design, trial.solution.defactoring)
    differences = unit[partners]
    np.subtract(unit, differences, out=differences)
    differences *= unit.any(axis=2, keepdims=True)
    move = _largest(_moves(trial, differences))
    if move is None:
        return Check.untested(_NAME, "The model cannot be estimated on differences between pairs.")
    if (ratio := move.ratio(limits.OTHER_MOVE)) <= 1:
        return Check.passing(_NAME, f"{alike} have like errors, but that moves no slope clearly.")
    fact = f"{alike} have like errors. Net of what such pairs share, {move}."
    finding = advising(Finding(fact, term=move.term), _remedy(trial, None))
    return Check.measured(_NAME, ratio, finding)


def _move_within(trial: Trial, groups: IntArray) -> Move | None:
    """A clear move from taking out the `groups`' means, unless the overall mean makes half."""
    unit = unit_instruments(trial.design, trial.solution.defactoring)
    move = _largest(_moves(trial, unit, groups))
    if move is None or move.ratio(limits.OTHER_MOVE) <= 1:
        return None
    overall = _moves(trial, unit, np.zeros_like(groups)).get(move.term)
    return move if overall and overall.size < move.size / 2 else None


def _moves(trial: Trial, values: FloatArray, groups: IntArray | None = None) -> dict[str, Move]:
    """With `values` for the own instruments, less the period means of any `groups`."""
    design, defactoring = with_instruments(trial.design, trial.solution.defactoring, values)
    try:
        other = trial.with_instruments(design.within([groups]), defactoring)
    except DcpanelError:
        return {}
    return {move.term: move for move in trial.moves_to(other, at_risk(trial))}


def _largest(found: dict[str, Move]) -> Move | None:
    return max(found.values(), key=lambda move: move.ratio(limits.OTHER_MOVE), default=None)


def _column_of_sectors(trial: Trial, entities: IntArray, partners: IntArray) -> str | None:
    """The column in which `entities` most clearly agree with their `partners`, if there is one."""
    attributes, clarities = trial.problem.attributes, {}
    used = {each.within for each in trial.problem.formula.instruments}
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


def _remedy(trial: Trial, column: str | None) -> dict[str, str] | str:
    if column is not None and trial.design.sets:
        return {"within": column}
    addition = f'within="{column or "sector"}"'
    if trial.design.sets:
        addition += " to instruments()"
    else:
        addition = f"| instruments({', '.join(at_risk(trial))}, {addition})"
        addition += ' and set estimator="pooled"' if trial.solution.common else ""
        addition += ", without the jackknife" if trial.solution.jackknifed else ""
    if column is not None:
        return f"Add {addition}."
    finer = "finer " if any(each.within for each in trial.problem.formula.instruments) else ""
    return f"If a column such as sector puts the entities into {finer}groups, add {addition}."
