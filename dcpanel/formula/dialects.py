"""Refuse the syntax of Stata, linearmodels and fixest, and show how to write the same here."""

from __future__ import annotations

import re

from dcpanel.formula.source import Span

FUNCTION_HINTS = {"ln": "The natural log is log(x).", "iv": "Write | instruments(z)."}

_NAMES = r"[\w.\s+`]+"
# Stata's (x = z), linearmodels' [x ~ z], and fixest's | x ~ z.
_INSTRUMENTED = re.compile(
    rf"(?<![\w\])])\(({_NAMES})=({_NAMES})\)|\[({_NAMES})~({_NAMES})\]|\|({_NAMES})~({_NAMES})$"
)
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
    if found := _OPTION.search(whole.masked):
        name = found[1].replace("factmax", "max_factors")
        raise whole.at(*found.span()).error(f"Write {name}={found[2]}, inside instruments().")
    if "#" in whole.masked:
        raise whole.at(whole.masked.index("#")).error("Write Stata's a#b as a:b, and a##b as a*b.")
