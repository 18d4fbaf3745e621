"""Defactored instruments: steps 1 to 5 of Stage 1."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcpanel.engine.blocks import EVERYTHING, Block
from dcpanel.engine.design import Centered, Columns, Design, InstrumentArrays, join
from dcpanel.engine.factors.extraction import (
    FactorRule,
    Factors,
    extend_factors,
    extract_factors,
    standardized,
)
from dcpanel.engine.linalg import (
    RANK_TOLERANCE,
    combine,
    cross,
    kept,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    stack,
    whiten,
)
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.progress import progress

_LARGEST_MAGNIFICATION = 30  # by the whitening, beyond which instruments are nearly collinear
_LONGEST_CALENDAR = 1.2  # times the sample's periods, beyond which shared cross-products do not pay
_LEAST_LEFT = 0.01  # of a sum of squares after a projection, below which digits would cancel


@dataclass(frozen=True)
class Defactoring:
    """The factors of each set at each lag, and the F0 of the second projection."""

    by_set: tuple[tuple[Factors, ...], ...]
    second: Factors
    # The instruments net of the market terms. They are large, so only the fit that has
    # just computed them keeps them; later work on a block computes them again.
    partialled: list[Centered] = field(default_factory=list)

    @cached_property
    def first_stages(self) -> list[Any]:
        """Beside `partialled`, a panel of one block keeps that block's first stage too."""
        return []

    def light(self) -> Defactoring:
        """Without the large arrays, for a result to keep."""
        return replace(self, partialled=[])

    def with_partialled(self, design: Design) -> Defactoring:
        """The reverse of `light`, for several passes over the entities."""
        sets = (_partial_all(design, each.lags) for each in design.sets)
        return replace(self, partialled=[lag for lags in sets for lag in lags])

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
    once_defactored: Centered  # the own instruments, before `factors` are taken out too
    common_instruments: Centered
    factors: FloatArray  # (n or 1, R, T), orthonormal on each entity's rows

    @cached_property
    def own_instruments(self) -> Centered:
        return _without(self.factors, self.once_defactored)

    @property
    def regressors(self) -> Centered:
        return join(self.own, self.market)

    @property
    def instruments(self) -> Centered:
        return join(self.common_instruments, self.own_instruments)

    def spare_periods(self, design: Design, block: Block) -> IntArray:
        """Each entity's periods, less its intercept and factors."""
        return design.counts[block.entities] - design.intercept - self.factors.any(axis=2).sum(1)

    def residuals(self, slopes: FloatArray) -> FloatArray:
        """Residuals (n, 1, T) at `slopes` (n, K), with the factors left in."""
        own, market = np.split(slopes[:, None, :], [self.own.values.shape[1]], axis=2)
        return self.outcome.values - own @ self.own.values - combine(market, self.market.values)


class InstrumentBasis:
    """An orthonormal basis of each entity's instruments.

    The common ones come first, so in a balanced panel their part is computed once.
    """

    def __init__(self, problems: Regressions) -> None:
        common, own = problems.common_instruments, problems.once_defactored
        to_common = whiten(common.values, common.scale)
        self._common = to_common @ common.values
        self._market = problems.market.values
        self._rest = project_out(stack(problems.factors, self._common), own.values)
        self._to_own = whiten(self._rest, own.scale)
        self.kept = stack(kept(to_common), kept(self._to_own))  # type: ignore[arg-type]
        # The basis's own part is `_to_own @ _rest`. Leaving that product out saves time, but
        # loses digits where instruments are nearly collinear.
        if np.abs(self._to_own * own.scale[:, None]).max(initial=0) > _LARGEST_MAGNIFICATION:
            self._rest = self._to_own @ self._rest
            self._to_own = np.eye(own.scale.shape[1])[None]

    def coordinates(self, series: FloatArray) -> FloatArray:
        """The first-stage fit of `series` (n, K, T), as coordinates (n, K, L)."""
        own = cross(cross(series, self._rest), self._to_own)
        return stack(cross(series, self._common), own, axis=2)

    def market_coordinates(self) -> FloatArray:
        """The market terms instrument themselves, so the own part has none of them."""
        common = cross(self._market, self._common)
        return stack(common, np.zeros((1, common.shape[1], self._rest.shape[1])), axis=2)

    def series(self, coordinates: FloatArray) -> FloatArray:
        """The series (n, K, T) that have these coordinates."""
        count = self._common.shape[1]
        series = (coordinates[..., count:] @ self._to_own) @ self._rest
        series += combine(coordinates[..., :count], self._common)
        return series


