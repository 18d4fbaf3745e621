"""Read the `by` of `shrink`: a formula in the entities' characteristics, or their values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.engine.linalg import kept, whiten
from dcpanel.errors import DataError
from dcpanel.formula.parser import parse_terms
from dcpanel.formula.source import Span
from dcpanel.formula.spec import Column, Name, Term, variables_in
from dcpanel.inference.exposures import term_index
from dcpanel.panel.grid.attributes import Attributes
from dcpanel.panel.grid.layout import Panel
from dcpanel.panel.problem import INTERCEPT
from dcpanel.panel.terms.encode import encode
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.terms.scope import words_in
from dcpanel.results.groups.membership import by_items, per_entity
from dcpanel.support.findings import Notes
from dcpanel.support.wording import listing


def read_characteristics(
    by: Any, attributes: Attributes, scope: Mapping[str, Any], notes: Notes
) -> pd.DataFrame:
    """Entities by columns of numbers, of which the first is the constant."""
    entities = attributes.entities
    table = pd.DataFrame(np.ones((len(entities), 1)), entities, term_index([INTERCEPT]))
    if not (items := by_items(by)):
        return table
    columns = {str(name): attributes.get(name) for name in attributes.constant}
    terms: list[Term] = []
    for item in items:
        if isinstance(item, str) and item not in attributes.constant:
            terms += (typed := parse_terms(item, notes))
            if attributes.is_partial:
                _require_stored(typed, attributes, scope)
            for name in attributes.changing:
                if str(name) in words_in([item]) or f"`{name}`" in item:
                    attributes.get(name)  # which refuses it
            continue
        for values in per_entity(item, attributes, "characteristic"):
            name = str(values.name)
            if any(term.label == name for term in terms):
                raise DataError(
                    f"Two characteristics are named {name!r}. Rename one, as in "
                    'series.rename("growth").'
                )
            columns[name] = values
            terms.append(Term((Column(name, Span.of("by")),)))

    evaluator = _evaluator(columns, attributes.entities, scope, notes)
    for term in terms:
        if (is_missing := ~evaluator.present(term)[:, 0]).any():
            raise DataError(
                f"The characteristic {term.label} is missing for "
                f"{listing(attributes.entities[is_missing])}. Fill it in, or leave those "
                "entities out of the fit with subset."
            )
    for column in encode(tuple(dict.fromkeys(terms)), evaluator, evaluator.panel.exists, True):
        table[column.name] = column.values[:, 0]
    is_redundant = ~kept(whiten(table.to_numpy().T[None]))[0]
    if is_redundant.any():
        raise DataError(
            f"The characteristic {listing(table.columns[is_redundant])} is the same for all "
            "entities, or follows from the others. Remove it from by."
        )
    return table


def _require_stored(
    terms: Iterable[Term], attributes: Attributes, scope: Mapping[str, Any]
) -> None:
    """Say how to supply a column that `save` left out."""
    for variable in variables_in(terms):
        names = [variable.label] if isinstance(variable, Column) else []
        for part in getattr(variable, "parts", ()):
            if isinstance(part, Name) and part.text.isidentifier() and not part.called:
                names += [] if part.text in scope else [part.text]
        for name in set(names) - set(map(str, attributes.constant)):
            attributes.get(name)


def _evaluator(
    columns: dict[str, pd.Series], entities: pd.Index, scope: Mapping[str, Any], notes: Notes
) -> Evaluator:
    """On a panel of one period, so that the terms mean what they do in any formula."""
    keys = [np.arange(len(entities)), np.zeros(len(entities), int)]
    index = pd.MultiIndex.from_arrays(keys, names=["entity number", "period number"])
    frame = pd.DataFrame({name: values.array for name, values in columns.items()}, index)
    return Evaluator(Panel.of(frame, None, None), notes, scope)
