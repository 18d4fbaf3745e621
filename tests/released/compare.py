"""Set a result beside the numbers that a release gave for it."""

import functools
import json

from helpers import ROOT, quietly
from numpy.testing import assert_allclose
from released import record

FOLDER = ROOT / "tests" / "released"

NONE = slice(0)

# The values that still stand, where a release had some wrong. docs/upgrading.md says why.
# A stored result keeps its estimates, so only what it computes on request can change.
RECOMPUTED = {
    # In a resample with few distinct periods, rounding errors picked MTB's last proxy.
    ("90170e6", "stage 2"): {"bootstrap": NONE},
    ("ca8bae2", "stage 2"): {"bootstrap": NONE},
}
CORRECTED = {
    **RECOMPUTED,
    # The pooled intercept's standard error; published/test_other_software.py has Stata's.
    ("90170e6", "pooled"): {
        "std_errors": slice(-1),
        "tidy": slice(-3),
        "predict_std_errors": NONE,
    },
    # Two-way errors after Fuller's estimator, where one entity's scores could set them.
    ("ca8bae2", "robust"): dict.fromkeys(["std_errors", "mean_group", "tidy", "long_run"], NONE),
    ("ca8bae2", "robust means"): dict.fromkeys(["std_errors", "differences", "tidy"], NONE),
    # The jackknife overshot in dynamic CCE, which moves everything but the sample.
    ("ca8bae2", "jackknife"): dict.fromkeys(record.PROBES.keys() - {"sizes", "slope_test"}, NONE),
}

# Since 0.4.0, in any release's examples of these names.
_OWN_ERRORS = ["entity_std_errors", "predict_std_errors", "stability"]
WIDENED = {
    # Each entity's own two-way errors allow for the factors, and a small group's for its size.
    "robust": [*_OWN_ERRORS, "mean_group"],
    "robust with gaps": [*_OWN_ERRORS, "mean_group"],
    "robust stage 2": ["entity_std_errors", "mean_group"],
    "combined": ["entity_std_errors", "mean_group"],
    "two-way with gaps": _OWN_ERRORS,
    "stage 2, joint": ["entity_std_errors"],
    "robust entity": ["std_errors", "tidy"],
    "entity table": ["tidy"],
    "robust ccep": ["mean_group"],
    "robust means": ["std_errors", "differences", "tidy", "failed checks"],
    # The interval of a group of six is a third too short, which now fails a check.
    "groups": ["failed checks"],
}


@functools.cache
def recorded(release, kind):
    return json.loads((FOLDER / release / f"{kind}.json").read_text())


@functools.cache
def examples():
    """The examples of every release, from today's code."""
    with quietly():
        return record.RELEASES["6cd0dcd"][0]()


def assert_as_released(result, release, name, corrected=CORRECTED):
    numbers = recorded(release, "numbers")[name]
    with quietly():
        found = record.observe(result, numbers)
    # CDw depended on the entities' labels, and is computed on request.
    changed = ["weighted cd", *(WIDENED.get(name, []) if corrected is CORRECTED else [])]
    changed = [] if release == "6cd0dcd" else changed
    for probe, expected in numbers.items():
        if probe in changed:
            continue
        same = corrected.get((release, name), {}).get(probe, slice(None))
        assert_allclose(found[probe][same], expected[same], rtol=1e-6, atol=1e-12, err_msg=probe)
