"""Faults that real studies brought out."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import assert_size, dynamic, fit, flat, ignoring_warnings, long, plain
from scipy.signal import lfilter

import dcpanel as dc
from dcpanel.simulation.designs import TRUST_FORMULA, trust_design

pytestmark = ignoring_warnings


def test_a_term_that_shares_a_weak_terms_bias_gets_no_interval():
    w, u, q, z, v = np.random.default_rng(0).normal(size=(5, 50, 30))
    data = long(x=w + u + 0.3 * q, w=w, z=z, v=v, u=u).eval("y = x + w + v + u")
    errors = fit("y ~ x + w + v | instruments(z, w, v, lags=1)", data).std_errors
    assert errors[["x", "w", "v"]].isna().tolist() == [True, True, False]


def test_weights_do_not_hide_that_one_entity_carries_a_term():
    data = plain().eval("law = 1 * (id == 0 and t > 30)").eval("size = 1 + 9 * (id == 0)")
    res = fit("y ~ x + law", data, estimator="fe", time_effects=True, weights="size")
    assert res.std_errors[["x", "law"]].isna().tolist() == [False, True]


def test_a_corrected_fit_has_no_classical_test_of_the_effects():
    res = fit("y ~ L.y + x", dynamic(np.random.default_rng(0), 30, 20), estimator="fe")
    assert np.isnan(res.effects_test.stat)


def test_the_correction_keeps_each_entitys_estimate_near_its_own(reference):
    data = pd.read_csv(reference / "peers" / "Cigar.csv").rename(
        columns={"State": "id", "Year": "t"}
    )
    res = fit("D.log(Sales) ~ L.log(Sales) + L(0 1).log(Price / CPI) + L(0 1).log(NDI / CPI)", data)
    corrected, as_is = (r.entity_params.iloc[:, 0] for r in (res, res.update(jackknife=False)))
    assert corrected.std() < 2 * as_is.std()


def test_a_turbulent_period_does_not_hide_a_regressors_response():
    shocks = np.random.default_rng(0).normal(size=(200, 9)) * np.where(np.arange(9) == 6, 6, 1)
    data = long(growth=shocks, level=shocks.cumsum(axis=1))
    assert "Bias-corrected" in str(fit("growth ~ L.level", data, estimator="fe"))


def test_the_checks_cope_with_many_dummies():
    data = plain(200, 10).assign(job=np.random.default_rng(0).integers(60, size=2000))
    assert fit("y ~ x + C(job)", data[7:], estimator="fe").check().tidy().passed.all()


def test_a_rolling_window_reads_no_lead_beyond_its_end():
    data = plain()
    before, after = (
        fit("F2.y ~ x", each).rolling(30, 10).params.iloc[0]
        for each in (data, data.assign(y=data.y.where(data.t < 30, 0) + 0.0))
    )
    assert before.name < 30
    assert before.tolist() == pytest.approx(after.tolist())


def test_a_groups_long_run_checks_its_speed_of_adjustment():
    data = dynamic(np.random.default_rng(0), 6, 25, rho=0.9).eval("g = id % 2")
    assert "speed of adjustment" in flat(
        fit("y ~ L.y + x", data).mean_group("g").long_run().check()
    )


def test_the_nation_and_its_regions_are_no_states():
    names = ["Alabama", "Ohio", "Texas", "Iowa", "United States", "Far West"]
    assert fit("y ~ x", plain(6).assign(id=lambda d: np.take(names, d.id))).n_entities == 4


@pytest.fixture
def table():
    return pd.DataFrame(
        {"country": np.repeat(["A", "B"], 3), "year": [2000, 2001, 2002] * 2}
    ).assign(gdp=np.arange(6) + 0.5)


@pytest.mark.parametrize("footer", ["\nSource: a bank\n1),Provisional\n", "Source:,a bank\n"])
def test_a_footnote_of_two_cells_is_no_data(table, footer, tmp_path):
    (tmp_path / "a.csv").write_text(table.to_csv(index=False) + footer)
    assert dc.read_table(tmp_path / "a.csv").to_dict() == table.to_dict()


def test_spaces_and_merged_cells_read_like_the_clean_table(table, tmp_path):
    table.to_csv(tmp_path / "a.txt", sep=" ", index=False)
    table.set_index(["country", "year"]).to_excel(tmp_path / "a.xlsx")
    for name in ("a.txt", "a.xlsx"):
        assert dc.read_table(tmp_path / name).to_dict() == table.to_dict()


def test_coingeckos_midnight_closes_the_day_before():
    days = pd.date_range("2021-01-01", periods=30)
    prices = np.exp(np.random.default_rng(0).normal(size=30))
    closes = dc.weekly_measures(pd.DataFrame({"date": days, "price": prices}))
    snapped = dc.weekly_measures(pd.DataFrame({"snapped_at": days.shift(1), "price": prices}))
    pd.testing.assert_frame_equal(snapped, closes)


def test_the_slope_test_has_power_in_levels_and_keeps_its_size():
    def pvalue(seed, spread):
        rng = np.random.default_rng(seed)
        x, errors = rng.normal(size=(2, 20, 30)).cumsum(axis=2)
        data = long(y=rng.normal(1, spread, (20, 1)) * x + errors, x=x)
        return fit("y ~ x", data, vcov="mean_group").slope_test().pval

    assert max(pvalue(seed, 1) for seed in range(5)) < 0.01
    assert_size([pvalue(seed, 0) for seed in range(40)], 0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda data, **options: dc.cd_test(data, "y", **options).stat,
        lambda data, **options: dc.cips_test(data, "y", **options).stat,
        lambda data, **options: dc.variable_tests(data, ["y"], **options).tidy().CD.iloc[0],
        lambda data, **options: dc.granger_test("y ~ x", data, draws=19, **options).stat,
        lambda data, **options: dc.cointegration_test("y ~ x", data, draws=19, **options).stat,
        lambda data, **options: dc.event_study("y ~ 1", data, treatment="law", **options).nobs,
    ],
)
def test_aggregates_stay_out_of_tests_too(call):
    countries = plain().eval("law = id < 5 and t > 30").astype({"id": str})
    world = countries.groupby("t")[["y", "x"]].median().reset_index().assign(id="World", law=False)
    clean, data = (
        each.set_index(["id", "t"]) for each in (countries, pd.concat([countries, world]))
    )
    assert call(data) == pytest.approx(call(clean))
    assert call(data, aggregates=True) != pytest.approx(call(clean))


@pytest.mark.simulation
def test_a_predictor_that_all_entities_share_loses_its_bias():
    """Stambaugh's case, in which returns and the predictor's shocks have a correlation of -0.9."""

    def slopes(rng):
        common, own = rng.normal(size=(2, 80))
        m = lfilter([1], [1, -0.9], -0.9 * common + 0.44 * own)
        data = long(y=common + rng.normal(size=(10, 80)), m=np.tile(m, (10, 1)))
        return [fit("y ~ market(L.m)", data, jackknife=k).params["L.m"] for k in (None, False)]

    corrected, plain_slope = np.mean(list(map(slopes, np.random.default_rng(0).spawn(150))), axis=0)
    assert plain_slope - corrected == pytest.approx(0.9 * (1 + 3 * 0.9) / 80, rel=0.3)
    assert abs(corrected) < plain_slope / 3


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("years_on_top", [False, True])
def test_a_frame_with_two_levels_of_columns_reads_back(tmp_path, suffix, years_on_top):
    index = pd.MultiIndex.from_product(
        [list("ABCD"), [2019, 2020, 2021]], names=["country", "year"]
    )
    values = np.random.default_rng(0).normal(size=(12, 2)).round(2)
    expected = pd.DataFrame(values, index, ["gdp", "pop"])
    wide, path = expected.unstack(), tmp_path / f"wide.{suffix}"
    wide = wide.swaplevel(axis=1).sort_index(axis=1) if years_on_top else wide
    wide.to_csv(path) if suffix == "csv" else wide.to_excel(path)
    pd.testing.assert_frame_equal(dc.to_long(path), expected.reset_index())


def test_a_short_panel_needs_stronger_instruments():
    """Fuller's estimator is two standard errors off here, although the median F is about 2.5."""
    for rng in np.random.default_rng(0).spawn(5):
        data = trust_design(rng, 200, 40, pi=0.5, mean_loading=1, lags=2)
        res = dc.fit(
            TRUST_FORMULA.format(lags=2), data, entity=data.columns[0], time=data.columns[1]
        )
        assert np.isnan(res.std_errors.x) and res.std_errors.m1 > 0


