"""The checks of errors and dynamics, for any estimator. docs/checks.md has the limits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.checks.identification import single_series
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import (
    LARGE_CD,
    SHARED_ERRORS,
    TWO_WAY,
    Check,
    allows_for_shared_errors,
    shared_errors_check,
)
from dcpanel.errors import DcpanelError
from dcpanel.inference import diagnostics
from dcpanel.inference.solution import Solution
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.support.findings import Finding, advising
from dcpanel.support.wording import counted

ROBUST = {"preset": "robust"}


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
    if solution.removes_factors and abs(test.stat) <= LARGE_CD:
        return Check.untested(
            SHARED_ERRORS, "After time effects, the test for shared errors has little power."
        )
    figure = f"{'weighted CD' if solution.removes_factors else 'CD'} = {test.stat:.1f}"
    fact = f"The standard errors take entities to be independent, and {figure}."
    if abs(test.stat) > LARGE_CD:
        fact = f"Residuals correlate across entities ({figure}), which the standard errors ignore."
    remedy = 'No option fixes that. Use estimator="cce", then long_run(by_entity=True).'
    return Check(SHARED_ERRORS, abs(test.stat) / LARGE_CD, Finding(fact, remedy))


def dominance(solution: Solution) -> Iterator[Check]:
    problem = solution.problem
    is_stated = any("standardize" in each.stated for each in problem.formula.instruments)
    is_untried = all(each.rule.standardize != "entity" for each in problem.design.sets)
    for finding in single_series(problem, solution.defactoring):
        cured = advising(finding, {"standardize": "entity"}) if is_untried else finding
        yield Check("dominant series", 2, cured, in_preset=is_untried and not is_stated)
    if solution.varying:
        yield from solution.exposures.dominance()


def dynamics(solution: Solution) -> Iterator[Check]:
    name, problem = "stable dynamics", solution.problem
    try:
        model = Dynamics(problem)
        if not (model.lags or model.feedback):
            return
        root = model.largest_root(pd.Series(solution.params, problem.typed_order))
    except DcpanelError as error:
        yield Check.untested(name, str(error))
        return
    fact, ratio = f"The average dynamics have a largest root of {root:.3f}", root + 1e-9
    if solution.varying and not model.feedback:
        moduli, errors = diagnostics.entity_roots(model, solution.exposures)
        explosive = int(np.sum(moduli - 1 > special.ndtri(0.99) * errors))
        tested = int(np.isfinite(moduli).sum())
        fact += f"; {explosive} of {counted(tested, 'entity')} are clearly explosive"
        ratio = max(ratio, explosive / (1 + 0.1 * tested))
    remedy = "Put D. on both sides to model changes, or drop the entities that .stability() names."
    if solution.jackknifed:
        remedy = f"The jackknife can overshoot near a unit root. {remedy}"
    yield Check(name, ratio, Finding(f"{fact}.", remedy))


def with_one_preset(checks: Sequence[Check], overruled: Mapping[str, Any] | None) -> list[Check]:
    """Where the preset cures several failures, it is the one remedy for them all.

    `overruled` has the preset's values for the options that the user stated otherwise, and is
    None if the fit has the preset already.
    """
    if overruled is None:
        return list(checks)
    curing = [check for check in checks if check.failed and check.in_preset]
    own = [dict(check.finding.update) for check in curing]
    with_more = [update for update in own if ROBUST.items() <= update.items()]
    if not with_more and len({check.name for check in curing}) < 2:
        return list(checks)
    update = {**(with_more[0] if with_more else ROBUST), **overruled}

    return [replace(c, finding=advising(c.finding, update)) if c in curing else c for c in checks]
