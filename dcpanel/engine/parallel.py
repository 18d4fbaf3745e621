"""Independent pieces of one job, on as many threads as numpy's BLAS is allowed.

BLAS gains little from its own threads on many small matrices, and numpy releases the
interpreter's lock. Whoever limits BLAS to one thread, as joblib's workers do, limits this too.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

from dcpanel.support.progress import Progress, in_background

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # more would wait for the interpreter's lock, and each holds its own arrays


def for_each(
    work: Callable[[Item], Result], items: Sequence[Item], progress: Progress, label: str
) -> list[Result]:
    """The results in the order of the `items`."""
    threads = _threads() if len(items) > 1 else 1
    if threads == 1:
        return [work(item) for item in progress.over(items, label)]
    abandoned = threading.Event()

    def piece(item: Item) -> Result:
        with in_background(abandoned):
            return work(item)

    with one_blas_thread():
        pool = ThreadPoolExecutor(threads)
        try:
            futures = [pool.submit(copy_context().run, piece, item) for item in items]
            return progress.results_of(futures, label)
        finally:
            abandoned.set()  # after an error or Ctrl-C, this stops the pieces that still run
            pool.shutdown(cancel_futures=True)


class _SharedLimit:
    """BLAS has one setting for the whole process, and fits may overlap in the user's own threads.

    So the first to need the limit sets it, and the last restores what was there before.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit: Any = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._limit = _blas().limit(limits=1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limit.restore_original_limits()


one_blas_thread = _SharedLimit()


def _threads() -> int:
    return min([_MOST_THREADS, *(each["num_threads"] for each in _blas().info())])


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
