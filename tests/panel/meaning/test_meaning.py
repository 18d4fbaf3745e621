"""A term means the same however it is spelled, or is refused."""

import random

import numpy as np
import pytest
from helpers import KEYS, fit, flat, ignoring_warnings, lag, make_panel, noise_panel, quietly
from numpy.testing import assert_allclose

import dcpanel as dc


@ignoring_warnings
def test_conditions_add_up():
    data = noise_panel(10, 60)
    data["y"] = 1.0 * (data.x > 0) + (data.w > 0) + 0.1 * data.e
    res = dc.fit("y ~ I((x > 0) + (w > 0))", data, **KEYS)
    assert res.params.iloc[0] == pytest.approx(1, abs=0.03)


@ignoring_warnings
def test_one_log_of_zero_costs_one_row():
    data = noise_panel(20, 40).assign(p=lambda d: np.exp(d.w))
    data.loc[3, "p"] = 0
    assert dc.fit("y ~ poly(log(p), 2)", data, **KEYS).nobs == 799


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
    pick = random.Random(seed)
    data = make_panel(periods=70)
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


def test_a_function_of_row_order_does_not_cross_entities():
    def trailing(series):
        return series.rolling(4, min_periods=1).sum()

    data = noise_panel(10, 12)
    data["x"] += 10 * data.id
    data["y"] = data.groupby("id").x.transform(trailing) + 0.01 * data.e
    with pytest.raises(dc.DcpanelError, match="trailing"):
        dc.fit("y ~ trailing(x)", data, **KEYS)


def test_a_lagged_instrument_in_another_spelling_is_exogenous(panel):
    assert "Instrumented: x " in flat(
        fit("y ~ x + exp(L.w) | instruments(z, exp(w), lags=1)", panel)
    )
