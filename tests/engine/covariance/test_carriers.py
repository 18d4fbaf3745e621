"""Two-way errors for terms that few periods or few entities carry."""

import numpy as np
import pandas as pd
import pytest
import stress_designs as designs
from helpers import fit, flat, ignoring_warnings, long
from numpy.testing import assert_allclose
from scipy import linalg, stats

import dcpanel as dc

pytestmark = ignoring_warnings
Z = stats.norm.ppf(0.975)


def with_event(seed, length, n=20, t=100, gaps=0.0):
    """A factor moves all entities. The event `e` does nothing."""
    rng = np.random.default_rng(seed)
    m, factor = rng.normal(size=(2, t))
    y = rng.normal(1, 0.3, (n, 1)) * m + rng.normal(1, 0.3, (n, 1)) * factor
    start = rng.integers(t - length + 1)
    e = 1.0 * ((start <= np.arange(t)) & (np.arange(t) < start + length))
    y, x = y + rng.normal(size=(n, t)), rng.normal(size=(n, t))
    data = long(y=y, x=x, m=m, e=e, g=np.arange(n)[:, None] % 2)
    return data[rng.random(len(data)) >= gaps]


def failures(res):
    return list(res.check().tidy().query("not passed").check)


EVENTS = {
    "one period": ("y ~ market(m + e)", "e", 1, 0.0, {}),
    "twelve periods": ("y ~ market(m + e)", "e", 12, 0.0, {}),
    "with gaps": ("y ~ market(m + e)", "e", 4, 0.3, {}),
    "a change of slope": ("y ~ market(m + m:e)", "m:e", 6, 0.0, {}),
    "outside market()": ("y ~ m + e", "e", 2, 0.0, {"estimator": "fe"}),
    "instruments": ("y ~ x + market(m + e) | instruments(x, factors=1)", "e", 2, 0.0, {}),
    "cce": ("y ~ x + market(m + e)", "e", 2, 0.0, {"estimator": "cce"}),
    "pooled cce": ("y ~ x + market(m + e)", "e", 2, 0.0, {"estimator": "ccep"}),
}


@pytest.mark.parametrize("name", EVENTS)
@pytest.mark.simulation
def test_an_event_that_did_nothing_is_seldom_significant_and_a_real_one_is(name):
    formula, term, length, gaps, options = EVENTS[name]
    fits = (
        fit(formula, with_event(seed, length, gaps=gaps), preset="robust", **options)
        for seed in range(60)
    )
    rows = pd.DataFrame([res.tidy().loc[term] for res in fits])
    assert (rows.pvalue < 0.05).sum() <= stats.binom.ppf(0.999, 60, 0.05)
    assert rows.std_error.median() < 1.8 * rows.estimate.std()


def test_groups_and_derived_estimates_borrow_too():
    data = with_event(1, 1)
    res = fit("y ~ L.y + market(m + e)", data, preset="robust")
    groups = res.mean_group("g")
    assert groups.std_errors.loc["e"].between(0.7, 1.5).all()  # the factor's is 1
    assert groups.std_errors.All.e == pytest.approx(res.std_errors.e)
    assert 0.7 < res.long_run(by_entity=True).std_errors.e < 1.5
    per_sd = res.mean_group(per_sd=True).std_errors.All.e
    assert per_sd == pytest.approx(res.std_errors.e * data.query("t > 0").e.std(), rel=0.01)


def test_an_event_in_stage_2(tmp_path):
    data = with_event(2, 1)
    res, event = fit("y ~ market(m)", data), data.groupby("t")[["e"]].first()
    wide = res.economy_wide(event, method="fixed")
    assert 0.7 < wide.std_errors.e < 1.5
    loaded = dc.load(wide.save(tmp_path / "wide", keep="g"))
    assert_allclose(loaded.mean_group("g").std_errors, wide.mean_group("g").std_errors)


def test_with_mean_group_errors_an_event_fails_a_check():
    res = fit("y ~ market(m + e)", with_event(3, 1), vcov="mean_group")
    assert res.std_errors.e == pytest.approx(res.entity_params.e.sem())
    assert "FAILED: With two-way errors, the interval of e is" in flat(res)


