"""What tests return."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dcpanel.arrays import FloatArray
from dcpanel.engine.diagnostics import cd_statistic
from dcpanel.findings import Finding
from dcpanel.report.table import Table, Tabular, frame_table
from dcpanel.storage.kinds import stored


@stored("test")
@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test's `stat`, `df`, `pval` and `null` hypothesis. `df` is None unless it is chi-squared.

    If the test cannot be computed, `stat` and `pval` are NaN and `reason` says why.

    Examples
    --------
    >>> states = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
    >>> states.cd_test().null
    'the errors are uncorrelated across entities'
    """

    name: str
    null: str
    stat: float = math.nan
    df: int | None = None
    pval: float = math.nan
    reason: str | None = None
    symbol: str = "z"  # of a statistic without df

    def __repr__(self) -> str:
        if self.reason:
            return f"{self.name}: not available. {self.reason}"
        distribution = self.symbol if self.df is None else f"chi2({self.df})"
        return (
            f"{self.name}: {distribution} = {self.stat:.3f}, p = {self.pval:.3f} (H0: {self.null})"
        )


@dataclass(frozen=True, repr=False)
class EntityTests(Tabular):
    """One test per entity: `stat`, `df` and `pval` by entity, and a panel `overview`.

    They are frames of entities by terms where each term has its own test. `reason` says why
    any of them are NaN.
    """

    name: str
    null: str
    stat: Any
    df: Any
    pval: Any
    overview: pd.DataFrame
    reason: str | None = None
    modulus: pd.Series | None = None  # of the largest root, in the test of stability
    _finding: Finding | None = None  # `reason`, with its remedy apart

    def tidy(self) -> pd.DataFrame:
        """`stat`, `df` and `pval`, with one row for each test."""
        parts = {"stat": self.stat, "df": self.df, "pval": self.pval}
        if isinstance(self.stat, pd.DataFrame):
            parts = {name: part.stack(future_stack=True) for name, part in parts.items()}
        return pd.DataFrame(parts)

    def _table(self) -> Table:
        notes: list[Finding | str] = [f"H0: {self.null}."]
        if self.reason:
            notes.append(self._finding or self.reason)
        return frame_table(self.name, self.overview, notes=notes)


def cd_test(resids: FloatArray) -> HypothesisTest:
    name, null = "Pesaran's CD", "the errors are uncorrelated across entities"
    stat = cd_statistic(resids)
    if np.isnan(stat):
        reason = "No two entities share three periods over which both vary."
        return HypothesisTest(name, null, reason=reason)
    return HypothesisTest(name, null, stat, None, float(2 * special.ndtr(-abs(stat))))
