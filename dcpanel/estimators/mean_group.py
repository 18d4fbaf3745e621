"""Mean Group: each entity's own slopes, by defactored IV or least squares, then their mean."""

from dataclasses import replace

import numpy as np

from dcpanel.engine.design import Columns
from dcpanel.engine.entities import EntityFits, fit_entities
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.linalg import end_to_end, kept, least_squares_weights, norms, stack, whiten
from dcpanel.errors import DataError
from dcpanel.estimators.exposures import mean_of_entities
from dcpanel.estimators.identification import check_identification, check_instruments
from dcpanel.estimators.method import Method
from dcpanel.estimators.solution import Solution, short_panel_correction
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.panel.terms.evaluate import column_term
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, call, listing

_PROCESS = "common process"
# With K averages the bias goes as 1 / (T - cK), not 1 / T. This c was found by simulation.
_PERIODS_PER_AVERAGE = 2 / 3


def mean_group(
    method: Method, problem: Problem, defactoring: Defactoring, notes: Notes
) -> Solution:
    design, take = problem.design, problem.typed_positions
    fits = fit_entities(
        design,
        defactoring,
        method.errors,
        fuller=method.iv != "2sls" and bool(design.sets),
        jackknife=jackknife_weights(problem) if method.jackknife else None,
        instrumented=problem.instrumented_positions
        if design.sets and not method.is_refit
        else None,
    )
    if bias := short_panel_correction(method, problem, defactoring):
        fits = fits.corrected(bias)
    breaks = _report_uncorrected(problem, fits, notes)
    if breaks and LagStructure(problem).past_of_outcome:
        notes.warn(
            f"With a break such as {breaks[0]} in the model, the jackknife removes only part "
            "of the bias."
        )
    check_identification(problem, fits.identified, notes, method.unidentified)
    check_instruments(problem, fits.instruments_kept, notes)
    if len(fits.params) == 1:
        notes.warn(
            "A Mean Group standard error needs two entities.", f"See {call('.entity_std_errors')}."
        )
    exposures = mean_of_entities(
        fits, problem.names, problem.attributes, method.errors, method.unidentified
    ).only(problem.typed_order)
    return Solution(
        method,
        problem,
        defactoring,
        *exposures.mean(),
        exposures,
        coefficients=np.where(np.isfinite(fits.resids[:, :1]), fits.params[:, take], np.nan),
        resids=fits.resids,
        means=fits.means,
        n_instruments=int(fits.instruments_kept.sum(axis=1).max()) if design.sets else 0,
        two_way=exposures.two_way,
        is_corrected=bool(bias),
        breaks=breaks,
        known_tests=fits.tests,
    )


def jackknife_weights(problem: Problem) -> FloatArray:
    """How much (N,) of the half-panel correction to apply.

    All of it removes a bias of b / T. The averages of dynamic CCE use up periods, which more than
    doubles the bias in each half, so the whole correction would overshoot.
    """
    design = problem.design
    if design.averages is None or not LagStructure(problem).past_of_outcome:
        return np.ones(len(design.counts))
    # An average that is a sum of others, as that of a change written out can be, uses no period.
    averages = design.averages.read()[0]
    centered = averages - averages.mean(axis=1, keepdims=True)
    distinct = kept(whiten(centered[None], norms(averages)[None])).sum()
    lost = _PERIODS_PER_AVERAGE * (distinct + design.intercept)
    return 1 - lost / (design.counts / 2)


def _report_uncorrected(problem: Problem, fits: EntityFits, notes: Notes) -> tuple[str, ...]:
    """Returns the terms that a half of the jackknife cannot estimate in most entities."""
    shares = (fits.uncorrected & fits.identified[:, : len(problem.terms)]).mean(axis=0)
    by_name = dict(zip(problem.terms, shares, strict=True))
    if names := [name for name, share in by_name.items() if share > 0]:
        notes.add(
            f"One half of the periods cannot estimate {listing(names)}. So the jackknife corrects "
            "the other slopes first, and then estimates the rest given those."
        )
    return tuple(name for name, share in by_name.items() if share > 0.5)


def with_process(method: Method, data: ModelData, problem: Problem) -> Problem:
    """Augmented Mean Group (Eberhardt and Teal 2010): one process stands in for the factors."""
    design, process = problem.design, _common_process(problem)[None]
    if method.common_process == "subtract":
        outcome = replace(design.outcome, period_effects=process)
        return replace(problem, design=replace(design, outcome=outcome))
    if _PROCESS in problem.terms:
        raise DataError(f"A regressor is named {_PROCESS!r}, as the estimator's own is. Rename it.")
    market = Columns.common(np.vstack([design.market.read()[0], process]))
    return replace(
        problem,
        design=replace(design, market=market),
        terms={**problem.terms, _PROCESS: column_term(_PROCESS)},
        typed_order=[*problem.slopes, _PROCESS, *problem.typed_order[len(problem.slopes) :]],
        supplied=[_PROCESS],
    )


def _common_process(problem: Problem) -> FloatArray:
    """The running sum (T,) of the period effects in a pooled regression of first differences."""
    design = problem.design
    consecutive = np.diff(problem.grid.calendar.ticks[problem.periods]) == 1
    pairs = design.observed[:, 1:] & design.observed[:, :-1] & consecutive
    unlinked = problem.times[1:][pairs.sum(axis=0) == 0]
    if len(unlinked) or len(pairs) < 2:
        raise DataError(
            "The common process needs two entities, and one with each pair of consecutive "
            f"periods. None links {listing(unlinked) or 'them'} to the period before. Use a "
            f"subset without the gap, or {arg(estimator='cce')}."
        )
    changes = np.diff(stack(design.own.read(), design.outcome.read())) * pairs[:, None]
    means = changes.sum(axis=0) / pairs.sum(axis=0)
    within = end_to_end((changes - means) * pairs[:, None])
    slopes = (
        least_squares_weights(within[None, :-1], norms(end_to_end(changes))[:-1])[0] @ within[-1]
    )
    return np.r_[0, np.cumsum(means[-1] - slopes @ means[:-1])]
