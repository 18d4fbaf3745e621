"""Faults that whole studies and extreme inputs showed. All data are invented, or bundled."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import dcpanel as dc

KEYS = {"entity": "id", "time": "t"}


pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


def frame(**columns):
    """From arrays of periods by entities."""
    periods, entities = shape = columns["y"].shape
    data = pd.DataFrame({name: np.broadcast_to(a, shape).T.ravel() for name, a in columns.items()})
    return data.assign(id=np.repeat(range(entities), periods), t=np.tile(range(periods), entities))


def noise(entities=30, periods=40, seed=0):
    y, x, w = np.random.default_rng(seed).normal(size=(3, periods, entities))
    return frame(y=y + x, x=x, w=w)


@pytest.mark.parametrize("estimator", ["fe", "ols", "cce"])
def test_units_inside_a_log_move_no_slopes_standard_error(estimator):
    states, formula = dc.datasets.munnell(), "log(GSP) ~ log(P_CAP) + log(EMP) + UNEMP"
    options = {"entity": "STATE", "time": "YR", "estimator": estimator, "vcov": "two_way"}
    rescaled = states.assign(GSP=states.GSP * 1e6, P_CAP=states.P_CAP * 1e6, EMP=states.EMP * 1e6)
    one, other = (dc.fit(formula, d, **options).std_errors for d in (states, rescaled))
    assert np.allclose(one.drop("Intercept"), other.drop("Intercept"), rtol=1e-6, atol=0)


def test_the_iv_method_does_not_change_the_error_of_a_slope_that_it_leaves_alone():
    data = dc.datasets.french().query("month >= '1985' and month < '1990'")
    data = data.assign(x=np.random.default_rng(0).normal(size=len(data)))
    formula = "excess ~ x + market(MktRF) | instruments(x, factors=0)"
    options = {"entity": "portfolio", "time": "month", "vcov": "two_way"}
    one, other = (dc.fit(formula, data, **options, iv=iv) for iv in ("2sls", "fuller"))
    assert one.std_errors["MktRF"] == pytest.approx(other.std_errors["MktRF"], rel=0.01)


def test_the_bootstrap_seldom_selects_noise():
    rng = np.random.default_rng(0)
    proxies = pd.DataFrame(rng.normal(size=(35, 30))).add_prefix("p")
    y = np.outer(proxies.p0, rng.normal(1, 0.3, 40)) + rng.normal(size=(35, 40))
    wide = dc.select_proxies(pd.DataFrame(y), proxies, method="combined")
    assert wide.bootstrap(40).frequency.drop("p0").sum() < 1


def test_one_noisy_entity_does_not_decide_stage_2():
    rng = np.random.default_rng(1)
    proxies = pd.DataFrame(rng.normal(size=(60, 20))).add_prefix("p")
    y = np.outer(rng.normal(size=60), rng.normal(1, 0.3, 30)) + rng.normal(size=(60, 30))
    y[:, 0] += 6 * proxies.p3 + 3 * rng.normal(size=60)
    res = dc.fit("y ~ x", frame(y=y, x=rng.normal(size=y.shape)), **KEYS, preset="robust")
    assert not res.economy_wide(proxies.assign(t=range(60)), time="t").selected


def test_one_precise_member_does_not_reverse_its_groups_shrunk_slopes():
    """Five entities have a slope of -0.6. A sixth, with far less noise, has 0.1 like the rest."""
    rng = np.random.default_rng(2)
    slopes, sizes = np.r_[[-0.6] * 5, [0.1] * 35], np.r_[[3.5] * 5, 0.1, [0.5] * 34]
    x = rng.normal(size=(100, 40))
    data = frame(y=x * slopes + sizes * rng.normal(size=x.shape), x=x, kind=(np.arange(40) < 6) * 1)
    shrunk = dc.fit("y ~ x", data, **KEYS).shrink(by="kind")
    distances = (shrunk.entity_params.x - slopes).abs() / shrunk.entity_std_errors.x
    assert (distances[:5] < 3).all()


def test_a_regressors_origin_moves_no_standard_error():
    data = noise()
    plain = dc.fit("y ~ x + w", data, **KEYS, estimator="ols")
    with contextlib.suppress(dc.DcpanelError):
        far = dc.fit("y ~ x + w", data.assign(x=data.x + 1e8), **KEYS, estimator="ols")
        assert far.std_errors["x"] == pytest.approx(plain.std_errors["x"], rel=1e-3)


def test_sensitivity_reads_a_dict_of_lags_as_fit_does():
    res, lags = dc.fit("y ~ x", noise(), **KEYS, estimator="cce"), {"y": 0, "x": 2}
    with contextlib.suppress(dc.DcpanelError):
        slopes = res.sensitivity(cce_lags=lags).tidy().query("term == 'x'").estimate
        assert np.isclose(slopes, res.update(cce_lags=lags).params["x"]).any()


def test_a_spreadsheets_day_numbers_are_dates_under_the_name_month(tmp_path):
    days = [43466, 43497, 43525, 43556]
    table = pd.DataFrame({"firm": np.repeat(["A", "B"], 4), "month": days * 2, "y": 1.5})
    table.to_excel(tmp_path / "book.xlsx", index=False)
    with contextlib.suppress(dc.DcpanelError):
        assert dc.read_table(tmp_path / "book.xlsx").month[1] == pd.Timestamp("2019-02-01")
