"""Group estimates side by side, and the tests of their differences."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.checks.dominance import group_checks
from dcpanel.checks.dynamics import adjustment
from dcpanel.checks.verdict import Check, Verdict
from dcpanel.engine.covariance.group_means import average
from dcpanel.engine.covariance.standard_errors import Estimate
from dcpanel.engine.covariance.student import critical
from dcpanel.errors import DcpanelError
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.dynamics import Effect
from dcpanel.report import plots
from dcpanel.report.cells import Cell, Number
from dcpanel.report.layouts import side_by_side
from dcpanel.report.table import Table
from dcpanel.results.base import Result
from dcpanel.results.dynamic_effects import long_run_effects
from dcpanel.results.estimates import Estimates, linearized
from dcpanel.results.membership import ALL, Group
from dcpanel.results.provenance import Provenance
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Notes, serious
from dcpanel.support.progress import progress
from dcpanel.support.validation import check_names
from dcpanel.support.wording import arg, call, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this many groups, pairs are too many to read; each is compared with the rest only.
_MOST_PAIRED = 12


class GroupEstimates(Result):
    """Averages of entity coefficients by group. `params` and `std_errors` are terms by groups.

    Index it by a group's name for that group's `Estimates`.

    Attributes
    ----------
    n_entities, nobs
        The numbers of entities and rows, by group.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    differences_table : Test whether the groups differ.

    Examples
    --------
    >>> res = dc.fit("r ~ VLT", dc.datasets.simulated_panel(), entity="asset", time="week")
    >>> groups = res.mean_group(by="green")
    >>> list(groups.params.columns)
    ['All', 'green', 'non-green']
    >>> groups.differences.index[0]
    ('green - non-green', 'VLT')
    """

    check = Estimates.check
    _fit: Solution | None = None  # which is not stored
    _effects: dict[str, Effect] | None = None  # what is shown, if not the coefficients

    def __init__(
        self,
        exposures: Exposures,
        groups: list[Group],
        importance: FloatArray,
        how: str,
        trim: float,
        *,
        title: str,
        notes: Notes,
        tails: int,
        settings: Mapping[str, str],
        provenance: Provenance,
        verdict: Verdict,
        solution: Solution | None,
    ) -> None:
        self._fit = solution
        self._exposures, self._groups = exposures, {group.label: group for group in groups}
        self._importance, self._how, self._trim = importance, how, trim
        self._title, self._tails = title, tails
        counted = {label: group.members & (importance > 0) for label, group in self._groups.items()}
        self.n_entities = pd.Series({label: int(m.sum()) for label, m in counted.items()})
        self.nobs = pd.Series(
            {label: int(exposures.counts[m].sum()) for label, m in counted.items()}
        )
        if lonely := [label for label, size in self.n_entities.items() if size < 2]:
            notes.warn(
                f"A group needs two entities for a standard error, and {listing(lonely)} has "
                "fewer.",
                f"Merge it with another group, or see {call('.entity_std_errors')}.",
            )
        known = {
            label: np.isfinite(exposures.averaged[m]).sum(axis=0) for label, m in counted.items()
        }
        for k in np.flatnonzero(known[ALL] < self.n_entities[ALL]):
            sizes = listing(f"{each[k]:,} in {label}" for label, each in known.items())
            notes.add(
                f"Fewer entities than N have {exposures.terms[k]}: {sizes}.",
                term=exposures.terms[k],
            )
        own = {
            label: group_checks(
                exposures, None if label == ALL else label, members, importance, how
            )
            for label, members in counted.items()
        }
        self._verdict = verdict.for_("the groups", [c for checks in own.values() for c in checks])
        self._set_findings([*notes, *self._verdict.failures()])
        self._estimates = {}
        for label in progress(list(self._groups), "groups"):
            of_group = verdict.for_(f"the group {label}", own[label])
            self._estimates[label] = Estimates(
                exposures.terms,
                *exposures.inference(self._average(self._groups[label].members)),
                f"{title}: {label}",
                [*serious(notes), *of_group.failures()],
                settings,
                provenance.among(counted[label]),
                of_group,
            )
        for label, estimates in self._estimates.items():
            estimates.n_entities, estimates.nobs = self.n_entities[label], self.nobs[label]

    @property
    def params(self) -> pd.DataFrame:
        """The averages, as terms by groups."""
        return self._by_group("params")

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return self._by_group("std_errors")

    @property
    def df(self) -> pd.DataFrame:
        """The degrees of freedom of `std_errors`."""
        return self._by_group("df")

    @property
    def tstats(self) -> pd.DataFrame:
        """Each average over its standard error."""
        return self._by_group("tstats")

    @property
    def pvalues(self) -> pd.DataFrame:
        """For the null that an average is zero, with the `tails` given to `mean_group`."""
        return self._by_group("pvalues") * self._tails / 2

    @property
    def differences(self) -> pd.DataFrame:
        """Tests of the differences within each grouping, indexed by (comparison, term)."""
        tests: dict[str, pd.DataFrame] = {}
        for family in self._families():
            pairs = (f"{first} - {second}" for first, second in itertools.combinations(family, 2))
            tests |= {name: self._pairs[name] for name in pairs if len(family) <= _MOST_PAIRED}
            tests |= {
                f"{label} - rest": self._against_rest[label] for label in family if len(family) > 2
            }
        frame = pd.concat(tests or {"": self["All"].tidy()[:0]}, names=["comparison", "term"])
        return frame.assign(pvalue=frame.pvalue * self._tails / 2)

    def differences_table(self, **options: Any) -> Table:
        """Make a table of the `differences` between the groups.

        Parameters
        ----------
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        Table
            It has one column for each comparison.
        """
        differences = self.differences
        tests = differences.assign(pvalue=differences.pvalue * 2 / self._tails)
        if tests.empty:
            raise DcpanelError(
                f"There are no groups to compare. Give {arg(by=...)} to mean_group()."
            )
        columns = {name: tests.loc[name] for name in tests.index.unique("comparison")}
        title, terms = f"{self._title}: differences between groups", list(self.params.index)
        table = side_by_side(title, columns, terms, "comparison", notes=self._footnotes())
        return replace(table, frame=differences.reset_index()).styled(
            **{"tails": self._tails, **options}
        )

    def long_run(self) -> GroupEstimates:
        """Estimate each group's long-run effects, from its average coefficients.

        Returns
        -------
        GroupEstimates
            It has the effects with their delta-method errors, and their `differences`.
        """
        if self._fit is None:
            raise DcpanelError(
                "Call long_run() on the groups that a fit's mean_group() has just made."
            )
        effects, notes = copy.copy(self), Notes(self._findings)
        effects._title, effects._estimates = "Long-run effects by group", {}
        checks: list[Check] = []
        for label, group in self._estimates.items():
            found = long_run_effects(self._fit, group.params, notes)
            checks += (own := adjustment(self._fit.problem, group.params, group.cov))
            effects._estimates[label] = each = group._estimate(
                found, f"Long-run effects: {label}", notes, own
            )
            each.n_entities, each.nobs = group.n_entities, group.nobs
        effects._effects, effects._fit = long_run_effects(self._fit, self[ALL].params, notes), None
        effects._verdict = self._verdict.for_("the groups' long runs", checks)
        effects._set_findings(notes)
        for name in ("_pairs", "_against_rest"):  # they are found now, so that they can be stored
            vars(effects).pop(name, None)
            getattr(effects, name)
        return effects

    def tidy(self) -> pd.DataFrame:
        """Give the averages and their precision as one frame.

        Returns
        -------
        DataFrame
            It has one row for each group and term. Where there are groups to compare,
            `difference_pvalue` tests the group against the rest.
        """
        frame = self._table().tidy()
        frame[frame.columns.intersection(["pvalue", "difference_pvalue"])] *= self._tails / 2
        return frame

    def plot(self, terms: list[str] | None = None, axes: list[Axes] | None = None) -> list[Axes]:
        """Draw the groups' estimates with their 95% intervals.

        Parameters
        ----------
        terms
            The terms to draw. By default they are all but the intercept.
        axes
            The matplotlib axes to draw on, one for each panel. By default it makes a new figure.

        Returns
        -------
        list of Axes
            There is one panel for each term, on its own scale.
        """
        terms = plots.chosen_terms(terms, self.params.index)
        families = [group.family for group in self._groups.values()]
        return plots.plot_groups(
            self.params.loc[terms], self.std_errors * critical(self.df), families, axes
        )

    def __getitem__(self, label: str) -> Estimates:
        check_names([label], self._estimates, "There is no group")
        return self._estimates[label]

    @cached_property
    def _pairs(self) -> dict[str, pd.DataFrame]:
        return {
            f"{first} - {second}": self._difference(
                self._groups[first].members, self._groups[second].members
            )
            for family in self._families()
            if len(family) <= _MOST_PAIRED
            for first, second in itertools.combinations(family, 2)
        }

    @cached_property
    def _against_rest(self) -> dict[str, pd.DataFrame]:
        tests = {}
        for family in self._families():
            everyone = np.logical_or.reduce([self._groups[label].members for label in family])
            for label in progress(family, "groups"):
                members = self._groups[label].members
                tests[label] = self._difference(members, everyone & ~members)
        return tests

    def _difference(self, first: BoolArray, second: BoolArray) -> pd.DataFrame:
        one, other, exposures = self._average(first), self._average(second), self._exposures
        if self._effects is not None:  # each group's are linear in its own mean, nearly
            (a, of_one), (b, of_other) = (
                self._linear(self._effects, e.params) for e in (one, other)
            )
            gradient = np.where(first[:, None, None], of_one, of_other)
            exposures = exposures.mapped(
                list(self._effects),
                gradient,
                lambda own: (gradient @ np.nan_to_num(own)[..., None])[..., 0],
            )
            one, other = (
                replace(
                    average(exposures.averaged, self._importance * members, self._how, self._trim),
                    params=params,
                )
                for members, params in ((first, a), (second, b))
            )
        return Estimates(exposures.terms, *exposures.inference(one - other)).tidy()

    def _linear(
        self, effects: Mapping[str, Effect], params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        mean = pd.Series(params, self._exposures.terms)
        return linearized({name: each.at for name, each in effects.items()}, mean, mean.abs())

    def _families(self) -> list[list[str]]:
        runs = itertools.groupby(self._groups.values(), lambda group: group.family)
        families = [[group.label for group in run] for _, run in runs]
        return [family for family in families if len(family) > 1]

    def _average(self, members: BoolArray) -> Estimate:
        return average(self._exposures.averaged, self._importance * members, self._how, self._trim)

    def _by_group(self, attribute: str) -> pd.DataFrame:
        columns = {label: getattr(each, attribute) for label, each in self._estimates.items()}
        return pd.DataFrame(columns).rename_axis(columns="group")

    def _table(self) -> Table:
        columns = {label: estimates.tidy() for label, estimates in self._estimates.items()}
        for label, test in self._against_rest.items():
            columns[label]["difference_pvalue"] = test.pvalue
        footer: list[list[Cell]] = [
            [name, *(Number(size, "count") for size in sizes)]
            for name, sizes in (("N", self.n_entities), ("NT", self.nobs))
        ]
        table = side_by_side(
            self._title,
            columns,
            list(self[ALL].params.index),
            "group",
            footer=footer,
            notes=self._footnotes(),
            families=[group.family for group in self._groups.values()],
        )
        return table.styled(tails=self._tails)
