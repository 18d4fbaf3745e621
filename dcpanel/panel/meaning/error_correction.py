"""Which terms of an error-correction formula make up the long run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dcpanel.engine.linalg import norms, reciprocal
from dcpanel.errors import DcpanelError
from dcpanel.formula.spec import Term
from dcpanel.panel.meaning.canonical import is_lag_of
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import listing, suggestion

_NEEDS_THE_FORM = (
    "Pooled Mean Group needs an error-correction formula: the outcome's change on its lagged "
    "level, terms in levels, and changes, as in D.y ~ L.y + x + D.x."
)
_ENTITIES_COMPARED, _LAGS_COMPARED = 10, 5
_SAME_SERIES = 0.95  # a correlation that a rescaled, clipped or percentage change still reaches


def lagged_level(problem: Problem) -> str:
    """The term whose coefficient is the speed of adjustment."""
    dynamics = Dynamics(problem)
    if dynamics.feedback:
        raise DcpanelError('Pooled Mean Group has no spatial feedback. Use estimator="mg".')
    levels = dynamics.structure.lagged_levels()
    if len(levels) != 1:
        raise DcpanelError(_NEEDS_THE_FORM)
    return levels[0]


def stated_long_run(problem: Problem, terms: Sequence[Term]) -> list[str]:
    """The columns of `terms`. The lagged level may be among them, as in xtpmg's `lr()`."""
    level, own_lags = lagged_level(problem), LagStructure(problem).outcome_lags
    chosen = set()
    for term in terms:
        names = [n for n in problem.slopes if is_lag_of(problem.terms[n], term, 0, problem.learned)]
        if not names:
            hint = suggestion(term.label, (each.label for each in problem.formula.regressors))
            raise DcpanelError(
                f"long_run_terms names {term.label}, which is not a regressor. {hint}"
            )
        if names[0] in own_lags and names[0] != level:
            raise DcpanelError(
                f"{term.label} is part of the outcome's own short run. Take it out of "
                "long_run_terms."
            )
        chosen.update(names)
    if not (shared := [name for name in problem.slopes if name in chosen and name != level]):
        raise DcpanelError('long_run_terms needs a regressor in levels, as in long_run_terms="x".')
    return shared


def inferred_long_run(problem: Problem, data: ModelData) -> list[str]:
    """The terms outside `market()` that are in levels, going by their form and their values."""
    structure, notes = LagStructure(problem), data.notes
    level = structure.outcome_lags[lagged_level(problem)]
    orders = {
        name: max(form.differences + form.inner_differences for form in forms)
        for name, forms in structure.forms.items()
        if name in problem.own_names and name not in structure.outcome_lags
    }
    # In a model of growth rates, such as D2.y ~ LD.y + D.x + D2.x, the levels are differences.
    most = level.differences + level.inner_differences
    least = min(orders.values(), default=0)
    shared = [name for name, order in orders.items() if order == least <= most]
    shared = _without_disguised_changes(shared, structure, data)
    if not shared:
        raise DcpanelError(f"{_NEEDS_THE_FORM} Or name the common terms in long_run_terms.")
    heads = [name for family in structure.long_run() for name in family.members]
    if doubtful := [name for name in heads if least < orders.get(name, least) <= most]:
        notes.warn(
            f"{listing(doubtful)} is treated as a change, so each entity has its own coefficient.",
            _remedy("If it belongs to the long run", [*shared, *doubtful], problem.terms),
        )
    return shared


def _without_disguised_changes(
    levels: list[str], structure: LagStructure, data: ModelData
) -> list[str]:
    """A column made by hand can hold a change, whatever its name."""
    columns = {column.name: column for column in data.own}
    longest = np.argsort(-data.sample.cells.sum(axis=1), kind="stable")[:_ENTITIES_COMPARED]
    in_model = {name: columns[name].values[longest] for name in [*levels, *structure.outcome_lags]}
    elsewhere = dict(_numeric_columns(data, longest))
    changes: dict[str, str] = {}
    unclear: dict[str, str] = {}
    for name in levels:
        if _has_its_own_change(name, structure):
            continue
        values = np.where(data.sample.cells[longest], in_model[name], np.nan)
        others = {other: each for other, each in in_model.items() if other != name}
        if source := _change_of(values, others, data):
            changes[name] = source
        elif source := _change_of(values, elsewhere, data):
            forms = structure.forms[name]
            if any(len(form.reads) > len(form.columns) for form in forms):  # as in I(x - L.x)
                changes[name] = source
            else:
                unclear[name] = source
    shared = [name for name in levels if name not in changes]
    _report(changes, unclear, shared, {n: c.term for n, c in columns.items()}, data.notes)
    return shared


def _report(
    changes: Mapping[str, str],
    unclear: Mapping[str, str],
    shared: list[str],
    terms: Mapping[str, Term],
    notes: Notes,
) -> None:
    for name, source in changes.items():
        notes.add(f"{name} is a change in {source}, so it belongs to the short run.", term=name)
    others = [name for name in shared if name not in unclear]
    if not others:  # then the model would have no long run without them
        return
    for name, source in unclear.items():
        notes.warn(
            f"{name} is a change in {source}, but is given a common long-run coefficient.",
            _remedy("If it belongs to the short run", others, terms),
            name,
        )


def _remedy(condition: str, names: list[str], terms: Mapping[str, Term]) -> str:
    labels = dict.fromkeys(terms[name].label for name in names)
    return f"{condition}, set long_run_terms={' + '.join(labels)!r}."


def _has_its_own_change(name: str, structure: LagStructure) -> bool:
    """Inflation is a change in prices, but beside its own difference it is a level."""
    first, *others = structure.forms[name]
    return not others and any(
        forms[0].series == first.series and forms[0].differences > first.differences
        for forms in structure.forms.values()
    )


def _numeric_columns(data: ModelData, entities: np.ndarray) -> Iterator[tuple[str, FloatArray]]:
    for name, column in data.panel.frame.select_dtypes("number").items():
        if column.dtype.kind != "c":
            values = column.to_numpy(float, na_value=np.nan)
            yield str(name), data.panel.spread(values, np.nan)[entities]


def _change_of(
    values: FloatArray, sources: Mapping[str, FloatArray], data: ModelData
) -> str | None:
    """The first of `sources` whose change or growth rate, at some lag, is `values`."""
    grid = data.panel.grid
    for name, source in sources.items():
        with np.errstate(all="ignore"):
            forms = np.stack([source, np.log(source)])
            changes = forms - grid.shift(forms, 1, np.nan)
        changes[np.isinf(changes)] = np.nan
        # The source may itself be lagged, so its next change counts too.
        shifted = np.concatenate(
            [grid.shift(changes, k, np.nan) for k in range(-1, _LAGS_COMPARED)]
        )
        # Any two trends correlate, so it is their movements that must agree.
        moves = (each - grid.shift(each, 1, np.nan) for each in (values, shifted))
        if (np.median(np.abs(_correlations(*moves)), axis=1) > _SAME_SERIES).any():
            return name
    return None


def _correlations(values: FloatArray, others: FloatArray) -> FloatArray:
    """Within each entity (K, n); zero where the series share too few periods to tell."""
    both: BoolArray = np.isfinite(values) & np.isfinite(others)
    counts = both.sum(axis=2, keepdims=True)

    def unit(series: FloatArray) -> FloatArray:
        series = np.where(both, series, 0.0)
        centered = (series - series.sum(axis=2, keepdims=True) * reciprocal(counts)) * both
        return centered * reciprocal(norms(centered))[..., None]

    return (unit(values) * unit(others)).sum(axis=2) * (counts[..., 0] >= 8)
