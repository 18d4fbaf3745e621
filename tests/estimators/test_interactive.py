"""Interactive fixed effects, on simulations with a known truth."""

import numpy as np
import pytest
from helpers import fit, flat, long
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.engine.factors import interactive


def two_factors(seed, entities=60, periods=30, rho=0.0, gaps=0.0, noise=1.0):
    rng = np.random.default_rng(seed)
    factors, loadings = rng.normal(size=(2, periods + 20)), rng.normal(1, 1, (entities, 2))
    common = loadings @ factors
    x = common + rng.normal(size=common.shape)
    y = x + common + noise * rng.normal(size=x.shape) + rng.normal(size=(entities, 1))
    for t in range(1, y.shape[1]):
        y[:, t] += rho * y[:, t - 1]
    data = long(y=y[:, 20:], x=x[:, 20:], common=common[:, 20:])
    return data[rng.random(len(data)) >= gaps]


def test_the_correction_removes_the_short_panel_bias():
    errors = []
    for seed in range(20):
        res = fit("y ~ L.y + x", two_factors(seed, 100, 20, rho=0.5), estimator="ife")
        plain = res.update(bias_correction=False)
        errors.append(
            [(each.params["L.y"] - 0.5) / each.std_errors["L.y"] for each in (res, plain)]
        )
    corrected, uncorrected = np.mean(errors, axis=0)
    assert abs(corrected) < 0.7 < 1.5 < -uncorrected
    assert "bias_correction=True" in flat(plain)


@pytest.mark.parametrize("time_effects", [False, True])
def test_with_gaps_it_finds_the_slope_and_the_common_part(time_effects):
    data = two_factors(0, gaps=0.15, noise=0.01)
    data["y"] += time_effects * np.sin(data.t)
    res = fit("y ~ x", data, estimator="ife", time_effects=time_effects)
    assert res.params.x == pytest.approx(1, abs=0.001)
    assert res.factors.shape[1] == 2
    assert res.rmse < 0.011
    whole = res.loadings.droplevel("variable") @ res.factors.T
    rest = res.resids - whole.stack()[res.resids.index]
    assert rest.groupby("id").std().max() < 0.05
    assert_allclose(res.predict(data), res.fitted_values)


def test_the_best_of_the_starts_is_the_global_minimum():
    """Least squares starts in the basin of another minimum. A grid of slopes is the judge."""
    rng = np.random.default_rng(0)
    own, other = (np.outer(rng.normal(size=40), rng.normal(size=40)) for _ in range(2))
    x = 3 * own + 0.3 * other + 0.3 * rng.normal(size=own.shape)
    y = 0.2 * x + 6 * own + 0.3 * rng.normal(size=own.shape)
    grid = np.linspace(-1, 4, 501)
    squares = [np.sum(np.linalg.svd(y - b * x, compute_uv=False)[1:] ** 2) for b in grid]
    assert np.sum(np.diff(np.sign(np.diff(squares))) > 0) == 2
    res = fit("y ~ x - 1", long(y=y, x=x), estimator="ife", error_factors=1, bias_correction=False)
    assert res.params.x == pytest.approx(grid[np.argmin(squares)], abs=0.01)


def test_it_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(interactive, "ITERATIONS", 2)
    with pytest.warns(dc.DcpanelWarning, match="did not converge"):
        fit("y ~ x", two_factors(0, gaps=0.15), estimator="ife", error_factors=2)


def test_too_few_factors_fail_a_check_whose_remedy_works():
    res = fit("y ~ x", two_factors(0), estimator="ife", error_factors=1)
    update = res.check().tidy().set_index("check")["update"]["more factors"]
    assert update == {"error_factors": 2}
    assert res.update(**update).check().tidy().passed.all()


def test_without_factors_it_is_fixed_effects():
    data = two_factors(0).assign(y=lambda d: d.y - d.common)
    res = fit("y ~ x", data, estimator="ife")
    assert res.factors.empty
    assert_allclose(res.tidy(), res.update(estimator="fe").tidy())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + t", {}, r"market\(t\)"),
        ("y ~ x", {"error_factors": 25}, "room for at most"),
        ("y ~ x", {"jackknife": True}, "by a formula"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit(formula, two_factors(0), estimator="ife", **options)
