"""The arguments of one fit, which can be run, changed and run again."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from dcpanel.checks.withholding import withhold
from dcpanel.errors import DcpanelError
from dcpanel.estimators.method import FIXED, OPTIONS, is_default
from dcpanel.estimators.preparation import check_formula, prepare
from dcpanel.estimators.solution import Solution
from dcpanel.estimators.table import ESTIMATORS, make_method, refuse_unknown
from dcpanel.formula.parser import SET_OPTIONS, parse_formula, parse_terms
from dcpanel.formula.spec import ModelFormula
from dcpanel.formula.update import updated_formula
from dcpanel.panel.grid import Panel
from dcpanel.panel.model_data import ModelData, needed_terms
from dcpanel.panel.spatial import read_spatial_weights
from dcpanel.panel.subset import parse_condition, place_subset, without_aggregates
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.terms.harmless import check_code, check_terms
from dcpanel.panel.terms.scope import scope_of_refit, words_in
from dcpanel.support.arrays import BoolArray
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_choice, check_names

ON_THE_DATA = ("formula", "entity", "time", "freq", "subset", "spatial_weights")
_ARGUMENTS = (*ON_THE_DATA, "estimator")


@dataclass(frozen=True)
class Recipe:
    """All that `fit` was given but the data. `scope` has the names that the formula may use.

    For a refit, `remembered` has those that the first fit used, as they were then.
    """

    formula: str
    estimator: str
    options: Mapping[str, Any]
    entity: Hashable | None
    time: Hashable | None
    freq: Any
    subset: Any
    spatial_weights: Any
    scope: Mapping[str, Any]
    remembered: Mapping[str, Any] = field(default_factory=dict)

    @property
    def parsed(self) -> ModelFormula:
        return parse_formula(self.formula, self.spatial_weights is not None)

    def check(self) -> None:
        """Refuse a bad formula or option before the data are read."""
        formula = self.parsed
        check_formula(make_method(self.estimator, self.options), formula)

    def place(self, frame: pd.DataFrame, notes: Notes) -> tuple[Panel, BoolArray | None]:
        """The frame on its grid, and the rows of the subset."""
        return place_subset(frame, self.entity, self.time, self.freq, self.subset, notes)

    def evaluator(self, panel: Panel, notes: Notes) -> Evaluator:
        weights = self.spatial_weights
        if weights is not None:
            weights = read_spatial_weights(weights, panel, notes)
        return Evaluator(panel, notes, self.scope, weights=weights)

    def evaluated(self, panel: Panel, notes: Notes) -> Evaluator:
        """With all the formula's variables computed, for many fits to branch from."""
        evaluator = self.evaluator(panel, notes)
        with contextlib.suppress(DcpanelError):  # which each of those fits will report
            for term, _ in needed_terms(self.parsed):
                evaluator.present(term)
        return evaluator

    def estimate_until(self, panel: Panel, last: int, rows: BoolArray, notes: Notes) -> Solution:
        """On the `rows`, knowing nothing after the calendar's period `last`.

        The later rows leave the frame, since a subset would still let `scale` see them.
        """
        is_past, step = panel.periods <= last, panel.grid.calendar.step  # which few rows might hide
        past = Panel.of(panel.frame[is_past], self.entity, self.time, step)
        return self.estimate(self.evaluator(past, notes), rows[is_past])

    def estimate(self, evaluator: Evaluator, rows: BoolArray | None) -> Solution:
        """The whole fit, from the formula's variables and the rows of the subset."""
        method = make_method(self.estimator, self.options)
        if not method.aggregates:
            rows = without_aggregates(evaluator.panel, rows, evaluator.notes)
        absorbs, time_effects = method.estimator.absorbs, bool(method.time_effects)
        entity_effects = method.estimator.effects == FIXED
        evaluated = ModelData(self.parsed, evaluator, rows, absorbs, time_effects, entity_effects)
        problem, defactoring = prepare(method, evaluated)
        del evaluated  # its arrays are as large as the data
        solution = method.estimator.solve(method, problem, defactoring, evaluator.notes)
        return replace(withhold(solution, evaluator.notes), defactoring=defactoring.light())

    def distrusted(self, frame: pd.DataFrame, typed: Mapping[str, Any]) -> Recipe:
        """For text from a file: refuse what is not harmless, and hide the user's own names.

        Only the names in the `typed` arguments of this refit stay in reach.
        """
        columns = [str(name) for name in (*frame.columns, *frame.index.names)]
        terms, spatial = list(self.parsed.all_terms), self.spatial_weights is not None
        for name, value in self.options.items():
            if OPTIONS[name].metadata["takes"] in (list, dict):
                for text in value if pd.api.types.is_list_like(value) else [value]:
                    if isinstance(text, str) and text not in columns:
                        terms += parse_terms(text, Notes(quiet=True), spatial)
        check_terms(terms, columns, self.remembered)
        if isinstance(self.subset, str):
            condition = parse_condition(self.subset)[0]
            check_code(ast.unparse(condition), self.subset, dict.fromkeys(columns))
        own = words_in(typed.values()) & set(self.scope)
        return replace(self, scope={name: self.scope[name] for name in own})

    def changed(self, changes: Mapping[str, Any], notes: Notes) -> Recipe:
        """With other arguments of `fit`, options of `instruments()`, or a formula with dots."""
        check_changes(changes)
        arguments = {name: changes[name] for name in _ARGUMENTS if name in changes}
        spatial = arguments.get("spatial_weights", self.spatial_weights) is not None
        of_sets = {name: value for name, value in changes.items() if name in SET_OPTIONS}
        arguments["formula"] = updated_formula(
            self.formula, changes.get("formula"), of_sets, spatial
        )
        estimator = changes.get("estimator", self.estimator)
        check_choice("estimator", estimator, ESTIMATORS)
        options = {}
        for name, value in self.options.items():
            if ESTIMATORS[estimator].takes(name, value):
                options[name] = value
            elif name not in changes and not is_default(name, value):
                notes.add(f"The setting {name} ({value}) is left out, as this estimator lacks it.")
        options |= {name: value for name, value in changes.items() if name in OPTIONS}
        stated = {name: value for name, value in options.items() if value is not None}
        recipe = replace(self, **arguments, options=stated)
        recipe.check()
        scope = scope_of_refit(self.parsed, recipe.parsed, changes, self.remembered, self.scope)
        # Workers get a copy of the scope, so it holds only what the model names.
        words = words_in([recipe.formula, *stated.values()])
        return replace(recipe, scope={w: scope[w] for w in words if w in scope}, remembered={})


def check_changes(names: Mapping[str, Any]) -> None:
    refuse_unknown(names)
    check_names(names, [*_ARGUMENTS, *OPTIONS, *SET_OPTIONS], "A fit has no option")
