"""The estimators by name. `fit`, the command line and the invariance tests all read this."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import Field, fields
from functools import cache
from typing import Any

from dcpanel.errors import DcpanelError
from dcpanel.estimators.augmented import AugmentedMeanGroup
from dcpanel.estimators.base import Estimator
from dcpanel.estimators.cce import CCE
from dcpanel.estimators.fixed_effects import FixedEffects
from dcpanel.estimators.habits import refuse_habits
from dcpanel.estimators.interactive import InteractiveEffects
from dcpanel.estimators.mean_group import MeanGroup
from dcpanel.estimators.pooled import Pooled
from dcpanel.estimators.pooled_cce import PooledCCE
from dcpanel.estimators.pooled_mean_group import PooledMeanGroup
from dcpanel.estimators.random_effects import PooledLeastSquares, RandomEffects
from dcpanel.presets import ROBUST, preset_named
from dcpanel.support.validation import check_choice, check_count, check_names

ESTIMATORS: dict[str, type[Estimator]] = {
    "mg": MeanGroup,
    "pooled": Pooled,
    "ols": PooledLeastSquares,
    "re": RandomEffects,
    "fe": FixedEffects,
    "ife": InteractiveEffects,
    "cce": CCE,
    "ccep": PooledCCE,
    "amg": AugmentedMeanGroup,
    "pmg": PooledMeanGroup,
}


@cache
def all_options() -> dict[str, Field[Any]]:
    return {option.name: option for kind in ESTIMATORS.values() for option in fields(kind)}


@cache
def owners(option: str) -> list[str]:
    """The estimators that have `option`."""
    return [
        name
        for name, kind in ESTIMATORS.items()
        if option in {each.name for each in fields(kind)} and option not in kind.refuses
    ]


def is_default(option: str, value: object) -> bool:
    default = all_options()[option].default
    return value is default or (isinstance(value, str) and value == default)


def make_estimator(name: str, options: Mapping[str, Any]) -> Estimator:
    """The estimator `name`. Another estimator's option may be given only at its default."""
    refuse_habits({"estimator": name, **options})
    check_choice("estimator", name, ESTIMATORS)
    known, kind = all_options(), ESTIMATORS[name]
    check_names(options, known, "fit has no option")
    preset = preset_named(options.get("preset", ROBUST))
    chosen = {option: value for option, value in preset.options.items() if name in owners(option)}
    for option, value in options.items():
        _check_value(option, value)
        if name in owners(option) and kind.takes(option, value):
            chosen[option] = value
        elif not is_default(option, value):
            reason = kind.refuses.get(option, "")
            others = [each for each in owners(option) if ESTIMATORS[each].takes(option, value)]
            raise DcpanelError(
                f"{option}={value!r} does not apply to estimator={name!r}. {reason}".rstrip()
                + f" Remove it, or use estimator={' or '.join(map(repr, others))}."
            )
    if chosen.get("cluster") is not None and not is_default(
        "vcov", options.get("vcov", "mean_group")
    ):
        raise DcpanelError(
            f"cluster and vcov={options['vcov']!r} are two kinds of standard error. Remove one, "
            "or in update() set it to None."
        )
    if chosen.get("cluster") is not None:  # what the user states comes before the preset
        chosen.pop("vcov", None)
    return kind(**chosen)


def _check_value(option: str, value: Any) -> None:
    takes = all_options()[option].metadata["takes"]
    if isinstance(takes, tuple):
        check_choice(option, value, takes)
    elif takes is dict and isinstance(value, Mapping):
        for variable, count in value.items():
            check_count(f"{option}[{variable!r}]", count)
    elif takes is dict and isinstance(value, list | tuple):
        raise DcpanelError(f'{option} takes a number, or a dict such as {{"y": 0, "x": 3}}.')
    elif takes is str and not isinstance(value, str | None):
        raise DcpanelError(
            f'{option} takes the name of one column, as in {option}="sector". To cluster by '
            'entity and by period at once, use vcov="two_way".'
        )
    elif takes in (int, dict) and value is not None:
        check_count(option, value)
