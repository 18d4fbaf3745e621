"""The results of Stage 2."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from dcpanel.findings import Finding, caution, curable
from dcpanel.report.cells import Cell, Number
from dcpanel.report.layouts import coefficient_table
from dcpanel.report.table import Table, frame_table
from dcpanel.results.averaging import EntityEstimates
from dcpanel.results.checks import SHARED_ERRORS, TWO_WAY, Check, Verdict
from dcpanel.results.exposures import Exposures
from dcpanel.results.selection import Chosen, Selection
from dcpanel.selection.base import Fixed, unit_series
from dcpanel.selection.joint import Joint
from dcpanel.storage.kinds import stored
from dcpanel.wording import listing, show


@stored("stage 2")
class EconomyWideResults(EntityEstimates, Selection):
    """The selection of proxies, and each entity's exposures to those selected.

    Examples
    --------
    >>> panel = dc.datasets.simulated_panel()
    >>> res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    >>> wide = res.economy_wide(dc.datasets.simulated_proxies(), method="joint")
    >>> bool(abs(wide.shapley.sum() - wide.rsquared) < 1e-12)
    True
    """

    _subject = "exposures to economy-wide risk"
    # Pickles of format 1 have neither.
    _net_of_market = False
    _checked: list[Check] | None = None

    def __init__(
        self,
        chosen: Chosen,
        exposures: Exposures,
        excluded: pd.DataFrame,
        aggregation: str,
        net_of_market: bool,
        checks: list[Check],
        findings: Iterable[Finding],
    ) -> None:
        Selection.__init__(self, chosen, findings)
        self._exposures, self._aggregation, self.excluded = exposures, aggregation, excluded
        self._net_of_market, self._checked = net_of_market, checks
        self.nobs, self.n_entities = int(exposures.counts.sum()), len(exposures.counts)
        twins = [
            Finding(
                f"{proxy} stands in for {listing(rows.stands_in_for)} (correlated 0.9 or more)."
            )
            for proxy, rows in self.near_duplicates().groupby("proxy", sort=False)
        ]
        title, findings = "Economy-wide risk (Stage 2)", [*findings, *twins]
        settings = {
            "Outcome": "residual",
            "Selection": self._selector.description,
            "Proxies": "net of market terms" if net_of_market else "as given",
            "Std. errors": "two-way" if exposures.two_way else "Mean Group",
        }
        super().__init__(
            exposures.terms, *exposures.mean(), title, findings, exposures.frequencies, settings
        )

    @cached_property
    def _verdict(self) -> Verdict:  # type: ignore[override]
        checks = list(self._checked or ())
        if self._checked is None and self.selected and not self._two_way:
            fact = "Standard errors ignore errors shared across entities."
            checks.append(Check(SHARED_ERRORS, 2, curable(fact, TWO_WAY)))
        # The joint selector would only confirm itself.
        if self.selected and not isinstance(self._selector, Fixed | Joint):
            checks += self._confirmation()
        caveat = "No test can show that a proxy is a cause, or that none is missing from the list."
        return Verdict.of(
            "Stage 2", [*map(_about_stage_one, checks), *self._exposures.dominance()], caveat
        )

    def _confirmation(self) -> Iterator[Check]:
        """A proxy is confirmed if the joint selector picks it, or a near twin of it."""
        evidence = self._evidence
        joint = Joint()(evidence).chosen
        unit = unit_series(evidence.candidates)
        closest = np.abs(unit[self._chosen] @ unit[joint].T).max(axis=1, initial=0)
        picks = listing(self.candidates.columns[joint]) or "nothing"
        for proxy, correlation in zip(self.selected, closest, strict=True):
            verb = "confirms" if correlation >= 0.9 else "does not confirm"
            fact = f"The joint selector {verb} {proxy}: it picks {picks}."
            finding = Finding(fact, 'Set method="joint" in economy_wide().', proxy)
            yield Check("selection", 3 * (correlation < 0.9), finding)

    def _cautions(self) -> list[Finding]:
        found = super()._cautions()
        if self.selected and not isinstance(self._selector, Fixed):
            found.append(caution("Standard errors take the selection as given."))
        return found

    def _statistics(self) -> dict[str, Cell]:
        return {"R-squared of component": Number(self.rsquared, decimals=3)}

    def _table(self, level: float = 0.95) -> Table:
        periods = self.component.index
        facts = [
            ("Selection", self._selector.description),
            ("Periods", f"{show(periods[0])} to {show(periods[-1])}"),
            ("Aggregation", self._aggregation),
            ("Proxies", "net of market terms" if self._net_of_market else "as given"),
            ("Std. errors", "two-way" if self._two_way else "Mean Group"),
            ("Number of groups", f"{self.n_entities:,}"),
            ("Number of periods", f"{len(periods):,}"),
            ("Proxies selected", f"{len(self.selected)} of {self.candidates.shape[1]}"),
            ("Component's share", f"{self.variance_share:.3f}"),
            ("R-squared of component", f"{self.rsquared:.3f}"),
        ]
        more = [self._path_table()] if len(self.path) else []
        if self.selected:
            shares = {
                "Shapley share": self.shapley,
                "% of R-squared": 100 * self.shapley / self.rsquared,
            }
            exact = "" if self.shapley_exact else ", sampled over random orderings"
            title = f"Shapley shares of the component's R-squared{exact}"
            more.append(frame_table(title, pd.DataFrame(shares)))
        parts = {"facts": facts, "notes": self._footnotes(), "more": more}
        return coefficient_table(self._title, "residual", self.tidy(level), level, **parts)

    __maketables_depvar__ = "residual"


def _about_stage_one(check: Check) -> Check:
    """An `update` is for the fit that this came from, which its remedy should say."""
    if not check.finding.update:
        return check
    remedy = f"{check.finding.remedy} Then run economy_wide() again."
    return replace(check, finding=replace(check.finding, remedy=remedy))
