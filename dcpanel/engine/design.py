"""The arrays that an estimator works on, and the removal of entity and period effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcpanel.engine.blocks import EVERYTHING, Array, Block, blocks_of, by_entity
from dcpanel.engine.common import is_common
from dcpanel.engine.effects import Absorber, Effects
from dcpanel.engine.factors.extraction import FactorRule
from dcpanel.engine.linalg import cross, norms, reciprocal, stack
from dcpanel.errors import DataError
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

# glibc returns freed memory to the system until it has seen one large block freed, so free one
# now. Fetching memory again for every temporary array would take a fifth of a fit's time.
np.empty(4_000_000)

# A series that varies by less than this share of its level is a constant plus rounding.
FLAT = 1e-12


@dataclass(frozen=True)
class Columns:
    """Variables on the whole calendar, and where in it each sample period reads them.

    The lags of a variable share its `values` and differ in `periods`.
    """

    values: FloatArray  # (N or 1, K, calendar), finite everywhere
    periods: slice | IntArray
    period_effects: FloatArray | None = None  # (K, T)

    @classmethod
    def common(cls, series: FloatArray) -> Columns:
        """Series (K, T) that all entities share, already on the sample's periods."""
        return cls(series[None], slice(None))

    @property
    def count(self) -> int:
        return self.values.shape[1]

    def read(self, block: Block = EVERYTHING) -> FloatArray:
        entities = slice(None) if len(self.values) == 1 else block.entities
        if isinstance(self.periods, slice):
            return self.values[..., self.periods][entities, :, block.periods]
        return self.values[entities][..., self.periods[block.periods]]


@dataclass(frozen=True)
class Centered:
    """Series without their effects. `scale` is their length then, whatever is done later."""

    values: FloatArray  # (n, K, T)
    means: FloatArray  # (n, K)
    scale: FloatArray  # (n, K)

    def __getitem__(self, block: Block) -> Centered:
        entities = block.entities
        return Centered(self.values[block.series], self.means[entities], self.scale[entities])


def join(*parts: Centered) -> Centered:
    if not any(part.scale.size for part in parts[1:]) and parts[0].scale.size:
        return parts[0]
    return Centered(
        stack(*(part.values for part in parts)),
        stack(*(part.means for part in parts)),
        stack(*(part.scale for part in parts)),
    )


@dataclass(frozen=True)
class InstrumentArrays:
    """One instrument set: its variables at each lag, and those that its factors come from."""

    lags: tuple[Columns, ...]
    sources: tuple[Columns, ...]  # empty if they are the instruments themselves
    rule: FactorRule
    double_defactor: bool


