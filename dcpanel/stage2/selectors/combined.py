"""The combined selector: the joint test, and a test on the leading component alone.

In the source paper's model a proxy is a part of the latent factor, so it shows in the leading
component only. The joint test spreads its power over several components, and mostly misses it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from dcpanel.engine.covariance.spectra import ar1_precisions, cosine_transform
from dcpanel.engine.factors.components import principal_components
from dcpanel.engine.linalg import (
    cross,
    norms,
    orthonormalize,
    project_out,
    reciprocal,
    triangular_factor,
    whiten,
)
from dcpanel.stage2.selectors.base import (
    Choice,
    Evidence,
    PathEntry,
    Unaggregated,
    net_of,
    period_sums,
    unit_series,
)
from dcpanel.stage2.selectors.doubts import deciding_entity, doubts
from dcpanel.stage2.selectors.joint import (
    FStatistics,
    Joint,
    JointTest,
    components_tested,
    stepwise,
)
from dcpanel.stage2.shares import shown_components
from dcpanel.support.arrays import FloatArray, IntArray

# These constants were chosen by simulation, on the designs of benchmarks/stage2.py.
# Each test's part of alpha. The parts sum to less than one, because both tests are approximate.
_LEADING_PART = 0.6
_JOINT_PART = 0.3
_VARIANCE_RATIOS = (0.03, 0.1, 0.3, 1, 3, 10, 100, 10_000)  # of the AR(1) part to the white one
# Movements within the proxies' periods pin the white part down, and so the ratio must fit closely.
_FINE_RATIOS = tuple(np.geomspace(0.05, 10_000, 36))
_MEMORIES = 6  # how many autocorrelations above zero are tried for the AR(1) part
_LARGEST_LOG = 300.0  # a perfect fit must not overflow
_SMOOTH = 0.1  # components are smooth if their mean autocorrelation is higher
_ALLOWANCE = 40  # noise can raise a variance ratio by this number over the number of periods
_PERIODS_PER_CONTROL = 20  # with this many periods for each, the market controls cost little


@dataclass(frozen=True)
class Combined(Joint):
    description = "combined F tests"
    legend = (
        "Each step tests each candidate on the leading component, and on several components "
        "jointly. It takes the strongest result, if that exceeds its critical value. A proxy "
        "is passed over if it fits only by its trend, in one crisis or in one entity."
    )

    def __call__(self, evidence: Evidence) -> Choice:
        level = self.alpha / len(evidence.candidates)
        controls = _market_controls(evidence, self.components)
        joint = RobustJointTest(evidence, self.components, _JOINT_PART * level, controls)
        leading = LeadingTest(evidence, _LEADING_PART * self.alpha)
        barred: dict[int, str] = {}
        while True:
            choice = stepwise(evidence, [joint, leading], list(barred))
            if not (found := dict(self._accidents(evidence, choice.chosen, controls))):
                break
            barred |= found
        choice.path[:0] = [PathEntry(k, "passed over", test=kind) for k, kind in barred.items()]
        return choice

    def _accidents(
        self, evidence: Evidence, chosen: list[int], controls: FloatArray
    ) -> Iterator[tuple[int, str]]:
        """The `chosen` proxies that fit by accident, each with the kind of accident."""
        level = self.alpha / len(evidence.candidates)
        free = chosen[len(evidence.forced) :]
        components = shown_components(self, evidence) if free else evidence.components
        for k in free:
            found = doubts(evidence, components, chosen, k)
            yield from ((k, doubt.kind) for doubt in found if doubt.pvalue > level)
            if (entity := deciding_entity(evidence, components, k)) is not None:
                rest = replace(evidence, resids=np.delete(evidence.resids, entity, axis=0))
                test = RobustJointTest(rest, self.components, level, controls).statistics([])
                if not test or special.fdtrc(*test[1:], max(test.values[k], 0)) > level:
                    yield k, "one entity"


class RobustJointTest(JointTest):
    """The joint test, allowing for candidates that are volatile when the components are."""

    def statistics(self, chosen: list[int]) -> FStatistics | None:
        found = super().statistics(chosen)
        if found is None:
            return None
        # The first autocorrelation is zero, so those are the series as they were given.
        controls = np.vstack([self.controls[0], self.candidates[0, chosen]])
        candidates = net_of(controls, self.candidates[0])
        components = orthonormalize(net_of(controls, self.components[0])[None])[0]
        fitted = unit_series(candidates @ components.T @ components)
        return found._replace(values=found.values / _variance_ratios(fitted, candidates))


class _Fits(NamedTuple):
    """The component's regression on the controls, under each of G spectra."""

    squares: FloatArray  # (G, 1): of its residuals
    products: FloatArray  # (G, n): of those with each candidate
    spreads: FloatArray  # (G, n): each candidate's squares beyond the controls; 0 if it has none
    penalties: FloatArray  # (G, 1): the likelihood's other terms, as a factor on the squares
    freedom: int


