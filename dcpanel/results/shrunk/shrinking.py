"""From the entities' own slopes to shrunk ones, with all that can be refused on the way."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dcpanel.engine.linalg import kept, whiten
from dcpanel.engine.shrinkage.mixed_model import Shrinkage, shrink
from dcpanel.errors import DcpanelError, EstimationError
from dcpanel.inference.own_slopes import OwnSlopes
from dcpanel.inference.solution import Solution
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding, Notes, caution
from dcpanel.support.wording import counted, listing, significant

_FEWEST_SPARE = 4  # entities beyond the characteristics; a variance from fewer is a guess
_APART = 1.5  # standard errors of the mean; by judgement, as the two means share their noise
_MOSTLY_NOISE = 0.5  # a reliability


def shrunk(slopes: OwnSlopes, characteristics: pd.DataFrame, notes: Notes) -> Shrinkage:
    known, values = np.isfinite(slopes.params), characteristics.to_numpy()
    needed = values.shape[1] + _FEWEST_SPARE
    for term, members in zip(slopes.terms, known.T, strict=True):
        if members.sum() < needed:
            remedy = (
                "Use fewer characteristics."
                if needed > 1 + _FEWEST_SPARE
                else "Use a larger panel."
            )
            if not members.all():
                remedy = "Fit the model without that term."
            raise EstimationError(
                f"Shrinking needs {needed} entities with their own estimate of {term}, and the "
                f"fit has {members.sum()}. {remedy}"
            )
        if not members.all() and not kept(whiten(values[members].T[None])).all():
            raise EstimationError(
                f"Among the entities that identify {term}, a characteristic does not vary. "
                "Remove it from by."
            )
        if not members.all():
            names = characteristics.index[~members]
            notes.add(
                f"{term} is not identified for {counted(len(names), 'entity')} "
                f"({listing(names)}). There it has the value that the others suggest.",
                term=term,
            )
    found = shrink(slopes.params, slopes.noise, values)
    if not found.settled:
        notes.warn("The search for the true spreads did not settle, so they are approximate.")
    return found


def pulled_by_weak_instruments(
    solution: Solution, terms: list[str], params: FloatArray
) -> Iterator[Finding]:
    """With weak instruments, the entities that look precise are those nearest to least squares."""
    for term in solution.problem.instrumented:
        place = solution.problem.typed_order.index(term)
        own, error = solution.params[place], solution.std_errors[place]
        mean = params[:, terms.index(term)].mean()
        if abs(mean - own) > _APART * error:
            fact = (
                f"The shrunk exposures to {term} average {significant(mean, 3)}, and the entities' "
                f"own {significant(own, 3)}. If the instruments are weak, the shrunk ones lean "
                "towards least squares, and their intervals are too short."
            )
            yield caution(fact, "For the mean effect, rely on the fit.", term)


def noisy_terms(slopes: OwnSlopes) -> list[str]:
    """Those whose own estimates are mostly noise. None are, if that cannot be worked out."""
    constant = pd.DataFrame(np.ones((len(slopes.params), 1)))
    try:
        found = shrunk(slopes, constant, Notes(quiet=True)).reliability
    except (DcpanelError, np.linalg.LinAlgError):
        return []
    return [term for term, each in zip(slopes.terms, found, strict=True) if each < _MOSTLY_NOISE]


def noise_note(terms: list[str]) -> Finding:
    fact = (
        f"The differences between entities' own estimates of {listing(terms, 6)} are mostly noise."
    )
    return Finding(fact, "See .shrink() for better ones.")
