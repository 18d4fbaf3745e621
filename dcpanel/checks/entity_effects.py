"""Do lasting differences between entities bias pooled least squares or random effects?"""

from __future__ import annotations

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.trial import Move
from dcpanel.checks.verdict import Check
from dcpanel.inference.mundlak import Mundlak
from dcpanel.inference.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.support.findings import curable

_NAME = "entity effects"


def entity_effects(solution: Solution) -> Check:
    problem = solution.problem
    cure: dict[str, object] = {"estimator": "fe"}
    if not problem.formula.intercept:
        cure["formula"] = ". ~ . + 1"
    if lags := list(LagStructure(problem).past_of_outcome):
        return _with_a_lag(solution, lags[0], cure)
    test = Mundlak.of(solution)
    if not test.terms:
        return Check.untested(_NAME, "No regressor varies both within and between entities.")
    if np.isnan(test.cautious_pval):
        return Check.untested(_NAME, "The entities are too few to compare it with fixed effects.")

    places = [problem.typed_order.index(term) for term in test.terms]
    before, errors = solution.params[places], solution.std_errors[places]
    sizes = np.abs(test.fixed - before) / errors
    k = int(sizes.argmax())
    move = Move(test.terms[k], before[k], test.fixed[k], errors[k])
    if test.cautious_pval >= limits.CLEARLY_SIGNIFICANT:
        fact = (
            f"Fixed effects does not clearly differ from this fit (p = {test.cautious_pval:.2f})."
        )
        return Check.passing(_NAME, fact)
    fact = f"The entity effects are related to the regressors. With fixed effects, {move}."
    return Check.measured(_NAME, move.ratio(limits.OTHER_MOVE), curable(fact, cure, move.term))


def _with_a_lag(solution: Solution, lag: str, cure: dict[str, object]) -> Check:
    """Fixed effects is then biased too, so it would differ from this fit even if that is sound."""
    test = solution.effects_test
    fact = f"Any entity effect is a part of {lag} too, and biases its coefficient upward."
    if test is not None and test.pval < limits.CLEARLY_SIGNIFICANT:
        fact = f"The residuals show entity effects. {fact}"
        return Check.failing(_NAME, curable(fact, cure, lag))
    return Check.untested(_NAME, f"{fact} It then hides the effect from the test for one.")
