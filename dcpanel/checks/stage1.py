"""The checks of a fit. Each is a function from its solution to any number of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from dcpanel.checks.dominance import outliers
from dcpanel.checks.dynamics import stability, timing
from dcpanel.checks.factors import more_factors
from dcpanel.checks.instruments import instruments
from dcpanel.checks.moves import refit
from dcpanel.checks.pooling import entity_effects, pooling, staggered
from dcpanel.checks.sectors import sector_factors
from dcpanel.checks.short_panel import short_panel_bias
from dcpanel.checks.standard_errors import is_stated, of_the_errors
from dcpanel.checks.verdict import Check, Verdict
from dcpanel.engine.covariance.standard_errors import MEAN_GROUP
from dcpanel.estimators.interactive import UNSETTLED
from dcpanel.estimators.method import FIXED, INTERACTIVE
from dcpanel.estimators.solution import Solution
from dcpanel.panel.problem import Problem
from dcpanel.support.wording import arg, listing


def _factors(solution: Solution) -> Iterator[Check]:
    if solution.estimator.effects != FIXED:
        if not solution.method.weights:
            yield entity_effects(solution)
        reason = (
            f"This estimator ignores latent factors. The checks of {arg(estimator='fe')} look for "
            "them."
        )
        yield Check.untested("more factors", reason)
        return
    yield from (large := list(more_factors(solution)))
    if not solution.method.weights:
        yield from sector_factors(solution, any(check.failed for check in large))


def _dominance(solution: Solution) -> list[Check]:
    return outliers(solution.exposures) if solution.varying else []


def _few_periods(solution: Solution) -> Iterator[Check]:
    if solution.estimator.effects != FIXED:
        return
    yield from (biases := list(short_panel_bias(solution)))
    # That bias differs between pooled slopes and the entities' own, even if all are equal.
    if not (any(check.failed for check in biases) or solution.method.weights):
        yield from pooling(solution)


# Those that are about the estimates, and not their standard errors.
OF_THE_ESTIMATES = (instruments, _factors, _dominance, stability, _few_periods, timing, staggered)


def verdict_of(solution: Solution) -> Verdict:
    """It takes a few refits, so a result asks for it only when it is first shown."""
    typed, design, reasons = solution.problem, solution.design, solution.withheld
    if len(typed.slopes) < len(typed.terms):  # absorbed terms would count as using periods
        solution = replace(refit(solution, typed.without_absorbed()), withheld=reasons)
    elif design.sets:  # every check needs the instruments net of the market terms
        solution = replace(solution, defactoring=solution.defactoring.with_partialled(design))
    rows = [*(Check.failing(each.check, each) for each in reasons), *of_the_errors(solution)]
    if is_stated(solution.method):  # the limits were set for errors that are clustered by entity
        solution = refit(solution, vcov=MEAN_GROUP, cluster=None)
    if solution.estimator.factors == INTERACTIVE and not solution.error_factors.converged:
        rows.append(Check.failing("convergence", UNSETTLED))  # the estimates are still moving
    else:
        rows += [row for check in OF_THE_ESTIMATES for row in check(solution)]
    assumed = "instruments" if design.sets else "regressors"
    caveat = f"No test can show that the {assumed} are exogenous. You must argue that yourself."
    return Verdict.of("Stage 1", _without_absorbed_terms(rows, typed), caveat)


def _without_absorbed_terms(checks: Sequence[Check], problem: Problem) -> list[Check]:
    """A pooled fit drops the terms that its effects absorb. Another estimator may refuse them."""
    kept = {problem.terms[name] for name in problem.slopes}
    dropped = {term: None for name, term in problem.terms.items() if name not in problem.slopes}
    labels = [term.label for term in dropped if term not in kept]
    # Taking these out of the formula would change the model, so that is for the user to decide.
    needed = [term.label for term in (*problem.absorbed, *dropped) if term.label not in labels]
    if not (labels or needed):
        return list(checks)
    formula = ". ~ . - " + " - ".join(labels)

    def mended(check: Check) -> Check:
        update = dict(check.finding.update)
        if "estimator" not in update:
            return check
        if needed:
            other = f"{arg(estimator=update['estimator'])}"
            remedy = f"Compare with {other}, in a model without {listing(needed)}."
            return check.advising(remedy)
        return check.advising({"formula": formula, **update})

    return list(map(mended, checks))
