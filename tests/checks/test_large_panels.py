"""What a large panel's summary estimates, in place of computing it for all pairs and entities."""

import numpy as np
import pandas as pd
import pytest

import dcpanel as dc
from dcpanel.checks import limits
from dcpanel.engine.statistics.dependence import approximate_cd, cd_statistic, weighted_cd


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
    wave = frame.index.get_level_values("wave")
    with pytest.warns(dc.DcpanelWarning, match=r"CD \(approx.\) = "):
        dc.fit("y ~ x + market(m)", frame.assign(y=frame.y + wave % 2, m=wave), estimator="fe")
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
