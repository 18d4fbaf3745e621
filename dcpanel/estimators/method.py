"""What an estimator is, and the options that go with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from dcpanel.engine.covariance.standard_errors import KINDS, MEAN_GROUP, ONE_WAY, TEXTBOOK_KINDS
from dcpanel.formula.spec import Term
from dcpanel.panel.absorbed import Shapes
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.presets import PRESETS, ROBUST
from dcpanel.support.wording import listed

# Whose the slopes are. With the last, some are pooled and each entity has the others to itself.
OWN, POOLED, MIXED = "own", "pooled", "mixed"
# What takes care of the latent factors.
DEFACTORED, AVERAGES, PROCESS, INTERACTIVE = "defactored", "averages", "process", "interactive"
# The entities' intercepts.
FIXED, RANDOM, NONE = "fixed", "random", "none"

_FOR_ALL = ("preset", "vcov", "time_effects", "unidentified", "aggregates")


@dataclass(frozen=True)
class Estimator:
    """A row of the table of estimators."""

    name: str
    title: str
    about: str  # for `explain()`, with any work to cite in square brackets
    solve: Callable[..., Any]  # from a method, problem, defactoring and notes to a `Solution`
    slopes: str
    factors: str = NONE
    effects: str = FIXED
    instrumented_title: str = ""  # empty if it takes no instruments
    errors: str = "clustered by entity"  # what it calls those that are not two-way
    options: tuple[str, ...] = ()  # beside those that all have
    refuses: Mapping[str, str] = field(default_factory=dict)  # why an option does not apply
    absorbs: Callable[[Shapes], tuple[Term, ...]] = lambda _: ()  # the terms that get no columns
    adapt: Callable[[Method, ModelData, Problem], Problem] = lambda *given: given[-1]
    # What the checks advise: its siblings with averages, and with own slopes.
    with_averages: str | None = None
    with_own_slopes: str | None = None

    @property
    def is_textbook(self) -> bool:
        """Pooled least squares, for which classical errors and clusters are defined."""
        return "cluster" in self.options

    @property
    def is_fixed_effects(self) -> bool:
        return (self.slopes, self.factors, self.effects) == (POOLED, NONE, FIXED)

    def takes(self, option: str, value: object = None) -> bool:
        if option == "vcov" and value in TEXTBOOK_KINDS:
            return self.is_textbook
        if option == "jackknife" and value is False:  # any estimator can go without a correction
            return True
        return option in (*_FOR_ALL, *self.options) and option not in self.refuses


def option(default: Any, help: str, takes: tuple[Any, ...] | type) -> Any:
    """A field that is an argument of `fit` and a flag of the command line.

    It `takes` one of a tuple of choices, `int` for a count, `dict` for a count that may differ by
    variable, `list` for terms, `str` for a column's name, or `set` for one or two of those.
    """
    return field(default=default, metadata={"help": help, "takes": takes})


@dataclass(frozen=True)
class Method:
    """An estimator with its options. Those that it lacks are at their defaults."""

    estimator: Estimator
    is_refit: bool = False  # a check's refit needs no tests or textbook figures

    preset: str = option(ROBUST, "paper gives each estimator as published", tuple(PRESETS))
    vcov: str = option(
        MEAN_GROUP,
        "two_way allows for errors that entities share; the others are the textbooks'",
        KINDS,
    )
    time_effects: bool | str = option(
        False,
        "also remove period effects; demean removes plain period means",
        (False, True, "demean"),
    )
    unidentified: str = option(
        "omit", "how a mean treats a coefficient that an entity cannot identify", ("omit", "zero")
    )
    aggregates: bool = option(False, "keep entities such as World and Total", (False, True))
    iv: str = option("2sls", "2sls has far more bias from many instruments", ("2sls", "fuller"))
    jackknife: bool | None = option(
        None,
        "remove the short-panel bias by halves, in place of the formula; or leave it in",
        (None, False, True),
    )
    first_stage: bool = option(False, "stop at the first stage", (False, True))
    error_factors: int | None = option(None, "the number of factors in the errors", int)
    cluster: Any = option(None, "one or two columns to cluster by, if not the entity", set)
    weights: str | None = option(None, "the column of the rows' weights", str)
    bias_correction: bool = option(True, "correct the bias of a finite panel", (True, False))
    cce_lags: Any = option(None, "lags of the averages, for all or as in y=0,x=3", dict)
    cce_averages: Any = option(None, "the variables to average; by default the model's", list)
    common_process: str = option(
        "regressor", "make the process a regressor, or subtract it", ("regressor", "subtract")
    )
    long_run_terms: Any = option(
        None, "the terms that share a long run; by default the levels", list
    )

    @property
    def clusters(self) -> list[str]:
        return [] if self.cluster is None else listed(self.cluster)

    @property
    def errors(self) -> str:
        """The kind of standard errors. Only the published ones take the entities to be many."""
        return ONE_WAY if self.vcov == MEAN_GROUP and self.preset == ROBUST else self.vcov

    @property
    def corrects_bias(self) -> bool:
        """Whether least squares loses its short-panel bias by the formula."""
        return self.jackknife is None and self.preset == ROBUST

    def with_options(self, **options: Any) -> Method:
        """With those of `options` that its estimator has."""
        return replace(self, **{n: v for n, v in options.items() if self.estimator.takes(n)})


OPTIONS = {each.name: each for each in fields(Method) if each.metadata}


def is_default(option: str, value: object) -> bool:
    default = OPTIONS[option].default
    return value is default or (isinstance(value, str) and value == default)
