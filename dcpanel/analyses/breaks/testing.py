"""From a fit and the arguments of `break_test` to its result."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.analyses.breaks import search
from dcpanel.analyses.breaks.linear import Linear, Regimes, as_least_squares, regimes, turbulence
from dcpanel.analyses.breaks.results import BreakTest
from dcpanel.analyses.breaks.search import Scores, by_least_squares, scores_of
from dcpanel.engine.linalg import stack
from dcpanel.errors import DcpanelError, EstimationError
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import INTERCEPT, Problem
from dcpanel.support.arrays import BoolArray, FloatArray, IntArray
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.validation import check_between, check_count
from dcpanel.support.wording import counted, listed, listing, show

_FEWEST_PERIODS = 20  # for a search; with fewer, the bootstrap's signs have too few patterns
_SHORT = 0.15  # of the periods; so short a regime holds six of the bootstrap's blocks at most
_MOST = 2 / 3  # of the entities that the best-covered date has on both sides
_SPARE = 2  # periods in a regime beyond its coefficients, for the terms to change together


def break_test(
    solution: Solution,
    cautions_of_fit: Callable[[], list[Finding]],
    terms: str | Sequence[str] | None,
    at: Any,
    breaks: int,
    trim: float,
) -> BreakTest:
    if solution.method.weights:
        raise DcpanelError("break_test takes no weights. Refit with update(weights=None).")
    check_count("breaks", breaks, minimum=1)
    check_between("trim", trim, 0, 0.5)
    solution = replace(solution, problem=solution.problem.without_absorbed())
    problem, notes = solution.problem, Notes()
    model, names = as_least_squares(solution), _tested_terms(solution, terms, notes)
    tested = [list(problem.terms).index(name) for name in names]
    if at is None:
        allowed = _allowed_regimes(model.observed, len(names), breaks, trim)
    else:
        dates = _places(at, problem, notes)
        if breaks not in (1, len(dates)):
            raise DcpanelError("breaks is for a search. Remove it, or give that many dates in at.")
    scores = scores_of(model, tested, breaks if at is None else len(dates))
    if not scores.information.any() or not scores.by_sign.any():
        raise EstimationError(
            "No entity has more periods than coefficients, so a change cannot be told from the "
            "differences between entities. Use fewer terms, or time_effects for period dummies."
        )

    ranges = ssr = None
    short: dict[int, float] = {}
    if at is None:
        found = search.search(scores, breaks, allowed)
        dates = found.dates
        if solution.estimator.is_fixed_effects and len(names) == len(problem.slopes):  # as xtbreak
            ssr, dates = _by_least_squares(solution, breaks, allowed)
        ranges = search.ranges(scores, dates, allowed)
        if np.isin(np.flatnonzero(allowed[0] & allowed[:, -1])[[0, -1]], ranges).any():
            notes.add(
                "A range reaches the first or last date that was tried, so may go on beyond it."
            )
    else:
        short = _short_regimes(model, dates)
        if short and len(dates) == 1:
            found = search.in_a_short_regime(scores, int(dates[0]), max(short.values()))
        else:
            found = search.at_dates(scores, dates)
    estimates = _estimates(solution, model, names, dates, notes)
    if short:
        estimates = estimates.widened(short)
        notes.add(
            "A regime is short, so its shared noise is judged by that of the other periods, and by "
            "how noisy the entities were. A shock to all of them can still pass for a change."
        )
    path = _path(scores, solution.params[[problem.typed_order.index(name) for name in names]])
    return BreakTest(
        found,
        problem.times,
        dates,
        ranges,
        ssr,
        estimates,
        pd.DataFrame(path.T, problem.times, names),
        notes,
        cautions_of_fit,
    )


def _tested_terms(solution: Solution, terms: str | Sequence[str] | None, notes: Notes) -> list[str]:
    problem = solution.problem
    if terms is not None and INTERCEPT in listed(terms):
        raise DcpanelError(
            "break_test is for slopes. For a change in the level, put a dummy for the later "
            "periods in market()."
        )
    names = problem.slopes if terms is None else problem.read_slopes(terms)
    hidden = [name for name in names if name in problem.market_names]
    if problem.design.averages is not None and hidden:
        fact = f"The averages of CCE would take up any change in {listing(hidden)}"
        if terms is not None or hidden == names:
            raise DcpanelError(f'{fact}. To test market terms, refit with estimator="mg".')
        notes.add(f"{fact}, so that is not tested.")
        names = [name for name in names if name not in hidden]
    if not names:
        raise DcpanelError("The model has no slope to test. Add a regressor.")
    return names


def _allowed_regimes(observed: BoolArray, terms: int, breaks: int, trim: float) -> BoolArray:
    """(T + 1, T + 1): whether a regime may run from one date to just before another."""
    periods = observed.shape[1]
    if periods < _FEWEST_PERIODS:
        raise DcpanelError(
            f"A search needs {_FEWEST_PERIODS} periods, and the fit has {periods}. Name the date "
            "with at=."
        )
    shortest = max(int(trim * periods + 1e-9), 2)
    # A date near the end of most entities' rows would describe only the few others.
    before = search.running_sums(observed.astype(int))
    kept = (np.minimum(before, before[:, -1:] - before) >= min(terms + 1 + _SPARE, shortest)).sum(
        axis=0
    )
    places = np.arange(periods + 1)
    is_edge = (kept >= _MOST * kept.max()) | (places % periods == 0)
    allowed = (places - places[:, None] >= shortest) & is_edge & is_edge[:, None]
    if breaks >= periods or search.best_partition(np.where(allowed, 0, -np.inf), breaks)[0] < 0:
        raise DcpanelError(
            f"{breaks + 1} regimes of at least {shortest} periods do not fit into the {periods:,}, "
            "with most entities on both sides of each date. Lower breaks or trim."
        )
    return allowed


def _by_least_squares(
    solution: Solution, breaks: int, allowed: BoolArray
) -> tuple[float, IntArray]:
    design = solution.design
    x, y = design.centered()
    return by_least_squares(stack(x.values, y.values), design.observed, breaks, allowed)


def _places(at: Any, problem: Problem, notes: Notes) -> IntArray:
    """The first period on or after each date."""
    places, times = [], problem.times
    for date in at if isinstance(at, list | tuple | pd.Index | np.ndarray) else [at]:
        from_start, to_end = (s[problem.periods] for s in problem.grid.calendar.sides(date, "at"))
        if not (place := int(from_start.argmax())):
            raise DcpanelError(
                f"at={date!r} must be the first period of a new regime. Give one well inside "
                f"the sample, which runs from {show(times[0])} to {show(times[-1])}."
            )
        if not to_end[place]:
            notes.add(f"The first period from {show(date)} on is {show(times[place])}.")
        places.append(place)
    if not places:
        raise DcpanelError("at names no date. Give one, or remove it to search.")
    return np.unique(places)


def _short_regimes(model: Linear, dates: IntArray) -> dict[int, float]:
    """By its number, the `turbulence` of each regime that is short."""
    periods = model.observed.shape[1]
    regime = np.searchsorted(dates, np.arange(periods), side="right")
    short = np.flatnonzero(np.bincount(regime) < _SHORT * periods)
    return {int(k): turbulence(model, regime == k) for k in short}


def _estimates(
    solution: Solution, model: Linear, names: list[str], dates: IntArray, notes: Notes
) -> Regimes:
    problem = solution.problem
    tested = [list(problem.terms).index(name) for name in names]
    lengths = np.add.reduceat(model.observed.astype(int), [0, *dates], axis=1).min(axis=1)
    # New intercepts would give the outcome's lags another short-panel bias in each regime.
    new_levels = bool(problem.design.sets or not LagStructure(problem).past_of_outcome)
    needed = 1 + new_levels
    groups = [tested]
    # Pooled own slopes learn from all entities at once, however few their periods are.
    costly = [k for k in tested if not model.is_pooled or k >= model.own.shape[1]]
    typical = np.median(lengths[lengths > 0]) if lengths.any() else 0
    if len(costly) > 1 and typical < len(costly) + new_levels + _SPARE:
        groups = [[k] for k in tested]
        notes.add(
            "A regime is too short to estimate all the changes together. So each term's change "
            "takes the other slopes to be constant."
        )
    elif costly:
        needed = len(costly) + new_levels + _SPARE * (len(costly) > 1)
    members = lengths >= needed
    if members.sum() < 2:
        raise EstimationError(
            f"Fewer than two entities have {counted(needed, 'period')} in every regime. Choose "
            "another date, or for a single period put a dummy in market()."
        )
    if not members.all():
        notes.add(
            f"The table leaves out {counted((~members).sum(), 'entity')} with too few periods in "
            f"some regime: {listing(problem.grid.entities[~members])}."
        )
    model = model.among(members)
    found = [astuple(regimes(model, group, dates, new_levels)) for group in groups]
    slopes, *errors = map(np.concatenate, zip(*found, strict=True))
    if lost := [name for name, row in zip(names, slopes, strict=True) if np.isnan(row).any()]:
        notes.add(f"Some regime cannot estimate {listing(lost)}.")
    return Regimes(slopes, *errors)


def _path(scores: Scores, slopes: FloatArray) -> FloatArray:
    """The slopes (C, T) near each period, from a window of about an eighth of the sample."""
    from scipy.ndimage import convolve1d

    tent = np.bartlett(2 * max(scores.observed.shape[1] // 16, 1) + 3)
    sums, shares = (
        convolve1d(each, tent, mode="constant") for each in (scores.observed, scores.information)
    )
    return slopes[:, None] + sums / np.where(shares > 1e-9, shares, np.nan)
