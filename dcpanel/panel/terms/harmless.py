"""What text from a saved file may compute, unless the file was opened with `trusted=True`.

Everything is refused that is not listed here. Nothing listed reads or writes a file, imports a
module, or calls a function that it is given.
"""

import ast
import builtins
from collections.abc import Collection, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from dcpanel.errors import FormulaError
from dcpanel.formula.spec import Call, Name, Term, variables_in
from dcpanel.panel.terms.functions import FUNCTIONS

_UFUNCS = [n for n, each in vars(np).items() if isinstance(each, np.ufunc) and not each.signature]
_CONTRASTS = "treatment SAS sum helmert diff poly custom"
_CODINGS = {f"contr.{name}" for name in _CONTRASTS.split()}
_CODINGS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_FUNCTIONS = {
    *("I", "C", "abs", "log", "log1p", "log2", "log10", "exp", "exp2", "exp10", "sqrt", "range"),
    *("scale", "center", "standardize", "winsorize", "poly", "bs", "cc", "cr", "cs"),
    *("np.where", "np.select", "np.digitize", "np.clip", "np.round", "np.isin", "np.nan_to_num"),
    *(f"np.{name}" for name in _UFUNCS),
    *_CODINGS,
}
_VALUES = {"np.pi", "np.e", "np.inf", "np.nan", "float", "int", "bool", "str", *_CODINGS}
_METHODS = {
    *("eq", "ne", "lt", "le", "gt", "ge", "isin", "between", "isna", "notna", "isnull", "notnull"),
    *("fillna", "abs", "clip", "round", "astype", "map"),
    *("mean", "median", "std", "min", "max", "quantile"),
    *("startswith", "endswith", "contains", "lower", "upper", "strip", "len"),
}
_ATTRIBUTES = {"dt", "str", "year", "quarter", "month", "day", "dayofweek", "weekday"}
_BUILT_IN = set(vars(builtins)) - {"_"}
_NONE = object()
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple, ast.Dict),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load),
)


def check_terms(
    terms: Iterable[Term], columns: Collection[str], constants: Mapping[str, Any]
) -> None:
    """Refuse the first call in the `terms` that is not harmless."""
    for call in variables_in(terms):
        if isinstance(call, Call):
            code = " ".join(_word(part, columns) for part in call.parts).strip()
            check_code(code, call.label, constants)


def check_code(code: str, shown: str, constants: Mapping[str, Any]) -> None:
    try:
        # formulaic and pandas each rewrite what stands in backticks, and would run other code.
        is_harmless = "`" not in code and _allows(ast.parse(code, mode="eval").body, constants)
    except SyntaxError:
        is_harmless = False
    if not is_harmless:
        raise FormulaError(
            f"This saved result would run the Python code {shown!r}. If you trust the file, open "
            "it with dc.load(path, trusted=True)."
        )


def _word(part: Any, columns: Collection[str]) -> str:
    """A column's name may have dots in it, so each column is given a plain one."""
    if not isinstance(part, Name):
        return part if isinstance(part, str) else "_"
    pieces = part.text.split(".")
    if not (part.called and pieces[0] in FUNCTIONS):
        for length in range(len(pieces) - part.called, 0, -1):
            if ".".join(pieces[:length]) in columns:
                return ".".join(["_", *pieces[length:]])
    return part.text


def _allows(node: ast.AST, constants: Mapping[str, Any]) -> bool:
    match node:
        case ast.Constant():
            return True
        case ast.Name() | ast.Attribute() if ast.unparse(node) in _VALUES:
            return True
        case ast.Name(name):  # which is a column or a constant, or else nothing at all
            return name not in FUNCTIONS and (name in constants or name not in _BUILT_IN)
        case ast.Attribute(owner, name) if name in _ATTRIBUTES and _allows(owner, constants):
            return True
        case ast.Attribute() | ast.Subscript():
            return _part_of_a_constant(node, constants) is not _NONE
        case ast.Call(function, arguments, keywords):
            if any((each.arg or "_").startswith("_") for each in keywords):
                return False
            parts = [*arguments, *(each.value for each in keywords)]
            if ast.unparse(function) not in _FUNCTIONS:
                if not (isinstance(function, ast.Attribute) and function.attr in _METHODS):
                    return False
                parts.append(function.value)
            return all(_allows(part, constants) for part in parts)
    children = ast.iter_child_nodes(node)
    return isinstance(node, _SYNTAX) and all(_allows(child, constants) for child in children)


def _part_of_a_constant(node: ast.AST, constants: Mapping[str, Any]) -> Any:
    """The stored value that `node` stands for, such as that of `settings["cut"]`."""
    match node:
        case ast.Name(name) if name not in FUNCTIONS:
            return constants.get(name, _NONE)
        case ast.Attribute(owner, name):
            whole = _part_of_a_constant(owner, constants)
            is_stored = isinstance(whole, SimpleNamespace) and not name.startswith("_")
            return vars(whole).get(name, _NONE) if is_stored else _NONE
        case ast.Subscript(owner, index):
            whole = _part_of_a_constant(owner, constants)
            try:
                is_named = isinstance(index, ast.Name)
                key = _part_of_a_constant(index, constants) if is_named else ast.literal_eval(index)
                return whole[key]
            except (LookupError, TypeError, ValueError):
                return _NONE
    return _NONE
