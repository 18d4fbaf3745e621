"""Programs and files from every release keep working. See README.md in this folder."""

import contextlib
import functools
import os
import pickle
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from helpers import ROOT, flat
from numpy.testing import assert_allclose
from released import record
from released.compare import FOLDER, assert_as_released, examples, recorded

import dcpanel as dc
from dcpanel.simulation import runner

EXAMPLES = [(release, name) for release in record.RELEASES for name in recorded(release, "numbers")]
FROZEN = [(r, name) for r, name in EXAMPLES if (FOLDER / r / record.file_of(name)).exists()]

BY_THE_ROBUST_PRESET = ("robust", "combined", "shrunk", "entity table", "sensitivity", "event")
PUBLISHED = [n for n in recorded("6cd0dcd", "numbers") if not n.startswith(BY_THE_ROBUST_PRESET)]

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


@pytest.fixture(scope="module")
def written_by(tmp_path_factory):
    """pandas' pickles do not cross its versions, so each release's own code writes them here."""

    @functools.cache
    def write(release):
        root = tmp_path_factory.getbasetemp()
        shared = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / f"by-{release}"
        if shared.exists():  # another worker has written them
            return shared
        folder = tmp_path_factory.mktemp(release)
        command = ["git", "archive", "--output", folder / "code.tar", release, "dcpanel", "data"]
        if not shutil.which("git") or subprocess.run(command, cwd=ROOT).returncode:
            pytest.skip(f"needs a git clone that has commit {release}")
        subprocess.run(["tar", "-xf", "code.tar"], cwd=folder, check=True)
        environment = {**os.environ, "PYTHONPATH": str(folder)}
        script = [sys.executable, FOLDER / "record.py", release, folder]
        subprocess.run(script, env=environment, check=True)
        with contextlib.suppress(OSError):
            shared.symlink_to(folder)
        return folder

    return write


def test_the_pickles_come_from_the_releases_own_code(written_by):
    assert b"MeanGroupResults" in pd.read_pickle(written_by("90170e6") / "fresh")["mg"]
    assert b"_estimation" in pd.read_pickle(written_by("ca8bae2") / "fresh")["mg"]
    assert b"dcpanel.fitted" in pd.read_pickle(written_by("b715299") / "fresh")["mg"]


@pytest.mark.parametrize("release", record.RELEASES)
def test_every_name_and_argument_remains(release):
    now = record.surface(examples())
    for name, before in recorded(release, "surface").items():
        positional = [each[0] for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
        after = [each[0] for each in now[name] if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert after[: len(positional)] == positional, name
        assert {each[0] for each in before} <= {each[0] for each in now[name]}, name
        required = [
            {each[0] for each in arguments if each[2] and not each[1].startswith("VAR")}
            for arguments in (before, now[name])
        ]
        assert required[1] <= required[0], name


@pytest.mark.parametrize("release", record.RELEASES)
def test_every_flag_and_choice_remains(release):
    before, now = recorded(release, "flags"), record.flags()
    assert [flag for flag, choices in before.items() if not set(choices) <= set(now[flag])] == []


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_papers_preset_gives_the_numbers_of_the_old_default(name):
    assert_as_released(examples()[name], "6cd0dcd", name)


@pytest.mark.parametrize("state", ["fresh", "used"])
@pytest.mark.parametrize(("release", "name"), EXAMPLES)
def test_its_pickles_open_whole(written_by, release, name, state):
    result = pickle.loads(pd.read_pickle(written_by(release) / state)[name])
    assert_as_released(result, release, name)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    for owner, _, attribute in (key.partition(": ") for key in recorded(release, "surface")):
        assert owner != name or hasattr(result, attribute)


@pytest.mark.parametrize(("release", "name"), FROZEN)
def test_its_frozen_files_open_whole(release, name, tmp_path):
    result = dc.load(FOLDER / release / record.file_of(name))
    assert_as_released(result, release, name)
    assert str(dc.load(result.save(tmp_path / "again"))) == str(result)


@pytest.mark.parametrize("release", ["ca8bae2", "b715299", "6cd0dcd"])
def test_whatever_it_saves_opens_whole(written_by, release):
    for name in recorded(release, "numbers"):
        if hasattr(examples()[name], "save"):
            result = dc.load(written_by(release) / record.file_of(name))
            assert_as_released(result, release, name)


def test_its_checkpoint_resumes_without_a_draw(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_run", None)
    path = shutil.copy(FOLDER / "90170e6" / "checkpoint.json", tmp_path)
    assert_as_released(dc.monte_carlo(**record.STUDY, checkpoint=path), "90170e6", "study")


@pytest.mark.parametrize("release", record.RELEASES)
@pytest.mark.parametrize("name", ["mg", "pooled"])
def test_its_pickles_refit_on_the_data(written_by, release, name):
    old = pickle.loads(pd.read_pickle(written_by(release) / "fresh")[name])
    assert_allclose(old.update(data=record.panel()).params, old.params, 1e-8)
    assert 'preset="paper"' in old.call
    new = old.update(data=record.panel(), preset="robust")
    assert "Preset | paper robust" in flat(dc.compare({"old": old, "new": new}))


@pytest.mark.parametrize("release", ["ca8bae2", "b715299", "6cd0dcd"])
def test_what_it_derived_from_a_fit_keeps_the_preset(written_by, release):
    old = dc.load(written_by(release) / "lincom.dcp")
    new = record.fit(record.IV, preset="robust").lincom("VLT - ILQ")
    assert "Preset | paper robust" in flat(dc.compare({"old": old, "new": new}))


def test_a_saved_file_refits_on_the_data():
    saved = dc.load(FOLDER / "ca8bae2" / "saved_version_1.dcp")
    again = saved.update(data=dc.datasets.simulated_panel())
    assert (saved.formula, saved.nobs) == (
        "r ~ L.r + VLT + market(CMKT) | instruments(VLT, VLM)",
        348,
    )
    assert_allclose(saved.entity_params, again.entity_params, 1e-8)
    groups = saved.mean_group("green"), again.mean_group("green")
    assert_allclose(groups[0].params, groups[1].params, 1e-8)
    assert_allclose(groups[0].std_errors.All, groups[1].std_errors.All, 1e-8)
    # The saved fit keeps its errors. A new one allows for how small these groups are.
    assert (groups[0].std_errors.green < groups[1].std_errors.green).all()


OLD_ARITHMETIC = """
import pickle, dcpanel as dc
res = dc.fit("r - CMKT ~ VLT", dc.datasets.simulated_panel(), entity="asset", time="week")
pickle.dump(res, open("old.pickle", "wb"))
res.save("old.dcp")
"""


def test_a_fit_whose_outcome_lost_its_arithmetic_opens_and_says_so(written_by):
    folder = written_by("ca8bae2")
    subprocess.run([sys.executable, "-c", OLD_ARITHMETIC], cwd=folder, check=True)
    data = dc.datasets.simulated_panel()
    for old in (dc.load(folder / "old.dcp"), pickle.loads((folder / "old.pickle").read_bytes())):
        assert_allclose(old.params, record.fit("r ~ VLT", data).params)
        assert flat(dc.load(old.save(folder / "again"))).count("are for r alone") == 1
        assert_allclose(old.update(data=data).params, record.fit("I(r - CMKT) ~ VLT", data).params)
