"""Do standard errors that the user chose, or that cannot be two-way, leave out what matters?"""

from collections.abc import Iterator

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.moves import refit
from dcpanel.checks.verdict import CLUSTERING, SHARED_ERRORS, Check
from dcpanel.engine.covariance.standard_errors import TEXTBOOK_KINDS, TWO_WAY
from dcpanel.engine.covariance.student import critical
from dcpanel.estimators.method import Method
from dcpanel.estimators.solution import Solution
from dcpanel.presets import PAPER
from dcpanel.support.findings import Finding, curable
from dcpanel.support.wording import arg

ASSUMES_INDEPENDENCE = Check.untested(
    SHARED_ERRORS, "These standard errors take the entities to be many, and independent."
)
ALLOWED_FOR = Check.passing(
    SHARED_ERRORS, "The standard errors are two-way, so they allow for them."
)


def of_the_errors(solution: Solution) -> Iterator[Check]:
    method = solution.method
    if not method.estimator.takes("vcov"):
        yield _independence(solution)
    elif solution.two_way:
        yield ALLOWED_FOR
    elif min(solution.design.observed.shape) < 2:
        yield Check.untested(SHARED_ERRORS, "One period, or one entity, cannot show them.")
    elif method.preset == PAPER and not is_stated(method):
        yield ASSUMES_INDEPENDENCE
    else:
        yield from _against_the_default(solution)


def is_stated(method: Method) -> bool:
    """Whether the errors are a textbook's, or clustered by a column."""
    return method.cluster is not None or method.vcov in TEXTBOOK_KINDS


def _against_the_default(solution: Solution) -> Iterator[Check]:
    default = refit(solution, vcov=TWO_WAY, cluster=None)
    ours, theirs = (each.std_errors * critical(each.df) for each in (solution, default))
    cure = (
        {"vcov": TWO_WAY} if solution.method.cluster is None else {"cluster": None, "vcov": TWO_WAY}
    )
    name = CLUSTERING if is_stated(solution.method) else SHARED_ERRORS
    for k, term in enumerate(solution.problem.slopes):
        if ours[k] > 0 and np.isfinite(widening := theirs[k] / ours[k]):
            fact = f"With two-way errors, the interval of {term} is {widening:.2f} times as wide."
            # A variance with few degrees of freedom is often large by chance.
            limit = limits.WIDENING * critical(default.df[k]) / critical(np.inf)
            yield Check.measured(name, widening / limit, curable(fact, cure, term))


def _independence(solution: Solution) -> Check:
    """For an estimator whose standard errors cannot allow for errors that entities share."""
    test = solution.valid_cd
    if test.reason:
        return Check.untested(SHARED_ERRORS, test.reason)
    if solution.removes_factors and abs(test.stat) <= limits.LARGE_CD:
        return Check.untested(
            SHARED_ERRORS, "After time effects, the test for shared errors has little power."
        )
    figure = f"{'weighted ' * solution.removes_factors}CD = {test.stat:.1f}"
    fact = f"The standard errors take entities to be independent, and {figure}."
    if abs(test.stat) > limits.LARGE_CD:
        fact = f"Residuals correlate across entities ({figure}), which the standard errors ignore."
    remedy = f"No option fixes that. Use {arg(estimator='cce')}, then long_run(by_entity=True)."
    return Check.measured(SHARED_ERRORS, abs(test.stat) / limits.LARGE_CD, Finding(fact, remedy))
