"""Fits on the arrays of another, with which a check compares it or tries out a remedy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dcpanel.checks.limits import MoveLimit
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, defactor
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.inference.solution import Solution
from dcpanel.panel.problem import Problem
from dcpanel.support.progress import Progress
from dcpanel.support.wording import significant


class Method(Protocol):
    """What a check needs of an estimator."""

    @property
    def preset(self) -> str: ...

    @property
    def time_effects(self) -> bool | str: ...

    def with_options(self, **options: Any) -> Method: ...

    def refits(
        self, problem: Problem, defactoring: Defactoring, methods: Sequence[Any]
    ) -> list[Solution]: ...


@dataclass(frozen=True)
class Trial:
    """A solution and its method. It needs no frame, so a loaded result has the same checks."""

    method: Method
    solution: Solution

    @classmethod
    def of(cls, method: Method, solution: Solution) -> Trial:
        """With the instruments net of the market terms at hand, since every check needs them."""
        problem = solution.problem
        if len(problem.slopes) < len(problem.terms):  # absorbed terms would count as using periods
            return cls(method, solution).on(problem.without_absorbed())
        if not problem.design.sets:
            return cls(method, solution)
        defactoring = solution.defactoring.with_partialled(solution.problem.design, Progress())
        return cls(method, replace(solution, defactoring=defactoring))

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def design(self) -> Design:
        return self.solution.problem.design

    def with_options(self, **options: Any) -> Trial:
        """The same factors, and whichever of the `options` the estimator has."""
        self.prepare(options)
        method = self.method.with_options(**options)
        return next(trial for trial in self._refitted if trial.method == method)

    def prepare(self, *options: Mapping[str, Any]) -> None:
        """Make the fits that `with_options` will be asked for. Together they take less time."""
        known = [trial.method for trial in self._refitted]
        methods = [self.method.with_options(**each) for each in options]
        if methods := [method for method in methods if method not in known]:
            self._refitted.extend(self._fitted(self.problem, self.solution.defactoring, methods))

    def on(self, problem: Problem, **options: Any) -> Trial:
        """Other arrays, whose factors are extracted anew."""
        defactoring = defactor(problem.design, Progress())
        return self._fitted(problem, defactoring, [self.method.with_options(**options)])[0]

    def on_design(self, design: Design, **options: Any) -> Trial:
        return self.on(replace(self.problem, design=design), **options)

    def with_instruments(self, design: Design, defactoring: Defactoring) -> Trial:
        """Other instruments, whose factors are known."""
        method = self.method.with_options(vcov="mean_group")
        return self._fitted(replace(self.problem, design=design), defactoring, [method])[0]

    def with_rules(self, rules: Sequence[FactorRule], **options: Any) -> Trial:
        """The same arrays, with other `rules` for the factors of the instrument sets."""
        pairs = list(zip(self.design.sets, rules, strict=True))
        design = replace(self.design, sets=tuple(replace(s, rule=rule) for s, rule in pairs))
        earlier = self.solution.defactoring
        if any((s.rule.standardize, s.rule.least) != (r.standardize, r.least) for s, r in pairs):
            earlier = replace(earlier, by_set=())  # those factors are no start for the new ones
        defactoring = defactor(design, Progress(), earlier)
        problem = replace(self.problem, design=design)
        return self._fitted(problem, defactoring, [self.method.with_options(**options)])[0]

    @cached_property
    def _refitted(self) -> list[Trial]:
        return []

    def _fitted(
        self, problem: Problem, defactoring: Defactoring, methods: Sequence[Method]
    ) -> list[Trial]:
        pairs = zip(methods, self.method.refits(problem, defactoring, methods), strict=True)
        return [Trial(method, replace(fit, defactoring=defactoring)) for method, fit in pairs]


@dataclass(frozen=True)
class Move:
    """How far one term's estimate is from that of another fit."""

    term: str
    before: float
    after: float
    size: float  # in the first fit's standard errors
    clarity: float  # in the standard errors of the move itself

    def ratio(self, limit: MoveLimit) -> float:
        """Above 1 if the move is both large and clearly no noise."""
        if self.clarity > limit.clarity:
            return self.size / limit.size
        return min(self.size / limit.size, self.clarity / limit.clarity)

    @property
    def extent(self) -> str:
        return (
            f"from {significant(self.before, 3)} to {significant(self.after, 3)} "
            f"({self.size:.1f} standard errors)"
        )

    def __str__(self) -> str:
        return f"{self.term} moves {self.extent}"


def moves(solution: Solution, other: Solution, terms: Sequence[str]) -> Iterator[Move]:
    """Of those `terms` that have a standard error, and an estimate in the `other` fit."""
    names, other_names = solution.problem.typed_order, other.problem.typed_order
    errors, other_errors = solution.std_errors, other.std_errors
    # The other fit may lack some entities.
    entities = solution.problem.grid.entities.get_indexer(other.problem.grid.entities)
    for term in (term for term in terms if term in other_names):
        k, j = names.index(term), other_names.index(term)
        before, after = solution.params[k], other.params[j]
        if not errors[k] > 0 or np.isnan(after):
            continue
        if term in solution.common:  # as in Hausman's test
            noise = np.sqrt(abs(other_errors[j] ** 2 - errors[k] ** 2))
        else:
            gaps = other.exposures.averaged[:, j] - solution.exposures.averaged[entities, k]
            gaps = gaps[np.isfinite(gaps)]
            noise = gaps.std(ddof=1) / np.sqrt(len(gaps)) if len(gaps) > 1 else np.nan
        distance = abs(after - before)
        clarity = distance / noise if noise > 0 else np.inf
        yield Move(term, before, after, distance / errors[k], clarity)
