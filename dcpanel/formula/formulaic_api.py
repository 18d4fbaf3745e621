"""Every use of a name that formulaic does not export. setup.cfg bounds its version for these."""

from collections.abc import Mapping
from typing import Any

import formulaic
from formulaic.transforms import TRANSFORMS, stateful_transform
from formulaic.utils.stateful_transforms import stateful_eval

__all__ = ["TRANSFORMS", "stateful_transform"]


def in_typed_order(text: str) -> Any:
    """A `Formula` whose terms are not sorted by degree."""
    return formulaic.Formula(text, _ordering="none")


def evaluate(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Run `code`. Transforms such as `scale` keep what they learn in `state`."""
    return stateful_eval(code, names, None, state, None)


def unwrap(result: Any) -> tuple[Any, Any, bool]:
    """A transform's bare values, their columns' names if any, and whether they are categories."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    if metadata is None:
        return result, None, False
    return result.__wrapped__, metadata.column_names, bool(metadata.encoder)
