"""Does it do harm to pool the entities' slopes, their intercepts, or the dates of a treatment?"""

from collections.abc import Iterator

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.moves import Move
from dcpanel.checks.verdict import POOLING, Check
from dcpanel.engine.entities import EntityFits, fit_entities
from dcpanel.engine.imputation import NEVER, Imputation, Study, effects
from dcpanel.engine.linalg import cell_weights
from dcpanel.estimators.mean_group import jackknife_weights
from dcpanel.estimators.random_effects import Mundlak
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, curable
from dcpanel.support.wording import call, significant

_NAME = "entity effects"


def pooling(solution: Solution) -> Iterator[Check]:
    """Is a pooled slope the entities' mean slope? It favours those whose regressor varies more."""
    problem, mean_group = solution.problem, solution.estimator.with_own_slopes
    terms = [name for name in solution.common if name in problem.own_names]
    # A pooled slope's bias is corrected, and that of each entity's own would go with its variance.
    is_corrected = solution.corrections is not None and LagStructure(problem).past_of_outcome
    if not (terms and mean_group) or is_corrected or solution.is_corrected:
        return
    is_long = _is_long(solution)
    if is_long.mean() < limits.MOST_KEPT:
        yield Check.untested(POOLING, "The entities are too short to have slopes of their own.")
        return
    fits = _own_slopes(solution)
    if not fits.identified[:, : len(problem.terms)].any(axis=0).all():
        yield Check.untested(POOLING, "Some slopes rest on differences between the entities.")
        return
    for term in terms:
        k, place = problem.names.index(term), problem.typed_order.index(term)
        members, error = is_long & fits.identified[:, k], solution.std_errors[place]
        if members.sum() < limits.FEWEST_ENTITIES or not error > 0:
            continue
        slopes, variation = fits.params[members, k], fits.scale[members, k] ** 2
        pooled, mean = solution.params[place], slopes.mean()
        explained, noise = _gap_from_weights(slopes, variation)
        gap = min(abs(pooled - mean), max(explained * np.sign(pooled - mean), 0))
        move = Move(term, 0.0, gap if noise > 0 else 0.0, error, noise)
        ratio = min(move.ratio(limits.OTHER_MOVE), gap / (limits.MATERIAL * abs(pooled) or 1))
        if ratio <= 1:
            fact = "Pooling does not clearly move a slope from the mean of the entities' own."
            yield Check.measured(POOLING, ratio, Finding(fact))
            continue
        fact = (
            f"The pooled slope of {term} is {significant(pooled, 3)}, but the entities' own "
            f"average {significant(mean, 3)}. They are {'higher' if pooled > mean else 'lower'} "
            f"where {term} varies more, and pooling gives those entities more weight."
        )
        yield Check.measured(POOLING, ratio, curable(fact, {"estimator": mean_group}, term))


def _is_long(solution: Solution) -> BoolArray:
    """The entities that have periods enough for slopes of their own."""
    design = solution.design
    used = design.n_instruments + design.intercept + design.n_averages + solution.defactoring.most
    return design.counts > (used + 1) * (2 if solution.method.jackknife else 1)


def _gap_from_weights(slopes: FloatArray, variation: FloatArray) -> tuple[float, float]:
    """The weighted mean less the plain one, and its spread if the weights were shuffled."""
    extra = variation / variation.sum() - 1 / len(slopes)
    return float(extra @ slopes), float(np.linalg.norm(extra) * slopes.std(ddof=1))


def _own_slopes(solution: Solution) -> EntityFits:
    """With the same factors removed and the same bias corrected, so that only pooling differs."""
    design = solution.design
    factors = solution.fitted_factors
    if factors is not None and factors.count and not design.sets:
        design = design.with_averages(factors.vectors)
    shares = jackknife_weights(solution.problem) if solution.method.jackknife else None
    with np.errstate(divide="ignore", invalid="ignore"):  # in entities that are too short
        return fit_entities(
            design, solution.defactoring, fuller=bool(design.sets), jackknife=shares
        )


