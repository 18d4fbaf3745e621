"""Published output of other software. expected/README.md gives the sources."""

import numpy as np
import pandas as pd
import pytest
from helpers import BANKS, flat
from numpy.testing import assert_allclose

import dcpanel as dc

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")

SPATIAL = BANKS.replace("L.NPL", "L.NPL + W.NPL").replace("lags=1", "lags=1, spatial_lags=1")
# Pooled, Mean Group, and the long run's direct, indirect and total, each with its standard error.
SPXTIVDFREG = """
L.NPL .2898521 .0543794 .3005247 .0148501
W.NPL .3943206 .0848856 .031593 .0511028
INEFF .4473777 .1045636 .7587664 .1583511 .6470588 .1593924 .7694677 .3352809 1.416526 .4274849
CAR .0305078 .0057852 .218054 .0262755 .0441245 .0092325 .0524719 .0237326 .0965964 .0291942
SIZE .2225966 .0941614 2.004026 .3385335 .3219497 .1416728 .3828552 .1975749 .7048049 .3099048
BUFFER -.0545049 .0118678 -.3763774 .0420252 -.0788324 .0183176 -.0937457 .0428643 -.1725781 .0541498
PROFIT -.0053351 .0018411 -.0179663 .005944 -.0077164 .0023773 -.0091761 .0046348 -.0168925 .0063692
QUALITY .1830412 .0307657 .2872525 .1386973 .2647392 .0466629 .3148218 .1408165 .579561 .1670612
LIQUIDITY 2.452391 .2696471 6.330179 .5059499 3.546983 .4454284 4.217992 1.742264 7.764974 1.90367
Intercept -4.510715 1.311453 -29.01259 4.166689
"""  # noqa: E501


def assert_printed(found, printed):
    """Each value rounds to the digits that were printed."""
    for value, text in zip(np.ravel(found), printed.split(), strict=True):
        assert abs(value - float(text)) <= 0.5001 * 10.0 ** -len(text.partition(".")[2]), (
            value,
            text,
        )


def pairs(res, *terms):
    return res.tidy().loc[list(terms), ["estimate", "std_error"]]


@pytest.fixture(scope="module")
def peers(reference):
    return reference / "peers"


def test_spxtivdfreg(reference):
    def fit(formula, **options):
        folder, keys = reference / "banks", {"entity": "ID", "time": "TIME"}
        return dc.fit(
            formula,
            folder / "banks.dta",
            spatial_weights=folder / "W.csv",
            **keys,
            **options,
            preset="paper",
        )

    pooled, mean_group = fit(SPATIAL, estimator="pooled"), fit(SPATIAL, unidentified="zero")
    impacts = pooled.impacts()
    for line in SPXTIVDFREG.strip().splitlines():
        term, printed = line.split(" ", 1)
        names = [f"{kind}: {term}" for kind in ("direct", "indirect", "total")]
        names = [name for name in names if name in impacts.params]
        assert_printed(
            pd.concat([pairs(pooled, term), pairs(mean_group, term), pairs(impacts, *names)]),
            printed,
        )
    assert (pooled.n_instruments, pooled.j_stat.df) == (28, 19)
    assert_printed(
        [pooled.j_stat.stat, pooled.sigma_f, pooled.sigma_e], "18.8250 .64162366 .90381799"
    )
    assert_printed(pairs(pooled.long_run(), "INEFF"), "1.416526 .4274849")
    plain = fit(SPATIAL.replace("spatial_lags=1", "spatial_lags=1, factors=0"), estimator="pooled")
    assert_printed([*pairs(plain, "W.NPL").iloc[0], plain.j_stat.stat], "0.288 0.038 48.151")


def test_xtmg(peers):
    data = pd.read_stata(peers / "manu_stata9.dta", convert_dates=False)
    data["trend"] = data.year - 1970

    def fit(terms, **options):
        return dc.fit(
            f"ly ~ lk{terms}", data, entity="list", time="year", **options, preset="paper"
        )

    def with_t(res):
        return [*res.tidy()[["estimate", "z"]].to_numpy().ravel(), res.rmse]

    res = fit(" + market(trend)")
    assert (res.n_entities, res.nobs) == (48, 1194)
    assert_printed(
        pairs(res, *res.params.index), ".1789207 .0805226 .0174254 .0029601 7.652843 .8546496"
    )
    assert_printed(res.rmse, ".0996")
    res = fit(" + market(trend)", estimator="amg", common_process="subtract")
    assert_printed(with_t(res), "0.290 3.91 0.000 0.04 6.382 8.33 0.097")
    res = fit(" + market(trend)", estimator="amg")
    assert_printed(with_t(res), "0.298 3.66 0.002 0.55 0.879 4.35 6.243 7.32 0.091")
    assert_printed(np.take(with_t(fit("", estimator="cce")), [0, 1, -1]), "0.466 6.69 0.099")
    res = fit(" + market(trend)", estimator="cce")
    assert_printed([res.params["trend"], res.rmse], "0.0144 .0877")
    # Stata stores the averages in single precision, which shows in the seventh digit. Given as
    # market terms, they reproduce its row in both precisions.
    used = data.dropna(subset=["ly", "lk"]).astype({"ly": float, "lk": float})
    averages = used.groupby("year")[["ly", "lk"]].transform("mean")
    data = used.join([averages.add_suffix("64"), averages.astype("float32").add_suffix("32")])
    assert_allclose(pairs(res, "lk"), pairs(fit(" + market(trend + ly64 + lk64)"), "lk"), 1e-8)
    assert_printed(
        pairs(fit(" + market(trend + ly32 + lk32)"), "lk", "trend", "Intercept"),
        ".3124664 .0849231 .0108121 .0035327 4.786033 1.322707",
    )


