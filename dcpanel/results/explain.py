"""The text of a fit's `explain()`, and the layout that Stage 2's shares."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from dcpanel.checks.verdict import NOT_TESTED, Verdict
from dcpanel.engine.covariance.standard_errors import TEXTBOOK_KINDS
from dcpanel.engine.factors.extraction import FactorRule, Factors
from dcpanel.estimators.method import AVERAGES, FIXED, INTERACTIVE, PROCESS
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import Problem
from dcpanel.report.cells import one_line
from dcpanel.report.text import WIDTH, wrap
from dcpanel.results.summary import at_lags, removed_from_errors
from dcpanel.support import sources
from dcpanel.support.findings import Finding
from dcpanel.support.wording import counted, in_words, show, significant

_INDENT = " " * 3
_LATENT_FACTOR = "A latent factor is an unobserved series that moves many entities at once."


@dataclass(frozen=True)
class Step:
    """One step of a method in plain sentences, and the works that it comes from."""

    text: str
    sources: tuple[str, ...] = ()


class Explanation(str):
    """Text that shows as it prints, also at the prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def explanation(
    subject: Sequence[str],
    steps: Sequence[Step],
    findings: Mapping[str, Sequence[str]],
    trust: Sequence[str],
) -> Explanation:
    """`subject` and `trust` are paragraphs, and `findings` has more of them under headings."""
    numbered = [_item(f"{number}.", step.text) for number, step in enumerate(steps, start=1)]
    works = dict.fromkeys(work for step in steps for work in step.sources)
    cited = [_item("-", work) for work in (*works, "The dcpanel package (see its CITATION.cff).")]
    sections = {
        "What was estimated": _paragraphs(subject),
        "What each step did": "\n".join(numbered),
        **{heading: _paragraphs(paragraphs) for heading, paragraphs in findings.items()},
        "How far to trust it": _paragraphs(trust),
        "What to cite": "\n".join(cited),
    }
    parts = (f"{heading}\n{'-' * len(heading)}\n{body}" for heading, body in sections.items())
    return Explanation("\n\n".join(parts))


def errors_step(two_way: bool, usual: str) -> Step:
    """`usual` names the errors that take the entities to be independent."""
    if not two_way:
        return Step(
            f"The standard errors ({usual}) assume that different entities' errors are independent."
        )
    return Step(
        f"The standard errors are two-way. One part is the usual one ({usual}). The other part is "
        "for shocks that hit many entities in the same period. Such a shock moves all their "
        "estimates together, so adding entities does not average it out. A coefficient that "
        "rests on few periods or entities has few degrees of freedom, and so a wider interval.",
        sources.TWO_WAY,
    )


def reading(subject: str, row: pd.Series, by_entity: pd.Series | None) -> str:
    """What a `row` of `tidy()` says, and how the entities' own coefficients lie around it."""
    estimate, error, lower, upper = (
        significant(row[name], 3) for name in ("estimate", "std_error", "lower", "upper")
    )
    parts = [f"{subject} is {estimate}.", "It has no standard error here."]
    if row.std_error > 0:
        parts[1] = (
            f"Its standard error is {error}, and its 95% confidence interval runs from {lower} to "
            f"{upper}. That {'includes' if row.lower <= 0 <= row.upper else 'excludes'} zero."
        )
    if by_entity is not None and by_entity.count() >= 4:
        low, high = (significant(each, 3) for each in by_entity.quantile([0.25, 0.75]))
        parts.append(
            f"The figure is a mean over {counted(by_entity.count(), 'entity')}. The middle half of "
            f"their own estimates lies between {low} and {high}, and .entity_params has them all."
        )
    return sentences(*parts)


def doubt(verdict: Verdict) -> str:
    """What must be said before a number is interpreted. Empty if no check failed."""
    failed = [check.name for check in verdict.checks if check.failed]
    if not failed:
        return ""
    checks = "this check" if len(failed) == 1 else "these checks"
    names = in_words(f'"{name}"' for name in failed)
    return f"Take what follows with caution, because {checks} failed (see below): {names}."


def how_far_to_trust(verdict: Verdict, warnings: Iterable[Finding]) -> list[str]:
    """Paragraphs on the checks, with each failure and warning in full."""
    failed = [check for check in verdict.checks if check.failed]
    untested = [check for check in verdict.checks if check.status == NOT_TESTED]
    passed = len(verdict.checks) - len(failed) - len(untested)
    count = f"Of {counted(len(verdict.checks), 'check')}, {passed or 'none'} passed"
    count += f" and {len(failed) or 'none'} failed."
    if passed == len(verdict.checks):
        count = "Every check passed."
    facts = {check.finding.fact for check in failed}
    return [
        f"{count} See .check() for what each one looked at. {verdict.caveat}",
        *(f"Failed ({check.name}): {check.finding}" for check in failed),
        *(f"Not tested ({check.name}): {check.finding.fact}" for check in untested),
        *(f"Note: {warning}" for warning in warnings if warning.fact not in facts),
    ]


def sentences(*parts: str) -> str:
    """One paragraph from those of the `parts` that are not empty."""
    return " ".join(part for part in parts if part)


