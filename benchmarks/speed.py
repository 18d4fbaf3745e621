"""Time every public call up to its printed table, and print the worst gaps first.

python benchmarks/speed.py [--turns 5] [--memory] [pattern]

A gap is the largest of three ratios: the usual size's seconds to 2, and what ten times the entities
or the periods cost to 15 times that. `rivals.py` has the other packages. Times are CPU seconds.
"""

import argparse
import os
import re
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from matplotlib import pyplot
from timed_inputs import Inputs

import dcpanel as dc

SIZES = {"100 x 150": (100, 150), "entities x 10": (1000, 150), "periods x 10": (100, 1500)}
# The tests see to it that every public function and method is named here.
CALLS = """
fit()
fit(preset="paper")
fit(estimator="pooled")
fit(DYNAMIC, jackknife=True)
fit("r ~ L.r + ILQ | instruments(VLM, lags=2)", time_effects=True)
fit(STATIC)
fit(DYNAMIC)
fit(STATIC, "ols", time_effects=True)
fit(STATIC, "re", time_effects=True)
fit(STATIC, "fe", time_effects=True)
fit(DYNAMIC, "fe")
fit(STATIC + " + C(county)", "fe")
fit(STATIC + " + C(sector):C(week)", "fe")
fit("r ~ VLT + law", "fe", time_effects=True)
fit(STATIC, "fe", weights="people", cluster=["asset", "week"])
fit(STATIC, "fe", vcov="driscoll_kraay")
fit(STATIC, "ife")
fit(STATIC, "cce")
fit(DYNAMIC, "cce")
fit(DYNAMIC, "ccep")
fit(STATIC, "amg")
fit(ECM, "pmg")
fit(SPATIAL, "pooled", spatial_weights=ring)
dc.event_study("r ~ VLT", data, treatment="law", **KEYS)
dc.event_study("r ~ VLT", data, treatment="law", factors=0, **KEYS)
study.plot(), study.plot_counterfactual(0)
res.local_projections("VLT")
res.summary(), res.tidy(), res.conf_int(), res.check(), res.explain()
res.wald_test("CMKT = 1"), res.lincom("VLT - ILQ"), res.nlcom({"a": lambda b: b.VLT / b.ILQ})
res.long_run(), res.long_run(by_entity=True)
spatial.impacts()
res.mean_group("sector")
res.mean_group("pair")
res.mean_group("sector", average="robust")
groups.differences_table(), groups.long_run(), groups.plot()
res.entity(0), res.entity(0).to_linearmodels(), res.entity(0).plot_defactoring("VLM")
res.entity_table(), res.influence(), res.response_shares("VLT", "sector"), res.model_frame()
res.first_stage(), res.overid_test(), res.stability(), res.slope_test()
res.cd_test()
res.zero_test("VLT")
amg.process_table()
res.predict(data), res.predict_std_errors(data)
res.shrink("sector")
shrunk.variance_shares(), shrunk.plot_variance_shares()
res.update(iv="2sls")
res.sensitivity(lags=[3, 4], factors=[1, 2])
res.rolling(3 * fifth, fifth // 4)
res.backtest(4 * fifth, fifth // 8)
res.break_test()
fe.break_test(breaks=3)
res.economy_wide(proxies)
res.economy_wide(proxies, method="mtb")
res.economy_wide(proxies, method="pooled_lasso")
wide.bootstrap()
wide.near_duplicates(), wide.shapley_owen({"all": wide.selected}), wide.explain()
wide.plot_component(), wide.plot_path(), wide.plot_shapley()
dc.select_proxies(resids, proxies.loc[resids.index])
res.plot_exposures("VLT"), res.plot_eigenvalues()
res.report(folder / "report.html", by="sector")
res.to_latex(), res.to_html(), res.to_markdown(), res.summary().styled(digits=3).to_text()
res.summary().to_csv(folder / "a.csv"), res.summary().to_excel(folder / "a.xlsx")
res.to_docx(folder / "a.docx")
res.save(folder / "fit.dcp")
dc.load(saved)
dc.compare({"a": fe, "b": re}), dc.plot_coefficients({"a": fe}), dc.hausman(fe, re)
dc.cd_test(data, "r", **KEYS)
dc.cips_test(data, "price", **KEYS)
dc.variable_tests(data, ["price", "volume"], **KEYS)
dc.cointegration_test("price ~ volume", data, **KEYS)
dc.granger_test("r ~ VLT", data, **KEYS)
dc.describe_panel(data, **KEYS)
dc.read_table(file)
dc.to_long(returns)
dc.weekly_measures(prices)
dc.suspect_ticks(prices)
dc.align_market(daily, weeks), dc.average_by_period(daily)
dc.align_factors(daily.pct_change().dropna(), weeks, percent=False)
dc.monte_carlo(draws=20, grid={"r": 2, "phi": 1, "T": 25, "n": 25}, methods=["mtb"]).mcc_summary()
command("fit", file, FORMULA, "--entity=asset", "--time=week")
command("fit", file, FORMULA, "--entity=asset", "--time=week", "--proxies", proxy_file)
""".strip().splitlines()


def cpu_time():
    """With that of the commands that this process ran."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def printed(call, inputs):
    """A function that makes the `call` and prints its results. What it needs is made first."""
    code = compile(call, call, "eval")
    names = {name: getattr(inputs, name) for name in code.co_names if name in dir(inputs)}

    def work():
        results = eval(code, names)
        for each in results if isinstance(results, tuple) else [results]:
            str(each)
        for number in pyplot.get_fignums():
            pyplot.figure(number).canvas.draw()
        pyplot.close("all")

    return work


def seconds(work):
    start = cpu_time()
    work()
    return cpu_time() - start


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def in_turns(makers, turns=5, measure=seconds):
    """The medians. Taking turns gives every work the same spells of a busy machine."""
    return np.median([[measure(make()) for make in makers] for _ in range(turns)], axis=0)


def row(call, inputs, turns, measure):
    makers = [partial(printed, call, each) for each in inputs]
    makers[0]()()  # for the imports
    usual, *larger = in_turns(makers, turns, measure)
    growth = np.array(larger) / usual
    return [usual, *growth, max(usual / 2 * (measure is seconds), *growth / 15)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--memory", action="store_true", help="measure peak megabytes instead")
    parser.add_argument("--shapes", nargs="+", default=["balanced", "staggered"])
    given, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    pyplot.switch_backend("agg")
    for shape in given.shapes:
        inputs = [Inputs(*size, shape) for size in SIZES.values()]
        for call in filter(re.compile(given.pattern).search, CALLS):
            rows[call[:70], shape] = row(
                call, inputs, given.turns, megabytes if given.memory else seconds
            )
    table = pd.DataFrame(rows, [*SIZES, "gap"]).T.rename_axis(["call", "shape"]).reset_index()
    print(table.sort_values("gap", ascending=False).to_markdown(index=False, floatfmt=".3g"))
