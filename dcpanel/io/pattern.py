"""What a table's rows of data look like. Everything else in a file is told by not fitting it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from dcpanel.io.cells import Cell, Row, as_text, is_value
from dcpanel.io.dates.labels import is_period
from dcpanel.io.dates.parse import looks_like_date
from dcpanel.io.numbers import MISSING

SEARCHED = 100  # rows that are looked at to tell what a table is like
TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|summe")
REMARK = re.compile(r"(?i)#|(sources?|notes?|quelle|downloaded|retrieved|copyright)\b|[\w ]+:$")


class Pattern:
    """Which columns hold values. A row counts by its values, so remarks cannot outvote the data."""

    def __init__(self, rows: Sequence[Row]) -> None:
        votes: Counter[int] = Counter()
        dates, extents = 0, []
        for row in rows[:SEARCHED]:
            kinds = {k: is_value(cell) for k, cell in enumerate(row.cells) if not is_gap(cell)}
            weight = sum(kinds.values())
            votes.update({k: weight if kind else -weight for k, kind in kinds.items()})
            dates += weight if looks_like_date(as_text(row.cells[0])) else -weight
            extents += [row.extent] * weight
        self.values = {k for k, vote in votes.items() if vote > 0}
        self.is_dated = dates > 0
        extents = sorted(extents or [row.extent for row in rows[:SEARCHED]])
        self.width = extents[len(extents) // 2]
        self._labels = Counter(row.cells[0] for row in rows[:SEARCHED])

    def fits(self, row: Row) -> bool:
        """Whether `row` is data: it has a value where the others do, or all their labels."""
        first = as_text(row.cells[0])
        if first == "" and all(map(is_gap, row.cells)):
            return False  # such as dashes in place of units
        cells = [
            row.cells[k] for k in self.values - {0} if k < len(row.cells) and row.cells[k] != ""
        ]
        values = sum(is_value(cell) or is_gap(cell) for cell in cells)
        if self.is_dated:
            return looks_like_date(first) or (values > 0 and (first == "" or is_period(first)))
        if TOTAL.fullmatch(first):  # with all its labels and values, it could be a firm
            is_incomplete = "" in row.cells[:2] and len(cells) < self.width - 1
            return 0 not in self.values and not is_incomplete
        if values or cells:
            return values > 1 or (values == 1 and not REMARK.match(first))
        if 0 in self.values:
            return is_value(first)
        has_labels = row.extent > 1 and row.extent >= min(self.values, default=self.width / 2)
        if (is_value(first) or is_gap(first)) and len(row.cells) < self.width:
            return False  # a numbered footnote, or a legend
        is_a_name = " " not in first and not REMARK.match(first) and len(row.cells) >= self.width
        return has_labels or is_a_name or self.width == 1 or self._labels[first] > 1

    def may_fit(self, row: Row) -> bool:
        """Whether `row` could be data with a misprint, which must not be dropped as a remark."""
        first = as_text(row.cells[0])
        if TOTAL.fullmatch(first) or REMARK.match(first):
            return False
        if self.is_dated:
            return first[:1].isdigit() and any(map(is_value, row.cells[1:]))
        is_key = is_value(first) if 0 in self.values else " " not in first
        return (is_key or self._labels[first] > 1) and row.extent >= self.width

    def is_filled_by(self, row: Row) -> bool:
        """Whether `row` is as wide as the data and, unless they are narrow, over half full."""
        filled = len(row.cells) - row.cells.count("")
        return row.extent >= self.width and filled > (self.width / 2 if self.width > 2 else 0)


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING
