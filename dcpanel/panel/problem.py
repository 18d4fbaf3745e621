"""A model on its data: the engine's arrays, with the names that results will need."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dcpanel.engine.design import Design
from dcpanel.engine.effects import is_nested
from dcpanel.engine.linalg import kept, whiten
from dcpanel.formula.spec import ModelFormula, Term
from dcpanel.panel.attributes import Attributes
from dcpanel.panel.grid import Grid
from dcpanel.panel.meaning.canonical import sets_holding
from dcpanel.panel.meaning.hand_made import hand_made
from dcpanel.panel.terms.values import Learned
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.validation import check_names
from dcpanel.support.wording import listed

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Problem:
    """Everything about a model but its estimates. It holds no reference to the user's frame."""

    formula: ModelFormula
    design: Design
    grid: Grid  # the entities in the sample, on the calendar of the whole frame
    periods: IntArray  # the sample's places on that calendar
    stamps: tuple[IntArray, pd.Index] | None  # each row's own time, if a period has several
    terms: dict[str, Term]  # regressor columns in the engine's order: own, then market
    typed_order: list[str]  # the coefficients that are reported
    set_names: list[list[str]]
    source_names: list[list[str]]
    market_lag_names: list[str]
    excluded: pd.DataFrame
    attributes: Attributes
    learned: Learned
    averaged: dict[str, int] = field(default_factory=dict)  # CCE's variables, and their last lags
    supplied: list[str] = field(default_factory=list)  # market terms that the estimator made
    long_run: tuple[str, ...] = ()  # the terms whose long run PMG pools

    @property
    def names(self) -> list[str]:
        """The coefficients in the engine's order."""
        return [*self.terms, INTERCEPT] if self.formula.intercept else list(self.terms)

    @property
    def instrumented_positions(self) -> list[int]:
        return [self.names.index(term) for term in self.instrumented]

    @property
    def typed_positions(self) -> list[int]:
        """Where in `names` each of `typed_order` is."""
        return [self.names.index(name) for name in self.typed_order]

    @property
    def slopes(self) -> list[str]:
        """The slopes that are reported, which leaves out any term that the effects absorb."""
        return [name for name in self.typed_order if name in self.terms]

    @property
    def shared_slopes(self) -> list[str]:
        """Those of the `slopes` whose regressor is the same for all entities."""
        pairs = zip(self.terms, self.design.is_shared, strict=True)
        return [name for name, is_shared in pairs if is_shared and name in self.typed_order]

    @cached_property
    def hand_made(self) -> list[tuple[str, str, str]]:
        """The columns that are lags or differences of others, such as ("ylag", "lag 1", "y")."""
        names = [self.formula.outcome.label, *self.terms]
        return list(hand_made(self.design, self.grid.calendar.ticks[self.periods], names))

    @property
    def absorbed(self) -> list[Term]:
        """The terms that are effects without columns, such as `C(sector):C(year)`."""
        if self.design.absorbed is None:
            return []
        return [term for term in self.formula.regressors if term not in self.terms.values()]

    @property
    def own_names(self) -> list[str]:
        return list(self.terms)[: self.design.own.count]

    @property
    def market_names(self) -> list[str]:
        return list(self.terms)[self.design.own.count :]

    @cached_property
    def instrumented(self) -> list[str]:
        if not self.formula.instruments:
            return []
        slopes = [name for name in self.own_names if name in self.typed_order]
        return [n for n in slopes if not sets_holding(self.terms[n], self.formula, self.learned)]

    @property
    def instrument_names(self) -> list[str]:
        """In the engine's order: common instruments, then each set lag by lag."""
        own = [
            lagged(name, lag)
            for names, each in zip(self.set_names, self.formula.instruments, strict=True)
            for lag in range(each.lags + 1)
            for name in names
        ]
        return [*self.market_names, *self.market_lag_names, *(own or self.own_names)]

    @property
    def time_effects(self) -> bool:
        return self.design.time_effects

    @cached_property
    def lacks_period_means(self) -> bool:
        """Whether effects, dummies or AMG's process take out what entities share in a period."""
        has_effects = self.design.outcome.period_effects is not None
        return has_effects or bool(self.supplied) or self.has_period_dummies

    @property
    def has_period_dummies(self) -> bool:
        """Whether terms of the formula can fit any series that all entities share."""
        design = self.design
        if design.absorbed:
            periods = np.nonzero(design.observed)[1]
            groups = (codes[design.observed] for codes in design.absorbed.groups.swapaxes(0, 1))
            if any(is_nested(pd.factorize(codes)[0], periods) for codes in groups):
                return True
        if len(self.terms) < len(self.periods) - 1:
            return False
        series = np.vstack([np.ones(len(self.periods)), design.shared])
        return bool(kept(whiten(series[None])).sum() >= len(self.periods))

    @property
    def times(self) -> pd.Index:
        return self.grid.calendar.labels[self.periods]

    def among(self, members: BoolArray) -> Problem:
        """The problem of some entities, for a fit that is not shown."""
        if members.all():
            return self
        grid = replace(self.grid, entities=self.grid.entities[members])
        attributes = self.attributes.among(members)
        return replace(self, design=self.design.among(members), grid=grid, attributes=attributes)

    def is_category(self, name: str) -> bool:
        """Whether that coefficient is one of several for the levels of a category."""
        term = self.terms[name]
        has_levels = any(variable in self.learned.levels for variable in term.variables)
        return has_levels and self._columns_of[term] > 1

    @cached_property
    def _columns_of(self) -> Counter[Term]:
        return Counter(self.terms.values())

    def without_absorbed(self) -> Problem:
        """As if the terms that the effects absorb had not been typed."""
        gone = np.array([name not in self.typed_order for name in self.terms], bool)
        if not gone.any():
            return self
        terms = {name: term for name, term in self.terms.items() if name in self.typed_order}
        return replace(self, design=self.design.without_regressors(gone), terms=terms)

    def values_of(self, name: str) -> FloatArray:
        """A regressor in each row of the sample, or in each period if it is a market term."""
        if name in self.own_names:
            return self.design.own.read()[:, self.own_names.index(name)][self.design.observed]
        return self.design.market.read()[0, self.market_names.index(name)]

    def read_slopes(self, names: str | Sequence[str]) -> list[str]:
        """One or more slopes' names as a user gave them, checked and without repeats."""
        names = list(dict.fromkeys(listed(names)))
        check_names(names or [""], self.slopes, "The model has no slope")
        return names

    def as_series(self, values: FloatArray, name: str) -> pd.Series:
        """An (N, T) array as a Series on the sample, indexed by (entity, time)."""
        entity, period = np.nonzero(self.design.observed)
        times, labels = (period, self.times) if self.stamps is None else self.stamps
        index = pd.MultiIndex([self.grid.entities, labels], [entity, times], verify_integrity=False)
        index.names = [self.grid.entities.name, labels.name]
        return pd.Series(values[self.design.observed], index=index, name=name)


def lagged(name: str, lag: int) -> str:
    if lag == 0:
        return name
    return f"L{lag}.{name}" if lag > 1 else f"L.{name}"
