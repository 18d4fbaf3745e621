"""Each test's statistic against another source, its size under the null, and its power."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import stress_designs as designs
from helpers import IV, KEYS, as_published, fit, long, make_panel
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import stats

import dcpanel as dc


def iv_panel(
    seed, entities, periods, *, shared=0.0, spread=0.0, strength=1.0, invalid=0.0, rho=0.0
):
    """x1 and x2 are endogenous; the instruments z1 to z4 share a factor."""
    rng, shape = np.random.default_rng(seed), (entities, periods)
    own, error = rng.normal(size=(4, *shape)), rng.normal(size=shape)
    z = own + rng.normal(1, 0.3, (4, entities, 1)) * rng.normal(size=periods)
    x1 = own[0] + own[1] + 0.5 * error + rng.normal(size=shape)
    # At strength 0 the instruments predict x2 well, but only as they predict x1.
    x2 = x1 + strength * own[2] + 0.5 * error + rng.normal(size=shape)
    y = (1 + spread * rng.normal(size=(entities, 1))) * x1 - x2 + error + invalid * own[3]
    y += shared * rng.normal(size=periods)
    for t in range(1, periods):
        y[:, t] += rho * y[:, t - 1]
    index = pd.MultiIndex.from_product([range(entities), range(periods)], names=["id", "t"])
    series = {"y": y, "x1": x1, "x2": x2, **{f"z{k + 1}": z[k] for k in range(4)}}
    return pd.DataFrame(
        {name: values.ravel() for name, values in series.items()}, index
    ).reset_index()


FORMULA = "y ~ x1 + x2 | instruments(z1, z2, z3, z4, factors=1)"
EXOGENOUS = "y ~ z1 + z2 | instruments(z1, z2, factors=1)"


def rejection_rate(test, draws, formula=FORMULA, **design):
    results = (fit(formula, iv_panel(seed, 20, 100, **design)) for seed in range(draws))
    return np.mean([test(res).pval < 0.05 for res in results])


@pytest.mark.simulation
def test_the_sizes_of_cd_and_of_slope_homogeneity():
    pvalues = []
    for seed in range(200):
        panel = iv_panel(seed, 20, 100)
        res, exogenous = fit(FORMULA, panel), fit(EXOGENOUS, panel)
        pvalues.append([res.cd_test().pval, res.slope_test().pval, exogenous.slope_test().pval])
    for rate in np.mean(np.less(pvalues, 0.05), axis=0):
        assert 0.01 <= rate <= 0.1


def test_the_power_of_cd():
    assert rejection_rate(lambda res: res.cd_test(), 20, shared=0.3) == 1


@pytest.mark.parametrize("formula", [FORMULA, EXOGENOUS])
def test_the_power_of_slope_homogeneity(formula):
    assert rejection_rate(lambda res: res.slope_test(), 20, formula, spread=0.5) >= 0.9


def test_slope_homogeneity_is_pesaran_and_yamagatas_for_least_squares(panel):
    groups = [one[["y", "x", "w"]] - one[["y", "x", "w"]].mean() for _, one in panel.groupby("id")]
    ys, xs = [g.y.to_numpy() for g in groups], [g[["x", "w"]].to_numpy() for g in groups]
    within = np.linalg.lstsq(np.vstack(xs), np.hstack(ys), rcond=None)[0]
    pairs = list(zip(xs, ys, strict=True))
    weights = [x.T @ x * 39 / np.sum((y - x @ within) ** 2) for x, y in pairs]
    own = [np.linalg.lstsq(x, y, rcond=None)[0] for x, y in pairs]
    weighted = np.linalg.solve(sum(weights), sum(map(np.matmul, weights, own)))
    s = sum((b - weighted) @ w @ (b - weighted) for b, w in zip(own, weights, strict=True))
    expected = np.sqrt(12) * (s / 12 - 2) / np.sqrt(2 * 2 * (40 - 2 - 1) / (40 + 1))
    found = as_published("y ~ x + w", panel).slope_test()
    assert (found.stat, found.pval) == pytest.approx((expected, stats.norm.sf(expected)))


def test_conditional_f_size_and_power():
    weak, strong = (
        as_published(FORMULA, iv_panel(0, 1000, 150, strength=s)).first_stage() for s in (0, 1)
    )
    assert 0.03 <= (weak.pval.x2 < 0.05).mean() <= 0.07
    assert (strong.pval < 0.05).mean().min() > 0.99
    assert (strong.df == 3).all(axis=None)
    assert weak.overview.loc["x2", "F below 10"] > 990


def test_conditional_f_with_one_instrumented_term_is_the_first_stage_f(panel):
    test = fit("y ~ x + w | instruments(z, w, m, factors=0)", panel).first_stage()
    one = panel[panel.id == 2]
    expected = sm.OLS(one.x, sm.add_constant(one[["w", "z", "m"]])).fit().f_test("z = 0, m = 0")
    assert_allclose([test.stat.x[2], test.pval.x[2]], [expected.fvalue, expected.pvalue])


def test_overidentification_size_and_power():
    valid, invalid = (
        fit(FORMULA, iv_panel(0, 1000, 150, invalid=v)).overid_test() for v in (0, 0.6)
    )
    assert 0.03 <= (valid.pval < 0.05).mean() <= 0.07
    assert (invalid.pval < 0.05).mean() > 0.95
    assert (valid.df == 2).all()


def test_overidentification_is_linearmodels_score_test():
    panel = iv_panel(0, 3, 80)
    test = as_published(FORMULA.replace("factors=1", "factors=0"), panel).overid_test()
    one = panel[panel.id == 1].assign(const=1.0)
    expected = IV2SLS(one.y, one.const, one[["x1", "x2"]], one.filter(like="z")).fit()
    assert test.stat[1] == pytest.approx(expected.wooldridge_overid.stat)


def test_stability_size_and_power():
    formula = "y ~ L.y + x1 + x2 | instruments(z1, z2, z3, z4, lags=1, factors=1)"
    tests = {
        rho: as_published(formula, iv_panel(0, 500, 100, rho=rho)).stability()
        for rho in (0.5, 1, 1.05)
    }
    assert tests[0.5].modulus.median() == pytest.approx(0.5, abs=0.03)
    assert (tests[0.5].pval < 0.05).mean() == 0
    assert (tests[1].pval < 0.05).mean() <= 0.07
    assert (tests[1.05].pval < 0.05).mean() > 0.8


def test_stability_reads_higher_orders_and_differences(panel):
    levels = as_published("y ~ L.y + L2.y + x", panel)
    roots = [np.abs(np.roots([1, -a, -b])).max() for a, b in levels.entity_params.to_numpy()[:, :2]]
    assert_allclose(levels.stability().modulus, roots)
    assert_allclose(
        as_published("D.y ~ L.y + LD.y + x", panel).stability().stat, levels.stability().stat
    )
    one = levels.entity(0)
    delta = one.nlcom({"root": lambda b: np.abs(np.roots([1, -b["L.y"], -b["L2.y"]])).max() - 1})
    assert levels.stability().stat[0] == pytest.approx(delta.tstats["root"], rel=1e-5)


def test_unbalanced_cd_uses_each_pairs_common_periods():
    res = fit("y ~ x", make_panel(missing=0.3))
    resids = res.resids.unstack("id")
    pairs = [resids[[a, b]].dropna() for a, b in itertools.combinations(range(12), 2)]
    total = sum(np.sqrt(len(pair)) * pair.corr().iloc[0, 1] for pair in pairs)
    assert res.cd_test().stat == pytest.approx(total / np.sqrt(66))
    with pytest.warns(dc.DcpanelWarning, match="pushes CD below zero"):
        assert res.cd_test(defactored=True, kind="plain").stat < 0 < res.cd_test().stat


def test_a_test_that_cannot_be_computed_says_why(panel):
    apart = fit("y ~ x", panel[(panel.id < 2) & ((panel.t > 20) == (panel.id == 1))])
    for test, reason in (
        (apart.cd_test(), "share three periods"),
        (apart.first_stage(), "least squares"),
        (apart.stability(), "No lag of the outcome"),
        (apart.j_stat, "pooled"),
        (fit("y ~ x", panel.assign(y=3 * panel.x)).slope_test(), "perfectly"),
        (fit("y ~ x | instruments(z)", panel).overid_test(), "exactly identified"),
        (fit("y ~ z | instruments(z)", panel).first_stage(), "No regressor is instrumented"),
    ):
        assert reason in test.reason
        assert np.isnan(test.pval).all()
        assert "ot available" in str(test)
    assert "Coefficient" in str(apart.summary())


@pytest.mark.parametrize(
    ("formula", "options"), [(IV, {}), ("y ~ x + w", {}), (IV, {"estimator": "cce"})]
)
def test_one_entity_as_a_linearmodels_result(formula, options):
    panel = make_panel(periods=70, missing=0.05)
    res = as_published(formula, panel, **options)
    one, terms = res.entity(5), res.params.index[:-1]
    assert_allclose(one.to_linearmodels().params[terms], res.entity_params.loc[5, terms])
    assert_allclose(one.to_linearmodels().std_errors[terms], one.std_errors[terms])
    assert "y for 5" in str(one.summary())
    with pytest.raises(dc.DcpanelError, match="no entity"):
        res.entity("BTC")


@pytest.mark.parametrize("rows", ["id >= 0", "t >= id // 3"], ids=["balanced", "late starts"])
@pytest.mark.simulation
def test_after_cce_the_weighted_and_corrected_cd_hold_their_size(rows):
    rejected = []
    for seed in range(100):
        draw = designs.exogenous(np.random.default_rng(seed), n=50, t=50)
        res = fit("y ~ x + market(m)", draw.data.query(rows), estimator="cce")
        with pytest.warns(dc.DcpanelWarning, match="pushes CD below zero"):
            tests = [res.cd_test(kind=kind) for kind in ("plain", "weighted", "star")]
        rejected.append([test.pval < 0.05 for test in tests])
    plain, weighted, star = np.mean(rejected, axis=0)
    assert plain > 0.9
    assert weighted < 0.11
    assert star < 0.15
    assert "Weighted CD" in str(res)


def test_the_corrected_cd_finds_dependence_between_neighbours():
    rng = np.random.default_rng(0)
    noise, factor = rng.normal(size=(2, 60, 80))
    # It has no power if the loadings are all alike, as the factor then takes any mean correlation.
    common = rng.normal(0.5, 0.7, (60, 1)) * factor[0]
    alone, linked = (long(y=common + noise + k * np.roll(noise, 1, axis=0)) for k in (0, 0.5))
    assert dc.cd_test(alone, "y", **KEYS, kind="star").pval > 0.05
    test = dc.cd_test(linked, "y", **KEYS, kind="star")
    assert (test.pval < 0.01, test.name) == (True, "CD* (Pesaran and Xie) after 1 factor")


def test_bad_kinds_of_cd(panel):
    res = fit("y ~ x", panel, time_effects=True)
    assert res.cd_test(kind="weighted").stat == res.cd_test(kind="weighted").stat
    assert "Take at most 6" in fit("y ~ x", panel).cd_test(kind="star", factors=9).reason
    for options, message in [
        ({"kind": "w"}, "Choose from"),
        ({"factors": 2}, 'is for kind="star"'),
        ({"kind": "star"}, "factors left in"),
    ]:
        with pytest.raises(dc.DcpanelError, match=message):
            res.cd_test(**options)
