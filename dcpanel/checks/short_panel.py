"""The bias of least squares where regressors respond to past errors. More entities do not help."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dcpanel.checks import limits
from dcpanel.checks.dynamics import for_a_unit_root
from dcpanel.checks.sampling import TooClose, require_clear, sampled
from dcpanel.checks.trial import Move, Trial, spread_over
from dcpanel.checks.verdict import NOT_TESTED, Check, as_one_row
from dcpanel.engine.design import Design
from dcpanel.engine.fits.entity_iv import fit_entities
from dcpanel.engine.statistics.feedback import feedback_bias
from dcpanel.errors import DcpanelError
from dcpanel.inference.jackknife import jackknife_weights
from dcpanel.inference.solution import Solution
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import BoolArray
from dcpanel.support.findings import Finding, advising
from dcpanel.support.progress import Progress
from dcpanel.support.wording import significant

_Remedy = dict[str, object] | str

_NAME = "short-panel bias"
_CORRECTED = Check.passing(_NAME, "The jackknife corrects this bias.")


def short_panel_bias(trial: Trial, remedy: _Remedy) -> Iterator[Check]:
    """The `remedy` is the arguments of `update` that give a jackknifed fit, or else words."""
    lags = list(LagStructure(trial.problem).past_of_outcome)
    if trial.design.sets or not (lags or trial.design.intercept):
        return
    if trial.solution.breaks and lags:
        reason = "The model has a break, so the jackknife leaves an unknown part of the bias."
        yield Check.untested(_NAME, reason)
    elif not lags:
        if terms := [t for t in _with_errors(trial) if t not in trial.problem.supplied]:
            look = partial(_from_feedback, terms)
            yield _with_a_cure(sampled(trial, look) or look(trial), trial, remedy)
    elif trial.solution.jackknifed:
        yield _CORRECTED
    else:
        look = partial(_measured, lags[0], remedy)
        yield sampled(trial, look) or look(trial)


def analytical_correction(trial: Trial, is_corrected: bool) -> Iterator[Check]:
    """For interactive effects. The correction looks back a few periods, which may be too few."""
    solution, rows = trial.solution, []
    assert solution.corrections is not None
    none, usual, longer = solution.corrections
    words = "With the bias correction"
    remedy: _Remedy = {"bias_correction": True}
    if is_corrected:
        words = "If the bias correction looks back twice as far"
        remedy = "No option fixes that. You need more periods."
    pairs = zip(*((usual, longer) if is_corrected else (none, usual)), strict=True)
    for term, (before, after), error in zip(
        solution.common, pairs, solution.std_errors, strict=False
    ):
        if error > 0:
            move = Move(term, before, after, error)
            finding = advising(Finding(f"{words}, {move}.", term=term), remedy)
            rows.append(Check.measured(_NAME, move.ratio(limits.OTHER_MOVE), finding))
    if rows:
        yield as_one_row(rows)
    if not LagStructure(trial.problem).past_of_outcome:
        yield from short_panel_bias(trial, 'Use estimator="cce" with jackknife=True.')


def _with_errors(trial: Trial) -> list[str]:
    errors = dict(zip(trial.problem.typed_order, trial.solution.std_errors, strict=True))
    return [term for term in trial.problem.terms if errors[term] > 0]


def _from_feedback(terms: list[str], trial: Trial) -> Check:
    """Without a lag of the outcome, a regressor that responds to past errors has the same bias."""
    solution = trial.solution
    resids, is_pooled = np.nan_to_num(solution.unexplained), bool(solution.common)
    biases, noises = feedback_bias(trial.design, solution.defactoring, resids, is_pooled)
    found = zip(trial.problem.terms, biases * (noises > 0), noises, strict=True)
    moves = [trial.move(term, bias, noise) for term, bias, noise in found if term in terms]
    require_clear(moves, limits.OTHER_MOVE)
    rows = []
    for move in moves:
        finding = Finding("No regressor responds to past errors by enough to bias its slope.")
        if (ratio := move.ratio(limits.OTHER_MOVE)) > 1:
            fact = (
                f"{move.term} responds to past errors, which biases its slope by about "
                f"{significant(move.after - move.before, 2)} ({move.size:.1f} standard errors)."
            )
            finding = Finding(fact, term=move.term)
        rows.append(Check.measured(_NAME, ratio, finding))
    return as_one_row(rows)


def _with_a_cure(check: Check, trial: Trial, remedy: _Remedy) -> Check:
    """Where the shocks are shared, the jackknife adds noise that no standard error here sees."""
    solution = trial.solution
    is_shared = check.failed and solution.valid_cd.stat > limits.LARGE_CD
    if solution.jackknifed and not is_shared:
        return _CORRECTED
    if not check.failed:
        return check
    can_remove = not (trial.problem.market_names or solution.removes_factors)
    if solution.jackknifed:
        fact = (
            f"The jackknife corrects the bias of {check.finding.term}. But with errors that "
            "entities share, it adds noise that the standard error misses."
        )
        remedy = {"time_effects": True} if can_remove else "Treat the interval as too short."
        return replace(check, finding=advising(replace(check.finding, fact=fact), remedy))
    remedy = _if_feasible(trial.sample or trial, remedy)
    if is_shared and not can_remove:
        remedy = "No option fixes that. With shared errors, the jackknife's interval is too short."
    elif is_shared and isinstance(remedy, dict):
        remedy = {**remedy, "time_effects": True}
    return replace(check, finding=advising(check.finding, remedy))


def _measured(term: str, remedy: _Remedy, trial: Trial) -> Check:
    solution, design = trial.solution, trial.design
    long_enough = _long_enough(design, design.n_averages)
    is_too_short = long_enough.mean() < limits.MOST_KEPT
    try:
        estimate = _of_a_common_slope if solution.common else _of_a_mean
        bias, noise = estimate(trial, term, long_enough)
    except DcpanelError:
        bias = noise = np.nan
    if trial.share < 1 and (np.isnan(bias) or is_too_short):
        raise TooClose
    if np.isnan(bias) and is_too_short:
        fact = f"With {np.median(design.counts):.0f} periods, least squares is biased for {term}."
        return Check.failing(_NAME, advising(Finding(fact, term=term), _if_feasible(trial, remedy)))
    error = solution.std_errors[solution.problem.typed_order.index(term)]
    if np.isnan(bias) or not error > 0:
        return Check.untested(_NAME, "The model cannot be fitted on each half of the periods.")

    move = trial.move(term, bias, noise)
    require_clear([move], limits.OTHER_MOVE)
    ratio = move.ratio(limits.OTHER_MOVE)
    if _has_a_unit_root(solution, term, bias):
        advice = for_a_unit_root(LagStructure(solution.problem))
        remedy = f"Once that bias is removed, the model has a unit root. {advice}"
    elif ratio > 1:
        remedy = _if_feasible(trial, remedy)
    fact = (
        f"The jackknife puts the bias of {term} at {significant(bias, 2)} "
        f"({move.size:.1f} standard errors).{move.excuse(limits.OTHER_MOVE)}"
    )
    check = Check.measured(_NAME, ratio, advising(Finding(fact, term=term), remedy))
    return replace(check, status=NOT_TESTED) if check.passed and move.is_drowned else check


def _if_feasible(trial: Trial, remedy: _Remedy) -> _Remedy:
    """A pooled jackknife is tried. One of the entities' own slopes needs long entities."""
    if isinstance(remedy, str):
        return remedy
    if trial.solution.common and "estimator" not in remedy:
        members = trial.design.counts >= 2 * (2 + trial.solution.defactoring.most)
        try:
            if members.mean() >= limits.MOST_KEPT:
                trial.on(trial.problem.among(members), vcov="mean_group", jackknife=True)
                return remedy
        except DcpanelError:
            remedy = {"estimator": "mg", **remedy}
    if trial.solution.common:  # such slopes can rest on differences between entities, as in x:group
        fits = fit_entities(trial.design, trial.solution.defactoring, Progress())
        if not fits.identified[:, : len(trial.problem.terms)].any(axis=0).all():
            return "The jackknife needs each entity's own slopes, which this model lacks."
    if _long_enough(trial.design, trial.design.n_averages).mean() < limits.MOST_KEPT:
        return _with_fewer_averages(trial.problem, remedy)
    return remedy