@dataclass(frozen=True)
class Design:
    """A model's data. With no instrument set, the regressors instrument themselves."""

    observed: BoolArray  # (N, T)
    outcome: Columns
    own: Columns
    market: Columns
    market_lags: Columns
    sets: tuple[InstrumentArrays, ...]
    intercept: bool
    averages: Columns | None = None  # CCE's stand-ins for the factors, or the factors themselves
    absorbed: Effects | None = None
    clusters: IntArray | None = None  # (N, T), if they are not the entities
    crossed_clusters: IntArray | None = None  # (N, T): those of a second dimension
    # (N, T): the roots of the rows' weights, whose mean is 1. `center` multiplies by them.
    roots: FloatArray | None = None

    @classmethod
    def of_least_squares(cls, outcomes: FloatArray, regressors: FloatArray) -> Design:
        """`outcomes` (N, T), NaN where missing, on `regressors` (N or 1, K, T) and an intercept."""
        outcome = np.nan_to_num(outcomes[:, None])
        none = Columns.common(regressors[0, :0])
        is_shared = len(regressors) == 1
        return cls(
            observed=np.isfinite(outcomes),
            outcome=Columns(outcome, slice(None)),
            own=Columns(outcome[:, :0] if is_shared else regressors, slice(None)),
            market=Columns.common(regressors[0]) if is_shared else none,
            market_lags=none,
            sets=(),
            intercept=True,
        )

    @cached_property
    def counts(self) -> IntArray:
        """Each entity's number of periods."""
        return self.observed.sum(axis=1)

    @cached_property
    def gaps(self) -> BoolArray | None:
        """`observed`, or None in a balanced panel without weights."""
        return None if self.observed.all() and self.roots is None else self.observed

    @cached_property
    def is_shared(self) -> BoolArray:
        """Which regressors are the same for all entities, whether typed in `market()` or not."""
        own = [is_common(each, self.observed) for each in self.own.read().swapaxes(0, 1)]
        return np.array([*own, *[True] * self.market.count], bool)

    @cached_property
    def is_dummy(self) -> BoolArray:
        """Which own regressors are 0 or 1 in all rows."""
        values = self.own.read()

        def holds(k: int, entities: slice) -> bool:
            cells = values[entities, k][self.observed[entities]]
            return bool(((cells == 0) | (cells == 1)).all())

        # The first entity settles most of them.
        found = [holds(k, slice(1)) and holds(k, slice(None)) for k in range(self.own.count)]
        return np.array(found, bool)

    @property
    def shared(self) -> FloatArray:
        """Those regressors (K, T)."""
        own = self.on_sample(self.own.read()[:, self.is_shared[: self.own.count]])
        means = own.sum(axis=0) * reciprocal(self.observed.sum(axis=0))
        return np.vstack([means, self.market.read()[0]])

    @property
    def n_own_instruments(self) -> int:
        """Those that differ across entities."""
        return sum(lag.count for each in self.sets for lag in each.lags) or self.own.count

    @property
    def n_instruments(self) -> int:
        return self.n_own_instruments + self.market.count + self.market_lags.count

    @property
    def time_effects(self) -> bool:
        return self.own.period_effects is not None

    @property
    def is_defactored(self) -> bool:
        """Whether factors, or averages that stand for them, go out of the own regressors."""
        return self.averages is not None or any(each.rule.most for each in self.sets)

    @property
    def n_averages(self) -> int:
        return self.averages.count if self.averages else 0

    @cached_property
    def halves(self) -> list[Design]:
        """The design on the first half of each entity's own periods, and on the second."""
        early = self.observed.cumsum(axis=1) <= self.counts[:, None] // 2
        return [replace(self, observed=self.observed & half) for half in (early, ~early)]

    def among(self, members: BoolArray) -> Design:
        """The design of some entities. Period effects and averages stay those of all."""

        def own(columns: Columns) -> Columns:
            return replace(columns, values=columns.values[members])

        by_cell = {name: getattr(self, name) for name in ("clusters", "crossed_clusters", "roots")}
        return replace(
            self._with_own(own),
            observed=self.observed[members],
            absorbed=self.absorbed.among(members) if self.absorbed else None,
            **{name: each[members] for name, each in by_cell.items() if each is not None},
        )

    def cells_read(self, lags: Sequence[Columns]) -> BoolArray:
        """The cells (N, calendar) in which the sample reads a variable at these `lags`."""
        read = np.zeros((len(self.observed), lags[0].values.shape[2]), bool)
        for lag in lags:
            read[:, lag.periods] |= self.observed
        return read

    def within(self, groups: Sequence[IntArray | None]) -> Design:
        """With each group's period means taken out of the instruments.

        `groups` has, for each instrument set, the entities' group numbers or None.
        """

        def demeaned(lags: tuple[Columns, ...], codes: IntArray | None) -> tuple[Columns, ...]:
            if codes is None or not lags:
                return lags
            read = self.cells_read(lags)[:, None]
            sums = np.zeros((codes.max() + 1, *lags[0].values.shape[1:]))
            counts = np.zeros((len(sums), 1, read.shape[2]))
            np.add.at(sums, codes, lags[0].values * read)
            np.add.at(counts, codes, read)
            values = lags[0].values - (sums * reciprocal(counts))[codes]
            values[np.abs(values) <= FLAT * np.abs(lags[0].values)] = 0.0
            return tuple(replace(lag, values=values) for lag in lags)

        sets = tuple(
            replace(each, lags=demeaned(each.lags, codes), sources=demeaned(each.sources, codes))
            for each, codes in zip(self.sets, groups, strict=True)
        )
        return replace(self, sets=sets)

    def with_period_effects(self) -> Design:
        """The design before `without_period_effects`."""
        if self.outcome.period_effects is None:
            return self
        return self._with_own(lambda columns: replace(columns, period_effects=None))

    def with_time_effects_of(self, effects: FloatArray, slopes: FloatArray) -> Design:
        """For a fit whose period `effects` (T,) are not those of the within transformation.

        Predictions add the outcome's period effects, and take off those of the own regressors.
        """
        assert self.own.period_effects is not None
        effects = effects + slopes[: self.own.count] @ self.own.period_effects
        return replace(self, outcome=replace(self.outcome, period_effects=effects[None]))

    def without_regressors(self, gone: BoolArray) -> Design:
        """`gone` runs over the own regressors, and then the market terms."""

        def rest(columns: Columns, keep: BoolArray) -> Columns:
            effects = None if columns.period_effects is None else columns.period_effects[keep]
            return Columns(columns.values[:, keep], columns.periods, effects)

        own, market = np.split(~gone, [self.own.count])
        return replace(self, own=rest(self.own, own), market=rest(self.market, market))

    def _with_own(self, change: Callable[[Columns], Columns]) -> Design:
        """With the `change` made to every variable that differs across entities."""
        sets = tuple(
            replace(s, lags=tuple(map(change, s.lags)), sources=tuple(map(change, s.sources)))
            for s in self.sets
        )
        return replace(self, outcome=change(self.outcome), own=change(self.own), sets=sets)

    def blocks(self) -> list[Block]:
        return self._blocks

    @cached_property
    def _blocks(self) -> list[Block]:
        return blocks_of(self.observed)

    def by_entity(self, parts: Sequence[Array]) -> Array:
        """Join one result (n, ...) from each of the `blocks`."""
        return by_entity(self._blocks, parts)

    def by_cell(self, parts: Sequence[FloatArray]) -> FloatArray:
        """Join one series (n, its periods) from each of the `blocks` into (N, T)."""
        joined = np.zeros(self.observed.shape)
        for block, part in zip(self._blocks, parts, strict=True):
            joined[block] = part
        return joined

    def on_sample(self, series: FloatArray, block: Block = EVERYTHING) -> FloatArray:
        """`series` (n or 1, K, T) with zeros outside each entity's rows."""
        return series if self.gaps is None else series * self._mask(block)

    def _mask(self, block: Block) -> FloatArray:
        """The block's `observed` as floats, by which numpy multiplies faster than by booleans."""
        return self.observed[block][:, None].astype(float)

    def weighted(self, series: FloatArray) -> FloatArray:
        """`series` (N, K, T) times the `roots`, so that least squares on them is weighted."""
        return series if self.roots is None else series * self.roots[:, None]

    def unweighted(self, resids: FloatArray) -> FloatArray:
        """`resids` (N, T) of `weighted` series, in the outcome's own units."""
        return resids if self.roots is None else resids * reciprocal(self.roots)

    @property
    def row_weights(self) -> FloatArray:
        return self.observed * (1.0 if self.roots is None else self.roots**2)

    def center(self, columns: Columns, block: Block) -> Centered:
        """`columns` for a block of entities, less entity means and all other effects."""
        whole = next((centered for known, centered in self._whole if known is columns), None)
        is_shared = self.gaps is None and len(columns.values) == 1 and not self.absorbed
        if whole is None:
            # Absorbed effects link the entities, so they go out of all blocks at once.
            if not (self.absorbed or is_shared or block is EVERYTHING):
                return self._center(columns, block)
            whole = self._absorb(self._center(columns, EVERYTHING), columns is self.averages)
            whole.values.flags.writeable = False
            self._whole.append((columns, whole))
        return whole if is_shared else whole[block]

    def means(self, columns: Columns) -> FloatArray:
        """Each entity's (N, K), net of any period effects."""
        return self.by_entity([self.center(columns, block).means for block in self.blocks()])

    def centered(self) -> tuple[Centered, Centered]:
        """The regressors, own and then market, and the outcome, for all entities at once."""
        outcome, own, market = (
            self.center(each, EVERYTHING) for each in (self.outcome, self.own, self.market)
        )
        return join(own, market), outcome

    @cached_property
    def absorber(self) -> Absorber:
        assert self.absorbed is not None
        return Absorber(
            self.absorbed,
            self.observed,
            intercept=self.intercept,
            time_effects=self.time_effects,
            roots=self.roots,
        )

    def _absorb(self, centered: Centered, are_averages: bool) -> Centered:
        if not self.absorbed:
            return centered
        # Averages get a coefficient in each entity, which period effects cannot stand for.
        net = self.absorber.net_of_own if are_averages else self.absorber.net
        values = net(centered.values)
        return Centered(values, np.broadcast_to(centered.means, values.shape[:2]), norms(values))

    @cached_property
    def _whole(self) -> list[tuple[Columns, Centered]]:
        """The variables that have been centered for all entities at once."""
        return []

    def with_averages(self, series: FloatArray) -> Design:
        """With these (K, T) to stand for the factors. What is centered already stays so."""
        other = replace(self, averages=Columns.common(series))
        other._whole.extend(self._whole)
        if self.absorbed:
            vars(other)["absorber"] = self.absorber
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which can be larger than the data."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _center(self, columns: Columns, block: Block) -> Centered:
        raw = columns.read(block)
        level = np.zeros(1)
        if columns.period_effects is not None:
            raw = raw - columns.period_effects[:, block.periods]
            level = np.abs(columns.period_effects).max(axis=1)
        counts: int | FloatArray
        if self.gaps is None:
            weights = None
            counts = raw.shape[2]
            sums = np.einsum("nkt->nk", raw)  # quicker than `sum` over few periods
        else:
            weights = self._mask(block)
            weights = weights if self.roots is None else weights * self.roots[block][:, None]
            counts = cross(weights, weights)[..., 0]
            sums = cross(weights if self.roots is None else weights**2, raw)[:, 0]
        means = sums / counts if self.intercept else np.zeros(sums.shape)
        values = raw - means[..., None]
        if weights is not None:
            values *= weights
        with np.errstate(over="ignore", invalid="ignore"):
            scale = norms(values)
        if not np.isfinite(scale).all():
            raise DataError("A variable is too large to square. Rescale it or take its log.")
        flat = scale <= FLAT * np.sqrt(counts) * (np.abs(means) + level)
        if flat.any():
            values[flat] = scale[flat] = 0.0
        return Centered(values, means, scale)

    def without_period_effects(self, exact: bool = True) -> Design:
        """The design net of two-way effects if `exact`, and otherwise net of plain period means."""
        weights = self.row_weights
        solve = period_effects_solver(weights, self.intercept and exact)

        def absorb(columns: Columns) -> Columns:
            sums = (np.einsum(f"nkt,nt->k{by}", columns.read(), weights) for by in "tn")
            return replace(columns, period_effects=solve(*sums))

        return self._with_own(absorb)


