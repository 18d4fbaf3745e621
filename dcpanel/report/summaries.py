"""The summaries of the two stages: what stands above and below the coefficient table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from dcpanel.errors import counted, listing, show
from dcpanel.report.cells import significant
from dcpanel.report.layouts import coefficient_table
from dcpanel.report.table import Table, frame_table

if TYPE_CHECKING:
    from dcpanel.results.selection import Selection
    from dcpanel.results.stage1 import PanelResults
    from dcpanel.results.stage2 import EconomyWideResults

_LISTED = 40


def stage1_summary(res: PanelResults, level: float) -> Table:
    problem = res._problem
    counts, calendar, times = problem.design.counts, problem.grid.calendar, problem.times
    effects = ["entity"] * problem.formula.intercept + ["time"] * problem.options.time_effects
    errors = {"mean_group": "Mean Group", "two_way": "two-way"}[problem.options.vcov]
    facts = [
        ("Group variable", str(problem.grid.entities.name)),
        ("Time variable", str(calendar.labels.name)),
        ("Time step", calendar.description),
        ("Sample", f"{show(times[0])} to {show(times[-1])}"),
        ("Effects", ", ".join(effects) or "none"),
        ("Std. errors", "clustered by entity" if res.estimator == "pooled" else errors),
        ("Number of obs", f"{res.nobs:,}"),
        ("Number of groups", f"{res.n_entities:,}"),
        ("Obs per group: min", f"{counts.min():,}"),
        ("Obs per group: avg", f"{counts.mean():,.1f}"),
        ("Obs per group: max", f"{counts.max():,}"),
        ("Number of instruments", f"{res.n_instruments:,}"),
    ]
    factors = ", ".join(str(lags[0].count) for lags in res._defactoring.by_set) or "0"
    facts.append(("Number of factors", factors))
    if res.estimator == "pooled":
        facts.insert(6, ("Stage", "first" if problem.options.first_stage else "second"))
        facts.append(("Factors in errors", str(res._error_factors.count)))
    notes = [*_model_notes(res), *res.notes]
    if res.estimator != "pooled":
        notes += res._exposures.dominance_notes()
    notes += res._caveats()
    stub = problem.formula.outcome.label
    return coefficient_table(res._title, stub, res.tidy(level), level, facts=facts, notes=notes)


def _model_notes(res: PanelResults) -> Iterator[str]:
    problem = res._problem
    if res.estimator == "pooled":
        spread = (significant(getattr(res, name)) for name in ("sigma_f", "sigma_e", "rho"))
        yield "sigma_f = {}, sigma_e = {}, rho = {} (variance share of factors)".format(*spread)
        yield repr(res.j_stat)
    if (averages := problem.design.averages) is not None:
        names = [problem.formula.outcome.label, *problem.own_names]
        lags = averages.count // len(names) - 1
        averaged = listing(names, _LISTED) + _lags(lags)
        yield f"Cross-sectional averages, in place of factors: {averaged}"
    if not problem.formula.instruments:
        return
    yield f"Instrumented: {listing(problem.instrumented, _LISTED) or 'none'}"
    sets = zip(problem.formula.instruments, problem.set_names, res._defactoring.by_set, strict=True)
    for each, names, factors in sets:
        details = [counted(factors[0].count, "factor")]
        if each.factors_from:
            details[0] += f" from {listing(term.label for term in each.factors_from)}"
        if each.rule.standardize:
            details.append(f"standardized by {each.rule.standardize}")
        yield f"Instruments: {listing(names, _LISTED)}{_lags(each.lags)}; {', '.join(details)}"
    for lags in sorted(set(problem.formula.market_lags.values())):
        names = [
            n for n in problem.market_names if problem.formula.market_lags[problem.terms[n]] == lags
        ]
        yield f"Market instruments: {listing(names, _LISTED)}{_lags(lags)}"


def _lags(lags: int) -> str:
    return f" at lags 0-{lags}" if lags else ""


def stage2_summary(wide: EconomyWideResults, level: float) -> Table:
    periods = wide.component.index
    facts = [
        ("Selection", wide._selector.description),
        ("Periods", f"{show(periods[0])} to {show(periods[-1])}"),
        ("Aggregation", wide._aggregation),
        ("Std. errors", "two-way" if wide._exposures.frequencies else "Mean Group"),
        ("Number of groups", f"{wide.n_entities:,}"),
        ("Number of periods", f"{len(periods):,}"),
        ("Proxies selected", f"{len(wide.selected)} of {wide.candidates.shape[1]}"),
        ("Component's share", f"{wide.variance_share:.3f}"),
        ("R-squared of component", f"{wide.rsquared:.3f}"),
    ]
    more = [path_table(wide)] if len(wide.path) else []
    if wide.selected:
        shares = pd.DataFrame(
            {"Shapley share": wide.shapley, "% of R-squared": 100 * wide.shapley / wide.rsquared}
        )
        exact = "" if wide.shapley_exact else ", sampled over random orderings"
        more.append(frame_table(f"Shapley shares of the component's R-squared{exact}", shares))
    notes = [*wide.notes, *wide._exposures.dominance_notes(), *wide._caveats()]
    table = coefficient_table(
        wide._title, "residual", wide.tidy(level), level, facts=facts, notes=notes
    )
    return replace(table, more=more)


def path_table(selection: Selection) -> Table:
    path = selection.path.dropna(axis=1, how="all")
    frame = path.set_index("proxy") if len(path) else pd.DataFrame({"action": []})
    title = f"Selection path: {selection._selector.description}"
    return frame_table(title, frame, notes=[selection._selector.legend])
