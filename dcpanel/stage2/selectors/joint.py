"""The joint selector: test each candidate against several components at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from dcpanel.engine.factors.components import principal_components
from dcpanel.engine.linalg import cross, norms, orthonormalize, stack
from dcpanel.stage2.selectors.base import Choice, Evidence, PathEntry, Selector, unit_series
from dcpanel.support.arrays import FloatArray
from dcpanel.support.validation import check_between, check_count

_AUTOCORRELATIONS = np.array([0.0, 0.2, 0.4, 0.6, 0.75, 0.9, 0.97])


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


def stepwise(evidence: Evidence, tests: Sequence[Test], barred: Sequence[int] = ()) -> Choice:
    """A candidate passes if it passes any of the `tests`, unless it is `barred`."""
    choice = Choice.starting_with(evidence.forced)

    @cache
    def beside(*chosen: int) -> list[FStatistics | None]:
        return [test.statistics(list(chosen)) for test in tests]

    while len(choice.chosen) + len(barred) < len(evidence.candidates):
        best = _strongest(tests, beside(*choice.chosen), [*choice.chosen, *barred])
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
        others = ([j for j in choice.chosen if j != k] for k in free)
        outcomes = [
            _strongest(tests, beside(*each), [], k) for k, each in zip(free, others, strict=True)
        ]
        worst = max(filter(None, outcomes), key=lambda outcome: outcome.over_level)
        if worst.over_level < 1:
            break
        choice.path.append(worst.move._replace(action="dropped"))
        choice.chosen.remove(worst.move.proxy)
    return choice


def _strongest(
    tests: Sequence[Test],
    results: list[FStatistics | None],
    barred: list[int],
    only: int | None = None,
) -> _Outcome | None:
    """The best candidate by any test, or just `only`. None if a test has run out of periods."""
    outcomes = []
    for test, found in zip(tests, results, strict=True):
        if found is None:
            return None
        values = found.values.copy()
        freedoms = (found.restrictions, found.freedom)
        values[barred] = -np.inf
        proxy = int(values.argmax()) if only is None else only
        statistic = max(values[proxy], 0.0)
        critical = special.fdtri(*freedoms, 1 - test.level)
        pvalue = special.fdtrc(*freedoms, statistic)
        name = test.name if len(tests) > 1 else None
        move = PathEntry(proxy, "", statistic, critical, pvalue, test=name)
        outcomes.append(_Outcome(pvalue / test.level, move))
    return min(outcomes, key=lambda outcome: outcome.over_level)


@dataclass(frozen=True)
class Joint(Selector):
    description = "joint F test"
    legend = "Each step takes the largest F statistic, if it exceeds the critical value."

    alpha: float = 0.05
    components: int = 6

    def __post_init__(self) -> None:
        check_between("alpha", self.alpha, 0, 1)
        check_count("components", self.components, minimum=1)

    def __call__(self, evidence: Evidence) -> Choice:
        level = self.alpha / len(evidence.candidates) ** 1.5
        return stepwise(evidence, [JointTest(evidence, self.components, level)])


class JointTest:
    """Tests of the components in each candidate's regression, allowing for AR(1) errors.

    Persistent series correlate by chance, and a plain F test takes that for a relation. So
    each regression is fitted at the autocorrelation that suits it best, with the components
    and without them, and the F statistic compares the two maximized likelihoods.
    """

    name = "joint"

    def __init__(
        self,
        evidence: Evidence,
        most_components: int,
        level: float,
        controls: FloatArray | None = None,
    ) -> None:
        candidates = unit_series(evidence.candidates)
        periods = evidence.resids.shape[1]
        count = components_tested(most_components, periods)
        # The test is valid for any functions of the residuals, so gaps need no EM here.
        components = principal_components(evidence.centered_resids(), count)
        self.level = level
        always = [np.ones(periods)] if controls is None else [np.ones(periods), *controls]
        self.controls = _quasi_differences(np.array(always))
        self.components = _quasi_differences(components)
        self.candidates = _quasi_differences(candidates)
        self.squares = norms(self.candidates) ** 2
        self.jacobian = (1 - _AUTOCORRELATIONS[:, None] ** 2) ** (-1 / periods)

    def statistics(self, chosen: list[int]) -> FStatistics | None:
        basis = orthonormalize(stack(self.controls, self.candidates[:, chosen], self.components))
        controls = self.controls.shape[1] + len(chosen)
        in_use = basis[0].any(axis=1)
        tested = int(in_use[controls:].sum())
        freedom = basis.shape[2] - int(in_use.sum())
        if freedom < 2:
            return None
        explained = cross(self.candidates, basis) ** 2
        without = self.squares - explained[..., :controls].sum(axis=2)
        within = np.maximum(without - explained[..., controls:].sum(axis=2), 1e-15)
        # Each sum of squares is taken at the autocorrelation with the highest likelihood.
        without = (without * self.jacobian).min(axis=0)
        within = (within * self.jacobian).min(axis=0)
        tested = max(tested, 1)
        statistics = (without / within - 1) * freedom / tested
        statistics[without < 1e-12] = 0.0  # chosen already, or spanned by those that are
        return FStatistics(statistics, tested, freedom)


def components_tested(most: int, periods: int) -> int:
    return min(most, max(1, (periods - 1) // 4))


def _quasi_differences(series: FloatArray) -> FloatArray:
    """The Prais-Winsten transform of `series` (K, T) at each autocorrelation: (G, K, T)."""
    rho = _AUTOCORRELATIONS[:, None, None]
    first = np.sqrt(1 - rho**2) * series[:, :1]
    return np.concatenate([first, series[:, 1:] - rho * series[:, :-1]], axis=2)
