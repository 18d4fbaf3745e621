"""Checks of arguments, with errors that say what is allowed."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from dcpanel.errors import DataError, DcpanelError
from dcpanel.support.wording import suggestion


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


def check_count(option: str, value: object, minimum: int = 0) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < minimum:  # type: ignore[operator]
        raise DcpanelError(f"{option} must be a whole number, {minimum} or more, not {value!r}.")


def check_between(option: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and low < float(value) < high
    ):
        raise DcpanelError(f"{option} must lie between {low} and {high}, not {value!r}.")


def check_jobs(n_jobs: object) -> None:
    is_whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not is_whole or n_jobs == 0):
        raise DcpanelError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
