"""Stage 2: from Stage 1's residuals to exposures to economy-wide risk."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.arrays import FloatArray
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.entity_iv import fit_entities
from dcpanel.engine.instruments import defactor
from dcpanel.errors import DataError, EstimationError, Notes, check_choice, counted, listing
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.panel.proxies import align_proxies
from dcpanel.progress import Progress
from dcpanel.report.summaries import stage2_summary
from dcpanel.report.table import Table
from dcpanel.results.exposures import EntityEstimates, collect_exposures
from dcpanel.results.groups import Exposures
from dcpanel.results.screening import Screened, common_components, screen
from dcpanel.results.selection import Selection
from dcpanel.selection.base import Fixed, Selector
from dcpanel.selection.methods import make_selector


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

    def __init__(
        self,
        problem: Problem,
        selector: Selector,
        screened: Screened,
        aggregation: str,
        notes: Notes,
    ) -> None:
        Selection.__init__(self, selector, screened, notes)
        if INTERCEPT in self.selected:
            raise DataError(f"A proxy is named {INTERCEPT}. Rename it.")
        if not self.selected:
            notes.append("No proxy was selected: none explains the component well enough.")
        for proxy, twins in self.near_duplicates().groupby("proxy", sort=False):
            notes.append(
                f"{proxy} stands in for {listing(twins.stands_in_for)} (correlated 0.9 or more)."
            )
        self._aggregation = aggregation
        exposures = self._fit_exposures(problem, notes)
        self.nobs, self.n_entities = int(exposures.counts.sum()), len(exposures.counts)
        self._set_mean_group(exposures, "Economy-wide risk (Stage 2)", notes)

    def _fit_exposures(self, problem: Problem, notes: Notes) -> Exposures:
        """Least squares per entity is Stage 1's engine with the proxies as market terms."""
        resids, proxies = self._evidence.resids, self._evidence.candidates[self._chosen]
        observed = np.isfinite(resids)
        counts, needed = observed.sum(axis=1), len(proxies) + 2
        members, entities = counts >= needed, problem.grid.entities
        if not members.any():
            raise EstimationError(
                f"No entity has the {needed} periods that these proxies need. Use fewer."
            )
        reason = f"too few periods: the proxies and intercept need {needed}"
        self.excluded = pd.DataFrame({"periods": counts, "reason": reason}, entities)[~members]
        if not members.all():
            notes.warn(
                f"Stage 2 leaves out {counted(len(self.excluded), 'entity')} with too few periods: "
                f"{listing(self.excluded.index)}. See .excluded."
            )
        outcome = np.nan_to_num(resids[members, None])
        design = Design(
            observed=observed[members],
            outcome=Columns(outcome, slice(None)),
            own=Columns(outcome[:, :0], slice(None)),
            market=Columns.common(proxies),
            market_lags=Columns.common(proxies[:0]),
            sets=(),
            intercept=True,
        )
        progress, two_way = Progress(), problem.options.vcov == "two_way"
        fits = fit_entities(design, defactor(design, progress), progress, two_way=two_way)
        if (partly := ~fits.identified.all(axis=1)).any():
            notes.warn(
                f"A proxy is constant or collinear over the periods of "
                f"{listing(entities[members][partly])}. Those exposures stay out of the means."
            )
        names = [*self.selected, INTERCEPT]
        attributes = problem.attributes.among(members)
        return collect_exposures(fits, names, names, attributes, design.counts)

    def _caveats(self) -> list[str]:
        if not self.selected:
            return []
        caveats = [] if isinstance(self._selector, Fixed) else ["take the selection as given"]
        if not self._exposures.frequencies:
            caveats.append('ignore errors shared across entities (fit with vcov="two_way")')
        return [f"Standard errors {' and '.join(caveats)}."] * bool(caveats)

    def _table(self, level: float = 0.95) -> Table:
        return stage2_summary(self, level)

    __maketables_depvar__ = "residual"


def economy_wide(
    problem: Problem,
    resids: FloatArray,
    proxies: pd.DataFrame,
    candidates: str | Sequence[Hashable] | None,
    method: str,
    aggregate: str,
    time: Hashable | None,
    options: dict[str, Any],
    scope: Mapping[str, Any],
) -> EconomyWideResults:
    """`resids` is (N, T) with NaN where missing; the rest is as users give it."""
    check_choice("aggregate", aggregate, ("mean", "median"))
    forced = options.pop("forced", ())
    selector, notes = make_selector(method, options), Notes()
    calendar = problem.grid.calendar
    table, rows = align_proxies(proxies, candidates, time, calendar, problem.periods, notes, scope)
    components, share = common_components(resids, selector)

    def aggregated(series: FloatArray) -> FloatArray:
        covered = rows >= 0
        return pd.DataFrame(series.T[covered]).groupby(rows[covered]).agg(aggregate).to_numpy().T

    same_frequency = len(table) == np.sum(rows >= 0)
    aggregation = "none" if same_frequency else f"{aggregate} within each period"
    screened = screen(aggregated(resids), aggregated(components), share, table, forced, notes)
    return EconomyWideResults(problem, selector, screened, aggregation, notes)
