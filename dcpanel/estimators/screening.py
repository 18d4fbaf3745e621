"""Look over factors, coefficients and instruments for what users must be told at once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcpanel.arrays import BoolArray
from dcpanel.engine.instruments import Defactoring
from dcpanel.errors import EstimationError
from dcpanel.findings import Finding, Notes, caution
from dcpanel.panel.problem import Problem
from dcpanel.wording import counted, listing, show

# A factor is one series when that series has this share of its squared loadings.
_ONE_SERIES = 0.8


def check_factors(problem: Problem, defactoring: Defactoring, notes: Notes) -> None:
    everything = [defactoring.second, *(at_lag for lags in defactoring.by_set for at_lag in lags)]
    if not all(factors.converged for factors in everything):
        notes.warn(
            "The EM iterations for the factors did not settle: the observed cells say little "
            "about them in some periods.",
            "Try fewer factors, standardize, or a fuller subset.",
        )
    for finding in single_series(problem, defactoring):
        notes.warn(finding.fact, finding.remedy)


def single_series(problem: Problem, defactoring: Defactoring) -> Iterator[Finding]:
    """A finding for each factor of the instruments that one series makes up."""
    for lags, names in zip(defactoring.by_set, problem.source_names, strict=True):
        for squares in np.moveaxis(lags[0].loadings ** 2, 2, 0):
            entity, variable = np.unravel_index(squares.argmax(), squares.shape)
            if (share := squares.max() / squares.sum()) > _ONE_SERIES:
                name = names[variable]
                yield caution(
                    f"A factor of the instruments is really one series: {name} of "
                    f"{show(problem.grid.entities[entity])} carries {share:.1%} of it.",
                    'Check that series for bad values, and consider standardize="entity" in '
                    f"instruments(), or log({name}).",
                )


def check_identification(
    problem: Problem, identified: BoolArray, notes: Notes, unidentified: str = "omit"
) -> None:
    """`identified` is entities by coefficients, in the engine's order."""
    names, entities = np.array(problem.names), problem.grid.entities
    nowhere = names[: len(problem.terms)][~identified[:, : len(problem.terms)].any(axis=0)]
    if nowhere.size:
        causes = ["it does not vary within entities", "it is collinear with other regressors"]
        if problem.time_effects:
            causes.append("the time effects absorb it")
        if problem.formula.instruments:
            causes.append("the instruments are too few once collinear ones are dropped")
        raise EstimationError(
            f"The data cannot identify the coefficient on {listing(nowhere)}: "
            f"{', or '.join(causes)}. Remove the term"
            f"{', or add instruments' if problem.formula.instruments else ''}."
        )
    cases = [
        f"{name} for {counted(np.sum(~known), 'entity')} ({listing(entities[~known])})"
        for name, known in zip(names, identified.T, strict=True)
        if not known.all()
    ]
    if cases:
        zero = unidentified == "zero"
        treatment = "An omitted term is averaged as 0" if zero else "These stay out of the means"
        notes.warn(
            f"Not identified (constant, collinear or without an instrument): {'; '.join(cases)}. "
            f"{treatment}.",
            "See unidentified=.",
        )


def check_instruments(problem: Problem, kept: BoolArray, notes: Notes) -> None:
    """`kept` is entities (or one row for all) by instruments."""
    if not problem.formula.instruments or kept.all():
        return
    cases = [
        name if not used.any() else f"{name} (for {counted(np.sum(~used), 'entity')})"
        for name, used in zip(problem.instrument_names, kept.T, strict=True)
        if not used.all()
    ]
    notes.warn(f"Dropped as constant or collinear with the other instruments: {listing(cases)}.")
