"""Further members of each kind of fault in test_faults.py."""

import json
import random
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import fit, flat, lag, make_panel, quietly
from numpy.testing import assert_allclose
from test_faults import prices

import dcpanel as dc
from dcpanel.simulation.checkpoint import Checkpoint

# What a formula means

SPELLINGS = [
    ["log(Y)", "np.log(Y)", "I(log(Y))", "log( `Y` )", "{log(Y)}"],
    ["L.log(Y)", "log(L.Y)", "L1.np.log(Y)", "I(log(L1.Y))", "F.log(L2.Y)", "by_hand"],
    ["x", "I(x)", "Q('x')", "L0.x"],
    ["L.x", "I(L.x)", "L.I(x)", "F.L2.x"],
    ["exp(w):z", "z:np.exp(w)"],
    ["L.exp(w):L.z", "L.z:exp(L.w)"],
]


@pytest.mark.parametrize("seed", range(24))
def test_equivalent_spellings_agree_or_are_refused(seed):
    pick, data = random.Random(seed), make_panel(periods=70)
    data = data.assign(Y=np.exp(data.y / 3), by_hand=lag(data, "y") / 3)
    outcome, *terms = (pick.choice(options) for options in SPELLINGS)
    options = {"estimator": pick.choice(["mg", "cce", "pooled"])}
    if "by_hand" in terms:
        with quietly(), pytest.raises(dc.DcpanelError, match="by_hand is lag 1 of"):
            fit(f"{outcome} ~ {' + '.join(terms)}", data, **options).long_run()
        return
    expected = fit("log(Y) ~ " + " + ".join(each[0] for each in SPELLINGS[1:]), data, **options)
    found = fit(f"{outcome} ~ {' + '.join(terms)}", data, **options)
    rows = data.t.between(5, 65)
    if found.nobs == expected.nobs:  # a lead of a lag loses the last period
        assert_allclose(found.tidy(), expected.tidy(), atol=1e-10)
        assert_allclose(found.long_run().tidy(), expected.long_run().tidy(), atol=1e-7)
        assert_allclose(found.predict(data)[rows], expected.predict(data)[rows])
    assert len(found.long_run().params) == 2
    assert found.stability().reason is None


@pytest.mark.parametrize(
    "formula",
    ["y ~ I(L.y - L2.y) + x", "I(y - L.y) ~ L.y + x", "y ~ L.y + L.y:w + x", "y ~ scale(L.y) + x"],
)
def test_dynamics_that_cannot_be_read_are_refused(panel, formula):
    res = fit(formula, panel)
    with pytest.raises(dc.DcpanelError, match="cannot be read"):
        res.long_run()
    assert "cannot be read" in res.stability().reason


def test_long_runs_of_dummies_hand_made_lags_and_static_models(panel):
    res = fit("y ~ L.y + C(kind) + C(L.kind)", panel)
    b = res.params
    expected = (b["C(kind)[T.b]"] + b["C(L.kind)[T.b]"]) / (1 - b["L.y"])
    assert res.long_run().params["C(kind)[T.b]"] == pytest.approx(expected)
    panel = panel.assign(lx=lag(panel, "x"), ly=lag(panel, "y"))
    with pytest.warns(dc.DcpanelWarning, match="lx is lag 1 of x"):
        fit("y ~ L.y + x + lx", panel).long_run()
    with pytest.warns(dc.DcpanelWarning, match="ly is lag 1 of y.*cce_lags"):
        fit("y ~ ly + x", panel, estimator="cce")
    with pytest.raises(dc.DcpanelError, match="cannot be read"):
        fit("dy ~ ly + x", panel.assign(dy=panel.y - panel.ly)).long_run()
    assert "No lag of the outcome" in flat(fit("y ~ x", panel).long_run())


def test_a_lagged_instrument_in_another_spelling_is_exogenous(panel):
    assert "Instrumented: x " in flat(
        fit("y ~ x + exp(L.w) | instruments(z, exp(w), lags=1)", panel)
    )