def period_effects_solver(
    weights: FloatArray, intercept: bool
) -> Callable[[FloatArray, FloatArray], FloatArray]:
    """A function from sums by period (K, T) and by entity (K, N) to the period effects (K, T)."""
    is_even = (weights == 1).all()
    per_entity, per_period = weights.sum(axis=1), weights.sum(axis=0)
    by_period = len(per_period) <= len(per_entity)
    if intercept and not is_even:
        # Eliminate the longer of the two sets of dummies; the other is a small system.
        table = weights if by_period else weights.T
        system = np.diag(table.sum(axis=0)) - (table.T / table.sum(axis=1)) @ table
        inverse = np.linalg.pinv(system, rcond=1e-11, hermitian=True)

    def estimate(period_sums: FloatArray, entity_sums: FloatArray) -> FloatArray:
        if not intercept:
            return period_sums / per_period
        if is_even:
            effects = period_sums / per_period
        elif by_period:
            effects = (period_sums - (entity_sums / per_entity) @ weights) @ inverse
        else:
            entity_effects = (entity_sums - (period_sums / per_period) @ weights.T) @ inverse
            effects = (period_sums - entity_effects @ weights) / per_period
        # Effects that average zero leave the overall level to the intercepts.
        return effects - (effects @ per_period)[:, None] / per_period.sum()

    return estimate
