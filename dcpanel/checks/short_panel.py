"""Is a short-panel bias left in the slopes? More entities do not help with it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.moves import Move, at_risk
from dcpanel.checks.verdict import Check
from dcpanel.engine.feedback import correction
from dcpanel.estimators.method import MIXED, OWN
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.lags import lagged_regressors
from dcpanel.presets import ROBUST
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding

_NAME = "short-panel bias"


def short_panel_bias(solution: Solution) -> Iterator[Check]:
    problem, method = solution.problem, solution.method
    if solution.corrections is not None:
        yield from _of_interactive_effects(solution, *solution.corrections)
    elif solution.breaks and lagged_regressors(problem)[0]:
        reason = "The model has a break, so the jackknife leaves an unknown part of the bias."
        yield Check.untested(_NAME, reason)
    elif solution.is_corrected or method.jackknife:
        yield Check.passing(_NAME, "The slopes are corrected for it.")
    elif not (problem.design.sets or problem.long_run) and problem.design.intercept:
        yield from _uncorrected(solution)


def _uncorrected(solution: Solution) -> Iterator[Check]:
    """The formula does not say that every regressor is a lag, so here all are suspects."""
    problem, design = solution.problem, solution.design
    past, lagged = lagged_regressors(problem)
    numbers = [name for name in at_risk(solution) if not problem.is_category(name)]
    places = [problem.names.index(term) for term in (*past, *numbers)]
    places = list(dict.fromkeys(places))
    pooled = {OWN: 0, MIXED: design.own.count}.get(solution.estimator.slopes, len(problem.terms))
    found = correction(
        design, solution.defactoring, pooled, places[: len(past)], places[len(past) :]
    )
    for place in places if found else []:
        term, remedy = problem.names[place], _remedy(solution, bool(past or lagged))
        shifts = found.shifts[:, place]  # type: ignore[union-attr]
        move = Move.of(solution, term, shifts.sum() / max(np.count_nonzero(shifts), 1), 0.0)
        if move.error > 0:
            fact = f"A regressor responds to past errors. Without the bias from that, {move}."
            finding = Finding(fact, term=term)
            yield Check.measured(_NAME, move.ratio(limits.OTHER_MOVE), finding).advising(remedy)


def _remedy(solution: Solution, has_lags: bool) -> dict[str, Any] | str:
    method = solution.method
    if method.corrects_bias or not has_lags:
        return "If that regressor is a lag, write it with L., and the fit corrects the bias."
    return {"jackknife": None} if method.preset == ROBUST else {"preset": ROBUST}


def _of_interactive_effects(
    solution: Solution, none: FloatArray, usual: FloatArray, longer: FloatArray
) -> Iterator[Check]:
    """Their correction looks back a few periods, which may be too few."""
    words, slopes = "With the bias correction", (none, usual)
    remedy: dict[str, Any] | str = {"bias_correction": True}
    if solution.method.bias_correction:
        words, slopes = "If the bias correction looks back twice as far", (usual, longer)
        remedy = "No option fixes that. You need more periods."
    for figures in zip(solution.common, *slopes, solution.std_errors, strict=False):
        if (move := Move(*figures)).error > 0:
            finding = Finding(f"{words}, {move}.", term=move.term)
            yield Check.measured(_NAME, move.ratio(limits.OTHER_MOVE), finding).advising(remedy)
