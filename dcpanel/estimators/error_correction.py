"""Which terms of an error-correction formula make up the long run."""

from collections.abc import Mapping, Sequence

from dcpanel.errors import DcpanelError
from dcpanel.formula.spec import Term
from dcpanel.panel.meaning.canonical import is_lag_of
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.hand_made import DIFFERENCES
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import Problem
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, listing, suggestion

_NEEDS_THE_FORM = (
    "Pooled Mean Group needs an error-correction formula: the outcome's change on its lagged "
    "level, terms in levels, and changes, as in D.y ~ L.y + x + D.x."
)


def lagged_level(problem: Problem) -> str:
    """The term whose coefficient is the speed of adjustment."""
    dynamics = Dynamics(problem)
    if dynamics.feedback:
        raise DcpanelError(f"Pooled Mean Group has no spatial feedback. Use {arg(estimator='mg')}.")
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
        raise DcpanelError(
            f"long_run_terms needs a regressor in levels, as in {arg(long_run_terms='x')}."
        )
    return shared


def inferred_long_run(problem: Problem, notes: Notes) -> list[str]:
    """The terms outside `market()` that are in levels, going by their form and their values."""
    structure = LagStructure(problem)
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
    shared = _without_disguised_changes(shared, problem, notes)
    if not shared:
        raise DcpanelError(f"{_NEEDS_THE_FORM} Or name the common terms in long_run_terms.")
    heads = [name for family in structure.long_run() for name in family.members]
    if doubtful := [name for name in heads if least < orders.get(name, least) <= most]:
        notes.warn(
            f"{listing(doubtful)} is treated as a change, so each entity has its own coefficient.",
            _remedy("If it belongs to the long run", [*shared, *doubtful], problem.terms),
        )
    return shared


def _without_disguised_changes(levels: list[str], problem: Problem, notes: Notes) -> list[str]:
    """A column made by hand can hold a change, or a lag of one, whatever its name."""
    structure, relations = LagStructure(problem), problem.hand_made
    changes = {made: source for made, how, source in relations if how in DIFFERENCES}
    changes |= {made: changes[source] for made, _, source in relations if source in changes}
    found = [
        name for name in levels if name in changes and not _has_its_own_change(name, structure)
    ]
    for name in found:
        notes.add(
            f"{name} is a change in {changes[name]}, so it belongs to the short run.", term=name
        )
    return [name for name in levels if name not in found]


def _remedy(condition: str, names: list[str], terms: Mapping[str, Term]) -> str:
    labels = dict.fromkeys(terms[name].label for name in names)
    return f"{condition}, set {arg(long_run_terms=' + '.join(labels))}."


def _has_its_own_change(name: str, structure: LagStructure) -> bool:
    """Inflation is a change in prices, but beside its own difference it is a level."""
    first, *others = structure.forms[name]
    return not others and any(
        forms[0].series == first.series and forms[0].differences > first.differences
        for forms in structure.forms.values()
    )
