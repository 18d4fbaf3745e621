"""Every pair of features, and each method of the result, recovers the truth or is refused.

A refusal counts only if it is expected here, with its reason. truth.py has the model.
"""

import functools
import inspect
import itertools
import pickle
import re

import docx
import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import flat, ignoring_warnings, without_pixels
from numpy.testing import assert_allclose
from pairs.truth import ESTIMATORS, EXPOSURE, FEATURES, NOISE, RHO, Case

import dcpanel as dc
from dcpanel.estimators import table as registry
from dcpanel.support.wording import significant

matplotlib.use("Agg")
from matplotlib import pyplot

pytestmark = ignoring_warnings

# The smallest effect in the model is 0.2, so a term that is lost or misread cannot pass.
TOLERANCE = 0.02

STATED = {"classical", "cluster"}  # which are tried with "fe" unless another estimator is named
LEAST_SQUARES = {"ols", "re", "fe", "ife"}
REFUSED = [
    ({"time effects"}, {"market"}, "absorbs the market terms"),
    (STATED, {"mg", "pooled", "cce", "ccep", "amg", "pmg"}, "does not apply"),
    ({"cluster"}, {"classical", "two-way"}, "two kinds of standard error"),
    ({"time effects"}, {"cce", "ccep"}, "remove the averages"),
    ({"time effects"}, {"amg"}, "takes their place"),
    ({"two-way"}, {"pmg"}, "independent entities"),
    ({"instruments"}, {*LEAST_SQUARES, *STATED, "ccep", "amg", "pmg"}, "is least squares"),
    ({"jackknife"}, {"instruments"}, "is for least squares"),
    ({"jackknife"}, {"ols", "re", "ife", "ccep", "amg", "pmg"}, "does not apply"),
    ({"feedback"}, {"pmg"}, "no spatial feedback"),
]

ALONE = [Case(frozenset({name})) for name in (*ESTIMATORS, *FEATURES)]
PAIRS = [
    Case(frozenset(pair))
    for pair in itertools.combinations([*ESTIMATORS[1:], *FEATURES], 2)
    if pair[1] in FEATURES
    and pair not in (("pmg", "error correction"), ("two-way", "classical"))  # each is one feature
]


def refusal(case):
    reasons = (why for one, other, why in REFUSED if case.features & one and case.features & other)
    return next(reasons, None)


def close(found, truth, scale=1):
    if isinstance(truth, pd.Series):
        found = found[truth.index]
    assert_allclose(np.asarray(found, float), truth, rtol=0, atol=scale * TOLERANCE)


def refused(call, reason):
    with pytest.raises(dc.DcpanelError, match=reason):
        call()


def common_terms(case):
    """The slopes that all entities share by construction."""
    own = {"ccep": ["m"], "pmg": ["L.y", "D.x", "m"]}.get(case.estimator)
    own = [] if case.estimator in ("pooled", *LEAST_SQUARES) else own
    return [] if own is None else list(case.params.index.difference(own))


# Each method of the result. One that a function below is named for counts as covered.

METHODS = {}


def covers(*names, slow=False):
    def register(function):
        METHODS[function] = names, slow
        return function

    return register


@covers("tidy", "conf_int")
def estimates(case, res):
    close(res.params, case.params)
    rows = res.tidy().loc[case.params.index]
    assert rows.std_error.between(NOISE / 1000, TOLERANCE).all()
    close(res.conf_int().upper, case.params, 2)
    # The errors are of the right order: the truth is neither many of them away, nor trivially near.
    assert 0.1 < ((rows.estimate - case.params) / rows.std_error).abs().max() < 4
    if "two-way" in dict(res.summary().facts)["Std. errors"]:
        shared = case.exposed.res
        assert ((shared.params - case.params) / shared.std_errors).abs().max() < 4


