"""How to read one coefficient of Stage 1, in the plain words of `explain()`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dcpanel.formula.spec import Shifted
from dcpanel.panel.lags import LagStructure
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.results.explanation import change, figure, precision, sentences, spread
from dcpanel.results.solution import Solution
from dcpanel.wording import in_words

_PLAIN_LOG = re.compile(r"(?:np\.)?log\(([^()]+)\)")


def typical_term(solution: Solution) -> str:
    """The coefficient that a reader most likely cares about: not a lag of the outcome."""
    problem, structure = solution.problem, LagStructure(solution.problem)
    skipped = {*structure.outcome_lags, *structure.feedback, *problem.supplied}
    preferred = [name for name in problem.slopes if name not in skipped]
    return [*solution.long_run, *preferred, *problem.typed_order][0]


@dataclass(frozen=True)
class Reading:
    """`row` is that of the `term` in `tidy()`."""

    solution: Solution
    term: str
    row: pd.Series
    allows_for_factors: bool  # whether the estimator dealt with latent factors

    def paragraphs(self) -> list[str]:
        term, exposures = self.term, self.solution.exposures
        by_entity = ""
        if term not in self.solution.common:
            by_entity = spread(exposures.frame(exposures.averaged)[term])
        if term == INTERCEPT:
            meaning = (
                f"The intercept is {figure(self.row.estimate)}. It is the {self._outcome} that the "
                "model predicts for the average entity when every regressor is zero."
            )
            return [sentences(meaning, precision(self.row), by_entity)]
        value = f"The coefficient on {term} is {figure(self.row.estimate)}."
        return [
            sentences(value, self._meaning(), precision(self.row), by_entity),
            sentences(self._beyond_one_period(), self._causality()),
        ]

    # What the number says

    def _meaning(self) -> str:
        term, problem = self.term, self._problem
        if term in self._structure.outcome_lags:
            return self._of_the_outcomes_past()
        if term in self._structure.feedback:
            return (
                f"It measures how closely {self._outcome} follows that of an entity's neighbours."
            )
        variables = [variable.label for variable in problem.terms[term].variables]
        if len(variables) > 1:
            return (
                f"This is an interaction, so it says how the relation between {self._outcome} and "
                f"{variables[0]} changes with {in_words(variables[1:])}."
            )
        if self._moving_with_it:
            return (
                f"It cannot be read alone, because {term} cannot change without changing "
                f"{in_words(self._moving_with_it)} too. Use .lincom() to combine them."
            )
        if term in self.solution.long_run:
            return (
                f"It is a long-run coefficient. If {term} stays one unit higher for good, "
                f"{self._level} ends up {change(self.row.estimate)}, other things being equal."
            )
        return self._of_a_slope()

    def _of_a_slope(self) -> str:
        term, outcome, value = self.term, self._outcome, self.row.estimate
        others = ", other things being equal" if len(self._problem.slopes) > 1 else ""
        if self._base is not None:
            return (
                f"It compares the category in its name with the base level, {self._base}. In that "
                f"category, {outcome} is on average {change(value)}{others}."
            )
        if self._is_a_dummy:
            return f"When {term} is 1 and not 0, {outcome} is on average {change(value)}{others}."
        log_of_outcome, log_of_term = _PLAIN_LOG.fullmatch(outcome), _PLAIN_LOG.fullmatch(term)
        if log_of_outcome and log_of_term:
            return (
                f"Both sides are in logs, so it is an elasticity. When {log_of_term[1]} is 1% "
                f"higher, {log_of_outcome[1]} is on average about {change(value, '%')}{others}."
            )
        return f"When {term} is one unit higher, {outcome} is on average {change(value)}{others}."

    def _of_the_outcomes_past(self) -> str:
        structure = self._structure
        levels = [
            name
            for name, form in structure.outcome_lags.items()
            if form.differences < structure.outcome.differences
        ]
        if levels != [self.term]:
            return f"It measures persistence: how far {self._outcome} carries over from its past."
        if not -1 <= self.row.estimate < 0:
            return (
                "It is the speed of adjustment. It would lie between -1 and 0 if "
                f"{self._level} returned steadily to its long run."
            )
        return (
            f"It is the speed of adjustment. Each period closes about {-self.row.estimate:.0%} of "
            f"any gap between {self._level} and its long run."
        )

    # What it leaves out

    def _beyond_one_period(self) -> str:
        term, structure = self.term, self._structure
        if term in (*self._problem.supplied, *self.solution.long_run):
            return ""
        if structure.feedback:
            return sentences(
                self._other_lags(), "Changes spread between neighbours, which .impacts() adds up."
            )
        if structure.outcome_lags:
            return sentences(
                self._other_lags(),
                "The outcome depends on its own past, so a change carries over into later periods. "
                "See .long_run() for each variable's total.",
            )
        if self._relatives and [term] in (family.members for family in structure.long_run()):
            changes = [name for name in self._relatives if name not in self._moving_with_it]
            if changes and not self._moving_with_it:
                return (
                    f"The model also has {in_words(changes)}, but changes die out. So this "
                    f"coefficient is the long-run relation with {term}."
                )
        return self._other_lags()

    def _other_lags(self) -> str:
        if self._is_the_outcome:
            return ""
        others = [name for name in self._relatives if name not in self._moving_with_it]
        if not others:
            return ""
        return (
            f"The same variable is also in {in_words(others)}, so this coefficient is only a part "
            "of its relation with the outcome."
        )

    def _causality(self) -> str:
        term, outcome, problem = self.term, self._outcome, self._problem
        if term in problem.supplied:
            return "The estimator built this series, so its coefficient is not a causal effect."
        omitted = "whatever the model leaves out"
        if self.allows_for_factors and term in problem.own_names:
            omitted += ", apart from the latent factors that the fit allowed for"
        if term in problem.instrumented:
            return (
                f"{term} was instrumented. Its coefficient is a causal effect only if the "
                f"instruments are valid. They must move {term}, and be unrelated to {omitted}."
            )
        if term in self._structure.outcome_lags:
            return (
                "This describes the dynamics, and is not the effect of an outside cause. A "
                "slow-moving influence that the model leaves out would look like persistence too."
            )
        if term in self._structure.feedback:
            return (
                "This is an association, and does not show a spillover. Neighbours affect each "
                "other in both directions, and may share shocks."
            )
        return (
            f"The estimator treats {term} as exogenous, so this is an association. It is a causal "
            f"effect only if {outcome} does not feed back into {term}, and if {term} is unrelated "
            f"to {omitted}."
        )

    # Facts about the term

    @property
    def _problem(self) -> Problem:
        return self.solution.problem

    @property
    def _outcome(self) -> str:
        return self._problem.formula.outcome.label

    @property
    def _level(self) -> str:
        """`y` for the outcome `D.y` of an error-correction model."""
        variable = self._problem.formula.outcome.variables[0]
        if isinstance(variable, Shifted) and variable.differences == 1:
            return variable.operand.label
        return f"the series whose change is {self._outcome}"

    @cached_property
    def _structure(self) -> LagStructure:
        return LagStructure(self._problem)

    @property
    def _is_the_outcome(self) -> bool:
        return self.term in (*self._structure.outcome_lags, *self._structure.feedback)

    @property
    def _base(self) -> str | None:
        """The base level, if the term is the dummy of one category."""
        (part, *others) = self.solution.estimands[self.term].parts
        return None if others else part.base

    @property
    def _is_a_dummy(self) -> bool:
        problem, design = self._problem, self._problem.design
        if self.term in problem.own_names:
            values = design.own.read()[:, problem.own_names.index(self.term)][design.observed]
        else:
            values = design.market.read()[0, problem.market_names.index(self.term)]
        return bool(np.isin(values, (0, 1)).all())

    @cached_property
    def _relatives(self) -> list[str]:
        """The other slopes that are built from a column of the data that this one uses."""
        terms, forms = self._problem.terms, self._structure.forms
        columns = {name: set().union(*(form.columns for form in forms[name])) for name in forms}
        found = [name for name in forms if name != self.term and columns[name] & columns[self.term]]
        if self._base is not None:  # a row is in only one of a variable's categories
            return [name for name in found if terms[name] != terms[self.term]]
        return found

    @cached_property
    def _moving_with_it(self) -> list[str]:
        """The relatives that are not just other lags or differences, such as `x:w` beside `x`."""
        terms, estimands = self._problem.terms, self.solution.estimands
        own = self._structure.forms[self.term]

        def is_a_shift(name: str) -> bool:
            if terms[name] == terms[self.term]:  # as are the columns of poly(x, 2)
                return False
            sources = [form.source for form in self._structure.forms[name]]
            return sources == [form.source for form in own]

        moving = [name for name in self._relatives if not is_a_shift(name)]
        if estimands[self.term].is_long_run:  # the short-run terms have died out by then
            return [name for name in moving if estimands[name].is_long_run]
        return moving
