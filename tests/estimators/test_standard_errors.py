"""Each estimator's standard errors against its published formula, in dense matrices."""

import numpy as np
import pandas as pd
import pytest
from helpers import ECM, as_published, error_correcting, ignoring_warnings, long, make_panel
from numpy.linalg import inv, pinv, solve
from numpy.testing import assert_allclose
from scipy import linalg, stats

from dcpanel.engine.covariance.two_way import for_leverage
from dcpanel.estimators.table import ESTIMATORS

pytestmark = ignoring_warnings


@pytest.fixture(params=[0, 0.1], ids=["balanced", "gaps"])
def data(request):
    return make_panel(15, 30, missing=request.param).assign(one=1.0)


def by_entity(data, regressors, outcome="y"):
    return np.array([pinv(own[regressors]) @ own[outcome] for _, own in data.groupby("id")])


def with_averages(data):
    return data.join(data.groupby("t")[["y", "x", "w"]].transform("mean").add_prefix("mean_"))


def annihilator(columns):
    return np.eye(len(columns)) - np.asarray(columns) @ pinv(columns)


def test_mg(data):
    own = by_entity(data, ["x", "w", "one"])
    assert_allclose(as_published("y ~ x + w", data).cov, np.cov(own.T) / len(own))


def test_cce(data):
    own = by_entity(with_averages(data), ["x", "w", "mean_y", "mean_x", "mean_w", "one"])[:, :2]
    found = as_published("y ~ x + w", data, estimator="cce").cov.iloc[:2, :2]
    assert_allclose(found, np.cov(own.T) / len(own))


def test_amg(data):
    """Eberhardt and Teal (2010): the process is from a pooled regression of differences."""
    dummies = pd.get_dummies(data.t, dtype=float).iloc[:, 1:]
    changes = data[["y", "x", "t"]].join(dummies).groupby(data.id).diff().query("t == 1")
    effects = (pinv(changes[["x", *dummies]]) @ changes.y)[1:]
    own = by_entity(data.assign(process=dummies @ effects), ["x", "process", "one"])
    assert_allclose(as_published("y ~ x", data, estimator="amg").cov, np.cov(own.T) / len(own))


def test_ccep(data):
    """Pesaran (2006), equations 65 to 69, with equal weights."""
    moments, crossed = [], []
    for _, own in with_averages(data).groupby("id"):
        x = annihilator(own[["mean_y", "mean_x", "mean_w", "one"]]) @ own[["x", "w"]].to_numpy()
        moments.append(x.T @ x / 30)
        crossed.append(x.T @ own.y / 30)
    slopes, size = np.array(list(map(solve, moments, crossed))), len(moments)
    gaps = slopes - slopes.mean(axis=0)
    r = sum(m @ np.outer(gap, gap) @ m for m, gap in zip(moments, gaps, strict=True)) / (size - 1)
    psi = np.mean(moments, axis=0)
    res = as_published("y ~ x + w", data, estimator="ccep")
    assert_allclose(res.params[:2], solve(psi, np.mean(crossed, axis=0)))
    assert_allclose(res.cov.iloc[:2, :2], inv(psi) @ r @ inv(psi) / size)


def test_fe(data):
    """Arellano's (1987) sandwich, clustered by entity."""
    within = data[["y", "x", "w"]] - data.groupby("id")[["y", "x", "w"]].transform("mean")
    x = within[["x", "w"]]
    scores = x.mul(annihilator(x) @ within.y, axis=0).groupby(data.id).sum() @ inv(x.T @ x)
    assert_allclose(
        as_published("y ~ x + w", data, estimator="fe").cov.iloc[:2, :2], scores.T @ scores
    )


