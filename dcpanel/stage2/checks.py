"""Whether Stage 2, and its selection of proxies, can be trusted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dcpanel.checks import limits
from dcpanel.checks.standard_errors import ASSUMES_INDEPENDENCE, of_two_way_errors
from dcpanel.checks.verdict import FEW_PERIODS, MEAN_EXPOSURE, Check, Verdict
from dcpanel.estimators.exposures import Exposures
from dcpanel.panel.problem import Problem
from dcpanel.stage2.candidates import offers
from dcpanel.stage2.selectors.base import Evidence, Fixed, Selector, net_of, unit_series
from dcpanel.stage2.shares import fit_from
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, curable
from dcpanel.support.progress import progress
from dcpanel.support.wording import arg, call, counted, listing

_RESAMPLING, _TRENDS = "resampling", "trends"


def of_the_exposures(exposures: Exposures) -> list[Check]:
    if not exposures.two_way:
        return [ASSUMES_INDEPENDENCE]
    return list(of_two_way_errors(exposures, None, exposures.few_periods))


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
        finding = Finding(fact, f'Fit {arg(estimator="mg")} or "cce", without the {cause}.')
    yield Check.failing(MEAN_EXPOSURE, replace(finding, serious=True))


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
    explained: FloatArray  # (chosen, T): the component that each explains most

    def __iter__(self) -> Iterator[Check]:
        yield from self._trends()
        if not self._free:
            return
        yield from self._few_periods()
        yield from self._resampling()

    @property
    def _free(self) -> list[int]:
        """The chosen proxies that the user did not name."""
        if isinstance(self.selector, Fixed):
            return []
        return [k for k in self.chosen if k not in self.evidence.forced]

    @property
    def _as_given(self) -> FloatArray:
        return (self.evidence.unaggregated or self.evidence).candidates

    def _few_periods(self) -> Iterator[Check]:
        periods = self.candidates.index
        if len(periods) < limits.FEWEST_PERIODS:
            fact = f"The selection rests on only {counted(len(periods), 'period')}."
            remedy = (
                f"Use longer or more frequent proxies, or name them with {arg(method='fixed')}."
            )
            yield Check.measured(
                FEW_PERIODS, limits.FEWEST_PERIODS / len(periods), Finding(fact, remedy)
            )
            return
        for k in self._free:
            proxy, component = self._pair(k)
            correlation = proxy @ component
            sign = np.sign(correlation)
            strongest = np.argsort(-sign * proxy * component)[: max(2, len(periods) // 100)]
            rest = unit_series(np.delete([proxy, component], strongest, axis=1))
            before, after = sign * correlation, sign * rest[0] @ rest[1]
            name = self.candidates.columns[k]
            fact = (
                f"Without {listing(periods[np.sort(strongest)], 3)}, the correlation of {name} "
                f"with its component goes from {before:.2f} to {after:.2f}."
            )
            remedy = "It may mark one event and not a lasting exposure. See .plot_component()."
            yield Check.measured(FEW_PERIODS, 2 * (1 - after / before), Finding(fact, remedy, name))

    def _trends(self) -> Iterator[Check]:
        """Any two trends correlate, and no test here allows for that. Their changes need not."""
        as_given, time = self._as_given, np.linspace(-1, 1, len(self.candidates))
        for k in self.chosen:
            trend = fit_from(np.array([time, time**2]), as_given[k])
            if trend.var() < limits.TRENDING * as_given[k].var():
                continue
            pair, name = self._pair(k), self.candidates.columns[k]
            # Netting has left a trace of the market terms in the changes of both.
            changes = net_of(np.diff(self.evidence.slow_market()), np.diff(pair))
            correlation = np.sign(pair[0] @ pair[1]) * changes[0] @ changes[1]
            fact = (
                f"{name} is mostly a trend. Its changes correlate {correlation:.2f} with those of "
                "its component."
            )
            remedy = "Any other trend might fit as well. Use changes or growth rates as candidates."
            needed = 2 / np.sqrt(len(time))
            yield Check.measured(_TRENDS, 2 - correlation / needed, Finding(fact, remedy, name))

    def _resampling(self) -> Iterator[Check]:
        """A jackknife. The bootstrap repeats periods, which flatters noise and takes far longer."""
        if self.selector.is_slow:
            yield Check.untested(
                _RESAMPLING, "This selector is too slow to rerun. See .bootstrap()."
            )
            return
        if len(self.candidates) < limits.FEWEST_PERIODS:  # which has failed already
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

    def _pair(self, k: int) -> FloatArray:
        """Proxy `k` and its component, net of the other proxies and of unit length."""
        others = self.evidence.candidates[[j for j in self.chosen if j != k]]
        pair = self.evidence.candidates[k], self.explained[self.chosen.index(k)]
        return net_of(others, np.array(pair))

    def _twins(self, k: int) -> BoolArray:
        """Which candidates are number `k` or stand in for it."""
        unit = unit_series(self.evidence.candidates)
        return np.abs(unit @ unit[k]) >= limits.TWINS