class LeadingTest:
    """Tests of each candidate in the leading component's regression, on the panel's own periods.

    The errors are white noise, plus an AR(1) series that moves only between the proxies' periods,
    as an indicator would that is missing from the list. Their spectrum is fitted by restricted
    likelihood with the candidate and without it, and the F statistic compares the two maxima.
    The market terms are regressors, since Stage 1 has taken slow movements out with them. Without
    them, the errors would seem less persistent than they are.
    """

    name = "leading"

    def __init__(self, evidence: Evidence, alpha: float) -> None:
        """`alpha` is the level for all the candidates together."""
        periods = evidence.resids.shape[1]
        series = evidence.unaggregated or Unaggregated(
            evidence.components[0], np.zeros((0, periods)), np.arange(periods), evidence.candidates
        )
        self.periods = len(series.rows)
        net = net_of(
            series.market, np.vstack([series.candidates[:, series.rows], series.component])
        )
        self.in_time = period_sums(net, series.rows) / np.bincount(series.rows)
        controls = np.vstack([np.ones(self.periods), unit_series(series.market)])
        candidates = unit_series(series.candidates[:, series.rows])
        every = _by_frequency(np.vstack([series.component, controls]), candidates, series.rows)
        self.component, self.market, self.candidates = np.split(every, [1, 1 + len(controls)])
        ratios = _FINE_RATIOS if self.periods > periods else _VARIANCE_RATIOS
        self.spectra = _spectra(periods, every.shape[1], ratios)
        self.candidate_squares = (1 / self.spectra) @ self.candidates.T**2
        self._without_proxies = fits = self._fits([])
        root = self.spectra[(fits.squares * fits.penalties).argmin()] ** -0.5
        basis = orthonormalize((self.market * root)[None])[0]
        self.level = alpha / _distinct_tests(project_out(basis, self.candidates * root), alpha)

    def statistics(self, chosen: list[int]) -> FStatistics | None:
        fits = self._fits(chosen) if chosen else self._without_proxies
        left = fits.squares - fits.products**2 * reciprocal(fits.spreads)
        without = (fits.squares * fits.penalties).min()
        within = (np.maximum(left, 1e-15 * fits.squares) * fits.penalties).min(axis=0)
        # The likelihood ratio as an F statistic on the proxies' periods. If the AR(1) part is
        # large, they are all that the test has to go by.
        freedom = min(fits.freedom, self.in_time.shape[1] - 2 - len(chosen))
        if freedom < 2:
            return None
        log_ratios = np.log(np.maximum(without * reciprocal(within), 1)) * (fits.freedom + 1)
        values = np.expm1(np.minimum(log_ratios / (freedom + 1), _LARGEST_LOG)) * freedom
        if fits.squares[0, 0] < 1e-14 * np.sum(self.component**2):  # it is explained already
            values[:] = 0.0
        net = net_of(self.in_time[chosen], self.in_time)
        return FStatistics(values / _variance_ratios(net[:-1], net[-1:]), 1, freedom)

    def detectable_slopes(self) -> FloatArray:
        """The slope per standard deviation of each candidate that the test is likely to find.

        It would be found 19 times in 20 if the spectrum were known, and is found less often.
        """
        fits = self._without_proxies
        best = (fits.squares * fits.penalties).argmin()
        freedom = max(fits.freedom, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = fits.squares[best] / freedom / fits.spreads[best] / self.periods
        return special.stdtrit(freedom, [1 - self.level / 2, 0.95]).sum() * np.sqrt(variances)

    def _fits(self, chosen: list[int]) -> _Fits:
        """Fit by generalized least squares, which here only weights the frequencies."""
        controls = orthonormalize(np.vstack([self.market, self.candidates[chosen]])[None])[0]
        controls = controls[controls.any(axis=1)]
        roots = self.spectra[:, None] ** -0.5
        transform = whiten(controls * roots)
        basis = transform @ (controls * roots)
        rest = project_out(basis, self.component * roots)
        spanned = cross(basis * roots, self.candidates[None]) ** 2
        spreads = self.candidate_squares - spanned.sum(axis=1)
        spreads[spreads < 1e-10 * self.candidate_squares] = 0.0
        spare = self.periods - len(controls)
        determinants = np.log(self.spectra).sum(axis=1)
        determinants -= 2 * np.log(transform.diagonal(0, 1, 2)).sum(axis=1)  # it is triangular
        return _Fits(
            squares=norms(rest) ** 2,
            products=(rest * roots)[:, 0] @ self.candidates.T,
            spreads=spreads,
            penalties=np.exp(determinants / max(spare, 1))[:, None],
            freedom=spare - 1,
        )


def detectable_exposure(evidence: Evidence, alpha: float = Combined.alpha) -> float:
    """The typical exposure to the median candidate that `Combined` is likely to find.

    That is per standard deviation of the candidate, if it is a part of the leading component.
    """
    test = LeadingTest(evidence, _LEADING_PART * alpha)
    component = evidence.components[0] - evidence.components[0].mean()
    squares = np.isfinite(evidence.resids) @ component**2
    loadings = evidence.centered_resids() @ component * reciprocal(squares)
    typical_loading = np.sqrt(loadings**2 @ squares / squares.sum())
    return float(typical_loading * np.median(test.detectable_slopes()))


def _market_controls(evidence: Evidence, most: int) -> FloatArray:
    """The market terms that the joint test should control for.

    Netting out a market term leaves the same trace of it in any two smooth series, which then
    correlate. Controlling for the term undoes that. But if the components are not smooth, and
    averaging has made the trace faint, the controls would only cost a short sample its power.
    """
    controls = evidence.slow_market()
    series = evidence.unaggregated
    count, periods = controls.shape
    if series is None or len(series.rows) == periods or count <= periods / _PERIODS_PER_CONTROL:
        return controls
    components = principal_components(evidence.centered_resids(), components_tested(most, periods))
    autocorrelation = (components[:, 1:] * components[:, :-1]).sum(axis=1).mean()
    return controls if autocorrelation > _SMOOTH else controls[:0]


def _distinct_tests(regressors: FloatArray, alpha: float) -> float:
    """How many independent tests those on `regressors` (n, T) are worth, by Hunter's (1976) bound.

    A candidate adds little to the chance of a false find if another is nearly the same.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    unit = regressors * reciprocal(norms(regressors))[:, None]
    correlations = np.minimum(np.abs(unit @ unit.T), 1 - 1e-9)
    critical = -special.ndtri(alpha / 2 / len(unit))
    # The chance that one test does not reject, given that another does.
    apart = special.erf(critical * np.sqrt((1 - correlations) / (1 + correlations) / 2))
    return float(1 + minimum_spanning_tree(apart).sum())


def _variance_ratios(regressors: FloatArray, outcomes: FloatArray) -> FloatArray:
    """By how much to divide the F statistics of simple regressions of unit series (n, T).

    Returns and indicators swing most in the same crises, and then often agree by chance. This is
    the variance of their products over what normal series would give, beyond what noise in that
    ratio could explain. Residuals would not show it, since the regression fits the crisis.
    """
    periods = regressors.shape[1]
    products = regressors * outcomes
    if_normal = (1 + 2 * products.sum(axis=1) ** 2) / periods
    return np.maximum(norms(products) ** 2 / if_normal / (1 + _ALLOWANCE / periods), 1)


def _by_frequency(series: FloatArray, steps: FloatArray, rows: IntArray) -> FloatArray:
    """`series` and then `steps`, which are constant in each of the proxies' periods, re-expressed.

    First come the cosine coefficients of the sums over those periods, which in a stationary series
    are nearly uncorrelated. A few more numbers hold what varies within the periods. Inner products
    stay as they were.
    """
    sizes = np.bincount(rows)
    sums = period_sums(np.vstack([series, steps]), rows)
    within = triangular_factor((series - (sums[: len(series)] / sizes)[:, rows]).T).T
    between = cosine_transform(sums / np.sqrt(sizes))
    return np.c_[between, np.pad(within, ((0, len(steps)), (0, 0)))]


def _spectra(periods: int, length: int, ratios: Sequence[float]) -> FloatArray:
    """(G, length): white noise, alone and with AR(1) series over the proxies' `periods`."""
    spectra = [np.ones(periods)]
    for rho in [0, *np.exp(-1 / np.geomspace(1, periods, _MEMORIES))]:
        shape = (1 - rho**2) / ar1_precisions(rho, periods)
        spectra += [1 + ratio * shape for ratio in ratios]
    return np.pad(spectra, ((0, 0), (0, length - periods)), constant_values=1)
