"""Do enough entities, and enough periods, carry each coefficient for its standard error to hold?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from dcpanel.checks import limits
from dcpanel.checks.verdict import FEW_ENTITIES, FEW_PERIODS, Check
from dcpanel.engine.covariance.few_entities import Clusters
from dcpanel.engine.covariance.persistence import beyond_correction, slow_beside_errors
from dcpanel.engine.covariance.two_way import cosine_count
from dcpanel.inference.exposures import Exposures
from dcpanel.inference.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import INTERCEPT
from dcpanel.support.findings import Finding, caution
from dcpanel.support.wording import listing


def has_periods_for_two_way(periods: int) -> bool:
    """Two-way errors need periods, as clustered ones need entities."""
    return bool(cosine_count(periods) >= limits.FEWEST_FREQUENCIES)


def few_periods(terms: Sequence[str]) -> Iterator[Check]:
    """For two-way errors, of which those of `terms` borrow from other periods."""
    if slopes := [term for term in terms if term != INTERCEPT]:
        fact = (
            f"Few periods carry {listing(slopes, 3)}, so the standard error allows at least for "
            "the noise of the other periods. It is still too small if these few were noisier."
        )
        yield Check.passing(FEW_PERIODS, fact, slopes[0])


def slow_terms(solution: Solution) -> Iterator[Check]:
    """A slow series has few independent periods, and a short panel has no others to borrow."""
    problem = solution.problem
    is_slow = beyond_correction(problem.design, solution.resids)
    terms = [name for name, slow in zip(problem.market_names, is_slow, strict=True) if slow]
    terms = [name for name in terms if name in problem.slopes and name not in problem.supplied]
    if terms and solution.cd_of(solution.with_gaps(solution.resids)).stat > limits.LARGE_CD:
        fact = (
            f"In {len(problem.periods)} periods, a series as slow as {listing(terms, 3)} cannot be "
            "told from the slow error that the entities share. Its standard error may be far too "
            "small, even if it is two-way."
        )
        remedy = f"No option fixes that. You need more periods{_or_changes(solution)}."
        yield Check.failing(FEW_PERIODS, Finding(fact, remedy, terms[0]))


def slow_in_entities(solution: Solution) -> list[Finding]:
    """A caution for the entities' own two-way errors, where regressor and error are both slow."""
    problem = solution.problem
    is_slow = slow_beside_errors(problem.design, solution.resids)
    terms = [name for name, slow in zip(problem.terms, is_slow, strict=True) if slow]
    if not (terms := [name for name in terms if name in solution.varying]):
        return []
    fact = (
        f"An entity's own standard error for {listing(terms, 3)} may be far too small, because its "
        "errors move as slowly as that regressor does."
    )
    return [caution(fact, f"Rely on means over entities{_or_changes(solution)}.", terms[0])]


def _or_changes(solution: Solution) -> str:
    return "" if LagStructure(solution.problem).is_in_changes else ", or fit the model in changes"


def few_entities(
    exposures: Exposures,
    pooled: Clusters | None = None,
    *,
    is_corrected: bool,
    name: str = FEW_ENTITIES,
    where: str = "",
) -> Iterator[Check]:
    """A row for each slope that few entities carry. Unless they are `pooled`, these are means.

    `where` names a group.
    """
    clusters = pooled or exposures.clusters
    for k, term in enumerate(exposures.terms):
        count, widening = clusters.count[k], clusters.widening[k]
        if term == INTERCEPT or widening == 1 or not count:
            continue
        if count < limits.ONE_ENTITY:
            entity = exposures.attributes.name_of(int(clusters.heaviest[k]))
            fact = (
                f"The estimate of {term}{where} rests on {entity} nearly alone, so no standard "
                "error that compares entities is valid."
            )
            remedy = "No option fixes that. Report the estimate without a standard error."
            yield Check.failing(name, Finding(fact, remedy, term))
            continue
        fact = f"The estimate of {term}{where} rests on about {count:.0f} entities"
        if is_corrected:
            yield Check.passing(name, f"{fact}, which its standard error allows for.", term)
            continue
        ratio = widening / limits.WIDENING
        if ratio > 1:
            fact += f", so its interval should be {widening:.1f} times as wide."
        else:
            fact += f", which is enough. The correction for that is only {widening - 1:.0%}."
        yield Check.measured(
            name, ratio, Finding(fact, "Multiply its standard error by that.", term)
        )
