"""What `shrink` returns, with each entity's variance split into the paper's layers of risk."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.engine.covariance.student import critical
from dcpanel.engine.dependence import clear_factors
from dcpanel.engine.linalg import norms, orthonormalize, products, project_out, reciprocal, stack
from dcpanel.errors import DcpanelError
from dcpanel.estimators.exposures import Exposures, term_index
from dcpanel.estimators.solution import Solution
from dcpanel.io.frames import as_frame
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.panel.terms.scope import caller_scope
from dcpanel.report import plots
from dcpanel.report.layouts import side_by_side
from dcpanel.report.table import Table, frame_table
from dcpanel.results.base import Result
from dcpanel.results.estimates import tidy_frame
from dcpanel.results.membership import read_groups
from dcpanel.results.predict import NewData, with_coefficients
from dcpanel.results.shrinkage.own_slopes import OwnSlopes, pulled_by_weak_instruments, shrunk
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.validation import check_flag, check_names
from dcpanel.support.wording import as_python

if TYPE_CHECKING:
    from matplotlib.axes import Axes


LAYERS = ["own", "market", "common", "idiosyncratic"]


class Shrunk(Result):
    """Each entity's best estimate: its own, pulled towards the others' as far as it is noisy.

    Attributes
    ----------
    entity_params, entity_std_errors
        Frames of entities by terms. Each intercept is the one that fits the entity's means.
    heterogeneity
        By term, the `observed_sd` of the own estimates, the `true_sd` of the true exposures around
        what any characteristics predict, and the `reliability`, which is the median weight on an
        entity's own estimate.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    variance_shares : See where each entity's risk comes from.

    References
    ----------
    - Swamy (1970), Econometrica.

    Examples
    --------
    >>> data = dc.datasets.french().query("month >= '2012'")
    >>> res = dc.fit("excess ~ market(MktRF)", data, entity="portfolio", time="month")
    >>> res.shrink().heterogeneity.columns.tolist()
    ['observed_sd', 'true_sd', 'reliability']
    """

    _df: Any = np.inf  # of the determinants

    def __init__(
        self,
        slopes: OwnSlopes,
        exposures: Exposures,
        characteristics: pd.DataFrame,
        notes: Notes,
        cautions_of_fit: Callable[[], list[Finding]],
        solution: Solution | None,
    ) -> None:
        """`solution` is that of Stage 1, if these are its exposures."""
        found = shrunk(slopes, characteristics, notes)
        self._coefficients = slopes.coefficients(found.params)
        self._exposures, self._solution = exposures, solution
        self._cautions_of_fit = cautions_of_fit

        params, variances = exposures.params.copy(), exposures.std_errors**2
        places = [exposures.terms.index(term) for term in slopes.terms]
        params[:, places], variances[:, places] = found.params, found.cov.diagonal(0, 1, 2)
        if INTERCEPT in exposures.terms:
            params[:, -1] = self._coefficients[:, -1]
            variances[:, -1] = slopes.intercept_variances(found.cov)
        self.entity_params = exposures.frame(params)
        self.entity_std_errors = exposures.frame(np.sqrt(variances))

        order = np.argsort(places)
        terms = term_index([slopes.terms[k] for k in order])
        spreads = {
            "observed_sd": np.nanstd(slopes.params, axis=0, ddof=1)[order],
            "true_sd": np.sqrt(found.variances)[order],
            "reliability": found.reliability[order],
        }
        self.heterogeneity = pd.DataFrame(spreads, terms)
        self._characteristics = list(characteristics.columns)
        self._determinants = found.determinants[order], found.determinant_errors[order]
        self._df = found.determinant_df[order].ravel()
        if solution is not None:
            notes.extend(pulled_by_weak_instruments(solution, slopes.terms, found.params))
        self._set_findings(notes)

    @property
    def determinants(self) -> pd.DataFrame:
        """The regression of the true exposures on the characteristics.

        It is indexed by (term, characteristic), and has the columns of a fit's `tidy()`. Its
        standard errors allow for the errors that entities share.
        """
        names = pd.Index(self._characteristics, name="characteristic")
        estimates, errors = (each.ravel() for each in self._determinants)
        return tidy_frame(
            estimates, errors, self._df, _pairs(self.heterogeneity.index, names), 0.95
        )

    @property
    def identified(self) -> pd.DataFrame:
        """Entities by terms: false where an entity has no estimate of its own, but its peers'."""
        return self._exposures.frame(np.isfinite(self._exposures.params))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give one row for each entity and term.

        Parameters
        ----------
        level
            The confidence level of `lower` and `upper`.

        Returns
        -------
        DataFrame
            It has the entity, `term`, the columns of a fit's `tidy()`, the entity's `own`
            estimate, and `identified`.
        """
        index = _pairs(self.entity_params.index, self.entity_params.columns)
        params, errors = (
            f.to_numpy().ravel() for f in (self.entity_params, self.entity_std_errors)
        )
        own = self._exposures.params.ravel()
        frame = tidy_frame(params, errors, np.inf, index, level).assign(
            own=own, identified=np.isfinite(own)
        )
        return frame.reset_index(allow_duplicates=True)

    @property
    def call(self) -> str:
        """The fit's formula, which is all the text that `predict` can run. Stage 2 has none."""
        return "" if self._solution is None else as_python(self._solution.problem.formula.text)

    def _columns_used(self) -> list[str]:
        return [] if self._solution is None else self._solution.problem.learned.columns

    def predict(self, data: Any = None, *, residuals: bool = False) -> pd.Series:
        """Predict the outcome with the shrunk exposures, and without the latent factors.

        Parameters
        ----------
        data
            As for a fit's `predict`. By default they are the rows of the fit. An entity that the
            fit did not see gets the mean of the shrunk exposures.
        residuals
            Give the outcome less its prediction.

        Returns
        -------
        Series
            It has the index of `data`, or else (entity, time).
        """
        check_flag("residuals", residuals)
        solution = with_coefficients(self._stage_1("predict"), self._coefficients)
        if data is not None:
            new = NewData(solution, as_frame(data, "data"), caller_scope(), not residuals)
            return new.residuals() if residuals else new.predictions()
        problem, design = solution.problem, solution.design
        own, market = np.split(self._coefficients[:, None, :-1], [design.own.count], axis=2)
        parts = [
            design.center(design.outcome, block).values
            - own[block.entities] @ design.center(design.own, block).values
            - market[block.entities] @ design.center(design.market, block).values
            for block in design.blocks()
        ]
        resids = design.by_cell([part[:, 0] for part in parts])
        if residuals:
            return problem.as_series(resids, "residual")
        return problem.as_series(design.outcome.read()[:, 0] - resids, "fitted")

    def variance_shares(self, by: Any = None, wide: Any = None) -> pd.DataFrame:
        """Split each entity's variance into its own terms, the market, common factors and the rest.

        Parameters
        ----------
        by
            Groups as for `mean_group`. A group's shares are the means of its entities' shares.
        wide
            The results of the fit's `economy_wide`, to see how much its proxies explain.

        Returns
        -------
        DataFrame
            Entities or groups by `own`, `market`, `common` and `idiosyncratic`, which sum to one.
            With `wide`, the column `proxies` has their part of `common`.

        References
        ----------
        - Klein and Chow (2013), Quarterly Review of Economics and Finance.
        """
        problem, attributes = self._stage_1("variance_shares").problem, self._exposures.attributes
        layers = _layers(problem, self._coefficients[:, :-1])
        shares = pd.DataFrame(_shares(layers), attributes.entities, LAYERS)
        if wide is not None:
            if not hasattr(wide, "_proxies_by_period"):
                kind = type(wide).__name__
                raise DcpanelError(f"wide takes the results of economy_wide(), not {kind}.")
            covered, proxies = wide._proxies_by_period(problem.times)
            market, observed = problem.design.market.read()[0], problem.design.observed
            shares["proxies"] = shares.common * _explained_by(
                proxies, market[:, covered], layers[:, 2, covered], observed[:, covered]
            )
        if by is None:
            return shares
        groups = read_groups(by, attributes, Notes())
        means = {group.label: shares[group.members].mean() for group in groups}
        return pd.DataFrame(means).T.rename_axis("group")

    def plot_variance_shares(
        self, by: Any = None, wide: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Draw `variance_shares` as one stacked bar for each entity or group.

        Parameters
        ----------
        by, wide
            As for `variance_shares`.
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that it drew on.
        """
        shares = self.variance_shares(by, wide)
        if by is None:
            shares = shares.sort_values("idiosyncratic")
        return plots.plot_variance_shares(shares, ax)

    def plot_exposures(self, term: str, by: Any = None, ax: Axes | None = None) -> Axes:
        """Draw each entity's shrunk exposure with its 95% interval, beside its own estimate.

        Parameters
        ----------
        term
            The name of the term.
        by
            Groups as for `mean_group`. The first grouping is drawn.
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that it drew on.
        """
        check_names([term], self._exposures.terms, "There is no term")
        everyone, *groups = read_groups(by, self._exposures.attributes, Notes())
        shown = [group for group in groups if group.family == 0] or [everyone]
        parts = {group.label: self.entity_params[term][group.members] for group in shown}
        own = self._exposures.frame(self._exposures.params)[term]
        return plots.plot_shrunk(
            term, parts, self.entity_std_errors[term] * critical(np.inf), own, ax
        )

    def _stage_1(self, method: str) -> Solution:
        if self._solution is None:
            raise DcpanelError(
                f"{method} needs the outcome and its regressors, which Stage 2 does not have. "
                "Call it on Stage 1's shrink(), as in res.shrink().variance_shares(wide=wide)."
            )
        return self._solution

    def _table(self) -> Table:
        legend = (
            "true_sd is what is left of observed_sd without the sampling error, and 0 means too "
            "small to detect. reliability is the median weight on an entity's own estimate."
        )
        more, names = [], self._characteristics
        if len(names) > 1:
            legend += " Both are for the differences that the characteristics do not predict."
            columns = {name: self.determinants.xs(name, level=1) for name in names}
            title, terms = (
                "How the exposures vary with the characteristics",
                self.heterogeneity.index,
            )
            more.append(side_by_side(title, columns, list(terms), "characteristic"))
        notes = [legend, *self._footnotes()]
        shown = self.heterogeneity.assign(mean=self.entity_params.mean())
        return frame_table(
            f"Shrunk exposures of {len(self.entity_params):,} entities",
            shown[["mean", *self.heterogeneity.columns]],
            {"reliability": "probability"},
            notes=notes,
            more=more,
        )


def _pairs(first: pd.Index, second: pd.Index) -> pd.MultiIndex:
    codes = np.indices((len(first), len(second))).reshape(2, -1)
    return pd.MultiIndex(
        [first, second], codes, names=[first.name, second.name], verify_integrity=False
    )


def _layers(problem: Problem, slopes: FloatArray) -> FloatArray:
    """Four centered series (N, 4, T) that sum to the outcome. `slopes` are in the engine's order.

    Whatever all entities share and no market term explains is common. That includes period
    effects, and the process of Augmented Mean Group.
    """
    design, count = problem.design.with_period_effects(), problem.design.own.count
    is_typed = ~np.isin(problem.market_names, problem.supplied)
    own = slopes[:, None, :count] @ design.own.read()
    market = (slopes[:, None, count:] * is_typed) @ design.market.read()
    series = _centered(stack(own, market, design.outcome.read() - own - market), design.observed)
    factors = clear_factors(series[:, 2], design)
    basis = orthonormalize(_centered(factors[None], design.observed))
    rest = project_out(basis, series[:, 2:])
    return stack(series[:, :2], series[:, 2:] - rest, rest)


def _shares(series: FloatArray) -> FloatArray:
    """Each layer's share (N, 4) of the variance of their sum.

    Layers that correlate are first made orthogonal in the way that changes them least, and favours
    none (Klein and Chow 2013). So no share is negative, and they sum to one.
    """
    values, vectors = np.linalg.eigh(products(series))
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2)
    parts = root.sum(axis=2) ** 2
    totals = parts.sum(axis=1, keepdims=True)
    return np.where(totals > 0, parts * reciprocal(totals), np.nan)


def _explained_by(
    proxies: FloatArray, market: FloatArray, common: FloatArray, observed: BoolArray
) -> FloatArray:
    """How much (N,) of each `common` series the `proxies` explain, beyond the `market` terms."""
    series = _centered(common[:, None], observed)
    basis = orthonormalize(_centered(np.vstack([market, proxies])[None], observed))
    fitted = series - project_out(basis[:, len(market) :], series)
    return (norms(fitted) * reciprocal(norms(series)))[:, 0] ** 2


def _centered(series: FloatArray, observed: BoolArray) -> FloatArray:
    present = observed[:, None]
    means = (series * present).sum(axis=2, keepdims=True) * reciprocal(
        present.sum(2, keepdims=True)
    )
    return (series - means) * present
