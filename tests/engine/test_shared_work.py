"""What saves time must leave the numbers as they are."""

import io
import itertools
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import IV, fit, flat, ignoring_warnings, make_panel
from numpy.testing import assert_allclose

import dcpanel as dc
from dcpanel.engine import blocks, dependence
from dcpanel.engine.covariance import spectra
from dcpanel.engine.factors.extraction import FactorRule, extend_factors, extract_factors
from dcpanel.support import progress
from dcpanel.support.wording import significant

pytestmark = ignoring_warnings


def lives(entities, periods, shortest):
    """Which cells are observed, if entities enter and leave at random."""
    rng = np.random.default_rng(1)
    lengths = np.clip(rng.exponential(periods / 3, entities), shortest, periods).astype(int)
    since_entry = np.arange(periods) - rng.integers(periods - lengths + 1)[:, None]
    return (since_entry >= 0) & (since_entry < lengths[:, None])


@pytest.fixture(scope="module")
def staggered():
    return make_panel(60, 100)[lives(60, 100, 35).ravel()].sample(frac=0.98, random_state=0)


def test_blocks_cover_every_row_and_little_else():
    observed, covered = lives(2000, 500, 70), np.zeros((2000, 500), int)
    for block in blocks.blocks_of(observed):
        covered[block] += 1
    assert (covered[observed] == 1).all()
    assert covered.sum() < 1.5 * observed.sum()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (IV, {}),
        (IV, {"preset": "robust"}),
        (IV, {"estimator": "pooled", "vcov": "two_way"}),
        ("y ~ x + w | instruments(z, w)", {"time_effects": True}),
        ("y ~ L.y + w", {"jackknife": True}),
        ("y ~ x + market(m)", {"estimator": "cce", "vcov": "two_way"}),
        ("y ~ x + market(m)", {"estimator": "ccep"}),
        ("D.y ~ L.y + x + D.x", {"estimator": "pmg"}),
    ],
)
def test_short_blocks_give_what_one_whole_block_gives(staggered, formula, options, monkeypatch):
    def numbers(res):
        tests = res.first_stage().stat, res.overid_test().stat, res.cd_test().stat, res.rsquared
        return res.tidy(), res.entity_params, res.entity_std_errors, res.defactored_resids, *tests

    whole = fit(formula, staggered, **options)
    expected, verdict = numbers(whole), str(whole.check())
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 300)
    in_blocks = fit(formula, staggered, **options)
    for found, value in zip(numbers(in_blocks), expected, strict=True):
        assert_allclose(found, value, rtol=1e-6, atol=1e-9)
    assert str(in_blocks.check()) == verdict


def with_factors(observed, strengths):
    rng, (entities, periods) = np.random.default_rng(0), observed.shape
    factors = np.array(strengths)[:, None] * rng.normal(size=(len(strengths), periods))
    series = rng.normal(1, 1, (entities, 2, len(strengths))) @ factors
    return (series + rng.normal(size=series.shape)) * observed[:, None]


@pytest.mark.parametrize("from_a_lag", [False, True])
def test_the_fill_is_where_plain_em_settles(from_a_lag, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 300)
    observed, rule = lives(40, 30, 20), FactorRule(factors=2)
    series = with_factors(observed, [4, 3])
    matrix, seen = series.reshape(80, 30), observed.repeat(2, axis=0)
    for _ in range(1500):
        vectors = np.linalg.eigh(matrix.T @ matrix)[1][:, -2:]
        matrix = np.where(seen, matrix, matrix @ vectors @ vectors.T)
    earlier = np.roll(series, -1, axis=2), np.roll(observed, -1, axis=1)
    before = (extract_factors(*earlier, rule), 1) if from_a_lag else None
    found = extract_factors(series, observed, rule, earlier=before).vectors
    assert_allclose(found.T @ found, vectors @ vectors.T, atol=1e-6)