def defactor(design: Design, earlier: Defactoring | None = None) -> Defactoring:
    """Extract every factor that the instruments are to be cleaned of.

    `earlier` is that of the same series under other rules. Its work is not done again.
    """
    by_set: list[tuple[Factors, ...]] = []
    partialled: list[Centered] = []
    doubled: list[tuple[InstrumentArrays, Centered, Factors]] = []
    for k, each in enumerate(design.sets):
        if earlier is not None and earlier.partialled:
            done = len(partialled)
            lags = earlier.partialled[done : done + len(each.lags)]
        else:
            lags = _partial_all(design, each.lags)
        sources = _partial_all(design, each.sources) if each.sources else lags
        fewer = earlier.by_set[k] if earlier is not None and earlier.by_set else None
        factors, at_lag_zero = _factors_of_set(design, each, sources, fewer)
        by_set.append(factors)
        partialled.extend(lags)
        if each.double_defactor and at_lag_zero.count:
            doubled.append((each, sources[0], at_lag_zero))

    if len(doubled) > 1:
        series = stack(*(_prepared(design, each, source) for each, source, _ in doubled))
        rule = FactorRule.joint([each.rule for each, _, _ in doubled])
        second = extract_factors(series, design.gaps, rule)
    elif doubled:
        _, _, second = doubled[0]
    else:
        second = Factors.none(design.observed.shape[1])
    return Defactoring(tuple(by_set), second, partialled)


def regressions(design: Design, defactoring: Defactoring, block: Block) -> Regressions:
    """Everything that 2SLS needs for one block of entities."""
    own, market = design.center(design.own, block), design.center(design.market, block)
    second = _second_basis(design, defactoring, block)
    instruments = own
    if design.sets:
        instruments = _once_defactored(design, defactoring, block)
    return Regressions(
        outcome=design.center(design.outcome, block),
        own=own,
        market=market,
        once_defactored=instruments,
        common_instruments=_without(second, join(market, design.center(design.market_lags, block))),
        factors=second,
    )


def own_instruments(design: Design, defactoring: Defactoring, block: Block) -> Centered:
    """Those of `regressions`, for a caller that needs nothing else."""
    if design.sets:
        instruments = _once_defactored(design, defactoring, block)
    else:
        instruments = design.center(design.own, block)
    return _without(_second_basis(design, defactoring, block), instruments)


def _second_basis(design: Design, defactoring: Defactoring, block: Block) -> FloatArray:
    """What the second projection removes from all instruments: F0, or CCE's averages."""
    if design.averages is None:
        return factor_basis(design, defactoring.second, block)
    return _averages_basis(design, design.averages, block)


def _averages_basis(design: Design, averages: Columns, block: Block) -> FloatArray:
    # Net of the market terms, as in the paper's Remark 1: the average outcome
    # contains them, and would otherwise absorb their mean effect.
    (net,) = net_of_market(design, [averages], block)
    return orthonormalize(net.values, net.scale)


def net_variables(design: Design) -> tuple[Centered, Centered]:
    """The design's `centered` regressors and outcome, net of any averages too."""
    x, y = design.centered()
    if design.averages is None:
        return x, y
    basis = _averages_basis(design, design.averages, EVERYTHING)
    x, y = _without(basis, x), _without(basis, y)
    x.values[:, norms(norms(x.values).T) <= RANK_TOLERANCE * norms(x.scale.T)] = 0.0
    return x, y


def net_of_averages(design: Design, defactoring: Defactoring, resids: FloatArray) -> FloatArray:
    """`resids` (N, T) without what each entity's regression on the averages explains."""
    parts = []
    for block in design.blocks():
        averages = _second_basis(design, defactoring, block)
        parts.append(project_out(averages, resids[block][:, None])[:, 0])
    return design.by_cell(parts)


def factor_basis(design: Design, factors: Factors, block: Block) -> FloatArray:
    """The factors, orthonormal on each entity's own rows."""
    vectors = factors.vectors[None, :, block.periods]
    if design.gaps is None:
        return vectors
    return orthonormalize(design.on_sample(vectors, block), np.ones(factors.count))


def _once_defactored(design: Design, defactoring: Defactoring, block: Block) -> Centered:
    """The block's instruments at every lag, each net of that lag's own factors."""
    if defactoring.partialled:
        lags = [lag[block] for lag in defactoring.partialled]
    else:
        lags = net_of_market(design, [lag for each in design.sets for lag in each.lags], block)
    factors = [at_lag for each in defactoring.by_set for at_lag in each]
    means = stack(*(lag.means for lag in lags))
    scale = stack(*(lag.scale for lag in lags))
    values = np.empty((*scale.shape, lags[0].values.shape[2]))
    start = 0
    for at_lag, lag in zip(factors, lags, strict=True):
        stop = start + lag.scale.shape[1]
        project_out(factor_basis(design, at_lag, block), lag.values, out=values[:, start:stop])
        start = stop
    return Centered(values, means, scale)


