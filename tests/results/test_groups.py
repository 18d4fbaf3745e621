import numpy as np
import pandas as pd
import pytest
from helpers import as_published, fit, flat, make_panel
from numpy.testing import assert_allclose
from scipy import stats

import dcpanel as dc
from dcpanel.engine.covariance.group_means import average, dominant_entities
from dcpanel.simulation.designs import STAGE1_FORMULA, stage1_design


@pytest.fixture
def res(panel):
    return as_published(
        "y ~ x + w", panel.assign(third=(panel.id % 3).map({0: "a", 1: "b", 2: "c"}))
    )


def test_groups_and_their_difference_by_hand(res):
    groups, slopes = res.mean_group("g"), res.entity_params
    odd, even = slopes[1::2], slopes[::2]
    assert list(groups.params.columns) == ["All", "g", "non-g"]
    assert_allclose(groups.params.T, [slopes.mean(), odd.mean(), even.mean()])
    assert_allclose(groups.std_errors.T, [slopes.sem(), odd.sem(), even.sem()])
    assert_allclose(res.cov, slopes.cov() / 12)
    welch = stats.ttest_ind(odd, even, equal_var=False).statistic
    assert_allclose(groups.differences.loc["g - non-g"].z, welch)
    assert_allclose(groups.differences.pvalue, 2 * stats.norm.sf(abs(welch)))
    assert_allclose(res.mean_group("g", tails=1).pvalues, groups.pvalues / 2)


def test_several_levels_are_compared_in_pairs_and_with_the_rest(res):
    groups = res.mean_group(["third", "g"])
    assert list(groups.params.columns) == ["All", "a", "b", "c", "g", "non-g"]
    comparisons = ["a - b", "a - c", "b - c", "a - rest", "b - rest", "c - rest", "g - non-g"]
    assert list(groups.differences.index.unique("comparison")) == comparisons
    assert res.mean_group().differences.empty


def test_every_form_of_by(res, panel):
    flags = pd.Series(np.arange(12) % 2 == 1, name="g")
    for by in (
        flags,
        flags[::-1],
        flags.to_frame(),
        panel[["id", "g"]],
        flags.to_dict(),
        [flags * 1.0],
    ):
        assert_allclose(res.mean_group(by).params, res.mean_group("g").params)


def test_groupings_that_share_level_names(res):
    sizes = pd.DataFrame({"cap": ["big", "small"] * 6, "float": ["big"] * 6 + ["small"] * 6})
    assert list(res.mean_group(sizes).params)[1:] == [
        "cap=big",
        "cap=small",
        "float=big",
        "float=small",
    ]


def test_real_differences_are_marked(simulated):
    lines = str(simulated.mean_group("stable")).splitlines()
    assert next(line for line in lines if line.startswith("CMKT")).count("†") == 2
    assert "†" not in next(line for line in lines if line.startswith("VLT"))


def test_bad_groupings(res, panel):
    for by, message in (
        ("kind", "changes within an entity"),
        (panel.set_index("id").kind, "changes within an entity"),
        ("thrid", "Did you mean 'third'"),
        ({"BTC": 1}, "keyed by entity"),
        (panel.g, "keyed by entity"),
    ):
        with pytest.raises(dc.DcpanelError, match=message):
            res.mean_group(by)
    with pytest.warns(dc.DcpanelWarning, match="missing for 8 entities"):
        assert list(res.mean_group({0: 1, 1: 1, 2: 0, 3: 0}).n_entities) == [12, 2, 2]


@pytest.mark.parametrize("how", ["mean", "median", "trimmed"])
def test_a_group_of_one_has_no_standard_error(res, how):
    with pytest.warns(dc.DcpanelWarning, match="needs two entities"):
        groups = res.mean_group({k: "solo" if k == 0 else "rest" for k in range(12)}, average=how)
    assert_allclose(groups.params.solo, res.entity_params.loc[0])
    assert groups.std_errors.solo.isna().all()
    assert groups.differences.pvalue.isna().all()


def test_robust_averages_against_scipy(res, panel):
    slopes, caps = res.entity_params, pd.Series(np.arange(12.0))
    assert_allclose(res.mean_group(average="median").params.All, slopes.median())
    assert_allclose(
        res.mean_group(average="trimmed", trim=0.2).params.All, stats.trim_mean(slopes, 0.2)
    )
    yuen = stats.ttest_ind(slopes[1::2], slopes[::2], equal_var=False, trim=0.2).statistic
    assert_allclose(res.mean_group("g", average="trimmed", trim=0.2).differences.z, yuen)
    assert_allclose(res.mean_group(weights=caps).params.All, np.average(slopes, 0, caps))
    assert_allclose(res.mean_group(weights=caps * 0 + 3).std_errors.All, res.std_errors)
    per_sd = slopes[["x", "w"]] * panel.groupby("id")[["x", "w"]].std()
    assert_allclose(res.mean_group(per_sd=True).params.All, per_sd.mean())
    for weights in (caps - 1, caps[:5], caps * 0):
        with pytest.raises(dc.DcpanelError, match="weights must be"):
            res.mean_group(weights=weights)


