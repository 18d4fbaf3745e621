"""The budget of the checks: in a large panel, a first look at some of the entities.

A check that finds its verdict too close to call there is worked out on all of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from dcpanel.checks import limits
from dcpanel.checks.trial import Move, Trial
from dcpanel.checks.verdict import Check
from dcpanel.errors import DcpanelError


class TooClose(DcpanelError):
    """The other entities could change the verdict."""


def sampled(trial: Trial, look: Callable[[Trial], Check]) -> Check | None:
    """The row that `look` gives on the trial's sample; None if no sample settles it."""
    if trial.sample is None:
        return None
    try:
        check = look(trial.sample)
    except DcpanelError:  # also if the sample alone cannot be fitted
        return None
    fact = (
        f"{check.finding.fact} This is from a random sample of {len(trial.sample.design.counts):,} "
        f"of the {len(trial.design.counts):,} entities."
    )
    return replace(check, finding=replace(check.finding, fact=fact))


def require_clear(moves: Sequence[Move], limit: limits.MoveLimit) -> None:
    """Raise `TooClose` unless some move fails, or all of them pass, by more than their doubt."""
    may_fail = any(not move.stretched(limits.TO_PASS).ratio(limit) <= 1 for move in moves)
    must_fail = any(move.stretched(-limits.TO_FAIL).ratio(limit) > 1 for move in moves)
    if may_fail and not must_fail:
        raise TooClose
