"""Each entity's coefficients, as both stages hold them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from dcpanel.engine.covariance.group_means import average
from dcpanel.engine.covariance.standard_errors import (
    MEAN_GROUP,
    Estimate,
    covariance,
    shared_errors,
)
from dcpanel.engine.covariance.student import Variances, df_of_combinations
from dcpanel.engine.covariance.two_way import Shared
from dcpanel.engine.entities import EntityFits
from dcpanel.panel.attributes import Attributes
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Finding

OwnErrors = tuple[FloatArray, FloatArray]  # covariances (N, K, K), and degrees of freedom (N, K)


@dataclass(frozen=True)
class Exposures:
    """Each entity's coefficients (N, K), and what averaging them needs."""

    terms: list[str]
    attributes: Attributes
    params: FloatArray  # NaN where not identified
    averaged: FloatArray  # the same, or with unidentified="zero" its zeros
    deviations: FloatArray  # standard deviation of each entity's own regressor
    counts: IntArray  # (N,) periods
    find_own_errors: Callable[[], OwnErrors]  # they take as long as the fit, and are seldom needed
    shared: Shared | None = None  # for two-way errors
    has_df: bool = False  # whether a mean's errors allow for the entities being few
    withheld: Sequence[str] = ()  # the terms for which no standard error would be right
    relative: Sequence[str] = ()  # those in which only differences between entities have a meaning

    @classmethod
    def of_pooled(
        cls,
        problem: Problem,
        params: FloatArray,
        cov: FloatArray,
        df: FloatArray,
        own: dict[int, FloatArray],
    ) -> Exposures:
        """Every entity has `params`, except at the positions in `own`, which have no errors."""
        counts = problem.design.counts
        by_entity, cov = np.tile(params, (len(counts), 1)), cov.copy()
        for position, values in own.items():
            by_entity[:, position] = values
            cov[position] = cov[:, position] = np.nan
        errors = np.broadcast_to(cov, (len(counts), *cov.shape)), np.tile(df, (len(counts), 1))
        unknown = np.full(by_entity.shape, np.nan)
        terms, attributes = problem.typed_order, problem.attributes
        return cls(terms, attributes, by_entity, by_entity, unknown, counts, lambda: errors)

    @cached_property
    def own_errors(self) -> OwnErrors:
        """Those of the coefficients that predict, which are zero for an omitted term."""
        return self.find_own_errors()

    @property
    def cov(self) -> FloatArray:
        """Each entity's (N, K, K), with NaN for a coefficient that has no standard error."""
        has_error = np.isfinite(self.params) & ~self._among(self.withheld)
        return np.where(has_error[:, :, None] & has_error[:, None], self.own_errors[0], np.nan)

    @property
    def std_errors(self) -> FloatArray:
        return np.sqrt(self.cov.diagonal(0, 1, 2))

    @property
    def df(self) -> FloatArray:
        return self.own_errors[1]

    @property
    def two_way(self) -> bool:
        return self.shared is not None

    def frame(self, values: FloatArray) -> pd.DataFrame:
        columns = term_index(self.terms)
        return pd.DataFrame(values, index=self.attributes.entities, columns=columns, copy=True)

    def mapped(
        self, terms: list[str], gradient: FloatArray, at: Callable[[FloatArray], FloatArray]
    ) -> Exposures:
        """Other quantities, which `at` gives from the coefficients with this gradient (n, E, K)."""
        gradient = np.nan_to_num(gradient)

        def own_errors() -> OwnErrors:
            variances = Variances(self.std_errors**2, self.df)
            cov = gradient @ np.nan_to_num(self.cov) @ gradient.swapaxes(1, 2)
            is_lost = ((gradient != 0) & np.isnan(variances.size)[:, None]).any(axis=2)
            cov[is_lost[:, :, None] | is_lost[:, None]] = np.nan
            return cov, df_of_combinations(gradient, variances)

        def using(names: Sequence[str]) -> list[str]:
            uses = gradient[..., self._among(names)].any(axis=(0, 2))
            return [terms[k] for k in np.flatnonzero(uses)]

        return replace(
            self,
            terms=terms,
            params=at(self.params),
            averaged=at(self.averaged),
            deviations=np.full((len(self.counts), len(terms)), np.nan),
            find_own_errors=own_errors,
            shared=self.shared and self.shared.mapped(gradient),
            withheld=using(self.withheld),
            relative=using(self.relative),
        )

    def only(self, terms: list[str]) -> Exposures:
        if terms == self.terms:
            return self
        take = [self.terms.index(term) for term in terms]
        fewer = self.mapped(terms, np.eye(len(self.terms))[None, take], lambda b: b[:, take])

        def own_errors() -> OwnErrors:
            return self.own_errors[0][:, take][:, :, take], self.df[:, take]

        return replace(fewer, deviations=self.deviations[:, take], find_own_errors=own_errors)

    def mean(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The Mean Group estimate, its covariance and its degrees of freedom."""
        return self.inference(average(self.averaged, np.ones(len(self.counts))))

    def inference(self, estimate: Estimate) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The same for any average of the entities, or a difference of two."""
        cov, df = covariance(estimate, self.shared, self.has_df)
        is_void = self._among(self.relative) & (np.abs(estimate.weights.sum(axis=0)) > 0.5)
        is_lost = is_void | self._among(self.withheld)
        cov[is_lost] = cov[:, is_lost] = np.nan
        return np.where(is_void, np.nan, estimate.params), cov, df

    @property
    def about_own_errors(self) -> Finding:
        """What a reader must know of the entities' own standard errors."""
        if self.two_way:
            return Finding("The standard errors allow for latent factors and autocorrelation.")
        return Finding(
            "The standard errors are robust to heteroskedasticity alone. Unlike two-way errors, "
            "they ignore autocorrelation, and with strong latent factors those of market terms "
            "are far too small."
        )

    def _among(self, names: Sequence[str]) -> BoolArray:
        return np.array([term in names for term in self.terms], bool)


def mean_of_entities(
    fits: EntityFits,
    names: list[str],
    attributes: Attributes,
    vcov: str,
    unidentified: str = "omit",
) -> Exposures:
    """`fits`, whose coefficients are `names`, ready to be averaged."""
    counts, fit = fits.design.counts, fits.mean()
    assert fit.sums is not None
    lengths = np.pad(fits.scale, ((0, 0), (0, int(fits.design.intercept))))
    return Exposures(
        terms=names,
        attributes=attributes,
        params=fits.known,
        averaged=np.where(fits.omitted, 0.0, fits.params) if unidentified == "zero" else fits.known,
        deviations=lengths / np.sqrt(counts - 1)[:, None],
        counts=counts,
        find_own_errors=lambda: fits.own_errors(vcov),
        shared=shared_errors(fit, fit.sums),
        has_df=vcov != MEAN_GROUP,
    )


def term_index(names: Sequence[str]) -> pd.Index:
    return _index(tuple(names)).view()


# pandas takes as long to make an index of text as numpy to solve a small panel.
@lru_cache(maxsize=32, typed=True)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names), name="term")
