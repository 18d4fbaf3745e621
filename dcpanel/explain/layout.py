"""The parts that both stages' `explain()` is made of, and how they are laid out."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.checks.verdict import NOT_TESTED, Verdict
from dcpanel.explain import sources
from dcpanel.report.cells import one_line
from dcpanel.report.text import WIDTH, wrap
from dcpanel.support.findings import Finding
from dcpanel.support.wording import counted, in_words, significant

# What a Mean Group standard error rests on.
DISPERSION = "how much the entities' coefficients differ"
_INDENT = " " * 3


@dataclass(frozen=True)
class Step:
    """One step of a method in plain sentences, and the works that it comes from."""

    text: str
    sources: tuple[str, ...] = ()


class Explanation(str):
    """Text that shows as it prints, also at the prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def explanation(
    subject: Sequence[str],
    steps: Sequence[Step],
    findings: Mapping[str, Sequence[str]],
    trust: Sequence[str],
) -> Explanation:
    """`subject` and `trust` are paragraphs, and `findings` has more of them under headings."""
    numbered = [_item(f"{number}.", step.text) for number, step in enumerate(steps, start=1)]
    works = dict.fromkeys(work for step in steps for work in step.sources)
    cited = [_item("-", work) for work in (*works, "The dcpanel package (see its CITATION.cff).")]
    sections = {
        "What was estimated": _paragraphs(subject),
        "What each step did": "\n".join(numbered),
        **{heading: _paragraphs(paragraphs) for heading, paragraphs in findings.items()},
        "How far to trust it": _paragraphs(trust),
        "What to cite": "\n".join(cited),
    }
    parts = (f"{heading}\n{'-' * len(heading)}\n{body}" for heading, body in sections.items())
    return Explanation("\n\n".join(parts))


def two_way_errors(usual: str, subject: str = "The standard errors") -> Step:
    """`usual` says what the other kind of standard error rests on."""
    return Step(
        f"{subject} are two-way. One part is the usual one, from {usual}. The other part "
        "is for shocks that hit many entities in the same period. Such a shock moves all their "
        "estimates together, so adding entities does not average it out. If a coefficient rests on "
        "few periods or few entities, its standard error is widened, and .check() says so.",
        sources.TWO_WAY,
    )


def mean_group_errors(two_way: bool) -> Step:
    if two_way:
        return two_way_errors(DISPERSION)
    return Step(
        "Each standard error is the standard deviation of the entities' coefficients, divided by "
        "the square root of their number. This assumes that their estimation errors are "
        "independent of each other."
    )


def precision(row: pd.Series) -> str:
    """What the standard error and interval in a `row` of `tidy()` say."""
    if not row.std_error > 0:
        return "It has no standard error here, so nothing shows how precise it is."
    interval = (
        f"Its standard error is {figure(row.std_error)}, and its 95% confidence interval runs "
        f"from {figure(row.lower)} to {figure(row.upper)}."
    )
    if row.lower <= 0 <= row.upper:
        return f"{interval} That includes zero, so the data leave the sign open."
    return f"{interval} That excludes zero, so the estimate is significant at the 5% level."


def spread(coefficients: pd.Series) -> str:
    """How the entities' own `coefficients` lie around their mean. Empty if they are too few."""
    if coefficients.count() < 4:
        return ""
    low, high = np.nanquantile(coefficients, [0.25, 0.75])
    return (
        f"The figure is a mean over {counted(coefficients.count(), 'entity')}. The middle half of "
        f"their own estimates lies between {figure(low)} and {figure(high)}, and .entity_params "
        "has them all."
    )


def change(value: float, unit: str = "") -> str:
    """Such as `0.892 higher`."""
    return f"{figure(abs(value))}{unit} {'lower' if value < 0 else 'higher'}"


def figure(value: float) -> str:
    return significant(value, 3)


def doubt(verdict: Verdict) -> str:
    """What must be said before a number is interpreted. Empty if no check failed."""
    failed = [check.name for check in verdict.checks if check.failed]
    if not failed:
        return ""
    checks = "this check" if len(failed) == 1 else "these checks"
    names = in_words(f'"{name}"' for name in failed)
    return f"Take what follows with caution, because {checks} failed (see below): {names}."


def how_far_to_trust(verdict: Verdict, warnings: Iterable[Finding]) -> list[str]:
    """Paragraphs on the checks, with each failure and warning in full."""
    failed = [check for check in verdict.checks if check.failed]
    untested = [check for check in verdict.checks if check.status == NOT_TESTED]
    passed = len(verdict.checks) - len(failed) - len(untested)
    count = f"Of {counted(len(verdict.checks), 'check')}, {passed or 'none'} passed"
    count += f" and {len(failed) or 'none'} failed."
    if passed == len(verdict.checks):
        count = "Every check passed."
    facts = {check.finding.fact for check in failed}
    return [
        f"{count} See .check() for what each one looked at. {verdict.caveat}",
        *(f"Failed ({check.name}): {check.finding}" for check in failed),
        *(f"Not tested ({check.name}): {check.finding.fact}" for check in untested),
        *(f"Note: {warning}" for warning in warnings if warning.fact not in facts),
    ]


def sentences(*parts: str) -> str:
    """One paragraph from those of the `parts` that are not empty."""
    return " ".join(part for part in parts if part)


def _paragraphs(paragraphs: Iterable[str]) -> str:
    return "\n\n".join(_wrapped(paragraph, WIDTH) for paragraph in paragraphs if paragraph)


def _item(mark: str, text: str) -> str:
    lines = textwrap.indent(_wrapped(text, WIDTH - len(_INDENT)), _INDENT)
    return mark.ljust(len(_INDENT)) + lines.lstrip()


def _wrapped(text: str, width: int) -> str:
    return "\n".join(wrap(one_line(text), width=width))
