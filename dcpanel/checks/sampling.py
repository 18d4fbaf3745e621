"""A first look at some of a large panel's entities. Anything but a clear pass goes on to all.

It suits a check whose limit stays fixed as entities are added. A limit in standard errors shrinks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcpanel.checks import limits
from dcpanel.engine.design import Design
from dcpanel.support.arrays import BoolArray


class Sample(NamedTuple):
    members: BoolArray

    def __str__(self) -> str:
        return f"In a random sample of {self.members.sum():,} of the {len(self.members):,} entities"


def sample_of(design: Design, rows: int = 0) -> Sample | None:
    """One with at least so many `rows`; None if the panel is too small for it to save time."""
    entities = len(design.counts)
    size = max(limits.SAMPLE, int(rows / design.counts.mean()))
    if entities < 2 * size:
        return None
    return Sample(np.random.default_rng(0).permutation(entities) < size)
