"""What the one-page report shows of a fit."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dcpanel.errors import DcpanelError
from dcpanel.inference.hypothesis import Statement
from dcpanel.report.page import Picture, Section
from dcpanel.report.table import Table, frame_table
from dcpanel.results.entity_estimates import EntityEstimates
from dcpanel.results.estimates import context_of
from dcpanel.results.stage1.results import PanelResults
from dcpanel.results.stage2.results import EconomyWideResults
from dcpanel.support.wording import listing, show

_MOST_EXPOSURE_PLOTS = 4


def verdict(checks: Sequence[Table]) -> list[str]:
    """One sentence for each stage's table of checks."""
    sentences = []
    for table in checks:
        failed = table.tidy().query("not passed").check.unique()
        sentences.append(table.title + (f" ({listing(failed, 10)})." if len(failed) else "."))
    return sentences


def fit_sections(
    res: PanelResults, by: Any, wide: EconomyWideResults | None, checks: Sequence[Table]
) -> dict[str, Section]:
    tests = [str(part) if isinstance(part, Statement) else part for part in diagnostics(res)]
    picture = Picture("Eigenvalues and the number of factors", res.plot_eigenvalues)
    sections = {"Stage 1": _stage1(res, by), "Diagnostics": [*checks, *tests, picture]}
    if wide is not None:
        sections["Stage 2"] = _stage2(wide, by)
    # These plots have a row for each entity, so they come last.
    if by_entity := _by_entity(res, by, wide):
        sections["Each entity"] = by_entity
    return sections


def diagnostics(res: PanelResults) -> list[Table | Statement]:
    tests = [*context_of(res).tests, res.slope_test()]
    parts: list[Table | Statement] = [Statement.of(test) for test in tests]
    for each in (res.first_stage(), res.overid_test(), res.stability()):
        available = np.isfinite(each.stat).any(axis=None)
        parts.append(each.summary() if available else Statement(each.name, each.reason or ""))
    if len(res.excluded):
        parts.append(frame_table("Entities left out", res.excluded, prose=True))
    return parts


def entity_tables(stage: EntityEstimates) -> list[Table]:
    frames = {"coefficients": stage.entity_params, "standard errors": stage.entity_std_errors}
    return [
        frame_table(f"Each entity's {name}", f.rename(index=show)) for name, f in frames.items()
    ]


def _stage1(res: PanelResults, by: Any) -> Section:
    context = context_of(res)
    groups = _groups(res, by) if context.varying else []
    return [*context.cautions, res.summary(), *groups]


def _stage2(wide: EconomyWideResults, by: Any) -> Section:
    parts: list[Any] = [*context_of(wide).cautions, wide.summary()]
    parts.append(Picture("The common component and its fit", wide.plot_component))
    if len(wide.path):
        parts.append(Picture("The selection path", wide.plot_path))
    if wide.selected:
        parts.append(Picture("Shapley shares", wide.plot_shapley))
        parts += _groups(wide, by)
    return parts


def _by_entity(res: PanelResults, by: Any, wide: EconomyWideResults | None) -> Section:
    parts = _exposures(res, context_of(res).varying, by)
    with contextlib.suppress(DcpanelError):  # there are pooled slopes, or too few entities
        shrunk = res.shrink()
        shares = shrunk.variance_shares([] if by is None else by, wide)
        kinds = dict.fromkeys(shares.columns, "probability")
        parts = [
            frame_table("Shares of the outcome's variance", shares, kinds),
            Picture("Each entity's shares", partial(shrunk.plot_variance_shares, wide=wide)),
            *parts,
        ]
    return parts if wide is None else [*parts, *_exposures(wide, wide.selected, by)]


def _exposures(stage: EntityEstimates, terms: Sequence[str], by: Any) -> list[Table | Picture]:
    """The shrunk ones where they can be had, and else the entities' own."""
    tables, plot = [], stage.plot_exposures
    with contextlib.suppress(DcpanelError):
        shrunk = stage.shrink()
        tables, plot = [shrunk.summary(cautions=False)], shrunk.plot_exposures
    pictures = [
        Picture(f"Each entity's coefficient on {term}", partial(plot, term, by))
        for term in terms[:_MOST_EXPOSURE_PLOTS]
    ]
    return [*tables, *pictures]


def _groups(stage: EntityEstimates, by: Any) -> Section:
    if by is None:
        return []
    groups = stage.mean_group(by)
    return [groups.summary(), Picture("Group estimates with 95% intervals", groups.plot)]
