"""The results of Stage 2."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from dcpanel.checks.dominance import outliers
from dcpanel.checks.limits import TWINS
from dcpanel.checks.verdict import MEAN_EFFECT, Check, Verdict
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import defactor
from dcpanel.engine.linalg import stack
from dcpanel.engine.zero_test import TRatios, t_ratios
from dcpanel.errors import DcpanelError
from dcpanel.estimators.exposures import Exposures
from dcpanel.hypothesis import HypothesisTest, zero_test
from dcpanel.panel.problem import INTERCEPT
from dcpanel.report.cells import Cell, Number
from dcpanel.report.layouts import coefficient_table
from dcpanel.report.table import Table
from dcpanel.results.entity_estimates import EntityEstimates
from dcpanel.results.explain import PAPER, about_errors, explanation, reading, sample
from dcpanel.results.shrinkage.own_slopes import OwnSlopes
from dcpanel.stage2.checks import SelectionChecks
from dcpanel.stage2.selection import Chosen, Selection
from dcpanel.stage2.selectors.base import Fixed
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, caution
from dcpanel.support.wording import counted, listing, show

LEVEL = 0.05


class EconomyWideResults(EntityEstimates, Selection):
    """The selection of proxies, and each entity's exposures to those selected.

    Attributes
    ----------
    params, cov
        The mean exposures by proxy, and their covariance matrix.
    selected, path
        The list of chosen proxies in order of entry, and a frame of the selection's steps.
    candidates, dropped
        A frame of the candidates that took part, and a Series that says why each other did not.
    component, variance_share
        The residuals' leading component by period, and its share of their variance.
    fitted_component, rsquared
        The fitted values and R-squared of the component's regression on the selected proxies.
    nobs, n_entities, excluded
        The numbers of rows and entities used, and a frame of the entities left out.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    zero_test : Test whether any entity is exposed to a proxy.
    bootstrap : See how stable the selection is.

    Examples
    --------
    >>> panel = dc.datasets.simulated_panel()
    >>> res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    >>> wide = res.economy_wide(dc.datasets.simulated_proxies())
    >>> bool(abs(wide.shapley.sum() - wide.rsquared) < 1e-12)
    True
    """

    _subject, _is_derived = "exposures to economy-wide risk", False

    def __init__(
        self,
        chosen: Chosen,
        exposures: Exposures,
        excluded: pd.DataFrame,
        aggregation: str,
        net_of_market: bool,
        checks: list[Check],
        findings: Iterable[Finding],
        own_proxies: FloatArray | None,
        panel_times: pd.Index,
    ) -> None:
        Selection.__init__(self, chosen, findings)
        self._exposures, self._aggregation, self.excluded = exposures, aggregation, excluded
        self._net_of_market, self._checked = net_of_market, checks
        # (N, K, periods), if gaps make the proxies net of the market terms differ across entities.
        self._own_proxies, self._panel_times = own_proxies, panel_times
        self.nobs, self.n_entities = int(exposures.counts.sum()), len(exposures.counts)
        twins = [
            Finding(
                f"{proxy} stands in for {listing(rows.stands_in_for)}, with which it has a "
                f"correlation of {TWINS} or more."
            )
            for proxy, rows in self.near_duplicates(TWINS).groupby("proxy", sort=False)
        ]
        if self._forced:
            forced = Finding(f"Forced in by you, and not by a test: {listing(self._forced)}.")
            findings = [*findings, forced]
        title, findings = "Economy-wide risk (Stage 2)", [*findings, *twins]
        settings = {
            "Outcome": "residual",
            "Selection": self._selector.description,
            "Proxies": "net of market terms" if net_of_market else "as given",
            "Std. errors": "two-way" if exposures.two_way else "Mean Group",
        }
        super().__init__(exposures.terms, *exposures.mean(), title, findings, settings)

    def explain(self, term: str | None = None) -> str:
        """Say in plain words what Stage 2 did and found, with this result's own numbers.

        Parameters
        ----------
        term
            The proxy whose exposure to interpret. By default it is the first that was selected.

        Returns
        -------
        str
            The text says what was done, how to read one exposure, and what to cite.
        """
        if term is not None and not (isinstance(term, str) and term in self.selected):
            raise DcpanelError(
                f"{term!r} is not a selected proxy, so it has no exposure to read. Stage 2 "
                f"selected {listing(self.selected, 20) or 'nothing'}."
            )
        steps = [
            "Stage 2 looks for observed indicators, called proxies, that track what the residuals "
            f"of Stage 1 have in common {PAPER}.",
            f"It used {sample(self.nobs, self.n_entities, self.candidates.index)}.",
            f"The residuals' leading principal component has {self.variance_share:.0%} of their "
            f"variance. Of {counted(self.candidates.shape[1], 'candidate')}, it selected "
            f"{listing(self.selected) or 'none'}.",
            f"{self._selector.legend} {self._selector.work}".strip(),
            "An entity's exposures are the slopes of its residuals on the proxies.",
            about_errors(self._exposures.two_way, "Mean Group"),
        ]
        return explanation(
            steps, self._reading(term or next(iter(self.selected), None)), self._verdict
        )

    def _reading(self, proxy: str | None) -> Iterator[str]:
        if proxy is None:
            yield (
                "No candidate was selected. That does not show that none matters, since a weak "
                "relation is easily missed, and the right indicator may not be on the list."
            )
            return
        if all(each.check != MEAN_EFFECT for each in self._verdict.failures()):
            row, by_entity = self.tidy().loc[proxy], self.entity_params[proxy]
            yield from reading(f"The mean exposure to {proxy}", row, by_entity)
        yield self._exposed(proxy).fact
        yield f"This is an association, and {proxy} may merely move with the true source of risk."

    @property
    def _forced(self) -> list[str]:
        return list(self.candidates.columns[list(self._evidence.forced)])

    @cached_property
    def _verdict(self) -> Verdict:  # type: ignore[override]
        checks = list(self._checked)
        checks += SelectionChecks(
            self._selector, self._evidence, self.candidates, self._chosen, self._components
        )
        caveat = "No test can show that a proxy is a cause, or that none is missing from the list."
        return Verdict.of(
            "Stage 2", [*map(_about_stage_one, checks), *outliers(self._exposures)], caveat
        )

    @cached_property
    def _known_ratios(self) -> dict[str, TRatios]:
        return {}

    @cached_property
    def _own_slopes(self) -> OwnSlopes:
        if not self.selected:
            raise DcpanelError("Stage 2 selected no proxy, so there is no exposure to shrink.")
        return OwnSlopes.of_least_squares(self.selected, self._design())

    def _design(self, controls: FloatArray | None = None) -> Design:
        """The entities' regressions on the proxies, and on any `controls` (K, periods)."""
        resids, proxies = self._evidence.resids, self._own_proxies
        if proxies is None:
            proxies = self._evidence.candidates[None, self._chosen]
        regressors = proxies if controls is None else stack(proxies, controls[None])
        members = has_enough_periods(resids, len(self._chosen))
        return Design.of_least_squares(resids[members], regressors)

    def _t_ratios(self, term: str) -> TRatios:
        if term not in self._known_ratios:
            # As regressors, these tell the test which slow movements the residuals lack.
            design = self._design(self._evidence.slow_market())
            identified = self.entity_params[term].notna().to_numpy()
            position = self.selected.index(term)
            self._known_ratios[term] = t_ratios(
                design, defactor(design), position, identified, fuller=False
            )
        return self._known_ratios[term]

    def _zero_test(self, term: str) -> HypothesisTest:
        if term == INTERCEPT:
            raise DcpanelError(
                "Stage 1 has taken each entity's mean out of the residuals, so this intercept is "
                'not an alpha. Call zero_test("Intercept") on the results of fit().'
            )
        return zero_test(self._t_ratios(term), term)

    def _is_exposed(self, term: str) -> pd.Series | None:
        return None if term == INTERCEPT else self._clearly_exposed(term)

    def _clearly_exposed(self, term: str) -> pd.Series:
        pvalues = self._t_ratios(term).adjusted_pvalues()
        return pd.Series(pvalues <= LEVEL, self._exposures.attributes.entities)

    def _exposed(self, proxy: str) -> Finding:
        """A line on who is exposed, which a mean hides if the exposures have both signs."""
        clear, test = (
            self.entity_params[proxy][self._clearly_exposed(proxy)],
            self._zero_test(proxy),
        )
        sides = {"negatively": -clear[clear < 0], "positively": clear[clear > 0]}
        counts = [
            f"{len(side):,} {sign} (most {show(side.idxmax())})"
            for sign, side in sides.items()
            if len(side)
        ]
        if counts:
            return Finding(f"Entities clearly exposed to {proxy}: {', '.join(counts)}.", term=proxy)
        if test.pval <= LEVEL:
            return Finding(
                f"Some entities are exposed to {proxy}, but none stands out.", term=proxy
            )
        return Finding(f"No entity is clearly exposed to {proxy}.", term=proxy)

    def _cautions(self) -> list[Finding]:
        found = super()._cautions()
        if self.selected and not isinstance(self._selector, Fixed):
            fact = "Standard errors and tests ignore that the proxies were chosen from the data."
            found.append(caution(fact))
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
            ("Std. errors", "two-way" if self._exposures.two_way else "Mean Group"),
            ("Number of groups", f"{self.n_entities:,}"),
            ("Number of periods", f"{len(periods):,}"),
            ("Proxies selected", f"{len(self.selected)} of {self.candidates.shape[1]}"),
            ("Component's share", f"{self.variance_share:.3f}"),
            ("R-squared of component", f"{self.rsquared:.3f}"),
        ]
        notes: list[Finding | str] = [*map(self._exposed, self.selected), *self._footnotes()]
        notes.append(Finding("", "For more, see .path, .explained and .plot_exposures()."))
        return coefficient_table(
            self._title, "residual", self.tidy(level), level, facts=facts, notes=notes
        )

    __maketables_depvar__ = "residual"


def has_enough_periods(resids: FloatArray, proxies: int) -> BoolArray:
    """Which entities of `resids` (N, periods) have a period to spare beyond their coefficients."""
    return np.isfinite(resids).sum(axis=1) >= proxies + 2


def _about_stage_one(check: Check) -> Check:
    """An `update` is for the fit that this came from, which its remedy should say."""
    if not check.finding.update:
        return check
    remedy = f"{check.finding.remedy} Then run economy_wide() again."
    return replace(check, finding=replace(check.finding, remedy=remedy))
