"""`explain()`: what was done, how to read one coefficient, and what to cite."""

import re
from collections.abc import Iterable, Iterator

import pandas as pd

from dcpanel.checks.verdict import Verdict
from dcpanel.engine.covariance.standard_errors import DRISCOLL_KRAAY, TEXTBOOK_KINDS
from dcpanel.estimators.method import AVERAGES, FIXED, INTERACTIVE, PROCESS
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.report.cells import one_line
from dcpanel.report.text import wrap
from dcpanel.results.summary import at_lags, removed_from_errors
from dcpanel.support.wording import counted, in_words, show, significant

PAPER = "[Aslanidis, Bariviera, Kapetanios and Sarafidis (2025)]"
_WORK = re.compile(r" \[([^\[\]]+ \(\d{4}\))\]")  # a step names a work to cite in square brackets
_FACTORS = "latent factors, which are unobserved series that move many entities at once"


class Explanation(str):
    """Text that shows as it prints, also at the prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def explanation(steps: Iterable[str], readings: Iterable[str], verdict: Verdict) -> Explanation:
    done = " ".join(steps)
    failed = in_words(f'"{check.name}"' for check in verdict.checks if check.failed)
    trust = f"Take it with caution, since .check() fails on {failed}." if failed else ""
    works = "; ".join([*dict.fromkeys(_WORK.findall(done)), "the dcpanel package"])
    sections = {
        "What was done": _WORK.sub("", done),
        "How to read it": " ".join(filter(None, [*readings, trust])),
        "What to cite": f"{works}. The manual's bibliography has them in full.",
    }
    parts = ([title, "-" * len(title), *wrap(one_line(text))] for title, text in sections.items())
    return Explanation("\n\n".join(map("\n".join, parts)))


def sample(rows: int, entities: int, times: pd.Index) -> str:
    return (
        f"{counted(rows, 'row')} of {counted(entities, 'entity')}, from {show(times[0])} to "
        f"{show(times[-1])}"
    )


def about_errors(two_way: bool, usual: str) -> str:
    """`usual` names the errors that take the entities to be independent."""
    if not two_way:
        return f"The standard errors ({usual}) assume that the entities' errors are independent."
    return (
        "The standard errors are two-way, so they allow for shocks that hit many entities at once "
        "[Thompson (2011)] [Lazarus, Lewis, Stock and Watson (2018)]."
    )


def reading(subject: str, row: pd.Series, by_entity: pd.Series | None) -> Iterator[str]:
    """What a `row` of `tidy()` says, and how the entities' own coefficients lie around it."""
    estimate, lower, upper = (significant(row[name], 3) for name in ("estimate", "lower", "upper"))
    yield f"{subject} is {estimate}." if pd.notna(row.estimate) else f"{subject} is not identified."
    if row.std_error > 0:
        zero = "includes" if row.lower <= 0 <= row.upper else "excludes"
        yield f"Its 95% confidence interval runs from {lower} to {upper}, which {zero} zero."
    else:
        yield "It has no standard error here."
    if by_entity is not None and by_entity.count() >= 4:
        low, high = (significant(each, 3) for each in by_entity.quantile([0.25, 0.75]))
        yield f"It is a mean, and half of the entities' own estimates lie from {low} to {high}."


def explain_fit(
    solution: Solution, tidy: pd.DataFrame, term: str | None, verdict: Verdict
) -> Explanation:
    """Without a `term`, it reads the first that does not come from the outcome itself."""
    problem, structure = solution.problem, LagStructure(solution.problem)
    of_outcome = {*structure.past_of_outcome, *structure.feedback, *problem.supplied}
    others = [name for name in problem.slopes if name not in of_outcome]
    term = term or [*problem.long_run, *others, *problem.typed_order][0]
    exposures = solution.exposures
    by_entity = exposures.frame(exposures.averaged)[term] if term in solution.varying else None
    kind = "long-run coefficient" if term in problem.long_run else "coefficient"
    readings = list(reading(f"The {kind} on {term}", tidy.loc[term], by_entity))
    if term in others:
        assumed = "its instruments are" if term in problem.instrumented else f"{term} is"
        outcome = problem.formula.outcome.label
        readings.insert(1, f"That is the change in {outcome} for one more unit of {term}.")
        readings.append(
            f"It is a causal effect only if {assumed} unrelated to what the model leaves out."
        )
        if structure.past_of_outcome and term not in problem.long_run:
            readings.append("A change carries over into later periods, which .long_run() adds up.")
    return explanation(_steps(solution), readings, verdict)


