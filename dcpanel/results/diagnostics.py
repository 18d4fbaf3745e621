"""Label the engine's test statistics, or say why a test does not apply."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dcpanel import hypothesis
from dcpanel.checks.dynamics import entity_roots
from dcpanel.engine import diagnostics
from dcpanel.engine.zero_test import t_ratios
from dcpanel.errors import DcpanelError, warn
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.solution import Solution
from dcpanel.hypothesis import EntityTests, HypothesisTest, check_cd_options
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import Problem
from dcpanel.presets import PAPER
from dcpanel.support.findings import Finding
from dcpanel.support.validation import check_flag
from dcpanel.support.wording import arg, call, listing

_CD_BIAS = (
    "Removing factors or time effects pushes CD below zero even when the errors are "
    "independent. Only a large positive value is evidence of dependence. "
    'kind="weighted" has no such bias.'
)
_NO_INSTRUMENTS = Finding("The model is estimated by least squares, with no instruments.")


def residual_cd(
    solution: Solution, defactored: bool, kind: str | None, factors: int | None
) -> HypothesisTest:
    check_flag("defactored", defactored)
    check_cd_options(kind, factors)
    problem = solution.problem
    if kind == "star":
        if problem.lacks_period_means:
            raise DcpanelError(
                'kind="star" needs residuals with the factors left in, and this fit has taken '
                'out what each period shares. Use kind="weighted".'
            )
        if defactored:
            warn('kind="star" removes the factors itself, so defactored=True is not used.')
        count = factors or len(problem.averaged) or None
        return solution.cd_of(solution.with_gaps(solution.resids), kind, count, exact=True)
    is_biased, published = defactored or solution.removes_factors, True
    if kind is None:
        published = solution.method.preset == PAPER
        kind = "weighted" if is_biased and not published else "plain"
    if kind == "plain" and is_biased:
        warn(_CD_BIAS)
    resids = solution.with_gaps(solution.defactored) if defactored else solution.unexplained
    return solution.cd_of(resids, kind, exact=True, published=published)


def slope_test(solution: Solution, terms: Any) -> HypothesisTest:
    problem = solution.problem
    slopes = list(problem.terms)
    own = [name for name in problem.slopes if name in problem.own_names]
    terms = problem.read_slopes((own or problem.slopes) if terms is None else terms)
    name, null = "Slope homogeneity", f"all entities have the same slopes on {listing(terms)}"
    tested = [slopes.index(term) for term in terms]
    stat, entities, pval = diagnostics.slope_dispersion(
        problem.design,
        solution.defactoring,
        tested,
        bool(LagStructure(solution.problem).past_of_outcome),
    )
    if entities < 2:
        return HypothesisTest(name, null, reason="Fewer than two entities identify these slopes.")
    if not np.isfinite(stat):
        return HypothesisTest(name, null, reason="The common slopes fit an entity perfectly.")
    if solution.method.preset == PAPER:
        return HypothesisTest(name, null, stat, None, float(special.ndtr(-stat)))
    return HypothesisTest(name, null, stat, None, pval, symbol="delta")


def zero_test(solution: Solution, term: str) -> HypothesisTest:
    problem, exposures = solution.problem, solution.exposures
    if solution.common:
        raise DcpanelError(
            f"This test needs each entity's own regression for {term}, and some slopes here are "
            f"pooled. Refit with {arg(estimator='mg')}."
        )
    identified = np.isfinite(exposures.params[:, exposures.terms.index(term)])
    position = problem.names.index(term)
    ratios = t_ratios(problem.design, solution.defactoring, position, identified, solution.fuller)
    return hypothesis.zero_test(ratios, term)


def first_stage(solution: Solution) -> EntityTests:
    problem = solution.problem
    name = "First-stage strength (conditional F)"
    null = "the instruments do not identify the term, given the other regressors"
    terms = problem.instrumented
    if obstacle := _why_not(solution):
        return _unavailable(problem, name, null, obstacle)
    if not terms:
        return _unavailable(problem, name, null, Finding("No regressor is instrumented."))
    tests = solution.instrument_tests
    stat, df, spare = tests.f_stats, tests.excess, tests.spare[:, None]
    stats, dfs, pvals = (
        pd.DataFrame(values, problem.grid.entities, pd.Index(terms, name="term"), copy=True)
        for values in (stat, df, special.fdtrc(df, spare, stat))
    )
    overview = pd.DataFrame(
        {
            "entities": stats.count(),
            "min F": stats.min(),
            "median F": stats.median(),
            "max F": stats.max(),
            "F below 10": (stats < 10).sum(),
            "reject at 5%": (pvals < 0.05).sum(),
        }
    )
    reason = _gaps(stats.isna().any(axis=1), "a term does not vary or has no instrument left")
    return EntityTests(name, null, stats, dfs, pvals, overview, reason)


def overid_test(solution: Solution) -> EntityTests:
    problem = solution.problem
    name, null = "Overidentification (robust score test)", "the entity's instruments are valid"
    if obstacle := _why_not(solution):
        return _unavailable(problem, name, null, obstacle)
    if problem.design.n_instruments == len(problem.terms):
        return _unavailable(problem, name, null, Finding("The model is exactly identified."))
    stat, df = solution.instrument_tests.score_stats, solution.instrument_tests.restrictions
    stats, dfs, pvals = (
        pd.Series(values, problem.grid.entities, copy=True)
        for values in (stat, df, special.chdtrc(df, stat))
    )
    overview = {
        "entities": stats.count(),
        "median chi2": stats.median(),
        "median df": dfs.median(),
        "reject at 5%": (pvals < 0.05).sum(),
        "expected by chance": 0.05 * stats.count(),
    }
    reason = _gaps(stats.isna(), "no instrument is left over")
    return EntityTests(name, null, stats, dfs, pvals, pd.DataFrame(overview, ["All"]), reason)


def stability(problem: Problem, exposures: Exposures) -> EntityTests:
    name, null = "Dynamic stability", "no autoregressive root is larger than 1 in modulus"
    try:
        dynamics = Dynamics(problem)
    except DcpanelError as error:
        return _unavailable(problem, name, null, Finding(str(error)))
    if dynamics.feedback:
        fact = "With spatial feedback, stability is a property of the whole panel."
        return _unavailable(problem, name, null, Finding(fact, f"See {call('.check()')}."))
    if not dynamics.lags:
        fact = "No lag of the outcome is among the regressors."
        return _unavailable(problem, name, null, Finding(fact))
    modulus, std_error = entity_roots(dynamics, exposures)
    moduli = pd.Series(modulus, problem.grid.entities, name="modulus")
    stats = ((moduli - 1) / std_error).rename(None)
    pvals = special.ndtr(-stats)
    overview = {
        "entities": moduli.count(),
        "median modulus": moduli.median(),
        "max modulus": moduli.max(),
        "1 or more": (moduli >= 1).sum(),
        "reject at 5%": (pvals < 0.05).sum(),
    }
    reason = _gaps(stats.isna(), "a lag's coefficient is not identified")
    frame = pd.DataFrame(overview, ["All"])
    return EntityTests(name, null, stats, None, pvals, frame, reason, moduli)


def _why_not(solution: Solution) -> Finding | None:
    if solution.common:
        fact = "Pooled slopes are not estimated entity by entity."
        return Finding(fact, f"Refit with {arg(estimator='mg')}.")
    return None if solution.problem.formula.instruments else _NO_INSTRUMENTS


def _unavailable(problem: Problem, name: str, null: str, obstacle: Finding) -> EntityTests:
    nothing = pd.Series(np.nan, problem.grid.entities)
    overview = pd.DataFrame({"entities": 0}, ["All"])
    finding = replace(obstacle, fact=f"Not available. {obstacle.fact}")
    return EntityTests(name, null, nothing, nothing, nothing, overview, str(finding), None, finding)


def _gaps(missing: pd.Series, cause: str) -> str | None:
    if not missing.any():
        return None
    return f"Not available for {listing(missing.index[missing])}, where {cause}."
