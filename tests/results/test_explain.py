"""explain() tells what this fit did, with its numbers, and claims no more than it supports."""

import re

import numpy as np
import pytest
from helpers import ECM, IV, KEYS, ROOT, flat, ignoring_warnings, make_panel
from released.compare import FOLDER

import dcpanel as dc
from dcpanel.estimators.table import ESTIMATORS
from dcpanel.stage2.selectors.methods import SELECTORS
from dcpanel.support import sources

pytestmark = ignoring_warnings

LEAST_SQUARES = "y ~ x + w"
OWN_SOURCE = {
    "mg": "Pesaran and Smith (1995)",
    "pooled": "clustered by entity",
    "ols": "ordinary least squares",
    "re": "Swamy and Arora (1972)",
    "ife": "Bai (2009)",
    "fe": "fixed-effects estimator",
    "cce": "Pesaran (2006)",
    "ccep": "Pesaran (2006)",
    "amg": "Eberhardt and Teal (2010)",
    "pmg": "Pesaran, Shin and Smith (1999)",
}


def explained(formula, data=None, term=None, **options):
    data = make_panel() if data is None else data
    return flat(dc.fit(formula, data, **KEYS, **options).explain(term))


def numbers_after(words, text):
    return [float(n) for n in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text.split(words)[1])]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("missing", [0, 0.05])
def test_every_estimator_explains_itself_with_its_own_numbers(estimator, missing):
    formula = ECM if estimator == "pmg" else LEAST_SQUARES
    res = dc.fit(formula, make_panel(missing=missing), **KEYS, estimator=estimator, preset="paper")
    text = flat(res.explain())
    assert OWN_SOURCE[estimator] in text
    assert f"{res.nobs} rows: 12 entities (id)" in text
    assert ("unbalanced" in text) == (missing > 0)
    row = res.tidy().loc["x"]
    assert numbers_after("The coefficient on x is", text)[0] == pytest.approx(row.estimate, 5e-3)
    stated = numbers_after("Its standard error is", text)[:4]
    assert stated == pytest.approx([row.std_error, 95, row.lower, row.upper], 5e-3)
    assert "a causal effect only if" in text
    assert "instrument" not in text.split("How far to trust")[0]
    assert max(map(len, res.explain().splitlines())) <= 80
    assert all("The coefficient on" in res.explain(term) for term in res.params.index[:-1])


@pytest.mark.parametrize(
    ("formula", "options", "said", "unsaid"),
    [
        (
            IV,
            {"preset": "paper"},
            ["(2SLS)", "defactoring", "Ahn and", "Norkutė"],
            ["Fuller (1977)", "Thompson"],
        ),
        (IV, {}, ["Fuller (1977)", "3 factors", "Thompson"], ["Ahn and"]),
        (IV.replace("=2", "=2, factors=2"), {}, ["fixed that number"], ["Ahn and"]),
        (IV.replace("=2", "=2, factors=0"), {}, ["No latent factors were"], ["defactoring"]),
        (IV, {"estimator": "cce"}, ["(CCE)", "Chudik", "Fuller"], ["defactoring"]),
        (LEAST_SQUARES, {"estimator": "cce"}, ["averages of y, x and w"], ["Chudik"]),
        (LEAST_SQUARES, {"jackknife": True}, ["Dhaene"], []),
        (IV, {}, ["every instrument lost"], ["subset"]),
        (IV.replace("=2", "=2, double_defactor=False"), {}, [], ["every instrument lost"]),
        (LEAST_SQUARES, {"subset": "t > 5"}, ["restricted the rows with subset"], []),
        (
            "y ~ x + D.x",
            {"estimator": "cce", "cce_lags": {"y": 0, "x": 3}},
            ["x at lags 0-3", "Raissi (2016)"],
            ["Chudik and Pesaran"],
        ),
        (LEAST_SQUARES, {"time_effects": True}, ["Period effects were removed"], []),
        ("y ~ x - 1", {}, [], ["own mean"]),
        ("y ~ x | instruments(z, lags=1)", {"estimator": "pooled"}, ["(GMM)", "again"], []),
        ("y ~ x | instruments(z)", {"estimator": "pooled"}, ["again"], ["(GMM)"]),
        (IV, {"estimator": "pooled", "first_stage": True}, ["(2SLS)"], ["(GMM)", "again"]),
        ("y ~ x", {"estimator": "pooled", "error_factors": 1}, ["1 principal"], ["No latent"]),
        ("y ~ x + market(m)", {"estimator": "ccep", "vcov": "two_way"}, ["Thompson"], []),
        (
            "y ~ x",
            {"estimator": "amg", "common_process": "subtract"},
            ["taken off the outcome"],
            [],
        ),
    ],
)
def test_the_steps_are_those_that_were_taken(formula, options, said, unsaid):
    method, rest = explained(formula, **options).split("How far to trust it")
    text = method + rest.split("What to cite")[1]
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []


