"""Cross-sectional dependence: Pesaran's CD and its two later forms, and the residuals' factors.

The tests take series (N, T) that are NaN where missing.
"""

import numpy as np

from dcpanel.engine.blocks import blocks_of
from dcpanel.engine.covariance.spectra import cosine_transform
from dcpanel.engine.design import Design
from dcpanel.engine.factors.components import PrincipalComponents
from dcpanel.engine.factors.extraction import FactorRule, extract_factors
from dcpanel.engine.linalg import cross, least_squares_weights, norms, orthonormalize, reciprocal
from dcpanel.errors import EstimationError
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.progress import progress

_PAIR_BLOCK = 500
_MOST_PAIRS = 1_000_000  # to visit one by one for a summary, which takes about as long as a fit
_ROUNDING = 1e-12
_FEWEST_COMMON = 3  # periods that a pair must share; over two, any correlation is 1 or -1
_MOST = FactorRule().most


def moving(series: FloatArray, sizes: FloatArray | float = 0.0) -> BoolArray:
    """Which of `series` change by more than rounding would.

    Rounding is relative to a series' own size, or to that of the numbers that it came from.
    """
    series = np.asfortranarray(series)  # numpy is slow to reduce many short rows
    low, high = np.fmin.reduce(series, axis=1), np.fmax.reduce(series, axis=1)
    return high - low > _ROUNDING * np.fmax(np.fmax(np.abs(low), np.abs(high)), sizes)


def cd_statistic(series: FloatArray) -> float:
    """Pesaran's CD; NaN if no pair has a correlation."""
    values, observed = _centered(series)
    if len(values) < 2:
        return np.nan
    # Entities that have the same periods need no work pair by pair, and often nearly all do.
    first, patterns, counts = _patterns(observed)
    is_alike = patterns == counts.argmax()
    alike = values[is_alike][:, observed[first[counts.argmax()]]]
    unit = alike * reciprocal(norms(alike))[:, None]
    # The sum of all correlations is the squared length of the sum of the unit series.
    total = np.sqrt(unit.shape[1]) * (np.sum(unit.sum(axis=0) ** 2) - len(unit)) / 2
    pairs = len(unit) * (len(unit) - 1) // 2
    if not is_alike.all():
        if unit.shape[1] < _FEWEST_COMMON:
            total, pairs = 0.0, 0
        other_total, other_pairs = _overlapping_correlations(values, observed, ~is_alike)
        total += other_total
        pairs += other_pairs
    return float(total / np.sqrt(pairs)) if pairs else np.nan


def cd_inflation(series: FloatArray) -> float:
    """CD's variance if the series are independent, but persist or are volatile at the same times.

    It then exceeds one as far as they have their variance in the same waves, or the same periods.
    """
    values, observed = _centered(series)

    def overlap(squares: FloatArray) -> float:
        shares = squares * reciprocal(squares.sum(axis=1, keepdims=True))
        return float(np.sum(shares.sum(axis=0) ** 2) - np.sum(shares**2))

    in_waves = overlap(cosine_transform(values) ** 2) / overlap(np.ones(values[:, 1:].shape))
    return max(in_waves, overlap(values**2) / overlap(observed.astype(float)), 1.0)


def has_many_pairs(series: FloatArray) -> bool:
    """Whether so many entities have periods of their own that `cd_statistic` is slow."""
    if len(series) ** 2 <= _MOST_PAIRS:
        return False
    # Numbers are quicker to sort than patterns, and each pattern gets a number of its own.
    numbers = np.einsum("nt,t", np.isfinite(series), np.sin(np.arange(1, series.shape[1] + 1)))
    unlike = len(series) - np.unique(numbers, return_counts=True)[1].max()
    return bool(unlike * len(series) > _MOST_PAIRS)


def approximate_cd(series: FloatArray) -> float:
    """CD in time that grows with the cells. It equals CD in a balanced panel.

    Each series is standardized once over its own periods, and not anew for each partner. The
    products of all pairs in a period then follow from that period's sum.
    """
    values, observed = _centered(series)
    counts = observed.sum(axis=1)
    scale = (counts >= _FEWEST_COMMON) * np.sqrt(counts) * reciprocal(norms(values))
    present = (scale > 0).astype(float) @ observed
    products = np.sum((scale @ values) ** 2) - present.sum()
    pairs = np.sum(present * (present - 1))
    return float(products / np.sqrt(2 * pairs)) if pairs else np.nan


