"""Column names that are periods, such as 2020, 2021F, Nov 2020 and 2020M9."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.dates.parse import (
    MONTH_NUMBERS,
    date_code,
    decode_dates,
    frequency_of,
    parse_dates,
    split_years,
)

YEAR = r"1\d{3}|2[01]\d\d"
_PARTS_OF_A_YEAR = {
    **MONTH_NUMBERS,
    **{f"m{k:02d}": k for k in range(1, 13)},
    **{f"{word}{k}": 3 * k - 2 for word in ("q", "qtr") for k in range(1, 5)},
}
# A forecast, an estimate or a footnote. The World Bank writes 2013 [YR2013].
_FLAG = re.compile(
    r"(?i)(?<=\d)(?: \[\w+\]| \d/| ?\(?(?:[aefp]|est|proj|forecast|[*\N{DAGGER}¹²³]+)\.?\)?)$"
)


def unflagged(label: str) -> str:
    return _FLAG.sub("", label)


def month_of(label: object) -> int | None:
    """The first month of a part of a year, such as March, M03 or Q1."""
    return _PARTS_OF_A_YEAR.get(str(label).lower())


def is_period(label: str) -> bool:
    return bool(re.fullmatch(YEAR, unflagged(label)) or frequency_of(unflagged(label)))


def periods_of(labels: Sequence[str], dayfirst: bool | None) -> dict[str, int | pd.Timestamp]:
    """The year, or the first day, of each of the `labels` that is a period."""
    plain = {label: unflagged(label) for label in labels}
    years = {label: int(text) for label, text in plain.items() if re.fullmatch(YEAR, text)}
    dated = [label for label, text in plain.items() if frequency_of(text)]
    texts = pd.Index([plain[label] for label in dated], dtype=object)
    fiscal = split_years(texts) if len(dated) > 1 else None
    if fiscal is not None:
        return {**years, **dict(zip(dated, fiscal.tolist(), strict=True))}
    coded = [label for label in labels if re.fullmatch(r"\d{6}|\d{8}", label)]
    numbers = np.array(coded, "int64")
    code = date_code(numbers) if len(coded) > 1 else None
    if code in ("yyyymm", "yyyymmdd"):
        return dict(zip(coded, decode_dates(numbers, str(code)), strict=True))
    examples = {frequency_of(plain[label]) or "years": label for label in (*years, *dated)}
    if len(examples) > 1:
        kinds = " and ".join(f"{kind} ({label})" for kind, label in examples.items())
        raise DataError(f"The column names mix {kinds}. Keep the columns of one frequency.")
    if not dated:
        return dict(years)
    return dict(zip(dated, parse_dates(texts, "the column names", dayfirst), strict=True))
