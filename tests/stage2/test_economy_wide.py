import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.api as sm
from helpers import fit, flat, long
from numpy.testing import assert_allclose

import dcpanel as dc

DRIVERS = ["attention_1", "sentiment_2", "uncertainty_3"]


@pytest.fixture
def proxies():
    return dc.datasets.simulated_proxies()


@pytest.mark.parametrize("aggregate", ["mean", "median"])
def test_every_step_by_hand(simulated, proxies, aggregate):
    wide = simulated.economy_wide(
        proxies, candidates=DRIVERS, method="fixed", aggregate=aggregate, preset="paper"
    )
    resids = simulated.resids.unstack("asset")
    vectors, singular, _ = np.linalg.svd(resids, full_matrices=False)
    first = pd.Series(vectors[:, 0] * np.sqrt(151), resids.index)
    first *= np.sign(first.corr(resids.mean(axis=1)))
    months = resids.index.to_period("M")
    component, regressors = first.groupby(months).agg(aggregate), proxies[DRIVERS][1:].assign(c=1)
    assert_allclose(wide.component, component)
    assert wide.variance_share == pytest.approx(singular[0] ** 2 / np.sum(singular**2))
    assert wide.rsquared == pytest.approx(sm.OLS(component, regressors).fit().rsquared)
    for asset, series in resids.groupby(months).agg(aggregate).items():
        expected = sm.OLS(series, regressors).fit(cov_type="HC0")
        assert_allclose(wide.entity_params.loc[asset], expected.params)
        assert_allclose(wide.entity_std_errors.loc[asset], expected.bse)


@pytest.mark.parametrize("missing", [0, 0.05])
def test_finds_the_simulated_drivers(proxies, missing):
    panel = dc.datasets.simulated_panel().sample(frac=1 - missing, random_state=0)
    res = dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")
    wide = res.economy_wide(proxies, method="joint")
    assert sorted(wide.selected) == DRIVERS
    assert wide.entity_params[DRIVERS].corrwith(dc.datasets.simulated_truth()[DRIVERS]).min() > 0.85


@pytest.mark.parametrize(
    "reshape",
    [
        lambda p: p.reset_index(),
        lambda p: p.to_timestamp(),
        lambda p: polars.from_pandas(p.to_timestamp().reset_index()),
        lambda p: p.to_timestamp(how="end").tz_localize("Asia/Tokyo")[::-1],
        lambda p: p.set_axis(p.index.astype(str)),
        lambda p: p.reset_index(drop=True).assign(when=p.index.strftime("%Ym%m")),
        lambda p: p.reset_index(drop=True).assign(yearmo=p.index.year * 100 + p.index.month),
    ],
)
def test_dates_in_any_form(simulated, wide, proxies, reshape):
    assert_allclose(simulated.economy_wide(reshape(proxies)).params, wide.params)


def test_candidates_as_a_formula_use_earlier_history(simulated, proxies):
    found = simulated.economy_wide(
        proxies, candidates="exp(attention_1) + D.sentiment_2", method="fixed"
    )
    by_hand = pd.concat([np.exp(proxies.attention_1), proxies.sentiment_2.diff()], axis=1)
    assert found.selected == ["exp(attention_1)", "D.sentiment_2"]
    assert_allclose(found.params, simulated.economy_wide(by_hand, method="fixed").params)


def test_headers_are_never_evaluated(simulated, wide, proxies):
    names = {"uncertainty_3": "1/0", "sentiment_2": "L.attention_1", "attention_2": "`("}
    found = simulated.economy_wide(proxies.rename(columns=names))
    assert found.selected == [names.get(name, name) for name in wide.selected]


def test_quarterly_proxies_on_a_monthly_panel():
    res = dc.fit(
        "excess ~ market(MktRF)",
        dc.datasets.french(),
        entity="portfolio",
        time="month",
        preset="paper",
    )
    with pytest.warns(dc.DcpanelWarning, match="do not cover"):
        wide = res.economy_wide(
            dc.datasets.macrodata(), candidates="D.log(realgdp) + D.unemp", method="fixed"
        )
    quarterly = res.resids["NoDur"].groupby(lambda date: date.to_period("Q")).mean()
    expected = np.linalg.lstsq(
        wide.candidates.assign(c=1), quarterly[wide.component.index], rcond=None
    )
    assert len(wide.component) == 202
    assert_allclose(wide.entity_params.loc["NoDur"], expected[0])


def test_years_as_numbers_meet_annual_dates():
    res = dc.fit("log(GSP) ~ log(EMP)", dc.datasets.munnell(), entity="STATE", time="YR")
    macro = dc.datasets.macrodata()[["unemp"]]
    annual = macro.groupby(macro.index.asfreq("Y")).mean()
    dated, numbered = (
        res.economy_wide(p, method="fixed") for p in (annual, annual.set_axis(annual.index.year))
    )
    assert_allclose(dated.params, numbered.params)
    with pytest.raises(dc.DcpanelError, match="more frequent than the panel"):
        res.economy_wide(macro)


