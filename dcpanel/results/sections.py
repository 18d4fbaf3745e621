"""What the one-page report shows of a fit."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from dcpanel.report.page import Picture, Section
from dcpanel.results.averaging import EntityEstimates
from dcpanel.results.estimates import describe
from dcpanel.results.stage1 import PanelResults
from dcpanel.results.stage2 import EconomyWideResults

_MOST_EXPOSURE_PLOTS = 4


def fit_sections(res: PanelResults, by: Any, wide: EconomyWideResults | None) -> dict[str, Section]:
    sections = {"Stage 1": _stage1(res, by), "Diagnostics": diagnostics(res)}
    return sections if wide is None else {**sections, "Stage 2": _stage2(wide, by)}


def diagnostics(res: PanelResults) -> Section:
    parts: list[Any] = [*describe(res).tests, repr(res.slope_test())]
    for each in (res.first_stage(), res.overid_test(), res.stability()):
        available = np.isfinite(each.stat).any(axis=None)
        parts.append(each.summary() if available else f"{each.name}: {each.reason}")
    return [*parts, Picture("Eigenvalues and the number of factors", res.plot_eigenvalues)]


def _stage1(res: PanelResults, by: Any) -> Section:
    description = describe(res)
    plots = [
        Picture(f"Each entity's exposure to {term}", partial(res.plot_exposures, term, by))
        for term in description.varying[:_MOST_EXPOSURE_PLOTS]
    ]
    groups = _groups(res, by) if description.varying else []
    return [*description.cautions, res.summary(), *groups, *plots]


def _stage2(wide: EconomyWideResults, by: Any) -> Section:
    parts: list[Any] = [*describe(wide).cautions, wide.summary()]
    parts.append(Picture("The common component and its fit", wide.plot_component))
    if len(wide.path):
        parts.append(Picture("The selection path", wide.plot_path))
    if wide.selected:
        parts += [Picture("Shapley shares", wide.plot_shapley), *_groups(wide, by)]
    return parts


def _groups(stage: EntityEstimates, by: Any) -> Section:
    if by is None:
        return []
    groups = stage.mean_group(by)
    return [groups.summary(), Picture("Group estimates with 95% intervals", groups.plot)]
