"""Fits on the arrays of another, and how far they move its estimates.

They need no frame, so a loaded result has the same checks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcpanel.checks import limits
from dcpanel.engine.factors.defactoring import Defactoring, defactor
from dcpanel.estimators.solution import Solution
from dcpanel.panel.problem import Problem
from dcpanel.support.findings import Notes
from dcpanel.support.wording import significant


def refit(
    solution: Solution,
    problem: Problem | None = None,
    defactoring: Defactoring | None = None,
    **options: Any,
) -> Solution:
    """With whichever of the `options` its estimator has. Another `problem` gets its own factors."""
    if problem is None:
        problem, defactoring = solution.problem, solution.defactoring
    method = replace(solution.method.with_options(**options), is_refit=True)
    if method.cluster is None and problem.design.clusters is not None:
        problem = replace(
            problem, design=replace(problem.design, clusters=None, crossed_clusters=None)
        )
    defactoring = defactoring or defactor(problem.design)
    return method.estimator.solve(method, problem, defactoring, Notes(quiet=True))


@dataclass(frozen=True)
class Move:
    """How far one term's estimate is from that of another fit."""

    term: str
    before: float
    after: float
    error: float  # the first fit's standard error
    noise: float = 0.0  # that of the move itself, if it is known

    @classmethod
    def of(cls, solution: Solution, term: str, shift: float, noise: float) -> Move:
        k = solution.problem.typed_order.index(term)
        before = solution.params[k]
        return cls(term, before, before + shift, solution.std_errors[k], noise)

    @property
    def size(self) -> float:
        return abs(self.after - self.before) / self.error

    @property
    def clarity(self) -> float:
        return abs(self.after - self.before) / self.noise if self.noise > 0 else np.inf

    def ratio(self, limit: limits.MoveLimit) -> float:
        """Above 1 if the move is both large and clearly no noise."""
        if self.clarity >= limit.clarity:
            return self.size / limit.size
        return min(self.size / limit.size, self.clarity / limit.clarity)

    @property
    def is_drowned(self) -> bool:
        """Whether the comparison is too noisy to show anything, although the move is huge."""
        return self.size > limits.CLEAR_OF_ZERO * max(self.clarity, 1)

    def excuse(self, limit: limits.MoveLimit) -> str:
        """A sentence to add if the move is large, and passes only because it is noisy."""
        if not self.ratio(limit) <= 1 < self.size / limit.size:
            return ""
        noise = significant(self.noise, 2)
        return f" That could be noise, as the move has a standard error of {noise}."

    def __str__(self) -> str:
        return (
            f"{self.term} moves from {significant(self.before, 3)} to "
            f"{significant(self.after, 3)} ({self.size:.1f} standard errors)"
        )


def moves(solution: Solution, other: Solution, terms: Sequence[str]) -> Iterator[Move]:
    """Of those `terms` that have a standard error, and an estimate in the `other` fit."""
    errors, other_errors = solution.std_errors, other.std_errors
    # The other fit may lack some entities.
    entities = solution.problem.grid.entities.get_indexer(other.problem.grid.entities)
    for term in (term for term in terms if term in other.problem.typed_order):
        k, j = solution.problem.typed_order.index(term), other.problem.typed_order.index(term)
        if not errors[k] > 0 or np.isnan(other.params[j]):
            continue
        if term in solution.common:  # as in Hausman's test
            noise = np.sqrt(abs(other_errors[j] ** 2 - errors[k] ** 2))
        else:
            gaps = other.exposures.averaged[:, j] - solution.exposures.averaged[entities, k]
            gaps = gaps[np.isfinite(gaps)]
            noise = gaps.std(ddof=1) / np.sqrt(len(gaps)) if len(gaps) > 1 else np.nan
            if solution.is_corrected:  # a lag's slope has an error that all entities share
                noise = max(noise, np.sqrt(abs(other_errors[j] ** 2 - errors[k] ** 2)))
        yield Move.of(solution, term, other.params[j] - solution.params[k], noise)


def at_risk(solution: Solution) -> list[str]:
    """The slopes whose regressors differ across entities. Others would go out with the factors."""
    problem = solution.problem
    return [
        name for name in problem.terms if name in set(problem.slopes) - set(problem.shared_slopes)
    ]
