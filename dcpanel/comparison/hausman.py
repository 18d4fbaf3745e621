"""Hausman's test of two estimators against each other."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.checks.verdict import Verdict
from dcpanel.comparison.foreign import is_foreign
from dcpanel.engine.covariance.standard_errors import (
    CLASSICAL,
    DRISCOLL_KRAAY,
    MEAN_GROUP,
    ONE_WAY,
    TWO_WAY,
)
from dcpanel.engine.effects import is_nested
from dcpanel.errors import DcpanelError, warn
from dcpanel.estimators.method import FIXED
from dcpanel.estimators.random_effects import Mundlak
from dcpanel.fitted import FitResults
from dcpanel.hypothesis import HypothesisTest, figures_of
from dcpanel.panel.meaning.estimands import shared_labels
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import INTERCEPT
from dcpanel.report.table import frame_table
from dcpanel.results.estimates import Estimates
from dcpanel.results.provenance import RowsUsed
from dcpanel.support.wording import listing

_NEGLIGIBLE = 1e-8  # a difference of variances, as a share of the first fit's


@dataclass(frozen=True, repr=False)
class HausmanTest(HypothesisTest):
    """A test that prints the estimates that it compared.

    Attributes
    ----------
    name, null, stat, df, df_denom, pval, reason, symbol
        As in `HypothesisTest`.
    """

    _compared: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)
    _title: str = ""

    def tidy(self) -> pd.DataFrame:
        """Give the estimates that were compared.

        Returns
        -------
        DataFrame
            Each term has both estimates, their standard errors and their difference.
        """
        return self._compared.copy()

    def __repr__(self) -> str:
        shown = self._compared.set_axis(
            ["Consistent", "Std. err.", "Efficient", "Std. err. ", "Difference"], axis=1
        )
        return f"{frame_table(self._title, shown.rename_axis(None))}\n{super().__repr__()}"


def hausman(consistent: Estimates, efficient: Estimates) -> HausmanTest:
    """Test whether two estimators agree on the slopes that they share.

    Both must explain the same outcome on the same rows. If either holds long-run effects, as Pooled
    Mean Group does, the test is on those. A Mean Group fit then supplies the mean of its entities'
    long runs.

    Fixed effects against random effects gets the classical test only if both fits have classical
    standard errors. Otherwise it gets the regression form, with the fits' kind of errors.

    Parameters
    ----------
    consistent
        The fit that holds whether or not the null is true.
    efficient
        The fit that is more precise, but holds only under the null.

    Returns
    -------
    HausmanTest
        A small `pval` speaks against `efficient`. Its `tidy()` has the estimates compared.

    References
    ----------
    - Hausman (1978), Econometrica.
    - The regression form: Mundlak (1978), Econometrica; Arellano (1993), Journal of Econometrics.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> own, common = (dc.fit("UNEMP ~ D.log(GSP)", states, estimator=e) for e in ("mg", "pooled"))
    >>> dc.hausman(own, common).null
    'both estimate the same D.log(GSP)'
    """
    if is_foreign(consistent) or is_foreign(efficient):
        raise DcpanelError(
            "hausman needs the data behind both fits, so it cannot take a result of linearmodels "
            'or statsmodels. Fit both here, with estimator="fe" and estimator="re".'
        )
    if not (isinstance(consistent, Estimates) and isinstance(efficient, Estimates)):
        raise DcpanelError(
            "hausman takes two results: dc.hausman(consistent, efficient). After mean_group(), "
            'pick one group, as in groups["All"].'
        )
    first_pools, second_pools = (_pools_the_long_run(fit) for fit in (consistent, efficient))
    if first_pools and not second_pools:
        raise DcpanelError("Pooled Mean Group is the efficient estimator. Give it second.")
    is_long_run = bool(consistent._has_long_run or efficient._has_long_run)
    rows = [fit._provenance.rows for fit in (consistent, efficient)]
    if rows[0] is not None and rows[1] is not None:
        _check_outcomes(rows[0], rows[1], is_long_run)
    regression = _against_fixed_effects(consistent, efficient)
    obstacle = None if regression else _other_sample(consistent, efficient)
    if is_long_run:
        consistent, efficient = _long_runs(consistent, efficient)
    first, second = _shared_slopes(consistent, efficient, regression and regression[0].terms)

    compared = pd.DataFrame(
        {
            "consistent": consistent.params[first].to_numpy(),
            "consistent_std_error": consistent.std_errors[first].to_numpy(),
            "efficient": efficient.params[second].to_numpy(),
            "efficient_std_error": efficient.std_errors[second].to_numpy(),
        },
        pd.Index(first, name="term"),
    )
    compared["difference"] = compared.consistent - compared.efficient
    subject = f"long-run effect of {listing(first)}" if is_long_run else listing(first)
    title = "Long-run effects compared" if is_long_run else "Estimates compared"
    test = HausmanTest(
        "Hausman test", f"both estimate the same {subject}", _compared=compared, _title=title
    )
    if obstacle:
        return replace(test, reason=obstacle)
    if regression and not regression[1]:
        return _in_regression_form(test, regression[0])

    unit = compared.consistent_std_error.to_numpy()
    cov = consistent.cov.loc[first, first].to_numpy() - efficient.cov.loc[second, second].to_numpy()
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    usable, reversed_ = values > _NEGLIGIBLE, values < -_NEGLIGIBLE
    if not usable.any():
        can_swap = reversed_.any() and not second_pools and _same_size(consistent, efficient)
        advice = (
            "Swap them if the second is the one that holds either way."
            if can_swap
            else "That happens with few entities. Judge the difference by the standard errors."
        )
        if regression:
            advice = 'Without vcov="classical", you get a form of the test that always exists.'
        return replace(test, reason=f"The second fit is not more precise than the first. {advice}")
    if reversed_.any():
        warn(
            "The second fit is not more precise for every combination of the slopes, so the test "
            f"uses only {usable.sum()} of {len(first)} combinations. Read it with care."
        )
    gap = compared.difference.to_numpy() / unit
    stat, df = float(np.sum((gap @ vectors[:, usable]) ** 2 / values[usable])), int(usable.sum())
    return replace(test, stat=stat, df=df, pval=float(special.chdtrc(df, stat)))


def _against_fixed_effects(
    consistent: Estimates, efficient: Estimates
) -> tuple[Mundlak, bool] | None:
    """For "ols" or "re": Mundlak's regression, and whether both fits have classical errors."""
    if not (isinstance(consistent, FitResults) and isinstance(efficient, FitResults)):
        return None
    first, second = consistent._solution, efficient._solution
    if first.estimator.effects != FIXED and second.estimator.effects == FIXED:
        raise DcpanelError("Fixed effects holds either way, so give it first: dc.hausman(fe, re).")
    if second.estimator.effects == FIXED:
        return None
    methods = first.method, second.method
    if any(each.weights or len(each.clusters) > 1 for each in methods):
        raise DcpanelError(
            "This test takes neither weights nor two kinds of clusters. Remove them."
        )
    is_classical = [each.method.vcov == CLASSICAL for each in (first, second)]
    stated = [each.design.clusters for each in (first, second) if each.design.clusters is not None]
    clusters, cells = stated[-1] if stated else None, second.design.observed
    for each in stated:
        pair = (each[cells], stated[-1][cells]) if each.shape == cells.shape else None
        if not (pair and is_nested(*pair) and is_nested(*pair[::-1])):
            raise DcpanelError("The fits have different clusters. Give both the same cluster=.")
    kinds = {first.method.errors, second.method.errors, MEAN_GROUP}
    kind = next(each for each in (DRISCOLL_KRAAY, TWO_WAY, ONE_WAY, MEAN_GROUP) if each in kinds)
    test = Mundlak.of(
        second, clusters, ONE_WAY if kind == TWO_WAY and clusters is not None else kind
    )

    slopes = pd.Series(first.params, first.problem.typed_order).reindex(test.terms)
    gaps = np.abs(slopes - test.fixed) / efficient.std_errors[test.terms]
    agrees = gaps.notna().all() if first.is_corrected else (gaps < _NEGLIGIBLE**0.5).all()
    if first.estimator.effects != FIXED or not agrees:
        raise DcpanelError(
            "The first fit is not fixed effects on the second's rows and terms. Make it from the "
            'second, as in dc.hausman(re.update(estimator="fe"), re).'
        )
    if first.is_corrected or LagStructure(second.problem).past_of_outcome:
        warn(
            "With a regressor that responds to past errors, plain fixed effects is biased too. The "
            "test rests on that, so it can reject even if the entities have no effects."
        )
    return test, all(is_classical)


