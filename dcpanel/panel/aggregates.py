"""Rows such as World and Total, which sum up other entities and so would count those twice."""

import re

import numpy as np

from dcpanel.io.cells import TOTAL
from dcpanel.panel.grid import Panel
from dcpanel.support.arrays import BoolArray
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, listing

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
    notes.caution(
        f"Left out as aggregates of other entities: {listing(found)}.",
        f"To keep them, set {arg(aggregates=True)}.",
    )
    return panel.gather(chosen & ~np.isin(entities.astype(str), found)[:, None])