def weighted_cd(series: FloatArray, used: int = 0, approximate: bool = False) -> float:
    """Juodis and Reese's (2022) CDw: CD after giving each entity a random sign.

    Removing factors gives all pairs a small negative correlation. That cancels exactly if the
    signs sum to the root of N, so they are drawn with that sum. `used` is the number of
    coefficients per entity, each of which makes its residuals' correlations noisier.
    """
    series = series[moving(series)]
    size = len(series)
    if size < 2:
        return np.nan
    positive = min(round((size + np.sqrt(size)) / 2), size - 1)
    generator = np.random.default_rng(0)
    signs = generator.permutation(np.where(np.arange(size) < positive, 1, -1))
    # The signs are dealt out in an order that the series decide, so that labels and units do not.
    values, _ = _centered(series)
    series = series[
        np.argsort(np.abs(values @ generator.normal(size=values.shape[1])) / norms(values))
    ]
    periods = np.isfinite(series).sum() / size
    statistic = approximate_cd if approximate else cd_statistic
    return statistic(series * signs[:, None]) * float(np.sqrt(max(1 - used / periods, 0)))


def corrected_cd(series: FloatArray, factors: int | None) -> tuple[float, int]:
    """Pesaran and Xie's (2021) CD* of what the leading `factors` leave, and their number.

    If `factors` is None, the eigenvalue ratio chooses their number.
    """
    values, observed = _centered(series)
    gaps = None if observed.all() else observed
    rule = FactorRule() if factors is None else FactorRule(max_factors=factors).greedy(factors)
    if factors is not None and factors > min(values.shape) // 2:
        raise EstimationError(
            f"factors={factors} is too many for {len(values):,} entities over "
            f"{values.shape[1]:,} periods. Take at most {min(values.shape) // 2}."
        )
    vectors = extract_factors(values[:, None], gaps, rule).warn_unless_settled().vectors
    on_sample = vectors[None] if gaps is None else vectors * observed[:, None]
    loadings = cross(least_squares_weights(on_sample), values[:, None])[..., 0]
    left = values - (loadings[:, None] @ on_sample)[:, 0]
    sizes = norms(left) / np.sqrt(observed.sum(axis=1))
    loadings = orthonormalize(loadings.T[None])[0].T * np.sqrt(len(values))
    tilt = loadings.T @ reciprocal(sizes) / len(values)
    kept = np.mean((1 - sizes * (loadings @ tilt)) ** 2)
    plain = cd_statistic(np.where(observed, left, np.nan))
    return float((plain + _full_bias(observed) * (1 - kept)) / kept), len(vectors)


def _full_bias(observed: BoolArray) -> float:
    """How far CD falls if each period's mean is removed: the root of T / 2 in a balanced panel."""
    if observed.all():
        return float(np.sqrt(observed.shape[1] / 2))
    first, _, counts = _patterns(observed)
    weights = observed[first].astype(float)
    present = observed.sum(axis=0)
    pull = weights * reciprocal(np.sqrt(present * (present - 1.0)))
    total, pairs = 0.0, 0.0
    for start in range(0, len(first), _PAIR_BLOCK):
        rows = slice(start, start + _PAIR_BLOCK)
        common = weights[rows] @ weights.T
        # How many pairs of entities have each two patterns. An entity does not pair with itself,
        # and the division allows for meeting every pair in both orders.
        partners = counts - np.eye(len(common), len(first), start)
        cases = counts[rows, None] * partners * (common >= _FEWEST_COMMON) / 2
        total += np.sum(cases * (pull[rows] @ weights.T) * reciprocal(np.sqrt(common)))
        pairs += cases.sum()
    return total / np.sqrt(max(pairs, 1))


def _centered(series: FloatArray) -> tuple[FloatArray, BoolArray]:
    """The series that move, centered and with zeros in their gaps, and which cells are observed."""
    series = series[moving(series)]
    observed = np.isfinite(series)
    if observed.all():
        return series - series.mean(axis=1, keepdims=True), observed
    periods = observed.any(axis=0)
    values = np.where(observed, series, 0.0)
    values -= (np.einsum("nt->n", values) / observed.sum(axis=1))[:, None]
    values *= observed
    return values.compress(periods, axis=1), observed.compress(periods, axis=1)


