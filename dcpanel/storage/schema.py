"""The schema of saved files and pickles: the keys that each kind of result has.

The keys, and the names of the types, are the format. The classes and attributes beside them are
only where today's code keeps those values, and may be moved or renamed. A new key needs a default.
Any other change needs a higher `VERSION`, and a converter in `older`.
"""

import pickle
import sys
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from dcpanel.analyses.backtest import Backtest
from dcpanel.analyses.breaks.results import BreakTest
from dcpanel.analyses.paths.results import EventStudy, Path
from dcpanel.analyses.refits import Refit
from dcpanel.analyses.rolling import Rolling
from dcpanel.analyses.sensitivity import Sensitivity
from dcpanel.checks.verdict import Check, Verdict
from dcpanel.comparison.hausman import HausmanTest
from dcpanel.engine.covariance.two_way import Common, Shared
from dcpanel.engine.design import Columns as Variables
from dcpanel.engine.design import Design, InstrumentArrays
from dcpanel.engine.effects import Effects
from dcpanel.engine.factors.defactoring import Defactoring
from dcpanel.engine.factors.extraction import FactorRule, Factors
from dcpanel.errors import warn
from dcpanel.estimators.exposures import Exposures
from dcpanel.estimators.method import OPTIONS, Estimator, Method
from dcpanel.estimators.solution import Solution
from dcpanel.estimators.table import ESTIMATORS
from dcpanel.fitted import FitResults
from dcpanel.formula.parser import parse_formula
from dcpanel.formula.spec import Term, variables_in
from dcpanel.hypothesis import BootstrapTest, EntityTests, HypothesisTest
from dcpanel.io.steps import TimeStep
from dcpanel.panel.attributes import Attributes
from dcpanel.panel.calendar import Calendar
from dcpanel.panel.grid import Grid
from dcpanel.panel.meaning.estimands import Estimand, Part
from dcpanel.panel.problem import Problem
from dcpanel.panel.spatial import SpatialWeights
from dcpanel.panel.subset import RowsByKey
from dcpanel.panel.terms.evaluate import column_term
from dcpanel.panel.terms.scope import as_bytes
from dcpanel.panel.terms.values import Learned
from dcpanel.report.cells import Heading, Number, Style
from dcpanel.report.table import Table
from dcpanel.results.estimates import Estimates
from dcpanel.results.explain import Explanation
from dcpanel.results.group_estimates import GroupEstimates
from dcpanel.results.long_run import EntityLongRun
from dcpanel.results.membership import Group
from dcpanel.results.one_entity import EntityResults
from dcpanel.results.provenance import Provenance, RowsUsed
from dcpanel.results.shrinkage.results import Shrunk
from dcpanel.simulation.runner import MonteCarloResults
from dcpanel.stage2.results import EconomyWideResults
from dcpanel.stage2.selection import Selection
from dcpanel.stage2.selectors import SELECTORS
from dcpanel.stage2.selectors.base import Evidence, Unaggregated
from dcpanel.storage import trimming
from dcpanel.storage.parts import ByName, Columns, Each, Entry, OneOf, Plain, Record, Text
from dcpanel.support.findings import Finding
from dcpanel.support.wording import listing

VERSION = 4


def _pickles(value: object) -> bool:
    if getattr(value, "__module__", None) == "__main__":
        return False  # it would pickle, but not load in another script
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True


def _with_code(names: Mapping[str, Any]) -> dict[str, Any]:
    """A pickle has the user's constants, and their functions as they were at the fit."""
    copies = {name: copy for name, value in names.items() if (copy := as_bytes(value))}
    plain = [name for name, value in names.items() if _pickles(value) and not callable(value)]
    return {"python": sys.version_info[:2], "copies": copies, "plain": plain}


def _from_code(code: dict[str, Any] | None) -> dict[str, Any]:
    """Another version of Python cannot run the functions."""
    if code is None:
        return {}
    names = code["copies"] if code["python"] == sys.version_info[:2] else code["plain"]
    return {name: pickle.loads(code["copies"][name]) for name in names}


class _Entities(Record):
    """A column that the model does not need, such as one of shapes, must not stop a pickle."""

    def _attributes(self, value: Attributes) -> Mapping[str, Any]:
        constant = {name: v for name, v in value.constant.items() if _pickles((name, v))}
        if lost := [name for name in value.constant if name not in constant]:
            warn(f"Stored without {listing(lost)}, whose values cannot be pickled.")
        return vars(replace(value, constant=constant, is_partial=value.is_partial or bool(lost)))