def by_month(seed, rho=0.0, common=0.0):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(60, 170)) + common * rng.normal(1, 0.5, (60, 1)) * rng.normal(
        size=170
    )
    return long(y=lfilter([1], [1, -rho], errors)[:, 50:]).eval("year = t // 6").eval("g = id % 20")


@pytest.mark.parametrize("rho", [0.0, 0.5])
@pytest.mark.parametrize("effects", ["C(id):C(year)", "C(g):C(year)", "C(g):C(t)"])
def test_the_correction_allows_for_absorbed_dummies(effects, rho):
    fits = [fit(f"y ~ L.y + {effects}", by_month(seed, rho), estimator="fe") for seed in range(6)]
    ratios = [(res.params["L.y"] - rho) / res.std_errors["L.y"] for res in fits]
    assert abs(np.mean(ratios)) < 3 / np.sqrt(6)


def test_that_correction_does_not_depend_on_the_labels():
    data = by_month(0, 0.5)
    one, other = (
        fit("y ~ L.y + C(g):C(year)", each, estimator="fe").params["L.y"]
        for each in (data, data.eval("id = -id").eval("y = 100 * y"))
    )
    assert one == pytest.approx(other, rel=1e-6)


def test_averages_and_absorbed_dummies_go_out_together():
    fits = [fit("y ~ L.y + C(g):C(year)", by_month(k, common=1), estimator="fe") for k in range(6)]
    for rows in (res.check().tidy().set_index("check") for res in fits):
        if moved := re.search(r"moves from \S+ to (\S+)", rows.finding["more factors"]):
            assert abs(float(moved[1])) < 0.05


@pytest.mark.parametrize("term", ["L.ratio", "ratio", "L.m"])
def test_a_predictor_is_not_taken_for_a_misdated_return(term):
    rng = np.random.default_rng(0)
    m = np.tile(rng.normal(size=200), (10, 1))
    data = long(y=m + rng.normal(size=m.shape), m=m, ratio=lfilter([1], [1, -0.97], -m))
    assert "timing" not in set(fit(f"y ~ market({term})", data).check().tidy().check)
