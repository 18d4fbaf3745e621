"""Where no interval can be right, the fit gives none. This decides that, and says why."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.instruments import STRENGTH, identification
from dcpanel.checks.verdict import FEW_ENTITIES, FEW_PERIODS, MEAN_EFFECT
from dcpanel.engine.covariance.standard_errors import TEXTBOOK_KINDS
from dcpanel.engine.linalg import cross, end_to_end, least_squares_weights, norms, reciprocal
from dcpanel.estimators.method import FIXED, PROCESS
from dcpanel.estimators.solution import Solution
from dcpanel.presets import PAPER
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.wording import arg, listing


def withhold(solution: Solution, notes: Notes) -> Solution:
    """With NaN for whatever is not identified. The published settings withhold nothing."""
    if solution.method.preset == PAPER:
        return solution
    rules = _weak_instruments, _one_cluster, _no_spare_period, _taken_up
    if not (reasons := [reason for rule in rules for reason in rule(solution)]):
        return solution
    notes.extend(reasons[:1])
    notes.keep(reasons[1:])  # one warning is enough to make a script's user look
    names = solution.problem.typed_order
    relative = [term for r in reasons if r.check == MEAN_EFFECT for term in _terms(r)]
    withheld = [term for r in reasons if r.check != MEAN_EFFECT for term in _terms(r)]
    is_lost = np.isin(names, withheld + relative)
    return replace(
        solution,
        params=np.where(np.isin(names, relative), np.nan, solution.params),
        cov=np.where(is_lost[:, None] | is_lost, np.nan, solution.cov),
        exposures=replace(solution.exposures, withheld=withheld, relative=relative),
        withheld=reasons,
    )


def reason(check: str, terms: Sequence[str], why: str, remedy: str) -> Finding:
    what = "estimate" if check == MEAN_EFFECT else "standard error"
    fact = f"No {what} is given for {listing(terms)}. {why}"
    return Finding(fact, remedy, terms[0], True, f"no {what}", tuple(terms[1:]), check)


def _terms(finding: Finding) -> list[str]:
    return [finding.term or "", *finding.other_terms]


def _weak_instruments(solution: Solution) -> Iterator[Finding]:
    if (check := identification(solution)) is not None and check.failed:
        found = check.finding
        why = f"The instruments are too weak. {found.fact}"
        yield replace(reason(STRENGTH, _terms(found), why, found.remedy), update=found.update)
        if tied := _tied_to(solution, _terms(found)):
            why = f"It moves with {listing(_terms(found))}, whose unknown bias passes on to it."
            yield reason("shared bias", tied, why, "")


def _tied_to(solution: Solution, weak: list[str]) -> list[str]:
    """The terms that would be off by much, if the `weak` ones were as endogenous as is common.

    A slope's error passes on to another as far as that other's regressor predicts its own.
    """
    problem, x = solution.problem, solution.design.centered()[0].values
    resids = np.nan_to_num(solution.resids)[:, None]
    if solution.common:
        x, resids = end_to_end(x)[None], end_to_end(resids)[None]
    is_weak = np.isin(list(problem.terms), weak)
    slopes = cross(x[:, is_weak], least_squares_weights(x * ~is_weak[:, None]))
    biases = norms(resids) * reciprocal(norms(x[:, is_weak] - slopes @ x))
    passed = np.abs(np.mean(slopes * biases[..., None], axis=0)).sum(axis=0)
    errors = dict(zip(problem.typed_order, solution.std_errors, strict=True))
    pairs = zip(problem.terms, passed, strict=True)
    return [name for name, bias in pairs if bias > limits.PASSED_ON * errors.get(name, np.inf)]


def _one_cluster(solution: Solution) -> Iterator[Finding]:
    if alone := list(dict.fromkeys([*solution.alone, *_moving_in_one_entity(solution)])):
        cluster = " or ".join(solution.method.clusters) or None
        unit = "entity" if cluster is None else f"cluster of {cluster}"
        why = f"It rests on one {unit}, or on a comparison of two, so nothing shows its noise."
        remedy = (
            "You need more entities that carry it." if cluster is None else "Use smaller clusters."
        )
        yield reason(FEW_ENTITIES, alone, why, remedy)


def _moving_in_one_entity(solution: Solution) -> Iterator[str]:
    """Weights, or other terms, can hide that from the leverage."""
    design = solution.design
    if solution.method.vcov in TEXTBOOK_KINDS or design.clusters is not None or not solution.common:
        return
    values = design.own.read()
    first = np.take_along_axis(values, design.observed.argmax(axis=1)[:, None, None], axis=2)
    movers = ((values != first) & design.observed[:, None]).any(axis=2).sum(axis=0)
    for name, count in zip(solution.problem.own_names, movers, strict=True):
        if count == 1 and name in solution.common and solution.estimator.effects == FIXED:
            yield name


def _no_spare_period(solution: Solution) -> Iterator[Finding]:
    """A period's dummy only describes that period. Any other shared series claims a slope."""
    problem = solution.problem
    if not (solution.two_way and problem.shared_slopes and problem.has_period_dummies):
        return
    names = np.array(list(problem.terms))[problem.design.is_shared]
    pairs = zip(names.tolist(), problem.design.shared, strict=True)
    if terms := [
        n for n, series in pairs if n in problem.slopes and len(np.unique(series.round(12))) > 2
    ]:
        why = "The series that all entities share fit every period, so nothing shows their noise."
        yield reason(FEW_PERIODS, terms, why, "Use fewer such terms, or more periods.")


def _taken_up(solution: Solution) -> Iterator[Finding]:
    problem = solution.problem
    terms = [name for name in problem.shared_slopes if name not in problem.supplied]
    if solution.estimator.factors == PROCESS and terms:
        why = "The common process takes up the mean effect of a series that all entities share."
        remedy = f"Groups can still be compared. For the mean, use {arg(estimator='cce')}."
        yield reason(MEAN_EFFECT, terms, why, remedy)
