"""The combined selector, against regressions written out and designs with a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit, ignoring_warnings, long
from scipy import stats
from scipy.fft import dct

import dcpanel as dc
from dcpanel.simulation.designs import autoregress, selection_design

pytestmark = ignoring_warnings


def part_of_the_factor(rng, size, rho=0.0, periods=36):
    """The paper's own model: p0 is a part of the one latent factor, and 29 others are not."""
    candidates = autoregress(rng.normal(size=(30, periods)), 0.6)
    factor = size * candidates[0] + autoregress(rng.normal(size=periods), rho)
    resids = rng.normal(1, 0.4, (39, 1)) * factor + rng.normal(size=(39, periods))
    return pd.DataFrame(resids.T), pd.DataFrame(candidates.T).add_prefix("p")


def share_of_draws(event, draws=100):
    return np.mean([event(np.random.default_rng(seed)) for seed in range(draws)])


def test_the_leading_statistic_compares_two_restricted_likelihoods():
    selection = dc.select_proxies(*part_of_the_factor(np.random.default_rng(0), 1), "combined")
    step, periods = selection.path.iloc[0], 36
    assert (step.proxy, step.test) == ("p0", "leading")
    y, x = (
        dct(s.to_numpy(), norm="ortho")[1:] for s in (selection.component, selection.candidates.p0)
    )
    cosines = np.cos(np.pi * np.arange(1, periods) / periods)
    spectra = [
        1 + ratio * (1 - rho**2) / (1 + rho**2 - 2 * rho * cosines)
        for rho in (0, *np.exp(-1 / np.geomspace(1, periods, 6)))
        for ratio in (0, 0.03, 0.1, 0.3, 1, 3, 10, 100, 10_000)
    ]
    without = min(np.sum(y**2 / s) * stats.gmean(s) for s in spectra)
    within = min(sm.WLS(y, x, 1 / s).fit().ssr * stats.gmean(s) for s in spectra)
    assert step.statistic == pytest.approx((without / within - 1) * 34)
    assert step.critical == pytest.approx(stats.f.isf(0.6 * 0.05 / 30, 1, 34), rel=0.02)


def test_near_copies_of_a_candidate_count_as_one_test():
    rng = np.random.default_rng(0)
    resids, candidates = part_of_the_factor(rng, 1)
    copies = pd.DataFrame({k: candidates.p0 + 1e-3 * rng.normal(size=36) for k in range(20)})
    step = dc.select_proxies(resids, copies, "combined").path.iloc[0]
    assert step.critical == pytest.approx(stats.f.isf(0.6 * 0.05, 1, 34), rel=0.02)


@pytest.mark.simulation
def test_it_finds_a_part_of_the_factor_far_more_often_than_the_joint_test():
    def finds(method):
        return share_of_draws(
            lambda rng: "p0" in dc.select_proxies(*part_of_the_factor(rng, 0.8), method).selected
        )

    assert finds("combined") > finds("joint") + 0.2


@pytest.mark.parametrize("rho", [0, 0.9, 0.98])
@pytest.mark.simulation
def test_it_rarely_selects_what_is_unrelated(rho):
    def selects(rng):
        return bool(dc.select_proxies(*part_of_the_factor(rng, 0, rho), "combined").selected)

    assert share_of_draws(selects) <= 0.1


@pytest.mark.simulation
def test_a_monthly_driver_that_is_not_listed_makes_nothing_else_look_related():
    weeks = pd.date_range("2020-01-06", periods=156, freq="7D")
    rows, months = pd.factorize(weeks.to_period("M"))

    def selects(rng):
        driver, *others = autoregress(rng.normal(size=(31, len(months))), 0.5)
        data = long(y=3 * driver[rows] + rng.normal(size=(8, 156)), m=rng.normal(size=156))
        res = fit("y ~ market(m)", data.assign(t=weeks[data.t]), preset="robust")
        return bool(res.economy_wide(pd.DataFrame(np.transpose(others), months)).selected)

    assert share_of_draws(selects) <= 0.1


@pytest.mark.simulation
def test_netting_does_not_make_persistent_residuals_agree_with_noise(crypto):
    res, months = crypto.update(preset="robust"), pd.period_range("2020-01", "2022-12", freq="M")

    def selects(rng):
        proxies = pd.DataFrame(autoregress(rng.normal(size=(20, 36)), 0.8).T, months)
        return bool(res.economy_wide(proxies).selected)

    assert share_of_draws(selects) <= 0.1


def test_a_shared_crisis_is_not_a_relation():
    def selects(rng):
        volatility = np.where(np.arange(300) < 15, 5, 1)[:, None]
        resids = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 20)) + rng.normal(size=(300, 20))
        series = (pd.DataFrame(volatility * each) for each in (resids, rng.normal(size=(300, 30))))
        return bool(dc.select_proxies(*series, "combined").selected)

    assert share_of_draws(selects, 50) <= 0.1


@pytest.mark.parametrize("mean_loading", [0, 1])
def test_it_finds_every_factor_in_the_papers_design(mean_loading):
    resids, candidates = selection_design(np.random.default_rng(0), 50, 50, 5, mean_loading)
    selection = dc.select_proxies(pd.DataFrame(resids.T), pd.DataFrame(candidates.T), "combined")
    assert sorted(selection.selected) == [0, 1, 2, 3, 4]


@pytest.mark.simulation
def test_the_exposure_that_could_be_missed_is_about_where_the_power_rises():
    def stage_two(rng, size):
        proxies = pd.DataFrame(rng.normal(size=(120, 20))).add_prefix("p").rename_axis("t")
        factor = size * proxies.p0.to_numpy() + rng.normal(size=120)
        data = long(y=factor + rng.normal(size=(20, 120)), m=rng.normal(size=120))
        return fit("y ~ market(m)", data, preset="robust").economy_wide(proxies)

    (note,) = stage_two(np.random.default_rng(0), 0).notes
    size = float(note.split("up to about ")[1].split()[0])
    assert share_of_draws(lambda rng: "p0" in stage_two(rng, size).selected, 30) >= 0.8
    assert share_of_draws(lambda rng: "p0" in stage_two(rng, size / 2).selected, 30) <= 0.5


@pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")
@pytest.mark.simulation
def test_a_shared_crisis_selects_nothing_and_hides_no_true_proxy():
    def selected(seed, exposure):
        rng, volatility = np.random.default_rng([5, seed]), np.where(np.arange(48) < 4, 4, 1)
        proxies = pd.DataFrame(volatility[:, None] * rng.normal(size=(48, 25))).add_prefix("p")
        noise = rng.normal(size=(48, 2)) @ rng.normal(size=(2, 20)) + rng.normal(size=(48, 20))
        resids = volatility[:, None] * noise + np.outer(
            proxies.p0, rng.normal(exposure, exposure, 20)
        )
        return dc.select_proxies(pd.DataFrame(resids), proxies).selected

    assert sum(bool(selected(seed, 0)) for seed in range(30)) <= 4
    assert all("p0" in selected(seed, 1) for seed in range(10))
