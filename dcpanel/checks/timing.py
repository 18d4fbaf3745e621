"""Is a market term on the right dates? If it is a period off, its lag or lead takes its place."""

from collections.abc import Iterator

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.verdict import Check
from dcpanel.engine.linalg import orthonormalize, project_out, reciprocal
from dcpanel.estimators.solution import Solution
from dcpanel.support.findings import Finding


def timing(solution: Solution) -> Iterator[Check]:
    """There is a row only for a failure, since most panels' dates give no cause to ask."""
    problem, design = solution.problem, solution.design
    periods, shared = len(problem.periods), np.array(list(problem.terms))[design.is_shared]
    if problem.lacks_period_means or not 0 < len(shared) < periods - limits.FEWEST_PERIODS:
        return
    mean = solution.resids.sum(axis=0) / design.observed.sum(axis=0)
    basis = orthonormalize(np.vstack([np.ones(periods), design.shared])[None])[0]
    slopes = dict(zip(problem.typed_order, solution.params, strict=True))
    for term, series in zip(shared.tolist(), design.shared, strict=True):
        if term not in slopes or len(np.unique(series)) < periods / 2:  # as a dummy has
            continue
        moved = project_out(basis, np.array([np.roll(series, 1), np.roll(series, -1)]))
        explained = (moved @ mean) ** 2 * reciprocal((moved**2).sum(axis=1))
        own = slopes[term] ** 2 * series.var() * periods
        by_chance = limits.CLEARLY_OFF**2 * mean.var()
        if explained.max() > max(limits.FAR_MORE * own, by_chance, limits.MUCH * mean @ mean):
            which = ("the period before", "the period after")[explained.argmax()]
            fact = f"The value of {term} in {which} explains far more than its own does."
            remedy = (
                "Check that its dates mean what the panel's do. For prices that were taken on the "
                "first of the month, align it with ends=True."
            )
            yield Check.failing("timing", Finding(fact, remedy, term))