@covers("lincom", "nlcom", "wald_test")
def combinations(case, res):
    truth = case.params
    close(res.lincom("x - 2 * L.y").params, truth.x - 2 * truth["L.y"], 2)
    close(res.nlcom({"": lambda b: b["x"] * b["L.y"]}).params, truth.x * truth["L.y"], 2)
    assert res.wald_test(f"x = {truth.x + 0.1}").pval < 1e-6
    distance = (res.params.x - truth.x) / res.std_errors.x
    assert res.wald_test(f"x = {truth.x}").stat == pytest.approx(distance**2)


def is_all_pooled(case):
    return len(common_terms(case)) == len(case.params)


@covers("shrink")
def shrinking(case, res):
    if is_all_pooled(case):
        return refused(res.shrink, "same slopes")
    shrunk = res.shrink()
    close(shrunk.entity_params.mean(), case.params, 2)
    assert (shrunk.heterogeneity.true_sd.filter(case.params.index) < TOLERANCE).all()
    close(shrunk.variance_shares().sum(axis=1), 1)
    return close(shrunk.predict(), res.predict(), 10)


@covers("backtest")
def backtesting(case, res):
    start = res.resids.index.get_level_values(1).nunique() - 2
    if is_all_pooled(case):
        refused(lambda: res.backtest(start, 2), "only pooled slopes")
    elif case.features & {"time effects", "amg"}:
        refused(lambda: res.backtest(start, 2), "for each period")
    elif {"feedback", "error correction"} <= case.features:
        refused(lambda: res.backtest(start, 2), "cannot be solved")
    else:
        assert res.backtest(start, 2).rsquared.min() > 0.99


@covers("break_test")
def breaks(case, res):
    if case.estimator in ("ols", "re", "ife", "amg", "pmg"):
        return refused(res.break_test, "Refit with|does not hold")
    rows = res.break_test("x", at=30).tidy()
    close(rows[["before", "after"]], case.params.x, 2)
    return close(rows.estimate, 0, 2)


@covers("long_run")
def long_run(case, res):
    close(res.long_run().params, case.long_run, 3)
    if "feedback" in case or common_terms(case):
        refused(lambda: res.long_run(by_entity=True), "feeds back|same for all entities")
    else:
        close(res.long_run(by_entity=True).params, case.long_run, 3)


@covers("impacts")
def impacts(case, res):
    if not case.is_spatial:
        return refused(res.impacts, "for spatial models")
    for horizon in ("long", "short"):
        close(res.impacts(horizon).params.filter(regex=": x$"), case.impacts(horizon), 3)
    return None


@covers("predict", "predict_std_errors")
def predictions(case, res):
    data = case.data.set_index(["id", "t"]).loc[res.resids.index]
    every = case.data.set_index(["id", "t"])
    outcome = every.y - every.groupby("id").y.shift() if case.in_changes else every.y
    # With feedback, the misfit of a neighbour outside the subset spreads, and so do gaps.
    is_exact = not ("feedback" in case and ({"subset", "gaps"} & case.features))
    if "feedback" in case and case.in_changes:
        refused(lambda: res.predict(every), "cannot be solved")
    elif is_exact:
        assert (res.predict(every) - outcome)[data.index].abs().max() < 0.2
    close(res.predict(every, residuals=True)[data.index], res.resids, 1e-6)
    assert NOISE / 2 < res.rmse < 3 * NOISE
    if "feedback" in case or "pmg" in case:
        refused(lambda: res.predict_std_errors(every), "not linear|cannot be solved")
    else:
        # Pooled intercepts share one standard error, which reflects their spread.
        most = 1 if common_terms(case) else NOISE
        assert 0 < res.predict_std_errors(every)[data.index].median() < most


@covers("mean_group", "influence", "entity", "response_shares")
def entities(case, res):
    varying = case.params.drop(common_terms(case))
    close(res.entity_params.median(), case.params)
    if varying.empty:
        for call in (res.mean_group, res.influence):
            refused(call, "same for every entity")
    else:
        for average in ("mean", "median"):
            close(res.mean_group("half", average=average).params["half"], varying)
        assert res.influence()[varying.index].abs().max(axis=None) < TOLERANCE / 2
    if common_terms(case):
        refused(lambda: res.entity(5), "same for every entity")
    else:
        close(res.entity(5).params, case.params, 3)
    level = case.data.set_index(["id", "t"]).x[res.resids.index].mean()
    close(res.response_shares(["x"]).x, 0.1 * case.params.x * level)


