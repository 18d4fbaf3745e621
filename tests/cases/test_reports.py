"""Faults that lie next to other packages' bug reports, and in real files. All data are made up."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest

import dcpanel as dc

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


def made_up(entities=40, periods=12, seed=0, first=2001):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "unit": np.repeat(np.arange(entities), periods),
            "t": np.tile(np.arange(first, first + periods), entities),
        }
    )
    trait = rng.normal(size=entities)[data.unit]
    data["x"] = rng.normal(size=len(data)) + 0.3 * trait
    data["y"] = trait + 0.5 * data.x + rng.normal(size=len(data))
    return data


def with_two_factors(entities, periods, seed):
    """The slope on x is 0.5, and x follows the factors."""
    rng = np.random.default_rng(1000 + seed)
    data = made_up(entities, periods, seed, first=0)
    common = (rng.normal(size=(entities, 2)) @ rng.normal(size=(2, periods))).ravel()
    return data.assign(x=data.x + 0.7 * common, y=data.y + 1.35 * common)


def fit(formula, data, estimator="fe", **options):
    return dc.fit(formula, data, entity="unit", time="t", estimator=estimator, **options)


def watched(call):
    """What the call gives, and the package's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(w.message) for w in caught if issubclass(w.category, dc.DcpanelWarning)]


def far_misses(panels):
    """The slopes that are over five standard errors from 0.5. One that has none claims nothing."""
    misses = []
    for data in panels:
        with contextlib.suppress(dc.DcpanelError):
            res, _ = watched(lambda data=data: fit("y ~ x", data, "ife"))
            if abs(res.params["x"] - 0.5) > 5 * res.std_errors["x"]:
                misses.append(round(float(res.params["x"]), 2))
    return misses


def test_ife_finds_the_factors_when_entities_enter_in_turn():
    panels = (with_two_factors(30, 40, seed) for seed in range(10))
    staggered = [data[(data.t - 0.7 * data.unit).between(0, 20)] for data in panels]
    assert far_misses(staggered) == []


def test_the_index_itself_has_only_market_risk():
    data = made_up(30, 40, first=0)
    data["m"] = np.random.default_rng(1).normal(size=40)[data.t]
    data["y"] = np.where(data.unit == 0, data.m, data.y + data.m)
    shares = fit("y ~ x + market(m)", data, "mg").shrink().variance_shares()
    assert shares.loc[0, "market"] == pytest.approx(1, abs=1e-4)


def test_a_standard_error_that_is_zero_by_construction_is_not_reported():
    data = made_up(100, 2).assign(group=lambda d: (d.unit < 50) * 1, late=lambda d: d.t - 2001)
    try:
        res = fit("y ~ late + group:late", data, cluster="group")
    except dc.DcpanelError:
        return
    assert not res.std_errors["group:late"] < 1e-6
