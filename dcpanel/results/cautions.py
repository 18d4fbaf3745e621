"""The cautions under a table, cut to what a reader will take in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from dcpanel.report.text import note_lines
from dcpanel.support.findings import Finding
from dcpanel.support.wording import counted, listing

_MOST_LINES = 6
_FAILED = "FAILED:"


def in_brief(cautions: Sequence[Finding], pointer: str = "See .check().") -> list[Finding]:
    """At most six lines. The last names whatever did not fit, and gives the `pointer` to it.

    The first warning comes first, as it may change what the numbers mean. Next in line are the
    worst failure that has a cure, and that cure, then the other facts, and last the other remedies.
    """
    cautions = [_marked(finding) for finding in _each_remedy_once(cautions)]
    if _length(cautions) <= _MOST_LINES:
        return cautions
    warnings = [finding for finding in cautions if not finding.check]
    failures = sorted((f for f in cautions if f.check), key=lambda finding: not finding.update)
    # Each wish is a finding and whether to show its remedy. They are granted while there is room.
    wishes = [(finding, False) for finding in (*warnings[:1], *failures[:1])]
    wishes += [(finding, True) for finding in failures[:1]]
    # A failure that the same cure mends says less than one that stays.
    later = sorted(failures[1:], key=lambda finding: bool(finding.update))
    wishes += [(finding, False) for finding in (*warnings[1:], *later)]
    wishes += [(finding, True) for finding in (*failures[1:], *warnings)]

    def written(shown: dict[Finding, bool]) -> list[Finding]:
        kept = [f if shown[f] else replace(f, remedy="", update=()) for f in cautions if f in shown]
        rest = [finding for finding in cautions if finding not in shown]
        return [*kept, Finding(_named(rest, any(f.check for f in kept)), pointer, serious=True)]

    shown: dict[Finding, bool] = {}
    for finding, with_remedy in wishes:
        more = {**shown, finding: with_remedy}
        if (finding in shown or not with_remedy) and _length(written(more)) <= _MOST_LINES:
            shown = more
    return written(shown)


def _marked(finding: Finding) -> Finding:
    """A failed check must not read like the notes around it."""
    if not finding.check or finding.fact.startswith(_FAILED):
        return finding
    return replace(finding, fact=f"{_FAILED} {finding.fact}")


def _each_remedy_once(cautions: Sequence[Finding]) -> list[Finding]:
    """A failed check that repeats a warning is left out too."""
    found: list[Finding] = []
    for finding in cautions:
        if all(finding.fact != earlier.fact for earlier in found):
            is_new = all(finding.remedy != earlier.remedy for earlier in found)
            found.append(finding if is_new else replace(finding, remedy=""))
    return found


def _named(left_out: Sequence[Finding], shows_a_failure: bool) -> str:
    checks = dict.fromkeys(finding.check for finding in left_out if finding.check)
    opening = "Also failed:" if shows_a_failure else _FAILED
    parts = [f"{opening} {listing(checks, 3)}."] if checks else []
    if warnings := sum(not finding.check for finding in left_out):
        parts.append(f"Not shown: {counted(warnings, 'warning')}.")
    return " ".join(parts)


def _length(findings: Sequence[Finding]) -> int:
    return sum(len(note_lines(str(finding))) for finding in findings)
