"""Drop the regressors that effects or dummies make redundant, and say what that does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcpanel.checks.identification import check_identification, without_absorbed
from dcpanel.engine.linalg import end_to_end, kept, least_squares_weights, norms, whiten
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import in_words, listing

_CATEGORY, _DUMMY, _NUMBER = range(3)
_NEGLIGIBLE = 1e-6  # of a dropped regressor, for another to count as a part of it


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