def test_factors_of_residuals_that_do_not_settle_are_warned_of(staggered, monkeypatch):
    res, proxies = fit("y ~ x", staggered), staggered.groupby("t")[["w"]].mean()
    monkeypatch.setattr(dc.engine.factors.extraction, "_ITERATIONS", 2)
    for ask in (
        lambda: res.error_factors,
        lambda: res.cd_test(kind="star"),
        lambda: res.economy_wide(proxies),
    ):
        with pytest.warns(dc.DcpanelWarning, match="did not settle"):
            ask()


@pytest.mark.parametrize("has_gaps", [False, True])
def test_extending_the_factors_is_extracting_more(has_gaps):
    observed = lives(80, 120, 60 if has_gaps else 120)
    series, gaps = with_factors(observed, [3, 1]), observed if has_gaps else None
    four, six = (FactorRule(max_factors=count).greedy(count) for count in (4, 6))
    extended = extend_factors(series, gaps, six, extract_factors(series, gaps, four))
    assert_allclose(extended.vectors, extract_factors(series, gaps, six).vectors, atol=1e-6)


@pytest.mark.parametrize("is_staggered", [False, True])
def test_the_checks_quote_what_a_refit_gives(staggered, is_staggered):
    res = fit(IV, staggered if is_staggered else make_panel(60, 100))
    row = res.check().tidy().set_index("check").loc["more factors"]
    assert f"to {significant(res.update(max_factors=6).params[row.term], 3)} (" in row.finding


@pytest.mark.parametrize("incomplete", [1, 10, 30])
def test_cd_is_its_sum_over_pairs(incomplete, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 100)
    monkeypatch.setattr(dependence, "_PAIR_BLOCK", 7)
    rng, observed = np.random.default_rng(0), lives(30, 40, 5)
    observed[incomplete:] = True
    frame = pd.DataFrame(np.where(observed, rng.normal(size=(30, 40)), np.nan).T)
    pairs = (frame[[i, j]].dropna() for i, j in itertools.combinations(frame, 2))
    terms = [np.sqrt(len(p)) * np.corrcoef(p.T)[0, 1] for p in pairs if len(p) > 2]
    expected = np.sum(terms) / np.sqrt(len(terms))
    assert dependence.cd_statistic(frame.to_numpy().T) == pytest.approx(expected)


def test_the_fast_transform_gives_the_same_cosines(staggered, monkeypatch):
    proxies = staggered.groupby("t")[["w"]].mean()

    def errors():
        res = fit(IV, staggered, preset="robust")
        return np.r_[res.std_errors, res.economy_wide(proxies, method="fixed").std_errors]

    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 300)
    expected = errors()
    monkeypatch.setattr(spectra, "_FEW_COSINES", 2)
    assert_allclose(errors(), expected)


def test_a_long_panel_prints_in_little_memory():
    data = make_panel(4, 30_000)
    tracemalloc.start()
    str(fit("y ~ x + market(m)", data))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # its cosines as a matrix would take 139 MB


def test_a_mask_is_not_saved_as_text(tmp_path):
    data = make_panel(50, 200).astype({"id": str})
    res = fit("y ~ x", data, subset=data.w > -2)
    with zipfile.ZipFile(res.save(tmp_path / "a")) as archive:
        assert sum(f.file_size for f in archive.infolist() if f.filename.endswith("json")) < len(
            data
        )
    assert_allclose(dc.load(tmp_path / "a").update(data=data[::-1]).params, res.params)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_checks_show_progress_once_they_have_run_a_while(panel, monkeypatch):
    res, terminal = fit(IV, panel), Terminal()
    monkeypatch.setattr("sys.stderr", terminal)
    str(fit(IV, panel))
    assert terminal.getvalue() == ""
    with progress.one_job(patience=0):
        str(res)
    assert all(label in flat(terminal.getvalue()) for label in ("instruments", "factors"))
