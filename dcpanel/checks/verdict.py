"""The answer to "can I trust this?": the rows of `check()`, and the table that shows them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from dcpanel.report.table import Table
from dcpanel.support.findings import Finding, advising
from dcpanel.support.wording import listing

PASSED, FAILED, NOT_TESTED = "passed", "failed", "not tested"
DOMINANCE, SHARED_ERRORS, POOLING = "dominance", "shared errors", "pooling"
CLUSTERING, ADJUSTMENT = "clustering", "speed of adjustment"
FEW_PERIODS, FEW_ENTITIES, MEAN_EFFECT = "few periods", "few entities", "mean exposure"
_SHOWN_AS = {PASSED: "ok", FAILED: "FAILED", NOT_TESTED: "not tested"}


@dataclass(frozen=True)
class Check:
    """One row."""

    name: str
    status: str
    finding: Finding
    ratio: float = 0.0  # its figure over the figure's limit, by which the rows are ordered

    @classmethod
    def measured(cls, name: str, ratio: float, finding: Finding) -> Check:
        """For a figure that is `ratio` times its limit."""
        return cls(name, FAILED if ratio > 1 else PASSED, finding, ratio)

    @classmethod
    def passing(cls, name: str, fact: str, term: str | None = None) -> Check:
        return cls(name, PASSED, Finding(fact, term=term))

    @classmethod
    def failing(cls, name: str, finding: Finding) -> Check:
        """For a fault that is no matter of degree. It comes before those that are."""
        return cls(name, FAILED, finding, math.inf)

    @classmethod
    def untested(cls, name: str, reason: str) -> Check:
        """For a check that could not run, or has no power here."""
        return cls(name, NOT_TESTED, Finding(reason))

    def advising(self, remedy: str | Mapping[str, Any]) -> Check:
        """With a remedy: words, or the arguments of `update`."""
        return replace(self, finding=advising(self.finding, remedy))

    @property
    def failed(self) -> bool:
        return self.status == FAILED

    @property
    def passed(self) -> bool:
        return self.status == PASSED


@dataclass(frozen=True)
class Verdict:
    """All the checks of one result, one for each kind, and what none of them can show."""

    subject: str = "these estimates"
    checks: tuple[Check, ...] = (
        Check.untested("all", "These estimates have no checks. Check the fit that they came from."),
    )
    caveat: str = ""

    @classmethod
    def of(cls, subject: str, checks: Iterable[Check], caveat: str) -> Verdict:
        kinds: dict[str, list[Check]] = {}
        for check in checks:
            kinds.setdefault(check.name, []).append(check)
        rows = sorted(map(as_one_row, kinds.values()), key=_rank)
        return cls(subject, tuple(rows), caveat)

    def for_(self, subject: str, own: Sequence[Check]) -> Verdict:
        """That of estimates derived from these. Their `own` checks replace those of that name."""
        replaced = {check.name for check in own}
        inherited = [check for check in self.checks if check.name not in replaced]
        return Verdict.of(subject, [*inherited, *own], self.caveat)

    def biases(self) -> list[Check]:
        """The failed checks that put each entity's own estimates and residuals in doubt."""
        of_the_mean = SHARED_ERRORS, CLUSTERING, DOMINANCE, FEW_ENTITIES, FEW_PERIODS, MEAN_EFFECT
        return [c for c in self.checks if c.failed and c.name not in of_the_mean]

    def failures(self) -> list[Finding]:
        """One caution for each failed check, worst first."""
        return [
            replace(check.finding, serious=True, check=check.name)
            for check in self.checks
            if check.failed
        ]

    def table(self, warnings: Sequence[Finding]) -> Table:
        """`warnings` stand below it, since a summary may have had no room for them."""
        checks = self.checks
        findings = [
            c.finding if c.failed else Finding(c.finding.fact, term=c.finding.term) for c in checks
        ]
        updates = [dict(finding.update) or None for finding in findings]
        frame = pd.DataFrame(
            {
                "check": [check.name for check in checks],
                "term": [finding.term for finding in findings],
                "passed": pd.Series([not check.failed for check in checks], dtype=bool),
                "finding": [finding.fact for finding in findings],
                "remedy": [finding.remedy for finding in findings],
                "status": [check.status for check in checks],
                "update": pd.Series(updates, dtype=object),
            }
        )
        rows = [
            [_SHOWN_AS[check.status], check.name, finding.term or "", str(finding)]
            for check, finding in zip(checks, findings, strict=True)
        ]
        facts = {finding.fact for finding in findings}
        notes: list[Finding | str] = [each for each in warnings if each.fact not in facts]
        if self.caveat and not self.failures():
            notes.append(self.caveat)
        title = f"Checks of {self.subject}: {self._count()}"
        header = ["", "Check", "Term", "Finding"]
        return Table(title, header, rows, frame, notes=notes, prose=True, _findings=findings)

    def _count(self) -> str:
        statuses = [check.status for check in self.checks]
        failed, untested = statuses.count(FAILED), statuses.count(NOT_TESTED)
        rest = f", {untested} not tested" if untested else ""
        if failed:
            return f"{failed} of {len(statuses)} failed{rest}"
        return f"none failed{rest}" if untested else "all passed"


def as_one_row(checks: Sequence[Check]) -> Check:
    """The worst of several checks of one kind, with the other terms that fail it."""
    worst, *others = sorted(checks, key=_rank)
    terms = dict.fromkeys(c.finding.term for c in others if c.failed and c.finding.term)
    terms.pop(worst.finding.term or "", None)
    if not terms:
        return worst
    fact = f"{worst.finding.fact} Likewise for {listing(terms, 3)}."
    return replace(worst, finding=replace(worst.finding, fact=fact, other_terms=tuple(terms)))


def _rank(check: Check) -> tuple[int, float]:
    """The failed ones first and the worst of them at the top, then the untested."""
    order = (FAILED, NOT_TESTED, PASSED).index(check.status)
    return order, 0.0 if math.isnan(check.ratio) else -check.ratio
