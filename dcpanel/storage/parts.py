"""The means to write down a schema. Each kind of part turns a value into plain data, and back.

`write` takes the entities' columns that a file may hold, or None for a pickle, which holds all.
`read` takes whether the data are trusted. None stands for itself in every part.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

Columns = Sequence[Hashable] | None


class Plain:
    """A number, text, array or pandas object, or a container of those."""

    def write(self, value: Any, columns: Columns) -> Any:
        return None if value is None else self._write(value, columns)

    def read(self, data: Any, trusted: bool) -> Any:
        return None if data is None else self._read(data, trusted)

    def _write(self, value: Any, columns: Columns) -> Any:
        return value

    def _read(self, data: Any, trusted: bool) -> Any:
        return data


class Each(Plain):
    """A list of one kind of part, which is read into a `container`."""

    def __init__(self, part: Plain, container: Callable[[Any], Any] = list) -> None:
        self.part, self.container = part, container

    def _write(self, value: Any, columns: Columns) -> Any:
        return [self.part.write(item, columns) for item in value]

    def _read(self, data: Any, trusted: bool) -> Any:
        return self.container(self.part.read(item, trusted) for item in data)


class ByName(Plain):
    """A dict of one kind of part."""

    def __init__(self, part: Plain) -> None:
        self.part = part

    def _write(self, value: Any, columns: Columns) -> Any:
        return {name: self.part.write(item, columns) for name, item in value.items()}

    def _read(self, data: Any, trusted: bool) -> Any:
        return {name: self.part.read(item, trusted) for name, item in data.items()}


Entry = str | Plain | tuple[str, Plain]


class Record(Plain):
    """A dict with fixed keys, which stands for an instance of `cls`.

    Each of the `plain` keys is also the name of an attribute. One of the other `entries` gives its
    attribute if that has another name, its part if that is not plain, or both. A key that the data
    lack leaves its attribute at the default. `trim` gives the value that a file may hold.
    """

    def __init__(
        self,
        cls: type,
        plain: str = "",
        trim: Callable[[Any, Sequence[Hashable]], Any] | None = None,
        /,
        **entries: Entry,
    ) -> None:
        self.cls, self.trim = cls, trim
        self.entries = {key: (key, Plain()) for key in plain.split()}
        for key, entry in entries.items():
            if isinstance(entry, str):
                entry = entry, Plain()
            self.entries[key] = entry if isinstance(entry, tuple) else (key, entry)

    def _write(self, value: Any, columns: Columns) -> Any:
        if self.trim and columns is not None:
            value = self.trim(value, columns)
        known = self._attributes(value)
        return {
            key: part.write(known[name], columns)
            for key, (name, part) in self.entries.items()
            if name in known
        }

    def _read(self, data: Any, trusted: bool) -> Any:
        if isinstance(data, self.cls):  # a result within another may have been read by itself
            return data
        attributes = {
            name: part.read(data[key], trusted)
            for key, (name, part) in self.entries.items()
            if key in data
        }
        return self._build(attributes, data, trusted)

    def _attributes(self, value: Any) -> Mapping[str, Any]:
        return vars(value)

    def _build(self, attributes: dict[str, Any], data: Any, trusted: bool) -> Any:
        if dataclasses.is_dataclass(self.cls):
            return self.cls(**attributes)
        value: Any = object.__new__(self.cls)
        vars(value).update(attributes)
        return value


class Text(Record):
    """A subclass of `str`."""

    def _write(self, value: Any, columns: Columns) -> Any:
        return {"text": str(value)}

    def _read(self, data: Any, trusted: bool) -> Any:
        return self.cls(data["text"])


class OneOf(Plain):
    """A record that names its `type`. Any other value stands for itself."""

    def __init__(self, **parts: Record) -> None:
        self.parts = parts

    def _write(self, value: Any, columns: Columns) -> Any:
        kinds = {part.cls: kind for kind, part in self.parts.items()}
        if (kind := next(filter(None, map(kinds.get, type(value).__mro__)), None)) is None:
            return value
        return {"type": kind, **self.parts[kind].write(value, columns)}

    def _read(self, data: Any, trusted: bool) -> Any:
        return self.parts[data["type"]].read(data, trusted) if isinstance(data, dict) else data
