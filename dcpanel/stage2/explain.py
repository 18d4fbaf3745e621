"""What Stage 2's `explain()` says."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from dcpanel.checks.verdict import MEAN_EFFECT
from dcpanel.results.explain import (
    Explanation,
    Step,
    doubt,
    errors_step,
    explanation,
    how_far_to_trust,
    reading,
    sentences,
)
from dcpanel.stage2.selectors.base import Fixed, Selector
from dcpanel.stage2.selectors.combined import Combined
from dcpanel.stage2.selectors.joint import Joint
from dcpanel.stage2.selectors.lasso import EntityLasso, PooledLasso
from dcpanel.stage2.selectors.mtb import MTB
from dcpanel.support import sources
from dcpanel.support.wording import as_python, counted, in_words, show

NOT_AGGREGATED = "none"
_PURPOSE = (
    "Stage 1 left a residual for each entity and period. Where the residuals of many entities move "
    "together, something that the model lacks is moving them all. Stage 2 looks for observed "
    "indicators, called proxies, that track this common movement. It then estimates each entity's "
    "exposure to them."
)
_NONE_SELECTED = (
    "No candidate was selected, so there are no exposures to read. That does not show that none "
    "matters: a weak relation is easily missed, and the right indicator may not be on the list."
)
_STEPS: dict[type[Selector], Step] = {
    Fixed: Step("No selection was made. Every candidate was used as a proxy."),
    MTB: Step(
        "Proxies were selected by multiple testing boosting (MTB). It adds one candidate at a "
        "time, the one with the largest t statistic in a regression of the component. It stops "
        "when none passes a threshold, which is stricter the more candidates there are.",
        (sources.MTB,),
    ),
    Combined: Step(
        "Proxies were selected one at a time by dcpanel's combined tests. A candidate enters if "
        "it is related to the leading component, or to the first few components together. Both "
        "tests allow for series that move slowly, which often agree by chance. Their thresholds "
        "are stricter the more candidates there are."
    ),
    Joint: Step(
        "Proxies were selected one at a time by dcpanel's joint test. It asks whether a candidate "
        "is related to the residuals' first few components together. It allows for series that "
        "move slowly, and its threshold is stricter the more candidates there are."
    ),
    PooledLasso: Step(
        "Proxies were selected by one Lasso regression of all entities' residuals on the "
        "candidates. The Lasso sets small coefficients to zero, with a penalty that was chosen by "
        "cross-validation. The other candidates were kept.",
        (sources.LASSO,),
    ),
    EntityLasso: Step(
        "Each entity's residuals were regressed on the candidates by the Lasso, which sets small "
        "coefficients to zero, with a penalty that was chosen by cross-validation. By default, a "
        "candidate is selected if a quarter of the entities keep it.",
        (sources.LASSO,),
    ),
}


def explain_selection(wide: Any, proxy: str | None) -> Explanation:
    """`wide` is the result of `economy_wide`, and `proxy` the one whose exposure to read."""
    periods, verdict = wide.candidates.index, wide._verdict
    sample = (
        f"It uses {counted(wide.candidates.shape[1], 'candidate')} and "
        f"{counted(wide.n_entities, 'entity')} over {counted(len(periods), 'period')}, from "
        f"{show(periods[0])} to {show(periods[-1])}."
    )
    found = [f"{name}: {wide._exposed(name).sentences()}" for name in wide.selected]
    findings = {"What it found": [doubt(verdict), *(found or [_NONE_SELECTED])]}
    # A mean that Stage 1 took out cannot be read, and the failed check says so.
    if proxy is not None and all(each.check != MEAN_EFFECT for each in verdict.failures()):
        row, by_entity = wide.tidy().loc[proxy], wide.entity_params[proxy]
        findings["How to read an exposure"] = [
            reading(f"The mean exposure to {proxy}", row, by_entity),
            f"This is an association. {proxy} may merely move with the true source of risk, or "
            "respond to the outcome itself.",
        ]
    trust = how_far_to_trust(verdict, dict.fromkeys([*wide._findings, *wide._cautions()]))
    return explanation([_PURPOSE, sample], list(_steps(wide)), findings, trust)


def _steps(wide: Any) -> Iterator[Step]:
    yield Step(
        "The leading principal component of the residuals was computed. It is the one series "
        "that best summarizes how they move together, and it explains "
        f"{wide.variance_share:.0%} of their variance.",
        (sources.PAPER,),
    )
    if wide._aggregation != NOT_AGGREGATED:
        yield Step(
            "The candidates are observed less often than the panel. So the component and the "
            f"residuals were put on the candidates' periods, by taking the {wide._aggregation}."
        )
    if wide._net_of_market and len(wide._evidence.slow_market()):
        yield Step(
            "The market terms were regressed out of the candidates. Stage 1 took them out of "
            "the residuals, so only the rest of a candidate can still show there."
        )
    forced = f"You forced in {in_words(wide._forced)}." if wide._forced else ""
    step = _STEPS[type(wide._selector)]
    yield Step(sentences(step.text, _options(wide._selector), forced), step.sources)
    if not wide.selected:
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
    yield errors_step(wide._exposures.two_way, "Mean Group")


def _options(selector: Selector) -> str:
    """The selector's options that are not at their defaults."""
    changed = [
        f"{option.name}={as_python(getattr(selector, option.name))}"
        for option in fields(selector)
        if getattr(selector, option.name) != option.default
    ]
    return f"You set {in_words(changed)}, which changes the usual rule." if changed else ""
