"""What cannot fit in memory is refused before it starts."""

import subprocess
import sys

import pytest

CAPPED = """
import resource, time, numpy as np, pandas as pd, dcpanel as dc
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
def frame(n, t, shift=0):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n * t, 2)), columns=["y", "x"])
    data["id"] = data.index // t
    return data.assign(t=data.index % t + shift * data.id, g=data.index * 7 % 1000)
product = lambda names: "(" + "*".join(names) + ")"
for formula, data, estimator in [
    ("y ~ " + product("abcdefghijkl") + ":" + product("mnopqrstuvwx"), frame(5, 5), "mg"),
    ("y ~ (" + product("abcdefg") + " + x)**3", frame(5, 5), "mg"),
    ("y ~ x + C(g)", frame(2000, 100), "pooled"),
    ("y ~ C(g):C(t)", frame(200, 100), "mg"),
    ("y ~ L(1/900).x", frame(400, 1000), "mg"),
    ("y ~ x", frame(1000, 20, 19), "mg"),
]:
    start = time.process_time()
    try:
        dc.fit(formula, data, entity="id", time="t", estimator=estimator)
    except dc.DcpanelError:
        print(time.process_time() - start < 5)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    assert (
        subprocess.check_output([sys.executable, "-c", CAPPED], text=True).split() == ["True"] * 6
    )
