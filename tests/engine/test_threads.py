"""Fits leave BLAS and its limits to the user."""

import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
from helpers import fit, ignoring_warnings, make_panel
from threadpoolctl import threadpool_info, threadpool_limits

import dcpanel as dc

pytestmark = ignoring_warnings


def blas_threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def large_fit(_=None):
    return str(fit("y ~ x | instruments(z, lags=1)", make_panel(120, 120)))


def test_a_fit_starts_no_thread(monkeypatch):
    started = []
    monkeypatch.setattr(dc.engine.blocks, "_BLOCK_CELLS", 4000)
    monkeypatch.setattr(threading.Thread, "start", started.append)
    assert large_fit()
    assert started == []


def test_work_in_the_users_threads_leaves_the_limits_in_force():
    large_fit()  # which loads every BLAS
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with ThreadPoolExecutor(2) as pool, joblib.parallel_config(backend="threading"):
            list(pool.map(large_fit, range(2)))
            dc.monte_carlo(
                draws=60, n_jobs=3, methods="mtb", grid={"n": 25, "T": 25, "r": 2, "phi": 1}
            )
        assert blas_threads() == before
    with ThreadPoolExecutor(1) as pool:
        pool.submit(large_fit).result()
        with threadpool_limits(1):
            assert set(blas_threads()) <= {1}
