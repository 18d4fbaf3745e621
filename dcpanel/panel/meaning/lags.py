"""Which regressors are lags of which series, and where that cannot be read."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dcpanel.formula.spec import Term
from dcpanel.panel.meaning.canonical import Form, form_of
from dcpanel.panel.meaning.estimands import Estimand, columns_in, estimands_of
from dcpanel.panel.problem import Problem


@dataclass(frozen=True)
class Doubt:
    """A term whose lags cannot be read from the formula, and why."""

    term: str
    fact: str
    of_outcome: bool  # whether it hides the outcome's own dynamics
    is_spatial: bool = False


@dataclass(frozen=True)
class Family:
    """The terms through which one variable acts over some horizon."""

    label: str
    estimand: Estimand
    by_order: dict[int, list[str]]  # its own terms at 0, the neighbours' at 1, and so on

    @property
    def members(self) -> list[str]:
        return [name for names in self.by_order.values() for name in names]


class LagStructure:
    """A model's terms as families: the lags and differences of one series each."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        by_term = {term: self._forms(term) for term in set(problem.terms.values())}
        self.forms = {name: by_term[problem.terms[name]] for name in problem.slopes}
        # 100 * D.y is the change in y, so the outcome and its lags are taken without their units.
        self.unit, self.outcome = self._forms(problem.formula.outcome)[0].unscaled()
        self.units: dict[str, float] = {}
        self.outcome_lags: dict[str, Form] = {}
        self.feedback: dict[str, Form] = {}  # the neighbours' outcome, at any lag
        for name, forms in self.forms.items():
            self.units[name], form = forms[0].unscaled()
            if len(forms) > 1 or form.source != self.outcome.source:
                continue
            if form.series == self.outcome.series:
                self.outcome_lags[name] = form
            elif self.units[name] == self.unit:
                self.feedback[name] = form

    @cached_property
    def past_of_outcome(self) -> list[str]:
        """The terms that make the model dynamic, even if `outcome_lags` cannot tell how.

        Whatever asks only whether the model is dynamic must ask this.
        """
        if self.outcome_lags:
            return list(self.outcome_lags)
        hidden = (d.term for d in self.doubts() if d.of_outcome and not d.is_spatial)
        return [name for name in dict.fromkeys(hidden) if name in self.forms]

    @property
    def is_in_changes(self) -> bool:
        """Whether the outcome is a change, so that differencing is no advice to give."""
        return self.outcome.differences + self.outcome.inner_differences > 0

    @cached_property
    def estimands(self) -> dict[str, Estimand]:
        return estimands_of(self._problem)

    @property
    def level_unit(self) -> float:
        """The scale of the outcome's level: 1 in `100*D.y ~ L.y`, and 100 in `100*D.y ~ x`."""
        lowest = min(self.lagged_levels(), key=lambda n: self.forms[n][0].differences, default=None)
        return self.unit if lowest is None else self.units[lowest]

    def in_the_long_run(self, estimand: Estimand) -> Estimand:
        """A long run is in the units of the level, which need not be the outcome's."""
        scale = "" if self.level_unit == self.unit else f"times {self.level_unit / self.unit:g}"
        return replace(estimand.in_the_long_run(), measure=scale)

    def lagged_levels(self) -> list[str]:
        """The outcome's lags that are less differenced than it is, as `L.y` is beside `D.y`."""
        order = self.outcome.differences
        return [name for name, form in self.outcome_lags.items() if form.differences < order]

    def long_run(self) -> list[Family]:
        """A lasting rise in a variable acts through its least differenced terms alone."""
        families = []
        interactions: dict[tuple[Any, ...], list[str]] = {}
        for names in self._relatives:
            if len(self.forms[names[0]]) > 1:
                for name in filter(self._lasts, names):
                    interactions.setdefault(self._at_rest(name), []).append(name)
                continue
            least = min(self.forms[name][0].differences for name in names)
            families.append([name for name in names if self.forms[name][0].differences == least])
        order = [name for names in self._relatives for name in names]
        families = sorted([*families, *interactions.values()], key=lambda f: order.index(f[0]))
        return [self._family(names, names, is_long=True) for names in families]

    def _lasts(self, name: str) -> bool:
        """`D.x:g` comes to nothing once `x` has settled, if the model has the level of `x`."""
        every = [form for forms in self.forms.values() for form in forms]
        return not any(
            other.series == form.series and other.differences < form.differences
            for form in self.forms[name]
            for other in every
        )

    def _at_rest(self, name: str) -> tuple[Any, ...]:
        """Equal for `x:g` and `L.x:g`, since in the long run a variable's lags are all alike."""
        parts = self.estimands[name].parts
        return tuple(sorted((p.variable, p.column, p.differences, p.spatial) for p in parts))

    def short_run(self) -> list[Family]:
        """Within one period, a variable acts through the terms that are not lagged."""
        families = []
        for names in self._relatives:
            now = [n for n in names if min(f.lag for f in self.forms[n]) == self.outcome.lag]
            if now:
                families.append(self._family(now, names, is_long=False))
        return families

    def spatial_interactions(self) -> list[str]:
        pairs = self.forms.items()
        return [name for name, forms in pairs if len(forms) > 1 and any(f.spatial for f in forms)]

    def mixed_bases(self) -> list[Family]:
        """The categories whose lags, in time or space, are measured from different levels."""

        def bases(family: Family) -> set[frozenset[str | None]]:
            parts = (self.estimands[name].parts for name in family.members)
            return {frozenset(part.base for part in each) for each in parts}

        return [family for family in self.long_run() if len(bases(family)) > 1]

    def doubts(self) -> list[Doubt]:
        return [*self._hidden_in_terms(), *self._made_by_hand(), *self._unpaired()]

    def _forms(self, term: Term) -> list[Form]:
        return [form_of(variable, self._problem.learned) for variable in term.variables]

    @cached_property
    def _relatives(self) -> list[list[str]]:
        """The terms of each variable but the outcome: its lags, differences and spatial lags."""
        groups: dict[Estimand, list[str]] = {}
        for name in self.forms:
            if name not in self.outcome_lags and name not in self.feedback:
                family = self.estimands[name].without_neighbours().family()
                groups.setdefault(family, []).append(name)
        return list(groups.values())

    def _family(self, members: list[str], named_for: list[str], is_long: bool) -> Family:
        by_order: dict[int, list[str]] = {}
        for name in members:
            first, *others = self.forms[name]
            by_order.setdefault(0 if others else first.spatial, []).append(name)
        head = min(named_for, key=lambda name: self.forms[name][0].spatial)
        if len(self.forms[head]) > 1:
            head = min(named_for, key=lambda name: sum(form.lag for form in self.forms[name]))
        estimand = self.estimands[head].without_neighbours()
        estimand = self.in_the_long_run(estimand) if is_long else estimand.family()
        return Family(self._label(head), estimand, by_order)

    def _label(self, name: str) -> str:
        forms = self.forms[name]
        problem = self._problem
        if len(forms) == 1:
            forms = [replace(forms[0], spatial=0)]
        is_alone = [name] in self._relatives and forms == self.forms[name]
        if is_alone and name != problem.terms[name].variables[0].label:
            return name  # an interaction or a dummy, as typed
        first = min(form.lag for form in forms)
        return ":".join(
            form.at(form.lag - first, form.differences).label + column
            for form, column in zip(forms, columns_in(name, problem), strict=True)
        )

    def _hidden_in_terms(self) -> Iterator[Doubt]:
        outcome = self.outcome
        label = self._problem.formula.outcome.label
        for name, forms in self.forms.items():
            reach = frozenset(read for form in forms for read in form.reach)
            columns = {column for column, _ in reach}
            earlier = {column for column, lag in reach if lag != outcome.lag}
            if name in self.outcome_lags or name in self.feedback:
                continue
            if outcome.columns & columns and any(f.spatial or f.hides_neighbours for f in forms):
                fact = f"{name} holds the neighbours' {label}, but is not a spatial lag of it"
                yield Doubt(name, fact, of_outcome=True, is_spatial=True)
            elif outcome.columns <= columns and (outcome.columns & earlier or outcome.hides_lags):
                fact = f"{name} holds the past of {label}, but is not a lag of it"
                yield Doubt(name, fact, of_outcome=True)
            elif outcome.columns & earlier:
                yield Doubt(name, f"{name} holds the past of a part of {label}", of_outcome=False)
            elif any(form.hides_lags or form.hides_neighbours for form in forms):
                yield Doubt(name, f"{name} has operators inside it", of_outcome=False)

    def _unpaired(self) -> Iterator[Doubt]:
        """A spatial lag whose variable enters only in another form, as in `scale(x) + W.x`."""
        if self._problem.learned.weights is None:
            return
        families = self.long_run()
        with_own_term = [family.members[0] for family in families if 0 in family.by_order]
        only_spatial = [family.members[0] for family in families if 0 not in family.by_order]
        for name in only_spatial:
            for other in with_own_term:
                if [f.columns for f in self.forms[other]] == [self.forms[name][0].columns]:
                    yield Doubt(name, f"{name} is not the spatial lag of {other}", of_outcome=False)
                    break

    def _made_by_hand(self) -> Iterator[Doubt]:
        label = self._problem.formula.outcome.label
        family = {name: {form.series for form in forms} for name, forms in self.forms.items()}
        family |= {name: {self.outcome.series} for name in (label, *self.outcome_lags)}
        found: dict[frozenset[str], Doubt] = {}
        for made, relation, source in self._problem.hand_made:
            if made in family and source in family and family[made] != family[source]:
                of_outcome = family[label] in (family[made], family[source])
                fact = f"{made} is {relation} of {source} under another name"
                found.setdefault(
                    frozenset((made, source)),
                    Doubt(source if made == label else made, fact, of_outcome),
                )
        return iter(found.values())


def lagged_regressors(problem: Problem) -> tuple[list[str], list[str]]:
    """The entities' own past outcomes, and the other lags."""
    structure, shared = LagStructure(problem), problem.shared_slopes
    past = [name for name in structure.past_of_outcome if name not in shared]

    def is_lagged(form: Form) -> bool:
        return min((lag for _, lag in form.reach), default=0) > structure.outcome.lag

    return past, [
        n for n in problem.slopes if n not in past and any(map(is_lagged, structure.forms[n]))
    ]
