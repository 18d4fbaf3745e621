"""Several fits in one table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dcpanel.errors import DcpanelError
from dcpanel.findings import Finding
from dcpanel.panel.problem import INTERCEPT
from dcpanel.report.cells import Cell, Number
from dcpanel.report.layouts import side_by_side
from dcpanel.report.table import Table
from dcpanel.results.estimates import Estimates, describe


def compare(
    fits: Mapping[str, Estimates], title: str = "Estimates compared", **options: Any
) -> Table:
    """Set fits side by side, each under its name. `options` are those of `Table`.

    A fit is any set of estimates: from `fit`, from `economy_wide`, or one group of `mean_group`.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> fits = {e: dc.fit("log(GSP) ~ log(EMP)", states, estimator=e) for e in ("mg", "cce")}
    >>> dc.compare(fits, digits=2).tidy().model.unique().tolist()
    ['mg', 'cce']
    """
    if not (
        isinstance(fits, Mapping) and fits and all(isinstance(f, Estimates) for f in fits.values())
    ):
        raise DcpanelError('compare takes a dict of results: dc.compare({"baseline": res, ...}).')
    columns = {str(name): fit.tidy() for name, fit in fits.items()}
    terms = dict.fromkeys(term for tidy in columns.values() for term in tidy.index)
    footer: list[list[Cell]] = [
        [
            label,
            *(
                Number(getattr(fit, size), "count") if hasattr(fit, size) else ""
                for fit in fits.values()
            ),
        ]
        for label, size in (("N", "n_entities"), ("NT", "nobs"))
    ]
    # What a fit warned of still holds here. Say it once, with the fits that it concerns.
    concerned: dict[Finding, list[str]] = {}
    for name, fit in fits.items():
        for note in describe(fit).cautions:
            concerned.setdefault(note, []).append(str(name))
    notes = [
        n if len(names) == len(fits) else replace(n, fact=f"{', '.join(names)}: {n.fact}")
        for n, names in concerned.items()
    ]
    ordered = sorted(terms, key=lambda term: term == INTERCEPT)
    return side_by_side(title, columns, ordered, "model", footer=footer, notes=notes).styled(
        **options
    )
