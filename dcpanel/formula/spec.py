"""The description of a model that the parser produces, with each part's place in the text.

Labels and spans take no part in comparisons: `L.x` equals `L1.x`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.errors import FormulaError
from dcpanel.support.findings import Finding

_QUOTED = re.compile(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[`"']""")
_CLOSER = {"(": ")", "[": "]", "{": "}"}
_MAX_DEPTH = 30
_SHOWN = 72  # characters of the formula that an error quotes


@dataclass(frozen=True)
class Span:
    """Characters `start` to `end` of `source`.

    `masked` is the source with everything inside quotes and backticks blanked, so a
    search for an operator or a bracket never lands in a column's name.
    """

    source: str
    masked: str
    start: int
    end: int
    spatial: bool = False  # whether W is an operator

    @classmethod
    def of(cls, source: str, spatial: bool = False) -> Span:
        """The whole of `source`, once its quotes and brackets are known to pair up."""
        source = re.sub(r"[\r\n\t]", " ", source)
        whole = cls(source, source, 0, len(source), spatial)

        def blank(match: re.Match[str]) -> str:
            quoted = match.group()
            if len(quoted) == 1:
                raise whole.at(match.start()).error(f"This {quoted} is never closed.")
            return quoted[0] + "_" * (len(quoted) - 2) + quoted[-1]

        whole = replace(whole, masked=_QUOTED.sub(blank, source))
        whole._check_brackets()
        return whole.strip()

    @property
    def text(self) -> str:
        return self.source[self.start : self.end]

    def __bool__(self) -> bool:
        return self.end > self.start

    def at(self, start: int, end: int | None = None) -> Span:
        """Another stretch of the same source; one character unless `end` is given."""
        return Span(
            self.source, self.masked, start, start + 1 if end is None else end, self.spatial
        )

    def strip(self) -> Span:
        start = self.end - len(self.text.lstrip())
        return self.at(start, start + len(self.text.strip()))

    def match(self, pattern: re.Pattern[str], position: int | None = None) -> re.Match[str] | None:
        return pattern.match(self.masked, self.start if position is None else position, self.end)

    def after_bracket(self, opening: int) -> int:
        """The position just past the bracket that closes the one at `opening`."""
        depth = 0
        for position in range(opening, len(self.masked)):
            character = self.masked[position]
            if character in "([{":
                depth += 1
            elif character in ")]}":
                depth -= 1
            if depth == 0:
                break
        return position + 1

    def split(self, separator: str) -> list[Span]:
        """Cut at each `separator` outside brackets."""
        pieces = []
        start = position = self.start
        while position < self.end:
            character = self.masked[position]
            if character == separator:
                pieces.append(self.at(start, position).strip())
                start = position + 1
            position = self.after_bracket(position) if character in _CLOSER else position + 1
        return [*pieces, self.at(start, self.end).strip()]

    def inside(self, opening: str) -> Span | None:
        """What the brackets hold, if this span is exactly `opening` up to its closing bracket."""
        bracket = self.start + len(opening) - 1
        if self.text.startswith(opening) and self.after_bracket(bracket) == self.end:
            return self.at(bracket + 1, self.end - 1).strip()
        return None

    def error(self, message: str) -> FormulaError:
        """An error that shows the formula with this span underlined."""
        first = max(0, min(self.start - _SHOWN // 2, len(self.source) - _SHOWN))
        lead = "..." if first else ""
        tail = "..." if first + _SHOWN < len(self.source) else ""
        line = lead + self.source[first : first + _SHOWN] + tail
        width = max(1, min(self.end, first + _SHOWN) - self.start)
        pointer = " " * (len(lead) + self.start - first) + "^" * width
        return FormulaError(f"{message}\n  {line}\n  {pointer}")

    def _check_brackets(self) -> None:
        opened: list[int] = []
        for position, character in enumerate(self.masked):
            if character in _CLOSER:
                opened.append(position)
                if len(opened) > _MAX_DEPTH:
                    raise self.at(position).error("Brackets nest too deeply. Simplify the term.")
            elif character in ")]}":
                expected = _CLOSER[self.masked[opened.pop()]] if opened else None
                if character != expected:
                    raise self.at(position).error(f"This {character} closes nothing.")
        if opened:
            raise self.at(opened[-1]).error(f"This {self.masked[opened[-1]]} is never closed.")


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
