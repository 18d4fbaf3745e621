"""Where the benchmarks put their tables: under their names in docs/evidence.md.

DRAWS in the environment sets the number of draws for a quick look, which is only printed.
"""

import os
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "evidence.md"


def draws(usual=300):
    return int(os.environ.get("DRAWS", usual))


def publish(name, table, digits=3):
    cells = table.map(lambda value: _cell(value, digits))
    text = cells.to_markdown(tablefmt="github", disable_numparse=True)
    print(name, text, sep="\n", end="\n\n", flush=True)
    if "DRAWS" in os.environ:
        return
    place = rf"(<!-- {re.escape(name)} -->\n\n)(\|.*\n)+"
    page, found = re.subn(place, lambda old: f"{old[1]}{text}\n", PAGE.read_text("utf-8"))
    if not found:
        raise LookupError(f"{PAGE.name} has no table under <!-- {name} -->.")
    PAGE.write_text(page, "utf-8")


def _cell(value, digits):
    if not isinstance(value, float):
        return value
    return "" if value != value else f"{value:.{digits}f}"
