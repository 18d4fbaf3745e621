import contextlib
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dcpanel as dc

ROOT = Path(__file__).parent.parent
EXPECTED = ROOT / "tests" / "expected"
PAPER_FORMULA = (
    "r ~ L.r + ILQ + VLT"
    " + market(CMKT + CVLT + CSIZE + CMOM + SMKT + SVLT + BMKT + BVLT + GMKT + GVLT)"
    " | instruments(VLM, VLT, lags=5)"
)
IV = "y ~ L.y + x + w + market(m) | instruments(z, w, lags=2)"
ECM = "D.y ~ L.y + x + D.x"
KEYS = {"entity": "id", "time": "t"}
BANKS = (
    "NPL ~ L.NPL + INEFF + CAR + SIZE + BUFFER + PROFIT + QUALITY + LIQUIDITY | instruments("
    'INTEREST, CAR, SIZE, BUFFER, PROFIT, QUALITY, LIQUIDITY, lags=1, standardize="period")'
)

ignoring_warnings = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


def make_panel(entities=12, periods=40, seed=0, missing=0.0):
    """One factor in everything; x is endogenous, z its instrument, m common to all."""
    rng = np.random.default_rng(seed)
    factor, market = rng.normal(size=(2, periods))

    def series():
        return rng.normal(1, 0.3, (entities, 1)) * factor + rng.normal(size=(entities, periods))

    z, w, error = series(), series(), series()
    x = 2 * z + 0.5 * error
    frame = pd.DataFrame(
        {
            "id": np.repeat(np.arange(entities), periods),
            "t": np.tile(np.arange(periods), entities) + 1,
            "y": (x - w + market + error + rng.normal(size=(entities, 1))).ravel(),
            "x": x.ravel(),
            "w": w.ravel(),
            "z": z.ravel(),
            "m": np.tile(market, entities),
            "g": np.repeat(np.arange(entities) % 2, periods),
            "kind": rng.choice(["a", "b", "c"], entities * periods),
        }
    )
    return frame[rng.random(len(frame)) >= missing].reset_index(drop=True)


def noise_panel(entities, times, seed=0):
    """y = x + 0.1 e, where x, w and e are independent noise."""
    rng = np.random.default_rng(seed)
    times = np.arange(times) if isinstance(times, int) else times
    data = pd.MultiIndex.from_product([range(entities), times], names=["id", "t"]).to_frame(False)
    data = data.assign(**{name: rng.normal(size=len(data)) for name in "xwe"})
    return data.assign(y=data.x + 0.1 * data.e)


def long(**series):
    """Arrays (entities, periods) as a long frame. Later ones may be common to all entities."""
    shape = next(iter(series.values())).shape
    keys = pd.MultiIndex.from_product(map(range, shape), names=["id", "t"]).to_frame(index=False)
    return keys.assign(**{name: np.broadcast_to(v, shape).ravel() for name, v in series.items()})


def dynamic(rng, entities, periods, rho=0.5, loading=0.0, effects=1.0, walk=False):
    x, y = rng.normal(size=(2, entities, periods + 31))
    x = x.cumsum(axis=1) if walk else x
    y += (1 - rho) * effects * x + rng.normal(loading, loading / 2, (entities, 1)) * rng.normal(
        size=y.shape[1]
    )
    for t in range(1, y.shape[1]):
        y[:, t] += rho * y[:, t - 1]
    return long(y=y[:, 30:], x=x[:, 30:])


def plain(entities=30, periods=60):
    """y = x + 0.3 w + noise, beside an unrelated z."""
    x, w, z, e = np.random.default_rng(0).normal(size=(4, entities, periods))
    return long(y=x + 0.3 * w + e, x=x, w=w, z=z)


def error_correcting(seed=0, trend=0.0):
    """The long-run effect of x is 2 everywhere; speeds, impacts and trends are each entity's."""
    rng, parts, periods = np.random.default_rng(seed), [], 40
    for i in range(20):
        x, w, y = rng.normal(size=periods).cumsum(), rng.normal(size=periods), np.zeros(periods)
        y[0] = 2 * x[0]
        speed, impact = -rng.uniform(0.2, 0.6), 0.5 + 0.3 * rng.normal()
        level, slope = rng.normal(), trend * rng.normal()
        for t in range(1, periods):
            change = speed * (y[t - 1] - 2 * x[t]) + impact * (x[t] - x[t - 1])
            y[t] = y[t - 1] + level + slope * t + change + 0.5 * rng.normal()
        years = 1980 + np.arange(periods)
        parts.append(pd.DataFrame({"id": i, "t": years, "y": y, "x": x, "w": w}))
    return pd.concat(parts, ignore_index=True)


def ring(size=20):
    """Weights on two neighbours each, with rows that sum to one."""
    return pd.DataFrame((np.roll(np.eye(size), 1, 1) + np.roll(np.eye(size), -1, 1)) / 2)


def fit(formula, frame, **options):
    return dc.fit(formula, frame, entity="id", time="t", **options)


def as_published(formula, frame, **options):
    return fit(formula, frame, **{"preset": "paper", **options})


def lag(frame, name, order=1):
    """A lag by merging on the time value, which shares no code with the package."""
    later = frame[["id", "t", name]].assign(t=frame.t + order)
    return frame[["id", "t"]].merge(later, how="left")[name].to_numpy()


def ols(y, *regressors):
    """Slopes, then the intercept, on the complete rows."""
    data = np.column_stack([y, *regressors, np.ones(len(y))]).astype(float)
    data = data[np.isfinite(data).all(axis=1)]
    return np.linalg.lstsq(data[:, 1:], data[:, 0], rcond=None)[0]


def assert_size(pvalues, level):
    """The count of rejections is in the range that an exact test's is in 999 times in 1,000."""
    low, high = stats.binom.interval(0.999, len(pvalues), level)
    assert low <= np.sum(np.less_equal(pvalues, level)) <= high


def flat(text):
    """Text with its line breaks undone."""
    return " ".join(str(text).split())


def without_pixels():
    """A page's plots are built but not rendered, which is slow and which tests/report covers."""
    from matplotlib import pyplot  # which reads the real method as it is imported

    return mock.patch.object(pyplot.Figure, "savefig")


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.DcpanelWarning)
        yield
