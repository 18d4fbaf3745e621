"""What Stage 2's `explain()` says."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from dcpanel import sources
from dcpanel.results.explanation import (
    Step,
    change,
    figure,
    mean_group_errors,
    precision,
    sentences,
    spread,
)
from dcpanel.results.exposed import Exposed
from dcpanel.results.selection import Selection
from dcpanel.selection.base import Selector
from dcpanel.wording import counted, in_words, show


@dataclass(frozen=True)
class Stage2Words:
    selection: Selection
    selector: Selector
    forced: list[str]
    n_entities: int
    is_aggregated: bool
    net_of_market: bool
    two_way: bool
    has_mean: bool  # false if Stage 1 took out what all entities share

    def subject(self) -> list[str]:
        periods, count = self.selection.component.index, self.selection.candidates.shape[1]
        dropped = ""
        if len(self.selection.dropped):
            left_out = counted(len(self.selection.dropped), "further candidate")
            dropped = f"It leaves out {left_out}; .dropped says why."
        purpose = (
            "Stage 1 left a residual for each entity and period. Where the residuals of many "
            "entities move together, something that the model lacks is moving them all. Stage 2 "
            "looks for observed indicators, called proxies, that track this common movement. It "
            "then estimates each entity's exposure to them."
        )
        sample = (
            f"It uses {counted(count, 'candidate')} and {counted(self.n_entities, 'entity')} over "
            f"{counted(len(periods), 'period')}, from {show(periods[0])} to {show(periods[-1])}."
        )
        return [purpose, sentences(sample, dropped)]

    def steps(self) -> Iterator[Step]:
        yield Step(
            "The leading principal component of the residuals was computed. It is the one series "
            "that best summarizes how they move together, and it explains "
            f"{self.selection.variance_share:.0%} of their variance.",
            (sources.PAPER,),
        )
        if self.is_aggregated:
            yield Step(
                "The candidates are observed less often than the panel. So the component and the "
                "residuals were averaged within each of the candidates' periods."
            )
        if self.net_of_market:
            yield Step(
                "Any market terms were regressed out of the candidates. Stage 1 took them out of "
                "the residuals, so only the rest of a candidate can still show there."
            )
        forced = f"You forced in {in_words(self.forced)}." if self.forced else ""
        yield Step(sentences(self.selector.explanation, forced), self.selector.sources)
        if not self.selection.selected:
            return
        yield Step(
            "The component was regressed on the proxies. Its R-squared was divided among them as "
            "Shapley shares, which average what each proxy adds over the orders of entry.",
            (sources.SHAPLEY,),
        )
        yield Step(
            "Each entity's residuals were regressed on the proxies by least squares. The slopes "
            "are its exposures, and the table shows their means over the entities.",
            (sources.MEAN_GROUP,),
        )
        yield mean_group_errors(self.two_way)

    def outcome(self, found: list[Exposed]) -> list[str]:
        """Paragraphs on the proxies that were `found`."""
        if not found:
            return [
                "No candidate was selected, so there are no exposures to read. That does not "
                "show that none matters: a weak relation is easily missed, and the right "
                "indicator may not be on the list."
            ]
        overall = (
            f"The result has {counted(len(found), 'proxy')}: "
            f"{in_words(self.selection.selected, 20)}. The R-squared of the leading component is "
            f"then {self.selection.rsquared:.2f}."
        )
        if any(each.shares.idxmax() > 1 for each in found):
            overall += (
                " Component 1 is the leading one. Each later component summarizes what the "
                "earlier ones leave, such as some entities rising while others fall."
            )
        return [overall, *map(_finding, found)]

    def reading(self, found: Exposed, row: pd.Series) -> list[str]:
        """Paragraphs on the mean exposure to one proxy, whose `row` is from `tidy()`."""
        proxy, held = found.proxy, []
        if not self.has_mean:
            return [
                f"The mean exposure to {proxy} cannot be read here, because Stage 1 took out what "
                "all entities share in each period. Only the differences between entities' "
                "exposures have a meaning. See .entity_params and .mean_group(by=...)."
            ]
        if len(self.selection.selected) > 1:
            held.append("the other proxies")
        if self.net_of_market:
            held.append("any market terms")
        others = f" and {in_words(held)} are the same" if held else ""
        meaning = (
            f"The mean exposure to {proxy} is {figure(row.estimate)}. When {proxy} is one unit "
            f"higher{others}, the outcome is on average {change(row.estimate)} than Stage 1 "
            "predicts, in each period of the panel."
        )
        causality = (
            f"This is an association. {proxy} may only move with the true source of risk, or "
            "respond to the outcome itself."
        )
        return [sentences(meaning, precision(row), spread(found.exposures)), causality]


def _finding(found: Exposed) -> str:
    explains = (
        f"{found.proxy} mainly tracks component {found.shares.idxmax()}, and accounts for "
        f"{found.shares.max():.0%} of it."
    )
    if pd.isna(found.zero_pvalue):
        return explains
    figures = found.figures()
    if not found.is_exposed.any():
        return f"{explains} {found.count()}"
    return (
        f"{explains} The exposure is clearly positive in {figures['positive'] or 'none'} of "
        f"the {counted(found.exposures.count(), 'entity')}, and clearly negative in "
        f"{figures['negative'] or 'none'}."
    )
