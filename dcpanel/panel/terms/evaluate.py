"""Compute a formula's variables on the panel's grid.

Columns reach Python code under made-up names, so a file's header is never evaluated.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, DcpanelError, FormulaError
from dcpanel.formula.formulaic_api import evaluate
from dcpanel.formula.parser import FUNCTION_HINTS, SPECIAL_TERMS, parse_terms
from dcpanel.formula.spec import Call, Column, Name, Shifted, Span, Term, Variable
from dcpanel.panel.grid import Panel
from dcpanel.panel.spatial import Neighbours, SpatialWeights
from dcpanel.panel.terms.functions import FUNCTIONS, Arithmetic
from dcpanel.panel.terms.row_dependence import Reach, fingerprint, reach
from dcpanel.panel.terms.scope import frozen
from dcpanel.panel.terms.values import (
    Converter,
    Labels,
    Learned,
    Numbers,
    Shares,
    Values,
    all_finite,
    as_years,
    refuse_disguised_numbers,
)
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, counted, suggestion

_ON_OTHER_ROWS = "depends on other rows, so its values in these data would differ from the fit's"
_REMEMBERED = (
    "Refit with center(x) or scale(x), which remember the fit, or compute the column beforehand."
)
# Functions whose value in a row depends on that row alone.
_BY_ROW = {"I", "C", "abs", "exp10", "np.where"}
_BY_ROW |= {"scale", "center", "standardize", "winsorize", "poly", "bs"}  # once they have learned


class Evaluator:
    """Evaluates each variable once. A variable is missing wherever one of its inputs is."""

    def __init__(
        self,
        panel: Panel,
        notes: Notes,
        scope: Mapping[str, Any],
        learned: Learned | None = None,
        weights: SpatialWeights | None = None,
        known: Mapping[Variable, Values] | None = None,
    ) -> None:
        self.panel = panel
        self.grid = panel.grid
        self.notes = notes
        self.scope = scope
        self.fitting = learned is None
        self.learned = learned or Learned(weights=weights)
        self.uses_calendar = False
        self._columns = {str(name): name for name in panel.names}
        self._converter = Converter(self.grid, notes)
        self._known = dict(known or {})

    @property
    def is_spatial(self) -> bool:
        """Whether there are weights, and so whether `W.` is an operator."""
        return self.learned.weights is not None

    def present(self, term: Term) -> BoolArray:
        """The cells in which every variable of `term` has a usable value."""
        return reduce(np.logical_and, (self.usable(v).present for v in term.variables))

    def usable(self, variable: Variable) -> Values:
        """`variable`, checked to be fit for a regression."""
        values = self.values(variable)
        if isinstance(values, Labels) and not values.declared:
            years = as_years(values)
            if years and (len(values.levels) > 1 or not self.fitting):
                return years
            refuse_disguised_numbers(variable.label, values)
            if pd.api.types.infer_dtype(values.levels) != "string":
                raise DataError(
                    f"{variable.label} holds {values.levels.dtype} values, not numbers. "
                    f"Convert it, or write C({variable.label}) for one dummy per value."
                )
        return values

    def values(self, variable: Variable) -> Values:
        if variable not in self._known:
            if isinstance(variable, Column):
                self._known[variable] = self._column(variable)
            elif isinstance(variable, Shifted):
                self._known[variable] = self._shifted(variable)
            else:
                self._known[variable] = self._call(variable)
        return self._known[variable]

    def branch(
        self, notes: Notes, scope: Mapping[str, Any], given: Mapping[Variable, Values] | None = None
    ) -> Evaluator:
        """For one of many fits to these data. It starts with the values and findings so far."""
        other = Evaluator(self.panel, notes, scope, known={**self._known, **(given or {})})
        other.learned, other.uses_calendar = self.learned.copy(), self.uses_calendar
        notes.extend(self.notes)
        return other

    def forget(self) -> None:
        """Free the values computed so far."""
        self._known.clear()

    def check_reach(self, label: str, reach: int) -> None:
        """Refuse a lag that the calendar cannot hold, before anything is allocated for it."""
        self.uses_calendar |= reach > 0
        if reach >= len(self.grid.calendar):
            raise DataError(
                f"{label} reaches over {counted(reach, 'period')}, but the data have only "
                f"{len(self.grid.calendar):,}. Use a lower lag order."
            )

    def _column(self, column: Column) -> Values:
        if column.label not in self._columns:
            raise unknown_name(column.label, column, self._columns)
        if self.fitting and column.label not in self.learned.columns:
            self.learned.columns.append(column.label)
        series = self.panel.column(self._columns[column.label])
        return self._converter.from_series(series, column.label, self.panel.spread, computed=False)

    def _shifted(self, shifted: Shifted) -> Values:
        if shifted.label in self._columns:
            operand = shifted.operand
            if isinstance(operand, Column) and operand.label not in self._columns:
                return self._column(Column(shifted.label, shifted.span))
            raise shifted.span.error(
                f"{shifted.label} is both a column and an operator on {operand.label}. Put the "
                "column in backticks, or give the operator its order, as in L1.x."
            )
        if self.fitting:  # new data may be shorter than a lag; their predictions are then NaN
            self.check_reach(shifted.label, abs(shifted.lag) + shifted.differences)
        if shifted.spatial > len(self.grid.entities):
            raise shifted.span.error("This spatial order exceeds the number of entities. Lower it.")
        values = self.values(shifted.operand)
        if isinstance(values, Labels) and shifted.spatial and not shifted.differences:
            values = self.usable(shifted.operand)
        if isinstance(values, Numbers):
            columns = {key: self._operate(shifted, each) for key, each in values.columns.items()}
            is_plain_lag = not (shifted.differences or shifted.spatial)
            return Numbers(columns, all_finite(columns), values.logical and is_plain_lag)
        assert isinstance(values, Labels)
        if shifted.differences:
            refuse_disguised_numbers(shifted.operand.label, values)
            raise shifted.span.error("Only numbers can be differenced. Remove the D.")
        if shifted.spatial:
            weigh = partial(self._operate, shifted)
            present = np.isfinite(weigh(np.where(values.present, 1.0, np.nan)))
            return Shares(values, weigh, present)
        return replace(values, codes=self.grid.shift(values.codes, shifted.lag, -1))

    def _operate(self, shifted: Shifted, column: FloatArray) -> FloatArray:
        for _ in range(shifted.spatial):
            column = self._over_neighbours(column, shifted)
        for _ in range(shifted.differences):
            column = column - self.grid.shift(column, 1, np.nan)
        return self.grid.shift(column, shifted.lag, np.nan) if shifted.lag else column

    @cached_property
    def neighbours(self) -> Neighbours:
        assert self.learned.weights is not None
        return self.learned.weights.among(self.grid.entities)

    def _over_neighbours(self, values: FloatArray, shifted: Shifted) -> FloatArray:
        present = np.isfinite(values)
        scales = self.neighbours.scales(present)
        rescaled = int(np.sum((scales > 1) & self.panel.exists))
        if rescaled:
            self.notes.add(
                f"A neighbour lacks {shifted.operand.label} in {counted(rescaled, 'row')}. There "
                "the other neighbours' weights are scaled up to the same total."
            )
        return scales * (self.neighbours.matrix @ np.where(present, values, 0.0))

    def _call(self, call: Call) -> Values:
        inputs: dict[Variable, str] = {}
        outside: dict[str, Any] = {}
        code = " ".join(self._code(part, inputs, outside) for part in call.parts).strip()
        if not inputs:
            self._require_a_column(call)
        present = reduce(np.logical_and, (self.values(variable).present for variable in inputs))
        series = {name: _series(self.values(v), present) for v, name in inputs.items()}
        state = self.learned.transforms.setdefault(call, {})

        def compute(rows: IntArray | None = None) -> Any:
            # A function may write into what it is given.
            given = {
                name: column.copy() if rows is None else column.take(rows).reset_index(drop=True)
                for name, column in series.items()
            }
            with np.errstate(all="ignore"):
                return evaluate(code, {**outside, **given}, state)

        try:
            try:
                result = compute()
            except TypeError:  # such as year - 1970, where Stata's years have become dates
                years = {name: as_years(self.values(v)) for v, name in inputs.items()}
                series |= {name: _series(value, present) for name, value in years.items() if value}
                result = compute()
            values = self._converter.from_result(result, call.label, present)
            if not _surely_by_row(call):
                # The trials must not refit the user's scaler, or draw from their generator.
                outside |= {name: frozen(outside[name]) for name in outside.keys() - FUNCTIONS}
                self._judge(call, compute, result, list(series.values()), present)
            return values
        except DcpanelError:
            raise
        except Exception as error:
            self._explain_failure(call, inputs, error)

    def _explain_failure(
        self, call: Call, inputs: Iterable[Variable], error: Exception
    ) -> NoReturn:
        """Raise the error that names the likeliest cause of Python's `error` in `call`."""
        for variable in inputs:
            values = self.values(variable)
            if isinstance(values, Labels) and not values.declared:
                refuse_disguised_numbers(variable.label, values)
        for part in call.parts:
            if isinstance(part, Name) and f"name {part.text.split('.')[0]!r}" in str(error):
                raise unknown_name(part.text, part, self._columns) from error
        has_caret = "^" in call.span.masked[call.span.start : call.span.end]
        hint = "For a power, write ** in place of ^." if has_caret else "Check its arguments."
        raise call.span.error(
            f"This term cannot be computed ({type(error).__name__}: {error}). {hint}"
        ) from error

    def _judge(
        self,
        call: Call,
        compute: Callable[..., Any],
        result: Any,
        inputs: list[Any],
        present: BoolArray,
    ) -> None:
        """Refuse a call that runs across entities, or that new rows would give another meaning."""
        learned = self.learned.across_rows
        if call in learned:
            if not self.fitting and learned[call] != fingerprint(inputs):
                raise call.span.error(f"{call.label} {_ON_OTHER_ROWS}. {_REMEMBERED}")
            return
        found = reach(compute, result, inputs, np.nonzero(present)[0])
        if found is Reach.ORDER:
            raise call.span.error(
                f"{call.label} follows the row order and would run across entities. "
                "Use L.x, F.x or D.x, or compute the column by entity first."
            )
        if found is Reach.OWN_ORDER and self._skips_periods(present):
            self.notes.warn(
                f"{call.label} follows the order of each entity's rows, so it passes over gaps.",
                "L.x, F.x and D.x follow the time instead.",
            )
        if found is Reach.OWN_ROW:
            return
        if self.fitting:
            learned[call] = fingerprint(inputs)
        else:
            self.notes.warn(f"{call.label} {_ON_OTHER_ROWS}.", _REMEMBERED)

    def _skips_periods(self, present: BoolArray) -> bool:
        starts = present & ~self.grid.shift(present, 1, False)
        return bool((starts.sum(axis=1) > 1).any())

    def _code(
        self, part: str | Name | Variable, inputs: dict[Variable, str], outside: dict[str, Any]
    ) -> str:
        """Python source for `part`, recording the columns and other names that it needs."""
        if isinstance(part, str):
            return part
        if not isinstance(part, Name):
            return inputs.setdefault(part, f"_dc{len(inputs)}_")
        pieces = part.text.split(".")
        head = pieces[0]
        if not (part.called and head in FUNCTIONS):
            longest = len(pieces) - 1 if part.called else len(pieces)  # a method is not a column
            for length in range(longest, 0, -1):
                name = ".".join(pieces[:length])
                if name in self._columns:
                    column = self._code(Column(name, part.span), inputs, outside)
                    return ".".join([column, *pieces[length:]])
        if head in FUNCTIONS:
            outside[head] = FUNCTIONS[head]
        elif head in self.learned.names or head in self.scope:
            value = self.learned.names[head] if head in self.learned.names else self.scope[head]
            # Rows are regrouped here, so a series from outside would not line up with them.
            is_data = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list)
            if is_data and np.shape(value)[:1] == (len(self.panel.frame),):
                raise part.span.error(f"{part.text} is not a column of the data. Add it as one.")
            outside[head] = value
            if self.fitting and head not in self.learned.names:
                self.learned.names[head] = frozen(value)
        return part.text

    def _require_a_column(self, call: Call) -> None:
        for part in call.parts:
            if isinstance(part, Name) and not part.called:
                raise unknown_name(part.text, part, self._columns)
        raise call.span.error("This term uses no column of the data. Remove it.")