def _paragraphs(paragraphs: Iterable[str]) -> str:
    return "\n\n".join(_wrapped(paragraph, WIDTH) for paragraph in paragraphs if paragraph)


def _item(mark: str, text: str) -> str:
    lines = textwrap.indent(_wrapped(text, WIDTH - len(_INDENT)), _INDENT)
    return mark.ljust(len(_INDENT)) + lines.lstrip()


def _wrapped(text: str, width: int) -> str:
    return "\n".join(wrap(one_line(text), width=width))


def explain_fit(
    solution: Solution,
    tidy: pd.DataFrame,
    term: str | None,
    has_subset: bool,
    verdict: Verdict,
    cautions: list[Finding],
) -> Explanation:
    """Without a `term`, it reads the first that does not come from the outcome itself."""
    problem, structure = solution.problem, LagStructure(solution.problem)
    of_outcome = {*structure.past_of_outcome, *structure.feedback, *problem.supplied}
    others = [name for name in problem.slopes if name not in of_outcome]
    term = term or [*problem.long_run, *others, *problem.typed_order][0]
    exposures, cause = solution.exposures, ""
    by_entity = exposures.frame(exposures.averaged)[term] if term in solution.varying else None
    if term in others:
        assumed = "its instruments are" if term in problem.instrumented else f"{term} is"
        cause = f"It is a causal effect only if {assumed} unrelated to what the model leaves out."
        if structure.past_of_outcome and term not in problem.long_run:
            cause += " A change carries over into later periods, which .long_run() adds up."
    value = reading(f"The coefficient on {term}", tidy.loc[term], by_entity)
    return explanation(
        _subject(solution, has_subset),
        list(steps(solution)),
        {"How to read a coefficient": [doubt(verdict), value, cause]},
        how_far_to_trust(verdict, cautions),
    )


def _subject(solution: Solution, has_subset: bool) -> list[str]:
    """Paragraphs on the model and its sample."""
    problem = solution.problem
    model = sentences(_model(problem), _slopes(solution))
    restricted = "You restricted the rows with subset." if has_subset else ""
    return [model, sentences(_sample(problem), restricted)]


def _model(problem: Problem) -> str:
    outcome = problem.formula.outcome.label
    slopes = [name for name in problem.slopes if name not in problem.supplied]
    own = [name for name in slopes if name in problem.own_names]
    market = [name for name in slopes if name not in own]
    if not market:
        return f"The model relates {outcome} to {in_words(own)}."
    shared = f"{counted(len(market), 'market term')} ({in_words(market)})"
    regressors = f"{in_words(own)}, and to {shared}" if own else shared
    return (
        f"The model relates {outcome} to {regressors}. A market term is a series that all "
        "entities share."
    )


def _slopes(solution: Solution) -> str:
    if not solution.common:
        return "Each entity has its own coefficients, and the table shows their means."
    if not solution.varying:
        return "All entities are assumed to have the same slopes."
    return (
        f"For {in_words(solution.common)}, the entities are assumed not to differ. For the other "
        "terms each entity has its own coefficient, and the table shows their means."
    )


def _sample(problem: Problem) -> str:
    counts, times = problem.design.counts, problem.times
    size = (
        f"The sample has {counted(counts.sum(), 'row')}: {counted(len(counts), 'entity')} "
        f"({problem.grid.entities.name}) over {counted(len(times), 'period')} "
        f"({problem.grid.calendar.labels.name}), from {show(times[0])} to {show(times[-1])}."
    )
    gaps = left_out = ""
    if problem.design.gaps is not None:
        gaps = (
            f"The panel is unbalanced: the shortest entity has {counts.min():,} of those periods, "
            f"and the longest has {counts.max():,}."
        )
    if len(problem.excluded):
        left_out = f"It leaves out {counted(len(problem.excluded), 'entity')}; .excluded says why."
    return sentences(size, left_out, gaps)


