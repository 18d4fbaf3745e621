"""`select_proxies`, which runs a selector, and its outcome."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcpanel.engine.linalg import kept, whiten
from dcpanel.errors import DataError, DcpanelError, EstimationError
from dcpanel.presets import preset_named
from dcpanel.report import plots
from dcpanel.report.table import Table, frame_table
from dcpanel.results.base import Result
from dcpanel.stage2.candidates import Screened, align_frames, common_components, screen
from dcpanel.stage2.selectors import make_selector, selection_frequencies
from dcpanel.stage2.selectors.base import Choice, Evidence, PathEntry, Selector, unit_series
from dcpanel.stage2.shares import MOST_EXACT, fit_from, shapley_shares, shown_components
from dcpanel.support.arrays import FloatArray, IntArray
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.validation import check_between, check_count, check_dict, check_names
from dcpanel.support.wording import arg, counted, listed, listing, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Chosen:
    """What a selector chose from its evidence, and the component's fit from that choice."""

    selector: Selector
    evidence: Evidence
    candidates: pd.DataFrame
    dropped: pd.Series
    variance_share: float
    choice: Choice
    fitted: FloatArray

    @property
    def selected(self) -> list[Any]:
        names = list(self.candidates.columns)
        return [names[k] for k in self.choice.chosen]


