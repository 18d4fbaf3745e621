"""Effects that follow from Stage 1's coefficients: the long run, and spatial impacts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.findings import Finding, Notes
from dcpanel.results.averaging import EntityEstimates
from dcpanel.results.dynamics import Dynamics, Effect
from dcpanel.results.exposures import Exposures
from dcpanel.results.impacts import impact_functions
from dcpanel.results.solution import Solution
from dcpanel.storage.kinds import stored
from dcpanel.wording import counted, listing


@stored("long run by entity")
class EntityLongRun(EntityEstimates):
    """Each entity's own long-run effects, and their mean."""

    _subject = "long-run effects"

    def __init__(
        self, exposures: Exposures, findings: Iterable[Finding], settings: Mapping[str, str]
    ) -> None:
        title = "Mean of the entities' long-run effects"
        super().__init__(
            exposures.terms, *exposures.mean(), title, findings, exposures.frequencies, settings
        )
        self._exposures = exposures
        self.nobs, self.n_entities = int(exposures.counts.sum()), len(exposures.counts)

    def _cautions(self) -> list[Finding]:
        return [*super()._cautions(), *self._exposures.dominance()]


def long_run_functions(solution: Solution, params: pd.Series, notes: Notes) -> dict[str, Effect]:
    dynamics = Dynamics(solution.problem)
    dynamics.report(notes)
    if dynamics.feedback:
        notes.add(
            "These are total impacts, with the feedback between neighbours.", "See .impacts()."
        )
        impacts = impact_functions(dynamics, params, "long").items()
        return {
            name.removeprefix("total: "): f for name, f in impacts if name.startswith("total: ")
        }
    if not dynamics.lags:
        notes.caution("No lag of the outcome is a regressor, so these are sums of coefficients.")
    elif dynamics.largest_root(params) >= 1:
        notes.warn("The average dynamics are not stable, so there is no long run.")
    return dynamics.long_run(solution.long_run)


def long_run_by_entity(
    solution: Solution, notes: Notes, settings: Mapping[str, str]
) -> EntityLongRun:
    dynamics, exposures = Dynamics(solution.problem), solution.exposures
    if solution.common or dynamics.feedback:
        cause = (
            "feeds back between entities" if dynamics.feedback else "is the same for all entities"
        )
        raise DcpanelError(f"In this model the long run {cause}. Drop by_entity=True.")
    dynamics.report(notes)
    functions, params = dynamics.long_run(), exposures.frame(exposures.averaged)
    if not dynamics.lags:
        notes.caution("No lag of the outcome is a regressor, so these are sums of coefficients.")
    roots = [np.abs(np.roots(own)).max(initial=0) for own in dynamics.own(params.fillna(0))]
    if len(unstable := params.index[np.array(roots) >= 1]):
        notes.warn(
            f"The dynamics of {counted(len(unstable), 'entity')} are not stable "
            f"({listing(unstable)}), so their ratios are no long run. They count all the same.",
            'See mean_group(average="robust").',
        )

    def at(coefficients: pd.DataFrame) -> np.ndarray:
        return np.column_stack([function(coefficients) for function in functions.values()])

    values, steps = at(params), 1e-6 * params.abs().replace(0, 1)
    moves = (steps * (params.columns == name) for name in params.columns)
    slopes = [
        (at(params + m.fillna(0)) - at(params - m.fillna(0)))
        / (2 * m.sum(axis=1).replace(0, 1).to_numpy()[:, None])
        for m in moves
    ]
    gradient = np.stack(slopes, axis=2)  # (N, effects, K)
    effects = replace(
        exposures,
        terms=list(functions),
        params=at(exposures.frame(exposures.params)),
        averaged=values,
        cov=gradient @ np.nan_to_num(exposures.cov) @ gradient.swapaxes(1, 2),
        scores=gradient @ np.nan_to_num(exposures.scores),
        deviations=np.full(values.shape, np.nan),
    )
    return EntityLongRun(effects, notes, settings)
