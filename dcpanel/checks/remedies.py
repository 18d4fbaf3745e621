"""Remedies that several checks share, as arguments of `update`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dcpanel.checks.verdict import Check
from dcpanel.panel.problem import Problem
from dcpanel.presets import PRESETS, SAFER
from dcpanel.support.findings import advising
from dcpanel.support.wording import listing

TWO_WAY = {"vcov": "two_way"}
BY_ENTITY = {"vcov": "mean_group", "cluster": None}
ROBUST = {"preset": SAFER}


def with_one_preset(checks: Sequence[Check], stated: Mapping[str, Any]) -> list[Check]:
    """Where the preset cures several failures, it is the one remedy for them all.

    The remedy also undoes those of the fit's `stated` options that would overrule the preset.
    """
    if ROBUST.items() <= stated.items():
        return list(checks)
    curing = [check for check in checks if check.failed and check.in_preset]
    own = [dict(check.finding.update) for check in curing]
    with_more = [update for update in own if ROBUST.items() <= update.items()]
    if not with_more and len({check.name for check in curing}) < 2:
        return list(checks)
    options = PRESETS[SAFER].options
    overruled = {name: value for name, value in options.items() if stated.get(name, value) != value}
    update = {**(with_more[0] if with_more else ROBUST), **overruled}
    return [replace(c, finding=advising(c.finding, update)) if c in curing else c for c in checks]


def without_absorbed_terms(checks: Sequence[Check], problem: Problem) -> list[Check]:
    """A pooled fit drops the terms that its effects absorb. Another estimator may refuse them."""
    kept = {problem.terms[name] for name in problem.slopes}
    dropped = {term: None for name, term in problem.terms.items() if name not in problem.slopes}
    labels = [term.label for term in dropped if term not in kept]
    # Taking these out of the formula would change the model, so that is for the user to decide.
    needed = [term.label for term in (*problem.absorbed, *dropped) if term.label not in labels]
    if not (labels or needed):
        return list(checks)
    formula = ". ~ . - " + " - ".join(labels)

    def mended(check: Check) -> Check:
        update = dict(check.finding.update)
        if "estimator" not in update:
            return check
        if needed:
            other = f'estimator="{update["estimator"]}"'
            remedy = f"Compare with {other}, in a model without {listing(needed)}."
            return replace(check, finding=advising(check.finding, remedy))
        return replace(check, finding=advising(check.finding, {"formula": formula, **update}))

    return list(map(mended, checks))
