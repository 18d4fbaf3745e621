"""The kinds of record that can be stored, and the steps that bring old ones up to date.

A kind's name and its record's fields are part of the format. The class itself may move or be
renamed. The steps are written in `migrations`, which lies above the classes that it knows.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
Fields = dict[str, Any]
Upgrade = Callable[[Fields], Fields]

CLASSES: dict[str, type] = {}
KINDS: dict[type, str] = {}
_UPGRADES: dict[type, Upgrade] = {}


def stored(kind: str) -> Callable[[Class], Class]:
    """Let a saved file hold instances of the decorated class, under the name `kind`."""

    def mark(cls: Class) -> Class:
        CLASSES[kind] = cls
        KINDS[cls] = kind
        if dataclasses.is_dataclass(cls):
            cls.__setstate__ = _unpickle  # type: ignore[attr-defined]
        return cls

    return mark


def upgrades(cls: type) -> Callable[[Upgrade], Upgrade]:
    """Run the decorated function on the fields of each `cls` that is loaded or unpickled.

    It gets the fields of any release, the present one included, and returns the present ones.
    """

    def register(upgrade: Upgrade) -> Upgrade:
        _UPGRADES[cls] = upgrade
        return upgrade

    return register


def upgraded(cls: type, fields: Fields) -> Fields:
    """`fields` after the upgrades of `cls` and of its bases, the most basic first."""
    for each in reversed(cls.__mro__):
        if each in _UPGRADES:
            fields = _UPGRADES[each](dict(fields))
    return fields


def _unpickle(record: Any, state: Fields) -> None:
    """A field that was added after the pickle was made gets its default."""
    for field in dataclasses.fields(record):
        if field.default_factory is not dataclasses.MISSING:
            vars(record)[field.name] = field.default_factory()
    vars(record).update(upgraded(type(record), state))
