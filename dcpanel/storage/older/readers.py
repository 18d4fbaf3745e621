"""Pickles of formats 1 to 4, which name each class by the module that it had then.

`pickle.load` gets an empty stand-in for each such class that is no longer there. Whichever it gets,
only the attributes are read. A result turns into today's as soon as it has received them.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.report.cells import Heading
from dcpanel.results.explain import Explanation
from dcpanel.storage.archive import READERS
from dcpanel.storage.older.records import RESULTS, converted
from dcpanel.storage.plain import BUILDERS
from dcpanel.storage.schema import RESULT

_MODULES = """
    checks.verdict:Check,Verdict dates.steps:Step engine.averages:Average engine.blocks:Block
    engine.covariance.few_entities:Clusters engine.covariance.few_periods:Borrowed
    engine.covariance.group_means:Average engine.design:Centered,Columns,Design,InstrumentArrays
    engine.diagnostics:InstrumentTests engine.effects:Effects engine.factors:FactorRule,Factors
    engine.factors.defactoring:Defactoring engine.factors.extraction:FactorRule,Factors
    engine.group_means:Average engine.instruments:Defactoring
    engine.statistics.diagnostics:InstrumentTests explain.layout:Explanation findings:Finding
    fitted:FitResults fitting.fitted:FitResults formula.source:Span
    formula.spec:Call,Column,InstrumentSet,ModelFormula,Name,Shifted,Term
    inference.exposures:Exposures inference.hypothesis:BootstrapTest,EntityTests,HypothesisTest
    inference.solution:Solution,SummaryText io.dates.steps:TimeStep panel.attributes:Attributes
    panel.calendar:Calendar panel.estimands:Estimand,Part panel.evaluate:Learned
    panel.functions:Remembered panel.grid.attributes:Attributes panel.grid.calendar:Calendar
    panel.grid.layout:Grid panel.grid.spatial_weights:SpatialWeights panel.grid.subset:RowsByKey
    panel.layout:Grid panel.learned:Learned panel.meaning.estimands:Estimand,Part
    panel.problem:Options,Problem panel.scope:Remembered panel.steps:Step panel.subset:RowsByKey
    panel.terms.learned:Learned panel.terms.scope:Remembered panel.weights:Weights
    report.cells:Heading,Number,Style report.table:Table results.checks:Check,Verdict
    results.comparison.hausman:HausmanTest results.effects:EntityLongRun
    results.entity:EntityResults results.estimates:Estimates
    results.estimation:Account,Estimation results.estimators:MeanGroupResults,PooledResults
    results.explanation:Explanation results.exposures:Exposures results.grouping:Group
    results.groups:Exposures,GroupEstimates results.groups.membership:Group
    results.groups.results:GroupEstimates results.hausman:HausmanTest
    results.hypothesis:BootstrapTest,EntityTests,HypothesisTest
    results.montecarlo:MonteCarloResults results.provenance:Provenance,RowsUsed
    results.refits:Refit results.refits.backtest:Backtest results.refits.breaks:BreakTest
    results.refits.refit:Refit results.refits.rolling:Rolling
    results.refits.sensitivity:Sensitivity results.rolling:Rolling results.selection:Selection
    results.sensitivity:Sensitivity results.shrunk.results:Shrunk
    results.solution:Solution,SummaryText results.stage1.entity:EntityResults
    results.stage1.long_run:EntityLongRun results.stage2:EconomyWideResults
    results.stage2.results:EconomyWideResults results.stage2.selection:Selection
    selection.base:Evidence,Fixed,Unaggregated selection.combined:Combined selection.joint:Joint
    selection.lasso:EntityLasso,PooledLasso selection.mtb:MTB support.findings:Finding
"""
# The classes that `records` must tell apart.
_KINDS = {
    "Attributes": "entity attributes",
    "Backtest": "backtest",
    "BootstrapTest": "bootstrap test",
    "BreakTest": "break test",
    "Call": "call",
    "Check": "check",
    "Column": "data column",
    "Combined": "combined selector",
    "EconomyWideResults": "stage 2",
    "EntityLasso": "entity lasso selector",
    "EntityLongRun": "long run by entity",
    "EntityResults": "one entity",
    "EntityTests": "entity tests",
    "Estimates": "estimates",
    "Estimation": "stage 1 numbers",
    "FitResults": "stage 1",
    "Fixed": "fixed selector",
    "GroupEstimates": "group estimates",
    "HausmanTest": "hausman",
    "HypothesisTest": "test",
    "Joint": "joint selector",
    "MTB": "mtb selector",
    "Exposures": "exposures",
    "MeanGroupResults": "first fit",
    "MonteCarloResults": "study",
    "Number": "number",
    "PooledLasso": "pooled lasso selector",
    "PooledResults": "first fit",
    "Problem": "model",
    "Rolling": "rolling",
    "RowsByKey": "chosen rows",
    "Selection": "selection",
    "Sensitivity": "sensitivity",
    "Shifted": "shifted",
    "Shrunk": "shrunk exposures",
    "Solution": "stage 1 numbers",
    "Table": "table",
    "Term": "term",
}
_WITHOUT_ATTRIBUTES = {"Explanation": Explanation, "Heading": Heading, "Remembered": dict}
_TODAY = tuple(part.cls for part in RESULT.parts.values())
_BUILDERS: dict[str, Callable[..., Any]] = {
    **BUILDERS,
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "set": lambda *items: list(items),
}


class _StandIn:
    def __new__(cls, *_: Any) -> _StandIn:
        return super().__new__(cls)


def _plain(value: Any) -> Any:
    if type(value) is dict:
        return {_plain(key): _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if type(value) is frozenset:
        return [_plain(item) for item in value]
    if not type(value).__module__.startswith("dcpanel.") or isinstance(value, (str, *_TODAY)):
        return value
    kind = _KINDS.get(type(value).__name__, "")
    return converted(kind, _plain(getattr(value, "__dict__", {})), trusted=True)


def _become_todays(old: Any, state: dict[str, Any]) -> None:
    result = converted(_KINDS[type(old).__name__], _plain(state), trusted=True)
    object.__setattr__(old, "__class__", type(result))
    vars(old).update(vars(result))


def _provide(path: str, names: list[str]) -> None:
    module = sys.modules.setdefault(path, ModuleType(path))  # the schema has imported any real one
    for name in names:
        if not hasattr(module, name):
            stand_in = type(name, (_StandIn,), {"__module__": path})
            setattr(module, name, _WITHOUT_ATTRIBUTES.get(name, stand_in))
        if _KINDS.get(name) in RESULTS:  # a new pickle never calls this method
            getattr(module, name).__setstate__ = _become_todays


for _entry in _MODULES.split():
    _module, _names = _entry.split(":")
    _provide(f"dcpanel.{_module}", _names.split(","))


def _read(data: Any, array: Callable[[str], np.ndarray], trusted: bool) -> Any:
    if isinstance(data, list):
        return [_read(item, array, trusted) for item in data]
    if not isinstance(data, dict):
        return data
    ((kind, parts),) = data.items()
    if kind == "array":
        return array(str(parts))
    if isinstance(parts, list):
        return _BUILDERS[kind](*_read(parts, array, trusted))
    return converted(kind, {n: _read(part, array, trusted) for n, part in parts.items()}, trusted)


READERS.update(dict.fromkeys([1, 2, 3], _read))
