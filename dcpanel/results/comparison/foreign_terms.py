"""What another package's coefficients measure, as far as their names and its data tell."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.formula.source import Span
from dcpanel.formula.variables import read_expression
from dcpanel.panel.meaning.canonical import form_of
from dcpanel.panel.meaning.estimands import ONE_PERIOD, Estimand, Part, uncoded
from dcpanel.panel.problem import INTERCEPT
from dcpanel.panel.terms.learned import Learned
from dcpanel.support.wording import split_outside_brackets

_CODED = re.compile(r"(.*?[\w)`])(\[.*\])?", re.DOTALL)
_QUOTED = re.compile(r"""Q\(["'](.*?)["']\)""")


def foreign_estimands(
    names: Sequence[str], frame: pd.DataFrame | None, ours: Sequence[Mapping[str, Estimand]]
) -> dict[str, Estimand]:
    """`frame` is the fit's sample, if the package kept it. `ours` are the fits beside it."""
    parts = {name: _parts(name) for name in names}
    dummies = _dummies([[part for part, _ in each] for each in parts.values()])
    labels = {part.variable: label for each in parts.values() for part, label in each}
    bases = {v: _base(labels[v], v, levels, frame, ours) for v, levels in dummies.items()}

    variables = {name: {part.variable for part, _ in each} for name, each in parts.items()}
    estimands = {}
    for name, own in variables.items():
        # In x * C(g), the slope of x depends on the base of g too.
        wider = (each for each in variables.values() if own <= each <= own | set(bases))
        estimands[name] = Estimand(
            frozenset(part for part, _ in parts[name]),
            ONE_PERIOD,
            bases={labels[v]: bases[v] for each in wider for v in each if v in bases},
        )
    return estimands


def _parts(name: str) -> list[tuple[Part, str]]:
    """The variables in a coefficient's name, each with its label. There may be none."""
    if name == INTERCEPT:
        return []
    found = []
    for piece in split_outside_brackets(_QUOTED.sub(r"`\1`", name), ":"):
        if not (match := _CODED.fullmatch(piece)):
            return []
        try:
            (variable,) = read_expression(Span.of(match[1]))
            form, plain = form_of(variable, Learned()), uncoded(variable, Learned())
        except (DcpanelError, SyntaxError, ValueError):
            return []
        column = "" if match[2] in (None, "[T.True]") else match[2]  # we leave a truth value as is
        part = Part(plain.source, column, form.lag, form.differences, form.spatial)
        found.append((part, plain.base.label))
    return found


def _dummies(coefficients: Sequence[Sequence[Part]]) -> dict[str, set[str]]:
    """For each category, the levels that are compared with a base."""
    levels: dict[str, set[str]] = {}
    for part in (part for parts in coefficients for part in parts):
        if part.column.startswith("[T."):
            levels.setdefault(part.variable, set()).add(part.column[3:-1])
    return levels


def _base(
    label: str,
    variable: str,
    levels: set[str],
    frame: pd.DataFrame | None,
    ours: Sequence[Mapping[str, Estimand]],
) -> str:
    """The level that has no dummy. Without the data, it is that of a fit with the same dummies."""
    if frame is not None and label in frame:
        return ", ".join(sorted(set(map(str, frame[label].dropna().unique())) - levels))
    for estimands in ours:
        if _dummies([list(each.parts) for each in estimands.values()]).get(variable) == levels:
            return next((e.bases[label] for e in estimands.values() if label in e.bases), "unknown")
    return f"other than {', '.join(sorted(levels))}"
