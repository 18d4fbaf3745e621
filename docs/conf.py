"""The manual as a site: make docs. It is built from the project's top folder."""

project = "dcpanel"
copyright = "the dcpanel developers"
# The last extension copies MathJax into the site, so that the equations show without a network.
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme = "furo"
html_title = "dcpanel"
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "*/README.md", "vignettes/*.ipynb"]
exclude_patterns = [".*", "build", "tests", "vignettes/instructors"]

default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks, and make vignettes stores their output
autodoc_typehints = "none"
napoleon_use_rtype = False

SECTIONS = {
    "Learn": "docs/first-models docs/ideas vignettes/README docs/summary docs/method",
    "How to": """docs/formulas docs/data docs/estimators docs/checks docs/inference
        docs/exposures docs/paths docs/breaks docs/robustness docs/selection docs/tables
        docs/stata""",
    "Reference": """docs/reference docs/api data/README CHANGELOG docs/replication
        docs/evidence docs/performance docs/architecture CONTRIBUTING docs/bibliography""",
}


def contents(pages, *options):
    lines = ["```{toctree}", ":hidden:", *options, "", *pages, "```"]
    return "\n" + "\n".join(lines) + "\n"


def add_contents(app, page, source):
    """The READMEs are also read as plain Markdown, so their contents are added only here."""
    if page == "README":
        for caption, pages in SECTIONS.items():
            source[0] += contents(pages.split(), f":caption: {caption}")
    elif page == "vignettes/README":
        source[0] += contents(["[0-9]*"], ":glob:")


def setup(app):
    app.connect("source-read", add_contents)
