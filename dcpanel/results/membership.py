"""Read `by=` and `weights=`: columns, a formula in them, or values keyed by entity."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.engine.linalg import kept, whiten
from dcpanel.errors import DataError
from dcpanel.estimators.exposures import term_index
from dcpanel.formula.parser import parse_terms
from dcpanel.formula.spec import Column, Name, Span, Term, variables_in
from dcpanel.panel.attributes import Attributes
from dcpanel.panel.grid import Panel
from dcpanel.panel.problem import INTERCEPT
from dcpanel.panel.terms.encode import encode
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.terms.scope import words_in
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import counted, listing, show

ALL = "All"


@dataclass(frozen=True)
class Group:
    label: str
    family: int  # which of the groupings it comes from
    members: BoolArray


def read_groups(by: Any, attributes: Attributes, notes: Notes) -> list[Group]:
    """`All`, then each grouping's groups in turn."""
    groupings = [s for item in by_items(by) for s in per_entity(item, attributes, "group")]
    named = []
    for family, values in enumerate(groupings):
        if values.isna().any():
            notes.warn(
                f"{values.name} is missing for {counted(values.isna().sum(), 'entity')} "
                f"({listing(values.index[values.isna()])}), which count in {ALL} only."
            )
        named += [(family, label, members) for label, members in _levels(values)]

    labels = [ALL, *(label for _, label, _ in named)]
    groups = [Group(ALL, -1, np.ones(len(attributes.entities), bool))]
    for family, label, members in named:
        if labels.count(label) > 1:
            label = f"{groupings[family].name}={label}"
        if label in (group.label for group in groups):
            raise DataError(f"Two groupings would both give a group {label!r}. Rename one.")
        groups.append(Group(label, family, members))
    return groups


def read_entity_weights(weights: Any, attributes: Attributes) -> FloatArray:
    values, *others = per_entity(weights, attributes, "weights")
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~(np.isfinite(numbers) & (numbers >= 0))
    if others or bad.any() or not numbers.any():
        culprits = f" They are not for {listing(values.index[bad])}." if bad.any() else ""
        raise DataError(
            f"weights must be one finite number per entity, none negative and not all zero."
            f"{culprits} A weight of 0 leaves an entity out."
        )
    return numbers


def by_items(by: Any) -> list[Any]:
    if by is None:
        return []
    return list(by) if isinstance(by, list | tuple | pd.Index) else [by]


def per_entity(item: Any, attributes: Attributes, default: str) -> list[pd.Series]:
    entities = attributes.entities
    if isinstance(item, pd.DataFrame):
        frame = item.set_index(entities.name) if entities.name in item.columns else item
        return [s for _, column in frame.items() for s in per_entity(column, attributes, default)]
    if isinstance(item, np.ndarray | set):
        raise DataError("Give column names, or a Series, dict or frame keyed by entity.")
    if not isinstance(item, pd.Series | Mapping):
        return [attributes.get(item)]

    values = pd.Series(item)
    values = values.rename(default if values.name is None else values.name)
    if values.index.has_duplicates:
        changing = values.groupby(level=0).nunique() > 1
        if changing.any():
            raise DataError(
                f"{values.name} changes within an entity (such as {show(changing.idxmax())}). "
                "Give one value per entity."
            )
        values = values.groupby(level=0).first()
    is_row_numbers = isinstance(values.index, pd.RangeIndex) and len(values) > 2 * len(entities)
    if is_row_numbers or not entities.isin(values.index).any():
        raise DataError(
            f"{values.name} must be keyed by entity ({listing(entities, 3)}), but its keys are "
            f"{listing(values.index, 3)}. Index it by entity, or pass a column's name."
        )
    return [values.convert_dtypes().reindex(entities)]


def _levels(values: pd.Series) -> list[tuple[str, BoolArray]]:
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) and all(not isinstance(level, str) and level in (0, 1) for level in levels):
        names = {1: str(values.name), 0: f"non-{values.name}"}
        return [(names[int(levels[k])], codes == k) for k in np.argsort(list(levels))[::-1]]
    return [
        (show(int(level) if isinstance(level, float) and level.is_integer() else level), codes == k)
        for k, level in enumerate(levels)
    ]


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