def test_robust_means_and_long_runs_by_entity(peers):
    data = pd.read_stata(peers / "data_imf.dta", convert_dates=False)
    formula = "D.ly ~ L.ly + L.lk + L.ldebts + D.lk + D.ldebts"
    res = dc.fit(
        formula, data, entity="nwbcode", time="year", estimator="cce", cce_lags=0, preset="paper"
    )
    assert (res.n_entities, res.nobs) == (118, 4588)
    assert_printed(res.cd_test().stat, "-0.52")
    robust = res.mean_group(average="robust")["All"]
    assert_printed(
        pairs(robust, "L.ly", "D.lk", "D.ldebts"), "-0.482 0.026 1.489 0.092 0.008 0.007"
    )
    assert_printed(-robust.params[["L.lk", "L.ldebts"]] / robust.params["L.ly"], "0.587 0.041")
    long_run = res.long_run(by_entity=True).mean_group(average="robust")["All"]
    assert_printed(pairs(long_run, "lk", "ldebts"), "0.594 0.051 0.044 0.011")


def test_xtpmg(peers):
    data = pd.read_stata(peers / "jasa2.dta", convert_dates=False)
    options = {"entity": "id", "time": "year", "subset": "year >= 1962", "estimator": "pmg"}
    res = dc.fit("D.c ~ L.c + pi + y + D.pi + D.y", data, **options, preset="paper")
    assert res.nobs == 767
    for each in (res, res.long_run()):
        assert_printed(pairs(each, "y"), "0.9044336 0.0086815")
        assert_printed(each.std_errors["pi"], "0.0567332")
    assert_printed(res.params[["L.c", "D.pi", "D.y"]], "-0.1998761 -0.0182588 0.3269355")

    # Stata stops 1.4e-7 short of the peak in `pi`, which moves the intercept's last digit too.
    # The likelihood, written out here, is flat at our value and still rising at Stata's.
    rows = (
        data.sort_values(["id", "year"]).set_index(["id", "year"])[["c", "pi", "y"]].astype(float)
    )
    rows = rows.join(rows.groupby("id").diff().add_suffix("_change")).query("year >= 1962").dropna()

    def loglik(pi):
        total = 0.0
        for _, own in rows.groupby("id"):
            gap = own.c - own.c_change - pi * own.pi - res.params["y"] * own.y
            x = np.column_stack([gap, own.pi_change, own.y_change, np.ones(len(own))])
            total -= len(own) / 2 * np.log(np.linalg.lstsq(x, own.c_change, rcond=None)[1][0])
        return total

    def slope(pi):
        return (loglik(pi + 1e-5) - loglik(pi - 1e-5)) / 2e-5

    assert abs(slope(res.params["pi"])) < 0.05 * abs(slope(-0.4658438))
    assert_allclose(res.params[["pi", "Intercept"]], [-0.4658438, 0.1544507], rtol=0, atol=1.5e-7)
    assert_printed(res.loglik, "2327.075")


@pytest.mark.parametrize(
    ("file", "formula", "ccep", "demeaned", "cd", "one_lag", "two_lags"),
    [
        (
            "houseprices",
            "y ~ income",
            "1.199406518",
            "0.945701613 0.264716856",
            "53.26249938",
            "-2.136008881 -2.057654425 -2.180800139",
            "-2.133905788 -2.034152181 -2.229910337",
        ),
        (
            "rdspillovers",
            "y ~ lnl + lnk + lnrd",
            "0.561819180 0.289395569 0.084405777",
            "0.557147813 0.073041093 0.444544814 0.088770719 0.088849212 0.041849170",
            "110.4415920",
            "",  # plm's CIPS of an unbalanced panel depends on the units; see the next test
            "",
        ),
    ],
)
def test_plm(peers, file, formula, ccep, demeaned, cd, one_lag, two_lags):
    data = pd.read_csv(peers / f"{file}.csv")
    data = data.set_index(list(data.columns[:2]))
    pooled = dc.fit(formula, data, estimator="ccep", preset="paper")
    assert_printed(pooled.params[:-1], ccep)
    assert_printed(
        pairs(
            dc.fit(formula, data, time_effects="demean", preset="paper"), *pooled.params.index[:-1]
        ),
        demeaned,
    )
    assert_printed(dc.cd_test(data, "y").stat, cd)
    for lags, printed in ((1, one_lag), (2, two_lags)):
        tests = [
            dc.cips_test(data, "y", lags=lags, deterministic=d) for d in ("none", "drift", "trend")
        ]
        if printed:
            assert_printed([test.stat for test in tests], printed)
        assert all(0 < test.pval <= 1 for test in tests)
    if file == "houseprices":
        assert_printed(pooled.std_errors["income"], "0.207281464")
    else:
        res = dc.fit(formula, data, estimator="cce", preset="paper")
        assert_printed(res.cd_test().stat, "0.666664")
        assert repr(res.cd_test(kind="weighted")).partition(" (H0")[0] in flat(res)


