"""The manual as a site: make docs. It is built from the project's top folder."""

project = "dcpanel"
copyright = "the dcpanel developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "dcpanel"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "*/README.md", "vignettes/*.ipynb"]
exclude_patterns = [".*", "build", "tests"]

default_role = "code"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks, and make vignettes stores their output
autodoc_typehints = "none"
napoleon_use_rtype = False

PAGES = """formulas data estimators inference checks robustness selection tables stata method
replication reference api performance architecture bibliography"""
CONTENTS = {
    "README": ["vignettes/README", *(f"docs/{page}" for page in PAGES.split()), "data/README"],
    "vignettes/README": ["[0-9]*"],
}


def add_contents(app, page, source):
    """The READMEs are also read as plain Markdown, so their contents are added only here."""
    if page in CONTENTS:
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\n" + "\n".join(CONTENTS[page]) + "\n```\n"


def setup(app):
    app.connect("source-read", add_contents)
