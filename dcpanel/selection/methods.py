"""The selectors by name, and how stable their choice is."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

import numpy as np

from dcpanel.errors import DcpanelError
from dcpanel.selection.base import Evidence, Fixed, Selector
from dcpanel.selection.combined import Combined
from dcpanel.selection.joint import Joint
from dcpanel.selection.lasso import EntityLasso, PooledLasso
from dcpanel.selection.mtb import MTB
from dcpanel.support.arrays import FloatArray
from dcpanel.support.progress import Progress
from dcpanel.support.validation import check_choice, check_names

SELECTORS: dict[str, type[Selector]] = {
    "mtb": MTB,
    "combined": Combined,
    "joint": Joint,
    "pooled_lasso": PooledLasso,
    "entity_lasso": EntityLasso,
    "fixed": Fixed,
}


def make_selector(method: str, options: dict[str, Any]) -> Selector:
    check_choice("method", method, SELECTORS)
    known = [option.name for option in fields(SELECTORS[method])]
    for name in options.keys() - {"forced", *known}:
        if owners := [
            each for each, kind in SELECTORS.items() if name in kind.__dataclass_fields__
        ]:
            raise DcpanelError(
                f"method={method!r} has no option {name!r}. Remove it, or use method={owners[0]!r}."
            )
    check_names(options, ["forced", *known], f"method={method!r} has no option")
    return SELECTORS[method](**options)


def selection_frequencies(
    selector: Selector, evidence: Evidence, draws: int, block: int, seed: int
) -> FloatArray:
    """How often each candidate is chosen when the periods are resampled in circular blocks."""
    count, periods = evidence.candidates.shape
    generator = np.random.default_rng(seed)
    chosen = np.zeros(count)
    for _ in Progress().over(range(draws), "bootstrap"):
        starts = generator.integers(periods, size=math.ceil(periods / block))
        resampled = (starts[:, None] + np.arange(block)).ravel()[:periods] % periods
        chosen[selector(evidence.at(resampled)).chosen] += 1
    return chosen / draws
