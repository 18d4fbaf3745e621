"""What Stage 1's `explain()` says of the model and of one coefficient, whatever the estimator."""

from __future__ import annotations

import re

import pandas as pd

from dcpanel.formula.spec import Shifted, Term
from dcpanel.panel.lags import LagStructure
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.results.explanation import change, figure, precision, sentences, spread
from dcpanel.results.solution import Solution
from dcpanel.wording import counted, in_words, show

_PLAIN_LOG = re.compile(r"(?:np\.)?log\(([^()]+)\)")


def subject(solution: Solution) -> list[str]:
    """Paragraphs on the model and its sample."""
    problem = solution.problem
    return [sentences(_model(problem), _operators(problem), _slopes(solution)), _sample(problem)]


def typical_term(solution: Solution) -> str:
    """The coefficient that a reader most likely cares about: not a lag of the outcome."""
    problem, structure = solution.problem, LagStructure(solution.problem)
    skipped = {*structure.outcome_lags, *structure.feedback, *problem.supplied}
    preferred = [name for name in problem.slopes if name not in skipped]
    return [*solution.long_run, *preferred, *problem.typed_order][0]


def reading(solution: Solution, term: str, row: pd.Series) -> list[str]:
    """Paragraphs on the coefficient of `term`, whose `row` is from `tidy()`."""
    problem = solution.problem
    own = ""
    if term not in solution.common:
        own = spread(solution.exposures.frame(solution.exposures.averaged)[term])
    if term == INTERCEPT:
        meaning = (
            f"The intercept is {figure(row.estimate)}. It is the {problem.formula.outcome.label} "
            "that the model predicts for the average entity when every regressor is zero."
        )
        return [sentences(meaning, precision(row), own)]
    meaning = f"The coefficient on {term} is {figure(row.estimate)}."
    return [
        sentences(meaning, _meaning(solution, term, row.estimate), precision(row), own),
        sentences(_other_paths(solution, term), _causality(problem, term)),
    ]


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
    return f"In the names, {in_words(meanings)}." if meanings else ""


def _slopes(solution: Solution) -> str:
    if not solution.common:
        return "Each entity has its own coefficients, and the table shows their means."
    if not solution.varying:
        return "All entities are assumed to have the same slopes."
    return (
        f"All entities are assumed to have the same coefficient on {in_words(solution.common)}. "
        "For the other terms each entity has its own, and the table shows their means."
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


def _meaning(solution: Solution, term: str, value: float) -> str:
    problem = solution.problem
    outcome, parts = problem.formula.outcome, solution.estimands[term].parts
    others = " and the other regressors are the same" if len(problem.slopes) > 1 else ""
    if len(parts) > 1:
        first, *rest = (variable.label for variable in problem.terms[term].variables)
        return (
            f"This is an interaction, so it says how the relation between {outcome.label} and "
            f"{first} changes with {in_words(rest)}."
        )
    if term in solution.long_run:
        return (
            f"It is a long-run coefficient. If {term} stays one unit higher for good{others}, "
            f"the model has {_level_of(outcome)} settle {change(value)}."
        )
    bases = [part.base for part in parts if part.base is not None]
    if bases:
        return (
            f"When a row is in this category and not in {bases[0]}{others}, {outcome.label} is "
            f"on average {change(value)}."
        )
    log_of_outcome, log_of_term = _PLAIN_LOG.fullmatch(outcome.label), _PLAIN_LOG.fullmatch(term)
    if log_of_outcome and log_of_term:
        return (
            f"Both sides are in logs, so it is an elasticity. When {log_of_term[1]} is 1% "
            f"higher{others}, {log_of_outcome[1]} is on average about {change(value, '%')}."
        )
    return f"When {term} is one unit higher{others}, {outcome.label} is on average {change(value)}."


def _level_of(outcome: Term) -> str:
    """`y` for the outcome `D.y` of an error-correction model."""
    variable = outcome.variables[0]
    if isinstance(variable, Shifted) and variable.differences == 1:
        return variable.operand.label
    return f"the series whose change is {outcome.label}"


def _other_paths(solution: Solution, term: str) -> str:
    """Why the coefficient may not be the whole relation between its variable and the outcome."""
    problem, structure = solution.problem, LagStructure(solution.problem)
    if term in (*structure.outcome_lags, *structure.feedback, *problem.supplied):
        return ""

    def columns(name: str) -> set[str]:
        return {column for form in structure.forms[name] for column in form.columns}

    is_category = any(part.base is not None for part in solution.estimands[term].parts)
    relatives = [
        name
        for name in problem.slopes
        if name != term
        and columns(name) & columns(term)
        and not (is_category and problem.terms[name] == problem.terms[term])
    ]
    if term in solution.long_run:  # the short-run terms have died out by then
        relatives = [name for name in relatives if name in solution.long_run]
    shared = later = ""
    if relatives:
        shared = (
            f"The same variable is also in {in_words(relatives)}, so this coefficient is only a "
            "part of its relation with the outcome."
        )
    if structure.feedback:
        later = "Changes also spread between neighbours, which .impacts() adds up."
    elif structure.outcome_lags and term not in solution.long_run:
        later = (
            "The outcome depends on its own past, so a change carries over into later periods. "
            "See .long_run() for the total."
        )
    return sentences(shared, later)


def _causality(problem: Problem, term: str) -> str:
    outcome = problem.formula.outcome.label
    if term in problem.supplied:
        return "The estimator built this series itself, so its coefficient is not a causal effect."
    if term in problem.instrumented:
        return (
            f"{term} was instrumented. Its coefficient is a causal effect only if the instruments "
            f"are valid: they must move {term}, and be unrelated to whatever else moves {outcome} "
            "that the model leaves out."
        )
    return (
        f"The estimator treats {term} as exogenous, so this is an association. It is a causal "
        f"effect only if {outcome} does not feed back into {term}, and nothing that the model "
        "leaves out moves both."
    )
