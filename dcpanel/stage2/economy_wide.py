"""Stage 2: from Stage 1's residuals to exposures to economy-wide risk.

Stage 1's residuals are orthogonal to the market terms. A persistent market term spans much of
any slow series, so the residuals keep only the rest of it. The proxies can be netted likewise.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.checks.verdict import Verdict
from dcpanel.engine.covariance.spectra import cosines
from dcpanel.engine.covariance.standard_errors import MEAN_GROUP, ONE_WAY, TWO_WAY
from dcpanel.engine.design import Design
from dcpanel.engine.entities import fit_entities
from dcpanel.engine.factors.defactoring import defactor
from dcpanel.engine.linalg import (
    RANK_TOLERANCE,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    stack,
)
from dcpanel.errors import DataError, EstimationError
from dcpanel.estimators.exposures import Exposures, mean_of_entities
from dcpanel.estimators.method import FIXED
from dcpanel.estimators.solution import Solution
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.presets import PAPER, PRESETS, Preset
from dcpanel.stage2.candidates import (
    Screened,
    check_transformed,
    common_components,
    explain_codes,
    forced_names,
    periods_to_keep,
    read_proxies,
    screen,
)
from dcpanel.stage2.checks import first_stage, lost_candidates, lost_mean, of_the_exposures
from dcpanel.stage2.proxies import align_proxies
from dcpanel.stage2.results import EconomyWideResults, has_enough_periods
from dcpanel.stage2.selection import Chosen, choose
from dcpanel.stage2.selectors import make_selector
from dcpanel.stage2.selectors.base import Selector, Unaggregated
from dcpanel.stage2.selectors.combined import Combined, detectable_exposure
from dcpanel.stage2.selectors.joint import Joint
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_choice
from dcpanel.support.wording import arg, call, counted, listing, significant


def economy_wide(
    solution: Solution,
    verdict: Verdict,
    proxies: Any,
    *,
    candidates: str | Sequence[Hashable] | None,
    method: str,
    aggregate: str,
    time: Hashable | None,
    net_of_market: bool,
    vcov: str,
    preset: Preset,
    options: dict[str, Any],
    scope: Mapping[str, Any],
) -> EconomyWideResults:
    """The keyword arguments are as users give them."""
    check_choice("aggregate", aggregate, ("mean", "median"))
    check_choice("net_of_market", net_of_market, (False, True))
    _refuse_other_residuals(solution)
    forced = options.pop("forced", ())
    selector, notes = make_selector(method, options), Notes(preset.cautions)
    proxies = read_proxies(proxies, candidates, time, notes)
    problem, resids = solution.problem, solution.with_gaps(solution.resids)
    checks, is_published = list(lost_mean(problem, resids)), preset is PRESETS[PAPER]
    notes.extend(check.finding for check in checks)
    calendar = problem.grid.calendar
    table, rows = align_proxies(proxies, candidates, time, calendar, problem.periods, notes, scope)
    check_transformed(proxies, table, notes)
    kept = periods_to_keep(table, forced_names(forced, table), notes)
    table, covered = table.iloc[kept], (rows >= kept.start) & (rows < kept.stop)
    market = problem.design.market.read()[0][:, covered]
    overlap = Overlap(rows[covered] - kept.start, market, aggregate)

    treatment = (NetOfMarket if net_of_market else AsGiven)(overlap, resids, covered)
    resids, components, share = treatment.residuals(selector)
    aggregated = overlap.aggregated(resids), overlap.aggregated(components)
    raw = screen(*aggregated, share, table, forced, notes)
    screened = treatment.candidates(raw, notes)
    as_given = raw.candidates[screened.candidates.columns].to_numpy(float).T
    unaggregated = Unaggregated(components[0], market, overlap.rows, as_given)
    evidence = replace(screened.evidence, unaggregated=unaggregated)
    chosen = choose(selector, replace(screened, evidence=evidence), notes)
    if INTERCEPT in chosen.selected:
        raise DataError(f"A proxy is named {INTERCEPT}. Rename it.")
    explain_codes(proxies, chosen.selected, notes)
    if not chosen.selected:
        _report_no_selection(chosen, notes)
    proxy_values = chosen.evidence.candidates[chosen.choice.chosen]
    regressors = treatment.regressors(
        proxy_values, raw.candidates[chosen.selected].to_numpy(float).T
    )
    if vcov == MEAN_GROUP and not is_published:
        vcov = ONE_WAY
    shrinkage = treatment.shrinkage(proxy_values) if vcov == TWO_WAY else np.ones(1)
    exposures, excluded = _fit_exposures(problem, chosen, regressors, shrinkage, vcov, notes)
    if checks and not is_published:
        exposures = replace(exposures, relative=chosen.selected)
    checks += [first_stage(verdict), *lost_candidates(table), of_the_exposures(exposures)]
    is_aggregated = len(table) < covered.sum()
    aggregation = f"{aggregate} within each period" if is_aggregated else "none"
    members = has_enough_periods(evidence.resids, len(chosen.selected))
    own_proxies = regressors[members] if len(regressors) > 1 else None
    return EconomyWideResults(
        chosen,
        exposures,
        excluded,
        aggregation,
        net_of_market,
        checks,
        notes,
        own_proxies,
        problem.times[covered],
    )


def _refuse_other_residuals(solution: Solution) -> None:
    if solution.estimator.effects != FIXED:
        raise EstimationError(
            "These residuals hold the entities' lasting differences, which Stage 2 would take for "
            f'a common factor. Refit with {arg(estimator="fe")} or "mg".'
        )
    if absorbed := [term.label for term in solution.problem.absorbed]:
        raise EstimationError(
            f"Absorbing {listing(absorbed)} took part of the common factors out of the residuals, "
            "so the exposures would be too small. Refit without it, or with a trend in market()."
        )


def _report_no_selection(chosen: Chosen, notes: Notes) -> None:
    selector = chosen.selector
    alpha = selector.alpha if isinstance(selector, Joint) else Combined.alpha
    size = detectable_exposure(chosen.evidence, alpha)
    fact = "No proxy was selected, which does not show that none matters."
    if np.isfinite(size):
        fact += (
            f" Exposures of up to about {significant(size, 2)} per standard deviation of a "
            "typical candidate could well have been missed."
        )
    notes.add(fact)


def _fit_exposures(
    problem: Problem,
    chosen: Chosen,
    proxies: FloatArray,
    shrinkage: FloatArray,
    vcov: str,
    notes: Notes,
) -> tuple[Exposures, pd.DataFrame]:
    """Least squares per entity on `proxies` (N or 1, K, periods), and the entities left out."""
    resids = chosen.evidence.resids
    counts, needed = np.isfinite(resids).sum(axis=1), proxies.shape[1] + 2
    members, entities = has_enough_periods(resids, proxies.shape[1]), problem.grid.entities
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
            f"See {call('.excluded')}.",
        )
    design = Design.of_least_squares(
        resids[members], proxies if len(proxies) == 1 else proxies[members]
    )
    fits = fit_entities(design, defactor(design), vcov)
    # Residuals and netted proxies may both average zero. Rounding must not pass for an intercept.
    fits.params[np.abs(fits.params[:, -1]) < 1e-12 * np.nanstd(resids[members], axis=1), -1] = 0.0
    partly = ~fits.identified.all(axis=1)
    if partly.any():
        notes.warn(
            f"A proxy is constant or collinear over the periods of "
            f"{listing(entities[members][partly])}. Those exposures stay out of the means."
        )
    names, attributes = [*chosen.selected, INTERCEPT], problem.attributes.among(members)
    return mean_of_entities(fits.lengthened(1 / shrinkage), names, attributes, vcov), excluded


@dataclass(frozen=True)
class Overlap:
    """The T periods of the panel that the proxies cover."""

    rows: IntArray  # (T,): the proxies' period that each falls in
    market: FloatArray  # (K, T)
    how: str  # "mean" or "median"

    def aggregated(self, series: FloatArray) -> FloatArray:
        """`series` (..., T), NaN where missing, on the proxies' periods."""
        flat = pd.DataFrame(series.reshape(-1, len(self.rows)).T)
        values = flat.groupby(self.rows).agg(self.how).to_numpy(float).T
        return values.reshape(*series.shape[:-1], self.rows.max() + 1)

    def net(self, series: FloatArray, observed: BoolArray) -> FloatArray:
        """Residuals of `series` (n or 1, K, T) on an intercept and the market terms.

        `observed` (n, T) gives the rows of each regression; the result is NaN on the others.
        """
        centered = self.market - self.market.mean(axis=1, keepdims=True)
        terms = stack(np.ones((1, 1, len(self.rows))), centered[None])
        basis = orthonormalize(terms if observed.all() else terms * observed[:, None])
        values = np.where(observed[:, None], series, 0.0)
        rest = project_out(basis, values)
        spread = norms(project_out(basis[:, :1], values))
        rest[norms(rest) <= RANK_TOLERANCE * spread + 1e-14 * norms(values)] = 0.0
        return np.where(observed[:, None], rest, np.nan)

    def net_proxies(self, proxies: FloatArray, observed: BoolArray | None = None) -> FloatArray:
        """`proxies` (K, periods) repeated over the panel's periods, netted, and aggregated."""
        observed = np.ones((1, len(self.rows)), bool) if observed is None else observed
        return self.aggregated(self.net(proxies[None, :, self.rows], observed))

    def shrinkage(self, proxies: FloatArray) -> FloatArray:
        """How much netting shortens the two-way scores of `proxies` (K, periods) and the intercept.

        It takes out the slow movements that those scores rest on. This is the root of their
        expected variance over the true one, if the common shock were white noise.
        """
        sizes = np.bincount(self.rows)
        regressors = np.vstack([proxies, np.ones(len(sizes))])[None]
        weights = least_squares_weights(regressors)[0]
        basis = orthonormalize(regressors)

        def variance(combinations: FloatArray) -> FloatArray:
            on_panel = (combinations / sizes)[..., self.rows]
            return (self.net(on_panel, np.ones((1, len(self.rows)), bool)) ** 2).sum(axis=(1, 2))

        scores = (project_out(basis, weights[:, None] * each) for each in cosines(*weights.shape))
        ratios = np.sum([variance(each) for each in scores], axis=0)[:-1] / variance(
            weights[:-1, None]
        )
        return np.r_[np.sqrt(np.clip(ratios, 0.1, 1)), 1.0]