def test_the_share_of_the_factors_is_that_of_an_svd(panel):
    series = panel.pivot(index="t", columns="id", values="z")
    squares = np.linalg.svd(series - series.mean(), compute_uv=False) ** 2
    text = explained("y ~ x | instruments(z, factors=2)", preset="paper")
    assert f"about {squares[:2].sum() / squares.sum():.0%} of the variance" in text


def test_one_entity_has_no_precision_to_report(panel):
    assert "no standard error here" in explained("y ~ x", panel[panel.id == 0])


def test_failed_checks_come_before_the_reading_and_in_full(simulated):
    res = simulated.update(vcov="mean_group")
    text = flat(res.explain())
    failed = res.check().tidy().query("status == 'failed'")
    assert len(failed) == 1
    assert text.index("with caution") < text.index("The coefficient on")
    assert all(f"{row.finding} {row.remedy}" in text for row in failed.itertuples())
    assert "with caution" not in simulated.explain()


def test_it_is_text_that_shows_as_it_prints(simulated):
    text = simulated.explain()
    assert isinstance(text, str)
    assert repr(text) == str(text)


@pytest.mark.parametrize("term", ["nothing", ["VLT"]])
def test_a_bad_term_is_refused(simulated, wide, term):
    for result in (simulated, wide):
        with pytest.raises(dc.DcpanelError, match=r"no term|one term|not a selected proxy"):
            result.explain(term)


@pytest.mark.parametrize("method", SELECTORS)
def test_stage_2_explains_each_selector(simulated, method):
    names = ["uncertainty_3", "sentiment_2", "attention_9"]
    wide = simulated.economy_wide(dc.datasets.simulated_proxies()[names], method=method)
    text, proxy = flat(wide.explain()), wide.selected[0]
    assert "3 candidates and 40 entities over 35 periods" in text
    assert f"{wide.variance_share:.0%} of their variance" in text
    stated = numbers_after(f"The mean exposure to {proxy} is", text)[0]
    assert stated == pytest.approx(wide.params[proxy], 5e-3)
    assert "This is an association" in text


def test_stage_2_states_the_options_that_were_used(simulated):
    proxies = dc.datasets.simulated_proxies()
    wide = simulated.economy_wide(
        proxies, preset="paper", aggregate="median", se="HAC", forced="attention_9"
    )
    text = flat(wide.explain())
    assert "by taking the median within each period" in text
    assert 'You set se="HAC"' in text
    assert "market terms" not in text.split("How far to trust")[0]


def test_stage_2_does_not_read_no_selection_as_no_exposure(simulated):
    proxies = dc.datasets.simulated_proxies()[["attention_9"]]
    text = flat(simulated.economy_wide(proxies, preset="robust").explain())
    assert "does not show that none matters" in text
    assert "How to read an exposure" not in text


def test_stage_2_does_not_read_a_mean_that_period_effects_took_out():
    panel = dc.datasets.simulated_panel()
    res = dc.fit("r ~ VLT", panel, entity="asset", time="week", time_effects=True)
    wide = res.economy_wide(dc.datasets.simulated_proxies()[["sentiment_2"]], method="fixed")
    assert "the mean exposure is not identified" in flat(wide.explain())
    assert "How to read an exposure" not in flat(wide.explain())


@pytest.mark.parametrize("name", ["ccep", "pmg", "spatial", "saved_version_1", "robust_stage_2"])
def test_a_result_of_an_earlier_release_explains_itself(name):
    assert "What to cite" in dc.load(FOLDER / "ca8bae2" / f"{name}.dcp").explain()


def test_every_work_to_cite_is_in_the_bibliography():
    def words(text):
        return " ".join(re.findall(r"\w+", text.lower()))

    bibliography = words((ROOT / "docs" / "bibliography.md").read_text("utf-8"))
    values = [value for name, value in vars(sources).items() if name.isupper()]
    works = [work for value in values for work in ([value] if isinstance(value, str) else value)]
    assert [work for work in works if words(work) not in bibliography] == []
