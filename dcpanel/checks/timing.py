"""Is a market term on the right dates? If it is a period off, its lag or lead takes its place."""

from collections.abc import Iterator

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.verdict import Check
from dcpanel.engine.linalg import norms, orthonormalize, project_out, reciprocal
from dcpanel.estimators.solution import Solution
from dcpanel.support.findings import Finding


def timing(solution: Solution) -> Iterator[Check]:
    """There is a row only for a failure, since most panels' dates give no cause to ask."""
    problem, design = solution.problem, solution.design
    periods, shared = len(problem.periods), np.array(list(problem.terms))[design.is_shared]
    if problem.lacks_period_means or not 0 < len(shared) < periods - limits.FEWEST_PERIODS:
        return
    mean = solution.resids.sum(axis=0) / design.observed.sum(axis=0)
    common = design.shared
    basis = orthonormalize(np.vstack([np.ones(periods), common])[None])
    moved = project_out(basis, np.stack([np.roll(common, k, axis=1) for k in (1, -1)], axis=1))
    by_term = (moved @ mean) ** 2 * reciprocal(norms(moved) ** 2)
    least = max(limits.CLEARLY_OFF**2 * mean.var(), limits.MUCH * mean @ mean)
    slopes = dict(zip(problem.typed_order, solution.params, strict=True))
    for term, series, explained in zip(shared.tolist(), common, by_term, strict=True):
        if explained.max() <= least or term not in slopes:
            continue
        own = slopes[term] ** 2 * series.var() * periods
        is_a_dummy = len(np.unique(series)) < periods / 2
        if explained.max() > limits.FAR_MORE * own and not is_a_dummy:
            which = ("the period before", "the period after")[explained.argmax()]
            fact = f"The value of {term} in {which} explains far more than its own does."
            remedy = (
                "Check that its dates mean what the panel's do. For prices that were taken on the "
                "first of the month, align it with ends=True."
            )
            yield Check.failing("timing", Finding(fact, remedy, term))
