"""What every result has: its findings, and the means to be saved."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import pandas as pd

from dcpanel.checks.verdict import ADJUSTMENT, DOMINANCE, Verdict
from dcpanel.errors import DcpanelError
from dcpanel.report.table import Tabular
from dcpanel.support.findings import Finding, serious
from dcpanel.support.wording import call, listed, listing

_Data = TypeVar("_Data", pd.Series, pd.DataFrame)
_MOST_FAILURES = 2  # that a table spells out


class Copied(Generic[_Data]):
    """An attribute that is handed out as a copy, so that `b = res.params; b *= 100` is harmless."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: object, owner: type | None = None) -> _Data:
        return self if result is None else vars(result)[self._name].copy()  # type: ignore[return-value]

    def __set__(self, result: object, value: _Data) -> None:
        vars(result)[self._name] = value


class Result(Tabular):
    """Whatever a user can save."""

    notes: list[str]
    _findings: list[Finding]
    _is_derived: ClassVar[bool] = True  # from a fit, whose table spells out the failed checks
    _verdict: Verdict = Verdict()  # one that is derived from a fit holds the fit's, and adds to it
    # A result with no checks shows its fit's cautions. They are slow, so it asks when it must.
    _cautions_of_fit: Callable[[], list[Finding]] | None = None
    _inherited: tuple[Finding, ...] = ()  # the same, once stored
    _write: ClassVar[Callable[..., Path]]  # `storage` knows every result, and supplies this

    def save(self, path: str | os.PathLike[str], *, keep: Any = ()) -> Path:
        """Write the result to a file, which `dc.load` opens under any later version.

        The file holds the values that the model used, and nothing else of your data.

        Parameters
        ----------
        path
            The file to write. An existing one is replaced only by a complete new one.
        keep
            Columns with one value for each entity that the file is to hold too, such as
            `["green"]`. After loading, `mean_group(by=...)` and `shrink(by=...)` can name them.

        Returns
        -------
        Path
            The file that was written.
        """
        keep, exposures = listed(keep), getattr(self, "_exposures", None)
        if keep and exposures is None:
            raise DcpanelError("This result cannot be split by groups of entities. Remove keep.")
        for name in keep:
            exposures.attributes.get(name)  # type: ignore[union-attr]
        return self._write(self, path, [*keep, *self._columns_used()])

    def _columns_used(self) -> list[str]:
        return []

    def _set_findings(self, findings: Iterable[Finding]) -> None:
        self._findings = list(dict.fromkeys(findings))
        self.notes = [str(finding) for finding in self._findings]

    def _cautions(self) -> list[Finding]:
        """What must go along wherever these numbers are shown."""
        own = [*serious(self._findings), *self._verdict.failures()]
        return list(dict.fromkeys([*own, *self._of_the_fit()]))

    def _of_the_fit(self) -> Sequence[Finding]:
        return self._cautions_of_fit() if self._cautions_of_fit else self._inherited

    def _footnotes(self) -> list[Finding | str]:
        """`notes`, which a user may have added to, then the cautions that are not among them."""
        known = {str(finding): finding for finding in self._findings}
        later = [finding for finding in self._cautions() if str(finding) not in known]
        notes = [*(known.get(note, note) for note in self.notes), *later]
        cautions = [note for note in notes if isinstance(note, Finding) and note.serious]
        pointer = "See" if hasattr(self, "check") else "See the fit's"
        brief = in_brief(cautions, self._is_derived, f"{pointer} {call('.check()')}.")
        return [*(note for note in notes if note not in cautions), *brief]

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def in_brief(cautions: Sequence[Finding], is_derived: bool, pointer: str) -> list[Finding]:
    """Every warning, and the first of the result's own failed checks. One line names the rest."""
    by_fact = {finding.fact: finding for finding in reversed(cautions)}  # a check may repeat one
    cautions = [finding for finding in cautions if by_fact[finding.fact] is finding]
    # Those with a cure come first, since one cure often mends several.
    failures = sorted((f for f in cautions if not f.is_a_reason), key=lambda each: not each.update)
    own = [f for f in failures if not is_derived or f.check in (DOMINANCE, ADJUSTMENT)]
    shown = [each for each in cautions if each.is_a_reason]
    shown += [replace(each, fact=f"FAILED: {each.fact}") for each in own[:_MOST_FAILURES]]
    remedies = [each.remedy for each in shown]
    shown = [
        f if remedies.index(f.remedy) == k else replace(f, remedy="") for k, f in enumerate(shown)
    ]
    others = [each for each in failures if each not in own[:_MOST_FAILURES]]
    names = listing(dict.fromkeys(each.check for each in others))
    line = f"The fit failed its checks of {names}." if is_derived else f"Also failed: {names}."
    # They print alike, and so only once. An export has a sentence on each.
    return shown + [replace(each, fact=line, remedy=pointer) for each in others]
