"""What the package finds worth telling, kept apart from how each reader is told."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dcpanel.errors import warn
from dcpanel.support.wording import FRONT_END

# What a failed check means, for the reader of a paper.
_DOUBTS = {
    "identification": "The instruments are weak.",
    "overidentification": "A test rejects the instruments.",
    "number of instruments": "The instruments are many for the size of the sample.",
    "more factors": "The estimates change when more common factors are removed.",
    "factors left over": "The averages leave a common factor that moves the estimates.",
    "sector factors": "Shocks that groups of entities share move the estimates.",
    "entity effects": "The entity effects appear to be related to the regressors.",
    "pooling": "A pooled slope differs from the mean of the entities' own.",
    "short-panel bias": "The panel is short enough to bias the estimates.",
    "staggered starts": "The treatment starts at several dates, and its effect is not constant.",
    "earlier trend": "The treated entities drift from the model before their start.",
    "stable dynamics": "The estimated dynamics are not stable.",
    "speed of adjustment": "The speed of adjustment is not clearly different from zero.",
    "dominance": "One entity has a large influence on a mean.",
    "shared errors": "The standard errors ignore dependence between the entities.",
    "clustering": "Two-way standard errors would be much larger.",
    "convergence": "The estimates did not converge.",
    "timing": "A market term appears to be one period off.",
    "Stage 1": "The residuals come from a model that fails a specification check.",
    "few periods": "The finding rests on a few periods.",
    "trends": "A proxy may fit only because it trends.",
    "candidates": "Most candidates have gaps, and took no part.",
    "resampling": "The selection changes when some periods are left out.",
}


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

    @property
    def for_a_paper(self) -> str:
        """Without advice, and without a check's figures."""
        return self.fact if self.is_a_reason else _DOUBTS[self.check]

    @property
    def is_a_reason(self) -> bool:
        """Whether it is a warning, or says why a number is missing, and so is never shortened."""
        return bool(self.kind) or self.check not in _DOUBTS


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