@covers("stability", "first_stage", "overid_test", "cd_test", "slope_test", "check")
def diagnostics(case, res):
    if "feedback" in case:
        assert "whole panel" in res.stability().reason
    else:
        close(res.stability().modulus.median(), RHO)
    checks = res.check().tidy().set_index("check")
    root = re.search(r"\d\.\d+", checks.finding["stable dynamics"])[0]
    close(float(root), RHO / (1 - case.psi))
    if "instruments" in case and "pooled" not in case:
        assert res.first_stage().stat.x.median() > 10
        assert (res.overid_test().pval < 0.05).mean() < 0.25
    else:
        assert all(
            "Not available" in test.reason for test in (res.first_stage(), res.overid_test())
        )
    assert res.cd_test().stat < 4
    if not case.features & {"cce", "ccep", "ife", "amg", "time effects"}:  # which remove the factor
        assert case.exposed.res.cd_test().stat > 20
    assert res.slope_test("x").pval > 0.001


@covers("zero_test")
def zero_test(case, res):
    if common_terms(case) and "x" not in common_terms(case):
        refused(lambda: res.zero_test("x"), "each entity's own regression")
    else:
        assert res.zero_test("x").pval <= 0.01


@covers("model_frame", "entity_table", "process_table")
def frames(case, res):
    frame = res.model_frame()
    assert frame.index.equals(res.resids.index)
    close(frame.x, case.data.set_index(["id", "t"]).x[frame.index], 1e-9)
    close(frame.iloc[:, 0], res.fitted_values + res.resids, 1e-9)
    if case.params.drop(common_terms(case)).empty:
        refused(res.entity_table, "same for every entity")
    else:
        close(
            res.entity_table().tidy().groupby("term").estimate.median(),
            case.params.drop(common_terms(case)),
        )
    if "amg" in case:
        assert len(res.process_table().tidy()) == frame.index.unique("t").size
    else:
        refused(res.process_table, 'Only estimator="amg"')


@covers(slow=True)
def error_correction_table(case, res):
    rows = dc.compare({"fit": res}, horizon="long").tidy().set_index(["block", "term"]).estimate
    close(rows["Long run"], case.long_run, 3)
    close(rows["Speed of adjustment"], RHO - 1)


@covers("economy_wide", slow=True)
def stage_two(case, res):
    if case.estimator in ("ols", "re"):
        return refused(lambda: res.economy_wide(case.proxies), "lasting differences")
    wide = case.exposed.res.economy_wide(case.proxies, method="fixed", net_of_market=True)
    if case.features & {"amg", "time effects"}:
        assert "mean exposure is not identified" in flat(wide)
        assert np.isnan(wide.params["g"]) == ("Preset = robust" in flat(res))
    else:
        close(wide.params[["g", "unrelated"]] / EXPOSURE, [1, 0], 12)
    return None


@covers("local_projections", slow=True)
def projections(case, res):
    term = res.params.index[0]
    if any(name in case for name in ("re", "amg", "pmg")):
        refused(lambda: res.local_projections(term, 1), "led outcome")
    elif "feedback" in case:
        refused(lambda: res.local_projections(term, 1), "neighbours' outcome")
    else:
        assert res.local_projections(term, 1).params[0] == res.params[term]


@covers("update", "sensitivity", "rolling", slow=True)
def refits(case, res):
    extra = (
        ". ~ . + idle | . + instruments(idle, factors=0)" if "instruments" in case else "~.+idle"
    )
    close(res.update(extra).params, pd.concat([case.params, pd.Series({"idle": 0})]))
    close(res.sensitivity(formula=[extra]).tidy().set_index("term").estimate, case.params)
    windows = res.rolling(52, 3).params
    assert len(windows) > 1
    for _, window in windows.iterrows():
        close(window, case.params, 2)


