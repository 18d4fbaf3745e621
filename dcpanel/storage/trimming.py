"""What a saved file may hold: only what the model used, and the columns that the user named."""

import ast
import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.engine.design import Columns, Design
from dcpanel.formula.spec import Call, Name
from dcpanel.panel.attributes import Attributes
from dcpanel.panel.problem import Problem
from dcpanel.panel.subset import RowsByKey
from dcpanel.panel.terms.values import Learned
from dcpanel.results.one_entity import EntityResults
from dcpanel.storage.plain import is_plain

Kept = Sequence[Hashable]


def kept_columns(attributes: Attributes, columns: Kept) -> Attributes:
    columns = [attributes.entities.name, *columns]
    constant = {name: values for name, values in attributes.constant.items() if name in columns}
    changing = {name: entity for name, entity in attributes.changing.items() if name in columns}
    return Attributes(attributes.entities, constant, changing, is_partial=True)


def cells_read(design: Design, _: Kept) -> Design:
    """With zeros in the rows that the sample does not read, such as those outside a subset."""

    def cleared(*lags: Columns) -> tuple[Columns, ...]:
        if not lags or (read := design.cells_read(lags)).all():
            return lags
        values = np.where(read[:, None], lags[0].values, 0.0)
        return tuple(replace(lag, values=values) for lag in lags)

    sets = tuple(
        replace(s, lags=cleared(*s.lags), sources=cleared(*s.sources)) for s in design.sets
    )
    design = replace(design, outcome=cleared(design.outcome)[0], own=cleared(design.own)[0])
    if effects := design.absorbed:
        slopes = np.where(design.observed[:, None], effects.slopes, 0.0)
        design = replace(design, absorbed=replace(effects, slopes=slopes))
    return replace(design, sets=sets)


def chosen_entities(rows: RowsByKey, _: Kept) -> RowsByKey:
    if rows.kept is None:
        return rows
    named = rows.kept.groupby(level=0).transform("any")
    return RowsByKey(rows.kept[named], rows.unnamed + int((~named).sum()))


def own_rows(entity: EntityResults, _: Kept) -> EntityResults:
    """One entity's result holds the whole panel, of which it needs only the factors."""
    problem, found = entity._problem, entity._defactoring
    alone = np.arange(len(problem.grid.entities)) == entity._position
    entity = copy.copy(entity)
    entity._position = 0
    entity._problem = replace(
        problem.among(alone), stamps=None, excluded=problem.excluded[:0], learned=Learned()
    )
    none = np.zeros((0, 0, 0))
    entity._defactoring = replace(
        found,
        by_set=tuple(tuple(replace(each, loadings=none) for each in s) for s in found.by_set),
        second=replace(found.second, loadings=none),
    )
    return entity


def used_constants(problem: Problem) -> dict[str, Any]:
    """The parts of the user's constants that the formula read. A function cannot be stored."""
    constants, calls = problem.learned.names, problem.learned.transforms
    of_entities = {problem.grid.entities.name: problem.grid.entities, **problem.attributes.constant}
    nodes = [node for call in calls for node in ast.walk(ast.parse(_code(call), mode="eval"))]
    parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}

    def key_of(node: ast.Subscript) -> Any:
        index = node.slice
        return constants[index.id] if isinstance(index, ast.Name) else ast.literal_eval(index)

    def used(value: Any, uses: list[Any]) -> Any:
        """`uses` are the expressions that stand for `value`."""
        outer: list[Any] = [parents[use] for use in uses]
        columns = [ast.unparse(getattr(n, "func", n)).removesuffix(".map") for n in outer]
        if isinstance(value, Mapping | pd.Series) and columns and set(columns) <= set(of_entities):
            # A table by entity, as in id.map(salary), has entries for those that were left out.
            wanted = {key for column in columns for key in of_entities[column]}
            return {key: entry for key, entry in value.items() if key in wanted}
        is_part = [isinstance(each, ast.Attribute | ast.Subscript) for each in outer]
        if not (uses and all(is_part) and all(each.value in uses for each in outer)):
            return value
        if isinstance(outer[0], ast.Attribute):
            names = {each.attr: [n for n in outer if n.attr == each.attr] for each in outer}
            return SimpleNamespace(**{n: used(getattr(value, n), u) for n, u in names.items()})
        keys = {key_of(each): [n for n in outer if key_of(n) == key_of(each)] for each in outer}
        return {key: used(value[key], of_key) for key, of_key in keys.items()}

    found = {}
    for name, value in constants.items():
        try:
            found[name] = used(value, [n for n in nodes if getattr(n, "id", None) == name])
        except (AttributeError, LookupError, TypeError, ValueError):
            continue  # which part is used cannot be told, so none is stored
    return {name: value for name, value in found.items() if is_plain(value)}


def _code(call: Call) -> str:
    words = (
        p if isinstance(p, str) else p.text if isinstance(p, Name) else "_" for p in call.parts
    )
    return " ".join(words).strip()
