"""Arithmetic is either computed, or refused with the form that computes it."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, fit, flat, lag, plain, quietly
from numpy.testing import assert_allclose

import dcpanel as dc


@pytest.fixture
def data():
    return plain(12, 40).assign(
        m=lambda d: np.sin(d.t), rf=lambda d: np.cos(d.t), p=lambda d: np.exp(d.y)
    )


@pytest.mark.parametrize(
    ("outcome", "build"),
    [
        ("y - w", lambda d: d.y - d.w),
        ("y - L.y", lambda d: d.y - lag(d, "y")),
        ("y / exp(w)", lambda d: d.y / np.exp(d.w)),
        ("100 * y", lambda d: 100 * d.y),
        ("log(p) - log(L.p)", lambda d: d.y - lag(d, "y")),
        ("(y - rf) * 1e-2", lambda d: (d.y - d.rf) / 100),
        ("y + w", lambda d: d.y + d.w),
        ("y - 1", lambda d: d.y - 1),
        ("-y", lambda d: -d.y),
        ("y**2", lambda d: d.y**2),
        ("y * y", lambda d: d.y**2),
        ("1 / `p`", lambda d: 1 / d.p),
        ("y > 0", lambda d: 1.0 * (d.y > 0)),
    ],
)
def test_the_outcome_is_an_expression(data, outcome, build, tmp_path):
    res, right = fit(f"{outcome} ~ x", data), fit("v ~ x", data.assign(v=build(data)))
    assert_allclose(res.tidy(), right.tidy(), atol=1e-12)
    assert outcome in str(res)
    loaded = dc.load(res.save(tmp_path / "a"))
    assert_allclose(loaded.predict(data, residuals=True).dropna(), right.resids, atol=1e-12)


def test_a_dot_stands_for_the_whole_outcome(data):
    res = fit("y - rf ~ x", data)
    assert_allclose(res.update("100 * . ~ .").params, 100 * res.params)
    assert_allclose(res.update("D.(.) ~ .").params, fit("D.y - D.rf ~ x", data).params)
    assert res.update(". ~ . + w").formula == "y - rf ~ x + w"


def test_an_outcome_that_cannot_be_computed_says_how_to_write_it(data):
    with pytest.raises(dc.DcpanelError, match=r"write \*\* in place of \^"):
        fit("y^2 ~ x", data)
    for formula in ("Mkt-RF ~ x", "y ~ x + market(Mkt-RF)"):
        with quietly(), pytest.raises(dc.DcpanelError, match="backticks: `Mkt-RF`"):
            fit(formula, data.rename(columns={"m": "Mkt-RF"}))


@pytest.mark.parametrize(
    ("terms", "meant"),
    [
        ("x - w", "x - w"),
        ("z + x - w - m", "x - w - m"),
        ("x + market(m - rf)", "m - rf"),
        ("z + (x - w):m", "x - w"),
        ("x + -w", "-w"),
        ("x - L.x", "x - L.x"),
        ("z + (x - 1):w", "x - 1"),
        ("x | instruments(x - z, factors=0)", "x - z"),
        ("x | instruments(x, z, factors_from=[w - z])", "w - z"),
        ("x + x:x", "x*x"),
        ("x*w*x", "x*w*x"),
        ("(x)^2", "(x)**2"),
    ],
)
def test_arithmetic_among_terms_is_refused_with_the_form_that_computes_it(data, terms, meant):
    with pytest.raises(dc.DcpanelError, match=re.escape(f"I({meant})")):
        fit(f"y ~ {terms}", data)
    assert f"I({meant})" in fit(f"y ~ I({meant})", data).params


@pytest.mark.parametrize(
    "terms", ["x*w - x:w", "x*w - w:x", "x - 1", "0 + x", "L(0/2).x - L.x", "(x + w)**2 - x:w"]
)
def test_a_minus_that_removes_something_is_accepted(data, terms):
    assert not any("I(" in note for note in fit(f"y ~ {terms}", data).notes)


def test_a_slash_is_said_to_nest(data):
    assert "I(x / w)" in flat(fit("y ~ x / w", data))


def test_other_sums_of_terms_are_read_alike(data):
    proxies = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
    for candidates in ("a - b", "a - 1"):
        with pytest.raises(dc.DcpanelError, match=re.escape(f"I({candidates})")):
            fit("y ~ x", data).economy_wide(proxies, candidates=candidates, method="fixed")
    with pytest.raises(dc.DcpanelError, match=r"I\(y - w\)"):
        dc.fit("y ~ x", data, **KEYS, estimator="cce", cce_averages="x + y - w")
    with pytest.raises(dc.DcpanelError, match=r"no term rf to remove.*I\(a - b\)"):
        fit("y ~ x", data).update(". ~ . + market(m - rf)")


def test_a_restriction_takes_the_formulas_backticks(data):
    names = {"w": "x-1", "z": "my z", "m": "a.b"}
    res = fit("y ~ x + `x-1` + L.`my z` + exp(`my z`) + `x-1`:`a.b`", data.rename(columns=names))
    b = res.params.to_numpy()
    for text, expected in {
        "`x-1`": b[1],
        "`x`-1": b[0] - 1,
        "`x` - `x-1`": b[0] - b[1],
        "L.`my z` + exp(`my z`)": b[2] + b[3],
        "`L.my z`": b[2],
        "2 * `x-1`:`a.b`": 2 * b[4],
    }.items():
        assert res.lincom(text).params.iloc[0] == pytest.approx(expected), text
    assert res.wald_test("`x-1` = 0").stat == pytest.approx(res.tstats["x-1"] ** 2)
    with pytest.raises(dc.DcpanelError, match="Cannot read"):
        res.wald_test("`x-2` = 0")


def test_the_advice_on_a_market_term_can_be_followed(data):
    with pytest.raises(dc.DcpanelError, match=re.escape("write market(I(a - b))")):
        fit("y ~ market(m) - rf", data)
