"""Pooled Mean Group."""

import numpy as np
import pytest
from helpers import (
    ECM,
    dynamic,
    fit,
)

import dcpanel as dc
from dcpanel.engine import pooled_mean_group


def test_pmg_says_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(pooled_mean_group, "_MOST_STEPS", 1)
    with pytest.raises(dc.DcpanelError, match="did not converge"):
        fit(ECM, dynamic(np.random.default_rng(0), 10, 40, walk=True), estimator="pmg")
