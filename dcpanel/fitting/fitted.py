"""What `fit` returns: Stage 1's results, with everything that estimates again."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from dcpanel.checks.remedies import without_absorbed_terms
from dcpanel.checks.trial import Trial
from dcpanel.checks.verdict import Verdict
from dcpanel.errors import DcpanelError
from dcpanel.estimators.base import Estimator
from dcpanel.estimators.registry import is_default, make_estimator
from dcpanel.explain.coefficient import Reading, typical_term
from dcpanel.explain.layout import doubt, explanation, how_far_to_trust
from dcpanel.explain.stage1 import subject
from dcpanel.fitting.backtesting import backtest
from dcpanel.fitting.break_testing import break_test
from dcpanel.fitting.recipe import Recipe
from dcpanel.fitting.refitting import roll, vary
from dcpanel.inference.solution import Solution, SummaryText
from dcpanel.io.dates.steps import TimeStep
from dcpanel.io.frames import as_frame
from dcpanel.panel.grid.subset import RowsByKey
from dcpanel.panel.terms.scope import caller_scope, frozen, snapshot
from dcpanel.panel.windows import Windows
from dcpanel.presets import PRESETS, ROBUST, SUITED, preset_named
from dcpanel.report.page import write_page
from dcpanel.results.provenance import other_bases
from dcpanel.results.refits.backtest import Backtest
from dcpanel.results.refits.breaks import BreakTest
from dcpanel.results.refits.refit import Refit
from dcpanel.results.refits.rolling import Rolling
from dcpanel.results.refits.sensitivity import Sensitivity
from dcpanel.results.report_page import fit_sections, verdict
from dcpanel.results.shrunk.shrinking import noise_note
from dcpanel.results.stage1.results import PanelResults
from dcpanel.results.stage2.results import EconomyWideResults
from dcpanel.stage2.economy_wide import economy_wide
from dcpanel.support.files import FilePath
from dcpanel.support.findings import Finding, Notes, as_python
from dcpanel.support.progress import Progress, one_job
from dcpanel.support.validation import check_choice


@dataclass(frozen=True)
class _Given:
    """What a fit keeps in memory alone."""

    frame: pd.DataFrame
    choose: Callable[..., Any] | None  # the subset, if it was a function


class FitResults(PanelResults):
    """What `fit` returns, for every estimator.

    Attributes
    ----------
    params, cov
        The estimates by term, and their covariance matrix.
    formula, estimator
        The formula's text, and the estimator's name, such as "mg".
    nobs, n_entities, n_instruments
        The numbers of rows, entities and instruments used. Least squares has no instruments.
    excluded
        A frame of the entities that were left out, with their `periods` and the `reason`.
    j_stat
        For "pooled" with instruments, the J test of their validity (Hansen 1982, Econometrica).
    sigma_f, sigma_e, rho
        For "pooled": the root mean squares of the residuals' common and own parts, and the
        common part's share of their variance.
    sigma_u, theta, corr_u_xb
        For "ols", "re" and "fe": those that the summary prints, with `sigma_e` and `rho`. They are
        defined as in Stata's xtreg.
    rsquared_within, rsquared_between, rsquared_overall, rsquared_adjusted
        Likewise.
    loglik
        For "pmg" only: the log likelihood.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    check : Say whether the numbers can be trusted.
    mean_group : Average the entities' coefficients by group.
    economy_wide : Go on to Stage 2.

    Examples
    --------
    >>> panel = dc.datasets.simulated_panel()
    >>> res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    >>> res.nobs, res.n_entities, res.n_instruments
    (6040, 40, 32)
    >>> res.entity_params.shape
    (40, 14)
    """

    _given: _Given | None = None
    _entity: Hashable | None
    _time: Hashable | None
    _freq: TimeStep | None
    _subset: str | RowsByKey | None

    def __init__(
        self,
        solution: Solution,
        estimator: str,
        options: Mapping[str, Any],
        findings: Iterable[Finding],
    ) -> None:
        self.estimator, self._solution = estimator, solution
        # The preset is always stated, so that a stored result keeps it if the default changes.
        self._options = {"preset": ROBUST, **copy.deepcopy(dict(options))}
        super().__init__(solution, self._summary_text, findings)

    @property
    def call(self) -> str:
        """The call that makes this fit."""
        by_preset = PRESETS[self._method.preset].options
        stated = {n: v for n, v in self._options.items() if n in by_preset or not is_default(n, v)}
        subset = self._subset
        arguments = {"entity": self._entity, "time": self._time}
        arguments |= {"estimator": self.estimator, **stated}
        written = [f"{name}={as_python(v)}" for name, v in arguments.items() if v is not None]
        if subset is not None:
            written.append(f"subset={as_python(subset) if isinstance(subset, str) else '...'}")
        unprinted = {"freq": self._freq, "spatial_weights": self._problem.learned.weights}
        written += [f"{name}=..." for name, value in unprinted.items() if value is not None]
        return f"dc.fit({as_python(self.formula)}, data, {', '.join(written)})"

    def explain(self, term: str | None = None) -> str:
        """Say in plain words what was estimated and how, with this fit's own numbers.

        Parameters
        ----------
        term
            The coefficient to interpret. By default it is the first regressor that is not a lag of
            the outcome.

        Returns
        -------
        str
            The text has the method's steps, the checks and the works to cite. A methods section can
            start from it.

        Examples
        --------
        >>> res = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
        >>> print(res.explain())
        What was estimated
        ------------------
        The model relates log(GSP) to log(EMP)...
        """
        solution, verdict = self._solution, self._verdict
        term = typical_term(solution) if term is None else self._one_term(term)
        allows_for_factors = self._method.allows_for_factors(solution)
        reading = Reading(solution, term, self.tidy().loc[term], allows_for_factors)
        value, *rest = reading.paragraphs()
        noise = [str(noise_note([term]))] if term in self._noisy_terms else []
        return explanation(
            subject=subject(solution, has_subset=self._subset is not None),
            steps=list(self._method.explained(solution)),
            findings={"How to read a coefficient": [doubt(verdict), value, *noise, *rest]},
            trust=how_far_to_trust(verdict, self._cautions()),
        )

    def update(self, formula: str | None = None, *, data: Any = None, **options: Any) -> FitResults:
        """Refit with something changed, on the data as they were at this fit.

        Parameters
        ----------
        formula
            A new one, in which a dot stands for what was there: `". ~ . + VLM - ILQ"`. The
            instruments stay unless it has a `|` or no dot. `| 0` removes them. Constants
            in the text that you type are read as they are now, and the others as they were.
        data
            Other data. A result that was loaded or unpickled needs them.
        **options
            Any option of `fit`, or of `instruments()` such as `lags=1` for every set. An
            option that a new estimator lacks is left out, with a note.

        Returns
        -------
        FitResults
            The new fit. This one stays as it is.

        Examples
        --------
        >>> res = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
        >>> res.update(". ~ . + UNEMP", estimator="cce").formula
        'log(GSP) ~ log(EMP) + UNEMP'
        """
        recipe, frame = self._recipe(data, caller_scope(), {"formula": formula, **options})
        notes = Notes()
        changed = recipe.changed({"formula": formula, **options}, notes)
        results = run(changed, frame, notes, self._solution)
        if self._given and results._given and data is None and "subset" not in options:
            results._given = self._given
        return results

    def sensitivity(
        self, *, data: Any = None, n_jobs: int | None = None, **axes: Any
    ) -> Sensitivity:
        """Refit once for each value of each option, changing one option at a time.

        Parameters
        ----------
        data
            As for `update`.
        n_jobs
            The number of processes, or -1 for all cores. By default there is one, since more take a
            second or two to start.
        **axes
            Whatever `update` takes, each with a list of values: `lags=[1, 3]`, `factors=range(5)`,
            `formula=[". ~ . + VLM"]`. A dict gives the values names.

        Returns
        -------
        Sensitivity
            A refit that fails says why in its row. The refits do not run `check()`.
        """
        recipe, frame = self._recipe(data, caller_scope(), axes)
        baseline, cautions = self._baseline(data, recipe, frame)
        # Beside a fit that estimates the long run, the others show the one that they imply.
        with_long_run = bool(baseline.long_run) or "estimator" in axes
        rows = vary(recipe, frame, axes, n_jobs, with_long_run)
        return Sensitivity(Refit.of(baseline, (), with_long_run), rows, cautions)

    def rolling(
        self,
        window: int,
        step: int = 1,
        *,
        expanding: bool = False,
        data: Any = None,
        n_jobs: int | None = None,
    ) -> Rolling:
        """Refit on moving windows of periods.

        A window is a `subset`, so its lags come from the periods before it.

        Parameters
        ----------
        window
            The number of periods in each window. A period that the sample lacks counts too.
        step
            The number of periods from one window to the next.
        expanding
            Start every window at the first period. `window` is then the length of the first.
        data, n_jobs
            As for `sensitivity`.

        Returns
        -------
        Rolling
            Its `params` are window ends by terms, and its `plot()` draws them.
        """
        recipe, frame = self._recipe(data, caller_scope(), {})
        baseline, cautions = self._baseline(data, recipe, frame)
        windows = Windows.of(baseline.problem, window, step, expanding)
        refits = roll(recipe, frame, windows, n_jobs)
        return Rolling(Refit.of(baseline, ()), windows, refits, cautions)

    def backtest(
        self,
        start: int,
        step: int = 1,
        *,
        window: int | None = None,
        by: Any = None,
        data: Any = None,
        n_jobs: int | None = None,
    ) -> Backtest:
        """Judge the own, shrunk and mean slopes on periods that the fit has not seen.

        It fits on the first `start` periods, predicts the next `step`, adds those, and goes on.
        Nothing of the test periods reaches a fit. But the predictions use their regressors, so
        they are forecasts only if every regressor is lagged.

        Parameters
        ----------
        start
            The number of the sample's periods in the first fit.
        step
            The number of periods that each fit predicts.
        window
            Fit on only so many of the latest periods. By default each fit has all earlier ones.
        by
            As for `shrink`. A characteristic must not be computed from the test periods.
        data, n_jobs
            As for `sensitivity`.

        Returns
        -------
        Backtest
            Its `rsquared` compares the three, and its `plot()` draws them over time.
        """
        recipe, frame = self._recipe(data, caller_scope(), {"by": by})
        whole = self._solution if data is None else self._baseline(data, recipe, frame)[0]
        return backtest(
            recipe, frame, whole, start=start, step=step, window=window, by=by, n_jobs=n_jobs
        )

    def break_test(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        at: Any = None,
        breaks: int = 1,
        trim: float = 0.15,
    ) -> BreakTest:
        """Test whether the mean slopes changed, at a given date or at an unknown one.

        It allows for errors that entities share, for autocorrelation, and for a change in
        volatility. Entities that enter or leave do not count as a change.

        Parameters
        ----------
        terms
            The slopes that may change. By default all may.
        at
            The first period of the new regime, or a list of several. By default it searches.
        breaks
            The number of dates to search for.
        trim
            The smallest share of the periods that a regime may have in a search.

        Returns
        -------
        BreakTest
            It has `pval` and `dates`, prints the slopes before and after, and has a `plot()`.

        References
        ----------
        - Andrews (1993), Econometrica. For a short regime, Andrews (2003), Econometrica.
        - Bai and Perron (2003), Journal of Applied Econometrics.
        """
        with one_job():
            return break_test(self._solution, self._method, self._biases, terms, at, breaks, trim)

    def economy_wide(
        self,
        proxies: Any,
        *,
        candidates: str | Sequence[Hashable] | None = None,
        method: str | None = None,
        aggregate: str = "mean",
        time: Hashable | None = None,
        net_of_market: bool | None = None,
        preset: str | None = None,
        vcov: str | None = None,
        **options: Any,
    ) -> EconomyWideResults:
        """Stage 2: find the proxies behind the residuals' common component.

        Parameters
        ----------
        proxies
            A frame or file with dates or periods as its index or in a column. The file of
            FRED-MD is transformed by its own codes, unless `candidates` transforms its series.
        candidates
            Column names, or a formula such as `"log(gepu) + D.umcsent"`. All numeric
            columns by default.
        method
            "mtb" (multiple testing boosting), "combined", "joint", "pooled_lasso",
            "entity_lasso", or "fixed" to use all the candidates. The default is "combined", or
            "mtb" under `preset="paper"`.
        aggregate
            "mean" or "median": how periods of the panel become periods of the proxies.
        time
            The column of dates, if there are several.
        net_of_market
            Take the market terms out of the candidates, as Stage 1 took them out of the
            residuals. Otherwise the exposures to slow series are too small. It is on, except under
            `preset="paper"`.
        preset, vcov
            As in `fit`, and by default those of this fit. They change Stage 2 alone.
        **options
            `forced`, and the options of the method: see `select_proxies`.

        Returns
        -------
        EconomyWideResults
            It holds the selected proxies, and each entity's exposures to them.

        References
        ----------
        - Aslanidis, Bariviera, Kapetanios and Sarafidis (2025), arXiv 2506.21100.
        - "mtb": Kapetanios, Sarafidis and Ventouri (2026), arXiv 2602.19705.
        """
        defaults = preset_named(self._method.preset if preset is None else preset)
        if vcov is None:
            vcov = {**defaults.options, **self._options}.get("vcov", "mean_group")
            vcov = {"classical": "mean_group", SUITED: "two_way"}.get(vcov, vcov)
        check_choice("vcov", vcov, ("mean_group", "two_way"))
        return economy_wide(
            self._solution,
            self._verdict,
            proxies,
            candidates=candidates,
            method=defaults.method if method is None else method,
            aggregate=aggregate,
            time=time,
            net_of_market=defaults.net_of_market if net_of_market is None else net_of_market,
            two_way=vcov == "two_way",
            preset=defaults,
            options=options,
            scope=caller_scope(),
        )

    def report(
        self,
        path: FilePath,
        *,
        by: Any = None,
        wide: EconomyWideResults | None = None,
    ) -> Any:
        """Write one self-contained HTML page with the verdict, tables, plots and tests.

        Parameters
        ----------
        path
            The file to write, or an open file or buffer.
        by, wide
            Groups as for `mean_group`, and the results of `economy_wide`, if the page is to have
            them.

        Returns
        -------
        Path
            The file that was written, or the buffer.
        """
        checks = [self.check()]
        if wide is not None:
            if (
                not isinstance(wide, EconomyWideResults)
                or not wide.entity_params.index.isin(self.entity_params.index).all()
            ):
                raise DcpanelError("wide takes the results of this fit's economy_wide().")
            checks.append(wide.check())
        return write_page(path, self.formula, fit_sections(self, by, wide, checks), verdict(checks))

    def _recipe(
        self, data: Any, scope: Mapping[str, Any], typed: Mapping[str, Any]
    ) -> tuple[Recipe, pd.DataFrame]:
        """`typed` are the arguments of the refit, which unlike stored text are the user's own."""
        given, learned, subset = self._given, self._problem.learned, self._subset
        if data is not None:
            frame = as_frame(data, "data")
            if given is not None and given.choose is not None:
                subset = given.choose  # type: ignore[assignment]
        elif given is None:
            raise DcpanelError("Saved results do not hold the data. To refit, pass data=.")
        else:
            frame = given.frame
        recipe = Recipe(
            self.formula,
            self.estimator,
            self._options,
            self._entity,
            self._time,
            self._freq,
            subset,
            spatial_weights=learned.weights,
            scope=scope,
            remembered=learned.names,
        )
        return (recipe if learned.trusted else recipe.distrusted(frame, typed)), frame

    def _baseline(
        self, data: Any, recipe: Recipe, frame: pd.DataFrame
    ) -> tuple[Solution, list[Finding]]:
        """What refits are set beside, and its cautions. On other `data` that is not this fit."""
        if data is None:
            return self._solution, self._cautions()
        notes = Notes()
        return run(recipe.changed({}, notes), frame, notes)._baseline(None, recipe, frame)

    def _columns_used(self) -> list[str]:
        within = [each.within for each in self._problem.formula.instruments]
        named = filter(None, [self._options.get("cluster"), *within])
        return [*self._problem.learned.columns, *named]

    @cached_property
    def _summary_text(self) -> SummaryText:  # type: ignore[override]
        text = self._method.summary_text(self._solution)
        return replace(text, settings={"Preset": self._method.preset, **text.settings})

    @cached_property
    def _method(self) -> Estimator:
        return make_estimator(self.estimator, self._options).as_in(self._solution)

    def _cautions(self) -> list[Finding]:
        return [*super()._cautions(), *PRESETS[self._method.preset].cautions]

    @cached_property
    def _verdict(self) -> Verdict:  # type: ignore[override]
        with one_job():
            checks = list(self._method.checks(Trial.of(self._method, self._solution)))
        checks = without_absorbed_terms(checks, self._problem)
        assumed = "instruments" if self._problem.design.sets else "regressors"
        caveat = f"No test can show that the {assumed} are exogenous. You must argue that yourself."
        return Verdict.of("Stage 1", checks, caveat)


def run(
    recipe: Recipe, frame: pd.DataFrame, notes: Notes, earlier: Solution | None = None
) -> FitResults:
    """Fit the `recipe`. If it changes an `earlier` fit, say where a name has a new meaning."""
    with one_job():
        panel, rows = recipe.place(frame, notes)
        solution = recipe.estimate(recipe.evaluator(panel, notes), rows, Progress())
    if earlier is not None and earlier.problem.learned.levels:
        notes.extend(other_bases(solution.estimands, earlier.estimands))
    results = FitResults(solution, recipe.estimator, recipe.options, notes)
    subset = recipe.subset
    if rows is not None and not isinstance(subset, str):
        subset, frame = RowsByKey.of(panel, rows), panel.frame  # which has no duplicates
    step = None if recipe.freq is None else panel.grid.calendar.step
    results._entity, results._time = recipe.entity, recipe.time
    results._freq, results._subset = step, subset
    results._given = _Given(
        snapshot(frame), frozen(recipe.subset) if callable(recipe.subset) else None
    )
    return results
