"""Are the instruments strong enough, valid, and few enough?"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.checks import limits
from dcpanel.checks.instrument_trials import excluded_instruments
from dcpanel.checks.sampling import TooClose, sampled
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import FAILED, PASSED, Check, as_one_row
from dcpanel.engine.fits.pooled import pooled_conditional_f
from dcpanel.engine.statistics.diagnostics import InstrumentTests
from dcpanel.inference.solution import Solution
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, advising, curable
from dcpanel.support.wording import counted

_STRENGTH, _VALIDITY, _NUMBER = "identification", "overidentification", "number of instruments"


def instruments(trial: Trial) -> Iterator[Check]:
    strength = sampled(trial, partial(_clearly_strong, trial)) or _identification(trial)
    is_weak = strength is not None and strength.failed
    if strength is not None:
        yield strength
    validity = sampled(trial, _clearly_valid) or _validity(trial.solution)
    if validity.failed:
        yield _with_suspect(validity, trial)
    elif is_weak and validity.passed:
        yield Check.untested(_VALIDITY, "The test has no power while a term is not identified.")
    else:
        yield validity
    yield _number(trial.solution)


def _clearly_strong(trial: Trial, sample: Trial) -> Check:
    """Raises `TooClose` unless the `sample` passes with room to spare."""
    if trial.solution.common or not trial.problem.instrumented:
        raise TooClose
    tests = sample.solution.instrument_tests
    if not np.isfinite(tests.f_stats).all() or _left_behind(tests, limits.NEARLY_STRONG).any():
        raise TooClose
    needed = _least_f(len(trial.design.counts), np.median(tests.excess, axis=0))
    lows, medians = np.quantile(tests.f_stats, [limits.BELOW_THE_MEDIAN, 0.5], axis=0)
    wild = (each.wildest_entity() for each in excluded_instruments(trial))
    is_strong = (needed - 1 < limits.NEARLY_WEAK * (lows - 1)).all()
    if not (is_strong or ((needed < lows).all() and not any(wild))):
        raise TooClose
    ratios = (needed - 1) / (medians - 1)
    term, median = trial.problem.instrumented[ratios.argmax()], medians[ratios.argmax()]
    fact = f"The median first-stage F of {term} is {median:.2f}."
    return Check.measured(_STRENGTH, ratios.max(), Finding(fact, term=term))


def _clearly_valid(sample: Trial) -> Check:
    if sample.solution.common:
        raise TooClose
    check = _validity(sample.solution)
    if not (check.passed and check.ratio < limits.FEW_REJECTING / limits.REJECTING):
        raise TooClose
    return check


def _identification(trial: Trial) -> Check | None:
    """None if no term is instrumented."""
    weakest = _strength(trial.solution)
    if weakest is not None and weakest.passed and (some := list(_weak_in_some(trial))):
        return as_one_row(some)
    if weakest is None or weakest.ratio < limits.NEARLY_WEAK:
        return weakest
    if in_logs := _better_in_logs(weakest, trial):
        return in_logs
    if not weakest.failed:
        return weakest
    if trial.solution.common:
        check = weakest
        remedy = f"No option fixes that. You need a stronger instrument for {check.finding.term}."
    else:
        check = as_one_row(list(_where_it_matters(trial)))
        remedy = (
            f"You need a stronger instrument for {check.finding.term}, or a pooled fit if the "
            "entities' slopes are equal."
        )
    return replace(check, finding=advising(check.finding, remedy))


def _left_behind(tests: InstrumentTests, median: float) -> BoolArray:
    """By entity and term, an F that chance could give although the typical one exceeds `median`.

    Among F that are all low, the lowest go with their estimates' errors, and so tell nothing.
    """
    is_chance = special.fdtrc(tests.excess, tests.spare[:, None], tests.f_stats) > 0.05
    return np.asarray(is_chance & (np.median(np.nan_to_num(tests.f_stats), axis=0) > median))


def _weak_in_some(trial: Trial) -> Iterator[Check]:
    """The median F hides a minority without a first stage, which keeps least squares' bias."""
    solution, problem = trial.solution, trial.problem
    if solution.common:
        return
    is_weak = _left_behind(solution.instrument_tests, limits.POOLED_F)
    for term, weak in zip(problem.instrumented, is_weak.T, strict=True):
        own = pd.Series(solution.exposures.averaged[:, problem.typed_order.index(term)])
        if min(own[weak].count(), own[~weak].count()) < limits.FEWEST_WEAK:
            continue
        noise = own[weak].count() / own.count() * np.hypot(own[weak].sem(), own[~weak].sem())
        move = trial.move(term, own[~weak].mean() - own.mean(), noise)
        if (ratio := move.ratio(limits.OTHER_MOVE)) > 1:
            fact = (
                f"The instruments predict {term} no better than chance in "
                f"{counted(weak.sum(), 'entity')}. Without those, {move}."
            )
            remedy = "Leave out the entities whose F in .first_stage() is not significant."
            yield Check.measured(_STRENGTH, ratio, Finding(fact, remedy, term))


