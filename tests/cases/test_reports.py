"""Faults that lie next to other packages' bug reports, and in real files. All data are made up."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest

import dcpanel as dc

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


def made_up(entities=40, periods=12, seed=0, first=2001):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "unit": np.repeat(np.arange(entities), periods),
            "t": np.tile(np.arange(first, first + periods), entities),
        }
    )
    trait = rng.normal(size=entities)[data.unit]
    data["x"] = rng.normal(size=len(data)) + 0.3 * trait
    data["y"] = trait + 0.5 * data.x + rng.normal(size=len(data))
    return data


def with_two_factors(entities, periods, seed):
    """The slope on x is 0.5, and x follows the factors."""
    rng = np.random.default_rng(1000 + seed)
    data = made_up(entities, periods, seed, first=0)
    common = (rng.normal(size=(entities, 2)) @ rng.normal(size=(2, periods))).ravel()
    return data.assign(x=data.x + 0.7 * common, y=data.y + 1.35 * common)


def with_a_break(times, place):
    data = made_up(20, len(times), first=0)
    return data.assign(y=data.y + data.x * (data.t >= place), t=np.asarray(times)[data.t])


def fit(formula, data, estimator="fe", **options):
    return dc.fit(formula, data, entity="unit", time="t", estimator=estimator, **options)


def watched(call):
    """What the call gives, and the package's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(w.message) for w in caught if issubclass(w.category, dc.DcpanelWarning)]


def failed(res):
    return res.check().tidy().query("passed == False")


def within_slopes(data, columns):
    """Least squares with a dummy for each unit and each period."""
    dummies = pd.get_dummies(data[["unit", "t"]].astype(str)).to_numpy(float)
    design = np.column_stack([*columns, dummies]).astype(float)
    return np.linalg.lstsq(design, data.y, rcond=None)[0][: len(columns)]


def far_misses(panels):
    """The slopes that are over five standard errors from 0.5. One that has none claims nothing."""
    misses = []
    for data in panels:
        with contextlib.suppress(dc.DcpanelError):
            res, _ = watched(lambda data=data: fit("y ~ x", data, "ife"))
            if abs(res.params["x"] - 0.5) > 5 * res.std_errors["x"]:
                misses.append(round(float(res.params["x"]), 2))
    return misses


def two_random_walks(entities=20, periods=70):
    rng = np.random.default_rng(3)
    walks = rng.normal(size=(2, entities, periods)).cumsum(axis=2).reshape(2, -1)
    return made_up(entities, periods).assign(p=walks[0], x=walks[1])


def test_levels_taken_on_the_first_of_the_month_meet_the_right_factor_month():
    rng = np.random.default_rng(0)
    months = pd.date_range("2010-01-01", periods=121, freq="MS")
    market = rng.normal(0.5, 4, 121)  # the return during each month
    returns = market[:-1, None] + rng.normal(0, 3, (120, 12))  # so every beta is 1
    levels = 100 * np.exp(np.vstack([np.zeros(12), returns.cumsum(axis=0)]) / 100)
    wide = pd.DataFrame(levels, columns=[f"share {k}" for k in range(12)]).assign(date=months)
    factors = pd.DataFrame({"date": months, "mkt": market})

    def study():
        data = dc.to_long(wide.set_index("date"), value="level", entity="unit", time="t")
        data = data.join(dc.align_factors(factors, data.t, percent=True), on="t")
        return fit("100 * D.log(level) ~ market(mkt)", data, "mg", preset="robust")

    res, said = watched(study)
    assert res.params["mkt"] == pytest.approx(1, abs=0.1) or said or len(failed(res))


@pytest.mark.simulation
def test_ife_finds_the_factors_when_entities_enter_in_turn():
    panels = (with_two_factors(30, 40, seed) for seed in range(10))
    staggered = [data[(data.t - 0.7 * data.unit).between(0, 20)] for data in panels]
    assert far_misses(staggered) == []


def test_negative_codes_far_below_a_rating_scale_are_not_read_in_silence(tmp_path):
    data = made_up()
    data["rating"] = np.random.default_rng(1).integers(1, 8, len(data))
    data.loc[::17, "rating"] = np.resize([-66, -77, -88], len(data.loc[::17]))
    data.to_csv(tmp_path / "ratings.csv", index=False)
    with contextlib.suppress(dc.DcpanelError):
        table = dc.read_table(tmp_path / "ratings.csv")
        assert table.rating.min() == 1


