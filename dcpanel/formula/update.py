"""Change a formula as R's `update` does: a dot stands for what was there."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dcpanel.errors import FormulaError
from dcpanel.formula.parser import parse_formula
from dcpanel.formula.source import Span
from dcpanel.formula.spec import ModelFormula
from dcpanel.wording import suggestion

_DOT = re.compile(r"(?<![\w.`)\]])\.(?![\w.`({])")
_COUNTING = {"max_factors", "min_factors", "criterion"}


def updated_formula(old: str, change: str | None, options: Mapping[str, Any], spatial: bool) -> str:
    """`old` after the `change`, with `options` set in each `instruments()`."""
    outcome, terms, sets = _sides(Span.of(old))
    if change is not None:
        if not isinstance(change, str):
            raise FormulaError(
                f'The formula must be text such as ". ~ . + x", not {type(change).__name__}. '
                "New data go in data=."
            )
        whole = Span.of(change)
        if len(whole.split("~")) != 2 or len(whole.split("|")) > 2:
            raise whole.error('Write one ~ and at most one |, as in ". ~ . + x".')
        new_outcome, new_terms, new_sets = _sides(whole)
        if new_sets or not (_DOT.search(whole.masked) or not new_outcome):
            sets = Span.of(_filled(new_sets, lambda *_: sets.text) * (new_sets.text != "0"))
        outcome = Span.of(_filled(new_outcome, lambda *_: outcome.text) or outcome.text)
        terms = Span.of(_changed_terms(outcome.text, terms.text, new_terms, spatial))
    if options and not sets:
        raise FormulaError(
            f"{next(iter(options))} is an option of instruments(), and the formula has none. "
            'Add a set, as in ". ~ . | instruments(z)".'
        )
    if change is None and not options:
        return old
    instruments = " + ".join(_with_options(each, options) for each in sets.split("+") if each)
    return f"{outcome.text} ~ {terms.text}" + (f" | {instruments}" if sets else "")


def _sides(whole: Span) -> tuple[Span, Span, Span]:
    outcome, right = whole.split("~")
    terms, *sets = right.split("|")
    return outcome, terms, sets[0] if sets else whole.at(whole.end, whole.end)


def _filled(span: Span, fill: Callable[[str, str], str]) -> str:
    """`span` with each dot replaced by `fill` of the text before and after it."""
    text = span.text
    for dot in reversed(list(_DOT.finditer(span.masked, span.start, span.end))):
        before, after = text[: dot.start() - span.start], text[dot.end() - span.start :]
        text = before + fill(before.rstrip(), after.lstrip()) + after
    return text


def _changed_terms(outcome: str, old: str, change: Span, spatial: bool) -> str:
    def fill(before: str, after: str) -> str:
        in_a_sum = before[-1:] in ("", "+", "(") and after[:1] in ("", "+", "-", ")")
        return old if in_a_sum else f"({old})"

    text = _filled(change, fill)
    if _DOT.search(change.masked) and "1" not in (piece.text for piece in change.split("+")):
        # Brackets, as in .*g, would bring back an intercept that was dropped.
        had, has = (parse_formula(f"_ ~ {each}", spatial).intercept for each in (old, text))
        text += " - 1" * (has and not had)
    if not re.search(r"-\s*[^\s1]", change.text):
        return text
    _refuse_idle_removals(text, spatial)
    # Show "a + c" and not "a + b + c - b", where that says the same.
    model = parse_formula(f"{outcome} ~ {text}", spatial)
    try:
        same = parse_formula(f"{outcome} ~ {_spelled_out(model)}", spatial)
    except FormulaError:
        return text
    meanings = {(m.regressors, *m.market_lags.items(), m.intercept) for m in (model, same)}
    return _spelled_out(model) if len(meanings) == 1 else text


def _refuse_idle_removals(text: str, spatial: bool) -> None:
    """A misspelt term after a minus would give back the same model, and look robust."""
    whole = Span.of(text)
    for piece in whole.split("-")[1:]:
        removed = piece.split("+")[0]
        if removed.text in ("0", "1") or not (
            before := text[: removed.start].rstrip()[:-1].rstrip(" +")
        ):
            continue
        had, gone = (
            parse_formula(f"_ ~ {each}", spatial).regressors for each in (before, removed.text)
        )
        known = {term.key for term in had}
        if absent := [term.label for term in gone if term.key not in known]:
            hint = suggestion(absent[0], (term.label for term in had))
            raise removed.error(f"The model has no term {absent[0]} to remove. {hint}")


def _spelled_out(model: ModelFormula) -> str:
    parts = []
    for lags, run in itertools.groupby(model.regressors, model.market_lags.get):
        terms = " + ".join(term.label for term in run)
        option = f", lags={lags}" * (lags != 1)
        parts.append(terms if lags is None else f"market({terms}{option})")
    return " + ".join(parts) + " - 1" * (not model.intercept)


def _with_options(call: Span, options: Mapping[str, Any]) -> str:
    if not options or (inside := call.inside("instruments(")) is None:
        return call.text
    # A fixed number of factors would silently overrule a new way to count them.
    replaced = {*options, *["factors"] * bool(_COUNTING & set(options))}
    kept = [
        a.text for a in inside.split(",") if a and a.text.partition("=")[0].strip() not in replaced
    ]
    given = [
        f"{name}={_literal(name, value)}"
        for name, value in options.items()
        if value is not None or name != "factors_from"
    ]
    return f"instruments({', '.join([*kept, *given])})"


def _literal(name: str, value: Any) -> str:
    if name == "factors_from":
        return f"[{value if isinstance(value, str) else ', '.join(map(str, value))}]"
    return repr(value.item() if isinstance(value, np.generic) else value)