def _series(values: Values, present: BoolArray) -> pd.Series | pd.DataFrame:
    if isinstance(values, Shares):
        raise DataError(
            "A spatial lag of categories cannot stand inside a call. Put the W. first, as in "
            "W.C(g) or W.I(g == 'a')."
        )
    if isinstance(values, Labels):
        return Arithmetic(values.levels.take(values.codes[present]))
    if None not in values.columns:
        return pd.DataFrame({key: column[present] for key, column in values.columns.items()})
    return Arithmetic(values.columns[None][present], dtype=bool if values.logical else float)


def _surely_by_row(call: Call) -> bool:
    """Whether `call` has only operators and functions known to need no trial."""
    for part in call.parts:
        if isinstance(part, str) and re.search(r"\.[^\W\d]|[\[@]|^\.", part):
            return False  # a method or an index
        if isinstance(part, Name) and "." in part.text and not part.text.startswith("np."):
            return False
        if isinstance(part, Name) and part.called and part.text not in _BY_ROW:
            function = FUNCTIONS.get(part.text)
            if function is None and part.text.startswith("np."):
                function = getattr(np, part.text.removeprefix("np."), None)
            # A ufunc works element by element, unless it has a signature as matmul does.
            if not isinstance(function, np.ufunc) or function.signature:
                return False
    return True


