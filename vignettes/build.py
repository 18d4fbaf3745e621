"""Run every vignette in place, and redraw the README's picture: make vignettes"""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

import dcpanel as dc

FOLDER = Path(__file__).parent


def run(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                # A warning starts with the path of the kernel's scratch file.
                warnings = re.findall(r"\w+Warning: .*", output.text)
                output.text = "".join(f"{warning}\n" for warning in warnings) or output.text
    nbformat.write(notebook, path)


def draw_readme_picture():
    panel = dc.datasets.simulated_panel()
    res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    ax = res.economy_wide(dc.datasets.simulated_proxies()).plot_component()
    ax.set_title("simulated data", loc="right", fontsize=9)
    ax.figure.set_figheight(2.8)
    ax.figure.savefig(FOLDER.parent / "docs" / "component.png", dpi=90)


if __name__ == "__main__":
    for path in sorted(FOLDER.rglob("*.ipynb")):
        print(path.name)
        run(path)
    draw_readme_picture()
