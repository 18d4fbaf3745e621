"""The arguments of one fit, which can be run, changed and run again."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from dcpanel.estimators.habits import refuse_habits
from dcpanel.estimators.registry import ESTIMATORS, all_options, is_default, make_estimator, owners
from dcpanel.formula.parser import SET_OPTIONS, parse_formula
from dcpanel.formula.update import updated_formula
from dcpanel.inference.solution import Solution
from dcpanel.panel.grid.layout import Panel
from dcpanel.panel.grid.spatial_weights import read_spatial_weights
from dcpanel.panel.grid.subset import place_subset
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.terms.scope import scope_of_refit, words_in
from dcpanel.support.arrays import BoolArray
from dcpanel.support.findings import Notes
from dcpanel.support.progress import Progress
from dcpanel.support.validation import check_choice, check_names

_ARGUMENTS = ("formula", "estimator", "entity", "time", "freq", "subset", "spatial_weights")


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

    def check(self) -> None:
        """Refuse a bad formula or option before the data are read."""
        formula = parse_formula(self.formula, self.spatial_weights is not None)
        make_estimator(self.estimator, self.options).check_formula(formula)

    def place(self, frame: pd.DataFrame, notes: Notes) -> tuple[Panel, BoolArray | None]:
        """The frame on its grid, and the rows of the subset."""
        return place_subset(frame, self.entity, self.time, self.freq, self.subset, notes)

    def estimate(
        self, panel: Panel, rows: BoolArray | None, notes: Notes, progress: Progress
    ) -> Solution:
        weights = self.spatial_weights
        formula = parse_formula(self.formula, weights is not None)
        method = make_estimator(self.estimator, self.options)
        if weights is not None:
            weights = read_spatial_weights(weights, panel.grid.entities, notes)
        evaluated = ModelData(formula, panel, rows, notes, self.scope, weights, method.to_absorb)
        problem, defactoring = method.prepare(evaluated, progress)
        del evaluated  # its arrays are as large as the data
        return method.fit(problem, defactoring, notes, progress)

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
        options, known = {}, all_options()
        for name, value in self.options.items():
            if estimator in owners(name) and ESTIMATORS[estimator].takes(name, value):
                options[name] = value
            elif name not in changes and not is_default(name, value):
                notes.add(f"The setting {name} ({value}) is left out, as this estimator lacks it.")
        options |= {name: value for name, value in changes.items() if name in known}
        stated = {name: value for name, value in options.items() if value is not None}
        recipe = replace(self, **arguments, options=stated)
        recipe.check()
        old = parse_formula(self.formula, self.spatial_weights is not None)
        new = parse_formula(recipe.formula, spatial)
        scope = scope_of_refit(old, new, changes, self.remembered, self.scope)
        # Workers get a copy of the scope, so it holds only what the model names.
        words = words_in([recipe.formula, *stated.values()])
        return replace(recipe, scope={w: scope[w] for w in words if w in scope}, remembered={})


def check_changes(names: Mapping[str, Any]) -> None:
    refuse_habits(names)
    check_names(names, [*_ARGUMENTS, *all_options(), *SET_OPTIONS], "A fit has no option")
