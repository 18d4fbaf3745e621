"""One self-contained HTML page with tables, plots, diagnostics and warnings."""

from __future__ import annotations

import base64
import importlib.util
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from dcpanel.report.table import Table, with_advice_as_html
from dcpanel.support.files import FilePath, replace_file
from dcpanel.support.findings import Finding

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
        figure.savefig(buffer, format="png", dpi=_PICTURE_DPI)
    finally:
        pyplot.close(figure)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    width = round(_CSS_PIXELS_PER_INCH * figure.get_figwidth())
    return f'<img alt="{escape(picture.description)}" width="{width}" src="{source}">'
