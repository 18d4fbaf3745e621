"""Is a pooled slope the entities' mean slope? It favours those whose regressor varies more."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.sampling import TooClose, sampled
from dcpanel.checks.trial import Move, Trial
from dcpanel.checks.verdict import POOLING, Check
from dcpanel.engine.design import Columns
from dcpanel.engine.fits.entity_iv import EntityFits, fit_entities
from dcpanel.inference.jackknife import jackknife_weights
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, curable
from dcpanel.support.progress import Progress
from dcpanel.support.wording import significant


def pooling(trial: Trial, mean_group: str) -> Iterator[Check]:
    """`mean_group` names the estimator that is this one with each entity's own slopes."""
    problem, solution = trial.problem, trial.solution
    terms = [name for name in solution.common if name in problem.own_names]
    if not terms:
        return
    is_long = _is_long(trial)
    if is_long.mean() < limits.MOST_KEPT:
        yield Check.untested(POOLING, "The entities are too short to have slopes of their own.")
        return
    if passed := sampled(trial, partial(_clearly_immaterial, terms)):
        yield passed
        return
    fits = _own_slopes(trial)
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


def _clearly_immaterial(terms: list[str], sample: Trial) -> Check:
    """Raises `TooClose` unless the weights clearly change every slope by too little to matter."""
    problem, fits = sample.problem, _own_slopes(sample)
    members = _is_long(sample) & fits.identified[:, : len(problem.terms)].all(axis=1)
    if sample.missed or members.mean() < limits.MOST_KEPT:
        raise TooClose
    for term in terms:
        k = problem.names.index(term)
        pooled = sample.solution.params[problem.typed_order.index(term)]
        gap, noise = _gap_from_weights(fits.params[members, k], fits.scale[members, k] ** 2)
        if not abs(gap) + limits.CLEAR_OF_ZERO * noise < limits.MATERIAL * abs(pooled):
            raise TooClose
    return Check.passing(POOLING, f"Pooling moves no slope by {limits.MATERIAL:.0%} of its size.")


def _is_long(trial: Trial) -> BoolArray:
    """The entities that have periods enough for slopes of their own."""
    design, solution = trial.design, trial.solution
    used = design.n_instruments + design.intercept + design.n_averages + solution.defactoring.most
    return design.counts > (used + 1) * (2 if solution.jackknifed else 1)


def _gap_from_weights(slopes: FloatArray, variation: FloatArray) -> tuple[float, float]:
    """The weighted mean less the plain one, and its spread if the weights were shuffled."""
    extra = variation / variation.sum() - 1 / len(slopes)
    return float(extra @ slopes), float(np.linalg.norm(extra) * slopes.std(ddof=1))


def _own_slopes(trial: Trial) -> EntityFits:
    """With the same factors removed and the same bias corrected, so that only pooling differs."""
    solution, design = trial.solution, trial.design
    factors = solution.fitted_factors
    if factors is not None and factors.count and not design.sets:
        design = replace(design, averages=Columns.common(factors.vectors))
    shares = jackknife_weights(trial.problem) if solution.jackknifed else None
    options = {"fuller": bool(design.sets), "jackknife": shares, "own_errors": False}
    with np.errstate(divide="ignore", invalid="ignore"):  # in entities that are too short
        return fit_entities(design, solution.defactoring, Progress(), **options)
