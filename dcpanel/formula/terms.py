"""Term algebra (`a*b`, `(a + b):c`, `- 1`), left to formulaic.

formulaic gets a skeleton of the source, with a plain identifier for each variable, because
it reads neither `L(1/3).x` nor `market(a:b)`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import partial
from operator import add, mul

from dcpanel.formula.formulaic_api import in_typed_order
from dcpanel.formula.source import Span
from dcpanel.formula.spec import Term, Variable
from dcpanel.formula.variables import MAX_TERMS, read_variables, variable_end

_OPERATOR = re.compile(r"\*\*|%in%|[-+*/:^]")
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")
_MOST_PRODUCTS = 2 * MAX_TERMS
_POWERS = ("**", "^")

# Given a variable's span, the terms that it stands for, or None if it is an ordinary one.
Special = Callable[[Span], tuple[Term, ...] | None]


def read_terms(span: Span, special: Special | None = None) -> tuple[tuple[Term, ...], bool]:
    """The terms of a sum, in the order typed, and whether it keeps the intercept."""
    skeleton = _Skeleton(special)
    text = skeleton.write(span)
    try:
        parsed = in_typed_order(text)
        products = [[factor.expr for factor in term.factors] for term in parsed]
        terms = [
            Term(tuple(skeleton.variables[name] for name in product))
            for product in products
            if product != ["1"]
        ]
    except Exception as error:  # formulaic also lets bare built-in errors through
        raise span.error(
            "These terms do not combine. Join variables with + : * or /, and put "
            "arithmetic inside I(), as in I(2 * x)."
        ) from error
    return tuple(terms), ["1"] in products


class _Skeleton:
    def __init__(self, special: Special | None) -> None:
        self.special = special
        self.variables: dict[str, Variable] = {}
        self.names: dict[Variable, str] = {}

    def write(self, span: Span) -> str:
        """Check that operands and operators alternate, and rename the variables."""
        written: list[str] = []
        previous = span.at(span.start, span.start)
        expects_operand = True
        position = span.start
        while rest := span.at(position, span.end).strip():
            if operator := rest.match(_OPERATOR):
                token = span.at(*operator.span())
                is_sign = token.text == "-" and previous.text in ("", "+")
                if expects_operand and not is_sign and (written or token.text != "+"):
                    raise token.error(f"A term is missing before this {token.text}.")
                written.append(token.text)
            else:
                token = _next_operand(rest)
                if not expects_operand:
                    raise token.error(
                        "An operator such as + is missing before this. "
                        "A name with spaces goes in backticks: `my name`."
                    )
                written.append(self._operand(token, previous.text, written))
            expects_operand, previous, position = operator is not None, token, token.end
        if expects_operand:
            raise previous.error("A term is missing here.")
        _check_expansion(span, " ".join(written))
        return " ".join(written)

    def _operand(self, token: Span, after: str, written: list[str]) -> str:
        if _NUMBER.fullmatch(token.text):
            is_power = after in _POWERS and token.text.isdigit() and len(token.text) < 3
            if not is_power and token.text not in ("0", "1"):
                raise token.error("A number is not a term. Put arithmetic inside I(): I(2 * x).")
            if is_power and not written[-2].startswith("("):
                # formulaic would silently reduce x**2 to x.
                raise token.error("Outside I(), a power means interactions. Write I(x**2).")
            return token.text
        if (group := token.inside("(")) is not None:
            return f"({self.write(group)})"
        terms = self.special(token) if self.special else None
        if terms is None:
            terms = tuple(Term((variable,)) for variable in read_variables(token))
        products = [":".join(map(self._name, term.variables)) for term in terms]
        return products[0] if len(products) == 1 else f"({' + '.join(products)})"

    def _name(self, variable: Variable) -> str:
        name = self.names.setdefault(variable, f"v{len(self.names)}")
        self.variables.setdefault(name, variable)
        return name


def _next_operand(span: Span) -> Span:
    if span.text[0] == "(":
        return span.at(span.start, span.after_bracket(span.start))
    end = variable_end(span, span.start)
    if end == span.start:
        raise span.at(span.start).error(
            f"{span.text[0]!r} has no meaning here. Join terms with +, and put a name with "
            "symbols in backticks."
        )
    return span.at(span.start, end)


def _check_expansion(span: Span, skeleton: str) -> None:
    """Refuse products and powers that formulaic would take minutes to multiply out."""
    tokens = re.findall(r"\*\*|%in%|\w+|\S", skeleton)[::-1]

    def fold(operand: Callable[[], int], rules: dict[str, Callable[[int, int], int]]) -> int:
        size = operand()
        while tokens and tokens[-1] in rules:
            size = rules[tokens.pop()](size, operand())
            if size > _MOST_PRODUCTS:
                raise span.error("This expands to too many terms. List the interactions you need.")
        return size

    def atom() -> int:
        while (token := tokens.pop()) in "+-":
            pass
        size = 1
        if token == "(":
            size = total()
            tokens.pop()
        while tokens and tokens[-1] in _POWERS:
            tokens.pop()
            # Any other exponent is formulaic's to refuse.
            power = int(tokens.pop()) if tokens[-1].isdigit() else atom()
            if size**power > 10 * _MOST_PRODUCTS:
                raise span.error("This power has too many terms. List the interactions you need.")
            size = sum(math.comb(size, k + 1) for k in range(power))
        return size

    def total() -> int:
        interactions = partial(fold, atom, {":": mul})
        products = partial(
            fold, interactions, {"*": lambda a, b: a + b + a * b, "/": add, "%in%": add}
        )
        return fold(products, {"+": add, "-": add})

    total()
