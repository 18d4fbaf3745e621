"""Tables and tests match coefficients by what they measure, not by their names."""

import numpy as np
import pytest
from helpers import ECM, error_correcting, fit, flat, ignoring_warnings, quietly
from numpy.testing import assert_allclose

import dcpanel as dc


@pytest.fixture(scope="module")
def fits():
    return {e: fit(ECM, error_correcting(), estimator=e) for e in ("mg", "pmg")}


def by_label(table):
    return table.tidy().pivot(index="term", columns="model", values="estimate")


def test_compare_keeps_two_horizons_apart(fits, tmp_path):
    long_run = dc.load(fits["mg"].long_run().save(tmp_path / "a"))
    shown = by_label(dc.compare({**fits, "implied": long_run}))
    assert shown.loc["x"].dropna().to_dict() == {"mg": fits["mg"].params["x"]}
    assert shown.loc["x (long run)"].dropna().to_dict() == {
        "pmg": fits["pmg"].params["x"],
        "implied": long_run.params["x"],
    }
    assert shown.loc["D.x"].count() == 2
    titles = [ax.get_title(loc="left") for ax in dc.plot_coefficients(fits)]
    assert titles == ["L.y", "x", "D.x", "x (long run)"]


def test_a_long_run_has_one_row_whichever_lag_stands_for_it(fits):
    lagged = fits["pmg"].update("D.y ~ L.y + L.x + D.x")
    shown = by_label(dc.compare({"now": fits["pmg"], "lagged": lagged}))
    assert_allclose(shown.loc["x"], fits["pmg"].params["x"])


def test_other_spellings_share_a_row_and_other_measures_do_not(panel):
    one, other = fit("y ~ exp(L.w) + x", panel), fit("y ~ L1.np.exp(w) + x", panel)
    shown = by_label(dc.compare({"a": one, "b": other, "c": one.mean_group(per_sd=True)}))
    assert shown.loc["exp(L.w)"].dropna().index.tolist() == ["a", "b"]
    assert shown.loc["x (per standard deviation)"].dropna().index.tolist() == ["c"]


@pytest.mark.parametrize(("baseline", "other"), [("pmg", "mg"), ("mg", "pmg")])
def test_sensitivity_sets_a_long_run_beside_a_long_run(fits, baseline, other):
    varied = fits[baseline].sensitivity(estimator=[other])
    found = varied.tidy().set_index("term").loc["x (long run)", ["estimate", "std_error"]]
    assert_allclose(found.astype(float), fits[other].long_run().tidy().loc["x"][:2], rtol=1e-6)
    assert "Long-run effects are shown under x (long run)" in flat(varied.to_markdown())


@pytest.fixture
def vanishing_base():
    """Level a ends in 1994. Its effect is 0, b's is 5 and c's is 6."""
    data, rng = error_correcting(), np.random.default_rng(2)
    early, late = rng.choice(list("abc"), len(data)), rng.choice(list("bc"), len(data))
    data["kind"] = np.where(data.t < 1995, early, late)
    data["y"] = data.w + data.kind.map({"a": 0, "b": 5, "c": 6}) + 0.1 * rng.normal(size=len(data))
    return data


def test_refits_keep_another_base_level_apart(vanishing_base):
    res = fit("y ~ w + kind", vanishing_base, estimator="pooled")
    assert "Measured from: kind = a" in flat(res)
    changed = "kind is measured from b here, and from a"
    with pytest.warns(dc.DcpanelWarning, match=changed):
        windows = res.rolling(20, 20).params
    assert_allclose(windows["kind[T.c]"], [6, np.nan], atol=0.05)
    assert_allclose(windows["kind[T.c] (base b)"], [np.nan, 1], atol=0.05)
    assert_allclose(windows["w"], 1, atol=0.05)
    with pytest.warns(dc.DcpanelWarning, match=changed):
        varied = res.sensitivity(subset=["t > 2000"]).tidy().set_index("term").estimate
    assert varied["kind[T.c] (base b)"] == pytest.approx(1, abs=0.05)
    with pytest.warns(dc.DcpanelWarning, match=changed):
        late = res.update(subset="t > 2000")
    assert by_label(dc.compare({"all": res, "late": late})).loc["kind[T.c]"].count() == 1


def test_the_advised_base_keeps_the_windows_in_one_column(vanishing_base):
    term = 'C(kind, contr.treatment("b"))'
    res = fit(f"y ~ w + {term}", vanishing_base, estimator="pooled")
    assert_allclose(res.rolling(20, 20).params[f"{term}[T.c]"], 1, atol=0.05)


@ignoring_warnings
def test_a_slope_that_a_category_interacts_with_has_a_base_too(vanishing_base):
    data = vanishing_base.assign(y=lambda d: d.y + 3 * d.w * (d.kind != "a"))
    windows = fit("y ~ w*kind", data, estimator="pooled").rolling(20, 20).params
    assert_allclose(windows["w"], [1, np.nan], atol=0.05)
    assert_allclose(windows["w (base b)"], [np.nan, 4], atol=0.05)
    sums = fit("y ~ w + C(kind, contr.sum)", data, estimator="pooled").rolling(20, 20).params
    assert sums["C(kind, contr.sum)[S.b]"].count() == 1


def test_lags_of_a_category_with_different_bases_are_not_added_up(panel):
    panel["kind"] = panel.kind.where(panel.t > 1, "A")
    with quietly():
        res = fit("y ~ L.y + kind + L.kind", panel, estimator="pooled")
    with pytest.raises(dc.DcpanelError, match="different base levels"):
        res.long_run()
