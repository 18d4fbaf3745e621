"""Are the entity effects related to the regressors? Mundlak's regression, as a test."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dcpanel.engine.covariance.few_entities import cautious_pvalue
from dcpanel.engine.covariance.two_way import bonferroni, joint_inflation
from dcpanel.engine.design import Columns
from dcpanel.engine.fits.random_effects import QuasiDemeaned, with_intercepts
from dcpanel.inference.solution import Solution
from dcpanel.panel.common import is_common
from dcpanel.support.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Mundlak:
    """The test of pooled least squares or random effects against fixed effects."""

    terms: list[str]  # the slopes that both estimate, and in which they can differ
    fixed: FloatArray  # their fixed-effects estimates
    stat: float  # NaN if the clusters are too few for so many terms
    cautious_pval: float  # which allows for the clusters being few
    is_largest: bool = False  # whether `stat` is the largest z, and not Wald's statistic

    @classmethod
    def of(
        cls, solution: Solution, clusters: IntArray | None = None, two_way: bool = False
    ) -> Mundlak:
        """With errors that are `two_way`, or clustered by `clusters` (N, T) or else by entity."""
        problem = solution.problem.without_absorbed()
        design, names = problem.design, list(problem.terms)
        # What all entities share has different means only through gaps, so it says nothing.
        own = design.own.read()
        differs = [not is_common(own[:, k], design.observed) for k in range(design.own.count)]
        variables = QuasiDemeaned.of(design, *with_intercepts(design), solution.statistics)
        fit, tested, fixed = variables.mundlak(np.flatnonzero(differs))
        terms, count = [names[k] for k in tested], len(tested)

        if clusters is None:
            clusters = np.indices(design.observed.shape)[0]
        groups = len(np.unique(clusters[design.observed]))
        if not 0 < count < groups or fit.freedom < 1:
            return cls(terms, fixed, np.nan, np.nan)
        # The errors take the added columns for the design's only regressors.
        added = replace(
            design,
            own=replace(design.own, values=fit.weights, periods=slice(None)),
            market=Columns.common(design.market.read()[0, :0]),
            clusters=clusters,
        )
        errors = fit.errors(added, "two_way" if two_way else "clustered")
        assert errors.clusters is not None
        stat = _wald(fit.params, errors.cov)
        if two_way and count >= errors.frequencies:
            ratios = fit.params / np.sqrt(errors.cov.diagonal())
            return cls(terms, fixed, *bonferroni(ratios, errors.frequencies), is_largest=True)
        if two_way:
            stat /= joint_inflation(count, errors.frequencies)
            return cls(terms, fixed, stat, float(special.chdtrc(count, stat)))
        hotelling = cautious_pvalue(stat, count, errors.clusters.count.min())
        widened = special.chdtrc(count, _wald(fit.params, errors.clusters.widened(errors.cov)))
        return cls(terms, fixed, stat, float(max(hotelling, widened)))


def _wald(params: FloatArray, cov: FloatArray) -> float:
    unit = np.sqrt(np.diag(cov))
    if not (unit > 0).all():
        return np.nan
    scaled = np.linalg.pinv(cov / np.outer(unit, unit), rcond=1e-12, hermitian=True)
    return float(params / unit @ scaled @ (params / unit))
