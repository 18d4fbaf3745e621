"""What stands above and below Stage 1's coefficient table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dcpanel.engine.fits.pooled import pooled_conditional_f
from dcpanel.inference import diagnostics
from dcpanel.inference.hypothesis import APPROXIMATE
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.report.cells import Cell, Number
from dcpanel.support.wording import counted, listing, show

_LISTED = 40


def settings(solution: Solution, summary_text: SummaryText) -> dict[str, str]:
    """How the fit was made, for a table that sets it beside others."""
    facts, in_errors = header(solution, summary_text), solution.fitted_factors
    absorbed = listing(term.label for term in solution.problem.absorbed)
    in_errors = None if solution.is_interactive else in_errors
    return {
        "Outcome": solution.problem.formula.outcome.label,
        "Estimator": summary_text.method,
        **{name: facts[name] for name in ("Std. errors", "Effects", *summary_text.settings)},
        **({"Absorbed": absorbed} if absorbed else {}),
        "Sample": facts["Sample"],
        "Factors": facts["Number of factors"],
        "Instruments": facts["Number of instruments"],
        **({} if in_errors is None else {"Factors in errors": str(in_errors.count)}),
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
    if solution.valid_cd.name.endswith(APPROXIMATE):
        figures[cd + APPROXIMATE] = Number(solution.valid_cd.stat, "statistic")  # for the footnote
    return {**figures, cd: Number(solution.valid_cd.stat, "statistic")}


def header(solution: Solution, summary_text: SummaryText) -> dict[str, str]:
    problem = solution.problem
    counts, calendar, times = problem.design.counts, problem.grid.calendar, problem.times
    effects = ["entity"] if problem.formula.intercept else []
    if problem.time_effects:
        effects.append("time")
    factors = ", ".join(str(lags[0].count) for lags in solution.defactoring.by_set)
    return {
        "Group variable": str(problem.grid.entities.name),
        "Time variable": str(calendar.labels.name),
        "Time step": calendar.description,
        "Sample": f"{show(times[0])} to {show(times[-1])}",
        "Effects": ", ".join(effects) or "none",
        "Std. errors": summary_text.errors,
        **summary_text.settings,
        "Number of obs": f"{counts.sum():,}",
        "Number of groups": f"{len(counts):,}",
        "Obs per group: min": f"{counts.min():,}",
        "Obs per group: avg": f"{counts.mean():,.1f}",
        "Obs per group: max": f"{counts.max():,}",
        "Number of instruments": f"{solution.n_instruments:,}",
        "Number of factors": factors or "0",
        **summary_text.figures,
    }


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
