"""The outcome of selecting proxies, and `select_proxies`, which does that step alone."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.arrays import FloatArray
from dcpanel.engine.linalg import kept, whiten
from dcpanel.errors import (
    DataError,
    EstimationError,
    Notes,
    check_between,
    check_count,
    counted,
    listing,
    suggestion,
)
from dcpanel.report.summaries import path_table
from dcpanel.report.table import Table, Tabular
from dcpanel.results.screening import Screened, align_frames, common_components, screen
from dcpanel.selection.base import Move, Selector, unit_series
from dcpanel.selection.methods import make_selector, selection_frequencies
from dcpanel.selection.shapley import MOST_EXACT, shapley_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Selection(Tabular):
    """Which candidates explain the residuals' common component.

    Attributes
    ----------
    selected : list of the chosen proxies, in order of entry
    path : frame with one row per step of the selection
    candidates : frame of the candidates that took part
    dropped : Series that says why each other candidate did not
    component : the leading component on the candidates' periods
    variance_share : its share of the residuals' variance
    rsquared, fitted_component : from its regression on the selected proxies
    """

    def __init__(self, selector: Selector, screened: Screened, notes: Notes) -> None:
        self._selector, self._evidence = selector, screened.evidence
        self.candidates, self.dropped = screened.candidates, screened.dropped
        names = list(self.candidates.columns)
        choice = selector(self._evidence)
        if choice.ran_out:
            notes.warn(
                "The selection went on until the periods ran out, so it fits noise. "
                "Use method='joint', or a stricter threshold."
            )
        self._chosen = choice.chosen
        self.selected = [names[k] for k in choice.chosen]
        path = pd.DataFrame(choice.path, columns=list(Move._fields))
        path["proxy"] = [names[move.proxy] for move in choice.path]
        if path.component.isna().all():
            del path["component"]
        self.path = path.set_axis(pd.RangeIndex(1, len(path) + 1, name="step"))

        self.variance_share = screened.variance_share
        self.component = pd.Series(
            self._evidence.components[0], self.candidates.index, name="component"
        )
        self.fitted_component = self._fit_component(self._evidence.candidates[choice.chosen])
        explained = self.fitted_component.var() / self.component.var()
        self.rsquared = float(explained) if self.selected else 0.0
        self.notes = list(notes)

    @cached_property
    def shapley(self) -> pd.Series:
        """Each selected proxy's share of `rsquared`; sampled unless `shapley_exact`."""
        return self._shares(None)

    @property
    def shapley_exact(self) -> bool:
        return len(self.selected) <= MOST_EXACT

    def shapley_owen(self, groups: Mapping[str, Sequence[Hashable]]) -> pd.Series:
        """Shares of `rsquared` when each group of proxies enters as a block.

        Indexed by (group, proxy); `.groupby("group").sum()` gives the groups' own shares. A
        selected proxy in no group forms its own, and candidates not selected are passed over.
        """
        owner: dict[Hashable, Hashable] = {}
        known = [*self.candidates.columns, *self.dropped.index]
        for group, members in groups.items():
            for name in [members] if isinstance(members, str) else members:
                if name not in known:
                    raise DataError(f"{name!r} is not a candidate. {suggestion(name, known)}")
                if owner.setdefault(name, group) != group:
                    raise DataError(f"{name!r} is in two groups. Keep it in one.")
        labels = [owner.get(name, name) for name in self.selected]
        blocks = [
            [k for k, other in enumerate(labels) if other == label]
            for label in dict.fromkeys(labels)
        ]
        index = pd.MultiIndex.from_arrays([labels, self.selected], names=["group", "proxy"])
        return self._shares(blocks).set_axis(index).iloc[[k for block in blocks for k in block]]

    def near_duplicates(self, threshold: float = 0.9) -> pd.DataFrame:
        """The candidates that each selected proxy stands in for: correlated `threshold` or more."""
        check_between("threshold", threshold, 0, 1)
        unit, names = unit_series(self._evidence.candidates), self.candidates.columns
        rows = [
            (names[k], names[other], correlations[other])
            for k, correlations in zip(self._chosen, unit[self._chosen] @ unit.T, strict=True)
            for other in np.argsort(-np.abs(correlations), kind="stable")
            if other not in self._chosen and abs(correlations[other]) >= threshold
        ]
        return pd.DataFrame(rows, columns=["proxy", "stands_in_for", "correlation"])

    def bootstrap(
        self, draws: int = 500, *, block: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Each candidate's selection frequency when the periods are resampled in blocks.

        `block` is by default the cube root of the number of periods. Stage 1 is held fixed.
        """
        periods = len(self.candidates)
        block = round(periods ** (1 / 3)) if block is None else block
        check_count("draws", draws, minimum=1)
        check_count("block", block, minimum=1)
        check_count("seed", seed)
        check_between("block", block, 0, periods)
        frequency = selection_frequencies(self._selector, self._evidence, draws, block, seed)
        names = self.candidates.columns.rename("proxy")
        table = pd.DataFrame({"frequency": frequency, "selected": names.isin(self.selected)}, names)
        return table.sort_values("frequency", ascending=False, kind="stable")

    def plot_component(self, ax: Axes | None = None) -> Axes:
        """The leading component against its fit from the selected proxies."""
        from dcpanel.report.plots import plot_component

        return plot_component(self, ax)

    def plot_path(self, ax: Axes | None = None) -> Axes:
        """Each step's statistic against its critical value."""
        from dcpanel.report.plots import plot_path

        return plot_path(self, ax)

    def plot_shapley(self, ax: Axes | None = None) -> Axes:
        """The Shapley shares."""
        from dcpanel.report.plots import plot_shapley

        return plot_shapley(self, ax)

    def _shares(self, groups: list[list[int]] | None) -> pd.Series:
        evidence = self._evidence
        shares = shapley_shares(evidence.components[0], evidence.candidates[self._chosen], groups)
        name = "shapley" if self.shapley_exact else "shapley (sampled)"
        return pd.Series(shares, index=pd.Index(self.selected, name="proxy"), name=name)

    def _fit_component(self, proxies: FloatArray) -> pd.Series:
        if len(proxies) > len(self.component) - 2:
            raise EstimationError(
                f"{counted(len(proxies), 'proxy')} cannot be fitted on {len(self.component)} "
                "periods. Use fewer candidates, or another method."
            )
        unit = unit_series(proxies)
        transform = whiten(unit[None])[0]
        if collinear := [
            n for n, own in zip(self.selected, kept(transform), strict=True) if not own
        ]:
            raise EstimationError(
                f"{listing(collinear)} is collinear with the other selected proxies. Remove it."
            )
        basis = transform @ unit
        fitted = self.component.mean() + basis @ self.component.to_numpy() @ basis
        return pd.Series(fitted, index=self.component.index, name="fitted")

    def _table(self) -> Table:
        table = path_table(self)
        return replace(table, notes=[*table.notes, *self.notes])


def select_proxies(
    resids: pd.DataFrame,
    candidates: pd.DataFrame,
    method: str = "mtb",
    *,
    forced: str | Sequence[Hashable] = (),
    **options: Any,
) -> Selection:
    """Select the candidates that explain what the columns of `resids` have in common.

    Parameters
    ----------
    resids, candidates
        Periods by entities, and periods by candidates, with one index. Rows are in time order.
    method
        "mtb", with the options `alpha=0.05`, `c=1`, `delta=1.5`, `se="HC1"` ("classical",
        "HC3", or "HAC" with `hac_lags`) and `components=1` (a number or "auto");
        "joint", with `alpha=0.05` and `components=6`;
        "pooled_lasso", with `folds=10`, `rule="1se"` (or "min") and `seed=0`;
        "entity_lasso", with those and `share=0.25`; or "fixed", which takes all candidates.
    forced
        Proxies that are in the model whatever the data say.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> macro = pd.DataFrame(rng.normal(size=(60, 4)), columns=list("abcd"))
    >>> resids = pd.DataFrame(np.outer(macro.c, np.ones(30)) + rng.normal(size=(60, 30)))
    >>> dc.select_proxies(resids, macro, method="joint").selected
    ['c']
    """
    selector, notes = make_selector(method, options), Notes()
    values, table = align_frames(resids, candidates, notes)
    components, share = common_components(values, selector)
    return Selection(selector, screen(values, components, share, table, forced, notes), notes)
