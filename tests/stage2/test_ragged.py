"""Candidates that start late or end early, as in FRED-MD."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, flat, ignoring_warnings, long
from numpy.testing import assert_allclose

import dcpanel as dc

MONTHS = pd.period_range("2000-01", periods=120, freq="M", name="t")
LEVELS = pd.DataFrame(
    np.exp(0.01 * np.random.default_rng(0).normal(size=(120, 20)).cumsum(axis=0)), MONTHS
).add_prefix("p")
GROWTH = np.log(LEVELS).diff()


@pytest.fixture(scope="module")
def res():
    rng = np.random.default_rng(1)
    outcomes = 100 * GROWTH.p0.fillna(0).to_numpy() + rng.normal(size=(10, 120))
    data = long(y=outcomes, m=rng.normal(size=120))
    return fit("y ~ market(m)", data.assign(t=MONTHS[data.t]), preset="robust")


@pytest.fixture
def fred_md(tmp_path):
    rows = LEVELS.set_axis(MONTHS.strftime("%m/1/%Y")).to_csv(header=False)
    path = tmp_path / "current.csv"
    path.write_text(f"sasdate,{','.join(LEVELS)}\nTransform:{',5' * 20}\n{rows}")
    return path


def with_gaps(rows, count):
    proxies = GROWTH.fillna(0)
    proxies.iloc[rows, :count] = np.nan
    return proxies


@pytest.mark.parametrize("rows", [[0], [0, 1], [-1], [0, -2, -1], [1]])
def test_a_few_periods_at_the_ends_are_dropped_to_keep_the_candidates(res, rows):
    proxies = with_gaps(rows, 15)
    with pytest.warns(dc.DcpanelWarning, match="in order to keep 15 candidates"):
        wide = res.economy_wide(proxies)
    by_hand = proxies[2:] if rows == [1] else proxies.dropna()
    with pytest.warns(dc.DcpanelWarning, match="do not cover"):
        assert_allclose(wide.tidy(), res.economy_wide(by_hand).tidy())
    assert (wide.selected, len(wide.dropped)) == (["p0"], 0)


@ignoring_warnings
def test_one_late_candidate_costs_no_period_unless_it_is_forced(res):
    proxies = with_gaps([0], 1)
    assert res.economy_wide(proxies).candidates.shape == (120, 19)
    assert res.economy_wide(proxies, forced="p0").candidates.shape == (119, 20)


@ignoring_warnings
def test_a_costly_trade_is_shown_and_each_offer_holds(res):
    proxies = with_gaps(slice(24), 15)
    proxies.iloc[:60, :4] = np.nan
    wide = res.economy_wide(proxies)
    offers = "from 2002-01 (96 periods, 16 candidates), from 2005-01 (60 periods, 20 candidates)"
    assert sum(offers in note for note in wide.notes) == 1
    assert list(wide.check().tidy().query("not passed").check) == ["candidates"]
    assert "15 of the 20 candidates have gaps" in flat(wide.check())
    assert res.economy_wide(proxies["2002-01":]).candidates.shape == (96, 16)
    assert res.economy_wide(proxies["2005-01":]).check().tidy().passed.all()


@ignoring_warnings
def test_a_gap_in_the_middle_and_a_forced_late_start_get_offers(res):
    wide = res.economy_wide(with_gaps([50], 3))
    assert "all but 2004-03 (119 periods, 20 candidates)" in flat(wide.notes)
    with pytest.raises(dc.DcpanelError, match=r"forced in.*from 2002-07 \(90 periods"):
        res.economy_wide(with_gaps(slice(30), 1), forced="p0")


@ignoring_warnings
def test_fred_md_by_its_path_is_transformed_and_says_so(res, fred_md):
    wide = res.economy_wide(fred_md)
    assert_allclose(wide.tidy(), res.economy_wide(GROWTH).tidy(), atol=1e-9)
    assert "By FRED-MD's codes, p0 is a change in logs." in flat(wide)


@ignoring_warnings
def test_a_formula_transforms_fred_md_once(res, fred_md):
    wide = res.economy_wide(fred_md, candidates="D.log(p0)", method="fixed")
    assert wide.params.iloc[0] == pytest.approx(res.economy_wide(fred_md).params.p0)
    assert "without the file's transformation codes" in flat(wide)


@ignoring_warnings
def test_fred_md_in_levels_is_never_used_in_silence(res, fred_md):
    levels, warning = dc.read_table(fred_md), "codes were not applied"
    assert warning in flat(res.economy_wide(levels))
    assert warning not in flat(res.economy_wide(dc.read_table(fred_md, transform=True)))
    assert warning not in flat(res.economy_wide(levels.set_index(levels.columns[0]).diff()))
    with pytest.warns(dc.DcpanelWarning, match=warning):
        dc.average_by_period(fred_md)
