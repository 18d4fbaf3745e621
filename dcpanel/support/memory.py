"""Refuse work that cannot fit in memory, before any of it is allocated."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

from dcpanel.errors import DataError

_NEVER_A_PROBLEM = 200e6  # bytes
_USABLE_SHARE = 0.6  # of all memory; the rest is for the data and for other programs


def require_memory(size: float, what: str, remedy: str) -> None:
    """`size` is in bytes."""
    if size <= _NEVER_A_PROBLEM:
        return
    room = _USABLE_SHARE * _limit()
    if size > room:
        raise DataError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, but only "
            f"{room / 1e9:,.1f} GB can be spared. {remedy}"
        )


def _limit() -> float:
    """The lowest known limit on memory: the machine's, the container's or the process's."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return min(limit for limit in limits if limit > 0)
