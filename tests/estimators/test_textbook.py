"""Pooled least squares, random effects and fixed effects, as a course uses them."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import as_published, assert_size, fit, flat, ignoring_warnings, long, make_panel, plain
from linearmodels import PanelOLS, RandomEffects
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose

import dcpanel as dc

WAGES = "lwage ~ educ + black + hisp + exper + expersq + married + union + C(year)"


@pytest.fixture(scope="module")
def wages():
    return wage_panel.load().set_index(["nr", "year"])


@pytest.fixture(scope="module")
def course(wages):
    return {e: dc.fit(WAGES, wages, estimator=e, vcov="classical") for e in ("ols", "re", "fe")}


def failed(res):
    return res.check().tidy().query("status == 'failed'").set_index("check")


def with_effects(seed, related=0.0, entities=100, periods=6, rho=0.0):
    rng = np.random.default_rng(seed)
    effect, level = rng.normal(size=(2, entities, 1))
    x, e = rng.normal(size=(2, entities, periods))
    for t in range(1, periods):
        x[:, t] += rho * x[:, t - 1]
        e[:, t] += rho * e[:, t - 1]
    x += level + related * effect
    return long(y=x + effect + e * np.abs(x) ** rho, x=x, z=level)


def test_wooldridges_table(course):
    """Introductory Econometrics, Table 14.2."""
    printed = {
        "ols": [0.108, 0.016, 0.182, 0.017],
        "re": [0.064, 0.017, 0.106, 0.018],
        "fe": [0.047, 0.018, 0.080, 0.019],
    }
    for name, res in course.items():
        rows = res.tidy().loc[["married", "union"], ["estimate", "std_error"]]
        assert rows.round(3).to_numpy().ravel().tolist() == printed[name]
        assert "shared errors" not in failed(res).index  # the years' dummies took those out
        assert "Mean Group" not in f"{res}{res.explain()}{res.check()}"
    assert round(course["re"].theta, 3) == 0.643
    assert "exper" not in course["fe"].params
    assert "C(year) take up its effect" in flat(dc.compare(course))
    test = dc.hausman(course["fe"], course["re"])
    assert test.tidy().index.tolist() == ["expersq", "married", "union"]
    assert test.pval < 0.001


@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_summaries_lines_against_linearmodels(missing):
    data = make_panel(30, 8, missing=missing).set_index(["id", "t"]).assign(one=1.0)
    theirs = PanelOLS(data.y, data[["x", "w", "one"]], entity_effects=True).fit()
    res = dc.fit("y ~ x + w", data, estimator="fe")
    found = res.effects_test.stat, res.rsquared_within, res.rsquared_overall, res.rsquared_between
    names = "rsquared_within", "corr_squared_overall", "corr_squared_between"
    assert_allclose(found, [theirs.f_pooled.stat, *(getattr(theirs, name) for name in names)])
    theirs = RandomEffects(data.y, data[["x", "w", "one"]]).fit(small_sample=True)
    res = res.update(estimator="re", vcov="classical")
    assert_allclose([res.params, res.std_errors], [theirs.params, theirs.std_errors])


@ignoring_warnings
@pytest.mark.simulation
def test_the_tests_hold_their_size():
    """The errors are autocorrelated and uneven, which the classical Hausman test does not allow."""
    hausman, effects = [], []
    for seed in range(40):
        random = fit("y ~ x + z", with_effects(seed, rho=0.6), estimator="re")
        hausman.append(dc.hausman(random.update(estimator="fe"), random).pval)
        noise = np.random.default_rng(seed).normal(size=(2, 40, 5))
        data = long(y=noise[0], x=noise[1]).sample(frac=0.8, random_state=seed)
        effects.append(fit("y ~ x", data, estimator="ols").effects_test.pval)
    assert_size(hausman, 0.2)
    assert_size(effects, 0.2)


@pytest.mark.parametrize("name", ["ols", "re"])
def test_related_effects_fail_a_check_whose_remedy_works(name):
    assert failed(fit("y ~ x + z", with_effects(0), estimator=name)).empty
    res = fit("y ~ x", with_effects(0, related=1), estimator=name)
    assert res.conf_int().lower.x > 1
    mended = res.update(**failed(res)["update"]["entity effects"])
    assert abs(mended.params.x - 1) < 2 * mended.std_errors.x


@pytest.mark.parametrize("stated", [{"vcov": "classical"}, {"cluster": "t"}], ids=str)
def test_errors_that_miss_the_entities_fail_a_check(stated):
    res = fit("y ~ x", with_effects(0, periods=20, rho=0.8), estimator="ols", **stated)
    mended = res.update(**failed(res)["update"]["clustering"])
    assert mended.std_errors.x > 1.5 * res.std_errors.x
    assert failed(fit("y ~ x", plain(), estimator="fe", **stated)).empty


def test_a_table_names_its_clusters_and_says_when_they_are_few():
    res = fit("y ~ x", plain().assign(sector=lambda d: d.id % 4), estimator="fe", cluster="sector")
    for text in (res, dc.compare({"a": res}).to_markdown(), res.explain()):
        assert "clustered by sector" in flat(text)
    assert res.df.x == pytest.approx(3, abs=0.1)
    assert "cluster (sector) is left out" in res.update(estimator="mg").notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "within"}, 'estimator="fe"'),
        ({"model": "other"}, "estimator="),
        ({"estimator": "random"}, 'estimator="re"'),
        ({"index": ["id", "t"]}, 'entity="id", time="t"'),
        ({"weights": "w"}, "mean_group"),
        ({"vcov": {"CRV1": "g"}}, 'cluster="g"'),
        ({"vcov": "iid"}, 'vcov="classical"'),
        ({"cov_type": "clustered"}, "robust to clusters"),
        ({"formula": "y ~ x + factor(t)"}, "C(year)"),
        ({"formula": "y ~ x + as.factor(t)"}, "C(year)"),
        ({"formula": "y ~ x + EntityEffects"}, 'estimator="fe"'),
        ({"formula": "y ~ x + TimeEffects"}, "time_effects=True"),
        ({"formula": "y ~ x | id + g^t + id[t]"}, "C(id) + C(g):C(t) + C(id):t"),
        ({"vcov": "classical"}, 'or estimator="fe"'),
        ({"estimator": "fe", "cluster": "holes"}, "every row needs a cluster"),
        ({"estimator": "fe", "formula": "y ~ x + I(2 * x)"}, "cannot identify"),
        ({"estimator": "re", "subset": "id < 2"}, "more entities than coefficients"),
    ],
)
def test_habits_and_mistakes_get_the_line_that_works(panel, options, message):
    data = panel.assign(holes=panel.g.mask(panel.t == 3))
    with pytest.raises(dc.DcpanelError, match=re.escape(message)):
        fit(**{"formula": "y ~ x", "frame": data, **options})


def test_hausman_refuses_what_is_not_the_same_model(course, wages):
    fe, random = course["fe"], course["re"]
    theirs = RandomEffects(wages.lwage, wages[["union"]]).fit()
    for pair, reason in [
        ((random, fe), "give it first"),
        ((fe.update("~ . - married"), random), "not fixed effects on the second's"),
        ((fe, theirs), "linearmodels"),
    ]:
        with pytest.raises(dc.DcpanelError, match=reason):
            dc.hausman(*pair)


@ignoring_warnings
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize(
    "terms",
    ["C(g):C(t)", "C(id):t", "C(g):C(t) + C(id):t + C(id):w", "C(g):t", "g:C(t)", "C(kind):C(t)"],
)
def test_effects_give_what_their_dummies_give(terms, time_effects, missing):
    data = make_panel(24, 12, missing=missing)
    dummies = f"y ~ x + {terms} + C(id)" + " + C(t)" * time_effects
    expected = smf.ols(dummies, data).fit()
    res = fit(f"y ~ x + {terms}", data, estimator="fe", time_effects=time_effects, vcov="classical")
    assert_allclose([res.params.x, res.std_errors.x], [expected.params.x, expected.bse.x])
    moved = data.assign(x=data.x + 1)
    assert_allclose(res.predict(moved), expected.predict(moved), atol=1e-8)
    assert len(res.check().tidy())


def test_thousands_of_effects_need_no_columns():
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 3000, 10))
    shocks = rng.normal(size=(300, 10)).repeat(10, axis=0) + rng.normal(size=(3000, 1)) * range(10)
    data = long(y=x + 2 * shocks + e, x=x + shocks).assign(sector=lambda d: d.id // 10)
    res = as_published("y ~ x + C(sector):C(t) + C(id):t", data, estimator="fe")
    assert res.params.index.tolist() == ["x", "Intercept"]
    assert abs(res.params.x - 1) < 3 * res.std_errors.x < 0.03
    assert "Absorbed: C(sector):C(t), C(id):t" in str(res)
    assert failed(res).empty


def test_a_row_whose_effect_is_unknown_is_not_predicted(panel):
    panel = panel.assign(g=panel.id % 3)
    early = panel.query("t < 30")
    for terms, new in [
        ("C(g):C(t)", panel.query("t == 35")),
        ("C(g):C(t)", early.assign(g=(early.g + 1) % 3)),
        ("age + C(t)", early.assign(age=early.t + early.id + (early.t > 0))),
    ]:
        res = fit(f"y ~ x + {terms}", early.assign(age=early.t + early.id), estimator="fe")
        with pytest.warns(dc.DcpanelWarning, match="Predicted as NaN"):
            assert res.predict(new).isna().all()


def test_an_event_study_keeps_its_coefficients_and_names_its_base():
    data = plain(periods=5).assign(treated=lambda d: (d.id < 15) * 1)
    res = fit("y ~ treated:C(t)", data, estimator="fe", time_effects=True)
    gaps = data.pivot_table("y", "t", "treated").diff(axis=1)[1]
    assert_allclose(res.params[:-1], (gaps - gaps[0])[1:])
    assert "Measured from: t = 0" in str(res)


@ignoring_warnings
def test_a_whole_term_is_tested(panel):
    res = fit("y ~ x * C(kind)", panel, estimator="fe")
    for term, written in [
        ("C(kind)", "C(kind)[T.b], C(kind)[T.c]"),
        ("C(kind):x = 0, x = 1", "x:C(kind)[T.b], x:C(kind)[T.c], x = 1"),
    ]:
        assert res.wald_test(term).stat == pytest.approx(res.wald_test(written).stat)


def test_pooled_without_instruments_is_titled_as_fixed_effects(panel):
    assert str(fit("y ~ x", panel, estimator="pooled")).startswith("Fixed effects estimation")


def test_an_intercept_that_is_weighted_by_rows_has_its_own_row():
    data = plain().query("id < 10 or t < 4").set_index(["id", "t"])
    theirs = PanelOLS(data.y, data[["x"]].assign(const=1), entity_effects=True).fit()
    table = dc.compare({"ours": dc.fit("y ~ x", data, estimator="fe"), "theirs": theirs}).tidy()
    assert set(table.term) == {"x", "Intercept", "Intercept (weighted by rows)"}


def test_text_quarters_go_into_linearmodels():
    data = plain().assign(t=lambda d: [f"{2000 + t // 4}Q{t % 4 + 1}" for t in d.t])
    res = fit("y ~ L.x", data, estimator="fe", jackknife=False)
    frame = res.model_frame()
    theirs = PanelOLS(frame.y, frame[["L.x"]], entity_effects=True).fit()
    assert theirs.params["L.x"] == pytest.approx(res.params["L.x"])
    assert frame.index.unique("t")[0] == pd.Timestamp("2000-04-01")


def test_a_joint_test_allows_for_too_few_clusters():
    data = plain(entities=40, periods=30).assign(treated=lambda d: (d.id < 12) * 1)
    res = as_published("w ~ treated:C(t)", data, estimator="fe", time_effects=True)
    assert (
        res.wald_test("treated:C(t)").pval
        < 0.05
        < res.update(preset="robust").wald_test("treated:C(t)").pval
    )
    assert res.update(vcov="classical").wald_test("treated:C(t)").pval > 0.05


def test_hausman_does_not_depend_on_how_the_years_are_spelled():
    data = with_effects(0, periods=12).sample(frac=0.7, random_state=0)
    fits = (
        fit("y ~ x + C(t)", data, estimator="re"),
        fit("y ~ x", data, estimator="re", time_effects=True),
    )
    first, second = (dc.hausman(each.update(estimator="fe"), each) for each in fits)
    assert (first.df, first.stat) == (1, pytest.approx(second.stat))


def test_many_dummies_do_not_hide_a_factor():
    data = make_panel(40, 20).assign(y=lambda d: d.y + 5 * np.sin(d.id) * np.cos(d.t))
    checks = fit("y ~ g:C(t)", data, estimator="fe", time_effects=True).check()
    assert "no common factor" not in flat(checks)


def test_whatever_lacks_an_absorbed_term_says_so(panel):
    res = fit("y ~ x + C(g):C(t)", panel.assign(g=panel.id % 3), estimator="fe")
    with pytest.warns(dc.DcpanelWarning, match="no columns for C"):
        res.model_frame()
    for call, reason in [
        (lambda: res.wald_test("C(g):C(t)"), "was absorbed"),
        (lambda: res.update(estimator="ife"), "Some columns of"),
        (lambda: res.update(estimator="ccep"), "Some columns of"),
        (res.break_test, "absorbed effects"),
    ]:
        with pytest.raises(dc.DcpanelError, match=reason):
            call()
