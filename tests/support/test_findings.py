import pytest
from helpers import fit

import dcpanel as dc


def test_a_finding_keeps_its_fact_apart_from_its_remedy(panel):
    with pytest.warns(dc.DcpanelWarning, match=r"too few periods: 0\. See \.excluded"):
        res = fit("y ~ x", panel[(panel.id > 0) | (panel.t < 3)])
    assert {type(note) for note in res.notes} == {str}
    res.notes.append("My own note.")
    exported = res.to_markdown().splitlines()
    assert {"Left out 1 entity with too few periods: 0.", "My own note."} <= set(exported)
