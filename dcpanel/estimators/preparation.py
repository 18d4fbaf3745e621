"""From a formula on its data to a solution: the steps that all estimators share."""

from collections import Counter
from dataclasses import replace

import numpy as np

from dcpanel.engine.common import is_common
from dcpanel.engine.covariance.standard_errors import CLASSICAL
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, defactor
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.errors import DataError, DcpanelError, EstimationError
from dcpanel.estimators.cce import with_averages
from dcpanel.estimators.identification import check_factors, check_feedback
from dcpanel.estimators.method import (
    AVERAGES,
    FIXED,
    INTERACTIVE,
    NONE,
    OWN,
    POOLED,
    PROCESS,
    Method,
)
from dcpanel.formula.parser import refuse_misreadings
from dcpanel.formula.spec import InstrumentSet, ModelFormula, Term
from dcpanel.panel.meaning.canonical import sets_holding
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.presets import PAPER, PRESETS
from dcpanel.support.wording import arg, counted, listing

# A factor that is only noise still takes one entity's worth of the instruments, or one period's.
# So spare factors may number a quarter of either.
_SERIES_PER_FACTOR = 4


def check_formula(method: Method, formula: ModelFormula) -> None:
    """Refuse what the `method` cannot fit, whatever the data."""
    estimator = method.estimator
    if formula.instruments and not estimator.instrumented_title:
        raise DcpanelError(
            f"This estimator ({estimator.title}) is least squares. Remove the instruments, or use "
            f'{arg(estimator="mg")}, "pooled" or "cce". With factors=0 in instruments(), '
            '"pooled" is fixed effects with instruments.'
        )
    # Beside interactive effects, time effects take only the mean of a market term's coefficients.
    if method.time_effects and formula.market and estimator.factors != INTERACTIVE:
        names = listing((term.label for term in formula.market), 20)
        raise DcpanelError(
            f"{arg(time_effects=method.time_effects)} absorbs the market terms {names}. Remove "
            "them from the formula, or turn the time effects off."
        )
    if method.jackknife and formula.instruments:
        raise DcpanelError(
            f"{arg(jackknife=True)} is for least squares; with weak instruments it fails. Remove "
            "it."
        )
    if method.iv == "fuller" and not formula.instruments:
        raise DcpanelError(
            f"{arg(iv='fuller')} needs instruments. Add | instruments(...), or remove it."
        )
    if estimator.factors == INTERACTIVE and not formula.own:
        raise DataError(
            f"Interactive effects need a term outside market(). Use {arg(estimator='mg')}."
        )
    if estimator.is_fixed_effects and not formula.intercept:
        raise DcpanelError(
            "The fixed effects are the intercepts, which this formula removes. Keep them, or use "
            f"{arg(estimator='ols')}."
        )


def prepare(method: Method, data: ModelData) -> tuple[Problem, Defactoring]:
    """Check the data, settle the sample, and extract the instruments' factors."""
    if method.weights is not None:
        data.require_weights(method.weights)
    check_model(data)
    for term in common_regressors(data):
        _check_common(method, term, data)
    factors = max((rule.least for rule in _factor_rules(method, data)), default=0)
    while True:
        problem = _lay_out(method, data, factors)
        defactoring = defactor(problem.design)
        # Only now is the number of factors known, and it may be too much for some entities.
        uses = _periods_used(method, data, defactoring.most)
        if not data.sample.require_periods(uses, bool(method.jackknife)):
            break
    report_calendar(data)
    data.sample.report()
    check_factors(problem, defactoring, data.notes)
    check_feedback(problem, data.notes, method.preset == PAPER)
    return problem, defactoring


def _lay_out(method: Method, data: ModelData, factors: int) -> Problem:
    """The arrays to estimate on, without the entities that are too short."""
    estimator, uses = method.estimator, _periods_used(method, data, factors)
    if estimator.factors == AVERAGES:
        problem = with_averages(method, data, _periods_used(method, data, 0))
        return replace(problem, design=_weighted(method, data, problem.design))
    data.sample.require_periods(uses, bool(method.jackknife))
    problem = data.lay_out(_factor_rules(method, data), double_defactor=estimator.slopes == OWN)
    design = _weighted(method, data, problem.design)
    if method.time_effects:
        design = design.without_period_effects(method.time_effects is True)
    if method.cluster is not None:
        first, *second = map(data.clusters, method.clusters)
        design = replace(design, clusters=first, crossed_clusters=second[0] if second else None)
    elif estimator.slopes == POOLED and len(design.counts) < 2 and method.vcov != CLASSICAL:
        raise DcpanelError(
            f"Clustered errors need two entities. For one, use {arg(estimator='mg')}."
        )
    return estimator.adapt(method, data, replace(problem, design=design))


def _weighted(method: Method, data: ModelData, design: Design) -> Design:
    if method.weights is None:
        return design
    weights = data.weights(method.weights)
    varies = (weights < weights.max(axis=1, keepdims=True) * (1 - 1e-9)) & design.observed
    if method.estimator.factors != NONE and varies.any():
        raise DataError(
            f"{method.weights} changes within an entity, and this estimator needs one weight for "
            f"each. Use each entity's mean of it, or {arg(estimator='fe')}."
        )
    return replace(design, roots=np.sqrt(weights / weights[design.observed].mean()))


