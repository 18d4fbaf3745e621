"""Term algebra (`a*b`, `(a + b):c`, `- 1`) by formulaic, and arithmetic that it would misread.

Outside `I()`, `a - b` removes the term b, `x:x` is plain x, and `a / b` is a + a:b.

formulaic gets a skeleton of the source, with a plain identifier for each variable, because
it reads neither `L(1/3).x` nor `market(a:b)`.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import add, mul

from dcpanel.formula.formulaic_api import in_typed_order
from dcpanel.formula.spec import Span, Term, Variable
from dcpanel.formula.variables import MAX_TERMS, read_variables, variable_end
from dcpanel.support.findings import Finding

_OPERATOR = re.compile(r"\*\*|%in%|[-+*/:^]")
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")
_MOST_PRODUCTS = 2 * MAX_TERMS
_MOST_PRODUCTS_IN_A_POWER = 10 * _MOST_PRODUCTS  # counted before repeats are merged
_MOST_EXPONENT_DIGITS = 2

# Given a variable's span, the terms that it stands for, or None if it is an ordinary one.
Special = Callable[[Span], tuple[Term, ...] | None]
# The kinds of finding for a minus that removes nothing.
IDLE_MINUS = "idle minus"
IDLE_INTERCEPT = "idle minus one"
POWERS = ("**", "^")


@dataclass(frozen=True)
class Sum:
    """The terms of a sum in the order typed, and what in it looks like arithmetic."""

    terms: tuple[Term, ...]
    intercept: bool
    findings: tuple[Finding, ...]


def read_sum(span: Span, special: Special | None = None, *, has_intercept: bool = True) -> Sum:
    """Without `has_intercept`, a `- 1` is taken for an attempt to subtract."""
    skeleton = _Skeleton(special)
    text = skeleton.write(span)
    try:
        parsed = products(text)
        terms = [
            Term(tuple(skeleton.variables[name] for name in product))
            for product in parsed
            if product != ["1"]
        ]
        *in_brackets, outermost = skeleton.sums
        findings = list(misreadings(outermost, skeleton.variables, has_intercept))
        for tokens in in_brackets:
            findings += misreadings(tokens, skeleton.variables, has_intercept=False)
    except Exception as error:  # formulaic also lets bare built-in errors through
        raise span.error(
            "These terms cannot be combined. Join variables with + : * or /, and put "
            "arithmetic inside I(), as in I(2 * x)."
        ) from error
    intercept = ["1"] in parsed
    if has_intercept and not intercept:  # a - 1 did take effect, so none is reported
        findings = [finding for finding in findings if finding.kind != IDLE_INTERCEPT]
    return Sum(tuple(terms), intercept, tuple(findings))


class _Skeleton:
    """Rewrites a sum with the names v0, v1, ... and remembers what each stands for."""

    def __init__(self, special: Special | None) -> None:
        self.special = special
        self.variables: dict[str, Variable] = {}
        self.names: dict[Variable, str] = {}
        self.sums: list[list[Token]] = []  # inner brackets first, the whole sum last

    def write(self, span: Span) -> str:
        """Check that operands and operators alternate, and rename the variables."""
        written: list[Token] = []
        previous = span.at(span.start, span.start)
        expects_operand = True
        position = span.start
        while rest := span.at(position, span.end).strip():
            if operator := rest.match(_OPERATOR):
                token = span.at(*operator.span())
                is_sign = token.text == "-" and previous.text in ("", "+")
                is_leading_plus = token.text == "+" and not written
                if expects_operand and not (is_sign or is_leading_plus):
                    raise token.error(f"A term is missing before this {token.text}.")
                written.append(Token(token, token.text))
            else:
                token = _next_operand(rest)
                if not expects_operand:
                    raise token.error(
                        "An operator such as + is missing before this. "
                        "A name with spaces goes in backticks: `my name`."
                    )
                written.append(Token(token, self._operand(token, previous.text, written)))
            expects_operand = operator is not None
            previous = token
            position = token.end
        if expects_operand:
            raise previous.error("A term is missing here.")
        text = " ".join(token.skeleton for token in written)
        _check_expansion(span, text)
        self.sums.append(written)
        return text

    def _operand(self, token: Span, after: str, written: list[Token]) -> str:
        if _NUMBER.fullmatch(token.text):
            is_exponent = token.text.isdigit() and len(token.text) <= _MOST_EXPONENT_DIGITS
            is_power = after in POWERS and is_exponent
            if not is_power and token.text not in ("0", "1"):
                raise token.error("A number is not a term. Put arithmetic inside I(): I(2 * x).")
            if is_power and not written[-2].skeleton.startswith("("):
                # formulaic would silently reduce x**2 to x.
                raise token.error("Outside I(), a power means interactions. Write I(x**2).")
            return token.text
        group = token.inside("(")
        if group is not None:
            return f"({self.write(group)})"
        terms = self.special(token) if self.special else None
        if terms is None:
            terms = tuple(Term((variable,)) for variable in read_variables(token))
        names = [":".join(map(self._name, term.variables)) for term in terms]
        return names[0] if len(names) == 1 else f"({' + '.join(names)})"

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
            f"{span.text[0]!r} has no meaning here. Join terms with +, put a condition inside "
            "I(), as in I(x > 0), and put a name with symbols in backticks."
        )
    return span.at(span.start, end)


def _check_expansion(span: Span, skeleton: str) -> None:
    """Refuse products and powers that formulaic would take minutes to multiply out.

    The inner functions parse the skeleton, taking tokens off the end of the reversed list. Each
    returns the number of terms that its part can expand to.
    """
    tokens = re.findall(r"\*\*|%in%|\w+|\S", skeleton)[::-1]

    def fold(operand: Callable[[], int], rules: dict[str, Callable[[int, int], int]]) -> int:
        size = operand()
        while tokens and tokens[-1] in rules:
            size = rules[tokens.pop()](size, operand())
            if size > _MOST_PRODUCTS:
                raise span.error("This expands to too many terms. List the interactions you need.")
        return size

    def atom() -> int:
        token = tokens.pop()
        while token in ("+", "-"):
            token = tokens.pop()
        size = 1
        if token == "(":
            size = total()
            tokens.pop()  # the closing bracket
        while tokens and tokens[-1] in POWERS:
            tokens.pop()
            # An exponent that is not a number is only skipped here. formulaic will refuse it.
            power = int(tokens.pop()) if tokens[-1].isdigit() else atom()
            if size**power > _MOST_PRODUCTS_IN_A_POWER:
                raise span.error("This power has too many terms. List the interactions you need.")
            size = sum(math.comb(size, k + 1) for k in range(power))
        return size

    def total() -> int:
        interactions = partial(fold, atom, {":": mul})
        crossings = partial(
            fold, interactions, {"*": lambda a, b: a + b + a * b, "/": add, "%in%": add}
        )
        return fold(crossings, {"+": add, "-": add})

    total()


@dataclass(frozen=True)
class Token:
    """An operator or an operand of one sum, as typed and as formulaic will see it."""

    span: Span
    skeleton: str


def products(skeleton: str) -> list[list[str]]:
    """The terms of a skeleton, each as its variables' names. The intercept is `["1"]`."""
    return [[factor.expr for factor in term.factors] for term in in_typed_order(skeleton)]


