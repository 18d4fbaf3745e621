"""Tables as plain text, in Stata's look and within 80 columns."""

import itertools
import re
import textwrap
import unicodedata

from dcpanel.report.cells import Printed, Sheet, panels

WIDTH = 80
_GAP = 2
_NARROWEST_STUB = 9
_WIDEST_CELL = 30
_WIDEST_SETTING = 13
_GLUE = "\ue000"  # stands for a space at which a line must not break


def render(sheet: Sheet) -> str:
    lines = wrap(sheet.title) + _facts(sheet.facts)
    lines += _paragraphs(sheet) if sheet.prose else _grid(sheet)
    for note in sheet.notes:
        lines += note_lines(note)
    return "\n".join(line.rstrip() for line in lines)


def note_lines(note: str) -> list[str]:
    return wrap(note, "  ")


def _grid(sheet: Sheet) -> list[str]:
    body = [sheet.header, *sheet.rows, *(line for row in sheet.footer for line in _folded(row))]
    stub = [f"{row[0].text}:" if row[0].is_heading else row[0].text for row in body]
    columns = [_column([row[k] for row in body], sheet.is_text(k)) for k in range(1, len(body[0]))]
    parts = _panels(columns, sheet.families)
    return [line for panel in parts for line in _panel(stub, panel, len(sheet.rows))]


def _folded(row: list[Printed]) -> list[list[Printed]]:
    """A row of settings on as many lines as keep its columns narrow."""

    def lines(cell: Printed) -> list[Printed]:
        parts = textwrap.wrap(cell.text, _WIDEST_SETTING, break_long_words=False)
        return [cell] if cell.value is not None else [Printed(part) for part in parts]

    columns = [[row[0]], *map(lines, row[1:])]
    return [list(line) for line in itertools.zip_longest(*columns, fillvalue=Printed(""))]


def _paragraphs(sheet: Sheet) -> list[str]:
    """Sentences are too long for a grid, so each row runs on after its first cell."""
    width = max((_width(row[0].text) for row in sheet.rows), default=0) + _GAP
    lines = []
    for first, *labels, sentence in sheet.rows:
        label = ", ".join(cell.text for cell in labels if cell.text)
        lines += wrap(f"{_pad(first.text, width, left=True)}{label}: {sentence.text}", " " * width)
    return ["-" * WIDTH, *lines, "-" * WIDTH]


# A column is its heading's lines, then one string per row, all equally wide.
_Column = tuple[list[str], list[str]]


def _column(cells: list[Printed], is_text: bool) -> _Column:
    heading, *cells = cells
    texts = [cell.text for cell in cells] if is_text else _with_digits_aligned(cells)
    texts = [_shorten(text, WIDTH - _NARROWEST_STUB - 2 * _GAP) for text in texts]
    width = max(map(_width, texts), default=0)
    words = wrap(heading.text, width=max(width, min(_width(heading.text), _WIDEST_CELL)))
    width = max(width, *map(_width, words))
    return [_pad(w, width, is_text) for w in words], [_pad(t, width, is_text) for t in texts]


def _with_digits_aligned(cells: list[Printed]) -> list[str]:
    """Stars and closing parentheses hang to the right, so that the digits line up."""
    stems = [cell.text if cell.value is None else cell.text.removesuffix(")") for cell in cells]
    tails = [cell.text[len(stem) :] + cell.raised for cell, stem in zip(cells, stems, strict=True)]
    hang = max(map(len, tails), default=0)
    return [
        stem if cell.value is None else stem + tail.ljust(hang)
        for cell, stem, tail in zip(cells, stems, tails, strict=True)
    ]


def _panels(columns: list[_Column], families: list[object]) -> list[list[_Column]]:
    widths = [_span([column]) for column in columns]
    runs = panels(widths, families, WIDTH - _NARROWEST_STUB - _GAP)
    return [[columns[k - 1] for k in run] for run in runs]


def _span(columns: list[_Column]) -> int:
    return sum(_width(heading[0]) + _GAP for heading, _ in columns)


def _panel(stub: list[str], columns: list[_Column], body_rows: int) -> list[str]:
    span = _span(columns)
    width = min(max(map(_width, stub)), WIDTH - span - _GAP)

    def line(label: str, cells: list[str]) -> list[str]:
        numbers = " |" + "".join(" " * _GAP + cell for cell in cells)
        if _width(label) <= width:
            return [_pad(label, width, left=True) + numbers]
        if not "".join(cells).strip():  # a heading
            return wrap(label)
        return [*wrap(label), " " * width + numbers]  # a long name is never cut

    depth = max((len(heading) for heading, _ in columns), default=1)
    headings = [[" " * _width(h[0])] * (depth - len(h)) + h for h, _ in columns]
    edge = "-" * (width + span + _GAP)
    middle = "-" * (width + 1) + "+" + "-" * span
    lines = [edge]
    for k in range(depth):
        lines += line(stub[0] if k == depth - 1 else "", [heading[k] for heading in headings])
    for k, label in enumerate(stub[1:]):
        if k in (0, body_rows):  # below the header, and above the footer
            lines.append(middle)
        lines += line(label, [cells[k] for _, cells in columns])
    return [*lines, edge]


def _facts(facts: list[tuple[str, str]]) -> list[str]:
    """Two columns of `name = value`, or one where they do not fit."""
    if not facts:
        return []
    # The right column starts at the first count, or else halfway.
    counts = (k for k, (name, _) in enumerate(facts) if name.startswith("Number of"))
    half = max(next(counts, len(facts) // 2), 1)
    left, right = _aligned(facts[:half], right=False), _aligned(facts[half:], right=True)
    room = WIDTH - 1 - max(map(_width, right), default=0)
    if max(map(_width, left)) + _GAP > room:
        return ["", *(line for name, value in facts for line in wrap(f"{name} = {value}", "  "))]
    pairs = itertools.zip_longest(left, right, fillvalue="")
    return ["", *(_pad(a, room, left=True) + b for a, b in pairs)]


def _aligned(facts: list[tuple[str, str]], right: bool) -> list[str]:
    names = max((_width(name) for name, _ in facts), default=0)
    values = max((_width(value) for _, value in facts), default=0) if right else 0
    return [
        f"{_pad(name, names, left=True)} = {_pad(value, values, left=False)}"
        for name, value in facts
    ]


def _width(text: str) -> int:
    """Columns on a terminal: none for an accent, two for an East Asian character."""
    if text.isascii():
        return len(text)
    letters = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in ("W", "F") else 1 for c in letters)


def _pad(text: str, width: int, left: bool) -> str:
    spaces = " " * (width - _width(text))
    return text + spaces if left else spaces + text


def _shorten(text: str, width: int) -> str:
    return text if _width(text) <= width else wrap(text, width=width - 3)[0] + "..."


def wrap(text: str, indent: str = "", width: int = WIDTH) -> list[str]:
    def unbroken(quote: re.Match[str]) -> str:
        fits = len(quote[0]) < width - len(indent)
        return quote[0].replace(" ", _GLUE) if fits else quote[0]

    # Text in quotes stays on one line if it can, so that a formula can be copied from there.
    text = re.sub(r'\S*"[^"]*"\S*', unbroken, text)
    # textwrap counts characters, and East Asian ones take two columns.
    for limit in range(max(width, 4), 3, -1):
        lines = textwrap.wrap(text, limit, subsequent_indent=indent, break_on_hyphens=False)
        if all(_width(line) <= width for line in lines):
            break
    return [line.replace(_GLUE, " ") for line in lines] or [""]
