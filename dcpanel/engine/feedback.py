"""The short-panel bias of least squares, where regressors respond to past errors.

A slope's error is a sum of weights times errors, and here the weights depend on the errors. By
Stein's lemma the mean of that sum is the errors' variance times the weights' derivatives in them.
Those follow from the data, given how the regressors respond, which one autoregression of theirs
describes. It has the same bias, so both are solved for together.

That covers Nickell's (1981) bias of a pooled slope, Kendall's (1954) of an entity's own, and
Stambaugh's (1999) of a predictor. For fixed effects it is in effect the estimator of Breitung,
Kripfganz and Hayakawa (2022). The regressors that respond are the S "states".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcpanel.engine.blocks import EVERYTHING
from dcpanel.engine.design import Design
from dcpanel.engine.factors.defactoring import Defactoring, regressions
from dcpanel.engine.linalg import (
    cell_weights,
    cross,
    least_squares_weights,
    norms,
    orthonormalize,
    products,
    project_out,
    reciprocal,
    stack,
)
from dcpanel.support.arrays import BoolArray, FloatArray

_CLEAR = 3.0  # standard errors by which a regressor must respond; chance does so once in 370
_MATERIAL = 0.3  # standard errors; with a smaller bias a 95% interval still covers 94%
_EXACT = 1e-7  # of a series, for what is left of it to be rounding
_PROBES = 16  # their noise is then under a tenth of a standard error
_MOST_STEPS = 300
_SETTLED = 1e-9  # of the bias
_STEP = 1e-5  # in a root of the autoregression, for derivatives
_MOST_GAIN = 5.0  # near a unit root the correction can magnify an error without bound
_MOST_SPREAD = 0.5  # by which it may widen the entities' differences, which are mostly noise
_MOST_BIAS = 3.0  # of an entity's usual standard errors; beyond that the formula has broken down


@dataclass(frozen=True)
class Correction:
    """For K slopes."""

    shifts: FloatArray  # (N, K), or (1, K) if they are pooled: what to add to least squares
    gain: FloatArray  # (K, K): how the corrected slopes' errors follow from those of least squares
    expected: FloatArray  # (N, K, T): what each cell adds to the bias
    lags: list[int]  # the places of the outcome's own


def correction(
    design: Design,
    defactoring: Defactoring,
    pooled: int,
    lags: list[int],
    suspects: list[int],
) -> Correction | None:
    """None if no regressor responds to past errors by enough to matter.

    The first `pooled` regressors have common slopes, and only those are then corrected. `lags` are
    the places of the outcome's own, and `suspects` those of other regressors that may respond.
    """
    if not (lags or suspects):
        return None
    regression = _Regression(design, defactoring, pooled)
    states = lags + suspects
    law = _Law(design, regression, states)
    if suspects and not law.responds()[len(lags) :].any():
        if not lags:
            return None
        law = _Law(design, regression, lags)
    found = _Bias(regression, law).solve(lags)
    shifts = regression.mean(found.shifts[..., None])[:, 0]
    return (
        found if lags or (np.abs(shifts) > _MATERIAL * law.std_errors(regression)).any() else None
    )


class _Regression:
    """Least squares on K regressors, beside the series on which each entity has a coefficient."""

    def __init__(self, design: Design, defactoring: Defactoring, pooled: int) -> None:
        problems = regressions(design, defactoring, EVERYTHING)
        regressors, self.is_pooled = problems.regressors, bool(pooled)
        count = pooled or regressors.scale.shape[1]
        self.even = orthonormalize(np.sqrt(design.row_weights)[:, None])
        effects = design.absorber.own_basis if design.absorbed else self.even[:, : design.intercept]
        others = orthonormalize(regressors.values[:, count:], regressors.scale[:, count:])
        controls = stack(problems.factors, others)  # the effects are out already
        self.basis = stack(effects, controls)
        self.x = project_out(controls, regressors.values[:, :count])
        self.y = project_out(controls, problems.outcome.values)
        self._scale = scale = regressors.scale[:, :count]
        self._own = count if pooled else design.own.count
        self._design = design
        if pooled:
            self.weights = cell_weights(self.x, np.linalg.norm(scale, axis=0)[None])
        else:
            self.weights = least_squares_weights(self.x, scale)

    @cached_property
    def inverse(self) -> FloatArray:
        """That of the regressors' cross-products (n, K, K)."""
        return self.joined(products(self.weights))

    @cached_property
    def spare(self) -> FloatArray:
        """Each entity's degrees of freedom."""
        used = (self.basis**2).sum(axis=(1, 2)) + (self.weights * self.x).sum(axis=(1, 2))
        return np.maximum(self._design.counts - used - self.of_dummies[:, 0], 0)

    @cached_property
    def of_dummies(self) -> FloatArray:
        """What absorbed dummies add to the sums (N, T) of the hat matrix's diagonals, by lag.

        That matrix is too large to form, so it is tried on random signs (Hutchinson 1989). They are
        dealt out in an order that the outcome decides, so that labels and units do not.
        """
        design = self._design
        if not (design.absorbed and design.absorbed.groups.size):
            return np.zeros(design.observed.shape)
        rng, ranks = np.random.default_rng(0), norms(self.y[:, 0]).argsort().argsort()
        sums: FloatArray = np.zeros(design.observed.shape)
        for _ in range(_PROBES):
            signs = design.on_sample(rng.choice([-1.0, 1.0], self.y.shape)[ranks])
            rest = design.absorber.net_of_own(signs)
            spectrum = _transform(rest - design.absorber.net(signs)) * _transform(rest).conj()
            sums += np.fft.irfft(spectrum[:, 0].real)[..., : sums.shape[1]]
        return sums / _PROBES

    @property
    def alike(self) -> FloatArray:
        """The series that entities have alike, and each fits by itself."""
        market = orthonormalize(self.x[:, self._own :], self._scale[:, self._own :])
        return stack(self.basis, market)

    def joined(self, parts: FloatArray) -> FloatArray:
        """The entities' `parts` of an estimate, summed if it is pooled."""
        return parts.sum(axis=0, keepdims=True) if self.is_pooled else parts

    def mean(self, estimates: FloatArray) -> FloatArray:
        """Of `estimates` (n, K, M), over the entities that have each slope."""
        is_known = self.inverse.diagonal(0, 1, 2)[..., None] > 0
        return (estimates * is_known).sum(axis=0) * reciprocal(is_known.sum(axis=0))


