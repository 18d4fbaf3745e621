"""Results of linearmodels and statsmodels, in the form that `compare` takes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DcpanelError
from dcpanel.formula.spec import Name, Span
from dcpanel.formula.variables import read_expression
from dcpanel.panel.meaning.canonical import form_of
from dcpanel.panel.meaning.estimands import ONE_PERIOD, Estimand, Part, uncoded
from dcpanel.panel.problem import INTERCEPT
from dcpanel.panel.terms.values import Learned
from dcpanel.report.cells import Cell, Number
from dcpanel.results.estimates import Estimates
from dcpanel.results.provenance import Provenance
from dcpanel.support.wording import split_outside_brackets

_PACKAGES = "linearmodels", "statsmodels"
_CODED = re.compile(r"(.*?[\w)`])(\[.*\])?", re.DOTALL)
_QUOTED = re.compile(r"""Q\(["'](.*?)["']\)""")


def is_foreign(result: object) -> bool:
    return type(result).__module__.partition(".")[0] in _PACKAGES and hasattr(result, "pvalues")


class ForeignEstimates(Estimates):
    """They keep their own p-values and intervals, which may be Student's."""

    def __init__(self, result: Any, ours: Sequence[Mapping[str, Estimand]]) -> None:
        """`ours` are the estimands of the fits that it stands beside."""
        if np.ndim(result.params) != 1:
            raise DcpanelError("That result has several equations. Give one at a time.")
        self._result, model = result, result.model
        is_linearmodels = hasattr(result, "std_errors")
        given = result.params.index if is_linearmodels else model.data.param_names
        names = [_plain(str(name)) for name in given]
        if len(set(names)) < len(names):
            raise DcpanelError("Two coefficients of that result have one name. Rename a column.")
        cov = result.cov if is_linearmodels else result.cov_params()
        settings = {"Estimator": type(model).__name__}
        if is_linearmodels:
            dependent = getattr(model, "dependent", None)
            outcomes = getattr(dependent, "vars", None) or getattr(dependent, "cols", [""])
            settings["Outcome"] = _plain(str(outcomes[0]))
            # Its panel results name the kind of error only in their summary.
            errors = re.search(r"Cov\. Estimator: +(\S+)", str(result.summary))
            settings["Std. errors"] = errors[1] if errors else ""
            if hasattr(result, "entity_info"):
                self.n_entities = int(result.entity_info["total"])
            settings["Effects"] = _effects(result)
        else:
            settings["Outcome"] = _plain(str(model.endog_names))
            settings["Std. errors"] = str(getattr(result, "cov_type", ""))
        estimands = foreign_estimands(names, None if is_linearmodels else _sample(model), ours)
        if (
            getattr(model, "entity_effects", False)
            and result.entity_info["min"] < result.entity_info["max"]
        ):
            estimands[INTERCEPT] = Estimand(horizon=ONE_PERIOD, measure="weighted by rows")
        provenance = Provenance(estimands)
        params, cov = np.asarray(result.params), np.asarray(cov)
        super().__init__(names, params, cov, settings=settings, provenance=provenance)
        self.nobs = int(result.nobs)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        is_linearmodels = hasattr(self._result, "std_errors")
        lower, upper = np.asarray(self._result.conf_int(level if is_linearmodels else 1 - level)).T
        pvalues = np.asarray(self._result.pvalues)
        return super().tidy(level).assign(pvalue=pvalues, lower=lower, upper=upper)

    def _statistics(self) -> dict[str, Cell]:
        """Their R-squared is defined in other ways than ours, so it has a row of its own."""
        value = getattr(self._result, "rsquared", None)
        return {} if value is None else {"R-squared, as reported": Number(value, decimals=3)}


def _effects(result: Any) -> str:
    """Of a result of linearmodels. It is empty where that cannot be told."""
    kind = type(result.model).__name__
    if kind == "PanelOLS":
        kinds = (name.split()[0].lower() for name in result.included_effects)  # "Other Effect (g)"
        return ", ".join(dict.fromkeys(kinds)) or "none"
    return {"RandomEffects": "random entity", "AbsorbingLS": "other"}.get(kind, "")


def _sample(model: Any) -> pd.DataFrame | None:
    """The rows that statsmodels used, if it was given a formula."""
    frame = getattr(model.data, "frame", None)
    if not isinstance(frame, pd.DataFrame):
        return None
    return frame[frame.index.isin(model.data.row_labels)]


def _plain(name: str) -> str:
    """Without the quotes that their formulas put round a name such as L.y."""
    if quoted := re.fullmatch(r"""Q\(["'](.*)["']\)|`(.*)`""", name):
        return quoted[1] or quoted[2]
    return INTERCEPT if name == "const" else name


def foreign_estimands(
    names: Sequence[str], frame: pd.DataFrame | None, ours: Sequence[Mapping[str, Estimand]]
) -> dict[str, Estimand]:
    """`frame` is the fit's sample, if the package kept it. `ours` are the fits beside it."""
    parts = {name: _parts(name) for name in names}
    dummies = _dummies([[part for part, _ in each] for each in parts.values()])
    labels = {part.variable: label for each in parts.values() for part, label in each}
    bases = {v: _base(labels[v], v, levels, frame, ours) for v, levels in dummies.items()}

    variables = {name: {part.variable for part, _ in each} for name, each in parts.items()}
    estimands = {}
    for name, own in variables.items():
        # In x * C(g), the slope of x depends on the base of g too.
        wider = (each for each in variables.values() if own <= each <= own | set(bases))
        estimands[name] = Estimand(
            frozenset(part for part, _ in parts[name]),
            ONE_PERIOD,
            bases={labels[v]: bases[v] for each in wider for v in each if v in bases},
        )
    return estimands


def _parts(name: str) -> list[tuple[Part, str]]:
    """The variables in a coefficient's name, each with its label. There may be none."""
    if name == INTERCEPT:
        return []
    found = []
    for piece in split_outside_brackets(_QUOTED.sub(r"`\1`", name), ":"):
        if not (match := _CODED.fullmatch(piece)):
            return []
        try:
            (variable,) = read_expression(Span.of(match[1]))
            names = (part for part in getattr(variable, "parts", ()) if isinstance(part, Name))
            learned = Learned(columns=[each.text for each in names if not each.called])
            form, plain = form_of(variable, learned), uncoded(variable, learned)
        except (DcpanelError, SyntaxError, ValueError):
            return []
        column = "" if match[2] in (None, "[T.True]") else match[2]  # we leave a truth value as is
        part = Part(plain.source, column, form.lag, form.differences, form.spatial)
        found.append((part, plain.base.label))
    return found


def _dummies(coefficients: Sequence[Sequence[Part]]) -> dict[str, set[str]]:
    """For each category, the levels that are compared with a base."""
    levels: dict[str, set[str]] = {}
    for part in (part for parts in coefficients for part in parts):
        if part.column.startswith("[T."):
            levels.setdefault(part.variable, set()).add(part.column[3:-1])
    return levels


def _base(
    label: str,
    variable: str,
    levels: set[str],
    frame: pd.DataFrame | None,
    ours: Sequence[Mapping[str, Estimand]],
) -> str:
    """The level that has no dummy. Without the data, it is that of a fit with the same dummies."""
    if frame is not None and label in frame:
        return ", ".join(sorted(set(map(str, frame[label].dropna().unique())) - levels))
    for estimands in ours:
        if _dummies([list(each.parts) for each in estimands.values()]).get(variable) == levels:
            return next((e.bases[label] for e in estimands.values() if label in e.bases), "unknown")
    return f"other than {', '.join(sorted(levels))}"
