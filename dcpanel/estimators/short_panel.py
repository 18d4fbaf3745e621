"""Which fits are corrected for their short-panel bias, and for which regressors."""

from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.feedback import Correction, correction
from dcpanel.estimators.method import Method
from dcpanel.panel.meaning.canonical import Form
from dcpanel.panel.meaning.lags import LagStructure
from dcpanel.panel.problem import Problem


def lagged_regressors(problem: Problem) -> tuple[list[str], list[str]]:
    """Among those that differ across entities: the outcome's past, and the other lags."""
    structure, shared = LagStructure(problem), problem.shared_slopes
    own = [name for name in problem.slopes if name not in shared]
    past = [name for name in structure.past_of_outcome if name in own]

    def is_lagged(form: Form) -> bool:
        return min((lag for _, lag in form.reach), default=0) > structure.outcome.lag

    return past, [n for n in own if n not in past and any(map(is_lagged, structure.forms[n]))]


def short_panel_correction(
    method: Method, problem: Problem, defactoring: Defactoring, pooled: int = 0
) -> Correction | None:
    """That of a least-squares fit whose first `pooled` slopes are common, if it gets one."""
    if not method.corrects_bias or problem.design.sets:
        return None
    lags, others = (list(map(problem.names.index, names)) for names in lagged_regressors(problem))
    return correction(problem.design, defactoring, pooled, lags, others)
