"""The bias of least squares where regressors respond to past errors. More entities do not help."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.checks import limits
from dcpanel.checks.dynamics import for_a_unit_root
from dcpanel.checks.moves import Move, refit
from dcpanel.checks.verdict import NOT_TESTED, Check, as_one_row
from dcpanel.engine.covariance.standard_errors import MEAN_GROUP
from dcpanel.engine.design import Design
from dcpanel.engine.entities import fit_entities
from dcpanel.engine.factors.defactoring import Defactoring, regressions
from dcpanel.engine.linalg import reciprocal
from dcpanel.errors import DcpanelError
from dcpanel.estimators.mean_group import jackknife_weights
from dcpanel.estimators.method import AVERAGES, POOLED
from dcpanel.estimators.solution import LARGE_CD, Solution
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, advising
from dcpanel.support.wording import arg, significant

_Remedy = dict[str, Any] | str

_NAME = "short-panel bias"
_CORRECTED = Check.passing(_NAME, "The jackknife corrects this bias.")


def short_panel_bias(solution: Solution) -> Iterator[Check]:
    lags, design = list(LagStructure(solution.problem).past_of_outcome), solution.design
    if solution.corrections is not None:
        yield from _analytical_correction(solution, *solution.corrections)
        if lags:
            return
    if design.sets or not (lags or design.intercept):
        return
    if solution.breaks and lags:
        reason = "The model has a break, so the jackknife leaves an unknown part of the bias."
        yield Check.untested(_NAME, reason)
    elif lags:
        yield _CORRECTED if solution.method.jackknife else _measured(solution, lags[0])
    elif rows := list(_from_feedback(solution)):
        yield _with_a_cure(as_one_row(rows), solution)


def _analytical_correction(
    solution: Solution, none: FloatArray, usual: FloatArray, longer: FloatArray
) -> Iterator[Check]:
    """For interactive effects. The correction looks back a few periods, which may be too few."""
    words, slopes = "With the bias correction", (none, usual)
    remedy: _Remedy = {"bias_correction": True}
    if solution.method.bias_correction:
        words, slopes = "If the bias correction looks back twice as far", (usual, longer)
        remedy = "No option fixes that. You need more periods."
    for figures in zip(solution.common, *slopes, solution.std_errors, strict=False):
        if (move := Move(*figures)).error > 0:
            finding = Finding(f"{words}, {move}.", term=move.term)
            yield Check.measured(_NAME, move.ratio(limits.OTHER_MOVE), finding).advising(remedy)


def _from_feedback(solution: Solution) -> Iterator[Check]:
    """Without a lag of the outcome, a regressor that responds to past errors has the same bias."""
    resids, is_pooled = np.nan_to_num(solution.unexplained), bool(solution.common)
    biases, noises = feedback_bias(solution.design, solution.defactoring, resids, is_pooled)
    for figures in zip(solution.problem.terms, biases * (noises > 0), noises, strict=True):
        move = Move.of(solution, *figures)
        if move.term in solution.problem.supplied or not move.error > 0:
            continue
        finding = Finding("No regressor responds to past errors by enough to bias its slope.")
        if (ratio := move.ratio(limits.OTHER_MOVE)) > 1:
            fact = (
                f"{move.term} responds to past errors, which biases its slope by about "
                f"{significant(move.after - move.before, 2)} ({move.size:.1f} standard errors)."
            )
            finding = Finding(fact, term=move.term)
        yield Check.measured(_NAME, ratio, finding)


def _with_a_cure(check: Check, solution: Solution) -> Check:
    """Where the shocks are shared, the jackknife adds noise that no standard error here sees."""
    is_shared = check.failed and solution.valid_cd.stat > LARGE_CD
    if solution.method.jackknife and not is_shared:
        return _CORRECTED
    if not check.failed:
        return check
    can_remove = not (solution.problem.market_names or solution.removes_factors)
    if solution.method.jackknife:
        fact = (
            f"The jackknife corrects the bias of {check.finding.term}. But with errors that "
            "entities share, it adds noise that the standard error misses."
        )
        remedy: _Remedy = (
            {"time_effects": True} if can_remove else "Treat the interval as too short."
        )
        return replace(check, finding=advising(replace(check.finding, fact=fact), remedy))
    remedy = _jackknife(solution)
    if is_shared and not can_remove:
        remedy = "No option fixes that. With shared errors, the jackknife's interval is too short."
    elif is_shared and isinstance(remedy, dict):
        remedy = {**remedy, "time_effects": True}
    return check.advising(remedy)


def _measured(solution: Solution, term: str) -> Check:
    long_enough, remedy = _long_enough(solution.design), _jackknife(solution)
    try:
        estimate = _of_a_common_slope if solution.common else _of_a_mean
        bias, noise = estimate(solution, term, long_enough)
    except DcpanelError:
        bias = noise = np.nan
    if np.isnan(bias) and long_enough.mean() < limits.MOST_KEPT:
        periods = np.median(solution.design.counts)
        fact = f"With {periods:.0f} periods, least squares is biased for {term}."
        return Check.failing(_NAME, Finding(fact, term=term)).advising(remedy)
    move = Move.of(solution, term, bias, noise)
    if np.isnan(bias) or not move.error > 0:
        return Check.untested(_NAME, "The model cannot be fitted on each half of the periods.")
    if _has_a_unit_root(solution, term, bias):
        advice = for_a_unit_root(LagStructure(solution.problem))
        remedy = f"Once that bias is removed, the model has a unit root. {advice}"
    fact = (
        f"The jackknife puts the bias of {term} at {significant(bias, 2)} "
        f"({move.size:.1f} standard errors).{move.excuse(limits.OTHER_MOVE)}"
    )
    check = Check.measured(_NAME, move.ratio(limits.OTHER_MOVE), Finding(fact, term=term))
    return (
        replace(check, status=NOT_TESTED)
        if check.passed and move.is_drowned
        else check.advising(remedy)
    )


def _jackknife(solution: Solution) -> _Remedy:
    """The arguments of `update` that give a jackknifed fit, or else words."""
    design, estimator = solution.design, solution.estimator
    is_long = design.counts >= 4 if estimator.slopes == POOLED else _long_enough(design)
    if is_long.mean() < limits.MOST_KEPT:
        fewer = "terms" if design.averages is None else "terms or cce_lags"
        return f"The entities are too short for the jackknife. Use fewer {fewer}, or instruments."
    if (sibling := estimator.with_jackknife) and estimator.factors == AVERAGES:
        return {"estimator": sibling, "jackknife": True}
    if sibling:  # it deals with the factors in another way, so that is for the user to decide
        return (
            f"This one has no jackknife. Use {arg(estimator=sibling)} with {arg(jackknife=True)}."
        )
    if solution.common and solution.problem.has_period_dummies:
        return f"Use {arg(time_effects=True)} for the period dummies, and {arg(jackknife=True)}."
    return {"jackknife": True}


def _has_a_unit_root(solution: Solution, term: str, bias: float) -> bool:
    """Once the `bias` is taken off. The jackknife would then give an explosive model."""
    params = pd.Series(solution.params, solution.problem.typed_order, copy=True)
    params[term] -= bias
    try:
        return Dynamics(solution.problem).largest_root(params) >= 1
    except DcpanelError:
        return False


def _long_enough(design: Design) -> BoolArray:
    """The entities with a residual to spare in each half."""
    return design.counts >= 2 * (design.n_instruments + design.intercept + design.n_averages + 1)


def _of_a_mean(solution: Solution, term: str, long_enough: BoolArray) -> tuple[float, float]:
    """The bias and its standard error, from each entity's own halves."""
    problem = solution.problem
    weights, place = jackknife_weights(problem), problem.names.index(term)
    fits = fit_entities(solution.design, solution.defactoring, jackknife=weights)
    plain = solution.exposures.params[:, problem.typed_order.index(term)]
    gaps = pd.Series(plain - fits.params[:, place])[long_enough & ~fits.uncorrected[:, place]]
    return (gaps.mean(), gaps.sem()) if gaps.count() > 1 else (np.nan, np.nan)