def misreadings(
    tokens: Sequence[Token], variables: dict[str, Variable], has_intercept: bool
) -> Iterator[Finding]:
    """A finding for each part of one sum that looks like arithmetic but is not computed.

    `has_intercept` says whether `- 1` means anything in this sum. In brackets it does not.
    """
    signs = [k for k, token in enumerate(tokens) if token.skeleton in ("+", "-")]
    for before, after in itertools.pairwise([-1, *signs, len(tokens)]):
        product = tokens[before + 1 : after]
        yield from _in_product(product, variables)
        if before < 0 or tokens[before].skeleton == "+":
            continue
        # The arithmetic that was probably meant runs from the last plus to the next one.
        pluses = [k for k in signs if tokens[k].skeleton == "+"]
        start = max((k + 1 for k in pluses if k < before), default=0)
        end = min((k for k in pluses if k > before), default=len(tokens))
        meant = _text(tokens[start:end])
        if _text(product) == "1" and not has_intercept:
            yield _idle(meant, "1", IDLE_INTERCEPT)
        elif _text(product) not in ("0", "1"):
            for absent in _absent(product, tokens[:before]):
                label = ":".join(variables[name].label for name in absent)
                yield _idle(meant, label, IDLE_MINUS)


def _absent(removed: Sequence[Token], earlier: Sequence[Token]) -> list[list[str]]:
    """The terms in `removed` that are not among the `earlier` ones, so cannot be removed."""
    had = " ".join(token.skeleton for token in earlier).strip("+ ")
    known = {frozenset(product) for product in products(had or "1")} | {frozenset(["1"])}
    wanted = products(" ".join(token.skeleton for token in removed))
    return [product for product in wanted if frozenset(product) not in known]


def _idle(meant: str, term: str, kind: str) -> Finding:
    form = "market(I(a - b))" if "market(" in meant else f"I({meant})"
    return Finding(
        f"In {meant}, the minus does not subtract, so {term} plays no part in it. Outside I(), a "
        "minus only removes a term that came before.",
        f"To subtract, write {form}.",
        term,
        serious=True,
        kind=kind,
    )


def _in_product(product: Sequence[Token], variables: dict[str, Variable]) -> Iterator[Finding]:
    if len(product) < 3:  # an operator needs an operand on each side
        return
    text = _text(product)
    remedy = f"For arithmetic, write I({text.replace(':', '*').replace('^', '**')})."
    operands = product[::2]
    operators = [token.skeleton for token in product[1::2]]
    factors, bases = [], []
    for operand, before, after in zip(operands, ["", *operators], [*operators, ""], strict=True):
        if after in POWERS:
            bases.append(operand.skeleton)
        if before not in POWERS:
            factors.append(operand.skeleton)
    bare_factors = [factor.strip("()") for factor in factors]
    single = [name for name in bare_factors if name in variables]
    repeats_a_variable = len(set(single)) < len(single)
    if repeats_a_variable or any(base.strip("()") in variables for base in bases):
        fact = f"In {text}, a variable's interaction with itself is that variable, not its power."
        yield Finding(fact, remedy, serious=True)
    elif "/" in operators:
        yield Finding(f"{text} is not a ratio. Outside I(), a / b stands for a + a:b.", remedy)


def _text(tokens: Sequence[Token]) -> str:
    return tokens[0].span.at(tokens[0].span.start, tokens[-1].span.end).text
