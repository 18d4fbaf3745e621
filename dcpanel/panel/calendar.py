"""The periods of a panel, and how far apart they are."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.io.dates import (
    date_code,
    date_span,
    decode_dates,
    local_times,
    parse_dates,
    split_years,
)
from dcpanel.io.steps import TimeStep, infer_step, read_freq
from dcpanel.support.arrays import BoolArray, IntArray
from dcpanel.support.wording import counted, listing, show

_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
LAST_YEAR = 9999  # a larger number is a coded date, such as 202001
_FEWEST_WEEKS = 3  # an entity seen for fewer weeks may lack a weekday by chance


@dataclass(frozen=True)
class Calendar:
    """The periods that occur in the data. A period with no rows leaves a jump in `ticks`."""

    labels: pd.Index  # as the user wrote them
    times: pd.Index  # as numbers or dates
    ticks: IntArray
    step: TimeStep
    code: str | None = None  # "yyyymm" and the like, if the labels are dates coded as numbers

    def __len__(self) -> int:
        return len(self.ticks)

    def earlier(self, lag: int) -> IntArray:
        """For each period, the position of the one `lag` steps before it, or -1."""
        wanted = self.ticks - lag
        position = np.minimum(self.ticks.searchsorted(wanted), len(self) - 1)
        position[self.ticks[position] != wanted] = -1
        return position

    def read(self, labels: pd.Index) -> pd.Index:
        """The times of `labels`, which are in this calendar's form."""
        return _decoded(_as_times_or_ranks(labels)[1], self.code, labels)

    def sides(self, literal: object, option: str) -> tuple[BoolArray, BoolArray]:
        """Which periods are not before the one that `literal` names, and which not after it."""
        times, text = self.times, str(literal).strip()
        if isinstance(self.labels, pd.CategoricalIndex) and literal in self.labels:
            literal = times[self.labels.get_loc(literal)]
        elif self.code and text.isdigit() and len(text) == len(self.code):
            literal = self.read(pd.Index([int(text)], name=option))[0]
        elif isinstance(times, pd.DatetimeIndex):
            is_periods = isinstance(self.labels, pd.PeriodIndex)
            return sides(self.labels if is_periods else times.tz_localize(None), literal, option)
        elif re.fullmatch(r"-?[\d.]+", text):
            literal = float(text)
        else:  # the times are years, or else no date is among them
            literal = date_span(literal, option)[0].year
        return times >= literal, times <= literal

    @property
    def description(self) -> str:
        return f"{self.step} (coded {self.code})" if self.code else str(self.step)

    def gap_report(self) -> str | None:
        jumps = np.flatnonzero(np.diff(self.ticks) > 1)
        if jumps.size == 0:
            return None
        missing = counted(self.ticks[-1] + 1 - len(self), "period")
        return (
            f"With a step of {self.description}, the data skip {missing} (after "
            f"{listing(self.labels[jumps], 3)}), so lags are missing there."
        )

    def weekday_report(self, exists: BoolArray, entities: pd.Index) -> str | None:
        """A note on the entities that never have a weekday which others have in `exists` (N, T)."""
        if self.step.unit not in ("day", "weekday", "trading day") or self.step.size != 1:
            return None
        weekdays = self.times.day_of_week.to_numpy()
        counts = np.array([exists[:, weekdays == day].sum(axis=1) for day in range(7)]).T
        is_long_enough = counts.max(axis=1, keepdims=True) >= _FEWEST_WEEKS
        closed = (counts == 0) & counts.any(axis=0) & is_long_enough
        affected = closed.any(axis=1)
        if not affected.any():
            return None
        days_closed = closed[affected.argmax()]
        reopens = [_DAYS[day] for day in range(7) if days_closed[day - 1] and not days_closed[day]]
        others = entities[~affected]
        examples = f" ({listing(others, 3)})" if len(others) else ""
        return (
            f"For {counted(affected.sum(), 'entity')} ({listing(entities[affected], 3)}), the data "
            f"lack a day of the week that others have{examples}, such as the weekend. So lags are "
            "missing there on "
            f"every {' and '.join(reopens)}."
        )

    def holiday_report(self) -> str | None:
        holidays = self.step.holidays(self.times)
        if not holidays:
            return None
        return (
            f"Lags pass over {counted(holidays, 'weekday')} that no entity has, taken to be "
            "holidays."
        )