class _Model(Record):
    """The formula is stored as text, and each of its variables by its label."""

    def _write(self, value: Problem, columns: Columns) -> Any:
        learned = value.learned
        return {
            **super()._write(value, columns),
            "formula": value.formula.text,
            "spatial": value.formula.outcome.variables[0].span.spatial,
            "terms": {name: [v.label for v in t.variables] for name, t in value.terms.items()},
            "columns": learned.columns,
            "constants": trimming.used_constants(value) if columns is not None else {},
            "code": None if columns is not None else _with_code(learned.names),
            "transforms": {call.label: state for call, state in learned.transforms.items()},
            "levels": {variable.label: each for variable, each in learned.levels.items()},
            "across_rows": {call.label: digest for call, digest in learned.across_rows.items()},
            "weights": WEIGHTS.write(learned.weights, columns),
            "trusted": learned.trusted or columns is not None,  # of a file, `load` decides it
        }

    def _build(self, attributes: dict[str, Any], data: Any, trusted: bool) -> Any:
        formula = parse_formula(data["formula"], data["spatial"])
        known = {variable.label: variable for variable in variables_in(formula.all_terms)}

        def by_variable(key: str) -> dict[Any, Any]:
            return {known[label]: each for label, each in data[key].items() if label in known}

        terms = {  # an estimator may add a term of its own
            name: Term(tuple(map(known.__getitem__, labels)))
            if name not in attributes.get("supplied", ())
            else column_term(name)
            for name, labels in data["terms"].items()
        }
        learned = Learned(
            transforms=by_variable("transforms"),
            levels=by_variable("levels"),
            names=dict(data["constants"]) | (_from_code(data.get("code")) if trusted else {}),
            columns=data["columns"],
            across_rows=by_variable("across_rows"),
            weights=WEIGHTS.read(data["weights"], trusted),
            trusted=trusted and data["trusted"],
        )
        return Problem(formula=formula, terms=terms, learned=learned, **attributes)


class _Exposures(Record):
    """The entities' own errors are stored as numbers, and not as the means to find them."""

    def _write(self, value: Exposures, columns: Columns) -> Any:
        cov, df = value.own_errors
        return {**super()._write(value, columns), "cov": cov, "df": df}

    def _build(self, attributes: dict[str, Any], data: Any, trusted: bool) -> Any:
        errors = data["cov"], data["df"]
        return Exposures(find_own_errors=lambda: errors, **attributes)


class _Row(Plain):
    """An estimator is stored by its name."""

    def _write(self, value: Estimator, columns: Columns) -> Any:
        return value.name

    def _read(self, data: Any, trusted: bool) -> Any:
        return ESTIMATORS[data]


class _Result(Record):
    """Every result has its findings and notes, and may have attributes that a user `attached`."""

    def __init__(self, cls: type, plain: str = "", trim: Any = None, /, **entries: Entry) -> None:
        super().__init__(cls, f"notes {plain}", trim, findings=("_findings", FINDINGS), **entries)

    def _attributes(self, value: Any) -> Mapping[str, Any]:
        inherited = {"_inherited": value._of_the_fit()} if value._cautions_of_fit else {}
        return {**vars(value), **inherited}

    def _write(self, value: Any, columns: Columns) -> Any:
        own = {name for name, _ in self.entries.values()}
        attached = {n: v for n, v in vars(value).items() if n not in own and self._is_free(n)}
        return {**super()._write(value, columns), "attached": attached}

    def _build(self, attributes: dict[str, Any], data: Any, trusted: bool) -> Any:
        attached = {name: each for name, each in data["attached"].items() if self._is_free(name)}
        return super()._build(attached | attributes, data, trusted)

    def _is_free(self, name: str) -> bool:
        return not name.startswith("_") and not hasattr(self.cls, name)


def _with_checks(fit: FitResults, _: trimming.Kept) -> FitResults:
    """The checks look at columns that a file lacks, so it holds their verdict."""
    fit.check()
    return fit


# Findings and tests

FINDING = Record(Finding, "fact remedy term serious kind other_terms check update")
FINDINGS = Each(FINDING)
CHECK = Record(Check, "name status ratio", finding=FINDING)
VERDICT = Record(Verdict, "subject caveat", checks=Each(CHECK, tuple))
_OF_A_TEST = "name null stat df pval reason symbol df_denom _f_stat"
TEST = Record(HypothesisTest, _OF_A_TEST, is_rough="_is_rough")

