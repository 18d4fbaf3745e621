"""Progress bars that appear only on a terminal, and only once the work has run a while."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


class Progress:
    """The clock of one job, which may go through several loops."""

    def __init__(self, patience: float = 3.0) -> None:
        self._due = time.monotonic() + patience

    def over(self, items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
        """Iterate over `items`. Give `total` to keep a generator lazy."""
        if sys.stderr is None or not sys.stderr.isatty():
            return iter(items)
        from tqdm import tqdm

        wait = max(0.0, self._due - time.monotonic())
        items = list(items) if total is None else items
        return iter(tqdm(items, desc=label, total=total, delay=wait, leave=False))