def _of_a_common_slope(
    solution: Solution, term: str, long_enough: BoolArray
) -> tuple[float, float]:
    """The bias from this estimator's own fits to the halves. How noisy it is, is not known."""
    # Entities' own short runs need as many periods as in a Mean Group fit; one slope needs few.
    is_shared = term in solution.common and solution.design.averages is None
    members = solution.design.counts >= 4 if is_shared else long_enough
    if members.sum() < 2:
        return np.nan, np.nan
    problem = solution.problem.among(members)
    designs = [problem.design, *problem.design.halves]
    fits = [refit(solution, replace(problem, design=each), vcov=MEAN_GROUP) for each in designs]
    whole, *halves = (fit.params[fit.problem.typed_order.index(term)] for fit in fits)
    return float((np.mean(halves) - whole) * np.median(jackknife_weights(problem))), 0.0


def feedback_bias(
    design: Design, defactoring: Defactoring, resids: FloatArray, is_pooled: bool
) -> tuple[FloatArray, FloatArray]:
    """Each slope's bias, and the standard error of that figure. `resids` is zero in the gaps.

    It is Stambaugh's (1999): the bias of the regressor's own autoregression, times the slope of the
    error on the regressor's next shock. That bias is -(1 + 3 rho) / T in one series (Kendall 1954),
    and -(1 + rho) / T when pooled (Nickell 1981). Each regressor is taken on its own.
    """
    sums = []
    for block in design.blocks():
        instruments = regressions(design, defactoring, block).instruments.values
        series = np.roll(instruments, -design.market.count, axis=1)  # the own regressors first
        pairs = (design.observed[block][:, 1:] & design.observed[block][:, :-1])[:, None]
        now, later = series[..., :-1] * pairs, series[..., 1:] * pairs
        errors = resids[block][:, None, :-1]
        factors = ((now, now), (now, later), (later, later), (errors, now), (errors, later))
        sums.append(np.stack([np.einsum("...t,...t", *pair) for pair in factors], axis=1))
    squares, lagged, later_squares, with_now, with_later = design.by_entity(sums).swapaxes(0, 1)

    if is_pooled:
        rho = lagged.sum(axis=0) * reciprocal(squares.sum(axis=0))
    else:
        rho = lagged * reciprocal(squares)
    shocks = later_squares - 2 * rho * lagged + rho**2 * squares
    response = (with_later - rho * with_now) / design.counts[:, None]
    if is_pooled:
        parts = -(1 + rho) * response * reciprocal(shocks.sum(axis=0))
    else:
        parts = -(1 + 3 * rho) * response * reciprocal(shocks * np.count_nonzero(shocks, axis=0))
    return parts.sum(axis=0), np.sqrt(len(parts)) * parts.std(axis=0)
