"""The description of a model that the parser produces.

Labels and spans take no part in comparisons: `L.x` equals `L1.x`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.formula.source import Span
from dcpanel.support.findings import Finding


@dataclass(frozen=True)
class Column:
    """A column of the data."""

    label: str
    span: Span = field(compare=False)


@dataclass(frozen=True)
class Shifted:
    """`operand` differenced `differences` times and lagged `lag` periods; a lead is negative.

    Before that, it is averaged over the neighbours `spatial` times.
    """

    operand: Column | Call
    lag: int
    differences: int
    label: str = field(compare=False)
    span: Span = field(compare=False)
    spatial: int = 0


@dataclass(frozen=True)
class Name:
    """A dotted name inside a call. Only the data can tell a column from a function."""

    text: str
    called: bool
    span: Span = field(compare=False)


@dataclass(frozen=True)
class Call:
    """Python code, cut into literal text and the names and variables that it refers to."""

    parts: tuple[str | Name | Variable, ...]
    label: str = field(compare=False)
    span: Span = field(compare=False)


Variable: TypeAlias = Column | Shifted | Call


@dataclass(frozen=True)
class Term:
    """One variable, or the interaction of several."""

    variables: tuple[Variable, ...]

    @property
    def label(self) -> str:
        return ":".join(variable.label for variable in self.variables)

    @property
    def key(self) -> frozenset[Variable]:
        """Equal for `a:b` and `b:a`."""
        return frozenset(self.variables)


@dataclass(frozen=True)
class InstrumentSet:
    """One `instruments(...)` call."""

    terms: tuple[Term, ...]
    lags: int
    rule: FactorRule
    factors_from: tuple[Term, ...]
    double_defactor: bool | None
    stated: frozenset[str] = field(default=frozenset(), compare=False)  # the options typed
    within: str | None = None  # the column of the groups whose period means are taken out


@dataclass(frozen=True)
class ModelFormula:
    """A whole formula. `market_lags` has an entry for each regressor in `market()`."""

    text: str
    outcome: Term
    regressors: tuple[Term, ...]
    market_lags: dict[Term, int]
    intercept: bool
    instruments: tuple[InstrumentSet, ...]
    findings: tuple[Finding, ...] = field(default=(), compare=False)  # on how it was read

    @property
    def own(self) -> tuple[Term, ...]:
        """The regressors that differ across entities."""
        return tuple(term for term in self.regressors if term not in self.market_lags)

    @property
    def market(self) -> tuple[Term, ...]:
        return tuple(term for term in self.regressors if term in self.market_lags)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        sets = (term for each in self.instruments for term in (*each.terms, *each.factors_from))
        return (self.outcome, *self.regressors, *sets)


def variables_in(terms: Iterable[Term]) -> Iterator[Variable]:
    """Each variable of the `terms`, and each that stands within one of those."""

    def within(variable: Variable) -> Iterator[Variable]:
        yield variable
        if isinstance(variable, Shifted):
            yield from within(variable.operand)
        elif isinstance(variable, Call):
            for part in variable.parts:
                if not isinstance(part, str | Name):
                    yield from within(part)

    for term in terms:
        for variable in term.variables:
            yield from within(variable)


def shift(
    variable: Variable, lag: int, differences: int, spatial: int, prefix: str, span: Span
) -> Variable:
    """`variable` under further operators, which are written `prefix`."""
    label = prefix + variable.label
    operand = variable
    if isinstance(operand, Shifted):
        lag += operand.lag
        differences += operand.differences
        spatial += operand.spatial
        operand = operand.operand
    if lag == differences == spatial == 0:
        return operand
    return Shifted(operand, lag, differences, label, span, spatial)
