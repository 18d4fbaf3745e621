"""What some estimates measure and which data they are from, for whatever compares them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dcpanel.panel.meaning.canonical import form_of
from dcpanel.panel.meaning.estimands import Estimand, Part
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding
from dcpanel.support.wording import listing


@dataclass(frozen=True)
class RowsUsed:
    """A fit's rows, and enough of its outcome to tell it from another."""

    entities: pd.Index
    times: pd.Index
    observed: BoolArray  # (N, T)
    outcome: Part
    outcome_label: str
    checksums: FloatArray  # (N, 2): the outcome's sum and length in each entity

    @classmethod
    def of(cls, problem: Problem) -> RowsUsed:
        design, term = problem.design, problem.formula.outcome
        form = form_of(term.variables[0], problem.learned)
        values = design.outcome.read()[:, 0] * design.observed
        return cls(
            entities=problem.grid.entities,
            times=problem.grid.calendar.times[problem.periods],
            observed=design.observed,
            outcome=Part(form.source, "", form.lag, form.differences, form.spatial),
            outcome_label=term.label,
            checksums=np.c_[values.sum(axis=1), np.linalg.norm(values, axis=1)],
        )

    @property
    def count(self) -> int:
        return int(self.observed.sum())

    def among(self, members: BoolArray) -> RowsUsed:
        if members.all():
            return self
        return replace(
            self,
            entities=self.entities[members],
            observed=self.observed[members],
            checksums=self.checksums[members],
        )

    def lie_within(self, other: RowsUsed) -> bool:
        return not (self.observed & ~self._used_by(other)).any()

    def same_values(self, other: RowsUsed) -> bool | None:
        """Whether the outcomes are equal, in the entities with the same rows; None if none has."""
        places = other.entities.get_indexer(self.entities)
        alike = (self.observed == self._used_by(other)).all(axis=1) & (places >= 0)
        alike &= self.observed.sum(axis=1) == other.observed.sum(axis=1)[places]
        if not alike.any():
            return None
        ours, theirs = self.checksums[alike], other.checksums[places[alike]]
        # A column that Stata computed has only seven digits.
        return bool((np.abs(ours - theirs) <= 1e-3 * ours[:, 1:]).all())

    def _used_by(self, other: RowsUsed) -> BoolArray:
        """Which cells of this grid are among the rows of `other`."""
        entities = other.entities.get_indexer(self.entities)
        periods = other.times.get_indexer(self.times)
        return np.pad(other.observed, (0, 1))[np.ix_(entities, periods)]  # -1 is the padding


@dataclass(frozen=True)
class Provenance:
    """What the estimates measure, and on which rows. It is empty where that is not known."""

    estimands: dict[str, Estimand] = field(default_factory=dict)
    rows: RowsUsed | None = None
    absorbed: tuple[str, ...] = ()  # the terms that have no coefficients
    is_classical: bool = False  # whether the standard errors compare no entities

    def estimands_for(self, names: Iterable[str]) -> dict[str, Estimand]:
        return {name: self.estimands.get(name, Estimand()) for name in names}

    def measuring(self, estimands: Mapping[str, Estimand]) -> Provenance:
        """That of other estimates from the same rows."""
        return replace(self, estimands=dict(estimands))

    def among(self, members: BoolArray) -> Provenance:
        return self if self.rows is None else replace(self, rows=self.rows.among(members))


def two_horizons(estimands: Mapping[str, Estimand]) -> list[Finding]:
    """A note on the long-run effects, if they stand among coefficients of one period."""
    long_run = [name for name, estimand in estimands.items() if estimand.is_long_run]
    if not 0 < len(long_run) < len(estimands):
        return []
    return [Finding(f"The coefficients on {listing(long_run)} are long-run effects.")]


def other_bases(new: Mapping[str, Estimand], old: Mapping[str, Estimand]) -> list[Finding]:
    """A caution for each category whose base level has changed under a coefficient's name."""
    changes = {
        category: (estimand.bases[category], old[name].bases[category])
        for name, estimand in new.items()
        if name in old
        for category in estimand.other_bases(old[name])
    }
    return [
        Finding(
            f"{category} is measured from {now} here, and from {before} in the original fit, so "
            "the coefficients that depend on it are not comparable.",
            'To keep one base, name a level that every sample has: C(g, contr.treatment("b")).',
            serious=True,
            kind=f"base of {category}",
        )
        for category, (now, before) in changes.items()
    ]
