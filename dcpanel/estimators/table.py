"""The estimators. `fit`, the command line, `explain()` and the tests all read this table."""

from collections.abc import Mapping
from typing import Any

from dcpanel.engine.covariance.standard_errors import KINDS, MEAN_GROUP
from dcpanel.errors import DcpanelError
from dcpanel.estimators.cce import pooled_cce
from dcpanel.estimators.habits import refuse_habits
from dcpanel.estimators.interactive import interactive, with_known_factors
from dcpanel.estimators.mean_group import mean_group, with_process
from dcpanel.estimators.method import (
    AVERAGES,
    DEFACTORED,
    INTERACTIVE,
    MIXED,
    NONE,
    OPTIONS,
    OWN,
    POOLED,
    PROCESS,
    RANDOM,
    Estimator,
    Method,
    is_default,
)
from dcpanel.estimators.pooled import fixed_effects, pooled
from dcpanel.estimators.pooled_mean_group import pooled_mean_group, with_long_run
from dcpanel.estimators.random_effects import quasi_demeaned
from dcpanel.panel.absorbed import Shapes
from dcpanel.presets import ROBUST, preset_named
from dcpanel.support.validation import check_choice, check_count, check_names
from dcpanel.support.wording import arg

_AVERAGED = (
    "Each entity has its own slopes, and the table has their means [Pesaran and Smith (1995)]."
)
_ONE_SET = "All entities have the same slopes."
_HAS_AVERAGES = {
    "time_effects": "They remove the averages that CCE relies on, and CCE allows for time effects "
    "already."
}
_ONE_STAGE = {"first_stage": "It has only one stage.", "error_factors": "It removes no factors."}

_ROWS = [
    Estimator(
        "mg",
        "Least-squares Mean Group",
        _AVERAGED,
        mean_group,
        slopes=OWN,
        factors=DEFACTORED,
        instrumented_title="Defactored IV Mean Group",
        errors="Mean Group",
        options=("iv", "jackknife"),
        with_averages="cce",
    ),
    Estimator(
        "pooled",
        "Fixed effects",
        _ONE_SET,
        pooled,
        slopes=POOLED,
        factors=DEFACTORED,
        instrumented_title="Pooled defactored IV",
        options=("first_stage", "error_factors", "jackknife"),
        with_averages="ccep",
        with_own_slopes="mg",
    ),
    Estimator(
        "ols",
        "Pooled OLS",
        f"{_ONE_SET} This is least squares, which lasting traits of the entities can bias.",
        quasi_demeaned,
        slopes=POOLED,
        effects=NONE,
        options=("cluster", "weights"),
        refuses=_ONE_STAGE,
        absorbs=Shapes.many_dummies,
    ),
    Estimator(
        "re",
        "Random effects",
        f"{_ONE_SET} Their intercepts are random, and are assumed to be unrelated to the "
        "regressors [Swamy and Arora (1972)].",
        quasi_demeaned,
        slopes=POOLED,
        effects=RANDOM,
        options=("cluster",),
        refuses=_ONE_STAGE,
        absorbs=Shapes.many_dummies,
    ),
    Estimator(
        "fe",
        "Fixed effects",
        _ONE_SET,
        fixed_effects,
        slopes=POOLED,
        options=("cluster", "jackknife", "weights"),
        refuses=_ONE_STAGE,
        absorbs=Shapes.effects,
        with_averages="ccep",
        with_own_slopes="mg",
    ),
    Estimator(
        "ife",
        "Interactive fixed effects",
        f"{_ONE_SET} They were fitted together with the factors, by least squares [Bai (2009)].",
        interactive,
        slopes=POOLED,
        factors=INTERACTIVE,
        options=("cluster", "error_factors", "bias_correction", "weights"),
        refuses={
            "first_stage": "It has only one stage.",
            "jackknife": "It corrects that bias by a formula.",
        },
        absorbs=Shapes.trends,
        adapt=with_known_factors,
        with_own_slopes="cce",
    ),
    Estimator(
        "cce",
        "CCE Mean Group",
        _AVERAGED,
        mean_group,
        slopes=OWN,
        factors=AVERAGES,
        instrumented_title="CCE Mean Group",
        errors="Mean Group",
        options=("iv", "jackknife", "cce_lags", "cce_averages"),
        refuses=_HAS_AVERAGES,
    ),
    Estimator(
        "ccep",
        "Pooled CCE",
        f"{_ONE_SET} Each keeps its own coefficients on the averages and on any market terms.",
        pooled_cce,
        slopes=MIXED,
        factors=AVERAGES,
        errors="nonparametric",
        options=("cce_lags", "cce_averages", "weights"),
        refuses={
            **_HAS_AVERAGES,
            "unidentified": "Its slopes are pooled, and not averaged over the entities.",
        },
        with_own_slopes="cce",
    ),
    Estimator(
        "amg",
        "Augmented Mean Group",
        _AVERAGED,
        mean_group,
        slopes=OWN,
        factors=PROCESS,
        errors="Mean Group",
        options=("common_process",),
        refuses={
            "time_effects": "Its common process takes their place.",
            "iv": "It is least squares.",
            "jackknife": "Its common process is estimated on the whole sample.",
        },
        adapt=with_process,
        with_averages="cce",
    ),
    Estimator(
        "pmg",
        "Pooled Mean Group",
        "All entities have the same long run, which was found by maximum likelihood. The other "
        "coefficients are means of their own [Pesaran, Shin and Smith (1999)].",
        pooled_mean_group,
        slopes=MIXED,
        errors="likelihood; Mean Group",
        options=("long_run_terms",),
        refuses={"vcov": "Its long-run errors come from a likelihood for independent entities."},
        adapt=with_long_run,
    ),
]
ESTIMATORS = {row.name: row for row in _ROWS}


