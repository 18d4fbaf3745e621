"""Fits on the arrays of another, with which a check compares it or tries out a remedy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dcpanel.checks import limits
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, defactor
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.engine.linalg import reciprocal
from dcpanel.inference.solution import Solution
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.progress import Progress
from dcpanel.support.wording import significant


class Method(Protocol):
    """What a check needs of an estimator."""

    @property
    def preset(self) -> str: ...

    @property
    def vcov(self) -> str: ...

    @property
    def time_effects(self) -> bool | str: ...

    def with_options(self, **options: Any) -> Method: ...

    def refit(self, problem: Problem, defactoring: Defactoring) -> Solution: ...

    def variant_of(self, solution: Solution) -> Solution: ...


@dataclass(frozen=True, eq=False)
class Trial:
    """A solution and its method. It needs no frame, so a loaded result has the same checks."""

    method: Method
    solution: Solution
    share: float = 1.0  # of the entities that the solution's estimates rest on; less in a sample
    missed: frozenset[str] = frozenset()  # the slopes that a sample cannot speak for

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

    @cached_property
    def sample(self) -> Trial | None:
        """Some entities, drawn from a fixed seed. None if that would save little time."""
        entities, size = len(self.design.counts), _sample_size(self.design)
        if not size or self.share < 1:
            return None
        members = np.random.default_rng(0).permutation(entities) < size
        missed = frozenset(_carried_by_few(self.solution, size / entities))
        return Trial(self.method, self.solution.among(members), size / entities, missed)

    def move(self, term: str, shift: float, noise: float, error: float | None = None) -> Move:
        """A `shift` in an estimate. `noise` is its standard error among this trial's entities.

        In a sample, `error` is that of the shift as an estimate for all entities, if it differs.
        """
        k, doubt = self.problem.typed_order.index(term), 0.0
        if self.share < 1:
            doubt = (noise if error is None else error) * (1 - self.share) ** 0.5
        doubt = np.inf if term in self.missed else doubt
        before, unit = self.solution.params[k], self.solution.cov[k, k] ** 0.5
        return Move(term, before, before + shift, unit, noise * self.share**0.5, doubt)

    def moves_to(self, other: Trial, terms: Sequence[str]) -> Iterator[Move]:
        """Of those `terms` that have a standard error, and an estimate in the `other` fit."""
        mine, theirs = self.solution, other.solution
        errors, other_errors = mine.std_errors, theirs.std_errors
        # The other fit may lack some entities.
        entities = self.problem.grid.entities.get_indexer(other.problem.grid.entities)
        for term in (term for term in terms if term in other.problem.typed_order):
            k, j = self.problem.typed_order.index(term), other.problem.typed_order.index(term)
            if not errors[k] > 0 or np.isnan(theirs.params[j]):
                continue
            shift = theirs.params[j] - mine.params[k]
            if term in mine.common:  # as in Hausman's test
                yield self.move(term, shift, np.sqrt(abs(other_errors[j] ** 2 - errors[k] ** 2)))
                continue
            own = mine.exposures.averaged[entities, k]
            gaps = theirs.exposures.averaged[:, j] - own
            own, gaps = own[np.isfinite(gaps)], gaps[np.isfinite(gaps)]
            if self.share == 1 or len(gaps) < 3:
                yield self.move(term, shift, _error_of_mean(gaps))
                continue
            # The surveys' regression estimator: we know the mean of all entities' own slopes, and
            # the gaps often go with those.
            slope = np.cov(gaps, own, bias=True)[0, 1] * reciprocal(own.var())
            adjusted = gaps - slope * (own - mine.params[k])
            is_wild = spread_over(gaps) < limits.FEWEST_GAPS
            error = np.inf if is_wild else _error_of_mean(adjusted)
            yield self.move(term, adjusted.mean(), _error_of_mean(gaps), error)

    def with_options(self, **options: Any) -> Trial:
        """The same factors, and whichever of the `options` the estimator has."""
        method = self.method.with_options(**options)
        return _tried(method, method.variant_of(self.solution), self.solution.defactoring)

    def on(self, problem: Problem, **options: Any) -> Trial:
        """Other arrays, whose factors are extracted anew."""
        return self._fitted(problem, defactor(problem.design, Progress()), **options)

    def on_design(self, design: Design, **options: Any) -> Trial:
        return self.on(replace(self.problem, design=design), **options)

    def with_instruments(self, design: Design, defactoring: Defactoring) -> Trial:
        """Other instruments, whose factors are known."""
        return self._fitted(replace(self.problem, design=design), defactoring, vcov="mean_group")

    def factors_by(self, rules: Sequence[FactorRule]) -> Defactoring:
        """Those of the instrument sets under other `rules`."""
        own, pairs = self.solution.defactoring, zip(self.design.sets, rules, strict=True)
        if any((s.rule.standardize, s.rule.least) != (r.standardize, r.least) for s, r in pairs):
            own = replace(own, by_set=())  # those factors are no start for the new ones
        return defactor(self.design.with_rules(rules), Progress(), own)

    def with_factors(
        self, rules: Sequence[FactorRule], defactoring: Defactoring, **options: Any
    ) -> Trial:
        """The factors are those of all entities even in a sample, whose own would move slopes."""
        problem = replace(self.problem, design=self.design.with_rules(rules))
        defactoring = defactoring if self.share == 1 else defactoring.light()
        return self._fitted(problem, defactoring, **options)

    def _fitted(self, problem: Problem, defactoring: Defactoring, **options: Any) -> Trial:
        method = self.method.with_options(**options)
        return _tried(method, method.refit(problem, defactoring), defactoring)


def _tried(method: Method, fit: Solution, defactoring: Defactoring) -> Trial:
    """A fit lets go of the `defactoring`'s large arrays, which further trials need."""
    return Trial(method, replace(fit, defactoring=defactoring))


