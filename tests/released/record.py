"""What a release stores and computes: python tests/released/record.py COMMIT FOLDER

For each release it uses only that release's names, so it runs on that code and on today's.
"""

import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dcpanel as dc

IV = "r ~ L.r + ILQ + VLT + market(CMKT + CVLT) | instruments(VLM, VLT, lags=2)"
TERMS = "r ~ scale(VLT) + C(size) + poly(ILQ, 2) + D.log(VLM)"
STATIC = "r ~ VLT + ILQ + market(CMKT)"
ECM = "D.r ~ L.r + VLT + D.VLT"
SPATIAL = "r ~ L.r + W.r + VLT + W.VLT | instruments(VLT, ILQ, lags=1, spatial_lags=1)"
STUDY = {"draws": 4, "grid": {"r": 2, "phi": 1, "T": 25, "n": 25}}


def panel():
    data = dc.datasets.simulated_panel().query("week < '2021-07'")
    return data.assign(size=np.resize(["small", "mid", "large", "mid", "small"], len(data)))


def fit(formula, data=None, **options):
    data = panel() if data is None else data
    if "preset" in inspect.signature(dc.fit).parameters:  # the first release had none
        options = {"preset": "paper", **options}
    return dc.fit(formula, data, entity="asset", time="week", **options)


def stage_two(res, **options):
    """The preset's selector was "joint" when its numbers were recorded."""
    if "= robust" in str(res):
        options["method"] = "joint"
    return res.economy_wide(dc.datasets.simulated_proxies(), **options)


def first_results():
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


def few_rows():
    """For the results whose saved files are kept."""
    return panel().query("week < '2020-12' and asset < 'G'")


def second_results():
    data = few_rows()
    size = data.asset.nunique()
    ring = (np.roll(np.eye(size), 1, 1) + np.roll(np.eye(size), -1, 1)) / 2
    robust, dynamic = fit(IV, data, preset="robust"), fit(ECM, data)
    pmg = fit(ECM, data, estimator="pmg")
    return {
        "robust": robust,
        "robust stage 2": stage_two(robust, forced="sentiment_2"),
        "robust means": robust.mean_group("green", average="robust"),
        "pooled two-way": fit(STATIC, data, estimator="pooled", vcov="two_way"),
        "ccep": fit(STATIC, data, estimator="ccep"),
        "amg": fit("r ~ VLT + ILQ", data, estimator="amg"),
        "pmg": pmg,
        "pmg long run": pmg.long_run(),
        "jackknife": fit("r ~ L.r + VLT", data, estimator="cce", jackknife=True, cce_lags=1),
        "spatial": fit(SPATIAL, data, spatial_weights=ring),
        "mask": fit("r ~ winsorize(VLT) + size", data, subset=data.ILQ > 5, time_effects="demean"),
        "long run by entity": dynamic.long_run(by_entity=True),
        "sensitivity": robust.sensitivity(lags=[1, 99], estimator=["cce"]),
        "rolling": dynamic.rolling(30, 8),
        "hausman": dc.hausman(dynamic, pmg),
        "cd": dc.cd_test(data, "D.VLT", entity="asset", time="week"),
        "cips": dc.cips_test(data, "VLT", entity="asset", time="week"),
        "checks": robust.check(),
        "no entity tests": dynamic.first_stage(),
    }


def third_results():
    data, keys = few_rows(), {"entity": "asset", "time": "week"}
    proxies = dc.datasets.simulated_proxies()
    robust, dynamic = fit(IV, data, preset="robust"), fit(ECM, data)
    paper, pmg = fit(IV, data), fit(ECM, data, estimator="pmg", long_run_terms="VLT")
    amg = fit("r ~ VLT + ILQ", data, estimator="amg", common_process="subtract")
    cce = fit("r ~ L.r + VLT", data, estimator="cce", cce_lags={"r": 2}, jackknife=True)
    return {
        "fe": fit("100 * r ~ VLT + green + C(size)", data, estimator="fe", time_effects=True),
        "robust fe": fit(STATIC, data, estimator="fe", preset="robust"),
        "robust ccep": fit(STATIC, data, estimator="ccep", preset="robust"),
        "robust with gaps": fit(IV, data.drop(index=data.index[5:70:9]), preset="robust"),
        "stated long run": pmg,
        "lags by variable": cce,
        "combined": robust.economy_wide(proxies, forced="sentiment_2"),
        "failed stage 2": paper.economy_wide(proxies),
        "failed groups": paper.mean_group("green"),
        "failed long run": paper.long_run(),
        "robust entity": robust.entity("BRELIX"),
        "cointegration": dc.cointegration_test("r ~ VLT", data, **keys, draws=19),
        "granger": dc.granger_test("r ~ VLT", data, **keys, draws=19),
        "variable tests": dc.variable_tests(data, ["VLT"], **keys),
        "described": dc.describe_panel(data, ["D.VLT"], **keys, as_table=True),
        "long-run hausman": dc.hausman(dynamic, pmg),
        "long-run table": dc.compare({"mg": dynamic, "pmg": pmg}, horizon="long"),
        "entity table": robust.entity_table(),
        "process table": amg.process_table(),
        "explanation": robust.explain(),
    }


