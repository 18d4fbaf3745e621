"""Direct, indirect and total impacts in a spatial model (LeSage and Pace 2009)."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from dcpanel.arrays import FloatArray
from dcpanel.engine.spatial import multipliers
from dcpanel.errors import DcpanelError
from dcpanel.results.dynamics import Dynamics, Effect

_STEP = 1e-5
KINDS = ("direct", "indirect", "total")


def impact_functions(dynamics: Dynamics, params: pd.Series, horizon: str) -> dict[str, Effect]:
    """Functions of coefficients near `params`, named as in `direct: x`."""
    if dynamics.weights is None:
        raise DcpanelError(
            "Impacts are for spatial models. Pass spatial_weights=, or see long_run()."
        )
    is_long, weights = horizon == "long", dynamics.weights.matrix
    if (root := dynamics.largest_root(params, over_time=is_long)) >= 1:
        raise DcpanelError(
            f"The process is not stable (its largest root is {root:.3f}), so it has no "
            f"{horizon}-run impacts. Check that the weights are normalized, or model changes."
        )
    reach = slice(None if is_long else 1)

    def own_and_strength(b: pd.Series) -> tuple[float, float]:
        own = dynamics.own(b)[reach].sum()
        return own, dynamics.neighbours(b)[reach].sum() / own

    # Each multiplier takes a sparse factorization, and the delta method needs only their slope.
    at = own_and_strength(params)[1]
    step = _STEP / abs(weights).sum(axis=1).max()
    below, level, above = (multipliers(weights, at + k * step) for k in (-1, 0, 1))

    def impacts(b: pd.Series, terms: tuple[list[str], ...]) -> FloatArray:
        own, strength = own_and_strength(b)
        through = level + (above - below) / (2 * step) * (strength - at)
        beta, gamma = (b[names].sum(skipna=False) for names in terms)
        direct, total = (beta + (beta * strength + gamma) * through) / own
        return np.array([direct, total - direct, total])

    def one(terms: tuple[list[str], ...], kind: int) -> Effect:
        return lambda b: impacts(b, terms)[kind]

    variables = _variables(dynamics, is_long)
    return {
        f"{kind}: {label}": one(terms, k)
        for k, kind in enumerate(KINDS)
        for label, terms in variables.items()
    }


def _variables(dynamics: Dynamics, is_long: bool) -> dict[str, tuple[list[str], ...]]:
    """For each variable, its own terms and its neighbours' that act over the horizon."""
    structure = dynamics.structure
    found: dict[str, tuple[list[str], ...]] = defaultdict(lambda: ([], []))
    labels: dict[object, str] = {}
    for label, members in structure.families(least_differenced=is_long).items():
        first, *others = structure.forms[members[0]]
        if not is_long:
            members = [
                n
                for n in members
                if min(f.lag for f in structure.forms[n]) == structure.outcome.lag
            ]
        if first.spatial > 1 or (others and any(form.spatial for form in (first, *others))):
            raise DcpanelError(
                f"Impacts take W.x, but not {members[0] if members else label}. Drop it."
            )
        if first.spatial:
            label = replace(first, spatial=0).at(0, first.differences).label
        if members:
            key = label if others or "[" in label else (first.source, first.differences * is_long)
            found[labels.setdefault(key, label)][first.spatial].extend(members)
    if not found:
        raise DcpanelError("No regressor acts over this horizon. Add one.")
    return found
