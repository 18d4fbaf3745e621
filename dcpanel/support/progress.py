"""Progress bars that appear only on a terminal, and only once the work has run a while."""

from __future__ import annotations

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")


_PATIENCE = 3.0  # seconds
_TICK = 0.5  # seconds between looks at work that runs on other threads
_DUE: ContextVar[float | None] = ContextVar("due", default=None)
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


@contextlib.contextmanager
def one_job(patience: float = _PATIENCE) -> Iterator[None]:
    """Every `Progress` inside counts from now, so that many short loops show as one long wait."""
    token = _DUE.set(_DUE.get() or time.monotonic() + patience)
    try:
        yield
    finally:
        _DUE.reset(token)


@contextlib.contextmanager
def in_background(abandoned: threading.Event) -> Iterator[None]:
    """For a worker thread. Its loops draw no bar, and they stop once the job is `abandoned`."""
    token = _ABANDONED.set(abandoned)
    try:
        yield
    finally:
        _ABANDONED.reset(token)


class Progress:
    """The clock of one job, which may go through several loops."""

    def __init__(self, patience: float = _PATIENCE) -> None:
        self._due = _DUE.get() or time.monotonic() + patience

    def over(self, items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
        """Iterate over `items`. Give `total` to keep a generator lazy."""
        abandoned = _ABANDONED.get()
        if abandoned is not None:
            return _until(abandoned, items)
        if not self._is_shown:
            return iter(items)
        items = list(items) if total is None else items
        return iter(self._bar(label, iterable=items, total=total))

    def results_of(self, futures: Sequence[Future[Item]], label: str) -> list[Item]:
        """Wait for the `futures` in turn. The bar's clock moves even while one takes long."""
        if not self._is_shown:
            return [future.result() for future in futures]
        results = []
        with self._bar(label, total=len(futures), miniters=0) as bar:
            for future in futures:
                while not wait([future], _TICK).done:
                    bar.update(0)
                results.append(future.result())
                bar.update(1)
        return results

    @property
    def _is_shown(self) -> bool:
        return sys.stderr is not None and sys.stderr.isatty() and self._due != math.inf

    def _bar(self, label: str, **options: Any) -> Any:
        from tqdm import tqdm

        delay = max(0.0, self._due - time.monotonic())
        return tqdm(desc=label, delay=delay, leave=False, **options)


def _until(abandoned: threading.Event, items: Iterable[Item]) -> Iterator[Item]:
    for item in items:
        if abandoned.is_set():
            raise CancelledError
        yield item
