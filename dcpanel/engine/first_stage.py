"""The first-stage regressions of a block of entities, which every estimate and test starts from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcpanel.engine.blocks import Block
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, InstrumentBasis, regressions
from dcpanel.engine.linalg import cross, kept, orthonormalize, products, project_out, stack, whiten
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.progress import progress


@dataclass(frozen=True)
class SlopeWeights:
    """What turns an outcome into the slopes (n, K)."""

    inside: FloatArray  # (n, K, L), on its coordinates in the instruments' basis
    outside: FloatArray | None = None  # (n, K, Kx), on its products with the first-stage residuals


class FirstStage:
    """The regressors and the outcome of n entities, split by their L instruments."""

    def __init__(self, design: Design, defactoring: Defactoring, block: Block) -> None:
        self.design, self.defactoring, self.block = design, defactoring, block
        self.problems = problems = regressions(design, defactoring, block)
        self.basis = InstrumentBasis(problems)
        self.means = stack(problems.own.means, problems.market.means)
        self.scale = stack(problems.own.scale, problems.market.scale)
        # Coordinates: of the own regressors and then the outcome, and of all the regressors.
        self._own_and_outcome = stack(problems.own.values, problems.outcome.values)
        self.inside = self.basis.coordinates(self._own_and_outcome)
        self.market = self.basis.market_coordinates()
        self.fitted = stack(self.inside[:, :-1], self.market)
        self.whitening = whiten(self.fitted, self.scale)

    @cached_property
    def outside(self) -> FloatArray:
        """The first-stage residuals (n, Kx + 1, T) of the own regressors and the outcome."""
        net = project_out(self.problems.factors, self._own_and_outcome)
        return net - self.basis.series(self.inside)

    @cached_property
    def outside_products(self) -> FloatArray:
        return products(self.outside)

    @cached_property
    def residual_freedom(self) -> IntArray:
        """Each entity's periods, less its intercept, factors and instruments."""
        return self.problems.spare_periods(self.design, self.block) - self.basis.kept.sum(axis=1)

    @cached_property
    def two_stage(self) -> SlopeWeights:
        """The weights of 2SLS. They are zero for a redundant regressor."""
        return SlopeWeights(self.whitening.swapaxes(1, 2) @ (self.whitening @ self.fitted))

    def weights(self, fuller: bool) -> SlopeWeights:
        return _fuller_weights(self) if fuller else self.two_stage

    def slopes(self, weights: SlopeWeights) -> FloatArray:
        slopes = cross(weights.inside, self.inside[:, -1:])
        if weights.outside is not None:
            slopes += weights.outside @ self.outside_products[:, :-1, -1:]
        return slopes[..., 0]

    def by_period(self, weights: SlopeWeights) -> FloatArray:
        """(n, K, T): period t adds its weight times its error to the estimation error."""
        series = self.basis.series(weights.inside)
        if weights.outside is not None:
            series += weights.outside @ self.outside[:, :-1]
        return series


def first_stages(design: Design, defactoring: Defactoring) -> Iterator[FirstStage]:
    """That of each block in turn. A lone block's is built only once."""
    blocks = design.blocks()
    if len(blocks) == 1 and defactoring.partialled:
        if not defactoring.first_stages:
            # The first stage gets a copy, or a reference cycle would keep both in memory.
            defactoring.first_stages.append(FirstStage(design, replace(defactoring), blocks[0]))
        return iter(defactoring.first_stages)
    return (FirstStage(design, defactoring, block) for block in progress(blocks, "entities"))


def _fuller_weights(stage: FirstStage) -> SlopeWeights:
    """Fuller's (1977) k-class estimator, which lacks the bias that many instruments give 2SLS.

    With V the first-stage residuals, the slopes are (H'C)^-1 H'r for H = fit - (k - 1) V.

    Market terms have no V, which keeps the algebra small.
    """
    transform, squares = stage.whitening, stage.outside_products[:, :-1, :-1]
    of_own = transform[:, :, : squares.shape[1]]
    # In terms of regressors whose fit is orthonormal, H'C is I - (k - 1) V'V.
    pull = of_own * k_less_one(stage)[:, None, None]
    moments = np.eye(transform.shape[1]) - cross(pull @ squares, of_own)
    solver = transform.swapaxes(1, 2) @ np.linalg.inv(moments)
    return SlopeWeights(solver @ (transform @ stage.fitted), -solver @ pull)


def k_less_one(stage: FirstStage) -> FloatArray:
    problems = stage.problems
    market = orthonormalize(stage.market, problems.market.scale)
    scale = stack(problems.own.scale, problems.outcome.scale)
    share = _least_explained(project_out(market, stage.inside), stage.outside, scale)
    return share / (1 - share) - 1 / stage.residual_freedom


def _least_explained(inside: FloatArray, outside: FloatArray, scale: FloatArray) -> FloatArray:
    """The smallest share that the instruments explain of any combination of some series.

    `inside` (n, K, L) is their part within the instruments' span, and `outside` (n, K, T) the rest.
    """
    transform = whiten(stack(inside, outside, axis=2), scale)
    explained = transform @ inside
    redundant = np.eye(inside.shape[1]) * ~kept(transform)[:, None]
    smallest = np.linalg.eigvalsh(cross(explained, explained) + redundant)[:, 0]
    # If the regressors fit the outcome perfectly, every k gives the same slopes.
    return np.where(kept(transform)[:, -1], np.clip(smallest, 0, 1 - 1e-12), 0.0)
