"""Add candidates while an F test finds one, then drop those that the others make redundant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from dcpanel.selection.base import Choice, Evidence, PathEntry
from dcpanel.support.arrays import FloatArray


class FStatistics(NamedTuple):
    values: FloatArray  # one for each candidate
    restrictions: int
    freedom: int


class Test(Protocol):
    name: str
    level: float  # that a candidate's p-value must be below

    def statistics(self, chosen: list[int]) -> FStatistics | None:
        """Each candidate's F statistic beside those `chosen`. None if periods are too few."""


class _Outcome(NamedTuple):
    over_level: float  # the p-value over the test's level, so that tests can be compared
    move: PathEntry


def stepwise(evidence: Evidence, tests: Sequence[Test]) -> Choice:
    """A candidate passes if it passes any of the `tests`."""
    choice = Choice.starting_with(evidence.forced)
    while len(choice.chosen) < len(evidence.candidates):
        best = _strongest(tests, choice.chosen)
        if best is None:
            choice.ran_out = len(choice.chosen) > len(evidence.forced)
            break
        if best.over_level >= 1:
            choice.path.append(best.move._replace(action="stopped"))
            break
        choice.path.append(best.move._replace(action="added"))
        choice.chosen.append(best.move.proxy)

    # A proxy that entered early may only have stood in for those that came later.
    while free := choice.chosen[len(evidence.forced) :]:
        outcomes = [_strongest(tests, [j for j in choice.chosen if j != k], k) for k in free]
        worst = max(filter(None, outcomes), key=lambda outcome: outcome.over_level)
        if worst.over_level < 1:
            break
        choice.path.append(worst.move._replace(action="dropped"))
        choice.chosen.remove(worst.move.proxy)
    return choice


def _strongest(
    tests: Sequence[Test], chosen: list[int], only: int | None = None
) -> _Outcome | None:
    """The best candidate by any test, or just `only`. None if a test has run out of periods."""
    outcomes = []
    for test in tests:
        found = test.statistics(chosen)
        if found is None:
            return None
        values = found.values.copy()
        freedoms = (found.restrictions, found.freedom)
        values[chosen] = -np.inf
        proxy = int(values.argmax()) if only is None else only
        statistic = max(values[proxy], 0.0)
        critical = special.fdtri(*freedoms, 1 - test.level)
        pvalue = special.fdtrc(*freedoms, statistic)
        name = test.name if len(tests) > 1 else None
        move = PathEntry(proxy, "", statistic, critical, pvalue, test=name)
        outcomes.append(_Outcome(pvalue / test.level, move))
    return min(outcomes, key=lambda outcome: outcome.over_level)