def entity_effects(solution: Solution) -> Check:
    """Do lasting differences between entities bias pooled least squares or random effects?"""
    problem = solution.problem
    cure: dict[str, object] = {"estimator": "fe"}
    if not problem.formula.intercept:
        cure["formula"] = ". ~ . + 1"
    if lags := list(LagStructure(problem).past_of_outcome):
        return _with_a_lag(solution, lags[0], cure)
    test = Mundlak.of(solution)
    if not test.terms:
        return Check.untested(_NAME, "No regressor varies both within and between entities.")
    if test.test is None:
        return Check.untested(_NAME, "The entities are too few to compare it with fixed effects.")

    places = [problem.typed_order.index(term) for term in test.terms]
    before, errors = solution.params[places], solution.std_errors[places]
    sizes = np.abs(test.fixed - before) / errors
    k = int(sizes.argmax())
    move = Move(test.terms[k], before[k], test.fixed[k], errors[k])
    if (pval := test.test.pval) >= limits.CLEARLY_SIGNIFICANT:
        fact = f"Fixed effects does not clearly differ from this fit (p = {pval:.2f})."
        return Check.passing(_NAME, fact)
    ratio = move.ratio(limits.OTHER_MOVE)
    verdict = "are related to the regressors" if ratio > 1 else "show, but move no slope far"
    fact = f"The entity effects {verdict}. With fixed effects, {move}."
    return Check.measured(_NAME, ratio, curable(fact, cure, move.term))


def _with_a_lag(solution: Solution, lag: str, cure: dict[str, object]) -> Check:
    """Fixed effects is then biased too, so it would differ from this fit even if that is sound."""
    test = solution.effects_test
    fact = f"Any entity effect is a part of {lag} too, and biases its coefficient upward."
    if test is not None and test.pval < limits.CLEARLY_SIGNIFICANT:
        fact = f"The residuals show entity effects. {fact}"
        return Check.failing(_NAME, curable(fact, cure, lag))
    return Check.untested(_NAME, f"{fact} It then hides the effect from the test for one.")


def staggered(solution: Solution) -> Iterator[Check]:
    """Fixed effects compares the newly treated with earlier ones, whose effects may still grow."""
    problem, design = solution.problem, solution.design
    is_plain = not (design.absorbed or solution.method.weights or design.sets)
    if not (solution.estimator.is_fixed_effects and is_plain and problem.lacks_period_means):
        return
    values, observed = design.own.read(), design.observed
    differs = ~design.is_shared[: design.own.count]
    laws = []
    for k in map(int, np.flatnonzero(design.is_dummy & differs)):
        is_on = np.maximum.accumulate((values[:, k] == 1) & observed, axis=1)
        starts = np.unique(is_on[is_on[:, -1]].argmax(axis=1))
        if len(starts) > 1 and (values[:, k] == is_on)[observed].all():
            laws.append((k, is_on))
    # With several, or with a lagged outcome, the slope is not meant as the average effect.
    if len(laws) != 1 or LagStructure(problem).past_of_outcome:
        return
    ((k, is_on),) = laws
    is_control = differs & (np.arange(len(differs)) != k)
    study = Study(
        design.outcome.read()[:, 0],
        values[:, is_control],
        observed,
        np.where(is_on[:, -1:], is_on - 1, NEVER),
    ).usable(0)
    if not (study.observed & is_on).any():
        return
    found = effects(Imputation.of(study, 0), np.zeros(1, int), as_published=True)
    ours = (cell_weights(design.centered()[0].values)[:, k] * solution.resids).sum(axis=1)
    term = problem.own_names[k]
    shift = found.params[0] - solution.params[problem.typed_order.index(term)]
    move = Move.of(solution, term, shift, float(np.linalg.norm(found.scores[:, 0] - ours)))
    if move.error > 0:
        fact = f"The treatment starts at several dates. Compared only with untreated rows, {move}."
        remedy = f"Its effect may change over time. Use {call('dc.event_study')}."
        yield Check.measured(
            "staggered starts", move.ratio(limits.OTHER_MOVE), Finding(fact, remedy, term)
        )
