"""The periods of a panel, and how far apart they are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.arrays import IntArray
from dcpanel.dates.parse import date_code, decode_dates, parse_dates
from dcpanel.dates.steps import Step, infer_step, read_freq
from dcpanel.errors import DataError
from dcpanel.storage.kinds import stored
from dcpanel.wording import counted, listing, show


@stored("calendar")
@dataclass(frozen=True)
class Calendar:
    """The periods that occur in the data. One that nobody has leaves a jump in `ticks`."""

    labels: pd.Index  # as the user wrote them
    times: pd.Index  # as numbers or dates
    ticks: IntArray
    step: Step
    code: str | None = None  # "yyyymm" and the like, if the labels are dates coded as numbers

    def __len__(self) -> int:
        return len(self.ticks)

    def earlier(self, lag: int) -> IntArray:
        """For each period, the position of the one `lag` steps before it, or -1."""
        wanted = self.ticks - lag
        position = np.minimum(np.searchsorted(self.ticks, wanted), len(self) - 1)
        return np.where(self.ticks[position] == wanted, position, -1)

    @property
    def description(self) -> str:
        return f"{self.step} (coded {self.code})" if self.code else str(self.step)

    def gap_report(self) -> str | None:
        jumps = np.flatnonzero(np.diff(self.ticks) > 1)
        if jumps.size == 0:
            return None
        missing = counted(self.ticks[-1] + 1 - len(self), "period")
        return (
            f"With a step of {self.description}, no entity has {missing} (after "
            f"{listing(self.labels[jumps], 3)}), so lags are missing there."
        )

    def holiday_report(self) -> str | None:
        holidays = self.step.holidays(self.times)
        if not holidays:
            return None
        return (
            f"Lags pass over {counted(holidays, 'weekday')} that no entity has, taken to be "
            "holidays."
        )


def build_calendar(
    labels: pd.Index, freq: object = None, like: Calendar | None = None
) -> tuple[Calendar, IntArray]:
    """The calendar of the distinct `labels`, and the period of each.

    `like` is the calendar of a fitted model, whose step new data must follow.
    """
    step = like.step if like else None if freq is None else read_freq(freq)
    times, code = _as_times(labels), like.code if like else None
    if times.dtype.kind == "i":
        code = code or _code_of(times, step)
    if code and times.dtype.kind == "i":
        times = decode_dates(times.to_numpy(), code)
        if times.hasnans:
            raise DataError(
                f"{labels[times.isna()][0]} in {labels.name!r} is not a date coded as {code}. "
                "Correct it."
            )
    position, distinct = pd.factorize(times, sort=True)
    step = step or infer_step(distinct)
    ticks, period = np.unique(step.ticks(distinct), return_inverse=True)
    period = period[position]
    # Where a coarse freq joins several labels, the last one names the period.
    latest = np.zeros(len(ticks), int)
    order = np.argsort(position, kind="stable")
    latest[period[order]] = order
    return Calendar(labels[latest], times[latest], ticks, step, code), period


def _as_times(labels: pd.Index) -> pd.Index:
    """`labels` as integers, floats or dates."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp(how="end").floor("s")
    kind = pd.api.types.infer_dtype(labels)
    if kind == "string":
        texts = labels.str.strip()
        if not texts.str.fullmatch(r"-?\d+(\.\d*)?").all():
            return parse_dates(texts, labels.name)
        labels, kind = pd.to_numeric(texts), "floating"
    if kind in ("datetime64", "datetime", "date"):
        try:
            return pd.DatetimeIndex(labels)
        except (ValueError, TypeError) as error:
            raise DataError(
                f"The dates in {labels.name!r} mix time zones. Convert them to one zone."
            ) from error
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


def _code_of(times: pd.Index, step: Step | None) -> str | None:
    """The code in which these integers are dates, unless `freq` says that they are numbers."""
    if step is not None and step.unit in ("number", "observed"):
        return None
    code = date_code(times.to_numpy())
    if code == "yyyymm" and step is not None and step.unit == "week":
        return "yyyyww"
    return code
