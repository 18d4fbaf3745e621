"""`fit`: from a formula and a frame to Stage 1 results."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from dcpanel.fitted import FitResults, run
from dcpanel.io.frames import as_frame
from dcpanel.panel.terms.scope import caller_scope
from dcpanel.recipe import Recipe
from dcpanel.support.findings import Notes
from dcpanel.support.wording import listed


def fit(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    estimator: str = "mg",
    preset: str = "robust",
    iv: str | None = None,
    vcov: str | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    subset: Any = None,
    time_effects: bool | str = False,
    unidentified: str = "omit",
    freq: str | float | None = None,
    first_stage: bool = False,
    error_factors: int | None = None,
    bias_correction: bool = True,
    cce_lags: int | Mapping[str, int] | None = None,
    cce_averages: str | Sequence[str] | None = None,
    jackknife: bool | None = None,
    spatial_weights: Any = None,
    aggregates: bool = False,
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
        "mg" (each entity's own slopes), "pooled" (common slopes by defactored IV), "ols" (pooled
        least squares), "re" (random effects), "fe" (fixed effects), "ife" (interactive fixed
        effects), "cce" or "ccep" (common correlated effects, with own or common slopes), "amg"
        (Augmented Mean Group) or "pmg" (Pooled Mean Group, from an error-correction formula).
    preset
        "robust" is the default. "paper" gives each estimator as its authors published it, for
        replication and for textbook tables. It has `iv="2sls"` and `vcov="mean_group"`, and counts
        the factors by the eigenvalue ratio. Its intervals are often too short. Whatever you state
        comes before either preset.
    iv
        For "mg" and "cce": "fuller" (the default), or "2sls", which has far more bias from many
        instruments.
    vcov
        "two_way" allows for errors that the entities share, and for terms that few periods or
        entities carry. "mean_group" takes the entities to be independent, and for pooled slopes
        means clustered by entity. The default is the first. "ols", "re", "fe" and "ife" also take
        "classical" and "driscoll_kraay".
    cluster
        For the same four: the column to cluster by in place of the entity, or a list of two.
    weights
        The column of the rows' weights, as Stata's aweights. "ols" and "fe" take any. "ife" and
        "ccep" take those that are constant within an entity.
    subset
        The rows to estimate on: a condition as text, a mask, or a function of the frame.
        Lags still come from all rows.
    time_effects
        Also remove period effects: exactly if True, or as plain period means if "demean".
    unidentified
        "omit" leaves a coefficient that an entity cannot identify out of the mean; "zero"
        averages it as 0, as Stata does.
    freq
        The step between periods, if the inferred one is wrong: a number, a name such as
        "W" or "M", or "observed".
    first_stage, error_factors
        For "pooled": stop at the first stage. For that and "ife": fix the number of factors in
        the errors.
    bias_correction
        For "ife": correct the bias that comes from estimating the factors in a finite panel.
    cce_lags
        CCE only: lags of the averages. By default none, or the cube root of the number of
        periods if the outcome's lag is a regressor. A dict such as `{"y": 0, "x": 3}` sets them
        by variable.
    cce_averages
        CCE only: the variables to average, if not the outcome and the regressors.
    jackknife
        Least squares is biased in a short panel if the outcome's lag is a regressor, or another lag
        that responds to past errors. By default a formula corrects that, and False leaves it in.
        True compares the halves of the periods instead, for "mg", "cce", "fe" and "pooled".
    spatial_weights
        Makes `W.x` the neighbours' weighted `x`: a labelled frame or file, an array, a sparse
        matrix or a libpysal object.
    aggregates
        Keep entities such as "World" and "Total". By default they are left out.
    **options
        AMG only: `common_process` is "regressor" (the default) or "subtract". PMG only:
        `long_run_terms`, such as `"x + w"`, names the terms that share a long run. By default
        they are the terms in levels outside `market()`.

    Returns
    -------
    FitResults
        Print it for the table, then read its `check()`.

    References
    ----------
    - "mg": Pesaran and Smith (1995), Journal of Econometrics.
    - "mg" with instruments: Aslanidis, Bariviera, Kapetanios and Sarafidis (2025), arXiv
      2506.21100.
    - "pooled": Norkutė, Sarafidis, Yamagata and Cui (2021), Journal of Econometrics.
    - The test of entity effects after "ols": Breusch and Pagan (1980), Review of Economic Studies.
    - "re": Swamy and Arora (1972), Econometrica.
    - "fe": Mundlak (1961), Journal of Farm Economics.
    - "ife": Bai (2009), Econometrica. Its correction: Moon and Weidner (2017), Econometric Theory.
    - "cce" and "ccep": Pesaran (2006), Econometrica.
    - "cce" with the outcome's lag: Chudik and Pesaran (2015), Journal of Econometrics.
    - "amg": Eberhardt and Bond (2009), MPRA Paper 17870. Also Eberhardt and Teal (2010), working
      paper.
    - "pmg": Pesaran, Shin and Smith (1999), Journal of the American Statistical Association.
    - `iv="fuller"`: Fuller (1977), Econometrica.
    - `jackknife`: Dhaene and Jochmans (2015), Review of Economic Studies.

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
    if cce_averages is not None and not isinstance(cce_averages, str | tuple):
        cce_averages = listed(cce_averages)  # an iterator could be neither saved nor used again
    options |= {"cce_averages": cce_averages, "jackknife": jackknife}
    options |= {
        "cluster": cluster,
        "bias_correction": bias_correction,
        "aggregates": aggregates,
        "weights": weights,
    }
    scope = caller_scope()
    recipe = Recipe(formula, estimator, options, entity, time, freq, subset, spatial_weights, scope)
    recipe.check()
    return run(recipe, as_frame(data, "data"), Notes())
