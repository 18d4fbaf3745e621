"""Docstring examples run with `dc` imported, as in the README."""

import pytest

import dcpanel


@pytest.fixture(autouse=True)
def _import_dc(doctest_namespace):
    doctest_namespace["dc"] = dcpanel
