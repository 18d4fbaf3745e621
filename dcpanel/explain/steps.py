"""The steps that several estimators share, in the plain words of `explain()`."""

from __future__ import annotations

from collections.abc import Iterator

from dcpanel.engine.factors.extraction import FactorRule, Factors
from dcpanel.explain import sources
from dcpanel.explain.layout import Step, sentences
from dcpanel.inference.jackknife import jackknife_weights
from dcpanel.inference.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import Problem
from dcpanel.support.wording import counted, in_words

LATENT_FACTOR = "A latent factor is an unobserved series that moves many entities at once."
PERIOD_EFFECTS = Step(
    "Period effects were removed. That takes out any shock that moves all entities by the same "
    "amount, but not one that moves some more than others."
)


def effects(problem: Problem) -> Iterator[Step]:
    """The removal of entity and period effects."""
    if problem.formula.intercept:
        yield Step(
            "Each variable was measured from its entity's own mean, which gives every entity an "
            "intercept of its own. So only changes over time inform the slopes."
        )
    if problem.time_effects:
        yield PERIOD_EFFECTS
    if problem.absorbed:
        names = in_words(term.label for term in problem.absorbed)
        yield Step(f"Whatever {names} can explain was removed too, as columns for it would.")


def instruments(solution: Solution) -> Iterator[Step]:
    """Which terms were instrumented, and by what."""
    problem, formula = solution.problem, solution.problem.formula
    if not formula.instruments:
        return
    if problem.instrumented:
        need = (
            f"The formula allows {in_words(problem.instrumented)} to be correlated with the error, "
            "so instrumental variables were used."
        )
    else:
        need = "Each regressor served as its own instrument."
    sets = zip(problem.set_names, formula.instruments, strict=True)
    first, *others = (in_words(names) + _lags(each.lags) for names, each in sets)
    used = [f"The instruments come from {first}.", *(f"More come from {text}." for text in others)]
    for names, each in zip(problem.set_names, formula.instruments, strict=True):
        if each.within is not None:
            used.append(
                f"From {in_words(names)}, each period's mean over the entities with the same "
                f"{each.within} was taken out first."
            )
    if problem.market_names:
        lags = " and their lags" if problem.market_lag_names else ""
        used.append(f"The market terms{lags} are instruments too.")
    if solution.n_instruments > 1:
        used.append(f"That makes {solution.n_instruments:,} in all.")
    has_feedback = bool(problem.learned.weights and LagStructure(problem).feedback)
    yield Step(sentences(need, *used), (sources.SPATIAL,) if has_feedback else ())


def defactoring(solution: Solution) -> Iterator[Step]:
    """How the latent factors were found in the instruments and taken out of them."""
    problem, by_set = solution.problem, solution.defactoring.by_set
    if not by_set:
        yield no_factors("regressors")
        return
    if not any(lags[0].count for lags in by_set):
        yield no_factors("instruments")
        return
    if problem.market_names:
        yield Step(
            "The market terms were regressed out of the other instruments. Otherwise the next "
            "step would mistake them for latent factors, and remove them.",
            (sources.PAPER,),
        )
    sets = list(zip(problem.source_names, problem.design.sets, by_set, strict=True))
    found = [_found(names, each.rule, lags) for names, each, lags in sets]
    filled = ""
    if problem.design.gaps is not None:
        filled = "For this step alone, the gaps in the panel were filled in from the factors."
    is_counted = any(_is_estimated(each.rule) for each in problem.design.sets)
    yield Step(
        sentences(
            LATENT_FACTOR,
            "If one moves both the instruments and the error, the instruments are not valid. So "
            "the factors were estimated as principal components, which are the series that best "
            "summarize how all the entities move together.",
            *found,
            filled,
        ),
        (sources.FACTOR_COUNT,) if is_counted else (),
    )
    yield Step(
        "Each entity's instruments were regressed on those factors and replaced by the residuals. "
        "This is called defactoring. What is left is the variation that is the entity's own.",
        (sources.DEFACTORED_IV,),
    )
    yield from _second_projection(solution)


def _second_projection(solution: Solution) -> Iterator[Step]:
    """With one set at lag 0 alone, this would only repeat the first."""
    sets, count = solution.problem.design.sets, solution.defactoring.second.count
    has_lags = len(sets[0].lags) > 1 or bool(solution.problem.market_lag_names)
    if count == 0 or not (has_lags or len(sets) > 1):
        return
    text = (
        "The error contains the factors of the current period, which a lagged instrument may "
        f"still be correlated with. So {counted(count, 'factor')} of the current period"
    )
    if len(sets) > 1:
        text += ", estimated jointly from the sets that have factors,"
    yield Step(f"{text} {'was' if count == 1 else 'were'} then removed from every instrument.")


def no_factors(assumed_clean: str) -> Step:
    """`assumed_clean` names what no factor may move: the regressors or the instruments."""
    return Step(
        f"No latent factors were estimated. {LATENT_FACTOR} If one that the model does not "
        f"allow for moves both the {assumed_clean} and the error, the slopes are biased."
    )


def _lags(lags: int) -> str:
    if lags == 0:
        return ""
    return f", at lags 0 to {lags}"


def _is_estimated(rule: FactorRule) -> bool:
    return rule.factors is None and not rule.is_greedy


def _found(names: list[str], rule: FactorRule, by_lag: tuple[Factors, ...]) -> str:
    """The factors of one instrument set, and where their number came from."""
    count = by_lag[0].count
    if count == 0:
        return f"No factors were estimated from {in_words(names)}."
    series = in_words(names) + (
        f", standardized by {rule.standardize}," if rule.standardize else ""
    )
    at_each_lag = " at each lag" if len(by_lag) > 1 else ""
    if rule.factors is not None:
        number = "The formula fixed that number."
    elif rule.is_greedy:
        number = "That may include spare ones, since too few would leave a bias."
    else:
        number = f"The {rule.criterion.replace('_', ' ')} criterion chose that number."
    share = by_lag[0].shares[:count].sum()
    return (
        f"From {series} the fit took {counted(count, 'factor')}{at_each_lag}, which explained "
        f"about {share:.0%} of the variance. {number}"
    )


def jackknife(solution: Solution) -> Step:
    text = (
        "It was estimated again on each half of each entity's periods. The bias from a short "
        "sample is larger in the halves, so the difference shows how much to take off. This is "
        "the half-panel jackknife."
    )
    if (jackknife_weights(solution.problem) < 1).any():
        text += (
            " The averages use up many of each half's periods, so the correction was scaled down, "
            "by a rule that is dcpanel's own."
        )
    return Step(text, (sources.JACKKNIFE,))
