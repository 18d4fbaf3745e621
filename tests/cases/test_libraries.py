"""Where dcpanel's assumptions differ from its libraries' behaviour. All data are invented."""

import joblib
import numpy as np
import pandas as pd
import pytest

import dcpanel as dc

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")
KEYS = {"entity": "id", "time": "year"}


def panel(entities=12, periods=10, seed=0):
    rng = np.random.default_rng(seed)
    ids, years = np.repeat(range(entities), periods), np.tile(range(periods), entities)
    data = pd.DataFrame({"id": ids, "year": 2000 + years, "x": rng.normal(size=len(ids))})
    return data.assign(y=data.x + rng.normal(size=entities)[ids] + rng.normal(size=len(ids)))


@pytest.mark.parametrize("estimator", ["ols", "re"])
def test_a_cubic_trend_has_one_standard_error_however_the_years_are_counted(estimator):
    """linearmodels estimates a column that the standard errors take for redundant."""
    data = panel(30, 17).assign(t=lambda d: d.year - 2008)
    raw, centred = (
        dc.fit(f"y ~ x + {t} + I({t}**2) + I({t}**3)", data, estimator=estimator, **KEYS)
        for t in ("year", "t")
    )
    assert raw.std_errors["I(year**3)"] == pytest.approx(centred.std_errors["I(t**3)"], rel=0.01)
    assert raw.std_errors["Intercept"] > 0


@pytest.mark.parametrize("estimator", ["ols", "re"])
@pytest.mark.parametrize("formula", ["y ~ x - 1", "D.y ~ D.x - 1"])
def test_a_fit_without_an_intercept_has_a_summary(formula, estimator):
    assert "x" in str(dc.fit(formula, panel(), estimator=estimator, **KEYS).summary())


def swamy_arora(data):
    """sigma_u in Baltagi and Chang's form, for x and the years' dummies."""
    x, y = np.c_[data.x, pd.get_dummies(data.year).to_numpy(float)], data.y.to_numpy()
    z = pd.get_dummies(data.id).to_numpy(float)
    means, (rows, entities) = z @ np.linalg.pinv(z), z.shape

    def fit(regressors, outcome):
        vectors, values, _ = np.linalg.svd(regressors, full_matrices=False)
        basis = vectors[:, values > 1e-8]
        return basis, np.sum((outcome - basis @ (basis.T @ outcome)) ** 2)

    within, squares = fit(x - means @ x, y - means @ y)
    variance = squares / (rows - entities - within.shape[1])
    between, squares = fit(means @ x, means @ y)
    excess = squares - (entities - between.shape[1]) * variance
    return np.sqrt(excess / (rows - np.sum((z.T @ between) ** 2)))


def test_random_effects_has_the_right_variance_with_dummies_in_an_unbalanced_panel():
    """linearmodels' pinv of the collinear means keeps rounding error, so try several shapes."""
    found, expected = [], []
    for entities, periods, short in (40, 8, 10), (50, 15, 5), (200, 6, 50), (30, 20, 9):
        data = panel(entities, periods, seed=1)
        data = data[(data.id >= short) | (data.year <= 1997 + periods)]
        found.append(dc.fit("y ~ x + C(year)", data, estimator="re", **KEYS).sigma_u)
        expected.append(swamy_arora(data))
    assert found == pytest.approx(expected, rel=1e-6)


def test_compare_does_not_call_different_clusters_the_same():
    from linearmodels import PanelOLS

    model = PanelOLS.from_formula("y ~ 1 + x + EntityEffects", panel().set_index(["id", "year"]))
    fits = {
        "a": model.fit(cov_type="clustered", cluster_entity=True),
        "b": model.fit(cov_type="clustered", cluster_time=True),
    }
    assert "Std. errors: Clustered." not in " ".join(str(dc.compare(fits)).split())


def test_the_plot_keeps_the_intervals_of_another_package():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = panel()
    model = pytest.importorskip("statsmodels.formula.api").ols("y ~ x", data)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": data.id % 4}, use_t=True)
    (ax,) = dc.plot_coefficients({"a": res})
    drawn = ax.collections[0].get_segments()[0][:, 0]
    pyplot.close(ax.figure)
    assert drawn == pytest.approx(res.conf_int().loc["x"].to_numpy())


def test_a_subset_does_not_overflow_on_the_bytes_of_stata(tmp_path):
    data = panel().assign(hours=np.resize(np.arange(10, 60), 120))
    data.astype({"hours": "int8"}).to_stata(tmp_path / "a.dta", write_index=False)
    res = dc.fit("y ~ x", tmp_path / "a.dta", estimator="ols", subset="hours * 4 > 100", **KEYS)
    assert res.nobs == (data.hours * 4 > 100).sum()


def test_the_multiprocessing_backend_works_or_is_refused_in_our_words():
    res = dc.fit("y ~ x", panel(), **KEYS)
    with joblib.parallel_config(backend="multiprocessing"):
        try:
            assert len(res.rolling(8, n_jobs=2).params) == 3
        except dc.DcpanelError as error:
            assert "backend" in str(error)
