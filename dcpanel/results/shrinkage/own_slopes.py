"""The slopes that each entity has its own of, and the way from those to shrunk ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dcpanel.engine.design import Columns, Design
from dcpanel.engine.entities import fit_entities
from dcpanel.engine.factors.defactoring import Defactoring, defactor
from dcpanel.engine.linalg import kept, whiten
from dcpanel.errors import DcpanelError, EstimationError
from dcpanel.estimators.pooled_mean_group import lagged_level
from dcpanel.estimators.solution import Solution
from dcpanel.results.shrinkage.mixed_model import Shrinkage, shrink
from dcpanel.results.shrinkage.noise import Noise, noise_of
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding, Notes, caution
from dcpanel.support.wording import counted, listing, significant

_FEWEST_SPARE = 4  # entities beyond the characteristics; a variance from fewer is a guess
_APART = 1.5  # standard errors of the mean; by judgement, as the two means share their noise
_MOSTLY_NOISE = 0.5  # a reliability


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
        problem, design = solution.problem, solution.design
        names, reported = list(problem.terms), problem.typed_order
        terms = [name for name in names if name in solution.varying]
        gradient = np.eye(len(names))[[names.index(name) for name in terms]]
        fixed = np.zeros(len(names))
        for name in solution.common:
            slope = solution.params[reported.index(name)]
            if (
                solution.problem.long_run
            ):  # the entity's coefficient is the long run times its own speed
                gradient[terms.index(lagged_level(problem)), names.index(name)] = -slope
            else:
                fixed[names.index(name)] = slope
        outcome_means = design.means(design.outcome)[:, 0]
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
        defactoring = defactor(design)
        fits = fit_entities(design, defactoring)
        return cls(
            terms=terms,
            params=fits.known[:, :-1],
            design=design,
            defactoring=defactoring,
            resids=np.nan_to_num(fits.resids),
            gradient=np.eye(len(terms)),
            fixed=np.zeros(len(terms)),
            means=fits.means,
            outcome_means=design.means(design.outcome)[:, 0],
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


def _given_common_slopes(design: Design, gradient: FloatArray) -> Design:
    """With the regressors of the own slopes alone. Only its weights are of use."""
    own = design.own.read()
    if design.own.period_effects is not None:
        own = own - design.own.period_effects
    of_own, of_market = np.split(gradient, [design.own.count], axis=1)
    regressors = Columns(of_own @ own + of_market @ design.market.read(), slice(None))
    none = Columns.common(design.market.read()[0, :0])
    return replace(design, own=regressors, market=none, averages=None)


def shrunk(slopes: OwnSlopes, characteristics: pd.DataFrame, notes: Notes) -> Shrinkage:
    known, values = np.isfinite(slopes.params), characteristics.to_numpy()
    needed = values.shape[1] + _FEWEST_SPARE
    for term, members in zip(slopes.terms, known.T, strict=True):
        if members.sum() < needed:
            remedy = (
                "Use fewer characteristics."
                if needed > 1 + _FEWEST_SPARE
                else "Use a larger panel."
            )
            if not members.all():
                remedy = "Fit the model without that term."
            raise EstimationError(
                f"Shrinking needs {needed} entities with their own estimate of {term}, and the "
                f"fit has {members.sum()}. {remedy}"
            )
        if not members.all() and not kept(whiten(values[members].T[None])).all():
            raise EstimationError(
                f"Among the entities that identify {term}, a characteristic does not vary. "
                "Remove it from by."
            )
        if not members.all():
            names = characteristics.index[~members]
            notes.add(
                f"{term} is not identified for {counted(len(names), 'entity')} "
                f"({listing(names)}). There it has the value that the others suggest.",
                term=term,
            )
    found = shrink(slopes.params, slopes.noise, values)
    if not found.settled:
        notes.warn("The search for the true spreads did not settle, so they are approximate.")
    return found


def pulled_by_weak_instruments(
    solution: Solution, terms: list[str], params: FloatArray
) -> Iterator[Finding]:
    """With weak instruments, the entities that look precise are those nearest to least squares."""
    for term in solution.problem.instrumented:
        place = solution.problem.typed_order.index(term)
        own, error = solution.params[place], solution.std_errors[place]
        mean = params[:, terms.index(term)].mean()
        if abs(mean - own) > _APART * error:
            fact = (
                f"The shrunk exposures to {term} average {significant(mean, 3)}, and the entities' "
                f"own {significant(own, 3)}. If the instruments are weak, the shrunk ones lean "
                "towards least squares, and their intervals are too short."
            )
            yield caution(fact, "For the mean effect, rely on the fit.", term)


def noisy_terms(slopes: OwnSlopes) -> list[str]:
    """Those whose own estimates are mostly noise. None are, if that cannot be worked out."""
    constant = pd.DataFrame(np.ones((len(slopes.params), 1)))
    try:
        found = shrunk(slopes, constant, Notes(quiet=True)).reliability
    except (DcpanelError, np.linalg.LinAlgError):
        return []
    return [term for term, each in zip(slopes.terms, found, strict=True) if each < _MOSTLY_NOISE]


def noise_note(terms: list[str]) -> Finding:
    fact = (
        f"The differences between entities' own estimates of {listing(terms, 6)} are mostly noise."
    )
    return Finding(fact, "See .shrink() for better ones.")
