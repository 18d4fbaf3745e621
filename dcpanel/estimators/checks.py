"""The checks that apply to any estimator. docs/inference.md says how the limits were set."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dcpanel.arrays import FloatArray
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.entity_iv import fit_entities
from dcpanel.engine.factors import FactorRule
from dcpanel.engine.instruments import Defactoring, defactor
from dcpanel.engine.linalg import reciprocal
from dcpanel.errors import DcpanelError
from dcpanel.estimators.identification import single_series
from dcpanel.findings import Finding
from dcpanel.panel.lags import LagStructure
from dcpanel.progress import Progress
from dcpanel.results import diagnostics
from dcpanel.results.checks import LARGE_CD, TWO_WAY, Check, dominance_checks, shared_errors_check
from dcpanel.results.dynamics import Dynamics
from dcpanel.results.solution import Solution
from dcpanel.wording import counted, significant

# A move counts beyond so many of the estimate's standard errors, and so many of its own. The
# step to four factors is the likeliest to matter; the others mostly add noise.
_LIKELY_MOVE, _OTHER_MOVE = (0.6, 1.5), (0.8, 2.5)
_FACTORS_TRIED = 4
_FEWEST_FOR_CCE = 10


def shared_errors(solution: Solution, two_way: Callable[[], Solution]) -> Iterator[Check]:
    if solution.two_way:
        yield Check("shared errors", 0, Finding("Two-way errors allow for them."))
        return
    problem, cd = solution.problem, solution.cd.stat
    # The averages take the shared error out of every slope but those on the market terms.
    slopes = problem.slopes if problem.design.averages is None else problem.market_names
    if not slopes:
        fact = f"Net of the averages, the residuals' CD is {cd:.2f}."
        yield Check("shared errors", cd / LARGE_CD, Finding(fact, TWO_WAY), in_preset=True)
        return
    other = two_way()
    errors = solution.std_errors[slopes], other.std_errors[slopes]
    yield shared_errors_check(*errors, cd, other.frequencies)


def more_factors(solution: Solution, refit: Callable[[Solution], Solution]) -> Iterator[Check]:
    """Too few factors bias the estimates, and too many cost little, so a move means too few."""
    design = solution.problem.design
    if design.averages is not None:
        return
    try:
        if design.sets:
            count, design = _with_more_factors(design, solution.defactoring)
            change = f"With {counted(count, 'factor')}"
            remedy = f'Set factors={count} and standardize="entity" in instruments().'
        elif len(design.counts) >= _FEWEST_FOR_CCE and design.outcome.period_effects is None:
            count, design = 0, _with_averages(design)
            change, remedy = "Net of common factors", 'Refit with estimator="cce".'
        else:
            return
        problem = replace(solution.problem, design=design)
        other = refit(replace(solution, problem=problem, defactoring=defactor(design, Progress())))
    except DcpanelError:
        yield Check("more factors", 0, Finding("Not tried: the data have no room for more."))
        return

    def by_chance(ratio: float) -> str:
        return "" if ratio > 1 else ", which is small or within the move's own noise"

    in_preset = count == _FACTORS_TRIED
    limits = _LIKELY_MOVE if in_preset else _OTHER_MOVE
    own = [name for name in problem.own_names if name in problem.slopes]
    rows = [
        Check(
            "more factors",
            ratio,
            Finding(f"{change}, {move}{by_chance(ratio)}.", remedy, term),
            in_preset,
        )
        for term, ratio, move in moves(solution, other, own, *limits)
    ]
    yield from failed_or_worst(rows)


def dominance(solution: Solution) -> Iterator[Check]:
    found = list(single_series(solution.problem, solution.defactoring))
    found += solution.exposures.dominance() if solution.varying else []
    yield from dominance_checks(found)


def dynamics(solution: Solution) -> Iterator[Check]:
    problem = solution.problem
    try:
        model = Dynamics(problem)
    except DcpanelError:  # long_run() and stability() say why
        return
    if not (model.lags or model.feedback):
        return
    root = model.largest_root(pd.Series(solution.params, problem.typed_order))
    fact, ratio = f"The average dynamics have a largest root of {root:.3f}", root + 1e-9
    tests = diagnostics.stability(problem, solution.exposures)
    if tests.modulus is not None and solution.varying:
        explosive, tested = int((tests.pval < 0.01).sum()), tests.modulus.count()
        fact += f"; {explosive} of {counted(tested, 'entity')} are clearly explosive"
        ratio = max(ratio, explosive / (1 + 0.1 * tested))
    remedy = (
        "Model the outcome's change with D., or leave out the entities that .stability() names."
    )
    yield Check("stable dynamics", ratio, Finding(f"{fact}.", remedy))


def short_panel_bias(solution: Solution) -> Iterator[Check]:
    """Least squares misses a lag's coefficient by about 1 / T, however many entities there are."""
    problem, design = solution.problem, solution.problem.design
    lags = list(LagStructure(problem).outcome_lags)
    if design.sets or not lags or solution.jackknifed:
        return
    used = (
        design.n_instruments + design.intercept + (design.averages.count if design.averages else 0)
    )
    plain, halved = (
        np.where(fits.identified & (design.counts > 2 * used + 1)[:, None], fits.params, np.nan)
        for fits in (
            fit_entities(design, solution.defactoring, Progress(), jackknife=j)
            for j in (False, True)
        )
    )
    name, term = "short-panel bias", lags[0]
    gaps = pd.Series((plain - halved)[:, problem.names.index(term)])
    if gaps.count() < 2:
        fact = f"With {np.median(design.counts):.0f} periods, least squares is biased for {term}."
        yield Check(name, 2, Finding(fact, "Instrument it: | instruments(x, lags=1).", term))
    elif solution.std_errors[term] > 0:
        size = abs(gaps.mean()) / solution.std_errors[term]
        fact = (
            f"The jackknife puts the bias of {term} at {significant(gaps.mean(), 2)} "
            f"({size:.1f} standard errors)."
        )
        clarity = abs(gaps.mean()) / max(_OTHER_MOVE[1] * gaps.sem(), 1e-12)
        ratio, remedy = size / _OTHER_MOVE[0], 'Set jackknife=True, with estimator="mg" or "cce".'
        yield Check(
            name, ratio if clarity > 1 else min(ratio, clarity), Finding(fact, remedy, term)
        )


