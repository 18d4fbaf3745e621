"""The error for a name that a formula uses and the data lack, with a guess at what was meant."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from dcpanel.errors import FormulaError
from dcpanel.formula.dialects import COLUMN_HINTS, FUNCTION_HINTS
from dcpanel.formula.source import Span
from dcpanel.formula.spec import Column, Name
from dcpanel.panel.terms.functions import FUNCTIONS
from dcpanel.support.wording import suggestion


def unknown_name(name: str, where: Column | Name, columns: Collection[str]) -> FormulaError:
    if isinstance(where, Name) and where.called:
        hint = FUNCTION_HINTS.get(name) or suggestion(name, FUNCTIONS)
        return where.span.error(f"There is no function {name!r}. {hint}")
    operator, _, operand = name.partition(".")
    if operand in columns and operator.rstrip("0123456789") in ("l", "f", "d", "ld"):
        hint = f"Operators are upper case: {operator.upper()}.{operand}."
    elif operator == "W" and operand:
        hint = "For a spatial lag, pass spatial_weights=."
    elif operand in columns and operator in ("i", "c"):
        hint = f"Write C({operand}) for categories, and plain {operand} for a number."
    elif unquoted := _unquoted_names(where.span, columns):
        hint = f"A name with spaces or symbols goes in backticks: `{unquoted[0]}`."
    else:
        hint = COLUMN_HINTS.get(name) or suggestion(name, columns)
    return where.span.error(f"The data have no column {name!r}. {hint}")


def _unquoted_names(piece: Span, columns: Iterable[str]) -> list[str]:
    """The columns, such as `Mkt-RF`, whose whole name is typed around `piece`."""
    return [
        name
        for name in columns
        if name in piece.source[max(piece.end - len(name), 0) : piece.start + len(name)]
        and len(name) > len(piece.text)
    ]
