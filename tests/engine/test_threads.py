"""Work on several threads stops when it is abandoned, and leaves BLAS as it found it."""

import io
import sys
import threading
import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dcpanel.engine import parallel
from dcpanel.support import progress
from dcpanel.support.progress import Progress


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(parallel, "_threads", lambda: 2)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_overlapping_fits_leave_blas_as_it_was():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first, second = parallel.one_blas_thread(), parallel.one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() <= {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_an_interruption_stops_the_pieces_that_still_run(two_threads, error):
    started, steps = threading.Event(), []

    def work(piece):
        if piece == 0:
            started.wait()
            raise error
        for step in Progress().over(range(5000), "steps"):
            started.set()
            steps.append(step)
            time.sleep(0.001)

    with pytest.raises(error):
        parallel.for_each(work, [0, 1], Progress(), "pieces")
    assert 0 < len(steps) < 5000


def test_one_bar_serves_all_threads_and_shows_before_a_piece_ends(two_threads, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_TICK", 0.01)

    def work(piece):
        for _ in Progress(patience=0).over(range(2000), "inner"):
            if "outer" in terminal.getvalue():
                return piece
            time.sleep(0.005)
        return None

    assert parallel.for_each(work, [1, 2], Progress(patience=0.05), "outer") == [1, 2]
    assert "inner" not in terminal.getvalue()
