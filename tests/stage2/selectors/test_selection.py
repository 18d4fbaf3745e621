import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import dcpanel as dc
from dcpanel.simulation.designs import selection_design
from dcpanel.stage2 import shares as shapley


def frames(seed=0, periods=60, irrelevant=12, signals=2, **design):
    rng = np.random.default_rng(seed)
    resids, candidates = selection_design(rng, periods, irrelevant, signals, 1, **design)
    return pd.DataFrame(resids.T), pd.DataFrame(candidates.T).add_prefix("p")


def rsquared(selection, names):
    regressors = selection.candidates[list(names)].assign(const=1)
    return sm.OLS(selection.component, regressors).fit().rsquared


@pytest.mark.parametrize(
    ("options", "cov_type", "cov_kwds"),
    [
        ({"se": "classical"}, "nonrobust", None),
        ({}, "HC1", None),
        ({"se": "HC3", "forced": ["p7"]}, "HC3", None),
        ({"se": "HAC"}, "HAC", {"maxlags": 3}),
        ({"se": "HAC", "hac_lags": 1, "alpha": 0.3, "c": 2, "delta": 1.2}, "HAC", {"maxlags": 1}),
    ],
)
def test_mtb_is_a_loop_of_statsmodels_regressions(options, cov_type, cov_kwds):
    resids, candidates = frames()
    selection, chosen = (
        dc.select_proxies(resids, candidates, preset="paper", **options),
        list(options.get("forced", [])),
    )
    for step in selection.path[selection.path.action != "forced"].itertuples():
        models = {
            name: sm.OLS(selection.component, sm.add_constant(candidates[[*chosen, name]]))
            for name in candidates.columns.difference(chosen)
        }
        t = pd.Series(
            {n: m.fit(cov_type=cov_type, cov_kwds=cov_kwds).tvalues[n] for n, m in models.items()}
        )
        level = (
            options.get("alpha", 0.05)
            / options.get("c", 1)
            / len(t) ** (options.get("delta", 1.5) - 1)
        )
        assert step.proxy == t.abs().idxmax()
        assert_allclose([step.statistic, step.critical], [t[step.proxy], stats.norm.isf(level / 2)])
        if abs(step.statistic) > step.critical:
            chosen.append(step.proxy)
    assert selection.selected == chosen
    assert len(chosen) >= 2


@pytest.mark.parametrize("components", [2, "auto"])
def test_the_union_over_components_finds_what_the_first_misses(components):
    rng = np.random.default_rng(0)
    candidates = pd.DataFrame(np.linalg.qr(rng.normal(size=(80, 6)))[0] * 9, columns=list("abcdef"))
    loadings = [np.ones(40) * 2, np.tile([1.5, -1.5], 20)]
    resids = candidates[["a", "b"]] @ np.array(loadings) + 0.1 * rng.normal(size=(80, 40))
    assert dc.select_proxies(resids, candidates, "mtb", alpha=1e-6).selected[0] == "a"
    union = dc.select_proxies(resids, candidates, "mtb", alpha=1e-6, components=components)
    assert sorted(union.selected) == ["a", "b"]
    assert "b" in set(union.path.proxy[union.path.component == 2])


def test_joint_statistic_is_a_likelihood_ratio_of_ar1_regressions():
    resids, candidates = frames(noise=0.5)
    step = dc.select_proxies(resids, candidates, method="joint").path.iloc[0]
    components = np.linalg.svd(resids - resids.mean(), full_matrices=False)[0][:, :6]
    lags = np.abs(np.subtract.outer(np.arange(60), np.arange(60)))

    def likelihood(regressors):
        models = (
            sm.GLS(candidates[step.proxy], regressors, sigma=rho**lags)
            for rho in (0, 0.2, 0.4, 0.6, 0.75, 0.9, 0.97)
        )
        return max(model.fit().llf for model in models)

    ratio = np.exp(2 / 60 * (likelihood(sm.add_constant(components)) - likelihood(np.ones(60))))
    assert step.statistic == pytest.approx((ratio - 1) * 53 / 6)
    assert step.critical == pytest.approx(stats.f.isf(0.05 / 14**1.5, 6, 53))


def test_joint_drops_a_proxy_that_only_stood_in():
    rng = np.random.default_rng(0)
    factors = pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    # The residuals show the factors' sum far more sharply than either factor.
    resids = factors @ rng.normal(3, 0.3, (2, 30)) + rng.normal(size=(200, 30))
    blend = factors.a + factors.b + 0.3 * rng.normal(size=200)
    selection = dc.select_proxies(resids, factors.assign(blend=blend), method="joint")
    assert list(selection.path.action[selection.path.proxy == "blend"]) == ["added", "dropped"]
    assert sorted(selection.selected) == ["a", "b"]


@pytest.mark.parametrize("rho", [0.5, 0.9])
@pytest.mark.simulation
def test_joint_rarely_selects_unrelated_persistent_series(rho):
    draws = (frames(seed, 36, 35, rho=rho, related=False) for seed in range(200))
    assert (
        np.mean([bool(dc.select_proxies(*draw, method="joint").selected) for draw in draws]) <= 0.05
    )


@pytest.mark.parametrize("method", ["mtb", "joint", "pooled_lasso", "entity_lasso"])
def test_every_selector_with_more_candidates_than_periods(method):
    resids, candidates = frames(periods=30, irrelevant=60)
    selection = dc.select_proxies(resids, candidates, method, forced="p40")
    assert selection.selected[0] == "p40"
    assert {"p0", "p1"} <= set(selection.selected)
    rescaled = dc.select_proxies(
        resids * 1e-6, candidates * np.logspace(-8, 8, 62), method, forced="p40"
    )
    assert rescaled.selected == selection.selected


