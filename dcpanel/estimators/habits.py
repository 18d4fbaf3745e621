"""Arguments that people know from plm, linearmodels, fixest and Stata, and what works here."""

from collections.abc import Mapping, Sequence
from typing import Any

from dcpanel.errors import DcpanelError
from dcpanel.support.wording import as_python

_CLUSTERS = (
    "The default errors are robust to clusters by entity and by period. For others, write "
    'cluster="sector" or vcov="classical".'
)
_ARGUMENTS = {
    ("weight", "aweight", "pweight"): 'Write weights="column".',
    ("effect", "effects"): 'Write estimator="fe". For period effects too, add time_effects=True.',
    ("fe", "entity_effects"): 'Write estimator="fe".',
    ("re",): 'Write estimator="re".',
    ("absorb", "other_effects"): (
        'Write estimator="fe", which absorbs the entities. Add time_effects=True for the periods, '
        "and put other effects in the formula, as in + C(sector):C(year)."
    ),
    ("cov_type", "vce", "robust", "se", "clusters", "cluster_entity", "cluster_time"): _CLUSTERS,
}
_ESTIMATORS = {
    ("within", "fixed", "panelols", "feols", "lsdv"): 'Write estimator="fe".',
    ("random", "randomeffects", "gls"): 'Write estimator="re".',
    ("pooling", "pols", "pooledols"): 'Write estimator="ols".',
    ("fd",): 'Write estimator="ols", with D. before every variable: D.y ~ D.x.',
    ("between", "be"): "Give res.model_frame() to linearmodels' BetweenOLS.",
}
_ERRORS = {
    ("iid", "unadjusted", "homoskedastic", "conventional", "nonrobust"): 'Write vcov="classical".',
    ("dk", "kernel", "dkraay", "driscoll-kraay"): 'Write vcov="driscoll_kraay".',
    ("twoway", "two-way"): 'Write vcov="two_way".',
    ("robust", "cluster", "clustered", "hetero", "hc0", "hc1", "crv1"): _CLUSTERS,
}


def refuse_habits(arguments: Mapping[str, Any]) -> None:
    for name, value in arguments.items():
        if hint := _hint(name, value):
            typed = f"{name}={as_python(value)}" if isinstance(value, str) else f"{name}="
            raise DcpanelError(f"fit does not take {typed}. {hint}")


def _hint(name: str, value: Any) -> str | None:
    if name == "estimator":
        return _look_up(value, _ESTIMATORS)
    if name == "model":
        return _look_up(value, _ESTIMATORS) or 'Choose the model with estimator=, such as "fe".'
    if name == "vcov" and isinstance(value, Mapping) and len(value) == 1:  # {"CRV1": "sector"}
        return f"Write cluster={as_python(*value.values())}."
    if name == "vcov":
        return _look_up(value, _ERRORS)
    if name in ("index", "panel_id"):
        is_pair = isinstance(value, Sequence) and not isinstance(value, str) and len(value) == 2
        entity, time = value if is_pair else ("firm", "year")
        return f"Write entity={as_python(entity)}, time={as_python(time)}."
    return _look_up(name, _ARGUMENTS)


def _look_up(word: object, hints: Mapping[tuple[str, ...], str]) -> str | None:
    key = word.lower() if isinstance(word, str) else None
    return next((hint for words, hint in hints.items() if key in words), None)
