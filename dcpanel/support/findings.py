"""What the package finds worth telling, kept apart from how each reader is told."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dcpanel.errors import warn
from dcpanel.support.wording import FRONT_END


@dataclass(frozen=True)
class Finding:
    """A `fact` that any reader can follow, and a `remedy` for whoever runs the code."""

    fact: str
    remedy: str = ""
    term: str | None = None  # None if it concerns the whole fit
    serious: bool = False  # if so, it goes along wherever the numbers are shown
    kind: str = ""  # the same for findings that differ only in their figures and lists
    other_terms: tuple[str, ...] = ()  # that it concerns beside `term`
    check: str = ""  # the check that failed, if that is what it tells of
    update: tuple[tuple[str, Any], ...] = ()  # the remedy as arguments of `update`, if it is one

    def __str__(self) -> str:
        return f"{self.fact} {self.remedy}".strip()


def caution(fact: str, remedy: str = "", term: str | None = None) -> Finding:
    return Finding(fact, remedy, term, serious=True)


def curable(fact: str, update: Mapping[str, Any], term: str | None = None) -> Finding:
    """A finding whose remedy needs no judgement. Its sentence comes from the `update`."""
    remedy = FRONT_END.get().refit(update)
    return Finding(fact, remedy, term, update=tuple(update.items()))


def advising(finding: Finding, remedy: str | Mapping[str, Any]) -> Finding:
    """`finding` with a remedy: words, or the arguments of `update`."""
    if isinstance(remedy, str):
        return replace(finding, remedy=remedy, update=())
    cure = curable(finding.fact, remedy)
    return replace(finding, remedy=cure.remedy, update=cure.update)


class Notes:
    """The findings of one job, each once. The serious ones are warned, unless it is `quiet`."""

    def __init__(self, inherited: Iterable[Finding] = (), *, quiet: bool = False) -> None:
        self._findings, self._quiet = dict.fromkeys(inherited), quiet

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._findings)

    def add(self, fact: str, remedy: str = "", term: str | None = None) -> None:
        self._findings[Finding(fact, remedy, term)] = None

    def extend(self, findings: Iterable[Finding]) -> None:
        """Take over what was found elsewhere, warning as if it had been found here."""
        for finding in findings:
            if finding.serious and finding not in self._findings and not self._quiet:
                warn(finding)
            self._findings[finding] = None

    def keep(self, findings: Iterable[Finding]) -> None:
        """The same without any warning."""
        self._findings |= dict.fromkeys(findings)

    def caution(self, fact: str, remedy: str = "") -> None:
        """Keep a serious finding that is no surprise to whoever asked, so is not warned."""
        self._findings[caution(fact, remedy)] = None

    def warn(self, fact: str, remedy: str = "", term: str | None = None, kind: str = "") -> None:
        self.extend([Finding(fact, remedy, term, serious=True, kind=kind)])


def serious(findings: Iterable[Finding]) -> list[Finding]:
    return [finding for finding in findings if finding.serious]
