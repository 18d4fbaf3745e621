"""Remedies that several checks share, as arguments of `update`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from dcpanel.checks.verdict import Check
from dcpanel.panel.problem import Problem
from dcpanel.support.findings import advising
from dcpanel.support.wording import listing

TWO_WAY = {"vcov": "two_way"}
BY_ENTITY = {"vcov": "mean_group", "cluster": None}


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
