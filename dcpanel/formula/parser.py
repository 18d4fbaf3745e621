"""Read a whole formula: `outcome ~ terms + market(...) | instruments(...) + ...`."""

import ast
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.errors import DcpanelError, FormulaError
from dcpanel.formula.spec import InstrumentSet, ModelFormula, Span, Term, shift
from dcpanel.formula.terms import read_sum
from dcpanel.formula.variables import read_expression
from dcpanel.support.findings import Finding, Notes, serious
from dcpanel.support.validation import check_choice, check_count
from dcpanel.support.wording import arg, suggestion

_KEYWORD = re.compile(r"(\w+)\s*=(?!=)")
_RULE_OPTIONS = ("factors", "max_factors", "min_factors", "criterion", "standardize")
SET_OPTIONS = ("lags", "spatial_lags", *_RULE_OPTIONS, "factors_from", "double_defactor", "within")
_MOST_SPATIAL_LAGS = 10
_CHOICES: dict[str, tuple[object, ...]] = {
    "standardize": (None, "period", "entity"),
    "criterion": ("eigenvalue_ratio", "growth_ratio"),
    "double_defactor": (None, True, False),
}
FUNCTION_HINTS = {
    "ln": "The natural log is log(x).",
    "iv": "Write | instruments(z).",
    **dict.fromkeys(("factor", "as_factor", "i"), "Write C(year) for categories."),
}
# linearmodels' special terms, and the options that stand for them.
SPECIAL_TERMS: dict[str, dict[str, object]] = {
    **{name: {"estimator": "fe"} for name in ("EntityEffects", "FixedEffects")},
    "TimeEffects": {"time_effects": True},
}

_NAMES = r"[\w.\s+`]+"
# Stata's (x = z), linearmodels' [x ~ z], and fixest's | x ~ z.
_INSTRUMENTED = re.compile(
    rf"(?<![\w\])])\(({_NAMES})=({_NAMES})\)|\[({_NAMES})~({_NAMES})\]|\|({_NAMES})~({_NAMES})$"
)
# fixest's | firm + year, which has names and no call.
_EFFECTS = re.compile(r"\|\s*([^\W\d][\w.\s+^\[\]]*)$")
_OPTION = re.compile(r"(?<![\w.])(lags|factmax|factors|max_factors)\((\d+)\)")


def parse_formula(text: str, spatial: bool = False) -> ModelFormula:
    """The model that `text` describes. `W.` is an operator only in a `spatial` one."""
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x', not {type(text).__name__}. "
            "It comes first: dc.fit(formula, data, ...)."
        )
    return _parse(text, spatial)


def refuse_misreadings(findings: Iterable[Finding]) -> None:
    """Arithmetic that is not computed. Parsing only notes it, so that a stored result opens."""
    for finding in serious(findings):
        raise FormulaError(str(finding))


def parse_terms(text: str, notes: Notes, spatial: bool = False) -> tuple[Term, ...]:
    """The terms of a bare sum such as `log(gepu) + D.umcsent`."""
    read = read_sum(Span.of(text, spatial), has_intercept=False)
    refuse_misreadings(read.findings)
    notes.extend(read.findings)
    return read.terms