@pytest.mark.parametrize(
    ("how", "weights", "spread"),
    [
        ("median", np.ones(40), 1),
        ("trimmed", np.ones(40), 1),
        ("mean", 1 / np.arange(1, 41) ** 2, 1),  # one entity holds 62%, as Bitcoin does
        ("mean", np.arange(1, 41), np.arange(1, 41)),
    ],
)
def test_robust_intervals_cover(how, weights, spread):
    draws = np.random.default_rng(0).standard_t(5, (1500, 40)) * spread
    mean = average(draws.T, weights, how, 0.1)
    assert (
        0.92 < np.mean(np.abs(mean.params) < 1.96 * np.linalg.norm(mean.influence, axis=0)) < 0.98
    )


def test_influence_is_the_change_from_leaving_an_entity_out(res):
    assert_allclose(res.influence().loc[4], res.params - res.entity_params.drop(4).mean())


def test_the_summary_names_an_entity_that_dominates(panel):
    assert "dominates" not in str(fit("y ~ x", panel))
    panel.loc[panel.id == 7, "x"] /= 1000
    assert "7 dominates the mean of x" in flat(fit("y ~ x", panel))
    assert len(dominant_entities(np.random.default_rng(0).normal(size=(10, 2000)))) <= 2


@pytest.mark.parametrize("loading", [0, 1])
@pytest.mark.simulation
def test_two_way_intervals_cover_where_the_papers_do_not(loading):
    covered = {"mean_group": [], "two_way": []}
    for seed in range(80):
        panel = stage1_design(np.random.default_rng(seed), 60, 150, loading).panel
        res = dc.fit(STAGE1_FORMULA, panel, entity="id", time="week", vcov="two_way")
        misses = abs(res.params[["m1", "m2"]] - [0.8, -0.4])
        covered["two_way"].extend(misses < 1.96 * res.std_errors[misses.index])
        covered["mean_group"].extend(misses < 1.96 * res.entity_params[misses.index].sem())
    assert 0.88 <= np.mean(covered["two_way"]) <= 0.99
    assert (np.mean(covered["mean_group"]) < 0.7) == (loading == 1)


def test_two_way_reaches_groups_differences_and_stage_two():
    draw = stage1_design(np.random.default_rng(0), 200, 150)
    errors = []
    for vcov in ("mean_group", "two_way"):
        res = dc.fit(STAGE1_FORMULA, draw.panel, entity="id", time="week", vcov=vcov)
        groups, wide = res.mean_group("exposed"), res.economy_wide(draw.proxies, method="fixed")
        median = res.mean_group(average="median").std_errors.All["m1"]
        difference = groups.differences.std_error.xs("m1", level="term").item()
        errors.append(
            [groups.std_errors.exposed["m1"], difference, median, wide.std_errors["proxy"]]
        )
        assert ("With two-way errors, the interval" in flat(res.check())) == (vcov == "mean_group")
        assert np.linalg.eigvalsh(res.cov).min() > 0
    assert (np.array(errors[1]) > 1.3 * np.array(errors[0])).all()


def test_no_pointer_to_two_way_when_residuals_are_independent():
    panel = make_panel().assign(y=np.random.default_rng(0).normal(size=480))
    assert "two_way" not in str(fit("y ~ x", panel))


def test_whatever_derives_from_a_fit_keeps_its_cautions():
    data = dc.datasets.simulated_panel()
    res = dc.fit("r ~ L.r + VLT + ILQ", data, entity="asset", time="week", vcov="mean_group")
    green = res.mean_group("green")["green"]
    for derived in (green, green.lincom("2 * VLT"), res.lincom("VLT + ILQ"), res.long_run()):
        for table in (derived.summary(), dc.compare({"derived": derived})):
            assert "ignore dependence between the entities" in table.to_latex()


def test_a_group_names_only_its_own_dominant_entity(panel):
    data = panel.assign(x=panel.x.where(panel.id != 3, panel.x * 1e-4))
    groups = as_published("y ~ x + w", data).mean_group("g")
    assert "3 dominates the mean of x" in flat(groups["g"].summary())
    assert "dominates" not in flat(groups["non-g"].summary())
