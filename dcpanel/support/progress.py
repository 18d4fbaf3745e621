"""Progress bars that appear only on a terminal, and only once the work has run a while."""

import contextlib
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from dcpanel.support.validation import check_jobs

Item = TypeVar("Item")


_PATIENCE = 3.0  # seconds
_DUE: ContextVar[float | None] = ContextVar("due", default=None)


@contextlib.contextmanager
def one_job(patience: float = _PATIENCE) -> Iterator[None]:
    """Every bar inside counts from now, so that many short loops show as one long wait."""
    token = _DUE.set(_DUE.get() or time.monotonic() + patience)
    try:
        yield
    finally:
        _DUE.reset(token)


def in_parallel(
    work: Callable[..., Item], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[Item]:
    """The result of `work` on each task's arguments, in their order and as soon as it is there."""
    check_jobs(n_jobs)
    if n_jobs in (None, 1):
        return itertools.starmap(work, tasks)
    from joblib import Parallel, delayed

    try:
        workers = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the backend hands over its results only at the end
        workers = Parallel(n_jobs)
    return iter(workers(delayed(work)(*task) for task in tasks))


def progress(
    items: Iterable[Item], label: str, total: int | None = None, patience: float = _PATIENCE
) -> Iterator[Item]:
    """Iterate over `items`. Give `total` to keep a generator lazy."""
    due = _DUE.get() or time.monotonic() + patience
    if sys.stderr is None or not sys.stderr.isatty() or due == math.inf:
        return iter(items)
    from tqdm import tqdm

    items = list(items) if total is None else items
    delay = max(0.0, due - time.monotonic())
    return iter(tqdm(items, desc=label, total=total, delay=delay, leave=False))
