"""The components that results show, and what the chosen proxies explain of each."""

from __future__ import annotations

import numpy as np

from dcpanel.engine.factors.components import principal_components
from dcpanel.engine.linalg import RANK_TOLERANCE, norms, orthonormalize, project_out
from dcpanel.selection.base import Evidence, Selector, unit_series
from dcpanel.selection.joint import Joint, components_tested
from dcpanel.support.arrays import FloatArray


def shown_components(selector: Selector, evidence: Evidence) -> FloatArray:
    """The components (k, T) of the `evidence`, then the principal components of what they leave.

    So the first is always the source paper's, and the others reach as far as the joint test looks.
    """
    first = evidence.components
    resids = evidence.centered_resids()
    periods = resids.shape[1]
    most = selector.components if isinstance(selector, Joint) else Joint.components
    count = min(components_tested(most, periods), len(resids)) - len(first)
    rest = project_out(orthonormalize(unit_series(first)[None])[0], resids)
    negligible = RANK_TOLERANCE * np.linalg.norm(resids)
    if count < 1 or np.linalg.norm(rest) <= negligible:
        return first
    later = principal_components(rest, count)
    later = later[norms(later @ resids.T) > negligible]
    signs = np.where(later @ resids.sum(axis=0) < 0, -1.0, 1.0)
    return np.vstack([first, later * signs[:, None] * np.sqrt(periods)])


def fit_from(proxies: FloatArray, component: FloatArray) -> FloatArray:
    """The fitted values of `component` (T,) on an intercept and `proxies` (K, T)."""
    basis = orthonormalize(unit_series(proxies)[None])[0]
    return component.mean() + basis @ component @ basis
