import contextlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dcpanel as dc

ROOT = Path(__file__).parent.parent
EXPECTED = ROOT / "tests" / "expected"
PAPER_FORMULA = (
    "r ~ L.r + ILQ + VLT"
    " + market(CMKT + CVLT + CSIZE + CMOM + SMKT + SVLT + BMKT + BVLT + GMKT + GVLT)"
    " | instruments(VLM, VLT, lags=5)"
)
IV = "y ~ L.y + x + w + market(m) | instruments(z, w, lags=2)"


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


def fit(formula, frame, **options):
    return dc.fit(formula, frame, entity="id", time="t", **options)


def lag(frame, name, order=1):
    """A lag by merging on the time value, which shares no code with the package."""
    later = frame[["id", "t", name]].assign(t=frame.t + order)
    return frame[["id", "t"]].merge(later, how="left")[name].to_numpy()


def ols(y, *regressors):
    """Slopes, then the intercept, on the complete rows."""
    data = np.column_stack([y, *regressors, np.ones(len(y))]).astype(float)
    data = data[np.isfinite(data).all(axis=1)]
    return np.linalg.lstsq(data[:, 1:], data[:, 0], rcond=None)[0]


def flat(text):
    """Text with its line breaks undone."""
    return " ".join(str(text).split())


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.DcpanelWarning)
        yield
