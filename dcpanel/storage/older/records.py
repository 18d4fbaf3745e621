"""One old record's fields, as the schema has them. The kinds are those of the old saved files.

Most records need only lose their fields' underscores, since the schema ignores keys that it lacks
and has defaults for those that came later. Only this module reads the words of old messages.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dcpanel.formula.parser import parse_formula
from dcpanel.formula.spec import Column, Name, Span, variables_in
from dcpanel.storage.schema import RESULT

Fields = dict[str, Any]

# The records that a user could hold, and their types in the schema.
RESULTS = {
    "stage 1": "fit",
    "first fit": "fit",
    "estimates": "estimates",
    "one entity": "entity",
    "long run by entity": "long_run",
    "group estimates": "groups",
    "shrunk exposures": "shrunk",
    "selection": "selection",
    "stage 2": "stage_2",
    "sensitivity": "sensitivity",
    "rolling": "rolling",
    "backtest": "backtest",
    "break test": "break_test",
    "study": "study",
    "test": "test",
    "hausman": "hausman",
    "bootstrap test": "bootstrap_test",
    "entity tests": "entity_tests",
    "table": "table",
}
_RENAMED = {"_problem": "model", "_estimation": "solution"}


def converted(kind: str, old: Fields, trusted: bool) -> Any:
    """Plain data, or for one of the `RESULTS` the result. The values are converted already."""
    public = {name: value for name, value in old.items() if not name.startswith("_")}
    # What a user attached must not take the place of a field that had an underscore.
    fields = public | {_RENAMED.get(n, n.lstrip("_")): v for n, v in old.items() if n not in public}
    if "problem" in fields:
        fields["model"] = fields.pop("problem")
    if kind in RESULTS and "findings" not in fields and kind != "table":
        fields["findings"] = [_caution(text) for text in fields.get("warned", ())]
    if kind.endswith(" selector"):
        return {"type": kind.removesuffix(" selector").replace(" ", "_"), **fields}
    fields = _CHANGES[kind](fields) if kind in _CHANGES else fields
    if kind not in RESULTS:
        return fields
    return RESULT.read({**fields, "type": RESULTS[kind], "attached": public}, trusted)


def _caution(fact: str, remedy: str = "") -> Fields:
    return {"fact": fact, "remedy": remedy, "serious": True}


def _model(fields: Fields) -> Fields:
    formula, learned = fields["formula"], fields["learned"]
    text, spatial = formula["text"], learned.get("weights") is not None
    (outcome,) = formula["outcome"]
    # Up to 0.2.0 the outcome was read as terms, so that `ret - RF` was `ret`.
    if parse_formula(text, spatial).outcome.label.replace(" ", "") != outcome.replace(" ", ""):
        written = f"`{outcome}`" if outcome in learned.get("columns", ()) else outcome
        text = f"{written} ~ {Span.of(text, spatial).split('~')[1].text}"
    if "columns" not in learned:
        learned["columns"] = list(dict.fromkeys(_columns_of(text, learned["names"])))
    if (averages := fields["design"]["averages"]) is not None and "averaged" not in fields:
        names = [outcome, *list(fields["terms"])[: fields["design"]["own"]["values"].shape[1]]]
        fields["averaged"] = dict.fromkeys(names, averages["values"].shape[1] // len(names) - 1)
    return {
        **{"across_rows": {}, "weights": None, **learned, **fields},
        **{"formula": text, "spatial": spatial, "constants": learned["names"], "trusted": True},
    }


def _columns_of(formula: str, constants: Fields) -> Iterator[str]:
    """The first release did not list them. They are the names that stand for nothing else."""
    for variable in variables_in(parse_formula(formula).all_terms):
        if isinstance(variable, Column):
            yield variable.label
        for part in getattr(variable, "parts", ()):
            if isinstance(part, Name):
                name = part.text.rpartition(".")[0] if part.called else part.text
                if name.partition(".")[0] not in (*constants, "np", "contr", ""):
                    yield name


def _exposures(fields: Fields) -> Fields:
    """Their errors were widened until a normal 95% interval held, so all df are infinite."""
    scores, shared = np.nan_to_num(fields["scores"]), None
    if borrowed := fields.get("borrowed"):  # an event's scores were zero, and these stood for them
        slid = np.zeros((*scores.shape[:2], borrowed["scores"].shape[2]))
        slid[:, borrowed["places"]], scores[:, borrowed["places"]] = borrowed["scores"], 0.0
        scores = np.concatenate([scores, slid], axis=2)
    if scores.size:
        shared = {"scores": scores, "df": np.inf}
    df = np.full(fields["params"].shape, np.inf)
    return {**fields, "df": df, "shared": shared, "has_df": fields.get("is_corrected", False)}


def _solution(fields: Fields) -> Fields:
    fields["model"].setdefault("long_run", tuple(fields.get("long_run", ())))
    if fields.get("coefficient_cov") is not None:
        fields["exposures"] = {**fields["exposures"], "cov": fields["coefficient_cov"]}
    errors = {"df": np.full(len(fields["params"]), np.inf), "two_way": fields["frequencies"] > 0}
    # A fit knows its method better, and only it needs to.
    return {**fields, **errors, "method": {"estimator": "mg"}}


def _break_test(fields: Fields) -> Fields:
    df = np.full(fields["errors"].shape, np.inf)
    return {**fields, "df": df, "df_of_changes": df[:, 1:]}


def _method(estimator: str, options: Fields, solution: Fields) -> Fields:
    """The options as they were in force. The robust preset used to set them."""
    method = {
        "jackknife": False,
        **options,
        "estimator": estimator,
        "iv": "fuller" if solution.get("fuller") else "2sls",
    }
    return method | ({"vcov": "two_way"} if solution["frequencies"] else {})


def _fit(fields: Fields) -> Fields:
    """Up to 0.4.0, "paper" was the default, and went unsaid."""
    solution, options = fields["solution"], {"preset": "paper", **fields["options"]}
    if options.get("jackknife") is False:  # that was the default, and no choice
        del options["jackknife"]
    model, solution["method"] = solution["model"], _method(fields["estimator"], options, solution)
    if model["formula"] != Span.of(fields["formula"]).text:
        fitted = model["formula"].partition(" ~ ")[0].strip("`")
        caution = _caution(
            "An earlier version of dcpanel made this fit. It ignored the arithmetic in the "
            f"outcome, so these estimates are for {fitted} alone.",
            "Fit it again.",
        )
        if (note := f"{caution['fact']} {caution['remedy']}") not in fields["notes"]:
            fields["findings"].insert(0, caution)
            fields["notes"].insert(0, note)
    return {**fields, **fields["keys"], "options": options}


def _first_fit(fields: Fields) -> Fields:
    """The first release had a class for Mean Group fits, and one for pooled fits."""
    model, is_pooled = fields["model"], "rho" in fields
    options, calendar = {"preset": "paper", **model["options"]}, model["grid"]["calendar"]
    estimator = options.pop("estimator")
    solution = {
        **{name: fields[name] for name in ("model", "defactoring", "exposures", "coefficients")},
        **{name: fields[name] for name in ("resids", "means", "n_instruments", "frequencies")},
        **{name: fields[name].to_numpy() for name in ("params", "cov")},
    }
    solution = _solution(solution) | {"method": _method(estimator, options, solution)}
    if is_pooled:
        solution["statistics"] = {name: fields[name] for name in ("sigma_f", "sigma_e", "rho")}
        solution["fitted_factors"] = fields["error_factors"]
        solution |= {"common": list(model["terms"]), "j_stat": fields["j_stat"]}
    had_subset = any("outside subset" in note for note in fields["notes"])
    return {
        **fields,
        "solution": solution,
        "estimator": estimator,
        "options": options,
        "findings": [{"fact": n, "serious": n in fields["warned"]} for n in fields["notes"]],
        "entity": model["grid"]["entities"].name,
        "time": calendar["labels"].name,
        "freq": calendar["step"],
        "subset": {"type": "rows", "kept": None} if had_subset else None,
    }


def _estimates(fields: Fields) -> Fields:
    if "Estimator" in fields.get("settings", ()):
        fields["settings"] = {"Preset": "paper", **fields["settings"]}
    return fields


def _stage_2(fields: Fields) -> Fields:
    if fields.get("checked") is None:  # the first release had no checks
        fields["checked"] = []
        if fields["selected"] and not fields["frequencies"]:
            finding = {"fact": "Standard errors ignore errors shared across entities."}
            check = {"name": "shared errors", "status": "failed", "finding": finding}
            fields["checked"].append(check)
    return {"net_of_market": False, "own_proxies": None, **fields}


def _check(fields: Fields) -> Fields:
    if "status" not in fields:  # the ratio was also the verdict
        status = "passed" if fields.get("tested", True) else "not tested"
        fields["status"] = "failed" if fields["ratio"] > 1 else status
    return fields


def _variable(fields: Fields) -> str:
    return str(fields["label"])


_CHANGES: dict[str, Callable[[Fields], Any]] = {
    "data column": _variable,
    "shifted": _variable,
    "call": _variable,
    "term": lambda fields: tuple(fields["variables"]),
    "model": _model,
    "entity attributes": lambda fields: {**fields, "is_partial": bool(fields.get("unsaved"))},
    "chosen rows": lambda fields: {**fields, "type": "rows"},
    "number": lambda fields: {**fields, "type": "number"},
    "check": _check,
    "exposures": _exposures,
    "break test": _break_test,
    "stage 1 numbers": _solution,
    "stage 1": _fit,
    "first fit": _first_fit,
    "estimates": _estimates,
    "long run by entity": _estimates,
    "one entity": lambda fields: {"fuller": False, "jackknifed": False, **fields},
    "stage 2": _stage_2,
}
