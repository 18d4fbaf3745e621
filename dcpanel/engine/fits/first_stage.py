"""The first-stage regressions of a block of entities, which every estimate and test starts from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from dcpanel.engine.blocks import Block
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, InstrumentBasis, regressions
from dcpanel.engine.linalg import cross, products, project_out, stack, whiten
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.progress import Progress

Result = TypeVar("Result")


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


def for_each_block(
    work: Callable[[FirstStage], Result],
    design: Design,
    defactoring: Defactoring,
    progress: Progress,
) -> list[Result]:
    """The results of `work` on each block's first stage. A lone block's is built only once."""
    blocks = design.blocks()
    if len(blocks) == 1 and defactoring.partialled:
        if not defactoring.first_stages:
            # The first stage gets a copy, or a reference cycle would keep both in memory.
            defactoring.first_stages.append(FirstStage(design, replace(defactoring), blocks[0]))
        return [work(defactoring.first_stages[0])]
    return [work(FirstStage(design, defactoring, b)) for b in progress.over(blocks, "entities")]
