"""How well the own, shrunk and mean slopes predict periods that the fit has not seen."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.analyses.refits import Refit, gathered, in_turn
from dcpanel.errors import DcpanelError, EstimationError, gathering
from dcpanel.estimators.solution import Solution
from dcpanel.formula.spec import Term
from dcpanel.panel.grid import Panel
from dcpanel.panel.meaning.canonical import form_of
from dcpanel.panel.problem import Problem
from dcpanel.panel.terms.scope import words_in
from dcpanel.recipe import Recipe
from dcpanel.report import plots
from dcpanel.report.table import Table, frame_table
from dcpanel.results.base import Result
from dcpanel.results.membership import by_items, read_characteristics
from dcpanel.results.predict import NewData, with_coefficients
from dcpanel.results.shrinkage.own_slopes import OwnSlopes, shrunk
from dcpanel.support.arrays import BoolArray, IntArray
from dcpanel.support.findings import Finding, Notes, serious
from dcpanel.support.progress import one_job
from dcpanel.support.validation import check_count
from dcpanel.support.wording import counted, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SLOPES = ["own", "shrunk", "mean"]


class Backtest(Result):
    """The out-of-sample fit of each entity's own slopes, its shrunk slopes, and the mean slopes.

    An R-squared here is one minus the squared errors over those of the entity's mean in the
    training periods. So it is negative where that mean predicts better.

    Attributes
    ----------
    rsquared
        A Series with `own`, `shrunk` and `mean`, over all the predictions.
    by_entity, by_period
        Frames with the same three for each entity, and for each period.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    plot : Draw the R-squared as the periods add up.

    Examples
    --------
    >>> data = dc.datasets.french().query("month >= '2010'")
    >>> res = dc.fit("excess ~ market(MktRF)", data, entity="portfolio", time="month")
    >>> res.backtest(36, step=12).rsquared.index.tolist()
    ['own', 'shrunk', 'mean']
    """

    def __init__(
        self, predictions: pd.DataFrame, facts: list[tuple[str, str]], findings: Iterable[Finding]
    ) -> None:
        """`predictions` has (entity, time) for its index."""
        self._predictions, self._facts = predictions, facts
        squares = self._squares()
        self.rsquared = _rsquared(squares.sum().to_frame().T).iloc[0].rename("rsquared")
        self.by_entity = _rsquared(squares.groupby(level=0, observed=True).sum())
        self.by_period = _rsquared(squares.groupby(level=1, observed=True).sum())
        self._set_findings(findings)

    def tidy(self) -> pd.DataFrame:
        """Give one row for each prediction.

        Returns
        -------
        DataFrame
            It has the entity, the time, the `actual` outcome, the entity's `training_mean`, and
            the predictions `own`, `shrunk` and `mean`.
        """
        return self._predictions.reset_index(allow_duplicates=True)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the R-squared of all the predictions up to each period.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that it drew on.
        """
        so_far = self._squares().groupby(level=1, observed=True).sum().cumsum()
        return plots.plot_backtest(_rsquared(so_far), ax)

    def _squares(self) -> pd.DataFrame:
        rows = self._predictions
        return rows.drop(columns="actual").sub(rows.actual, axis=0) ** 2

    def _table(self) -> Table:
        periods = self.by_period.index
        columns = {
            "R-squared": self.rsquared,
            "Median entity's": self.by_entity.median(),
            "Median period's": self.by_period.median(),
            "Entities where best": self.by_entity.eq(self.by_entity.max(axis=1), axis=0).sum(),
        }
        facts = [
            *self._facts,
            ("Tested", f"{show(periods[0])} to {show(periods[-1])}"),
            ("Number of predictions", f"{len(self._predictions):,}"),
        ]
        frame = pd.DataFrame(columns).rename_axis("Slopes")
        return frame_table("Out-of-sample fit", frame, facts=facts, notes=self._footnotes())


def _rsquared(squares: pd.DataFrame) -> pd.DataFrame:
    baseline = squares.training_mean
    return 1 - squares[SLOPES].div(baseline.where(baseline > 0), axis=0)


