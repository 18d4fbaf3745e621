"""Whether Stage 2, and its selection of proxies, can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.checks import limits
from dcpanel.checks.standard_errors import ALLOWED_FOR, ASSUMES_INDEPENDENCE
from dcpanel.checks.verdict import FEW_PERIODS, MEAN_EFFECT, Check, Verdict
from dcpanel.estimators.exposures import Exposures
from dcpanel.panel.problem import Problem
from dcpanel.stage2.candidates import offers
from dcpanel.stage2.selectors.base import Evidence, Fixed, Selector, unit_series
from dcpanel.stage2.selectors.doubts import TREND, doubts
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, caution, curable
from dcpanel.support.progress import progress
from dcpanel.support.wording import arg, call, counted, listing

_RESAMPLING, _TRENDS = "resampling", "trends"


def of_the_exposures(exposures: Exposures) -> Check:
    return ALLOWED_FOR if exposures.two_way else ASSUMES_INDEPENDENCE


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
    remedy = f'Fit {arg(estimator="mg")} or "cce", without the {cause}.'
    check = Check.failing(MEAN_EFFECT, caution(fact, remedy))
    yield check.advising({"time_effects": False}) if problem.time_effects else check


def first_stage(verdict: Verdict) -> Check:
    """Biased slopes leave a part of the regressors in the residuals that Stage 2 explains."""
    failed = verdict.biases()
    if not failed:
        return Check.passing("Stage 1", "The fit failed no check that affects its residuals.")
    fact = f"The residuals may be wrong, as Stage 1 failed: {listing(c.name for c in failed)}."
    if updates := [check.finding.update for check in failed if check.finding.update]:
        return Check.failing("Stage 1", curable(fact, dict(updates[0])))
    return Check.failing("Stage 1", Finding(fact, f"See the fit's {call('.check()')}."))


@dataclass(frozen=True)
class SelectionChecks:
    selector: Selector
    evidence: Evidence
    candidates: pd.DataFrame
    chosen: list[int]
    components: FloatArray  # (k, T)

    def __iter__(self) -> Iterator[Check]:
        for k in self.chosen:
            yield from self._accidents(k)
        if self._free and len(self.candidates) < limits.FEWEST_PERIODS:
            fact = f"The selection rests on only {counted(len(self.candidates), 'period')}."
            remedy = (
                f"Use longer or more frequent proxies, or name them with {arg(method='fixed')}."
            )
            yield Check.measured(
                FEW_PERIODS, limits.FEWEST_PERIODS / len(self.candidates), Finding(fact, remedy)
            )
        elif self._free:
            yield from self._resampling()

    @property
    def _free(self) -> list[int]:
        """The chosen proxies that the user did not name."""
        if isinstance(self.selector, Fixed):
            return []
        return [k for k in self.chosen if k not in self.evidence.forced]

    def _accidents(self, k: int) -> Iterator[Check]:
        name, periods = self.candidates.columns[k], self.candidates.index
        for doubt in doubts(self.evidence, self.components, self.chosen, k):
            if doubt.kind == TREND:
                fact = f"{name} moves like a trend. In changes, its p-value is {doubt.pvalue:.2f}."
                remedy = "Any other trend might fit as well. Use changes or growth rates instead."
                yield Check.measured(_TRENDS, doubt.pvalue / 0.05, Finding(fact, remedy, name))
            elif k in self._free:
                fact = (
                    f"Allowing for the turbulence in {listing(periods[doubt.periods], 3)}, the "
                    f"p-value of {name} is {doubt.pvalue:.2f}."
                )
                remedy = "It may mark one event and not a lasting exposure. See .plot_component()."
                yield Check.measured(FEW_PERIODS, doubt.pvalue / 0.05, Finding(fact, remedy, name))

    def _resampling(self) -> Iterator[Check]:
        """A jackknife, which takes far less time than `bootstrap`."""
        if self.selector.is_slow:
            yield Check.untested(
                _RESAMPLING, "This selector is too slow to rerun. See .bootstrap()."
            )
            return
        periods = np.arange(len(self.candidates))
        choices = [
            self.selector(self.evidence.at(np.delete(periods, part))).chosen
            for part in progress(np.array_split(periods, limits.RESAMPLES), "resamples")
        ]
        for k in self._free:
            name, twins = self.candidates.columns[k], self._twins(k)
            times = sum(bool(twins[chosen].any()) for chosen in choices)
            fact = (
                f"With each tenth of the periods left out in turn, {name} or a near-duplicate is "
                f"chosen {counted(times, 'time')} in {limits.RESAMPLES}."
            )
            finding = Finding(fact, "Report it as tentative. .bootstrap() shows its rivals.", name)
            yield Check.measured(
                _RESAMPLING, (limits.RESAMPLES - times) / limits.MOST_MISSES, finding
            )

    def _twins(self, k: int) -> BoolArray:
        """Which candidates are number `k` or stand in for it."""
        unit = unit_series(self.evidence.candidates)
        return np.abs(unit @ unit[k]) >= limits.TWINS
