"""Read one variable: a column, a call, or either behind time-series operators."""

import ast
import itertools
import keyword
import math
import re

from dcpanel.formula.spec import Call, Column, Name, Span, Variable, shift

MAX_TERMS = 1000

_OPERATOR = r"([LFDW])(?:(\d+)|\(([\d\s/,-]*)\))?"
# A run of operators with its dot, keyed by whether W is an operator.
_OPERATORS = {
    True: re.compile(rf"(?:{_OPERATOR})+\."),
    False: re.compile(rf"(?:{_OPERATOR.replace('W', '')})+\."),
}
# What each letter adds to the lag, the differences and the spatial order.
_STEPS = {"L": (1, 0, 0), "F": (-1, 0, 0), "D": (0, 1, 0), "W": (0, 0, 1)}
_WORD = re.compile(r"[\w.]+|`_*`")
_BACKTICKED = re.compile(r"`_*`")
_NAME = re.compile(r"[^\W\d]\w*(?:\.\w+)*")
_SKIPPED = re.compile(r""""_*"|'_*'|[\w.]+|.""")
_FOLLOWER = re.compile(r"\s*(\(|=(?!=))?")
# Functions that work down the rows, and so would run from one entity into the next.
_ROW_ORDER = re.compile(
    r"lag|.*\.(shift|diff|pct_change|rolling|expanding|ewm|roll|[fb]fill|interpolate"
    r"|cum(sum|prod|max|min))"
)


def variable_end(span: Span, position: int) -> int:
    """Where the variable that begins at `position` ends; `position` if none begins there."""
    start = position
    while position < span.end:
        character = span.masked[position]
        if word := span.match(_WORD, position):
            position = word.end()
        elif character == "{" or (character in "([" and position > start):
            position = span.after_bracket(position)
        else:
            break
    return position


def read_variables(span: Span) -> list[Variable]:
    """The variable in `span`, or several if it has a range such as `L(1/3).x`."""
    choices: list[list[tuple[str, int, int, int]]] = []
    position = span.start
    while prefix := span.match(_OPERATORS[span.spatial], position):
        for operator in re.compile(_OPERATOR).finditer(span.masked, position, prefix.end()):
            choices.append(_orders(operator, span.at(*operator.span())))
        position = prefix.end()
    operand = span.at(position, span.end)
    if not choices:
        return _read_operand(operand)
    if not operand:
        raise span.error("This operator needs a variable right after its dot, as in L.x.")

    group = operand.inside("(")
    if group is not None:
        operands = [variable for piece in group.split("+") for variable in _read_member(piece)]
    else:
        operands = _read_operand(operand)
    _check_size(span, len(operands) * math.prod(map(len, choices)))
    typed = span.source[span.start : position]
    return [
        _shift(variable, operators, typed, span)
        for variable in operands
        for operators in itertools.product(*choices)
    ]


def read_expression(span: Span) -> list[Variable]:
    """`span` as one variable, in which operators are arithmetic, as if it stood in `I()`."""
    while (inside := span.inside("(")) is not None:
        span = inside
    if not span:
        raise span.error("A variable is missing here.")
    if variable_end(span, span.start) == span.end:
        return read_variables(span)
    return _read_call(span)


def _read_member(span: Span) -> list[Variable]:
    if not span or variable_end(span, span.start) != span.end:
        raise span.error("List variables here as in L.(a + b). For arithmetic, write L.I(a - b).")
    return read_variables(span)


def _orders(operator: re.Match[str], span: Span) -> list[tuple[str, int, int, int]]:
    """Each (label, lag, differences, spatial order) that one operator stands for."""
    letter, number, ranges = operator.groups()
    items = [number or "1"] if ranges is None else _range_items(ranges)
    orders: list[int] = []
    for item in items:
        bounds = re.fullmatch(r"(\d{1,9})(?:/(\d{1,9}))?", item)
        if not bounds or int(bounds[1]) > int(bounds[2] or bounds[1]):
            raise span.error(
                f"This order cannot be read. Write one number, as in {letter}2.x, or a rising "
                f"range, as in {letter}(1/3).x."
            )
        span_of_orders = range(int(bounds[1]), int(bounds[2] or bounds[1]) + 1)
        _check_size(span, len(orders) + len(span_of_orders))
        orders.extend(span_of_orders)
    lag, differences, spatial = _STEPS[letter]
    names = {0: "", 1: letter}
    return [(names.get(k, f"{letter}{k}"), k * lag, k * differences, k * spatial) for k in orders]


