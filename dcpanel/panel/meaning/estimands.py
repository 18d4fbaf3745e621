"""What a coefficient measures, so that nothing has to guess it from the coefficient's name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import pandas as pd

from dcpanel.formula.spec import Variable
from dcpanel.panel.meaning.canonical import Form, form_of
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.panel.terms.values import Learned

ONE_PERIOD = "one period"
LONG_RUN = "long run"
PART_OF_LONG_RUN = "part of the long run"


@dataclass(frozen=True)
class Part:
    """One variable of a term, and which of its columns the coefficient is on."""

    variable: str  # equal however the variable is spelled
    column: str  # such as "[T.b]" or "[2]"; empty if the variable has just one
    lag: int
    differences: int
    spatial: int
    base: str | None = field(default=None, compare=False)  # what a category is measured from


@dataclass(frozen=True)
class Estimand:
    """The quantity that a coefficient estimates. `Estimand()` says that nothing is known of it."""

    parts: frozenset[Part] = frozenset()
    horizon: str | None = None
    measure: str = ""  # if not a plain slope: "direct", "per standard deviation" and the like
    # The base level of each category that it depends on. In x*C(g), the slope x depends on g's.
    bases: dict[str, str] = field(default_factory=dict, compare=False)
    is_pooled: bool = field(default=False, compare=False)  # a long run imposed on all entities

    @property
    def is_long_run(self) -> bool:
        return self.horizon in (LONG_RUN, PART_OF_LONG_RUN)

    def family(self) -> Estimand:
        """The same for all lags of one variable, and for a lone variable's differences too."""
        return replace(self, parts=self._without_lags(keep_differences=len(self.parts) > 1))

    def in_the_long_run(self) -> Estimand:
        return replace(self, parts=self._without_lags(keep_differences=True), horizon=LONG_RUN)

    def without_neighbours(self) -> Estimand:
        """`x` for `W.x`. An interaction stays as it is, since no one variable moves it."""
        if len(self.parts) > 1:
            return self
        return replace(self, parts=frozenset(replace(part, spatial=0) for part in self.parts))

    def differences_from(self, other: Estimand) -> list[str]:
        """What sets this apart from an `other` on the same variables, in words for a label."""
        found = []
        if self.horizon and other.horizon and self.horizon != other.horizon:
            found.append(self.horizon)
        if self.measure != other.measure:
            found.append(self.measure)
        return found + [f"base {self.bases[name]}" for name in self.other_bases(other)]

    def other_bases(self, other: Estimand) -> list[str]:
        """The categories that `other` measures from another level."""
        return [name for name, base in self.bases.items() if other.bases.get(name, base) != base]

    def _without_lags(self, keep_differences: bool) -> frozenset[Part]:
        first = min((part.lag for part in self.parts), default=0)
        return frozenset(
            replace(
                part, lag=part.lag - first, differences=part.differences if keep_differences else 0
            )
            for part in self.parts
        )


def estimands_of(problem: Problem) -> dict[str, Estimand]:
    """Each coefficient of the model's equation, in the order typed."""
    parts = _parts(problem)
    one_column_each = {term: parts[name] for name, term in problem.terms.items()}

    @cache
    def bases(variables: frozenset[Variable]) -> dict[str, str]:
        """Its own base levels, and those of the categories that it interacts with elsewhere."""
        found: dict[str, str] = {}
        for term, coded in one_column_each.items():
            pairs = zip(term.variables, coded, strict=True)
            based = {variable: part.base for variable, part in pairs if part.base is not None}
            if variables <= term.key <= variables | set(based):
                found |= {uncoded(v, problem.learned).base.label: base for v, base in based.items()}
        return found

    return {
        name: Estimand(
            frozenset(parts.get(name, ())),
            ONE_PERIOD,
            bases=bases(problem.terms[name].key if name in parts else frozenset()),
        )
        for name in problem.typed_order
    }


def columns_in(name: str, problem: Problem) -> list[str]:
    """What formulaic puts after each variable's label in a column's name, such as `[T.b]`."""
    labels = [variable.label for variable in problem.terms[name].variables]
    columns = []
    rest = name[len(labels[0]) :]
    for label in labels[1:]:
        column, _, rest = rest.partition(f":{label}")
        columns.append(column)
    return [*columns, rest]