def backtest(
    recipe: Recipe,
    frame: pd.DataFrame,
    whole: Solution,
    *,
    start: int,
    step: int,
    window: int | None,
    by: Any,
    n_jobs: int | None,
) -> Backtest:
    """`whole` is the fit on all periods. It says which rows there are to predict, and no more."""
    problem = whole.problem
    _refuse_what_cannot_run(whole, start, step, window)
    texts = [item for item in by_items(by) if isinstance(item, str)]
    scope = {word: recipe.scope[word] for word in words_in(texts) if word in recipe.scope}
    read_characteristics(by, problem.attributes, scope, Notes(quiet=True))
    recipe = recipe.changed({}, Notes(quiet=True))
    panel, rows = recipe.place(frame, Notes(quiet=True))
    rows = np.ones(len(panel.frame), bool) if rows is None else rows
    ticks, horizon = panel.grid.calendar.ticks, _horizon(problem)

    places = panel.grid.calendar.labels.get_indexer(problem.times)
    in_sample = np.zeros(panel.grid.shape, bool)
    in_sample[np.ix_(panel.grid.entities.get_indexer(problem.grid.entities), places)] = (
        problem.design.observed
    )
    rounds = []
    for first in range(start, len(places), step):
        last_known = int(np.sum(ticks <= ticks[places[first]] - horizon)) - 1
        opening = places[max(np.sum(places <= last_known) - window, 0)] if window else 0
        tested = places[first : first + step]
        rounds.append(
            _Round(recipe, panel, rows, in_sample, opening, last_known, tested, by, scope)
        )
    found, refits = zip(*in_turn(_Round.attempt, rounds, n_jobs, "backtest"), strict=True)
    predictions = [each for each in found if each is not None and len(each)]
    if not predictions:
        raise EstimationError(
            f"No training sample gives a prediction. {refits[-1].error or ''} If the samples are "
            "too short, use a later start or a longer window."
        )

    table = pd.concat(predictions).sort_index()
    labels = [f"Before {show(time)}" for time in problem.times[start::step]]
    notes = gathered(labels, refits, [])
    if lost := int(problem.design.observed[:, start:].sum()) - len(table):
        notes.add(
            f"Left out: {counted(lost, 'row')} that the training sample had no coefficient for."
        )
    if horizon > 1:
        notes.add(
            f"The model looks {horizon} periods ahead, so each training sample ends that early."
        )
    notes.extend([Finding(_WHAT_IT_IS)])
    training = (
        f"the last {window:,} periods, at most"
        if window
        else f"all earlier periods, from {start:,}"
    )
    return Backtest(
        table, [("Trained on", training), ("Refitted every", counted(step, "period"))], notes
    )


_WHAT_IT_IS = (
    "The predictions use the test periods' own regressors. So they are forecasts only if every "
    "regressor is lagged."
)


def _horizon(problem: Problem) -> int:
    """How long before its period a prediction is made: when its outcome starts, or its data end."""

    def lags(terms: Iterable[Term]) -> list[int]:
        forms = (
            form_of(variable, problem.learned) for term in terms for variable in term.variables
        )
        return [lag for form in forms for _, lag in form.reach]

    formula = problem.formula
    return max(1, *lags([formula.outcome]), min(lags(formula.regressors)))


def _refuse_what_cannot_run(whole: Solution, start: int, step: int, window: int | None) -> None:
    check_count("start", start, minimum=2)
    check_count("step", step, minimum=1)
    if window is not None:
        check_count("window", window, minimum=2)
    if not whole.varying:
        raise DcpanelError(
            "A backtest compares the entities' own slopes with shrunk ones, and this fit has only "
            'pooled slopes. Refit with estimator="mg" or "cce".'
        )
    if whole.problem.lacks_period_means:
        raise DcpanelError(
            "This fit estimates something for each period, which it cannot know of a later one. "
            'Refit without time_effects, or with estimator="cce".'
        )
    periods = len(whole.problem.periods)
    if start >= periods:
        raise DcpanelError(
            f"start={start} leaves none of the sample's {periods:,} periods to test. Lower it."
        )


@dataclass(frozen=True)
class _Round:
    """One fit, and its predictions. Periods are places on the `panel`'s calendar."""

    recipe: Recipe
    panel: Panel
    rows: BoolArray  # of the subset
    in_sample: BoolArray  # on the panel's grid
    opening: int  # the first period to fit on
    last_known: int
    tested: IntArray
    by: Any
    scope: Mapping[str, Any]

    def attempt(self) -> tuple[pd.DataFrame | None, Refit]:
        notes = Notes(quiet=True)
        try:
            with gathering(), one_job(patience=math.inf):  # one bar serves all the rounds
                return self._predictions(self._fit(notes), notes), Refit(findings=serious(notes))
        except (DcpanelError, np.linalg.LinAlgError) as error:
            return None, Refit.failed(error)

    def _fit(self, notes: Notes) -> Solution:
        rows = self.panel.periods >= self.opening
        return self.recipe.estimate_until(self.panel, self.last_known, rows & self.rows, notes)

    def _predictions(self, fit: Solution, notes: Notes) -> pd.DataFrame:
        problem, panel, slopes = fit.problem, self.panel, OwnSlopes.of_stage_1(fit)
        characteristics = read_characteristics(self.by, problem.attributes, self.scope, notes)
        best = shrunk(slopes, characteristics, notes).params
        mean = fit.params[[problem.typed_order.index(term) for term in slopes.terms]]
        solutions = {
            "own": fit,
            "shrunk": with_coefficients(fit, slopes.coefficients(best)),
            "mean": with_coefficients(fit, slopes.coefficients(mean)),
        }
        new = NewData(fit, panel, self.recipe.scope, solve=True)
        positions = problem.grid.entities.get_indexer(panel.grid.entities)
        wanted = np.zeros(panel.grid.shape, bool)
        wanted[:, self.tested] = self.in_sample[:, self.tested] & (positions >= 0)[:, None]
        entities, periods = np.nonzero(wanted)
        outcome = problem.design.outcome.read()[:, 0]
        means = outcome.mean(axis=1, where=problem.design.observed)
        columns = {"actual": new.outcome()[wanted], "training_mean": means[positions[entities]]}
        columns |= {name: new.predicted(each)[wanted] for name, each in solutions.items()}
        keys = [panel.grid.entities[entities], panel.grid.calendar.labels[periods]]
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(keys)).dropna()
