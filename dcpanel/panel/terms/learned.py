"""What evaluating a formula takes from the estimation data."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dcpanel.formula.spec import Call, Variable
from dcpanel.panel.grid.spatial_weights import SpatialWeights


@dataclass
class Learned:
    """What evaluation took from the estimation data, and reuses on new data."""

    transforms: dict[Call, dict[str, Any]] = field(default_factory=dict)
    levels: dict[Variable, pd.Index] = field(default_factory=dict)
    names: dict[str, Any] = field(default_factory=dict)  # the user's constants and functions
    columns: list[str] = field(default_factory=list)  # that the formula read
    # For each call whose value depends on other rows, a fingerprint of the rows that it had.
    across_rows: dict[Call, str] = field(default_factory=dict)
    weights: SpatialWeights | None = None
    trusted: bool = True  # false if the formula comes from a file, and so may not run any Python

    def copy(self) -> Learned:
        """One that can learn more without changing this one."""
        parts = {name: copy.copy(value) for name, value in vars(self).items() if name != "weights"}
        return Learned(**parts, weights=self.weights)
