"""A table's cells, the options that decide how they print, and the printed sheet."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isnan, nan

from dcpanel.errors import DcpanelError
from dcpanel.support.validation import check_between, check_choice, check_count, check_flag
from dcpanel.support.wording import listed, significant, split_outside_brackets

_STAR_LEVELS = (0.1, 0.05, 0.01)
_MARK_LEVEL = 0.05
P_VALUE, P_OF_T = "P>|z|", "P>|t|"
ERRORS_LEGEND = "Standard errors in parentheses."
ERRORS_BELOW = "Standard errors below the estimates."  # a spreadsheet has no parentheses
MARK = "\N{DAGGER}"


@dataclass(frozen=True)
class Number:
    """A numeric cell. `pvalue` is two-sided and earns stars; `difference_pvalue` earns a mark.

    `kind` is "value", "error" (in parentheses), "statistic", "probability", "count", or
    "normal p" for a two-sided p-value that `tails=1` halves.
    """

    value: float
    kind: str = "value"
    pvalue: float = nan
    difference_pvalue: float = nan
    decimals: int | None = None  # for a published figure, which has no more digits to show


class Heading(str):
    """The first cell of a row that opens a block of terms."""


Cell = str | Number
# A dummy's name. Other contrasts, such as [S.a], are no plain levels.
_HAS_A_LEVEL = re.compile(r"\[T\.|\bC\(.*\)\[")
_LEVEL = re.compile(r"(?:C\((.*)\)|([^\[]+)(?=\[T\.))\[(?:T\.|(?![A-Z]?\.|\^))(.*)\]")


@dataclass(frozen=True)
class Printed:
    """A cell as plain text, with the decorations that each format draws in its own way."""

    text: str
    stars: str = ""
    marked: bool = False
    value: float | None = None
    math: str | None = None  # what LaTeX shows instead of the text
    is_heading: bool = False

    @property
    def raised(self) -> str:
        """The stars and the mark that follow the text."""
        return self.stars + MARK if self.marked else self.stars


@dataclass(frozen=True)
class Style:
    """The options of a table, which `Table` explains."""

    digits: int = 5
    labels: Mapping[str, str] = field(default_factory=dict)
    stars: bool | Sequence[float] = False
    tails: int = 2
    decimals: int | None = None
    math: Mapping[str, str] | None = None
    keep: str | Sequence[str] | None = None
    drop: str | Sequence[str] = ()
    caption: str | None = None
    label: str | None = None
    notes: str | Sequence[str] = ()
    cautions: bool = True

    def __post_init__(self) -> None:
        check_count("digits", self.digits, minimum=1, maximum=17)
        if self.decimals is not None:
            check_count("decimals", self.decimals, maximum=20)
        for option, names in (("labels", self.labels), ("math", self.math or {})):
            if not isinstance(names, Mapping):
                raise DcpanelError(f"{option} must be a dict that maps names to new names.")
        for option in ("keep", "drop", "notes"):
            value = getattr(self, option)
            if value is None:
                continue
            if not isinstance(value, Iterable) or isinstance(value, Mapping):
                raise DcpanelError(f"{option} must be a string or a list of strings.")
            object.__setattr__(self, option, listed(value))
        _check_stars(self.stars)
        if not isinstance(self.caption, str | None):
            raise DcpanelError(f"caption is the title, as text, and not {self.caption!r}.")
        check_choice("cautions", self.cautions, (False, True))
        check_choice("tails", self.tails, (1, 2))
        if self.label is not None and not (
            isinstance(self.label, str) and re.fullmatch(r"[\w:.+/ -]+", self.label)
        ):
            raise DcpanelError(
                f'label is the key for LaTeX\'s \\ref, such as "tab:main", not {self.label!r}. '
                "To rename terms, use labels."
            )

    @property
    def sidedness(self) -> str:
        return "one-tailed" if self.tails == 1 else "two-tailed"

    @property
    def star_levels(self) -> list[float]:
        """The level of one star, of two, and so on."""
        if not isinstance(self.stars, Iterable):
            return list(_STAR_LEVELS) if self.stars else []
        return sorted(self.stars, reverse=True)

    def label_of(self, name: str) -> str:
        """A row such as `x (short run)` takes the label of `x`."""
        term, separator, detail = name.partition(" (")
        if name not in self.labels and term in self.labels:
            return f"{self.labels[term]}{separator}{detail}"
        if name not in self.labels and _HAS_A_LEVEL.search(name):
            return ":".join(map(self._with_its_level, split_outside_brackets(name, ":")))
        return self.labels.get(name, name)

    def _with_its_level(self, variable: str) -> str:
        """`year = 2006`, for `C(year, contr.treatment(2005))[T.2006]`."""
        if not (match := _LEVEL.fullmatch(variable)):
            return self.labels.get(variable, variable)
        name = split_outside_brackets(match[1], ",")[0] if match[1] else match[2]
        return f"{self.labels.get(name, name)} = {match[3]}"

    def print(self, cell: Cell) -> Printed:
        if isinstance(cell, str):
            if cell in (P_VALUE, P_OF_T) and self.tails == 1:
                cell = "P 1-tail"
            text = one_line(self.label_of(cell))
            math = self.math.get(cell) if self.math else None
            return Printed(text, math=math, is_heading=isinstance(cell, Heading))
        share = self.tails / 2
        value = cell.value * share if cell.kind == "normal p" else cell.value
        stars = sum(cell.pvalue * share < level for level in self.star_levels)
        marked = bool(cell.difference_pvalue * share < _MARK_LEVEL)
        text = self._number(value, cell.kind, cell.decimals)
        return Printed(text, "*" * int(stars), marked, value)

    def _number(self, value: float, kind: str, decimals: int | None) -> str:
        if isnan(value):
            text = "."
        elif decimals is not None:
            text = f"{value:.{decimals}f}"
        elif kind == "count":
            text = f"{value:,.0f}"
        elif kind in ("probability", "normal p"):
            text = f"{value:.3f}"
        elif kind == "statistic":
            text = f"{value:.2f}" if abs(value) < 1e4 else significant(value, 3)
        elif self.decimals is not None:
            text = f"{value:.{self.decimals}f}"
        else:
            text = significant(value, self.digits)
        return f"({text})" if kind == "error" else text


def _check_stars(stars: object) -> None:
    if not isinstance(stars, list | tuple):
        check_flag("stars", stars, " Or give the levels, as in [0.05, 0.01, 0.001].")
        return
    for level in stars:
        check_between("A level in stars", level, 0, 1)
    if len(set(stars)) < len(stars):
        raise DcpanelError("stars has one level twice. Give each once.")


def one_line(text: object) -> str:
    """`text` without the line breaks and control codes that would break a layout."""
    text = str(text)
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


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
