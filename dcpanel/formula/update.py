"""Change a formula as R's `update` does: a dot stands for what was there."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dcpanel.errors import FormulaError
from dcpanel.formula.parser import parse_formula
from dcpanel.formula.spec import ModelFormula, Span
from dcpanel.formula.terms import IDLE_MINUS
from dcpanel.formula.variables import variable_end
from dcpanel.support.wording import suggestion

_DOT = re.compile(r"(?<![\w.`)\]])\.(?![\w.`({])")
KEEP_TERMS = ". ~ . | "
_REMOVES_A_TERM = re.compile(r"-\s*[^\s1]")  # any minus but that of "- 1"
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
        # A formula written out in full replaces the instruments too, even if it has none.
        is_written_in_full = bool(new_outcome) and not _DOT.search(whole.masked)
        if new_sets or is_written_in_full:
            sets = Span.of(_changed_sets(sets, new_sets))
        outcome = Span.of(_changed_outcome(outcome, new_outcome))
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


def _changed_sets(old: Span, change: Span) -> str:
    if change.text == "0":
        return ""
    return _filled(change, lambda *_: old.text)


def _changed_outcome(old: Span, change: Span) -> str:
    if change.text in ("", "."):
        return old.text
    # Otherwise 100 * . would turn a - b into 100 * a - b.
    is_arithmetic = variable_end(old, old.start) != old.end
    return _filled(change, lambda *_: f"I({old.text})" if is_arithmetic else old.text)


def _changed_terms(outcome: str, old: str, change: Span, spatial: bool) -> str:
    def fill(before: str, after: str) -> str:
        in_a_sum = before[-1:] in ("", "+", "(") and after[:1] in ("", "+", "-", ")")
        return old if in_a_sum else f"({old})"

    text = _filled(change, fill)
    if _DOT.search(change.masked) and "1" not in (piece.text for piece in change.split("+")):
        # Brackets, as in .*g, would bring back an intercept that was dropped.
        had_intercept = parse_formula(f"_ ~ {old}", spatial).intercept
        has_intercept = parse_formula(f"_ ~ {text}", spatial).intercept
        if has_intercept and not had_intercept:
            text += " - 1"
    if not _REMOVES_A_TERM.search(change.text):
        return text
    model = parse_formula(f"{outcome} ~ {text}", spatial)
    _refuse_idle_removals(parse_formula(f"_ ~ {old}", spatial), model)
    if model.findings:
        return text
    # Show "a + c" and not "a + b + c - b", where that says the same.
    try:
        same = parse_formula(f"{outcome} ~ {_spelled_out(model)}", spatial)
    except FormulaError:
        return text
    meanings = {(m.regressors, *m.market_lags.items(), m.intercept) for m in (model, same)}
    return _spelled_out(model) if len(meanings) == 1 else text


def _refuse_idle_removals(old: ModelFormula, new: ModelFormula) -> None:
    """A misspelt term after a minus would give back the same model, and look robust."""
    known = {finding.term for finding in old.findings}
    for finding in new.findings:
        if finding.kind == IDLE_MINUS and finding.term not in known:
            hint = suggestion(finding.term, (term.label for term in old.regressors))
            raise FormulaError(
                f"The model has no term {finding.term} to remove. {hint} "
                "To subtract one variable from another, write I(a - b)."
            )


def _spelled_out(model: ModelFormula) -> str:
    parts = []
    for lags, run in itertools.groupby(model.regressors, model.market_lags.get):
        terms = " + ".join(term.label for term in run)
        option = "" if lags == 1 else f", lags={lags}"
        parts.append(terms if lags is None else f"market({terms}{option})")
    return " + ".join(parts) + ("" if model.intercept else " - 1")


def _with_options(call: Span, options: Mapping[str, Any]) -> str:
    inside = call.inside("instruments(")
    if not options or inside is None:
        return call.text
    # A fixed number of factors would silently overrule a new way to count them.
    replaced = {*options, "factors"} if _COUNTING & set(options) else set(options)
    arguments = [argument.text for argument in inside.split(",") if argument]
    kept = [text for text in arguments if text.partition("=")[0].strip() not in replaced]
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


def sets_with_options(
    model: ModelFormula, options: Mapping[str, Any], chosen: Sequence[bool]
) -> str:
    """A formula for `update` that sets the `options` in the `chosen` instrument sets alone."""
    _, _, sets = _sides(Span.of(model.text))
    calls = [
        _with_options(call, options) if is_chosen else call.text
        for call, is_chosen in zip(sets.split("+"), chosen, strict=True)
    ]
    return KEEP_TERMS + " + ".join(calls)


def sets_with_log(variable: Span) -> str:
    """A formula for `update` in which the instrument typed at `variable` is in logs."""
    _, _, sets = _sides(Span.of(variable.source))
    before, after = sets.at(sets.start, variable.start), sets.at(variable.end, sets.end)
    return f"{KEEP_TERMS}{before.text}log({variable.text}){after.text}"
