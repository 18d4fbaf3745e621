"""The file in which a Monte Carlo run keeps its finished cells."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from dcpanel.errors import DataError
from dcpanel.support.files import locked, replace_file

FORMAT = "dcpanel-montecarlo"
VERSION = 1


class Checkpoint:
    """Results by key. A key holds all that they depend on, so runs can share one file."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.cells: dict[str, Any] = {}
        if self.path is not None and self.path.exists():
            self.cells = _read(self.path)
        else:
            self._write()  # find out now, not after the first cell, if it cannot be written

    def get(self, key: dict[str, Any]) -> Any:
        return self.cells.get(json.dumps(key, sort_keys=True))

    def has_only_from_other_versions(self, key: dict[str, Any]) -> bool:
        wanted = {**key, "version": None}
        keys = ({**json.loads(text), "version": None} for text in self.cells)
        return self.get(key) is None and wanted in keys

    def put(self, key: dict[str, Any], result: Any) -> None:
        self.cells[json.dumps(key, sort_keys=True)] = result
        self._write()

    def _write(self) -> None:
        """Add our cells to the file's, which another run may have added to."""
        if self.path is None:
            return
        with locked(self.path):
            if self.path.exists():
                self.cells = _read(self.path) | self.cells
            content = {"format": FORMAT, "version": VERSION, "cells": self.cells}
            replace_file(self.path, json.dumps(content, indent=1).encode())


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        is_ours = content["format"] == FORMAT
        version = int(content["version"])
        cells = dict(content["cells"])
    except (OSError, ValueError, KeyError, TypeError):
        is_ours = False
    if not is_ours:
        raise DataError(
            f"{path} is not a dcpanel checkpoint. It was not changed. Name another file."
        )
    if version > VERSION:
        raise DataError(
            f"{path} was written by a later version of dcpanel. Upgrade, or name another file."
        )
    return cells
