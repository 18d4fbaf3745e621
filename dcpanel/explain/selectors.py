"""What `explain()` says of each way to select proxies."""

from __future__ import annotations

from dcpanel.explain import sources
from dcpanel.explain.layout import Step
from dcpanel.selection.base import Fixed, Selector
from dcpanel.selection.combined import Combined
from dcpanel.selection.joint import Joint
from dcpanel.selection.lasso import EntityLasso, PooledLasso
from dcpanel.selection.mtb import MTB

STEPS: dict[type[Selector], Step] = {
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
