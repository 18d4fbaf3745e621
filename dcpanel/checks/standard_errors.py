"""Do the standard errors hold? They need enough entities and periods, and the right clusters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.checks import limits
from dcpanel.checks.moves import at_risk, refit
from dcpanel.checks.verdict import (
    CLUSTERING,
    FEW_CLUSTERS,
    FEW_ENTITIES,
    FEW_PERIODS,
    SHARED_ERRORS,
    Check,
)
from dcpanel.engine.covariance.few_entities import Clusters
from dcpanel.engine.covariance.persistence import beyond_correction, slow_beside_errors
from dcpanel.engine.covariance.standard_errors import (
    MEAN_GROUP,
    ONE_WAY,
    TEXTBOOK_KINDS,
    TWO_WAY,
    has_periods_for_two_way,
)
from dcpanel.engine.covariance.two_way import chance_widening
from dcpanel.engine.effects import is_nested
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.method import Method
from dcpanel.estimators.solution import LARGE_CD, Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import INTERCEPT
from dcpanel.presets import PAPER
from dcpanel.support.findings import Finding, caution, curable
from dcpanel.support.wording import arg, listing

ASSUMES_INDEPENDENCE = Check.untested(
    SHARED_ERRORS, "These standard errors take the entities to be many, and independent."
)
_BY_CHANCE = 0.001  # the share of sound fits in which a term may seem to need clustering


def of_the_errors(solution: Solution) -> Iterator[Check]:
    """The rows on shared errors, few periods and few entities."""
    method, exposures = solution.method, solution.exposures
    if not method.estimator.takes("vcov"):
        yield _independence(solution)
        yield from few_entities(exposures, is_corrected=False)
        return
    yield from slow_terms(solution)
    if len(solution.problem.periods) < 2:
        yield Check.untested(SHARED_ERRORS, "One period cannot show them.")
    elif solution.two_way:
        yield from of_two_way_errors(exposures, solution.clusters, solution.few_periods)
    elif is_stated(method):
        yield from _of_stated_errors(solution)
    else:
        is_one_way = method.vcov == ONE_WAY
        yield from few_entities(exposures, solution.clusters, is_corrected=is_one_way)
        if method.preset == PAPER:
            yield ASSUMES_INDEPENDENCE
        else:
            yield from _against_two_way(solution, refit(solution, vcov=TWO_WAY), is_one_way)


def of_two_way_errors(
    exposures: Exposures, pooled: Clusters | None, few: Sequence[str]
) -> Iterator[Check]:
    """`few` are the terms whose errors borrow from other periods."""
    yield Check.passing(SHARED_ERRORS, "The standard errors are two-way, so they allow for them.")
    if slopes := [term for term in few if term != INTERCEPT]:
        fact = (
            f"Few periods carry {listing(slopes, 3)}, so the standard error allows at least for "
            "the noise of the other periods. It is still too small if these few were noisier."
        )
        yield Check.passing(FEW_PERIODS, fact, slopes[0])
    if pooled is not None or exposures.is_corrected:
        yield from few_entities(exposures, pooled, is_corrected=True)


def is_stated(method: Method) -> bool:
    """Whether the errors are a textbook's, or clustered by a column."""
    return method.cluster is not None or method.vcov in TEXTBOOK_KINDS


def _against_two_way(solution: Solution, other: Solution, allows_for_few: bool) -> Iterator[Check]:
    """The row on shared errors. `other` is the same fit with two-way errors."""
    problem, plain = solution.problem, solution.cov
    slopes, cd = problem.slopes, solution.valid_cd.stat
    if problem.design.averages is not None:  # they take that error out of all but the market terms
        slopes = problem.market_names or solution.varying
        cd = solution.cd_of(solution.with_gaps(solution.resids)).stat if problem.market_names else 0
    elif problem.has_period_dummies:  # whose coefficients are the shared errors themselves
        slopes = at_risk(solution)
    if not slopes:
        return
    if not allows_for_few:  # two-way errors do, and that is no sign of shared errors
        plain = (other.clusters or other.exposures.clusters).widened(plain)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = other.std_errors / np.sqrt(np.maximum(plain.diagonal(), 0))
    if (widened := pd.Series(ratios, other.exposures.terms)[slopes].dropna()).empty:
        yield Check.untested(SHARED_ERRORS, "There is no standard error to compare.")
        return
    term, widening = widened.idxmax(), widened.max()
    is_long = has_periods_for_two_way(len(problem.periods))
    # Two-way errors rest on few frequencies, and are often larger by chance alone.
    limit = max(chance_widening(other.frequencies), limits.WIDENING)
    if cd > LARGE_CD:
        limit = limits.SOME_WIDENING
    elif cd > 1.96 and is_long:
        limit = limits.WIDENING

    remedy: str | dict[str, str] = {"vcov": TWO_WAY}
    fact = f"Two-way errors are up to {widening:.2f} times as large ({term})."
    fact += " Few periods carry that term." if term in other.few_periods else ""
    if not is_long:
        fact = f"The standard error of {term} ignores the errors that entities share."
        remedy = f"Two-way errors need more than {len(problem.periods)} periods."
        if not (problem.shared_slopes or solution.removes_factors):
            remedy += (
                f" {arg(time_effects=True)} removes the part that is the same for all entities."
            )
    if widening <= limits.WIDENING and widening <= limit:
        fact = f"Two-way errors would be at most {max(widening - 1, 0):.0%} larger."
    elif widening <= limit:
        fact = "Two-way errors are larger, but by no more than chance allows in these periods."
    elif cd > 1.96:
        fact = f"Residuals correlate across entities ({_cd_name(solution)} = {cd:.1f}). {fact}"
    check = Check.measured(SHARED_ERRORS, widening / limit, Finding(fact)).advising(remedy)
    # The entities of a group can share an error that cancels in the overall mean.
    yield replace(check, fails_in_groups=bool(cd > LARGE_CD))


