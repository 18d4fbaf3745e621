"""Several fits in one table."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.comparison.footer import footer_of
from dcpanel.comparison.foreign import ForeignEstimates, is_foreign
from dcpanel.errors import DcpanelError
from dcpanel.fitted import FitResults
from dcpanel.hypothesis import HypothesisTest
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.panel.meaning.estimands import Estimand, intercept_last, shared_labels
from dcpanel.panel.problem import Problem
from dcpanel.report import plots
from dcpanel.report.cells import Cell, Heading
from dcpanel.report.layouts import side_by_side
from dcpanel.report.table import MARKS, Table
from dcpanel.results.estimates import Estimates
from dcpanel.results.group_estimates import GroupEstimates
from dcpanel.results.provenance import two_horizons
from dcpanel.support.findings import Finding
from dcpanel.support.validation import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Fits = Mapping[str, Any]
LONG, SPEED, SHORT = "Long run", "Speed of adjustment", "Short run"
BLOCKS = (LONG, SPEED, SHORT)
_CORRECTION = "Error correction"


def compare(
    fits: Fits,
    title: str = "Estimates compared",
    *,
    horizon: str | None = None,
    footer: Sequence[str] | None = None,
    tests: Mapping[str, HypothesisTest | Sequence[HypothesisTest]] | None = None,
    **options: Any,
) -> Table:
    """Set fits side by side, each under its name.

    Coefficients share a row only if they measure the same thing: a long-run effect, or a category
    with another base level, has its own.

    Parameters
    ----------
    fits
        A dict of results from `fit`, `economy_wide`, `long_run` or `mean_group`, whose groups each
        get a column. Results of linearmodels and statsmodels may stand among them.
    title
        The table's heading.
    horizon
        "long" gives the error-correction table, with the long run, the speed of adjustment and
        the short run in blocks. By default it shows the coefficients as they were fitted.
    footer
        The rows below the estimates, such as `["N", "NT", "CD"]`. By default they are the sizes,
        the kind of standard error and the settings that differ. A footnote has the other settings.
    tests
        More rows for the footer: a test, or a list of tests, under the name of each fit that has
        any, as in `{"PMG": dc.hausman(mg, pmg)}`.
    **options
        Any option of `Table`, such as `digits=3`.

    Returns
    -------
    Table
        It has one column for each fit.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> fits = {e: dc.fit("log(GSP) ~ log(EMP)", states, estimator=e) for e in ("mg", "cce")}
    >>> dc.compare(fits, digits=2).tidy().model.unique().tolist()
    ['mg', 'cce']
    """
    check_choice("horizon", horizon, (None, "long"))
    if not isinstance(title, str):  # as in compare(fits, ["a", "b"]), for the columns' names
        raise DcpanelError(
            "title is the table's heading, as text. The dict's keys name the columns."
        )
    named = _named(fits)
    rows, legend = footer_of(named, footer, tests or {})
    if horizon is None:
        columns, terms = _aligned({name: Rows.of(fit) for name, fit in named.items()})
        marks, cautions = marked_cautions(named)
        if all(e.is_long_run for fit in named.values() for e in fit._estimands.values()):
            legend += " The estimates are long-run effects."
    else:
        split = {name: by_horizon(name, fit) for name, fit in named.items()}
        columns, terms = _in_blocks({name: blocks for name, (_, blocks) in split.items()})
        marks, cautions = marked_cautions({name: each for name, (each, _) in split.items()})
        whole = [fit for fit in named.values() if isinstance(fit, FitResults)]
        if any(fit._solution.varying and not fit._has_long_run for fit in whole):
            legend += (
                " Where slopes differ, long-run effects come from the mean coefficients, unless "
                "the column says otherwise."
            )
    notes = [legend.strip(), *cautions] if legend else cautions
    table = side_by_side(title, columns, terms, "model", footer=[*rows, marks], notes=notes)
    return table.styled(**options)


def plot_coefficients(
    fits: Fits, terms: str | Sequence[str] | None = None, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw several fits' estimates with their 95% intervals.

    Parameters
    ----------
    fits
        A dict of results, as for `compare`.
    terms
        The terms to draw. By default they are all but the intercept.
    axes
        The matplotlib axes to draw on, one for each panel. By default it makes a new figure.

    Returns
    -------
    list of Axes
        There is one panel for each term, on its own scale.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> fits = {e: dc.fit("log(GSP) ~ log(EMP)", states, estimator=e) for e in ("mg", "cce")}
    >>> dc.plot_coefficients(fits)[0].get_title(loc="left")
    'log(EMP)'
    """
    named = _named(fits)
    columns, known = _aligned({name: Rows.of(fit) for name, fit in named.items()})
    params, upper = (
        pd.DataFrame({name: tidy[part] for name, tidy in columns.items()}).reindex(known)
        for part in ("estimate", "upper")
    )
    shown = params.loc[plots.chosen_terms(terms, params.index)]
    return plots.plot_groups(shown, upper - params, list(range(len(columns))), axes)


