"""Candidate proxies: evaluate them on their own calendar, and line them up with the panel's."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, DuplicateRows
from dcpanel.formula.parser import parse_terms
from dcpanel.formula.spec import Term
from dcpanel.io.dates import date_code, decode_dates, names_a_time
from dcpanel.io.frames import holds_dates
from dcpanel.io.steps import TimeStep
from dcpanel.panel.calendar import Calendar
from dcpanel.panel.grid import Panel, column_of
from dcpanel.panel.terms.encode import encode
from dcpanel.panel.terms.evaluate import Evaluator, column_term
from dcpanel.support.findings import Notes
from dcpanel.support.wording import arg, counted, listed, listing, show

_DAYS_IN_A_YEAR = 365.0
_DATE_ROUNDING = 0.006  # a date written as a fraction of a year may be rounded to two decimals
# Steps are only roughly equal, so a ratio must pass these limits to count as another frequency.
_COARSER_RATIO = 1.01
_FINER_RATIO = 0.9


def align_proxies(
    frame: pd.DataFrame,
    candidates: str | Sequence[Hashable] | None,
    time: Hashable | None,
    calendar: Calendar,
    periods: np.ndarray,
    notes: Notes,
    scope: Mapping[str, Any],
) -> tuple[pd.DataFrame, np.ndarray]:
    """The candidates where they overlap the sample, and each panel period's row there, or -1."""
    if frame.empty:
        raise DataError("The proxies have no rows or no columns. Check the frame.")
    times = _times(frame, time, calendar)
    try:
        panel = Panel.of_series(frame, times)
    except DuplicateRows as error:
        raise DuplicateRows(
            f"{error} If the proxies are stacked under a column of names, pass "
            "dc.average_by_period(proxies), which gives each a column."
        ) from None
    terms = _terms(frame, candidates, times.name, panel, notes)
    columns = encode(terms, Evaluator(panel, notes, scope), panel.exists, intercept=True)

    panel_keys, proxy_keys = _common_keys(calendar, panel.grid.calendar, times)
    sample_keys = panel_keys[periods]
    values = pd.DataFrame({column.name: column.values[0] for column in columns}, index=proxy_keys)
    values = values[values.index.isin(sample_keys)].dropna(how="all")
    if values.empty:
        first, last = panel.grid.calendar.labels[[0, -1]]
        raise DataError(
            f"The proxies ({show(first)} to {show(last)}) have no value that overlaps the sample "
            f"({show(sample_keys[0])} to {show(sample_keys[-1])}). Check their dates."
        )
    lacking = sample_keys.unique().difference(values.index)
    if len(lacking):
        notes.warn(
            f"The proxies do not cover {counted(len(lacking), 'period')} of the sample "
            f"({listing(lacking, 2)}), which Stage 2 leaves out."
        )
    return values.rename_axis(times.name), values.index.get_indexer(sample_keys)


def _times(frame: pd.DataFrame, time: Hashable | None, calendar: Calendar) -> pd.Index:
    if time is not None:
        return pd.Index(column_of(frame, time))
    if frame.index.nlevels == 1 and holds_dates(frame.index):
        return frame.index.rename(frame.index.name or "period")
    for found in (
        [name for name, column in frame.items() if holds_dates(column)],
        [name for name in frame.columns if name == calendar.labels.name],
        [name for name in frame.columns if names_a_time(name) or str(name).lower() == "year"],
    ):
        if len(found) == 1:
            return pd.Index(frame[found[0]])
        if found:
            raise DataError(
                f"The proxies' dates could be in {listing(found)}. Name one with {arg(time=...)}."
            )
    # Row numbers are times only if they are exactly the panel's.
    row_numbers = frame.index.name is None and frame.index[0] == 0
    if frame.index.nlevels == 1 and (not row_numbers or frame.index.equals(calendar.labels)):
        return frame.index.rename(frame.index.name or "period")
    raise DataError(
        "The proxies have no dates. Put dates or periods in their index, or name the column that "
        f"holds them with {arg(time=...)}."
    )