def test_unusable_candidates_are_left_out_and_listed(simulated, wide, proxies):
    gappy = proxies.attention_5.mask(proxies.index == "2021-03") ** 2
    extra = proxies.assign(flat=0.3, twin=5 - 2 * proxies.sentiment_2, gappy=gappy)
    with pytest.warns(dc.DcpanelWarning, match="Left out 3 candidates"):
        found = simulated.economy_wide(extra)
    reasons = {"flat": "constant", "twin": "duplicates sentiment_2", "gappy": "no value in 2021-03"}
    assert found.dropped.to_dict() == reasons
    pd.testing.assert_frame_equal(found.path, wide.path)
    with pytest.warns(dc.DcpanelWarning, match="not numeric.*source"):
        simulated.economy_wide(proxies.assign(source="FRED"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p.set_axis(p.index - 120), {}, "no value that overlaps"),
        (lambda p: p.set_axis(pd.date_range("2021", periods=36)), {}, "more frequent"),
        (lambda p: pd.concat([p, p[:1]]), {}, "Duplicate rows for 1 period"),
        (lambda p: p.reset_index(drop=True), {}, "no dates"),
        (lambda p: p * 0, {}, "No candidate is usable"),
        (lambda p: p.set_axis(["a"] * 35, axis=1), {}, "columns named 'a'"),
        (lambda p: p, {"candidates": ["atention_1"]}, "Did you mean 'attention_1'"),
        (lambda p: p, {"forced": "nope"}, "cannot be forced"),
        (lambda p: p, {"method": "fixed"}, "35 proxies cannot be fitted on 35 periods"),
        (
            lambda p: p,
            {
                "method": "fixed",
                "candidates": "sentiment_1 + sentiment_2 + I(sentiment_1 - sentiment_2)",
            },
            "collinear",
        ),
        (lambda p: p, {"method": "lasso"}, "Choose from"),
        (lambda p: p, {"method": "joint", "se": "HC3"}, "no option 'se'"),
        (lambda p: p, {"se": "HC3"}, 'use method="mtb"'),
        (lambda p: p, {"alpha": 5}, "between 0 and 1"),
        (lambda p: p, {"method": "mtb", "components": 500}, "that many components"),
    ],
)
def test_bad_proxies(simulated, proxies, change, options, message):
    with pytest.raises(dc.DcpanelError, match=message):
        simulated.economy_wide(change(proxies), **options)


def test_selecting_nothing_is_a_result(simulated, proxies):
    wide = simulated.economy_wide(proxies, alpha=1e-30)
    assert (wide.selected, wide.rsquared, len(wide.shapley)) == ([], 0, 0)
    assert "No proxy was selected" in flat(wide)
    assert list(wide.mean_group("green").params.index) == ["Intercept"]


def test_entities_too_short_for_the_proxies_are_listed(panel):
    res = fit("y ~ x", panel[(panel.id > 0) | (panel.t < 5)])
    with pytest.warns(dc.DcpanelWarning, match="leaves out 1 entity"):
        wide = res.economy_wide(panel.groupby("t")[["m", "w", "z"]].mean(), method="fixed")
    assert list(wide.excluded.index) == [0]
    assert list(wide.mean_group("g").n_entities) == [11, 6, 5]


@pytest.mark.parametrize(
    ("terms", "options", "cause"),
    [
        ("x", {"time_effects": True}, "period effects"),
        ("x", {"time_effects": "demean", "estimator": "pooled"}, "period effects"),
        ("x", {"estimator": "amg", "common_process": "subtract"}, "common process"),
        ("x", {"estimator": "amg"}, "common process"),
        ("x + C(t)", {"estimator": "pooled"}, "period dummies"),
    ],
)
def test_it_says_when_stage_one_took_the_mean_exposure(terms, options, cause):
    rng = np.random.default_rng(0)
    (g, h), x = rng.normal(size=(2, 40)), rng.normal(size=(50, 40))
    data = long(y=x + rng.normal(1, 0.3, (50, 1)) * g + rng.normal(size=(50, 40)), x=x)
    proxies = pd.DataFrame({"g": g, "h": h}, pd.RangeIndex(40, name="t"))
    res = fit(f"y ~ {terms}", data, **options)
    with pytest.warns(dc.DcpanelWarning, match=f"{cause} took out.*not identified"):
        wide = res.economy_wide(proxies, method="fixed")
    assert "Only differences" in flat(wide.mean_group().to_markdown())
    advised = fit("y ~ x", data).economy_wide(proxies, method="fixed")
    assert advised.params["g"] == pytest.approx(1, abs=0.15)
