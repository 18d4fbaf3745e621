"""Are the standard errors too small, because the entities share a part of their errors?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.errors.carriers import (
    few_entities,
    few_periods,
    has_periods_for_two_way,
    slow_terms,
)
from dcpanel.checks.remedies import TWO_WAY
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import SHARED_ERRORS, Check
from dcpanel.engine.covariance.two_way import chance_widening
from dcpanel.inference.hypothesis import HypothesisTest, cd_label
from dcpanel.inference.solution import Solution
from dcpanel.presets import ONE_WAY, PAPER
from dcpanel.support.findings import Finding, advising, curable


def standard_errors(trial: Trial) -> Iterator[Check]:
    """The rows on shared errors, few periods and few entities."""
    solution = trial.solution
    yield from slow_terms(solution)
    is_corrected = solution.clusters is not None or solution.exposures.is_corrected
    if solution.two_way:
        yield allows_for_shared_errors()
        yield from few_periods(solution.few_periods)
        if is_corrected:
            yield from few_entities(solution.exposures, solution.clusters, is_corrected=True)
    elif trial.method.preset == PAPER:
        yield assumes_independence()
        counted = trial.with_options(vcov=ONE_WAY).solution if solution.common else solution
        yield from few_entities(solution.exposures, counted.clusters, is_corrected=False)
    else:
        other, is_one_way = trial.with_options(**TWO_WAY).solution, trial.method.vcov == ONE_WAY
        yield from few_entities(solution.exposures, other.clusters, is_corrected=is_one_way)
        yield from against_two_way(solution, other, is_one_way)


def market_meets_shared_errors(solution: Solution) -> bool:
    """A market term is the same in all entities, so comparing them cannot see such an error."""
    if set(solution.problem.market_names).isdisjoint(solution.problem.slopes):
        return False
    return bool(solution.cd_of(solution.with_gaps(solution.resids)).stat > limits.LARGE_CD)


def against_two_way(solution: Solution, other: Solution, allows_for_few: bool) -> Iterator[Check]:
    """The row on shared errors. `other` is the same fit with two-way errors."""
    slopes, cd = _exposed_to_shared_errors(solution)
    if not slopes:
        return
    plain = solution.cov
    if not allows_for_few:  # two-way errors do, and that is no sign of shared errors
        plain = (other.clusters or other.exposures.clusters).widened(plain)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = other.std_errors / np.sqrt(np.maximum(plain.diagonal(), 0))
    by_term = dict(zip(other.exposures.terms, ratios, strict=True))
    widened = {term: by_term[term] for term in slopes if not np.isnan(by_term[term])}
    check = _shared_errors(widened, cd, other.frequencies, other.few_periods)
    is_long = has_periods_for_two_way(len(solution.problem.periods))
    yield check if is_long else _in_a_short_panel(check, solution)


def _exposed_to_shared_errors(solution: Solution) -> tuple[list[str], HypothesisTest | None]:
    """Those slopes, and the CD statistic of the errors that reach them."""
    problem = solution.problem
    if problem.design.averages is None:
        return problem.slopes, solution.valid_cd
    # The averages take the shared error out of every slope but those on the market terms.
    if problem.market_names:
        return problem.market_names, solution.cd_of(solution.with_gaps(solution.resids))
    return solution.varying, None


def _in_a_short_panel(check: Check, solution: Solution) -> Check:
    problem = solution.problem
    remedy = f"Two-way errors need more than {problem.design.observed.shape[1]} periods."
    if not (problem.market_names or solution.removes_factors):
        remedy += " time_effects=True removes the part that is the same for all entities."
    return replace(check, finding=advising(check.finding, remedy))


def independence(solution: Solution) -> Check:
    """For an estimator whose standard errors cannot allow for errors that entities share."""
    test = solution.valid_cd
    if test.reason:
        return Check.untested(SHARED_ERRORS, test.reason)
    if solution.removes_factors and abs(test.stat) <= limits.LARGE_CD:
        return Check.untested(
            SHARED_ERRORS, "After time effects, the test for shared errors has little power."
        )
    figure = f"{cd_label(test)} = {test.stat:.1f}"
    fact = f"The standard errors take entities to be independent, and {figure}."
    if abs(test.stat) > limits.LARGE_CD:
        fact = f"Residuals correlate across entities ({figure}), which the standard errors ignore."
    remedy = 'No option fixes that. Use estimator="cce", then long_run(by_entity=True).'
    return Check.measured(SHARED_ERRORS, abs(test.stat) / limits.LARGE_CD, Finding(fact, remedy))


def _shared_errors(
    widened: dict[str, float], test: HypothesisTest | None, frequencies: int, few: Sequence[str]
) -> Check:
    """`widened` is what shared errors do to each term. `few` are those that few periods carry."""
    if not widened:
        return Check.untested(SHARED_ERRORS, "There is no standard error to compare.")
    cd = 0.0 if test is None else test.stat
    term, widening = max(widened.items(), key=lambda pair: pair[1])
    # Two-way errors rest on few frequencies, and are often larger by chance alone.
    limit = max(chance_widening(frequencies), limits.WIDENING)
    if cd > limits.LARGE_CD:
        limit = limits.SOME_WIDENING
    elif cd > 1.96 and frequencies >= limits.FEWEST_FREQUENCIES:
        limit = limits.WIDENING

    if widening > limit:
        fact = f"Two-way errors are up to {widening:.2f} times as large ({term})."
        fact += " Few periods carry that term." if term in few else ""
        if test is not None and cd > 1.96:
            figure = f"{cd_label(test)} = {cd:.1f}"
            fact = f"Residuals correlate across entities ({figure}). {fact}"
    elif widening > limits.WIDENING:
        fact = "Two-way errors are larger, but by no more than chance allows in these periods."
    else:
        fact = f"Two-way errors would be at most {max(widening - 1, 0):.0%} larger."
    check = Check.measured(SHARED_ERRORS, widening / limit, curable(fact, TWO_WAY))
    # The entities of a group can share an error that cancels in the overall mean.
    return replace(check, fails_in_groups=bool(cd > limits.LARGE_CD))


def allows_for_shared_errors() -> Check:
    """The row of a result whose standard errors are two-way already."""
    return Check.passing(SHARED_ERRORS, "The standard errors are two-way, so they allow for them.")


def assumes_independence() -> Check:
    reason = "These standard errors take the entities to be many, and independent."
    return Check.untested(SHARED_ERRORS, reason)
