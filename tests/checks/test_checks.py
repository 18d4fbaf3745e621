"""Each check fails on the fault that it is for, and passes once its remedy is followed."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import stress_designs as designs
from helpers import (
    dynamic,
    fit,
    flat,
    ignoring_warnings,
    long,
    make_panel,
    quietly,
)

import dcpanel as dc
from dcpanel.simulation.designs import TRUST_FORMULA, planted_design, trust_design

FIVE, ONE = (TRUST_FORMULA.format(lags=lags) for lags in (5, 1))


def draw(entities=60, periods=150, seed=0, **options):
    panel = trust_design(np.random.default_rng(seed), entities, periods, **options)
    return panel.rename(columns={"week": "t"})


def failed(res):
    rows = res.check().tidy().query("not passed")
    return {row.check: row for row in rows[::-1].itertuples()}


def test_a_sound_fit_prints_no_check():
    for res in (fit(ONE, draw(pi=2)), fit(FIVE, draw(mean_loading=1), preset="robust")):
        table = res.check()
        assert list(table.tidy().columns) == [
            *("check", "term", "passed", "finding", "remedy"),
            "status",
            "update",
        ]
        assert table.tidy().passed.all()
        assert "all passed" in table.title
        assert table.notes[-1].startswith("No test can show that the instruments are exogenous")
        assert res.summary().notes[-1].startswith("Dropped")


@pytest.mark.parametrize("options", [{}, {"preset": "robust"}, {"estimator": "pooled"}])
@ignoring_warnings
def test_identification(options):
    panel = draw(pi=0.01)
    assert failed(fit(FIVE, panel, **options))["identification"].term == "x"
    exogenous = FIVE.replace("instruments(", "instruments(x, ")
    assert "identification" not in failed(fit(exogenous, panel, **options))


def test_overidentification():
    panel = make_panel(40, 100)
    assert "overidentification" in failed(fit("y ~ x | instruments(z, w)", panel))
    assert "overidentification" not in failed(fit("y ~ x + w | instruments(z, w, lags=1)", panel))


def test_too_few_factors():
    flags = []
    for seed in range(12):
        res = fit(FIVE, draw(120, seed=seed, uneven=True, mean_loading=1))
        flags.append(["more factors" in failed(r) for r in (res.update(factors=1), res)])
    before, after = np.mean(flags, axis=0)
    assert before > 0.7
    assert after < 0.2


def test_least_squares_with_a_common_factor():
    panel = make_panel(40, 100)
    assert 'estimator="cce"' in failed(fit("y ~ z + w + market(m)", panel))["more factors"].remedy
    assert "more factors" not in failed(fit("y ~ z + w + market(m)", panel, estimator="cce"))


@pytest.mark.parametrize("estimator", ["mg", "pooled"])
def test_shared_errors(estimator):
    panel = draw(mean_loading=1)
    stated = fit(ONE, panel, estimator=estimator, vcov="mean_group")
    assert "two_way" in failed(stated)["shared errors"].remedy
    assert "shared errors" not in failed(fit(ONE, panel, estimator=estimator))


def test_too_many_instruments():
    with pytest.warns(dc.DcpanelWarning, match="too weak"):
        assert "number of instruments" in failed(fit(FIVE, draw(periods=25)))
    assert "number of instruments" not in failed(fit(ONE, draw(periods=25)))


def test_dominance_and_explosive_dynamics(panel):
    assert "dominance" in failed(fit("y ~ x", panel.assign(x=panel.x / 1e4 ** (panel.id == 3))))
    assert "stable dynamics" in failed(fit("y ~ L.y", panel.assign(y=panel.y + 1.3**panel.t)))


def lines_under(table):
    """Those of the cautions, which follow the note on the dropped rows."""
    others = str(table).partition("\nDropped")[2].splitlines()[1:]
    return list(itertools.dropwhile(lambda line: line.startswith(" "), others))


def test_failures_are_spelled_out_once_and_a_paper_gets_plain_sentences():
    panel = draw(200, pi=0.12, uneven=True, mean_loading=1)
    with quietly():
        res = fit(
            FIVE.replace("=5", "=5, factors=1"),
            panel.assign(x=panel.x / 1e4 ** (panel.id == 3)).query("id > 0 or t < '2000-03'"),
            vcov="mean_group",
        )
    assert "_verdict" not in vars(res)
    rows = res.check().tidy().query("not passed")
    assert len(rows) >= 3
    assert rows.check.is_unique
    shown = flat(" ".join(lines_under(res)))
    assert shown.count("FAILED") == 2 and "Left out 1 entity" in shown
    assert "No standard error is given" in shown
    for row in rows.itertuples():
        assert row.finding in shown or row.check in shown
    assert "Left out 1 entity" in flat(res.check())
    assert max(map(len, str(res.check()).splitlines())) <= 80
    for derived in (res.mean_group(), res.long_run()):
        assert flat(derived).count("The fit failed its checks of") == 1
    for table in (res.summary(), res.mean_group().summary(), dc.compare({"a": res})):
        assert "ignore dependence between the entities" in table.to_latex()
        assert not re.search("FAILED|check", table.to_latex())


def status(res):
    return res.check().tidy().set_index("check").status


@ignoring_warnings
def test_a_check_without_power_is_not_tested():
    unidentified = fit(FIVE, draw(pi=0.01), preset="robust")
    assert status(unidentified)["overidentification"] == "not tested"
    assert failed(unidentified)["identification"].update is None
    assert "You need a stronger instrument" in failed(unidentified)["identification"].remedy
    exact = fit("y ~ x + w | instruments(z, w)", make_panel(40, 100), preset="robust")
    assert exact.check().title == "Checks of Stage 1: none failed, 1 not tested"
    assert exact.check().tidy().passed.all()
    assert status(fit("y ~ z", make_panel(6)))["more factors"] == "not tested"


def test_an_invalid_instrument_fails():
    rng = np.random.default_rng(0)
    a, b, c, error = rng.normal(size=(4, 30, 100))
    x = a + b + c + 0.5 * error + rng.normal(size=error.shape)
    data = long(y=x + 0.5 * b + error, x=x, a=a, b=b, c=c)
    for estimator in ("mg", "pooled"):
        res = fit("y ~ x | instruments(a, b, c, factors=0)", data, estimator=estimator)
        assert "overidentification" in failed(res)
        assert "overidentification" not in failed(
            res.update(". ~ . | instruments(a, c, factors=0)")
        )


@ignoring_warnings
def test_a_wild_instrument_is_named_under_the_preset_too():
    data = make_panel(30, 80).assign(z=lambda d: np.exp(d.z))
    data.loc[data.t == data.id + 10, "z"] *= 1e4
    row = failed(fit("y ~ x + w | instruments(z, w, lags=2)", data, preset="robust"))[
        "identification"
    ]
    assert "A few huge values" in row.finding
    assert row.update == {"formula": ". ~ . | instruments(log(z), w, lags=2)"}


def test_an_outlier_that_moves_a_mean_by_little_is_no_failure():
    data = make_panel(100, 40)
    data["y"] += 8 * data.m * (data.id == 3)
    assert "dominance" in failed(fit("y ~ x + w + market(m)", data))
    shared = data.assign(y=data.y + 3 * np.sin(data.t**2))
    res = fit("y ~ x + w + market(m)", shared, vcov="two_way")
    assert res.influence().m[3] < 0.4 * res.std_errors["m"]
    assert status(res)["dominance"] == "passed"
    assert "id 3 is an outlier in m" in flat(res.check())


def test_groups_have_checks_of_their_own(tmp_path):
    data = make_panel(14).assign(few=lambda d: d.id < 3)
    res = fit("y ~ x + w", data.assign(x=data.x / 1e4 ** (data.id == 5)), vcov="mean_group")
    groups = dc.load(res.mean_group("few").save(tmp_path / "a"))
    assert "dominance" in failed(groups)
    assert groups.df.loc["x"].tolist() == [13, 2, 10]
    assert "dominance" not in failed(groups["few"])
    assert "dominance" not in failed(res.mean_group(average="median"))


def test_a_long_run_has_checks_of_its_own():
    rng = np.random.default_rng(0)
    sound, slow = (fit("y ~ L.y + x", dynamic(rng, 5, 200, rho)) for rho in (0.5, 1.0))
    assert status(sound.long_run())["speed of adjustment"] == "passed"
    assert "speed of adjustment" in failed(slow.long_run())
    assert "The effects divide by the speed" in flat(slow.long_run())
    assert "stable dynamics" in status(sound.long_run(by_entity=True))


def test_pmg_checks_the_independence_that_its_errors_assume():
    shared, independent = (
        designs.error_correcting(np.random.default_rng(0), loading=size).fit() for size in (1, 0)
    )
    assert "CD = " in failed(shared)["shared errors"].finding
    assert status(independent)["shared errors"] == "passed"


def test_factors_that_the_averages_miss_are_named():
    rng = np.random.default_rng(0)
    one, two = (designs.dynamic_cce(rng, t=100, factors=k, spread=k / 2).fit() for k in (1, 2))
    assert status(one)["factors left over"] == "passed"
    assert "leave a common factor" in failed(two)["factors left over"].finding


def test_a_sound_stage_two_fails_no_check():
    panel, proxies = planted_design(np.random.default_rng(0), 39, 151, 0.08)
    res = dc.fit("r ~ market(m1 + m2 + m3 + m4)", panel, entity="id", time="week")
    assert not failed(res.economy_wide(proxies))


def test_the_papers_formula_on_the_real_panel(crypto):
    assert "overidentification" in failed(crypto)
    assert status(crypto)["shared errors"] == status(crypto)["more factors"] == "not tested"


def test_stage_two_inherits_a_failure_that_bears_on_the_residuals():
    panel = draw(120, uneven=True, mean_loading=1)
    months = pd.period_range("2000-01", periods=40, freq="M")
    proxies = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), months, list("abc"))
    res = fit(FIVE, panel).update(factors=1)
    row = failed(res.economy_wide(proxies))["Stage 1"]
    assert "more factors" in row.finding
    assert row.remedy.endswith("Then run economy_wide() again.")
    assert "Stage 1" not in failed(res.update(**row.update).economy_wide(proxies))