def _range_items(ranges: str) -> list[str]:
    """`["1/3", "6"]` for `1 / 3, 6`."""
    tight = re.sub(r"\s*/\s*", "/", ranges.strip())
    return re.split(r"[\s,]+", tight)


def _shift(
    variable: Variable, operators: tuple[tuple[str, int, int, int], ...], typed: str, span: Span
) -> Variable:
    labels, lags, differences, spatial = zip(*operators, strict=True)
    prefix = "".join(labels) + "." if "(" in typed else typed
    return shift(variable, sum(lags), sum(differences), sum(spatial), prefix, span)


def _read_operand(span: Span) -> list[Variable]:
    if span.text == ".":
        raise span.error("A dot for all other columns is not supported. List the terms.")
    word = span.match(_WORD)
    if word and word.end() == span.end:
        return [Column(span.text.strip("`"), span)]
    quoted = span.inside("Q(")
    if quoted is not None and re.fullmatch(r"(['\"]).*\1", quoted.text):
        return [Column(quoted.text[1:-1], span)]
    braced = span.inside("{")
    return _read_call(span if braced is None else braced)


def _read_call(span: Span) -> list[Variable]:
    # Each piece lists its alternatives as (part, label); only ranges have more than one.
    pieces: list[list[tuple[str | Name | Variable, str]]] = []
    position = span.start
    while position < span.end:
        token, alternatives = _next_piece(span, position)
        if len(alternatives) > 1:
            pieces.append([(part, getattr(part, "label", "")) for part in alternatives])
        else:
            pieces.append([(part, token.text) for part in alternatives])
        position = token.end
    _check_size(span, math.prod(map(len, pieces)))
    _check_syntax(span, [piece[0][0] for piece in pieces])

    calls: list[Variable] = []
    for choice in itertools.product(*pieces):
        parts = _join_text([part for part, _ in choice])
        calls.append(Call(parts, "".join(label for _, label in choice), span))
    return calls


def _next_piece(span: Span, position: int) -> tuple[Span, list[str | Name | Variable]]:
    is_quoted_name = span.masked.startswith(("Q('", 'Q("'), position)
    if span.match(_OPERATORS[span.spatial], position) or (is_quoted_name and position > span.start):
        token = span.at(position, variable_end(span, position))
        return token, list(read_variables(token))
    if quoted := span.match(_BACKTICKED, position):
        token = span.at(*quoted.span())
        return token, [Column(token.text[1:-1], token)]

    name = span.match(_NAME, position)
    match = name or span.match(_SKIPPED, position)
    assert match is not None
    token = span.at(*match.span())
    follower = span.match(_FOLLOWER, token.end)
    follows = follower[1] if follower else None
    if follows == "(" and _ROW_ORDER.fullmatch(token.text):
        raise token.error(
            f"{token.text}() follows the row order and would run across entities. "
            "Use L.x, F.x or D.x, or compute the column by entity first."
        )
    if follows == "(" and token.text in ("market", "instruments"):
        raise token.error(
            "market() belongs among the regressors, and instruments() after the |. Neither can "
            "be inside another term. Write, for example, y ~ x + market(m) | instruments(z)."
        )
    if not name or follows == "=" or keyword.iskeyword(token.text):
        return token, [token.text]
    return token, [Name(token.text, follows == "(", token)]


def _join_text(parts: list[str | Name | Variable]) -> tuple[str | Name | Variable, ...]:
    """Merge runs of literal text and trim them, so that spacing does not make a new term."""
    joined: list[str | Name | Variable] = []
    for is_text, run in itertools.groupby(parts, key=lambda part: isinstance(part, str)):
        if is_text:
            joined.append("".join(map(str, run)).strip())
        else:
            joined.extend(run)
    return tuple(joined)


def _check_syntax(span: Span, parts: list[str | Name | Variable]) -> None:
    code = "".join(part if isinstance(part, str) else " x " for part in parts)
    try:
        ast.parse(code.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise span.error(
            "This is not a valid Python expression. "
            "A name with spaces or symbols goes in backticks: `my name`."
        ) from error


def _check_size(span: Span, size: int) -> None:
    if size > MAX_TERMS:
        raise span.error(f"This stands for more than {MAX_TERMS:,} terms. Use fewer lags.")
