"""The presets: named sets of defaults, for both stages. Whatever the user states comes first."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dcpanel.support.findings import Finding, caution
from dcpanel.support.validation import check_choice

ROBUST, PAPER = "robust", "paper"

# Only the default gives `iv` this value. It means "fuller" if there are instruments.
SUITED = "suited"


@dataclass(frozen=True)
class Preset:
    options: Mapping[str, Any]  # of `fit`, for the estimators that have them
    cautious_factors: bool  # standardize the instruments by entity, and take spare factors
    method: str  # Stage 2's selector
    net_of_market: bool  # in Stage 2
    cautions: tuple[Finding, ...] = ()  # for every table


PRESETS = {
    ROBUST: Preset(
        {"iv": SUITED, "vcov": "two_way"},
        cautious_factors=True,
        method="combined",
        net_of_market=True,
    ),
    PAPER: Preset(
        {},
        cautious_factors=False,
        method="mtb",
        net_of_market=False,
        cautions=(
            caution("These are the published settings.", "docs/inference.md says what they miss."),
        ),
    ),
}


def preset_named(name: str) -> Preset:
    check_choice("preset", name, PRESETS)
    return PRESETS[name]
