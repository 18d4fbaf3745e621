"""The names under which a saved file holds each kind of record.

A name and its record's fields are part of the format. The class itself may move or be renamed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

CLASSES: dict[str, type] = {}
KINDS: dict[type, str] = {}


def stored(kind: str) -> Callable[[Class], Class]:
    """Let a saved file hold instances of the decorated class, under the name `kind`."""

    def mark(cls: Class) -> Class:
        CLASSES[kind] = cls
        KINDS[cls] = kind
        return cls

    return mark
