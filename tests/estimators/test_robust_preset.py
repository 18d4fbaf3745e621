"""Fuller's estimator, the preset, two-way pooled errors, and Stage 2 net of the market."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import stress_designs as designs
from helpers import (
    IV,
    as_published,
    assert_size,
    fit,
    flat,
    ignoring_warnings,
    lag,
    long,
    make_panel,
    quietly,
)
from linearmodels.iv import IVLIML
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.engine.covariance.two_way import for_leverage
from dcpanel.simulation.designs import planted_design


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("lags", [0, 2])
def test_fuller_without_factors_is_linearmodels(missing, lags):
    panel = make_panel(missing=missing)
    panel["y"] += np.random.default_rng(1).normal(size=len(panel))
    formula = f"y ~ x + w + market(m, lags=0) | instruments(z, w, lags={lags}, factors=0)"
    res = fit(formula, panel, iv="fuller")
    lagged = {f"{v}{k}": lag(panel, v, k) for v in "zw" for k in range(1, lags + 1)}
    for label, one in panel.assign(c=1.0, **lagged).dropna().groupby("id"):
        model = IVLIML(one.y, one[["w", "m", "c"]], one.x, one[["z", *lagged]], fuller=1)
        assert_allclose(res.entity_params.loc[label], model.fit().params[["x", "w", "m", "c"]])


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("estimator", ["mg", "cce"])
def test_fuller_with_factors_by_hand(missing, estimator):
    panel = make_panel(periods=60, missing=missing)
    formula = IV.replace("L.y + ", "")
    res = as_published(formula, panel, iv="fuller", estimator=estimator)
    model = as_published(formula, panel, estimator=estimator).entity(3).to_linearmodels().model
    r = model.dependent.pandas
    c = pd.concat([model.exog.pandas, model.endog.pandas], axis=1)
    z = np.c_[model.exog.ndarray, model.instruments.ndarray]
    project, w = z @ np.linalg.pinv(z), np.c_[r, c]
    least = np.linalg.eigvals(np.linalg.solve(w.T @ w, w.T @ project @ w)).real.min()
    removed = 1 if estimator == "mg" else 3
    k = 1 / (1 - least) - 1 / (len(z) - z.shape[1] - 1 - removed)
    h = (1 - k) * c.to_numpy() + k * project @ c.to_numpy()
    weights = np.linalg.solve(h.T @ c.to_numpy(), h.T)
    slopes = weights @ w[:, 0]
    assert_allclose(res.entity_params.loc[3, c.columns], slopes)
    errors = np.sqrt(weights**2 @ (w[:, 0] - w[:, 1:] @ slopes) ** 2)
    assert_allclose(res.entity_std_errors.loc[3, c.columns], errors)
    assert_allclose(res.entity(3).to_linearmodels().params[c.columns], slopes)


def test_fuller_with_a_perfect_fit_or_a_constant_regressor(panel):
    exact = fit(IV, panel.assign(y=2 * panel.x - panel.w), iv="fuller")
    assert_allclose(exact.params[["x", "w"]], [2, -1])
    with pytest.warns(dc.DcpanelWarning, match="x for 1 entity"):
        res = fit(IV, panel.assign(x=panel.x * (panel.id > 0)), iv="fuller")
    assert res.entity_params.x.count() == 11


def test_the_preset_is_its_parts_and_what_is_stated_wins(panel):
    def stating(options):
        return IV.replace("lags=2", f"lags=2, {options}")

    robust = fit(IV, panel)
    parts = as_published(
        stating("factors=3, standardize='entity'"), panel, iv="fuller", vcov="two_way"
    )
    assert_allclose(robust.tidy(), parts.tidy())
    assert all(part in flat(robust) for part in ("Preset = robust", "IV = Fuller", "two-way"))
    options = {"iv": "2sls", "vcov": "mean_group"}
    undone = fit(stating("criterion='eigenvalue_ratio', standardize=None"), panel, **options)
    assert_allclose(undone.cov, as_published(IV, panel).cov)
    for option, count in (("max_factors=2", 2), ("factors=1", 1), ("factors=0", 0)):
        assert fit(stating(option), panel).factors.shape[1] == count

    proxies = panel.groupby("t")[["w", "z"]].mean()
    stated = parts.economy_wide(proxies, method="combined", net_of_market=True)
    assert_allclose(robust.economy_wide(proxies).tidy(), stated.tidy())
    plain = flat(robust.economy_wide(proxies, method="mtb", net_of_market=False))
    assert "Selection = MTB" in plain
    assert "Proxies = as given" in plain


@pytest.mark.parametrize(("lags", "factors"), [(1, 4), (2, 3), (3, 1)])
@ignoring_warnings
def test_the_preset_takes_the_factors_that_a_short_panel_has_room_for(lags, factors):
    formula = f"log(GSP) ~ log(EMP) + UNEMP | instruments(log(PC), UNEMP, lags={lags})"
    states = dc.datasets.munnell().query("YR < 1984" if lags == 3 else "YR > 0")
    res = dc.fit(formula, states, entity="STATE", time="YR", preset="robust")
    assert (res.n_entities, res.factors.shape[1]) == (48, factors)


@pytest.mark.simulation
def test_the_preset_covers_where_the_paper_does_not():
    grid = {"pi": 0.5, "uneven": 1, "N": 40, "loading": 1}
    cells = dc.monte_carlo("trust", draws=30, grid=grid).tidy().set_index(["method", "term"])
    assert cells.coverage["paper", "x"] < 0.5
    assert cells.coverage["robust"].mean() > 0.9
    assert cells["any"]["robust"].max() <= 0.2


@pytest.mark.simulation
def test_pooled_two_way_intervals_cover_market_terms():
    cells = dc.monte_carlo("pooled", draws=40, grid={"loading": 1, "N": 60}).tidy()
    coverage = cells[cells.term.isin(["m1", "m2"])].groupby("method").coverage.mean()
    assert coverage["mean_group"] < 0.5
    assert coverage["two_way"] > 0.87


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("months", [slice(None), slice(4, 30)])
@pytest.mark.parametrize("how", ["mean", "median"])
@pytest.mark.filterwarnings("ignore:The proxies do not cover")
def test_net_exposures_by_hand(missing, months, how):
    panel, proxies = planted_design(np.random.default_rng(0), 10, 150, 0.05)
    panel, proxies = panel.sample(frac=1 - missing, random_state=0), proxies[["p0", "p1"]][months]
    res = dc.fit("r ~ market(m1 + m2)", panel, entity="id", time="week")
    wide = res.economy_wide(proxies, method="fixed", net_of_market=True, aggregate=how)
    one = panel[panel.id == 4].set_index("week").assign(u=res.resids[4], c=1.0)
    one = one.assign(month=one.index.to_period("M")).join(proxies, on="month", how="inner")
    net = one[["u", "p0", "p1"]].apply(lambda y: sm.OLS(y, one[["c", "m1", "m2"]]).fit().resid)
    net = net.groupby(one.month).agg(how)
    expected = sm.OLS(net.u, net[["p0", "p1"]].assign(c=1.0)).fit().params
    assert_allclose(wide.entity_params.loc[4], expected, atol=1e-12)


@pytest.mark.simulation
def test_net_exposures_recover_a_planted_one():
    cells = dc.monte_carlo("planted", draws=30, grid={"exposure": 0.08}).tidy().set_index("method")
    assert cells.bias["raw"] < -0.03
    assert abs(cells.bias["net"]) < 0.008
    assert cells.found["net"] > 0.9


@pytest.mark.parametrize("method", ["mtb", "joint", "pooled_lasso", "entity_lasso"])
def test_every_selector_works_on_net_proxies(method):
    panel, proxies = planted_design(np.random.default_rng(1), 8, 200, 0.3)
    res = dc.fit("r ~ market(m1 + m2 + m3 + m4)", panel, entity="id", time="week")
    wide = res.economy_wide(proxies.iloc[:, :5], method=method, net_of_market=True)
    assert wide.shapley.idxmax() == wide.bootstrap(2).index[0] == "p0"


def test_a_proxy_that_is_a_market_term_is_left_out(panel):
    proxies = panel.groupby("t")[["m", "w"]].mean()
    with pytest.warns(dc.DcpanelWarning, match="m .spanned by the market terms"):
        wide = fit(IV, panel).economy_wide(proxies, method="fixed", net_of_market=True)
    assert wide.selected == ["w"]


def coverage(design, term, draws):
    ends = []
    for seed in range(draws):
        draw = design(np.random.default_rng(seed))
        ends.append(draw.fit().conf_int().loc[term] - draw.truth[term])
    return np.mean([each.lower < 0 < each.upper for each in ends])


def test_pooled_cce_covers_a_market_term_beside_a_shared_error():
    assert coverage(designs.SOUND["pooled CCE with a market term"], "m", 60) > 0.85


@pytest.mark.simulation
def test_it_covers_a_market_term_that_is_as_persistent_as_the_error():
    assert coverage(designs.HARD["the same by least squares"], "m", 100) > 0.88


@pytest.mark.simulation
def test_it_covers_a_persistent_market_term_beside_a_trending_error():
    assert coverage(designs.HARD["CCE, a trending factor, AR(0.9) market term"], "m", 100) > 0.88


def test_a_trending_factor_does_not_inflate_the_errors_of_cce():
    fits = [
        designs.exogenous(np.random.default_rng(seed), rho=1, drift=0.5, estimator="cce").fit()
        for seed in range(100)
    ]
    estimates, errors = np.array([(res.params["x"], res.std_errors["x"]) for res in fits]).T
    assert 0.8 < np.median(errors) / estimates.std() < 1.3


def test_one_barely_identified_entity_does_not_set_the_standard_error(crypto):
    with quietly():
        errors = [crypto.update(preset="robust", lags=k).std_errors["L.r"] for k in range(2, 9)]
    assert max(errors) < 2 * min(errors)


def test_leverage_widens_a_term_with_a_spike_and_no_other():
    even, spiked = np.resize([1.0, -1.0], 100), np.resize([1.0, 1.0, -1.0, -1.0], 100)
    assert_allclose(for_leverage(np.array([even, spiked])), 1)
    spiked[:2] = 5
    assert_allclose(for_leverage(np.array([even, spiked])), [1, 1.07], atol=0.02)


def short_panel(seed, entities=200, periods=5, shock=0.0):
    rng = np.random.default_rng(seed)
    (x, e), (m, common) = rng.normal(size=(2, entities, periods)), rng.normal(size=(2, periods))
    return long(y=x + e + shock * common + rng.normal(size=(entities, 1)), x=x, m=m)


@pytest.mark.parametrize("periods", [3, 5, 8, 20])
@pytest.mark.parametrize("estimator", ["fe", "re", "mg"])
def test_with_independent_errors_the_interval_is_about_the_clustered_one(estimator, periods):
    def ratio(data):
        fits = (fit("y ~ x", data, estimator=estimator, vcov=v) for v in (None, "mean_group"))
        return np.divide(*(np.ptp(res.conf_int().loc["x"]) for res in fits))

    assert 1 <= np.mean([ratio(short_panel(seed, periods=periods)) for seed in range(10)]) < 1.15


@pytest.mark.parametrize("estimator", ["fe", "pooled", "mg", "ccep"])
def test_a_short_panel_still_allows_for_few_entities(estimator):
    data = short_panel(0, entities=4, periods=8)
    assert 1 <= fit("y ~ x", data, estimator=estimator).df.x <= 3.1


@pytest.mark.parametrize("estimator", ["fe", "mg"])
def test_in_a_short_panel_a_market_term_beside_a_shared_error_is_not_clustered(estimator):
    def pvalues(**options):
        fits = (fit("y ~ x + market(m)", each, estimator=estimator, **options) for each in panels)
        return np.array([res.pvalues.m for res in fits])

    panels = [short_panel(seed, periods=8, shock=0.5) for seed in range(40)]
    assert np.mean(pvalues(vcov="mean_group") < 0.05) > 0.5
    assert_size(pvalues(), 0.05)


@pytest.mark.parametrize(("entities", "instruments"), [(5, "z"), (8, "z"), (5, "z, w"), (10, "z")])
def test_spare_factors_cost_a_small_panel_little(entities, instruments):
    ratios = []
    for seed in range(15):
        res = fit(f"y ~ x | instruments({instruments})", make_panel(entities, 100, seed))
        ratios.append(res.std_errors.x / res.update(factors=1).std_errors.x)
    assert np.mean(ratios) < 1.5


def test_a_small_panel_keeps_the_factors_that_stand_out():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(7, 200)) + 3 * rng.normal(size=(7, 2)) @ rng.normal(size=(2, 200))
    res = fit("y ~ z | instruments(z)", long(y=z + rng.normal(size=z.shape), z=z))
    assert res.factors.shape[1] == 2


def test_the_call_and_a_comparison_name_what_is_not_the_default(panel):
    res, paper = fit(IV, panel), as_published(IV, panel)
    stated = res.update(iv="2sls", vcov="mean_group")
    for each in (res, paper, stated, paper.update(preset=None)):
        assert_allclose(eval(each.call, {"dc": dc, "data": panel}).tidy(), each.tidy())
    assert "preset" not in res.call
    assert "Preset" not in str(dc.compare({"a": res, "b": stated}))
    assert "Preset | robust paper" in flat(dc.compare({"a": res, "b": paper}))


def test_the_published_settings_are_named_in_one_line(simulated):
    paper, proxies = simulated.update(preset="paper"), dc.datasets.simulated_proxies()
    line = "These are the published settings. docs/inference.md says what they miss."
    for result in (paper, paper.mean_group("green"), paper.long_run(), paper.economy_wide(proxies)):
        assert str(result).splitlines().count(line) == 1
        assert "robust" not in str(result) + str(result.check())
    assert "published" not in str(simulated)


def test_a_joint_test_exists_even_with_more_restrictions_than_frequencies():
    def draw(seed, effect):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(5, 40, 12)) + rng.normal(size=(5, 1, 12))
        y = effect * x[0] + rng.normal(size=12) + rng.normal(size=(40, 12))
        return fit("y ~ a + b + c + d + e", long(y=y, **dict(zip("abcde", x, strict=True))))

    tests = [draw(seed, 0).wald_test(list("abcde")) for seed in range(100)]
    assert {test.symbol for test in tests} == {"largest |t|"}
    assert_size([test.pval for test in tests], 0.05)
    assert draw(0, 3).wald_test(list("abcde")).pval < 0.05
    states = dc.datasets.munnell().set_index(["STATE", "YR"])
    fe = dc.fit("log(GSP) ~ log(P_CAP) + log(PC) + log(EMP) + UNEMP", states, estimator="fe")
    assert 0 < dc.hausman(fe, fe.update(estimator="re")).pval <= 1
