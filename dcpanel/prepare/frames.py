"""Accept data in the forms that users have them."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from dcpanel.errors import DataError


def as_frame(data: Any, role: str) -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, or from a file's path."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, str | os.PathLike):
        from dcpanel.prepare.reader import read_table

        return read_table(data)

    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise DataError(
            f"{role} must be a pandas or polars frame or the path of a file, "
            f"not {type(data).__name__}."
        )
    try:
        return frame.to_pandas()
    except ImportError:  # that route needs pyarrow
        return pd.DataFrame(frame.to_dict(as_series=False))
