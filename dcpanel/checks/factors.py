"""Has the fit removed enough factors? Too few bias the estimates, and too many cost little."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.moves import at_risk, moves, refit
from dcpanel.checks.verdict import NOT_TESTED, Check, as_one_row
from dcpanel.engine.common import follows_its_average
from dcpanel.engine.covariance.standard_errors import MEAN_GROUP
from dcpanel.engine.dependence import beyond_noise, residual_components
from dcpanel.engine.design import Design
from dcpanel.engine.factors.components import PrincipalComponents
from dcpanel.engine.factors.defactoring import defactor
from dcpanel.engine.factors.extraction import CHECKED_BEYOND, FactorRule
from dcpanel.engine.linalg import RANK_TOLERANCE, reciprocal, stack
from dcpanel.errors import DcpanelError, EstimationError
from dcpanel.estimators.method import AVERAGES, INTERACTIVE
from dcpanel.estimators.solution import Solution
from dcpanel.formula.update import sets_with_options
from dcpanel.panel.meaning.lags import lagged_regressors
from dcpanel.panel.problem import Problem
from dcpanel.presets import PAPER
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding
from dcpanel.support.wording import arg, counted

_NAME, _LEFT_OVER = "more factors", "factors left over"
_ROUNDS = 4  # of finding slopes and factor in turn, which is enough to show a move


def more_factors(solution: Solution) -> Iterator[Check]:
    if not at_risk(solution):
        return
    has_averages = solution.estimator.factors == AVERAGES
    try:
        if solution.estimator.factors == INTERACTIVE:
            check = _in_the_errors(solution)
        elif has_averages:
            check = _beyond_the_averages(solution)
        elif solution.design.sets:
            check = _in_the_instruments(solution)
        else:
            check = _in_the_regressors(solution)
    except EstimationError:  # its message would seem to be about the user's own fit
        check = Check.untested(_NAME, "The model cannot be estimated with more factors removed.")
    except DcpanelError as error:
        check = Check.untested(_NAME, str(error))
    yield replace(check, name=_LEFT_OVER) if has_averages else check


def _compared(solution: Solution, other: Solution, change: str, limit: limits.MoveLimit) -> Check:
    rows = []
    for move in moves(solution, other, at_risk(solution)):
        finding = Finding(f"{change}, {move}.{move.excuse(limit)}", term=move.term)
        row = Check.measured(_NAME, move.ratio(limit), finding)
        rows.append(replace(row, status=NOT_TESTED) if row.passed and move.is_drowned else row)
    if not rows:
        raise DcpanelError("No slope has a standard error to measure a move by.")
    return as_one_row(rows)


# With instruments: take more factors out of them


def _in_the_instruments(solution: Solution) -> Check:
    if solution.method.preset == PAPER:
        return Check.untested(_NAME, "The published count of the factors is often too low.")
    design, earlier = solution.design, solution.defactoring
    fit_in = int(design.counts.min()) - design.n_instruments - design.intercept - 1
    count = min(earlier.most + CHECKED_BEYOND, fit_in, len(design.counts) // 2)
    # Too many take so much of the instruments that they bias.
    if not earlier.most < count <= max(4, (np.median(design.counts) - design.n_instruments) / 4):
        raise DcpanelError("The entities are too few or too short for more factors.")

    # A set without factors keeps none, if others have them: it holds dummies or the like.
    chosen = [each.rule.most > 0 or not earlier.most for each in design.sets]
    rule = FactorRule(max_factors=count, standardize="entity").greedy(count)
    pairs = list(zip(design.sets, chosen, strict=True))
    if any(is_new and (s.rule.standardize, s.rule.least) != ("entity", 1) for s, is_new in pairs):
        earlier = replace(earlier, by_set=())  # those factors are no start for the new ones
    sets = tuple(replace(each, rule=rule) if is_new else each for each, is_new in pairs)
    problem = replace(solution.problem, design=replace(design, sets=sets))
    vcov = solution.method.vcov if solution.common else MEAN_GROUP  # for Hausman's noise
    other = refit(solution, problem, defactor(problem.design, earlier), vcov=vcov)

    update: dict[str, Any] = {"factors": count}
    if any("standardize" in each.stated for each in problem.formula.instruments):
        update["standardize"] = "entity"
    if not all(chosen):
        update = {"formula": sets_with_options(problem.formula, update, chosen)}
    change = f"With {counted(count, 'factor')}"
    return _compared(solution, other, change, limits.OTHER_MOVE).advising(update)


# Least squares: add the cross-sectional averages


def _in_the_regressors(solution: Solution) -> Check:
    design, with_averages = solution.design.with_period_effects(), solution.estimator.with_averages
    if len(design.counts) < limits.FEWEST_ENTITIES:
        raise DcpanelError(f"Cross-sectional averages need {limits.FEWEST_ENTITIES} entities.")
    if not (
        solution.has_dependence or beyond_noise(_components(solution), design, not solution.varying)
    ):
        return Check.passing(_NAME, "The residuals show no common factor.")
    own = design.own.read()
    varies = ~solution.design.is_shared[: design.own.count]
    # The average of a law's dummy is no sign of a factor, and would take the law's effect with it.
    is_law = [_is_like_a_law(own[:, k], design.observed) for k in range(design.own.count)]
    averaged = own[:, varies & ~np.array(is_law)]
    means = np.vstack([_mean(design, design.outcome.read()), _mean(design, averaged)])
    members = design.counts > len(means) + design.n_instruments + 2 * design.intercept + 2
    if members.mean() < limits.MOST_KEPT:
        raise DcpanelError("The entities are too short for cross-sectional averages.")
    problem = replace(solution.problem, design=_beside(design, means, solution.problem))
    # In pooled slopes, an entity that is too short drops out by itself.
    other = refit(solution, problem.among(members) if solution.varying else problem)
    check = _compared(solution, other, "Net of common factors", limits.MOVE_TO_CCE)
    laws = [name for name, law in zip(problem.own_names, is_law, strict=True) if law]
    can_add_effects = all(varies) and not problem.market_names
    if check.finding.term in laws and can_add_effects and not solution.problem.lacks_period_means:
        return check.advising({"time_effects": True})
    if with_averages is None:
        return check.advising(f"Use {arg(estimator='cce')}, then long_run(by_entity=True).")
    if not all(varies):
        remedy = f"Move the common terms into market(), and use {arg(estimator=with_averages)}."
        return check.advising(remedy)
    update: dict[str, Any] = {"estimator": with_averages}
    if laws:
        terms = (
            term.label
            for name, term in problem.terms.items()
            if name in problem.own_names and name not in laws
        )
        update["cce_averages"] = " + ".join(dict.fromkeys([problem.formula.outcome.label, *terms]))
    if solution.method.jackknife:  # which pooled CCE lacks
        update["estimator"] = "cce"
    return check.advising(update)


def _beside(design: Design, averages: FloatArray, problem: Problem) -> Design:
    """Taking out absorbed dummies and then `averages` is quick, but would bias a lag's slope."""
    if not (design.absorbed and any(lagged_regressors(problem))):
        return design.with_averages(averages)
    slopes = stack(design.absorbed.slopes, averages[None])
    return replace(design, absorbed=replace(design.absorbed, slopes=slopes))


