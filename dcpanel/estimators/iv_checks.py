"""The checks of instruments. docs/inference.md says how the limits were set."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from dcpanel.engine.pooled import pooled_conditional_f
from dcpanel.estimators.checks import moves
from dcpanel.findings import Finding
from dcpanel.results import diagnostics
from dcpanel.results.checks import Check
from dcpanel.results.solution import Solution
from dcpanel.wording import counted

BIAS = 0.5  # in standard errors
_REJECTING = 0.2
_INSTRUMENTS = 0.5  # per period, or per entity if the slopes are pooled
_POOLED_F = 10.0
_FEWER = "Lower lags in instruments(), or use fewer instruments."
_STRONGER = "Add an instrument that predicts {0}, or, if it is exogenous, put {0} in instruments()."
_EXCLUSION = "If an instrument affects the outcome directly, make it a regressor too, or drop it."


def bias(solution: Solution, fuller: Callable[[], Solution]) -> Iterator[Check]:
    """Every entity's 2SLS leans the same way, so the mean keeps the bias and loses the variance."""
    problem = solution.problem
    if solution.fuller or not problem.instrumented:
        return
    for term, ratio, move in moves(solution, fuller(), problem.slopes, BIAS):
        if ratio > 1 or term in problem.instrumented:
            biased = "2SLS is biased. " if ratio > 1 else ""
            finding = Finding(f"{biased}By Fuller's estimator, {move}.", 'Set iv="fuller".', term)
            # The other terms only inherit the bias, so they come last.
            ratio = ratio if term in problem.instrumented else 1.001
            yield Check("bias of 2SLS", ratio, finding, in_preset=True)


def strength(solution: Solution) -> Iterator[Check]:
    """Fuller's estimator holds while df (F - 1) is large against about the root of df.

    What bias it keeps falls exponentially in that ratio, and the standard error with root N.
    """
    tests = diagnostics.first_stage(solution)
    needed = max(2.1, 0.66 * np.log(len(tests.stat)) - 0.6)
    for term in solution.problem.instrumented:
        median, df = tests.stat[term].median(), tests.df[term].median()
        if np.isnan(median):
            continue
        limit = 1 + needed * np.sqrt(df + 5) / max(df, 1)
        fact = f"The median first-stage F of {term} is {median:.2f}"
        if median < limit:
            fact += f": at {limit:.2f} or less, no estimator here is reliable"
        finding = Finding(f"{fact}.", _STRONGER.format(term), term)
        yield Check("identification", (limit - 1) / max(median - 1, 0.02), finding)


def validity(solution: Solution) -> Iterator[Check]:
    pvals = diagnostics.overid_test(solution).pval.dropna()
    if pvals.empty:
        return
    rejected, tested = int((pvals < 0.05).sum()), len(pvals)
    fact = (
        f"The overidentification test rejects at 5% in {rejected} of {counted(tested, 'entity')}, "
        f"against {0.05 * tested:.1f} by chance."
    )
    by_chance = special.bdtrik(0.999, tested, 0.05) + 1
    ratio = rejected / max(_REJECTING * tested, by_chance)
    yield Check("overidentification", ratio, Finding(fact, _EXCLUSION))


def number(solution: Solution) -> Iterator[Check]:
    design = solution.problem.design
    periods = np.median(design.counts) - design.intercept - solution.defactoring.second.count
    periods -= design.averages.count if design.averages else 0
    fact = (
        f"It has {counted(solution.n_instruments, 'instrument')} and {periods:,.0f} free periods."
    )
    ratio = solution.n_instruments / periods / _INSTRUMENTS
    yield Check("number of instruments", ratio, Finding(fact, _FEWER))


def pooled(solution: Solution) -> Iterator[Check]:
    problem, test = solution.problem, solution.j_stat
    statistics = pooled_conditional_f(problem.design, solution.defactoring)
    for term in problem.instrumented:
        if not np.isnan(statistic := statistics[problem.names.index(term)]):
            fact = f"The pooled first-stage F of {term} is {statistic:,.1f}."
            finding = Finding(fact, _STRONGER.format(term), term)
            yield Check("identification", _POOLED_F / max(statistic, 0.1), finding)
    # J takes the entities to be independent, which market terms and a shared error undo.
    if test and not test.reason and not (problem.market_names and solution.dependence()):
        fact = f"Hansen's J is {test.stat:.1f} on {test.df} df (p = {test.pval:.3f})."
        remedy = f'If slopes differ, use estimator="mg". {_EXCLUSION}'
        ratio = test.stat / special.chdtri(test.df, 0.01)
        yield Check("overidentification", ratio, Finding(fact, remedy))
    entities = len(problem.grid.entities)
    fact = f"It has {counted(solution.n_instruments, 'instrument')} and {entities:,} entities."
    ratio = solution.n_instruments / entities / _INSTRUMENTS
    yield Check("number of instruments", ratio, Finding(fact, _FEWER))