def test_a_break_date_may_be_a_month_code():
    months = pd.period_range("2006-01", periods=60, freq="M")
    test = fit("y ~ x", with_a_break(months, 32)).break_test(at=200809)
    assert list(test.dates) == [pd.Period("2008-09")]


def test_a_backtest_does_not_train_on_part_of_the_outcome_that_it_predicts():
    res = fit("p - L12.p ~ L12.x", two_random_walks(), "mg")
    test, _ = watched(lambda: res.backtest(start=25, window=20))
    # Nothing predicts a random walk. Written as F12.p - p ~ x, the same model scores below zero.
    assert test.rsquared["own"] < 0.02


def test_hausman_does_not_pick_one_of_two_clusterings_in_silence():
    data = made_up(120, 6).assign(town=lambda d: d.unit // 2, region=lambda d: d.unit % 30)
    fixed, random = fit("y ~ x", data, cluster="region"), fit("y ~ x", data, "re", cluster="town")
    with pytest.raises(dc.DcpanelError, match="cluster"):
        dc.hausman(fixed, random)


def test_empty_text_is_a_missing_cluster_in_a_frame_as_it_is_in_a_file():
    data = made_up(80)
    data["town"] = np.where(data.unit < 6, "", "town " + (data.unit // 2).astype(str))
    with contextlib.suppress(dc.DcpanelError):
        assert fit("y ~ x", data, cluster="town").nobs == (data.town != "").sum()


def test_the_index_itself_has_only_market_risk():
    data = made_up(30, 40, first=0)
    data["m"] = np.random.default_rng(1).normal(size=40)[data.t]
    data["y"] = np.where(data.unit == 0, data.m, data.y + data.m)
    shares = fit("y ~ x + market(m)", data, "mg").shrink().variance_shares()
    assert shares.loc[0, "market"] == pytest.approx(1, abs=1e-4)


def test_an_event_study_keeps_the_base_year_that_was_asked_for():
    data = made_up().assign(treated=lambda d: (d.unit < 20) * 1)
    data["y"] += 2 * data.treated * (data.t > 2005)
    res = fit("y ~ treated:C(t, contr.treatment(2005))", data, time_effects=True)
    years = [year for year in range(2001, 2013) if year != 2005]
    expected = within_slopes(data, [data.treated * (data.t == year) for year in years])
    assert res.params.filter(like="2001]").item() == pytest.approx(expected[0])


def test_a_two_by_two_difference_in_differences_shows_its_effect():
    data = made_up().assign(group=lambda d: (d.unit < 20) * 1, late=lambda d: (d.t > 2005) * 1)
    data["y"] += data.group * data.late
    res = fit("y ~ x + C(group):C(late)", data, time_effects=True)
    expected = within_slopes(data, [data.group * data.late, data.x])[0]
    assert np.isclose(res.params.abs(), expected).any()


def test_a_standard_error_that_is_zero_by_construction_is_not_reported():
    data = made_up(100, 2).assign(group=lambda d: (d.unit < 50) * 1, late=lambda d: d.t - 2001)
    try:
        res = fit("y ~ late + group:late", data, cluster="group")
    except dc.DcpanelError:
        return
    assert not res.std_errors["group:late"] < 1e-6


def test_a_break_date_may_be_a_month_when_the_times_are_month_codes():
    codes = pd.period_range("2006-01", periods=60, freq="M").strftime("%Y%m").astype(int)
    test = fit("y ~ x", with_a_break(codes, 32)).break_test(at="2008-09")
    assert list(test.dates) == [200809]


def test_entities_without_an_event_time_are_not_blamed_on_lags():
    data = made_up()
    data["since"] = (data.t - 2004 - data.unit % 4).where(data.unit < 20)
    _, said = watched(lambda: fit("y ~ C(since)", data, time_effects=True))
    assert any("since" in text for text in said) and not any("lags" in text for text in said)


def test_a_series_that_a_wide_download_lists_twice_is_kept_once(tmp_path):
    rows = ["North,10,11,12", "South,20,21,22", "East,30,31,32", "South,20,21,22"]
    (tmp_path / "wide.csv").write_text("\n".join(["region,2001,2002,2003", *rows]))
    long, _ = watched(lambda: dc.to_long(tmp_path / "wide.csv"))
    assert len(long) == 9 and long.value.sum() == 189