def _in_regression_form(test: HausmanTest, regression: Mundlak) -> HausmanTest:
    test, df = replace(test, name="Hausman test, regression form"), len(regression.terms)
    if regression.test is None:
        return replace(test, reason=f"These standard errors cannot test {df} slopes at once.")
    return replace(test, **figures_of(regression.test))


def _pools_the_long_run(fit: Estimates) -> bool:
    return any(each.is_pooled for each in fit._estimands.values())


def _long_runs(consistent: Estimates, efficient: Estimates) -> tuple[Estimates, Estimates]:
    """Both as long-run effects."""
    if isinstance(efficient, FitResults):
        efficient = _unchecked(efficient).long_run()
    if isinstance(consistent, FitResults):
        has_own = bool(consistent._solution.varying) and not consistent._has_long_run
        consistent = _unchecked(consistent).long_run(by_entity=has_own)
    return consistent, efficient


def _shared_slopes(
    consistent: Estimates, efficient: Estimates, only: list[str] | None
) -> tuple[list[str], list[str]]:
    """The names, in either fit, of the quantities that both estimate with a standard error."""
    ours, theirs = shared_labels([fit._estimands for fit in (consistent, efficient)])
    estimands = efficient._estimands
    # Pooled Mean Group gains precision only in what it pools.
    pooled = [name for name in theirs if estimands[name].is_pooled]
    theirs = {name: theirs[name] for name in (pooled or theirs) if only is None or name in only}
    by_label = {label: name for name, label in ours.items() if consistent.std_errors[name] > 0}
    second = [
        name
        for name, label in theirs.items()
        if name != INTERCEPT and label in by_label and efficient.std_errors[name] > 0
    ]
    if not second:
        raise DcpanelError(
            "The fits share no slope with a standard error, over the same horizon and from the "
            "same base level, in the same units. Use one formula for both, and give the fits "
            "themselves."
        )
    return [by_label[theirs[name]] for name in second], second


