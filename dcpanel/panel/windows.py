"""Moving windows on the calendar."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.panel.problem import Problem
from dcpanel.support.arrays import IntArray
from dcpanel.support.validation import check_choice, check_count


@dataclass(frozen=True)
class Windows:
    """Stretches of equal length in time. They hold fewer periods where the sample lacks some."""

    length: int
    times: pd.Index  # the sample's periods
    firsts: IntArray  # each window's first place in `times`
    lasts: IntArray
    expanding: bool  # if so, all start at the first period, and `length` is that of the first

    @classmethod
    def of(cls, problem: Problem, window: int, step: int, expanding: bool) -> Windows:
        check_choice("expanding", expanding, (False, True))
        check_count("window", window, minimum=2)
        check_count("step", step, minimum=1)
        ticks = problem.grid.calendar.ticks[problem.periods]
        # A sample of every fifth year counts in steps of five years.
        ticks = (ticks - ticks[0]) // max(np.gcd.reduce(np.diff(ticks)), 1)
        if window > ticks[-1] + 1:
            raise DcpanelError(
                f"window={window} exceeds the sample's {ticks[-1] + 1:,} periods. "
                "Use a shorter window."
            )
        # Windows end every `step` periods. Find the first such end at or after each period.
        first_end = window - 1
        steps = np.maximum(-((first_end - ticks) // step), 0)  # the division rounds up
        next_end = first_end + step * steps
        # A window that would end in a gap ends at the last period before it.
        lasts = np.flatnonzero(next_end < np.append(ticks[1:], ticks[-1] + 1))
        firsts = ticks.searchsorted(ticks[lasts] - window + 1)
        return cls(window, problem.times, firsts * (not expanding), lasts, expanding)

    @property
    def ends(self) -> pd.Index:
        return self.times[self.lasts]

    @property
    def incomplete(self) -> pd.Index:
        """The ends of the windows that lack a period."""
        return self.ends[self.lasts - self.firsts + 1 < self.length]

    @property
    def left_over(self) -> int:
        """The periods after the last window."""
        return len(self.times) - 1 - int(self.lasts[-1])
