"""Interactive fixed effects (Bai 2009): slopes and latent factors by least squares, together.

Market terms and entity trends are factors that are known. Each entity has its own coefficient on
them, which is not reported.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcpanel.engine.covariance.standard_errors import CLASSICAL, Fit
from dcpanel.engine.dependence import autocorrelation
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.effects import Effects, is_nested
from dcpanel.engine.factors.components import FEWEST_SHARES, PrincipalComponents
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.factors.extraction import Factors
from dcpanel.engine.factors.interactive import Interactive, Point, known_series
from dcpanel.engine.least_squares import count_of_effects, with_intercepts
from dcpanel.engine.linalg import cell_weights, end_to_end, orthonormalize, project_out, stack
from dcpanel.errors import EstimationError
from dcpanel.estimators.identification import without_redundant
from dcpanel.estimators.method import Method
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.presets import PAPER
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes, caution
from dcpanel.support.wording import arg, counted, listing, significant

UNSETTLED = caution(
    "The search for the slopes and factors did not converge, so the estimates depend on where it "
    "stopped.",
    "Lower error_factors, or use a subset with fewer gaps.",
)
MOST_FACTORS = 8  # for the count, as in Bai and Ng (2002)
# The correction's windows, in periods. benchmarks/interactive.py measures the coverage with the
# first. The second is the one in R's PanelIFE's study of divorce laws.
FEEDBACK, _AUTOCORRELATION = 4, 2
_EDGE = 5  # eigenvalues, as in Onatski (2010)
_EXACT = 1e-20  # of the outcome's sum of squares; a fit that leaves less has only rounding left
_CLOSE = 4  # error variances; a sum of squares that is higher by less cannot be rejected at 5%


def with_known_factors(method: Method, data: ModelData, problem: Problem) -> Problem:
    design = problem.design
    if not design.market.count:
        return problem
    none = np.zeros((len(design.counts), 0, len(problem.periods)))
    slopes = stack(design.absorbed.slopes if design.absorbed else none, design.market.read())
    effects = Effects(none.astype(int), slopes, with_market=True)
    return replace(problem, design=replace(design, absorbed=effects))


def interactive(
    method: Method, problem: Problem, defactoring: Defactoring, notes: Notes
) -> Solution:
    problem = replace(problem, design=replace(problem.design, averages=None))  # in a refit
    if market := problem.market_names:
        notes.add(
            f"Each entity has its own coefficient on {listing(market)}. Those cannot be told "
            "from its loadings, so they are not shown."
        )
        problem = replace(problem, typed_order=[n for n in problem.typed_order if n not in market])
    regressors = problem.design.centered()[0]
    problem = without_redundant(problem, regressors.values, notes)
    estimated = problem.without_absorbed()
    design, room = estimated.design, room_for_factors(estimated.design)
    if (method.error_factors or 0) > room:
        raise EstimationError(
            f"These {len(design.counts):,} entities and {len(problem.periods):,} periods have "
            f"room for at most {counted(room, 'factor')}. Lower error_factors."
        )
    is_dynamic = bool(LagStructure(problem).past_of_outcome)
    found = _fit(method, design, is_dynamic)
    fit, factors = found.fit, found.factors
    has_weight = np.any([cells.weights.any(axis=(0, 2)) for cells in fit.cells()], axis=0)
    if lost := [name for k, name in enumerate(estimated.terms) if not has_weight[k]]:
        raise EstimationError(
            f"The factors take up all of {listing(lost)}, which is one series times its loadings. "
            f"Use {arg(estimator='fe')}, or fewer factors."
        )

    final = problem.design
    if factors.count:
        final = replace(final, averages=Columns.common(factors.vectors))
    if problem.time_effects:
        assert final.outcome.period_effects is not None
        effects = final.outcome.period_effects + found.periods
        final = replace(final, outcome=replace(final.outcome, period_effects=effects))
    solution = Solution.of_pooled(
        method,
        replace(problem, design=final),
        defactoring,
        estimated.names,
        fit,
        found.intercepts,
        resids=found.resids,
        means=regressors.means,
        fitted_factors=factors,
        corrections=found.corrections,
    )
    _warn_of_the_search(solution, found.rival, notes)
    return solution


def _for_errors(method: Method, design: Design, resids: FloatArray, factors: int) -> FloatArray:
    """The residuals as the standard errors use them."""
    if method.vcov == CLASSICAL:  # R's phtt takes the variance about each entity's own mean
        return resids - (resids.sum(axis=1) / design.counts)[:, None] * design.observed
    entities = np.nonzero(design.observed)[0]
    if design.clusters is not None and not is_nested(entities, design.clusters[design.observed]):
        return resids
    # Each period's factors are fitted across the entities, which shrinks their residuals.
    present = design.observed.sum(axis=0)
    return resids * np.sqrt(present / np.maximum(present - factors - bool(method.time_effects), 1))


def _warn_of_the_search(solution: Solution, rival: FloatArray | None, notes: Notes) -> None:
    if not solution.error_factors.converged:
        notes.extend([UNSETTLED])
    elif rival is not None and solution.corrections is not None:
        gaps = np.abs(rival - solution.corrections[0]) / solution.std_errors[: len(rival)]
        if gaps.max() > 2:
            term = solution.problem.slopes[int(gaps.argmax())]
            notes.warn(
                f"Other factors fit almost as well, and give {term} a slope of "
                f"{significant(rival[gaps.argmax()], 3)}. The standard errors do not show that.",
                "See how the estimates depend on error_factors.",
                term,
            )


@dataclass(frozen=True)
class InteractiveFit:
    fit: Fit
    intercepts: FloatArray  # (N,)
    factors: Factors
    resids: FloatArray  # (N, T), with the factors left in
    periods: FloatArray  # (T,): what to add to the outcome's period effects
    corrections: FloatArray  # (3, K): the slopes with none, the usual one, and twice its windows
    rival: FloatArray | None  # the slopes of another minimum that is nearly as low


def _fit(method: Method, design: Design, is_dynamic: bool) -> InteractiveFit:
    """With the stated number of factors, or as many as stand out from the noise."""
    count = method.error_factors
    x, y = design.centered()
    model = Interactive.of(design)
    starts = []
    if count is None:
        count, start = _counted(model, design, method.preset == PAPER)
        starts.append(start)
    # A check only asks how far the slopes move, so it needs few of their digits.
    starts += model.starts(count)[: 1 if method.is_refit else None]
    (best, is_settled), *others = model.minima(count, starts, is_rough=method.is_refit)

    scale = np.linalg.norm(x.scale, axis=0)[None]
    net = model.net(model.x, best)
    weights = cell_weights(net.swapaxes(0, 1), scale)
    inverse = end_to_end(weights) @ end_to_end(weights).T
    # With the outcome's lag as a regressor, the model holds only if errors are not autocorrelated.
    feedback, lasting = (FEEDBACK, 0) if is_dynamic else (0, _AUTOCORRELATION)
    biases = (
        _from_feedback(model, best, net, k * feedback)
        + _from_uneven_errors(model, best, k * lasting)
        for k in (1, 2)
    )
    corrections = np.array([best.slopes, *(best.slopes + inverse @ bias for bias in biases)])
    slopes = corrections[int(method.bias_correction)]

    rows = int(design.counts.sum())
    freedom = rows - len(slopes) - count_of_effects(design) - count * sum(design.observed.shape)
    periods = best.periods - best.periods @ design.row_weights.sum(axis=0) / rows * design.intercept
    rest = y.values[:, 0] - slopes @ x.values - model.of_periods(periods)
    resids = rest - model.fitted_over_time(rest[None], model.known)[0]
    intercepts = (
        y.means[:, 0] - x.means @ slopes + design.unweighted(rest).sum(axis=1) / design.counts
    )
    errors = _for_errors(method, design, best.resids, count)
    fit = with_intercepts(design, slopes, weights, errors, freedom, x.means, intercepts)
    limit = best.squares * (1 + _CLOSE / max(freedom, 1))
    rival = next((each.slopes for each, is_a_minimum in others if is_a_minimum), None)
    is_close = any(is_a_minimum and each.squares < limit for each, is_a_minimum in others)
    factors = _principal_axes(model, best, resids, is_settled)
    roots = np.sqrt(design.row_weights.max(axis=1))
    factors = replace(factors, loadings=factors.loadings / roots[:, None, None])
    resids = design.unweighted(resids)
    return InteractiveFit(
        fit, intercepts, factors, resids, periods, corrections, rival if is_close else None
    )


def room_for_factors(design: Design) -> int:
    """The most that leave the fit a degree of freedom, and the typical entity a period."""
    spare = design.counts.sum() - design.own.count - count_of_effects(design) - 1
    in_an_entity = np.median(design.counts) - len(known_series(design)) - 1
    return max(int(min(spare / sum(design.observed.shape), in_an_entity)), 0)


def _counted(model: Interactive, design: Design, is_published: bool) -> tuple[int, FloatArray]:
    """The number of factors, and slopes that are near those with that number.

    It adds one at a time, for as long as the residuals show another. Counting them all at once
    would take the pattern of the gaps for further factors. Onatski's count misses a factor that
    gaps have cut into pieces, or that a short panel hides, so any beyond noise counts too.
    """
    most = min(MOST_FACTORS, room_for_factors(design) // 2)
    slopes = model.starts(most)[0]
    for count in range(most + 1):
        point, _ = model.descend(model.at(slopes, count), [], is_rough=True)
        if np.vdot(point.resids, point.resids) <= _EXACT * np.vdot(model.y, model.y):
            break
        if _beyond_the_edge(point.resids, max(most - count, 1)):
            continue
        if is_published or count == most or not _gains_by_another(model, point, design):
            break
    return count, point.slopes


def _gains_by_another(model: Interactive, point: Point, design: Design) -> bool:
    """Whether one more factor explains more than it could of noise (Marchenko and Pastur).

    Autocorrelated noise can give it as much as the peak of its spectrum allows.
    """
    count, sizes = len(point.factors), np.array(design.observed.shape)
    more = model.at(point.slopes, count + 1)
    if design.gaps is not None:
        more = model.descend(more, [], is_rough=True)[0]
    spare = design.counts.sum() - count_of_effects(design) - count * (sizes.sum() - count)
    rho = np.clip(autocorrelation(more.resids, design), 0, 0.99)
    by_chance = np.sqrt(sizes - count).sum() ** 2 / spare * (1 + rho) / (1 - rho)
    return bool(1 - more.squares / point.squares > by_chance)


def _beyond_the_edge(series: FloatArray, most: int) -> int:
    """Onatski's (2010) count: the last eigenvalue that stands clear of the next.

    Those of noise lie close together, even if it is autocorrelated. How close is read off the
    five that follow the factors.
    """
    values = PrincipalComponents(series, most + _EDGE).shares
    if len(values) <= most:  # the factors leave nothing over
        return len(values)
    count = most
    for _ in range(most):
        edge = values[count : count + _EDGE]
        if len(edge) < 2:
            break
        slope = np.polyfit(np.arange(count, count + len(edge)) ** (2 / 3), edge, 1)[0]
        is_clear = -np.diff(values[: most + 1]) >= 2 * abs(slope)
        count = int(np.flatnonzero(np.r_[True, is_clear])[-1])
    return count


def _principal_axes(
    model: Interactive, best: Point, resids: FloatArray, is_settled: bool
) -> Factors:
    """The factors in order of size, with signs that make the loadings mostly positive."""
    loadings = _centered_loadings(model, best)
    rotation = np.linalg.svd(loadings, full_matrices=False)[0].T
    rotation *= np.where(((rotation @ loadings) ** 3).sum(axis=1) < 0, -1.0, 1.0)[:, None]
    shares = PrincipalComponents(resids, FEWEST_SHARES).shares if resids.any() else np.zeros(0)
    return Factors(rotation @ best.factors, (rotation @ loadings).T[:, None], shares, is_settled)


def _centered_loadings(model: Interactive, point: Point) -> FloatArray:
    """Time effects take what is the same in all entities' loadings."""
    return project_out(orthonormalize(model.levels[None])[0], point.loadings)


