"""What is kept of each of many refits, and their findings told once."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dcpanel.findings import Finding, Notes, caution, serious
from dcpanel.panel.problem import INTERCEPT
from dcpanel.report.cells import Cell, Number
from dcpanel.results.estimates import Estimates
from dcpanel.results.solution import Solution
from dcpanel.storage.kinds import stored
from dcpanel.wording import listing


@stored("refit")
@dataclass(frozen=True)
class Refit:
    """One refit's estimates, or the `error` that stopped it."""

    terms: list[str] = field(default_factory=list)
    params: list[float] = field(default_factory=list)
    std_errors: list[float] = field(default_factory=list)
    n_entities: int = 0
    nobs: int = 0
    findings: list[Finding] = field(default_factory=list)
    error: str | None = None

    @classmethod
    def of(cls, solution: Solution, notes: Iterable[Finding]) -> Refit:
        problem, findings = solution.problem, serious(notes)
        if solution.long_run:
            findings.append(caution(f"Long-run effects stand for {listing(solution.long_run)}."))
        counts = problem.design.counts
        params, errors = solution.params.tolist(), solution.std_errors.tolist()
        return cls(problem.typed_order, params, errors, len(counts), int(counts.sum()), findings)

    @classmethod
    def failed(cls, error: Exception) -> Refit:
        return cls(error=str(error).partition("\n")[0])


def all_terms(refits: Iterable[Refit]) -> list[str]:
    terms = dict.fromkeys(term for refit in refits for term in refit.terms)
    return sorted(terms, key=lambda term: term == INTERCEPT)


def wide(refits: Sequence[Refit], part: str, index: pd.Index, terms: list[str]) -> pd.DataFrame:
    """The refits' `params` or `std_errors`, as refits by terms."""
    rows = [dict(zip(refit.terms, getattr(refit, part), strict=True)) for refit in refits]
    values = [[row.get(term, np.nan) for term in terms] for row in rows]
    return pd.DataFrame(values, index, pd.Index(terms, name="term"), float)


def long(refits: Sequence[Refit], keys: pd.DataFrame, baseline: Refit) -> pd.DataFrame:
    """One row per refit and term, after that refit's `keys`. A failed one has NaN."""
    frames = []
    for refit in refits:
        terms = refit.terms or baseline.terms
        tidy = _estimates(refit).tidy().reindex(terms).reset_index()
        frames.append(
            tidy.assign(nobs=refit.nobs, error=pd.Series([refit.error] * len(terms), dtype=object))
        )
    repeated = keys.loc[keys.index.repeat([len(frame) for frame in frames])]
    parts = repeated.reset_index(drop=True), pd.concat(frames, ignore_index=True)
    return pd.concat(parts, axis=1)


def table_rows(label: str, refit: Refit, terms: list[str]) -> list[list[Cell]]:
    """Estimates above standard errors, then the numbers of entities and rows."""
    if refit.error:
        return [[label, *["failed"] * len(terms), "", ""]]
    tidy = _estimates(refit).tidy()
    above = {t: Number(r.estimate, pvalue=r.pvalue) for t, r in tidy.iterrows()}
    below = {t: Number(error, "error") for t, error in tidy.std_error.items()}
    sizes = Number(refit.n_entities, "count"), Number(refit.nobs, "count")
    return [
        [label, *(above.get(term, "") for term in terms), *sizes],
        ["", *(below.get(term, "") for term in terms), "", ""],
    ]


def gathered(labels: Sequence[str], refits: Sequence[Refit], known: Sequence[Finding]) -> Notes:
    """Each kind of finding once, with the refits that had it. The `known` ones are not warned."""
    kinds: dict[object, list[tuple[str, Finding]]] = {}
    for label, refit in zip(labels, refits, strict=True):
        for finding in refit.findings:
            if finding not in known:
                kinds.setdefault(_kind(finding), []).append((label, finding))
        if refit.error:
            # Errors speak of arguments, so a paper's reader gets only that the refit failed.
            finding = caution("The model cannot be estimated.", refit.error)
            kinds.setdefault(re.sub(r"\d[\d,]*", "", refit.error), []).append((label, finding))
    notes, told = Notes(known), set(map(_kind, known))
    for kind, found in kinds.items():
        names, (label, first) = listing(dict.fromkeys(label for label, _ in found), 4), found[0]
        if len({finding for _, finding in found}) > 1:
            names += f" (figures for {label})"
        fact = f"{names}: {first.fact}"
        if kind in told:
            notes.caution(fact, first.remedy)
        else:
            notes.warn(fact, first.remedy, first.term)
    return notes


def _kind(finding: Finding) -> object:
    """The same for findings that differ only in their figures and lists."""
    opening = re.sub(r"\d[\d,.]*", "", finding.fact).split()[:2]
    return finding.term, finding.remedy, *([] if finding.remedy else opening)


def _estimates(refit: Refit) -> Estimates:
    return Estimates(refit.terms, np.array(refit.params), np.diag(np.square(refit.std_errors)))
