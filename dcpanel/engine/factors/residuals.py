"""The factors that stand out from the noise in a fit's residuals."""

import numpy as np

from dcpanel.engine.design import Design
from dcpanel.engine.factors.components import PrincipalComponents
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.engine.linalg import norms, orthonormalize, reciprocal
from dcpanel.support.arrays import FloatArray

_MOST = FactorRule().most


def residual_components(resids: FloatArray, design: Design) -> PrincipalComponents:
    """Of `resids` (N, T), each entity's with unit variance. Zeros stand for gaps."""
    standardized = resids * (reciprocal(norms(resids)) * np.sqrt(design.counts))[:, None]
    return PrincipalComponents(standardized, _MOST)


def beyond_noise(components: PrincipalComponents, design: Design, is_pooled: bool = False) -> int:
    """How many exceed the largest eigenvalue that pure noise has (Marchenko and Pastur)."""
    slopes = 0 if is_pooled else design.n_instruments  # pooled ones use up no entity's periods
    used = slopes + design.intercept + design.n_averages
    by_chance = (len(design.counts) ** -0.5 + max(design.counts.mean() - used, 1) ** -0.5) ** 2
    return int((components.shares[:_MOST] > by_chance).sum())


def autocorrelation(resids: FloatArray, design: Design) -> float:
    """The mean of the entities' own, without Kendall's (1954) bias."""
    unit = resids * reciprocal(norms(resids))[:, None]
    rho = np.sum(unit[:, 1:] * unit[:, :-1]) / max(unit.any(axis=1).sum(), 1)
    return float(rho + (1 + 3 * rho) / design.counts.mean())


def clear_factors(resids: FloatArray, design: Design) -> FloatArray:
    """Those (R, T) that are beyond noise, orthonormal.

    Slow series resemble each other by chance. So the factors are found in what the last period
    leaves unexplained, and their loadings are then applied to the residuals themselves.
    """
    unit = resids * reciprocal(norms(resids))[:, None]
    rho = np.clip(autocorrelation(resids, design), 0, 1)
    shocks = (unit[:, 1:] - rho * unit[:, :-1]) * (design.observed[:, 1:] & design.observed[:, :-1])
    if not shocks.any():
        return resids[:0]
    components = residual_components(shocks, design)
    if not (count := beyond_noise(components, design)):
        return resids[:0]
    loadings = components.leading(count) @ shocks.T * reciprocal(norms(shocks) ** 2)
    return orthonormalize((loadings @ unit)[None])[0]
