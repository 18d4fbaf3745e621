"""`help()` describes every public call and every kind of result, in numpydoc's format."""

import dataclasses
import inspect
from functools import cached_property

import pytest
from helpers import ECM, IV, KEYS, ROOT, make_panel, quietly
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import dcpanel as dc
from dcpanel.estimators.table import ESTIMATORS
from dcpanel.report.cells import Style
from dcpanel.report.table import Table
from dcpanel.storage.schema import RESULT

IGNORED = {
    "PR04",  # a parameter's type is in its annotation, and is not repeated
    "ES01",  # one line is often the whole description
    "SA01",  # See Also is only for a natural next step
    "EX01",  # Examples are only where they help
}
# Users never construct a result, so the arguments of its constructor are not described.
IGNORED_IN_RESULTS = {"PR01"}
# Table's Parameters are the options that its methods take. A test below checks them.
IGNORED_IN_TABLE = {"PR02"}

KINDS = [part.cls for part in RESULT.parts.values() if not issubclass(part.cls, str)]
MEMBERS = [m for kind in KINDS for name, m in inspect.getmembers(kind) if not name.startswith("_")]
EXPORTED = [getattr(module, name) for module in (dc, dc.datasets) for name in module.__all__]
PUBLIC = {
    f"{each.__module__}.{each.__qualname__}": each
    for each in (*EXPORTED, *KINDS, *MEMBERS)
    if inspect.isfunction(each) or inspect.isclass(each)
}


def section(documented, title):
    return NumpyDocString(inspect.cleandoc(documented.__doc__))[title]


def names_under(documented, title):
    return {name for entry in section(documented, title) for name in entry.name.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_numpydoc_accepts_the_docstring(name):
    ignored = IGNORED | (IGNORED_IN_RESULTS if PUBLIC[name] in KINDS else set())
    ignored |= IGNORED_IN_TABLE if PUBLIC[name] is Table else set()
    assert [error for error in validate(name)["errors"] if error[0] not in ignored] == []


def test_every_property_describes_itself():
    properties = [each for each in MEMBERS if isinstance(each, property | cached_property)]
    assert [each for each in properties if not each.__doc__] == []


def test_a_table_describes_its_options():
    assert names_under(Table, "Parameters") == {option.name for option in dataclasses.fields(Style)}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_has_its_references(name):
    assert f'"{name}"' in " ".join(section(dc.fit, "References"))


@pytest.fixture(scope="module")
def results(wide):
    """Every kind of result, in each form that has attributes of its own."""
    panel = make_panel()
    with quietly():
        fits = {name: dc.fit(ECM, panel, **KEYS, estimator=name) for name in ESTIMATORS}
        res = dc.fit(IV, panel, **KEYS)
        return [
            *fits.values(),
            dc.fit("y ~ x", panel, **KEYS, estimator="fe"),
            *(res, res.entity(0), res.long_run(), res.long_run(by_entity=True), res.summary()),
            *(res.mean_group(), res.mean_group()["All"], res.rolling(30, 10)),
            *(res.sensitivity(lags=[1]), res.cd_test(), res.stability()),
            *(res.shrink(), res.backtest(35, 5), res.break_test()),
            res.local_projections("x", 1),
            dc.event_study("y ~ x", panel.eval("on = id < 3 and t > 30"), treatment="on", **KEYS),
            wide,
            dc.select_proxies(wide.candidates.iloc[:, :10], wide.candidates.iloc[:, 10:]),
            dc.hausman(fits["mg"], fits["pmg"]),
            dc.granger_test("y ~ x", panel, **KEYS, draws=19),
            dc.monte_carlo(draws=1, grid={"r": 2, "phi": 1, "T": 25, "n": 25}),
        ]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_a_result_lists_its_attributes(kind, results):
    held = {name for result in results if type(result) is kind for name in vars(result)}
    plain = {name for name in held if not isinstance(getattr(kind, name, None), cached_property)}
    assert names_under(kind, "Attributes") == {name for name in plain if not name.startswith("_")}


def test_the_benchmark_of_speed_names_every_public_call():
    timed = (ROOT / "benchmarks" / "speed.py").read_text("utf-8")
    calls = {each.__name__ for each in PUBLIC.values() if inspect.isfunction(each)}
    assert {name for name in calls - set(dc.datasets.__all__) if f"{name}(" not in timed} == set()
