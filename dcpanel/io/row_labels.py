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
_INDICATOR = re.compile(r"(?i).*(indicator|series|item|variable|subject|measure|description).*")
_UNIT = re.compile(r"(?i).*(\bunit|scale|currency|adjust|\bvalue$).*")


def entity_and_indicator(
    labels: pd.DataFrame, entity: Hashable | None, stated: Sequence[Hashable], notes: Notes
) -> tuple[list[Hashable], list[Hashable]]:
    """The fewest columns of either kind that together tell all the rows apart.

    An `entity` or a `stated` indicator is the user's choice.
    """
    varying = [name for name, column in labels.items() if column.nunique(dropna=False) > 1]
    units = _clearest(labels, [n for n in varying if _UNIT.fullmatch(str(n)) and n not in stated])
    named = [n for n in varying if _INDICATOR.fullmatch(str(n)) and not _UNIT.fullmatch(str(n))]
    if [str(name)[:7] for name in varying] == ["Unnamed"] * 2:  # as the IMF leaves them
        named = varying[1:]
    # A key that is different in every row names an indicator only if there is one entity.
    subject = list(stated) or [name for name in named if not _tell_apart(labels, [name])][:1]
    others = [n for n in varying if n not in (*stated, *named) and not _UNIT.fullmatch(str(n))]
    likely = [name for name in others if _ENTITY.fullmatch(str(name))]
    if entity is not None:
        owners: list[list[Hashable]] = [[entity]]
    elif likely:
        owners = [[name] for name in likely]
    elif named and all(follows(labels, [name], named[:1]) for name in others):
        owners, subject = [[]], subject or named[:1]
    else:  # the first label, or one that it groups, as a continent does its countries
        owners = [[n] for k, n in enumerate(others) if follows(labels, others[:k], [n])]
    indicators = [subject + units[:k] for k in range(len(units) + 1)]
    for indicator, keys in itertools.product(indicators if stated else [[], *indicators], owners):
        if _tell_apart(labels, keys + indicator):
            return keys, indicator

    is_crossed = any(_tell_apart(labels, [a, b]) for a in likely for b in _repeated(labels, others))
    for name in others if entity is None and not is_crossed else ():
        if not subject and labels[name].dtype.kind != "f" and _tell_apart(labels, [name]):
            return [name], []
    pairs = [
        name for name in (others if stated else likely) if not follows(labels, [name], subject)
    ]
    for indicator in indicators if entity is None and len(pairs) > 1 else ():
        if _tell_apart(labels, pairs + indicator):
            notes.warn(
                f"An entity is a combination of {listing(pairs)}.",
                "Join those columns before you fit, or list the ones that say what is measured "
                "in indicator=.",
            )
            return pairs, indicator
    if not _tell_apart(labels, varying):
        example = listing(labels[labels.duplicated()].iloc[0])
        raise DataError(f"Two rows have the labels {example}. Keep one of them.")
    if not varying or (_tell_apart(labels, named[:1]) and not others):
        return named[:1], []
    raise DataError(
        f"It is not clear which of {listing(varying, 12)} name the entity and which the indicator. "
        "Give one as entity=, and one or a list of them as indicator=."
    )


def indicator_names(labels: pd.DataFrame, columns: Sequence[Hashable], notes: Notes) -> pd.Series:
    """Each row's indicator. A later column, such as the unit, is added only where it must be."""
    if not columns:
        return pd.Series("", labels.index)
    texts = labels.astype(object).fillna("").astype(str)
    names = texts[columns[0]]
    for column in columns[1:]:
        is_needed = texts[column].groupby(names).transform("nunique") > 1
        names = names.where(~is_needed, names + " (" + texts[column] + ")")
    for column in (name for name in labels if _UNIT.fullmatch(str(name))):
        kinds = labels[column].groupby(names).nunique()
        if (kinds > 1).any():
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
