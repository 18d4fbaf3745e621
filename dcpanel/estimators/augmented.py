"""Augmented Mean Group (Eberhardt and Teal 2010): one process stands in for the factors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dcpanel.engine.breaks.linear import Linear
from dcpanel.engine.design import Columns
from dcpanel.engine.linalg import end_to_end, least_squares_weights, norms, stack
from dcpanel.errors import DataError, DcpanelError
from dcpanel.estimators.base import option
from dcpanel.estimators.mean_group import MeanGroup
from dcpanel.explain import sources, steps
from dcpanel.explain.layout import Step
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.panel.inspection import common_regressors
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.panel.terms.naming import column_term
from dcpanel.support.arrays import FloatArray
from dcpanel.support.wording import listing

PROCESS = "common process"


@dataclass(frozen=True)
class AugmentedMeanGroup(MeanGroup):
    """Mean Group, with one estimated common process that stands in for the latent factors.

    References
    ----------
    - Eberhardt and Bond (2009), MPRA Paper 17870.
    - Eberhardt and Teal (2010), working paper.
    """

    description = "Augmented Mean Group"
    takes_instruments = False
    with_jackknife = 'This estimator has no correction. estimator="cce" takes jackknife=True.'
    refuses: ClassVar[dict[str, str]] = {
        "time_effects": "Its common process takes their place.",
        "iv": "It is least squares.",
        "jackknife": "Its common process is estimated on the whole sample.",
    }

    common_process: str = option(
        "regressor", "make the process a regressor, or subtract it", ("regressor", "subtract")
    )

    def periods_used(self, data: ModelData, factors: int) -> dict[str, int]:
        processes = 1 if self.common_process == "regressor" else 0
        return {**super().periods_used(data, factors), "factor": processes}

    def lay_out(self, data: ModelData, factors: int) -> Problem:
        problem = super().lay_out(data, factors)
        design, process = problem.design, _common_process(problem)[None]
        if shared := [term.label for term in (*common_regressors(data), *data.formula.market)]:
            data.notes.caution(
                f"The common process takes up the mean effect of {listing(shared)}, so the "
                "coefficient is only what is left of it."
            )
        if self.common_process == "subtract":
            outcome = replace(design.outcome, period_effects=process)
            return replace(problem, design=replace(design, outcome=outcome))
        if PROCESS in problem.terms:
            raise DataError(
                f"A regressor is named {PROCESS!r}, as the estimator's own is. Rename it."
            )
        market = Columns.common(np.vstack([design.market.read()[0], process]))
        return replace(
            problem,
            design=replace(design, market=market),
            terms={**problem.terms, PROCESS: column_term(PROCESS)},
            typed_order=[*problem.slopes, PROCESS, *problem.typed_order[len(problem.slopes) :]],
            supplied=[PROCESS],
        )

    def linear(self, solution: Solution) -> Linear:
        raise DcpanelError(
            "The common process was estimated with constant slopes, and would take up a part of "
            'any change in them. Refit with estimator="cce" or "mg".'
        )

    def allows_for_factors(self, solution: Solution) -> bool:
        return True

    def factor_steps(self, solution: Solution) -> Iterator[Step]:
        if self.common_process == "regressor":
            use = "added to each entity's regression"
        else:
            use = "subtracted from each entity's outcome"
        yield Step(
            f"{steps.LATENT_FACTOR} To stand in for such factors, one regression of changes was "
            "run on all entities together, with a dummy for each period. The running sum of the "
            f"dummies' coefficients is the common process. It was {use}, and is treated as "
            "known. This is the Augmented Mean Group method.",
            sources.AMG,
        )

    def summary_text(self, solution: Solution) -> SummaryText:
        role = (
            "a regressor" if self.common_process == "regressor" else "subtracted from the outcome"
        )
        remark = f"The common process is {role}. Standard errors take it as known."
        return replace(
            super().summary_text(solution), method="Augmented Mean Group", remarks=[remark]
        )


def _common_process(problem: Problem) -> FloatArray:
    """The running sum (T,) of the period effects in a pooled regression of first differences."""
    design = problem.design
    consecutive = np.diff(problem.grid.calendar.ticks[problem.periods]) == 1
    pairs = design.observed[:, 1:] & design.observed[:, :-1] & consecutive
    unlinked = problem.times[1:][pairs.sum(axis=0) == 0]
    if len(unlinked) or len(pairs) < 2:
        raise DataError(
            "The common process needs two entities, and one with each pair of consecutive periods. "
            f"None links {listing(unlinked) or 'them'} to the period before. Use a subset "
            'without the gap, or estimator="cce".'
        )
    changes = np.diff(stack(design.own.read(), design.outcome.read())) * pairs[:, None]
    means = changes.sum(axis=0) / pairs.sum(axis=0)
    within = end_to_end((changes - means) * pairs[:, None])
    slopes = (
        least_squares_weights(within[None, :-1], norms(end_to_end(changes))[:-1])[0] @ within[-1]
    )
    return np.r_[0, np.cumsum(means[-1] - slopes @ means[:-1])]
