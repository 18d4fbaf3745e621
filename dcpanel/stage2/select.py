"""Run a selector, and `select_proxies`, which does that step alone."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from dcpanel.engine.linalg import kept, whiten
from dcpanel.errors import EstimationError
from dcpanel.presets import preset_named
from dcpanel.results.stage2.selection import Chosen, Selection
from dcpanel.selection.base import Selector, unit_series
from dcpanel.selection.components import fit_from
from dcpanel.selection.methods import make_selector
from dcpanel.stage2.candidates import Screened, align_frames, common_components, screen
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import counted, listing


def select_proxies(
    resids: pd.DataFrame,
    candidates: pd.DataFrame,
    method: str | None = None,
    *,
    preset: str = "robust",
    forced: str | Sequence[Hashable] = (),
    **options: Any,
) -> Selection:
    """Select the candidates that explain what the columns of `resids` have in common.

    Parameters
    ----------
    resids, candidates
        Periods by entities, and periods by candidates, with one index. Rows are in time order.
    method
        "mtb" (multiple testing boosting), "combined", "joint", "pooled_lasso", "entity_lasso", or
        "fixed", which takes all candidates. The default is "combined".
    preset
        "paper" makes "mtb" the default, as in the source paper.
    forced
        Proxies that are in the model whatever the data say.
    **options
        "mtb" takes `alpha=0.05`, `c=1`, `delta=1.5`, `se="HC1"` ("classical", "HC3", or "HAC" with
        `hac_lags`) and `components=1` (a number or "auto"). "combined" and "joint" take
        `alpha=0.05` and `components=6`. Both lassos take `folds=10`, `rule="1se"` (or "min") and
        `seed=0`, and "entity_lasso" also takes `share=0.25`.

    Returns
    -------
    Selection
        Its `selected` lists the chosen proxies, and its `path` shows each step.

    References
    ----------
    - "mtb": Kapetanios, Sarafidis and Ventouri (2026), arXiv 2602.19705.
    - The lassos: Tibshirani (1996), Journal of the Royal Statistical Society, Series B.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> macro = pd.DataFrame(rng.normal(size=(60, 4)), columns=list("abcd"))
    >>> resids = pd.DataFrame(np.outer(macro.c, np.ones(30)) + rng.normal(size=(60, 30)))
    >>> dc.select_proxies(resids, macro).selected
    ['c']
    """
    defaults = preset_named(preset)
    selector = make_selector(defaults.method if method is None else method, options)
    notes = Notes(defaults.cautions)
    values, table = align_frames(resids, candidates, forced, notes)
    components, share = common_components(values, selector)
    screened = screen(values, components, share, table, forced, notes)
    return Selection(choose(selector, screened, notes), notes)


def choose(selector: Selector, screened: Screened, notes: Notes) -> Chosen:
    evidence = screened.evidence
    choice = selector(evidence)
    if choice.ran_out:
        notes.warn(
            "The selector kept adding proxies until the periods ran out, so it is fitting noise.",
            "Use method='combined', or a stricter threshold.",
        )
    names = screened.candidates.columns[choice.chosen]
    fitted = _fit_component(evidence.components[0], evidence.candidates[choice.chosen], names)
    return Chosen(selector, **vars(screened), choice=choice, fitted=fitted)


def _fit_component(component: FloatArray, proxies: FloatArray, names: pd.Index) -> FloatArray:
    if len(proxies) > len(component) - 2:
        raise EstimationError(
            f"{counted(len(proxies), 'proxy')} cannot be fitted on {len(component)} "
            "periods. Use fewer candidates, or another method."
        )
    transform = whiten(unit_series(proxies)[None])[0]
    if len(collinear := names[~kept(transform)]):
        raise EstimationError(
            f"{listing(collinear)} is collinear with the other selected proxies. Remove it."
        )
    return fit_from(proxies, component)
