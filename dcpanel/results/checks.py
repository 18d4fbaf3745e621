"""The answer to "can I trust this?": the rows of `check()`, as a table and in brief."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dcpanel.engine.two_way import chance_widening
from dcpanel.findings import Finding, caution
from dcpanel.report.table import Table
from dcpanel.storage.kinds import stored
from dcpanel.wording import listing

_WIDENING = 1.25  # a 95% interval that is this much too short covers 88%
LARGE_CD = 4.0
TWO_WAY = 'To allow for that, consider vcov="two_way".'
_PRESET = 'preset="robust" refits with the cures for bias and shared errors.'


@stored("check")
@dataclass(frozen=True)
class Check:
    """One row. `ratio` is its figure over the figure's limit, so it fails above 1."""

    name: str
    ratio: float
    finding: Finding
    in_preset: bool = False  # whether preset="robust" has the remedy

    @property
    def passed(self) -> bool:
        return not self.ratio > 1


def shared_errors_check(plain: pd.Series, two_way: pd.Series, cd: float, frequencies: int) -> Check:
    """From the two kinds of standard error by term, and the residuals' CD statistic."""
    widening = (two_way / plain).dropna()
    if widening.empty:
        return Check("shared errors", 0, Finding("Not tried: there is no standard error."))
    fact = f"Two-way errors are up to {widening.max():.2f} times as large ({widening.idxmax()})."
    if cd > 1.96:
        fact, limit = f"Residuals correlate across entities (CD = {cd:.1f}). {fact}", _WIDENING
    else:  # two-way errors rest on few frequencies, and are often larger by chance alone
        limit = max(chance_widening(frequencies), _WIDENING)
    # Group means can share an error that cancels in the overall mean, so a large CD is enough.
    ratio = np.fmax(widening.max() / limit, min(cd / LARGE_CD, 1.01))
    return Check("shared errors", ratio, Finding(fact, TWO_WAY), in_preset=True)


def dominance_checks(found: list[Finding]) -> list[Check]:
    sound = Check("dominance", 0, Finding("No one entity or series dominates."))
    return [Check("dominance", 2, finding) for finding in found] or [sound]


def failures(checks: Iterable[Check]) -> list[Finding]:
    """One caution per failed check, worst first, with each remedy once."""
    failed = _failed(checks)
    kinds: dict[object, list[Finding]] = {}
    for check in failed:
        kinds.setdefault(check.name if check.finding.term else check, []).append(check.finding)
    found: list[Finding] = []
    for worst, *others in kinds.values():
        also = f" Also: {listing(each.term for each in others)}." if others else ""
        is_new = all(worst.remedy != earlier.remedy for earlier in found)
        found.append(caution(worst.fact + also, worst.remedy * is_new, worst.term))
    return found + _advice(failed)


def check_table(checks: Sequence[Check], subject: str) -> Table:
    failed = _failed(checks)
    ordered = failed + [check for check in checks if check.passed]
    findings = [c.finding if not c.passed else replace(c.finding, remedy="") for c in ordered]
    frame = pd.DataFrame(
        {
            "check": [check.name for check in ordered],
            "term": [finding.term for finding in findings],
            "passed": pd.Series([check.passed for check in ordered], dtype=bool),
            "finding": [finding.fact for finding in findings],
            "remedy": [finding.remedy for finding in findings],
        }
    )
    rows = [
        ["ok" if check.passed else "FAILED", check.name, finding.term or "", str(finding)]
        for check, finding in zip(ordered, findings, strict=True)
    ]
    verdict = f"{len(failed)} of {len(ordered)} failed" if failed else "all passed"
    header = ["", "Check", "Term", "Finding"]
    title = f"Checks of {subject}: {verdict}"
    return Table(title, header, rows, frame, notes=_advice(failed), prose=True, _findings=findings)


def _failed(checks: Iterable[Check]) -> list[Check]:
    return sorted((check for check in checks if not check.passed), key=lambda check: -check.ratio)


def _advice(failed: list[Check]) -> list[Finding]:
    return [caution("", _PRESET)] if any(check.in_preset for check in failed) else []
