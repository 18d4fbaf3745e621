"""What every selector is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from dcpanel.engine.factors.extraction import FactorRule, extract_factors
from dcpanel.engine.linalg import norms, orthonormalize, project_out, reciprocal
from dcpanel.support.arrays import FloatArray, IntArray

_MOSTLY = 0.5  # of a series' variance


@dataclass(frozen=True)
class Unaggregated:
    """The leading component on the panel's own periods, and what it can be regressed on there."""

    component: FloatArray  # (periods of the panel,)
    market: FloatArray  # (K, periods of the panel)
    rows: IntArray  # the proxies' period that each of the panel's falls in
    candidates: FloatArray  # (n, T), as given and so not net of the market terms

    def slow_market(self) -> FloatArray:
        """The mixes (k, T) of the market terms that vary mostly between the proxies' periods.

        Stage 1 has all but removed these from the aggregated residuals too.
        """
        sizes = np.bincount(self.rows)
        basis = orthonormalize(unit_series(self.market)[None])[0]
        sums = period_sums(basis, self.rows)
        shares, mixes = np.linalg.eigh((sums / sizes) @ sums.T)
        return mixes[:, shares > _MOSTLY].T @ sums / sizes

    def at(self, periods: IntArray) -> Unaggregated:
        sizes = np.bincount(self.rows)
        members = np.split(np.argsort(self.rows, kind="stable"), np.cumsum(sizes)[:-1])
        taken = np.concatenate([members[period] for period in periods])
        rows = np.repeat(np.arange(len(periods)), sizes[periods])
        return Unaggregated(
            self.component[taken], self.market[:, taken], rows, self.candidates[:, periods]
        )


@dataclass(frozen=True)
class Evidence:
    """Series on the proxies' periods."""

    resids: FloatArray  # (N, T), NaN where missing
    components: FloatArray  # (k, T)
    candidates: FloatArray  # (n, T)
    forced: tuple[int, ...] = ()
    unaggregated: Unaggregated | None = None  # if the residuals come from a fit

    def at(self, periods: IntArray) -> Evidence:
        """The evidence in some of the `periods`."""
        return Evidence(
            resids=self.resids[:, periods],
            components=self.components[:, periods],
            candidates=self.candidates[:, periods],
            forced=self.forced,
            unaggregated=self.unaggregated.at(periods) if self.unaggregated else None,
        )

    def slow_market(self) -> FloatArray:
        return self.unaggregated.slow_market() if self.unaggregated else self.candidates[:0]

    def centered_resids(self) -> FloatArray:
        """Each entity's residuals less their mean, with zeros where they are missing."""
        observed = np.isfinite(self.resids)
        means = np.nansum(self.resids, axis=1) * reciprocal(observed.sum(axis=1))
        return np.nan_to_num(self.resids) - observed * means[:, None]


class PathEntry(NamedTuple):
    """One step of a selection. It is "forced", "added", "stopped", "dropped" or "passed over"."""

    proxy: int
    action: str
    statistic: float = np.nan
    critical: float = np.nan
    pvalue: float = np.nan
    component: int | None = None
    test: str | None = None  # the one that decided, if the selector has several


@dataclass
class Choice:
    """The chosen candidates in order of entry, and the path to them."""

    chosen: list[int] = field(default_factory=list)
    path: list[PathEntry] = field(default_factory=list)
    ran_out: bool = False  # whether the periods ran out before the stopping rule was met

    @classmethod
    def starting_with(cls, forced: tuple[int, ...]) -> Choice:
        return cls(list(forced), [PathEntry(proxy, "forced") for proxy in forced])


@dataclass(frozen=True)
class Selector:
    """A selection method. The fields of a subclass are its options."""

    description: ClassVar[str]
    legend: ClassVar[str]
    work: ClassVar[str] = ""  # for `explain()` to cite
    is_slow: ClassVar[bool] = False  # too slow for a check to run it on resamples

    @property
    def components_needed(self) -> int | None:
        """How many leading components it wants in `Evidence`; None for the estimated number."""
        return 1

    def __call__(self, evidence: Evidence) -> Choice:
        raise NotImplementedError


@dataclass(frozen=True)
class Fixed(Selector):
    description = "none (fixed list)"
    legend = "All candidates are used."

    def __call__(self, evidence: Evidence) -> Choice:
        return Choice(list(range(len(evidence.candidates))))


def leading_components(resids: FloatArray, count: int | None) -> tuple[FloatArray, float]:
    """Components (k, T) of `resids` (N, T), and the first one's share of the variance.

    Each has unit mean square and moves with the cross-sectional mean residual.
    """
    observed = np.isfinite(resids)
    values = np.nan_to_num(resids)
    gaps = None if observed.all() else observed
    rule = FactorRule(factors=count)
    factors = extract_factors(values[:, None], gaps, rule).warn_unless_settled()
    mean = values.sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    signs = np.where(factors.vectors @ mean < 0, -1.0, 1.0)
    components = factors.vectors * signs[:, None] * np.sqrt(resids.shape[1])
    # Over the observed cells. With none missing, this is the eigenvalue over the sum of all.
    explained = (values @ components[0]) ** 2 @ reciprocal(observed @ components[0] ** 2)
    return components, float(explained / np.sum(values**2))


def unit_series(series: FloatArray) -> FloatArray:
    """`series` (..., T), centered and of unit length; zero if constant."""
    centered = series - series.mean(axis=-1, keepdims=True)
    length = norms(centered)
    return centered * reciprocal(length * (length > 1e-12 * norms(series)))[..., None]


def net_of(controls: FloatArray, series: FloatArray) -> FloatArray:
    """The residuals of `series` on an intercept and the `controls`, of unit length."""
    varying = unit_series(controls)
    basis = orthonormalize(varying[None, varying.any(axis=1)])[0]
    return unit_series(project_out(basis, series))


def period_sums(series: FloatArray, rows: IntArray) -> FloatArray:
    """(n, T): the sums of each of `series` over the proxies' periods, which `rows` gives."""
    return np.array([np.bincount(rows, each) for each in series], float).reshape(-1, rows.max() + 1)
