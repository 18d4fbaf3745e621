"""The cells of a table, and the options that decide how they print."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import isnan, nan

from dcpanel.errors import DcpanelError
from dcpanel.support.validation import check_between, check_choice, check_count, check_flag
from dcpanel.support.wording import listed, significant

_STAR_LEVELS = (0.1, 0.05, 0.01)
_MARK_LEVEL = 0.05
P_VALUE = "P>|z|"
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
        check_count("digits", self.digits, minimum=1)
        if self.decimals is not None:
            check_count("decimals", self.decimals)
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
        return self.labels.get(name, name)

    def print(self, cell: Cell) -> Printed:
        if isinstance(cell, str):
            if cell == P_VALUE and self.tails == 1:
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
