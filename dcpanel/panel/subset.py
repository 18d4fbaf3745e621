"""Which rows a fit uses: a `subset` as text, mask or function, less aggregates such as World.

pandas evaluates a condition, except for comparisons with times. A literal that is compared with a
column of times stands for the whole period that it names: `week <= 2021` keeps all of 2021.
"""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, DuplicateRows
from dcpanel.io.cells import TOTAL
from dcpanel.io.dates import local_times
from dcpanel.io.frames import on_repeats
from dcpanel.panel.calendar import LAST_YEAR, sides
from dcpanel.panel.grid import Panel, as_if_read
from dcpanel.support.arrays import BoolArray
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.wording import arg, counted, listing

DUPLICATES_SET_ASIDE = (
    "The data have duplicate rows, so the rows outside the subset are set aside first, "
    "and are not used for lags."
)
_PIECE = re.compile(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[&|]""")
_METHODS: dict[str, list[ast.cmpop]] = {"between": [ast.GtE(), ast.LtE()], "isin": [ast.In()]}
_MIRRORED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_AGGREGATE = re.compile(
    r"World|Arab World|Euro area.*|European Union.*|OECD members|(IDA|IBRD) .*|.*[Ss]mall states"
    r"|.*\((excluding high income|IDA & IBRD.*|HIPC)\)|.*-demographic dividend|Low & middle income"
    r"|Least developed countries.*|Fragile and conflict.*|Central Europe and the Baltics"
    r"|OECD( - )?( ?[Tt]otal)?|(EU|EA)\d\d(_\d{4})?|Advanced economies"
    r"|Emerging market and developing.*|.*\([Aa]ggregate\)"
)
# These can be a panel's own entities, so they are named only beside one of the above.
_REGION = re.compile(
    r"(High|Low|(Lower |Upper )?[Mm]iddle) income|North America|South Asia|Sub-Saharan Africa"
    r"|.* & (Pacific|Central Asia|Caribbean|North Africa)|Africa (Eastern|Western) and .*|EA|EU"
)
_ABOVE_THE_STATES = re.compile(
    "United States ?.?|New England|Mideast|Great Lakes|Plains|South(east|west)"
    "|Rocky Mountain|Far West"
)
_AGGREGATE_CODE = re.compile(
    "AFE|AFW|ARB|CEB|CSS|EAP|EAR|EAS|ECA|ECS|EMU|EUU|FCS|HIC|HPC|IBD|IBT|IDA|IDB|IDX|LAC|LCN|LDC"
    "|LIC|LMC|LMY|LTE|MEA|MIC|MNA|NAC|OED|OSS|PRE|PSS|PST|SAS|SSA|SSF|SST|TEA|TEC|TLA|TMN|TSA|TSS"
    "|UMC|WLD"
)


@dataclass(frozen=True)
class RowsByKey:
    """What a mask or a function chose, by entity and time, so that it can be saved and reused."""

    kept: pd.Series | None  # None if it is not known which rows were chosen
    unnamed: int = 0  # the rows of entities that it left out altogether, which a file only counts

    @classmethod
    def of(cls, panel: Panel, rows: BoolArray) -> RowsByKey:
        return cls(pd.Series(rows, _keys(panel)))

    def among(self, panel: Panel) -> BoolArray:
        if self.kept is not None:
            keys, named = _keys(panel), self.kept.index.unique(0)
            places = self.kept.index.get_indexer(keys)
            unknown = keys[places < 0].unique(0)
            if np.sum(places < 0) <= self.unnamed and not unknown.isin(named).any():
                return self.kept.to_numpy()[places] & (places >= 0)
        raise DataError(
            "The fit had a subset, and it is not known which of these rows belong to it. Give "
            f"{arg(subset=...)} again, or subset=None for all rows."
        )


def _keys(panel: Panel) -> pd.MultiIndex:
    entities = panel.gather(np.indices(panel.grid.shape, float)[0])
    levels = [panel.grid.entities, panel.time_labels]
    codes = [entities.astype(int), panel.time_codes]
    return pd.MultiIndex(levels, codes, verify_integrity=False)


def place_subset(
    frame: pd.DataFrame,
    entity: Hashable | None,
    time: Hashable | None,
    freq: Any,
    subset: Any,
    notes: Notes,
) -> tuple[Panel, BoolArray | None]:
    """The frame on its grid, and the rows of `subset`, which may choose among duplicates."""
    try:
        panel = Panel.of(frame, entity, time, freq)
    except DuplicateRows as error:
        if isinstance(subset, RowsByKey):
            raise
        if subset is None:
            raise DataError(f"{error} {_on_duplicates(frame, entity, time)}") from None
        rows = chosen_rows(Panel.of(frame, entity, time, freq, placed=False), subset)
        notes.add(DUPLICATES_SET_ASIDE)
        try:
            panel = Panel.of(frame[rows], entity, time, freq)
        except DuplicateRows as left:
            raise DataError(f"{left} {_on_duplicates(frame[rows], entity, time)}") from None
        return panel, np.ones(len(panel.frame), bool)
    return panel, chosen_rows(panel, subset)


def _on_duplicates(frame: pd.DataFrame, entity: Hashable | None, time: Hashable | None) -> str:
    keys = [name for name in (entity, time) if name is not None]
    if time is None or any(name not in frame.columns for name in keys):
        return f"If a column tells them apart, use it in {arg(subset=...)}."
    if not frame.duplicated(keys).any():
        return "Their times differ. Set a finer freq, or average the rows of each period."
    advice = on_repeats(frame, keys)
    if frame[frame.duplicated(keys, keep=False)].astype(str).duplicated(keep=False).all():
        return advice
    return (
        f"{advice} Make such a column part of the entity or the time, or use it in "
        f'{arg(subset=...)}. To make one entity of two columns, use data["id"] = '
        'data.groupby(["a", "b"]).ngroup().'
    )


def chosen_rows(panel: Panel, subset: Any) -> BoolArray | None:
    """For each row of the frame, whether `subset` keeps it; None if there is no subset."""
    if subset is None:
        return None
    if isinstance(subset, RowsByKey):
        return subset.among(panel)
    frame = panel.frame
    try:
        if isinstance(subset, str):
            mask = evaluate_condition(subset, panel)
        elif callable(subset):
            mask = subset(frame.copy(deep=False))
        else:
            mask = subset
        if isinstance(mask, pd.Series) and not mask.index.equals(frame.index):
            mask = mask.loc[frame.index]
        mask = pd.Series(mask)
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"subset cannot be applied to the data ({type(error).__name__}: {error}). Give a "
            "condition on columns such as 'year >= 2000', or a mask with the data's index."
        ) from error
    if len(mask) != len(frame) or pd.api.types.infer_dtype(mask) != "boolean":
        raise DataError(
            f"subset must be True or False for each of the {len(frame):,} rows, but it "
            f"has {counted(len(mask), 'value')} of type {mask.dtype}. Write a comparison."
        )
    return mask.astype("boolean").to_numpy(bool, na_value=False, copy=True)


def evaluate_condition(condition: str, panel: Panel) -> pd.Series:
    tree, quoted = parse_condition(condition)
    comparisons = _Comparisons(panel, quoted)
    code = ast.unparse(comparisons.visit(tree))
    # pandas never sees a quoted name, which it might read as code.
    used = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
    named = {name: name for name in used & set(panel.names)}
    named |= {stand_in: name[1:-1] for stand_in, name in quoted.items()}
    columns = {
        key: as_if_read(panel.column(name)).set_axis(panel.frame.index)
        for key, name in named.items()
    }
    resolvers = [columns | comparisons.masks]
    return panel.frame.eval(
        code, engine="python", resolvers=resolvers, local_dict={}, global_dict={}
    )


def parse_condition(condition: str) -> tuple[ast.Expression, dict[str, str]]:
    """The condition as Python, and the names in backticks by what stands in for them."""
    names: dict[str, str] = {}

    def as_python(piece: re.Match[str]) -> str:
        if piece[0].startswith("`"):
            stand_in = f"_dc_name{len(names)}_"
            names[stand_in] = piece[0]
            return stand_in
        return {"&": " and ", "|": " or "}.get(piece[0], piece[0])  # as pandas reads them

    try:
        tree = ast.parse(_PIECE.sub(as_python, condition).strip(), mode="eval")
    except SyntaxError:
        if re.search(r"(?<![=!<>~])=(?!=)", _PIECE.sub("", condition)):
            raise DataError(
                f"{arg(subset=condition)} has a single =. To compare, write ==."
            ) from None
        if "@" in _PIECE.sub("", condition):
            raise DataError("subset cannot read Python variables. Write the value in.") from None
        raise
    return tree, names


class _Comparisons(ast.NodeTransformer):
    """Replaces each comparison of times with a literal by the name of its result in `masks`."""

    def __init__(self, panel: Panel, quoted: dict[str, str]) -> None:
        self.panel, self.quoted = panel, quoted
        self.masks: dict[str, pd.Series] = {}

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        pairs = itertools.pairwise([node.left, *node.comparators])
        links = [self._link(a, op, b) for op, (a, b) in zip(node.ops, pairs, strict=True)]
        return links[0] if len(links) == 1 else ast.BoolOp(ast.And(), links)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and not node.keywords:
            ops = _METHODS.get(node.func.attr, [])
            links = [
                self._link(node.func.value, *pair) for pair in zip(ops, node.args, strict=False)
            ]
            if links and all(isinstance(link, ast.Name) for link in links):
                return links[0] if len(links) == 1 else ast.BoolOp(ast.And(), links)
        return node

    def _link(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        """One comparison, as the name of its mask if it compares times with a literal."""
        unchanged = ast.Compare(left, [op], [right])
        kind = type(op)
        if isinstance(right, ast.Name):
            left, right = right, left
            kind = _MIRRORED.get(kind, kind)
        identifier = getattr(left, "id", "")
        name = self.quoted.get(identifier, identifier).strip("`")
        try:
            given = ast.literal_eval(right)
        except ValueError:
            return unchanged
        if name not in self.panel.names:
            return unchanged
        literals = list(given) if isinstance(given, list | tuple | set) else [given]
        times = self._times(name, literals)
        if times is None:
            _check_types(name, self.panel.column(name), literals)
            return unchanged
        key = f"_dc_mask{len(self.masks)}_"
        self.masks[key] = pd.Series(_compare(times, kind, literals, name), self.panel.frame.index)
        return ast.Name(key)

    def _times(self, name: str, literals: list[Any]) -> pd.Index | None:
        """The column's dates or periods, or None if the comparison is not one of times."""
        panel, calendar = self.panel, self.panel.grid.calendar
        values = pd.Index(panel.column(name))
        if isinstance(values, pd.CategoricalIndex):
            values = pd.Index(np.asarray(values))
        if isinstance(values, pd.PeriodIndex):
            return values
        if pd.api.types.infer_dtype(values) in ("datetime64", "datetime", "date"):
            return local_times(values).tz_localize(None)
        if name != calendar.labels.name or not isinstance(calendar.times, pd.DatetimeIndex):
            return None
        if calendar.code and all(not isinstance(v, str) and v > LAST_YEAR for v in literals):
            return None  # both are in the same code
        return calendar.read(panel.time_labels).tz_localize(None)[panel.time_codes]


def _compare(times: pd.Index, kind: type[ast.cmpop], literals: list[Any], name: str) -> np.ndarray:
    """Which `times` pass a comparison of this `kind` with the periods that `literals` name."""
    pairs = [sides(times, each, f"subset, where it is compared with {name}") for each in literals]
    inside = np.any([from_start & to_end for from_start, to_end in pairs], axis=0)
    from_start, to_end = pairs[0] if pairs else (inside, inside)
    known = ~times.isna()
    outcomes = {
        ast.Eq: inside,
        ast.In: inside,
        ast.NotEq: ~inside,
        ast.NotIn: ~inside,
        ast.GtE: from_start,
        ast.Lt: known & ~from_start,
        ast.LtE: to_end,
        ast.Gt: known & ~to_end,
    }
    return outcomes[kind]


def _check_types(name: str, column: pd.Series, literals: list[Any]) -> None:
    """Refuse to compare numbers with text, which pandas would silently find unequal."""
    values = column.cat.categories if column.dtype == "category" else column
    kind = pd.api.types.infer_dtype(values)
    for literal in literals:
        if kind in ("integer", "floating", "boolean") and isinstance(literal, str):
            raise DataError(
                f"subset compares the numbers in {name} with {literal!r}. Drop the quotes."
            )
        if kind == "string" and isinstance(literal, int | float):
            raise DataError(
                f"subset compares the text in {name} with {literal!r}. Put it in quotes."
            )


def without_aggregates(panel: Panel, rows: BoolArray | None, notes: Notes) -> BoolArray | None:
    """The `rows` less those of aggregates, unless nothing else is among them."""
    entities = panel.grid.entities
    if entities.dtype.kind != "O":
        return rows
    chosen = panel.exists if rows is None else panel.spread(rows, False)
    names = list(map(str, entities[chosen.any(axis=1)]))
    found = [name for name in names if _AGGREGATE.fullmatch(name) or TOTAL.fullmatch(name)]
    if not {"USA", "DEU", "JPN", "CHN", "IND"}.isdisjoint(names):  # ARB and WLD are coins too
        found += filter(_AGGREGATE_CODE.fullmatch, names)
    if {"Alabama", "Ohio", "Texas"} <= set(names):
        found += filter(_ABOVE_THE_STATES.fullmatch, names)
    found += [name for name in names if found and name not in found and _REGION.fullmatch(name)]
    if len(found) in (0, len(names)):
        return rows
    fact = f"Left out as aggregates of other entities: {listing(found)}."
    remedy = f"To keep them, set {arg(aggregates=True)}."
    notes.keep([Finding(fact, remedy, serious=True, kind="aggregates")])
    return panel.gather(chosen & ~np.isin(entities.astype(str), found)[:, None])
