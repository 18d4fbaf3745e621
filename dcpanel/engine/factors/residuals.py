"""The factors that stand out from the noise in a fit's residuals."""

from __future__ import annotations

import numpy as np

from dcpanel.engine.design import Design
from dcpanel.engine.factors.components import PrincipalComponents
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.engine.linalg import norms, reciprocal
from dcpanel.support.arrays import FloatArray

_MOST = FactorRule().most


def residual_components(resids: FloatArray, design: Design) -> PrincipalComponents:
    """Of `resids` (N, T), each entity's with unit variance. Zeros stand for gaps."""
    standardized = resids * (reciprocal(norms(resids)) * np.sqrt(design.counts))[:, None]
    return PrincipalComponents(standardized, _MOST)


def beyond_noise(components: PrincipalComponents, design: Design) -> int:
    """How many exceed the largest eigenvalue that pure noise has (Marchenko and Pastur)."""
    used = design.n_instruments + design.intercept + design.n_averages
    by_chance = (len(design.counts) ** -0.5 + max(design.counts.mean() - used, 1) ** -0.5) ** 2
    return int((components.shares[:_MOST] > by_chance).sum())


def clear_factors(resids: FloatArray, design: Design) -> FloatArray:
    """Those (R, T) that are beyond noise, with unit length."""
    if not resids.any():
        return resids[:0]
    components = residual_components(resids, design)
    count = beyond_noise(components, design)
    return components.leading(count) if count else resids[:0]
