"""Defactored instruments: steps 1 to 5 of Stage 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dcpanel.arrays import FloatArray, IntArray
from dcpanel.engine.design import Centered, Columns, Design, InstrumentArrays
from dcpanel.engine.factors import FactorRule, Factors, extract_factors, standardized
from dcpanel.engine.linalg import cross, kept, orthonormalize, project_out, stack, whiten
from dcpanel.progress import Progress
from dcpanel.storage.kinds import stored


@stored("defactoring")
@dataclass(frozen=True)
class Defactoring:
    """The factors of each set at each lag, and the F0 of the second projection."""

    by_set: tuple[tuple[Factors, ...], ...]
    second: Factors
    # The instruments net of the market terms. They are large, so only the fit that has
    # just computed them keeps them; later work on a block computes them again.
    partialled: list[Centered] = field(default_factory=list)

    def light(self) -> Defactoring:
        return replace(self, partialled=[])

    @property
    def most(self) -> int:
        """The largest number of factors that any projection removes."""
        return max([self.second.count, *(lags[0].count for lags in self.by_set)])


@dataclass(frozen=True)
class Regressions:
    """The IV problems of a block of n entities. Instruments are fully defactored."""

    outcome: Centered  # (n, 1, T)
    own: Centered  # (n, Kx, T)
    market: Centered  # (n or 1, Ky, T)
    own_instruments: Centered
    common_instruments: Centered
    factors: FloatArray  # (n or 1, R, T), orthonormal on each entity's rows

    @property
    def regressors(self) -> Centered:
        return join(self.own, self.market)

    @property
    def instruments(self) -> Centered:
        return join(self.common_instruments, self.own_instruments)

    def spare_periods(self, design: Design, block: slice) -> IntArray:
        """Each entity's periods, less its intercept and factors."""
        return design.counts[block] - design.intercept - self.factors.any(axis=2).sum(axis=1)

    def residuals(self, slopes: FloatArray) -> FloatArray:
        """Residuals (n, 1, T) at `slopes` (n, K), with the factors left in."""
        own, market = np.split(slopes[:, None, :], [self.own.values.shape[1]], axis=2)
        return self.outcome.values - own @ self.own.values - market @ self.market.values


class InstrumentBasis:
    """An orthonormal basis of each entity's instruments.

    The common ones come first, so in a balanced panel their part is computed once.
    """

    def __init__(self, problems: Regressions) -> None:
        common, own = problems.common_instruments, problems.own_instruments
        to_common = whiten(common.values, common.scale)
        self.common = to_common @ common.values
        rest = project_out(self.common, own.values)
        to_own = whiten(rest, own.scale)
        self.own = to_own @ rest
        self.kept = stack(kept(to_common), kept(to_own))  # type: ignore[arg-type]

    def coordinates(self, series: FloatArray) -> FloatArray:
        """The first-stage fit of `series` (n, K, T), as coordinates (n, K, L)."""
        return stack(cross(series, self.common), cross(series, self.own), axis=2)

    def series(self, coordinates: FloatArray) -> FloatArray:
        """The series (n, K, T) that have these coordinates."""
        common, own = np.split(coordinates, [self.common.shape[1]], axis=2)
        series = own @ self.own
        series += common @ self.common
        return series


def join(*parts: Centered) -> Centered:
    return Centered(
        stack(*(part.values for part in parts)),
        stack(*(part.means for part in parts)),
        stack(*(part.scale for part in parts)),
    )


