"""The checks of Stage 2 that need Stage 1."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dcpanel.checks import limits
from dcpanel.checks.errors.carriers import few_entities, few_periods
from dcpanel.checks.errors.shared_errors import allows_for_shared_errors, shared_errors, widenings
from dcpanel.checks.verdict import (
    MEAN_EXPOSURE,
    Check,
    Verdict,
)
from dcpanel.inference.exposures import Exposures
from dcpanel.inference.hypothesis import cd_test
from dcpanel.panel.problem import Problem
from dcpanel.panel.ragged import offers
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding, curable
from dcpanel.support.wording import listing


def absorption(
    absorbed: pd.Series, exposures: Exposures, is_net: bool, has_market: bool
) -> Iterator[Check]:
    """`absorbed` is the share of each candidate that the market terms take."""
    if not has_market:
        return

    def row(ratio: float, fact: str, term: str | None = None) -> Check:
        if is_net:
            return Check.passing(
                "absorption", f"{fact} Netting the proxies corrects for that.", term
            )
        finding = Finding(fact, "Set net_of_market=True in economy_wide().", term)
        return Check.measured("absorption", ratio, finding)

    params, cov = exposures.mean()
    selected = exposures.terms[:-1]  # the last term is the intercept
    for k, proxy in enumerate(selected):
        share = absorbed[proxy]
        with np.errstate(divide="ignore", invalid="ignore"):
            bias = share / (1 - share) * abs(params[k]) / np.sqrt(cov[k, k])
        ratio = np.fmax(
            share / limits.ABSORBED, min(share / limits.SLIGHTLY_ABSORBED, bias / limits.LARGE_BIAS)
        )
        fact = f"The market terms absorb {share:.0%} of any exposure to {proxy}."
        yield row(ratio, fact, proxy)
    if len(absorbed) > len(selected):
        fact = f"The market terms absorb {absorbed.median():.0%} of the median candidate."
        yield row(absorbed.median() / limits.ABSORBED, fact)


def standard_errors(
    exposures: Exposures, two_way: Exposures, resids: FloatArray
) -> Iterator[Check]:
    """`resids` (N, periods) are what the selected proxies leave."""
    yield from few_entities(exposures, is_corrected=exposures.is_corrected)
    if exposures.two_way:
        yield allows_for_shared_errors()
        yield from few_periods(exposures.few_periods)
    elif len(exposures.terms) > 1:
        widened = widenings(two_way.terms[:-1], exposures.mean()[1], two_way.mean()[1], two_way)
        cd = cd_test(resids, exact=False)
        yield shared_errors(widened, cd, two_way.frequencies, two_way.few_periods)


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
