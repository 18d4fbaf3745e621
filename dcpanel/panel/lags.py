"""Which regressors are lags of which series, and where that cannot be read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcpanel.arrays import FloatArray
from dcpanel.formula.spec import Term
from dcpanel.panel.forms import Form, form_of
from dcpanel.panel.problem import Problem

_LONGEST_HAND_LAG = 13
_CELLS_COMPARED = 30


@dataclass(frozen=True)
class Doubt:
    term: str
    fact: str
    of_outcome: bool  # whether it hides the outcome's own dynamics
    is_spatial: bool = False


class LagStructure:
    """A model's terms as families: the lags and differences of one series each."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.outcome = form_of(problem.formula.outcome.variables[0], problem.learned)
        self.forms = {name: self._forms(problem.terms[name]) for name in problem.slopes}
        self.outcome_lags = {
            name: forms[0]
            for name, forms in self.forms.items()
            if len(forms) == 1 and forms[0].series == self.outcome.series
        }
        # The neighbours' outcome, at any lag.
        self.feedback = {
            name: forms[0]
            for name, forms in self.forms.items()
            if len(forms) == 1
            and forms[0].source == self.outcome.source
            and name not in self.outcome_lags
        }

    def families(self, least_differenced: bool = True) -> dict[str, list[str]]:
        """Each series' terms, by its name. In the long run only the least differenced count."""
        groups: dict[object, dict[int, list[str]]] = {}
        for name, forms in self.forms.items():
            if name not in self.outcome_lags and name not in self.feedback:
                order = forms[0].differences if len(forms) == 1 and least_differenced else 0
                groups.setdefault(self._family(name), {}).setdefault(order, []).append(name)
        least = (by_order[min(by_order)] for by_order in groups.values())
        return {self._label(members[0]): members for members in least}

    def doubts(self) -> list[Doubt]:
        return [*self._hidden_in_terms(), *self._made_by_hand()]

    def _forms(self, term: Term) -> list[Form]:
        return [form_of(variable, self._problem.learned) for variable in term.variables]

    def _suffixes(self, name: str) -> list[str]:
        """What follows each variable's label in a column's name, such as `[T.b]`."""
        labels = [variable.label for variable in self._problem.terms[name].variables]
        suffixes, rest = [], name[len(labels[0]) :]
        for label in labels[1:]:
            suffix, _, rest = rest.partition(f":{label}")
            suffixes.append(suffix)
        return [*suffixes, rest]

    def _family(self, name: str) -> object:
        forms = self.forms[name]
        first, several = min(form.lag for form in forms), len(forms) > 1
        return frozenset(
            (form.series, form.lag - first, form.differences * several, suffix)
            for form, suffix in zip(forms, self._suffixes(name), strict=True)
        )

    def _label(self, name: str) -> str:
        forms = self.forms[name]
        alone = sum(self._family(other) == self._family(name) for other in self.forms) == 1
        if alone and name != self._problem.terms[name].variables[0].label:
            return name  # an interaction or a dummy, as typed
        first = min(form.lag for form in forms)
        return ":".join(
            form.at(form.lag - first, form.differences).label + suffix
            for form, suffix in zip(forms, self._suffixes(name), strict=True)
        )

    def _hidden_in_terms(self) -> Iterator[Doubt]:
        outcome, label = self.outcome, self._problem.formula.outcome.label
        for name, forms in self.forms.items():
            reach = frozenset(read for form in forms for read in form.reach)
            columns = {column for column, _ in reach}
            earlier = {column for column, lag in reach if lag != outcome.lag}
            if name in self.outcome_lags or name in self.feedback:
                continue
            if outcome.columns & columns and any(f.spatial or f.hides_neighbours for f in forms):
                yield Doubt(
                    name, f"{name} holds the neighbours' {label}, but not plainly", True, True
                )
            elif outcome.columns <= columns and (outcome.columns & earlier or outcome.hides_lags):
                yield Doubt(name, f"{name} holds the past of {label}, but is not a lag of it", True)
            elif outcome.columns & earlier:
                yield Doubt(name, f"{name} holds the past of a part of {label}", False)
            elif any(form.hides_lags or form.hides_neighbours for form in forms):
                yield Doubt(name, f"{name} has operators inside it", False)

    def _made_by_hand(self) -> Iterator[Doubt]:
        """Columns whose values are a lag or difference of another's, though their names hide it."""
        problem, label = self._problem, self._problem.formula.outcome.label
        names = [label, *problem.terms]
        family = {name: {form.series for form in forms} for name, forms in self.forms.items()}
        family[label] = {self.outcome.series}
        found: dict[frozenset[str], Doubt] = {}
        for relation, made, sources in _relations(problem):
            varied = np.array([len(set(values)) > _CELLS_COMPARED // 6 for values in made])
            tolerance = 1e-4 * made.std(axis=1)[:, None, None]
            equal = (np.abs(made[:, None] - sources[None]) <= tolerance).mean(axis=2) > 0.8
            for j, k in np.argwhere(equal & varied[:, None]):
                pair = names[j], names[k]
                if set(pair) <= set(family) and family[pair[0]] != family[pair[1]]:
                    of_outcome = family[label] in (family[pair[0]], family[pair[1]])
                    fact = f"{pair[0]} is {relation} of {pair[1]} under another name"
                    found.setdefault(frozenset(pair), Doubt(pair[0], fact, of_outcome))
        return iter(found.values())


def _relations(problem: Problem) -> Iterator[tuple[str, FloatArray, FloatArray]]:
    """Pairs of (K, cells) from the longest entities: columns, and what they might be."""
    design = problem.design
    longest = np.argsort(-design.counts, kind="stable")[:5]
    market = np.repeat(design.market.read(), len(longest), axis=0)
    own = (
        columns.values[longest][..., columns.periods] for columns in (design.outcome, design.own)
    )
    values, observed = np.concatenate([*own, market], axis=1), design.observed[longest]
    ticks = problem.grid.calendar.ticks[problem.periods]
    for lag in range(1, _LONGEST_HAND_LAG + 1):
        before = np.minimum(np.searchsorted(ticks, ticks - lag), len(ticks) - 1)
        entity, period = np.nonzero(observed & observed[:, before] & (ticks[before] == ticks - lag))
        if len(entity) < _CELLS_COMPARED // 3:
            return
        cells = np.linspace(0, len(entity) - 1, _CELLS_COMPARED).astype(int)
        now, then = (values[entity[cells], :, at[cells]].T for at in (period, before[period]))
        yield f"lag {lag}", now, then
        if lag == 1:
            yield "the difference", now, now - then
            yield "the next difference", then, now - then
