"""Does one entity decide what should rest on all of them?"""

from dataclasses import replace

import numpy as np

from dcpanel.checks import limits
from dcpanel.checks.verdict import DOMINANCE, Check
from dcpanel.engine.covariance.group_means import dominant_entities
from dcpanel.estimators.exposures import Exposures
from dcpanel.panel.problem import INTERCEPT
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.findings import Finding
from dcpanel.support.wording import arg, call, significant


def outliers(exposures: Exposures, where: str = "") -> list[Check]:
    """A row for each slope with an outlier, which fails if it moves the mean far.

    `where` names the group, as in " in green". An outlier inflates the Mean Group standard error
    too, so it never moves a mean by more than one.
    """
    found, rows = dominant_entities(exposures.averaged), []
    slopes = {k: entity for k, entity in found.items() if exposures.terms[k] != INTERCEPT}
    for k, entity in slopes.items():
        means, cov, _ = exposures.mean()
        if not cov[k, k] > 0:
            continue
        term, name = exposures.terms[k], exposures.attributes.name_of(entity)
        without = float(np.nanmean(np.delete(exposures.averaged[:, k], entity)))
        size = abs(means[k] - without) / np.sqrt(cov[k, k])
        figures = (
            f"(its own is {significant(exposures.averaged[entity, k], 3)}; the rest give "
            f"{significant(without, 3)})"
        )
        if size > limits.LARGE_BIAS:
            fact = f"{name} dominates the mean of {term}{where} {figures}."
        else:
            fact = f"{name} is an outlier in {term}{where} {figures}, but moves the mean by "
            fact += f"only {size:.2f} standard errors."
        advice = f"See {call('.influence()')}, and the groups' table with {arg(average='median')}."
        rows.append(
            Check.measured(DOMINANCE, size / limits.LARGE_BIAS, Finding(fact, advice, term))
        )
    return rows or [Check.passing(DOMINANCE, "No entity's slope is an outlier.")]


def group_checks(
    exposures: Exposures, label: str | None, members: BoolArray, weights: FloatArray, how: str
) -> list[Check]:
    """Who dominates depends on the group, and on `how` it is averaged. All have no `label`."""
    own = replace(exposures, averaged=np.where(members[:, None], exposures.averaged, np.nan))
    if how != "mean":
        return [Check.passing(DOMINANCE, "This average resists outliers.")]
    if (weights != 1).any():
        return [Check.untested(DOMINANCE, "The weights decide who counts most.")]
    return outliers(own, "" if label is None else f" in {label}")
