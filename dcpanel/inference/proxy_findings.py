"""What Stage 2 found: which component each proxy explains, and who is exposed to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from dcpanel.report.cells import Cell
from dcpanel.report.table import Table, frame_table
from dcpanel.support.findings import Finding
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
