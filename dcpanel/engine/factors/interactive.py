"""The search for the slopes, factors and loadings with the least squares (Bai 2009)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcpanel.engine.design import Design
from dcpanel.engine.factors.components import principal_components
from dcpanel.engine.linalg import least_squares_weights, orthonormalize, reciprocal
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.progress import progress

ITERATIONS = 1000  # a search that has not settled by then is warned of
_TOLERANCE = 1e-9  # of the residuals' length; far below any printed digit
_NEAR = 1e-3  # of the same; from so near a known minimum, a search can only end there
_RIDGE = 1e-12  # keeps the loadings defined where an entity has too few periods for them


@dataclass(frozen=True)
class Point:
    """Slopes, with the factors that suit them."""

    slopes: FloatArray  # (K,)
    factors: FloatArray  # (R, T), orthonormal, and orthogonal to the known series
    loadings: FloatArray  # (R, N)
    resids: FloatArray  # (N, T), zero in the gaps
    periods: FloatArray  # (T,): what the gaps add to the time effects

    @property
    def squares(self) -> float:
        return float(np.vdot(self.resids, self.resids))


@dataclass(frozen=True)
class Interactive:
    """The outcome and the regressors, net of their additive effects and zero in the gaps."""

    y: FloatArray  # (N, T)
    x: FloatArray  # (K, N, T)
    gaps: BoolArray | None  # (N, T), true where observed
    known: FloatArray  # (S, T), orthonormal: the constant, trends and market terms
    # (1 or 0, N): the entities' loadings on any time effects, which weights make unequal.
    levels: FloatArray

    @classmethod
    def of(cls, design: Design) -> Interactive:
        x, y = design.centered()
        roots = np.sqrt(design.row_weights.max(axis=1))
        gaps = None if design.observed.all() else design.observed
        regressors = np.ascontiguousarray(x.values.swapaxes(0, 1))
        return cls(
            y.values[:, 0],
            regressors,
            gaps,
            known_series(design),
            np.tile(roots, (int(design.time_effects), 1)),
        )

    def minima(
        self, count: int, starts: list[FloatArray], is_rough: bool = False
    ) -> list[tuple[Point, bool]]:
        """Where each of the `starts` leads with `count` factors, and if it settled; best first."""
        found: list[tuple[Point, bool]] = []
        for slopes in progress(starts, "starts"):
            known = [each for each, _ in found]
            point, is_settled = self.descend(self.at(slopes, count), known, is_rough=True)
            if all(point is not each for each in known):
                found.append((point, is_settled))
        best, *others = sorted(found, key=lambda each: each[0].squares)
        return [best if is_rough else self.descend(best[0], [], is_rough=False), *others]

    def starts(self, count: int) -> list[FloatArray]:
        """Least squares, the same net of the regressors' factors, and one point on either side."""
        plain = self._slopes(self.x, self.y)
        if not len(plain):
            return [plain]
        units = np.linalg.norm(self.x, axis=(1, 2), keepdims=True)
        of_regressors = principal_components(self.x * reciprocal(units), count)
        net = self.x - _fitted(self.x, of_regressors, self.gaps)
        return [self._slopes(net, self.y), plain, 0 * plain, 2 * plain]

    def descend(self, point: Point, known: list[Point], *, is_rough: bool) -> tuple[Point, bool]:
        """Step downhill until nothing moves, or one of the `known` minima is reached."""
        tolerance, steps = (_NEAR / 10, ITERATIONS // 10) if is_rough else (_TOLERANCE, ITERATIONS)
        rounding = 1e-13 * np.linalg.norm(self.y)
        for _ in range(steps):
            last, point = point, self._step(point) if self.gaps is None else self._sweep(point)
            length = np.sqrt(point.squares)
            for other in known:
                if np.linalg.norm(point.resids - other.resids) < _NEAR * length:
                    return other, True
            if np.linalg.norm(point.resids - last.resids) <= tolerance * length + rounding:
                return point, True
        return point, False

    def net(self, series: FloatArray, point: Point) -> FloatArray:
        """`series` (K, N, T) net of all that factors, loadings and effects can explain.

        In a balanced panel one projection on each side does it. With gaps they must take turns.
        """
        over_time, across = self.over_time(point), self.across(point)
        for _ in range(ITERATIONS):
            series = series - _fitted(series, over_time, self.gaps)
            change = self.fitted_across(series, across)
            series = series - change
            size, moved = (np.linalg.norm(each, axis=(1, 2)) for each in (series, change))
            if self.gaps is None or (moved <= _TOLERANCE * size).all():
                break
        return series

    def of_periods(self, effects: FloatArray) -> FloatArray:
        """What the time `effects` (T,) add to each cell."""
        return np.outer(self.levels.sum(axis=0), effects) * (1 if self.gaps is None else self.gaps)

    def over_time(self, point: Point) -> FloatArray:
        """The series (P, T) on which each entity has a coefficient."""
        return np.vstack([self.known, point.factors])

    def across(self, point: Point) -> FloatArray:
        """The same (P, N) for each period, orthonormal."""
        basis = orthonormalize(np.vstack([self.levels, point.loadings])[None])[0]
        return basis[basis.any(axis=1)]

    def fitted_over_time(self, series: FloatArray, basis: FloatArray) -> FloatArray:
        return _fitted(series, basis, self.gaps)

    def fitted_across(self, series: FloatArray, basis: FloatArray) -> FloatArray:
        if self.gaps is None:
            return basis.T @ (basis @ series)
        return _fitted(series.swapaxes(1, 2), basis, self.gaps.T).swapaxes(1, 2)

    def at(self, slopes: FloatArray, count: int) -> Point:
        """With the best factors if the panel is balanced, and otherwise with a first guess."""
        rest = self.y - np.tensordot(slopes, self.x, 1)
        factors = principal_components(rest, count) if count and rest.any() else rest[:0]
        loadings = factors @ rest.T
        resids = rest - loadings.T @ factors
        resids = resids if self.gaps is None else resids * self.gaps
        return Point(slopes, factors, loadings, resids, np.zeros(rest.shape[1]))

    def _step(self, point: Point) -> Point:
        """Gauss and Newton's step if it helps, since it needs few. Bai's step always helps."""
        count = len(point.factors)
        bold = self.at(point.slopes + self._slopes(self.net(self.x, point), point.resids), count)
        if bold.squares <= point.squares * (1 + 1e-12):
            return bold
        net = self.x - _fitted(self.x, point.factors, None)
        return self.at(point.slopes + self._slopes(net, point.resids), count)

    def _sweep(self, point: Point) -> Point:
        """With gaps: the best slopes and loadings given the factors, and then the reverse."""
        assert self.gaps is not None
        known, gaps = len(self.known), self.gaps
        _, own, _ = self._half(
            self.y - self.of_periods(point.periods), self.x, self.over_time(point), gaps
        )
        loadings = own[:, known:].T
        ones = self.levels
        basis = np.vstack([ones, loadings / np.linalg.norm(loadings, axis=1, keepdims=True)])
        rest = self.y - own[:, :known] @ self.known * gaps
        slopes, by_period, resids = self._half(rest.T, self.x.swapaxes(1, 2), basis, gaps.T)
        periods, factors = np.split(by_period.T, [len(ones)])
        factors = factors - factors @ self.known.T @ self.known
        unit, triangle = np.linalg.qr(factors.T)
        return Point(slopes, unit.T, triangle @ basis[len(ones) :], resids.T, periods.sum(axis=0))

    def _half(
        self, y: FloatArray, x: FloatArray, basis: FloatArray, observed: BoolArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Common slopes, each row's own coefficients on `basis`, and the residuals."""
        series = np.concatenate([x, y[None]])
        coefficients = _coefficients(series, basis, observed)
        net = series - coefficients @ basis * observed
        slopes = self._slopes(net[:-1], net[-1])
        combined = np.r_[-slopes, 1.0]
        return slopes, np.tensordot(combined, coefficients, 1), np.tensordot(combined, net, 1)

    def _slopes(self, x: FloatArray, y: FloatArray) -> FloatArray:
        return least_squares_weights(x.reshape(1, len(x), y.size), self._scale[None])[0] @ y.ravel()

    @cached_property
    def _scale(self) -> FloatArray:
        return np.linalg.norm(self.x, axis=(1, 2))


def known_series(design: Design) -> FloatArray:
    """The series (S, T), orthonormal, on which each entity has a coefficient beside the factors."""
    periods = design.observed.shape[1]
    series = np.zeros((0, periods))
    if design.absorbed:
        series = design.on_sample(design.absorbed.slopes).sum(axis=0) / design.observed.sum(axis=0)
    if design.intercept:
        series = np.vstack([np.ones(periods), series - series.mean(axis=1, keepdims=True)])
    basis = orthonormalize(series[None])[0]
    return basis[basis.any(axis=1)]


def _coefficients(series: FloatArray, basis: FloatArray, observed: BoolArray) -> FloatArray:
    """Of each row of `series` (K, n, t) on the `basis` (P, t), in its observed cells."""
    count, length = basis.shape
    squares = (basis[:, None] * basis).reshape(count**2, length)
    gram = (observed @ squares.T).reshape(len(observed), count, count) + _RIDGE * np.eye(count)
    return np.linalg.solve(gram, (series @ basis.T).transpose(1, 2, 0)).transpose(2, 0, 1)


def _fitted(series: FloatArray, basis: FloatArray, observed: BoolArray | None) -> FloatArray:
    """The fit of each row of `series` on the orthonormal `basis`."""
    if observed is None:
        return series @ basis.T @ basis
    return _coefficients(series, basis, observed) @ basis * observed