def test_the_intercept_of_fe_allows_for_the_error_in_the_slopes(data):
    """It is the mean of the entities' intercepts, so a slope's error enters times the mean x."""
    data = data.assign(x=data.x + 5)
    means = data.groupby("id")[["y", "x"]].mean()
    y, x = (data[name] - data.id.map(means[name]) for name in "yx")
    slope = x @ y / (x @ x)
    of_slope = (x * (y - slope * x)).groupby(data.id).sum() / (x @ x)
    own = means.y - slope * means.x
    scores = np.c_[of_slope, (own - own.mean()) / len(own) - means.x.mean() * of_slope]
    assert_allclose(as_published("y ~ x", data, estimator="fe").cov, scores.T @ scores)


def test_pooled(data):
    """Norkutė, Sarafidis, Yamagata and Cui (2021), here with a factor in the errors alone."""
    formula = "y ~ x | instruments(z, w, factors=0)"
    res = as_published(formula, data, estimator="pooled", error_factors=1)
    within = data[["y", "x", "z", "w"]] - data.groupby("id")[["y", "x", "z", "w"]].transform("mean")
    z = within[["z", "w"]].to_numpy()
    fitted = z @ (pinv(z) @ within.x)
    within["u"] = within.y - within.x * (fitted @ within.y) / (fitted @ within.x)
    a, omega = 0, 0
    for _, own in within.groupby(data.id):
        z = annihilator(res.error_factors.loc[data.t[own.index]]) @ own[["z", "w"]].to_numpy()
        a, omega = a + z.T @ own.x, omega + np.outer(z.T @ own.u, z.T @ own.u)
    assert res.cov.loc["x", "x"] == pytest.approx(1 / (a @ solve(omega, a)))


@pytest.mark.parametrize("rows", ["id >= 0", "t > 1980 + id"], ids=["balanced", "late starts"])
def test_pmg(rows):
    """Pesaran, Shin and Smith (1999), equation 13: invert the information on all parameters."""
    data = error_correcting().query(rows)
    res = as_published(ECM + " + w", data, estimator="pmg")
    theta, changes = res.params[["x", "w"]], data.groupby("id")[["y", "x"]].diff()
    data = data.assign(dy=changes.y, dx=changes.x, one=1.0).dropna()
    data["gap"] = data.y - data.dy - data[["x", "w"]] @ theta
    own_params, common, own_columns = by_entity(data, ["gap", "dx", "one"], "dy"), [], []
    for (_, own), params in zip(data.groupby("id"), own_params, strict=True):
        regressors = own[["gap", "dx", "one"]].to_numpy()
        sigma = np.sqrt(np.mean((own.dy - regressors @ params) ** 2))
        common.append(-params[0] * own[["x", "w"]] / sigma)
        own_columns.append(regressors / sigma)
    jacobian = np.c_[np.vstack(common), linalg.block_diag(*own_columns)]
    assert_allclose(res.cov.loc[["x", "w"], ["x", "w"]], inv(jacobian.T @ jacobian)[:2, :2], 1e-6)
    assert_allclose(res.std_errors[["L.y", "D.x", "Intercept"]], stats.sem(own_params), 1e-6)


def test_every_estimator_has_such_a_test():
    tested = {word for name in globals() if name.startswith("test_") for word in name.split("_")}
    assert set(ESTIMATORS) <= tested


def student(cosines):
    return stats.t.ppf(0.975, cosines) / stats.norm.ppf(0.975)


def test_stage_two(data):
    proxies = pd.DataFrame({"g": np.sin(np.arange(30))}, pd.RangeIndex(1, 31, name="t"))
    res = as_published("y ~ x", data)
    left = data.assign(u=res.resids.to_numpy(), g=np.sin(data.t - 1))
    own = by_entity(left, ["g", "one"], "u")
    assert_allclose(
        res.economy_wide(proxies, method="fixed").cov, np.cov(own.T) / len(own), atol=1e-15
    )


