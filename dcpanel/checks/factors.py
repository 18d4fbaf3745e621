"""Has the fit removed enough factors? Too few bias the estimates, and too many cost little."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.sampling import require_clear, sampled
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import NOT_TESTED, Check, as_one_row
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.factors.components import PrincipalComponents
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.factors.extraction import CHECKED_BEYOND, FactorRule
from dcpanel.engine.factors.residuals import beyond_noise, residual_components
from dcpanel.engine.linalg import RANK_TOLERANCE, reciprocal
from dcpanel.errors import DcpanelError, EstimationError
from dcpanel.formula.update import sets_with_options
from dcpanel.inference.solution import Solution
from dcpanel.panel.cce_averages import default_lags
from dcpanel.panel.common import follows_its_average, is_common
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.presets import PAPER
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, advising
from dcpanel.support.wording import counted

_NAME, _LEFT_OVER = "more factors", "factors left over"
_KEEP_MOVING = "The estimates keep moving as factors are added. Report them for several numbers."
_ROUNDS = 4  # of finding slopes and factor in turn, which is enough to show a move


def more_factors(trial: Trial, with_averages: str | None) -> Iterator[Check]:
    """`with_averages` names the estimator that is this one with cross-sectional averages."""
    if not at_risk(trial):
        return
    has_averages = trial.design.averages is not None
    try:
        if has_averages:
            check = _beyond_the_averages(trial)
        elif trial.design.sets:
            check = _in_the_instruments(trial)
        else:
            check = _in_the_regressors(trial, with_averages)
    except EstimationError:  # its message would seem to be about the user's own fit
        check = Check.untested(_NAME, "The model cannot be estimated with more factors removed.")
    except DcpanelError as error:
        check = Check.untested(_NAME, str(error))
    yield replace(check, name=_LEFT_OVER) if has_averages else check


def at_risk(trial: Trial) -> list[str]:
    """The slopes whose regressors differ across entities. Others would go out with the factors."""
    problem, own = trial.problem, trial.design.own.read()
    return [
        name
        for k, name in enumerate(problem.own_names)
        if name in problem.slopes and not is_common(own[:, k], trial.design.observed)
    ]


def _compared(trial: Trial, other: Trial, change: str, limit: limits.MoveLimit) -> Check:
    moves, rows = list(trial.moves_to(other, at_risk(trial))), []
    require_clear(moves, limit)
    for move in moves:
        finding = Finding(f"{change}, {move}.{move.excuse(limit)}", term=move.term)
        row = Check.measured(_NAME, move.ratio(limit), finding)
        rows.append(replace(row, status=NOT_TESTED) if row.passed and move.is_drowned else row)
    if not rows:
        raise DcpanelError("No slope has a standard error to measure a move by.")
    return as_one_row(rows)


def _with_remedy(check: Check, remedy: str | dict[str, Any]) -> Check:
    return replace(check, finding=advising(check.finding, remedy))


# With instruments: take more factors out of them


def _in_the_instruments(trial: Trial) -> Check:
    if trial.method.preset == PAPER:
        return Check.untested(_NAME, "The published count of the factors is often too low.")
    count = _next_count(trial)
    look = partial(_against, count, trial.factors_by(_rules_for(trial, count)))
    # A pooled slope has no entities' own, by which a sample could measure its move.
    check = (None if trial.solution.common else sampled(trial, look)) or look(trial)
    return _with_remedy(check, _update_for(trial, count))


def _next_count(trial: Trial) -> int:
    """More factors than the fit has. Too many take so much of the instruments that they bias."""
    design, now = trial.design, trial.solution.defactoring.most
    fit_in = int(design.counts.min()) - design.n_instruments - design.intercept - 1
    count = min(now + CHECKED_BEYOND, fit_in, len(design.counts) // 2)
    if count <= now or count > max(4, (np.median(design.counts) - design.n_instruments) / 4):
        raise DcpanelError("The entities are too few or too short for more factors.")
    return count


def _against(count: int, factors: Defactoring, trial: Trial) -> Check:
    """The check against a fit with these `factors`."""
    vcov = trial.method.vcov if trial.solution.common else "mean_group"  # for Hausman's noise
    other = trial.with_factors(_rules_for(trial, count), factors, vcov=vcov)
    return _compared(trial, other, f"With {counted(count, 'factor')}", limits.OTHER_MOVE)


def _defactored_sets(trial: Trial) -> list[bool]:
    """A set without factors keeps none, if others have them: it holds dummies or the like."""
    has_any = trial.solution.defactoring.most > 0
    return [each.rule.most > 0 or not has_any for each in trial.design.sets]


def _rules_for(trial: Trial, count: int) -> list[FactorRule]:
    rule = FactorRule(max_factors=count, standardize="entity").greedy(count)
    pairs = zip(trial.design.sets, _defactored_sets(trial), strict=True)
    return [rule if is_defactored else each.rule for each, is_defactored in pairs]


def _update_for(trial: Trial, count: int) -> dict[str, Any]:
    """The arguments that make a fit with that many factors."""
    formula, chosen = trial.problem.formula, _defactored_sets(trial)
    options: dict[str, Any] = {"factors": count}
    if any("standardize" in each.stated for each in formula.instruments):
        options["standardize"] = "entity"
    return options if all(chosen) else {"formula": sets_with_options(formula, options, chosen)}


# Least squares: add the cross-sectional averages


def _in_the_regressors(trial: Trial, with_averages: str | None) -> Check:
    design = trial.design.with_period_effects()
    if len(design.counts) < limits.FEWEST_ENTITIES:
        raise DcpanelError(f"Cross-sectional averages need {limits.FEWEST_ENTITIES} entities.")
    solution = trial.solution
    if not (
        solution.dependence() or beyond_noise(_components(solution), design, not solution.varying)
    ):
        return Check.passing(_NAME, "The residuals show no common factor.")
    own = design.own.read()
    varies = [not is_common(own[:, k], design.observed) for k in range(design.own.count)]
    # The average of a law's dummy is no sign of a factor, and would take the law's effect with it.
    is_law = [_is_like_a_law(own[:, k], design.observed) for k in range(design.own.count)]
    averaged = own[:, np.array(varies) & ~np.array(is_law)]
    means = np.vstack([_mean(design, design.outcome.read()), _mean(design, averaged)])
    members = design.counts > len(means) + design.n_instruments + 2 * design.intercept + 2
    if members.mean() < limits.MOST_KEPT:
        raise DcpanelError("The entities are too short for cross-sectional averages.")
    problem = replace(trial.problem, design=replace(design, averages=Columns.common(means)))
    other = trial.on(problem.among(members))
    check = _compared(trial, other, "Net of common factors", limits.MOVE_TO_CCE)
    laws = [name for name, law in zip(problem.own_names, is_law, strict=True) if law]
    can_add_effects = all(varies) and not problem.market_names
    if check.finding.term in laws and can_add_effects and not trial.problem.lacks_period_means:
        return _with_remedy(check, {"time_effects": True})
    if with_averages is None:
        return _with_remedy(check, 'Use estimator="cce", then long_run(by_entity=True).')
    if not all(varies):
        remedy = f'Move the common terms into market(), and use estimator="{with_averages}".'
        return _with_remedy(check, remedy)
    update = {"estimator": with_averages, **_lags_that_fit(trial)}
    if laws:
        terms = (
            term.label
            for name, term in problem.terms.items()
            if name in problem.own_names and name not in laws
        )
        update["cce_averages"] = " + ".join(dict.fromkeys([problem.formula.outcome.label, *terms]))
    if trial.solution.jackknifed:  # which pooled CCE lacks
        update["estimator"] = "cce"
    return _with_remedy(check, update)


def _is_like_a_law(values: FloatArray, cells: BoolArray) -> bool:
    present = values[cells]
    is_dummy = ((present == present.min()) | (present == present.max())).all()
    return bool(is_dummy) or follows_its_average(values, cells)


def _mean(design: Design, series: FloatArray) -> FloatArray:
    total = np.einsum("nkt,nt->kt", series, design.observed)
    return total * reciprocal(design.observed.sum(axis=0))


def _lags_that_fit(trial: Trial) -> dict[str, Any]:
    """Dynamic CCE lags its averages by default, for which most entities must be long enough."""
    design, halves = trial.design, 2 if trial.solution.jackknifed else 1
    periods, structure = float(np.quantile(design.counts, 0.2)), LagStructure(trial.problem)
    own = set(trial.problem.own_names)
    variables = 1 + sum(bool(own & set(family.members)) for family in structure.long_run())
    default = default_lags(design.observed.shape[1]) if structure.past_of_outcome else 0

    def fit_in(lags: int) -> bool:
        needed = design.n_instruments + 2 + variables * (max(lags, 1) + 1)
        return periods - lags >= halves * needed

    lags = next((lags for lags in range(default, 0, -1) if fit_in(lags)), 0)
    options = {} if lags == default else {"cce_lags": lags}
    return options if fit_in(lags) else {**options, "jackknife": False}


# CCE: add the factors that the averages leave in the residuals


def _beyond_the_averages(trial: Trial) -> Check:
    design = trial.design
    assert design.averages is not None
    if len(design.counts) < limits.FEWEST_ENTITIES:
        raise DcpanelError(
            f"Finding a factor in the residuals needs {limits.FEWEST_ENTITIES} entities."
        )
    components = _components(trial.solution)
    if not (count := beyond_noise(components, design)):
        return Check.passing(_NAME, "The averages leave no common factor in the residuals.")
    plain = trial.with_options(jackknife=False) if trial.solution.jackknifed else trial
    # Biased slopes hide part of the factor, so slopes and factor are found in turn (Bai 2009).
    for _ in range(_ROUNDS):
        factors = components.leading(count)
        factors[np.abs(factors) < RANK_TOLERANCE] = 0.0  # or rounding is some entities' regressor
        averages = Columns.common(np.vstack([design.averages.read()[0], factors]))
        other = plain.on_design(replace(design, averages=averages), vcov="mean_group")
        components = _components(replace(trial.solution, resids=other.solution.resids))
    change = "The averages leave a common factor in the errors. Net of it"
    if trial.solution.jackknifed:
        change += ", and before the jackknife"
    remedy = "If another of your variables follows that factor, add it to cce_averages."
    return _with_remedy(_compared(plain, other, change, limits.LIKELY_MOVE), remedy)


# Interactive effects: fit one or two more


def one_more_factor(trial: Trial) -> Check:
    """The advice is the first count from which a further step no longer moves the estimates."""
    first = None
    while (count := trial.solution.error_factors.count) <= limits.MOST_FACTORS:
        try:
            check, other = _with_more_in_the_errors(trial, count)
        except DcpanelError:
            if first is None:
                reason = "The residuals show a further factor, but a fit with it fails."
                return Check.untested(_NAME, reason)
            return _with_remedy(first, {"error_factors": count})
        if not check.failed:
            return _with_remedy(first, {"error_factors": count}) if first else check
        first, trial = first or check, other
    if first is None:
        return Check.untested(_NAME, "The fit has more factors than the check tries.")
    return _with_remedy(first, _KEEP_MOVING)


def _with_more_in_the_errors(trial: Trial, count: int) -> tuple[Check, Trial]:
    """Factors that are only noise move the slopes by chance, so these must stand out from it."""
    design = trial.design
    more = min(beyond_noise(_components(trial.solution), design, True), CHECKED_BEYOND)
    if not more:
        return Check.passing(_NAME, "The residuals show no further factor."), trial
    other = trial.with_options(error_factors=count + more)
    if not other.solution.error_factors.converged:
        raise DcpanelError("With more factors the search does not converge.")
    change = f"With {counted(count + more, 'factor')}"
    return _compared(trial, other, change, limits.OTHER_MOVE), other


# Factors in the residuals


def _components(solution: Solution) -> PrincipalComponents:
    """Of the residuals net of any averages, each entity's with unit variance."""
    return residual_components(np.nan_to_num(solution.unexplained), solution.problem.design)