def test_cips_on_the_unbalanced_panel_does_not_depend_on_each_entitys_units(peers):
    """plm gives -2.762 here, and one entity with a t ratio of -75 supplies -0.63 of it."""
    data = pd.read_csv(peers / "rdspillovers.csv")
    data = data.set_index(list(data.columns[:2]))
    units = np.log1p(pd.factorize(data.index.get_level_values(0))[0]) ** 2
    same, rescaled = (
        dc.cips_test(data.assign(y=data.y + log), "y", deterministic="trend") for log in (0, units)
    )
    assert rescaled.stat == pytest.approx(same.stat)
    assert same.stat > -2.762254435


def test_cd_star_is_that_of_the_csdm_vignette(peers):
    """It standardizes CCE's residuals first. With each entity's own scale, CD* is -2.830."""
    data = pd.read_stata(peers / "xtdcce2_sample_dataset.dta").query("id <= 15 and year >= 1970")
    formula = "log_rgdpo ~ log_hc + log_ck + log_ngd"
    res = dc.fit(formula, data, entity="id", time="year", estimator="cce", preset="paper")
    assert_printed(res.cd_test().stat, "-2.676")
    resids = res.defactored_resids.rename("e")
    resids /= resids.groupby("id").transform("std")
    assert_printed(dc.cd_test(resids, "e", kind="star", factors=4).stat, "-2.830")


def test_plm_on_grunfeld(peers):
    data, keys = pd.read_csv(peers / "plm_Grunfeld.csv"), {"entity": "firm", "time": "year"}
    ols, re, fe = (
        dc.fit(
            "inv ~ value + capital", data, **keys, estimator=name, vcov="classical", preset="paper"
        )
        for name in ("ols", "re", "fe")
    )
    terms = "value", "capital", "Intercept"
    assert_printed(
        pairs(ols, *terms),
        "0.11556216 0.0058357096 0.23067849 0.0254758015 -42.71436944 9.5116760314",
    )
    assert_printed(pairs(fe, *terms[:2]), "0.11012380 0.011856694 0.31006534 0.017354503")
    assert_printed(
        pairs(re, *terms), "0.10978115 0.010492664 0.30811298 0.017180469 -57.83441491 28.898935260"
    )
    assert_printed([re.sigma_u**2, re.sigma_e**2, re.theta], "7089.800 2784.458 0.86122")
    assert_printed([fe.effects_test.stat, re.effects_test.stat], "49.1766 798.162")
    assert_printed(dc.hausman(fe, re).stat, "2.33037")
    assert_printed(dc.hausman(fe.update(vcov=None), re.update(vcov=None)).stat, "8.29984")


def test_interactive_effects_on_cigarettes(peers):
    """InteractiveFixedEffectModels.jl, and then R's phtt, which stops its search earlier."""
    data = pd.read_csv(peers / "Cigar.csv").set_index(["State", "Year"])
    res = dc.fit(
        "Sales ~ Price",
        data,
        estimator="ife",
        error_factors=2,
        bias_correction=False,
        preset="paper",
    )
    fits = res, res.update("~ . - 1", time_effects=True), res.update(time_effects=True)
    assert_printed([each.params.Price for each in fits], "-0.425389 -0.3744296 -0.524157")
    changes = "D.log(Sales) ~ D.log(Price / CPI) + D.log(NDI / CPI) - 1"
    res = res.update(changes, error_factors=5, vcov="classical")
    assert_allclose(res.params, [-0.3140143, 0.159392], rtol=0, atol=1e-5)
    assert_printed(res.std_errors, "0.0227 0.0358")


@pytest.mark.parametrize(
    ("factors", "printed"),
    [
        (1, "0.0470973 0.0471325 0.0482218"),
        (2, "0.1605319 0.1599949 0.0544486"),
        (3, "0.1170709 0.1014619 0.0533798"),
    ],
)
def test_panel_ife_on_divorce_laws(peers, factors, printed):
    data = pd.read_csv(peers / "divorce.csv").query("id_st not in (16, 33)")
    data = data.assign(law=data.filter(like="dyn_uni").sum(axis=1), row=range(len(data)))
    res = dc.fit(
        "div_rate_rev02 ~ law + C(id_st):year + C(id_st):I(year**2)",
        data.set_index(["id_st", "year"]),
        estimator="ife",
        error_factors=factors,
        time_effects=True,
        cluster="row",
        preset="paper",
    )
    plain = res.update(bias_correction=False)
    assert_printed([plain.params.law, res.params.law, res.std_errors.law], printed)