def unknown_name(name: str, where: Column | Name, columns: Collection[str]) -> FormulaError:
    if isinstance(where, Name) and where.called:
        hint = FUNCTION_HINTS.get(name) or suggestion(name, FUNCTIONS)
        return where.span.error(f"There is no function {name!r}. {hint}")
    operator, _, operand = name.partition(".")
    if operand in columns and operator.rstrip("0123456789") in ("l", "f", "d", "ld"):
        hint = f"Operators are upper case: {operator.upper()}.{operand}."
    elif operator == "W" and operand:
        hint = f"For a spatial lag, pass {arg(spatial_weights=...)}."
    elif operand in columns and operator in ("i", "c"):
        hint = f"Write C({operand}) for categories, and plain {operand} for a number."
    elif unquoted := _unquoted_names(where.span, columns):
        hint = f"A name with spaces or symbols goes in backticks: `{unquoted[0]}`."
    elif name in SPECIAL_TERMS:
        hint = f"Take it out, and write {arg(**SPECIAL_TERMS[name])}."
    else:
        hint = suggestion(name, columns)
    return where.span.error(f"The data have no column {name!r}. {hint}")


def _unquoted_names(piece: Span, columns: Iterable[str]) -> list[str]:
    """The columns, such as `Mkt-RF`, whose whole name is typed around `piece`."""
    return [
        name
        for name in columns
        if name in piece.source[max(piece.end - len(name), 0) : piece.start + len(name)]
        and len(name) > len(piece.text)
    ]


def column_term(name: Hashable) -> Term:
    """A name from a header is looked up, never parsed."""
    return Term((Column(str(name), Span.of("")),))


def named_terms(given: Any, evaluator: Evaluator) -> tuple[Term, ...]:
    """`given` is a column's name, a sum of terms, or a list of either."""
    terms: list[Term] = []
    for item in given if pd.api.types.is_list_like(given) else [given]:
        if item in evaluator.panel.names:
            terms.append(column_term(item))
        else:
            terms += parse_terms(str(item), evaluator.notes, evaluator.is_spatial)
    return tuple(dict.fromkeys(terms))
