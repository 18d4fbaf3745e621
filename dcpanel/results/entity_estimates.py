"""What both stages offer once every entity has its own coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.checks.verdict import DOMINANCE
from dcpanel.engine.covariance.student import critical, two_sided
from dcpanel.errors import DcpanelError, warn
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.solution import Solution
from dcpanel.hypothesis import HypothesisTest
from dcpanel.panel.problem import INTERCEPT
from dcpanel.panel.terms.scope import caller_scope
from dcpanel.report import plots
from dcpanel.report.cells import Cell, Number, Style
from dcpanel.report.table import Table
from dcpanel.results.base import in_brief
from dcpanel.results.estimates import Estimates
from dcpanel.results.group_estimates import GroupEstimates
from dcpanel.results.membership import read_characteristics, read_entity_weights, read_groups
from dcpanel.results.shrinkage.own_slopes import OwnSlopes, noisy_terms
from dcpanel.results.shrinkage.results import Shrunk
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.validation import check_between, check_choice, check_flag, check_names
from dcpanel.support.wording import arg, call, listing, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dcpanel.support.arrays import FloatArray

_AVERAGES = {"mean": "mean", "median": "median", "trimmed": "trimmed mean", "robust": "robust mean"}
_PER_SD = "per standard deviation"


class EntityEstimates(Estimates):
    """Estimates that summarize one set of coefficients per entity."""

    _exposures: Exposures
    _solution: Solution | None = None  # of Stage 1
    _subject = "exposures"

    @property
    def entity_params(self) -> pd.DataFrame:
        """Entities by terms; NaN where an entity's data cannot identify a coefficient."""
        return self._exposures.frame(self._exposures.params)

    @property
    def entity_std_errors(self) -> pd.DataFrame:
        """The standard errors of `entity_params`.

        They allow for the factors and for autocorrelation. With `vcov="mean_group"`, as under
        `preset="paper"`, they are robust to heteroskedasticity alone.
        """
        return self._exposures.frame(self._exposures.std_errors)

    def entity_table(self, **options: Any) -> Table:
        """Make a table of each entity's own coefficients.

        Parameters
        ----------
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        Table
            Each coefficient stands over its standard error.
        """
        cautions = in_brief(self._cautions(), True, f"See {call('.check()')}.")
        return entity_table(self._varying_exposures(), cautions).styled(**options)

    def mean_group(
        self,
        by: Any = None,
        *,
        average: str = "mean",
        trim: float = 0.1,
        weights: Any = None,
        per_sd: bool = False,
        tails: int = 2,
    ) -> GroupEstimates:
        """Average the entities' coefficients, overall and by group.

        Parameters
        ----------
        by
            Column names, or a Series, dict or frame keyed by entity. Without it, the only group
            is `All`.
        average
            "mean", "median", "robust" (Stata's rreg), or "trimmed".
        trim
            The share of the entities that "trimmed" cuts from each end.
        weights
            For a weighted mean: a column's name, or a Series or dict keyed by entity.
        per_sd
            Measure each effect per standard deviation of the entity's own regressor.
        tails
            1 gives the one-tailed p-values and stars of the source paper.

        Returns
        -------
        GroupEstimates
            It holds each group's averages, and the tests of their `differences`.
        """
        check_choice("average", average, _AVERAGES)
        check_choice("tails", tails, (1, 2))
        check_between("trim", trim, -1e-12, 0.5)
        exposures = self._varying_exposures()
        # Who dominates depends on the group and the average, so the groups find that anew.
        notes = Notes(finding for finding in self._cautions() if finding.check != DOMINANCE)
        how, provenance = _AVERAGES[average], self._provenance
        importance: FloatArray = np.ones(len(exposures.counts))
        if weights is not None:
            if average != "mean":
                raise DcpanelError(
                    f"weights go with {arg(average='mean')}, not {average!r}. Drop one."
                )
            importance = read_entity_weights(weights, exposures.attributes)
            how = "weighted mean"
        title = f"{'Mean Group' if how == 'mean' else how.capitalize()} {self._subject}"
        check_flag("per_sd", per_sd)
        if per_sd:
            exposures = _per_deviation(exposures)
            how, title = f"{how} {_PER_SD}", f"{title} {_PER_SD}"
            slopes = provenance.estimands_for(exposures.terms).items()
            provenance = provenance.measuring({n: replace(e, measure=_PER_SD) for n, e in slopes})
        if exposures.two_way:
            notes.add("Standard errors are two-way.")
        if average == "trimmed":
            notes.add(f"For each term, {100 * trim:g}% of the entities are cut from each end.")
        groups = read_groups(by, exposures.attributes, notes)
        settings = {**self._settings, "Average": how}
        return GroupEstimates(
            exposures,
            groups,
            importance,
            average,
            trim,
            title=title,
            notes=notes,
            tails=tails,
            settings=settings,
            provenance=provenance,
            verdict=self._verdict,
            solution=None if per_sd else self._for_long_runs(),
        )

    def _for_long_runs(self) -> Solution | None:
        """The fit, if these are its own coefficients."""
        return None

    def shrink(self, by: Any = None) -> Shrunk:
        """Give each entity's best estimate, which also learns from the other entities.

        An entity's own estimates are often mostly noise. Each is pulled towards the others as far
        as it is noisy, which predicts much better.

        Parameters
        ----------
        by
            The characteristics whose prediction each entity is pulled towards. Give the right
            side of a formula in columns that never change within an entity, such as
            `"stable + log(size)"`. Or give a Series or frame that is keyed by entity, or a list of
            any of these. By default all entities are pulled towards one mean.

        Returns
        -------
        Shrunk
            Its `entity_params` are the estimates, and printing it shows how much they differ.

        Examples
        --------
        >>> data = dc.datasets.french().query("month >= '2012'")
        >>> res = dc.fit("excess ~ market(MktRF)", data, entity="portfolio", time="month")
        >>> res.shrink(by="sort").entity_params.shape
        (30, 2)
        """
        slopes, exposures, notes = self._own_slopes, self._exposures, Notes()
        characteristics = read_characteristics(by, exposures.attributes, caller_scope(), notes)
        return Shrunk(slopes, exposures, characteristics, notes, self._biases, self._solution)

    def influence(self) -> pd.DataFrame:
        """Measure how far each entity moves each mean.

        Returns
        -------
        DataFrame
            By entity and term, it has the mean with that entity minus the mean without it.
        """
        exposures = self._varying_exposures()
        params = exposures.frame(exposures.averaged)
        return (params - params.mean()) / (params.count() - 1)

    def zero_test(self, term: str) -> HypothesisTest:
        """Test that a coefficient is zero in every entity.

        A mean can be zero because positive and negative coefficients cancel. This test sums the
        entities' squared t ratios, so they do not. Its `pval` comes from a seeded bootstrap, and is
        at least 0.001. It allows for dependent entities, autocorrelated errors, and more entities
        than periods. A pooled coefficient just gets its usual t test.

        Parameters
        ----------
        term
            The coefficient's name. On Stage 1's "Intercept" this is the joint test of alphas.

        Returns
        -------
        HypothesisTest
            A small `pval` says that at least one entity's coefficient is not zero.

        References
        ----------
        - For the classical test of alphas: Gibbons, Ross and Shanken (1989), Econometrica.

        Examples
        --------
        >>> data = dc.datasets.french()
        >>> capm = dc.fit("excess ~ market(MktRF)", data, entity="portfolio", time="month")
        >>> capm.zero_test("Intercept").pval
        0.002
        """
        test = self._zero_test(self._one_term(term))
        if failed := [check.name for check in self._verdict.biases() if not test.reason]:
            warn(
                f"This test may mislead, as these checks failed: {listing(failed)}. See "
                f"{call('.check()')}."
            )
        return test

    def plot_exposures(self, term: str, by: Any = None, ax: Axes | None = None) -> Axes:
        """Draw each entity's coefficient with its 95% interval, and the group means.

        Parameters
        ----------
        term
            The coefficient's name.
        by
            Groups, as for `mean_group`. Of several groupings, only the first is drawn.
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that hold the plot.
        """
        means, exposures = self.mean_group(by), self._varying_exposures()
        check_names([term], exposures.terms, "There is no term")
        everyone, *groups = read_groups(by, exposures.attributes, Notes(quiet=True))
        # With several groupings, only the first can be drawn without repeating entities.
        shown = [group for group in groups if group.family == 0] or [everyone]
        params = self.entity_params[term]
        parts = {g.label: (params[g.members], means[g.label].tidy().loc[term]) for g in shown}
        margins = exposures.frame(exposures.std_errors * critical(exposures.df))[term]
        return plots.plot_exposures(
            term, parts, margins, self._is_exposed(term), term in self._noisy_terms, ax
        )

    @cached_property
    def _own_slopes(self) -> OwnSlopes:
        raise DcpanelError("These estimates are derived from a fit. Call shrink() on the fit.")

    @cached_property
    def _noisy_terms(self) -> list[str]:
        try:
            slopes = self._own_slopes
        except DcpanelError:
            return []
        noisy = noisy_terms(slopes)
        return [term for term in self._exposures.terms if term in noisy]

    def _biases(self) -> list[Finding]:
        """The cautions that hold of each entity's estimates, and not only of their mean."""
        failed = {check.name for check in self._verdict.biases()}
        return [each for each in self._cautions() if each.check in failed or not each.check]

    def _one_term(self, term: str) -> str:
        """The name that a user gave, checked and without any backticks."""
        if not isinstance(term, str):
            raise DcpanelError(f"Give the name of one term, not {term!r}.")
        if term not in self._exposures.terms:
            term = term.strip("`")
        check_names([term], self._exposures.terms, "There is no term")
        return term

    def _is_exposed(self, term: str) -> pd.Series | None:
        """By entity, whether its coefficient is clearly not zero, if that is worked out."""
        return None

    def _zero_test(self, term: str) -> HypothesisTest:
        raise DcpanelError(
            "These estimates are derived from a fit. Call zero_test() on the fit's own terms."
        )

    def _varying_exposures(self) -> Exposures:
        return self._exposures

    def __maketables_stat__(self, key: str) -> float | None:
        return {"N": self.nobs, "n_entities": self.n_entities}.get(key)