def _check_outcomes(ours: RowsUsed, theirs: RowsUsed, is_long_run: bool) -> None:
    same_values, one, other = ours.same_values(theirs), ours.outcome, theirs.outcome
    if same_values or (one == other and same_values is None):
        return
    # y and D.y have one long run, if one model is the other's error-correction form.
    is_one_series = (one.variable, one.spatial) == (other.variable, other.spatial)
    if is_long_run and is_one_series and one != other:
        return
    if one == other:
        fact = f"The outcome {ours.outcome_label} has other values in the second fit"
    else:
        fact = (
            f"The fits explain different outcomes, {ours.outcome_label} and {theirs.outcome_label}"
        )
    raise DcpanelError(f"{fact}, so they cannot agree. Use one outcome and one data set for both.")


def _other_sample(consistent: Estimates, efficient: Estimates) -> str | None:
    """Warn if the rows differ, and give the reason if that rules the test out."""
    ours, theirs = (fit._provenance.rows for fit in (consistent, efficient))
    remedy = "Refit both with a subset that keeps only the rows that they share."
    if ours is None or theirs is None:
        if not _same_size(consistent, efficient):
            warn(f"The fits use {consistent.nobs:,} and {efficient.nobs:,} rows. {remedy}")
        return None
    sizes = f"The fits use different rows ({ours.count:,} and {theirs.count:,} of them)."
    if not ours.lie_within(theirs):
        warn(f"{sizes} The test needs one sample. {remedy}")
        return f"{sizes} {remedy}"
    if ours.count < theirs.count:  # the second can still be efficient, as it has all the data
        warn(f"{sizes} A rejection may be due to the rows that only the second has. {remedy}")
    return None


def _same_size(one: Estimates, other: Estimates) -> bool:
    def size(fit: Estimates) -> int | None:
        rows = fit._provenance.rows
        return getattr(fit, "nobs", None) if rows is None else rows.count

    return len({size(one), size(other)} - {None}) < 2


def _unchecked(fit: FitResults) -> FitResults:
    """A copy for working out numbers that are never shown with the checks, which are slow."""
    twin = copy.copy(fit)
    twin._verdict = Verdict()
    return twin
