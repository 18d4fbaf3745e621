"""Look over factors, coefficients and instruments for what users must be told at once."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dcpanel.engine.common import follows_its_average
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.linalg import end_to_end, kept, least_squares_weights, norms, whiten
from dcpanel.errors import EstimationError
from dcpanel.panel.meaning.canonical import form_of
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, counted, in_words, listing, show

# By judgement, a factor is one series when that has this share of its squared loadings, and it
# matters when it has this share of the instruments' variance.
_ONE_SERIES, _LARGE_FACTOR = 0.8, 0.3
_CATEGORY, _DUMMY, _NUMBER = range(3)
_NEGLIGIBLE = 1e-6  # of a dropped regressor, for another to count as a part of it


def check_factors(problem: Problem, defactoring: Defactoring, notes: Notes) -> None:
    everything = [defactoring.second, *(at_lag for lags in defactoring.by_set for at_lag in lags)]
    if not all(factors.converged for factors in everything):
        is_standardized = all(each.rule.standardize for each in problem.design.sets)
        other = "" if is_standardized else ", set standardize"
        notes.warn(
            "The iterations for the factors did not settle, because some periods have too few "
            "observed cells. The estimates depend on where the iterations stopped.",
            f"Try fewer factors{other}, or use a subset with fewer gaps.",
        )
    _warn_of_single_series(problem, defactoring, notes)


def _warn_of_single_series(problem: Problem, defactoring: Defactoring, notes: Notes) -> None:
    for lags, names in zip(defactoring.by_set, problem.source_names, strict=True):
        factors = lags[0]
        for k in range(factors.count):
            squares = factors.loadings[..., k] ** 2
            entity, variable = np.unravel_index(squares.argmax(), squares.shape)
            share = squares.max() / squares.sum()
            # A spare factor in a small panel is often one series, and does no harm.
            if share > _ONE_SERIES and factors.shares[k] > _LARGE_FACTOR:
                name = names[variable]
                notes.warn(
                    f"A factor of the instruments is really one series: {name} of "
                    f"{show(problem.grid.entities[entity])} carries {share:.1%}.",
                    'Check that series for bad values, and consider standardize="entity" in '
                    f"instruments(), or log({name}).",
                )


def check_feedback(problem: Problem, notes: Notes, is_published: bool) -> None:
    if problem.learned.weights is None:
        return
    structure = LagStructure(problem)
    for name, form in structure.feedback.items():
        if form.lag <= structure.outcome.lag and name not in problem.instrumented:
            fact = f"{name} moves with the error, so treating it as exogenous biases every slope."
            remedy = "Instrument it: | instruments(x, spatial_lags=1)."
            if not is_published:
                raise EstimationError(f"{fact} {remedy}")
            notes.warn(fact, remedy, name)


def without_absorbed(
    problem: Problem, absorbed: BoolArray, notes: Notes, reason: str | None = None
) -> Problem:
    """`problem`, no longer reporting the common slopes that its effects absorb."""
    pairs = zip(problem.terms, absorbed, strict=True)
    names = [name for name, gone in pairs if gone and name in problem.typed_order]
    if not names or absorbed.all():
        return problem
    if reason is None:
        kinds = ["entity"] + ["time"] * problem.time_effects + ["other"] * bool(problem.absorbed)
        reason = f"the {in_words(kinds)} effects absorb it"
    notes.add(f"Dropped, because {reason}: {listing(names)}.")
    return replace(problem, typed_order=[name for name in problem.typed_order if name not in names])


def check_identification(
    problem: Problem,
    identified: BoolArray,
    notes: Notes,
    unidentified: str = "omit",
    is_pooled: bool = False,
) -> None:
    """`identified` is entities by coefficients, in the engine's order."""
    if identified.all():
        return
    names, entities = np.array(problem.names), problem.grid.entities
    nowhere = names[: len(problem.terms)][~identified[:, : len(problem.terms)].any(axis=0)]
    nowhere = nowhere[np.isin(nowhere, problem.typed_order)]
    if nowhere.size:
        causes = ["it does not vary within entities", "it is collinear with other regressors"]
        if problem.time_effects:
            causes.append("the time effects absorb it")
        remedy = "Remove the term"
        own = problem.design.own.read()
        laws = [
            name
            for k, name in enumerate(problem.own_names)
            if name in nowhere
            and name in problem.averaged
            and follows_its_average(own[:, k], problem.design.observed)
        ]
        if laws:
            others = " + ".join(name for name in problem.averaged if name not in laws)
            raise EstimationError(
                f"CCE cannot tell {listing(laws)} from its own cross-sectional average, as all "
                "entities that have it follow one series. Leave it out of the averages with "
                f"{arg(cce_averages=others)}."
            )
        if problem.formula.instruments:
            causes.append("the instruments are too few once collinear ones are dropped")
            remedy += ", or add instruments"
        by_group = "" if is_pooled else _by_group(problem, nowhere)
        raise EstimationError(
            f"The data cannot identify the coefficient on {listing(nowhere)}: "
            f"{', or '.join(causes)}. {remedy}.{by_group}"
        )
    cases = [
        f"{name} for {counted(np.sum(~known), 'entity')} ({listing(entities[~known])})"
        for name, known in zip(names, identified.T, strict=True)
        if not known.all() and name in problem.typed_order
    ]
    if cases:
        if unidentified == "zero":
            treatment = "An omitted term is averaged as 0"
            remedy = f"To leave such terms out of the means, set {arg(unidentified='omit')}."
        else:
            treatment = "These stay out of the means"
            remedy = f"To count them as 0, as Stata does, set {arg(unidentified='zero')}."
        notes.warn(
            f"Not identified (constant, collinear or without an instrument): {'; '.join(cases)}. "
            f"{treatment}.",
            remedy + _by_group(problem, names[~identified.all(axis=0)]),
        )


