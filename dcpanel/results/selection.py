"""The outcome of selecting proxies, and `select_proxies`, which does that step alone."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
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
    show,
    suggestion,
)
from dcpanel.report.summaries import path_table
from dcpanel.report.table import Table, Tabular
from dcpanel.selection.base import Evidence, Move, Selector, leading_components, unit_series
from dcpanel.selection.methods import make_selector, selection_frequencies
from dcpanel.selection.shapley import MOST_EXACT, shapley_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_PERIODS = 5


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

    def __init__(
        self,
        selector: Selector,
        resids: FloatArray,
        components: FloatArray,
        variance_share: float,
        candidates: pd.DataFrame,
        forced: Any,
        notes: Notes,
    ) -> None:
        if len(candidates) < _FEWEST_PERIODS:
            raise DataError(
                f"The proxies overlap the residuals in {counted(len(candidates), 'period')}, and "
                f"Stage 2 needs at least {_FEWEST_PERIODS}. Use longer or more frequent proxies."
            )
        forced = list(dict.fromkeys([forced] if isinstance(forced, str) else forced or ()))
        self.candidates, self.dropped = _screen(candidates, forced, notes)
        names = list(self.candidates.columns)
        values = np.ascontiguousarray(self.candidates.to_numpy(float).T)
        self._selector = selector
        self._evidence = Evidence(resids, components, values, tuple(map(names.index, forced)))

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

        self.variance_share = variance_share
        self.component = pd.Series(components[0], index=candidates.index, name="component")
        self.fitted_component = self._fit_component(values[choice.chosen])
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
        return path_table(self)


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
    selector = make_selector(method, options)
    resids, candidates = _numeric(resids, "resids"), _numeric(candidates, "candidates")
    if not resids.index.equals(candidates.index):
        if resids.index.has_duplicates or sorted(map(str, resids.index)) != sorted(
            map(str, candidates.index)
        ):
            raise DataError(
                "resids and candidates must have the same index. Align them, or let "
                "economy_wide() aggregate the residuals to the candidates' periods."
            )
        candidates = candidates.loc[resids.index]
    values = resids.to_numpy(float).T
    periods = np.isfinite(values).any(axis=0)
    notes = Notes()
    if not periods.all():
        notes.warn(f"No entity has a residual at {listing(resids.index[~periods])}; left out.")
    values = values[np.isfinite(values).any(axis=1)][:, periods]
    components, share = common_components(values, selector)
    return Selection(selector, values, components, share, candidates[periods], forced, notes)


def common_components(resids: FloatArray, selector: Selector) -> tuple[FloatArray, float]:
    try:
        return leading_components(resids, selector.components_needed)
    except (EstimationError, ValueError) as error:
        raise EstimationError(
            f"Residuals of {counted(len(resids), 'entity')} over {resids.shape[1]} periods do not "
            "hold that many components. Use more entities, or fewer components."
        ) from error


def _numeric(data: Any, role: str) -> pd.DataFrame:
    frame = pd.DataFrame(data)
    if frame.empty:
        raise DataError(f"{role} is empty. Give one row per period.")
    if text := list(frame.infer_objects().select_dtypes(exclude=["number", "bool"]).columns):
        raise DataError(
            f"{role} must be all numbers, but {listing(text)} is not. Convert or drop it."
        )
    frame = frame.astype(float)
    if role == "resids" and np.isinf(frame.to_numpy()).any():
        raise DataError("resids holds infinite values. Replace them with NaN.")
    return frame


def _screen(
    candidates: pd.DataFrame, forced: list[Hashable], notes: Notes
) -> tuple[pd.DataFrame, pd.Series]:
    """The candidates that can take part, and why each of the others cannot."""
    names = candidates.columns
    if names.has_duplicates:
        raise DataError(f"Two candidates are named {names[names.duplicated()][0]!r}. Rename one.")
    values = candidates.to_numpy(float).T
    complete = np.isfinite(values)
    unit = unit_series(np.where(complete.all(axis=1, keepdims=True), values, 0.0))
    twins = np.abs(unit @ unit.T) > 1 - 1e-12
    reasons: dict[Hashable, str] = {}
    usable: list[int] = []
    for k in np.argsort(~names.isin(forced), kind="stable"):
        if not complete[k].all():
            reasons[names[k]] = f"no value in {show(candidates.index[complete[k].argmin()])}"
        elif not twins[k, k]:
            reasons[names[k]] = "constant"
        elif twins[k, usable].any():
            reasons[names[k]] = f"duplicates {names[usable[twins[k, usable].argmax()]]}"
        else:
            usable.append(k)
    for name in forced:
        if name not in names or name in reasons:
            cause = reasons.get(name, f"not a candidate. {suggestion(name, names)}")
            raise DataError(f"{name!r} cannot be forced in: {cause}")
    described = listing(f"{name} ({reason})" for name, reason in reasons.items())
    if not usable:
        raise DataError(f"No candidate is usable: {described}. Supply complete series that vary.")
    if reasons:
        notes.warn(f"Left out {counted(len(reasons), 'candidate')}: {described}. See .dropped.")
    return candidates.iloc[:, sorted(usable)], pd.Series(reasons, name="reason", dtype=object)
