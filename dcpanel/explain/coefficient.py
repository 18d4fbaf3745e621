"""How to read one coefficient of Stage 1, in the plain words of `explain()`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.explain.layout import change, figure, precision, sentences, spread
from dcpanel.formula.spec import Shifted
from dcpanel.inference.solution import FIXED, Solution
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.wording import in_words

_TREATMENT = "[T."  # how formulaic marks a dummy that compares with a base level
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
        if term not in self.solution.common and self.solution.entity_effects == FIXED:
            by_entity = spread(exposures.frame(exposures.averaged)[term])
        if term == INTERCEPT:
            return [sentences(self._of_the_intercept(), precision(self.row), by_entity)]
        value = f"The coefficient on {term} is {figure(self.row.estimate)}."
        return [
            sentences(value, self._meaning(), precision(self.row), by_entity),
            sentences(self._beyond_one_period(), self._causality()),
        ]

    # What the number says

    def _meaning(self) -> str:
        term = self.term
        if len(self._problem.terms[term].variables) > 1:
            return self._of_an_interaction()
        if self._moving_with_it:
            return (
                f"It cannot be read alone, because {term} cannot change without changing "
                f"{in_words(self._moving_with_it)} too. Use .lincom() to combine them."
            )
        if term in self._structure.outcome_lags:
            return self._of_the_outcomes_past()
        if term in self._structure.feedback:
            return f"It measures how closely {self._outcome} follows that of the neighbours."
        if term in self.solution.long_run:
            return (
                f"It is a long-run coefficient. If {term} stays one unit higher for good, "
                f"{self._level} ends up {change(self.row.estimate)}, other things being equal."
            )
        return self._of_a_category() if self._is_a_category else self._of_a_slope()

    def _of_the_intercept(self) -> str:
        text = (
            f"The intercept is {figure(self.row.estimate)}. It is the {self._outcome} that the "
            "model predicts for the average entity when every regressor is zero"
        )
        if self._problem.design.outcome.period_effects is not None:
            return f"{text}, apart from what all entities share in each period."
        return f"{text}."

    def _of_an_interaction(self) -> str:
        problem = self._problem
        variables = [variable.label for variable in problem.terms[self.term].variables]
        parts = self.solution.estimands[self.term].parts
        with_own_slope = [label for label in variables if label in problem.slopes]
        # A category with no base level has a column for each level, and so a slope for each.
        if not with_own_slope or any(part.column and part.base is None for part in parts):
            return (
                "This is an interaction, so it is the slope on the product of its parts. Where "
                "one part is the dummy of a category, it applies within that category only."
            )
        others = [label for label in variables if label != with_own_slope[0]]
        return (
            f"This is an interaction, so it says how the relation between {self._outcome} and "
            f"{with_own_slope[0]} changes with {in_words(others)}."
        )

    def _of_a_category(self) -> str:
        (part,) = self.solution.estimands[self.term].parts
        if part.base is None:
            return (
                "This category has no base level, so the coefficient is that category's intercept."
            )
        if not part.column.startswith(_TREATMENT):
            return "It compares the levels of a category, in the way that your contrast defines."
        return (
            f"It compares the category in its name with the base level, {part.base}. In that "
            f"category, {self._outcome} is on average {change(self.row.estimate)}{self._others}."
        )

    def _of_a_slope(self) -> str:
        term, outcome, value = self.term, self._outcome, self.row.estimate
        others = self._others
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
        if structure.outcome_lags[self.term].lag <= structure.outcome.lag:
            return "It is built from the outcome's present or future, so it cannot be exogenous."
        levels = structure.lagged_levels()
        if self.term not in levels:
            return f"It measures persistence: how far {self._outcome} carries over from its past."
        if len(levels) > 1:
            return f"The coefficients on {in_words(levels)} add up to the speed of adjustment."
        if structure.feedback or not (self._has_a_long_run and -1 <= self.row.estimate < 0):
            return f"It measures how the change in {self._level} responds to its own past level."
        return (
            f"It is the speed of adjustment. Each period closes about {-self.row.estimate:.0%} of "
            f"any gap between {self._level} and its long run."
        )

    # What it leaves out

    def _beyond_one_period(self) -> str:
        term, structure = self.term, self._structure
        if term in (*self._problem.supplied, *self.solution.long_run):
            return ""
        if (structure.feedback or structure.outcome_lags) and not self._has_a_long_run:
            return sentences(self._other_lags(), "This fit has no stable long run to report.")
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
        is_the_whole_long_run = [term] in (family.members for family in structure.long_run())
        if is_the_whole_long_run and self._relatives and not self._moving_with_it:
            return (
                f"The model also has {in_words(self._relatives)}, but changes die out. So this "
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
        structure = self._structure
        if term in structure.feedback:
            return (
                "This is an association, and does not show a spillover. Neighbours affect each "
                "other in both directions, and may share shocks."
            )
        if any(form.columns <= structure.outcome.columns for form in structure.forms[term]):
            return (
                f"{term} is built from a variable that is also in the outcome, so its coefficient "
                "is not the effect of an outside cause."
            )
        if self._is_a_trend:
            return (
                f"{term} moves in one direction throughout, so its coefficient describes a trend "
                "and not a cause."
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
    def _others(self) -> str:
        return ", other things being equal" if len(self._problem.slopes) > 1 else ""

    @cached_property
    def _has_a_long_run(self) -> bool:
        params = pd.Series(self.solution.params, self._problem.typed_order)
        try:
            return Dynamics(self._problem, self.solution.long_run).largest_root(params) < 1
        except DcpanelError:  # as with a lead of the outcome
            return False

    @property
    def _is_a_category(self) -> bool:
        """Whether the term is one of the columns that code a single categorical variable."""
        part, *others = self.solution.estimands[self.term].parts
        if others:
            return False
        return part.base is not None or (bool(part.column) and self._is_a_dummy)

    @property
    def _is_a_trend(self) -> bool:
        if self.term not in self._problem.market_names:
            return False
        changes = np.diff(self._values)
        return bool((changes > 0).all() or (changes < 0).all())

    @property
    def _is_a_dummy(self) -> bool:
        return bool(np.isin(self._values, (0, 1)).all())

    @property
    def _values(self) -> FloatArray:
        """The term in each row of the sample, or in each period if it is a market term."""
        problem, design = self._problem, self._problem.design
        if self.term in problem.own_names:
            return design.own.read()[:, problem.own_names.index(self.term)][design.observed]
        return design.market.read()[0, problem.market_names.index(self.term)]

    @cached_property
    def _relatives(self) -> list[str]:
        """The other slopes that are built from a column of the data that this one uses."""
        terms, forms = self._problem.terms, self._structure.forms
        columns = {name: set().union(*(form.columns for form in forms[name])) for name in forms}
        found = [name for name in forms if name != self.term and columns[name] & columns[self.term]]
        if self._is_a_category:  # a row is in only one of a variable's categories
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