# Bootstraps and simulations refit one formula thousands of times.
@lru_cache(maxsize=64)
def _parse(text: str, spatial: bool) -> ModelFormula:
    whole = Span.of(text, spatial)
    refuse_dialects(whole)
    left, right = _cut(whole, "~")
    if right is None:
        raise whole.error("A formula needs a ~ between the outcome and the regressors: y ~ x.")
    variables = read_expression(left)
    if len(variables) != 1:
        raise left.error("Put exactly one outcome before the ~.")
    outcome = Term((variables[0],))

    findings: list[Finding] = []
    market_lags: dict[frozenset[object], int] = {}

    def market(span: Span) -> tuple[Term, ...] | None:
        inside = span.inside("market(")
        if inside is None:
            return None
        terms, options = _arguments(inside, "market", ("lags",), findings)
        market_lags.update({term.key: options.get("lags", 1) for term in terms})
        return terms

    sum_of_terms, sum_of_sets = _cut(right, "|")
    read = read_sum(sum_of_terms, market)
    regressors = read.terms
    findings += read.findings
    if not regressors and findings:
        raise sum_of_terms.error(f"The formula has no regressor. {findings[0]}")
    if not regressors:
        raise sum_of_terms.error("The formula has no regressor. Add one after the ~.")
    calls = [] if sum_of_sets is None else sum_of_sets.split("+")
    sets = tuple(_instrument_set(call, findings) for call in calls)
    _refuse_outcome_on_the_right(outcome, regressors, sets)
    lags = {term: market_lags[term.key] for term in regressors if term.key in market_lags}
    return ModelFormula(
        whole.text, outcome, regressors, lags, read.intercept, sets, tuple(findings)
    )


def _refuse_outcome_on_the_right(
    outcome: Term, regressors: tuple[Term, ...], sets: tuple[InstrumentSet, ...]
) -> None:
    instruments = [term for each in sets for term in each.terms]
    for term in (*regressors, *instruments):
        if term == outcome:
            raise term.variables[0].span.error(
                f"{term.label} is the outcome and cannot explain or instrument itself. "
                f"For its lag, write L.{term.label}."
            )


def _cut(span: Span, separator: str) -> tuple[Span, Span | None]:
    first, *others = span.split(separator)
    if len(others) > 1:
        second = span.masked.index(separator, others[0].end)
        raise span.at(second).error(f"A formula has only one {separator}. Join terms with +.")
    return first, others[0] if others else None


def _instrument_set(span: Span, findings: list[Finding]) -> InstrumentSet:
    inside = span.inside("instruments(")
    if inside is None:
        raise span.error(
            "Only instruments(...) can follow the |, as in | instruments(a, b, lags=1). "
            "Join several sets with +."
        )
    terms, options = _arguments(inside, "instruments", SET_OPTIONS, findings)
    rule = FactorRule(**{name: options[name] for name in _RULE_OPTIONS if name in options})
    if rule.factors is None and rule.min_factors > rule.most:
        raise span.error("min_factors exceeds max_factors. For no factors, write factors=0.")
    neighbours = _spatial_lags(terms, options.get("spatial_lags", 0), span)
    return InstrumentSet(
        terms=tuple(dict.fromkeys(terms + neighbours)),
        lags=options.get("lags", 0),
        rule=rule,
        factors_from=options.get("factors_from", terms if neighbours else ()),
        double_defactor=options.get("double_defactor"),
        stated=frozenset(options),
        within=options.get("within"),
    )


def _spatial_lags(terms: tuple[Term, ...], order: int, span: Span) -> tuple[Term, ...]:
    if order and not span.spatial:
        raise span.error(f"spatial_lags needs weights. Pass them as {arg(spatial_weights=...)}.")
    if order and (order > _MOST_SPATIAL_LAGS or any(len(term.variables) > 1 for term in terms)):
        raise span.error(
            f"spatial_lags can be at most {_MOST_SPATIAL_LAGS}, and cannot be used with an "
            "interaction. For a product, write I(a * b)."
        )
    lagged = []
    for k in range(1, order + 1):
        prefix = "W." if k == 1 else f"W{k}."
        for term in terms:
            lagged.append(Term((shift(term.variables[0], 0, 0, k, prefix, span),)))
    return tuple(lagged)


