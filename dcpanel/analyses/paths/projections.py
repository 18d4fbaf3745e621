"""Local projections (Jordà 2005): the same model, with the outcome led by each horizon."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.analyses.paths.results import Path
from dcpanel.analyses.refits import Refit, gathered, run_all
from dcpanel.engine.blocks import EVERYTHING
from dcpanel.engine.covariance.standard_errors import CLASSICAL
from dcpanel.engine.dependence import autocorrelation
from dcpanel.engine.linalg import orthonormalize, stack
from dcpanel.errors import DcpanelError, EstimationError
from dcpanel.estimators.method import FIXED, INTERACTIVE, PROCESS, RANDOM
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure, lagged_regressors
from dcpanel.panel.terms.values import Numbers
from dcpanel.recipe import Recipe
from dcpanel.results import summary
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.validation import check_count, check_flag
from dcpanel.support.wording import arg, span

_LED = "`the led outcome`"
_MOST_MEMORY = 0.6  # the share of an outcome's variance in its mean, at a unit root; by simulation
_DOUBT = 0.3  # of the correction, which is only approximate, counts as noise; likewise


def local_projections(
    recipe: Recipe,
    frame: pd.DataFrame,
    fit: Solution,
    cautions: Iterable[Finding],
    term: str,
    horizons: int,
    cumulative: bool,
) -> Path:
    problem, method = fit.problem, fit.method
    (term,) = problem.read_slopes([term])
    check_count("horizons", horizons, 1, max(len(problem.periods) - 3, 1))
    check_flag("cumulative", cumulative)
    _refuse_the_unsound(fit)
    refits = [Refit.of(fit, ()), *_led(recipe, frame, fit, horizons, cumulative)]
    params, errors, df = (
        np.array(
            [dict(zip(r.terms, getattr(r, part), strict=True)).get(term, np.nan) for r in refits]
        )
        for part in ("params", "std_errors", "df")
    )
    rows = np.array([refit.nobs for refit in refits])
    is_corrected = fit.estimator.effects == FIXED and (method.corrects_bias or method.jackknife)
    if is_corrected:
        shifts = _correction(fit, term, params, rows // max(refit.n_entities for refit in refits))
        params, errors = params + shifts, np.hypot(errors, _DOUBT * shifts)

    for refit in refits:  # a control's troubles are not the path's
        refit.findings[:] = [
            f for f in refit.findings if f.term in (None, term) or term in f.other_terms
        ]
    notes = gathered([f"Horizon {h}" for h in range(horizons + 1)], refits, list(cautions))
    if method.vcov == CLASSICAL:
        notes.add("Classical errors ignore the overlap, so later horizons have the default ones.")
    if not any(lagged_regressors(problem)):
        notes.caution(f"The model has no lag, so this is a response only if {term} is a surprise.")
    if horizons > len(problem.periods) / 4:
        notes.caution("Horizons that are long beside the sample can keep a large bias.")
    outcome = problem.formula.outcome.label
    title = f"{'Cumulative response' if cumulative else 'Response'} of {outcome} to {term}"
    settings = summary.settings(replace(fit, is_corrected=False))
    settings["Bias correction"] = "analytical" if is_corrected else "none"
    cov = np.where(np.eye(len(refits), dtype=bool), errors**2, np.nan)
    path = Path(range(len(refits)), params, cov, df, title, notes, settings)
    path.nobs, path.n_entities = refits[0].nobs, refits[0].n_entities
    shown = "Estimator", "Sample", "Effects", "Std. errors", "Bias correction"
    sizes = {
        "Number of groups": f"{path.n_entities:,}",
        "Number of obs": span(rows),
    }
    path._describe(outcome, "Horizon", {name: settings[name] for name in shown} | sizes)
    return path


def _refuse_the_unsound(fit: Solution) -> None:
    estimator = fit.estimator
    if fit.problem.long_run or estimator.factors == PROCESS or estimator.effects == RANDOM:
        raise DcpanelError(
            f"A led outcome breaks the assumptions of {arg(estimator=estimator.name)}. Use "
            f'{arg(estimator="fe")}, "mg" or "cce".'
        )
    if LagStructure(fit.problem).feedback:
        raise EstimationError("Local projections leave out the neighbours' outcome. Remove W.y.")


def _led(
    recipe: Recipe, frame: pd.DataFrame, fit: Solution, horizons: int, cumulative: bool
) -> list[Refit]:
    """The fits at horizons from 1, with the averages and the number of factors of the `fit`."""
    problem, quiet = fit.problem, Notes(quiet=True)
    # The fit's own corrections take the errors to be white noise, and these overlap.
    options: dict[str, Any] = {"jackknife": False}
    if fit.method.vcov == CLASSICAL:
        options["vcov"] = None
    # The overlap would also pass for factors in the errors.
    if fit.estimator.factors == INTERACTIVE:
        options |= {"bias_correction": False, "error_factors": fit.error_factors.count}
    elif fit.estimator.takes("first_stage"):
        options["first_stage"] = True
    if problem.averaged:
        terms = [each.label for each in (problem.formula.outcome, *problem.formula.own)]
        options |= {"cce_averages": fit.method.cce_averages or terms, "cce_lags": problem.averaged}
    recipe = recipe.changed(options, quiet)
    panel, rows = recipe.place(frame, quiet)
    evaluated = recipe.evaluated(panel, quiet)
    outcome = evaluated.usable(problem.formula.outcome.variables[0])
    assert isinstance(outcome, Numbers)
    led = recipe.changed({"formula": f"{_LED} ~ ."}, quiet)

    def at(horizon: int, notes: Notes) -> Solution:
        leads = range(horizon + 1) if cumulative else [horizon]
        values = np.sum(
            [panel.grid.shift(outcome.columns[None], -h, np.nan) for h in leads], axis=0
        )
        given = {led.parsed.outcome.variables[0]: Numbers.single(values)}
        return led.estimate(evaluated.branch(notes, recipe.scope, given), rows)

    return run_all([partial(at, h) for h in range(1, horizons + 1)], None, "horizons")


def _correction(fit: Solution, term: str, params: FloatArray, lengths: IntArray) -> FloatArray:
    """An entity's mean holds later shocks, which biases a horizon even with no lagged outcome.

    To first order the bias is a sum of the earlier responses (Herbst and Johannsen 2024). It grows
    with the share of the outcome's variance that its mean takes up. Any other series with a
    coefficient in each entity adds to it, as far as that series is persistent.
    """
    design = fit.design
    regressors, outcome = (each.values for each in design.centered())
    others = regressors[:, [name != term and name in fit.varying for name in fit.problem.terms]]
    if design.averages:
        others = stack(others, design.center(design.averages, EVERYTHING).values)
    others = orthonormalize(others)
    rho, shifts = np.clip(autocorrelation(outcome[:, 0], design), 0, 1), np.zeros(len(params))
    # A led outcome's factors are about as persistent as the outcome.
    factors = fit.error_factors.count if fit.estimator.factors == INTERACTIVE else 0
    leaks = [
        np.sum(others[..., j:] * others[..., :-j]) / len(others) + factors * rho**j
        for j in range(1, len(params))
    ]
    for h in np.flatnonzero(lengths)[1:]:
        lags, periods = np.arange(1, lengths[h]), lengths[h]
        tapered = (1 - lags / periods) / periods
        memory = min(1 / periods + 2 * tapered @ rho**lags, _MOST_MEMORY)
        earlier = np.nan_to_num((params + shifts)[:h][::-1])[: len(lags)]
        shifts[h] = earlier @ tapered[: len(earlier)] / (1 - memory)
        shifts[h] += earlier @ leaks[: len(earlier)] / max(periods - others.shape[1], 1)
    return shifts