def _terms(
    frame: pd.DataFrame,
    candidates: str | Sequence[Hashable] | None,
    time: Hashable,
    panel: Panel,
    notes: Notes,
) -> tuple[Term, ...]:
    if isinstance(candidates, str) and candidates not in frame.columns:
        return parse_terms(candidates, notes)
    if candidates is None:
        others = frame.drop(columns=time, errors="ignore").infer_objects()
        names = list(others.select_dtypes(["number", "bool"], exclude="timedelta").columns)
        if text := [name for name in others.columns if name not in names]:
            notes.warn(
                f"These columns are not numeric, so they are not candidates: {listing(text)}."
            )
        if restating := _restating_the_date(others[names], panel):
            notes.add(
                "These columns only repeat the date, so they are not candidates: "
                f"{listing(restating)}."
            )
            names = [name for name in names if name not in restating]
    else:
        names = listed(candidates)
    if not names:
        raise DataError("There is no numeric candidate. Convert the proxies' columns to numbers.")
    for name in names:
        column_of(frame, name)  # raises if there is no such column
    return tuple(map(column_term, dict.fromkeys(names)))


def _restating_the_date(frame: pd.DataFrame, panel: Panel) -> list[Hashable]:
    """The columns that hold the date, or a part of it such as the month, as a number."""
    times = panel.grid.calendar.read(panel.time_labels)[panel.time_codes]
    forms = [times]
    if isinstance(times, pd.DatetimeIndex):
        months = 100 * times.year + times.month
        forms = [times.year, times.quarter, times.month, times.isocalendar().week, times.day]
        forms += [months, 100 * months + times.day, 10 * times.year + times.quarter]
        forms += [times.as_unit(unit).asi8 for unit in ("s", "ms")]
        forms += [np.round(times.year + (times.month - 1) / 12, 2), times.year + times.month / 100]
    known = np.array(forms, dtype=float)
    restating = []
    for name, column in frame.items():
        matches = np.abs(known - column.to_numpy(float, na_value=np.nan)) < _DATE_ROUNDING
        if matches.all(axis=1).any():
            restating.append(name)
    return restating


def _common_keys(panel: Calendar, proxies: Calendar, times: pd.Index) -> tuple[pd.Index, pd.Index]:
    """For each period of either calendar, the proxies' period in which it falls."""
    if not _is_dated(panel) and not _is_dated(proxies):
        _check_frequency(panel, proxies, panel.step.size, proxies.step.size)
        if panel.step.unit == "number" and proxies.step.size > panel.step.size * _COARSER_RATIO:
            raise DataError(
                f"The proxies' times are numbers with a step of {proxies.step}, and the panel's "
                f"step is {panel.step}. Use dates in both, so that periods can be aggregated."
            )
        return panel.times, proxies.times

    panel_dates, proxy_dates = _dates(panel, "panel's"), _dates(proxies, "proxies'")
    _check_frequency(panel, proxies, _step_in_days(panel), _step_in_days(proxies))
    if isinstance(times, pd.PeriodIndex):
        return panel_dates.to_period(times.freq), proxy_dates.to_period(times.freq)
    step = proxies.step if _is_dated(proxies) else TimeStep("month", 12)
    panel_keys = step.periods_of(panel_dates, proxy_dates)
    proxy_keys = step.periods_of(proxy_dates, proxy_dates)
    if panel_keys is None:
        raise DataError(
            f"The proxies' dates are {step} apart. They must be daily, weekly, monthly, "
            "quarterly, half-yearly or annual; give them a PeriodIndex to say which."
        )
    return panel_keys, proxy_keys


def _is_dated(calendar: Calendar) -> bool:
    return isinstance(calendar.times, pd.DatetimeIndex)


def _step_in_days(calendar: Calendar) -> float:
    """Times that are plain numbers are taken to be years."""
    return calendar.step.days if _is_dated(calendar) else calendar.step.days * _DAYS_IN_A_YEAR


def _dates(calendar: Calendar, whose: str) -> pd.DatetimeIndex:
    times = calendar.times
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None)
    if times.dtype.kind == "i" and date_code(times.to_numpy() * 100 + 1) == "yyyymm":
        return decode_dates(times.to_numpy() * 100 + 1, "yyyymm")  # they are years
    raise DataError(
        f"The {whose} times are plain numbers (such as {times[0]}), which cannot be matched "
        "with dates. Use dates in both the panel and the proxies, or the same numbers in both."
    )


def _check_frequency(panel: Calendar, proxies: Calendar, panel_size: float, size: float) -> None:
    if len(proxies) > 1 and panel.step.unit != "observed" and size < _FINER_RATIO * panel_size:
        raise DataError(
            f"The proxies (step: {proxies.step}) are more frequent than the panel (step: "
            f"{panel.step}). Average them to the panel's periods first, with dc.average_by_period."
        )