def test_calls_are_judged_by_what_they_do(panel):
    def smooth(values):
        return np.convolve(values, [0.5, 0.5], "same")

    def own_sum(values, entity):
        return values.groupby(entity).cumsum()

    keys = {"entity": "id", "time": "t"}
    for term in ("smooth(x)", "np.gradient(x)", "I(x - x.iloc[0])"):
        with pytest.raises(dc.DcpanelError, match="across entities"):
            dc.fit(f"y ~ {term}", panel, **keys)
    expected = fit("y ~ s", panel.assign(s=panel.groupby("id").x.cumsum()))
    assert_allclose(dc.fit("y ~ own_sum(x, id)", panel, **keys).params, expected.params)
    for term in (
        "x.rank()",
        "I(x > x.median())",
        "x.clip(upper=x.quantile(0.99))",
        "I(x / x.max())",
    ):
        res = fit(f"y ~ {term}", panel)
        assert_allclose(res.predict(panel), res.fitted_values)
        with pytest.raises(dc.DcpanelError, match="depends on other rows"):
            res.predict(panel[:50])
    assert fit("y ~ x.clip(-1, 1)", panel).predict(panel[:5]).notna().all()


@pytest.mark.parametrize(
    ("term", "build"),
    [
        ("I((x > 0) - (w > 0))", lambda a, b: a - b),
        ("I(-(x > 0))", lambda a, b: -a),
        ("I(up + (w > 0))", lambda a, b: a + b),
        ("np.add(up, w > 0)", lambda a, b: a + b),
        ("exp(up)", lambda a, b: np.exp(a)),
        ("I(~(up * (w > 0)))", lambda a, b: 1 - a * b),
        ("exp10(1.0 * up)", lambda a, b: 10**a),
    ],
)
def test_conditions_are_numbers(panel, term, build):
    panel = panel.assign(up=panel.x > 0, v=build(1.0 * (panel.x > 0), 1.0 * (panel.w > 0)))
    assert_allclose(fit(f"y ~ {term}", panel).params, fit("y ~ v", panel).params)


@pytest.mark.parametrize("term", ["bs(log(p), df=3)", "cr(log(p), df=3) - 1", "poly(1 / p, 2)"])
def test_one_infinite_value_costs_one_row(panel, term):
    panel["p"] = np.exp(panel.w / 4).mask(panel.index == 3, 0)
    with pytest.warns(dc.DcpanelWarning, match="not finite in 1 row"):
        res = fit(f"y ~ {term}", panel)
    assert_allclose(res.params, fit(f"y ~ {term}", panel.drop(3)).params)


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ ln(x)", r"log\(x\)"),
        ("y ~ x | instruments(z, lags(2))", "lags=2"),
        ("y ~ w (x = z)", r"y ~ x \+ w \| instruments\(z, w\)"),
        ("y ~ 1 + w + [x ~ z + m]", r"instruments\(z, m, w\)"),
        ("y ~ w | x ~ z", r"instruments\(z, w\)"),
        ("y ~ c.x#c.w", "a:b"),
    ],
)
def test_other_programs_spellings_get_ours(panel, formula, hint):
    with pytest.raises(dc.DcpanelError, match=hint):
        fit(formula, panel)


# Which rows are used

MONTHS = pd.period_range("2019-06", periods=40, freq="M")


@pytest.mark.parametrize(
    "times",
    [
        MONTHS,
        MONTHS.to_timestamp(how="end").tz_localize("Asia/Tokyo"),
        (MONTHS + 1).to_timestamp().as_unit("ns") - pd.Timedelta(1, "ns"),
        MONTHS.to_timestamp().strftime("%d%b%Y"),
        MONTHS.year * 100 + MONTHS.month,
    ],
    ids=["periods", "zoned", "nanoseconds", "text", "coded"],
)
def test_a_literal_means_its_whole_period(panel, times):
    panel = panel.assign(t=times[panel.t - 1], listed=pd.Timestamp("2020-05-05"))
    for condition, periods in {
        "t == 2020": 12,
        "t > '2020'": 21,
        "2020 <= t <= 2021": 24,
        "t <= '2020Q1' & `listed` == 2020": 10,
        "t.between('2020-02', '2020h1')": 5,
        "t not in [2019, '2020-01']": 32,
        "t < 202001 | t >= 202201": 16,
    }.items():
        assert fit("y ~ x", panel, subset=condition).nobs == 12 * periods, condition