# The sample

STEP = Record(TimeStep, "unit size week_end open_days")
CALENDAR = Record(Calendar, "labels times ticks code", step=STEP)
WEIGHTS = Record(SpatialWeights, "entities values columns starts")
ENTITIES = _Entities(Attributes, "entities constant changing is_partial", trimming.kept_columns)
VARIABLES = Record(Variables, "values periods period_effects")
INSTRUMENTS = Record(
    InstrumentArrays,
    "double_defactor",
    lags=Each(VARIABLES, tuple),
    sources=Each(VARIABLES, tuple),
    rule=Record(FactorRule, "factors max_factors min_factors criterion standardize spare"),
)
DESIGN = Record(
    Design,
    "observed intercept clusters crossed_clusters roots",
    trimming.cells_read,
    outcome=VARIABLES,
    own=VARIABLES,
    market=VARIABLES,
    market_lags=VARIABLES,
    averages=VARIABLES,
    sets=Each(INSTRUMENTS, tuple),
    absorbed=Record(Effects, "groups slopes with_market"),
)
MODEL = _Model(
    Problem,
    """periods stamps typed_order set_names source_names market_lag_names excluded averaged
    supplied long_run""",
    design=DESIGN,
    grid=Record(Grid, "entities", calendar=CALENDAR),
    attributes=ENTITIES,
)

# The estimates

FACTORS = Record(Factors, "vectors loadings shares converged leading settled")
DEFACTORING = Record(Defactoring, by_set=Each(Each(FACTORS, tuple), tuple), second=FACTORS)
EXPOSURES = _Exposures(
    Exposures,
    "terms params averaged deviations counts has_df withheld relative",
    attributes=ENTITIES,
    shared=Record(
        Shared, "scores df along", commons=Each(Record(Common, "directions resids observed"), tuple)
    ),
)
SOLUTION = Record(
    Solution,
    """params cov df coefficients resids means n_instruments two_way is_corrected common statistics
    breaks corrections""",
    withheld=FINDINGS,
    method=Record(Method, " ".join(OPTIONS), estimator=_Row()),
    model=("problem", MODEL),
    defactoring=DEFACTORING,
    exposures=EXPOSURES,
    fitted_factors=FACTORS,
    j_stat=TEST,
    effects_test=TEST,
)
PART = Record(Part, "variable column lag differences spatial base")
ESTIMAND = Record(Estimand, "horizon measure bases is_pooled", parts=Each(PART, frozenset))
ROWS = Record(RowsUsed, "entities times observed outcome_label checksums", outcome=PART)
REFIT = Record(
    Refit,
    "terms params std_errors df n_entities nobs error raised_at",
    findings=FINDINGS,
    estimands=Each(ESTIMAND, tuple),
)
_ESTIMATES: dict[str, Entry] = {
    **{key: key for key in ("params", "cov", "nobs", "n_entities")},
    "title": "_title",
    "df": "_df",
}
_DERIVED: dict[str, Entry] = {
    **_ESTIMATES,
    "settings": "_settings",
    "verdict": ("_verdict", VERDICT),
    "provenance": (
        "_provenance",
        Record(Provenance, "absorbed is_classical", estimands=ByName(ESTIMAND), rows=ROWS),
    ),
}
ESTIMATES = _Result(Estimates, **_DERIVED)
_PATH = {**_DERIVED, "facts": "_facts", "axis": "_axis", "outcome": "_outcome"}

# Stage 2

_OPTIONS = {name: " ".join(each.name for each in fields(cls)) for name, cls in SELECTORS.items()}
SELECTOR = OneOf(**{name: Record(cls, _OPTIONS[name]) for name, cls in SELECTORS.items()})
EVIDENCE = Record(
    Evidence,
    "resids components candidates forced",
    unaggregated=Record(Unaggregated, "component market rows candidates"),
)
_OF_A_SELECTION = "candidates dropped selected path variance_share component fitted_component"
_SELECTION: dict[str, Entry] = {
    "rsquared": "rsquared",
    "chosen": "_chosen",
    "selector": ("_selector", SELECTOR),
    "evidence": ("_evidence", EVIDENCE),
}

# Tables

