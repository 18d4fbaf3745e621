"""The fields of stored records as earlier releases had them, brought up to date.

A field that only needs its dataclass's default needs no step here. Only this module reads the
words of old messages.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dcpanel.checks.remedies import TWO_WAY
from dcpanel.checks.verdict import FAILED, NOT_TESTED, PASSED, SHARED_ERRORS, Check
from dcpanel.fitting.fitted import FitResults
from dcpanel.inference.solution import SummaryText
from dcpanel.panel.grid.subset import RowsByKey
from dcpanel.panel.problem import Problem
from dcpanel.panel.stored_formula import dropped_its_arithmetic
from dcpanel.presets import PAPER
from dcpanel.results.base import Result
from dcpanel.results.estimates import Estimates
from dcpanel.results.stage1.entity import EntityResults
from dcpanel.results.stage2.results import EconomyWideResults
from dcpanel.storage.kinds import Fields, upgrades
from dcpanel.support.findings import Finding, caution, curable

_RENAMED = {"_estimation": "_solution", "_account": "_summary_text"}


@upgrades(Result)
def _any_result(fields: Fields) -> Fields:
    if "_findings" not in fields:  # the first pickles kept their warnings as text
        fields["_findings"] = [caution(text) for text in fields.pop("_warned", ())]
    return {_RENAMED.get(name, name): value for name, value in fields.items()}


@upgrades(Estimates)
def _estimates(fields: Fields) -> Fields:
    """Up to 0.4.0, "paper" was the default, and went unsaid."""
    if "Estimator" in fields.get("_settings", ()):
        fields["_settings"] = {"Preset": PAPER, **fields["_settings"]}
    return fields


@upgrades(Check)
def _check(fields: Fields) -> Fields:
    fields.pop("in_preset", None)
    if "status" not in fields:  # the ratio was also the verdict
        fields["status"] = PASSED if fields.pop("tested", True) else NOT_TESTED
        if fields["ratio"] > 1:
            fields["status"] = FAILED
    return fields


@upgrades(SummaryText)
def _summary_text(fields: Fields) -> Fields:
    if "title" in fields:
        fields["method"] = fields.pop("title").removesuffix(" estimation")
    return fields


@upgrades(FitResults)
def _stage_1(fields: Fields) -> Fields:
    solution, findings = fields["_solution"], fields["_findings"]
    problem = solution.problem
    if solution.long_run and not problem.long_run:
        problem = replace(problem, long_run=tuple(solution.long_run))
        fields["_solution"] = replace(solution, problem=problem)
    fields["_options"] = {"preset": PAPER, **fields["_options"]}
    text = fields["_summary_text"]
    fields["_summary_text"] = replace(text, settings={"Preset": PAPER, **text.settings})
    if "_keys" not in fields:
        fields["_keys"] = _keys_of(problem, findings)
    if dropped_its_arithmetic(problem, fields["formula"]):
        finding = caution(
            "An earlier version of dcpanel made this fit. It ignored the arithmetic in the "
            f"outcome, so these estimates are for {problem.formula.outcome.label} alone.",
            "Fit it again.",
        )
        if finding not in findings:
            fields["_findings"] = [finding, *findings]
            fields["notes"] = [str(finding), *fields["notes"]]
    return fields


def _keys_of(problem: Problem, findings: list[Finding]) -> dict[str, Any]:
    """In the first pickles, only a note says whether the fit had a subset."""
    had_subset = any("outside subset" in finding.fact for finding in findings)
    return {
        "entity": problem.grid.entities.name,
        "time": problem.grid.calendar.labels.name,
        "freq": problem.grid.calendar.step,
        "subset": RowsByKey(None) if had_subset else None,
    }


@upgrades(EntityResults)
def _one_entity(fields: Fields) -> Fields:
    return {"_fuller": False, "_jackknifed": False, **fields}


@upgrades(EconomyWideResults)
def _stage_2(fields: Fields) -> Fields:
    if fields.get("_checked") is None:  # the first release had no checks
        fields["_checked"] = []
        if fields["selected"] and not fields["_exposures"].two_way:
            finding = curable("Standard errors ignore errors shared across entities.", TWO_WAY)
            fields["_checked"].append(Check.failing(SHARED_ERRORS, finding))
    return {"_net_of_market": False, "_own_proxies": None, **fields}
