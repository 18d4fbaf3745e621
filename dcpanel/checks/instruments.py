"""Are the instruments strong enough, valid, and few enough?"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.checks import limits
from dcpanel.checks.moves import Move, moves, refit
from dcpanel.checks.verdict import PASSED, Check, as_one_row
from dcpanel.engine.covariance.standard_errors import MEAN_GROUP
from dcpanel.engine.pooled_iv import pooled_conditional_f
from dcpanel.errors import DcpanelError
from dcpanel.estimators.solution import Solution
from dcpanel.formula.spec import Column, Term
from dcpanel.formula.update import sets_with_log
from dcpanel.panel.meaning.canonical import is_lag_of
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding, curable
from dcpanel.support.wording import call, counted, show

STRENGTH, _VALIDITY, _NUMBER = "identification", "overidentification", "number of instruments"


def instruments(solution: Solution) -> Iterator[Check]:
    if not solution.design.sets:
        return
    validity = _validity(solution)
    if any(each.check == STRENGTH for each in solution.withheld):
        if validity.passed:
            reason = "The test has no power while a term is not identified."
            validity = Check.untested(_VALIDITY, reason)
    elif (strength := identification(solution)) is not None:
        yield strength
    other_cause = "the model may lack a lag" if solution.varying else "the slopes may differ"
    yield validity.advising(
        f"An instrument may act on the outcome directly, or {other_cause}. Refit without each "
        "in turn."
    )
    yield _number(solution)


def identification(solution: Solution) -> Check | None:
    """None if no term is instrumented."""
    weakest = _strength(solution)
    if weakest is not None and weakest.passed and (some := list(_weak_in_some(solution))):
        return as_one_row(some)
    if weakest is None or not weakest.failed:
        return weakest
    check = weakest if solution.common else as_one_row(list(_where_it_matters(solution)))
    if not check.failed:
        return check
    remedy = f"You need a stronger instrument for {check.finding.term}"
    remedy += "." if solution.common else ", or a pooled fit if the entities' slopes are equal."
    if solution.defactoring.most:
        remedy += " Only its part that the factors leave counts."
    return _better_in_logs(check, solution) or check.advising(remedy)


def _weak_in_some(solution: Solution) -> Iterator[Check]:
    """The median F hides a minority without a first stage, which keeps least squares' bias."""
    problem = solution.problem
    if solution.common:
        return
    tests = solution.instrument_tests
    is_weak = special.fdtrc(tests.excess, tests.spare[:, None], tests.f_stats) > 0.05
    # Among F that are all low, the lowest go with their estimates' errors, and so tell nothing.
    is_weak &= np.median(np.nan_to_num(tests.f_stats), axis=0) > limits.POOLED_F
    for term, weak in zip(problem.instrumented, is_weak.T, strict=True):
        if weak.sum() < limits.FEWEST_WEAK:
            continue
        own = pd.Series(solution.exposures.averaged[:, problem.typed_order.index(term)])
        if min(own[weak].count(), own[~weak].count()) < limits.FEWEST_WEAK:
            continue
        noise = own[weak].count() / own.count() * np.hypot(own[weak].sem(), own[~weak].sem())
        move = Move.of(solution, term, own[~weak].mean() - own.mean(), noise)
        if (ratio := move.ratio(limits.OTHER_MOVE)) > 1:
            fact = (
                f"The instruments predict {term} no better than chance in "
                f"{counted(weak.sum(), 'entity')}. Without those, {move}."
            )
            remedy = (
                f"Leave out the entities whose F in {call('.first_stage()')} is not significant."
            )
            yield Check.measured(STRENGTH, ratio, Finding(fact, remedy, term))


def _strength(solution: Solution) -> Check | None:
    """The weakest instrumented term's row; None if no term is instrumented."""
    if not solution.problem.instrumented:
        return None
    rows = list(_pooled_strength(solution) if solution.common else _entities_strength(solution))
    if not rows:
        return Check.untested(STRENGTH, "No first-stage F can be computed.")
    return as_one_row(rows)