def sides(times: pd.Index, literal: object, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Which `times` are not before the period that `literal` names, and which not after it."""
    first, last = date_span(literal, name)
    if isinstance(times, pd.PeriodIndex):
        period = first.to_period(times.freq)
        if period == last.to_period(times.freq):
            return times >= period, times <= period
        times = times.end_time.floor("s")
    times = times.floor("us")  # `last` is a period's last microsecond
    return times >= first, times <= last


def build_calendar(
    labels: pd.Index, freq: object = None, like: Calendar | None = None
) -> tuple[Calendar, IntArray]:
    """The calendar of the distinct `labels`, and the period of each.

    `like` is the calendar of a fitted model, whose step new data must follow.
    """
    step: TimeStep | None
    if like:
        step = like.step
    elif isinstance(freq, TimeStep | None):
        step = freq
    else:
        step = read_freq(freq)
    if like is not None and isinstance(like.labels, pd.CategoricalIndex):
        labels = _in_fitted_order(labels, like.labels)
    labels, times = _as_times_or_ranks(labels)
    code = like.code if like else None
    if times.dtype.kind == "i" and not isinstance(labels, pd.CategoricalIndex):
        code = code or _code_of(times, step)
    times = _decoded(times, code, labels)
    if times.is_monotonic_increasing and times.is_unique:
        position, distinct = np.arange(len(times)), times.rename(None)
    else:
        position, distinct = pd.factorize(times, sort=True)
    step = step or infer_step(distinct)
    ticks, period = np.unique(step.ticks(distinct), return_inverse=True)
    period = period[position]
    # Where a coarse freq joins several labels, the last one names the period.
    latest = np.zeros(len(ticks), int)
    order = np.argsort(position, kind="stable")
    latest[period[order]] = order
    return Calendar(labels[latest], times[latest], ticks, step, code), period


def _decoded(times: pd.Index, code: str | None, labels: pd.Index) -> pd.Index:
    if not code or times.dtype.kind != "i":
        return times
    dates = decode_dates(times.to_numpy(), code)
    if dates.hasnans:
        raise DataError(
            f"{labels[dates.isna()][0]} in {labels.name!r} is not a date coded as {code}. "
            "Correct it."
        )
    return dates


def _as_times_or_ranks(labels: pd.Index) -> tuple[pd.Index, pd.Index]:
    """The labels and their times. Ordered categories that are not times stay categories."""
    is_categorical = isinstance(labels, pd.CategoricalIndex)
    plain = labels.astype(labels.categories.dtype) if is_categorical else labels
    try:
        return plain, _as_times(plain)
    except DataError as error:
        if is_categorical and labels.ordered:
            return labels, pd.Index(labels.codes.astype("int64"))
        if pd.api.types.infer_dtype(plain) != "string":
            raise
        raise DataError(
            f"{error} To use other labels as periods, make them an ordered pd.Categorical."
        ) from None


def _in_fitted_order(labels: pd.Index, fitted: pd.CategoricalIndex) -> pd.Index:
    known = fitted.categories
    if getattr(labels, "ordered", False) and labels.categories[: len(known)].equals(known):
        return labels
    unknown = labels[~labels.isin(known)]
    if len(unknown):
        raise DataError(
            f"The fit's ordered periods do not include {listing(unknown)}. Add them to the end of "
            "the same ordered categories."
        )
    return pd.CategoricalIndex(np.asarray(labels), known, ordered=True, name=labels.name)


def _as_times(labels: pd.Index) -> pd.Index:
    """`labels` as integers, floats or dates."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp(how="end").floor("s")
    kind = pd.api.types.infer_dtype(labels)
    if kind == "string":
        texts = labels.str.strip()
        if not texts.str.fullmatch(r"-?\d+(\.\d*)?").all():
            years = split_years(texts)
            return parse_dates(texts, labels.name) if years is None else years
        labels = pd.to_numeric(texts)
        kind = "floating"
    if kind in ("datetime64", "datetime", "date"):
        return local_times(labels)
    if kind == "integer":
        return labels.astype("int64")
    if kind in ("floating", "mixed-integer-float", "decimal"):
        values = labels.astype(float)
        if np.isfinite(values).all():
            return values.astype("int64") if (values == np.round(values)).all() else values
    raise DataError(
        f"The time column {labels.name!r} holds {kind} values such as {show(labels[0])}. "
        "Convert it to finite numbers, dates or periods, all of one kind."
    )


def _code_of(times: pd.Index, step: TimeStep | None) -> str | None:
    """The code in which these integers are dates, unless `freq` says that they are numbers."""
    if step is not None and step.unit in ("number", "observed"):
        return None
    code = date_code(times.to_numpy())
    if code == "yyyymm" and step is not None and step.unit == "week":
        return "yyyyww"
    return code
