"""Time `dc.read_table` beside `pandas.read_csv`: python benchmarks/reading.py

Times are the best of three runs. Memory is how far a new process's peak rises during the read.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

BYTES_A_ROW = 98
MEASURE = """
import re, time, pandas as pd, dcpanel as dc
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
before, times = peak(), []
for run in range(3):
    start = time.perf_counter()
    {call}
    times.append(time.perf_counter() - start)
    used = peak() - before if run == 0 else used
print(min(times), used)
"""


def make_panel(megabytes):
    rng, periods = np.random.default_rng(0), 500
    entities = int(megabytes * 1e6 / BYTES_A_ROW / periods)
    rows = entities * periods
    return pd.DataFrame(
        {
            "firm": np.repeat([f"F{k}" for k in range(entities)], periods),
            "week": np.tile(pd.date_range("2010-01-04", periods=periods, freq="7D"), entities),
            "staff": rng.integers(10_000, size=rows),
            **{f"x{k}": rng.normal(size=rows).round(6) for k in range(8)},
        }
    )


def measure(call):
    output = subprocess.check_output([sys.executable, "-c", MEASURE.format(call=call)])
    return np.array(output.split(), float)


def cases(folder):
    for megabytes in (20,) if sys.argv[1:] else (20, 200):
        frame, clean, local = make_panel(megabytes), folder / "clean.csv", folder / "local.csv"
        frame.to_csv(clean, index=False)
        with local.open("w") as file:
            file.write("Firms by week\n\n")
            frame.to_csv(file, index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
        size = f"{clean.stat().st_size / 1e6:.0f} MB"
        yield f"{size}, clean", clean, "parse_dates=['week']"
        joined = folder / "joined.csv"
        frame.iloc[: len(frame) // 2].to_csv(joined, index=False)
        frame.iloc[len(frame) // 2 :].to_csv(joined, index=False, mode="a")
        yield (
            f"{size}, with the header repeated",
            joined,
            f"skiprows=[{len(frame) // 2 + 1}], parse_dates=['week']",
        )
        yield (
            f"{size}, title, semicolons, commas, day first",
            local,
            "sep=';', decimal=',', skiprows=2, parse_dates=['week'], dayfirst=True",
        )


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, path, options in cases(Path(folder)):
            ours = measure(f"dc.read_table({str(path)!r})")
            theirs = measure(f"pd.read_csv({str(path)!r}, {options})")
            pairs = zip(ours, theirs, strict=True)
            rows.append([name, *(f"{a:.3g} / {b:.3g} = {a / b:.2f}" for a, b in pairs)])
    print(tabulate(rows, ["File", "Seconds, ours / pandas", "Peak MB, ours / pandas"], "github"))
