"""Published and independently computed values. See expected/README.md for the CSV files."""

import numpy as np
import pandas as pd
import pytest
from helpers import BANKS, EXPECTED, PAPER_FORMULA, flat, quietly
from numpy.testing import assert_allclose

import dcpanel as dc

STATES = "log(GSP) ~ log(P_CAP) + log(PC) + log(EMP) + UNEMP"


def fit_banks(reference, **options):
    banks = pd.read_stata(reference / "banks" / "banks.dta")
    return dc.fit(BANKS, banks, entity="ID", time="TIME", **options, preset="paper")


def assert_matches_banks(res, model):
    expected = pd.read_csv(EXPECTED / "banks.csv", index_col=[0, 1]).loc[model]
    assert_allclose(res.tidy().loc[expected.index, expected.columns], expected, rtol=1e-6)


def test_crypto_entities(crypto):
    expected = pd.read_csv(EXPECTED / "crypto_entity_params.csv", index_col=0)
    assert list(crypto.entity_params.columns) == list(expected.columns)
    assert_allclose(crypto.entity_params.loc[expected.index], expected, rtol=1e-6)
    assert (crypto.nobs, crypto.n_entities, crypto.n_instruments) == (5889, 39, 32)
    assert crypto.factors.shape == (151, 1)


def test_crypto_groups(crypto):
    expected = pd.read_csv(EXPECTED / "crypto_mean_group.csv", index_col=[0, 1])
    groups = crypto.mean_group(by=["green", "stable", "defi"])
    assert list(groups.params.columns) == list(expected.index.unique("group"))
    found = groups.tidy().set_index(["group", "term"]).loc[expected.index, expected.columns]
    assert_allclose(found, expected, rtol=1e-6)


def test_crypto_stage_two(crypto, reference):
    wide = crypto.economy_wide(pd.read_csv(reference / "macro" / "proxies_monthly.csv"))
    assert wide.selected == ["gtrends_btc", "jln_fin_h1"]
    assert list(wide.path.proxy) == [*wide.selected, "cpu"]
    assert len(wide.component) == 35
    assert_allclose(wide.path.statistic, [2.728394, 2.869898, -1.415404], rtol=1e-6)
    assert_allclose(wide.path.critical[:2], [2.612805, 2.607196], rtol=1e-6)
    assert_allclose([wide.variance_share, wide.rsquared], [0.4261189, 0.3845664], rtol=1e-6)
    assert_allclose(wide.params[:2], [0.001308426, 0.08987520], rtol=1e-6)
    assert_allclose(wide.std_errors[:2], [0.0001261274, 0.01153371], rtol=1e-6)
    assert "2 of 31" in str(wide.summary())


def test_crypto_names_its_bad_series_and_its_dominant_asset(reference):
    panel = pd.read_csv(reference / "crypto" / "weekly_panel.csv")
    with pytest.warns(dc.DcpanelWarning, match=r"VLM of USDC.*standardize.*log\(VLM\)"):
        res = dc.fit(PAPER_FORMULA, panel, entity="asset", time="week", preset="paper")
    assert "BTC dominates the mean of ILQ" in flat(res.check())
    assert res.mean_group(average="median").params.All["ILQ"] == pytest.approx(-0.55, abs=0.005)
    through_linearmodels = res.entity("BTC").to_linearmodels()
    assert through_linearmodels.params["ILQ"] == pytest.approx(-20133.85635, rel=1e-6)


@pytest.mark.parametrize("unidentified", ["omit", "zero"])
def test_banks_mean_group(reference, unidentified):
    with pytest.warns(dc.DcpanelWarning) as caught:
        res = fit_banks(reference, unidentified=unidentified)
    assert "QUALITY for 5 entities (19, 43, 143, 230, 275)" in str(caught[0].message)
    assert_matches_banks(res, f"mg_{unidentified}")


def test_banks_pooled(reference):
    res = fit_banks(reference, estimator="pooled")
    assert_matches_banks(res, "pooled")
    assert (res.factors.shape[1], res.error_factors.shape[1], res.j_stat.df) == (2, 1, 6)
    found = [res.j_stat.stat, res.sigma_f, res.sigma_e, res.params["Intercept"]]
    assert_allclose(found, [8.173548, 0.6869593, 0.8895802, -5.508133], rtol=1e-6)
    # Stata's output: Kripfganz and Sarafidis (2025), Table 2, column 3.
    assert list(res.params[:8].round(3)) == [
        0.323,
        0.638,
        0.03,
        0.346,
        -0.045,
        -0.004,
        0.183,
        2.534,
    ]
    assert list(res.std_errors[:8].round(3)) == [
        0.055,
        0.116,
        0.006,
        0.096,
        0.016,
        0.002,
        0.036,
        0.311,
    ]
    assert round(res.j_stat.pval, 3) == 0.226


# R's plm 2.6-2: pmg() with model "mg", "dmg" and "cmg" on Produc.
@pytest.mark.parametrize(
    ("options", "digits", "params", "errors"),
    [
        (
            {},
            7,
            [-0.1048507, 0.2182539, 0.9334776, -0.0037216, 2.6722392],
            [0.0799132, 0.0500862, 0.0750072, 0.0016427, 0.4126515],
        ),
        (
            {"time_effects": True},
            7,
            [-0.0629002, 0.1607882, 0.8425585, -0.0050181],
            [0.1021706, 0.0591334, 0.0704896, 0.0020770],
        ),
        (
            {"estimator": "cce"},
            6,
            [0.089985, 0.033578, 0.625866, -0.003118],
            [0.117604, 0.042336, 0.107172, 0.001439],
        ),
    ],
)
def test_plm(options, digits, params, errors):
    res = dc.fit(
        STATES, dc.datasets.munnell(), entity="STATE", time="YR", **options, preset="paper"
    )
    assert list(np.round(res.params[: len(params)], digits)) == params
    assert list(np.round(res.std_errors[: len(errors)], digits)) == errors


def test_plm_cd():
    res = dc.fit(STATES, dc.datasets.munnell(), entity="STATE", time="YR", preset="paper")
    assert round(res.cd_test().stat, 5) == 40.19766


def test_stage_two_on_fred_md(crypto, reference):
    fred = dc.read_table(reference / "macro" / "fred_md.csv", transform=True)
    for method in ("mtb", "joint"):
        with quietly():
            wide = crypto.economy_wide(fred, method=method)
        assert sorted(wide.dropped.index) == ["COMPAPFFx", "CP3Mx"]
        assert wide.candidates.shape == (35, 124)
        assert np.isfinite(wide.params).all()