def _cd_name(solution: Solution) -> str:
    return "weighted CD" if solution.problem.lacks_period_means else "CD"


def _independence(solution: Solution) -> Check:
    """For an estimator whose standard errors cannot allow for errors that entities share."""
    test = solution.valid_cd
    if test.reason:
        return Check.untested(SHARED_ERRORS, test.reason)
    if solution.removes_factors and abs(test.stat) <= LARGE_CD:
        return Check.untested(
            SHARED_ERRORS, "After time effects, the test for shared errors has little power."
        )
    figure = f"{_cd_name(solution)} = {test.stat:.1f}"
    fact = f"The standard errors take entities to be independent, and {figure}."
    if abs(test.stat) > LARGE_CD:
        fact = f"Residuals correlate across entities ({figure}), which the standard errors ignore."
    remedy = f"No option fixes that. Use {arg(estimator='cce')}, then long_run(by_entity=True)."
    return Check.measured(SHARED_ERRORS, abs(test.stat) / LARGE_CD, Finding(fact, remedy))


def _of_stated_errors(solution: Solution) -> Iterator[Check]:
    """Do they leave out a correlation that matters?"""
    design, cluster = solution.design, solution.method.cluster
    undo = {"vcov": None} if cluster is None else {"cluster": None}
    if solution.clusters is not None:
        yield from _few_clusters(solution, solution.clusters, f"clusters of {cluster}")
    if len(design.counts) < 2:
        return
    by_entity, two_way = (
        refit(solution, vcov=kind, cluster=None) for kind in (MEAN_GROUP, TWO_WAY)
    )
    entities = np.nonzero(design.observed)[0]
    if design.clusters is None or not is_nested(entities, design.clusters[design.observed]):
        yield _within_entities(solution, by_entity, undo)
    # What the entities share is judged beyond whichever of the two errors is larger.
    larger = np.diag(np.maximum(solution.std_errors, by_entity.std_errors) ** 2)
    for check in _against_two_way(replace(solution, cov=larger), two_way, allows_for_few=False):
        update = dict(check.finding.update)
        yield check.advising(undo | update) if update else check


def _few_clusters(solution: Solution, clusters: Clusters, what: str) -> Iterator[Check]:
    for k, term in enumerate(solution.problem.slopes):
        count, widening = clusters.count[k], clusters.widening[k]
        if count < limits.ONE_ENTITY:
            fact = f"The estimate of {term} rests on one of the {what}, so its error is not valid."
            yield Check.failing(FEW_CLUSTERS, Finding(fact, "Use smaller clusters.", term))
            continue
        fact = f"The estimate of {term} rests on about {count:,.0f} {what}"
        if widening > limits.WIDENING:
            fact += f", so its interval should be {widening:.1f} times as wide."
        else:
            fact += ", which is enough."
        finding = Finding(fact, "Multiply its standard error by that.", term)
        yield Check.measured(FEW_CLUSTERS, widening / limits.WIDENING, finding)


def _within_entities(solution: Solution, by_entity: Solution, undo: dict[str, None]) -> Check:
    """A clustered variance is about a chi-squared over the entities that carry the term."""
    slopes, clusters = solution.problem.slopes, by_entity.clusters
    assert clusters is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        widening = np.nan_to_num(by_entity.std_errors / solution.std_errors)[: len(slopes)]
    count = np.maximum(clusters.count[: len(slopes)], 1)
    by_chance = np.sqrt(special.chdtri(count, _BY_CHANCE) / count)
    ratios = widening / np.maximum(by_chance, limits.WIDENING)
    k = int(ratios.argmax())
    fact = f"Clustered by entity, the error of {slopes[k]} is {widening[k]:.2f} times as large."
    if ratios[k] <= 1 < widening[k] / limits.WIDENING:
        fact += " With so few entities, that could be chance."
    return Check.measured(CLUSTERING, ratios[k], curable(fact, undo, slopes[k]))


def slow_terms(solution: Solution) -> Iterator[Check]:
    """A slow series has few independent periods, and a short panel has no others to borrow."""
    problem = solution.problem
    is_slow = beyond_correction(problem.design, solution.resids)
    terms = list(np.array(list(problem.terms))[problem.design.is_shared][is_slow])
    terms = [name for name in terms if name in problem.slopes and name not in problem.supplied]
    if terms and solution.shares_errors:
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
