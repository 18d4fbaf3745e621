"""With pooled slopes, the first-stage F must reach 10."""

import numpy as np
import pytest
from helpers import fit, ignoring_warnings, long


def with_first_stage_f(statistic, entities=20, periods=30):
    """The first stage's errors are made orthogonal to its two instruments, which fixes its F."""
    series = np.random.default_rng(0).normal(size=(4, entities, periods))
    series -= series.mean(axis=2, keepdims=True)
    a, b, v, e = np.linalg.qr(series.reshape(4, -1).T)[0].T.reshape(series.shape)
    freedom = entities * periods - entities - 2
    x = np.sqrt(statistic / freedom) * (a + b) + v
    return long(y=x + v + e, x=x, a=a, b=b)


@ignoring_warnings
@pytest.mark.parametrize(
    ("statistic", "status"), [(5, "failed"), (9.9, "failed"), (10.1, "passed")]
)
def test_the_limit_is_ten(statistic, status):
    data = with_first_stage_f(statistic)
    res = fit("y ~ x | instruments(a, b, factors=0)", data, estimator="pooled", first_stage=True)
    row = res.check().tidy().set_index("check").loc["identification"]
    assert f"F of x is {statistic:.1f}" in row.finding
    assert row.status == status
