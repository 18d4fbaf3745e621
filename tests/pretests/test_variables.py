"""Tests of single variables for cross-sectional dependence (CD) and unit roots (CIPS)."""

import itertools

import numpy as np
import pytest
from helpers import KEYS, dynamic, error_correcting, fit, ignoring_warnings, long, ring
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.pretests import variables as unit_root


@pytest.mark.parametrize(("rho", "low", "high"), [(1.0, 0.015, 0.1), (0.7, 0.9, 1.0)])
def test_cips_size_and_power(rho, low, high):
    rejected = []
    for seed in range(150 if rho == 1 else 20):
        data = dynamic(np.random.default_rng(seed), 15, 40, rho, loading=1.0, effects=0.0)
        rejected.append(dc.cips_test(data, "y", entity="id", time="t").pval < 0.05)
    assert low <= np.mean(rejected) <= high


@pytest.mark.parametrize(("trends", "critical"), [(0, -1.54), (1, -2.11), (2, -2.60)])
def test_the_null_of_cips_has_pesarans_critical_values(trends, critical):
    """Table II of Pesaran (2007), at 5% for N = T = 50, where plm's p-value is 0.05."""
    assert np.quantile(unit_root.null_distribution((50,) * 50, 0, trends), 0.05) == pytest.approx(
        critical, abs=0.04
    )


def test_tests_take_terms_and_list_short_entities(panel):
    keys = {"entity": "id", "time": "t"}
    changes = panel.assign(d=panel.groupby("id").y.diff())
    assert dc.cd_test(panel, "D.y", **keys).stat == dc.cd_test(changes, "d", **keys).stat
    with pytest.warns(dc.DcpanelWarning, match="Left out 1 entity.*: 0"):
        dc.cips_test(panel[(panel.id > 0) | (panel.t < 8)], "y", **keys)
    with pytest.raises(dc.DcpanelError, match="one numeric variable"):
        dc.cd_test(panel, "L(0/1).x", **keys)


def walks(seed, entities=20, periods=50, rho=1.0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(entities, periods + 50))
    y += rng.normal(1, 0.5, (entities, 1)) * rng.normal(size=periods + 50)
    for t in range(1, periods + 50):
        y[:, t] += rho * y[:, t - 1]
    return long(y=y[:, 50:] + rng.normal(0, 30, (entities, 1)))


PATTERNS = {
    "three short entities": "id >= 3 or t >= 41",
    "half of them short": "id >= 10 or t >= 40 - id",
    "late starts": "t >= id",
    "gaps": "(7 * id + t) % 23 != 0",
}


@pytest.mark.parametrize("rows", PATTERNS.values(), ids=PATTERNS)
@pytest.mark.simulation
def test_cips_keeps_its_size_and_has_power_when_unbalanced(rows):
    def rejected(draws, rho):
        panels = (walks(seed, rho=rho).query(rows) for seed in range(draws))
        return np.mean([dc.cips_test(data, "y", **KEYS).pval < 0.05 for data in panels])

    assert rejected(150, 1.0) < 0.1
    assert rejected(20, 0.6) > 0.8


@pytest.mark.parametrize("rows", PATTERNS.values(), ids=PATTERNS)
def test_cips_does_not_depend_on_the_entities_levels(rows):
    data = walks(0, rho=0.75).query(rows)
    bare, moved = (dc.cips_test(data.assign(y=data.y + c), "y", **KEYS) for c in (0, data.id**2))
    assert moved.stat == pytest.approx(bare.stat)


def cd_by_hand(data, name):
    wide = data.pivot(index="t", columns="id", values=name)
    terms = []
    for pair in itertools.combinations(wide, 2):
        both = wide[list(pair)].dropna()
        if (both.nunique() > 1).all() and len(both) > 2:
            terms.append(np.sqrt(len(both)) * both.corr().iloc[0, 1])
    return np.sum(terms) / np.sqrt(len(terms))


@pytest.mark.parametrize("rows_lost", [0, 1])
def test_cd_leaves_out_entities_that_never_move(rows_lost):
    data = error_correcting().iloc[rows_lost:].copy()
    data.loc[data.id >= 16, "w"] = 6.55957
    with pytest.warns(dc.DcpanelWarning, match="4 entities.*16, 17, 18, 19"):
        assert dc.cd_test(data, "w", **KEYS).stat == pytest.approx(cd_by_hand(data, "w"))


@ignoring_warnings
def test_cd_is_not_fooled_by_other_rounding_noise():
    data = error_correcting()
    others = data.query("id < 16")
    crawling = data.assign(w=data.w.mask(data.id >= 16, 1e6 + 0.1 * data.t))
    for test in (dc.cd_test, dc.cips_test):
        assert test(crawling, "D.w", **KEYS).stat == pytest.approx(test(others, "D.w", **KEYS).stat)
    exact = data.assign(w=data.w.mask(data.id >= 16, 0.1 * data.t), v=0.3 * data.t)
    assert fit("w ~ v", exact).cd_test().stat == pytest.approx(
        fit("w ~ v", exact.query("id < 16")).cd_test().stat
    )
    pegged = data.assign(w=data.w.mask((data.id >= 16) & (data.t > 1998), 6.55957))
    pegged = pegged.query("id % 2 == 0 or t > 2000")
    assert dc.cd_test(pegged, "w", **KEYS).stat == pytest.approx(cd_by_hand(pegged, "w"))
    high = data.iloc[1:].assign(w=data.w + 1e9)
    assert dc.cd_test(high, "w", **KEYS).stat == pytest.approx(cd_by_hand(data[1:], "w"), abs=1e-5)


def test_cd_of_a_variable_that_is_fixed_over_time_is_not_available():
    data = error_correcting().assign(area=lambda d: np.log(100 + 7.3 * d.id)).iloc[1:]
    assert "both vary" in dc.cd_test(data, "area", **KEYS).reason


@pytest.mark.parametrize(
    "run",
    [
        lambda *arguments, **options: dc.cd_test(*arguments, **options).stat,
        lambda *arguments, **options: dc.cips_test(*arguments, **options).stat,
        lambda *arguments, **options: dc.describe_panel(*arguments, **options).to_numpy(),
    ],
    ids=["cd_test", "cips_test", "describe_panel"],
)
def test_they_read_the_data_as_fit_does(run):
    data = error_correcting()
    near = (ring().to_numpy() @ data.x.to_numpy().reshape(20, 40)).ravel()
    made = data.assign(dx=data.groupby("id").x.diff(), gap=data.y - data.x, near=near)
    uneven = data.assign(t=data.t + (data.t - 1980) // 3)
    assert_allclose(run(uneven, "D.x", freq="observed", **KEYS), run(made, "dx", **KEYS))
    assert_allclose(run(data, "y - x", **KEYS), run(made, "gap", **KEYS))
    assert_allclose(run(data, "W.x", spatial_weights=ring(), **KEYS), run(made, "near", **KEYS))
    assert_allclose(run(data, "y", subset="id < 9", **KEYS), run(data.query("id < 9"), "y", **KEYS))
    with pytest.raises(dc.DcpanelError, match="no option 'preset'"):
        run(data, "y", preset="robust", **KEYS)


def test_describing_needs_the_time_only_for_operators():
    data = error_correcting()
    found = dc.describe_panel(data, "exp(w)", entity="id", subset="t > 2000")
    assert found["mean"].item() == pytest.approx(np.exp(data.query("t > 2000").w).mean())
    with pytest.raises(dc.DcpanelError, match="time="):
        dc.describe_panel(data, "D.w", entity="id")