class Selection(Result):
    """Which candidates explain the residuals' common component.

    Attributes
    ----------
    selected, path
        The list of chosen proxies in order of entry, and a frame of the selection's steps.
    candidates, dropped
        A frame of the candidates that took part, and a Series that says why each other did not.
    component, variance_share
        The residuals' leading component by period, and its share of their variance.
    fitted_component, rsquared
        The fitted values and R-squared of the component's regression on the selected proxies.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    bootstrap : See how stable the selection is.
    """

    _evidence: Evidence
    _chosen: list[int]
    _panel_times: pd.Index | None = None  # the periods of the fit that the proxies cover

    def __init__(self, chosen: Chosen, findings: Iterable[Finding]) -> None:
        self._selector, self._evidence = chosen.selector, chosen.evidence
        self.candidates, self.dropped = chosen.candidates, chosen.dropped
        names, choice = list(self.candidates.columns), chosen.choice
        self._chosen = choice.chosen
        self.selected = chosen.selected
        path = pd.DataFrame(choice.path, columns=list(PathEntry._fields))
        path["proxy"] = [names[move.proxy] for move in choice.path]
        path = path.drop(columns=[n for n in ("component", "test") if path[n].isna().all()])
        self.path = path.set_axis(pd.RangeIndex(1, len(path) + 1, name="step"))

        periods = self.candidates.index
        self.variance_share = chosen.variance_share
        self.component = pd.Series(self._evidence.components[0], periods, name="component")
        self.fitted_component = pd.Series(chosen.fitted, periods, name="fitted")
        explained = self.fitted_component.var() / self.component.var()
        self.rsquared = float(explained) if self.selected else 0.0
        self._set_findings(findings)

    @property
    def shapley(self) -> pd.Series:
        """Each selected proxy's share of `rsquared`; sampled unless `shapley_exact`."""
        return self._single_shares.copy()

    @property
    def explained(self) -> pd.DataFrame:
        """Selected proxies by components: each proxy's Shapley share of that component's R-squared.

        Component 1 is `component`, so its column is `shapley`. The others are the principal
        components of what it leaves of the residuals. A proxy to which entities are exposed with
        opposite signs usually explains one of those.
        """
        return self._explained.copy()

    @property
    def shapley_exact(self) -> bool:
        """Whether `shapley` is exact, and not sampled over random orderings."""
        return len(self.selected) <= MOST_EXACT

    def shapley_owen(self, groups: Mapping[str, Sequence[Hashable]]) -> pd.Series:
        """Share out `rsquared` when each group of proxies enters as a block.

        Parameters
        ----------
        groups
            A dict of group names and lists of candidates. A selected proxy in no group forms its
            own, and candidates not selected are passed over.

        Returns
        -------
        Series
            It is indexed by (group, proxy), so `.groupby("group").sum()` gives the groups' shares.
        """
        check_dict("groups", groups, '{"prices": ["cpi", "oil"]}')
        owner: dict[Hashable, Hashable] = {}
        known = [*self.candidates.columns, *self.dropped.index]
        for group, members in groups.items():
            for name in listed(members):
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
        """List the other candidates that each selected proxy stands in for.

        Parameters
        ----------
        threshold
            The smallest absolute correlation that counts.

        Returns
        -------
        DataFrame
            Each row has a `proxy`, the candidate that it `stands_in_for`, and their `correlation`.
        """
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
        self, draws: int = 100, *, block: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Select again on three quarters of the periods, drawn in blocks. Stage 1 stays fixed.

        Parameters
        ----------
        draws
            The number of samples.
        block
            The number of periods in a block. By default it is the cube root of all the periods.
        seed
            The random seed.

        Returns
        -------
        DataFrame
            Each candidate has its selection `frequency`, and whether it was in fact `selected`. The
            frequencies rank the candidates, but they are not probabilities.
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

    def plot_component(self, ax: Axes | None = None, *, component: int | None = None) -> Axes:
        """Draw a component against its fit from the selected proxies.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default it makes a new figure.
        component
            A column of `explained`. By default it is the leading one, unless the proxies explain
            another more than twice as well.

        Returns
        -------
        Axes
            The axes that hold the plot.
        """
        rsquared = self._explained.sum()
        number = self._best_explained if component is None else component
        check_count("component", number, minimum=1)
        check_names([number], rsquared.index, "There is no component")
        series = pd.Series(self._components[number - 1], self.component.index)
        fitted = fit_from(self._evidence.candidates[self._chosen], series.to_numpy())
        return plots.plot_component(series, fitted, number, rsquared, self.selected, ax)

    def plot_path(self, ax: Axes | None = None) -> Axes:
        """Draw each step's statistic against its critical value.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that hold the plot.
        """
        return plots.plot_path(self.path, ax)

    def plot_shapley(self, ax: Axes | None = None) -> Axes:
        """Draw each proxy's part of `rsquared` as a bar.

        If a proxy mainly explains a later component, the shares of that one are shown too.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default it makes a new figure.

        Returns
        -------
        Axes
            The axes that hold the plot.
        """
        shown = sorted({1, *self._explained.idxmax(axis=1)}) if self.selected else [1]
        return plots.plot_shapley(self._explained[shown], self.shapley_exact, ax)

    @cached_property
    def _components(self) -> FloatArray:
        return shown_components(self._selector, self._evidence)

    @cached_property
    def _single_shares(self) -> pd.Series:
        return self._shares(None)

    @cached_property
    def _explained(self) -> pd.DataFrame:
        proxies = self._evidence.candidates[self._chosen]
        shares = [shapley_shares(component, proxies) for component in self._components]
        numbers = pd.RangeIndex(1, len(shares) + 1, name="component")
        return pd.DataFrame(np.transpose(shares), pd.Index(self.selected, name="proxy"), numbers)

    @property
    def _best_explained(self) -> int:
        """The number of the component that shows what was found."""
        rsquared = self._explained.sum()
        return int(rsquared.idxmax()) if rsquared.max() > 2 * rsquared[1] else 1

    def _shares(self, groups: list[list[int]] | None) -> pd.Series:
        evidence = self._evidence
        shares = shapley_shares(evidence.components[0], evidence.candidates[self._chosen], groups)
        name = "shapley" if self.shapley_exact else "shapley (sampled)"
        return pd.Series(shares, index=pd.Index(self.selected, name="proxy"), name=name)

    def _proxies_by_period(self, times: pd.Index) -> tuple[IntArray, FloatArray]:
        """The places in a fit's `times` that it covers, and its proxies (K, places) as given."""
        by_period = self._evidence.unaggregated
        places = None if self._panel_times is None else times.get_indexer(self._panel_times)
        if by_period is None or places is None or (places < 0).any():
            raise DcpanelError(
                "wide does not cover this fit's periods. Run economy_wide() on this fit."
            )
        return places, by_period.candidates[self._chosen][:, by_period.rows]

    def _table(self) -> Table:
        path = self.path.dropna(axis=1, how="all")
        frame = path.set_index("proxy") if len(path) else pd.DataFrame({"action": []})
        title = f"Selection path: {self._selector.description}"
        return frame_table(title, frame, notes=[self._selector.legend, *self._footnotes()])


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
            f"Use {arg(method='combined')}, or a stricter threshold.",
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
