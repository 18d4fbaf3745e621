"""The one-page report: what it shows of a fit, which is `res` here, and its HTML."""

import base64
import contextlib
import importlib.util
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import Any

import numpy as np

from dcpanel.errors import DcpanelError
from dcpanel.hypothesis import Statement
from dcpanel.report.table import Table, frame_table, with_advice_as_html
from dcpanel.results.entity_estimates import EntityEstimates
from dcpanel.stage2.results import EconomyWideResults
from dcpanel.support.files import FilePath, replace_file
from dcpanel.support.findings import Finding
from dcpanel.support.wording import listing, show

_PICTURE_DPI = 130
_CSS_PIXELS_PER_INCH = 96
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 74rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.15rem; font-family: ui-monospace, monospace; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
h4 { margin: 1.6rem 0 .4rem; }
p, li { max-width: 58rem; }
nav { margin-bottom: 1rem; }
nav a { margin-right: 1rem; color: #0072b2; display: inline-block; }
table { border-collapse: collapse; border-block: 2px solid; font-variant-numeric: tabular-nums;
        font-size: 14px; margin-bottom: .6rem; }
thead { border-bottom: 1px solid; }
th, td { padding: .1rem .5rem; text-align: left; vertical-align: top; }
tr > :first-child { position: sticky; left: 0; background: #fff; }
sup { line-height: 0; }
.note { margin: .2rem 0; color: #444; }
.prose td { padding-block: .25rem; }
.verdict { background: #eef7f2; border-left: 4px solid #009e73; padding: .4rem 1rem; }
.verdict.warnings { background: #fff6e0; border-color: #e69f00; }
.verdict h2 { border: 0; margin: .4rem 0; }
.verdict ul { padding-left: 1.2rem; }
img { display: block; max-width: 100%; margin: 1.2rem 0; }
@media (max-width: 40rem) {
  .prose thead { display: none; }
  .prose tr { display: block; padding-block: .3rem; border-top: 1px solid #ddd; }
  .prose td { display: inline; padding: 0 .3rem 0 0; position: static; }
  .prose td:last-child { display: block; }
}
"""
_MOST_EXPOSURE_PLOTS = 4


@dataclass(frozen=True)
class Picture:
    description: str
    draw: Callable[[], Any]  # returns the axes of a new figure


Section = Sequence[Table | Picture | Finding | str]


def write_page(
    path: FilePath,
    title: str,
    sections: Mapping[str, Section],
    verdict: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> Any:
    """The page opens with `verdict`, `warnings`, and the findings among the `sections`."""
    parts = [part for section in sections.values() for part in section]
    cautions = [*(str(part) for part in parts if isinstance(part, Finding)), *warnings]
    can_plot = importlib.util.find_spec("matplotlib") is not None
    if not can_plot:
        cautions.append("This page has no plots, because matplotlib is not installed.")
    links = (f'<a href="#part{k}">{escape(name)}</a>' for k, name in enumerate(sections))
    items = "".join(f"<li>{escape(text)}</li>" for text in dict.fromkeys(cautions))
    classes = "verdict warnings" if items else "verdict"
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>",
        f"<h1>{escape(title)}</h1>\n<nav>{' '.join(links)}</nav>",
        f'<section class="{classes}">\n<h2>Verdict</h2>',
        *(f"<p>{escape(sentence)}</p>" for sentence in verdict),
        f"<h3>Warnings</h3>\n<ul>{items}</ul></section>" if items else "</section>",
    ]
    for number, (name, section) in enumerate(sections.items()):
        lines.append(f'<h2 id="part{number}">{escape(name)}</h2>')
        for part in section:
            if isinstance(part, Table):
                lines.append(with_advice_as_html(part))
            elif isinstance(part, str):
                lines.append(f"<p>{escape(part)}</p>")
            elif isinstance(part, Picture) and can_plot:
                lines.append(_image(part))
    return replace_file(path, "\n".join([*lines, "</html>\n"]))


def _image(picture: Picture) -> str:
    from matplotlib import pyplot

    with pyplot.ioff():
        figure = np.ravel(picture.draw())[0].figure
    buffer = io.BytesIO()
    try:
        # savefig would draw everything once more, only to lay it out.
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(buffer, format="png", dpi=_PICTURE_DPI)
    finally:
        pyplot.close(figure)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    width = round(_CSS_PIXELS_PER_INCH * figure.get_figwidth())
    return f'<img alt="{escape(picture.description)}" width="{width}" src="{source}">'


def verdict(checks: Sequence[Table]) -> list[str]:
    """One sentence for each stage's table of checks."""
    sentences = []
    for table in checks:
        failed = table.tidy().query("not passed").check.unique()
        sentences.append(table.title + (f" ({listing(failed, 10)})." if len(failed) else "."))
    return sentences


def fit_sections(
    res: Any, by: Any, wide: EconomyWideResults | None, checks: Sequence[Table]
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


def diagnostics(res: Any) -> list[Table | Statement]:
    tests = filter(None, [res._solution.valid_cd, res._solution.j_stat, res.slope_test()])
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


def _stage1(res: Any, by: Any) -> Section:
    groups = _groups(res, by) if res._solution.varying else []
    return [*res._cautions(), res.summary(), *groups]


def _stage2(wide: EconomyWideResults, by: Any) -> Section:
    parts: list[Any] = [*wide._cautions(), wide.summary()]
    parts.append(Picture("The common component and its fit", wide.plot_component))
    if len(wide.path):
        parts.append(Picture("The selection path", wide.plot_path))
    if wide.selected:
        parts.append(Picture("Shapley shares", wide.plot_shapley))
        parts += _groups(wide, by)
    return parts


def _by_entity(res: Any, by: Any, wide: EconomyWideResults | None) -> Section:
    parts = _exposures(res, res._solution.varying, by)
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
