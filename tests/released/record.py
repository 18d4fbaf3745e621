"""What a release offers and computes: python tests/released/record.py FOLDER

It uses only the names of the first release, so it runs on that code and on today's.
"""

import argparse
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import dcpanel as dc
from dcpanel.cli import main

IV = "r ~ L.r + ILQ + VLT + market(CMKT + CVLT) | instruments(VLM, VLT, lags=2)"
TERMS = "r ~ scale(VLT) + C(size) + poly(ILQ, 2) + D.log(VLM)"
STUDY = {"draws": 4, "grid": {"r": 2, "phi": 1, "T": 25, "n": 25}}


def panel():
    data = dc.datasets.simulated_panel().query("week < '2021-07'")
    return data.assign(size=np.resize(["small", "mid", "large", "mid", "small"], len(data)))


def results():
    def fit(formula, data=None, **options):
        data = panel() if data is None else data
        return dc.fit(formula, data, entity="asset", time="week", **options)

    res, proxies = fit(IV), dc.datasets.simulated_proxies()
    two_way = fit(IV, panel().drop(index=range(5, 70, 9)), vcov="two_way")
    monthly = res.resids.unstack("asset").resample("ME").mean().to_period("M")
    wide = res.economy_wide(proxies)
    return {
        "mg": res,
        "two-way with gaps": two_way,
        "terms": fit(TERMS, time_effects=True, subset="week > '2020-02-01'"),
        "pooled": fit(IV, estimator="pooled"),
        "pooled first stage": fit(IV, estimator="pooled", first_stage=True, error_factors=2),
        "cce": fit("r ~ ILQ + VLT + market(CMKT)", estimator="cce", cce_lags=1),
        "stage 2": wide,
        "stage 2, joint": two_way.economy_wide(proxies, method="joint", aggregate="median"),
        "groups": res.mean_group(["green", "stable"], tails=1),
        "medians": wide.mean_group("green", average="median"),
        "one group": two_way.mean_group("green")["green"],
        "lincom": res.lincom("VLT - ILQ"),
        "long run": two_way.long_run(),
        "entity": res.entity("BRELIX"),
        "selection": dc.select_proxies(monthly, proxies.loc[monthly.index], "joint"),
        "study": dc.monte_carlo(**STUDY),
        "table": dc.compare({"a": res, "b": two_way}),
        "test": res.wald_test("VLT = 1"),
        "entity tests": res.first_stage(),
    }


PROBES = {
    "params": lambda r: r.params,
    "std_errors": lambda r: r.std_errors,
    "entity_params": lambda r: r.entity_params,
    "entity_std_errors": lambda r: r.entity_std_errors,
    "sizes": lambda r: [r.nobs, r.n_entities],
    "resids": lambda r: r.resids,
    "defactored_resids": lambda r: r.defactored_resids,
    "factors": lambda r: r.factors,
    "predict": lambda r: r.predict(panel()),
    "predict_std_errors": lambda r: r.predict_std_errors(panel()).iloc[10:60],
    "mean_group": lambda r: r.mean_group("green").std_errors,
    "differences": lambda r: r.differences,
    "slope_test": lambda r: r.slope_test().stat,
    "first_stage": lambda r: r.first_stage().stat,
    "overid_test": lambda r: r.overid_test().stat,
    "stability": lambda r: r.stability().stat,
    "j_stat": lambda r: r.j_stat.stat,
    "rho": lambda r: [r.sigma_f, r.sigma_e, r.rho],
    "response_shares": lambda r: r.response_shares(["VLT", "CMKT"]),
    "economy_wide": lambda r: r.economy_wide(dc.datasets.simulated_proxies()).params,
    "to_linearmodels": lambda r: r.to_linearmodels().std_errors,
    "shapley": lambda r: r.shapley,
    "bootstrap": lambda r: r.bootstrap(5).frequency,
    "mcc_summary": lambda r: r.mcc_summary(),
    "tidy": lambda r: r.tidy().select_dtypes("number"),
    "stat": lambda r: r.stat,
}


def observe(result):
    """Up to 20 evenly spaced values of each probe that applies to `result`."""
    seen = {}
    for name, probe in PROBES.items():
        try:
            values = np.asarray(probe(result), dtype=float).ravel()
        except (AttributeError, dc.DcpanelError):
            continue
        seen[name] = [float(f"{v:.10g}") for v in values[:: max(1, -(-len(values) // 20))]]
    return seen


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is p.empty] for p in parameters]


def surface(examples):
    """Each public name, with the arguments of those that are functions."""
    names = {}
    for owner, holder in {"dc": dc, "dc.datasets": dc.datasets, **examples}.items():
        for name in getattr(holder, "__all__", dir(holder)):
            if not name.startswith("_"):
                is_function = inspect.isfunction(inspect.getattr_static(holder, name))
                names[f"{owner}: {name}"] = arguments(getattr(holder, name)) if is_function else []
    return names


def flags():
    """Each command's flags, with their choices."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        try:
            main([])
        except SystemExit:
            parser = parse.call_args[0][0]
    return {
        f"{command} {flag}": [str(choice) for choice in action.choices or ()]
        for command, sub in parser._subparsers._group_actions[0].choices.items()
        for action in sub._actions
        for flag in action.option_strings
    }


def write(path, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    folder, examples = Path(sys.argv[1]), results()
    pd.to_pickle({name: pickle.dumps(each) for name, each in examples.items()}, folder / "fresh")
    write(folder / "numbers.json", {name: observe(each) for name, each in examples.items()})
    # Once used, a result holds cached values too.
    pd.to_pickle({name: pickle.dumps(each) for name, each in examples.items()}, folder / "used")
    kinds = ("mg", "pooled", "stage 2", "groups", "lincom", "entity", "selection", "study")
    kinds += ("table", "test", "entity tests")
    write(folder / "surface.json", surface({name: examples[name] for name in kinds}))
    write(folder / "flags.json", flags())
    dc.monte_carlo(**STUDY, checkpoint=folder / "checkpoint.json")
