"""Do classical errors, or errors clustered by a column, leave out a correlation that matters?"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from dcpanel.checks import limits
from dcpanel.checks.errors.carriers import slow_terms
from dcpanel.checks.errors.shared_errors import against_two_way
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import CLUSTERING, FEW_CLUSTERS, Check
from dcpanel.engine.covariance.few_entities import Clusters
from dcpanel.engine.effects import is_nested
from dcpanel.inference.solution import Solution
from dcpanel.support.findings import Finding, advising, curable

_BY_CHANCE = 0.001  # the share of sound fits in which a term may seem to need clustering


def stated_errors(trial: Trial, by_entity: Trial, cluster: str | None) -> Iterator[Check]:
    """`by_entity` is the same fit, clustered by entity. Classical ones have no `cluster`."""
    solution, design = trial.solution, trial.design
    undo = {"vcov": None} if cluster is None else {"cluster": None}
    yield from slow_terms(solution)
    if solution.clusters is not None:
        yield from _few_clusters(solution, solution.clusters, f"clusters of {cluster}")
    if len(design.counts) < 2:
        return
    two_way = by_entity.with_options(vcov="two_way").solution
    entities = np.nonzero(design.observed)[0]
    if design.clusters is None or not is_nested(entities, design.clusters[design.observed]):
        assert two_way.clusters is not None
        yield _within_entities(solution, by_entity.solution, two_way.clusters, undo)

    # What the entities share is judged beyond whichever of the two errors is larger.
    larger = np.diag(np.maximum(solution.std_errors, by_entity.solution.std_errors) ** 2)
    for check in against_two_way(replace(solution, cov=larger), two_way, allows_for_few=False):
        if update := dict(check.finding.update):
            yield replace(check, finding=advising(check.finding, undo | update))
        else:
            yield check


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


def _within_entities(
    solution: Solution, by_entity: Solution, clusters: Clusters, undo: dict[str, None]
) -> Check:
    """A clustered variance is about a chi-squared over the entities that carry the term."""
    slopes = solution.problem.slopes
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
