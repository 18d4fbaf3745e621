"""The source paper's footnote 12: how much of a response is idiosyncratic, and how much market."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.inference.exposures import Exposures
from dcpanel.panel.problem import Problem
from dcpanel.results.groups.membership import read_groups
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_between


def response_shares(
    problem: Problem,
    exposures: Exposures,
    means: FloatArray,
    terms: str | Sequence[str],
    by: Any,
    rise: float,
) -> pd.DataFrame:
    """`means` (N, slopes) are each entity's regressor means, in the engine's order."""
    terms = problem.read_slopes(terms)
    check_between("rise", rise, -np.inf, np.inf)
    if not problem.formula.intercept:
        raise DcpanelError("response_shares needs entity intercepts. Remove - 1 from the formula.")
    slopes = exposures.frame(exposures.averaged)[terms]
    levels = pd.DataFrame(means, slopes.index, list(problem.terms))[terms]
    rows = {}
    for group in read_groups(by, exposures.attributes, Notes()):
        level = np.average(levels[group.members], axis=0, weights=exposures.counts[group.members])
        effects = (slopes[group.members].mean() * rise * level).abs()
        market = effects[effects.index.isin(problem.market_names)].sum() / effects.sum(skipna=False)
        rows[group.label] = {**effects, "idiosyncratic": 1 - market, "market": market}
    return pd.DataFrame(rows).T.rename_axis("group")
