"""Another package's coefficient shares a row with ours only if it is the same quantity."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import fit, flat
from linearmodels import PanelOLS, RandomEffects

import dcpanel as dc


def rows(ours, theirs):
    table = dc.compare({"ours": ours, "theirs": theirs}).tidy().dropna(subset="estimate")
    return table.groupby("term").estimate.agg(["count", np.ptp])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("log(p) + I(x**2)", "np.log(p) + I(x ** 2)"),
        ("kind * x", "x * C(kind)"),
        ('C(kind, contr.treatment("c"))', 'C(kind, Treatment("c"))'),
        ("`a b` + high", 'Q("a b") + high'),
    ],
)
def test_other_spellings_share_their_rows(panel, ours, theirs):
    data = panel.assign(p=np.exp(panel.x), high=panel.w > 0, **{"a b": panel.z})
    found = rows(fit(f"y ~ {ours}", data, estimator="ols"), smf.ols(f"y ~ {theirs}", data).fit())
    assert (found["count"] == 2).all()
    assert found.ptp.max() < 1e-9


def test_other_base_levels_do_not(panel):
    ours = fit("y ~ x * C(kind)", panel, estimator="ols", subset="kind != 'a'")
    indexed = panel.set_index(["id", "t"])
    for theirs in (
        smf.ols("y ~ x * C(kind)", panel),
        RandomEffects.from_formula("y ~ 1 + x * C(kind)", indexed),
    ):
        assert (rows(ours, theirs.fit())["count"] == 1).all()


def test_dummies_from_our_own_frame_share_their_rows(panel):
    ours = fit("y ~ x * C(kind)", panel, estimator="fe")
    frame = ours.model_frame().assign(const=1)
    found = rows(ours, PanelOLS(frame.pop("y"), frame, entity_effects=True).fit())
    assert (found["count"] == 2).all()


def test_absorbed_effects_are_named(panel):
    data = panel.set_index(["id", "t"])
    theirs = PanelOLS(data.y, data[["x"]], other_effects=data.g, time_effects=True).fit()
    assert "Effects: time, other" in flat(dc.compare({"theirs": theirs}))