@covers("save", slow=True)
def storing(case, res, tmp_path):
    # What either round trip loses is missing after both.
    again = pickle.loads(pickle.dumps(res))
    again = dc.load(again.save(tmp_path / "a"))
    close(again.long_run().params, case.long_run, 3)
    assert_allclose(again.update(data=case.data).tidy(), res.tidy())


@covers("summary", "to_latex", "to_html", "to_markdown", "to_docx", "report", slow=True)
def tables(case, res, tmp_path):
    printed = f"{case.params.x:.1f}"
    for text in (str(res.summary(decimals=1)), res.to_latex(decimals=1), res.to_html(decimals=1)):
        assert printed in text
    assert re.search(rf"\| x +\| +{printed}", res.to_markdown(decimals=1))
    res.to_docx(tmp_path / "a.docx", decimals=1)
    assert printed in [
        cell.text for cell in docx.Document(tmp_path / "a.docx").tables[0].column_cells(1)
    ]
    with without_pixels():
        assert significant(res.params.x, 5) in res.report(tmp_path / "a.html").read_text()
    shown = dc.compare({"fit": res, "long": res.long_run()}).tidy()
    close(shown.query("model == 'fit'").set_index("term").estimate, case.params)
    close(shown.query("model == 'long' and term.str.startswith('x')").estimate, case.long_run.x, 3)


@covers("explain", slow=True)
def explaining(case, res):
    text = flat(res.explain("x"))
    assert f"coefficient on x is {significant(res.params.x, 3)}." in text
    assert ("long-run coefficient" in text) == ("pmg" in case)
    assert "What to cite" in res.explain("L.y")


@covers("plot_exposures", "plot_eigenvalues", slow=True)
def plots(case, res):
    legend = [text.get_text() for text in res.plot_eigenvalues().get_legend().get_texts()]
    assert legend[-1].startswith("residuals")
    if "L.y" in common_terms(case):
        refused(lambda: res.plot_exposures("L.y"), "same for every entity")
    else:
        drawn = np.concatenate([line.get_xdata() for line in res.plot_exposures("L.y").lines])
        close(np.median(drawn.astype(float)), case.params["L.y"])
    pyplot.close("all")


@covers(slow=True)
def hausman(case, res):
    rival = {"mg": "pooled", "ols": "fe", "re": "fe"}.get(case.estimator, "mg")
    other = res.update(estimator=rival)
    pair = (res, other) if case.estimator == "mg" else (other, res)
    compared = dc.hausman(*pair).tidy()
    truth = case.long_run if "pmg" in case else case.params
    close(compared.consistent, truth[compared.index], 3)
    close(compared.efficient, truth[compared.index], 3)


# A feature alone meets every method. A pair of features meets all but the slow ones, and beyond
# its estimates it does so with the simulations.
RUNS = [
    pytest.param(
        case,
        method,
        id=f"{case}: {method.__name__}",
        marks=[] if case in ALONE or method is estimates else [pytest.mark.simulation],
    )
    for case in (*ALONE, *PAIRS)
    for method, (_, slow) in METHODS.items()
    if not refusal(case) and (case in ALONE or not slow)
]


@pytest.mark.parametrize(("case", "method"), RUNS)
def test_the_truth_is_recovered(case, method, request):
    if "tmp_path" in inspect.signature(method).parameters:
        method = functools.partial(method, tmp_path=request.getfixturevalue("tmp_path"))
    method(case, case.res)


@pytest.mark.parametrize("case", list(filter(refusal, PAIRS)), ids=str)
def test_the_pair_is_refused_with_its_reason(case):
    refused(lambda: case.res, refusal(case))


def test_amg_says_what_becomes_of_a_market_term():
    assert "No estimate is given for m." in flat(Case(frozenset({"amg", "market"})).res)


def test_nothing_is_left_out():
    methods = inspect.getmembers(type(ALONE[0].res), inspect.isfunction)
    covered = {name for names, _ in METHODS.values() for name in names}
    assert {name for name, _ in methods if not name.startswith("_")} == covered
    assert list(registry.ESTIMATORS) == ESTIMATORS
