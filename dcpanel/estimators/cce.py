"""Common correlated effects (Pesaran 2006): cross-sectional averages stand in for the factors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from dcpanel.engine.common import cross_sectional_mean
from dcpanel.engine.covariance.standard_errors import (
    MEAN_GROUP,
    Estimate,
    covariance,
    standard_errors,
)
from dcpanel.engine.covariance.student import Clusters
from dcpanel.engine.design import Columns, Design
from dcpanel.engine.entities import EntityFits, fit_entities
from dcpanel.engine.factors.defactoring import Defactoring, regressions
from dcpanel.engine.linalg import (
    cross,
    end_to_end,
    least_squares_weights,
    norms,
    orthonormalize,
    project_out,
    stack,
    triangular_factor,
)
from dcpanel.errors import DcpanelError
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.identification import check_identification, without_absorbed
from dcpanel.estimators.method import Method
from dcpanel.estimators.solution import Solution, short_panel_correction
from dcpanel.formula.spec import Term
from dcpanel.panel.meaning.canonical import Form, form_of
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.panel.terms.evaluate import named_terms
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.progress import progress
from dcpanel.support.wording import arg, listing


def with_averages(method: Method, data: ModelData, uses: dict[str, int]) -> Problem:
    """The problem with its averages, on the entities that have periods for these `uses` too."""
    sample, lags = data.sample, _lags(method, data)
    variables = _with_lags(method, variables_of(data, _averaged(method, data)), lags, data)
    longest = max(variable.last for variable in variables)
    data.evaluator.check_reach(f"{arg(cce_lags=method.cce_lags or lags)}", longest)
    complete = sample.cells.copy()
    while True:  # an entity that is left out must leave the averages too
        series = averages(data, variables, complete & sample.cells.any(axis=1, keepdims=True))
        sample.require("lags of the averages", np.isfinite(series.sum(axis=0)))
        if not sample.require_periods({**uses, "average": len(series)}, bool(method.jackknife)):
            break
    problem = data.lay_out([each.rule.fixed(0) for each in data.formula.instruments], False)
    design = replace(problem.design, averages=Columns.common(series[:, problem.periods]))
    problem = replace(problem, design=design, averaged={v.name: v.last for v in variables})
    if method.cce_lags is None and not lags:
        for doubt in (doubt for doubt in LagStructure(problem).doubts() if doubt.of_outcome):
            data.notes.warn(
                f"{doubt.fact}, so the averages lack the lags that a dynamic model needs.",
                "Write the lag with L., or set cce_lags.",
            )
    return problem


def _averaged(method: Method, data: ModelData) -> tuple[Term, ...]:
    """The chosen terms, with the model's other lags of the same variables."""
    model = (data.formula.outcome, *data.formula.own)
    if method.cce_averages is None:
        return model
    if not (chosen := named_terms(method.cce_averages, data.evaluator)):
        raise DcpanelError(f"cce_averages names no variable. For none, use {arg(estimator='mg')}.")
    data.encode(chosen)  # so that their columns are known
    wanted = [_series(term, data) for term in chosen]
    return tuple(dict.fromkeys([*chosen, *(t for t in model if _series(t, data) in wanted)]))


def _with_lags(
    method: Method, variables: list[Averaged], lags: int, data: ModelData
) -> list[Averaged]:
    """A variable that `cce_lags` names gets just those lags, whichever the model has of it."""
    by_name = method.cce_lags if isinstance(method.cce_lags, Mapping) else {}
    stated: dict[str, int] = {}
    for name, count in by_name.items():
        matches = [
            v.name for v in variables if v.name.replace(" ", "") == str(name).replace(" ", "")
        ]
        if not matches:
            named = variables_of(data, named_terms([name], data.evaluator))
            matches = [v.name for v in variables if v.series in {each.series for each in named}]
        if not matches or stated.keys() & matches:
            raise DcpanelError(
                f"cce_lags has {name!r}, which is not averaged or is named twice. Set cce_lags "
                f"anew, for any of {listing((v.name for v in variables), 20)}."
            )
        stated |= dict.fromkeys(matches, int(count))
    return [replace(v, last=stated.get(v.name, max(lags, v.last))) for v in variables]