def _by_group(problem: Problem, names: Iterable[str]) -> str:
    """Advice for a term such as `x:g`, where `g` describes entities."""
    terms = (problem.terms[name] for name in names if name in problem.terms)
    forms = (form_of(variable, problem.learned) for term in terms for variable in term.variables)
    for column in (column for form in forms for column in sorted(form.columns)):
        if column in problem.attributes.constant:
            return (
                f' Each entity has its own slopes, so compare them with mean_group(by="{column}").'
            )
    return ""


def check_instruments(problem: Problem, kept: BoolArray, notes: Notes) -> None:
    """`kept` is entities (or one row for all) by instruments."""
    if not problem.formula.instruments or kept.all():
        return
    cases = [
        name if not used.any() else f"{name} (for {counted(np.sum(~used), 'entity')})"
        for name, used in zip(problem.instrument_names, kept.T, strict=True)
        if not used.all()
    ]
    notes.warn(
        f"Dropped as constant or collinear with the other instruments: {listing(cases)}.",
        kind="redundant instruments",
    )


def without_redundant(
    problem: Problem, regressors: FloatArray, notes: Notes, reason: str | None = None
) -> Problem:
    """`problem`, reporting only what `regressors` (N, K, T), net of the effects, identify.

    A category's dummies are kept first. If one of them went in place of a regressor such as age
    beside the years, that regressor would get a coefficient that only mirrors the dropped dummy.
    """
    names, series = list(problem.terms), end_to_end(regressors)
    varies = np.asarray(series.any(axis=1))
    problem = without_absorbed(problem, ~varies, notes, reason)
    identified = kept(whiten(series[None]))[0]
    if (identified == varies).all() and varies.any():
        return problem

    kinds = [_kind(problem, name) for name in names]
    order = sorted(np.flatnonzero(varies), key=lambda k: kinds[k])
    weights = np.zeros(series.shape)
    weights[order] = least_squares_weights(series[order][None])[0]
    identified, lengths = np.asarray(weights.any(axis=1)), norms(series)
    dropped: dict[tuple[str, ...], list[str]] = {}
    for k in np.flatnonzero(varies & ~identified):
        parts = np.flatnonzero(np.abs(weights @ series[k]) * lengths > _NEGLIGIBLE * lengths[k])
        # Between two ordinary regressors, only the user can choose.
        if all(kinds[part][0] != _NUMBER for part in parts):
            labels = dict.fromkeys(problem.terms[names[part]].label for part in parts)
            dropped.setdefault(tuple(labels), []).append(names[k])
    for others, gone in dropped.items():
        notes.caution(
            f"Dropped as redundant: {listing(gone)}. The coefficients of {in_words(others)} take "
            "up its effect."
        )
        problem = replace(problem, typed_order=[n for n in problem.typed_order if n not in gone])
    intercept = np.ones(int(problem.formula.intercept), bool)
    check_identification(problem, np.r_[identified, intercept][None], notes, is_pooled=True)
    return problem


def _kind(problem: Problem, name: str) -> tuple[int, int]:
    """What sort of regressor it is, and then how many variables it has."""
    variables = problem.terms[name].variables
    if any(variable in problem.learned.levels for variable in variables):
        return _CATEGORY, len(variables)
    return _DUMMY if np.isin(problem.values_of(name), (0, 1)).all() else _NUMBER, len(variables)
