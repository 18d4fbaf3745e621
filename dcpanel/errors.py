"""What the package raises and warns, and the helpers that word its messages."""

from __future__ import annotations

import difflib
import importlib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterable
from types import ModuleType

import pandas as pd


class DcpanelError(ValueError):
    """Base of every error that dcpanel raises. The message names the cause and the remedy."""


class FormulaError(DcpanelError):
    """A formula cannot be read or evaluated."""


class DataError(DcpanelError):
    """A file or frame is not fit for the request."""


class EstimationError(DcpanelError):
    """The data cannot identify the model."""


class DcpanelWarning(UserWarning):
    """Base of every warning that dcpanel gives."""


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DcpanelWarning, stacklevel=level)


class Notes(list[str]):
    """Remarks for the foot of a summary. The serious ones are warned as well."""

    def __init__(self, warned: Iterable[str] = ()) -> None:
        """Start from the serious remarks that a result inherits, without warning again."""
        super().__init__(warned)
        self.warned = list(self)

    def warn(self, message: str) -> None:
        if message not in self:
            self.append(message)
            self.warned.append(message)
            warn(message)


def show(value: object) -> str:
    """A label as users would write it: a date has no midnight attached."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.strftime("%Y-%m-%d")
    return str(value)


def listing(items: Iterable[object], limit: int = 6) -> str:
    """`a, b, c and 4 more`."""
    values = list(items)
    text = ", ".join(show(value) for value in values[:limit])
    return text if len(values) <= limit else f"{text} and {len(values) - limit:,} more"


def counted(number: float, noun: str) -> str:
    """`1 entity`, `1,200 rows`."""
    plural = noun[:-1] + "ies" if noun.endswith(("ty", "xy", "ry")) else noun + "s"
    return f"{int(number):,} {noun if number == 1 else plural}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the names."""
    names = [str(option) for option in known]
    by_lower = {option.lower(): option for option in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from: {listing(names, 12)}."


def check_names(names: Iterable[object], known: Collection[object], complaint: str) -> None:
    """Raise `complaint`, followed by the first of `names` that is not `known`."""
    for name in names:
        if name not in known:
            raise DataError(f"{complaint} {name!r}. {suggestion(name, known)}")


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise DcpanelError(f"{option}={value!r} is not known. Choose from: {allowed}.")


def check_count(option: str, value: object, minimum: int = 0) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < minimum:  # type: ignore[operator]
        raise DcpanelError(f"{option} must be a whole number, {minimum} or more, not {value!r}.")


def check_between(option: str, value: object, low: float, high: float) -> None:
    if not (isinstance(value, numbers.Real) and low < float(value) < high):
        raise DcpanelError(f"{option} must lie between {low} and {high}, not {value!r}.")


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.split(".")[0].replace("sklearn", "scikit-learn")
        raise DcpanelError(f"{purpose} needs {name}. Run: pip install {name}") from error
