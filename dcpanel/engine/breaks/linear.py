"""Any fit that is linear in the outcome, as least squares on its first-stage fitted values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcpanel.engine.blocks import EVERYTHING
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.linalg import (
    cross,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    reciprocal,
    stack,
)
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Linear:
    """The regressors are the own ones and then the market terms."""

    own: FloatArray  # (N, Kx, T), centered, and zero in the gaps
    market: FloatArray  # (Km, T)
    resids: FloatArray  # (N, T)
    slopes: FloatArray  # (N or 1, K); one row if they are pooled
    observed: BoolArray  # (N, T)
    is_pooled: bool

    def among(self, members: BoolArray) -> Linear:
        slopes = self.slopes if self.is_pooled else self.slopes[members]
        own, resids, observed = self.own[members], self.resids[members], self.observed[members]
        return Linear(own, self.market, resids, slopes, observed, self.is_pooled)

    def design(self, outcome: FloatArray, own: FloatArray, market: FloatArray) -> Design:
        everything, none = slice(None), Columns.common(market[:0])
        columns = Columns(outcome[:, None], everything), Columns(own, everything)
        return Design(self.observed, *columns, Columns.common(market), none, (), intercept=True)

    @cached_property
    def outcome(self) -> FloatArray:
        """A series (N, T) whose least-squares slopes are `slopes`, with the fit's errors."""
        design = self.design(self.resids, self.own, self.market)
        regressors = stack(self.own, design.center(design.market, EVERYTHING).values)
        # The residuals of a jackknifed fit are not orthogonal to its regressors.
        if self.is_pooled:
            moments = cross(regressors, stack(regressors, self.resids[:, None])).sum(axis=0)
            rest = (least_squares_weights(moments[None, :, :-1])[0] @ moments[:, -1])[None]
        else:
            rest = cross(least_squares_weights(regressors), self.resids[:, None])[..., 0]
        return self.resids + ((self.slopes - rest)[:, None] @ regressors)[:, 0]

    def with_changes(
        self, changing: list[int], starts: IntArray, new_levels: bool, as_changes: bool
    ) -> Design:
        """With each of the `changing` regressors again from each of the `starts` on.

        The own columns are the own regressors, and then their changes start by start. The market
        terms follow likewise. With `new_levels`, each entity has a new intercept in each regime.
        Unless they are wanted `as_changes`, the same columns give each regime's slopes.
        """
        count, periods = self.own.shape[1], np.arange(self.observed.shape[1])
        own, market = (
            [k for k in changing if k < count],
            [k - count for k in changing if k >= count],
        )
        centered = self.market - self.market.mean(axis=1, keepdims=True)
        steps = periods >= starts[:, None]
        regimes = (steps.sum(axis=0) == np.arange(len(starts) + 1)[:, None]).astype(float)
        later, first_own, first_market = steps, self.own.copy(), centered.copy()
        if not as_changes:
            later = regimes[1:]
            first_own[:, own] *= regimes[0]
            first_market[market] *= regimes[0]
        design = self.design(
            self.outcome,
            stack(first_own, *(self.own[:, own] * each for each in later)),
            np.vstack([first_market, *(centered[market] * each for each in later)]),
        )
        if self.is_pooled:
            return _for_pooling(design, regimes, new_levels)
        if not new_levels:
            return design
        return replace(design, market=Columns.common(np.vstack([design.market.values[0], steps])))


def _for_pooling(design: Design, regimes: FloatArray, new_levels: bool) -> Design:
    """With any new levels taken out, and each entity's weight the same in all `regimes` (R, T).

    Otherwise a late entrant with a large slope would raise the later regime's pooled slope.
    """
    present = design.observed[:, None] * regimes
    lengths = present.sum(axis=2)
    shares = (lengths - new_levels) / (lengths - new_levels).sum(axis=1, keepdims=True)
    weights = np.sqrt(shares.mean(axis=0) * reciprocal(shares)) @ regimes
    if not new_levels and np.allclose(weights, 1):
        return design
    groups = regimes if new_levels else regimes.sum(axis=0, keepdims=True)
    members = design.observed[:, None] * groups

    def weighted(series: FloatArray) -> Columns:
        means = cross(series, members) * reciprocal(members.sum(axis=2))[:, None]
        return Columns((series - means @ groups) * weights[:, None], slice(None))

    regressors = weighted(stack(design.own.values, design.market.values))
    none = Columns.common(design.market.values[0, :0])
    return replace(design, outcome=weighted(design.outcome.values), own=regressors, market=none)


def turbulence(model: Linear, inside: BoolArray) -> float:
    """The entities' own noise in the periods `inside`, over that in the others; at least 1.

    A few periods say little of an error that is shared, but there are many entities to show how
    noisy they were. Each period has its own intercept and slopes here, so a break plays no part.
    """
    scale = reciprocal(norms(model.resids))[:, None]
    own = model.own * reciprocal(norms(model.own))[..., None]
    basis = orthonormalize(stack(1.0 * model.observed[:, None], own).transpose(2, 1, 0))
    errors = (model.resids * scale * np.sqrt(model.observed.sum(axis=1, keepdims=True))).T
    squares = norms(project_out(basis, errors[:, None]))[:, 0] ** 2
    spare = model.observed.sum(axis=0) - basis.any(axis=2).sum(axis=1)
    within, without = (
        squares[part].sum() * reciprocal(spare[part].sum()) for part in (inside, ~inside)
    )
    return float(np.sqrt(max(within * reciprocal(without), 1)))
