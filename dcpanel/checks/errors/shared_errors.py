"""Are the standard errors too small, because the entities share a part of their errors?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.errors.carriers import can_advise_two_way, few_entities, few_periods, slow_terms
from dcpanel.checks.remedies import TWO_WAY
from dcpanel.checks.sampling import TooClose, sampled
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import SHARED_ERRORS, Check
from dcpanel.engine.covariance.few_entities import Clusters
from dcpanel.engine.covariance.two_way import chance_widening
from dcpanel.inference.exposures import Exposures
from dcpanel.inference.hypothesis import HypothesisTest, cd_label
from dcpanel.inference.solution import Solution
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding, advising, curable


def standard_errors(trial: Trial) -> Iterator[Check]:
    """The rows on shared errors, few periods and few entities."""
    solution = trial.solution
    yield from slow_terms(solution)
    if solution.two_way:
        yield allows_for_shared_errors()
        yield from few_periods(solution.few_periods)
        if solution.clusters or solution.exposures.is_corrected:  # else an earlier release made it
            yield from few_entities(solution.exposures, solution.clusters, is_corrected=True)
        return
    if is_worth_sampling(trial) and (shared := sampled(trial, partial(_clearly_shared, solution))):
        yield from few_entities(solution.exposures, is_corrected=False)
        yield shared
        return
    other = trial.with_options(**TWO_WAY).solution
    yield from few_entities(solution.exposures, other.clusters, is_corrected=False)
    yield from against_two_way(solution, other)


def is_worth_sampling(trial: Trial) -> bool:
    """A sample can show that entities share errors, but never that they share too little to matter.

    It gives no count of the entities that carry a pooled slope.
    """
    if trial.solution.common or trial.sample is None:
        return False
    slopes, cd = _exposed_to_shared_errors(trial.solution)
    can_speak = bool(slopes) and trial.sample.missed.isdisjoint(slopes)
    return can_speak and cd is not None and cd.stat > limits.LARGE_CD


def _clearly_shared(solution: Solution, sample: Trial) -> Check:
    """What shared errors add to a variance is the same for any number of entities."""
    other, (_, plain) = sample.with_options(**TWO_WAY).solution, sample.solution.exposures.mean()
    slopes, _ = _exposed_to_shared_errors(solution)
    widened = max(widenings(slopes, plain, other.cov, other.exposures).values(), default=1.0)
    if widened <= max(chance_widening(other.frequencies), limits.WIDENING):
        raise TooClose
    return next(against_two_way(solution, replace(other, cov=solution.cov + other.cov - plain)))


def against_two_way(solution: Solution, other: Solution) -> Iterator[Check]:
    """The row on shared errors. `other` is the same fit with two-way errors."""
    slopes, cd = _exposed_to_shared_errors(solution)
    if slopes:
        widened = widenings(slopes, solution.cov, other.cov, other.exposures, other.clusters)
        check = shared_errors(widened, cd, other.frequencies, other.few_periods)
        periods = len(solution.problem.periods)
        yield check if can_advise_two_way(periods) else _in_a_short_panel(check, solution)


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
    return replace(check, finding=advising(check.finding, remedy), in_preset=False)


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


def widenings(
    terms: Sequence[str],
    plain: FloatArray,
    two_way: FloatArray,
    exposures: Exposures,
    pooled: Clusters | None = None,
) -> dict[str, float]:
    """What shared errors alone do to those `terms` that have a standard error.

    Two-way errors allow for few entities as well.
    """
    clusters = pooled or exposures.clusters
    before, after = clusters.widened(plain).diagonal(), two_way.diagonal()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.sqrt(np.maximum(after, 0) / np.maximum(before, 0))
    by_term = dict(zip(exposures.terms, ratios, strict=True))
    return {term: by_term[term] for term in terms if not np.isnan(by_term[term])}


def shared_errors(
    widened: dict[str, float], test: HypothesisTest | None, frequencies: int, few: Sequence[str]
) -> Check:
    """From the `widenings`, the residuals' CD, and the terms that `few` periods carry."""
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
    check = Check.measured(SHARED_ERRORS, widening / limit, curable(fact, TWO_WAY), in_preset=True)
    # The entities of a group can share an error that cancels in the overall mean.
    return replace(check, fails_in_groups=bool(cd > limits.LARGE_CD))


def allows_for_shared_errors() -> Check:
    """The row of a result whose standard errors are two-way already."""
    return Check.passing(SHARED_ERRORS, "The standard errors are two-way, so they allow for them.")
