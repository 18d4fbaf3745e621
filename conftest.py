"""Docstring examples run with `dc` imported, as in the README."""

import gc

import pytest

import dcpanel


@pytest.fixture(autouse=True)
def _import_dc(doctest_namespace):
    doctest_namespace["dc"] = dcpanel


def pytest_collection_finish():
    """Each collection of garbage would otherwise walk through thousands of collected tests."""
    gc.freeze()
