"""The two layouts of estimates: Stata's coefficient table, and columns side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.report.cells import P_OF_T, P_VALUE, Cell, Heading, Number, Style
from dcpanel.report.table import Table


def coefficient_table(
    title: str, stub: str, tidy: pd.DataFrame, level: float, **parts: Any
) -> Table:
    """Coefficient, standard error, t or z, p-value and interval for each row of `tidy`."""
    has_df = bool(np.isfinite(tidy["df"]).any())
    header = [
        stub,
        "Coefficient",
        "Std. err.",
        *(["df", "t", P_OF_T] if has_df else ["z", P_VALUE]),
        f"[{100 * level:g}% conf.",
        "interval]",
    ]
    names = tidy.columns.tolist()
    records = [dict(zip(names, row, strict=True)) for row in tidy.to_numpy().tolist()]
    rows: list[list[Cell]] = [
        [
            str(term),
            Number(row["estimate"], pvalue=row["pvalue"]),
            Number(row["std_error"]),
            *[_freedom(row["df"])] * has_df,
            Number(row["z"], "statistic"),
            Number(row["pvalue"], "normal p"),
            Number(row["lower"]),
            Number(row["upper"]),
        ]
        for term, row in zip(tidy.index, records, strict=True)
    ]
    return Table(title, header, rows, tidy, families=[0, 0, *[1] * (2 + has_df), 2, 2], **parts)


def _freedom(df: float) -> Cell:
    return "" if np.isinf(df) else Number(df, decimals=0)


def side_by_side(
    title: str, columns: dict[str, pd.DataFrame], terms: Sequence[str], key: str, **parts: Any
) -> Table:
    """One column per tidy frame, each estimate above its standard error.

    A frame may have the columns `difference_pvalue` and `decimals`. `key` names the table's
    columns in its tidy form.
    """
    rows: list[list[Cell]] = []
    frame = pd.concat(columns, names=[key, "term"])
    cells = dict(zip(frame.index, frame.itertuples(), strict=True))
    for term in terms:
        if isinstance(term, Heading):
            rows.append([term, *[""] * len(columns)])
            continue
        estimates: list[Cell] = [str(term)]
        errors: list[Cell] = [""]
        for name in columns:
            if (row := cells.get((name, term))) is None:
                estimates.append("")
                errors.append("")
                continue
            difference = getattr(row, "difference_pvalue", float("nan"))
            decimals = int(row.decimals) if "decimals" in columns[name] else None
            estimates.append(Number(row.estimate, "value", row.pvalue, difference, decimals))
            errors.append(Number(row.std_error, "error", decimals=decimals))
        rows += [estimates, errors]
    style = Style(digits=3, stars=True)
    return Table(title, ["", *columns], rows, frame.reset_index(), style=style, **parts)
