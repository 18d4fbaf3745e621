"""A stored fit shows its formula as text, and runs its parsed terms. The two must agree."""

from __future__ import annotations

from dataclasses import replace

from dcpanel.formula.parser import parse_formula
from dcpanel.formula.source import Span
from dcpanel.formula.terms import read_sum
from dcpanel.panel.problem import Problem


def check_stored_formula(problem: Problem, text: str) -> None:
    """The stored terms must be those that `text` shows, as any release read it."""
    parsed = parse_formula(text, problem.learned.weights is not None)
    if dropped_its_arithmetic(problem, text):
        parsed = replace(parsed, outcome=problem.formula.outcome)
    if parsed != problem.formula:
        raise ValueError("its terms are not those of its formula")


def dropped_its_arithmetic(problem: Problem, text: str) -> bool:
    """Up to format 2 the outcome was read as terms, so that `ret - RF` was `ret`."""
    spatial, outcome = problem.learned.weights is not None, problem.formula.outcome
    if parse_formula(text, spatial).outcome == outcome:
        return False
    return read_sum(Span.of(text, spatial).split("~")[0]).terms == (outcome,)
