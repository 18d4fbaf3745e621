"""Coefficients with a covariance matrix, and all the inference that needs nothing more."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.checks.verdict import Check, Verdict
from dcpanel.engine.covariance.student import (
    Variances,
    critical,
    df_of_combinations,
    joint_test,
    two_sided,
)
from dcpanel.errors import DcpanelError
from dcpanel.estimators.exposures import term_index
from dcpanel.hypothesis import HypothesisTest, figures_of, read_restrictions, with_whole_terms
from dcpanel.panel.meaning.dynamics import Effect
from dcpanel.panel.meaning.estimands import Estimand
from dcpanel.report.cells import Cell
from dcpanel.report.layouts import coefficient_table
from dcpanel.report.table import Table
from dcpanel.results.base import Copied, Result
from dcpanel.results.provenance import Provenance
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding, serious
from dcpanel.support.validation import check_between
from dcpanel.support.wording import listing


class Estimates(Result):
    """Coefficients with their covariance. Tests are two-sided.

    Attributes
    ----------
    params, cov
        The estimates by term, and their covariance matrix.
    nobs, n_entities
        For one group of `mean_group` only: its numbers of rows and entities.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    summary : Make the coefficient table.
    wald_test : Test restrictions on the coefficients.

    Examples
    --------
    >>> states = dc.datasets.munnell()
    >>> res = dc.fit("log(GSP) ~ log(PC) + log(EMP)", states, entity="STATE", time="YR")
    >>> res.lincom("log(PC) + log(EMP)").params.round(2).tolist()
    [1.11]
    >>> res.wald_test("log(PC) + log(EMP) = 1").df
    1
    """

    params: Copied[pd.Series] = Copied("By term: the estimates.")
    cov: Copied[pd.DataFrame] = Copied("Terms by terms: the covariance of the estimates.")
    nobs: int
    n_entities: int
    _settings: Mapping[str, str] = MappingProxyType({})
    _provenance: Provenance = Provenance()
    _df: FloatArray | float = np.inf

    def __init__(
        self,
        names: Sequence[Any],
        params: FloatArray,
        cov: FloatArray,
        df: FloatArray | float = np.inf,
        title: str = "",
        findings: Iterable[Finding] = (),
        settings: Mapping[str, str] | None = None,
        provenance: Provenance | None = None,
        verdict: Verdict | None = None,
    ) -> None:
        index = term_index(names)
        self.params = pd.Series(params, index=index, name="estimate", dtype=float, copy=True)
        self.cov = pd.DataFrame(cov, index=index, columns=index, copy=True)
        self._set_findings(findings)
        self._df, self._title = df, title
        if settings:
            self._settings = dict(settings)
        if provenance is not None:
            self._provenance = provenance
        if verdict is not None:
            self._verdict = verdict

    @property
    def std_errors(self) -> pd.Series:
        """By term: the roots of the diagonal of `cov`."""
        variances = np.maximum(np.diag(self.cov), 0)
        return pd.Series(np.sqrt(variances), index=self.params.index, name="std_error")

    @property
    def df(self) -> pd.Series:
        """By term: the degrees of freedom of Student's distribution, or infinity for the normal."""
        return self.tidy().df

    @property
    def tstats(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.tidy().z

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, with `df` degrees of freedom, for the null that a coefficient is zero."""
        return self.tidy().pvalue

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Give each term's confidence interval.

        Parameters
        ----------
        level
            The confidence level of the intervals, between 0 and 1.

        Returns
        -------
        DataFrame
            Each term has its `lower` and `upper` end.
        """
        return self.tidy(level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give the estimates and their precision as one frame.

        Parameters
        ----------
        level
            The confidence level of the intervals, between 0 and 1.

        Returns
        -------
        DataFrame
            Each term has its `estimate`, `std_error`, `z`, `pvalue`, `lower`, `upper` and `df`.
            `z` is the t ratio.
        """
        return tidy_frame(
            self.params.to_numpy(), self.std_errors.to_numpy(), self._df, self.params.index, level
        )

    def summary(self, level: float = 0.95, **options: Any) -> Table:
        """Make the coefficient table.

        Parameters
        ----------
        level
            The confidence level of the intervals, between 0 and 1.
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        Table
            You can print it or export it.
        """
        return self._table(level).styled(**options)

    def check(self, **options: Any) -> Table:
        """Say whether these numbers can be trusted.

        The checks refit the model a few times, when they or a table are first asked for.

        Parameters
        ----------
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        Table
            It has one row for each check, the failed ones first. In its `tidy()`, `status` is
            "passed", "failed" or "not tested". The other columns are `check`, `term`, `finding`,
            `remedy`, `passed` (false only for a failure) and `update`. That is a dict of arguments
            for the fit's `update`, or None if the remedy needs your judgement.
        """
        warnings = [finding for finding in serious(self._findings) if not finding.check]
        return self._verdict.table(warnings).styled(**options)

    def wald_test(self, hypotheses: str | Sequence[str]) -> HypothesisTest:
        """Test linear restrictions on the coefficients jointly.

        Parameters
        ----------
        hypotheses
            Equations in the terms' names, as a list or as one text such as `"CMKT = 1, VLT = ILQ"`.
            A term with several coefficients, such as `"C(occupation)"`, says that all are zero.

        Returns
        -------
        HypothesisTest
            A small `pval` rejects the restrictions. `stat` is Wald's, and prints as an F statistic
            if the degrees of freedom are finite. If those are too few to test all the restrictions
            at once, `stat` is their largest t ratio, and `pval` is Bonferroni's.

        References
        ----------
        - Wald (1943), Transactions of the American Mathematical Society.
        """
        by_name = self._estimands
        equations, null = with_whole_terms(hypotheses, {str(n): e for n, e in by_name.items()})
        if absorbed := set(equations) & set(self._provenance.absorbed):
            raise DcpanelError(f"{min(absorbed)} was absorbed, so it has no coefficients to test.")
        _, weights, constants = read_restrictions(equations, list(map(str, self.params.index)))
        name, estimands = "Wald test", list(by_name.values())
        if all(estimands[k].is_long_run for k in np.nonzero(weights)[1]):
            name += " of the long run"
        distance, cov, df = self._combine(weights)
        distance -= constants
        if not np.isfinite(cov).all():
            return HypothesisTest(name, null, reason="A variance or covariance in it is not known.")
        test = joint_test(distance, cov, df, self._provenance.is_classical)
        if np.isnan(test.stat):
            reason = (
                f"These {len(distance)} restrictions contradict each other, or are more than the "
                f"{test.restrictions} that the entities or clusters can test."
            )
            return HypothesisTest(name, null, reason=reason)
        return HypothesisTest(name, null, **figures_of(test))

    def lincom(self, combinations: str | Sequence[str]) -> Estimates:
        """Estimate linear combinations of the coefficients.

        Parameters
        ----------
        combinations
            An expression in the terms' names, such as `"VLT - ILQ"`, or a list of them.

        Returns
        -------
        Estimates
            It has one coefficient for each combination, with its standard error.
        """
        names, weights, constants = read_restrictions(
            combinations, list(map(str, self.params.index))
        )
        values, cov, df = self._combine(weights)
        horizons = np.array([each.horizon for each in self._estimands.values()])
        estimands = {}
        for name, row in zip(names, weights, strict=True):
            used = set(horizons[row != 0])
            estimands[name] = Estimand(horizon=used.pop() if len(used) == 1 else None)
        title = "Linear combinations"
        return self._derived(
            names, values - constants, (cov, df), title, self._cautions(), estimands
        )

    def nlcom(self, functions: dict[str, Callable[[pd.Series], float]]) -> Estimates:
        """Estimate smooth functions of the coefficients.

        Parameters
        ----------
        functions
            A dict of names and functions of `params`, such as
            `{"ratio": lambda b: b["VLT"] / b["CMKT"]}`.

        Returns
        -------
        Estimates
            It has one coefficient for each function, with its standard error by the delta method.
        """
        title = "Nonlinear combinations (delta method)"
        return self._delta_method(functions, title, self._cautions(), {})

    @property
    def _estimands(self) -> dict[str, Estimand]:
        """What each coefficient measures, in their order."""
        return self._provenance.estimands_for(self.params.index)

    @property
    def _has_long_run(self) -> bool:
        return any(each.is_long_run for each in self._estimands.values())

    def _estimate(
        self,
        found: dict[str, Effect],
        title: str,
        notes: Iterable[Finding],
        checks: Sequence[Check] = (),
    ) -> Estimates:
        functions = {name: effect.at for name, effect in found.items()}
        estimands = {name: effect.estimand for name, effect in found.items()}
        return self._delta_method(functions, title, notes, estimands, checks)

    def _delta_method(
        self,
        functions: dict[str, Callable[[pd.Series], float]],
        title: str,
        findings: Iterable[Finding],
        estimands: Mapping[str, Estimand],
        checks: Sequence[Check] = (),
    ) -> Estimates:
        values, slopes = linearized(
            functions, self.params, np.fmax(self.params.abs(), self.std_errors)
        )
        errors = self._combine(slopes)[1:]
        return self._derived(list(functions), values, errors, title, findings, estimands, checks)

    def _derived(
        self,
        names: list[str],
        values: FloatArray,
        errors: tuple[FloatArray, FloatArray],
        title: str,
        findings: Iterable[Finding],
        estimands: Mapping[str, Estimand],
        checks: Sequence[Check] = (),
    ) -> Estimates:
        provenance = self._provenance.measuring(estimands)
        verdict = self._verdict.for_(title[0].lower() + title[1:], checks)
        return Estimates(
            names,
            values,
            *errors,
            title,
            findings,
            self._settings,
            provenance,
            verdict,
        )

    def _statistics(self) -> dict[str, Cell]:
        """The figures by which `compare` tells fits apart."""
        return {}

    def _combine(self, weights: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Values, covariance and df of `weights @ params`. A NaN spoils only rows that use it."""
        params, cov = self.params.to_numpy(), self.cov.to_numpy()
        values = np.where(weights != 0, weights * params, 0).sum(axis=1)
        combined = weights @ np.nan_to_num(cov) @ weights.T
        combined[(weights != 0) @ np.isnan(cov) @ (weights != 0).T] = np.nan
        variances = Variances(cov.diagonal(), np.broadcast_to(self._df, len(params)))
        return values, combined, df_of_combinations(weights, variances)

    def _table(self, level: float = 0.95) -> Table:
        return coefficient_table(self._title, "", self.tidy(level), level, notes=self._footnotes())

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "z": "t", "pvalue": "p"}
        return self.tidy().rename(columns=names)[list(names.values())].rename_axis("Coefficient")


def linearized(
    functions: Mapping[str, Callable[[pd.Series], float]], params: pd.Series, sizes: pd.Series
) -> tuple[FloatArray, FloatArray]:
    """The values (E,) of the `functions` of `params`, and their gradient (E, K)."""

    def at(params: pd.Series) -> FloatArray:
        try:
            return np.array([float(function(params)) for function in functions.values()])
        except (KeyError, AttributeError, TypeError) as error:
            raise DcpanelError(
                f"nlcom takes a dict of functions of the coefficients, and one failed "
                f"({error!r}). The coefficients are {listing(params.index, 20)}."
            ) from error

    steps = np.diag(1e-6 * sizes.fillna(1).replace(0, 1))
    slopes = [(at(params + step) - at(params - step)) / (2 * step.sum()) for step in steps]
    return at(params), np.transpose(slopes)


def tidy_frame(
    params: FloatArray, errors: FloatArray, df: FloatArray | float, index: pd.Index, level: float
) -> pd.DataFrame:
    check_between("level", level, 0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = params / errors
    margin = critical(df, level) * errors
    columns = {
        "estimate": params,
        "std_error": errors,
        "z": z,
        "pvalue": two_sided(z, df),
    }
    ends = {"lower": params - margin, "upper": params + margin}
    return pd.DataFrame(
        {**columns, **ends, "df": np.where(np.isnan(errors), np.nan, df)}, index, copy=True
    )
