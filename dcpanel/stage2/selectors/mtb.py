"""Multiple testing boosting: forward selection with a threshold that allows for the search."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dcpanel.engine.linalg import RANK_TOLERANCE, reciprocal
from dcpanel.stage2.selectors.base import Choice, Evidence, PathEntry, Selector, unit_series
from dcpanel.support.arrays import FloatArray
from dcpanel.support.validation import check_between, check_choice, check_count

_EXACT_FIT = 1 - 1e-11  # an R-squared


@dataclass(frozen=True)
class MTB(Selector):
    description = "MTB"
    work = "[Kapetanios, Sarafidis and Ventouri (2026)]"
    legend = "Each step takes the largest absolute t statistic, if it exceeds the critical value."

    alpha: float = 0.05
    c: float = 1.0
    delta: float = 1.5
    se: str = "HC1"
    hac_lags: int | None = None
    components: int | str = 1

    def __post_init__(self) -> None:
        check_between("alpha", self.alpha, 0, 1)
        check_between("c", self.c, 0, np.inf)
        check_between("delta", self.delta, 0, 100)
        check_choice("se", self.se, ("classical", "HC1", "HC3", "HAC"))
        if self.hac_lags is not None:
            check_count("hac_lags", self.hac_lags)
        if self.components != "auto":
            check_count("components, unless 'auto',", self.components, minimum=1)

    @property
    def components_needed(self) -> int | None:
        return None if self.components == "auto" else int(self.components)

    def __call__(self, evidence: Evidence) -> Choice:
        """The union of the selections for each component (the source paper's footnote 14)."""
        choice = Choice.starting_with(evidence.forced)
        candidates = unit_series(evidence.candidates)
        several = len(evidence.components) > 1
        for number, target in enumerate(unit_series(evidence.components), start=1):
            moves, ran_out = self._boost(target, candidates, evidence.forced)
            choice.path += [move._replace(component=number if several else None) for move in moves]
            added = [move.proxy for move in moves if move.action == "added"]
            choice.chosen += [proxy for proxy in added if proxy not in choice.chosen]
            choice.ran_out |= ran_out
        return choice

    def _boost(
        self, target: FloatArray, candidates: FloatArray, forced: tuple[int, ...]
    ) -> tuple[list[PathEntry], bool]:
        """The steps of the selection for one `target`, and whether the periods ran out."""
        count, periods = candidates.shape
        # Row 0 is the target. All rows are kept net of the intercept and the chosen proxies,
        # so every candidate's multiple regression is a simple one (Frisch-Waugh-Lovell).
        series = np.vstack([target, candidates])
        leverage = np.full(periods, 1 / periods)
        moves: list[PathEntry] = []
        for taken in range(count):
            squares = np.einsum("nt,nt->n", series, series)
            squares[squares < RANK_TOLERANCE**2] = 0.0
            if taken < len(forced):
                best = forced[taken]
            elif squares[0] == 0 or not squares[1:].any():
                break
            elif periods - taken - 2 < 2 or (taken and _all_fit_exactly(series, squares)):
                return moves, True
            else:
                statistics = self._t_statistics(series[0], series[1:], squares[1:], leverage, taken)
                best = int(np.argmax(np.abs(statistics)))
                level = min(self.alpha / (self.c * (count - taken) ** (self.delta - 1)), 1.0)
                statistic = statistics[best]
                critical = -special.ndtri(level / 2)
                pvalue = 2 * special.ndtr(-abs(statistic))
                action = "added" if abs(statistic) > critical else "stopped"
                moves.append(PathEntry(best, action, statistic, critical, pvalue))
                if action == "stopped":
                    break
            direction = series[best + 1] * reciprocal(np.sqrt(squares[best + 1]))
            series = series - np.outer(series @ direction, direction)
            leverage = leverage + direction**2
        return moves, False

    def _t_statistics(
        self, y: FloatArray, x: FloatArray, squares: FloatArray, leverage: FloatArray, taken: int
    ) -> FloatArray:
        periods = len(y)
        inverse = reciprocal(squares)
        freedom = periods - taken - 2
        products = x @ y * (squares > 0)
        errors = y - (products * inverse)[:, None] * x
        if self.se == "HC3":
            errors = errors / np.maximum(1 - leverage - x**2 * inverse[:, None], 1e-12)
        scores = x * errors
        if self.se == "classical":
            variance = squares * np.einsum("nt,nt->n", errors, errors) / freedom
        else:
            variance = np.einsum("nt,nt->n", scores, scores)
        if self.se == "HC1":
            variance *= periods / freedom
        elif self.se == "HAC":
            lags = self.hac_lags
            if lags is None:
                lags = int(4 * (periods / 100) ** (2 / 9))  # Newey and West's rule of thumb
            for lag in range(1, min(lags, periods - 1) + 1):
                products_at_lag = np.einsum("nt,nt->n", scores[:, lag:], scores[:, :-lag])
                variance += 2 * (1 - lag / (lags + 1)) * products_at_lag
        return products / np.sqrt(np.maximum(variance, np.finfo(float).tiny))


def _all_fit_exactly(series: FloatArray, squares: FloatArray) -> bool:
    """Whether every candidate that is left fits the target in row 0 exactly.

    A resample repeats periods, so they can run out sooner than their number says. Rounding
    errors would then pick the winner.
    """
    left = np.flatnonzero(squares)[1:]
    rsquared = ((series[k] @ series[0]) ** 2 / (squares[k] * squares[0]) for k in left)
    return len(left) > 1 and all(each > _EXACT_FIT for each in rsquared)
