"""What every result has: its findings, and the means to be saved."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import pandas as pd

from dcpanel.checks.verdict import Verdict
from dcpanel.errors import DcpanelError
from dcpanel.report.table import Table, Tabular
from dcpanel.results.cautions import in_brief
from dcpanel.support.findings import Finding, serious
from dcpanel.support.wording import listed

_Data = TypeVar("_Data", pd.Series, pd.DataFrame)
_Checked = TypeVar("_Checked", bound="Checked")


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
        return serious(self._findings)

    def _footnotes(self) -> list[Finding | str]:
        """`notes`, which a user may have added to, then the cautions that are not among them."""
        known = {str(finding): finding for finding in self._findings}
        later = [finding for finding in self._cautions() if str(finding) not in known]
        notes = [*(known.get(note, note) for note in self.notes), *later]
        cut = [note for note in notes if isinstance(note, Finding) and self._may_be_cut(note)]
        return [*(note for note in notes if note not in cut), *in_brief(cut)]

    def _may_be_cut(self, finding: Finding) -> bool:
        """Whether `check()` shows this finding too."""
        return bool(finding.check)

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class Checked(Result):
    """A result with a verdict. One that is derived from a fit holds the fit's, and adds to it."""

    _verdict: Verdict = Verdict()

    def check(self, **options: Any) -> Table:
        """Say whether these numbers can be trusted.

        The checks refit the model a few times, when they or a table are first asked for.

        Parameters
        ----------
        **options
            Any option of `Table`, such as `digits=3`.

        Returns
        -------
        Table
            It has one row for each check, the failed ones first. In its `tidy()`, `status` is
            "passed", "failed" or "not tested". The other columns are `check`, `term`, `finding`,
            `remedy`, `passed` (false only for a failure) and `update`. That is a dict of arguments
            for the fit's `update`, or None if the remedy needs your judgement.
        """
        warnings = [finding for finding in serious(self._findings) if not finding.check]
        return self._verdict.table(warnings).styled(**options)

    def _cautions(self) -> list[Finding]:
        return list(dict.fromkeys([*serious(self._findings), *self._verdict.failures()]))

    def _may_be_cut(self, finding: Finding) -> bool:
        return finding.serious


class Derived(Result):
    """A result that shows its fit's cautions. The checks are slow, so it asks only when it must."""

    _cautions_of_fit: Callable[[], list[Finding]] | None = None
    _inherited: tuple[Finding, ...] = ()  # the same, once stored

    def _cautions(self) -> list[Finding]:
        return [*super()._cautions(), *self._of_the_fit()]

    def _footnotes(self) -> list[Finding | str]:
        known = {str(finding): finding for finding in self._findings}
        own = (known.get(note, note) for note in self.notes)
        return [*own, *in_brief(self._of_the_fit(), "See the fit's .check().")]

    def _of_the_fit(self) -> Sequence[Finding]:
        return self._cautions_of_fit() if self._cautions_of_fit else self._inherited


def unchecked(result: _Checked) -> _Checked:
    """A copy for working out numbers that are never shown with the checks, which are slow."""
    twin = copy.copy(result)
    twin._verdict = Verdict()
    return twin


def footnotes(result: Result) -> list[Finding | str]:
    return result._footnotes()
