"""What a large panel's summary estimates, in place of computing it for all pairs and entities."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import stress_designs

import dcpanel as dc
from dcpanel.checks import limits
from dcpanel.checks.sampling import TooClose, require_clear
from dcpanel.checks.trial import Move, Trial, spread_over
from dcpanel.engine.statistics.dependence import approximate_cd, cd_statistic, weighted_cd
from dcpanel.engine.statistics.partners import all_partners, excess_correlation
from dcpanel.results.cautions import in_brief
from dcpanel.support.findings import Finding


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
    assert "CD is approximate in fe." in " ".join(str(dc.compare({"fe": res})).split())
    wide = res.resids.unstack().T
    common = wide.notna().astype(float).T @ wide.notna().astype(float)
    pairs = (np.sqrt(common) * wide.corr(min_periods=3)).to_numpy()[np.triu_indices(len(common), 1)]
    exact = np.nansum(pairs) / np.sqrt(np.isfinite(pairs).sum())
    assert res.cd_test().stat == pytest.approx(exact)
    assert "approx" not in str(
        dc.compare({"fe": dc.fit("y ~ x", survey(1200, gaps=0), estimator="fe")})
    )


@pytest.mark.parametrize(("spread", "status"), [(0, "passed"), (1, "failed")])
def test_a_sample_settles_pooling_only_by_a_clear_pass(spread, status, monkeypatch):
    def row():
        res = dc.fit("y ~ x", survey(8000, spread=spread), estimator="fe")
        return res.check().tidy().set_index("check").loc["pooling"]

    sampled = row()
    monkeypatch.setattr(limits, "SAMPLE", 10**9)
    assert sampled.status == row().status == status
    assert ("random sample" in sampled.finding) == (status == "passed")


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


def sampled_and_full(formula, frame, monkeypatch, **options):
    def rows():
        return dc.fit(formula, frame, **options).check().tidy().set_index("check")

    sampled = rows()
    with monkeypatch.context() as patch:
        patch.setattr(limits, "SAMPLE", 10**9)
        return sampled, rows()


@pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")
@pytest.mark.parametrize("second", [0.0, 0.5])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | instruments(z, lags=1)", {}),
        ("y ~ x | instruments(z, lags=1)", {"preset": "robust"}),
        ("y ~ x | instruments(z, lags=1)", {"estimator": "pooled"}),
        ("y ~ L.y + x", {}),
        ("y ~ L.y + x", {"estimator": "fe"}),
        ("y ~ x", {"estimator": "fe", "time_effects": True}),
        ("y ~ x", {"estimator": "re"}),
        ("y ~ x", {"estimator": "cce"}),
        ("y ~ x", {"estimator": "ccep"}),
        ("y ~ x", {"estimator": "amg"}),
        ("D.y ~ L.y + x + D.x", {"estimator": "pmg"}),
    ],
)
def test_the_first_look_changes_no_verdict_or_remedy(formula, options, second, monkeypatch):
    sampled, full = sampled_and_full(formula, with_factors(0, second), monkeypatch, **options)
    assert sampled.status.to_dict() == full.status.to_dict()
    assert sampled["update"].to_dict() == full["update"].to_dict()
    assert not full.finding.str.contains("random sample").any()


@pytest.mark.parametrize(
    ("shift", "is_clear"), [(0.2, True), (0.5, False), (1.1, False), (1.3, True)]
)
def test_a_move_near_its_limit_goes_on_to_all_entities(shift, is_clear):
    """The limit is 0.6. A pass needs 1.5 doubts to spare, and a failure three."""
    moves = [Move("x", 1.0, 1.0 - shift, error=1.0, noise=0.1, doubt=0.2)]
    with contextlib.nullcontext() if is_clear else pytest.raises(TooClose):
        require_clear(moves, limits.LIKELY_MOVE)


def test_the_doubt_is_the_spread_of_a_samples_move():
    res = dc.fit("y ~ x | instruments(z, lags=3)", with_factors(1), preset="paper")
    whole = Trial(res._method, res._solution)
    (full,) = whole.moves_to(whole.with_options(iv="fuller"), ["x"])
    rng, ratios = np.random.default_rng(0), []
    for _ in range(40):
        sample = Trial(whole.method, whole.solution.among(rng.permutation(1200) < 300), 0.25)
        (move,) = sample.moves_to(sample.with_options(iv="fuller"), ["x"])
        ratios.append((move.after - full.after) / move.doubt)
    assert abs(np.mean(ratios)) < 0.5
    assert 0.7 < np.std(ratios) < 1.3


@pytest.mark.parametrize("estimator", ["fe", "mg"])
def test_a_sample_does_not_clear_what_a_few_entities_outside_it_decide(estimator, monkeypatch):
    rng, (n, t) = np.random.default_rng(0), (2000, 40)
    few = np.flatnonzero(np.random.default_rng(0).permutation(n) >= n - 60)  # never in the sample
    u, x = rng.normal(size=(2, n, t))
    for k in range(1, t):
        x[few, k] = 0.9 * x[few, k - 1] + 0.3 * x[few, k] - u[few, k - 1]
    x[few] *= 100 if estimator == "fe" else 0.01  # which gives them the weight, or wild slopes
    index = pd.MultiIndex.from_product([range(n), range(t)], names=["firm", "week"])
    frame = pd.DataFrame({"y": u.ravel(), "x": x.ravel()}, index)
    sampled, full = sampled_and_full("y ~ x", frame, monkeypatch, estimator=estimator)
    assert sampled.status["short-panel bias"] == full.status["short-panel bias"] == "failed"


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


@pytest.mark.parametrize("estimator", ["ols", "re"])
@pytest.mark.parametrize("time_effects", [False, True])
def test_other_errors_for_a_check_equal_those_of_a_refit(estimator, time_effects):
    frame = survey(200, waves=20)
    frame["y"] += frame.index.get_level_values("person") % 3
    res = dc.fit("y ~ x", frame, estimator=estimator, time_effects=time_effects)
    tried = Trial.of(res._method, res._solution).with_options(vcov="two_way").solution
    refit = res.update(vcov="two_way")
    assert tried.params == pytest.approx(refit.params.to_numpy(), rel=1e-9)
    assert tried.std_errors == pytest.approx(refit.std_errors.to_numpy(), rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_sectors_of_two_never_pass_in_a_large_panel(seed):
    """A sample would part most pairs. The row may leave the failure to "more factors"."""
    draw = stress_designs.sectors(np.random.default_rng(seed), n=1200, t=60, size=2)
    status = draw.fit().check().tidy().set_index("check").status
    assert status["sector factors"] != "passed"
    assert "failed" in (status["sector factors"], status["more factors"])


@pytest.mark.parametrize("n", [100, 1200])
def test_a_minority_without_a_first_stage_fails_and_can_be_left_out(n):
    draw = stress_designs.uneven_strength(np.random.default_rng(0), n=n)
    res = draw.fit()
    row = res.check().tidy().set_index("check").loc["identification"]
    assert row.status == "failed" and "no better than chance" in row.finding
    pvals = res.first_stage().pval["x"]
    cured = res.update(subset=draw.data.id.isin(pvals.index[pvals < 0.05]))
    assert abs(cured.params.x - 1) < 3 * cured.std_errors.x < abs(res.params.x - 1)
    assert cured.check().tidy().set_index("check").status["identification"] == "passed"


def test_how_many_values_make_up_a_variance():
    assert spread_over(np.r_[np.ones(20), -np.ones(20), np.zeros(500), np.nan]) == pytest.approx(40)
    values = np.random.default_rng(0).normal(size=3000)
    assert spread_over(values) == pytest.approx(1000, rel=0.1)
    assert spread_over(np.r_[values, 1000.0]) == pytest.approx(1, abs=0.05)


def test_a_huge_move_that_is_all_noise_is_no_pass():
    move = Move("x", 0.0, 7.0, error=1.0, noise=6.0)
    assert move.is_drowned and "could be noise" in move.excuse(limits.OTHER_MOVE)
    assert not Move("x", 0.0, 0.5, error=1.0, noise=6.0).excuse(limits.OTHER_MOVE)


def test_a_long_warning_does_not_hide_that_checks_failed():
    warning, failure = Finding("word " * 75, serious=True), Finding("word " * 30, check="pooling")
    assert str(in_brief([warning, failure])[-1]).startswith("FAILED: pooling.")
