"""Time a fit up to its printed table beside other packages, as medians of alternating turns.

python benchmarks/rivals.py [loop | textbook | event_study | plm]
"""

import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import linearmodels
import numpy as np
import pyfixest
from speed import in_turns
from tabulate import tabulate
from timed_inputs import FORMULA, KEYS, MARKET, make_panel

import dcpanel as dc
from dcpanel.pretests import variables as unit_root


def race(*works, turns=7):
    for work in works:
        work()  # for the imports and the compilers
    return in_turns([lambda work=work: work for work in works], turns)


def first_table(frame, formula=FORMULA, **options):
    """The checks run when a table is first shown, so this is what a user waits for."""
    res = dc.fit(formula, frame, **KEYS, **options)
    str(res)
    return res


def ready_made(frame, entities):
    """Each entity's outcome, 13 regressors and 22 other instruments: (N, T - 5, 36)."""

    def at(name, lag=0):
        values = frame[name].to_numpy().reshape(entities, -1)
        return values[:, 5 - lag : values.shape[1] - lag]

    regressors = [at("r", 1), at("ILQ"), at("VLT"), *map(at, MARKET)]
    instruments = [at(name, lag) for lag in range(6) for name in ("VLM", "VLT")]
    return np.stack([at("r"), *regressors, *instruments, *(at(m, 1) for m in MARKET)], axis=2)


def linearmodels_loop(data):
    return [
        linearmodels.IV2SLS(d[:, 0], d[:, 4:14], d[:, 1:4], d[:, 14:]).fit().std_errors
        for d in data
    ]


def loop():
    """The loop gets ready-made instruments and checks nothing. It runs on 40 entities at most."""
    for entities, periods in ((40, 156), (300, 250), (2000, 500)):
        times = []
        for seed in range(7):  # a doubt that a check has to clear would otherwise decide the time
            frame = make_panel(entities, periods, seed=seed)
            data = ready_made(frame, entities)[:40]
            times.append(
                race(partial(first_table, frame), partial(linearmodels_loop, data), turns=1)
            )
        ours, theirs = np.median(times, axis=0)
        yield (
            f"the paper's model, {entities:,} x {periods}",
            "linearmodels loop",
            ours,
            theirs * entities / 40,
        )


def by_pyfixest(frame, effects):
    res = pyfixest.feols(f"r ~ ILQ + VLT + VLM {effects}", frame, vcov={"CRV1": "asset"})
    with contextlib.redirect_stdout(io.StringIO()):
        res.summary()
    return res.coef()


def by_linearmodels(frame, model, **options):
    data = frame.set_index(["asset", "week"])
    if options.pop("by_county", False):
        options["other_effects"] = data.county
    res = model(data.r, data[["ILQ", "VLT", "VLM"]].assign(one=1.0), **options)
    res = res.fit(cov_type="clustered", cluster_entity=True)
    str(res.summary)
    return res.params


def textbook():
    within, periods = linearmodels.PanelOLS, {"time_effects": True}
    entities = {"entity_effects": True}
    models = {
        "ols": ("ols", "", {}, "", linearmodels.PooledOLS, {}),
        "ols, period effects": ("ols", "", periods, "| week", within, periods),
        "re": ("re", "", {}, None, linearmodels.RandomEffects, {}),
        "fe": ("fe", "", {}, "| asset", within, entities),
        "fe, period effects": ("fe", "", periods, "| asset + week", within, entities | periods),
        "fe, 1,000 categories": (
            "fe",
            " + C(county)",
            {},
            "| asset + county",
            within,
            entities | {"by_county": True},
        ),
    }
    for size in ((100, 150, "balanced"), (1000, 150, "staggered"), (20_000, 20, "gaps")):
        frame = make_panel(*size)
        for name, (estimator, terms, options, effects, model, its_options) in models.items():
            ours = partial(
                first_table, frame, f"r ~ ILQ + VLT + VLM{terms}", estimator=estimator, **options
            )
            rivals = {"linearmodels": partial(by_linearmodels, frame, model, **its_options)}
            if effects is not None:
                rivals["pyfixest"] = partial(by_pyfixest, frame, effects)
            for work in rivals.values():
                np.testing.assert_allclose(ours().params.ILQ, work().ILQ, rtol=1e-4)
            here, *times = race(ours, *rivals.values())
            for rival, theirs in zip(rivals, times, strict=True):
                yield "{}, {:,} x {}, {}".format(name, *size), rival, here, theirs


def event_study():
    frame = make_panel(2000, 30)
    start = frame.week.where(frame.law == 1).groupby(frame.asset).transform("min")
    frame["since"] = (frame.week - start).fillna(np.inf)

    def ours():
        return str(dc.event_study("r ~ 1", frame, treatment="law", factors=0, **KEYS))

    def theirs():
        stages = "~ 0 | asset + week", "~ i(since, ref=-1.0)"
        return str(pyfixest.did2s(frame, "r", *stages, "law", "asset").tidy())

    yield "event study, 2,000 x 30", "pyfixest's did2s", *race(ours, theirs)


def plm():
    frame, formula = (
        make_panel(500, 200)[["asset", "week", "r", "ILQ", "VLT", "VLM"]],
        "r ~ ILQ + VLT + VLM",
    )
    if not shutil.which("Rscript"):
        print("Skipping plm: R is not installed (Debian: r-cran-plm).", file=sys.stderr)
        return

    def slope(estimator):
        return dc.fit(
            formula, frame, entity="asset", time="week", estimator=estimator, preset="paper"
        ).params.ILQ

    def cips():
        unit_root.null_distribution.cache_clear()  # a first call must simulate the p-value
        return dc.cips_test(frame, "r", entity="asset", time="week").stat

    cases = {
        "mg": (f"coef(pmg({formula}, d, model='mg'))[['ILQ']]", lambda: slope("mg")),
        "cce": (f"coef(pmg({formula}, d, model='cmg'))[['ILQ']]", lambda: slope("cce")),
        "ccep": (f"coef(pcce({formula}, d, model='p'))[['ILQ']]", lambda: slope("ccep")),
        "CIPS": ("cipstest(pdata.frame(d)$r, lags=1, type='drift')$statistic", cips),
    }
    for name, (call, ours) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(Path(folder, "panel.csv"), index=False)
            # plm's table of p-values ends at N = 200, so its CIPS stops just before printing.
            script = (
                f"library(plm); d <- read.csv('panel.csv'); f <- function() {call};"
                "g <- function() v <<- tryCatch(suppressWarnings(f()), error=function(e) NaN);"
                "cat(median(replicate(5, system.time(g())[['elapsed']])), sprintf('%.12g', v))"
            )
            output = subprocess.check_output(["Rscript", "-e", script], cwd=folder, text=True)
        seconds, value = map(float, output.split())
        if name != "CIPS":
            np.testing.assert_allclose(ours(), value, rtol=1e-8)
        yield f"{name}, 500 x 200", "plm", race(ours)[0], seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [
        [case, rival, ours, theirs, theirs / ours]
        for part in sys.argv[1:] or ["loop", "textbook", "event_study", "plm"]
        for case, rival, ours, theirs in globals()[part]()
    ]
    headers = ["Case", "Rival", "Seconds here", "Its seconds", "Times as fast"]
    print(tabulate(sorted(rows, key=lambda row: row[-1]), headers, "github", floatfmt=".3g"))