def steps(solution: Solution) -> Iterator[Step]:
    """What was done. It follows from the choices in the table of estimators, and the options."""
    problem, method, estimator = solution.problem, solution.method, solution.estimator
    if problem.formula.intercept and estimator.effects == FIXED:
        yield Step(
            "Each variable was measured from its entity's own mean, which gives every entity an "
            "intercept of its own. So only changes over time inform the slopes."
        )
    if problem.time_effects:
        yield Step(
            "Period effects were removed. That takes out any shock that moves all entities by the "
            "same amount, but not one that moves some more than others."
        )
    if names := in_words(term.label for term in problem.absorbed):
        yield Step(f"Whatever {names} can explain was removed too, as columns for it would.")
    yield from _instruments(solution)
    yield from _defactoring(solution) if solution.defactoring.most else [_factors(solution)]
    yield Step(estimator.about, estimator.works)
    if solution.fuller:
        yield Step(
            "The estimates are Fuller's. That is a form of two-stage least squares which has far "
            "less bias when the instruments are many or weak.",
            (sources.FULLER,),
        )
    elif problem.design.sets:
        yield Step("The estimates are by two-stage least squares (2SLS).")
    if count := removed_from_errors(solution):
        yield Step(
            f"A second stage took {counted(count, 'principal component')} of the residuals out of "
            f"the {'instruments' if problem.design.sets else 'regressors'}, and estimated the "
            "slopes again.",
            (sources.DEFACTORED_IV,),
        )
    if solution.common and solution.n_instruments > len(solution.common) and not method.first_stage:
        yield Step("The more precise instruments were given more weight (GMM).")
    if estimator.takes("bias_correction") and method.bias_correction:
        yield Step(
            "The slopes were corrected for their bias in a finite panel.",
            (sources.INTERACTIVE_BIAS,),
        )
    if solution.is_corrected:
        yield Step(
            "A lagged regressor responds to past errors, which biases least squares in a short "
            "panel. That bias was worked out from the regressors' own dynamics, and taken off.",
            (sources.SHORT_PANEL,),
        )
    if method.jackknife:
        yield Step(
            "It was estimated again on each half of each entity's periods. The bias from a short "
            "sample is larger in the halves, so the difference shows how much to take off. This is "
            "the half-panel jackknife.",
            (sources.JACKKNIFE,),
        )
    if method.weights:
        yield Step(f"Each row's squared residual was weighted by {method.weights}.")
    if method.vcov in TEXTBOOK_KINDS:
        name, assumption = TEXTBOOK_KINDS[method.vcov]
        yield Step(f"The standard errors are the {name} ones. They assume that {assumption}.")
    elif method.cluster is not None:
        yield Step(
            f"The standard errors are clustered by {in_words(method.clusters)}. They allow any "
            "correlation within a cluster, but assume that different clusters are independent."
        )
    else:
        yield errors_step(solution.two_way, estimator.errors)


def _factors(solution: Solution) -> Step:
    """Whatever takes care of them, other than defactoring."""
    kind, averaged = solution.estimator.factors, solution.problem.averaged
    if kind == AVERAGES:
        is_dynamic = bool(LagStructure(solution.problem).past_of_outcome)
        of_lags = sources.DYNAMIC_CCE if is_dynamic else sources.DISTRIBUTED_LAG_CCE
        names = in_words(at_lags([name], lags) for name, lags in averaged.items())
        return Step(
            f"{_LATENT_FACTOR} Averages over the entities follow such factors, because each "
            f"entity's own shocks cancel in them. So each period's averages of {names} were added "
            "to every entity's regression. This is the method of common correlated effects (CCE).",
            (sources.CCE, of_lags) if any(averaged.values()) else (sources.CCE,),
        )
    if kind == PROCESS:
        use = "added to each regression" if solution.problem.supplied else "taken off the outcome"
        return Step(
            f"{_LATENT_FACTOR} To stand in for such factors, one regression of changes was run on "
            "all entities together, with a dummy for each period. The running sum of the dummies' "
            f"coefficients is the common process. It was {use}, and is treated as known. This is "
            "the Augmented Mean Group method.",
            sources.AMG,
        )
    if kind == INTERACTIVE:
        count = f"{_LATENT_FACTOR} The model has {counted(solution.error_factors.count, 'factor')}"
        if solution.method.error_factors is not None:
            return Step(f"{count}, as you set.")
        return Step(f"{count}: as many as stood clear of the residuals' noise.", (sources.EDGE,))
    if removed_from_errors(solution):
        return Step(f"{_LATENT_FACTOR} The residuals were searched for such factors.")
    return Step(
        f"No latent factors were estimated. {_LATENT_FACTOR} If one that the model does not allow "
        f"for moves both the {'instruments' if solution.design.sets else 'regressors'} and the "
        "error, the slopes are biased."
    )


def _defactoring(solution: Solution) -> Iterator[Step]:
    """How the latent factors were found in the instruments and taken out of them."""
    problem, defactoring = solution.problem, solution.defactoring
    if problem.market_names:
        yield Step(
            "The market terms were regressed out of the other instruments. Otherwise the next "
            "step would mistake them for latent factors, and remove them.",
            (sources.PAPER,),
        )
    rules = [each.rule for each in problem.design.sets]
    is_counted = any(rule.factors is None and not rule.is_greedy for rule in rules)
    yield Step(
        sentences(
            _LATENT_FACTOR,
            "If one moves both the instruments and the error, the instruments are not valid. So "
            "the factors were estimated as principal components, which are the series that best "
            "summarize how all the entities move together.",
            *map(_found, problem.source_names, rules, defactoring.by_set),
        ),
        (sources.FACTOR_COUNT,) if is_counted else (),
    )
    again = ""
    if count := defactoring.second.count:
        again = f"Then every instrument lost {counted(count, 'factor')} of the current period too."
    yield Step(
        "Each entity's instruments were regressed on those factors and replaced by the residuals. "
        f"This is called defactoring. What is left is the entity's own variation. {again}",
        (sources.DEFACTORED_IV,),
    )


def _instruments(solution: Solution) -> Iterator[Step]:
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
    first, *others = (at_lags(names, each.lags) for names, each in sets)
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
