"""What Stage 1's `explain()` says of the model and its sample, whatever the estimator."""

from __future__ import annotations

from dcpanel.explain.layout import sentences
from dcpanel.formula.spec import Shifted
from dcpanel.inference.solution import Solution
from dcpanel.panel.problem import Problem
from dcpanel.support.wording import counted, in_words, show


def subject(solution: Solution, has_subset: bool) -> list[str]:
    """Paragraphs on the model and its sample."""
    problem = solution.problem
    model = sentences(_model(problem), _operators(problem), _slopes(solution))
    restricted = "You restricted the rows with subset." if has_subset else ""
    return [model, sentences(_sample(problem), restricted)]


def _model(problem: Problem) -> str:
    outcome = problem.formula.outcome.label
    slopes = [name for name in problem.slopes if name not in problem.supplied]
    own = [name for name in slopes if name in problem.own_names]
    market = [name for name in slopes if name not in own]
    if not market:
        return f"The model relates {outcome} to {in_words(own)}."
    shared = f"{counted(len(market), 'market term')} ({in_words(market)})"
    regressors = f"{in_words(own)}, and to {shared}" if own else shared
    return (
        f"The model relates {outcome} to {regressors}. A market term is a series that all "
        "entities share."
    )


def _operators(problem: Problem) -> str:
    terms = (problem.formula.outcome, *problem.formula.regressors)
    shifted = [v for term in terms for v in term.variables if isinstance(v, Shifted)]
    meanings = []
    if any(variable.lag > 0 for variable in shifted):
        meanings.append("L. marks a value from an earlier period")
    if any(variable.lag < 0 for variable in shifted):
        meanings.append("F. marks a value from a later period")
    if any(variable.differences for variable in shifted):
        meanings.append("D. marks a change from the period before")
    if any(variable.spatial for variable in shifted):
        meanings.append("W. marks the weighted value of an entity's neighbours")
    if not meanings:
        return ""
    if any(max(abs(v.lag), v.differences, v.spatial) > 1 for v in shifted):
        return f"In the names, {in_words(meanings)}. A number after the letter repeats that step."
    return f"In the names, {in_words(meanings)}."


def _slopes(solution: Solution) -> str:
    if not solution.common:
        return "Each entity has its own coefficients, and the table shows their means."
    if not solution.varying:
        return "All entities are assumed to have the same slopes."
    return (
        f"For {in_words(solution.common)}, the entities are assumed not to differ. For the other "
        "terms each entity has its own coefficient, and the table shows their means."
    )


def _sample(problem: Problem) -> str:
    counts, times = problem.design.counts, problem.times
    size = (
        f"The sample has {counted(counts.sum(), 'row')}: {counted(len(counts), 'entity')} "
        f"({problem.grid.entities.name}) over {counted(len(times), 'period')} "
        f"({problem.grid.calendar.labels.name}), from {show(times[0])} to {show(times[-1])}."
    )
    gaps = left_out = ""
    if problem.design.gaps is not None:
        gaps = (
            f"The panel is unbalanced: the shortest entity has {counts.min():,} of those periods, "
            f"and the longest has {counts.max():,}."
        )
    if len(problem.excluded):
        left_out = f"It leaves out {counted(len(problem.excluded), 'entity')}; .excluded says why."
    return sentences(size, left_out, gaps)