def _where_it_matters(solution: Solution) -> Iterator[Check]:
    """Weak instruments leave a part of least squares' bias, which is harmless if that is small.

    2SLS leaves more of it than Fuller's estimator does, so their distance shows its size. With
    hopeless instruments both are least squares, and it shows nothing.
    """
    other = refit(solution, iv="2sls" if solution.fuller else "fuller", vcov=MEAN_GROUP)
    gaps = {m.term: m.size for m in moves(solution, other, solution.problem.instrumented)}
    hopeless = limits.HOPELESS * _crowding(solution)
    for row in _entities_strength(solution):
        term = row.finding.term or ""
        if row.failed and row.ratio < hopeless and gaps.get(term, np.inf) < limits.HARMLESS:
            fact = f"{row.finding.fact} But 2SLS and Fuller's estimator agree on it."
            row = replace(row, status=PASSED, finding=Finding(fact, term=term))
        yield row


def _least_f(entities: int, df: FloatArray) -> FloatArray:
    """Fuller's estimator holds while df (F - 1) is large against about the root of df.

    What bias it keeps falls exponentially in that ratio, and the standard error with root N.
    The constants were fitted by simulation.
    """
    return 1 + max(2.1, 0.66 * np.log(entities) - 0.6) * np.sqrt(df + 5) / np.maximum(df, 1)


def _crowding(solution: Solution) -> float:
    """How much more strength it takes where instruments and factors use up many of the periods."""
    spare = np.median(solution.instrument_tests.spare) / np.median(solution.design.counts)
    return float(max(limits.USUALLY_SPARE / spare, 1) ** 3)


def _entities_strength(solution: Solution) -> Iterator[Check]:
    tests = solution.instrument_tests
    needed = _least_f(len(tests.f_stats), np.median(tests.excess, axis=0))
    needed = 1 + (needed - 1) * _crowding(solution)
    for term, stats, limit in zip(
        solution.problem.instrumented, tests.f_stats.T, needed, strict=True
    ):
        if np.isnan(stats).all():
            continue
        median = np.nanmedian(stats)
        only = "only " if median < limit else ""
        finding = Finding(f"The median first-stage F of {term} is {only}{median:.2f}.", term=term)
        yield Check.measured(STRENGTH, (limit - 1) / max(median - 1, 0.02), finding)


def _pooled_strength(solution: Solution) -> Iterator[Check]:
    problem = solution.problem
    statistics = pooled_conditional_f(problem.design, solution.defactoring)
    for term in problem.instrumented:
        if not np.isnan(statistic := statistics[problem.names.index(term)]):
            fact = f"The pooled first-stage F of {term} is {statistic:,.1f}."
            yield Check.measured(
                STRENGTH, limits.POOLED_F / max(statistic, 0.1), Finding(fact, term=term)
            )


def _better_in_logs(check: Check, solution: Solution) -> Check | None:
    """A failure that names an instrument whose log does better, or which is wild, if any is."""
    found, problem = None, solution.problem
    for instrument, in_set, place in _excluded(problem):
        name, entity = instrument.label, _wildest_entity(problem, in_set, place)
        wild = f"A few huge values, above all in {entity}, make up most of {name}'s variance."
        after = _strength_in_logs(solution, instrument, in_set, place)
        if after and after.passed and after.ratio < check.ratio / limits.CLEARLY_STRONGER:
            cause = wild if entity else f"The log of {name} is a stronger instrument."
            update = {"formula": sets_with_log(instrument.variables[0].span)}
            return _because(check, cause).advising(update)
        if entity and found is None:
            remedy = f"Check {name} for bad values. If it has none, add a stronger instrument."
            found = _because(check, wild).advising(remedy)
    return found


def _because(check: Check, cause: str) -> Check:
    return replace(check, finding=replace(check.finding, fact=f"{check.finding.fact} {cause}"))


def _excluded(problem: Problem) -> Iterator[tuple[Term, int, int]]:
    """Each instrument that is no regressor, with the number of its set and its place in that."""
    regressors = problem.formula.regressors
    for k, each in enumerate(problem.formula.instruments):
        for term in each.terms:
            is_regressor = any(is_lag_of(r, term, each.lags, problem.learned) for r in regressors)
            if not is_regressor and term.label in problem.set_names[k]:
                yield term, k, problem.set_names[k].index(term.label)