@pytest.mark.parametrize(
    ("condition", "message"),
    [("g = 0", "write =="), ("g != '1'", "Drop the quotes"), ("kind != 1", "in quotes")],
)
def test_conditions_that_cannot_mean_what_they_say(panel, condition, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit("y ~ x", panel, subset=condition)


# Coefficients that the data do not give


def test_predictions_need_what_the_entity_identified(panel):
    panel["d"] = 1.0 * ((panel.id == 0) | (panel.t > 20))
    with quietly():
        res = fit("y ~ x + d + v", panel.assign(v=panel.w.where(panel.id != 1, 2 * panel.x)))
    new = pd.DataFrame({"id": [0, 0, 1, 1], "t": [1, 2, 1, 2], "x": 1.0, "d": [1, 0, 0, 0]})
    with pytest.warns(dc.DcpanelWarning, match="Predicted as NaN.*2 rows"):
        for found in (res.predict, res.predict_std_errors):
            assert found(new.assign(v=[0, 0, 2, 3])).isna().tolist() == [False, True, False, True]


def test_intervals_for_a_dummy_cover_with_time_effects():
    covered = []
    for seed in range(100):
        rng, data = np.random.default_rng(seed), make_panel(40, 30, seed)
        data["d"] = 1.0 * ((data.id < 10) & (data.t > 15))
        data["y"] = data.x + 2 * data.d + rng.normal(size=31)[data.t] + rng.normal(size=len(data))
        with quietly():
            covered.append(fit("y ~ x + d", data, time_effects=True).conf_int().loc["d"] - 2)
    assert np.mean([ends.lower < 0 < ends.upper for ends in covered]) >= 0.88


def test_absorbed_terms(panel):
    panel = panel.assign(post=1.0 * (panel.t > 20))
    options = {"estimator": "pooled", "time_effects": True}
    res = fit("y ~ x + g*post", panel, **options)
    assert "absorb it: g, post" in flat(res)
    assert_allclose(res.tidy(), fit("y ~ x + g:post", panel, **options).tidy())
    assert_allclose(res.predict(panel), res.fitted_values)
    with pytest.warns(dc.DcpanelWarning, match="Predicted as NaN"):
        assert res.predict(panel.assign(g=1 - panel.g)).isna().all()
    with pytest.raises(dc.DcpanelError, match='mean_group.by="g"'):
        fit("y ~ x + x:g", panel)


def test_residuals_go_back_into_the_frame(panel):
    data = panel.sample(frac=1, random_state=0)
    res = fit("D.y ~ L.x", data)
    data["u"] = res.predict(data, residuals=True)
    assert_allclose(data.set_index(["id", "t"]).u.dropna().sort_index(), res.resids)


# Calendars


def test_labels_of_years_and_waves(panel, tmp_path):
    expected = fit("y ~ L.x", panel)
    years = (1985 + panel.t).map(lambda year: f"{year}/{(year + 1) % 100:02d}")
    waves = pd.Categorical.from_codes(panel.t - 1, [f"wave {k}" for k in range(41)], ordered=True)
    for times in (years, waves):
        data = panel.assign(t=times)
        res = dc.load(fit("y ~ L.x", data).save(tmp_path / "a"))
        assert_allclose(res.params, expected.params)
        assert_allclose(res.predict(data[5:].astype({"t": str})), expected.predict(panel[5:]))


def test_yearly_dates_are_a_trend_and_half_years_are_proxies(panel):
    dated = panel.assign(t=pd.date_range("1970", periods=41, freq="YS")[panel.t])
    for term in ("market(t)", "market(I(t - 1970))"):
        assert_allclose(
            fit(f"y ~ x + {term}", dated).params[:2], fit("y ~ x + market(t)", panel).params[:2]
        )
    halves = pd.DataFrame(
        {"half": [f"{2019 + k // 2}h{k % 2 + 1}" for k in range(8)], "p": range(8)}
    )
    wide = fit("y ~ x", panel.assign(t=MONTHS[panel.t - 1])).economy_wide(halves, method="fixed")
    assert len(wide.component) == 8


def test_a_date_in_year_20200_is_shown(panel):
    days = np.arange("2020-01-01", "2020-02-10", dtype="datetime64[D]").astype("datetime64[s]")
    days[-1] = np.datetime64("20200-02-09")
    assert "to 20200-02-09" in flat(fit("y ~ x", panel.assign(t=days[panel.t - 1])))


def test_other_trading_weeks_and_zones():
    days = pd.date_range("2021-03-01", periods=70)
    shares, gulf = (
        prices(days[days.day_of_week < 5], "S", 0),
        prices(days[~days.day_of_week.isin([4, 5])], "G", 1),
    )
    together = dc.weekly_measures(pd.concat([shares, gulf])).query("asset == 'S'")
    assert_allclose(together.VLT, dc.weekly_measures(shares).VLT)
    zones = {"A": "Europe/London", "B": "Europe/Berlin"}
    bars = pd.concat([prices(days.tz_localize(zone), name, 0) for name, zone in zones.items()])
    assert dc.fit("Close ~ L.Close", bars, entity="Ticker", time="Date").nobs == 2 * 69


def test_adjusted_prices_undo_a_split():
    bars = prices(pd.bdate_range("2021-03-01", periods=60), "A", 0)
    split = bars.assign(**{"Adj Close": bars.Close})
    split.loc[:29, ["Open", "High", "Low", "Close"]] *= 4
    assert_allclose(dc.weekly_measures(split, adjusted=True).VLT, dc.weekly_measures(bars).VLT)
    with pytest.warns(dc.DcpanelWarning, match="suspect tick"):
        dc.weekly_measures(split.drop(columns="Adj Close"))


# Limits and lost work

CAPPED = """
import resource, time, numpy as np, pandas as pd, dcpanel as dc
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
def frame(n, t, shift=0):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n * t, 2)), columns=["y", "x"])
    data["id"] = data.index // t
    return data.assign(t=data.index % t + shift * data.id, g=data.index * 7 % 1000)
product = lambda names: "(" + "*".join(names) + ")"
for formula, data, estimator in [
    ("y ~ " + product("abcdefghijkl") + ":" + product("mnopqrstuvwx"), frame(5, 5), "mg"),
    ("y ~ (" + product("abcdefg") + " + x)**3", frame(5, 5), "mg"),
    ("y ~ x + C(g)", frame(2000, 100), "pooled"),
    ("y ~ C(g):C(t)", frame(200, 100), "mg"),
    ("y ~ L(1/900).x", frame(400, 1000), "mg"),
    ("y ~ x", frame(1000, 20, 19), "mg"),
]:
    start = time.process_time()
    try:
        dc.fit(formula, data, entity="id", time="t", estimator=estimator)
    except dc.DcpanelError:
        print(time.process_time() - start < 5)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    assert (
        subprocess.check_output([sys.executable, "-c", CAPPED], text=True).split() == ["True"] * 6
    )


def test_runs_that_share_a_checkpoint_keep_each_others_cells(tmp_path):
    def run(store, name):
        for k in range(15):
            store.put({name: k}, k)

    path = tmp_path / "run.json"
    threads = [threading.Thread(target=run, args=(Checkpoint(path), name)) for name in "abc"]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert len(json.loads(path.read_text())["cells"]) == 45
    assert list(tmp_path.iterdir()) == [path]


def test_the_lasso_leaves_the_warning_filters_alone():
    import joblib

    frames = [pd.DataFrame(each) for each in np.random.default_rng(0).normal(size=(2, 20, 30))]
    dc.select_proxies(*frames, "pooled_lasso")
    before = list(warnings.filters)
    task = joblib.delayed(dc.select_proxies)
    joblib.Parallel(4, backend="threading")(task(*frames, "pooled_lasso") for _ in range(8))
    assert warnings.filters == before