CELL = OneOf(
    number=Record(Number, "value kind pvalue difference_pvalue decimals"), heading=Text(Heading)
)
TABLE = Record(
    Table,
    "title frame facts notes families prose terms_across",
    header=Each(CELL),
    rows=Each(Each(CELL)),
    footer=Each(Each(CELL)),
    style=Record(
        Style, "digits labels stars tails decimals math keep drop caption label notes cautions"
    ),
    findings=("_findings", FINDINGS),
)
TABLE.entries["more"] = "more", Each(TABLE)

RESULT = OneOf(
    fit=_Result(
        FitResults,
        "formula estimator n_instruments excluded",
        _with_checks,
        **_ESTIMATES,
        options="_options",
        entity="_entity",
        time="_time",
        freq=("_freq", STEP),
        subset=("_subset", OneOf(rows=Record(RowsByKey, "kept unnamed", trimming.chosen_entities))),
        solution=("_solution", SOLUTION),
        verdict=("_verdict", VERDICT),
        j_stat=TEST,
    ),
    estimates=ESTIMATES,
    entity=_Result(
        EntityResults,
        "",
        trimming.own_rows,
        **_DERIVED,
        model=("_problem", MODEL),
        defactoring=("_defactoring", DEFACTORING),
        position="_position",
        fuller="_fuller",
        jackknifed="_jackknifed",
    ),
    long_run=_Result(EntityLongRun, **_DERIVED, exposures=("_exposures", EXPOSURES)),
    groups=_Result(
        GroupEstimates,
        "n_entities nobs",
        exposures=("_exposures", EXPOSURES),
        groups=("_groups", ByName(Record(Group, "label family members"))),
        estimates=("_estimates", ByName(ESTIMATES)),
        verdict=("_verdict", VERDICT),
        importance="_importance",
        how="_how",
        trim="_trim",
        title="_title",
        tails="_tails",
        pairs="_pairs",
        against_rest="_against_rest",
    ),
    shrunk=_Result(
        Shrunk,
        "entity_params entity_std_errors heterogeneity",
        exposures=("_exposures", EXPOSURES),
        solution=("_solution", SOLUTION),
        inherited=("_inherited", FINDINGS),
        coefficients="_coefficients",
        characteristics="_characteristics",
        determinants="_determinants",
        df="_df",
    ),
    selection=_Result(Selection, _OF_A_SELECTION, **_SELECTION),
    stage_2=_Result(
        EconomyWideResults,
        f"{_OF_A_SELECTION} excluded",
        **_SELECTION,
        **_ESTIMATES,
        exposures=("_exposures", EXPOSURES),
        checked=("_checked", Each(CHECK)),
        settings="_settings",
        aggregation="_aggregation",
        net_of_market="_net_of_market",
        own_proxies="_own_proxies",
        panel_times="_panel_times",
    ),
    sensitivity=_Result(
        Sensitivity,
        baseline=("_baseline", REFIT),
        refits=("_refits", Each(REFIT)),
        options="_options",
        values="_values",
    ),
    rolling=_Result(
        Rolling,
        "params std_errors nobs",
        baseline=("_baseline", REFIT),
        refits=("_refits", Each(REFIT)),
        window="_window",
        expanding="_expanding",
    ),
    backtest=_Result(
        Backtest, "rsquared by_entity by_period", predictions="_predictions", facts="_facts"
    ),
    break_test=_Result(
        BreakTest,
        "stat pval dates ssr date_ranges",
        inherited=("_inherited", FINDINGS),
        edges="_edges",
        path="_path",
        slopes="_slopes",
        errors="_errors",
        ranges="_ranges",
        errors_of_changes="_errors_of_changes",
        df="_df",
        df_of_changes="_df_of_changes",
    ),
    path=_Result(Path, **_PATH),
    event_study=_Result(
        EventStudy,
        "slopes n_treated n_factors excluded",
        **_PATH,
        average=ESTIMATES,
        pretrend_test=TEST,
        cells="_cells",
    ),
    study=_Result(MonteCarloResults, "draws seed", title="_title", means="_means", axes="_axes"),
    # These are only pickled.
    test=TEST,
    hausman=Record(HausmanTest, _OF_A_TEST, compared="_compared", title="_title"),
    bootstrap_test=Record(
        BootstrapTest,
        _OF_A_TEST,
        statistics="_statistics",
        facts="_facts",
        notes=("_notes", Each(FINDING, tuple)),
    ),
    entity_tests=Record(
        EntityTests, "name null stat df pval overview reason modulus", finding=("_finding", FINDING)
    ),
    table=TABLE,
    explanation=Text(Explanation),
)
