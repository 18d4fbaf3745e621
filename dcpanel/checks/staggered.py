"""Does fixed effects mix up the effects of a treatment that starts at several dates?

It compares the newly treated with those who were treated earlier, whose effects may still grow.
"""

from collections.abc import Iterator

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.moves import Move
from dcpanel.checks.verdict import Check
from dcpanel.engine.imputation import NEVER, Imputation, Study, effects
from dcpanel.engine.linalg import cell_weights
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.support.findings import Finding
from dcpanel.support.wording import call


def staggered(solution: Solution) -> Iterator[Check]:
    problem, design = solution.problem, solution.design
    is_plain = not (design.absorbed or solution.method.weights or design.sets)
    if not (solution.estimator.is_fixed_effects and is_plain and problem.lacks_period_means):
        return
    values, observed = design.own.read(), design.observed
    differs = ~design.is_shared[: design.own.count]
    laws = []
    for k in map(int, np.flatnonzero(design.is_dummy & differs)):
        is_on = np.maximum.accumulate((values[:, k] == 1) & observed, axis=1)
        starts = np.unique(is_on[is_on[:, -1]].argmax(axis=1))
        if len(starts) > 1 and (values[:, k] == is_on)[observed].all():
            laws.append((k, is_on))
    # With several, or with a lagged outcome, the slope is not meant as the average effect.
    if len(laws) != 1 or LagStructure(problem).past_of_outcome:
        return
    ((k, is_on),) = laws
    is_control = differs & (np.arange(len(differs)) != k)
    study = Study(
        design.outcome.read()[:, 0],
        values[:, is_control],
        observed,
        np.where(is_on[:, -1:], is_on - 1, NEVER),
    ).usable(0)
    if not (study.observed & is_on).any():
        return
    found = effects(Imputation.of(study, 0), np.zeros(1, int), as_published=True)
    ours = (cell_weights(design.centered()[0].values)[:, k] * solution.resids).sum(axis=1)
    term = problem.own_names[k]
    shift = found.params[0] - solution.params[problem.typed_order.index(term)]
    move = Move.of(solution, term, shift, float(np.linalg.norm(found.scores[:, 0] - ours)))
    if move.error > 0:
        fact = f"The treatment starts at several dates. Compared only with untreated rows, {move}."
        remedy = f"Its effect may change over time. Use {call('dc.event_study')}."
        yield Check.measured(
            "staggered starts", move.ratio(limits.OTHER_MOVE), Finding(fact, remedy, term)
        )