def _error_of_mean(values: FloatArray) -> float:
    return values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def _sample_size(design: Design) -> int:
    """Zero if the panel is too small for a sample."""
    entities = len(design.counts)
    size = max(limits.SAMPLE, int(limits.SAMPLE_ROWS / design.counts.mean()), entities // 4)
    return size if entities >= 2 * size else 0


def spread_over(values: FloatArray) -> float:
    """How many of the `values` make up their variance. For normal ones it is a third of them."""
    squares = (values[np.isfinite(values)] - np.nanmean(values)) ** 2
    return float(1 / np.sum((squares / squares.sum()) ** 2)) if squares.any() else np.inf


def _carried_by_few(solution: Solution, share: float) -> Iterator[str]:
    """The slopes that few entities have, or that outliers weigh on."""
    for k, term in enumerate(solution.problem.slopes):
        own, is_pooled = solution.exposures.averaged[:, k], term in solution.common
        carriers = solution.clusters.count[k] if solution.clusters else np.isfinite(own).sum()
        if carriers < limits.SAMPLE or (
            not is_pooled and share * spread_over(own) < limits.FEWEST_SLOPES
        ):
            yield term


@dataclass(frozen=True)
class Move:
    """How far one term's estimate is from that of another fit."""

    term: str
    before: float
    after: float
    error: float  # the first fit's standard error
    noise: float = 0.0  # that of the move itself, if it is known
    doubt: float = 0.0  # and what it adds if the move is measured on a sample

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

    def stretched(self, doubts: float) -> Move:
        """Longer by so many times the `doubt`, or shorter if they are negative."""
        distance = max(abs(self.after - self.before) + doubts * self.doubt, 0)
        return replace(self, after=self.before + distance)

    @property
    def extent(self) -> str:
        return (
            f"from {significant(self.before, 3)} to {significant(self.after, 3)} "
            f"({self.size:.1f} standard errors)"
        )

    def __str__(self) -> str:
        return f"{self.term} moves {self.extent}"
