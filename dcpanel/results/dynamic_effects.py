"""Long-run effects and spatial impacts, as functions of the coefficients."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from dcpanel.checks.dynamics import for_a_unit_root
from dcpanel.errors import DcpanelError
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.dynamics import Dynamics, Effect
from dcpanel.panel.meaning.lags import Family
from dcpanel.panel.spatial import direct_multipliers, total_multipliers
from dcpanel.presets import PAPER
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, call, listing

_STEP = 1e-5  # of a central difference: about the cube root of the rounding error

# From coefficients to what a unit of x, W.x, W2.x and so on adds to an impact.
Multipliers = Callable[[pd.Series], FloatArray]


def long_run_effects(solution: Solution, params: pd.Series, notes: Notes) -> dict[str, Effect]:
    dynamics = Dynamics(solution.problem, solution.problem.long_run)
    report_dynamics(dynamics, notes)
    if dynamics.feedback:
        return total_long_run(dynamics, params)
    if dynamics.lags and (root := dynamics.largest_root(params)) >= 1:
        notes.warn(
            f"The average dynamics are not stable (their largest root is {root:.3f}), so there is "
            "no long run.",
            for_a_unit_root(dynamics.structure),
        )
        if solution.method.preset != PAPER:
            return {n: replace(e, at=lambda _: np.nan) for n, e in dynamics.long_run().items()}
    return dynamics.long_run()


def report_dynamics(dynamics: Dynamics, notes: Notes) -> None:
    dynamics.report(notes)
    structure = dynamics.structure
    if dynamics.feedback or any(max(family.by_order) for family in structure.long_run()):
        notes.add(
            "These are total impacts: each variable rises in an entity and in its neighbours.",
            f"See {call('.impacts()')}.",
        )
    if dynamics.feedback:
        return
    if apart := structure.spatial_interactions():
        notes.warn(f"The other effects leave out what passes through {listing(apart)}.")
    if not dynamics.lags:
        notes.caution("No lag of the outcome is a regressor, so these are sums of coefficients.")


def impact_effects(dynamics: Dynamics, params: pd.Series, horizon: str) -> dict[str, Effect]:
    """Each variable's three impacts, as functions of coefficients near `params`."""
    process = _Process(dynamics, params, horizon)
    direct, total = process.multipliers(direct_multipliers), process.multipliers(total_multipliers)
    kinds: dict[str, Multipliers] = {
        "direct": direct,
        "indirect": lambda b: total(b) - direct(b),
        "total": total,
    }
    return {
        f"{kind}: {family.label}": process.effect(family, multipliers, kind)
        for kind, multipliers in kinds.items()
        for family in process.families
    }


def total_long_run(dynamics: Dynamics, params: pd.Series) -> dict[str, Effect]:
    process = _Process(dynamics, params, "long")
    total = process.multipliers(total_multipliers)
    return {family.label: process.effect(family, total) for family in process.families}


class _Process:
    """A stable spatial model over one horizon."""

    def __init__(self, dynamics: Dynamics, params: pd.Series, horizon: str) -> None:
        if dynamics.weights is None:
            raise DcpanelError(
                f"Impacts are for spatial models. Pass {arg(spatial_weights=...)}, or see "
                "long_run()."
            )
        is_long = horizon == "long"
        if (root := dynamics.largest_root(params, over_time=is_long)) >= 1:
            raise DcpanelError(
                f"The process is not stable (its largest root is {root:.3f}), so it has no "
                f"{horizon}-run impacts. Check that the weights are normalized."
            )
        self._dynamics, self._params, self._weights = dynamics, params, dynamics.weights.matrix
        self._lags = slice(None if is_long else 1)
        structure = dynamics.structure
        self.families = structure.long_run() if is_long else structure.short_run()
        if not self.families:
            raise DcpanelError("No regressor acts over this horizon. Add one.")
        interactions = structure.spatial_interactions()
        if interactions:
            raise DcpanelError(
                f"Impacts take W.x, but not an interaction with it such as {interactions[0]}. "
                "Drop it, or lag the whole product, as in W.I(x * w)."
            )

    def multipliers(self, compute: Callable[..., FloatArray]) -> Multipliers:
        """Each value takes a sparse factorization, and the delta method needs only their slope."""
        order = max(max(family.by_order) for family in self.families)
        at = self._own_and_strength(self._params)[1]
        step = _STEP / abs(self._weights).sum(axis=1).max()
        below, level, above = (compute(self._weights, at + k * step, order) for k in (-1, 0, 1))

        def near_params(b: pd.Series) -> FloatArray:
            own, strength = self._own_and_strength(b)
            return (level + (above - below) / (2 * step) * (strength - at)) / own

        return near_params

    def effect(self, family: Family, multipliers: Multipliers, kind: str = "") -> Effect:
        return Effect(
            replace(family.estimand, measure=kind),
            lambda b: self._dynamics.weighted_sum(b, family, np.asarray(multipliers(b))),
        )

    def _own_and_strength(self, b: pd.Series) -> tuple[float, float]:
        own = self._dynamics.own(b)[self._lags].sum()
        return own, self._dynamics.neighbours(b)[self._lags].sum() / own
