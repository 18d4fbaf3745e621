"""The data and fits that `speed.py` times its calls on."""

import subprocess
import sys
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import dcpanel as dc

MARKET = ["CMKT", "CVLT", "CSIZE", "CMOM", "SMKT", "SVLT", "BMKT", "BVLT", "GMKT", "GVLT"]
FORMULA = f"r ~ L.r + ILQ + VLT + market({' + '.join(MARKET)}) | instruments(VLM, VLT, lags=5)"
KEYS = {"entity": "asset", "time": "week"}


def make_panel(entities, periods, shape="balanced", seed=0):
    """One factor moves everything. The `shape` is "balanced", "staggered" or "gaps"."""
    rng = np.random.default_rng(seed)
    factor, market = rng.normal(size=periods), rng.normal(size=(len(MARKET), periods))

    def series():
        return rng.normal(1, 0.5, (entities, 1)) * factor + rng.normal(size=(entities, periods))

    own = {"VLM": series(), "VLT": series()}
    own["ILQ"] = own["VLM"] + series()
    own["r"] = own["ILQ"] + own["VLT"] + market.sum(axis=0) + series()
    own["price"] = (own["r"] - market.sum(axis=0)).cumsum(axis=1)
    own["volume"] = own["VLM"].cumsum(axis=1)
    asset, week = np.divmod(np.arange(entities * periods), periods)
    starts = rng.integers(periods // 2, periods, entities)
    frame = pd.DataFrame(
        {
            "asset": asset,
            "week": week,
            **{name: values.ravel() for name, values in own.items()},
            **{name: row[week] for name, row in zip(MARKET, market, strict=True)},
            "sector": asset % 5,
            "pair": asset // 2,
            "county": rng.integers(1000, size=len(asset)),
            "people": 1.0 + asset % 7,
            "law": 1 * (asset % 3 == 0) * (week >= starts[asset]),
        }
    )
    if shape == "gaps":
        return frame[rng.random(len(frame)) > 0.3]
    if shape == "staggered":  # a quarter are there from the start, and a quarter at the end
        entry, left = rng.integers(periods // 3, size=(2, entities))
        entry, left = np.array([entry, left]) * (rng.random((2, entities)) > 0.25)
        return frame[(week >= entry[asset]) & (week < periods - left[asset])]
    return frame


class Inputs:
    """Each name that a timed call may use. A result is made anew, so that nothing is cached."""

    dc, np, KEYS, FORMULA = dc, np, KEYS, FORMULA
    STATIC, DYNAMIC = "r ~ ILQ + VLT + VLM", "r ~ L.r + ILQ + VLT"
    ECM, SPATIAL = (
        "D.price ~ L.price + volume + D.volume",
        "r ~ W.r + VLT | instruments(VLT, spatial_lags=1)",
    )

    def __init__(self, entities, periods, shape="balanced"):
        self.size, self.data = (entities, periods), make_panel(entities, periods, shape)
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)

    def fit(self, formula=FORMULA, estimator="mg", **options):
        return dc.fit(formula, self.data, **KEYS, estimator=estimator, **options)

    def command(self, *words):
        line = [sys.executable, "-m", "dcpanel", *map(str, words)]
        return subprocess.run(line, check=True, capture_output=True).stdout

    def _shown(self, *model, **options):
        res = self.fit(*model, **options)
        str(res)
        return res

    res = property(lambda self: self._shown())
    fe = property(lambda self: self._shown(self.STATIC, "fe"))
    re = property(lambda self: self._shown(self.STATIC, "re"))
    amg = property(lambda self: self._shown(self.STATIC, "amg"))
    spatial = property(lambda self: self._shown(self.SPATIAL, "pooled", spatial_weights=self.ring))
    wide = property(lambda self: self.res.economy_wide(self.proxies))
    groups = property(lambda self: self.res.mean_group("sector"))
    shrunk = property(lambda self: self.res.shrink())
    study = property(lambda self: dc.event_study("r ~ 1", self.data, treatment="law", **KEYS))
    saved = property(lambda self: self.res.save(self.folder / "saved.dcp"))
    fifth = property(lambda self: self.size[1] // 5)

    @cached_property
    def ring(self):
        n = self.size[0]
        return sparse.diags([0.5] * 4, [1, -1, n - 1, 1 - n], (n, n)).tocsr()

    @cached_property
    def resids(self):
        return self.res.resids.unstack(0)

    @cached_property
    def proxies(self):
        """35 candidates, of which two are noisy copies of the factor."""
        factor = np.random.default_rng(0).normal(size=(self.size[1], 1))
        values = np.random.default_rng(1).normal(size=(self.size[1], 35))
        values[:, :2] += factor
        return pd.DataFrame(values).add_prefix("p").rename_axis("week")

    @cached_property
    def file(self):
        self.data.to_csv(self.folder / "panel.csv", index=False, float_format="%.6g")
        return self.folder / "panel.csv"

    @cached_property
    def proxy_file(self):
        self.proxies.to_csv(self.folder / "proxies.csv")
        return self.folder / "proxies.csv"

    @cached_property
    def weeks(self):
        return pd.date_range("1990-01-08", periods=self.size[1], freq="W-MON")

    @cached_property
    def daily(self):
        """Ten series of daily prices."""
        days = pd.date_range("1990-01-01", self.weeks[-1], name="date")
        changes = np.random.default_rng(2).normal(0, 0.01, (len(days), 10))
        return pd.DataFrame(np.exp(changes.cumsum(axis=0)), days).add_prefix("s")

    @cached_property
    def returns(self):
        return self.data.assign(
            date=self.weeks[self.data.week], asset="a" + self.data.asset.astype(str)
        ).pivot(index="date", columns="asset", values="r")

    @cached_property
    def prices(self):
        rng, days, parts = np.random.default_rng(3), self.daily.index, []
        for asset in range(self.size[0]):
            close = np.exp(rng.normal(0, 0.02, len(days)).cumsum())
            bars = {"open": close, "high": 1.02 * close, "low": 0.98 * close, "close": close}
            parts.append(pd.DataFrame({"asset": asset, "date": days, **bars, "volume": 1e6}))
        return pd.concat(parts, ignore_index=True)
