"""In a table with periods across, which columns say whose row it is, and which say of what."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Sequence

import pandas as pd

from dcpanel.errors import DataError
from dcpanel.findings import Notes
from dcpanel.wording import listing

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
        raise DataError(f"Two rows have the labels {example}. Keep one of them.")
    free = [n for n in varying if n not in (*entity, *stated) and not _FOOTNOTE.fullmatch(str(n))]
    units = [name for name in free if _UNIT.fullmatch(str(name))]
    named = [name for name in free if _INDICATOR.fullmatch(str(name)) and name not in units]
    if [str(name)[:7] for name in free] == ["Unnamed"] * 2:  # as the IMF leaves them
        named = free[1:]
    others = [name for name in free if name not in (*named, *units)]
    likely = [name for name in others if _ENTITY.fullmatch(str(name))]

    # A key that is different in every row names an indicator only if there is one entity.
    is_alone = not (entity or likely) and follows(labels, others, [*stated, *named][:1])
    subjects = named if is_alone else _repeated(labels, named)
    parts = [*stated] or [*subjects[:1], *_clearest(labels, subjects[1:])]
    fewest, parts = len(stated), parts + _clearest(labels, units)
    indicators = [parts[:count] for count in range(fewest, len(parts) + 1)]
    owners = [[*entity]] if entity or is_alone else _owners(labels, others, likely, bool(subjects))
    for indicator, keys in itertools.product(indicators, owners):
        if _tell_apart(labels, keys + indicator):
            return keys, indicator

    pairs = [
        *entity,
        *(n for n in (others if stated else likely) if not follows(labels, [n], stated)),
    ]
    for indicator in indicators if len(pairs) > 1 else ():
        if _tell_apart(labels, pairs + indicator):
            notes.warn(
                f"An entity is a combination of {listing(pairs)}.",
                "Join those columns before you fit, or list in indicator= the ones that say what "
                "is measured.",
            )
            return pairs, indicator
    unplaced = [name for name in varying if not follows(labels, [name], [*entity, *stated])]
    raise DataError(
        f"It is not clear which of {listing(unplaced, 12)} name the entity and which the "
        "indicator. Add them to entity= or to indicator=, each of which takes a list."
    )


def _owners(
    labels: pd.DataFrame, others: list[Hashable], likely: list[Hashable], has_subject: bool
) -> list[list[Hashable]]:
    """The columns that could name the entity. Any coarser label, such as a region, must follow."""
    pairs = itertools.product(likely, _repeated(labels, others))
    is_crossed = has_subject or any(
        _tell_apart(labels, pair) and labels[list(pair)].nunique().prod() < 1.5 * len(labels)
        for pair in pairs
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
    texts = labels.astype(object).fillna("").astype(str)
    names = texts[columns[0]]
    for column in columns[1:]:
        is_needed = texts[column].groupby(names).transform("nunique") > 1
        names = names.where(~is_needed, names + " (" + texts[column] + ")")
    for column in labels:
        is_idle = column in keys or _FOOTNOTE.fullmatch(str(column)) or labels[column].is_unique
        kinds = labels[column].groupby(names).nunique()
        if (kinds > 1).any() and (_UNIT.fullmatch(str(column)) or not is_idle):
            notes.warn(
                f"The column {column!r} differs across the entities of {kinds.idxmax()!r}, so its "
                "values may not be comparable.",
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
    """Of a code and the words that it stands for, the words."""

    def length(name: Hashable) -> float:
        return labels[name].astype(str).str.len().mean()

    alike: dict[tuple[int, ...], list[Hashable]] = {}
    for name in names:
        alike.setdefault(tuple(group_numbers(labels, [name])), []).append(name)
    return [max(same, key=length) for same in alike.values()]