def marked_cautions(fits: Mapping[str, Estimates]) -> tuple[list[Cell], list[Finding]]:
    """Each doubt once, and a row with the marks of those that concern only some columns."""
    concerned: dict[str, dict[str, Finding]] = {}
    for name, fit in fits.items():
        for note in (*fit._cautions(), *two_horizons(fit._estimands)):
            concerned.setdefault(note.for_a_paper, {})[name] = note
    marks: dict[str, list[str]] = {name: [] for name in fits}
    notes, numbers = [], itertools.count(1)
    for fact, by_fit in concerned.items():
        if len(by_fit) < len(fits):
            mark = f"[{next(numbers)}]"
            fact = f"{mark} {fact}"
            for name in by_fit:
                marks[name].append(mark)
        terms = [term for note in by_fit.values() for term in (note.term, *note.other_terms)]
        first = next(iter(by_fit.values()))
        remedy = "See the fit's .check()." if first.check else first.remedy
        others = tuple(filter(None, terms))
        notes.append(
            Finding(
                fact,
                remedy,
                None if None in terms else first.term,
                first.serious,
                other_terms=others,
            )
        )
    return [MARKS, *map(" ".join, marks.values())], notes


def _named(fits: Fits) -> dict[str, Estimates]:
    if not (isinstance(fits, Mapping) and fits):
        raise DcpanelError('compare takes a dict of results: dc.compare({"baseline": res, ...}).')
    for name, fit in fits.items():
        if not (isinstance(fit, Estimates | GroupEstimates) or is_foreign(fit)):
            raise DcpanelError(
                f"compare takes a dict of results, and {name!r} is a {type(fit).__name__}. A model "
                "needs its .fit() first, and a test goes in tests=."
            )

    ours = [fit._estimands for fit in fits.values() if isinstance(fit, Estimates)]

    def columns() -> Iterator[tuple[str, Estimates]]:
        for name, fit in fits.items():
            if not isinstance(fit, GroupEstimates):
                yield str(name), fit if isinstance(fit, Estimates) else ForeignEstimates(fit, ours)
                continue
            groups = fit.params.columns
            for group in groups:
                yield f"{name}: {group}" if len(groups) > 1 else str(name), fit[group]

    found = list(columns())
    if len(named := dict(found)) < len(found):
        raise DcpanelError("Two of the fits' names print alike. Rename one.")
    return named


def _aligned(parts: Mapping[str, Rows]) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Each fit's tidy frame, with one label for one quantity, and all those labels."""
    labels = shared_labels([part.estimands for part in parts.values()])
    columns = {
        name: part.tidy.rename(index=own)
        for (name, part), own in zip(parts.items(), labels, strict=True)
    }
    return columns, intercept_last(labels)


