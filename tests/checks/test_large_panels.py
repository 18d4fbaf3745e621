"""What a large panel's summary estimates, in place of computing it for all pairs and entities."""

import numpy as np
import pandas as pd
import pytest
import stress_designs

import dcpanel as dc
from dcpanel.checks import limits
from dcpanel.checks.moves import Move
from dcpanel.checks.sectors import all_partners, excess_correlation
from dcpanel.engine.dependence import approximate_cd, cd_statistic, weighted_cd


def survey(people, waves=12, gaps=0.3, spread=0.0, seed=0):
    """With a `spread`, the slope is higher for people whose regressor varies more."""
    rng = np.random.default_rng(seed)
    size = rng.uniform(0.5, 1.5, (people, 1))
    x = size * rng.normal(size=(people, waves))
    y = (1 + spread * (size - 1)) * x + 0.5 * rng.normal(size=x.shape)
    index = pd.MultiIndex.from_product([range(people), range(waves)], names=["person", "wave"])
    frame = pd.DataFrame({"x": x.ravel(), "y": y.ravel()}, index)
    return frame[rng.random(len(frame)) >= gaps]


def test_the_approximation_is_exact_without_gaps():
    rng = np.random.default_rng(0)
    series = rng.normal(size=(30, 15)) + 0.3 * rng.normal(size=15)
    correlations = np.corrcoef(series)[np.triu_indices(30, 1)]
    assert approximate_cd(series) == pytest.approx(np.sqrt(15 / 435) * correlations.sum())


def test_with_gaps_it_follows_cd_and_is_standard_normal():
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        series = np.where(rng.random((60, 30)) < 0.3, np.nan, rng.normal(size=(60, 30)))
        net = series - np.nanmean(series, axis=0)
        found.append([approximate_cd(series), cd_statistic(series), weighted_cd(net, 0, True)])
    approximate, exact, weighted = np.transpose(found)
    assert np.corrcoef(approximate, exact)[0, 1] > 0.95
    for draws in (approximate, weighted):
        assert abs(draws.mean()) < 0.2
        assert 0.8 < draws.std() < 1.2


def test_the_summary_says_so_and_the_test_stays_exact():
    frame = survey(1200)
    res = dc.fit("y ~ x", frame, estimator="fe")
    assert "CD is approximate in fe." in " ".join(str(dc.compare({"fe": res}, footer="CD")).split())
    wide = res.resids.unstack().T
    common = wide.notna().astype(float).T @ wide.notna().astype(float)
    pairs = (np.sqrt(common) * wide.corr(min_periods=3)).to_numpy()[np.triu_indices(len(common), 1)]
    exact = np.nansum(pairs) / np.sqrt(np.isfinite(pairs).sum())
    assert res.cd_test().stat == pytest.approx(exact)
    assert "approx" not in str(
        dc.compare({"fe": dc.fit("y ~ x", survey(1200, gaps=0), estimator="fe")}, footer="CD")
    )


def with_factors(seed, second=0.0, spread=0.5, n=1200, t=100):
    """The errors have two factors. The `second` is at most faint in the instrument."""
    rng = np.random.default_rng(seed)
    (f, g), (u, v, w) = rng.normal(size=(2, t)), rng.normal(size=(3, n, t))
    a, b, c = rng.normal(1, 0.5, (3, n, 1))
    z = 2 * a * f + second * rng.normal(0.3, 1, (n, 1)) * g + v
    x = z + 0.5 * u + 0.5 * w
    y = rng.normal(1, spread, (n, 1)) * x + b * f + (1 + c) * g + u
    index = pd.MultiIndex.from_product([range(n), range(t)], names=["firm", "week"])
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "z": z.ravel()}, index)


def with_many_factors(count, n=1200, t=100):
    """The first factor dwarfs the others, so that the eigenvalue ratio counts one."""
    rng = np.random.default_rng(0)
    factors, (u, v) = rng.normal(size=(count, t)), rng.normal(size=(2, n, t))
    loadings = rng.normal(0, 0.6, (n, count)) * np.r_[10, np.ones(count - 1)]
    x = loadings @ factors + v
    index = pd.MultiIndex.from_product([range(n), range(t)], names=["firm", "week"])
    return pd.DataFrame({"y": (x + loadings @ factors + u).ravel(), "x": x.ravel()}, index)


def test_the_check_finds_the_factors_beyond_the_default_four():
    res = dc.fit("y ~ x | instruments(x, lags=1)", with_many_factors(6))
    row = res.check().tidy().set_index("check").loc["more factors"]
    assert (row.status, row["update"]) == ("failed", {"factors": 6})
    cured = res.update(**row["update"])
    assert cured.check().tidy().set_index("check").status["more factors"] == "passed"
    assert cured.params.x == pytest.approx(1, abs=0.02)


def test_entities_with_the_same_periods_are_not_taken_for_a_sector():
    rng, (n, t) = np.random.default_rng(0), (400, 300)
    resids = rng.normal(1, 0.5, (n, 1)) * rng.normal(size=t) + rng.normal(size=(n, t))
    starts = np.repeat(rng.integers(t - 60, size=n // 2), 2)[:, None]
    resids[(np.arange(t) < starts) | (np.arange(t) >= starts + 60)] = np.nan
    pairs = np.arange(0, n, 2), np.arange(1, n, 2)
    assert abs(excess_correlation(resids, *pairs)) < 3
    shared = np.repeat(rng.normal(size=(n // 2, t)), 2, axis=0)
    assert excess_correlation(resids + 0.3 * shared, *pairs) > 3


def test_all_entities_are_paired_within_groups_of_a_bounded_size():
    rng = np.random.default_rng(0)
    twins = np.repeat(rng.normal(size=(30, 1, 50)), 2, axis=0) + 0.1 * rng.normal(size=(60, 1, 50))
    assert all_partners(twins, 20).tolist() == (np.arange(60) ^ 1).tolist()
    shuffled = twins[rng.permutation(60)]
    assert (all_partners(shuffled, 20) // 20 == np.arange(60) // 20).all()


@pytest.mark.parametrize("seed", range(3))
def test_sectors_of_two_never_pass_in_a_large_panel(seed):
    """The row may leave the failure to "more factors"."""
    draw = stress_designs.sectors(np.random.default_rng(seed), n=1200, t=60, size=2)
    status = draw.fit().check().tidy().set_index("check").status
    assert status["sector factors"] != "passed"
    assert "failed" in (status["sector factors"], status["more factors"])


@pytest.mark.parametrize("n", [100, 1200])
def test_a_minority_without_a_first_stage_fails_and_can_be_left_out(n):
    draw = stress_designs.uneven_strength(np.random.default_rng(0), n=n)
    with pytest.warns(dc.DcpanelWarning, match="No standard error is given for x"):
        res = draw.fit()
    row = res.check().tidy().set_index("check").loc["identification"]
    assert row.status == "failed" and "no better than chance" in row.finding
    pvals = res.first_stage().pval["x"]
    cured = res.update(subset=draw.data.id.isin(pvals.index[pvals < 0.05]))
    assert abs(cured.params.x - 1) < 3 * cured.std_errors.x < abs(res.params.x - 1)
    assert cured.check().tidy().set_index("check").status["identification"] == "passed"


def test_a_huge_move_that_is_all_noise_is_no_pass():
    move = Move("x", 0.0, 7.0, error=1.0, noise=6.0)
    assert move.is_drowned and "could be noise" in move.excuse(limits.OTHER_MOVE)
    assert not Move("x", 0.0, 0.5, error=1.0, noise=6.0).excuse(limits.OTHER_MOVE)
