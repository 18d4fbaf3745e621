"""Each entity's coefficients, as both stages hold them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from dcpanel.engine.covariance.few_entities import Clusters
from dcpanel.engine.covariance.few_periods import Borrowed
from dcpanel.engine.covariance.group_means import average
from dcpanel.engine.covariance.standard_errors import (
    MEAN_GROUP,
    Estimate,
    covariance,
    standard_errors,
)
from dcpanel.engine.entities import EntityFits
from dcpanel.panel.attributes import Attributes
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.findings import Finding


@dataclass(frozen=True)
class Exposures:
    """Each entity's coefficients (N, K), and what averaging them needs."""

    terms: list[str]
    attributes: Attributes
    params: FloatArray  # NaN where not identified
    averaged: FloatArray  # the same, or with unidentified="zero" its zeros
    cov: FloatArray  # (N, K, K)
    scores: FloatArray  # (N, K, B)
    deviations: FloatArray  # standard deviation of each entity's own regressor
    counts: IntArray  # (N,) periods
    borrowed: Borrowed | None = None  # beside two-way `scores`, for terms with few periods
    # Whether a mean's errors allow for few entities, and `cov` for factors and autocorrelation.
    is_corrected: bool = False

    @classmethod
    def shared(
        cls, problem: Problem, params: FloatArray, cov: FloatArray, own: dict[int, FloatArray]
    ) -> Exposures:
        """Every entity has `params`, except at the positions in `own`, which have no errors."""
        counts = problem.design.counts
        by_entity, cov = np.tile(params, (len(counts), 1)), cov.copy()
        for position, values in own.items():
            by_entity[:, position] = values
            cov[position] = cov[:, position] = np.nan
        return cls(
            terms=problem.typed_order,
            attributes=problem.attributes,
            params=by_entity,
            averaged=by_entity,
            cov=np.broadcast_to(cov, (len(counts), *cov.shape)),
            scores=np.zeros((*by_entity.shape, 0)),
            deviations=np.full(by_entity.shape, np.nan),
            counts=counts,
        )

    @property
    def frequencies(self) -> int:
        """How many frequencies two-way errors rest on; 0 if the errors are not two-way."""
        return self.scores.shape[2]

    @property
    def two_way(self) -> bool:
        return self.frequencies > 0

    @property
    def clusters(self) -> Clusters:
        """How many entities carry each term's unweighted mean."""
        return Clusters.of_a_mean(np.isfinite(self.averaged).astype(float))

    def frame(self, values: FloatArray) -> pd.DataFrame:
        columns = term_index(self.terms)
        return pd.DataFrame(values, index=self.attributes.entities, columns=columns, copy=True)

    def without(self, names: list[str]) -> Exposures:
        if not names:
            return self
        take = [k for k, term in enumerate(self.terms) if term not in names]
        parts = {
            n: getattr(self, n)[:, take] for n in ("params", "averaged", "scores", "deviations")
        }
        terms, cov = [self.terms[k] for k in take], self.cov[:, take][:, :, take]
        borrowed = self.borrowed_for(np.eye(len(self.terms))[None, take])
        return replace(self, terms=terms, cov=cov, borrowed=borrowed, **parts)

    def mean(self) -> tuple[FloatArray, FloatArray]:
        """The Mean Group estimate and its covariance."""
        mean = average(self.averaged, np.ones(len(self.counts)))
        return mean.params, self.cov_of(mean)

    def cov_of(self, mean: Estimate) -> FloatArray:
        return covariance(mean, self.scores, self.borrowed, self.is_corrected)

    @property
    def few_periods(self) -> tuple[str, ...]:
        """The terms whose two-way errors borrow from other periods."""
        return tuple(self.terms[k] for k in self.borrowed.places) if self.borrowed else ()

    @property
    def own_errors(self) -> Finding:
        """What a reader must know of the entities' own standard errors."""
        if self.is_corrected:
            return Finding("The standard errors allow for latent factors and autocorrelation.")
        return Finding(
            "The standard errors are robust to heteroskedasticity alone. Unlike two-way errors, "
            "they ignore autocorrelation, and with strong latent factors those of market terms "
            "are far too small."
        )

    def borrowed_for(self, gradient: FloatArray) -> Borrowed | None:
        """`borrowed`, for quantities with this `gradient` (N or 1, E, K) in the coefficients."""
        return self.borrowed.mapped(gradient) if self.borrowed else None


def mean_of_entities(
    fits: EntityFits,
    names: list[str],
    order: list[str],
    attributes: Attributes,
    vcov: str,
    unidentified: str = "omit",
) -> Exposures:
    """`fits`, whose coefficients are `names`, in the user's `order` and ready to be averaged."""
    take, counts = [names.index(name) for name in order], fits.design.counts
    averaged = np.where(fits.omitted, 0.0, fits.params) if unidentified == "zero" else fits.known
    errors = standard_errors(fits.mean(averaged), vcov)
    both = fits.identified[:, :, None] & fits.identified[:, None, :]
    lengths = np.c_[fits.scale, np.zeros(len(counts))][:, take]
    return Exposures(
        terms=order,
        attributes=attributes,
        params=fits.known[:, take],
        averaged=averaged[:, take],
        cov=np.where(both, fits.cov, np.nan)[:, take][:, :, take],
        scores=errors.scores[:, take],
        deviations=lengths / np.sqrt(counts - 1)[:, None],
        counts=counts,
        borrowed=errors.borrowed and errors.borrowed.mapped(np.eye(len(names))[None, take]),
        is_corrected=vcov != MEAN_GROUP,
    )


def term_index(names: Sequence[str]) -> pd.Index:
    return _index(tuple(names)).view()


# pandas takes as long to make an index of text as numpy to solve a small panel.
@lru_cache(maxsize=32, typed=True)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names), name="term")