def owners(option: str, value: object = None) -> list[str]:
    """The estimators that have `option`."""
    return [row.name for row in _ROWS if row.takes(option, value)]


def refuse_unknown(arguments: Mapping[str, Any]) -> None:
    """With a hint, for whichever of the `arguments` are another package's and not ours."""
    ours = {"estimator": list(ESTIMATORS), "vcov": list(KINDS)}
    refuse_habits(
        {n: v for n, v in arguments.items() if not (isinstance(v, str) and v in ours.get(n, ()))}
    )


def make_method(name: str, options: Mapping[str, Any]) -> Method:
    """The estimator `name`. Another estimator's option may be given only at its default."""
    refuse_unknown({"estimator": name, **options})
    check_choice("estimator", name, ESTIMATORS)
    estimator = ESTIMATORS[name]
    check_names(options, OPTIONS, "fit has no option")
    preset = preset_named(options.get("preset", ROBUST))
    chosen = {option: value for option, value in preset.options.items() if estimator.takes(option)}
    for option, value in options.items():
        _check_value(option, value)
        if estimator.takes(option, value):
            chosen[option] = value
        elif not is_default(option, value):
            reason = estimator.refuses.get(option, "")
            if option == "weights" and estimator.slopes == OWN:
                reason = "To weight the entities' own slopes, use mean_group(weights=...)."
            others = " or ".join(arg(estimator=each) for each in owners(option, value))
            raise DcpanelError(
                f"{arg(**{option: value})} does not apply to {arg(estimator=name)}. "
                + f"{reason} Remove it, or use {others}.".lstrip()
            )
    if chosen.get("cluster") is not None and options.get("vcov", MEAN_GROUP) != MEAN_GROUP:
        raise DcpanelError(
            f"cluster and {arg(vcov=options['vcov'])} are two kinds of standard error. Remove "
            "one, which in a refit takes cluster=None."
        )
    if chosen.get("cluster") is not None:  # what the user states comes before the preset
        chosen.pop("vcov", None)
    return Method(estimator, **chosen)


def _check_value(option: str, value: Any) -> None:
    takes = OPTIONS[option].metadata["takes"]
    if isinstance(takes, tuple):
        check_choice(option, value, takes)
    elif takes is dict and isinstance(value, Mapping):
        for variable, count in value.items():
            check_count(f"{option}[{variable!r}]", count)
    elif takes is dict and isinstance(value, list | tuple):
        raise DcpanelError(f'{option} takes a number, or a dict such as {{"y": 0, "x": 3}}.')
    elif takes in (str, set) and value is not None:
        names = value if takes is set and isinstance(value, list | tuple) else [value]
        if not (
            all(isinstance(name, str) for name in names) and len(set(names)) == len(names) in (1, 2)
        ):
            more = ", or a list of two" * (takes is set)
            raise DcpanelError(f"{option} takes the name of one column{more}.")
    elif takes in (int, dict) and value is not None:
        check_count(option, value)
