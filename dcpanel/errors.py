"""What the package raises and warns."""

import contextlib
import importlib
import inspect
import os
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType


class DcpanelError(ValueError):
    """Base of every error that dcpanel raises. The message names the cause and the remedy."""


class FormulaError(DcpanelError):
    """A formula cannot be read or evaluated."""


class DataError(DcpanelError):
    """A file or frame cannot be used for what was asked."""


class DuplicateRows(DataError):
    """An entity has several rows in one period."""


class EstimationError(DcpanelError):
    """The data cannot identify the model."""


class DcpanelWarning(UserWarning):
    """Base of every warning that dcpanel gives."""


# Unlike a warning filter, this belongs to one thread.
_GATHERED: ContextVar[list[object] | None] = ContextVar("gathered", default=None)


@contextlib.contextmanager
def gathering() -> Iterator[list[object]]:
    """Within the block, the package's warnings go into the yielded list and are not shown."""
    messages: list[object] = []
    token = _GATHERED.set(messages)
    try:
        yield messages
    finally:
        _GATHERED.reset(token)


def warn(message: object) -> None:
    """Warn at the line of the user's code that called into the package."""
    if (gathered := _GATHERED.get()) is not None:
        gathered.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(str(message), DcpanelWarning, stacklevel=level)


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.split(".")[0]
        name = {"sklearn": "scikit-learn", "docx": "python-docx"}.get(name, name)
        raise DcpanelError(f"{purpose} needs {name}. Run: pip install {name}") from error
