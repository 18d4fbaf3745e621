"""Decide which rows are estimated on, and keep account of the rest."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce

import numpy as np

from dcpanel.errors import DataError, EstimationError
from dcpanel.formula.spec import ModelFormula, Term
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.support.arrays import BoolArray
from dcpanel.support.memory import require_memory
from dcpanel.support.wording import counted, listing


class Sample:
    """The cells still in the sample, and why the others went."""

    def __init__(self, evaluator: Evaluator, chosen: BoolArray) -> None:
        self.grid, self.notes = evaluator.grid, evaluator.notes
        self.chosen = chosen
        self.cells = chosen.copy()
        self.chosen_entities = np.asarray(chosen.any(axis=1))
        self.excluded: dict[int, tuple[int, str]] = {}
        self.losses: dict[str, int] = {}
        self.total = len(evaluator.panel.frame)
        if not chosen.any():
            raise DataError("subset keeps no row. Loosen its condition.")
        self._lose("outside subset", self.total - int(chosen.sum()))

    def require(self, label: str, present: BoolArray) -> None:
        """Keep only the cells in which `label` is present."""
        if present.all():
            return
        before = int(np.count_nonzero(self.cells))
        self.cells &= present
        after = int(np.count_nonzero(self.cells))
        if after == 0:
            raise DataError(
                f"No row is left in the sample: {label} is missing in all {counted(before, 'row')} "
                "that remained. Check that term; if it is a lag, check the time step "
                f"({self.grid.calendar.description}), which freq overrides."
            )
        self._lose(f"without {label}", before - after)

    def require_periods(self, uses: dict[str, int], halves: bool = False) -> bool:
        """Leave out the entities too short for these `uses` of periods; say if there were any."""
        # With no period to spare the first stage fits perfectly, and 2SLS is least squares.
        needed = sum(uses.values()) + 1
        purpose = ", ".join(counted(count, name) for name, count in uses.items() if count)
        purpose += " and a residual"
        if halves:
            needed *= 2
            purpose += " in each half"
        counts = self.cells.sum(axis=1)
        if counts.max() < needed:
            raise EstimationError(
                f"No entity has enough periods: {purpose} need {needed:,}, and the longest has "
                f"{counts.max():,} in the sample. Use fewer lags, terms or factors."
            )
        too_few = np.flatnonzero(self.chosen_entities & (counts < needed)).tolist()
        short = [i for i in too_few if i not in self.excluded]
        for i in short:
            reason = f"too few periods: {purpose} need {needed}" if counts[i] else "no complete row"
            self.excluded[i] = int(counts[i]), reason
        self.cells[short] = False
        self._lose("in entities that are too short", int(counts[short].sum()))
        return bool(short)

    def with_lags(self, lags: int) -> BoolArray:
        """The sample's cells, and those up to `lags` periods before them."""
        earlier = (self.grid.shift(self.cells, -lag, False) for lag in range(1, lags + 1))
        return reduce(np.logical_or, earlier, self.cells)

    def report(self) -> None:
        if self.losses:
            causes = "; ".join(f"{count:,} {cause}" for cause, count in self.losses.items())
            lost = sum(self.losses.values())
            self.notes.add(f"Dropped {lost:,} of {counted(self.total, 'row')}: {causes}.")
        if self.excluded:
            names = listing(self.grid.entities[sorted(self.excluded)])
            self.notes.warn(
                f"Left out {counted(len(self.excluded), 'entity')} with too few periods: {names}.",
                "See .excluded; fewer lags would keep more.",
            )

    def _lose(self, cause: str, rows: int) -> None:
        if rows:
            self.losses[cause] = self.losses.get(cause, 0) + int(rows)


def complete_rows(formula: ModelFormula, evaluator: Evaluator, chosen: BoolArray) -> Sample:
    """The `chosen` cells that have every term of the model at every lag."""
    sample = Sample(evaluator, chosen)
    needs = list(needed_terms(formula))
    for term, lags in needs:
        evaluator.check_reach(f"{term.label} with lags={lags}", lags)
    variables = {variable for term, _ in needs for variable in term.variables}
    require_memory(
        np.dtype(float).itemsize
        * chosen.size
        * (len(variables) + sum(lags + 1 for _, lags in needs)),
        f"{counted(len(variables), 'variable')} on {chosen.shape[0]:,} entities by "
        f"{chosen.shape[1]:,} periods",
        "Use fewer terms or lags, or part of the data.",
    )
    presence = [evaluator.present(term) for term, _ in needs]
    for (term, _), present in zip(needs, presence, strict=True):
        sample.require(term.label, present)
    reached = 0
    for (term, lags), present in zip(needs, presence, strict=True):
        # A term with no missing value loses no more rows at the lags that were already required.
        first = reached + 1 if present.all() else 1
        label = f"lag 1 of {term.label}" if lags == 1 else f"lags 1-{lags} of {term.label}"
        for lag in range(first, lags + 1):
            sample.require(label, evaluator.grid.shift(present, lag, False))
        reached = max(reached, lags)
    return sample


def needed_terms(formula: ModelFormula) -> Iterator[tuple[Term, int]]:
    """Each term of the model, with the number of its lags that the fit reads."""
    yield formula.outcome, 0
    for term in formula.own:
        yield term, 0
    for each in formula.instruments:
        for term in (*each.terms, *each.factors_from):
            yield term, each.lags
    for term in formula.market:
        # Lagged market terms are instruments. Least squares has no use for them.
        yield term, formula.market_lags[term] if formula.instruments else 0
