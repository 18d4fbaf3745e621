"""Shrunk exposures, against the formulas by hand and simulations with a known truth."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
import shrinkage as simulation
from helpers import fit, flat, ignoring_warnings, long
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.results.shrinkage.mixed_model import shrink
from dcpanel.results.shrinkage.noise import Noise

matplotlib.use("Agg")
from matplotlib import pyplot

pytestmark = ignoring_warnings


def panel(seed=0, n=40, t=120, strength=1.0):
    """The slopes on m rise with log(size). Those on x do not differ. A proxy drives the factor."""
    rng = np.random.default_rng(seed)
    m, proxy, rest = rng.normal(size=(3, t))
    size, x = np.exp(rng.normal(size=(n, 1))), rng.normal(size=(n, t))
    betas = 1 + 0.3 * np.log(size) + 0.2 * rng.normal(size=(n, 1))
    common = strength * rng.normal(1, 0.1, (n, 1)) * (proxy + rest) / np.sqrt(2)
    y = x + betas * m + common + rng.normal(size=(n, t))
    return long(y=y, x=x, m=m, proxy=proxy, size=size, odd=np.arange(n)[:, None] % 2), betas[:, 0]


@pytest.fixture(scope="module")
def res():
    return fit("y ~ x + market(m)", panel()[0], preset="robust")


def test_with_equal_noise_it_is_vasiceks_rule():
    estimates = np.random.default_rng(0).normal(2, 3, (400, 1))
    noise = Noise(np.full((400, 1, 1), 4.0), np.zeros((400, 1, 0)), np.ones(400))
    found = shrink(estimates, noise, np.ones((400, 1)))
    true = estimates.var(ddof=1) - 4
    assert found.variances[0] == pytest.approx(true, rel=0.005)
    weight = true / (true + 4)
    assert found.reliability[0] == pytest.approx(weight, rel=0.005)
    assert_allclose(found.params, weight * estimates + (1 - weight) * estimates.mean(), atol=0.02)
    assert found.cov[0, 0, 0] == pytest.approx(4 * weight, rel=0.02)


def test_it_is_the_mixed_model_of_restricted_likelihood():
    from scipy import linalg, optimize

    rng = np.random.default_rng(1)
    z = np.c_[np.ones(60), rng.normal(size=60)]
    own = rng.uniform(0.6, 1.4, (60, 1, 1)) * np.array([[1, -0.7], [-0.7, 1]])
    estimates = z @ [[1, 2], [0.5, 0]] + rng.normal(size=(60, 2)) * [3, 2]
    found = shrink(estimates, Noise(own, np.zeros((60, 2, 0)), np.ones(60)), z)
    regressors, b = np.vstack([np.kron(np.eye(2), row) for row in z]), estimates.ravel()

    def gls(variances):
        precision = np.linalg.inv(linalg.block_diag(*(own + np.diag(variances))))
        moments = regressors.T @ precision @ regressors
        slopes = np.linalg.solve(moments, regressors.T @ precision @ b)
        rest = b - regressors @ slopes
        logdets = np.linalg.slogdet(moments)[1] - np.linalg.slogdet(precision)[1]
        return logdets + rest @ precision @ rest, slopes, precision @ rest

    variances = optimize.minimize(lambda v: gls(v)[0], [5, 5], bounds=[(0.1, 50)] * 2).x
    _, slopes, pulls = gls(variances)
    assert_allclose(found.variances, variances, rtol=0.01)
    assert_allclose(found.determinants.ravel(), slopes, atol=1e-3)
    best = (regressors @ slopes).reshape(60, 2) + variances * pulls.reshape(60, 2)
    assert_allclose(found.params, best, atol=0.02)


@pytest.mark.parametrize("design", ["strong shared errors", "two clumps"])
@pytest.mark.simulation
def test_it_covers_and_finds_the_true_spread(design):
    draws = pd.concat([simulation.measure(simulation.DESIGNS[design], seed) for seed in range(20)])
    means = draws.groupby(level=0).mean()
    assert (means.coverage > 0.9).all()
    assert_allclose(means.true_sd[["x", "wide"]], means["actual sd"][["x", "wide"]], rtol=0.15)
    assert means.true_sd["L.y"] < means.observed_sd["L.y"] / 3
    assert (means["RMSE over own"] < 1).all()


def test_precise_entities_neither_decide_the_others_slopes_nor_lose_their_own():
    data, truth = simulation.draw(0, stable=0.15)
    shrunk = fit("y ~ L.y + x + market(wide + none) | instruments(z)", data).shrink()
    assert_allclose(shrunk.entity_params.none[:6], truth.none[:6], atol=0.02)
    assert shrunk.entity_params.none[6:].mean() > 0.25


def test_weak_instruments_bring_a_caution():
    formula = "y ~ L.y + x + market(wide + none) | instruments(z, lags=2)"
    weak, strong = (simulation.draw(0, n=200, pi=pi)[0] for pi in (0.3, 1))
    assert "lean towards least squares" in flat(fit(formula, weak, preset="robust").shrink())
    assert "lean towards" not in flat(fit(formula, strong, preset="robust").shrink())


def test_the_determinants(res):
    shrunk = res.shrink(by="odd + log(size)")
    rows = shrunk.determinants.loc["m"]
    assert list(rows.index) == ["Intercept", "odd", "log(size)"]
    assert 0 < rows.lower["log(size)"] < 0.3 < rows.upper["log(size)"]
    assert shrunk.heterogeneity.true_sd.m < res.shrink().heterogeneity.true_sd.m
    assert "How the exposures vary" in flat(shrunk)
    traits = panel()[0].groupby("id")[["odd", "size"]].first()
    for by in (traits.assign(size=np.log(traits["size"])), ["odd", np.log(traits["size"])[::-1]]):
        assert_allclose(res.shrink(by).determinants, shrunk.determinants)


def test_units_and_labels_play_no_part(res):
    data = panel()[0]
    other = fit("y ~ x + market(m)", data.assign(x=1e9 * data.x, id=-data.id), preset="robust")
    found = other.shrink("I(size * 1e12)").entity_params[::-1] * [1e9, 1, 1]
    assert_allclose(found, res.shrink("size").entity_params, rtol=1e-5, atol=1e-8)


def test_an_entity_without_an_estimate_gets_its_peers_and_is_marked():
    data = panel()[0]
    data.loc[data.id == 3, "x"] = 1.0
    shrunk = fit("y ~ x + market(m)", data).shrink()
    assert not shrunk.identified.x[3]
    assert shrunk.entity_params.x[3] == pytest.approx(1, abs=0.05)
    assert "x is not identified for 1 entity (3)" in flat(shrunk)
    assert shrunk.tidy().query("not identified").own.isna().all()
    assert shrunk.predict(data.assign(x=2.0)).notna().all()


def test_predictions_use_the_shrunk_exposures(res):
    data, shrunk = panel()[0], res.shrink()
    own = shrunk.entity_params.loc[data.id].reset_index()
    expected = own.Intercept + own.x * data.x + own.m * data.m
    assert_allclose(shrunk.predict(data), expected)
    assert_allclose(shrunk.predict(), expected)
    assert_allclose(shrunk.predict(residuals=True).groupby("id").mean(), 0, atol=1e-12)


def test_the_variance_shares_of_independent_layers():
    data, betas = panel(t=3000, strength=1.5)
    res = fit("y ~ x + market(m)", data)
    wide = res.economy_wide(data.groupby("t")[["proxy"]].first(), method="fixed")
    shares = res.shrink().variance_shares(wide=wide)
    parts = np.c_[np.ones(40), betas**2, np.full(40, 2.25), np.ones(40)]
    expected = (parts / parts.sum(axis=1, keepdims=True)).mean(axis=0)
    assert_allclose(shares.mean(), [*expected, expected[2] / 2], atol=0.025)
    assert_allclose(shares.drop(columns="proxies").sum(axis=1), 1)
    groups = res.shrink().variance_shares("odd")
    assert_allclose(groups.loc["odd"], shares[1::2].mean()[:4])


def test_without_a_factor_nothing_is_common():
    shares = fit("y ~ x + market(m)", panel(strength=0)[0]).shrink().variance_shares()
    assert shares.common.mean() < 0.02


def test_stage_2(res):
    wide = res.economy_wide(panel()[0].groupby("t")[["proxy"]].first(), method="fixed")
    shrunk = wide.shrink()
    assert shrunk.entity_params.proxy.std() < wide.entity_params.proxy.std()
    assert shrunk.entity_params.proxy.mean() == pytest.approx(wide.params.proxy, abs=0.02)
    with pytest.raises(dc.DcpanelError, match="Stage 2 does not have"):
        shrunk.variance_shares()


def test_it_is_stored_whole_with_the_fits_failures(tmp_path):
    data = simulation.draw(0)[0]
    shrunk = fit("y ~ L.y + x + market(wide)", data).shrink("idle")
    for again in (dc.load(shrunk.save(tmp_path / "a")), pickle.loads(pickle.dumps(shrunk))):
        assert "The fit failed" in str(again) == str(shrunk)
        assert_allclose(again.predict(data), shrunk.predict(data))
        assert_allclose(again.variance_shares(), shrunk.variance_shares())


def test_the_plots_show_the_numbers(res):
    shrunk = res.shrink()
    drawn = shrunk.plot_exposures("m").lines[0].get_xdata()
    assert_allclose(np.asarray(drawn, float), np.sort(shrunk.entity_params.m))
    widths = [bar.get_width() for bar in shrunk.plot_variance_shares("odd").patches]
    assert_allclose(widths, shrunk.variance_shares("odd").T.to_numpy().ravel())
    pyplot.close("all")


def test_users_are_told_when_own_estimates_are_mostly_noise(res):
    assert "own estimates of x are mostly noise" in flat(res.entity(0))
    assert ["noise" in res.plot_exposures(term).get_xlabel() for term in "xm"] == [True, False]
    pyplot.close("all")


def test_an_absurd_mean_slope_for_a_new_entity_is_warned_of():
    data = panel()[0]
    data["x"] *= 10.0 ** -(data.id % 6)
    res = fit("y ~ x + market(m)", data.query("id > 0"))
    with pytest.warns(dc.DcpanelWarning) as caught:
        res.predict(data.query("id == 0"))
    assert any("mean slope on x makes no sense" in str(each.message) for each in caught)
    with pytest.warns(dc.DcpanelWarning) as caught:
        fit("y ~ x + market(m)", panel()[0].query("id > 0")).predict(panel()[0])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("x", "changes within an entity"),
        ("log(x)", "changes within an entity"),
        ("sise", "size"),
        ("log(odd)", "is missing for 0"),
        ("odd + I(1 - odd)", "follows from the others"),
        ("C(id)", "needs 44 entities"),
        ("L.size", "reaches over"),
        (pd.Series([1.0, 2.0], name="few"), "few is missing for 2"),
    ],
)
def test_bad_characteristics_are_refused(res, by, message):
    with pytest.raises(dc.DcpanelError, match=message):
        res.shrink(by)


def test_what_has_no_slopes_to_shrink_is_refused(res):
    with pytest.raises(dc.DcpanelError, match="needs 5 entities"):
        res.update(subset="id < 4").shrink()
    with pytest.raises(dc.DcpanelError, match="same slopes"):
        res.update(estimator="fe").shrink()
    with pytest.raises(dc.DcpanelError, match="derived from a fit"):
        res.update(". ~ . + L.y").long_run(by_entity=True).shrink()


def test_on_the_crypto_panel_shrunk_exposures_predict(crypto):
    found = crypto.update(preset="robust").backtest(73, 13).rsquared
    assert found.own == pytest.approx(-3.26, abs=0.005)
    assert found.shrunk > 0.35


def test_slow_errors_are_no_common_factor():
    rng = np.random.default_rng(0)
    y, x = simulation.ar(rng.normal(size=(50, 40)), 0.8), rng.normal(size=(50, 40))
    assert fit("y ~ x", long(y=y, x=x)).shrink().variance_shares().common.mean() < 0.1


def test_two_characteristics_cannot_share_a_name(res):
    size = panel()[0].groupby("id")["size"].first()
    with pytest.raises(dc.DcpanelError, match="Two characteristics are named 'size'"):
        res.shrink([size, np.log(size)])
