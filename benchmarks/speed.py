"""Time a fit and its first table against rivals: python benchmarks/speed.py [case ...]

Each time is the median of several runs, and starts from a DataFrame.
"""

import argparse
import compileall
import contextlib
import functools
import io
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
from linearmodels.iv import IV2SLS
from scipy import sparse, special
from statsmodels.regression.linear_model import OLS
from tabulate import tabulate

import dcpanel as dc
from dcpanel.pretests import variables as unit_root
from dcpanel.simulation.designs import selection_design
from dcpanel.stage2.selectors.base import Evidence, leading_components
from dcpanel.stage2.selectors.mtb import MTB

MARKET = ["CMKT", "CVLT", "CSIZE", "CMOM", "SMKT", "SVLT", "BMKT", "BVLT", "GMKT", "GVLT"]
FORMULA = f"r ~ L.r + ILQ + VLT + market({' + '.join(MARKET)}) | instruments(VLM, VLT, lags=5)"


def make_panel(entities, periods, unbalanced=False, seed=0):
    rng = np.random.default_rng(seed)
    factor, market = rng.normal(size=periods), rng.normal(size=(len(MARKET), periods))

    def series():
        return rng.normal(1, 0.5, (entities, 1)) * factor + rng.normal(size=(entities, periods))

    own = {"VLM": series(), "VLT": series()}
    own["ILQ"] = own["VLM"] + series()
    own["r"] = own["ILQ"] + own["VLT"] + market.sum(axis=0) + series()
    frame = pd.DataFrame(
        {
            "asset": np.repeat(np.arange(entities), periods),
            "week": np.tile(np.arange(periods), entities),
            **{name: values.ravel() for name, values in own.items()},
            **{name: np.tile(row, entities) for name, row in zip(MARKET, market, strict=True)},
        }
    )
    if not unbalanced:
        return frame
    # A quarter are there from the start; the rest enter during the first half.
    entry = rng.integers(periods // 2, size=entities) * (rng.random(entities) > 0.25)
    return frame[(frame.week >= entry[frame.asset]) & (rng.random(len(frame)) > 0.05)]


def fit(frame, formula=FORMULA, **options):
    return dc.fit(formula, frame, entity="asset", time="week", **options).entity_std_errors


def staggered_panel(entities, periods, seed=0):
    """Firms enter at random, and live T / 3 periods on average but at least 70."""
    frame, rng = make_panel(entities, periods, seed=seed), np.random.default_rng(seed + 1)
    lives = np.clip(rng.exponential(periods / 3, entities), 70, periods).astype(int)
    entry = rng.integers(periods - lives + 1)
    return frame[frame.week.between(entry[frame.asset], (entry + lives - 1)[frame.asset])]


def first_table(frame, formula=FORMULA, **options):
    """The checks run when a table is first shown, so this is what a user waits for."""
    return str(dc.fit(formula, frame, entity="asset", time="week", **options).summary())


def timed(work, runs=5, seconds=1.0):
    times, started = [], time.perf_counter()
    while len(times) < runs or time.perf_counter() - started < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return np.median(times)


def in_turns(works, rounds=7):
    """Taking turns gives all of the `works` the same spells of a busy machine."""
    return np.median([[timed(work, 1, 0.2) for work in works] for _ in range(rounds)], axis=0)


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def ready_made(frame, entities):
    """Each entity's outcome, 13 regressors and 22 other instruments: (N, T - 5, 36)."""

    def at(name, lag=0):
        values = frame[name].to_numpy().reshape(entities, -1)
        return values[:, 5 - lag : values.shape[1] - lag]

    regressors = [at("r", 1), at("ILQ"), at("VLT"), *map(at, MARKET)]
    instruments = [at(name, lag) for lag in range(6) for name in ("VLM", "VLT")]
    return np.stack([at("r"), *regressors, *instruments, *(at(m, 1) for m in MARKET)], axis=2)


def linearmodels_loop(data):
    return [IV2SLS(d[:, 0], d[:, 4:14], d[:, 1:4], d[:, 14:]).fit().std_errors for d in data]


def floor(data):
    """Only the entities' cross-product matrices and the six principal components."""
    entities, periods, _ = data.shape
    lags = [data[:, :, k : k + 2].swapaxes(1, 2).reshape(-1, periods) for k in range(14, 26, 2)]

    def work():
        data.swapaxes(1, 2) @ data
        for matrix in lags:
            np.linalg.eigh(matrix.T @ matrix if periods < 2 * entities else matrix @ matrix.T)

    return timed(work)


def against_loop():
    counts = "", ", factors=2", ", factors=4"
    for entities, periods in ((40, 156), (2000, 500)):
        frame, case = make_panel(entities, periods), f"{entities:,} x {periods}"
        data = ready_made(frame, entities)
        works = [
            *(functools.partial(fit, frame, FORMULA.replace("=5", f"=5{n}")) for n in counts),
            functools.partial(fit, frame, preset="paper"),
            functools.partial(first_table, frame),
            functools.partial(first_table, frame, preset="paper"),
        ]
        loop, ours, two, four, paper_fit, table, paper = in_turns(
            [functools.partial(linearmodels_loop, data[:40]), *works]
        )
        loop *= entities / 40
        yield f"{case}: linearmodels loop / first table", loop, table
        yield "The same, paper's preset", loop, paper
        yield f"{case}: linearmodels loop / fit", loop, ours
        yield "The same, two factors", loop, two
        yield "The same, four factors", loop, four
        yield f"{case}: fit / floor", ours, floor(data)
        yield f"{case}: fit, default / paper's preset", ours, paper_fit


def against_plm():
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
        yield f"500 x 200, {name}: plm / here", seconds, timed(ours)


def survey(people, gaps=0.3, waves=20, seed=0):
    """People in 50 sectors, with a share of the rows missing at random."""
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([range(people), range(waves)], names=["asset", "week"])
    frame = frame.to_frame(index=False)
    effects = rng.normal(size=people)[frame.asset]
    a, b, c, noise = effects + rng.normal(size=(4, len(frame)))
    frame = frame.assign(a=a, b=b, c=c, r=a - b + 0.5 * c + noise, sector=frame.asset % 50)
    return frame[rng.random(len(frame)) >= gaps]


def against_pyfixest():
    """Fixed effects on 50,000 people over 20 waves."""
    import pyfixest

    def ours(frame, terms, options):
        formula = f"r ~ a + b + c{terms}"
        return dc.fit(formula, frame, entity="asset", time="week", estimator="fe", **options)

    def table(*model):
        return str(ours(*model).summary())

    def theirs(frame, effects):
        res = pyfixest.feols(f"r ~ a + b + c | {effects}", frame, vcov={"CRV1": "asset"})
        with contextlib.redirect_stdout(io.StringIO()):
            res.summary()
        return res

    models = {
        "one-way": ("", {}, "asset"),
        "two-way": ("", {"time_effects": True}, "asset + week"),
        "sector by wave": (" + C(sector):C(week)", {}, "asset + sector^week"),
    }
    for shape, frame in (("with gaps", survey(50_000)), ("balanced", survey(50_000, 0))):
        for name, (terms, options, effects) in models.items():
            model = frame, terms, options
            slopes = theirs(frame, effects).coef()
            np.testing.assert_allclose(ours(*model).params[slopes.index], slopes, rtol=1e-6)
            works = [functools.partial(work, *model) for work in (ours, table)]
            fitted, shown, rival = in_turns([*works, functools.partial(theirs, frame, effects)])
            yield f"Survey {shape}, {name}: first table / pyfixest", shown, rival
            yield "The same: first table / fit", shown, fitted
    works = [functools.partial(table, survey(people), "", {}) for people in (50_000, 5000)]
    yield "Survey with gaps, 50,000 / 5,000 people: first table", *in_turns(works)
    yield "The same: peak MB", *(peak_memory(work) / 1e6 for work in works)


def refits():
    """A refit beside a fit to the same rows, which starts from a frame."""
    frame = make_panel(400, 600)
    res = dc.fit(FORMULA, frame, entity="asset", time="week")
    windows = functools.partial(res.rolling, 100, step=25)
    alone = functools.partial(fit, frame[frame.week < 105])
    rolled, fitted = in_turns([windows, alone])
    yield "400 x 600: one of rolling's 20 windows / a fit to its rows", rolled / 20, fitted


def large():
    frame = make_panel(10_000, 1_000)
    size, work = frame.memory_usage(deep=True).sum(), functools.partial(fit, frame)
    yield "10,000 x 1,000: peak GB / frame GB", peak_memory(work) / 1e9, size / 1e9
    yield "10,000 x 1,000: seconds / million rows", timed(work, runs=1), len(frame) / 1e6
    work = functools.partial(fit, frame.sample(frac=1, random_state=0, ignore_index=True))
    yield (
        "The same, rows shuffled: peak GB / frame GB",
        peak_memory(work) / 1e9,
        size / 1e9,
    )


def scaling():
    for small, big in (
        ((200, 500), (2000, 500)),
        ((200, 500), (200, 5000)),
        ((50, 2000), (50, 20_000)),
    ):
        runs = [functools.partial(first_table, make_panel(*shape)) for shape in (big, small)]
        case = "{:,} x {:,} / {:,} x {:,}".format(*big, *small)
        yield f"{case}: first table", *(timed(run, runs=3) for run in runs)
        yield f"{case}: peak MB", *(peak_memory(run) / 1e6 for run in runs)


def unbalanced():
    balanced, staggered = make_panel(2000, 500), staggered_panel(2000, 500)
    for preset in ("paper", "robust"):
        for name, work in (("fit", fit), ("first table", first_table)):
            runs = [functools.partial(work, each, preset=preset) for each in (staggered, balanced)]
            yield f"2,000 x 500, {preset}, {name}: staggered / balanced", *in_turns(runs)
    runs = [functools.partial(fit, frame) for frame in (make_panel(2000, 500, True), balanced)]
    yield "2,000 x 500, fit: with gaps / balanced", *in_turns(runs)
    frame = staggered_panel(8000, 500)
    seconds = timed(functools.partial(first_table, frame), runs=1)
    yield "8,000 x 500, staggered: first table / million rows", seconds, len(frame) / 1e6


def growth():
    """Ten times the input, where the cost once grew much faster."""

    def table(periods):
        return functools.partial(first_table, make_panel(10, periods))

    def pooled(entities):
        formula = "r ~ ILQ + market(CMKT) | instruments(VLM, lags=1)"
        return functools.partial(
            first_table, make_panel(entities, 50)[1:], formula, estimator="pooled"
        )

    def fitted(entities, periods=20, formula="r ~ ILQ", **options):
        frame = make_panel(entities, periods).astype({"asset": str})
        return dc.fit(formula, frame, entity="asset", time="week", **options)

    def spatial(entities):
        ring = sparse.diags([0.5] * 4, [1, -1, entities - 1, 1 - entities], (entities, entities))
        frame, formula = (
            make_panel(entities, 30),
            "r ~ W.r + VLT | instruments(VLT, spatial_lags=1)",
        )
        options = {"estimator": "pooled", "spatial_weights": ring.tocsr()}
        return dc.fit(formula, frame, entity="asset", time="week", **options).long_run

    def latex(rows):
        sums = {f"{k}": lambda b, k=k: k * b["ILQ"] for k in range(1, rows + 1)}
        return fitted(10).nlcom(sums).summary().to_latex

    yield (
        "10 x 60,000 / 10 x 6,000: peak MB",
        *(peak_memory(table(n)) / 1e6 for n in (60_000, 6000)),
    )
    for case, work, size in (
        ("10 x 60,000 / 10 x 6,000: first table", table, 6000),
        ("Pooled, one row missing, 20,000 / 2,000 entities", pooled, 2000),
        ("Spatial long_run(), 5,000 / 500 entities", spatial, 500),
        ("to_latex(), 2,000 / 200 rows", latex, 200),
    ):
        yield case, *(timed(work(n), runs=2, seconds=0.3) for n in (10 * size, size))
    with tempfile.TemporaryDirectory() as folder:
        fits = (fitted(2000, 200, subset=subset) for subset in (lambda f: f.week > 0, "week > 0"))
        saves = [functools.partial(res.save, Path(folder, "fit")) for res in fits]
        yield "save(), a mask / a condition as subset", *map(timed, saves)


def against_statsmodels():
    """PCA-MTB on 2,000 draws of the paper's design at N = T = 50, with 52 candidates."""
    rng = np.random.default_rng(0)
    draws = [selection_design(rng, 50, 50, 2, phi=1) for _ in range(2000)]

    def ours(resids, candidates):
        return MTB()(Evidence(resids, leading_components(resids, 1)[0], candidates)).chosen

    def loop(resids, candidates):
        component, chosen = np.linalg.svd(resids, full_matrices=False)[2][0], []
        while left := [k for k in range(len(candidates)) if k not in chosen]:
            designs = (np.c_[np.ones(50), candidates[[*chosen, k]].T] for k in left)
            t = np.abs([OLS(component, x).fit(cov_type="HC1").tvalues[-1] for x in designs])
            if t.max() <= -special.ndtri(0.025 / len(left) ** 0.5):
                break
            chosen.append(left[t.argmax()])
        return chosen

    times, choices = [], []
    for select in (loop, ours):
        start = time.perf_counter()
        choices.append([select(*draw) for draw in draws])
        times.append(time.perf_counter() - start)
    assert choices[0] == choices[1]
    yield "2,000 draws of PCA-MTB: statsmodels loop / here", *times


def importing():
    compileall.compile_dir(Path(dc.__file__).parent, quiet=1)  # as an installer does
    commands = [[sys.executable, "-c", f"import {m}"] for m in ("dcpanel", "pandas, formulaic")]
    times = [timed(functools.partial(subprocess.run, c, check=True), runs=10) for c in commands]
    yield "import dcpanel / import pandas, formulaic", *times


CASES = {
    f.__name__: f
    for f in (
        against_loop,
        against_plm,
        against_pyfixest,
        against_statsmodels,
        refits,
        large,
        scaling,
        unbalanced,
        growth,
        importing,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    rows = [
        [case, f"{top:.3g} / {bottom:.3g}", f"{top / bottom:.3g}"]
        for name in parser.parse_args().cases or CASES
        for case, top, bottom in CASES[name]()
    ]
    print(tabulate(rows, ["Case", "Measured", "Ratio"], "github", disable_numparse=True))
    versions = f"numpy {np.__version__}, scipy {scipy.__version__}, pandas {pd.__version__}"
    print(f"\n{os.cpu_count()} cores, Python {platform.python_version()}, {versions}")
