"""`event_study`: from a frame and a treatment to its effects by imputation."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.analyses.paths.results import EventStudy
from dcpanel.checks import limits
from dcpanel.checks.verdict import DOMINANCE, Check, Verdict
from dcpanel.engine import imputation
from dcpanel.engine.covariance.group_means import dominant_entities
from dcpanel.engine.imputation import NEVER, Imputation, Study
from dcpanel.errors import DataError, DcpanelError, EstimationError
from dcpanel.estimators.identification import without_redundant
from dcpanel.estimators.preparation import check_model
from dcpanel.formula.parser import parse_formula
from dcpanel.hypothesis import HypothesisTest
from dcpanel.io.frames import as_frame
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.problem import Problem
from dcpanel.panel.subset import place_subset, without_aggregates
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.terms.scope import caller_scope
from dcpanel.presets import PAPER, preset_named
from dcpanel.pretests.reading import refuse_model_options
from dcpanel.results.estimates import Estimates
from dcpanel.support.arrays import IntArray
from dcpanel.support.findings import Finding, Notes, serious
from dcpanel.support.progress import one_job
from dcpanel.support.validation import check_count, check_flag, check_names
from dcpanel.support.wording import call, counted, listing, show, significant, span


def event_study(
    formula: str,
    data: Any,
    *,
    treatment: str,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    factors: int | None = None,
    window: int | tuple[int, int] | None = None,
    subset: Any = None,
    freq: str | float | None = None,
    preset: str = "robust",
    aggregates: bool = False,
    **refused: Any,
) -> EventStudy:
    """Estimate the effect of a treatment that entities start at their own dates.

    It fits entity effects, time effects and latent factors to the untreated cells, and predicts the
    treated ones. So the effects may grow, and may differ between entities.

    Parameters
    ----------
    formula
        The outcome and any controls, such as `"y ~ x"`. `"y ~ 1"` has none.
    data
        One row per entity and period: a frame, or a file's path.
    treatment
        The column that is 0 before an entity's start, and 1 from then on.
    entity, time
        The columns that identify a row. Not needed with an (entity, time) index.
    factors
        The number of latent factors. By default it is the one that best predicts the treated
        entities' early periods. Factors need entities that are never treated.
    window
        The first and the last period to show and to average, such as `(-5, 10)`, or one number for
        both sides. By default there are all. The model is always fitted to all.
    subset, freq
        As in `fit`.
    preset
        Without factors, "paper" gives Gardner's standard errors, which need many treated entities.
    aggregates
        Keep entities such as World and Total.
    **refused
        The other options of `fit`, such as weights and clusters, do not apply.

    Returns
    -------
    EventStudy
        It has the effects by period, their `average`, a `pretrend_test` and a `plot()`.

    References
    ----------
    - With factors: Xu (2017), Political Analysis.
    - Without: Borusyak, Jaravel and Spiess (2024), Review of Economic Studies.

    Examples
    --------
    >>> states = dc.datasets.munnell().eval("law = (STATE < 'D') & (YR >= 1980)")
    >>> study = dc.event_study("UNEMP ~ 1", states, treatment="law", entity="STATE", time="YR")
    >>> int(study.params.index.min()), int(study.params.index.max())
    (-10, 6)
    """
    refuse_model_options("event_study", refused, "entity, time, freq and subset")
    preset_named(preset)
    check_flag("aggregates", aggregates)
    first, last = _window(window)
    notes, frame = Notes(), as_frame(data, "data")
    with one_job():
        problem, study = _read(
            formula,
            frame,
            treatment,
            (entity, time, freq, subset),
            caller_scope(),
            aggregates,
            notes,
        )
        count = imputation.chosen_factors(study) if factors is None else _stated(factors, study)
        usable = study.usable(count)
        excluded = _report_losses(problem, study, usable, count, notes)
        distances = np.unique(usable.since[usable.observed & ~usable.is_control[:, None]])
        distances = distances[(first <= distances) & (distances <= last)]
        if not (distances >= 0).any():
            raise EstimationError(
                f"No treated cell has a counterfactual. It needs untreated periods of its own "
                f"entity, and untreated entities in its period. {' '.join(map(str, notes))}"
            )
        found = Imputation.of(usable, count)
        effects = imputation.effects(found, distances, preset == PAPER)
    if np.isnan(effects.cov.diagonal()).any():
        notes.warn("Few entities are never treated, so an effect in one has no standard error.")
    results = _results(problem, found, effects, distances, notes, f"Effect of {treatment}")
    results.excluded = excluded
    results._facts.insert(4, ("Factor count", "from the data" if factors is None else "fixed"))
    return results


def _window(window: Any) -> tuple[float, float]:
    if window is None:
        return -np.inf, np.inf
    ends = list(window) if pd.api.types.is_list_like(window) else [window]
    if not all(map(pd.api.types.is_integer, ends)) or len(ends) not in (1, 2) or ends[-1] < 0:
        raise DcpanelError(
            f"window takes a first period and a last from 0 on, such as (-5, 10), not {window!r}."
        )
    return (-ends[0], ends[0]) if len(ends) == 1 else (ends[0], ends[1])


def _stated(factors: int, study: Study) -> int:
    check_count("factors", factors)
    controls = int(study.is_control.sum())
    if factors and factors + 3 > min(controls, study.observed.shape[1]):
        raise EstimationError(
            f"{counted(factors, 'factor')} would need {factors + 3} periods, and as many "
            f"entities that are never treated. There are {controls} of those. Use fewer factors."
        )
    return factors


def _read(
    formula: str,
    frame: pd.DataFrame,
    treatment: str,
    keys: tuple[Any, ...],
    scope: Mapping[str, Any],
    aggregates: bool,
    notes: Notes,
) -> tuple[Problem, Study]:
    """The treatment joins the formula as its last regressor."""
    panel, rows = place_subset(frame, *keys, notes)  # type: ignore[call-arg]
    check_names([treatment], list(map(str, panel.names)), "The data have no treatment")
    if not isinstance(formula, str) or "|" in formula or "market(" in formula:
        raise DcpanelError(
            'An event study takes a formula without instruments or market(): "y ~ x".'
        )
    model = parse_formula(f"{formula} + `{treatment}`", False)
    data = ModelData(
        model,
        Evaluator(panel, notes, scope),
        rows if aggregates else without_aggregates(panel, rows, notes),
        time_effects=True,
        entity_effects=True,
    )
    check_model(data)
    values, grid = data.own[-1].values, panel.grid
    if data.own[-1].name != treatment or not np.isin(values[np.isfinite(values)], (0, 1)).all():
        raise DataError(
            f"{treatment} must be 0 before an entity's start, and 1 from then on. "
            "Keep it out of the formula."
        )
    is_on = np.maximum.accumulate(values == 1, axis=1)
    if len(off := np.flatnonzero(is_on & (values == 0) & data.sample.cells)):
        raise DataError(
            f"{treatment} switches off again (first: {grid.describe(off[0])}), and an event study "
            "needs a treatment that lasts. Leave the later rows out with subset, or for a passing "
            f"shock use a fit's {call('.local_projections()')}."
        )
    ticks = grid.calendar.ticks
    since = np.where(is_on[:, -1:], ticks - ticks[is_on.argmax(axis=1), None], NEVER)
    data.sample.report()
    problem = data.lay_out([], False)
    if lags := LagStructure(problem).past_of_outcome:
        raise DcpanelError(
            f"{lags[0]} holds a part of the effect, so it cannot be a control. Remove it."
        )
    design, since = problem.design, since[data.sample.cells.any(axis=1)][:, problem.periods]
    if design.own.count > 1:
        net = design.without_period_effects().centered()[0].values
        problem = without_redundant(problem, net, notes, "the effects absorb it").without_absorbed()
    controls = problem.design.own.read()[:, [name != treatment for name in problem.own_names]]
    return problem, Study(design.outcome.read()[:, 0], controls, design.observed, since)


def _report_losses(
    problem: Problem, study: Study, usable: Study, factors: int, notes: Notes
) -> pd.DataFrame:
    """Returns the entities that are left out."""
    is_out = ~usable.observed.any(axis=1)
    excluded = pd.DataFrame(
        {
            "periods": study.untreated.sum(axis=1),
            "reason": f"too few untreated periods for {counted(factors, 'factor')}",
        },
        problem.grid.entities,
    )[is_out]
    if is_out.any():
        notes.warn(
            f"Left out {counted(is_out.sum(), 'entity')} with too few untreated periods: "
            f"{listing(excluded.index)}."
        )
    if len(lost := problem.times[~usable.observed.any(axis=0)]):
        notes.caution(
            f"Left out {counted(len(lost), 'period')} with too few untreated entities: "
            f"{listing(lost)}."
        )
    return excluded


def _dominance(found: Imputation, distances: IntArray, entities: pd.Index, error: float) -> Check:
    cells = found.study.observed & np.isin(found.study.since, distances[distances >= 0])
    sums, counts = (found.gaps * cells).sum(axis=1), cells.sum(axis=1)
    k = dominant_entities((sums / np.where(counts, counts, np.nan))[:, None]).get(0)
    if k is None or not error > 0:
        return Check.passing(DOMINANCE, "No entity's effect is an outlier.")
    rest = (sums.sum() - sums[k]) / (counts.sum() - counts[k])
    fact = (
        f"{show(entities[k])} is an outlier. The others' average effect is {significant(rest, 3)}."
    )
    ratio = abs(rest - sums.sum() / counts.sum()) / error / limits.LARGE_BIAS
    return Check.measured(DOMINANCE, ratio, Finding(fact, "Report it with and without that one."))


def _verdict(test: HypothesisTest, dominance: Check) -> Verdict:
    fact = (
        f"Before their start, the treated drift from the model with a p-value of {test.pval:.3f}."
    )
    finding = Finding(fact, "That drift may go on, and pass for an effect. Try more factors.")
    ratio = limits.CLEARLY_SIGNIFICANT / max(test.pval, 1e-12)
    name = "earlier trend"
    check = (
        Check.untested(name, test.reason) if test.reason else Check.measured(name, ratio, finding)
    )
    caveat = "No test can show that nothing else changed for the treated at their start."
    return Verdict.of("the event study", [check, dominance], caveat)


def _results(
    problem: Problem,
    found: Imputation,
    effects: imputation.Effects,
    distances: IntArray,
    notes: Notes,
    title: str,
) -> EventStudy:
    study, outcome = found.study, problem.formula.outcome.label
    settings = {
        "Outcome": outcome,
        "Estimator": "Event study",
        "Std. errors": "from the controls" if effects.by_stand_ins else "clustered by entity",
        "Factors": str(len(found.basis) - 1),
    }

    def part(kind: type[Any], names: list[Any], places: slice) -> Any:
        figures = effects.params[places], effects.cov[places, places], effects.df[places]
        estimates = kind(
            names,
            *figures,
            f"{title} on {outcome}",
            notes if kind is EventStudy else serious(notes),
            settings,
        )
        estimates.nobs, estimates.n_entities = (
            int(study.observed.sum()),
            int(study.observed.any(axis=1).sum()),
        )
        return estimates

    results: EventStudy = part(EventStudy, distances.tolist(), slice(-2))
    results.average, trend = (
        part(Estimates, ["Average effect"], slice(-2, -1)),
        part(Estimates, ["trend"], slice(-1, None)),
    )
    test = HypothesisTest(
        "Test of the earlier trend", "the treated followed the model before their start"
    )
    row = trend.tidy().iloc[0]
    results.pretrend_test = (
        replace(test, stat=row.z, pval=row.pvalue, symbol="t")
        if row.std_error > 0
        else replace(test, reason="It needs several treated entities with two early periods.")
    )
    results.slopes = pd.Series(
        found.slopes, problem.own_names[: len(found.slopes)], name="estimate"
    )
    results.n_treated = pd.Series(effects.counts, results.params.index, name="n_treated")
    results.n_factors = len(found.basis) - 1
    cells = study.observed & ~study.is_control[:, None]
    columns = {"actual": study.y, "counterfactual": study.y - found.gaps, "since": study.since}
    entities, periods = np.nonzero(cells)
    index = pd.MultiIndex.from_arrays([problem.grid.entities[entities], problem.times[periods]])
    results._cells = pd.DataFrame({name: each[cells] for name, each in columns.items()}, index)
    facts = {
        "Group variable": str(problem.grid.entities.name),
        "Time variable": str(problem.times.name),
        "Time step": problem.grid.calendar.description,
        "Sample": f"{show(problem.times[0])} to {show(problem.times[-1])}",
        "Std. errors": settings["Std. errors"],
        "Number of obs": f"{results.nobs:,}",
        "Treated groups": f"{cells.any(axis=1).sum():,}",
        "Never treated": f"{study.is_control.sum():,}",
        "Treated obs": f"{effects.counts[distances >= 0].sum():,}",
        "Treated per period": span(effects.counts),
        "Number of factors": str(results.n_factors),
    }
    results._describe(outcome, "Periods since the start", facts)
    dominance = _dominance(found, distances, problem.grid.entities, effects.cov[-2, -2] ** 0.5)
    results._verdict = results.average._verdict = _verdict(results.pretrend_test, dominance)
    return results