def _per_deviation(exposures: Exposures) -> Exposures:
    if np.isnan(exposures.deviations).all():
        raise DcpanelError("per_sd=True is for the slopes of a Mean Group fit. Drop it.")
    if INTERCEPT not in exposures.terms:
        raise DcpanelError("per_sd=True needs entity intercepts. Remove - 1 from the formula.")
    deviations = exposures.deviations[:, :-1]
    gradient = np.eye(len(exposures.terms))[:-1] * deviations[..., None]
    return exposures.mapped(exposures.terms[:-1], gradient, lambda b: b[:, :-1] * deviations)


def entity_table(exposures: Exposures, cautions: Sequence[Finding]) -> Table:
    params, errors = exposures.params, exposures.std_errors
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = two_sided(params / errors, exposures.df)
    entities = exposures.attributes.entities
    rows: list[list[Cell]] = []
    for k, entity in enumerate(entities):
        estimates = (Number(b, pvalue=p) for b, p in zip(params[k], pvalues[k], strict=True))
        rows.append([show(entity), *estimates, Number(exposures.counts[k], "count")])
        rows.append(["", *(Number(error, "error") for error in errors[k]), ""])
    index = pd.MultiIndex.from_product([entities, exposures.terms], names=[entities.name, "term"])
    columns = {"estimate": params, "std_error": errors, "pvalue": pvalues, "df": exposures.df}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    return Table(
        "Each entity's coefficients",
        [str(entities.name), *exposures.terms, "Periods"],
        rows,
        frame.reset_index(allow_duplicates=True),
        notes=[exposures.about_own_errors, *cautions],
        style=Style(digits=3, stars=True),
        terms_across=1,
    )
