"""Labels, lists and counts as messages word them."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd


def show(value: object) -> str:
    """A label as users would write it: a date has no midnight attached, and a year no decimal."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return f"{value.year:04d}-{value.month:02d}-{value.day:02d}"  # strftime ends at 9999
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = float(value)
        return str(int(value) if abs(value) < 1e15 else value)
    return str(value)


def listing(items: Iterable[object], limit: int = 6) -> str:
    """`a, b, c and 4 more`."""
    values = list(items)
    text = ", ".join(show(value) for value in values[:limit])
    return text if len(values) <= limit else f"{text} and {len(values) - limit:,} more"


def in_words(items: Iterable[object], limit: int = 12) -> str:
    """`a, b and c`, for running text."""
    values = list(items)
    if len(values) < 2 or len(values) > limit:
        return listing(values, limit)
    return f"{listing(values[:-1], limit)} and {show(values[-1])}"


def listed(names: object) -> list[Any]:
    """An argument that is one name or several, as a list."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def counted(number: float, noun: str) -> str:
    """`1 entity`, `1,200 rows`."""
    plural = noun[:-1] + "ies" if noun.endswith(("ty", "xy", "ry")) else noun + "s"
    return f"{int(number):,} {noun if number == 1 else plural}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the names."""
    names = [str(option) for option in known]
    by_lower = {option.lower(): option for option in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from: {listing(names, 12)}."


def significant(value: float, digits: int = 4) -> str:
    """`value` with so many significant digits, however tiny or huge it is."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.split("e")[1])
    lowest = -4 if digits < 5 else -3  # below this, the leading zeros would make it too wide
    if lowest <= exponent < 7:
        return f"{value:.{max(digits - 1 - exponent, 0)}f}"
    return scientific


def renamed(text: str, names: Mapping[str, str]) -> str:
    """`text` with each of `names` that it mentions replaced."""
    return re.sub(_whole(names), lambda match: names[match[0]], text) if names else text


def _whole(names: Iterable[str]) -> str:
    """A pattern for any of `names` that is not part of a longer term, such as `L.x` or `log(x)`."""
    either = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return rf"(?<![\w.(:'])(?:{either})(?![\w(]|[.:]\w)|(?<= \()(?:{either})(?=\))"


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """`a:f(b:c)` has two pieces at the separator `:`."""
    pieces, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == separator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
    return [piece.strip() for piece in pieces]


def as_python(value: object) -> str:
    """With double quotes where it can, as the manual writes them. Nothing is left out."""
    if hasattr(value, "tolist"):  # numpy and pandas shorten what they print
        value = value.tolist()
    is_plain_text = isinstance(value, str) and value.isprintable() and not {'"', "\\"} & set(value)
    return f'"{value}"' if is_plain_text else repr(value)


class FrontEnd:
    """How advice names an option or a result. This is for Python; the command line has its own."""

    def argument(self, name: str, value: Any) -> str:
        return f"{name}=" if value is ... else f"{name}={as_python(value)}"

    def call(self, code: str) -> str:
        return code

    def refit(self, update: Mapping[str, Any]) -> str:
        """The sentence for these arguments of `update`."""
        formula = [as_python(update["formula"])] if "formula" in update else []
        others = [self.argument(name, value) for name, value in update.items() if name != "formula"]
        return f"Refit with res.update({', '.join([*formula, *others])})."


FRONT_END = ContextVar("front end", default=FrontEnd())  # noqa: B039, as it has no state


def arg(**option: Any) -> str:
    """One option as the user would type it. With the value `...`, it is the name alone."""
    return FRONT_END.get().argument(*option.popitem())


def call(code: str) -> str:
    """What the user would type to get the result of this Python `code`, such as `.check()`."""
    return FRONT_END.get().call(code)


def span(counts: Iterable[int]) -> str:
    """Such as "3 to 12", or "3" if they are all the same."""
    ordered = sorted(counts)
    return " to ".join(dict.fromkeys(f"{count:,}" for count in (ordered[0], ordered[-1])))
