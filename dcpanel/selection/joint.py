"""The joint selector: test each candidate against several components at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from dcpanel.arrays import FloatArray
from dcpanel.engine.components import PrincipalComponents
from dcpanel.engine.linalg import cross, norms, orthonormalize, reciprocal, stack
from dcpanel.selection.base import Choice, Evidence, Move, Selector, unit_series
from dcpanel.storage.kinds import stored
from dcpanel.validation import check_between, check_count

_AUTOCORRELATIONS = np.array([0.0, 0.2, 0.4, 0.6, 0.75, 0.9, 0.97])


@stored("joint selector")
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
        count = len(evidence.candidates)
        tests = _Tests(self._components(evidence.resids), unit_series(evidence.candidates))
        level = self.alpha / count**1.5
        choice = Choice.starting_with(evidence.forced)
        while len(choice.chosen) < count:
            move = tests.best(choice.chosen, level)
            choice.ran_out = move is None and len(choice.chosen) > len(evidence.forced)
            if move is None:
                break
            passes = move.pvalue < level
            choice.path.append(move._replace(action="added" if passes else "stopped"))
            if not passes:
                break
            choice.chosen.append(move.proxy)

        # A proxy that entered early may only have stood in for those that came later.
        while free := choice.chosen[len(evidence.forced) :]:
            others = {k: [j for j in choice.chosen if j != k] for k in free}
            moves = [tests.best(rest, level, only=k) for k, rest in others.items()]
            worst = max(filter(None, moves), key=lambda move: move.pvalue)
            if worst.pvalue < level:
                break
            choice.path.append(worst._replace(action="dropped"))
            choice.chosen.remove(worst.proxy)
        return choice

    def _components(self, resids: FloatArray) -> FloatArray:
        # The test is valid for any functions of the residuals, so gaps need no EM here.
        centered = np.nan_to_num(resids) - np.isfinite(resids) * _means(resids)
        count = min(self.components, max(1, (resids.shape[1] - 1) // 4))
        return PrincipalComponents(centered).leading(count)


class _Tests:
    """Tests of the components in each candidate's regression, allowing for AR(1) errors.

    Persistent series correlate by chance, and a plain F test takes that for a relation. So
    each regression is fitted at the autocorrelation that suits it best, with the components
    and without them, and the F statistic compares the two maximized likelihoods.
    """

    def __init__(self, components: FloatArray, candidates: FloatArray) -> None:
        periods = candidates.shape[1]
        self.constant = _quasi_differences(np.ones((1, periods)))
        self.components = _quasi_differences(components)
        self.candidates = _quasi_differences(candidates)
        self.squares = norms(self.candidates) ** 2
        self.jacobian = (1 - _AUTOCORRELATIONS[:, None] ** 2) ** (-1 / periods)

    def best(self, chosen: list[int], level: float, only: int | None = None) -> Move | None:
        """The strongest candidate given `chosen`, or just `only`. None if periods are too few."""
        basis = orthonormalize(stack(self.constant, self.candidates[:, chosen], self.components))
        controls = 1 + len(chosen)
        in_use = basis[0].any(axis=1)
        tested, freedom = int(in_use[controls:].sum()), basis.shape[2] - int(in_use.sum())
        if freedom < 2:
            return None
        explained = cross(self.candidates, basis) ** 2
        without = self.squares - explained[..., :controls].sum(axis=2)
        within = np.maximum(without - explained[..., controls:].sum(axis=2), 1e-15)
        without, within = ((ssr * self.jacobian).min(axis=0) for ssr in (without, within))
        tested = max(tested, 1)
        statistics = (without / within - 1) * freedom / tested
        statistics[without < 1e-12] = 0.0  # chosen already, or spanned by those that are
        statistics[chosen] = -np.inf
        proxy = int(statistics.argmax()) if only is None else only
        statistic = max(statistics[proxy], 0.0)
        critical = special.fdtri(tested, freedom, 1 - level)
        return Move(proxy, "", statistic, critical, special.fdtrc(tested, freedom, statistic))


def _quasi_differences(series: FloatArray) -> FloatArray:
    """The Prais-Winsten transform of `series` (K, T) at each autocorrelation: (G, K, T)."""
    rho = _AUTOCORRELATIONS[:, None, None]
    first = np.sqrt(1 - rho**2) * series[:, :1]
    return np.concatenate([first, series[:, 1:] - rho * series[:, :-1]], axis=2)


def _means(resids: FloatArray) -> FloatArray:
    return (np.nansum(resids, axis=1) * reciprocal(np.isfinite(resids).sum(axis=1)))[:, None]