def test_a_drifting_slope_is_noise_for_a_change_of_slope():
    rejected = 0
    for seed in range(60):
        data = with_event(seed, 15, t=200)
        drift = designs.ar(np.random.default_rng([1, seed]).normal(size=200), 0.9)
        data["y"] += drift[data.t] * data.m
        rejected += fit("y ~ market(m + m:e)", data, preset="robust").pvalues["m:e"] < 0.05
    assert rejected <= stats.binom.ppf(0.999, 60, 0.05)


def test_the_correction_for_few_entities_is_bell_and_mccaffreys():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5, 12)) * np.array([[1], [2], [0.5], [1.5], [1]])
    y = rng.normal(size=x.shape)
    res = fit("y ~ x", long(y=y, x=x), estimator="fe", vcov="mean_group")
    x, y = (each - each.mean(axis=1, keepdims=True) for each in (x, y))
    stacked = x.ravel()
    annihilator = np.eye(60) - np.outer(stacked, stacked) / (stacked @ stacked)
    rows = np.array_split(np.arange(60), 5)
    adjusted = np.array(
        [
            annihilator[:, r]
            @ linalg.fractional_matrix_power(annihilator[np.ix_(r, r)], -0.5)
            @ own
            for r, own in zip(rows, x, strict=True)
        ]
    )
    values = np.linalg.eigvalsh(adjusted @ adjusted.T)
    assert res.std_errors.x == pytest.approx(
        np.linalg.norm(adjusted @ y.ravel()) / (stacked @ stacked)
    )
    assert res.df.x == pytest.approx(values.sum() ** 2 / (values**2).sum())


@pytest.mark.parametrize(
    "design",
    [
        {"treated": 3, "time_effects": True},
        {"treated": 2},
        {"n": 3},
        {"n": 3, "estimator": "mg"},
        {"n": 4, "estimator": "ccep"},
    ],
)
@pytest.mark.simulation
def test_with_few_entities_the_default_holds_its_size(design):
    draws = [designs.plain_noise(np.random.default_rng(seed), **design) for seed in range(80)]
    assert sum(draw.fit().pvalues.x < 0.05 for draw in draws) <= stats.binom.ppf(0.999, 80, 0.05)
    assert draws[0].fit().df.x < 5 < draws[0].fit(preset="paper").df.x


@pytest.mark.parametrize("estimator", ["fe", "pooled", "mg", "ols", "re"])
def test_one_treated_entity_gets_no_standard_error(estimator):
    draw = designs.plain_noise(np.random.default_rng(0), treated=1)
    with pytest.warns(dc.DcpanelWarning) as warned:
        rows = draw.fit(estimator=estimator).tidy()
    assert len(warned) == 1
    assert rows.loc["x"].notna().tolist() == [True] + [False] * 6
    assert rows.loc["w"].notna().all()


def test_an_entitys_own_interval_allows_for_the_factors():
    covered = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        m, factor = rng.normal(size=(2, 150))
        x, noise = rng.normal(1, 0.3, (2, 30, 1)) * factor + rng.normal(size=(2, 30, 150))
        data = long(y=x + m + noise + factor, x=x, m=m)
        for vcov in ("mean_group", "two_way"):
            res = fit("y ~ x + market(m) | instruments(x)", data, vcov=vcov)
            inside = (res.entity_params - 1).abs() < Z * res.entity_std_errors
            covered.append(inside[["x", "m"]].mean().rename(vcov))
    coverage = pd.DataFrame(covered).groupby(level=0).mean()
    assert coverage.m.mean_group < 0.8 < 0.88 < coverage.m.two_way
    assert coverage.x.between(0.9, 0.98).all()
    assert_allclose(res.entity(0).std_errors, res.entity_std_errors.loc[0])
    assert "allow for latent factors" in flat(res.entity(0))
    assert "far too small" in flat(res.update(vcov="mean_group").entity_table())


@pytest.mark.parametrize("options", [{"estimator": "fe"}, {"estimator": "pooled"}])
@pytest.mark.parametrize("vcov", ["mean_group", "two_way"])
def test_an_absorbed_term_changes_no_error_and_no_verdict(options, vcov):
    data = with_event(0, 1, t=24).assign(a=lambda d: d.id**2, b=lambda d: d.id % 3)
    plain, padded = (
        fit(f"y ~ L.y + x{more}", data, vcov=vcov, **options) for more in ("", " + a + b + g")
    )
    assert_allclose(padded.std_errors, plain.std_errors)
    columns = ["check", "status", "finding"]
    pd.testing.assert_frame_equal(padded.check().tidy()[columns], plain.check().tidy()[columns])
