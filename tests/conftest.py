import os
from pathlib import Path

import pandas as pd
import pytest
from helpers import PAPER_FORMULA, make_panel, quietly

import dcpanel as dc


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("DCPANEL_REFERENCE_DATA")
    if not folder:
        pytest.skip("set DCPANEL_REFERENCE_DATA to the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def crypto(reference):
    panel = pd.read_csv(reference / "crypto" / "weekly_panel.csv")
    with quietly():
        return dc.fit(PAPER_FORMULA, panel, entity="asset", time="week", preset="paper")


@pytest.fixture(scope="session")
def simulated():
    panel = dc.datasets.simulated_panel()
    return dc.fit(dc.datasets.SIMULATED_FORMULA, panel, entity="asset", time="week")


@pytest.fixture(scope="session")
def wide(simulated):
    return simulated.economy_wide(dc.datasets.simulated_proxies())


@pytest.fixture
def panel():
    return make_panel()