# The bias (Bai 2009; Moon and Weidner 2017). Each part is to be multiplied by the inverse of the
# cross-products of the `net` regressors, and added to the slopes.


def _from_feedback(model: Interactive, point: Point, net: FloatArray, window: int) -> FloatArray:
    """The part that is due to regressors that follow the errors of the last `window` periods.

    It rests on the covariances of errors with later regressors. Removing the factors and effects
    shrinks those by a quarter in 30 periods, in a known way, so that is undone first.
    """
    basis, resids = model.over_time(point), point.resids
    periods = basis.shape[1]
    lags = range(1, min(window, (periods - len(basis)) // 3) + 1)
    if not lags:
        return np.zeros(len(net))
    rest = np.eye(periods) - basis.T @ basis
    mixing = [[np.sum(rest[:-j, :-k] * rest[j:, k:]) for k in lags] for j in lags]
    products = [np.einsum("knt,nt->k", net[..., lag:], resids[:, :-lag]) for lag in lags]
    covariances = np.linalg.lstsq(mixing, products, rcond=None)[0]  # summed over the entities

    observed = np.ones((1, periods), bool) if model.gaps is None else model.gaps
    own = orthonormalize(basis * observed[:, None])
    total = np.zeros(len(net))
    for lag, covariance in zip(lags, covariances, strict=True):
        projection = np.sum(own[..., :-lag] * own[..., lag:]) / len(own)
        pairs = np.mean(observed[:, :-lag] & observed[:, lag:])
        total += covariance * projection / pairs if pairs else 0
    return total


def _from_uneven_errors(model: Interactive, point: Point, window: int) -> FloatArray:
    """The part that is due to unequal variances, and to autocorrelation within the `window`."""
    if not len(point.factors):
        return np.zeros(len(model.x))
    resids = point.resids
    pull = (
        np.linalg.pinv(_centered_loadings(model, point)) @ point.factors
    )  # (N, T); Moon and Weidner's G
    if model.gaps is not None:  # each entity and period is estimated from only a share of the cells
        pull = pull / np.outer(model.gaps.mean(axis=1), model.gaps.mean(axis=0))
    of_loadings = model.x - model.fitted_across(model.x, model.across(point))
    total = np.einsum("knt,nt->k", of_loadings, pull * np.sum(resids**2, axis=1, keepdims=True))

    of_factors = model.x - model.fitted_over_time(model.x, model.over_time(point))
    total += np.einsum("knt,nt->k", of_factors, pull * np.sum(resids**2, axis=0))
    for lag in range(1, min(window + 1, resids.shape[1])):
        shared = np.sum(resids[:, :-lag] * resids[:, lag:], axis=0)
        total += np.einsum("knt,nt->k", of_factors[..., lag:], pull[:, :-lag] * shared)
        total += np.einsum("knt,nt->k", of_factors[..., :-lag], pull[:, lag:] * shared)
    return total
