"""Codes and labels in Stata's files."""

import numpy as np
import pandas as pd
from helpers import ignoring_warnings

import dcpanel as dc


@ignoring_warnings
def test_ids_that_look_like_months_stay_ids(tmp_path):
    firms = pd.DataFrame({"firm": [200101, 200102, 200103] * 2, "year": np.repeat([2000, 2001], 3)})
    firms.to_stata(tmp_path / "firms.dta", write_index=False)
    assert dc.read_table(tmp_path / "firms.dta", text=["firm"]).firm.dtype.kind != "M"
    assert dc.read_table(tmp_path / "firms.dta").firm.dtype.kind != "M"


@ignoring_warnings
def test_one_repeated_stata_label_spares_the_other_columns(tmp_path):
    labels = {"region": {1: "N", 2: "S", 3: "W"}, "other": {1: "a", 2: "a", 3: "b"}}
    codes = pd.DataFrame({"region": [1, 2, 3], "other": [1, 2, 3]}, dtype="int8")
    codes.to_stata(tmp_path / "codes.dta", write_index=False, value_labels=labels)
    assert list(dc.read_table(tmp_path / "codes.dta").region) == ["N", "S", "W"]