def _lags(method: Method, data: ModelData) -> int:
    """Those of every variable that has none of its own."""
    if not isinstance(method.cce_lags, Mapping | None):
        return method.cce_lags
    outcome = _series(data.formula.outcome, data)
    is_dynamic = any(outcome <= _series(term, data) for term in data.formula.own)
    return default_lags(int(data.sample.cells.any(axis=0).sum())) if is_dynamic else 0


def _series(term: Term, data: ModelData) -> set[str]:
    """The term's variables, whatever their lags and units."""
    learned = data.evaluator.learned
    return {form_of(variable, learned).unscaled()[1].series for variable in term.variables}


@dataclass(frozen=True)
class Averaged:
    """One variable on the grid at each lag that the model has of it, from lead to lag."""

    name: str
    series: str  # equal for all its lags and differences
    values: dict[int, FloatArray]
    last: int  # the highest lag of its average


def variables_of(data: ModelData, terms: Sequence[Term]) -> list[Averaged]:
    """Each variable in `terms` once, in its least differenced form, whatever lags it comes at."""
    families: dict[str, list[Form]] = {}
    others = []
    for column in data.encode(tuple(terms)):
        if column.name == column.term.variables[0].label:
            form = form_of(column.term.variables[0], data.evaluator.learned).unscaled()[1]
            families.setdefault(form.series, []).append(form)
        else:  # an interaction or a dummy
            others.append(Averaged(column.name, column.name, {0: column.values}, 0))
    return [*(_family(data, forms) for forms in families.values()), *others]


def averages(data: ModelData, variables: list[Averaged], rows: BoolArray) -> FloatArray:
    """The averages (K, calendar) over `rows`, each up to its last lag.

    A period without any of `rows` may still supply lags: from the rows that
    `subset` keeps there, or if it keeps none, from all entities in the sample.
    """
    suppliers = rows.any(axis=1, keepdims=True) & ~rows.any(axis=0)
    chosen = suppliers & data.sample.chosen
    suppliers = np.where(chosen.any(axis=0), chosen, suppliers)

    def series(variable: Averaged) -> Iterator[FloatArray]:
        yield from (
            cross_sectional_mean(values, rows)
            for lag, values in variable.values.items()
            if lag <= variable.last
        )
        further = range(max(variable.values) + 1, variable.last + 1)
        if further:
            current = cross_sectional_mean(variable.values[0], rows | suppliers)
            yield from (data.panel.grid.shift(current, lag, np.nan) for lag in further)

    return np.array([each for variable in variables for each in series(variable)])


def _family(data: ModelData, forms: list[Form]) -> Averaged:
    order = min(form.differences for form in forms)
    first = min(0, *(form.lag for form in forms))
    last = max(0, *(form.lag + form.differences - order for form in forms))
    (column,) = data.encode((Term((forms[0].at(0, order),)),))
    grid = data.panel.grid
    values = {lag: grid.shift(column.values, lag, np.nan) for lag in range(first, last + 1)}
    return Averaged(column.name, forms[0].series, values, last)


def default_lags(periods: int) -> int:
    """Chudik and Pesaran's (2015) rule for dynamic models."""
    return int(np.cbrt(periods) + 1e-9)  # rounding must not put an exact cube's root just below it


