"""The checks of Stage 2 that need Stage 1."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dcpanel.checks.errors.carriers import few_entities, few_periods
from dcpanel.checks.errors.shared_errors import allows_for_shared_errors, assumes_independence
from dcpanel.checks.verdict import MEAN_EXPOSURE, Check, Verdict
from dcpanel.inference.exposures import Exposures
from dcpanel.panel.problem import Problem
from dcpanel.panel.ragged import offers
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding, curable
from dcpanel.support.wording import listing


def standard_errors(exposures: Exposures) -> Iterator[Check]:
    if not exposures.two_way:
        yield assumes_independence()
        return
    yield from few_entities(exposures, is_corrected=True)
    yield allows_for_shared_errors()
    yield from few_periods(exposures.few_periods)


def lost_candidates(candidates: pd.DataFrame) -> Iterator[Check]:
    """With most of the list gone, a choice from the rest says little, and so does no choice."""
    has_gaps = ~np.isfinite(candidates.to_numpy(float)).all(axis=0)
    lost, count = has_gaps.sum(), len(has_gaps)
    if lost:
        fact = f"{lost} of the {count} candidates have gaps, and took no part."
        remedy = offers(candidates) or "Fill their gaps, or name the candidates that you mean."
        yield Check.measured("candidates", 2 * lost / count, Finding(fact, remedy))


def lost_mean(problem: Problem, resids: FloatArray) -> Iterator[Check]:
    """Whatever takes out each period's mean takes out the average exposure with it."""
    means = np.nan_to_num(resids).sum(axis=0) / problem.design.observed.sum(axis=0)
    if problem.lacks_period_means and not problem.has_period_dummies:
        cause = "period effects" if problem.time_effects else "common process"
    elif len(resids) > 1 and np.abs(means).max() < 1e-8 * np.nanmax(np.abs(resids)):
        cause = "period dummies"
    else:
        return
    fact = (
        f"Stage 1's {cause} took out what all entities share, so the mean exposure is not "
        "identified. Only differences between entities or groups are estimated."
    )
    if problem.time_effects:
        finding = curable(fact, {"time_effects": False})
    else:
        finding = Finding(fact, f'Fit estimator="mg" or "cce", without the {cause}.')
    yield Check.failing(MEAN_EXPOSURE, replace(finding, serious=True))


def first_stage(verdict: Verdict) -> Check:
    """Biased slopes leave a part of the regressors in the residuals that Stage 2 explains."""
    failed = verdict.biases()
    if not failed:
        return Check.passing("Stage 1", "The fit failed no check that affects its residuals.")
    fact = f"The residuals may be wrong, as Stage 1 failed: {listing(c.name for c in failed)}."
    if updates := [check.finding.update for check in failed if check.finding.update]:
        return Check.failing("Stage 1", curable(fact, dict(updates[0])))
    return Check.failing("Stage 1", Finding(fact, "See the fit's .check()."))
