"""The two Lasso selectors that the source paper compares MTB with."""

import threading
from dataclasses import dataclass

import numpy as np

from dcpanel.engine.linalg import RANK_TOLERANCE, norms, orthonormalize, project_out
from dcpanel.errors import EstimationError, require
from dcpanel.stage2.selectors.base import Choice, Evidence, PathEntry, Selector, unit_series
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.validation import check_between, check_choice, check_count

# Penalties run from the one that selects nothing down to this share of it, as in glmnet.
_SMALLEST = 0.01  # penalty, over the largest; glmnet's default with more candidates than periods
_PENALTIES = 30  # each is then about 15% below the one before
_FEWEST_PERIODS = 4
_STEPS = 1_000_000  # with more candidates than periods, the smallest penalties converge slowly

# scikit-learn swaps the process's warning filters in and out, which threads would garble.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class _Lasso(Selector):
    is_slow = True

    folds: int = 10
    rule: str = "1se"
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("folds", self.folds, minimum=2)
        check_choice("rule", self.rule, ("1se", "min"))
        check_count("seed", self.seed)

    @property
    def _periods_needed(self) -> int:
        return max(self.folds, _FEWEST_PERIODS)

    def _coefficients(self, target: FloatArray, evidence: Evidence) -> FloatArray | None:
        """Standardized coefficients at the cross-validated penalty; None if periods are too few."""
        linear_model = require("sklearn.linear_model", "The Lasso")
        rows: BoolArray = np.isfinite(target)
        if rows.sum() < self._periods_needed:
            return None
        candidates = unit_series(evidence.candidates[:, rows])
        # Forced proxies carry no penalty, which is the same as partialling them out.
        forced = orthonormalize(candidates[None, list(evidence.forced)])[0]
        x = project_out(forced, candidates)
        y = project_out(forced, unit_series(target[None, rows]))[0]
        x[norms(x) < RANK_TOLERANCE] = 0.0
        largest = np.abs(x @ y).max() / len(y)
        if largest == 0:
            return np.zeros(len(x))
        penalties = largest * np.geomspace(1, _SMALLEST, _PENALTIES)
        fold = np.random.default_rng(self.seed).permutation(len(y)) % self.folds
        splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(self.folds)]
        with _ONE_AT_A_TIME:
            model = linear_model.LassoCV(
                alphas=penalties, cv=splits, precompute=False, max_iter=_STEPS
            )
            errors = model.fit(x.T, y).mse_path_
            best = int(errors.mean(axis=1).argmin())
            # The penalty that predicts best keeps many irrelevant series. The usual remedy
            # is the largest one that predicts within a standard error of it.
            slack = errors[best].std(ddof=1) / np.sqrt(self.folds) if self.rule == "1se" else 0.0
            penalty = penalties[np.argmax(errors.mean(axis=1) <= errors[best].mean() + slack)]
            if penalty == penalties[0]:
                return np.zeros(len(x))
            return linear_model.Lasso(alpha=penalty, max_iter=_STEPS).fit(x.T, y).coef_

    def _choice(self, evidence: Evidence, scores: FloatArray | None, needed: float) -> Choice:
        if scores is None:
            raise EstimationError(
                f"{self.folds}-fold cross-validation needs at least {self._periods_needed} "
                "periods. Lower folds, or use another method."
            )
        choice = Choice.starting_with(evidence.forced)
        for proxy in np.argsort(-np.abs(scores), kind="stable"):
            if scores[proxy] != 0 and abs(scores[proxy]) >= needed:
                choice.chosen.append(int(proxy))
                choice.path.append(PathEntry(int(proxy), "added", scores[proxy], needed or np.nan))
        return choice


@dataclass(frozen=True)
class PooledLasso(_Lasso):
    description = "pooled Lasso"
    work = "[Tibshirani (1996)]"
    legend = "The statistic is the standardized Lasso coefficient."

    def __call__(self, evidence: Evidence) -> Choice:
        # All entities share the regressors, so the pooled objective is that of their mean.
        # Folds hold out whole periods: a period's common shock cannot be in both halves.
        counts = np.isfinite(evidence.resids).sum(axis=0)
        mean = np.nansum(evidence.resids, axis=0) / np.where(counts > 0, counts, np.nan)
        return self._choice(evidence, self._coefficients(mean, evidence), 0.0)


@dataclass(frozen=True)
class EntityLasso(_Lasso):
    description = "entity Lasso"
    work = "[Tibshirani (1996)]"
    legend = "The statistic is the share of entities whose own Lasso keeps the proxy."

    share: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("share", self.share, 0, 1 + 1e-12)

    def __call__(self, evidence: Evidence) -> Choice:
        fits = (self._coefficients(resids, evidence) for resids in evidence.resids)
        kept = [coefficients != 0 for coefficients in fits if coefficients is not None]
        return self._choice(evidence, np.mean(kept, axis=0) if kept else None, self.share)
