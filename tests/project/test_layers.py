"""Imports run one way, type hints included."""

import ast
import configparser
import graphlib
import re

from helpers import ROOT

from dcpanel.estimators.table import ESTIMATORS

# Each row may import only its own parts and the rows above it. docs/architecture.md explains them.
LAYERS = [
    "errors presets support version",
    "engine formula io panel report hypothesis",
    "estimators",
    "checks recipe results",
    "analyses pretests stage2",
    "fitted model report_page comparison storage datasets simulation cli __init__ __main__",
]
LEVELS = {name: level for level, row in enumerate(LAYERS) for name in row.split()}
TREES = {
    ".".join(path.relative_to(ROOT / "dcpanel").with_suffix("").parts): ast.parse(path.read_bytes())
    for path in sorted((ROOT / "dcpanel").rglob("*.py"))
}


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *parts = (prefix + alias.name).split(".")
                options = (parts, [*parts, "__init__"], parts[:-1], [*parts[:-1], "__init__"])
                if package == "dcpanel":
                    yield next(name for name in map(".".join, options) if name in TREES)


def level(module):
    return LEVELS[module.split(".")[0]]


def test_no_module_imports_a_later_layer():
    assert [(a, b) for a in TREES for b in imports(a) if level(b) > level(a)] == []


def test_imports_form_no_circle():
    order = graphlib.TopologicalSorter({module: set(imports(module)) for module in TREES})
    assert len(list(order.static_order())) == len(TREES)


def test_nor_do_those_between_the_packages():
    graph = {module.split(".")[0]: set() for module in TREES}
    for module in TREES:
        graph[module.split(".")[0]] |= {other.split(".")[0] for other in imports(module)}
    order = graphlib.TopologicalSorter({name: graph[name] - {name} for name in graph})
    assert len(list(order.static_order())) == len(graph)


def folders(top):
    return {path.parent.relative_to(ROOT / top) for path in (ROOT / top).rglob("*.py")}


def test_the_tests_folders_mirror_the_package():
    others = {folder.parts[0] for folder in folders("tests") - folders("dcpanel")}
    assert others == {"cases", "pairs", "project", "published", "released"}


def test_the_installed_package_has_every_folder():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = {".".join(("dcpanel", *folder.parts)) for folder in folders("dcpanel")}
    assert packages <= set(setup["options"]["packages"].split())


def test_only_the_table_names_an_estimator():
    names = re.compile("|".join(map(repr, ESTIMATORS)))
    comparing = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) and names.search(ast.unparse(node))
    }
    assert comparing == set()
