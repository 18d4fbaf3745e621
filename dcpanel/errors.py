"""What the package raises and warns."""

from __future__ import annotations

import importlib
import inspect
import os
import warnings
from types import ModuleType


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


def warn(message: object) -> None:
    """Warn at the line of the user's code that called into the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), DcpanelWarning, stacklevel=level)


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.split(".")[0].replace("sklearn", "scikit-learn")
        raise DcpanelError(f"{purpose} needs {name}. Run: pip install {name}") from error
