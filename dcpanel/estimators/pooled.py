"""Pooled slopes with an intercept for each entity: fixed effects, and pooled defactored IV."""

from dataclasses import replace

import numpy as np
from scipy import special

from dcpanel.engine.covariance.standard_errors import Fit
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, net_variables
from dcpanel.engine.factors.extraction import FactorRule, Factors
from dcpanel.engine.least_squares import (
    correlations,
    f_of_effects,
    fit_within,
    squared_correlations,
)
from dcpanel.engine.pooled_iv import PooledIV, fit_pooled
from dcpanel.estimators.identification import (
    check_identification,
    check_instruments,
    without_absorbed,
    without_redundant,
)
from dcpanel.estimators.method import Method
from dcpanel.estimators.solution import HANSEN, Solution, short_panel_correction
from dcpanel.hypothesis import HypothesisTest
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes


def fixed_effects(
    method: Method, problem: Problem, defactoring: Defactoring, notes: Notes
) -> Solution:
    if problem.design.sets:  # which a check has added
        return pooled(method, problem, defactoring, notes)
    solution, fit = _within(method, problem, defactoring, notes)
    design = fit.design
    is_plain = not (design.absorbed or method.jackknife or method.weights or solution.is_corrected)
    if method.is_refit or not is_plain:
        return solution  # the textbook's figures are for none of those, and a check needs none
    statistics = _as_in_xtreg(fit, solution.coefficients[:, -1])
    return replace(solution, statistics=statistics, effects_test=_f_test(fit))


def pooled(method: Method, problem: Problem, defactoring: Defactoring, notes: Notes) -> Solution:
    """The two-stage estimator of Norkutė, Sarafidis, Yamagata and Cui (2021)."""
    design = problem.design
    if design.sets or method.error_factors:
        solution = _with_instruments(method, problem, defactoring, notes)
    else:
        solution = replace(
            _within(method, problem, defactoring, notes)[0],
            fitted_factors=Factors.none(len(problem.periods)),
            j_stat=_hansen(np.nan, 0),
        )
    if method.is_refit:
        return solution
    rows = design.counts.sum()
    total, own = (float(np.sum(u**2) / rows) for u in (solution.resids, solution.defactored))
    shared = max(total - own, 0.0)
    parts = {
        "sigma_f": shared**0.5,
        "sigma_e": own**0.5,
        "rho": shared / total if total else np.nan,
    }
    return replace(solution, statistics=parts)


def _within(
    method: Method, problem: Problem, defactoring: Defactoring, notes: Notes
) -> tuple[Solution, Fit]:
    x, y = net_variables(problem.design)
    problem = without_redundant(problem, x.values, notes)
    estimated, means = problem.without_absorbed(), x.means
    if estimated is not problem:
        x, y = net_variables(estimated.design)
    bias = short_panel_correction(method, estimated, defactoring, len(estimated.terms))
    fit, intercepts = fit_within(estimated.design, x, y, bool(method.jackknife), bias)
    return Solution.of_pooled(
        method,
        problem,
        defactoring,
        estimated.names,
        fit,
        intercepts,
        resids=fit.design.unweighted(fit.resids),
        means=means,
        is_corrected=bool(bias),
    ), fit


def pooled_iv_of(method: Method, design: Design, defactoring: Defactoring) -> PooledIV:
    rule = FactorRule.joint([each.rule for each in design.sets])
    if method.error_factors is not None:
        rule = rule.fixed(method.error_factors)
    return fit_pooled(design, defactoring, rule, method.first_stage, bool(method.jackknife))


def _with_instruments(
    method: Method, problem: Problem, defactoring: Defactoring, notes: Notes
) -> Solution:
    found = pooled_iv_of(method, problem.design, defactoring)
    problem = without_absorbed(problem, found.absorbed, notes)
    check_identification(problem, found.identified[None], notes, is_pooled=True)
    check_instruments(problem, found.instruments_kept[None], notes)
    if not found.error_factors.converged:
        notes.warn(
            "The iterations that estimate the errors' factors across the gaps did not settle.",
            "Try fewer factors.",
        )
    n_instruments = int(found.instruments_kept.sum()) if problem.design.sets else 0
    return Solution.of_pooled(
        method,
        problem,
        defactoring,
        problem.names,
        found.fit,
        found.intercepts,
        resids=found.fit.resids,
        means=found.means,
        n_instruments=n_instruments,
        fitted_factors=found.error_factors,
        j_stat=_hansen(found.j_stat, n_instruments - len(problem.slopes)),
    )


def _hansen(stat: float, df: int) -> HypothesisTest:
    test = HypothesisTest(*HANSEN)
    if df <= 0:
        return replace(test, df=0, reason="The model is exactly identified.")
    if np.isnan(stat):
        return replace(test, df=df, reason="It needs more entities than instruments.")
    return replace(test, stat=stat, df=df, pval=float(special.chdtrc(df, stat)))


def _as_in_xtreg(fit: Fit, intercepts: FloatArray) -> dict[str, float]:
    design = fit.design
    fitted = design.outcome.read()[:, 0] - fit.resids - intercepts[:, None]
    effects = np.broadcast_to(intercepts[:, None], fitted.shape)
    between = float(intercepts.var(ddof=1)) if len(intercepts) > 1 else np.nan
    within = float(np.sum(fit.resids**2)) / fit.freedom
    shares = squared_correlations(design, fitted)
    return {
        **{f"rsquared_{name}": value for name, value in shares.items()},
        "sigma_u": between**0.5,
        "sigma_e": within**0.5,
        "rho": between / (between + within) if between + within else np.nan,
        "corr_u_xb": correlations(design, effects, fitted)["overall"],
    }


def _f_test(fit: Fit) -> HypothesisTest:
    name, null = "Classical F test", "all entities have one intercept"
    stat, df = f_of_effects(fit.design, fit)
    if not df:
        return HypothesisTest(name, null, reason="It needs two entities.")
    pval = float(special.fdtrc(df, fit.freedom, max(stat, 0)))
    return HypothesisTest(name, null, stat, None, pval, symbol=f"F({df}, {fit.freedom})")
