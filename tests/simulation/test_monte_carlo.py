import json
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics

import dcpanel as dc
from dcpanel.simulation import runner
from dcpanel.simulation.designs import selection_design
from dcpanel.simulation.runner import Checkpoint
from dcpanel.simulation.studies import selection_scores

SMALL = {"draws": 12, "grid": {"r": 2, "phi": 1, "T": 25, "n": [25, 50]}}


@pytest.mark.parametrize("chosen", [[0, 1, 2], [0, 5, 9, 2], [7], []])
def test_scores_equal_scikit_learns(chosen):
    truth, picked = np.arange(10) < 3, np.isin(np.arange(10), chosen)
    scores = selection_scores(chosen, 3, 10)
    assert scores["MCC"] == pytest.approx(metrics.matthews_corrcoef(truth, picked))
    expected = metrics.precision_recall_fscore_support(
        truth, picked, average="binary", zero_division=0
    )
    assert_allclose([scores["TDR"], scores["TPR"], scores["F1"]], expected[:3])
    assert scores["FPR"] == picked[3:].mean()


def test_the_design_has_the_papers_moments():
    resids, candidates = selection_design(np.random.default_rng(0), 2000, 4, 2, phi=1)
    assert_allclose(np.corrcoef(candidates)[0], [1, 0, 0.5**0.5, 0, 0, 0], atol=0.08)
    assert_allclose([pd.Series(series).autocorr() for series in candidates], 0.5, atol=0.06)
    loadings = np.linalg.lstsq(candidates[:2].T, resids.T, rcond=None)[0]
    assert_allclose(loadings.mean(axis=1), 1, atol=0.08)
    assert_allclose(np.cov(loadings), [[1, 0.5], [0.5, 1]], atol=0.1)


def test_results_depend_on_the_seed_and_not_on_the_workers():
    from dask.distributed import Client

    def both(**options):
        stage1 = dc.monte_carlo("stage1", draws=2, grid={"loading": 1, "N": 20, "T": 60}, **options)
        return pd.concat([dc.monte_carlo(**SMALL, **options).tidy(), stage1.tidy()])

    expected = both(n_jobs=1)
    pd.testing.assert_frame_equal(both(n_jobs=2), expected, check_exact=True)
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**cluster), joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(both(), expected, check_exact=True)
    assert not both(seed=1).equals(expected)


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    path = tmp_path / "run.json"
    real = runner._run
    calls = []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return real(*arguments)

    expected = dc.monte_carlo(**SMALL).tidy()
    monkeypatch.setattr(runner, "_run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        dc.monte_carlo(**SMALL, checkpoint=path)
    assert len(json.loads(path.read_text())["cells"]) == 2
    pd.testing.assert_frame_equal(dc.monte_carlo(**SMALL, checkpoint=path).tidy(), expected)
    assert len(calls) == 6 + 4  # the two unfinished cells have two batches of draws each
    assert not dc.monte_carlo(**SMALL, seed=1, checkpoint=path).tidy().equals(expected)


@pytest.mark.parametrize(
    "content", ["my notes", "[]", '{"format": "dcpanel-montecarlo", "version": 9, "cells": {}}']
)
def test_a_file_that_is_not_our_checkpoint_is_left_alone(tmp_path, content):
    path = tmp_path / "run.json"
    path.write_text(content)
    with pytest.raises(dc.DcpanelError, match="another file"):
        dc.monte_carlo(**SMALL, checkpoint=path)
    assert path.read_text() == content


def test_the_summary_ranks_the_methods():
    study = dc.monte_carlo(**SMALL)
    summary = study.mcc_summary().loc[2]
    cells = study.tidy()
    assert list(summary["rank"]) == [2, 1]
    assert summary["median"]["mtb"] == pytest.approx(cells.MCC[cells.method == "mtb"].median())
    assert summary["min"]["joint"] > 0.98


@pytest.mark.parametrize("design", ["unrelated", "noisy"])
def test_the_other_designs_tell_the_selectors_apart(design):
    grid = {"r": 2, "T": 36}
    if design == "unrelated":
        grid["rho"] = 0.5
    cells = dc.monte_carlo(design, draws=40, grid=grid).tidy().set_index("method")
    assert cells.FPR["joint"] < cells.FPR["mtb"] / 5


@pytest.mark.parametrize(
    "options",
    [
        {"design": "x"},
        {"draws": 0},
        {"methods": "ols"},
        {"grid": {"Q": 1}},
        {"grid": {"T": 2}},
        {"n_jobs": 0},
    ],
)
def test_bad_options(options):
    with pytest.raises(dc.DcpanelError):
        dc.monte_carlo(**options)


def test_runs_that_share_a_checkpoint_keep_each_others_cells(tmp_path):
    def run(store, name):
        for k in range(15):
            store.put({name: k}, k)

    path = tmp_path / "run.json"
    threads = [threading.Thread(target=run, args=(Checkpoint(path), name)) for name in "abc"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(json.loads(path.read_text())["cells"]) == 45
    assert list(tmp_path.iterdir()) == [path]
