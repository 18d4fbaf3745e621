"""Several fits in one table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.findings import Finding, serious
from dcpanel.panel.estimands import intercept_last, shared_labels
from dcpanel.report import plots
from dcpanel.report.cells import Cell, Number
from dcpanel.report.layouts import side_by_side
from dcpanel.report.table import Table
from dcpanel.results.brief import in_brief
from dcpanel.results.estimates import Estimates, context_of, provenance_of, statistics
from dcpanel.results.groups import GroupEstimates
from dcpanel.results.provenance import two_horizons

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Fits = Mapping[str, Estimates | GroupEstimates]

# What holds for a fit that does not state a setting.
_UNSTATED = {"Average": "mean", "Preset": "paper", "Jackknife": "none"}
_FIGURES = (
    *("N", "NT", "First-stage F", "J, share rejecting", "J", "J, p-value", "CD", "Weighted CD"),
    *("R-squared", "RMSE", "R-squared of component"),
)
_LEGEND = {
    "First-stage F": "First-stage F is the weakest term's: pooled, or the entities' median.",
    "J, share rejecting": "The share rejecting is that of the entities' own J tests at 5%.",
    "CD": "CD is Pesaran's statistic for dependence between entities' residuals.",
    "Weighted CD": "Weighted CD is Juodis and Reese's, which holds after factors are removed.",
}


def compare(fits: Fits, title: str = "Estimates compared", **options: Any) -> Table:
    """Set fits side by side, each under its name, as a `Table` with its `title` and `options`.

    `fits` is a dict of results from `fit`, `economy_wide`, `long_run` or `mean_group`, whose
    groups each get a column. Below the estimates stand the settings that differ, the tests and
    the fit. A footnote has the settings that all share. Coefficients share a row only if they
    measure the same thing: a long-run effect, or a category with another base level, has its own.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> fits = {e: dc.fit("log(GSP) ~ log(EMP)", states, estimator=e) for e in ("mg", "cce")}
    >>> dc.compare(fits, digits=2).tidy().model.unique().tolist()
    ['mg', 'cce']
    """
    named = _named(fits)
    columns, terms = _aligned(named)
    settings = _settings(list(named.values()))
    differing = {name: values for name, values in settings.items() if len(set(values)) > 1}
    shared = [f"{name}: {values[0]}." for name, values in settings.items() if name not in differing]
    figures = [{**_sizes(fit), **statistics(fit)} for fit in named.values()]
    labels = [name for name in _FIGURES if any(name in each for each in figures)]
    rows: list[list[Cell]] = [[name, *(each.get(name, "") for each in figures)] for name in labels]
    footer = [*rows[:2], *([name, *values] for name, values in differing.items()), *rows[2:]]
    legend = " ".join([*shared, *(_LEGEND[name] for name in labels if name in _LEGEND)])
    found = shared_cautions(named)
    cautions = [finding for finding in found if not finding.serious]
    cautions += in_brief(serious(found), "See each fit's .check().")
    notes = [legend, *cautions] if legend else cautions
    table = side_by_side(title, columns, terms, "model", footer=footer, notes=notes)
    return table.styled(**options)


def plot_coefficients(
    fits: Fits, terms: str | Sequence[str] | None = None, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Each fit's estimates with 95% intervals, one panel per term, each on its own scale.

    `fits` is what `compare` takes, and `terms` are all the slopes by default. It draws on
    `axes`, or on a new figure, and returns them.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> fits = {e: dc.fit("log(GSP) ~ log(EMP)", states, estimator=e) for e in ("mg", "cce")}
    >>> dc.plot_coefficients(fits)[0].get_title(loc="left")
    'log(EMP)'
    """
    named = _named(fits)
    columns, known = _aligned(named)
    params, errors = (
        pd.DataFrame({name: tidy[part] for name, tidy in columns.items()}).reindex(known)
        for part in ("estimate", "std_error")
    )
    shown = params.loc[plots.chosen_terms(terms, params.index)]
    return plots.plot_groups(shown, errors, list(range(len(columns))), axes)


def shared_cautions(fits: Mapping[str, Estimates]) -> list[Finding]:
    """What a fit warned of still holds beside others. Say it once, with the fits it concerns."""
    concerned: dict[Finding, list[str]] = {}
    for name, fit in fits.items():
        for note in (*context_of(fit).cautions, *two_horizons(provenance_of(fit).estimands)):
            concerned.setdefault(note, []).append(name)
    return [
        replace(note, fact=f"{', '.join(names)}: {note.fact}")
        if note.fact and len(names) < len(fits)
        else note
        for note, names in concerned.items()
    ]


def _named(fits: Fits) -> dict[str, Estimates]:
    kinds = Estimates | GroupEstimates
    if not (
        isinstance(fits, Mapping) and fits and all(isinstance(f, kinds) for f in fits.values())
    ):
        raise DcpanelError('compare takes a dict of results: dc.compare({"baseline": res, ...}).')

    def columns() -> Iterator[tuple[str, Estimates]]:
        for name, fit in fits.items():
            if isinstance(fit, Estimates):
                yield str(name), fit
                continue
            groups = fit.params.columns
            for group in groups:
                yield f"{name}: {group}" if len(groups) > 1 else str(name), fit[group]

    if len(named := dict(columns())) < len(list(columns())):
        raise DcpanelError("Two of the fits' names print alike. Rename one.")
    return named


def _aligned(fits: Mapping[str, Estimates]) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Each fit's tidy frame, with one label for one quantity, and all those labels."""
    labels = shared_labels([provenance_of(fit).estimands for fit in fits.values()])
    columns = {
        name: fit.tidy().rename(index=own)
        for (name, fit), own in zip(fits.items(), labels, strict=True)
    }
    return columns, intercept_last(labels)


def _settings(fits: list[Estimates]) -> dict[str, list[str]]:
    stated = [context_of(fit).settings for fit in fits]
    names = dict.fromkeys(n for each in stated for n in each if (n, each[n]) != ("Stage", "second"))
    return {name: [each.get(name, _unstated(name, each)) for each in stated] for name in names}


def _unstated(name: str, settings: Mapping[str, str]) -> str:
    if name == "IV" and settings.get("Instruments", "0") != "0":
        return "2SLS"
    return _UNSTATED.get(name, "")


def _sizes(fit: Estimates) -> dict[str, Cell]:
    return {
        label: Number(getattr(fit, size), "count") if hasattr(fit, size) else ""
        for label, size in (("N", "n_entities"), ("NT", "nobs"))
    }
