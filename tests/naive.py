"""docs/method.md transcribed literally: loops, explicit projections and plain EM."""

import numpy as np
from helpers import lag


def residual(basis, values):
    return values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]


def em_factors(matrix, count):
    missing, filled = np.isnan(matrix), np.nan_to_num(matrix)
    for _ in range(5000):
        u, s, vt = np.linalg.svd(filled, full_matrices=False)
        common = u[:, :count] * s[:count] @ vt[:count]
        if np.abs(common - filled)[missing].max(initial=0) < 1e-11:
            break
        filled[missing] = common[missing]
    return u[:, :count]


def stage_one(frame, sets, second, count=1):
    """y ~ L.y + x + w + market(m). `sets` holds (instruments, factor sources), all with lags=1."""
    frame = frame.assign(**{f"{v}1": lag(frame, v) for v in "yxwzm"}).dropna()
    frame = frame.set_index(["id", "t"]).drop(columns="kind")
    frame = frame - frame.groupby("id").transform("mean")
    entities = {label: one.droplevel(0) for label, one in frame.groupby("id")}

    def partialled(one, names):
        return residual(one[["m"]].to_numpy(), one[names])

    def factors(names):
        parts = [partialled(one, names) for one in entities.values()]
        times = frame.index.unique("t").sort_values()
        vectors = em_factors(np.hstack([part.reindex(times) for part in parts]), count)
        return lambda one: vectors[times.get_indexer(one.index)]

    first = [
        ([v + k for v in names], factors([v + k for v in sources]))
        for names, sources in sets
        for k in ("", "1")
    ]
    last = factors(second) if second else lambda one: np.zeros((len(one), 0))
    params, errors = [], []
    for one in entities.values():
        parts = [residual(basis(one), partialled(one, names)) for names, basis in first]
        z = residual(last(one), np.hstack([*parts, one[["m", "m1"]]]))
        c = one[["y1", "x", "w", "m"]].to_numpy()
        weights = np.linalg.pinv(c - residual(z, c))
        params.append(weights @ one.y)
        u = residual(last(one), one.y.to_numpy() - c @ params[-1])
        errors.append(np.sqrt(weights**2 @ u**2))
    return np.array(params), np.array(errors)