def _steps(solution: Solution) -> Iterator[str]:
    """They follow from the choices in the table of estimators, and from the options."""
    problem, method, estimator = solution.problem, solution.method, solution.estimator
    counts = problem.design.counts
    yield f"The model was fitted to {sample(counts.sum(), len(counts), problem.times)}."
    yield estimator.about
    effects = ["each entity's own mean"] * (
        problem.formula.intercept and estimator.effects == FIXED
    )
    effects += ["period effects"] * bool(problem.time_effects)
    if effects := effects + [term.label for term in problem.absorbed]:
        yield f"The fit removed {in_words(effects)} from every variable."
    if problem.formula.instruments:
        sets = zip(problem.set_names, problem.formula.instruments, strict=True)
        sources = "; ".join(at_lags(names, each.lags) for names, each in sets)
        how = "Fuller's estimator [Fuller (1977)]" if solution.fuller else "two-stage least squares"
        terms = in_words(problem.instrumented) or "the regressors"
        yield f"It instruments {terms} by {sources}, with {how}."
        if groups := in_words(filter(None, (each.within for each in problem.formula.instruments))):
            yield f"Each period's mean over the entities with the same {groups} was taken off."
    yield from _factors(solution)
    if solution.is_corrected:
        yield "The short panel's bias was removed [Breitung, Kripfganz and Hayakawa (2022)]."
    if method.jackknife:
        yield "The half-panel jackknife removed a short panel's bias [Dhaene and Jochmans (2015)]."
    if method.weights:
        yield f"The rows were weighted by {method.weights}."
    if method.vcov in TEXTBOOK_KINDS:
        name, assumption = TEXTBOOK_KINDS[method.vcov]
        work = " [Driscoll and Kraay (1998)]" * (method.vcov == DRISCOLL_KRAAY)
        yield f"The standard errors are the {name} ones{work}. They assume that {assumption}."
    elif method.cluster is not None:
        work = " [Cameron, Gelbach and Miller (2011)]" * (len(method.clusters) > 1)
        yield f"The standard errors are clustered by {in_words(method.clusters)}{work}."
    else:
        yield about_errors(solution.two_way, estimator.errors)


def _factors(solution: Solution) -> Iterator[str]:
    kind, averaged = solution.estimator.factors, solution.problem.averaged
    defactoring = "[Norkutė, Sarafidis, Yamagata and Cui (2021)]"
    if count := solution.defactoring.most:
        yield (
            f"The instruments were first cleaned of {_FACTORS}. That is called defactoring "
            f"{defactoring} {PAPER}, and it took out {counted(count, 'principal component')}."
        )
    if count := removed_from_errors(solution):
        yield f"A second stage removed {counted(count, 'factor')} of the errors {defactoring}."
    if kind == AVERAGES:
        names = in_words(at_lags([name], lags) for name, lags in averaged.items())
        of_lags = " [Chudik and Pesaran (2015)]" * any(averaged.values())
        yield f"The averages of {names} stand in for {_FACTORS} [Pesaran (2006)]{of_lags}."
    elif kind == PROCESS:
        yield f"One common process stands in for {_FACTORS} [Eberhardt and Teal (2010)]."
    elif kind == INTERACTIVE:
        yield f"The model has {_FACTORS}. Their number is {solution.error_factors.count}."
        if solution.method.bias_correction:
            yield "The slopes were corrected for their bias [Moon and Weidner (2017)]."
    elif not (solution.defactoring.most or count):
        yield f"The fit makes no allowance for {_FACTORS}."