def pooled_cce(
    method: Method, problem: Problem, defactoring: Defactoring, notes: Notes
) -> Solution:
    """One slope for all. Market terms and intercepts stay each entity's own, and are averaged."""
    design, count = problem.design, problem.design.own.count
    entities = len(design.counts)
    if not count or entities < 2:
        raise DcpanelError(
            "Pooled CCE needs two entities, and a term outside market(). Use "
            f"{arg(estimator='mg')}."
        )
    short, scale = reduced(design, defactoring)
    absorbed = np.pad(~scale.any(axis=0), (0, design.market.count))
    problem = without_absorbed(problem, absorbed, notes)
    slopes, of_slopes, squares = _common_slopes(short[:, :-1], short[:, -1:], scale)
    if bias := short_panel_correction(method, problem, defactoring, count):
        slopes, of_slopes = slopes + bias.shifts[0], of_slopes @ bias.gain.T

    def on_market(series: FloatArray, vcov: str = MEAN_GROUP) -> EntityFits:
        outcome, own = (Columns(values, slice(None)) for values in (series, series[:, :0]))
        return fit_entities(
            replace(design, outcome=outcome, own=own, averages=None, roots=None), defactoring, vcov
        )

    own = design.own.read()
    fits = on_market(design.outcome.read() - (slopes @ own)[:, None], method.errors)
    identified = np.hstack([np.tile(squares.any(axis=0), (entities, 1)), fits.identified])
    check_identification(problem, identified, notes, is_pooled=True)

    # The means also move with the slopes, as the regressors' own coefficients say.
    passes = np.array([on_market(own[:, [k]]).params.mean(axis=0) for k in range(count)])
    mean, take = fits.mean(), problem.typed_positions
    influence = np.c_[of_slopes, np.nan_to_num(mean.estimate.influence) - of_slopes @ passes]
    weights = np.pad(mean.estimate.weights, ((0, 0), (count, 0)))
    estimate = Estimate(
        np.r_[slopes, mean.estimate.params][take], influence[:, take], weights[:, take]
    )
    alone: list[str] = []
    if has_df := method.errors != MEAN_GROUP:
        clusters = Clusters.of(
            np.c_[squares, mean.estimate.weights**2][:, take], estimate.influence
        )
        estimate, alone = (
            estimate.among(clusters),
            list(compress(problem.typed_order, clusters.is_alone)),
        )
    # The averages take the shared error out of the slopes, but not out of the means.
    shared = standard_errors(mean, method.errors).shared
    shared = shared and shared.mapped(np.eye(len(influence.T))[None, take, count:])
    params, (cov, df) = estimate.params, covariance(estimate, shared, has_df)
    varying = {k: fits.known[:, j - count] for k, j in enumerate(take) if j >= count}
    exposures = Exposures.of_pooled(problem, params, cov, df, varying)
    exposures = replace(exposures, shared=shared, has_df=has_df)
    return Solution(
        method,
        problem,
        defactoring,
        params,
        cov,
        df,
        exposures,
        coefficients=np.hstack([np.tile(slopes, (entities, 1)), fits.params])[:, take],
        resids=fits.resids,
        means=np.hstack([design.means(design.own), fits.means]),
        two_way=exposures.two_way,
        is_corrected=bool(bias),
        alone=alone,
        common=[name for name in problem.slopes if name in problem.own_names],
    )


def _common_slopes(
    x: FloatArray, y: FloatArray, scale: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Equations 65 and 69: the slopes, and each entity's influence and sum of squared weights."""
    weights = least_squares_weights(end_to_end(x)[None], np.linalg.norm(scale, axis=0))[0]
    to_own = least_squares_weights(x, scale)
    known = to_own.any(axis=2)
    mean = (cross(to_own, y)[..., 0] * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    # X'X (b_i - mean), written so that an entity need not identify its own b_i.
    scores = cross(x, y - (mean @ x)[:, None])[..., 0]
    influence = scores @ (weights @ weights.T) * np.sqrt(len(x) / (len(x) - 1))
    squares = norms(weights.reshape(len(weights), len(x), -1)).T ** 2
    return weights @ y.ravel(), influence, squares


def reduced(design: Design, defactoring: Defactoring) -> tuple[FloatArray, FloatArray]:
    """The own regressors and the outcome net of all else, and the regressors' lengths (N, Kx).

    Each entity's series are cut to Kx + 1 numbers that have the same cross-products.
    """
    parts, scales = [], []
    for block in progress(design.blocks(), "entities"):
        problems = regressions(design, defactoring, block)
        market = orthonormalize(problems.market.values, problems.market.scale)
        series = stack(problems.own.values, problems.outcome.values)
        series = project_out(market, project_out(problems.factors, series))
        parts.append(triangular_factor(series.swapaxes(1, 2)).swapaxes(1, 2))
        scales.append(problems.own.scale)
    return design.by_entity(parts), design.by_entity(scales)
