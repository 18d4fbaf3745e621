"""Fits on the arrays of another, with which a check compares it or tries out a remedy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dcpanel.engine.design import Design
from dcpanel.engine.instruments import Defactoring, defactor
from dcpanel.findings import Notes
from dcpanel.panel.problem import Problem
from dcpanel.progress import Progress
from dcpanel.results.solution import Solution
from dcpanel.wording import significant


class Method(Protocol):
    """What a check needs of an estimator."""

    @property
    def preset(self) -> str: ...

    @property
    def time_effects(self) -> bool | str: ...

    def with_options(self, **options: Any) -> Method: ...

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution: ...


@dataclass(frozen=True)
class Trial:
    """A solution and its method. It needs no frame, so a loaded result has the same checks."""

    method: Method
    solution: Solution

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def design(self) -> Design:
        return self.solution.problem.design

    def with_options(self, **options: Any) -> Trial:
        """The same factors, and whichever of the `options` the estimator has."""
        return _fitted(self.method.with_options(**options), self.problem, self.solution.defactoring)

    def on(self, problem: Problem, **options: Any) -> Trial:
        """Other arrays, whose factors are extracted anew."""
        defactoring = defactor(problem.design, Progress())
        return _fitted(self.method.with_options(**options), problem, defactoring)

    def on_design(self, design: Design, **options: Any) -> Trial:
        return self.on(replace(self.problem, design=design), **options)


@dataclass(frozen=True)
class Move:
    """How far one term's estimate is from that of another fit."""

    term: str
    before: float
    after: float
    size: float  # in the first fit's standard errors
    clarity: float  # in the standard errors of the move itself

    def ratio(self, limit: float, clearly: float = 0.0) -> float:
        """Two sound estimators differ by chance too, so a move must also be `clearly` no noise."""
        if self.clarity > clearly:
            return self.size / limit
        return min(self.size / limit, self.clarity / clearly if clearly else 0.0)

    def __str__(self) -> str:
        return (
            f"{self.term} moves from {significant(self.before, 3)} to "
            f"{significant(self.after, 3)} ({self.size:.1f} standard errors)"
        )


def moves(solution: Solution, other: Solution, terms: Sequence[str]) -> Iterator[Move]:
    """Of those `terms` that have a standard error, and an estimate in the `other` fit."""
    errors, other_errors = solution.std_errors, other.std_errors
    exposures = solution.exposures.frame(solution.exposures.averaged)
    gaps = other.exposures.frame(other.exposures.averaged) - exposures
    for term in (term for term in terms if term in other_errors.index):
        before, after = (s.params[s.problem.typed_order.index(term)] for s in (solution, other))
        if not errors[term] > 0 or np.isnan(after):
            continue
        noise = gaps[term].sem()
        if term in solution.common:  # as in Hausman's test
            noise = np.sqrt(abs(other_errors[term] ** 2 - errors[term] ** 2))
        distance = abs(after - before)
        clarity = distance / noise if noise > 0 else np.inf
        yield Move(term, before, after, distance / errors[term], clarity)


def _fitted(method: Method, problem: Problem, defactoring: Defactoring) -> Trial:
    return Trial(method, method.fit(problem, defactoring, Notes(quiet=True), Progress()))