def _is_like_a_law(values: FloatArray, cells: BoolArray) -> bool:
    def holds(entities: slice) -> bool:
        present = values[entities][cells[entities]]
        is_dummy = ((present == present.min()) | (present == present.max())).all()
        return bool(is_dummy) or follows_its_average(values[entities], cells[entities])

    return holds(slice(limits.FEWEST_ENTITIES)) and holds(slice(None))  # a few settle most cases


def _mean(design: Design, series: FloatArray) -> FloatArray:
    total = np.einsum("nkt,nt->kt", series, design.observed)
    return total * reciprocal(design.observed.sum(axis=0))


# CCE: add the factors that the averages leave in the residuals


def _beyond_the_averages(solution: Solution) -> Check:
    design = solution.design
    assert design.averages is not None
    if len(design.counts) < limits.FEWEST_ENTITIES:
        raise DcpanelError(
            f"Finding a factor in the residuals needs {limits.FEWEST_ENTITIES} entities."
        )
    components = _components(solution)
    if not (count := beyond_noise(components, design)):
        return Check.passing(_NAME, "The averages leave no common factor in the residuals.")
    plain = refit(solution, jackknife=False) if solution.method.jackknife else solution
    # Biased slopes hide part of the factor, so slopes and factor are found in turn (Bai 2009).
    for _ in range(_ROUNDS):
        factors = components.leading(count)
        factors[np.abs(factors) < RANK_TOLERANCE] = 0.0  # or rounding is some entities' regressor
        averages = np.vstack([design.averages.read()[0], factors])
        problem = replace(solution.problem, design=design.with_averages(averages))
        other = refit(plain, problem, vcov=MEAN_GROUP)
        components = _components(replace(solution, resids=other.resids))
    change = "The averages leave a common factor in the errors. Net of it"
    if solution.method.jackknife:
        change += ", and before the jackknife"
    remedy = "If another of your variables follows that factor, add it to cce_averages."
    return _compared(plain, other, change, limits.LIKELY_MOVE).advising(remedy)


# Interactive effects: fit one or two more


def _in_the_errors(solution: Solution) -> Check:
    """Factors that are only noise move the slopes by chance, so these must stand out from it."""
    more = min(beyond_noise(_components(solution), solution.design, True), CHECKED_BEYOND)
    if not more:
        return Check.passing(_NAME, "The residuals show no further factor.")
    count = solution.error_factors.count + more
    other = refit(solution, error_factors=count)
    if not other.error_factors.converged:
        raise DcpanelError("The residuals show a further factor, but a fit with it fails.")
    check = _compared(solution, other, f"With {counted(count, 'factor')}", limits.OTHER_MOVE)
    return check.advising({"error_factors": count})


# Factors in the residuals


def _components(solution: Solution) -> PrincipalComponents:
    """Of the residuals net of any averages, each entity's with unit variance."""
    return residual_components(np.nan_to_num(solution.unexplained), solution.design)
