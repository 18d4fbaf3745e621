"""What every result has: its findings, and the means to be saved, loaded and pickled."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd

from dcpanel.checks.verdict import Verdict
from dcpanel.errors import DcpanelError
from dcpanel.report.table import Table, Tabular
from dcpanel.results.cautions import in_brief
from dcpanel.storage import archive
from dcpanel.storage.kinds import upgraded
from dcpanel.support.findings import Finding, serious

# When a result's attributes change, raise this and `archive.VERSION`, and add to `migrations`.
PICKLE_FORMAT = 4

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
    """A result's attributes are its stored form. What is cached is computed again on use."""

    notes: list[str]
    _findings: list[Finding]
    _unsaved: tuple[str, ...] = ()

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the result to a file, which `dc.load` opens under any later version.

        The file holds the model's variables, so treat it as you treat the data.

        Parameters
        ----------
        path
            The file to write. An existing one is replaced only by a complete new one.

        Returns
        -------
        Path
            The file that was written.
        """
        return archive.write(self, path)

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

    def __stored_fields__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in self._unsaved
            and not isinstance(getattr(type(self), name, None), cached_property)
        }

    @classmethod
    def __from_stored__(cls, **fields: Any) -> Result:
        if any(callable(getattr(cls, name, None)) for name in fields):
            raise ValueError("a field has the name of a method")
        result = cls.__new__(cls)
        vars(result).update(fields)
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__stored_fields__(), "_format": PICKLE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("_format", 1) > PICKLE_FORMAT:
            raise DcpanelError("These results were saved by a later dcpanel. Upgrade to open them.")
        vars(self).update(upgraded(type(self), state))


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

    _unsaved = ("_cautions_of_fit",)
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

    def __stored_fields__(self) -> dict[str, Any]:
        return {**super().__stored_fields__(), "_inherited": tuple(self._of_the_fit())}


def unchecked(result: _Checked) -> _Checked:
    """A copy for working out numbers that are never shown with the checks, which are slow."""
    twin = copy.copy(result)
    twin._verdict = Verdict()
    return twin


def footnotes(result: Result) -> list[Finding | str]:
    return result._footnotes()


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result that `save` wrote.

    Nothing in the file is run. But `predict` runs the result's formula as Python, and a refit
    also runs the text of `subset`, `cce_averages`, `cce_lags` and `long_run_terms`. So if the file
    is from a stranger, first print the result's `call`, which has all of that text.

    Parameters
    ----------
    path
        The saved file.

    Returns
    -------
    Result
        It is of the class that was saved, such as `FitResults`.

    Examples
    --------
    >>> import tempfile
    >>> res = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dc.load(res.save(f"{folder}/states.dcp")).nobs
    816
    """
    return archive.read(path, Result)