def _strength(solution: Solution) -> Check | None:
    """The weakest instrumented term's row; None if no term is instrumented."""
    if not solution.problem.instrumented:
        return None
    rows = list(_pooled_strength(solution) if solution.common else _entities_strength(solution))
    if not rows:
        return Check.untested(_STRENGTH, "No first-stage F can be computed.")
    return as_one_row(rows)


def _where_it_matters(trial: Trial) -> Iterator[Check]:
    """Weak instruments leave a part of least squares' bias, which is harmless if that is small.

    2SLS leaves more of it than Fuller's estimator does, so their distance shows its size. With
    hopeless instruments both are least squares, and it shows nothing.
    """
    solution = trial.solution
    other = trial.with_options(iv="2sls" if solution.fuller else "fuller", vcov="mean_group")
    gaps = {m.term: m.size for m in trial.moves_to(other, trial.problem.instrumented)}
    for row in _entities_strength(solution):
        term = row.finding.term or ""
        if row.failed and row.ratio < limits.HOPELESS and gaps.get(term, np.inf) < limits.HARMLESS:
            fact = f"{row.finding.fact} But 2SLS and Fuller's estimator agree on it."
            row = replace(row, status=PASSED, finding=Finding(fact, term=term))
        yield row


def _least_f(entities: int, df: FloatArray) -> FloatArray:
    """Fuller's estimator holds while df (F - 1) is large against about the root of df.

    What bias it keeps falls exponentially in that ratio, and the standard error with root N.
    The constants were fitted by simulation.
    """
    return 1 + max(2.1, 0.66 * np.log(entities) - 0.6) * np.sqrt(df + 5) / np.maximum(df, 1)


def _entities_strength(solution: Solution) -> Iterator[Check]:
    tests = solution.instrument_tests
    needed = _least_f(len(tests.f_stats), np.median(tests.excess, axis=0))
    for term, stats, limit in zip(
        solution.problem.instrumented, tests.f_stats.T, needed, strict=True
    ):
        if np.isnan(stats).all():
            continue
        median = np.nanmedian(stats)
        only = "only " if median < limit else ""
        finding = Finding(f"The median first-stage F of {term} is {only}{median:.2f}.", term=term)
        yield Check.measured(_STRENGTH, (limit - 1) / max(median - 1, 0.02), finding)


def _pooled_strength(solution: Solution) -> Iterator[Check]:
    problem = solution.problem
    statistics = pooled_conditional_f(problem.design, solution.defactoring)
    for term in problem.instrumented:
        if not np.isnan(statistic := statistics[problem.names.index(term)]):
            fact = f"The pooled first-stage F of {term} is {statistic:,.1f}."
            yield Check.measured(
                _STRENGTH, limits.POOLED_F / max(statistic, 0.1), Finding(fact, term=term)
            )


def _better_in_logs(check: Check, trial: Trial) -> Check | None:
    """A failure that names an instrument whose log does better, or which is wild, if any is."""
    found = None
    for instrument in excluded_instruments(trial):
        name, term, entity = instrument.name, check.finding.term, instrument.wildest_entity()
        if not (entity or check.failed):
            continue
        wild = f"A few huge values, above all in {entity}, make up most of {name}'s variance."
        logged = instrument.in_logs()
        after = _strength(logged.solution) if logged else None
        if after and after.passed and after.ratio < check.ratio / limits.CLEARLY_STRONGER:
            cause = wild if entity else f"The log of {name} is a stronger instrument."
            finding = curable(
                f"{check.finding.fact} {cause}", {"formula": instrument.formula_in_logs()}, term
            )
            return replace(check, status=FAILED, finding=finding)
        if entity and check.failed and found is None:
            remedy = f"Check {name} for bad values. If it has none, add a stronger instrument."
            found = replace(check, finding=Finding(f"{check.finding.fact} {wild}", remedy, term))
    return found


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
    if solution.problem.market_names and solution.dependence():
        return Check.untested(
            _VALIDITY, "Hansen's J is not valid with market terms and shared errors."
        )
    fact = f"Hansen's J is {test.stat:.1f} on {test.df} df (p = {test.pval:.3f})."
    return Check.measured(_VALIDITY, test.stat / special.chdtri(test.df, 0.01), Finding(fact))


def _with_suspect(check: Check, trial: Trial) -> Check:
    """An instrument stands out if it is the only one without which the test passes.

    Whether it is the invalid one, or the only valid one, is for the user to judge.
    """
    suspects = []
    for instrument in excluded_instruments(trial):
        if (other := instrument.dropped()) is None:
            continue
        validity = _validity(other.solution)
        if validity.passed:
            strength = _strength(other.solution)
            if strength is None or not strength.failed:
                suspects.append(instrument.name)
    fact = check.finding.fact
    if len(suspects) == 1:
        fact += f" Without {suspects[0]} the test passes."
        remedy = f"Drop {suspects[0]}, or make it a regressor too if it acts directly."
    else:
        other_cause = "the model may lack a lag" if trial.solution.varying else "slopes may differ"
        remedy = f"No single instrument stands out. Several may be invalid, or {other_cause}."
    return replace(check, finding=Finding(fact, remedy))


def _number(solution: Solution) -> Check:
    design, sets = solution.problem.design, solution.problem.formula.instruments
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
