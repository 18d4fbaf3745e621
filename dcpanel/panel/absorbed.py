"""The terms that a fit absorbs as effects, without a column or a coefficient for each level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import compress

import numpy as np
import pandas as pd

from dcpanel.engine.common import is_common
from dcpanel.engine.effects import Effects, is_nested
from dcpanel.errors import DataError
from dcpanel.formula.spec import ModelFormula, Term, Variable
from dcpanel.panel.terms.encode import MAX_LEVELS, Encoded
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.terms.values import Labels, Numbers
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

MOST_COLUMNS = 200  # of a term that gets a row for each; more would fill several pages


@dataclass(frozen=True)
class Shapes:
    """How the formula's variables vary in the sample `cells`. Their spelling plays no part."""

    formula: ModelFormula
    evaluator: Evaluator
    cells: BoolArray
    time_effects: bool
    entity_effects: bool

    def is_redundant_base(self, column: Encoded, absorbed: Sequence[Term]) -> bool:
        """Whether it is the base of some columns whose sum the effects hold already.

        Those of `treated:C(year)` add up to `treated`. One must go, and the rest measure from it.
        """
        if not column.beside_a_base:
            return False
        keys = np.nonzero(self.cells)
        groups: list[IntArray] = list(compress(keys, (self.entity_effects, self.time_effects)))
        for term in self.formula.regressors:
            if (len(term.variables) == 1 or term in absorbed) and self.is_dummies(term):
                groups.append(reduce(_crossed, map(self._numbered, term.variables)))
        return any(
            others and all(is_nested(group, self._numbered(variable)) for variable in others)
            for others in column.beside_a_base
            for group in groups
        )

    def _numbered(self, variable: Variable) -> IntArray:
        """A number for each of its distinct values, in the sample's cells."""
        values = self.evaluator.usable(variable)
        if isinstance(values, Numbers):
            return pd.factorize(next(iter(values.columns.values()))[self.cells])[0]
        return (
            values.codes[self.cells] if isinstance(values, Labels) else np.arange(self.cells.sum())
        )

    def effects(self) -> tuple[Term, ...]:
        """The effects that are too many to show, or that only control for what groups share."""
        own = self.formula.own
        effects = [term for term in own if self.is_dummies(term) or self.is_own_slope(term)]
        many = [term for term in effects if self._is_wide(term)]
        rest = [t for t in effects if t not in many and self._lacks_a_base(t)]
        if len(many) + len(rest) == len(self.formula.regressors):
            rest = []  # then they are what the user wants to see
        return tuple(term for term in own if term in (*many, *rest))

    def trends(self) -> tuple[Term, ...]:
        return tuple(filter(self.is_trend, self.formula.own))

    def many_dummies(self) -> tuple[Term, ...]:
        return tuple(t for t in self.formula.own if self.is_dummies(t) and self._is_wide(t))

    def is_dummies(self, term: Term) -> bool:
        return all(isinstance(self.evaluator.usable(v), Labels) for v in term.variables)

    def is_own_slope(self, term: Term) -> bool:
        """Whether it is a number times a dummy for each entity, such as `C(id):t`."""
        values = [self.evaluator.usable(variable) for variable in term.variables]
        labels = [each for each in values if isinstance(each, Labels)]
        numbers = [each for each in values if isinstance(each, Numbers)]
        if not (len(labels) == 1 and numbers and len(numbers) == len(values) - 1):
            return False
        codes, entities = labels[0].codes[self.cells], np.nonzero(self.cells)[0]
        return is_nested(entities, codes) and is_nested(codes, entities)

    def is_trend(self, term: Term) -> bool:
        """Whether it gives each entity its own slope on series that all of them share."""
        if not self.is_own_slope(term):
            return False
        return all(is_common(each, self.cells) for each in _numbers(term, self.evaluator))

    def _is_wide(self, term: Term) -> bool:
        labels = [v for v in map(self.evaluator.usable, term.variables) if isinstance(v, Labels)]
        size = math.prod(len(pd.unique(each.codes[self.cells])) for each in labels)
        is_wanted = labels[0].named_base is not None or len(self.formula.regressors) == 1
        return size > (MAX_LEVELS if is_wanted and len(term.variables) == 1 else MOST_COLUMNS)

    def _lacks_a_base(self, term: Term) -> bool:
        """Whether its columns add up to something that the other effects hold already."""
        if self.is_own_slope(term):
            dummies = (each for each in self.formula.regressors if self.is_dummies(each))
            by_period = any(self._follows(v, 1) for each in dummies for v in each.variables)
            return (self.time_effects or by_period) and self.is_trend(term)
        labels = [v for v in map(self.evaluator.usable, term.variables) if isinstance(v, Labels)]
        if any(
            v.named_base is not None or len(pd.unique(v.codes[self.cells])) == 2 for v in labels
        ):
            return False  # it compares the treated with the others, or after with before
        of_entities = frozenset(v for v in term.variables if self._follows(v, 0))
        others = term.key - of_entities
        if not (of_entities and others and all(self._follows(v, 1) for v in others)):
            return False
        return all(each.key != of_entities for each in self.formula.regressors)

    def _follows(self, variable: Variable, axis: int) -> bool:
        """Whether a category depends only on the entity (0), or only on the period (1)."""
        return is_nested(np.nonzero(self.cells)[axis], self._numbered(variable))


def _crossed(one: IntArray, other: IntArray) -> IntArray:
    return pd.factorize(one * (other.max() + 1) + other)[0]


def effects_of(terms: Sequence[Term], evaluator: Evaluator, cells: BoolArray) -> Effects:
    """On the whole grid. A category that the fit did not see has the number -1."""
    groups: list[IntArray] = []
    slopes: list[FloatArray] = []
    for term in terms:
        if numbers := _numbers(term, evaluator):
            slopes += numbers
            continue
        number, is_seen = np.zeros(cells.shape, int), np.ones(cells.shape, bool)
        for variable in term.variables:
            codes, count = _codes(variable, evaluator, cells)
            number, is_seen = number * count + codes, is_seen & (codes >= 0)
        groups.append(np.where(is_seen, number, -1))
    return Effects(
        np.array(groups, int).reshape(-1, *cells.shape).swapaxes(0, 1),
        np.array(slopes, float).reshape(-1, *cells.shape).swapaxes(0, 1),
    )


def _numbers(term: Term, evaluator: Evaluator) -> list[FloatArray]:
    """The products of the term's numeric variables. There are none if it has only categories."""
    products: list[FloatArray] = []
    for values in map(evaluator.usable, term.variables):
        if isinstance(values, Numbers):
            columns = list(values.columns.values())
            products = [a * b for a in products for b in columns] if products else columns
    return products


def _codes(variable: Variable, evaluator: Evaluator, cells: BoolArray) -> tuple[IntArray, int]:
    """Each cell's place among the levels of the fit, and their number."""
    values, learned = evaluator.usable(variable), evaluator.learned.levels
    if not isinstance(values, Labels) or not (evaluator.fitting or variable in learned):
        raise DataError(f"{variable.label} has another type of value than in the fit. Convert it.")
    if variable not in learned:
        used = np.sort(pd.unique(values.codes[cells]))
        learned[variable] = pd.Index(list(values.levels[used]))
    places = learned[variable].get_indexer(pd.Index(list(values.levels)))
    return np.append(places, -1)[values.codes], len(learned[variable])
