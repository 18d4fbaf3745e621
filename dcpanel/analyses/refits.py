"""Many refits of one model: how they run, what is kept of each, and their findings told once."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dcpanel.engine.covariance.student import critical
from dcpanel.errors import DcpanelError, gathering
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.estimands import Estimand, shared_labels
from dcpanel.panel.problem import INTERCEPT
from dcpanel.report.cells import Cell, Number, Style
from dcpanel.report.table import Table
from dcpanel.results.dynamic_effects import long_run_effects
from dcpanel.results.estimates import Estimates
from dcpanel.results.provenance import other_bases
from dcpanel.support.findings import Finding, Notes, caution, serious
from dcpanel.support.progress import in_parallel, one_job, progress
from dcpanel.support.wording import listing

Done = TypeVar("Done")
Job = Callable[[Notes], Solution]


@dataclass(frozen=True)
class Refit:
    """One refit's estimates, or the `error` that stopped it."""

    terms: list[str] = field(default_factory=list)
    params: list[float] = field(default_factory=list)
    std_errors: list[float] = field(default_factory=list)
    df: list[float] = field(default_factory=list)  # empty if all are infinite
    n_entities: int = 0
    nobs: int = 0
    findings: list[Finding] = field(default_factory=list)
    error: str | None = None
    # The rest serves to line refits up.
    estimands: tuple[Estimand, ...] = ()
    implied: Refit | None = None  # the long-run effects that follow from `params`
    raised_at: str = ""  # tells one kind of `error` from another

    @classmethod
    def of(cls, solution: Solution, notes: Iterable[Finding], with_long_run: bool = False) -> Refit:
        counts = solution.design.counts
        return cls(
            terms=solution.problem.typed_order,
            params=solution.params.tolist(),
            std_errors=solution.std_errors.tolist(),
            df=solution.df.tolist(),
            n_entities=len(counts),
            nobs=int(counts.sum()),
            findings=serious(notes),
            estimands=tuple(solution.estimands.values()),
            implied=_implied_long_run(solution) if with_long_run else None,
        )

    @property
    def margins(self) -> list[float]:
        """Half the width of each 95% interval."""
        return list(critical(self.df or np.inf) * self.std_errors)

    @classmethod
    def failed(cls, error: Exception) -> Refit:
        callers = traceback.extract_tb(error.__traceback__)[-2:]
        place = " ".join(f"{caller.name}:{caller.lineno}" for caller in callers)
        return cls(error=str(error).partition("\n")[0], raised_at=place)


def lined_up(refits: Sequence[Refit]) -> tuple[list[Refit], list[Finding]]:
    """The baseline and its refits with one label for one quantity, and a note on long runs."""
    estimands = [dict(zip(refit.terms, refit.estimands, strict=True)) for refit in refits]
    labels = shared_labels(estimands)
    long_run = {
        own[name]: estimand
        for each, own in zip(estimands, labels, strict=True)
        for name, estimand in each.items()
        if estimand.is_long_run
    }
    lined = []
    for refit, each, own in zip(refits, estimands, labels, strict=True):
        findings = [*refit.findings, *other_bases(each, estimands[0])]
        labelled = replace(refit, terms=list(own.values()), findings=findings, estimands=())
        lined.append(_with_implied(labelled, long_run))
    if not long_run:
        return lined, []
    fact = f"Long-run effects are shown under {listing(long_run)}."
    if any(len(new.terms) > len(old.terms) for new, old in zip(lined, refits, strict=True)):
        fact += " A fit that does not estimate them shows those that its coefficients imply."
    return lined, [caution(fact)]


def all_terms(refits: Sequence[Refit]) -> list[str]:
    terms = dict.fromkeys(term for refit in refits for term in refit.terms)
    return sorted(terms, key=lambda term: term == INTERCEPT)


def wide(refits: Sequence[Refit], part: str, index: pd.Index, terms: list[str]) -> pd.DataFrame:
    """The refits' `params`, `std_errors` or `margins`, as refits by terms."""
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


def refits_table(
    title: str, stub: str, refits: Iterable[tuple[str, Refit]], terms: list[str], result: Any
) -> Table:
    """Two rows for each labelled refit, with the tidy frame and footnotes of their `result`."""
    return Table(
        title,
        [stub, *terms, "N", "NT"],
        [row for label, refit in refits for row in _table_rows(label, refit, terms)],
        result.tidy(),
        notes=result._footnotes(),
        style=Style(digits=3, stars=True),
        terms_across=2,
    )


def _table_rows(label: str, refit: Refit, terms: list[str]) -> list[list[Cell]]:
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
            kinds.setdefault(refit.raised_at, []).append((label, finding))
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
    return finding.term, finding.kind or finding.remedy or finding.fact


def _implied_long_run(solution: Solution) -> Refit | None:
    """None if the model has no long run that can be given without a warning."""
    fit = Estimates(solution.problem.typed_order, solution.params, solution.cov, solution.df)
    notes = Notes(quiet=True)
    try:
        effects = long_run_effects(solution, fit.params, notes)
    except DcpanelError:
        return None
    if serious(notes):
        return None
    found = fit.nlcom({name: effect.at for name, effect in effects.items()})
    estimands = tuple(effect.estimand for effect in effects.values())
    return Refit(
        list(effects),
        list(found.params),
        list(found.std_errors),
        list(found.df),
        estimands=estimands,
    )


def _with_implied(refit: Refit, wanted: Mapping[str, Estimand]) -> Refit:
    implied = refit.implied or Refit()
    terms, params, errors = list(refit.terms), list(refit.params), list(refit.std_errors)
    df = list(refit.df)
    for label, estimand in wanted.items():
        for k, candidate in enumerate(implied.estimands):
            if label not in terms and candidate == estimand and not estimand.other_bases(candidate):
                terms.append(label)
                params.append(implied.params[k])
                errors.append(implied.std_errors[k])
                df.append(implied.df[k])
    return replace(refit, terms=terms, params=params, std_errors=errors, df=df, implied=None)


def _estimates(refit: Refit) -> Estimates:
    cov = np.diag(np.square(refit.std_errors))
    return Estimates(refit.terms, np.array(refit.params), cov, np.array(refit.df or np.inf))


def run_all(
    jobs: Sequence[Job | Refit], n_jobs: int | None, label: str, with_long_run: bool = False
) -> list[Refit]:
    return in_turn(partial(_attempt, with_long_run=with_long_run), jobs, n_jobs, label)


def in_turn(
    work: Callable[[Any], Done], jobs: Sequence[Any], n_jobs: int | None, label: str
) -> list[Done]:
    """The results of `work` on each of the `jobs`, under one progress bar."""
    finished = in_parallel(work, zip(jobs), n_jobs)
    return list(progress(finished, label, len(jobs), patience=1))


def _attempt(job: Job | Refit, with_long_run: bool) -> Refit:
    if isinstance(job, Refit):
        return job
    notes = Notes(quiet=True)
    try:
        with gathering() as warned, one_job(patience=math.inf):  # one bar serves all the refits
            solution = job(notes)
    except (DcpanelError, np.linalg.LinAlgError) as error:
        return Refit.failed(error)
    notes.extend(each if isinstance(each, Finding) else caution(str(each)) for each in warned)
    return Refit.of(solution, notes, with_long_run)
