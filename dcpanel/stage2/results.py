"""The results of Stage 2."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dcpanel.checks.dominance import outliers
from dcpanel.checks.limits import TWINS
from dcpanel.checks.verdict import Check, Verdict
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
from dcpanel.report.table import Table, frame_table, with_advice_as_html
from dcpanel.results.entity_estimates import EntityEstimates
from dcpanel.results.shrinkage.own_slopes import OwnSlopes
from dcpanel.stage2.checks import SelectionChecks
from dcpanel.stage2.explain import explain_selection
from dcpanel.stage2.selection import Chosen, Selection
from dcpanel.stage2.selectors.base import Fixed, unit_series
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, caution
from dcpanel.support.wording import counted, listing, show, significant

LEVEL = 0.05
_AT_EACH_END = 3
_LEGEND = (
    "A star marks an entity whose exposure is clearly not zero. The chance that any star is wrong "
    "is about 5%. The zero test asks whether every exposure is zero."
)


@dataclass(frozen=True)
class ProxyFinding:
    """The evidence on one proxy. The two Series are by entity."""

    proxy: str
    shares: pd.Series  # of each component's R-squared
    component_share: float  # of the residuals' variance, for the one that it explains most
    exposures: pd.Series
    is_exposed: pd.Series
    zero_pvalue: float

    def figures(self) -> dict[str, object]:
        clear = self.exposures[self.is_exposed]
        return {
            "component": self.shares.idxmax(),
            "share": self.shares.max(),
            "zero_pvalue": self.zero_pvalue,
            "negative": int((clear < 0).sum()),
            "positive": int((clear > 0).sum()),
            "entities": int(self.exposures.count()),
        }

    def sentences(self) -> str:
        explains = (
            f"It explains {self.shares.max():.1%} of that component, which has "
            f"{self.component_share:.0%} of the variance on these periods."
        )
        rising = self.exposures.dropna().sort_values()
        if rising.empty or pd.isna(self.zero_pvalue):
            return explains
        size = min(_AT_EACH_END, max(len(rising) // 2, 1))
        ends = f"Lowest: {self._named(rising[:size])}. Highest: {self._named(rising[::-1][:size])}."
        between = rising[size:-size]
        if len(others := between.index[self.is_exposed[between.index]]):
            ends += f" Also exposed: {listing(others)}."
        return f"{explains} {self.count()} {ends}"

    def count(self) -> str:
        """A sentence on how many entities are exposed, with the p-value of the zero test."""
        figures, entities = self.figures(), counted(self.exposures.count(), "entity")
        signs = [f"{figures[sign]} {sign}ly" for sign in ("negative", "positive") if figures[sign]]
        if signs:
            text = f"Exposed: {self.is_exposed.sum()} of {entities}, {' and '.join(signs)}"
        elif self.zero_pvalue <= LEVEL:
            text = f"Some of the {entities} are exposed, but none can be singled out"
        else:
            text = f"There is no clear sign that any of the {entities} is exposed"
        return f"{text} (zero test: p = {self.zero_pvalue:.3f})."

    def _named(self, exposures: pd.Series) -> str:
        stars = self.is_exposed.map({True: "*", False: ""})
        return listing(
            f"{show(entity)} ({significant(value, 3)}{stars[entity]})"
            for entity, value in exposures.items()
        )


def found_table(found: Sequence[ProxyFinding]) -> Table:
    rows: list[list[Cell]] = [
        [each.proxy, f"Mainly component {each.shares.idxmax()}", each.sentences()] for each in found
    ]
    index = pd.Index([each.proxy for each in found], name="proxy")
    frame = pd.DataFrame([each.figures() for each in found], index)
    notes = [Finding(_LEGEND, f'.plot_exposures("{found[0].proxy}") shows every entity.')]
    header = ["Proxy", "Explains", "Finding"]
    return Table(
        "What each proxy explains, and who is exposed", header, rows, frame, notes=notes, prose=True
    )


def hidden_by_the_mean(found: Sequence[ProxyFinding], mean_pvalues: pd.Series) -> list[Finding]:
    """A note for the table of means, in which such a proxy looks idle."""
    hidden = [e.proxy for e in found if e.zero_pvalue <= LEVEL < mean_pvalues[e.proxy]]
    if not hidden:
        return []
    fact = (
        f"The mean hides the exposures to {listing(hidden)}, which differ across entities and are "
        "not all zero. The next table has them."
    )
    return [Finding(fact, term=hidden[0], other_terms=tuple(hidden[1:]))]


def shares_table(explained: pd.DataFrame, has_leading: bool, is_exact: bool) -> Table:
    """With the source paper's percentages, if the proxies explain the leading component at all."""
    frame = explained.rename(columns=str).rename_axis(columns=None)
    notes = ["Component 1 is the leading one, whose R-squared is in the first table."]
    if has_leading:
        frame.insert(1, "% of 1's R-squared", 100 * explained[1] / explained[1].sum())
    sampled = "" if is_exact else ", sampled over random orderings"
    kinds = dict.fromkeys(map(str, explained.columns), "probability")
    title = f"Shapley shares of each component's R-squared{sampled}"
    return frame_table(title, frame, kinds, notes=notes)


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

    _subject = "exposures to economy-wide risk"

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
            The text has the method's steps, the checks and the works to cite.
        """
        if term is not None and not (isinstance(term, str) and term in self.selected):
            raise DcpanelError(
                f"{term!r} is not a selected proxy, so it has no exposure to read. Stage 2 "
                f"selected {listing(self.selected, 20) or 'nothing'}."
            )
        return explain_selection(self, term or next(iter(self.selected), None))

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

    def _exposed(self, proxy: str) -> ProxyFinding:
        shares, exposures = self._explained.loc[proxy], self.entity_params[proxy]
        pvalue = self._zero_test(proxy).pval
        resids = self._evidence.centered_resids()
        component = unit_series(self._components[shares.argmax()])
        share = float(np.sum((resids @ component) ** 2) / np.sum(resids**2))
        return ProxyFinding(proxy, shares, share, exposures, self._clearly_exposed(proxy), pvalue)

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
        found = [self._exposed(proxy) for proxy in self.selected]
        more = []
        if found:
            shares = shares_table(self._explained, self._best_explained == 1, self.shapley_exact)
            more += [found_table(found), shares]
        if len(self.path):
            more.append(self._path_table())
        notes = [*hidden_by_the_mean(found, self.pvalues), *self._footnotes()]
        parts = {"facts": facts, "notes": notes, "more": more}
        return coefficient_table(self._title, "residual", self.tidy(level), level, **parts)

    def __repr__(self) -> str:
        return self._in_short().to_text()

    def _repr_html_(self) -> str:
        return with_advice_as_html(self._in_short())

    def _in_short(self) -> Table:
        """What prints by itself: the exposures, and who has them."""
        table = self.summary()
        if not self.selected:
            return table
        found = table.more[0]
        pointer = "See .summary() for the Shapley shares and the steps of the selection."
        return replace(table, more=[replace(found, notes=[*found.notes, pointer])])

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
