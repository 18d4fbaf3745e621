"""The groups that `instruments(..., within=)` names."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.panel.grid.attributes import Attributes
from dcpanel.support.arrays import IntArray
from dcpanel.support.wording import listing, show, suggestion


def sector_codes(attributes: Attributes, column: str) -> IntArray:
    """Each entity's group as a number. Every entity must have a group, and company in it."""
    option = f'within="{column}"'
    if column in attributes.changing:
        raise DataError(
            f"{option} needs one group for each entity, but {column} changes within "
            f"{show(attributes.changing[column])}. Give each entity one value, such as its first."
        )
    if column not in attributes.constant:
        hint = suggestion(column, attributes.constant)
        raise DataError(f"{option} names no column of the data. {hint}")
    codes = pd.factorize(attributes.get(column))[0]
    if (codes < 0).any():
        raise DataError(
            f"{option} needs a group for each entity, but {column} is missing for "
            f"{listing(attributes.entities[codes < 0])}. Fill it in, or use a subset."
        )
    is_alone = np.bincount(codes)[codes] == 1
    if is_alone.any():
        raise DataError(
            f"{option} would leave no instrument for an entity that is alone in its group: "
            f"{listing(attributes.entities[is_alone])}. Merge those groups with others, or leave "
            "them out with subset."
        )
    return codes
