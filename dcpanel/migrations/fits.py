"""Bring a fit that an earlier release stored up to date. Only this module reads old messages."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dcpanel.formula.parser import parse_formula
from dcpanel.formula.source import Span
from dcpanel.formula.terms import read_sum
from dcpanel.panel.grid.subset import RowsByKey
from dcpanel.panel.problem import Problem
from dcpanel.support.findings import Finding, caution


def upgraded_fit(fields: dict[str, Any]) -> dict[str, Any]:
    """A fit's stored attributes, with what earlier releases lacked."""
    solution, findings = fields["_solution"], fields["_findings"]
    problem = solution.problem
    if solution.long_run and not problem.long_run:
        problem = replace(problem, long_run=tuple(solution.long_run))
        fields = {**fields, "_solution": replace(solution, problem=problem)}
    if "_keys" not in fields:
        fields = {**fields, "_keys": _keys_of(problem, findings)}
    if _dropped_its_arithmetic(problem, fields["formula"]):
        finding = caution(
            "An earlier version of dcpanel made this fit. It ignored the arithmetic in the "
            f"outcome, so these estimates are for {problem.formula.outcome.label} alone.",
            "Fit it again.",
        )
        if finding not in findings:
            notes = [str(finding), *fields["notes"]]
            fields = {**fields, "_findings": [finding, *findings], "notes": notes}
    return fields


def matches_its_formula(problem: Problem, text: str) -> bool:
    """Whether the stored terms are those that `text` shows, as any release read it."""
    parsed = parse_formula(text, problem.learned.weights is not None)
    if _dropped_its_arithmetic(problem, text):
        parsed = replace(parsed, outcome=problem.formula.outcome)
    return parsed == problem.formula


def _dropped_its_arithmetic(problem: Problem, text: str) -> bool:
    """Up to format 2 the outcome was read as terms, so that `ret - RF` was `ret`."""
    spatial, outcome = problem.learned.weights is not None, problem.formula.outcome
    if parse_formula(text, spatial).outcome == outcome:
        return False
    return read_sum(Span.of(text, spatial).split("~")[0]).terms == (outcome,)


def _keys_of(problem: Problem, findings: list[Finding]) -> dict[str, Any]:
    """In format 1, only a note says whether the fit had a subset."""
    had_subset = any("outside subset" in finding.fact for finding in findings)
    return {
        "entity": problem.grid.entities.name,
        "time": problem.grid.calendar.labels.name,
        "freq": problem.grid.calendar.step,
        "subset": RowsByKey(None) if had_subset else None,
    }
