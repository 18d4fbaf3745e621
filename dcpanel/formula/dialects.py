"""Refuse the syntax of Stata, R and linearmodels, and show how to write the same here."""

from __future__ import annotations

import re

from dcpanel.formula.source import Span

FUNCTION_HINTS = {
    "ln": "The natural log is log(x).",
    "iv": "Write | instruments(z).",
    **dict.fromkeys(("factor", "as_factor", "i"), "Write C(year) for categories."),
}
COLUMN_HINTS = {
    **dict.fromkeys(("EntityEffects", "FixedEffects"), 'Take it out, and write estimator="fe".'),
    "TimeEffects": "Take it out, and write time_effects=True.",
}

_NAMES = r"[\w.\s+`]+"
# Stata's (x = z), linearmodels' [x ~ z], and fixest's | x ~ z.
_INSTRUMENTED = re.compile(
    rf"(?<![\w\])])\(({_NAMES})=({_NAMES})\)|\[({_NAMES})~({_NAMES})\]|\|({_NAMES})~({_NAMES})$"
)
# fixest's | firm + year, which has names and no call.
_EFFECTS = re.compile(r"\|\s*([^\W\d][\w.\s+^\[\]]*)$")
_OPTION = re.compile(r"(?<![\w.])(lags|factmax|factors|max_factors)\((\d+)\)")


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
        'For fixed effects, write estimator="fe", which absorbs the entities. time_effects=True '
        f"absorbs the periods. Any others among {' + '.join(terms)} go among the regressors. "
        f"For instruments, write | instruments({', '.join(text.replace('+', ' ').split())})."
    )