def shared_labels(fits: Sequence[Mapping[str, Estimand]]) -> list[dict[str, str]]:
    """For each fit, a label per coefficient. A label is shared only by the same quantity."""
    rows: list[_Row] = []
    placed: list[dict[str, _Row]] = []
    for fit in fits:
        own: dict[str, _Row] = {}
        free = list(rows)
        for name, estimand in fit.items():
            alike = [row for row in free if row.takes(name, estimand)]
            namesakes = [row for row in alike if row.name == name]
            # A row named for another of this fit's coefficients is left for that coefficient.
            candidates = namesakes or [row for row in alike if row.name not in fit]
            if candidates:
                row = candidates[0]
                free.remove(row)
            else:
                row = _Row(name, [])
                rows.append(row)
            if estimand not in row.members or estimand.bases:
                row.members.append(estimand)
            own[name] = row
        placed.append(own)
    labels = _labels(rows)
    return [{name: labels[row] for name, row in own.items()} for own in placed]


def intercept_last(labels: Sequence[Mapping[str, str]]) -> list[str]:
    """All of `shared_labels`, each once, in the order in which they first occur."""
    intercepts = {each[INTERCEPT] for each in labels if INTERCEPT in each}
    every = dict.fromkeys(label for each in labels for label in each.values())
    return sorted(every, key=lambda label: label in intercepts)


@dataclass(eq=False)
class _Row:
    """One row of a table of several fits: the coefficients that measure the same quantity."""

    name: str
    members: list[Estimand]

    def takes(self, name: str, estimand: Estimand) -> bool:
        is_same_variable = bool(estimand.parts) and estimand.parts == self.members[0].parts
        if name != self.name and not is_same_variable:
            return False
        return not any(estimand.differences_from(member) for member in self.members)

    def differences_from(self, other: _Row) -> list[str]:
        pairs = ((a, b) for a in self.members for b in other.members)
        return [word for a, b in pairs for word in a.differences_from(b)]


def _labels(rows: list[_Row]) -> dict[_Row, str]:
    """A row's name, and where rows share a name, what sets each apart from the plainest."""
    namesakes: dict[str, list[_Row]] = {}
    for row in rows:
        namesakes.setdefault(row.name, []).append(row)
    labels = {}
    for name, group in namesakes.items():
        group.sort(key=lambda row: (row.members[0].is_long_run, bool(row.members[0].measure)))
        for k, row in enumerate(group):
            words = (word for plainer in group[:k] for word in row.differences_from(plainer))
            details = ", ".join(dict.fromkeys(w for w in words if w not in ("", ONE_PERIOD)))
            labels[row] = f"{name} ({details or k + 1})" if k else name
    return labels


def _parts(problem: Problem) -> dict[str, list[Part]]:
    learned = problem.learned
    columns = {name: columns_in(name, problem) for name in problem.terms}
    coded: dict[tuple[object, int], set[str]] = {}
    for name, term in problem.terms.items():
        for k, column in enumerate(columns[name]):
            reported = coded.setdefault((term, k), set())
            if name in problem.typed_order:  # a dummy that was dropped is a base level too
                reported.add(column)
    parts: dict[str, list[Part]] = {name: [] for name in problem.terms}
    bases: dict[tuple[object, int], str | None] = {}
    for name, term in problem.terms.items():
        for k, (variable, column) in enumerate(zip(term.variables, columns[name], strict=True)):
            if variable in learned.levels and (term, k) not in bases:
                bases[term, k] = _base(learned.levels[variable], coded[term, k])
            form = form_of(variable, learned)
            orders = form.lag, form.differences, form.spatial
            source = uncoded(variable, learned).source
            parts[name].append(Part(source, column, *orders, bases.get((term, k))))
    return parts


def uncoded(variable: Variable, learned: Learned) -> Form:
    """`C(g)` is `g`: a column's suffix and its base level say how it was coded."""
    form = form_of(variable, learned)
    if form.categories is None:
        return form
    inner = form_of(form.categories, learned)
    return form if inner.lag or inner.differences or inner.spatial else inner


def _base(levels: pd.Index, columns: set[str]) -> str | None:
    """The level that has no dummy. Other contrasts depend on all the levels."""
    lacking = [level for level in levels if not {f"[{level}]", f"[T.{level}]"} & columns]
    return ", ".join(map(str, lacking)) if lacking and columns else None
