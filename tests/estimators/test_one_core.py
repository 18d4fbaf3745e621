"""Options that do not touch a slope leave its standard error alone, and no origin fools a fit."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import as_published, fit, ignoring_warnings, long, make_panel
from linearmodels.panel import RandomEffects
from numpy.testing import assert_allclose

import dcpanel as dc

pytestmark = ignoring_warnings


def with_a_spike(periods=60):
    rng = np.random.default_rng(0)
    m = rng.normal(size=periods).cumsum() / 3 + 6 * (np.arange(periods) == 4)
    x, noise = rng.normal(size=(2, 30, periods))
    return long(y=x + m + rng.normal(size=periods) + noise, x=x, m=m)


def test_a_slope_has_one_standard_error_whatever_the_iv():
    data, formula = with_a_spike(), "y ~ x + market(m, lags=0) | instruments(x, factors=0)"
    errors = [fit(formula, data, iv=iv).std_errors.m for iv in ("2sls", "fuller")]
    assert_allclose(errors, fit("y ~ x + market(m)", data).std_errors.m, 1e-6)


@pytest.mark.parametrize("periods", [7, 60])
@pytest.mark.parametrize("estimator", ["fe", "pooled", "ols", "re", "mg"])
def test_a_shared_series_has_one_standard_error_however_it_is_typed(estimator, periods):
    data = with_a_spike(periods)
    bare, typed = (fit(f"y ~ x + {m}", data, estimator=estimator) for m in ("m", "market(m)"))
    assert_allclose(bare.std_errors, typed.std_errors, 1e-8)


@pytest.mark.parametrize("estimator", ["ols", "re", "fe"])
@pytest.mark.parametrize("origin", [1970, 5000])
def test_a_cubic_trend_has_one_z_from_any_origin(panel, estimator, origin):
    def z(year):
        formula, data = "y ~ x + u + I(u**2) + I(u**3)", panel.assign(u=year)
        return as_published(formula, data, estimator=estimator).tstats.iloc[3]

    assert z(panel.t + origin) == pytest.approx(z(panel.t), rel=1e-4)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_ols_and_re_absorb_many_dummies(missing):
    data = make_panel(300, 30, missing=missing).assign(sector=lambda d: d.id % 8)
    data["cell"] = data.sector * 100 + data.t
    options = {"vcov": "classical", "preset": "paper"}
    ols, re = (fit("y ~ x + C(sector):C(t)", data, estimator=e, **options) for e in ("ols", "re"))
    assert list(ols.params.index) == list(re.params.index) == ["x", "Intercept"]
    by_hand = smf.ols("y ~ x + C(cell)", data).fit()
    assert_allclose([ols.params.x, ols.std_errors.x], [by_hand.params.x, by_hand.bse.x], 1e-8)
    assert_allclose(ols.predict(data), by_hand.fittedvalues, atol=1e-8)
    model = RandomEffects.from_formula("y ~ 1 + x + C(cell)", data.set_index(["id", "t"]))
    by_hand = model.fit(small_sample=True)
    assert_allclose([re.params.x, re.std_errors.x], [by_hand.params.x, by_hand.std_errors.x], 1e-4)
    assert dc.hausman(re.update(estimator="fe", vcov=None), re.update(vcov=None)).df == 1


def test_a_term_that_is_constant_in_a_regime_has_no_pooled_change(panel):
    res = fit("y ~ x + market(m + e)", panel.assign(e=1.0 * (panel.t < 4)), estimator="fe")
    assert res.break_test(at=15).tidy().set_index("term").estimate.isna().tolist() == [0, 0, 1]


@pytest.mark.parametrize("periods", [8, 30])
@pytest.mark.parametrize("estimator", ["fe", "ols", "re"])
@pytest.mark.parametrize("dummies", ["C(t)", "market(C(t))"])
def test_period_dummies_give_the_standard_error_of_time_effects(estimator, periods, dummies):
    rng = np.random.default_rng(0)
    loadings, (f, g) = rng.normal(size=(60, 1)), rng.normal(size=(2, periods))
    x, noise = rng.normal(size=(2, 60, periods)) + loadings * np.array([f, g])[:, None]
    data = long(y=x + noise, x=x)
    typed = fit(f"y ~ x + {dummies}", data, estimator=estimator)
    absorbed = fit("y ~ x", data, estimator=estimator, time_effects=True)
    assert typed.std_errors.x == pytest.approx(absorbed.std_errors.x, rel=0.1)


def test_one_period_gives_a_table(panel):
    assert "Pooled OLS" in str(fit("y ~ x", panel[panel.t == 3], estimator="ols"))