def fourth_results():
    data, proxies = few_rows(), dc.datasets.simulated_proxies()
    data = data.assign(sector=data.asset.str[0], crash=1.0 * (data.week == data.week.iloc[20]))
    short = panel().query("week < '2020-02-15'")
    robust, static = fit(IV, data, preset="robust"), fit(STATIC, data)
    wide = robust.economy_wide(proxies, forced="sentiment_2")
    cuts = {"low": float(data.VLT.median()), "unused": 7}  # noqa: F841, the formula reads it
    keys = {"entity": "asset", "time": "week", "preset": "paper"}
    return {
        "ols": fit(STATIC, data, estimator="ols", vcov="classical"),
        "re": fit("r ~ VLT + green", panel(), estimator="re", subset="week < '2020-03'"),
        "clustered": fit("r ~ VLT + C(asset):CMKT", data, estimator="fe", cluster="sector"),
        "ife": fit(STATIC, data, estimator="ife", error_factors=1),
        "robust short": fit("r ~ VLT", short, estimator="fe", preset="robust"),
        "event": fit("r ~ VLT + market(CMKT + crash)", data, preset="robust"),
        "constant": dc.fit("r ~ I(VLT > cuts['low']) + np.log(VLM)", data, **keys),
        "shrunk": robust.shrink("green"),
        "shrunk stage 2": wide.shrink(),
        "lasso": static.economy_wide(proxies.iloc[:, :4], method="pooled_lasso", folds=3),
        "backtest": static.backtest(30, 9),
        "break": static.break_test("VLT"),
        "expanding": static.rolling(30, 9, expanding=True),
    }


# Each release's examples.
RELEASES = {
    "90170e6": first_results,
    "ca8bae2": lambda: {**second_results(), **first_results()},
    "b715299": lambda: {**third_results(), **RELEASES["ca8bae2"]()},
    "6cd0dcd": lambda: {**fourth_results(), **RELEASES["b715299"]()},
}

EARLY_PROBES = {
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
    "economy_wide": lambda r: stage_two(r).params,
    "to_linearmodels": lambda r: r.to_linearmodels().std_errors,
    "shapley": lambda r: r.shapley,
    "bootstrap": lambda r: r.bootstrap(5).frequency,
    "mcc_summary": lambda r: r.mcc_summary(),
    "tidy": lambda r: r.tidy().select_dtypes("number"),
    "stat": lambda r: r.stat,
    "pval": lambda r: r.pval,
    "fit": lambda r: [r.rsquared, r.rmse],
    "cd_test": lambda r: r.cd_test().stat,
    "loglik": lambda r: r.loglik,
    "long_run": lambda r: r.long_run().tidy(),
    "impacts": lambda r: r.impacts().tidy(),
    "short impacts": lambda r: r.impacts("short").tidy(),
}
# The first two releases cannot run the rest.
PROBES = {
    **EARLY_PROBES,
    "loadings": lambda r: r.loadings,
    "explained": lambda r: r.explained,
    "zero_test": lambda r: [(test := r.zero_test(r.params.index[0])).stat, test.pval],
    "model_frame": lambda r: r.model_frame(),
    "weighted cd": lambda r: r.cd_test(kind="weighted").stat,
    "failed checks": lambda r: (~r.check().tidy().passed).sum(),
}


def _without_df(values):
    """No release had that column beside its estimates."""
    if {"std_error", "df"} <= set(getattr(values, "columns", ())):
        values = values.drop(columns="df")
    return np.asarray(values, dtype=float).ravel()


def observe(result, probes):
    """Up to 20 evenly spaced values of each of the `probes` that applies to `result`."""
    seen = {}
    for name in probes:
        try:
            values = _without_df(PROBES[name](result))
        except (AttributeError, dc.DcpanelError):
            continue
        seen[name] = [float(f"{v:.10g}") for v in values[:: max(1, -(-len(values) // 20))]]
    return seen


def write(path, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def file_of(name):
    return name.replace(",", "").replace(" ", "_") + ".dcp"


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    examples, folder = RELEASES[sys.argv[1]](), Path(sys.argv[2])
    pd.to_pickle({name: pickle.dumps(each) for name, each in examples.items()}, folder / "fresh")
    probes = EARLY_PROBES if sys.argv[1] in ("90170e6", "ca8bae2") else PROBES
    write(folder / "numbers.json", {n: observe(each, probes) for n, each in examples.items()})
    # Once used, a result holds cached values too.
    pd.to_pickle({name: pickle.dumps(each) for name, each in examples.items()}, folder / "used")
    for name, each in examples.items():
        if hasattr(each, "save"):
            each.save(folder / file_of(name))
    dc.monte_carlo(**STUDY, checkpoint=folder / "checkpoint.json")
