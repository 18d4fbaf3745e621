"""The slopes that each entity has its own of, with the regression that gave them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcpanel.engine.design import Columns, Design
from dcpanel.engine.factors.defactoring import Defactoring, defactor
from dcpanel.engine.fits.entity_iv import fit_entities
from dcpanel.engine.shrinkage.noise import Noise, noise_of
from dcpanel.inference.solution import Solution
from dcpanel.panel.meaning.error_correction import lagged_level
from dcpanel.support.arrays import FloatArray
from dcpanel.support.progress import Progress


@dataclass(frozen=True)
class OwnSlopes:
    """Entity i's coefficients on all the model's regressors are `slopes[i] @ gradient + fixed`."""

    terms: list[str]
    params: FloatArray  # (N, K), NaN where not identified
    design: Design  # whose regressors are those of the `terms`
    defactoring: Defactoring
    resids: FloatArray  # (N, T)
    gradient: FloatArray  # (K, regressors)
    fixed: FloatArray  # (regressors,)
    means: FloatArray  # (N, regressors)
    outcome_means: FloatArray  # (N,)
    fuller: bool = False

    @classmethod
    def of_stage_1(cls, solution: Solution) -> OwnSlopes:
        problem, design = solution.problem, solution.problem.design
        names, reported = list(problem.terms), problem.typed_order
        terms = [name for name in names if name in solution.varying]
        gradient = np.eye(len(names))[[names.index(name) for name in terms]]
        fixed = np.zeros(len(names))
        for name in solution.common:
            slope = solution.params[reported.index(name)]
            if solution.long_run:  # the entity's coefficient is the long run times its own speed
                gradient[terms.index(lagged_level(problem)), names.index(name)] = -slope
            else:
                fixed[names.index(name)] = slope
        outcome_means = _means(design, design.outcome)[:, 0]
        if solution.common:
            design = _given_common_slopes(design, gradient)
        return cls(
            terms=terms,
            params=solution.exposures.params[:, [reported.index(name) for name in terms]],
            design=design,
            defactoring=solution.defactoring,
            resids=np.nan_to_num(solution.resids),
            gradient=gradient,
            fixed=fixed,
            means=solution.means,
            outcome_means=outcome_means,
            fuller=solution.fuller,
        )

    @classmethod
    def of_least_squares(cls, terms: list[str], design: Design) -> OwnSlopes:
        defactoring = defactor(design, Progress())
        fits = fit_entities(design, defactoring, Progress(), own_errors=False)
        return cls(
            terms=terms,
            params=np.where(fits.identified, fits.params, np.nan)[:, :-1],
            design=design,
            defactoring=defactoring,
            resids=np.nan_to_num(fits.resids),
            gradient=np.eye(len(terms)),
            fixed=np.zeros(len(terms)),
            means=fits.means,
            outcome_means=_means(design, design.outcome)[:, 0],
        )

    @cached_property
    def noise(self) -> Noise:
        return noise_of(self.design, self.defactoring, self.resids, self.fuller)

    def coefficients(self, slopes: FloatArray) -> FloatArray:
        """(N, regressors + 1). The last is the intercept that fits each entity's means."""
        on_all = np.broadcast_to(slopes, self.params.shape) @ self.gradient + self.fixed
        return np.c_[on_all, self.outcome_means - (on_all * self.means).sum(axis=1)]

    def intercept_variances(self, cov: FloatArray) -> FloatArray:
        """Of those intercepts, if the slopes' errors have this `cov` (N, K, K)."""
        levels = self.means @ self.gradient.T
        return np.einsum("nk,nkl,nl->n", levels, cov, levels) + self.noise.of_means


def _means(design: Design, columns: Columns) -> FloatArray:
    return design.by_entity([design.center(columns, block).means for block in design.blocks()])


def _given_common_slopes(design: Design, gradient: FloatArray) -> Design:
    """With the regressors of the own slopes alone. Only its weights are of use."""
    own = design.own.read()
    if design.own.period_effects is not None:
        own = own - design.own.period_effects
    of_own, of_market = np.split(gradient, [design.own.count], axis=1)
    regressors = Columns(of_own @ own + of_market @ design.market.read(), slice(None))
    none = Columns.common(design.market.read()[0, :0])
    return replace(design, own=regressors, market=none, averages=None)
