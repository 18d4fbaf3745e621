"""Programs and files from every release keep working. See README.md in this folder."""

import contextlib
import functools
import os
import pickle
import re
import shutil
import subprocess
import sys
import tokenize

import numpy as np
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

# Two-way errors are our own, and may improve.
NOT_PUBLISHED = ("robust", "combined", "shrunk", "entity table", "sensitivity", "event", "break")
NOT_PUBLISHED += ("pooled two-way", "two-way", "stage 2, joint", "one group", "table", "long run")
NOT_PUBLISHED += ("ols",)  # its classical errors have Student's p-values
PUBLISHED = [n for n in recorded("6cd0dcd", "numbers") if not n.startswith(NOT_PUBLISHED)]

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


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_papers_preset_gives_the_numbers_of_the_old_default(name):
    assert_as_released(examples()[name], "6cd0dcd", name)


@pytest.mark.parametrize("state", ["fresh", "used"])
@pytest.mark.parametrize(("release", "name"), EXAMPLES)
def test_its_pickles_open_whole(written_by, release, name, state):
    result = pickle.loads(pd.read_pickle(written_by(release) / state)[name])
    assert_as_released(result, release, name)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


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
    # The saved fit keeps its intervals. A new one allows for how small these groups are.
    assert np.isinf(groups[0].df.green).all() and np.isfinite(groups[1].df.green).all()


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


MOVED = """
import pickle, sys, pandas as pd
import dcpanel as dc
for pickled in pd.read_pickle(sys.argv[1]).values():
    print(str(pickle.loads(pickled)))
"""


def test_classes_may_move_and_be_renamed(written_by, tmp_path):
    """In a copy of the package, with other names for a folder and for some classes."""
    shutil.copytree(ROOT / "data", tmp_path / "data")
    for path in (ROOT / "dcpanel").rglob("*.py"):
        text, moved = _with_other_names(path), path.relative_to(ROOT).as_posix()
        target = tmp_path / re.sub(r"/(engine|inference)\b", r"/\g<1>2", moved)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text, "utf-8")
    old = pd.read_pickle(written_by("6cd0dcd") / "fresh")
    results = {name: old[name] for name in ("mg", "groups", "table", "shrunk")}
    results["new"] = pickle.dumps(pickle.loads(old["combined"]))
    pd.to_pickle(results, tmp_path / "results")
    command, environment = (
        [sys.executable, "-c", MOVED, "results"],
        {**os.environ, "PYTHONUTF8": "1"},
    )
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, encoding="utf-8")
    assert printed == "".join(f"{pickle.loads(each)}\n" for each in results.values())


def _with_other_names(path):
    """Text in quotes is left alone, since the formats are among it."""
    names = {"engine", "inference", "Design", "Exposures", "Problem", "Finding", "FitResults"}
    with tokenize.open(path) as file:
        tokens = [token[:2] for token in tokenize.generate_tokens(file.readline)]
    # `engine=` is an argument of pandas.
    following = [text for _, text in tokens[1:]] + [""]
    return tokenize.untokenize(
        (
            kind,
            f"{text}2"
            if kind == tokenize.NAME and text in names and (text, after) != ("engine", "=")
            else text,
        )
        for (kind, text), after in zip(tokens, following, strict=True)
    )
