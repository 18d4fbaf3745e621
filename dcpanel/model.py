"""`fit`: from a formula and a frame to Stage 1 results."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from dcpanel.estimators.table import make_estimator
from dcpanel.findings import Notes
from dcpanel.fitted import FitResults
from dcpanel.formula.parser import parse_formula
from dcpanel.io.frames import as_frame
from dcpanel.panel.functions import caller_scope
from dcpanel.panel.layout import Panel
from dcpanel.panel.model_data import ModelData
from dcpanel.panel.subset import chosen_rows
from dcpanel.panel.weights import read_weights
from dcpanel.progress import Progress


def fit(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    estimator: str = "mg",
    preset: str = "paper",
    iv: str | None = None,
    vcov: str | None = None,
    subset: Any = None,
    time_effects: bool | str = False,
    unidentified: str = "omit",
    freq: str | float | None = None,
    first_stage: bool = False,
    error_factors: int | None = None,
    cce_lags: int | None = None,
    cce_averages: str | Sequence[str] | None = None,
    jackknife: bool = False,
    spatial_weights: Any = None,
    **options: Any,
) -> FitResults:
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
    preset
        "paper" keeps the source paper's method. "robust" changes the defaults to
        `iv="fuller"`, `vcov="two_way"`, `standardize="entity"` and as many factors as
        `max_factors` allows, and Stage 2's to `method="joint"` and `net_of_market=True`.
        Whatever you state wins.
    iv
        "2sls" (the default), or "fuller", which lacks the bias from many instruments.
    vcov
        "mean_group" (the default; for pooled slopes, clustered by entity), or "two_way" to
        allow for errors that the entities share.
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
    options |= {"preset": preset, "time_effects": time_effects, "unidentified": unidentified}
    options |= {"first_stage": first_stage, "error_factors": error_factors, "cce_lags": cce_lags}
    options |= {name: value for name, value in (("iv", iv), ("vcov", vcov)) if value is not None}
    options |= {"cce_averages": cce_averages, "jackknife": jackknife}
    model, method = (
        parse_formula(formula, spatial_weights is not None),
        make_estimator(estimator, options),
    )
    method.check_formula(model)
    notes, progress = Notes(), Progress()
    panel = Panel.of(as_frame(data, "data"), entity, time, freq)
    weights = (
        None
        if spatial_weights is None
        else read_weights(spatial_weights, panel.grid.entities, notes)
    )
    evaluated = ModelData(model, panel, chosen_rows(panel, subset), notes, caller_scope(), weights)
    problem, defactoring = method.prepare(evaluated, progress)
    del evaluated, panel  # their arrays are as large as the data
    return FitResults(method.fit(problem, defactoring, notes, progress), estimator, options, notes)
