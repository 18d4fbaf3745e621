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
from dcpanel.errors import DataError, EstimationError
from dcpanel.findings import Notes
from dcpanel.panel.problem import INTERCEPT
from dcpanel.panel.proxies import align_proxies
from dcpanel.progress import Progress
from dcpanel.results.estimation import Estimation
from dcpanel.results.exposures import Exposures, collect_exposures
from dcpanel.results.selection import Chosen
from dcpanel.results.stage2 import EconomyWideResults
from dcpanel.selection.methods import make_selector
from dcpanel.stage2.screening import common_components, screen
from dcpanel.stage2.select import choose
from dcpanel.validation import check_choice
from dcpanel.wording import counted, listing


def economy_wide(
    estimation: Estimation,
    proxies: pd.DataFrame,
    candidates: str | Sequence[Hashable] | None,
    method: str,
    aggregate: str,
    time: Hashable | None,
    options: dict[str, Any],
    scope: Mapping[str, Any],
) -> EconomyWideResults:
    """The arguments after `estimation` are as users give them."""
    check_choice("aggregate", aggregate, ("mean", "median"))
    forced = options.pop("forced", ())
    selector, notes = make_selector(method, options), Notes()
    problem, resids = estimation.problem, estimation.with_gaps(estimation.resids)
    calendar = problem.grid.calendar
    table, rows = align_proxies(proxies, candidates, time, calendar, problem.periods, notes, scope)
    components, share = common_components(resids, selector)

    def aggregated(series: FloatArray) -> FloatArray:
        covered = rows >= 0
        return pd.DataFrame(series.T[covered]).groupby(rows[covered]).agg(aggregate).to_numpy().T

    same_frequency = len(table) == np.sum(rows >= 0)
    aggregation = "none" if same_frequency else f"{aggregate} within each period"
    screened = screen(aggregated(resids), aggregated(components), share, table, forced, notes)
    chosen = choose(selector, screened, notes)
    if INTERCEPT in chosen.selected:
        raise DataError(f"A proxy is named {INTERCEPT}. Rename it.")
    if not chosen.selected:
        notes.add("No proxy was selected: none explains the component well enough.")
    exposures, excluded = _fit_exposures(estimation, chosen, notes)
    return EconomyWideResults(chosen, exposures, excluded, aggregation, notes)


def _fit_exposures(
    estimation: Estimation, chosen: Chosen, notes: Notes
) -> tuple[Exposures, pd.DataFrame]:
    """Least squares per entity is Stage 1's engine with the proxies as market terms."""
    problem = estimation.problem
    resids, proxies = chosen.evidence.resids, chosen.evidence.candidates[chosen.choice.chosen]
    observed = np.isfinite(resids)
    counts, needed = observed.sum(axis=1), len(proxies) + 2
    members, entities = counts >= needed, problem.grid.entities
    if not members.any():
        raise EstimationError(
            f"No entity has the {needed} periods that these proxies need. Use fewer."
        )
    reason = f"too few periods: the proxies and intercept need {needed}"
    excluded = pd.DataFrame({"periods": counts, "reason": reason}, entities)[~members]
    if not members.all():
        notes.warn(
            f"Stage 2 leaves out {counted(len(excluded), 'entity')} with too few periods: "
            f"{listing(excluded.index)}.",
            "See .excluded.",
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
    progress, two_way = Progress(), estimation.frequencies > 0
    fits = fit_entities(design, defactor(design, progress), progress, two_way=two_way)
    if (partly := ~fits.identified.all(axis=1)).any():
        notes.warn(
            f"A proxy is constant or collinear over the periods of "
            f"{listing(entities[members][partly])}. Those exposures stay out of the means."
        )
    names, attributes = [*chosen.selected, INTERCEPT], problem.attributes.among(members)
    return collect_exposures(fits, names, names, attributes, design.counts), excluded