def _periods_used(method: Method, data: ModelData, factors: int) -> dict[str, int]:
    """What takes up an entity's periods. An entity needs one more than these."""
    estimator, intercept = method.estimator, data.formula.intercept
    if estimator.effects != FIXED:
        return {}
    if estimator.slopes != POOLED:
        factors += estimator.factors == PROCESS and method.common_process == "regressor"
        kind = "instrument" if data.sets else "regressor"
        return {kind: data.n_instruments, "factor": factors, "intercept": intercept}
    is_interactive = estimator.factors == INTERACTIVE
    return {
        "factor": method.error_factors or 0 if is_interactive else factors,
        "intercept": intercept,
        "market term": len(data.market) if data.sets or is_interactive else 0,
        "own slope": data.effects.slopes.shape[1] if data.effects else 0,
    }


def _factor_rules(method: Method, data: ModelData) -> list[FactorRule]:
    """How each instrument set gets its factors."""
    sets = data.formula.instruments
    if not (sets and PRESETS[method.preset].cautious_factors):
        return [each.rule for each in sets]
    # An entity too short for the factors of the typical one is left out, and reported.
    counts = data.sample.cells.sum(axis=1)
    counts = counts[counts > 0]
    periods = int(np.median(counts))
    room = periods - sum(_periods_used(method, data, 0).values()) - 1
    spare = min(len(counts), periods) // _SERIES_PER_FACTOR
    return [_cautious_rule(each, room, spare) for each in sets]


def _cautious_rule(typed: InstrumentSet, room: int, spare: int) -> FactorRule:
    rule = typed.rule
    if "standardize" not in typed.stated and rule.most:
        rule = replace(rule, standardize="entity")
    counted_by_user = typed.stated & {"factors", "criterion"}
    return rule if counted_by_user else rule.greedy(room, spare)


def _check_common(method: Method, term: Term, data: ModelData) -> None:
    """Refuse a regressor that all entities share, if it would go out with something else."""
    estimator, fact = method.estimator, f"{term.label} is the same for all entities in each period"
    if estimator.factors == INTERACTIVE:
        refuse_partly_common(term, data)
        raise DataError(
            f"{fact}, so it cannot be told from a latent factor. Write market({term.label}), or "
            f"for period dummies {arg(time_effects=True)}."
        )
    # Among pooled slopes a year's dummy is an ordinary regressor, which time effects just drop.
    if estimator.is_textbook or (estimator.slopes == POOLED and method.time_effects):
        return
    holding = sets_holding(term, data.formula, data.evaluator.learned)
    is_defactored = bool(data.sets) and all(each.rule.most for each in holding)
    if is_removed := is_defactored or estimator.factors == AVERAGES:
        refuse_partly_common(term, data)
    if method.time_effects:
        raise DataError(
            f"{fact}, so {arg(time_effects=method.time_effects)} absorbs it. Remove one of the two."
        )
    if is_removed:
        raise DataError(
            f"{fact}, so it would be removed along with the latent factors. "
            f"Move it into market(): market({term.label})."
        )
    if not data.sets:
        data.notes.add(f"{fact}.", "It could move into market().", term.label)


def check_model(data: ModelData) -> None:
    refuse_misreadings(data.formula.findings)
    name, times = Counter(data.coefficient_names).most_common(1)[0]
    if times > 1:
        raise DataError(f"Two coefficients are named {name}. Rename one.")
    outcome = data.outcome.values
    cells = data.sample.cells
    lowest = outcome.min(axis=1, where=cells, initial=np.inf)
    moves = outcome.max(axis=1, where=cells, initial=-np.inf) > lowest
    if not moves.any() and cells.sum(axis=1).max() > 1:
        raise DataError(
            f"The outcome {data.outcome.name} never changes within an entity, so there is "
            "nothing to explain. Check the column, and the entity and time arguments."
        )
    if data.n_instruments < len(data.typed_order):
        raise EstimationError(
            f"Too few instruments: {data.n_instruments} for "
            f"{counted(len(data.typed_order), 'regressor')} ({listing(data.typed_order)}). "
            "A regressor is exogenous only if it is in market() or instruments(). Add "
            "variables to instruments(), or raise its lags."
        )


def common_regressors(data: ModelData) -> list[Term]:
    """The terms outside `market()` that are the same for all entities in each period."""
    return [column.term for column in data.own if is_common(column.values, data.sample.cells)]


def refuse_partly_common(term: Term, data: ModelData) -> None:
    """A term such as `C(sector):C(year)` holds the years' dummies, but cannot go in `market()`."""
    columns = (column for column in data.own if column.term == term)
    if not all(is_common(column.values, data.sample.cells) for column in columns):
        raise DataError(
            f"Some columns of {term.label} are the same for all entities in each period, so they "
            f"cannot be told from latent factors. Remove the term, or use {arg(estimator='fe')}."
        )


def report_calendar(data: ModelData) -> None:
    if not data.evaluator.uses_calendar:
        return
    calendar = data.panel.grid.calendar
    if gaps := calendar.gap_report():
        data.notes.warn(gaps, "If the step is wrong, set freq.")
    if holidays := calendar.holiday_report():
        data.notes.add(holidays, f"{arg(freq='B')} treats them as gaps.")
    if weekdays := calendar.weekday_report(data.panel.exists, data.panel.grid.entities):
        data.notes.warn(
            weekdays, "Drop those days' rows from the data, or fit the two groups separately."
        )