@pytest.mark.parametrize("method", ["mtb", "joint"])
def test_very_short_samples(method):
    resids, candidates = frames(periods=7, irrelevant=3, signals=1)
    assert len(dc.select_proxies(resids, candidates, method).selected) <= 4
    with pytest.raises(dc.DcpanelError, match="at least 5"):
        dc.select_proxies(resids[:4], candidates[:4], method)


def test_the_entity_lasso_keeps_what_a_quarter_of_the_entities_keep():
    resids, candidates = frames(periods=40, related=False, irrelevant=4)
    resids = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 20)))
    resids.iloc[:, :6] += 5 * candidates[["p0"]].to_numpy()
    resids.iloc[:, 18:] += 5 * candidates[["p1"]].to_numpy()
    assert dc.select_proxies(resids, candidates, "entity_lasso").selected == ["p0"]
    assert dc.select_proxies(resids, candidates, "entity_lasso", share=0.1).selected[:2] == [
        "p0",
        "p1",
    ]


def test_frames_must_share_their_index():
    resids, candidates = frames()
    assert (
        dc.select_proxies(resids, candidates[::-1]).selected
        == dc.select_proxies(resids, candidates).selected
    )
    with pytest.raises(dc.DcpanelError, match="same index"):
        dc.select_proxies(resids, candidates[1:])


@pytest.mark.parametrize("groups", [{}, {"one": ["p0", "p2"], "two": ["p1", "p3", "p9"]}])
def test_shares_equal_brute_force_over_orderings(groups, monkeypatch):
    resids, candidates = frames()
    names = ["p0", "p1", "p2", "p3", "p4"]
    selection = dc.select_proxies(resids, candidates[names], "fixed")
    groups = {
        group: [name for name in members if name in names] for group, members in groups.items()
    }
    values = {
        frozenset(s): rsquared(selection, s)
        for k in range(6)
        for s in itertools.combinations(names, k)
    }
    gains = [
        {
            name: values[frozenset(order[: k + 1])] - values[frozenset(order[:k])]
            for k, name in enumerate(order)
        }
        for order in itertools.permutations(names)
        if all(abs(order.index(a) - order.index(b)) == 1 for a, b in groups.values())
    ]
    expected = pd.DataFrame(gains).mean()[names]
    assert_allclose(selection.shapley_owen(groups).droplevel("group")[names], expected)
    if not groups:
        assert_allclose(selection.shapley, expected)
    monkeypatch.setattr(shapley, "MOST_EXACT", 2)
    assert_allclose(selection.shapley_owen(groups).droplevel("group")[names], expected, atol=0.01)


@pytest.mark.parametrize(("count", "name"), [(15, "shapley"), (16, "shapley (sampled)")])
def test_shares_are_exact_up_to_fifteen_and_labelled_beyond(simulated, count, name):
    wide = simulated.economy_wide(dc.datasets.simulated_proxies().iloc[:, :count], method="fixed")
    assert wide.shapley.name == name
    assert wide.shapley.sum() == pytest.approx(wide.rsquared)


def test_bootstrap_and_near_duplicates(simulated):
    wide = simulated.economy_wide(dc.datasets.simulated_proxies(), preset="paper")
    table = wide.bootstrap(100, seed=1)
    pd.testing.assert_frame_equal(table, wide.bootstrap(100, seed=1))
    assert len(table) == 35
    assert table.frequency[table.selected].min() > 5 * table.frequency[~table.selected].median()
    twins = wide.near_duplicates()
    assert twins.iloc[:, :2].to_numpy().tolist() == [["uncertainty_3", "uncertainty_4"]]
    assert twins.correlation[0] == pytest.approx(wide.candidates.corr().uncertainty_3.uncertainty_4)


@pytest.mark.parametrize("se", ["classical", "HC1", "HC3", "HAC"])
def test_rounding_errors_pick_no_proxy_in_a_resample(se):
    rng = np.random.default_rng(0)
    resids, candidates = (pd.DataFrame(rng.normal(size=(12, count))) for count in (6, 25))
    first, second = (
        dc.select_proxies(resids, each, "mtb", se=se).bootstrap(100).frequency.sort_index()
        for each in (candidates, 3 * candidates + 1)
    )
    assert first.sum() > 1
    pd.testing.assert_series_equal(first, second)


def test_the_summary_of_a_selection_reports_what_was_left_out():
    rng = np.random.default_rng(0)
    resids, candidates = (pd.DataFrame(rng.normal(size=(40, 6))) for _ in range(2))
    with pytest.warns(dc.DcpanelWarning, match="Left out 1 candidate"):
        selection = dc.select_proxies(resids, candidates.assign(flat=1.0))
    assert "Left out 1 candidate: flat" in str(selection.summary())


def test_the_lasso_leaves_the_warning_filters_alone():
    import joblib

    frames = [pd.DataFrame(each) for each in np.random.default_rng(0).normal(size=(2, 20, 30))]
    dc.select_proxies(*frames, "pooled_lasso")
    before = list(warnings.filters)
    task = joblib.delayed(dc.select_proxies)
    joblib.Parallel(4, backend="threading")(task(*frames, "pooled_lasso") for _ in range(8))
    assert warnings.filters == before
