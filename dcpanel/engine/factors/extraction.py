"""Latent factors by principal components, and how many there are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcpanel.engine.blocks import blocks_of
from dcpanel.engine.factors.components import FEWEST_SHARES, PrincipalComponents
from dcpanel.engine.linalg import RANK_TOLERANCE, combine, cross, norms, reciprocal
from dcpanel.errors import EstimationError, warn
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import progress
from dcpanel.support.wording import counted

AS_MANY_AS_FIT = "most"
_DEFAULT_MAX_FACTORS = 4  # as in xtivdfreg
_STANDING_OUT = 3  # a factor stands out if its eigenvalue is this many times the next one
CHECKED_BEYOND = 2  # a check refits with this many more factors
_ITERATIONS = 1000  # a fill that has not settled by then is warned of
_TOLERANCE = 1e-8  # far below any printed digit
_DAMPING = 0.05  # shortens the steps in thinly observed periods; the solution is the same
_SPARE_FACTOR_STEPS = 10  # these factors are only counted, so they need not settle
_RIDGE = 1e-12  # keeps the loadings defined where an entity has too few periods for them


@dataclass(frozen=True)
class FactorRule:
    """How to extract factors. All fields but the last are options of `instruments()`."""

    factors: int | None = None
    max_factors: int | None = None
    min_factors: int = 1
    criterion: str = "eigenvalue_ratio"
    standardize: str | None = None
    spare: int | None = None  # the most that a greedy rule takes without evidence

    @property
    def most(self) -> int:
        if self.factors is not None:
            return self.factors
        return _DEFAULT_MAX_FACTORS if self.max_factors is None else self.max_factors

    @property
    def least(self) -> int:
        return self.min_factors if self.factors is None else self.factors

    @property
    def is_greedy(self) -> bool:
        return self.criterion == AS_MANY_AS_FIT

    @property
    def wanted(self) -> int:
        """How many components to compute. A greedy rule keeps some for its check."""
        return self.most + CHECKED_BEYOND if self.is_greedy else self.most

    def greedy(self, room: int, spare: int | None = None) -> FactorRule:
        """Take as many factors as the rule allows and the data have, but at most `room`.

        Beyond `spare`, take only those that the eigenvalue ratio finds.
        """
        most = max(min(self.most, room), self.least)
        return replace(self, max_factors=most, criterion=AS_MANY_AS_FIT, spare=spare)

    def fixed(self, count: int) -> FactorRule:
        return replace(self, factors=count)

    @classmethod
    def joint(cls, rules: Sequence[FactorRule]) -> FactorRule:
        """The rule for several sets at once: a fixed count only if all of them fix one."""
        free = [rule for rule in rules if rule.factors is None]
        most = max((rule.most for rule in rules), default=0)
        if not free:
            return cls(factors=most)
        capped = any(rule.max_factors is not None for rule in free) or most > _DEFAULT_MAX_FACTORS
        least = min(rule.least for rule in free)
        return cls(None, most if capped else None, least, free[0].criterion, spare=free[0].spare)


@dataclass(frozen=True)
class Factors:
    """Principal components of a set of series."""

    vectors: FloatArray  # (R, T), orthonormal
    loadings: FloatArray  # (N, K, R)
    shares: FloatArray  # leading eigenvalues over the sum of all
    converged: bool = True
    # What a refit with more factors starts from, after a greedy rule. With gaps, these are the
    # components of the series as EM filled them with the first `settled`.
    leading: FloatArray | None = None
    settled: int = 0

    @classmethod
    def none(cls, periods: int) -> Factors:
        return cls(np.zeros((0, periods)), np.zeros((0, 0, 0)), np.zeros(0))

    @property
    def count(self) -> int:
        return len(self.vectors)

    def warn_unless_settled(self) -> Factors:
        """For factors of residuals, which are extracted only when a result asks for them."""
        if not self.converged:
            warn(
                "The estimates of the residuals' factors did not settle, because some periods "
                "have too little data to determine them. Results that use these factors are only "
                "approximate. Try a subset with fewer gaps."
            )
        return self


def extract_factors(
    series: FloatArray,
    observed: BoolArray | None,
    rule: FactorRule,
    gram: FloatArray | None = None,
    earlier: tuple[Factors, int] | None = None,
) -> Factors:
    """Factors of `series` (N, K, T). `observed` (N, T) is None if no cell is missing.

    Two things save time if they are known: the (T, T) cross-products `gram` of a balanced panel,
    and with gaps the factors of these variables at an `earlier` lag, with the distance from it.
    """
    if rule.most == 0:
        return Factors.none(series.shape[2])
    if observed is not None:
        start = None if earlier is None else _start_from(*earlier, rule)
        found = _with_gaps(FilledSeries(series, observed), rule, start)
        if found.converged or start is None:
            return found
        # Factors that do not settle depend on their start, so use the usual one.
        return extract_factors(series, observed, rule)
    components = PrincipalComponents(series, rule.wanted, gram)
    count = _choose_count(components.shares, rule, series.shape)
    leading = components.leading(rule.wanted if rule.is_greedy else count)
    found = _signed(leading[:count], cross(series, leading[None, :count]), components.shares, rule)
    return replace(found, leading=leading) if rule.is_greedy else found


def extend_factors(
    series: FloatArray, observed: BoolArray | None, rule: FactorRule, fewer: Factors
) -> Factors:
    """As `extract_factors`, given those of the same series by a greedy rule with a lower limit."""
    leading, count = fewer.leading, rule.most
    if leading is None or count > min(len(leading), len(fewer.shares) - 1):
        return extract_factors(series, observed, rule)
    if observed is None:
        return _signed(leading[:count], cross(series, leading[None, :count]), fewer.shares, rule)
    filled = FilledSeries(series, observed)
    converged = filled.settle(leading[: fewer.settled])
    if count > fewer.settled:
        filled.refill(leading[:count])
    return replace(_of_filled(filled, filled.components(count), count, rule), converged=converged)


def _with_gaps(filled: FilledSeries, rule: FactorRule, start: FloatArray | None) -> Factors:
    """The factors of series that have gaps.

    Zeros in the gaps would show up as extra factors. So this fills the gaps from few factors,
    counts the factors of the filled series, and repeats until a count comes up a second time.
    """
    settled = max(rule.least, 1)
    if start is None:
        components = filled.components(rule.wanted)
        if _choose_count(components.shares, rule, filled.shape) == 0:
            return _of_filled(filled, components, 0, rule)
        start = components.leading(settled)
    counting = FactorRule(min_factors=settled) if rule.is_greedy else rule
    tried = set()
    while settled not in tried and settled > 0:
        tried.add(settled)
        converged = filled.settle(start if len(tried) == 1 else components.leading(settled))
        components = filled.components(rule.wanted)
        choice = _choose_count(components.shares, counting, filled.shape)
        if choice not in tried:
            settled = choice
    count, leading = settled, None
    if rule.is_greedy:
        count = _choose_count(components.shares, rule, filled.shape)
        leading = components.leading(max(settled, rule.wanted))
        if count > settled:
            filled.refill(leading[:count])
            components = filled.components(count)
    found = _of_filled(filled, components, count, rule)
    return replace(found, converged=converged, leading=leading, settled=settled)


def _start_from(factors: Factors, distance: int, rule: FactorRule) -> FloatArray | None:
    """Another lag's first factors, shifted by `distance` periods to serve as a start.

    It is None unless they stand out from the rest, since the result could then depend on the start.
    """
    count = rule.least
    if not factors.converged or not 0 < count <= factors.count:
        return None
    if factors.shares[count - 1] < _STANDING_OUT * factors.shares[count]:
        return None
    return np.roll(factors.vectors[:count], distance, axis=1)


def _of_filled(
    filled: FilledSeries, components: PrincipalComponents, count: int, rule: FactorRule
) -> Factors:
    vectors = components.leading(count)
    return _signed(vectors, filled.loadings_on(vectors), components.shares, rule)


def _signed(
    vectors: FloatArray, loadings: FloatArray, shares: FloatArray, rule: FactorRule
) -> Factors:
    """The sign is arbitrary; tie it to the data so that it does not depend on LAPACK."""
    signs = np.where(loadings.sum(axis=(0, 1)) < 0, -1.0, 1.0)
    return Factors(
        vectors * signs[:, None], loadings * signs, shares[: max(rule.most + 2, FEWEST_SHARES)]
    )


def standardized(
    series: FloatArray, scale: FloatArray, observed: BoolArray, how: str | None
) -> FloatArray:
    """`series` (N, K, T) as the factors are extracted from them.

    Variation that is tiny beside `scale` is rounding noise, and is set to zero, not magnified.
    """
    if how is None:
        return series
    if how == "entity":
        length = norms(series)
        deviation = length * (length > RANK_TOLERANCE * scale) / np.sqrt(observed.sum(1))[:, None]
        return series * reciprocal(deviation)[..., None]
    entities = observed.sum(axis=0)
    centered = (series - series.sum(axis=0) / entities) * observed[:, None]
    deviation = np.sqrt(np.einsum("nkt,nkt->kt", centered, centered) / np.maximum(entities - 1, 1))
    typical = np.median(scale, axis=0)[:, None] / np.sqrt(series.shape[2])
    return centered * reciprocal(deviation * (deviation > RANK_TOLERANCE * typical))


def _choose_count(shares: FloatArray, rule: FactorRule, shape: tuple[int, ...]) -> int:
    """Ahn and Horenstein's (2013) eigenvalue ratio or growth ratio."""
    growth = rule.criterion == "growth_ratio"
    room = len(shares) - (2 if growth and rule.factors is None else 1)
    asked = rule.least if rule.max_factors is None or rule.is_greedy else rule.most
    if room < asked:
        raise EstimationError(
            f"Cannot estimate {counted(asked, 'factor')} from {shape[0] * shape[1]} series "
            f"over {shape[2]} periods: the data allow at most {max(room, 0)}. "
            "Check that the variables vary, or lower whichever of factors, max_factors and "
            "error_factors you set. With factors=0, no factors are removed."
        )
    if rule.factors is not None or room <= 0:
        return rule.least
    most = min(rule.most, room)
    if rule.is_greedy:
        if rule.spare is None or rule.spare >= most:
            return most
        # The ratios of the last eigenvalues are erratic, so they do not count.
        most = max(min(most, len(shares) // 2), rule.least)
    # Their mock eigenvalue in front lets the same ratio choose no factor at all.
    values = np.append(1 / np.log(max(min(shape[0] * shape[1], shape[2]), 2)), shares)
    if growth:
        left_over = np.maximum(1 + values[0] - np.cumsum(values), np.finfo(float).eps)
        values = np.log1p(values / left_over)
    ratios = values[:-1] / values[1:]
    return max(rule.least + int(np.argmax(ratios[rule.least : most + 1])), rule.spare or 0)


class FilledSeries:
    """Series (N, K, T) whose gaps hold loadings times factors. At first they hold zeros.

    They are kept as that fit plus what it leaves of the observed cells. The second part is zero
    in the gaps, so it is stored and worked on block by block.
    """

    def __init__(self, series: FloatArray, observed: BoolArray) -> None:
        self.shape = series.shape
        self._blocks = blocks_of(observed)
        self._values = [np.ascontiguousarray(series[block.series]) for block in self._blocks]
        self._weights = [observed[block].astype(float) for block in self._blocks]
        self._factors: FloatArray = np.zeros((0, series.shape[2]))
        self._loadings = [values[..., :0] for values in self._values]
        self._rest = list(self._values)

    def loadings_on(self, vectors: FloatArray) -> FloatArray:
        """The products (N, K, R) of the filled series with `vectors` (R, T)."""
        loadings = np.empty((*self.shape[:2], len(vectors)))
        for k, block in enumerate(self._blocks):
            loadings[block.entities] = self._times(k, vectors, self._factors @ vectors.T)
        return loadings

    def components(self, most: int) -> PrincipalComponents:
        """`most` is the largest number of components that will be asked for."""
        entities, variables, periods = self.shape
        if entities * variables < periods:
            return PrincipalComponents(self._whole(), most)
        gram, mixed = np.zeros((periods, periods)), np.zeros(self._factors.shape)
        for block, rest, loadings in zip(self._blocks, self._rest, self._loadings, strict=True):
            rest, loadings = _rows(rest), _rows(loadings)
            gram[block.periods, block.periods] += rest.T @ rest
            mixed[:, block.periods] += loadings.T @ rest
            mixed += loadings.T @ loadings @ self._factors / 2
        gram += np.vstack([mixed, self._factors]).T @ np.vstack([self._factors, mixed])
        return PrincipalComponents(self._whole, most, gram)

    def settle(self, start: FloatArray) -> bool:
        """Go from the factors `start` (R, T) to the fill at which EM settles, and say if it did.

        Refilling the gaps and re-extracting stops moving where the squared error over the
        observed cells is stationary. Alternating between loadings and factors reaches that
        point in far fewer steps.
        """
        factors = start
        for _ in progress(range(_ITERATIONS), "filling gaps"):
            loadings, change = self._alternate(factors)
            self._factors = factors
            factors = np.linalg.qr((factors + change).T)[0].T
            settled = bool(np.linalg.norm(change) < _TOLERANCE)
            if settled:
                break
        for k, each in enumerate(loadings):
            self._fill(k, each, self._factors)
        return settled

    def refill(self, factors: FloatArray) -> None:
        """A few steps of EM with more `factors` than the criterion found.

        A real factor settles within these. One that is only noise never would: it goes on to fit
        the gaps of a single series.
        """
        for _ in range(_SPARE_FACTOR_STEPS):
            of_factors = self._factors @ factors.T
            products = np.zeros(factors.shape)
            for k, block in enumerate(self._blocks):  # all at once, while the block is in the cache
                loadings = self._times(k, factors, of_factors)
                self._fill(k, loadings, factors)
                products[:, block.periods] += _rows(loadings).T @ _rows(self._rest[k])
                products += _rows(loadings).T @ _rows(loadings) @ factors
            self._factors = factors
            factors = np.linalg.qr(products.T)[0].T

    def _alternate(self, factors: FloatArray) -> tuple[list[FloatArray], FloatArray]:
        """Each block's least-squares loadings, and the change in `factors` that they call for.

        The damping keeps a period's factor from running away when the series that load on it are
        missing there.
        """
        rank, periods = factors.shape
        ridge = _RIDGE * np.eye(rank)
        squares = (factors[:, None] * factors).reshape(-1, periods)
        moments, seen = np.zeros((periods, rank)), np.zeros((periods, rank * rank))
        found = []
        total = np.zeros(rank * rank)
        for block, values, weights in zip(self._blocks, self._values, self._weights, strict=True):
            lengths = (weights @ squares[:, block.periods].T).reshape(-1, rank, rank) + ridge
            products = cross(values, factors[None, :, block.periods])
            loadings = products / lengths if rank == 1 else products @ np.linalg.inv(lengths)
            sizes = np.einsum("nkr,nks->nrs", loadings, loadings).reshape(len(values), -1)
            moments[block.periods] += _rows(values).T @ _rows(loadings)
            seen[block.periods] += weights.T @ sizes
            total += sizes.sum(axis=0)
            found.append(loadings)
        damped = seen + _DAMPING * total
        gradient = moments[..., None] - seen.reshape(-1, rank, rank) @ factors.T[..., None]
        return found, np.linalg.solve(damped.reshape(-1, rank, rank), gradient)[..., 0].T

    def _fill(self, k: int, loadings: FloatArray, factors: FloatArray) -> None:
        """Fill the gaps of block `k` anew."""
        fit = combine(loadings, factors[None, :, self._blocks[k].periods])
        fit *= self._weights[k][:, None]
        self._loadings[k] = loadings
        self._rest[k] = np.subtract(self._values[k], fit, out=fit)

    def _times(self, k: int, vectors: FloatArray, of_factors: FloatArray) -> FloatArray:
        """The products of block `k` with `vectors`, given those of the factors."""
        observed = cross(self._rest[k], vectors[None, :, self._blocks[k].periods])
        return observed + combine(self._loadings[k], of_factors[None])

    def _whole(self) -> FloatArray:
        whole = np.empty(self.shape)
        for block, rest, loadings in zip(self._blocks, self._rest, self._loadings, strict=True):
            whole[block.entities] = combine(loadings, self._factors[None])
            whole[block.series] += rest
        return whole


def _rows(series: FloatArray) -> FloatArray:
    """(n, K, T) as (n K, T)."""
    return series.reshape(series.shape[0] * series.shape[1], series.shape[2])
