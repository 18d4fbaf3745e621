"""Read a model's dynamics off its terms: the lag polynomial and the long run."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from dcpanel.errors import DcpanelError
from dcpanel.panel import spatial
from dcpanel.panel.meaning.canonical import Form
from dcpanel.panel.meaning.estimands import Estimand
from dcpanel.panel.meaning.lags import Family, LagStructure
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import listing

_OPERATORS = "Write lags and differences with operators on the whole term: L.y, D.log(x)."


@dataclass(frozen=True)
class Effect:
    """A function of the coefficients, in a Series or a frame with a row per entity."""

    estimand: Estimand
    at: Callable[[Any], Any]


class Dynamics:
    """The outcome's polynomial in the lag operator, and that of its neighbours' outcome.

    With `100 * D.y ~ L.y + LD.y` they are those of y, the least differenced form, in its units.
    """

    def __init__(self, problem: Problem, long_run_terms: Collection[str] = ()) -> None:
        """The coefficients on `long_run_terms` are long-run effects already, as in PMG."""
        self._long_run_terms = long_run_terms
        self.structure = structure = LagStructure(problem)
        self.weights, self._doubts = problem.learned.weights, structure.doubts()
        hidden = [doubt.fact for doubt in self._doubts if doubt.of_outcome]
        if hidden:
            raise DcpanelError(f"The dynamics cannot be read: {hidden[0]}. {_OPERATORS}")
        own, near, outcome = structure.outcome_lags, structure.feedback, structure.outcome
        if any(f.lag <= outcome.lag for f in own.values()) or any(
            f.lag < outcome.lag for f in near.values()
        ):
            raise DcpanelError("The regressors include the outcome's present or future. Lag them.")
        if any(form.spatial != outcome.spatial + 1 for form in near.values()):
            raise DcpanelError("The feedback can be solved for W.y only. Drop the higher orders.")
        forms = [outcome, *own.values(), *near.values()]
        lowest = min(form.differences for form in forms)
        order = max(form.lag - outcome.lag + form.differences for form in forms) - lowest

        def expand(form: Form) -> FloatArray:
            weights = polynomial.polypow([1, -1], form.differences - lowest)
            before = form.lag - outcome.lag
            return np.pad(weights, (before, order + 1 - before - len(weights)))

        unit = structure.level_unit

        def loadings(terms: dict[str, Form]) -> FloatArray:
            rows = [expand(form) * structure.units[name] / unit for name, form in terms.items()]
            return np.reshape(rows, (len(terms), order + 1))

        self.lags, self.feedback = list(own), list(near)
        self.outcome = expand(outcome) * structure.unit / unit
        self.on_lags, self.on_feedback = loadings(own), loadings(near)

    def own(self, params: Any) -> FloatArray:
        """The coefficients (..., p + 1) on the outcome at lags 0 to p, with all on the left."""
        return self.outcome - _taken(params, self.lags) @ self.on_lags

    def speed(self, params: pd.Series, cov: pd.DataFrame) -> tuple[float, float]:
        """The speed of adjustment to the long run, and its variance."""
        gradient = self.on_lags.sum(axis=1) / self.outcome[0]
        variance = gradient @ cov.loc[self.lags, self.lags].to_numpy() @ gradient
        return self.own(params).sum() / self.outcome[0], variance

    def neighbours(self, params: Any) -> FloatArray:
        """Those on the neighbours' outcome, which stays on the right."""
        return _taken(params, self.feedback) @ self.on_feedback

    def largest_root(self, params: pd.Series, *, over_time: bool = True) -> float:
        """The largest modulus among the roots at `params`; 1 or more if they are not stable."""
        params = params.fillna(0)
        own, near = self.own(params), self.neighbours(params)
        if not over_time:
            own, near = own[:1], near[:1]
        if self.weights and self.feedback:
            return spatial.largest_root(self.weights.matrix, own, near)
        return float(np.abs(np.roots(own)).max(initial=0))

    def report(self, notes: Notes) -> None:
        """Refuse, or warn of, whatever keeps the terms from adding up to variables' effects."""
        mixed = self.structure.mixed_bases()
        if mixed:
            raise DcpanelError(
                f"{listing(mixed[0].members)} are measured from different base levels, so they "
                'do not add up. Give them one base that all have, as in C(g, contr.treatment("b")).'
            )
        if self.outcome[0] != 1:
            level = self.structure.lagged_levels()[0]
            notes.caution(f"The effects are in the units of {level}, and not of the outcome.")
        for doubt in self._doubts:
            notes.warn(f"{doubt.fact}, so its effect is not that of one variable.", _OPERATORS)

    def weighted_sum(self, params: Any, family: Family, weights: FloatArray) -> Any:
        """The sum of a family's one-period coefficients, with `weights` (..., spatial order)."""
        total = 0.0
        for order, names in family.by_order.items():
            for name in names:
                is_long_run = name in self._long_run_terms
                speed = self.own(params).sum(axis=-1) if is_long_run else 1.0
                total = total + params[name] * speed * weights[..., order]
        return total

    def long_run(self, entities: pd.Index | None = None) -> dict[str, Effect]:
        """Without feedback, the effect of a lasting rise in each variable in every entity.

        It is the mean over all entities, or else that in each of `entities`.
        """
        if not (families := self.structure.long_run()):
            raise DcpanelError("There is no regressor but the outcome's lags. Add one.")
        rises: FloatArray = np.ones(1)  # in x, W.x and so on
        if order := max(max(family.by_order) for family in families):
            assert self.weights is not None
            rises = spatial.row_sums(self.weights.matrix, order)
            if entities is None:
                rises = rises.mean(axis=0)
            else:
                rises = rises[self.weights.entities.get_indexer(entities)]

        def effect(family: Family) -> Effect:
            is_pooled = any(name in self._long_run_terms for name in family.members)
            return Effect(
                replace(family.estimand, is_pooled=is_pooled),
                lambda b: self.weighted_sum(b, family, rises) / self.own(b).sum(axis=-1),
            )

        return {family.label: effect(family) for family in families}


def _taken(params: pd.Series | pd.DataFrame, names: list[str]) -> FloatArray:
    """The delta method asks for these often, and pandas is slow to select by a list."""
    places = [params.axes[-1].get_loc(name) for name in names]
    return params.to_numpy(float)[..., places]
