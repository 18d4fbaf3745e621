"""What stands above and below Stage 1's coefficient table."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dcpanel.engine.covariance.standard_errors import ONE_WAY, TEXTBOOK_KINDS
from dcpanel.engine.pooled_iv import pooled_conditional_f
from dcpanel.estimators.method import FIXED, INTERACTIVE, PROCESS, RANDOM
from dcpanel.estimators.solution import Solution
from dcpanel.hypothesis import APPROXIMATE
from dcpanel.report.cells import Cell, Number
from dcpanel.results import diagnostics
from dcpanel.support.wording import counted, in_words, listing, show, significant

_LISTED = 40


def title(solution: Solution) -> str:
    name = _estimator(solution)
    if not solution.is_corrected:
        return name
    return f"Bias-corrected {name.replace('Fixed', 'fixed').replace('Least', 'least')}"


def _estimator(solution: Solution) -> str:
    estimator, design = solution.estimator, solution.design
    if design.sets:
        return estimator.instrumented_title
    if not estimator.takes("first_stage"):
        return estimator.title
    # Without instruments the entities' intercepts make it fixed effects, so it says that.
    name = estimator.title if design.intercept else "No-intercept least-squares"
    return f"Defactored {name.lower()}" if removed_from_errors(solution) else name


def removed_from_errors(solution: Solution) -> int:
    """The number of the residuals' factors that a second stage takes out."""
    has_two_stages = solution.estimator.takes("first_stage") and not solution.method.first_stage
    return solution.error_factors.count if has_two_stages else 0


def settings(solution: Solution) -> dict[str, str]:
    """How the fit was made, for a table that sets it beside others."""
    facts, absorbed = header(solution), listing(term.label for term in solution.problem.absorbed)
    return {
        "Outcome": solution.problem.formula.outcome.label,
        "Estimator": title(solution),
        **{name: facts[name] for name in ("Std. errors", "Effects", *_options(solution))},
        **({"Absorbed": absorbed} if absorbed else {}),
        "Sample": facts["Sample"],
        "Factors": facts["Number of factors"],
        "Instruments": facts["Number of instruments"],
        **{name: value for name, value in facts.items() if name == "Factors in errors"},
    }


def test_figures(solution: Solution) -> dict[str, Cell]:
    figures: dict[str, Cell] = {}
    problem = solution.problem
    if solution.n_instruments and not solution.common:
        if problem.instrumented:
            weakest = diagnostics.first_stage(solution).overview["median F"].min()
            figures["First-stage F"] = Number(weakest, "statistic")
        tested = diagnostics.overid_test(solution).pval.dropna()
        if len(tested):
            figures["J, share rejecting"] = Number((tested < 0.05).mean(), decimals=2)
    elif problem.instrumented:
        pooled = pooled_conditional_f(problem.design, solution.defactoring)
        weakest = min(pooled[problem.names.index(term)] for term in problem.instrumented)
        figures["First-stage F"] = Number(weakest, "statistic")
    if (j := solution.j_stat) is not None and not j.reason:
        figures |= {"J": Number(j.stat, "statistic"), "J, p-value": Number(j.pval, "probability")}
    cd = "Weighted CD" if solution.removes_factors else "CD"
    if solution.valid_cd._is_rough:
        figures[cd + APPROXIMATE] = Number(solution.valid_cd.stat, "statistic")  # for the footnote
    return {**figures, cd: Number(solution.valid_cd.stat, "statistic")}


def header(solution: Solution) -> dict[str, str]:
    problem, design, estimator = solution.problem, solution.design, solution.estimator
    counts, calendar, times = design.counts, problem.grid.calendar, problem.times
    of_entities = {FIXED: "entity" * design.intercept, RANDOM: "random entity"}
    effects = [of_entities.get(estimator.effects), "time" * design.time_effects]
    factors = [lags[0] for lags in solution.defactoring.by_set]
    if estimator.factors == INTERACTIVE:
        factors = [solution.error_factors]
    facts = {
        "Group variable": str(problem.grid.entities.name),
        "Time variable": str(calendar.labels.name),
        "Time step": calendar.description,
        "Sample": f"{show(times[0])} to {show(times[-1])}",
        "Effects": ", ".join(filter(None, effects)) or "none",
        "Std. errors": _kind_of_errors(solution),
        **_options(solution),
        "Number of obs": f"{counts.sum():,}",
        "Number of groups": f"{len(counts):,}",
        "Obs per group: min": f"{counts.min():,}",
        "Obs per group: avg": f"{counts.mean():,.1f}",
        "Obs per group: max": f"{counts.max():,}",
        "Number of instruments": f"{solution.n_instruments:,}",
        "Number of factors": ", ".join(str(each.count) for each in factors) or "0",
    }
    if estimator.takes("first_stage"):
        facts["Factors in errors"] = str(solution.error_factors.count)
    if design.clusters is not None:
        kinds = [each for each in (design.clusters, design.crossed_clusters) if each is not None]
        facts["Number of clusters"] = "; ".join(
            f"{len(np.unique(k[design.observed])):,}" for k in kinds
        )
    if "loglik" in solution.statistics:
        facts["Log likelihood"] = f"{solution.statistics['loglik']:,.3f}"
    return facts


