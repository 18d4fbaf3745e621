"""What an estimator is, and the steps that all of them share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import numpy as np

from dcpanel.checks.dominance import outliers
from dcpanel.checks.dynamics import stability
from dcpanel.checks.errors.carriers import few_entities, has_periods_for_two_way
from dcpanel.checks.errors.shared_errors import (
    independence,
    market_meets_shared_errors,
    standard_errors,
)
from dcpanel.checks.factors import more_factors
from dcpanel.checks.identification import check_factors, check_feedback
from dcpanel.checks.instruments import instruments
from dcpanel.checks.pooling import pooling
from dcpanel.checks.sectors import sector_factors
from dcpanel.checks.short_panel import short_panel_bias
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import Check
from dcpanel.engine.breaks.linear import Linear
from dcpanel.engine.factors.defactoring import Defactoring, defactor
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.errors import DataError, DcpanelError
from dcpanel.explain import steps
from dcpanel.explain.layout import Step
from dcpanel.formula.spec import InstrumentSet, ModelFormula, Term
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.panel.absorbed import Shapes
from dcpanel.panel.inspection import (
    check_model,
    common_regressors,
    refuse_partly_common,
    report_aggregates,
    report_calendar,
)
from dcpanel.panel.meaning.canonical import sets_holding
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.presets import ONE_WAY, PRESETS, ROBUST, SUITED
from dcpanel.support.findings import Notes
from dcpanel.support.progress import Progress
from dcpanel.support.wording import listing

# A factor that is only noise still takes one entity's worth of the instruments, or one period's.
# So spare factors may number a quarter of either.
_SERIES_PER_FACTOR = 4


def option(default: Any, help: str, takes: tuple[Any, ...] | type) -> Any:
    """A field that is an argument of `fit` and a flag of the command line.

    It `takes` one of a tuple of choices, `int` for a count, `dict` for a count that may differ by
    variable, `list` for terms, or `str` for a column's name.
    """
    return field(default=default, metadata={"help": help, "takes": takes})


@dataclass(frozen=True)
class Estimator:
    """A method of estimation. The fields of a subclass are its options."""

    description: ClassVar[str]
    refuses: ClassVar[dict[str, str]] = {}  # why an option below does not apply
    takes_instruments: ClassVar[bool] = True
    double_defactor: ClassVar[bool] = False  # for the instrument sets that do not say
    # What the checks advise: this estimator with cross-sectional averages, and with a jackknife.
    with_averages: ClassVar[str | None] = "cce"
    with_jackknife: ClassVar[dict[str, Any] | str] = {"jackknife": True}
    with_own_slopes: ClassVar[str | None] = None  # if it pools them
    dates_breaks_by_least_squares: ClassVar[bool] = False  # as Stata's xtbreak does
    checks_sectors: ClassVar[bool] = True  # whether it can be refitted with instruments for that

    preset: str = option(ROBUST, "paper gives each estimator as published", tuple(PRESETS))
    vcov: str = option(
        "mean_group",
        "two_way allows for errors that entities share; classical is the textbook's",
        ("mean_group", "two_way", "classical"),
    )
    time_effects: bool | str = option(
        False,
        "also remove period effects; demean removes plain period means",
        (False, True, "demean"),
    )
    unidentified: str = option(
        "omit", "how a mean treats a coefficient that an entity cannot identify", ("omit", "zero")
    )

    def estimate(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        """`fit`, with the standard errors that suit the panel unless the user chose some."""
        if self.vcov != SUITED:
            return self.fit(problem, defactoring, notes, progress)
        if not has_periods_for_two_way(len(problem.periods)):
            solution = replace(self, vcov=ONE_WAY).fit(problem, defactoring, notes, progress)
            if not market_meets_shared_errors(solution):
                return solution
        return replace(self, vcov="two_way").fit(problem, defactoring, notes, progress)

    def as_in(self, solution: Solution) -> Estimator:
        """With the standard errors that `estimate` gave the `solution`."""
        if self.vcov != SUITED:
            return self
        return replace(self, vcov="two_way" if solution.two_way else ONE_WAY)

    def fit(
        self, problem: Problem, defactoring: Defactoring, notes: Notes, progress: Progress
    ) -> Solution:
        raise NotImplementedError

    def summary_text(self, solution: Solution) -> SummaryText:
        """What the summary says about the method."""
        raise NotImplementedError

    def explained(self, solution: Solution) -> Iterator[Step]:
        """What was done, step by step, for `explain()`."""
        yield from steps.effects(solution.problem)
        yield from steps.instruments(solution)
        yield from self.factor_steps(solution)
        yield from self.estimation_steps(solution)

    def factor_steps(self, solution: Solution) -> Iterator[Step]:
        """How it deals with latent factors."""
        return steps.defactoring(solution)

    def allows_for_factors(self, solution: Solution) -> bool:
        """Whether this fit dealt with latent factors in any way."""
        return solution.defactoring.most > 0

    def estimation_steps(self, solution: Solution) -> Iterator[Step]:
        """How it gets the coefficients and their standard errors."""
        raise NotImplementedError

    def refit(self, problem: Problem, defactoring: Defactoring) -> Solution:
        """A fit for a check. It may lack the entities' own errors."""
        return self.fit(problem, defactoring, Notes(quiet=True), Progress())

    def variant_of(self, solution: Solution) -> Solution:
        """`refit` on the arrays and factors of `solution`."""
        return self.refit(solution.problem, solution.defactoring)

    def linear(self, solution: Solution) -> Linear:
        """The fit as least squares, for `break_test`."""
        fitted = "absorbed effects" if solution.problem.absorbed else self.description
        raise DcpanelError(
            f'break_test does not hold for a fit with {fitted}. Refit with estimator="fe" or '
            '"ccep" and no absorbed term, or interact a regressor with a dummy for later periods.'
        )

    def checks(self, trial: Trial) -> Iterator[Check]:
        """Whether the numbers can be trusted. These are slow, so they run when first shown."""
        solution = trial.solution
        if solution.problem.design.sets:
            yield from instruments(trial)
        if "vcov" in self.refuses:
            yield independence(solution)
            yield from few_entities(solution.exposures, is_corrected=False)
        else:
            yield from standard_errors(trial)
        yield from self.checks_of_bias(trial)

    def checks_of_bias(self, trial: Trial) -> Iterator[Check]:
        """Those that are about the estimates, and not their standard errors."""
        solution = trial.solution
        factors = list(more_factors(trial, self.with_averages))
        yield from factors
        if self.checks_sectors:
            yield from sector_factors(trial, any(check.failed for check in factors))
        if solution.varying:
            yield from outliers(solution.exposures)
        yield from stability(solution)
        biases = list(short_panel_bias(trial, self.with_jackknife))
        yield from biases
        # That bias differs between pooled slopes and the entities' own, even if all are equal.
        if self.with_own_slopes and not any(check.failed for check in biases):
            yield from pooling(trial, self.with_own_slopes)

    @classmethod
    def takes(cls, option: str, value: object) -> bool:
        """Whether an option that it has may have this value."""
        return (option, value) != ("vcov", "classical")

    def with_options(self, **options: Any) -> Estimator:
        """With those of `options` that it has."""
        known = {each.name for each in fields(self)} - set(self.refuses)
        return replace(self, **{name: value for name, value in options.items() if name in known})

    # What it needs of the formula and the sample

    def check_formula(self, formula: ModelFormula) -> None:
        if formula.instruments and not self.takes_instruments:
            raise DcpanelError(
                f"This estimator ({self.description}) is least squares. Remove the instruments, "
                'or use estimator="mg", "pooled" or "cce".'
            )
        if self.time_effects and formula.market:
            names = listing((term.label for term in formula.market), 20)
            raise DcpanelError(
                f"time_effects={self.time_effects!r} absorbs the market terms {names}. "
                "Remove them from the formula, or turn the time effects off."
            )

    def to_absorb(self, shapes: Shapes) -> tuple[Term, ...]:
        """The terms that it treats as effects, without a coefficient for each level."""
        return ()

    def factor_rules(self, data: ModelData) -> list[FactorRule]:
        """How each instrument set gets its factors."""
        if not PRESETS[self.preset].cautious_factors:
            return [each.rule for each in data.formula.instruments]
        # An entity too short for the factors of the typical one is left out, and reported.
        counts = data.sample.cells.sum(axis=1)
        counts = counts[counts > 0]
        periods = int(np.median(counts))
        room = periods - sum(self.periods_used(data, 0).values()) - 1
        spare = min(len(counts), periods) // _SERIES_PER_FACTOR
        return [_cautious_rule(each, room, spare) for each in data.formula.instruments]

    def periods_used(self, data: ModelData, factors: int) -> dict[str, int]:
        """What takes up an entity's periods. An entity needs one more than these."""
        kind = "instrument" if data.sets else "regressor"
        return {kind: data.n_instruments, "factor": factors, "intercept": data.formula.intercept}

    def make_room(self, data: ModelData, uses: dict[str, int]) -> bool:
        """Leave out the entities that are too short for `uses`; say if there were any."""
        return data.sample.require_periods(uses)

    def removes_common(self, term: Term, data: ModelData) -> bool:
        """Whether `term`, if all entities share it, would go out with the latent factors."""
        holding = sets_holding(term, data.formula, data.evaluator.learned)
        return bool(data.sets) and all(each.rule.most for each in holding)

    def lay_out(self, data: ModelData, factors: int) -> Problem:
        """The arrays to estimate on, without the entities that are too short."""
        self.make_room(data, self.periods_used(data, factors))
        problem = data.lay_out(self.factor_rules(data), self.double_defactor)
        if not self.time_effects:
            return problem
        return replace(
            problem, design=problem.design.without_period_effects(self.time_effects is True)
        )

    def prepare(self, data: ModelData, progress: Progress) -> tuple[Problem, Defactoring]:
        """Check the data, settle the sample, and extract the instruments' factors."""
        check_model(data)
        for term in common_regressors(data):
            self.check_common(term, data)
        factors = max((rule.least for rule in self.factor_rules(data)), default=0)
        while True:
            problem = self.lay_out(data, factors)
            defactoring = defactor(problem.design, progress)
            # Only now is the number of factors known, and it may be too much for some entities.
            if not self.make_room(data, self.periods_used(data, defactoring.most)):
                break
        report_calendar(data)
        report_aggregates(data)
        data.sample.report()
        check_factors(problem, defactoring, data.notes)
        check_feedback(problem, data.notes)
        return problem, defactoring

    def check_common(self, term: Term, data: ModelData) -> None:
        fact = f"{term.label} is the same for all entities in each period"
        if self.removes_common(term, data):
            refuse_partly_common(term, data)
        if self.time_effects:
            raise DataError(
                f"{fact}, so time_effects={self.time_effects!r} absorbs it. Remove one of the two."
            )
        if self.removes_common(term, data):
            raise DataError(
                f"{fact}, so it would be removed along with the latent factors. "
                f"Move it into market(): market({term.label})."
            )
        if not data.sets:
            data.notes.add(f"{fact}.", "It could move into market().", term.label)


def jackknife_setting(is_used: bool) -> dict[str, str]:
    """For the summary's header."""
    return {"Jackknife": "half-panel"} if is_used else {}


def _cautious_rule(typed: InstrumentSet, room: int, spare: int) -> FactorRule:
    rule = typed.rule
    if "standardize" not in typed.stated and rule.most:
        rule = replace(rule, standardize="entity")
    counted_by_user = typed.stated & {"factors", "criterion"}
    return rule if counted_by_user else rule.greedy(room, spare)