def _in_blocks(fits: Mapping[str, dict[str, Rows]]) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """As `_aligned`, block by block, with each block's heading among the labels."""
    frames: dict[str, list[pd.DataFrame]] = {name: [] for name in fits}
    terms: list[str] = []
    for block in BLOCKS:
        columns, labels = _aligned({n: parts[block] for n, parts in fits.items() if block in parts})
        apart = {label: f"{label} ({block.lower()})" for label in labels if label in terms}
        if labels:
            terms += [Heading(block), *(apart.get(label, label) for label in labels)]
        for name, tidy in columns.items():
            frames[name].append(tidy.rename(index=apart).assign(block=block))
    return {name: pd.concat(parts) for name, parts in frames.items()}, terms


@dataclass(frozen=True)
class Rows:
    """Some rows of a tidy frame, and what each of them measures."""

    tidy: pd.DataFrame
    estimands: dict[str, Estimand]

    @classmethod
    def of(cls, estimates: Estimates, names: list[str] | None = None) -> Rows:
        names = list(estimates.params.index) if names is None else names
        estimands = estimates._estimands
        return cls(estimates.tidy().loc[names], {name: estimands[name] for name in names})


def by_horizon(name: str, fit: Estimates) -> tuple[Estimates, dict[str, Rows]]:
    """The long-run effects, whose cautions hold for the whole column, and the column's blocks."""
    if not isinstance(fit, FitResults):
        if not all(each.is_long_run for each in fit._estimands.values()):
            raise DcpanelError(
                f"The long run cannot be read from {name!r}. Give a result of dc.fit, or long-run "
                'effects such as res.long_run(by_entity=True).mean_group(average="robust").'
            )
        return fit, {LONG: Rows.of(fit)}
    problem, effects = fit._problem, fit.long_run()
    dynamics = Dynamics(problem)
    outcome, lags = dynamics.structure.outcome, dynamics.structure.outcome_lags.values()
    if outcome.differences and all(lag.differences >= outcome.differences for lag in lags):
        raise DcpanelError(
            f"{name!r} explains {problem.formula.outcome.label} with no lagged level of it, so it "
            'has no long run of its own. Add that level, or leave out horizon="long".'
        )
    lasting = [term for term in effects.params.index if term not in problem.supplied]
    blocks = {LONG: Rows.of(effects, lasting), SHORT: _short_run(fit, problem, dynamics)}
    if dynamics.lags:
        blocks[SPEED] = Rows.of(_speed(fit, dynamics))
    return effects, blocks


def _speed(fit: FitResults, dynamics: Dynamics) -> Estimates:
    """The share of the distance from the long run that one period closes, with a minus sign."""
    speed, variance = dynamics.speed(fit.params, fit.cov)
    df = fit.df[dynamics.lags].min()
    return Estimates([_CORRECTION], np.array([-speed]), np.array([[variance]]), np.array([df]))


def _short_run(fit: FitResults, problem: Problem, dynamics: Dynamics) -> Rows:
    """The coefficients that the other two blocks do not stand for."""
    structure = dynamics.structure
    levels = [lag for lag, row in zip(dynamics.lags, dynamics.on_lags, strict=True) if row.sum()]
    used = set(levels) if len(levels) == 1 else set()
    estimands = fit._estimands
    # In a model of levels a regressor's own coefficients are its short run.
    is_in_levels = bool(dynamics.lags) and dynamics.outcome.sum() != 0
    for family in structure.long_run():
        if family.label in problem.supplied or (
            is_in_levels and not estimands[family.members[0]].is_long_run
        ):
            continue
        if problem.long_run and not set(family.members) & set(problem.long_run):
            continue  # Pooled Mean Group was told that this belongs to the short run
        used |= set(family.members)
        # The coefficient on D.x means one thing beside x, and another beside L.x.
        beside = f"beside {' and '.join(family.members)}"
        variable = estimands[family.members[0]].family().parts
        for name, estimand in estimands.items():
            if estimand.family().parts == variable:
                estimands[name] = replace(estimand, measure=beside)
                if not dynamics.lags:  # as in CS-DL, where the changes are only controls
                    used.add(name)
    names = [name for name in fit.params.index if name not in used]
    return Rows(fit.tidy().loc[names], {name: estimands[name] for name in names})
