"""Checks of arguments and of memory, with errors that say what is allowed."""

import contextlib
import math
import numbers
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import numpy as np

from dcpanel.errors import DataError, DcpanelError
from dcpanel.support.wording import suggestion

MOST = 100_000  # of draws, or of anything else that an argument counts
_NEVER_A_PROBLEM = 200e6  # bytes
_USABLE_SHARE = 0.6  # of all memory; the rest is for the data and for other programs


def check_names(names: Iterable[object], known: Collection[object], complaint: str) -> None:
    """Raise `complaint`, followed by the first of `names` that is not `known`."""
    for name in names:
        if name not in known:
            raise DataError(f"{complaint} {name!r}. {suggestion(name, known)}")


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise DcpanelError(f"{option}={value!r} is not known. Choose from: {allowed}.")


def check_flag(option: str, value: object, advice: str = "") -> None:
    """Text such as "no" would count as true."""
    if not (
        value is None or (isinstance(value, bool | np.bool_ | numbers.Integral) and value in (0, 1))
    ):
        raise DcpanelError(f"{option} must be True or False, not {value!r}.{advice}")


def check_dict(option: str, value: object, example: str) -> None:
    if not isinstance(value, Mapping):
        raise DcpanelError(f"{option} takes a dict, such as {example}, and not {value!r}.")


def check_count(option: str, value: object, minimum: int = 0, maximum: float = MOST) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < minimum:  # type: ignore[operator]
        raise DcpanelError(f"{option} must be a whole number, {minimum} or more, not {value!r}.")
    if value > maximum and option != "seed":  # type: ignore[operator]
        raise DcpanelError(f"{option} can be {maximum:,} at most, not {value:,}. Lower it.")


def check_between(option: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and low < float(value) < high
    ):
        raise DcpanelError(f"{option} must lie between {low} and {high}, not {value!r}.")


def check_jobs(n_jobs: object) -> None:
    is_whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not is_whole or n_jobs == 0):
        raise DcpanelError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")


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
