"""A subset chooses among duplicate rows outside a model, as it does in a fit."""

import numpy as np
import pandas as pd
import pytest

import dcpanel as dc
from dcpanel.errors import DataError

KEYS = {"entity": "firm", "time": "year"}
CALLS = {
    "cd_test": lambda data, **given: dc.cd_test(data, "y", **given).stat,
    "cips_test": lambda data, **given: dc.cips_test(data, "y", **given).stat,
    "cointegration_test": lambda data, **given: dc.cointegration_test("y ~ x", data, **given).stat,
    "granger_test": lambda data, **given: dc.granger_test("y ~ x", data, **given).stat,
    "describe_panel": lambda data, **given: dc.describe_panel(data, ["D.y"], **given).to_numpy(),
}


def statements(kind, seed):
    index = pd.MultiIndex.from_product([range(12), range(1980, 2020)], names=["firm", "year"])
    values = np.random.default_rng(seed).normal(size=(len(index), 2))
    return pd.DataFrame(values, index, ["y", "x"]).reset_index().assign(kind=kind)


@pytest.fixture
def both():
    rows = pd.concat([statements("FS", 1), statements("INDL", 2)], ignore_index=True)
    return rows.sample(frac=1, random_state=0)


@pytest.mark.filterwarnings("ignore:The data have duplicate rows")
@pytest.mark.parametrize("name", CALLS)
def test_the_result_is_that_of_the_chosen_rows_alone(both, name):
    chosen = CALLS[name](both, subset="kind == 'INDL'", **KEYS)
    np.testing.assert_allclose(chosen, CALLS[name](statements("INDL", 2), **KEYS), rtol=1e-10)


@pytest.mark.parametrize("name", CALLS)
def test_without_a_subset_the_error_names_it(both, name):
    with pytest.raises(DataError, match="use it in subset="):
        CALLS[name](both, **KEYS)


@pytest.mark.parametrize("name", ["cd_test", "cips_test", "describe_panel"])
def test_a_result_without_notes_warns_that_rows_were_set_aside(both, name):
    with pytest.warns(dc.DcpanelWarning, match="set aside first") as caught:
        CALLS[name](both, subset="kind == 'INDL'", **KEYS)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", CALLS)
def test_a_subset_of_rows_without_duplicates_gives_no_warning(name, recwarn):
    CALLS[name](statements("INDL", 2), subset="year > 1984", **KEYS)
    assert not recwarn.list


def test_the_table_of_variables_says_that_rows_were_set_aside(both):
    table = dc.variable_tests(both, ["y"], subset="kind == 'INDL'", **KEYS)
    assert "set aside first" in " ".join(str(table).split())
