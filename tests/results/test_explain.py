"""explain() tells what this fit did, with its numbers, and claims no more than it supports."""

import re

import pytest
from helpers import ECM, IV, KEYS, ROOT, flat, ignoring_warnings, make_panel
from released.compare import FOLDER

import dcpanel as dc
from dcpanel.estimators.table import ESTIMATORS
from dcpanel.stage2.selectors import SELECTORS

pytestmark = ignoring_warnings

LEAST_SQUARES = "y ~ x + w"
BIBLIOGRAPHY = (ROOT / "docs" / "bibliography.md").read_text("utf-8")


def explained(result, term=None):
    """It must be under a page, and the bibliography must have what it cites."""
    lines = result.explain(term).splitlines()
    assert len(lines) < 40
    assert max(map(len, lines)) <= 80
    text = flat("\n".join(lines))
    for work in text.split("What to cite ------------ ")[1].split("; ")[:-1]:
        assert work in flat(BIBLIOGRAPHY)
    return text


def numbers_after(words, text):
    return [float(n) for n in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text.split(words)[1])]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_explains_itself_with_its_own_numbers(estimator):
    formula = ECM if estimator == "pmg" else LEAST_SQUARES
    res = dc.fit(formula, make_panel(missing=0.05), **KEYS, estimator=estimator)
    text, row = explained(res), res.tidy().loc["x"]
    assert f"{res.nobs} rows of 12 entities" in text
    stated = numbers_after("coefficient on x is", text)[:4]
    assert stated == pytest.approx([row.estimate, 95, row.lower, row.upper], 5e-3)
    assert "instrument" not in text


@pytest.mark.parametrize(
    ("formula", "options", "said", "unsaid"),
    [
        (IV, {"preset": "paper"}, ["two-stage least", "Norkutė"], ["Fuller", "Thompson"]),
        (IV, {}, ["Fuller (1977)", "3 principal components", "Thompson"], ["no allowance"]),
        (IV.replace("=2", "=2, factors=0"), {}, ["no allowance"], ["defactoring"]),
        (IV, {"estimator": "cce"}, ["Chudik", "Fuller"], ["defactoring"]),
        (LEAST_SQUARES, {"estimator": "cce"}, ["averages of y, x and w"], ["Chudik"]),
        (LEAST_SQUARES, {"jackknife": True, "time_effects": True}, ["Dhaene", "period eff"], []),
        ("y ~ L.y + x - 1", {}, ["Breitung"], ["own mean"]),
        (IV, {"estimator": "pooled"}, ["second stage"], []),
        (IV, {"estimator": "pooled", "first_stage": True}, [], ["second stage"]),
    ],
)
def test_the_steps_are_those_that_were_taken(formula, options, said, unsaid):
    text = explained(dc.fit(formula, make_panel(), **KEYS, **options))
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []


def test_one_entity_has_no_precision_to_report(panel):
    assert "no standard error here" in explained(dc.fit("y ~ x", panel[panel.id == 0], **KEYS))


def test_the_reading_names_the_failed_checks(simulated):
    assert 'fails on "shared errors"' in explained(simulated.update(vcov="mean_group"))
    assert "with caution" not in explained(simulated)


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
    text, proxy = explained(wide), wide.selected[0]
    assert f"{wide.variance_share:.0%} of their variance" in text
    stated = numbers_after(f"The mean exposure to {proxy} is", text)[0]
    assert stated == pytest.approx(wide.params[proxy], 5e-3)
    assert "This is an association" in text


def test_stage_2_does_not_read_no_selection_as_no_exposure(simulated):
    proxies = dc.datasets.simulated_proxies()[["attention_9"]]
    text = flat(simulated.economy_wide(proxies, preset="robust").explain())
    assert "does not show that none matters" in text


def test_stage_2_does_not_read_a_mean_that_period_effects_took_out():
    panel = dc.datasets.simulated_panel()
    res = dc.fit("r ~ VLT", panel, entity="asset", time="week", time_effects=True)
    wide = res.economy_wide(dc.datasets.simulated_proxies()[["sentiment_2"]], method="fixed")
    assert "The mean exposure to" not in explained(wide)


@pytest.mark.parametrize("name", ["ccep", "pmg", "spatial", "saved_version_1", "robust_stage_2"])
def test_a_result_of_an_earlier_release_explains_itself(name):
    assert "What to cite" in dc.load(FOLDER / "ca8bae2" / f"{name}.dcp").explain()
