"""How to read one coefficient of Stage 1, in the plain words of `explain()`.

It gives only the readings that hold whatever else the model has. For the rest it says that the
coefficient cannot be read alone.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.explain.layout import change, figure, precision, sentences, spread
from dcpanel.formula.spec import Variable
from dcpanel.inference.solution import FIXED, Solution
from dcpanel.panel.meaning.canonical import form_of
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.estimands import Part
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import INTERCEPT
from dcpanel.support.wording import in_words

_TREATMENT = "[T."  # how formulaic marks a dummy that compares with a base level
_PLAIN_LOG = re.compile(r"(?:np\.)?log\(([^()]+)\)")


def typical_term(solution: Solution) -> str:
    """The coefficient that a reader most likely cares about: not a lag of the outcome."""
    problem, structure = solution.problem, LagStructure(solution.problem)
    skipped = {*structure.past_of_outcome, *structure.feedback, *problem.supplied}
    preferred = [name for name in problem.slopes if name not in skipped]
    return [*solution.long_run, *preferred, *problem.typed_order][0]


class Reading:
    """`row` is that of the `term` in `tidy()`."""

    def __init__(
        self, solution: Solution, term: str, row: pd.Series, allows_for_factors: bool
    ) -> None:
        self._solution, self._term, self._row = solution, term, row
        self._allows_for_factors = allows_for_factors
        self._problem, self._structure = solution.problem, LagStructure(solution.problem)
        self._outcome = solution.problem.formula.outcome.label

    def paragraphs(self) -> list[str]:
        solution, term, exposures = self._solution, self._term, self._solution.exposures
        by_entity = ""
        if term not in solution.common and solution.entity_effects == FIXED:
            by_entity = spread(exposures.frame(exposures.averaged)[term])
        if term == INTERCEPT:
            value = f"The intercept is {figure(self._row.estimate)}. It only sets the level."
            return [sentences(value, precision(self._row), by_entity)]
        value = f"The coefficient on {term} is {figure(self._row.estimate)}."
        return [
            sentences(value, self._meaning(), precision(self._row), by_entity),
            sentences(self._beyond_one_period(), self._causality()),
        ]

    def _meaning(self) -> str:
        term, structure = self._term, self._structure
        if self._solution.estimands[term].is_pooled:
            return "It is a long-run coefficient, and the same for all entities."
        if term in (*structure.past_of_outcome, *structure.feedback):
            return self._of_the_outcome_itself()
        if len(self._parts) > 1:
            return "It is the slope on a product, so read it together with those on its parts."
        if not self._relatives:
            return self._of_a_category() if self._parts[0].column else self._of_a_slope()
        if conditions := self._where_the_interactions_vanish():
            return f"This is the slope of {term} where {in_words(conditions)}."
        return (
            f"It cannot be read alone, because the same data are in {in_words(self._relatives)}. "
            "Use .lincom() to combine them."
        )

    def _of_a_slope(self) -> str:
        term, outcome, value = self._term, self._outcome, self._row.estimate
        if np.isin(self._problem.values_of(term), (0, 1)).all():
            return (
                f"When {term} is 1 and not 0, {outcome} is on average {change(value)}{self._rest}"
            )
        log_of_outcome, log_of_term = _PLAIN_LOG.fullmatch(outcome), _PLAIN_LOG.fullmatch(term)
        if log_of_outcome and log_of_term:
            return (
                f"Both sides are in logs, so it is an elasticity. When {log_of_term[1]} is 1% "
                f"higher, {log_of_outcome[1]} is on average about {change(value, '%')}{self._rest}"
            )
        return (
            f"When {term} is one unit higher, {outcome} is on average {change(value)}{self._rest}"
        )

    def _of_a_category(self) -> str:
        (part,) = self._parts
        if not part.column.startswith(_TREATMENT):
            return "It is one of several columns of its term, so read it together with the others."
        return (
            f"It compares the category in its name with the base level, {part.base}. In that "
            f"category, {self._outcome} is on average {change(self._row.estimate)}{self._rest}"
        )

    def _of_the_outcome_itself(self) -> str:
        is_the_level = [self._term] == self._structure.lagged_levels()
        dynamics = self._dynamics if is_the_level and not self._structure.feedback else None
        # An older level closes a gap that has changed since.
        is_last = dynamics is not None and len(dynamics.outcome) - len(dynamics.lags) <= 1
        if dynamics is not None and is_last and 0 < (speed := self._speed(dynamics)) <= 1:
            return (
                f"It gives the speed of adjustment. Each period closes about {speed:.0%} of any "
                "gap between the level and its long run."
            )
        return "It says how the outcome follows its own values in other periods or entities."

    def _where_the_interactions_vanish(self) -> list[str]:
        """For a main effect whose only relatives are its products with other variables."""
        own = self._problem.terms[self._term].key
        conditions: dict[str, None] = {}
        for name in self._relatives:
            term, estimand = self._problem.terms[name], self._solution.estimands[name]
            others = [variable for variable in term.variables if variable not in own]
            if not own < term.key or self._columns[self._term] & self._columns_of(others):
                return []
            for variable in others:
                if variable not in self._problem.learned.levels:
                    conditions[f"{variable.label} is 0"] = None
                elif all(p.column.startswith(_TREATMENT) for p in estimand.parts if p.column):
                    conditions[f"{variable.label} is at its base level"] = None
                else:
                    return []
        return list(conditions)

    def _beyond_one_period(self) -> str:
        structure = self._structure
        if self._term in (*self._problem.supplied, *self._solution.long_run):
            return ""
        if not (structure.past_of_outcome or structure.feedback):
            return ""
        if self._dynamics is None:
            return "The model is dynamic, but has no stable long run that could be read from it."
        if structure.feedback:
            return "Changes spread between neighbours, which .impacts() adds up."
        return (
            "The outcome depends on its own past, so a change carries over into later periods. "
            "See .long_run() for each variable's total."
        )

    def _causality(self) -> str:
        term, problem = self._term, self._problem
        if term in (*problem.supplied, *self._structure.past_of_outcome):
            return "It comes from the outcome itself, so it is not the effect of an outside cause."
        omitted = "whatever the model leaves out"
        if self._allows_for_factors and term in problem.own_names:
            omitted += ", apart from the latent factors that the fit allowed for"
        if term in problem.instrumented:
            return (
                f"{term} was instrumented. Its coefficient is a causal effect only if the "
                f"instruments are valid. They must move {term}, and be unrelated to {omitted}."
            )
        return (
            f"The estimator treats {term} as exogenous, so this is an association. It is a causal "
            f"effect only if {self._outcome} does not feed back into {term}, and if {term} is "
            f"unrelated to {omitted}."
        )

    @property
    def _parts(self) -> list[Part]:
        return list(self._solution.estimands[self._term].parts)

    @property
    def _rest(self) -> str:
        return ", other things being equal." if len(self._problem.slopes) > 1 else "."

    @cached_property
    def _dynamics(self) -> Dynamics | None:
        """None unless they can be read, and are stable."""
        params = pd.Series(self._solution.params, self._problem.typed_order)
        try:
            dynamics = Dynamics(self._problem, self._solution.long_run)
        except DcpanelError:
            return None
        return dynamics if dynamics.largest_root(params) < 1 else None

    def _speed(self, dynamics: Dynamics) -> float:
        names = self._problem.typed_order
        cov = pd.DataFrame(self._solution.cov, names, names)
        return dynamics.speed(pd.Series(self._solution.params, names), cov)[0]

    @cached_property
    def _columns(self) -> dict[str, set[str]]:
        """The columns of the data behind each regressor, even a dropped one."""
        return {name: self._columns_of(t.variables) for name, t in self._problem.terms.items()}

    def _columns_of(self, variables: Sequence[Variable]) -> set[str]:
        return {c for v in variables for c in form_of(v, self._problem.learned).columns}

    @cached_property
    def _relatives(self) -> list[str]:
        """The other terms that share this one's data, unless it has a column all to itself.

        Output per head and capital per head share the population, but each can change alone.
        """
        terms, own = self._problem.terms, self._columns[self._term]
        others = [n for n in terms if terms[n] != terms[self._term] and self._columns[n] & own]
        is_free = own - set().union(*(self._columns[name] for name in others))
        return [] if is_free else others