def moves(
    solution: Solution, other: Solution, terms: list[str], limit: float, clearly: float = 0.0
) -> Iterator[tuple[str, float, str]]:
    """For each term, its move from one fit to the `other`: against `limit`, and in words.

    Two sound estimators differ by chance too, so a move passes unless it is `clearly` times
    its own standard error.
    """
    names, errors = solution.problem.typed_order, solution.std_errors
    gaps = solution.exposures.frame(other.exposures.averaged - solution.exposures.averaged)
    for term in terms:
        before, after = (each.params[names.index(term)] for each in (solution, other))
        if not errors[term] > 0 or np.isnan(after):
            continue
        size = abs(after - before) / errors[term]
        noise = gaps[term].sem()
        if term in solution.common:  # as in Hausman's test
            noise = np.sqrt(abs(other.std_errors[term] ** 2 - errors[term] ** 2))
        clarity = abs(after - before) / (noise * clearly) if noise * clearly > 0 else np.inf
        yield (
            term,
            size / limit if clarity > 1 else min(size / limit, clarity),
            f"{term} moves from {significant(before, 3)} to {significant(after, 3)} "
            f"({size:.1f} standard errors)",
        )


def failed_or_worst(rows: list[Check]) -> list[Check]:
    return [row for row in rows if not row.passed] or sorted(rows, key=lambda row: row.ratio)[-1:]


def _with_more_factors(design: Design, defactoring: Defactoring) -> tuple[int, Design]:
    """A set without factors keeps none, if others have them: it holds dummies or the like."""
    count = max(_FACTORS_TRIED, defactoring.most + 2 * (defactoring.most >= _FACTORS_TRIED))
    count = min(count, int(design.counts.min()) - design.n_instruments - design.intercept - 1)
    if count <= defactoring.most:
        raise DcpanelError("The entities are too short for more factors.")
    rule = FactorRule(max_factors=count, standardize="entity").greedy(count)
    sets = tuple(
        replace(each, rule=rule) if each.rule.most or not defactoring.most else each
        for each in design.sets
    )
    return count, replace(design, sets=sets)


def _with_averages(design: Design) -> Design:
    def mean(columns: Columns) -> FloatArray:
        total = np.einsum("nkt,nt->kt", columns.read(), design.observed)
        return total * reciprocal(design.observed.sum(axis=0))

    means = np.vstack([mean(design.outcome), mean(design.own)])
    if design.counts.min() <= 2 * (len(means) + design.n_instruments):
        raise DcpanelError("The entities are too short for the averages.")
    return replace(design, averages=Columns.common(means))
