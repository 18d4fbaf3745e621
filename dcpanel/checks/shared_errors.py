"""Are the standard errors too small, because the entities share a part of their errors?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.remedies import TWO_WAY
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import SHARED_ERRORS, Check
from dcpanel.engine.covariance.two_way import chance_widening
from dcpanel.inference.solution import Solution
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding, curable


def shared_errors(trial: Trial) -> Iterator[Check]:
    solution, problem = trial.solution, trial.problem
    if solution.two_way:
        yield allows_for_shared_errors()
        return
    slopes, cd = problem.slopes, solution.cd.stat
    if problem.design.averages is not None:
        # The averages take the shared error out of every slope but those on the market terms.
        if problem.market_names:
            slopes = problem.market_names
            cd = solution.cd_of(solution.with_gaps(solution.resids)).stat
        else:
            slopes, cd = solution.varying, 0.0
    if slopes:
        other = trial.with_options(**TWO_WAY).solution
        positions = [problem.typed_order.index(name) for name in slopes]
        plain, two_way = solution.cov.diagonal()[positions], other.cov.diagonal()[positions]
        yield shared_errors_check(slopes, plain, two_way, cd, other.frequencies)


def independence(solution: Solution) -> Check:
    """For an estimator whose standard errors cannot allow for errors that entities share."""
    test = solution.valid_cd
    if test.reason:
        return Check.untested(SHARED_ERRORS, test.reason)
    if solution.removes_factors and abs(test.stat) <= limits.LARGE_CD:
        return Check.untested(
            SHARED_ERRORS, "After time effects, the test for shared errors has little power."
        )
    figure = f"{'weighted CD' if solution.removes_factors else 'CD'} = {test.stat:.1f}"
    fact = f"The standard errors take entities to be independent, and {figure}."
    if abs(test.stat) > limits.LARGE_CD:
        fact = f"Residuals correlate across entities ({figure}), which the standard errors ignore."
    remedy = 'No option fixes that. Use estimator="cce", then long_run(by_entity=True).'
    return Check.measured(SHARED_ERRORS, abs(test.stat) / limits.LARGE_CD, Finding(fact, remedy))


def shared_errors_check(
    terms: Sequence[str], plain: FloatArray, two_way: FloatArray, cd: float, frequencies: int
) -> Check:
    """From the two kinds of variance of the `terms`, and the residuals' CD statistic."""
    with np.errstate(divide="ignore", invalid="ignore"):
        widenings = np.sqrt(np.maximum(two_way, 0) / np.maximum(plain, 0))
    if np.isnan(widenings).all():
        return Check.untested(SHARED_ERRORS, "There is no standard error to compare.")
    widest = int(np.nanargmax(widenings))
    fact = f"Two-way errors are up to {widenings[widest]:.2f} times as large ({terms[widest]})."
    if cd > 1.96:
        fact = f"Residuals correlate across entities (CD = {cd:.1f}). {fact}"
        limit = limits.SOME_WIDENING if cd > limits.LARGE_CD else limits.WIDENING
    else:  # two-way errors rest on few frequencies, and are often larger by chance alone
        limit = max(chance_widening(frequencies), limits.WIDENING)
    # The entities of a group can share an error that cancels in the overall mean.
    finding, ratio = curable(fact, TWO_WAY), widenings[widest] / limit
    check = Check.measured(SHARED_ERRORS, ratio, finding, in_preset=True)
    return replace(check, fails_in_groups=bool(cd > limits.LARGE_CD))


def allows_for_shared_errors() -> Check:
    """The row of a result whose standard errors are two-way already."""
    return Check.passing(SHARED_ERRORS, "The standard errors are two-way, so they allow for them.")