def defactor(design: Design, progress: Progress) -> Defactoring:
    """Extract every factor that the instruments are to be cleaned of."""
    by_set: list[tuple[Factors, ...]] = []
    partialled: list[Centered] = []
    doubled: list[tuple[FloatArray, FactorRule, Factors]] = []
    for each in design.sets:
        lags = _partial_all(design, each.lags)
        sources = _partial_all(design, each.sources) if each.sources else lags
        factors, at_lag_zero = _factors_of_set(design, each, sources, progress)
        by_set.append(factors)
        partialled.extend(lags)
        if each.double_defactor and at_lag_zero.count:
            doubled.append((_prepared(design, each, sources[0]), each.rule, at_lag_zero))

    if len(doubled) > 1:
        matrices, rules, _ = zip(*doubled, strict=True)
        second = extract_factors(stack(*matrices), design.gaps, FactorRule.joint(rules))
    else:
        second = doubled[0][2] if doubled else Factors.none(design.observed.shape[1])
    return Defactoring(tuple(by_set), second, partialled)


def regressions(design: Design, defactoring: Defactoring, block: slice) -> Regressions:
    """Everything that 2SLS needs for one block of entities."""
    own, market = design.center(design.own, block), design.center(design.market, block)
    if design.averages is None:
        second = factor_basis(design, defactoring.second, block)
    else:
        # Net of the market terms, as in the paper's Remark 1: the average outcome
        # contains them, and would otherwise absorb their mean effect.
        averages = _partial(design, [design.averages], block)[0]
        second = orthonormalize(averages.values, averages.scale)

    instruments = own
    if design.sets:
        lags = [lag[block] for lag in defactoring.partialled] or _partial(
            design, [lag for each in design.sets for lag in each.lags], block
        )
        factors = [at_lag for each in defactoring.by_set for at_lag in each]
        instruments = join(
            *(
                _without(factor_basis(design, at_lag, block), lag)
                for at_lag, lag in zip(factors, lags, strict=True)
            )
        )
    return Regressions(
        outcome=design.center(design.outcome, block),
        own=own,
        market=market,
        own_instruments=_without(second, instruments),
        common_instruments=_without(second, join(market, design.center(design.market_lags, block))),
        factors=second,
    )


def factor_basis(design: Design, factors: Factors, block: slice) -> FloatArray:
    """The factors, orthonormal on each entity's own rows."""
    vectors = factors.vectors[None]
    if design.gaps is None:
        return vectors
    return orthonormalize(design.on_sample(vectors, block), np.ones(factors.count))


def _factors_of_set(
    design: Design, each: InstrumentArrays, sources: list[Centered], progress: Progress
) -> tuple[tuple[Factors, ...], Factors]:
    """The factors at each lag with the set's common count, and at lag 0 with its own."""

    def extract(source: Centered, rule: FactorRule) -> Factors:
        return extract_factors(_prepared(design, each, source), design.gaps, rule)

    chosen = [extract(source, each.rule) for source in progress.over(sources, "factors")]
    count = max(factors.count for factors in chosen)
    aligned = tuple(
        factors if factors.count == count else extract(source, each.rule.fixed(count))
        for factors, source in zip(chosen, sources, strict=True)
    )
    return aligned, chosen[0]


def _prepared(design: Design, each: InstrumentArrays, source: Centered) -> FloatArray:
    return standardized(source.values, source.scale, design.observed, each.rule.standardize)


def _without(basis: FloatArray, series: Centered) -> Centered:
    return Centered(project_out(basis, series.values), series.means, series.scale)


def _partial(design: Design, lags: Sequence[Columns], block: slice) -> list[Centered]:
    """Each of `lags`, centered and net of the contemporaneous market terms."""
    market = design.center(design.market, block)
    basis = orthonormalize(market.values, market.scale)
    return [_without(basis, design.center(lag, block)) for lag in lags]


def _partial_all(design: Design, lags: Sequence[Columns]) -> list[Centered]:
    entities, periods = design.observed.shape
    shape = (entities, lags[0].count)
    whole = [Centered(np.empty((*shape, periods)), np.empty(shape), np.empty(shape)) for _ in lags]
    for block in design.blocks():
        for target, part in zip(whole, _partial(design, lags, block), strict=True):
            target.values[block] = part.values
            target.means[block], target.scale[block] = part.means, part.scale
    return whole
