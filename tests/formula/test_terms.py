import contextlib
import random

import formulaic
import numpy as np
import pytest
from helpers import IV, as_published, fit, lag, ols, quietly
from numpy.testing import assert_allclose

import dcpanel as dc


@pytest.mark.parametrize(
    ("terms", "labels", "build"),
    [
        ("L.x", ["L.x"], lambda d: [lag(d, "x")]),
        ("L2.x + F.x", ["L2.x", "F.x"], lambda d: [lag(d, "x", 2), lag(d, "x", -1)]),
        ("L(0/2).x", ["x", "L.x", "L2.x"], lambda d: [lag(d, "x", k) for k in range(3)]),
        ("L(1 3).x", ["L.x", "L3.x"], lambda d: [lag(d, "x"), lag(d, "x", 3)]),
        ("D.x", ["D.x"], lambda d: [d.x - lag(d, "x")]),
        ("LD.x", ["LD.x"], lambda d: [lag(d, "x") - lag(d, "x", 2)]),
        ("L.D.x", ["L.D.x"], lambda d: [lag(d, "x") - lag(d, "x", 2)]),
        ("D2.x", ["D2.x"], lambda d: [d.x - 2 * lag(d, "x") + lag(d, "x", 2)]),
        ("L.(x + w)", ["L.x", "L.w"], lambda d: [lag(d, "x"), lag(d, "w")]),
        ("L.x + L1.x", ["L.x"], lambda d: [lag(d, "x")]),
        ("D.exp(w)", ["D.exp(w)"], lambda d: [np.exp(d.w) - np.exp(lag(d, "w"))]),
        ("I(L.x*L2.x)", ["I(L.x*L2.x)"], lambda d: [lag(d, "x") * lag(d, "x", 2)]),
        (
            "abs(L(1/2).x)",
            ["abs(L.x)", "abs(L2.x)"],
            lambda d: [abs(lag(d, "x", k)) for k in (1, 2)],
        ),
        ("x*L.w", ["x", "L.w", "x:L.w"], lambda d: [d.x, lag(d, "w"), d.x * lag(d, "w")]),
        ("market(m + m:L.m)", ["m", "m:L.m"], lambda d: [d.m, d.m * lag(d, "m")]),
        ("market(m)*x - x", ["m", "m:x"], lambda d: [d.m, d.m * d.x]),
        ("I(L.x > 0)", ["I(L.x > 0)"], lambda d: [np.sign(lag(d, "x")) / 2 + 0.5]),
        ("{x + 1e-1}", ["x + 1e-1"], lambda d: [d.x + 0.1]),
        ("L.kind", ["L.kind[T.b]", "L.kind[T.c]"], None),
    ],
)
def test_terms_equal_columns_built_by_hand(panel, terms, labels, build):
    res = fit(f"y ~ {terms}", panel, jackknife=False)
    assert list(res.params.index) == [*labels, "Intercept"]
    one = panel[panel.id == 3]
    if build is None:
        dummies = one.assign(b=1.0 * (one.kind == "b"), c=1.0 * (one.kind == "c"))
        columns = [lag(dummies, "b"), lag(dummies, "c")]
    else:
        columns = build(one)
    assert_allclose(res.entity_params.loc[3], ols(one.y, *columns), rtol=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "C(kind) + x",
        "kind*x",
        "x:C(kind)",
        "C(kind, contr.sum)",
        "C(kind, contr.treatment('b'))",
        "C(kind, levels=['c', 'a', 'b'])",
        "kind - 1",
        "poly(x, 2)",
        "bs(x, df=3)",
        "(x + w + z)**2",
        "scale(x) + center(w)",
        "np.tanh(x)",
    ],
)
def test_design_matrices_are_formulaics(panel, terms):
    matrix = formulaic.model_matrix(terms, panel)
    rows = (panel.id == 0).to_numpy()
    expected = np.linalg.lstsq(matrix[rows], panel.y[rows], rcond=None)[0]
    found = fit(f"y ~ {terms}", panel).entity_params.loc[0]
    assert_allclose(found[matrix.columns], expected, rtol=1e-7)


def test_operators_on_the_outcome_and_in_instruments(panel):
    panel["dy"], panel["lz"] = panel.y - lag(panel, "y"), lag(panel, "z")
    typed = fit("D.y ~ x | instruments(z, L.z)", panel)
    assert_allclose(typed.params, fit("dy ~ x | instruments(z, lz)", panel).params)


def test_awkward_names(panel):
    names = {"x": "my x", "w": "my x 2", "z": "z.1", "m": "C", "y": "np", "kind": "a|b, (c"}
    expected = fit("y ~ L.x + I(x*w) + np.exp(m) + C(kind) + abs(L.z) + x", panel)
    found = fit(
        "np ~ L.`my x` + I(`my x`*`my x 2`) + np.exp(C) + C(`a|b, (c`) + abs(L.z.1) + Q('my x')",
        panel.rename(columns=names),
    )
    assert_allclose(found.params, expected.params)
    assert list(found.params.index[[0, -2]]) == ["L.my x", "my x"]


