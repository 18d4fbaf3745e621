"""Hausman's test."""

import numpy as np
import pytest
from helpers import (
    ECM,
    as_published,
    error_correcting,
    fit,
    long,
    quietly,
)
from numpy.testing import assert_allclose

import dcpanel as dc


@pytest.mark.parametrize(
    ("n", "spread", "draws", "low", "high"), [(30, 0.0, 60, 0.0, 0.12), (90, 1.0, 15, 0.7, 1.0)]
)
@pytest.mark.simulation
def test_hausman_size_and_power(n, spread, draws, low, high):
    rejected = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        rho = rng.uniform(0.2, 0.8, n)
        # Under the alternative, the entities that adjust fast have a larger long run.
        x, y = rng.normal(size=(2, n, 80))
        x = x.cumsum(axis=1)
        for t in range(1, 80):
            y[:, t] += rho * y[:, t - 1] + (1 - rho) * (1 + spread * (0.5 - rho)) * x[:, t]
        data = long(y=y[:, 10:], x=x[:, 10:])
        if spread:
            data["y"] += spread * (data.id < 30) * data.x
        with quietly():
            rejected.append(dc.hausman(fit(ECM, data), fit(ECM, data, estimator="pmg")).pval < 0.05)
    assert low <= np.mean(rejected) <= high


def test_hausman_by_hand(panel):
    iv, least_squares = (
        as_published(f"y ~ x{z}", panel, estimator="pooled") for z in (" | instruments(w)", "")
    )
    gap = (iv.params - least_squares.params)["x"]
    expected = gap**2 / (iv.std_errors**2 - least_squares.std_errors**2)["x"]
    assert dc.hausman(iv, least_squares).stat == pytest.approx(expected)
    assert "Swap" in dc.hausman(least_squares, iv).reason


@pytest.fixture(scope="module")
def fits():
    return {e: fit(ECM, error_correcting(), estimator=e) for e in ("mg", "pmg", "pooled")}


def test_a_long_run_meets_a_long_run_in_every_form(fits):
    mg, pmg = fits["mg"], fits["pmg"]
    own, common = mg.long_run(by_entity=True), pmg.long_run()
    expected = (own.params - common.params)["x"] ** 2 / (own.cov - common.cov).loc["x", "x"]
    in_levels = mg.update("y ~ L.y + x + L.x")
    for pair in [(mg, pmg), (mg, common), (own, pmg), (own, common), (in_levels, pmg)]:
        test = dc.hausman(*pair)
        assert (test.stat, test.df) == (pytest.approx(expected), 1)
    assert test.pval > 0.05  # the long run is common by construction
    assert_allclose(test.tidy().loc["x", ["consistent", "efficient"]], [own.params.x, pmg.params.x])
    assert f"{own.params.x:.3f}" in str(test)
    assert "Long-run effects compared" in str(test)
    against_pooled = dc.hausman(own, fits["pooled"]).tidy().efficient["x"]
    assert against_pooled == fits["pooled"].long_run().params["x"]
    with pytest.raises(dc.DcpanelError, match="same horizon"):
        dc.hausman(mg.mean_group()["All"], pmg)


def test_only_what_pmg_pools_is_compared():
    fits = [fit(ECM + " + D.w", error_correcting(), estimator=e) for e in ("mg", "pmg")]
    assert dc.hausman(*fits).tidy().index.tolist() == ["x"]


def test_different_outcomes_are_refused(panel):
    own = fit("y ~ x", panel)
    for formula, data, message in [
        ("w ~ x", panel, "different outcomes, y and w"),
        ("D.y ~ x", panel, "different outcomes, y and D.y"),
        ("y ~ x", panel.assign(y=100 * panel.y), "other values"),
    ]:
        with pytest.raises(dc.DcpanelError, match=message):
            dc.hausman(own, fit(formula, data, estimator="pooled"))
    renamed = fit("v ~ x", panel.assign(v=panel.y.astype("float32")), estimator="pooled")
    assert dc.hausman(own, renamed).tidy().index.tolist() == ["x"]


def test_different_samples_are_not_passed_over(panel):
    iv, least_squares = "y ~ x | instruments(w)", "y ~ x"
    early = as_published(iv, panel, estimator="pooled", subset="t <= 20")
    late = as_published(least_squares, panel, estimator="pooled", subset="t > 20")
    assert early.nobs == late.nobs
    with pytest.warns(dc.DcpanelWarning, match="needs one sample"):
        assert "different rows" in dc.hausman(early, late).reason
    with pytest.warns(dc.DcpanelWarning, match="rows that only the second has"):
        assert dc.hausman(early, late.update(subset=None)).stat >= 0


def test_a_swap_is_advised_only_where_it_works(panel):
    data = error_correcting(26).query("id < 8")
    mg, pmg = (as_published(ECM, data, estimator=e) for e in ("mg", "pmg"))
    for pair in ((mg, pmg), (mg, mg)):
        reason = dc.hausman(*pair).reason
        assert "not more precise" in reason
        assert "Swap" not in reason


def test_comparing_long_runs_runs_no_check(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 60)).cumsum(axis=1)
    data = long(y=x + rng.normal(size=x.shape), x=x)
    with quietly():
        own, pooled = fit(ECM, data), fit(ECM, data, estimator="pmg")
        with monkeypatch.context() as patch:
            patch.setattr("dcpanel.fitted.verdict_of", None)
            compared = dc.hausman(own, pooled).tidy()
    assert compared.consistent["x"] == pytest.approx(own.long_run(by_entity=True).params["x"])
    assert "short-panel bias" in pooled.check().tidy().check.tolist()