def _arguments(
    span: Span, function: str, allowed: tuple[str, ...], findings: list[Finding]
) -> tuple[tuple[Term, ...], dict[str, Any]]:
    """The terms and the checked options of `market(...)` or `instruments(...)`.

    What looks like arithmetic among the terms is added to `findings`.
    """
    terms: list[Term] = []
    options: dict[str, Any] = {}
    arguments = span.split(",")
    if not arguments[-1]:  # a trailing comma is allowed
        arguments.pop()
    for argument in arguments:
        if keyword := argument.match(_KEYWORD):
            name = keyword[1]
            place = span.at(*keyword.span(1))
            if name not in allowed:
                raise place.error(f"{function}() has no option {name}. {suggestion(name, allowed)}")
            if name in options:
                raise place.error(f"{name} is given twice. Keep one.")
            options[name] = _option(name, span.at(keyword.end(), argument.end).strip(), findings)
        else:
            terms.extend(_plain_terms(argument, findings))
    if not terms:
        raise span.error(f"{function}() needs at least one variable.")
    return tuple(dict.fromkeys(terms)), options


def _plain_terms(span: Span, findings: list[Finding]) -> tuple[Term, ...]:
    read = read_sum(span)
    if not read.intercept:
        raise span.error(
            "To drop the intercept, put - 1 among the regressors, not here. "
            f"To subtract, write I({span.text})."
        )
    findings += read.findings
    return read.terms


def _option(name: str, span: Span, findings: list[Finding]) -> object:
    if name == "factors_from":
        items = (span.inside("[") or span.inside("(") or span).split(",")
        return tuple(term for item in items for term in _plain_terms(item, findings))
    if name == "within" and span.text != "None" and span.text.isidentifier():
        return span.text  # a column's name needs no quotes elsewhere in a formula
    try:
        value = ast.literal_eval(span.text)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise span.error(
            f"{name} takes a literal value: a number, None, True, False or text in quotes."
        ) from error
    if name == "within":
        if not isinstance(value, str | None):
            raise span.error('within takes the name of one column, as in within="sector".')
        return value
    try:
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif not (name == "factors" and value is None):
            check_count(name, value)
    except DcpanelError as error:
        raise span.error(str(error)) from None
    return value


def refuse_dialects(whole: Span) -> None:
    if found := _INSTRUMENTED.search(whole.masked, whole.start, whole.end):
        assert found.lastindex is not None
        endogenous, instruments = (
            re.findall(r"`[^`]*`|[\w.]+", whole.at(*found.span(group)).text)
            for group in (found.lastindex - 1, found.lastindex)
        )
        raise whole.at(*found.span()).error(
            f"Write y ~ {' + '.join(endogenous)} + w | instruments({', '.join(instruments)}, w), "
            "with every exogenous regressor w among the instruments."
        )
    if (found := _EFFECTS.search(whole.masked)) and found[1].strip() != "instruments":
        raise whole.at(*found.span(1)).error(_for_effects(found[1]))
    if found := _OPTION.search(whole.masked):
        name = found[1].replace("factmax", "max_factors")
        raise whole.at(*found.span()).error(f"Write {name}={found[2]}, inside instruments().")
    if found := re.search(r"\bas\.factor\(", whole.masked):  # which Python cannot even parse
        raise whole.at(*found.span()).error(FUNCTION_HINTS["factor"])
    if "#" in whole.masked:
        raise whole.at(whole.masked.index("#")).error("Write Stata's a#b as a:b, and a##b as a*b.")


def _for_effects(text: str) -> str:
    """Which name is the entity is not known here, so the advice holds for any."""
    terms = []
    for name in (piece.strip() for piece in text.split("+")):
        group, _, slope = name.rstrip("]").partition("[")
        dummies = ":".join(f"C({each.strip()})" for each in group.split("^"))
        terms.append(f"{dummies}:{slope}" if slope else dummies)
    return (
        f"For fixed effects, write {arg(estimator='fe')}, which absorbs the entities. "
        f"{arg(time_effects=True)} absorbs the periods. Any others among {' + '.join(terms)} go "
        "among the regressors. For instruments, write | "
        f"instruments({', '.join(text.replace('+', ' ').split())})."
    )
