"""Column names that are periods, such as 2020, 2021F, Nov 2020 and 2020M9."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcpanel.dates.parse import date_code, decode_dates, frequency_of, parse_dates, split_years
from dcpanel.errors import DataError

# A year, perhaps flagged as a forecast or an estimate. The World Bank writes 2013 [YR2013].
YEAR = re.compile(
    r"(?i)(1\d{3}|2[01]\d\d)(?: \[\w+\]| ?\(?(?:[aefp]|est|proj|forecast|[*\N{DAGGER}]+)\.?\)?)?"
)


def is_period(label: str) -> bool:
    return bool(YEAR.fullmatch(label) or frequency_of(label))


def periods_of(labels: Sequence[str]) -> dict[str, int | pd.Timestamp]:
    """The year, or the first day, of each of the `labels` that is a period."""
    years = {label: int(match[1]) for label in labels if (match := YEAR.fullmatch(label))}
    dated = pd.Index([label for label in labels if frequency_of(label)], dtype=object)
    if len(dated) > 1 and (fiscal := split_years(dated)) is not None:
        return {**years, **dict(zip(dated, fiscal.tolist(), strict=True))}
    coded = [label for label in labels if re.fullmatch(r"\d{6}|\d{8}", label)]
    numbers = np.array(coded, "int64")
    if len(coded) > 1 and (code := date_code(numbers)) in ("yyyymm", "yyyymmdd"):
        return dict(zip(coded, decode_dates(numbers, str(code)), strict=True))
    examples = {frequency_of(label) or "years": label for label in (*years, *dated)}
    if len(examples) > 1:
        kinds = " and ".join(f"{kind} ({label})" for kind, label in examples.items())
        raise DataError(f"The column names mix {kinds}. Keep the columns of one frequency.")
    if dated.empty:
        return dict(years)
    return dict(zip(dated, parse_dates(dated, "the column names"), strict=True))
