"""Each check fails on the fault that it is for, and passes once its remedy is followed."""

import numpy as np
import pytest
from helpers import fit, flat, make_panel, quietly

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
        assert list(table.tidy().columns) == ["check", "term", "passed", "finding", "remedy"]
        assert table.tidy().passed.all()
        assert "all passed" in table.title
        assert res.summary().notes[-1].startswith("Dropped")


def test_bias():
    row = failed(fit(FIVE, draw(pi=0.5)))["bias of 2SLS"]
    assert (row.term, row.remedy) == ("x", 'Set iv="fuller".')
    assert "bias of 2SLS" not in failed(fit(FIVE, draw(pi=0.5), iv="fuller"))


@pytest.mark.parametrize("options", [{}, {"preset": "robust"}, {"estimator": "pooled"}])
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
    cured = FIVE.replace("lags=5", 'lags=5, factors=4, standardize="entity"')
    flags = []
    for seed in range(12):
        panel = draw(120, seed=seed, uneven=True, mean_loading=1)
        res = fit(FIVE, panel, iv="fuller")
        if res.factors.shape[1] == 1:
            flags.append(
                ["more factors" in failed(r) for r in (res, fit(cured, panel, iv="fuller"))]
            )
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
    with quietly():
        assert "two_way" in failed(fit(ONE, panel, estimator=estimator))["shared errors"].remedy
    assert "shared errors" not in failed(fit(ONE, panel, estimator=estimator, vcov="two_way"))


def test_too_many_instruments():
    assert "number of instruments" in failed(fit(FIVE, draw(periods=25)))
    assert "number of instruments" not in failed(fit(ONE, draw(periods=25)))


def test_dominance_and_explosive_dynamics(panel):
    assert "dominance" in failed(fit("y ~ x", panel.assign(x=panel.x / 1e4 ** (panel.id == 3))))
    assert "stable dynamics" in failed(fit("y ~ L.y", panel.assign(y=panel.y + 1.3**panel.t)))


def test_the_summary_has_the_failures_worst_first_and_each_remedy_once():
    res = fit(FIVE, draw(200, pi=0.25, uneven=True, mean_loading=1))
    assert "_checks" not in vars(res)
    text, rows = flat(res), res.check().tidy().query("not passed").drop_duplicates("check")
    places = [text.index(finding) for finding in rows.finding]
    assert len(places) > 1
    assert places == sorted(places)
    assert {text.count(remedy) for remedy in [*rows.remedy, 'preset="robust"']} == {1}
    assert max(map(len, str(res.check()).splitlines())) <= 80


def test_stage_two():
    panel, proxies = planted_design(np.random.default_rng(0), 39, 151, 0.08)
    res = dc.fit("r ~ market(m1 + m2 + m3 + m4)", panel, entity="id", time="week")
    raw = res.economy_wide(proxies[["p0"]], method="fixed")
    assert set(failed(raw)) == {"absorption", "shared errors"}
    assert "net_of_market=True" in flat(raw)
    assert "selection" in failed(res.economy_wide(proxies.drop(columns="p0"), alpha=0.99))
    robust = dc.fit(res.formula, panel, entity="id", time="week", preset="robust")
    assert not failed(robust.economy_wide(proxies))


def test_the_papers_formula_on_the_real_panel(crypto):
    assert {"bias of 2SLS", "more factors", "shared errors", "overidentification"} <= set(
        failed(crypto)
    )
