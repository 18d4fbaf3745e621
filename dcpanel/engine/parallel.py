"""Independent pieces of one job, on as many threads as numpy's BLAS is allowed.

BLAS gains little from its own threads on many small matrices, and numpy releases the
interpreter's lock. Whoever limits BLAS to one thread, as joblib's workers do, limits this too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from typing import Any, TypeVar

from dcpanel.progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # more would wait for the interpreter's lock, and each holds its own arrays


def for_each(
    work: Callable[[Item], Result], items: Sequence[Item], progress: Progress, label: str
) -> list[Result]:
    """The results in the order of the `items`."""
    if len(items) < 2 or (threads := _threads()) == 1:
        return [work(item) for item in progress.over(items, label)]
    with one_blas_thread():
        pool = ThreadPoolExecutor(threads)
        try:
            futures = [pool.submit(copy_context().run, work, item) for item in items]
            return [future.result() for future in progress.over(futures, label)]
        finally:
            pool.shutdown(cancel_futures=True)


def one_blas_thread() -> AbstractContextManager[Any]:
    limit: AbstractContextManager[Any] = _blas().limit(limits=1)
    return limit


def _threads() -> int:
    return min([_MOST_THREADS, *(each["num_threads"] for each in _blas().info())])


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
