"""In a table with periods across, which columns name the entity, and which the indicator."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Sequence

import pandas as pd

from dcpanel.errors import DataError
from dcpanel.support.findings import Notes
from dcpanel.support.wording import listing

_ENTITY = re.compile(
    r"(?i).*(countr|count[yi]|area|geo|region|state\b|province|city|location|econom(y|ies)|partner"
    r"|firm|compan|ticker|asset|entity|^iso).*"
)
_INDICATOR = re.compile(r"(?i).*(indicator|series|item|element|variable|subject|measure|descr).*")
_UNIT = re.compile(r"(?i).*(\bunit|scale|currency|adjust|freq|\bvalue$).*")
_FOOTNOTE = re.compile(r"(?i).*(note|estimate|comment|source|update|break|coverage|title|flag).*")


def entity_and_indicator(
    labels: pd.DataFrame, entity: Sequence[Hashable], stated: Sequence[Hashable], notes: Notes
) -> tuple[list[Hashable], list[Hashable]]:
    """The fewest columns of either kind that together tell all the rows apart.

    The `entity` and the `stated` indicator are the user's choices, and may be empty.
    """
    varying = [name for name, column in labels.items() if column.nunique(dropna=False) > 1]
    if not _tell_apart(labels, varying):
        example = listing(labels[labels.duplicated()].iloc[0])
        raise DataError(f"Two rows have the labels {example}. Add a column that tells them apart.")
    free = [n for n in varying if n not in (*entity, *stated) and not _FOOTNOTE.fullmatch(str(n))]
    named, units, others = _sort_by_name(free)
    likely = [name for name in others if _ENTITY.fullmatch(str(name))]

    # A label that is different in every row names an indicator only if there is one entity.
    has_one_entity = not (entity or likely) and follows(labels, others, [*stated, *named][:1])
    subjects = named if has_one_entity else _repeated(labels, named)
    indicators = _possible_indicators(labels, stated, subjects, units)
    if entity or has_one_entity:
        owners = [list(entity)]
    else:
        owners = _owners(labels, others, likely, bool(subjects))
    for indicator, keys in itertools.product(indicators, owners):
        if _tell_apart(labels, keys + indicator):
            return keys, indicator

    # No single column names the entity, so try several together, such as country and partner.
    candidates = others if stated else likely
    combined = [*entity, *(name for name in candidates if not follows(labels, [name], stated))]
    if len(combined) > 1:
        for indicator in indicators:
            if _tell_apart(labels, combined + indicator):
                notes.warn(
                    f"Each entity is a combination of {listing(combined)}.",
                    "Join those columns before you fit, or list in indicator= the ones that say "
                    "what is measured.",
                )
                return combined, indicator
    unplaced = [name for name in varying if not follows(labels, [name], [*entity, *stated])]
    raise DataError(
        f"It is not clear which of {listing(unplaced, 12)} name the entity and which the "
        "indicator. Add them to entity= or to indicator=, each of which takes a list."
    )


def _sort_by_name(names: list[Hashable]) -> tuple[list[Hashable], list[Hashable], list[Hashable]]:
    """The columns whose names suggest an indicator, those that suggest a unit, and the others."""
    units = [name for name in names if _UNIT.fullmatch(str(name))]
    if len(names) == 2 and all(str(name).startswith("Unnamed") for name in names):
        indicators = names[1:]  # the IMF gives the country and then the indicator, without names
    else:
        indicators = [n for n in names if _INDICATOR.fullmatch(str(n)) and n not in units]
    others = [name for name in names if name not in (*indicators, *units)]
    return indicators, units, others


def _possible_indicators(
    labels: pd.DataFrame,
    stated: Sequence[Hashable],
    subjects: list[Hashable],
    units: list[Hashable],
) -> list[list[Hashable]]:
    """Ever longer lists of columns that could name the indicator. The units are added last."""
    columns = list(stated) or [*subjects[:1], *_clearest(labels, subjects[1:])]
    columns += _clearest(labels, units)
    return [columns[:count] for count in range(len(stated), len(columns) + 1)]


def _owners(
    labels: pd.DataFrame, others: list[Hashable], likely: list[Hashable], has_subject: bool
) -> list[list[Hashable]]:
    """The columns that could name the entity. Each fixes any coarser label, such as a region."""
    is_crossed = has_subject or any(  # the rows are over two thirds of a grid of two labels
        _tell_apart(labels, pair) and labels[list(pair)].nunique().prod() < 1.5 * len(labels)
        for pair in itertools.product(likely, _repeated(labels, others))
    )
    # Where countries are crossed with something else, a label for each row is only a key.
    rest = _repeated(labels, others) if is_crossed else others
    rest = [name for name in rest if labels[name].dtype.kind != "f"]
    return [
        [name]
        for name in (*likely, *rest)
        if follows(labels, likely or others[: others.index(name)], [name])
    ]


def indicator_names(
    labels: pd.DataFrame, columns: Sequence[Hashable], keys: Sequence[Hashable], notes: Notes
) -> pd.Series:
    """Each row's indicator. A later column, such as the unit, is added only where it must be.

    `keys` are the labels that describe the entity.
    """
    if not columns:
        return pd.Series("", labels.index)
    texts = labels.astype(object).astype(str).where(labels.notna(), "")
    names = texts[columns[0]]
    for column in columns[1:]:
        is_needed = texts[column].groupby(names).transform("nunique") > 1
        names = names.where(~is_needed, names + " (" + texts[column] + ")")
    for column in labels:
        is_idle = column in keys or _FOOTNOTE.fullmatch(str(column)) or labels[column].is_unique
        kinds = labels[column].groupby(names).nunique()
        if (kinds > 1).any() and (_UNIT.fullmatch(str(column)) or not is_idle):
            notes.warn(
                f"The column {column!r} differs across the entities of {kinds.idxmax()!r}, so "
                "that indicator's values may not be comparable.",
                f"To keep them apart, add {column!r} to indicator=.",
            )
    return names


def follows(labels: pd.DataFrame, columns: Sequence[Hashable], keys: Sequence[Hashable]) -> bool:
    """Whether `columns` are the same wherever the `keys` are."""
    return group_numbers(labels, [*keys, *columns]).max() == group_numbers(labels, keys).max()


def group_numbers(labels: pd.DataFrame, keys: Sequence[Hashable]) -> pd.Series:
    if not keys:
        return pd.Series(0, labels.index)
    return labels.groupby(list(dict.fromkeys(keys)), sort=False, dropna=False).ngroup()


def _tell_apart(labels: pd.DataFrame, keys: Sequence[Hashable]) -> bool:
    return group_numbers(labels, keys).is_unique


def _repeated(labels: pd.DataFrame, names: Sequence[Hashable]) -> list[Hashable]:
    return [name for name in names if not _tell_apart(labels, [name])]


def _clearest(labels: pd.DataFrame, names: Sequence[Hashable]) -> list[Hashable]:
    """Where columns group the rows alike, as a code and its description do, keep the wordiest."""

    def length(name: Hashable) -> float:
        return labels[name].astype(str).str.len().mean()

    alike: dict[tuple[int, ...], list[Hashable]] = {}
    for name in names:
        alike.setdefault(tuple(group_numbers(labels, [name])), []).append(name)
    return [max(same, key=length) for same in alike.values()]
