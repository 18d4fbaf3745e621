"""`fit`: from a formula and a frame to Stage 1 results."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from dcpanel.engine.instruments import defactor
from dcpanel.errors import DcpanelError, Notes, check_choice, check_count, listing
from dcpanel.formula.parser import parse_formula
from dcpanel.formula.spec import ModelFormula
from dcpanel.panel.builder import ProblemBuilder
from dcpanel.panel.functions import caller_scope
from dcpanel.panel.layout import Panel
from dcpanel.panel.problem import Options
from dcpanel.prepare.frames import as_frame
from dcpanel.progress import Progress
from dcpanel.results.checks import check_factors
from dcpanel.results.estimators import MeanGroupResults, PooledResults
from dcpanel.results.stage1 import PanelResults

_ESTIMATORS = {"mg": MeanGroupResults, "pooled": PooledResults, "cce": MeanGroupResults}


def fit(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    estimator: str = "mg",
    vcov: str = "mean_group",
    subset: Any = None,
    time_effects: bool = False,
    unidentified: str = "omit",
    freq: str | float | None = None,
    first_stage: bool = False,
    error_factors: int | None = None,
    cce_lags: int | None = None,
) -> PanelResults:
    """Estimate a panel model with latent common factors.

    Parameters
    ----------
    formula
        Such as `"r ~ L.r + x + market(m) | instruments(z, x, lags=2)"`. It runs Python, so
        never pass one from a source that you do not trust.
    data
        One row per entity and period: a pandas or polars frame, or a file's path.
    entity, time
        The columns that identify a row. Not needed with an (entity, time) index.
    estimator
        "mg" (each entity's own slopes), "pooled" (common slopes) or "cce" (Pesaran's
        common correlated effects).
    vcov
        "mean_group", or "two_way" to allow for errors that the entities share. Pooled
        standard errors are always clustered by entity.
    subset
        The rows to estimate on: a condition as text, a mask, or a function of the frame.
        Lags still come from all rows.
    time_effects
        Also remove period effects.
    unidentified
        "omit" leaves a coefficient that an entity cannot identify out of the mean; "zero"
        averages it as 0, as Stata does.
    freq
        The step between periods, if the inferred one is wrong: a number, a name such as
        "W" or "M", or "observed".
    first_stage, error_factors
        Pooled only: stop at the first stage; fix the number of factors in the errors.
    cce_lags
        CCE only: lags of the averages. By default none, or the cube root of the number of
        periods if the outcome's lag is a regressor.

    Examples
    --------
    >>> res = dc.fit(
    ...     "log(GSP) ~ log(P_CAP) + log(PC) + log(EMP) + UNEMP",
    ...     dc.datasets.munnell(), entity="STATE", time="YR",
    ... )
    >>> float(res.params["log(EMP)"].round(4))
    0.9335
    """
    model = parse_formula(formula)
    options = Options(
        estimator, vcov, time_effects, unidentified, first_stage, error_factors, cce_lags
    )
    _check_options(options, model)
    notes, progress = Notes(), Progress()
    panel = Panel.of(as_frame(data, "data"), entity, time, freq)
    builder = ProblemBuilder(model, panel, subset, options, notes, caller_scope())

    builder.make_room(builder.fewest_factors)
    while True:
        problem = builder.build()
        defactoring = defactor(problem.design, progress)
        # Only now is the number of factors known, and it may be too much for some entities.
        if not builder.make_room(defactoring.most):
            break
    builder.sample.report()
    del builder, panel  # their arrays are as large as the data
    check_factors(problem, defactoring, notes)
    return _ESTIMATORS[estimator](problem, defactoring, notes, progress)


def _check_options(options: Options, model: ModelFormula) -> None:
    check_choice("estimator", options.estimator, _ESTIMATORS)
    check_choice("vcov", options.vcov, ("mean_group", "two_way"))
    check_choice("unidentified", options.unidentified, ("omit", "zero"))
    for name in ("time_effects", "first_stage"):
        check_choice(name, getattr(options, name), (False, True))
    for name in ("error_factors", "cce_lags"):
        if getattr(options, name) is not None:
            check_count(name, getattr(options, name))

    for given, name, owners in (
        (options.first_stage, "first_stage", ["pooled"]),
        (options.error_factors is not None, "error_factors", ["pooled"]),
        (options.cce_lags is not None, "cce_lags", ["cce"]),
        (options.vcov == "two_way", "vcov='two_way'", ["mg", "cce"]),
    ):
        if given and options.estimator not in owners:
            raise DcpanelError(
                f"{name} does not apply to estimator={options.estimator!r}. "
                f"Remove it, or use estimator={owners[0]!r}."
            )
    if options.time_effects and model.market:
        names = listing((term.label for term in model.market), 20)
        raise DcpanelError(
            f"time_effects=True absorbs the market terms {names}. "
            "Remove them from the formula, or turn the time effects off."
        )
    if options.time_effects and options.estimator == "cce":
        raise DcpanelError(
            "time_effects=True removes the averages that estimator='cce' relies on. "
            "Turn it off: CCE allows for time effects already."
        )
