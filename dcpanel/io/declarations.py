"""The codes that a file itself says are missing values. Only a plain declaration counts."""

from __future__ import annotations

import re

from dcpanel.io.cells import Row, as_text

_GAP = (
    r"(?:missing|gaps|not available|unavailable|no data|n/a|fehlend\w*)"
    r"(?: (?:values?|data|werte?|observations?))?"
)
_CODE = r"(?<![\w.,-])(?:-\d+|9{2,}|9(?=[.,]99))(?:[.,]\d+)?"
_CODES = rf"{_CODE}(?:(?:,? or |,? and | oder |[,;] |/)(?:{_CODE}|0))*"
_WORD = (
    r"is|are|sind|by|as|with|an?|codes?|means?|stands? for|shown|given|written"
    r"|(?:indicat|denot|cod|mark|represent|record|flagg|report)(?:e|e?s|ed)?"
)
_LINK = rf"(?:[ :=,]|\b(?:{_WORD})\b)+"
# "Missing data are indicated by -99.99 or -999." and "9999 means missing".
_DECLARATION = re.compile(
    rf"(?i){_GAP}{_LINK}({_CODES})(?= ?(?:$|[;()]|\.(?!\d)))"
    rf"|({_CODES}){_LINK}{_GAP}(?= ?(?:$|[.,;)]))"
)


def declared_missing(remarks: list[Row]) -> list[str]:
    lines = (", ".join(as_text(cell) for cell in row.cells if cell != "") for row in remarks)
    lines = (line for line in lines if not re.search(r"(?i)\b(count|number) of", line))
    lists = ("".join(found) for line in lines for found in _DECLARATION.findall(line))
    return [code for text in lists for code in re.findall(rf"{_CODE}|\b0$", text)]
