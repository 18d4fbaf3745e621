"""The selectors by name, and how stable their choice is."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from dcpanel.errors import DcpanelError
from dcpanel.stage2.selectors.base import Evidence, Fixed, Selector
from dcpanel.stage2.selectors.combined import Combined
from dcpanel.stage2.selectors.joint import Joint
from dcpanel.stage2.selectors.lasso import EntityLasso, PooledLasso
from dcpanel.stage2.selectors.mtb import MTB
from dcpanel.support.arrays import FloatArray
from dcpanel.support.progress import progress
from dcpanel.support.validation import check_choice, check_names
from dcpanel.support.wording import arg

_KEPT = 3 / 4  # of the periods, in each subsample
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
                f"{arg(method=method)} has no option {name!r}. Remove it, or use "
                f"{arg(method=owners[0])}."
            )
    check_names(options, ["forced", *known], f"{arg(method=method)} has no option")
    return SELECTORS[method](**options)


def selection_frequencies(
    selector: Selector, evidence: Evidence, draws: int, block: int, seed: int
) -> FloatArray:
    """How often each candidate is chosen on some blocks of the periods.

    No period comes twice, since a repeated one makes a chance fit look like a lasting one.
    """
    count, periods = evidence.candidates.shape
    generator = np.random.default_rng(seed)
    chosen = np.zeros(count)
    for _ in progress(range(draws), "bootstrap"):
        blocks = np.roll(np.arange(periods) // block, generator.integers(periods))
        order = np.argsort(generator.permutation(blocks.max() + 1)[blocks], kind="stable")
        resampled = np.sort(order[: math.ceil(_KEPT * periods)])
        chosen[selector(evidence.at(resampled)).chosen] += 1
    return chosen / draws