def _has_a_unit_root(solution: Solution, term: str, bias: float) -> bool:
    """Once the `bias` is taken off. The jackknife would then give an explosive model."""
    params = pd.Series(solution.params, solution.problem.typed_order, copy=True)
    params[term] -= bias
    try:
        return Dynamics(solution.problem).largest_root(params) >= 1
    except DcpanelError:
        return False


def _long_enough(design: Design, averages: int) -> BoolArray:
    """The entities with a residual to spare in each half."""
    return design.counts >= 2 * (design.n_instruments + design.intercept + averages + 1)


def _with_fewer_averages(problem: Problem, remedy: _Remedy) -> _Remedy:
    """Fewer lags of CCE's averages may leave room for the jackknife."""
    forms = (form for each in LagStructure(problem).forms.values() for form in each)
    fewest = max(1, *(form.lag + form.differences for form in forms))  # the model's own lags stay
    for lags in range(max(problem.averaged.values(), default=0) - 1, fewest - 1, -1):
        fits = _long_enough(problem.design, len(problem.averaged) * (lags + 1))
        if fits.mean() >= limits.MOST_KEPT and isinstance(remedy, dict):
            return {**remedy, "cce_lags": lags}
    return "Too many entities are too short for the jackknife. Use fewer terms, or instruments."


def _of_a_mean(trial: Trial, term: str, long_enough: BoolArray) -> tuple[float, float]:
    """The bias and its standard error, from each entity's own halves."""
    problem, solution = trial.problem, trial.solution
    weights, place = jackknife_weights(problem), problem.names.index(term)
    fits = fit_entities(trial.design, solution.defactoring, Progress(), jackknife=weights)
    plain = solution.exposures.params[:, problem.typed_order.index(term)]
    gaps = pd.Series(plain - fits.params[:, place])[long_enough & ~fits.uncorrected[:, place]]
    if trial.share < 1 and gaps.count() > 1 and spread_over(gaps.to_numpy()) < limits.FEWEST_GAPS:
        raise TooClose
    return (gaps.mean(), gaps.sem()) if gaps.count() > 1 else (np.nan, np.nan)


def _of_a_common_slope(trial: Trial, term: str, long_enough: BoolArray) -> tuple[float, float]:
    """The bias from this estimator's own fits to the halves. How noisy it is, is not known.

    In a sample it is taken to be as noisy as the estimate itself, which is cautious.
    """
    # Entities' own short runs need as many periods as in a Mean Group fit; one slope needs few.
    is_shared = term in trial.solution.common and trial.design.averages is None
    members = trial.design.counts >= 4 if is_shared else long_enough
    if members.sum() < 2:
        return np.nan, np.nan
    problem = trial.problem.among(members)
    designs = [problem.design, *problem.design.halves]
    fits = [trial.on(replace(problem, design=each), vcov="mean_group").solution for each in designs]
    whole, *halves = (fit.params[fit.problem.typed_order.index(term)] for fit in fits)
    error = fits[0].std_errors[fits[0].problem.typed_order.index(term)]
    bias = (np.mean(halves) - whole) * np.median(jackknife_weights(problem))
    return float(bias), error if trial.share < 1 else 0.0
