"""Under the defaults, a call gives the right result or refuses. A warning is not enough."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import dcpanel as dc
from dcpanel.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


def or_refused():
    """For input that is ambiguous, where an error is as good as the right answer."""
    return contextlib.suppress(dc.DcpanelError)


def panel(entities=20, periods=30, seed=0):
    """The slope on x is 1, and that on w is 0."""
    rng = np.random.default_rng(seed)
    ids = [f"e{i:02d}" for i in range(entities)]
    data = pd.DataFrame({"id": np.repeat(ids, periods), "t": np.tile(range(periods), entities)})
    data["x"] = rng.normal(size=len(data))
    data["w"] = rng.normal(size=len(data))
    data["y"] = data.x + rng.normal(size=len(data))
    return data


def fit(formula, data, **options):
    return dc.fit(formula, data, entity="id", time="t", **options)


def autoregressive(shocks, rho):
    """One long column from shocks that are entities by periods."""
    return signal.lfilter([1], [1, -rho], shocks).ravel()


def covers(res, term, truth):
    """A missing interval claims nothing, so it does not miss."""
    lower, upper = res.conf_int().loc[term]
    return not (truth < lower or upper < truth)


def flat_prices():
    prices = {"Open": 100.0, "High": 101.0, "Low": 99.0, "Close": 100.0, "Volume": 1000.0}
    return pd.DataFrame({"Date": pd.date_range("2024-01-02", periods=28), **prices})


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return write


def test_the_labels_that_to_long_writes_read_back_unchanged(file, tmp_path):
    source = file("group,2000,2001\n-18,1.5,2.5\n18-64,2.5,3.5\n+65,1.1,1.2\n")
    out = tmp_path / "long.csv"
    main(["to-long", str(source), "--out", str(out)])
    assert set(dc.read_table(out).group) == {"-18", "18-64", "+65"}


@pytest.mark.parametrize("fourth", ["-99.99", "0.3"], ids=["twice", "once"])
def test_a_code_for_a_gap_is_not_read_as_a_number(file, fourth):
    path = file(f"year,ret\n2001,1.2\n2002,-99.99\n2003,0.4\n2004,{fourth}\n2005,2.0\n")
    with or_refused():
        assert dc.read_table(path).ret.min() > 0


def test_codes_that_differ_in_a_trailing_zero_stay_apart(file):
    path = file("firm,industry,sales\nA,10.1,1\nB,10.10,2\nC,10.2,3\n")
    with or_refused():
        assert dc.read_table(path).industry.nunique() == 3


@pytest.mark.parametrize(
    "text",
    [
        "Europe\nid,year,v\nFR,2000,1\nFR,2001,2\n\nAsia\nid,year,v\nJP,2000,3\nJP,2001,4\n",
        "Firm A\nyear,v\n2000,1\n2001,2\n\nFirm B\nyear,v\n2000,3\n2001,4\n",
    ],
    ids=["regions", "firms"],
)
def test_a_second_table_with_the_same_columns_is_not_dropped(file, text):
    with or_refused():
        assert len(dc.read_table(file(text))) == 4


def test_a_first_row_with_a_bound_is_not_skipped(file):
    path = file("year,searches\n2000,<1\n2001,5\n2002,40\n2003,55\n")
    with or_refused():
        assert 2000 in dc.read_table(path).year.tolist()


def test_a_file_that_is_cut_in_a_number_is_refused(file):
    path = file("id,year,x,y\nA,2000,1500,2\nA,2001,1600,3\nA,2002,1700,4\nA,2003,18")
    with or_refused():
        assert 18 not in dc.read_table(path).x.tolist()


def test_a_footnote_letter_does_not_mean_billions(file):
    path = file("year,rate\n2000,12.5\n2001,13.1 B\n2002,12.9\n2003,13.4\n")
    with or_refused():
        assert dc.read_table(path).rate.max() < 14


def test_percentages_with_and_without_their_sign_are_on_one_scale(file):
    path = file("year,rate\n2000,5%\n2001,5.2\n2002,4.9%\n2003,5.1%\n")
    with or_refused():
        rate = dc.read_table(path).rate
        assert rate.max() < 2 * rate.min()


def test_dollars_and_yen_do_not_become_one_column_of_numbers(file):
    path = file("id,price\nA,$10\nB,¥1500\nC,€9\n")
    with or_refused():
        assert dc.read_table(path).price.dtype.kind not in "if"


def test_an_unsettled_decimal_mark_is_refused_after_tabs_as_after_semicolons(file):
    with pytest.raises(dc.DcpanelError):
        dc.read_table(file("id\tpeople\nA\t1.234\nB\t12.500\nC\t987\n"))


def test_a_code_page_is_not_guessed_wrongly(file):
    path = file("city,v\nŁódź,1\nPlzeň,2\nGyőr,3\n", encoding="cp1250")
    with or_refused():
        assert dc.read_table(path).city.tolist() == ["Łódź", "Plzeň", "Győr"]


def test_numbered_quarters_are_not_read_as_months(file):
    rows = "".join(f"{year}0{k},{k}.5\n" for year in (2019, 2020) for k in (1, 2, 3, 4))
    with or_refused():
        assert dc.read_table(file("quarter,v\n" + rows)).quarter[3] == pd.Timestamp("2019-10-01")


def test_quarters_and_months_in_one_column_are_refused_as_years_and_months_are(file):
    with pytest.raises(dc.DcpanelError):
        dc.read_table(file("period,v\n2020Q1,1.5\n2020Q2,2.5\n2020M07,3.5\n2020M08,4.5\n"))


def test_two_moments_in_different_zones_stay_apart(file):
    path = file("time,v\n2020-01-01T12:00:00+01:00,1.5\n2020-01-01T12:00:00-05:00,2.5\n")
    with or_refused():
        assert dc.read_table(path).time.is_unique


def test_each_years_total_is_not_one_more_country(file):
    path = file("id,year,v\nA,2000,1\nB,2000,2\nTotal,2000,3\nA,2001,2\nB,2001,3\nTotal,2001,5\n")
    with or_refused():
        assert "Total" not in dc.read_table(path).id.tolist()


def test_the_world_is_not_fitted_as_one_more_country():
    data = panel(5)
    data["id"] = np.repeat(["France", "Germany", "Italy", "Japan", "Spain"], 30)
    world = data.groupby("t", as_index=False)[["x", "y"]].sum().assign(id="World")
    with or_refused():
        assert fit("y ~ x", pd.concat([data, world]), estimator="fe").n_entities == 5


def test_to_long_does_not_mix_billions_with_millions(file):
    path = file(
        "Country,Subject,Scale,2000,2001\nA,GDP,Billions,1.5,1.6\nB,GDP,Millions,1500.0,1600.0\n"
        "A,People,Millions,3.0,3.1\nB,People,Millions,4.0,4.1\n"
    )
    with or_refused():
        long = dc.to_long(path)
        assert "GDP" not in long or "Scale" in long or long.GDP.max() < 2 * long.GDP.min()


def test_to_long_drops_no_month(file):
    values = ",".join(f"{k}.5" for k in range(12))
    months = "Jan,Feb,Mrz,Apr,Mai,Jun,Jul,Aug,Sep,Okt,Nov,Dez"
    path = file(f"Jahr,{months}\n2000,{values}\n2001,{values}\n")
    with or_refused():
        assert len(dc.to_long(path)) == 24


def test_to_long_does_not_take_a_year_for_a_label(file):
    path = file("country,2000,2001,2002 (prov),2003\nA,1.5,1.6,1.7,1.8\nB,2.5,2.6,2.7,2.8\n")
    with or_refused():
        assert 2002 in dc.to_long(path).year.tolist()


@pytest.mark.parametrize("factor", [0.5, 0.95], ids=["split", "dividend"])
def test_returns_use_the_adjusted_close_if_there_is_one(factor):
    days = flat_prices().assign(**{"Adj Close": 100 * factor})
    days.loc[10:, ["Open", "High", "Low", "Close"]] *= factor
    assert dc.weekly_measures(days).r.abs().max() < 1e-9


def test_a_close_far_above_the_days_high_is_not_used():
    days = flat_prices()
    days.loc[13, "Close"] = 10_000.0
    with or_refused():
        assert dc.weekly_measures(days).r.abs().max() < 0.1


def test_prices_do_not_depend_on_which_of_two_conflicting_rows_comes_first():
    days = flat_prices()
    other = days.iloc[[10]].assign(High=120.0, Volume=9000.0)
    with or_refused():
        first = dc.weekly_measures(pd.concat([other, days]))
        last = dc.weekly_measures(pd.concat([days, other]))
        pd.testing.assert_frame_equal(first, last)


def test_weekly_factors_hold_no_days_after_the_panels_date():
    fridays = pd.date_range("2024-01-05", periods=5, freq="W-FRI")
    factors = pd.DataFrame({"date": fridays, "mkt": [1.0, 2.0, 3.0, 4.0, 5.0]})
    with or_refused():
        aligned = dc.align_factors(factors, ["2024-01-08", "2024-01-15"])
        assert aligned.mkt.iloc[0] != 2  # which is not known until 12 January


def test_an_index_level_is_not_compounded_like_a_return():
    levels = np.arange(4000.0, 4060.0)
    days = pd.DataFrame({"date": pd.bdate_range("2024-01-01", periods=60), "spx": levels})
    with pytest.raises(dc.DcpanelError):
        dc.align_factors(days, ["2024-01-05", "2024-01-12"])


def test_one_day_does_not_stand_for_a_months_average():
    daily = pd.Series(np.arange(61.0), pd.date_range("2024-01-01", "2024-03-01"), name="stress")
    assert dc.average_by_period(daily).stress.count() == 2


@pytest.mark.parametrize("formula", ["y ~ x - w", "y ~ x + x:x", "y ~ x * x"])
def test_arithmetic_that_has_no_effect_is_refused_as_a_power_is(formula):
    with pytest.raises(dc.DcpanelError):
        fit(formula, panel())


def test_a_rolling_window_does_not_depend_on_later_periods():
    data = panel()
    wilder = data.assign(x=data.x.where(data.t < 15, 10 * data.x))
    one, other = (fit("y ~ winsorize(x, 0.05)", d).rolling(15, 15).params for d in (data, wilder))
    assert np.allclose(one.iloc[0], other.iloc[0])


def test_weights_without_labels_are_not_matched_to_the_wrong_entities():
    data, ring = panel(12, 60), np.roll(np.eye(12), 1, axis=1)
    data["id"] = np.repeat([f"r{k}" for k in range(1, 13)], 60)  # r10 is sorted before r2
    data["y"] += (ring @ data.x.to_numpy().reshape(12, 60)).ravel()
    labelled = pd.DataFrame(ring, data.id.unique(), data.id.unique())
    expected = fit("y ~ x + W.x", data, spatial_weights=labelled).params
    with or_refused():
        assert np.allclose(fit("y ~ x + W.x", data, spatial_weights=ring).params, expected)


def test_the_residuals_cd_test_does_not_reject_because_of_time_effects():
    assert fit("y ~ x", panel(30, 100), time_effects=True).cd_test().pval > 0.01


def test_the_cd_test_does_not_reject_for_independent_persistent_series():
    def pval(seed):
        y = autoregressive(np.random.default_rng(seed).normal(size=(30, 60)), 0.9)
        return dc.cd_test(panel(30, 60).assign(y=y), "y", entity="id", time="t").pval

    assert np.mean([pval(seed) < 0.05 for seed in range(60)]) < 0.2


def test_the_slope_test_does_not_reject_equal_slopes_for_autocorrelation():
    def pval(seed):
        rng, data = np.random.default_rng(seed), panel(30, 60)
        data["x"] = autoregressive(rng.normal(size=(30, 60)), 0.7)
        data["y"] = data.x + autoregressive(rng.normal(size=(30, 60)), 0.7)
        return fit("y ~ x", data).slope_test().pval

    assert np.mean([pval(seed) < 0.05 for seed in range(30)]) < 0.2


def test_explosive_dynamics_have_no_long_run():
    data = panel(10, 60)
    data["y"] = autoregressive((data.x + 0.1 * data.w).to_numpy().reshape(10, 60), 1.05)
    with or_refused():
        assert np.isnan(fit("y ~ L.y + x", data).long_run().params["x"])


def test_an_explosive_entity_stays_out_of_the_mean_long_run():
    data = panel(10, 80)
    shocks = (data.x + 0.1 * data.w).to_numpy().reshape(10, 80)
    data["y"] = np.r_[autoregressive(shocks[:1], 1.02), autoregressive(shocks[1:], 0.5)]
    with or_refused():
        long_run = fit("y ~ L.y + x", data).long_run(by_entity=True)
        assert long_run.params["x"] == pytest.approx(2, abs=0.2)


def test_a_lagged_outcome_is_corrected_for_a_short_panel():
    y = autoregressive(np.random.default_rng(0).normal(size=(200, 60)), 0.5)
    data = panel(200, 60).assign(y=y).query("t >= 40")
    assert covers(fit("y ~ L.y", data), "L.y", 0.5)


def test_irrelevant_instruments_give_no_narrow_interval():
    data = panel(100, 60)
    error = data.y - data.x
    data["x"] += error
    data["y"] = data.x + error
    with or_refused():
        assert covers(fit("y ~ x | instruments(w, lags=2)", data), "x", 1)


def test_the_neighbours_outcome_is_not_taken_to_be_exogenous():
    data = panel(30, 60)
    ring = (np.roll(np.eye(30), 1, axis=1) + np.roll(np.eye(30), -1, axis=1)) / 2
    data["y"] = np.linalg.solve(np.eye(30) - 0.4 * ring, data.y.to_numpy().reshape(30, 60)).ravel()
    with or_refused():
        assert covers(fit("y ~ W.y + x", data, spatial_weights=ring), "W.y", 0.4)


def test_stage_2_after_time_effects_gives_no_mean_exposure():
    proxy, data = np.random.default_rng(1).normal(size=80), panel(30, 80)
    data["y"] += np.outer(np.linspace(0.5, 1.5, 30), proxy).ravel()
    proxies = pd.DataFrame({"t": range(80), "proxy": proxy})
    with or_refused():
        wide = fit("y ~ x", data, time_effects=True).economy_wide(proxies, time="t", method="fixed")
        assert covers(wide, "proxy", 1)


def test_amg_gives_no_slope_for_a_market_term_that_its_process_absorbs():
    data = panel(30, 60).assign(m=np.tile(np.random.default_rng(1).normal(size=60), 30))
    data["y"] += data.m
    with or_refused():
        assert covers(fit("y ~ x + market(m)", data, estimator="amg"), "m", 1)


def test_stage_2_does_not_select_unrelated_trends():
    def selects(seed):
        rng, data = np.random.default_rng(1000 + seed), panel(20, 150, seed)
        data["y"] += np.tile(rng.normal(0.3, 1, 150).cumsum(), 20)
        proxies = pd.DataFrame(rng.normal(0.3, 1, (150, 30)).cumsum(axis=0)).add_prefix("p")
        wide = fit("y ~ x", data).economy_wide(proxies.assign(t=range(150)), time="t")
        return bool(wide.selected)

    with or_refused():
        assert np.mean([selects(seed) for seed in range(20)]) < 0.25


def test_the_interval_allows_for_having_three_clusters():
    def is_covered(seed):
        data = panel(21, 20, seed).assign(region=np.repeat(np.arange(21) % 3, 20))
        return covers(fit("y ~ x", data, estimator="fe", cluster="region"), "x", 1)

    with or_refused():
        assert np.mean([is_covered(seed) for seed in range(100)]) > 0.88


def test_classical_errors_have_students_p_values():
    res = fit("y ~ x", panel(3, 3), estimator="fe", vcov="classical")
    assert res.pvalues["x"] == pytest.approx(2 * stats.t.sf(abs(res.tstats["x"]), df=5))


def test_a_joint_test_with_clustered_errors_allows_for_few_entities():
    def pval(seed):
        noise = np.random.default_rng(100 + seed).normal(size=(480, 8))
        data = panel(12, 40, seed).join(pd.DataFrame(noise).add_prefix("z"))
        terms = [f"z{k}" for k in range(8)]
        res = fit(f"y ~ x + {' + '.join(terms)}", data, estimator="fe", vcov="mean_group")
        return res.wald_test(", ".join(f"{term} = 0" for term in terms)).pval

    assert np.mean([pval(seed) < 0.05 for seed in range(30)]) < 0.2


def test_a_new_entitys_standard_error_allows_for_its_unknown_coefficients():
    data = panel(80)
    effects = np.repeat(np.random.default_rng(1).normal(0, 5, 80), 30)
    data = data.assign(y=data.y + effects, expected=data.x + effects)
    res, new = fit("y ~ x", data[data.id < "e40"]), data[data.id >= "e40"]
    with or_refused():
        misses = (res.predict(new) - new.expected).abs() > 1.96 * res.predict_std_errors(new)
        assert misses.mean() < 0.2
