"""The presets: named sets of defaults, for both stages. Whatever the user states comes first."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dcpanel.support.validation import check_choice


@dataclass(frozen=True)
class Preset:
    options: Mapping[str, Any]  # of `fit`, for the estimators that have them
    cautious_factors: bool  # standardize the instruments by entity, and take all factors allowed
    method: str  # Stage 2's selector
    net_of_market: bool  # in Stage 2


DEFAULT, SAFER = "paper", "robust"
PRESETS = {
    DEFAULT: Preset({}, cautious_factors=False, method="mtb", net_of_market=False),
    SAFER: Preset(
        {"iv": "fuller", "vcov": "two_way"},
        cautious_factors=True,
        method="combined",
        net_of_market=True,
    ),
}


def preset_named(name: str) -> Preset:
    check_choice("preset", name, PRESETS)
    return PRESETS[name]
