"""Each entity's own long run, and their mean."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from dcpanel.checks.dominance import outliers
from dcpanel.checks.verdict import DOMINANCE, Verdict
from dcpanel.engine.linalg import reciprocal
from dcpanel.errors import DcpanelError
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.solution import Solution
from dcpanel.panel.meaning.dynamics import Dynamics
from dcpanel.presets import PAPER
from dcpanel.results.dynamic_effects import report_dynamics
from dcpanel.results.entity_estimates import EntityEstimates
from dcpanel.results.provenance import Provenance
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Finding, Notes
from dcpanel.support.wording import counted, listing

_STEP = 1e-5  # of a central difference: about the cube root of the rounding error

# From coefficients to what a unit of x, W.x, W2.x and so on adds to an impact.
Multipliers = Callable[[pd.Series], FloatArray]


class EntityLongRun(EntityEstimates):
    """Each entity's own long-run effects, and their mean.

    Attributes
    ----------
    params, cov
        The mean effects by variable, and their covariance matrix.
    nobs, n_entities
        The numbers of rows and entities used.
    notes
        The list of remarks and warnings that came up.

    See Also
    --------
    mean_group : Take a median or a robust mean, since ratios have outliers.
    """

    _subject = "long-run effects"

    def __init__(
        self,
        exposures: Exposures,
        findings: Iterable[Finding],
        settings: Mapping[str, str],
        provenance: Provenance,
        verdict: Verdict,
    ) -> None:
        """The `findings` and the `verdict` are the fit's. Who dominates is found anew."""
        super().__init__(
            exposures.terms,
            *exposures.mean(),
            "Mean of the entities' long-run effects",
            [finding for finding in findings if finding.check != DOMINANCE],
            {**settings, "Long run": "each entity's own"},
            provenance,
            verdict.for_("the long-run effects", outliers(exposures)),
        )
        self._exposures = exposures
        self.nobs, self.n_entities = int(exposures.counts.sum()), len(exposures.counts)


def long_run_by_entity(
    solution: Solution,
    notes: Notes,
    settings: Mapping[str, str],
    provenance: Provenance,
    verdict: Verdict,
) -> EntityLongRun:
    dynamics, exposures = Dynamics(solution.problem), solution.exposures
    if solution.common or dynamics.feedback:
        cause = (
            "feeds back between entities" if dynamics.feedback else "is the same for all entities"
        )
        raise DcpanelError(f"In this model the long run {cause}. Drop by_entity=True.")
    report_dynamics(dynamics, notes)
    params = exposures.frame(exposures.averaged)
    effects = dynamics.long_run(params.index)
    roots = [np.abs(np.roots(own)).max(initial=0) for own in dynamics.own(params.fillna(0))]
    is_published = solution.method.preset == PAPER
    if len(unstable := params.index[np.array(roots) >= 1]):
        notes.warn(
            f"The dynamics of {counted(len(unstable), 'entity')} are not stable "
            f"({listing(unstable)}), so they have no long run. "
            + (
                "The mean still has the ratios of their coefficients."
                if is_published
                else "They stay out of the mean."
            )
        )

    def at(coefficients: FloatArray) -> FloatArray:
        frame = exposures.frame(coefficients)
        frame.loc[[] if is_published else unstable] = np.nan
        return np.column_stack([effect.at(frame) for effect in effects.values()])

    values, slopes = exposures.averaged, []
    for place in np.eye(len(exposures.terms)):  # central differences, for all entities at once
        move = np.nan_to_num(1e-6 * np.where(values == 0, 1, np.abs(values))) * place
        slopes.append(
            (at(values + move) - at(values - move)) * reciprocal(2 * move @ place)[:, None]
        )
    by_entity = exposures.mapped(list(effects), np.stack(slopes, axis=2), at)
    estimands = {name: effect.estimand for name, effect in effects.items()}
    return EntityLongRun(by_entity, notes, settings, provenance.measuring(estimands), verdict)