def _kind_of_errors(solution: Solution) -> str:
    method, usual = solution.method, solution.estimator.errors
    if solution.two_way:
        return "two-way"
    if solution.problem.long_run and method.errors == ONE_WAY:
        return "clustered; Mean Group"
    if method.cluster is not None:
        return f"clustered by {in_words(method.clusters)}"
    return TEXTBOOK_KINDS[method.vcov][0] if method.vcov in TEXTBOOK_KINDS else usual


def _options(solution: Solution) -> dict[str, str]:
    method, stated = solution.method, {"Preset": solution.method.preset}
    if solution.fuller:
        stated["IV"] = "Fuller"
    if method.estimator.takes("first_stage"):
        stated["Stage"] = "first" if method.first_stage else "second"
    if method.weights:
        stated["Weights"] = method.weights
    if method.jackknife:
        stated["Jackknife"] = "half-panel"
    if solution.is_corrected:
        stated["Bias correction"] = "analytical"
    if method.estimator.takes("bias_correction"):
        stated["Bias correction"] = "analytical" if method.bias_correction else "none"
        stated["Factor count"] = "from the data" if method.error_factors is None else "fixed"
    return stated


def method_lines(solution: Solution) -> Iterator[str]:
    """The measures of fit, the tests, and what stands in for the factors."""
    problem, figures = solution.problem, solution.statistics
    shares = [
        f"{kind} = {figures[f'rsquared_{kind}']:.4f}"
        for kind in ("within", "between", "overall", "adjusted")
        if np.isfinite(figures.get(f"rsquared_{kind}", np.nan))
    ]
    parts = [
        f"{name.replace('corr_u_xb', 'corr(u_i, Xb)')} = {significant(value)}"
        for name, value in figures.items()
        if not name.startswith(("rsquared", "loglik")) and np.isfinite(value)
    ]
    if shares:
        yield f"R-squared: {', '.join(shares)}"
    if parts:
        yield ", ".join(parts) + " (variance share of factors)" * ("sigma_f" in figures)
    if problem.averaged:
        runs = itertools.groupby(problem.averaged, problem.averaged.__getitem__)
        listed = "; ".join(at_lags(list(names), lags) for lags, names in runs)
        yield f"Cross-sectional averages, in place of factors: {listed}"
    if solution.estimator.factors == PROCESS:
        role = "a regressor" if problem.supplied else "subtracted from the outcome"
        yield f"The common process is {role}. Standard errors take it as known."
    if problem.long_run:
        yield (
            f"Long-run coefficients, common to all entities: {listing(problem.long_run, _LISTED)}. "
            "The others are means of the entities' own."
        )
    tests = [solution.effects_test, solution.j_stat, problem.design.averages and solution.valid_cd]
    yield from map(repr, filter(None, tests))


def model_lines(solution: Solution) -> Iterator[str]:
    problem, formula = solution.problem, solution.problem.formula
    if problem.absorbed:
        yield f"Absorbed: {listing((term.label for term in problem.absorbed), _LISTED)}"
    if problem.learned.levels:
        bases = {name: base for e in solution.estimands.values() for name, base in e.bases.items()}
        if bases:
            yield "Measured from: " + "; ".join(f"{name} = {base}" for name, base in bases.items())
    if (weights := problem.learned.weights) is not None:
        sums = np.asarray(weights.matrix.sum(axis=1)).ravel()
        scale = "rows sum to 1" if np.allclose(sums[sums != 0], 1, atol=1e-3) else "rows as given"
        yield f"Spatial weights: {len(weights.values) / len(sums):.1f} neighbours each; {scale}"
    if not formula.instruments:
        return
    yield f"Instrumented: {listing(problem.instrumented, _LISTED) or 'none'}"
    for k, each in enumerate(formula.instruments):
        details = counted(solution.defactoring.by_set[k][0].count, "factor")
        if each.factors_from:
            details += f" from {listing(term.label for term in each.factors_from)}"
        if standardize := problem.design.sets[k].rule.standardize:
            details += f", standardized by {standardize}"
        within = "" if each.within is None else f", within {each.within}"
        yield f"Instruments: {at_lags(problem.set_names[k], each.lags)}{within}; {details}"
    for lags in sorted(set(formula.market_lags.values())):
        names = [n for n in problem.market_names if formula.market_lags[problem.terms[n]] == lags]
        yield f"Market instruments: {at_lags(names, lags)}"


def at_lags(names: Sequence[str], lags: int) -> str:
    return listing(names, _LISTED) + (f" at lags 0-{lags}" if lags else "")
