"""One form for a variable however it is spelled: `log(L.y)`, `L.np.log(y)` and `L.I(log(y))`."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass, replace

from dcpanel.formula.spec import (
    Call,
    Column,
    InstrumentSet,
    ModelFormula,
    Name,
    Shifted,
    Term,
    Variable,
    shift,
)
from dcpanel.panel.terms.values import Learned

_NUMPY = re.compile(r"(?:np|numpy)\.(?=(?:log|exp)\w*$|sqrt$|abs$)")


@dataclass(frozen=True)
class Form:
    """`series`, differenced `differences` times and lagged `lag` periods."""

    source: str  # equal for equal series
    base: Variable  # that series as a variable
    lag: int
    differences: int
    reads: frozenset[tuple[str, int]]  # the columns behind `source`, and at which lags
    spatial: int = 0
    hides_neighbours: bool = False  # as in log(W.y)
    inner_differences: int = 0  # as in winsorize(D.x)
    categories: Variable | None = None  # g, if the series is C(g, ...)
    multiple: tuple[float, Form] | None = None  # 100 and D.y, if the series is I(100 * D.y)

    def unscaled(self) -> tuple[float, Form]:
        """This as a number times another form. Changing its units leaves it the same variable."""
        if self.multiple is None:
            return 1.0, self
        number, inner = self.multiple
        more, form = _under(inner, self.lag, self.differences, self.spatial).unscaled()
        return number * more, form

    @property
    def series(self) -> str:
        """`source` under its spatial lags, which make it another series."""
        return "W." * self.spatial + self.source

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(column for column, _ in self.reads)

    @property
    def hides_lags(self) -> bool:
        """Whether operators remain inside the series, as in `I(x - L.x)` or `scale(L.x)`."""
        return any(lag for _, lag in self.reads)

    @property
    def reach(self) -> frozenset[tuple[str, int]]:
        """`reads`, with the operators applied."""
        steps = range(self.lag, self.lag + self.differences + 1)
        return frozenset((column, lag + step) for column, lag in self.reads for step in steps)

    def at(self, lag: int, differences: int) -> Variable:
        """The same series under other operators."""
        orders = {"W": self.spatial, "L" if lag > 0 else "F": abs(lag), "D": differences}
        prefix = "".join(
            letter if k == 1 else f"{letter}{k}" for letter, k in orders.items() if k > 0
        )
        return shift(self.base, lag, differences, self.spatial, f"{prefix}.", self.base.span)


def form_of(variable: Variable, learned: Learned) -> Form:
    if isinstance(variable, Column) or variable.label in learned.columns:
        name = variable.label
        return Form(repr(name), Column(name, variable.span), 0, 0, frozenset({(name, 0)}))
    if isinstance(variable, Call):
        return _form_of_call(variable, learned)
    inner = form_of(variable.operand, learned)
    return _under(inner, variable.lag, variable.differences, variable.spatial)


def _under(form: Form, lag: int, differences: int, spatial: int) -> Form:
    """`form` under further operators."""
    return replace(
        form,
        lag=form.lag + lag,
        differences=form.differences + differences,
        spatial=form.spatial + spatial,
    )


def is_lag_of(term: Term, other: Term, most: int, learned: Learned) -> bool:
    """Whether `term` is `other` at one of the lags 0 to `most`."""
    forms = [form_of(variable, learned) for variable in term.variables]
    others = [form_of(variable, learned) for variable in other.variables]
    gap = min(form.lag for form in forms) - min(form.lag for form in others)
    moved = {(form.series, form.lag + gap, form.differences) for form in others}
    return 0 <= gap <= most and moved == {(f.series, f.lag, f.differences) for f in forms}


def _form_of_call(call: Call, learned: Learned) -> Form:
    parts = [piece for part in call.parts for piece in _resolve(part, learned)]
    inputs = [form_of(part, learned) for part in parts if not isinstance(part, str)]
    lags = [form.lag for form in inputs]
    # A lag that all inputs share moves outside, unless the call looks at other rows too.
    by_row = not learned.transforms.get(call) and call not in learned.across_rows
    lag = _shared_lag(lags) if by_row else 0
    inputs = [replace(form, lag=form.lag - lag) for form in inputs]

    slots = iter(range(len(inputs)))
    code = " ".join(part if isinstance(part, str) else f"_{next(slots)}_" for part in parts)
    tree = _WithoutIdentity().visit(ast.parse(code.strip(), mode="eval").body)
    form = _form_of_tree(tree, inputs, _lagless(call, lag, learned))
    return replace(form, lag=form.lag + lag)


def _form_of_tree(tree: ast.expr, inputs: list[Form], base: Variable) -> Form:
    """The `tree` of the call `base`, in which `_0_` stands for the first of the `inputs`."""
    if isinstance(tree, ast.Name) and inputs:
        return inputs[0]
    if change := _as_a_change(tree, inputs):
        return change
    names = [f"<{form.series} {form.lag} {form.differences}>" for form in inputs]
    code = ast.unparse(tree)
    is_coding = isinstance(tree, ast.Call) and code.startswith(("C(_0_)", "C(_0_,"))
    number, rest = _as_a_multiple(tree)
    return Form(
        source=re.sub(r"\b_(\d+)_\b", lambda slot: names[int(slot[1])], code),
        base=base,
        lag=0,
        differences=0,
        reads=frozenset(read for form in inputs for read in form.reach),
        hides_neighbours=any(form.spatial or form.hides_neighbours for form in inputs),
        inner_differences=max((f.differences + f.inner_differences for f in inputs), default=0),
        categories=inputs[0].at(inputs[0].lag, inputs[0].differences) if is_coding else None,
        multiple=None if rest is tree else (number, _form_of_tree(rest, inputs, base)),
    )


def _as_a_change(tree: ast.expr, inputs: list[Form]) -> Form | None:
    """`D.y`, if the tree is `y - L.y`."""
    if ast.unparse(tree) != "_0_ - _1_":
        return None
    now, before = inputs
    is_one_series = (now.series, now.differences) == (before.series, before.differences)
    return _under(now, 0, 1, 0) if is_one_series and before.lag == now.lag + 1 else None


def _as_a_multiple(tree: ast.expr) -> tuple[float, ast.expr]:
    """100 and `x`, for `100 * x`. Any other tree is 1 times itself."""
    match tree:
        case ast.UnaryOp(ast.USub(), rest):
            return -1.0, rest
        case ast.BinOp(ast.Constant(int(n) | float(n)), ast.Mult(), rest) if n:
            return n, rest
        case ast.BinOp(rest, ast.Mult(), ast.Constant(int(n) | float(n))) if n:
            return n, rest
        case ast.BinOp(rest, ast.Div(), ast.Constant(int(n) | float(n))) if n:
            return 1 / n, rest
    return 1.0, tree


def _shared_lag(lags: list[int]) -> int:
    """The shortest of `lags` if all are lags or all are leads, and otherwise 0."""
    if lags and min(lags) > 0:
        return min(lags)
    if lags and max(lags) < 0:
        return max(lags)
    return 0


def _resolve(part: str | Name | Variable, learned: Learned) -> list[str | Variable]:
    """A name as a column and what follows it, or as code."""
    if not isinstance(part, Name):
        return [part]
    pieces = part.text.split(".")
    longest = len(pieces) - 1 if part.called else len(pieces)  # a method is not a column
    for length in range(longest, 0, -1):
        name = ".".join(pieces[:length])
        if name in learned.columns:
            return [Column(name, part.span), part.text[len(name) :]]
    return [_NUMPY.sub("", part.text)]


class _WithoutIdentity(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        is_identity = (
            isinstance(node.func, ast.Name) and node.func.id == "I" and len(node.args) == 1
        )
        return node.args[0] if is_identity else node


def _lagless(call: Call, lag: int, learned: Learned) -> Call:
    """`call` with `lag` taken off each of its inputs: `log(y)` for `log(L.y)`."""
    if not lag:
        return call
    parts = list(call.parts)
    label = call.label
    for k, part in enumerate(parts):
        if isinstance(part, Shifted):
            form = form_of(part, learned)
            parts[k] = moved = form.at(form.lag - lag, form.differences)
            label = label.replace("`", "").replace(part.label, moved.label, 1)
    return Call(tuple(parts), label, call.span)


def sets_holding(term: Term, formula: ModelFormula, learned: Learned) -> list[InstrumentSet]:
    """The instrument sets that contain `term`, as it is or through their `lags`."""
    return [
        each
        for each in formula.instruments
        if any(is_lag_of(term, other, each.lags, learned) for other in each.terms)
    ]
