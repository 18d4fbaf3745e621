"""Pooled Mean Group."""

import numpy as np
import pandas as pd
import pytest
from helpers import ECM, dynamic, error_correcting, fit
from numpy.testing import assert_allclose
from scipy import optimize

import dcpanel as dc
from dcpanel.estimators import pooled_mean_group


def test_pmg_says_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(pooled_mean_group, "_MOST_STEPS", 1)
    with pytest.raises(dc.DcpanelError, match="did not converge"):
        fit(ECM, dynamic(np.random.default_rng(0), 10, 40, walk=True), estimator="pmg")


def pmg(formula, data, **options):
    return fit(formula, data, estimator="pmg", **options)


def concentrated(data, long_run, short_run):
    """Where the likelihood peaks, by scipy and one regression per entity."""
    data = data.assign(dy=data.groupby("id").y.diff(), dx=data.groupby("id").x.diff()).dropna()
    entities = [
        [own[names].to_numpy() for names in ("y", "dy", long_run, short_run)]
        for _, own in data.groupby("id")
    ]

    def loss(theta):
        total = 0.0
        for y, dy, levels, others in entities:
            regressors = np.column_stack([y - dy - levels @ theta, others, np.ones(len(y))])
            total += len(y) / 2 * np.log(np.linalg.lstsq(regressors, dy, rcond=None)[1][0])
        return total

    start = np.r_[2.0, np.zeros(len(long_run) - 1)]
    return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-6}).x


def test_each_entity_keeps_its_own_market_trend():
    data = error_correcting(trend=0.1)
    res = pmg(ECM + " + market(t)", data)
    assert res.params["x"] == pytest.approx(concentrated(data, ["x"], ["dx", "t"])[0], abs=1e-4)
    assert res.entity_params["t"].nunique() == 20


def test_the_long_run_can_be_stated(tmp_path):
    data = error_correcting(trend=0.01)
    formula = ECM + " + w + market(t)"
    res = pmg(formula, data, long_run_terms="x + t")
    assert_allclose(res.params[["x", "t"]], concentrated(data, ["x", "t"], ["dx", "w"]), atol=1e-4)
    assert res.entity_params.nunique()[["x", "t", "w"]].tolist() == [1, 1, 20]
    for terms in (["t", "x"], "L1.y + I(x) + t"):
        assert_allclose(pmg(formula, data, long_run_terms=terms).params, res.params)
    assert_allclose(dc.load(res.save(tmp_path / "a")).update(data=data).params, res.params)
    assert res.long_run().params["w"] == pytest.approx(-res.params["w"] / res.params["L.y"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("xx", "not a regressor. Did you mean 'x'"),
        ("L.y", "needs a regressor"),
        ("LD.y", "short run"),
    ],
)
def test_a_long_run_that_the_model_cannot_have_is_refused(terms, message):
    with pytest.raises(dc.DcpanelError, match=message):
        pmg(ECM + " + LD.y", error_correcting(), long_run_terms=terms)


@pytest.mark.parametrize(
    "change", ["dx", "winsorize(D.x, 0.001)", "I(x - L.x)", "I(100 * dx)", "log(X / L.X)"]
)
def test_a_disguised_change_is_not_taken_for_a_level(change):
    data = error_correcting().assign(dx=lambda d: d.groupby("id").x.diff(), X=lambda d: np.exp(d.x))
    right, res = pmg(ECM, data), pmg(f"D.y ~ L.y + x + {change}", data)
    assert res.params["x"] == pytest.approx(right.params["x"], abs=1e-3)
    assert res.entity_params[change].nunique() == 20


def test_growth_rates_can_be_written_with_operators():
    data = error_correcting()
    data[["Y", "X"]] = data.groupby("id")[["y", "x"]].cumsum()
    right = pmg(ECM, data, subset="t >= 1982").params["x"]
    assert pmg("D2.Y ~ LD.Y + D.X + D2.X", data).long_run().params["D.X"] == pytest.approx(right)
    with pytest.warns(dc.DcpanelWarning, match=r'long_run_terms="w \+ D.X"'):
        pmg("D2.Y ~ LD.Y + D.X + D2.X + w", data)


@pytest.mark.parametrize(
    "outcome", [lambda d: 1.1, lambda d: 0.1 * d.t, lambda d: 2 * d.x + 0.9 ** (d.t - 1980)]
)
def test_an_entity_that_stops_it_from_converging_is_named(outcome):
    data = error_correcting().assign(id=lambda d: "unit" + d.id.astype(str))
    data["y"] = data.y.mask(data.id == "unit3", outcome(data))
    with pytest.raises(dc.DcpanelError, match="in unit3 the outcome"):
        pmg(ECM, data)
    assert pmg(ECM, data, subset="id != 'unit3'").params["x"] == pytest.approx(2, abs=0.1)


def test_an_entity_that_decides_the_long_run_is_named():
    data = error_correcting()
    data["y"] = data.y.mask(data.id == 3, 2 * data.x + 0.9 ** (data.t - 1980) + 1e-4 * data.w)
    with pytest.warns(dc.DcpanelWarning, match="3 supplies 100% of the information"):
        pmg(ECM, data)


def test_a_trending_level_is_not_taken_for_a_change():
    data = error_correcting().assign(size=lambda d: 50 + 0.1 * d.t + 0.01 * d.w.cumsum())
    assert pmg(ECM + " + size", data).entity_params["size"].nunique() == 1
    assert pmg(ECM + " + t", data).entity_params["t"].nunique() == 1


def test_the_highest_peak_is_found_and_a_rival_is_named(reference):
    """A grid search over the concentrated likelihood finds peaks at -2.722 and -0.140."""
    data = pd.read_stata(reference / "peers" / "data_imf.dta")
    with pytest.warns(dc.DcpanelWarning, match="second peak.*lk = -0.1"):
        res = dc.fit("D.ly ~ L.ly + lk", data, entity="wbcode", time="year", estimator="pmg")
    assert_allclose([res.params["lk"], res.loglik], [-2.722, 9717.23], atol=0.01)


def test_two_groups_with_their_own_long_runs_give_two_peaks():
    data = error_correcting().query("id < 10")
    both = pd.concat([data, data.assign(id=data.id + 10, x=-data.x)])
    with pytest.warns(dc.DcpanelWarning, match="second peak"):
        assert abs(pmg(ECM, both).params["x"]) == pytest.approx(2, abs=0.1)
