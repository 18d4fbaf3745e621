"""Programs and files from the first release keep working. See released/README.md."""

import json
import os
import pickle
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from helpers import ROOT, quietly
from numpy.testing import assert_allclose
from released import record

import dcpanel as dc
from dcpanel.simulation import runner

RELEASE, FOLDER = "90170e6", ROOT / "tests" / "released"
NUMBERS, SURFACE, FLAGS = (
    json.loads((FOLDER / f"{name}.json").read_text()) for name in ("numbers", "surface", "flags")
)

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


@pytest.fixture(scope="module")
def examples():
    with quietly():
        return record.results()


@pytest.fixture(scope="module")
def pickles(tmp_path_factory):
    """pandas' pickles do not cross its versions, so the release's own code writes them here."""
    folder = tmp_path_factory.mktemp("release")
    command = ["git", "archive", "--output", folder / "code.tar", RELEASE, "dcpanel", "data"]
    if not shutil.which("git") or subprocess.run(command, cwd=ROOT).returncode:
        pytest.skip(f"needs a git clone that has commit {RELEASE}")
    subprocess.run(["tar", "-xf", "code.tar"], cwd=folder, check=True)
    environment = {**os.environ, "PYTHONPATH": str(folder)}
    subprocess.run([sys.executable, FOLDER / "record.py", folder], env=environment, check=True)
    written = {state: pd.read_pickle(folder / state) for state in ("fresh", "used")}
    assert b"MeanGroupResults" in written["fresh"]["mg"]
    return written


# The release had the pooled intercept's standard error wrong; test_peers.py has Stata's.
CORRECTED = {"pooled": {"std_errors": slice(-1), "tidy": slice(-3), "predict_std_errors": slice(0)}}


def assert_as_released(result, name, corrected=CORRECTED):
    found = record.observe(result)
    for probe, expected in NUMBERS[name].items():
        same = corrected.get(name, {}).get(probe, slice(None))
        assert_allclose(found[probe][same], expected[same], rtol=1e-6, atol=1e-12, err_msg=probe)


def test_every_name_and_argument_remains(examples):
    now = record.surface(examples)
    for name, before in SURFACE.items():
        positional = [each[0] for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
        after = [each[0] for each in now[name] if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert after[: len(positional)] == positional, name
        assert {each[0] for each in before} <= {each[0] for each in now[name]}, name
        required = [
            {each[0] for each in arguments if each[2] and not each[1].startswith("VAR")}
            for arguments in (before, now[name])
        ]
        assert required[1] <= required[0], name


def test_every_flag_and_choice_remains():
    now = record.flags()
    assert [flag for flag, choices in FLAGS.items() if not set(choices) <= set(now[flag])] == []


@pytest.mark.parametrize("name", NUMBERS)
def test_the_numbers_are_the_same(examples, name):
    assert_as_released(examples[name], name)


@pytest.mark.parametrize("state", ["fresh", "used"])
@pytest.mark.parametrize("name", NUMBERS)
def test_its_pickles_open_whole(pickles, name, state):
    result = pickle.loads(pickles[state][name])
    assert_as_released(result, name, corrected={})
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    for owner, _, attribute in (key.partition(": ") for key in SURFACE):
        assert owner != name or hasattr(result, attribute)


def test_its_checkpoint_resumes_without_a_draw(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_run", None)
    path = shutil.copy(FOLDER / "checkpoint.json", tmp_path)
    assert_as_released(dc.monte_carlo(**record.STUDY, checkpoint=path), "study")


@pytest.mark.parametrize("name", ["mg", "pooled"])
def test_its_pickles_refit_on_the_data(pickles, name):
    old = pickle.loads(pickles["fresh"][name])
    with quietly():
        assert_allclose(old.update(data=record.panel()).params, old.params, 1e-8)


def test_a_saved_file_of_version_1_opens_whole():
    saved = dc.load(FOLDER / "saved_version_1.dcp")
    with quietly():
        again = saved.update(data=dc.datasets.simulated_panel())
        assert (saved.formula, saved.nobs) == (
            "r ~ L.r + VLT + market(CMKT) | instruments(VLT, VLM)",
            348,
        )
        assert_allclose(saved.entity_params, again.entity_params, 1e-8)
        assert_allclose(
            saved.mean_group("green").std_errors, again.mean_group("green").std_errors, 1e-8
        )
