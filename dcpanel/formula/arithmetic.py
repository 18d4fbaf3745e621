"""Find arithmetic that term algebra would silently read as something else.

Outside `I()`, `a - b` removes the term b, `x:x` is plain x, and `a / b` is a + a:b.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dcpanel.formula.formulaic_api import in_typed_order
from dcpanel.formula.source import Span
from dcpanel.formula.spec import Variable
from dcpanel.support.findings import Finding

# The kinds of finding for a minus that removes nothing.
IDLE_MINUS = "idle minus"
IDLE_INTERCEPT = "idle minus one"
POWERS = ("**", "^")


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
