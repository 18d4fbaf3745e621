"""Equivalent spellings of one model give one result, and the future stays out of the past."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, flat, ignoring_warnings, long, plain

import dcpanel as dc

pytestmark = ignoring_warnings
MONTHS = pd.period_range("2006-01", periods=36, freq="M")
TIMES = {
    "periods": MONTHS,
    "first days": MONTHS.to_timestamp(),
    "last days": MONTHS.to_timestamp(how="end").normalize(),
    "with a zone": MONTHS.to_timestamp().tz_localize("Asia/Tokyo"),
    "codes": MONTHS.strftime("%Y%m").astype(int),
    "Stata's": MONTHS.strftime("%Ym%m"),
    "words": MONTHS.strftime("%b %Y"),
}
JULY = ["2007-07", 200707, "2007m7", "Jul 2007", "2007Q3", pd.Period("2007-07")]


def study(rng):
    x, w, e = rng.normal(size=(3, 16, 36))
    treated, phase = np.arange(16)[:, None] < 8, np.arange(36) // 12
    return long(y=x + treated * phase + e, x=x, w=w, treated=1 * treated, phase=phase)


@pytest.mark.parametrize("seed", range(14))
def test_any_spelling_gives_the_same_fit_and_the_same_break(seed, tmp_path):
    rng = np.random.default_rng(seed)
    data, estimator = study(rng), ["fe", "mg"][seed % 2]
    usual = fit("y ~ x + w + treated:C(phase)", data, estimator=estimator)

    base, unit, origin = rng.integers(3), 10.0 ** rng.integers(-4, 5), rng.normal(0, 1000)
    other = data.assign(
        t=np.asarray(list(TIMES.values())[seed % 7], object)[data.t],
        id=data.id.map("firm {:02d}".format) if rng.random() < 0.5 else data.id.astype("int8"),
        phase=data.phase.map("p{}".format),
        x=(data.x + origin) * unit,
    ).sample(frac=1, random_state=seed)
    if seed % 3 == 0:
        other.to_csv(tmp_path / "study.csv", index=False)
        other = tmp_path / "study.csv"
    formula = f"y ~ w + C(phase, contr.treatment('p{base}')):treated + x"
    res = fit(formula, other, estimator=estimator)

    columns = ["estimate", "std_error"]
    assert np.allclose(res.tidy().loc["x", columns] * unit, usual.tidy().loc["x", columns])
    effects = [0, *usual.params.filter(like="phase")]
    expected = np.delete(np.subtract(effects, effects[base]), base)
    assert np.allclose(res.params.filter(like="phase"), expected)
    assert np.allclose(res.predict(other).sum(), usual.predict(data).sum())
    july = JULY[rng.integers(len(JULY))]
    assert res.break_test("w", at=july).stat == pytest.approx(usual.break_test("w", at=18).stat)
    assert res.update(subset=f"t >= {str(july)!r}", data=other, formula="y ~ x").nobs == 16 * 18


@pytest.mark.parametrize("periods", ["time_effects", "C(t)"])
def test_an_event_study_in_words_is_that_in_numbers(periods):
    data = study(np.random.default_rng(0)).query("t < 8")
    data["arm"] = np.where(data.treated, "yes", "no")
    more, options = (" + C(t)", {}) if periods == "C(t)" else ("", {"time_effects": True})
    words, numbers = (
        fit(f"y ~ {name}:C(t, contr.treatment(3)){more}", data, estimator="fe", **options)
        for name in ("arm", "treated")
    )
    means = data.groupby(["t", "treated"]).y.mean().unstack()
    gaps = means[1] - means[0]
    for res, like in ((words, "yes"), (numbers, "treated")):
        assert np.allclose(res.params.filter(like=like), (gaps - gaps[3]).drop(3))


def test_a_backtest_of_a_ready_made_long_return_does_not_train_on_its_overlap():
    p, x = np.random.default_rng(3).normal(size=(2, 20, 82)).cumsum(axis=2)
    res = fit("change ~ L12.x", long(change=p[:, 12:] - p[:, :-12], x=x[:, 12:]))
    assert res.backtest(start=25, window=20).rsquared["own"] < 0.02


@pytest.mark.parametrize("term", ["scale(x)", "I(x - x.mean())", "poly(x, 2)"])
def test_no_window_sees_a_later_period(term):
    data = plain(10, 30)
    other = data.assign(x=data.x.where(data.t < 20, 5 * data.x + 3))
    one, two = (fit(f"y ~ {term}", each).rolling(10, 10).params for each in (data, other))
    assert np.allclose(one[:2], two[:2])


def test_a_search_keeps_most_entities_on_both_sides():
    data = plain(30, 100).query("id < 4 or t >= 50").eval("y = y + 5 * x * (t < 25)")
    assert fit("y ~ x", data).break_test().dates[0] > 50


def test_padded_and_blank_text_reads_in_a_frame_as_in_its_file(tmp_path):
    data = plain(12, 10).assign(kind=np.resize(["a", "a ", "b", " ", "c", "", " b"], 120))
    data.to_csv(tmp_path / "kinds.csv", index=False)
    for options in ({}, {"subset": "kind != 'b'"}, {"subset": "kind.notna()"}):
        frame, file = (
            fit("y ~ x + kind", each, estimator="fe", **options)
            for each in (data, tmp_path / "kinds.csv")
        )
        pd.testing.assert_frame_equal(frame.tidy(), file.tidy())


def test_unsigned_numbers_do_not_wrap_in_a_subset():
    data = plain(5, 20).astype({"t": "uint8"})
    assert fit("y ~ x", data, subset="t - 10 < 0").nobs == 50


def test_bare_weights_are_refused_if_the_rows_suggest_another_order():
    data = plain(6, 30).assign(id=np.repeat([48, 6, 36, 12, 17, 42], 30))
    with pytest.raises(dc.DcpanelError, match="no labels"):
        fit("y ~ x + W.x", data, spatial_weights=np.roll(np.eye(6), 1, 1))


def test_a_plot_of_our_own_fits_has_their_intervals():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = fit("y ~ x", plain(5, 20))
    (ax,) = dc.plot_coefficients({"a": res})
    pyplot.close(ax.figure)
    assert np.allclose(ax.collections[0].get_segments()[0][:, 0], res.conf_int().loc["x"])


def test_counts_past_the_limit_are_refused_and_an_entity_is_told_what_it_lacks():
    data = plain(8, 30)
    with pytest.raises(dc.DcpanelError, match="at most"):
        dc.granger_test("y ~ x", data, entity="id", time="t", draws=10**10)
    res = fit("y ~ L.y + x", data.assign(x=data.x.where(data.id > 1)))
    with pytest.raises(dc.DcpanelError, match="at most"):
        res.summary(digits=10**6)
    assert "2 entities without x" in flat(res.summary())
