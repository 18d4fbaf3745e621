"""Read a model's dynamics off its terms: the lag polynomial and the long run."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from dcpanel.arrays import FloatArray
from dcpanel.engine.spatial import eigenvalues
from dcpanel.errors import DcpanelError
from dcpanel.findings import Notes
from dcpanel.panel.forms import Form
from dcpanel.panel.lags import LagStructure
from dcpanel.panel.problem import Problem

_OPERATORS = "Write lags and differences with operators on the whole term: L.y, D.log(x)."

# From coefficients by name, in a Series or a frame with a row per entity, to an effect.
Effect = Callable[[Any], Any]


class Dynamics:
    """The outcome's polynomial in the lag operator, and that of its neighbours' outcome.

    With `D.y ~ L.y + LD.y` they are those of y, the least differenced form.
    """

    def __init__(self, problem: Problem) -> None:
        self.structure = structure = LagStructure(problem)
        self.weights, self._doubts = problem.learned.weights, structure.doubts()
        for doubt in (doubt for doubt in self._doubts if doubt.of_outcome):
            raise DcpanelError(f"The dynamics cannot be read: {doubt.fact}. {_OPERATORS}")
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

        def loadings(terms: dict[str, Form]) -> FloatArray:
            return np.reshape([expand(form) for form in terms.values()], (len(terms), order + 1))

        self.lags, self.feedback = list(own), list(near)
        self.outcome, self.on_lags, self.on_feedback = (
            expand(outcome),
            loadings(own),
            loadings(near),
        )

    def own(self, params: Any) -> FloatArray:
        """The coefficients (..., p + 1) on the outcome at lags 0 to p, with all on the left."""
        return self.outcome - np.asarray(params[self.lags], float) @ self.on_lags

    def neighbours(self, params: Any) -> FloatArray:
        """Those on the neighbours' outcome, which stays on the right."""
        return np.asarray(params[self.feedback], float) @ self.on_feedback

    def largest_root(self, params: pd.Series, *, over_time: bool = True) -> float:
        """The largest modulus among the roots at `params`; 1 or more if they are not stable."""
        own, near = self.own(params.fillna(0)), self.neighbours(params.fillna(0))
        spectrum = (
            eigenvalues(self.weights.matrix) if self.weights and self.feedback else np.zeros(1)
        )
        at_once = float((near[0] * spectrum).real.max())
        if at_once >= 1 or not over_time:
            return at_once
        roots = (np.abs(np.roots(own - value * near)).max(initial=0) for value in spectrum)
        return float(max(at_once, *roots))

    def report(self, notes: Notes) -> None:
        for doubt in self._doubts:
            notes.warn(f"{doubt.fact}, so its effect is not that of one variable.", _OPERATORS)

    def long_run(self, given: Collection[str] = ()) -> dict[str, Effect]:
        """Each variable's long-run effect. The terms in `given` have theirs as coefficients."""

        def effect(members: list[str]) -> Effect:
            if members[0] in given:
                return lambda b: sum(b[name] for name in members)
            return lambda b: sum(b[name] for name in members) / self.own(b).sum(axis=-1)

        if not (families := self.structure.families()):
            raise DcpanelError("There is no regressor but the outcome's lags. Add one.")
        return {label: effect(members) for label, members in families.items()}
