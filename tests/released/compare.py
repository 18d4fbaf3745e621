"""Set a result beside the numbers that a release gave for it."""

import functools
import json

from helpers import ROOT, quietly
from numpy.testing import assert_allclose
from released import record

FOLDER = ROOT / "tests" / "released"

# These are computed on request, by methods that a later release may improve.
NOT_HELD = {"bootstrap", "weighted cd", "failed checks"}
WITH_TWO_WAY = {"mean_group", "differences", "cd_test"}


@functools.cache
def recorded(release, kind):
    return json.loads((FOLDER / release / f"{kind}.json").read_text())


@functools.cache
def examples():
    """The examples of every release, from today's code."""
    with quietly():
        return record.RELEASES["6cd0dcd"]()


def assert_as_released(result, release, name):
    numbers = recorded(release, "numbers")[name]
    with quietly():
        found = record.observe(result, numbers.keys() - NOT_HELD)
    # Groups are averaged on request, and two-way errors for them by today's method.
    is_two_way = getattr(getattr(result, "_exposures", None), "two_way", False)
    for probe in numbers.keys() - NOT_HELD - (WITH_TWO_WAY if is_two_way else set()):
        assert_allclose(found[probe], numbers[probe], rtol=1e-6, atol=1e-12, err_msg=probe)