def _patterns(observed: BoolArray) -> tuple[IntArray, IntArray, IntArray]:
    """The distinct rows of `observed`, which are the patterns of gaps.

    It returns one entity with each pattern, each entity's pattern, and each pattern's count.
    """
    packed = np.ascontiguousarray(np.packbits(observed, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    return np.unique(keys, return_index=True, return_inverse=True, return_counts=True)[1:]


def _overlapping_correlations(
    values: FloatArray, observed: BoolArray, members: BoolArray
) -> tuple[float, int]:
    """The sum of root-T times the correlation over a pair's common periods.

    It covers the pairs that have one of the `members` in them, and also returns their number.
    """
    chosen = np.flatnonzero(members)
    groups = [(chosen[block.entities], block.periods) for block in blocks_of(observed[members])]
    order = np.concatenate([*(entities for entities, _ in groups), np.flatnonzero(~members)])
    series = observed[order].astype(float), values[order], values[order] ** 2
    total, pairs, start = 0.0, 0, 0
    for entities, periods in progress(groups, "correlations"):
        rows = [each[start : start + len(entities), periods] for each in series]
        for first in range(start, len(order), _PAIR_BLOCK):
            later = [each[first : first + _PAIR_BLOCK, periods] for each in series]
            found = _correlations(rows, later, skip=start - first + 1)
            total += found.sum()
            pairs += len(found)
        start += len(entities)
    return total, pairs


def _correlations(rows: list[FloatArray], columns: list[FloatArray], skip: int) -> FloatArray:
    """Root-T times the correlations, from the diagonal `skip` on, where there are any.

    Each side has its entities' weights, values and squares.
    """
    weights, values, squares = rows
    other_weights, others, other_squares = columns
    common = weights @ other_weights.T
    left, right = values @ other_weights.T, weights @ others.T
    share = 1 / np.maximum(common, 1)
    covariance = values @ others.T - left * right * share
    first, second = squares @ other_weights.T, weights @ other_squares.T
    spreads = first - left**2 * share, second - right**2 * share
    # An entity that moves may still stand still in the periods that it shares with another.
    varies = (spreads[0] > _ROUNDING * first) & (spreads[1] > _ROUNDING * second)
    usable = np.triu((common >= _FEWEST_COMMON) & varies, k=skip)
    return covariance[usable] * np.sqrt(common[usable] / (spreads[0] * spreads[1])[usable])


def residual_components(resids: FloatArray, design: Design) -> PrincipalComponents:
    """Of `resids` (N, T), each entity's with unit variance. Zeros stand for gaps."""
    standardized = resids * (reciprocal(norms(resids)) * np.sqrt(design.counts))[:, None]
    return PrincipalComponents(standardized, _MOST)


def beyond_noise(components: PrincipalComponents, design: Design, is_pooled: bool = False) -> int:
    """How many exceed the largest eigenvalue that pure noise has (Marchenko and Pastur)."""
    slopes = 0 if is_pooled else design.n_instruments  # pooled ones use up no entity's periods
    used = slopes + design.intercept + design.n_averages
    by_chance = (len(design.counts) ** -0.5 + max(design.counts.mean() - used, 1) ** -0.5) ** 2
    return int((components.shares[:_MOST] > by_chance).sum())


def autocorrelation(resids: FloatArray, design: Design) -> float:
    """The mean of the entities' own, without Kendall's (1954) bias."""
    unit = resids * reciprocal(norms(resids))[:, None]
    rho = np.sum(unit[:, 1:] * unit[:, :-1]) / max(unit.any(axis=1).sum(), 1)
    return float(rho + (1 + 3 * rho) / design.counts.mean())


def clear_factors(resids: FloatArray, design: Design) -> FloatArray:
    """Those (R, T) that are beyond noise, orthonormal.

    Slow series resemble each other by chance. So the factors are found in what the last period
    leaves unexplained, and their loadings are then applied to the residuals themselves.
    """
    unit = resids * reciprocal(norms(resids))[:, None]
    rho = np.clip(autocorrelation(resids, design), 0, 1)
    shocks = (unit[:, 1:] - rho * unit[:, :-1]) * (design.observed[:, 1:] & design.observed[:, :-1])
    if not shocks.any():
        return resids[:0]
    components = residual_components(shocks, design)
    if not (count := beyond_noise(components, design)):
        return resids[:0]
    loadings = components.leading(count) @ shocks.T * reciprocal(norms(shocks) ** 2)
    return orthonormalize((loadings @ unit)[None])[0]
