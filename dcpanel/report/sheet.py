"""A table whose numbers are printed, ready for any format to draw."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dcpanel.report.cells import Printed


@dataclass(frozen=True)
class Sheet:
    """All text is raw: each format escapes it."""

    title: str
    facts: list[tuple[str, str]]
    header: list[Printed]
    rows: list[list[Printed]]
    footer: list[list[Printed]]
    notes: list[str]
    families: list[object]
    prose: bool
    label: str | None = None

    def is_text(self, column: int) -> bool:
        return column == 0 or not self._has_numbers[column]

    @cached_property
    def _has_numbers(self) -> list[bool]:
        return [any(row[k].value is not None for row in self.rows) for k in range(len(self.header))]

    @cached_property
    def is_stacked(self) -> bool:
        """Whether standard errors stand below their estimates."""
        return any(cell.value is not None and "(" in cell.text for r in self.rows for cell in r)

    @property
    def fact_line(self) -> list[str]:
        """The facts as one note, or no note if there are none."""
        if not self.facts:
            return []
        return ["; ".join(f"{name} = {value}" for name, value in self.facts) + "."]

    def column(self, number: int) -> list[Printed]:
        return [row[number] for row in (*self.rows, *self.footer)]

    def with_columns(self, numbers: Sequence[int]) -> Sheet:
        """The first column and those of `numbers`."""

        def part(rows: list[list[Printed]]) -> list[list[Printed]]:
            return [[row[k] for k in (0, *numbers)] for row in rows]

        return replace(
            self,
            header=part([self.header])[0],
            rows=part(self.rows),
            footer=part(self.footer),
            families=[self.families[k - 1] for k in numbers],
        )


def panels(widths: Sequence[float], families: Sequence[object], room: float) -> list[list[int]]:
    """Break columns 1, 2, ... into runs that fit in `room`, between families where possible."""

    def fits(run: list[int]) -> bool:
        return sum(widths[k - 1] for k in run) <= room

    runs: list[list[int]] = [[]]
    for _, members in itertools.groupby(range(1, len(widths) + 1), lambda k: families[k - 1]):
        family = list(members)
        units = [family] if fits(family) else [[k] for k in family]
        for unit in units:
            if runs[-1] and not fits(runs[-1] + unit):
                runs.append([])
            runs[-1] += unit
    return runs


def blocks(rows: Sequence[Sequence[Printed]]) -> list[list[int]]:
    """The rows by term: one with an empty first cell belongs to the row above."""
    found: list[list[int]] = []
    for number, row in enumerate(rows):
        if row[0].text or not found:
            found.append([])
        found[-1].append(number)
    return found


def with_shared_rows(sheet: Sheet) -> Sheet:
    """Join terms that print alike, unless some column has both."""
    joined: list[list[list[Printed]]] = []
    by_name: dict[str, list[list[list[Printed]]]] = {}
    for numbers in blocks(sheet.rows):
        block = [list(sheet.rows[k]) for k in numbers]
        namesakes = by_name.setdefault(_name(block), [])
        for earlier in namesakes:
            if not _overlap(earlier, block):
                _fill_in(earlier, block)
                break
        else:
            joined.append(block)
            namesakes.append(block)
    return replace(sheet, rows=[row for block in joined for row in block])


def _overlap(first: list[list[Printed]], second: list[list[Printed]]) -> bool:
    """Whether some cell, apart from the label, is filled in both blocks."""
    for row, other in zip(first, second, strict=False):
        if any(a.text and b.text for a, b in zip(row[1:], other[1:], strict=True)):
            return True
    return False


def _fill_in(block: list[list[Printed]], source: list[list[Printed]]) -> None:
    """Fill the empty cells of `block` from `source`."""
    for row, other in zip(block, source, strict=False):
        row[:] = [a if a.text else b for a, b in zip(row, other, strict=True)]


def _name(block: list[list[Printed]]) -> str:
    return block[0][0].math or block[0][0].text