def test_a_column_that_looks_like_an_operator(panel):
    assert "F.score" in fit("y ~ F.score", panel.rename(columns={"x": "F.score"})).params
    both = panel.assign(**{"L.x": panel.w})
    with pytest.raises(dc.DcpanelError, match="both a column and an operator"):
        fit("y ~ L.x", both)
    assert_allclose(fit("y ~ `L.x`", both).params, fit("y ~ w", both).params)


def test_the_callers_functions_are_available(panel):
    def halve(values):
        return values / 2

    res = dc.fit("y ~ halve(x)", panel, entity="id", time="t")
    assert res.params.iloc[0] == pytest.approx(2 * fit("y ~ x", panel).params["x"])
    outside = panel.x  # noqa: F841
    with pytest.raises(dc.DcpanelError, match="outside is not a column"):
        dc.fit("y ~ I(w * outside)", panel, entity="id", time="t")


@pytest.mark.parametrize(
    ("formula", "message", "token"),
    [
        ("y ~ x + + w", "term is missing", "+"),
        ("y ~ x +", "term is missing", "+"),
        ("y ~ x w", "operator such as", "w"),
        ("y ~ log(x", "never closed", "("),
        ("y ~ x) + w", "closes nothing", ")"),
        ("y ~ `x", "never closed", "`"),
        ("y ~ x $ w", "no meaning", "$"),
        ("y ~ x ~ w", "only one ~", "~"),
        ("y ~ x**2", r"I\(x\*\*2\)", "2"),
        ("y ~ 2*x", "not a term", "2"),
        ("y ~ L(3/1).x", "rising range", "L(3/1)"),
        ("y ~ L.", "needs a variable", "L."),
        ("L(0/1).y ~ w", "one outcome", "L(0/1).y"),
        ("y ~ y + x", "is the outcome", "y"),
        ("y ~ x | z", "instruments", "z"),
        ("y ~ x + instruments(z)", "after the |", "instruments"),
        ("y ~ x | instruments(z, lag=1)", "Did you mean 'lags'", "lag"),
        ("y ~ x | instruments(z, lags=-1)", "whole number", "-1"),
        ("y ~ x | instruments(z, lags=k)", "literal", "k"),
        ("y ~ x | instruments(z, standardize='x')", "Choose from", "'x'"),
        ("y ~ kindd", "Did you mean 'kind'", "kindd"),
        ("y ~ abs(L.kindd)", "Did you mean 'kind'", "kindd"),
        ("y ~ I(x * kindd)", "Did you mean 'kind'", "kindd"),
        ("y ~ lgo(x)", "no function 'lgo'", "lgo"),
        ("y ~ l.x", "L.x", "l.x"),
        ("y ~ i.kind", r"C\(kind\)", "i.kind"),
        ("y ~ lag(x)", "across entities", "lag"),
        ("y ~ I(x.shift(1))", "across entities", "x.shift"),
        ("y ~ log(x).diff()", "across entities", ".diff"),
    ],
)
def test_errors_point_at_the_token(panel, formula, message, token):
    with pytest.raises(dc.DcpanelError, match=message) as caught:
        fit(formula, panel)
    *_, line, pointer = str(caught.value).splitlines()
    assert line[pointer.index("^") : pointer.rindex("^") + 1] == token


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ L1000000000000.x",
        "y ~ L(1/999999999).x",
        "y ~ L40.x",
        "y ~ D999999999.x",
        "y ~ x | instruments(z, lags=10**12)",
        "y ~ x | instruments(z, lags=1000000000000)",
        "y ~ market(m, lags=1000000000000) | instruments(z)",
        "y ~ x | instruments(z, factors=1000000000000)",
        "y ~ x | instruments(z, max_factors=1000000000000)",
        "y ~ x | instruments(z, factors=12)",
        "y ~ (x + w + z)**99",
        "y ~ " + "*".join(f"L{k}.x" for k in range(30)),
        "y ~ " + "(" * 5000 + "x" + ")" * 5000,
    ],
    ids=lambda formula: formula[:50],
)
def test_sizes_that_the_data_cannot_hold_are_refused(panel, formula):
    with pytest.raises(dc.DcpanelError):
        as_published(formula, panel)


def test_any_text_fits_or_raises_our_error(panel):
    pieces = list("~|+-*/:^(),.`'\"{}[]=%\\ \n\0é²01")
    pieces += ["L.", "L(1/2).", "D.", "F2.", "x", "y", "z", "m", "kind"]
    pieces += ["market(", "instruments(", "lags=", "factors=", "log(", "C(", "I(", "Q("]
    pieces += ["%in%", "if", "+ w"]
    generator = random.Random(0)
    fitted = 0
    for _ in range(4000):
        text = generator.choice([IV, "y ~ x", "y ~ C(kind):L.x + log(abs(w))", ""])
        for _ in range(generator.randint(1, 3)):
            start = generator.randint(0, len(text))
            text = text[:start] + generator.choice(pieces) + text[start + generator.randint(0, 2) :]
        with quietly(), contextlib.suppress(dc.DcpanelError):
            if fit(text, panel).nobs > 0:
                fitted += 1
    assert fitted > 50
