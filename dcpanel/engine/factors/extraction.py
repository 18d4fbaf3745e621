"""Latent factors by principal components, and how many there are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcpanel.engine.factors.components import FEWEST_SHARES, PrincipalComponents
from dcpanel.engine.factors.gaps import FilledSeries
from dcpanel.engine.linalg import RANK_TOLERANCE, cross, norms, reciprocal
from dcpanel.errors import EstimationError, warn
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.wording import counted

AS_MANY_AS_FIT = "most"
_DEFAULT_MAX_FACTORS = 4  # as in xtivdfreg
_STANDING_OUT = 3  # a factor stands out if its eigenvalue is this many times the next one
CHECKED_BEYOND = 2  # a check refits with this many more factors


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