@dataclass(frozen=True)
class AsGiven:
    """The paper's way."""

    overlap: Overlap
    resids: FloatArray  # (N, T), NaN where missing
    covered: BoolArray  # (T,): the periods that the proxies cover

    def residuals(self, selector: Selector) -> tuple[FloatArray, FloatArray, float]:
        """In the covered periods, with their components and the leading one's variance share."""
        components, share = common_components(self.resids, selector)
        return self.resids[:, self.covered], components[:, self.covered], share

    def candidates(self, raw: Screened, notes: Notes) -> Screened:
        return raw

    def regressors(self, proxies: FloatArray, raw: FloatArray) -> FloatArray:
        """(N or 1, K, periods), from the selected `proxies` and the same as they were given."""
        return proxies[None]

    def shrinkage(self, proxies: FloatArray) -> FloatArray:
        """How much this treatment shortens the two-way scores of `proxies` and the intercept."""
        return np.ones(len(proxies) + 1)


class NetOfMarket(AsGiven):
    """Residuals and candidates both lose the market terms, over the covered periods."""

    @property
    def _observed(self) -> BoolArray:
        return np.isfinite(self.resids[:, self.covered])

    def residuals(self, selector: Selector) -> tuple[FloatArray, FloatArray, float]:
        resids = self.overlap.net(self.resids[:, None, self.covered], self._observed)[:, 0]
        return resids, *common_components(resids, selector)

    def candidates(self, raw: Screened, notes: Notes) -> Screened:
        evidence, names = raw.evidence, raw.candidates.columns
        net = self.overlap.net_proxies(evidence.candidates)[0]
        table = pd.DataFrame(net.T, raw.candidates.index, names)
        forced, constant = names[list(evidence.forced)], "spanned by the market terms"
        again = screen(
            evidence.resids, evidence.components, raw.variance_share, table, forced, notes, constant
        )
        return replace(again, dropped=pd.concat([raw.dropped, again.dropped]))

    def regressors(self, proxies: FloatArray, raw: FloatArray) -> FloatArray:
        if self._observed.all():
            return proxies[None]
        return np.nan_to_num(self.overlap.net_proxies(raw, self._observed))

    def shrinkage(self, proxies: FloatArray) -> FloatArray:
        return self.overlap.shrinkage(proxies)