class _Law:
    """The states' next values, from this period's outcome and regressors, plus a rest.

    For the outcome's lags the rest is zero. Otherwise it is one more outcome to regress, so there
    are M = 1 + S.
    """

    def __init__(self, design: Design, regression: _Regression, states: list[int]) -> None:
        pairs = design.observed & np.pad(design.observed[:, 1:], ((0, 0), (0, 1)))
        x = design.own.read()
        if max(states) >= design.own.count:  # a market term is among the states
            x = stack(x, design.market.read())
        x = x.swapaxes(0, 1)
        series = np.concatenate(
            [design.outcome.read().swapaxes(0, 1), x, np.roll(x[states], -1, axis=2)]
        )
        # Within each entity, unless one pair of periods is all that they have.
        _center(series, pairs, "n" if pairs.sum(axis=1).max() > 1 else "")
        now, later = np.split(series.reshape(len(series), -1), [1 + len(x)])
        slopes = later @ least_squares_weights(now[None])[0].T
        rest, rounding = later - slopes @ now, _EXACT * norms(later)
        rest[norms(rest) <= rounding] = 0.0
        slopes[np.abs(slopes[:, 0]) * norms(now[0]) <= rounding, 0] = 0.0
        rest = rest.reshape(-1, *pairs.shape)
        if design.time_effects:
            _center(rest, pairs, "t")
        rest = design.weighted(rest.swapaxes(0, 1))
        rest = project_out(regression.basis, design.absorber.net(rest) if design.absorbed else rest)
        outcomes = stack(regression.y, rest)
        self.states, self.direct = states, slopes[:, 1:][:, states]
        self.mix = np.c_[slopes[:, 0], np.eye(len(states))]  # (S, M), from outcomes to next states
        self.params = regression.joined(cross(regression.weights, outcomes))  # (n, K, M)
        self.resids = outcomes - np.ascontiguousarray(self.params.swapaxes(1, 2)) @ regression.x

    def responds(self) -> FloatArray:
        """Whether each state's next shock clearly goes with the error."""
        shocks = self.mix @ self.resids
        terms = shocks[..., :-1] * self.resids[:, :1, :-1]
        # Each period's t ratio. A common factor makes them large by chance, but of either sign.
        ratios = terms.sum(axis=0) * reciprocal(np.sqrt(np.einsum("nst,nst->st", terms, terms)))
        noise = np.maximum(ratios.std(axis=1), 1) * np.sqrt(np.count_nonzero(ratios, axis=1))
        return np.abs(ratios.sum(axis=1)) > _CLEAR * noise

    def std_errors(self, regression: _Regression) -> FloatArray:
        """Rough ones (K,) of the outcome's slopes, for independent entities."""
        parts = cross(regression.weights, self.resids[:, :1])
        if not regression.is_pooled:
            parts = (self.params - regression.mean(self.params))[..., :1] / len(parts)
        return np.linalg.norm(parts[..., 0], axis=0)

    def steps(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """From the states to their next values (n, S, S), and the largest roots (n,) of that."""
        step = self.direct + self.mix @ params[:, self.states].swapaxes(1, 2)
        return step, np.abs(np.linalg.eigvals(step)).max(axis=1)

    def impulses(self, params: FloatArray, periods: int) -> FloatArray:
        """The states' response (n, S, S, periods) to their own shocks, under `params` (n, K, M)."""
        step, roots = self.steps(params)
        step /= np.maximum(roots, 1)[:, None, None]
        powers: FloatArray = np.broadcast_to(np.eye(step.shape[1]), step.shape)[:, None]
        while powers.shape[1] < periods:
            powers = stack(powers, powers @ step[:, None])
            step = np.linalg.matrix_power(step, 2)
        return np.moveaxis(powers[:, :periods], 1, 3)


def _center(series: FloatArray, cells: BoolArray, by: str) -> None:
    """Take their means out of `series` (K, N, T): `by` entity "n", by period "t", or overall."""
    weights = cells.astype(float)
    counts = np.einsum(f"nt->{by}", weights)
    means = np.einsum(f"knt,nt->k{by}", series, weights) * reciprocal(counts)
    series -= means[:, None] if by == "t" else means.reshape(len(series), -1, 1)
    series *= weights


class _Bias:
    """The bias of all the outcomes' slopes, as a function of their true values."""

    def __init__(self, regression: _Regression, law: _Law) -> None:
        self._regression, self._law, self._periods = regression, law, regression.x.shape[2]
        weights, basis = map(_transform, (regression.weights, regression.basis))
        of_states = weights[:, law.states].conj()
        hat = (weights * _transform(regression.x).conj()).sum(axis=1)
        hat += (np.abs(basis) ** 2).sum(axis=1)
        # By lag: the hat matrix's diagonals, the weights' derivatives, and the states' own errors.
        self._hat = self._by_lag(hat) + regression.of_dummies[:, 1:]
        self._derivatives = self._by_lag(weights[:, :, None] * of_states[:, None])
        self._derivatives += regression.inverse[..., law.states, None] * self._hat[:, None, None]
        self._overlap = self._by_lag(of_states.conj() * _transform(law.resids[:, :1]).conj())
        self._derivatives = self._derivatives.reshape(*weights.shape[:2], -1)
        self._least_squares = regression.mean(law.params)
        series = stack(law.resids, regression.x)
        self._moments = products(series)
        variances = norms(law.resids) ** 2 * reciprocal(regression.spare)[:, None]
        self._noise = regression.inverse.diagonal(0, 1, 2)[..., None] * variances[:, None]
        self._usual_errors = np.sqrt(np.minimum(self._noise, 4 * np.median(self._noise, axis=0)))

    def solve(self, lags: list[int]) -> Correction:
        regression, law = self._regression, self._law
        deviations = self._deviations()
        bias: FloatArray = np.zeros(self._least_squares.shape)
        for _ in range(_MOST_STEPS):
            last, bias = bias, self._mean(self._stable(-bias), deviations)
            if (np.abs(bias - last) <= _SETTLED * np.abs(bias)).all():
                break
        shift = self._stable(-bias)
        parts, gain = self._parts(shift, 0.0), self._gain(shift)
        shifts = -bias[None, :, 0]
        if not regression.is_pooled:
            # An entity's slope has more of the bias where the true one is higher.
            own = (law.params - parts)[..., :1]
            is_known = regression.inverse.diagonal(0, 1, 2) > 0
            own = (own - regression.mean(own)) * is_known[..., None]
            added = gain @ own - own
            before, widening = (np.linalg.norm(each, axis=0) for each in (own, added))
            own += added * np.minimum(_MOST_SPREAD * before * reciprocal(widening), 1)
            own += self._least_squares[:, :1] - regression.mean(own) - law.params[..., :1]
            shifts = (shifts + own[..., 0]) * is_known
        return Correction(shifts, gain, self._by_cell(shift, parts[..., 0]), lags)

    def _stable(self, shift: FloatArray) -> FloatArray:
        """As much of the `shift` as keeps the states from exploding, which would feed on itself."""
        before, after = self._law.steps(
            np.array([self._least_squares, self._least_squares + shift])
        )[1]
        return shift if after <= max(before, 1) else shift * max(1 - before, 0) / (after - before)

    def _parts(self, shift: FloatArray, deviations: FloatArray | float) -> FloatArray:
        """Each entity's bias (N, K, M), or its part in a pooled one.

        The true slopes are those of least squares plus `shift` (K, M) and any `deviations`.
        """
        impulses = self._impulses(shift, deviations)
        shocks = self._shocks(shift, impulses)
        by_shock = impulses.swapaxes(1, 2).reshape(*impulses.shape[:2], -1)
        most = np.inf if self._regression.is_pooled else _MOST_BIAS * self._usual_errors
        return np.clip(-cross(self._derivatives, by_shock) @ shocks, -most, most)

    def _mean(self, shift: FloatArray, deviations: FloatArray | float) -> FloatArray:
        return self._regression.mean(self._regression.joined(self._parts(shift, deviations)))

    def _impulses(self, shift: FloatArray, deviations: FloatArray | float) -> FloatArray:
        params = (self._least_squares + shift)[None] + deviations
        return self._law.impulses(params, self._periods - 1)

    def _shocks(self, shift: FloatArray, impulses: FloatArray) -> FloatArray:
        """The covariances (N, S, M) of the states' shocks with the outcomes' errors."""
        law, spare, count = self._law, self._regression.spare, shift.shape[1]
        if self._regression.is_pooled:
            at_truth = np.vstack([np.eye(count), -shift])
            to_shocks = np.kron(at_truth @ law.mix.T, at_truth)  # one product for all entities
            squares = self._moments.reshape(len(spare), -1) @ to_shocks
            return squares.reshape(len(spare), -1, count) * reciprocal(spare)[:, None, None]
        # An entity's own residuals are small just when its weights are large, as if it had fewer
        # periods to spare. The lemma gives the form of that loss, and simulation its size.
        squares = law.mix @ self._moments[:, :count, :count]
        response = squares[..., 0] * reciprocal(self._moments[:, :1, 0])
        lost = self._overlap + shift[law.states, :1] * self._hat[:, None]
        lost = np.einsum("nlj,nlsj,ns->n", lost, impulses, response)
        return (
            squares * reciprocal(np.maximum(spare - lost, spare / 2) * (spare > 0.5))[:, None, None]
        )

    def _deviations(self) -> FloatArray | float:
        """How far each entity's true slopes are likely to be from the mean."""
        regression, law = self._regression, self._law
        if regression.is_pooled:
            return 0.0
        precision = regression.inverse.diagonal(0, 1, 2)[..., None]
        gaps = (law.params - self._least_squares) * (precision > 0)
        true = np.maximum(regression.mean(gaps**2 - self._noise), 0)
        return gaps * true * reciprocal(true + self._noise)

    def _gain(self, shift: FloatArray) -> FloatArray:
        """An error in a state's slope moves the estimated bias too."""
        count, law = shift.shape[1], self._law
        squares = self._moments[:, 0, :count].sum(axis=0)
        along, here = squares * reciprocal(squares[0]), self._mean(shift, 0.0)[:, 0]
        slopes = np.eye(len(shift))
        for state, size in zip(law.states, np.abs(law.mix @ along), strict=True):
            if size > 0:  # an error in that slope comes with one in the state's autoregression
                moved = shift.copy()
                moved[state] -= _STEP / size * along
                slopes[:, state] += (here - self._mean(moved, 0.0)[:, 0]) * size / _STEP
        least = np.linalg.eigvals(slopes).real.min()
        return np.linalg.inv(
            slopes + max(1 / _MOST_GAIN - least, 0) * np.diag(slopes.diagonal() != 1)
        )

    def _by_cell(self, shift: FloatArray, parts: FloatArray) -> FloatArray:
        """The `parts` (N, K) spread over the periods, as each entity's other terms spread them.

        That pattern is alike in all entities, and would pass for an error that they share.
        """
        regression, impulses = self._regression, self._impulses(shift, 0.0)
        responses = np.einsum("nlsj,ns->nlj", impulses, self._shocks(shift, impulses)[..., 0])
        both_ways = 2 * _transform(np.pad(responses, ((0, 0), (0, 0), (1, 0)))).real
        basis, by_state = regression.alike, []
        for response in both_ways.swapaxes(0, 1):
            reach = np.fft.irfft(response[:, None] * _transform(basis))[..., : self._periods]
            by_state.append((basis * (reach + project_out(basis, reach))).sum(axis=1) / 2)
        pattern = -regression.inverse[..., self._law.states] @ np.stack(by_state, axis=1)
        return pattern + (parts - pattern.sum(axis=2))[..., None] * regression.even**2

    def _by_lag(self, spectrum: np.ndarray) -> FloatArray:
        """From one `_transform` times another's conjugate: the series' products at lags from 1."""
        return np.fft.irfft(spectrum)[..., 1 : self._periods]


def _transform(series: FloatArray) -> np.ndarray:
    """Fourier's, with zeros appended so that no lag wraps round."""
    from scipy.fft import next_fast_len

    return np.fft.rfft(series, 2 * next_fast_len(series.shape[-1], real=True))
