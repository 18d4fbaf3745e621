"""What Stage 2's `explain()` says."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, fields

import pandas as pd

from dcpanel.explain import sources
from dcpanel.explain.layout import (
    Step,
    change,
    figure,
    mean_group_errors,
    precision,
    sentences,
    spread,
)
from dcpanel.explain.selectors import STEPS
from dcpanel.inference.proxy_findings import LEVEL, ProxyFinding
from dcpanel.selection.base import Selector
from dcpanel.support.findings import as_python
from dcpanel.support.wording import counted, in_words, show

_CLOSELY = 0.1  # of a component's variance

_SERIES_NAME = re.compile(r"\b[^\W\d]\w*\b(?![(.])")  # and not a function or an operator


@dataclass(frozen=True)
class Stage2Words:
    selected: list[str]
    candidates: pd.DataFrame
    n_dropped: int
    variance_share: float  # of the leading component
    rsquared: float
    selector: Selector
    forced: list[str]
    n_entities: int
    aggregation: str | None  # such as "mean within each period"
    nets_market_terms: bool
    two_way: bool
    has_mean: bool  # false if Stage 1 took out what all entities share

    def subject(self) -> list[str]:
        periods, count = self.candidates.index, self.candidates.shape[1]
        dropped = ""
        if self.n_dropped:
            left_out = counted(self.n_dropped, "further candidate")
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
            f"{self.variance_share:.0%} of their variance.",
            (sources.PAPER,),
        )
        if self.aggregation:
            yield Step(
                "The candidates are observed less often than the panel. So the component and the "
                f"residuals were put on the candidates' periods, by taking the {self.aggregation}."
            )
        if self.nets_market_terms:
            yield Step(
                "The market terms were regressed out of the candidates. Stage 1 took them out of "
                "the residuals, so only the rest of a candidate can still show there."
            )
        forced = f"You forced in {in_words(self.forced)}." if self.forced else ""
        step = STEPS[type(self.selector)]
        yield Step(sentences(step.text, self._options(), forced), step.sources)
        if not self.selected:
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

    def _options(self) -> str:
        """The selector's options that are not at their defaults."""
        changed = [
            f"{option.name}={as_python(getattr(self.selector, option.name))}"
            for option in fields(self.selector)
            if getattr(self.selector, option.name) != option.default
        ]
        return f"You set {in_words(changed)}, which changes the usual rule." if changed else ""

    def outcome(self, found: list[ProxyFinding]) -> list[str]:
        """Paragraphs on the proxies that were `found`."""
        if not found:
            return [
                "No candidate was selected, so there are no exposures to read. That does not "
                "show that none matters: a weak relation is easily missed, and the right "
                "indicator may not be on the list."
            ]
        overall = (
            f"The result has {counted(len(found), 'proxy')}: "
            f"{in_words(self.selected, 20)}. The R-squared of the leading component is "
            f"then {self.rsquared:.2f}."
        )
        if any(each.shares.idxmax() > 1 for each in found):
            overall += (
                " Component 1 is the leading one. Each later component summarizes what the "
                "earlier ones leave, such as some entities rising while others fall."
            )
        return [overall, *map(_finding, found)]

    def _has_relatives(self, proxy: str) -> bool:
        """Whether a name in `proxy` is in another too, as in x beside I(x**2) or x:z."""

        def names(text: str) -> set[str]:
            is_formula = "(" in text or ":" in text
            return set(_SERIES_NAME.findall(text)) if is_formula else {text}

        return any(names(proxy) & names(other) for other in self.selected if other != proxy)

    def reading(self, found: ProxyFinding, row: pd.Series) -> list[str]:
        """Paragraphs on the mean exposure to one proxy, whose `row` is from `tidy()`."""
        proxy, held = found.proxy, []
        if not self.has_mean:
            return [
                f"The mean exposure to {proxy} cannot be read here, because Stage 1 took out what "
                "all entities share in each period. Only the differences between entities' "
                "exposures have a meaning. See .entity_params and .mean_group(by=...)."
            ]
        if len(self.selected) > 1:
            held.append("the other proxies")
        if self.nets_market_terms:
            held.append("the market terms")
        others = f" and {in_words(held)} are the same" if held else ""
        meaning = (
            f"The mean exposure to {proxy} is {figure(row.estimate)}. When {proxy} is one unit "
            f"higher{others}, the outcome is on average {change(row.estimate)} than Stage 1 "
            "predicts, in each period of the panel."
        )
        if self._has_relatives(proxy):
            meaning = (
                f"The mean exposure to {proxy} is {figure(row.estimate)}. Another proxy is made "
                "from the same series, so read their exposures together."
            )
        causality = (
            f"This is an association. {proxy} may merely move with the true source of risk, or "
            "respond to the outcome itself."
        )
        both_tests = ""
        if row.pvalue <= LEVEL < found.zero_pvalue:
            both_tests = (
                "The zero test above does not reject, although this mean is significant. That test "
                "looks at each entity's own evidence, and can miss small exposures of one sign."
            )
            if not self.two_way:
                both_tests += (
                    " But it allows for shocks that entities share, which this standard error "
                    "does not."
                )
        return [sentences(meaning, precision(row), spread(found.exposures)), both_tests, causality]


def _finding(found: ProxyFinding) -> str:
    explains = (
        f"{found.proxy} mainly tracks component {found.shares.idxmax()}, and accounts for "
        f"{found.shares.max():.0%} of it."
    )
    if found.shares.max() < _CLOSELY:
        explains = (
            f"{found.proxy} tracks none of the components closely. At best it accounts for "
            f"{found.shares.max():.0%} of component {found.shares.idxmax()}."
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
