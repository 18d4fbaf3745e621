"""One self-contained HTML page with tables, plots, diagnostics and warnings."""

from __future__ import annotations

import base64
import importlib.util
import io
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from dcpanel.files import replace_file
from dcpanel.findings import Finding
from dcpanel.report.table import Table

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.15rem; font-family: ui-monospace, monospace; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
h4 { margin: 1.6rem 0 .4rem; }
nav a { margin-right: 1rem; color: #0072b2; }
.dcpanel { overflow-x: auto; }
table { border-collapse: collapse; border-block: 2px solid; font-variant-numeric: tabular-nums; }
thead { border-bottom: 1px solid; }
th, td { padding: .1rem .6rem; white-space: nowrap; text-align: left; }
sup { line-height: 0; }
.note { margin: .2rem 0; color: #444; }
.warnings { background: #fff6e0; border-left: 4px solid #e69f00; padding: .6rem 2rem; }
img { display: block; max-width: 100%; margin: 1.2rem 0; }
"""


@dataclass(frozen=True)
class Picture:
    description: str
    draw: Callable[[], Any]  # returns the axes of a new figure


Section = Sequence[Table | Picture | Finding | str]


def write_page(
    path: str | os.PathLike[str],
    title: str,
    sections: Mapping[str, Section],
    warnings: Sequence[str] = (),
) -> Path:
    """Write the page. An existing file is replaced only once the new one is complete."""
    parts = [part for section in sections.values() for part in section]
    cautions = [*warnings, *(str(part) for part in parts if isinstance(part, Finding))]
    can_plot = importlib.util.find_spec("matplotlib") is not None
    if not can_plot:
        cautions.append("This page has no plots, because matplotlib is not installed.")
    links = (f'<a href="#part{k}">{escape(name)}</a>' for k, name in enumerate(sections))
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>",
        f"<h1>{escape(title)}</h1>\n<nav>{' '.join(links)}</nav>",
    ]
    if cautions:
        items = "".join(f"<li>{escape(text)}</li>" for text in dict.fromkeys(cautions))
        lines.append(f'<h2>Warnings</h2>\n<ul class="warnings">{items}</ul>')
    for number, (name, section) in enumerate(sections.items()):
        lines.append(f'<h2 id="part{number}">{escape(name)}</h2>')
        for part in section:
            if isinstance(part, Table):
                lines.append(part.to_html())
            elif isinstance(part, str):
                lines.append(f"<p>{escape(part)}</p>")
            elif isinstance(part, Picture) and can_plot:
                lines.append(_image(part))
    return replace_file(path, "\n".join([*lines, "</html>\n"]).encode())


def _image(picture: Picture) -> str:
    from matplotlib import pyplot

    with pyplot.ioff():
        figure = np.ravel(picture.draw())[0].figure
    buffer = io.BytesIO()
    try:
        figure.savefig(buffer, format="png", dpi=130)
    finally:
        pyplot.close(figure)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    width = round(96 * figure.get_figwidth())
    return f'<img alt="{escape(picture.description)}" width="{width}" src="{source}">'
