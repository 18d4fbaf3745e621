"""CD and CIPS on variables."""

import numpy as np
import pytest
from helpers import (
    dynamic,
)

import dcpanel as dc
from dcpanel.engine import unit_root


@pytest.mark.parametrize(("rho", "low", "high"), [(1.0, 0.015, 0.1), (0.7, 0.9, 1.0)])
def test_cips_size_and_power(rho, low, high):
    rejected = []
    for seed in range(150 if rho == 1 else 20):
        data = dynamic(np.random.default_rng(seed), 15, 40, rho, loading=1.0, effects=0.0)
        rejected.append(dc.cips_test(data, "y", entity="id", time="t").pval < 0.05)
    assert low <= np.mean(rejected) <= high


@pytest.mark.parametrize(("trends", "critical"), [(0, -1.54), (1, -2.11), (2, -2.60)])
def test_the_null_of_cips_has_pesarans_critical_values(trends, critical):
    """Table II of Pesaran (2007), at 5% for N = T = 50, where plm's p-value is 0.05."""
    assert np.quantile(unit_root.null_distribution(50, 50, 0, trends), 0.05) == pytest.approx(
        critical, abs=0.04
    )


def test_tests_take_terms_and_list_short_entities(panel):
    keys = {"entity": "id", "time": "t"}
    changes = panel.assign(d=panel.groupby("id").y.diff())
    assert dc.cd_test(panel, "D.y", **keys).stat == dc.cd_test(changes, "d", **keys).stat
    with pytest.warns(dc.DcpanelWarning, match="Left out 1 entity.*: 0"):
        dc.cips_test(panel[(panel.id > 0) | (panel.t < 8)], "y", **keys)
    with pytest.raises(dc.DcpanelError, match="one numeric variable"):
        dc.cd_test(panel, "x + y", **keys)
