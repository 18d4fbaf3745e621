"""Do shocks die out, fast enough for a long run? And are the market terms on the right dates?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.checks import limits
from dcpanel.checks.verdict import ADJUSTMENT, Check
from dcpanel.engine.diagnostics import largest_roots
from dcpanel.engine.linalg import norms, orthonormalize, project_out, reciprocal
from dcpanel.errors import DcpanelError
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.lags import LagStructure, lagged_regressors
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding
from dcpanel.support.wording import call, counted, listing, significant


def stability(solution: Solution) -> Iterator[Check]:
    name, problem = "stable dynamics", solution.problem
    try:
        model = Dynamics(problem)
        if not (model.lags or model.feedback):
            return
        root = model.largest_root(pd.Series(solution.params, problem.typed_order))
    except DcpanelError as error:
        yield Check.untested(name, str(error))
        return
    fact, ratio = f"The average dynamics have a largest root of {root:.3f}", root + 1e-9
    if solution.varying and not model.feedback:
        moduli = entity_moduli(model, solution.exposures)
        explosive = 0
        if (moduli > 1).any():  # the entities' own errors take time
            errors = entity_roots(model, solution.exposures)[1]
            explosive = int(np.sum(moduli - 1 > special.ndtri(0.99) * errors))
        tested = int(np.isfinite(moduli).sum())
        fact += f"; {explosive} of {counted(tested, 'entity')} are clearly explosive"
        ratio = max(ratio, explosive / (1 + limits.EXPLOSIVE * tested))
    remedy = for_a_unit_root(model.structure)
    if root < 1:
        remedy += f" Or drop the entities that {call('.stability()')} names."
    if solution.method.jackknife or solution.is_corrected:
        remedy += " The bias correction can overshoot near a unit root."
    yield Check.measured(name, ratio, Finding(f"{fact}.", remedy))


def for_a_unit_root(structure: LagStructure) -> str:
    """The advice for an outcome that never returns to a level."""
    if levels := structure.lagged_levels():
        return (
            f"Take {listing(levels)} and the other levels out of the model, and keep the changes."
        )
    if structure.is_in_changes:
        return "Check the outcome for trends and bad values."
    return "Put D. on both sides to model changes."


def adjustment(problem: Problem, params: pd.Series, cov: pd.DataFrame) -> list[Check]:
    """A long-run effect is a ratio, and the delta method fails if its divisor may be zero."""
    dynamics = Dynamics(problem)
    if not dynamics.lags:
        return []
    speed, variance = dynamics.speed(params, cov)
    error = np.sqrt(variance)
    if not error > 0:
        return [Check.untested(ADJUSTMENT, "The speed of adjustment has no standard error.")]
    fact = (
        f"The effects divide by the speed of adjustment, {significant(speed, 2)}, which is "
        f"{abs(speed) / error:.1f} standard errors from zero."
    )
    remedy = "No option fixes that. Report the coefficients, and not their ratio."
    return [
        Check.measured(
            ADJUSTMENT,
            limits.CLEAR_OF_ZERO * error / max(speed, 1e-9 * error),
            Finding(fact, remedy),
        )
    ]


def entity_roots(dynamics: Dynamics, exposures: Exposures) -> tuple[FloatArray, FloatArray]:
    """The modulus of each entity's largest root, and its standard error."""
    used, unit = [exposures.terms.index(lag) for lag in dynamics.lags], dynamics.outcome[0]
    loadings = dynamics.on_lags[:, 1:] / unit
    return largest_roots(
        -dynamics.own(exposures.frame(exposures.params))[:, 1:] / unit,
        loadings.T @ exposures.cov[:, used][:, :, used] @ loadings,
    )


def entity_moduli(dynamics: Dynamics, exposures: Exposures) -> FloatArray:
    own = -dynamics.own(exposures.frame(exposures.params))[:, 1:] / dynamics.outcome[0]
    return largest_roots(own, np.zeros((1, own.shape[1], own.shape[1])))[0]


def timing(solution: Solution) -> Iterator[Check]:
    """If a market term is a period off, its lag or lead takes its place.

    There is a row only for a failure, since most panels' dates give no cause to ask.
    """
    problem, design = solution.problem, solution.design
    periods, shared = len(problem.periods), np.array(list(problem.terms))[design.is_shared]
    if problem.lacks_period_means or not 0 < len(shared) < periods - limits.FEWEST_PERIODS:
        return
    mean = solution.resids.sum(axis=0) / design.observed.sum(axis=0)
    common = design.shared
    basis = orthonormalize(np.vstack([np.ones(periods), common])[None])
    moved = project_out(basis, np.stack([np.roll(common, k, axis=1) for k in (1, -1)], axis=1))
    by_term = (moved @ mean) ** 2 * reciprocal(norms(moved) ** 2)
    least = max(limits.CLEARLY_OFF**2 * mean.var(), limits.MUCH * mean @ mean)
    lagged = lagged_regressors(problem)[1]  # a predictor is a period off on purpose
    slopes = dict(zip(problem.typed_order, solution.params, strict=True))
    for term, series, explained in zip(shared.tolist(), common, by_term, strict=True):
        if explained.max() <= least or term not in slopes or term in lagged:
            continue
        own = slopes[term] ** 2 * series.var() * periods
        is_a_dummy = len(np.unique(series)) < periods / 2
        # Beside a slow series, its lag stands for its change, which may well move the outcome.
        is_slow = np.corrcoef(series[1:], series[:-1])[0, 1] > limits.SLOW
        if explained.max() > limits.FAR_MORE * own and not (is_a_dummy or is_slow):
            which = ("the period before", "the period after")[explained.argmax()]
            fact = f"The value of {term} in {which} explains far more than its own does."
            remedy = (
                "Check that its dates mean what the panel's do. For prices that were taken on the "
                "first of the month, align it with ends=True."
            )
            yield Check.failing("timing", Finding(fact, remedy, term))