@pytest.mark.simulation
def test_stage_twos_errors_allow_for_what_netting_takes_out():
    """If all entities share a white-noise shock, the variance is right on average.

    Both the estimate and its scores are linear in the shock, so a sum over unit shocks in each
    period gives the expectations exactly.
    """
    months, size = pd.period_range("2000-01", periods=60, freq="M"), 4
    rng = np.random.default_rng(0)
    market = rng.normal(size=(3, 60)).cumsum(axis=1)
    proxies = pd.DataFrame({"g": rng.normal(size=20).cumsum()}, months.asfreq("Q").unique())
    estimated, true = 0.0, 0.0
    for shock in np.eye(60):
        y = shock + 1e-8 * rng.normal(size=(size, 60))  # Stage 2 refuses identical entities
        data = long(y=y, a=market[0], b=market[1], c=market[2])
        res = as_published("y ~ market(a + b + c)", data.assign(t=months[data.t]), vcov="two_way")
        wide = res.economy_wide(proxies, method="fixed", net_of_market=True)
        estimated, true = (
            estimated + np.sum(wide._exposures.shared.scores[:, 0].mean(axis=0) ** 2),
            true + wide.params["g"] ** 2,
        )
    true *= for_leverage(wide.candidates.to_numpy().T)[0] ** 2
    assert estimated == pytest.approx(true, rel=1e-6)


@pytest.mark.parametrize("name", ["ols", "re", "fe"])
@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("errors", [{}, {"vcov": "classical"}, {"cluster": "kind"}], ids=str)
def test_ols_re_fe(data, name, time_effects, errors):
    """Generalized least squares with the fit's own variances, or least squares on dummies."""
    data = data.assign(y=data.y + data.id % 4 * 2).query("t <= 9")
    res = as_published("y ~ x + w", data, estimator=name, time_effects=time_effects, **errors)
    entities, periods = (pd.get_dummies(data[key]).to_numpy(float) for key in ("id", "t"))
    x = np.c_[data[["x", "w"]], entities if name == "fe" else data.one]
    x, y = np.c_[x, periods[:, 1:]] if time_effects else x, data.y.to_numpy()
    if name == "re":
        assert res.sigma_u > 1
        omega = np.eye(len(y)) + (res.sigma_u / res.sigma_e) ** 2 * entities @ entities.T
        values, vectors = np.linalg.eigh(omega)
        x, y = ((vectors / np.sqrt(values)) @ vectors.T @ each for each in (x, y))
    resids = y - x @ pinv(x) @ y
    if "vcov" in errors:
        expected = resids @ resids / (len(y) - x.shape[1]) * inv(x.T @ x)
    else:
        sums = (pinv(x) * resids) @ pd.get_dummies(data[errors.get("cluster", "id")]).to_numpy()
        expected = sums @ sums.T
    assert_allclose(res.params[:2], (pinv(x) @ y)[:2])
    assert_allclose(res.cov.iloc[:2, :2], expected[:2, :2])


def test_ife(data):
    """Bai (2009): the regressors are net of the factors and of the loadings."""
    res = as_published("y ~ x + w", data, estimator="ife", error_factors=1, bias_correction=False)
    entities, periods = (pd.get_dummies(data[key]).to_numpy(float) for key in ("id", "t"))
    factor, loading = periods @ res.factors.to_numpy(), entities @ res.loadings.to_numpy()
    net = annihilator(np.c_[entities, entities * factor, periods * loading])
    x, resids = net @ data[["x", "w"]].to_numpy(), res.defactored_resids.to_numpy()
    assert_allclose(pinv(x) @ data.y, res.params[:2], rtol=1e-6)
    present = periods @ periods.sum(axis=0)
    sums = (pinv(x) * resids * np.sqrt(present / (present - 1))) @ entities
    assert_allclose(res.cov.iloc[:2, :2], sums @ sums.T, rtol=1e-5)
    variance = resids @ resids / (len(data) - 2 - 15 - (15 + 30))
    classical = res.update(vcov="classical").cov.iloc[:2, :2]
    assert_allclose(classical, variance * inv(x.T @ x), rtol=1e-5)