def _factors_of_set(
    design: Design,
    each: InstrumentArrays,
    sources: list[Centered],
    fewer: Sequence[Factors] | None,
) -> tuple[tuple[Factors, ...], Factors]:
    """The factors at each lag with the set's common count, and at lag 0 with its own."""
    gram_at = _shared_gram(design, each)

    def extract(lag: int, rule: FactorRule, earlier: tuple[Factors, int] | None = None) -> Factors:
        series = _prepared(design, each, sources[lag])
        if fewer and fewer[lag].leading is not None and rule.is_greedy:
            return extend_factors(series, design.gaps, rule, fewer[lag])
        return extract_factors(series, design.gaps, rule, gram_at(lag), earlier)

    def at_each(lags: range, start: Factors | None) -> list[Factors]:
        return [
            extract(lag, each.rule, None if start is None else (start, lag))
            for lag in progress(lags, "factors")
        ]

    if design.gaps is None:
        chosen = at_each(range(len(sources)), None)
    else:
        # With gaps, the factors at lag 0 are a start for those at the others.
        first = extract(0, each.rule)
        chosen = [first, *at_each(range(1, len(sources)), first)]
    count = max(factors.count for factors in chosen)
    aligned = tuple(
        factors if factors.count == count else extract(lag, each.rule.fixed(count))
        for lag, factors in enumerate(chosen)
    )
    return aligned, chosen[0]


def _shared_gram(design: Design, each: InstrumentArrays) -> Callable[[int], FloatArray | None]:
    """Each lag's (T, T) cross-products, cut from one matrix for the whole calendar; or None.

    In a balanced panel every series is projected alike, so the matrix can be projected instead.
    """
    lags = each.sources or each.lags
    periods = design.observed.shape[1]
    series = lags[0].values.reshape(-1, lags[0].values.shape[2])
    is_plain = design.gaps is None and lags[0].period_effects is None and not each.rule.standardize
    count, calendar = series.shape
    pays = len(lags) > 1 and count > 2 * periods and calendar < _LONGEST_CALENDAR * periods
    if not (is_plain and pays and each.rule.most):
        return lambda _: None
    basis = _market_basis(design, EVERYTHING)[0]
    if design.intercept:
        basis = np.vstack([basis, np.full(periods, periods**-0.5)])
        series = series - series[:, lags[0].periods].mean(axis=1, keepdims=True)
    with np.errstate(over="ignore", invalid="ignore"):  # in a period that no lag reads
        whole = series.T @ series

    def gram_at(lag: int) -> FloatArray | None:
        raw = whole[lags[lag].periods][:, lags[lag].periods]
        half = raw - (raw @ basis.T) @ basis
        gram = half - basis.T @ (basis @ half)
        return gram if gram.trace() > _LEAST_LEFT * raw.trace() else None

    return gram_at


def _prepared(design: Design, each: InstrumentArrays, source: Centered) -> FloatArray:
    return standardized(source.values, source.scale, design.observed, each.rule.standardize)


def _without(basis: FloatArray, series: Centered) -> Centered:
    return Centered(project_out(basis, series.values), series.means, series.scale)


def net_of_market(design: Design, lags: Sequence[Columns], block: Block) -> list[Centered]:
    """Each of `lags`, centered and net of the contemporaneous market terms."""
    basis = _market_basis(design, block)
    return [_without(basis, design.center(lag, block)) for lag in lags]


def _market_basis(design: Design, block: Block) -> FloatArray:
    market = design.center(design.market, block)
    return orthonormalize(market.values, market.scale)


def _partial_all(design: Design, lags: Sequence[Columns]) -> list[Centered]:
    entities, periods = design.observed.shape
    shape = (entities, lags[0].count)
    whole = [Centered(np.zeros((*shape, periods)), np.empty(shape), np.empty(shape)) for _ in lags]
    for block in progress(design.blocks(), "instruments"):
        basis = _market_basis(design, block)
        for target, lag in zip(whole, lags, strict=True):
            part = design.center(lag, block)
            target.values[block.series] = project_out(basis, part.values)
            target.means[block.entities] = part.means
            target.scale[block.entities] = part.scale
    return whole


def loadings_on(design: Design, variables: Columns, factors: FloatArray) -> FloatArray:
    """The slopes (N, K, R) of the `variables`, net of the market terms, on `factors` (R, T).

    They are in the variables' own units, even if the factors came from standardized series.
    """
    if len(factors) == 0:
        return np.zeros((len(design.counts), variables.count, 0))
    parts = []
    for block in design.blocks():
        (series,) = net_of_market(design, [variables], block)
        on_own_rows = design.on_sample(factors[None, :, block.periods], block)
        parts.append(cross(series.values, least_squares_weights(on_own_rows)))
    return design.by_entity(parts)


def before_and_after(
    design: Design, defactoring: Defactoring, entity: int
) -> tuple[FloatArray, FloatArray]:
    """One entity's own instruments (L, T): net of the market terms, and then defactored too."""
    block = Block(slice(entity, entity + 1))
    lags = [lag for each in design.sets for lag in each.lags]
    before = np.vstack([series.values[0] for series in net_of_market(design, lags, block)])
    after = regressions(design, defactoring, block).own_instruments.values[0]
    return before, after