def _wildest_entity(problem: Problem, in_set: int, place: int) -> str | None:
    """The entity with most of an instrument's variance, if a few values make that up."""
    observed, values = problem.design.observed, problem.design.sets[in_set].lags[0].read()[:, place]
    middle = np.nanmedian(np.where(observed, values, np.nan), axis=1, keepdims=True)
    squares = (values - middle) ** 2 * observed
    ordered = np.sort(squares[observed])
    is_wild = ordered[-math.ceil(limits.FEW_CELLS * len(ordered)) :].sum() > 0.9 * ordered.sum()
    return show(problem.grid.entities[squares.sum(axis=1).argmax()]) if is_wild else None


def _strength_in_logs(solution: Solution, term: Term, in_set: int, place: int) -> Check | None:
    """None unless the instrument is a plain column that is positive wherever it is read."""
    design = solution.design.with_period_effects()
    sets, arrays = list(design.sets), design.sets[in_set]
    values = arrays.lags[0].values.copy()
    is_plain = isinstance(term.variables[0], Column) and len(term.variables) == 1
    if (
        arrays.sources
        or not is_plain
        or (values[:, place][design.cells_read(arrays.lags)] <= 0).any()
    ):
        return None
    values[:, place] = np.log(np.where(values[:, place] > 0, values[:, place], 1.0))
    sets[in_set] = replace(arrays, lags=tuple(replace(lag, values=values) for lag in arrays.lags))
    design = replace(design, sets=tuple(sets))
    if time_effects := solution.method.time_effects:
        design = design.without_period_effects(time_effects is True)
    try:
        return _strength(refit(solution, replace(solution.problem, design=design), vcov=MEAN_GROUP))
    except DcpanelError:
        return None


def _validity(solution: Solution) -> Check:
    if solution.common:
        return _hansen(solution)
    tests = solution.instrument_tests
    pvals = special.chdtrc(tests.restrictions, tests.score_stats)[np.isfinite(tests.score_stats)]
    if len(pvals) == 0:
        return Check.untested(_VALIDITY, "No instrument is left over to test the others with.")
    rejected, tested = int((pvals < 0.05).sum()), len(pvals)
    fact = (
        f"The instruments are rejected in {rejected} of {counted(tested, 'entity')} "
        f"({0.05 * tested:.1f} by chance)."
    )
    by_chance = special.bdtrik(0.999, tested, 0.05) + 1
    limit = max(limits.REJECTING * tested, by_chance)
    if rejected <= limit:
        fact += f" The check allows up to {int(limit)}."
    return Check.measured(_VALIDITY, rejected / limit, Finding(fact))


def _hansen(solution: Solution) -> Check:
    test = solution.j_stat
    assert test is not None
    if test.reason:
        return Check.untested(_VALIDITY, test.reason)
    if solution.problem.market_names and solution.has_dependence:
        return Check.untested(
            _VALIDITY, "Hansen's J is not valid with market terms and shared errors."
        )
    fact = f"Hansen's J is {test.stat:.1f} on {test.df} df (p = {test.pval:.3f})."
    return Check.measured(_VALIDITY, test.stat / special.chdtri(test.df, 0.01), Finding(fact))


def _number(solution: Solution) -> Check:
    design, sets = solution.design, solution.problem.formula.instruments
    if solution.common:
        room, unit = float(len(design.counts)), "entities"
    else:
        used = design.intercept + solution.defactoring.second.count + design.n_averages
        room, unit = np.median(design.counts) - used, "usable periods per entity"
    fact = f"The fit has {counted(solution.n_instruments, 'instrument')} and {room:,.0f} {unit}."
    ratio = solution.n_instruments / room / limits.INSTRUMENTS
    variables = sum(each.lags[0].count for each in design.sets)
    common = design.market.count + design.market_lags.count
    # A regressor that is exogenous through the lags must stay so.
    exogenous = set(solution.problem.own_names) - set(solution.problem.instrumented)
    held_now = {name for names in solution.problem.set_names for name in names}
    for lags in range(min(each.lags for each in sets) - 1, -1, -1):
        count = common + variables * (lags + 1)
        if (
            exogenous <= held_now
            and len(solution.problem.terms) <= count <= limits.INSTRUMENTS * room
        ):
            return Check.measured(_NUMBER, ratio, curable(fact, {"lags": lags}))
    return Check.measured(
        _NUMBER, ratio, Finding(fact, "Use fewer instruments, or fewer market terms.")
    )
