import contextlib
import copyreg
import datetime
import decimal
import json
import pathlib
import pickle
import re
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import fit, plain
from released import record
from released.compare import examples, recorded

import dcpanel as dc
from dcpanel.storage import archive

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")


@pytest.fixture
def reloaded(tmp_path):
    def reload(result, keep=(), **options):
        return dc.load(result.save(tmp_path / "result.dcp", keep=keep), **options)

    return reload


def rewrite(path, change):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    members["result.json"] = change(members["result.json"].decode())
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            new.writestr(name, content)


@pytest.mark.parametrize("name", recorded("6cd0dcd", "numbers"))
def test_everything_works_after_loading_and_unpickling(reloaded, name):
    original = examples()[name]
    copies = [pickle.loads(pickled := pickle.dumps(original))]
    if hasattr(original, "save"):
        copies.append(reloaded(original, ["green"] if hasattr(original, "entity_params") else ()))
        assert copies[1].to_latex() == original.to_latex()
    assert b"dcpanel." not in pickled
    assert {(type(each), str(each)) for each in copies} == {(type(original), str(original))}
    probes = record.PROBES.keys() - {"bootstrap", "economy_wide", "zero_test"}
    probes -= {"long_run"} if hasattr(original, "differences") else set()  # that needs the fit
    expected = record.observe(original, probes)
    for probe, found in record.observe(copies[-1], expected).items():
        np.testing.assert_allclose(found, expected.pop(probe), 1e-9, 1e-12, err_msg=probe)
    assert not expected


@pytest.mark.parametrize(
    "label",
    [
        lambda d: d.assign(id=d.id.map("firm {}".format).astype("string[pyarrow]")),
        lambda d: d.assign(id=pd.Categorical(d.id.map("f{}".format)), g=d.g.astype("Int8")),
        lambda d: d.assign(
            id=d.id.map(lambda k: ("a", k)), g=d.g.astype("boolean").mask(d.id == 1)
        ),
        lambda d: d.assign(id=d.id.map(decimal.Decimal), g=pd.cut(d.id, 2)),
        lambda d: d.assign(t=pd.period_range("2000Q1", periods=41, freq="Q-MAR")[d.t]),
        lambda d: d.assign(t=pd.date_range("2020-03-01", periods=41, tz="Europe/Rome")[d.t]),
        lambda d: d.assign(t=pd.date_range("2020-03-01", periods=41, tz="+05:30")[d.t]),
        lambda d: d.assign(t=pd.date_range("2020-03-01", periods=41).date[d.t]),
        lambda d: d.assign(t=d.t / 4, g=d.g.map(lambda k: datetime.timedelta(k))),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_labels_of_every_type_survive(panel, reloaded, label):
    data = label(panel)
    res = fit("y ~ L.x + C(kind)", data)
    again = reloaded(res, "g")
    assert list(again.resids.items()) == list(res.resids.items())
    pd.testing.assert_series_equal(again.predict(data), res.predict(data))
    assert str(again.mean_group("g")) == str(res.mean_group("g"))


def test_constants_are_saved_and_functions_are_looked_for_again(panel, reloaded):
    def halve(values):
        return values / 2

    cut = 0.5
    res = dc.fit("y ~ halve(x) + I(w > cut) + bs(z, df=4)", panel, entity="id", time="t")
    cut += 1  # the saved result must keep the value that it was fitted with
    again = reloaded(res, trusted=True)
    pd.testing.assert_series_equal(again.predict(panel), res.predict(panel))
    with pytest.raises(dc.DcpanelError, match="no function 'halve'"):
        (lambda: again.predict(panel))()  # a scope in which `halve` is not defined


def test_the_file_is_plain_and_names_no_class(simulated, wide, tmp_path):
    for result in (simulated, wide):
        with zipfile.ZipFile(result.save(tmp_path / "a")) as file:
            text = file.read("result.json").decode()
            arrays = [np.load(file.open(name)) for name in file.namelist() if name.endswith(".npy")]
        assert json.loads(text)["version"] == 4
        assert arrays
        assert json.loads(text)["result"]["type"] in ("fit", "stage_2")
        assert not re.search(r"dcpanel\.|pandas|pyarrow|Results|Problem|Design|Exposures", text)


def test_bad_files_are_refused(simulated, tmp_path):
    path = tmp_path / "a.dcp"
    whole = simulated.save(path).read_bytes()
    pd.DataFrame({"a": [1]}).to_excel(tmp_path / "b.xlsx")
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content, message in [
        (whole[: len(whole) // 2], "cut short"),
        (flipped, "damaged"),
        (b"", "not a dcpanel result"),
        ((tmp_path / "b.xlsx").read_bytes(), "not a dcpanel result"),
        (pickle.dumps(simulated), "looks like a pickle"),
    ]:
        path.write_bytes(content)
        with pytest.raises(dc.DcpanelError, match=message):
            dc.load(path)
    with pytest.raises(dc.DcpanelError, match="no file"):
        dc.load(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 4', '"version": 5', "later dcpanel"),
        ('"type": "fit"', '"type": "os.system"', "damaged"),
        ('"$index"', '"$eval"', "damaged"),
        ('"y ~ log(abs(x))"', '"y ~ exit(x)"', "damaged"),
    ],
)
def test_an_altered_file_is_refused(panel, tmp_path, old, new, message):
    path = fit("y ~ log(abs(x))", panel).save(tmp_path / "a")
    rewrite(path, lambda text: text.replace(old, new))
    with pytest.raises(dc.DcpanelError, match=message):
        dc.load(path)


def test_a_failed_save_leaves_the_old_file(simulated, tmp_path, monkeypatch):
    path = tmp_path / "a"
    old = simulated.mean_group().save(path).read_bytes()
    monkeypatch.setattr(archive.np.lib.format, "write_array", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        simulated.save(path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("a", old)]


def test_a_later_pickle_is_refused(simulated):
    restore, (version, data) = copyreg.dispatch_table[type(simulated)](simulated)
    with pytest.raises(dc.DcpanelError, match="later dcpanel"):
        restore(version + 1, data)


def test_a_pickle_is_a_faithful_copy(panel):
    res = fit("y ~ x", panel, subset=panel.id > 0)
    res.label = "mine"
    again = pickle.loads(pickle.dumps(res))
    assert (again.label, again.call) == ("mine", res.call)
    assert str(again.mean_group("g")) == str(res.mean_group("g"))
    assert again.update(data=panel[panel.t < 30]).n_entities == 11


def test_no_flipped_bit_loads_as_another_result(panel, tmp_path):
    res = fit("y ~ x", panel).lincom("x")
    path = res.save(tmp_path / "a.dcp")
    whole = path.read_bytes()
    rng = np.random.default_rng(0)
    for place in rng.choice(len(whole), 300, replace=False):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        with contextlib.suppress(dc.DcpanelError):
            assert dc.load(path).tidy().equals(res.tidy())


@pytest.mark.parametrize(("offset", "bit"), [(-2, 2), (52, 2), (55, 4)])
def test_a_flipped_bit_in_an_arrays_header_is_refused(tmp_path, offset, bit):
    """In the header's length, and in the shape. numpy then stops before the member's end."""
    path = fit("y ~ x + w", plain()).save(tmp_path / "a.dcp")
    raw = bytearray(path.read_bytes())
    raw[raw.index(b"{'descr': '<f8', 'fortran_order': False, 'shape': (30, 60), }") + offset] ^= bit
    path.write_bytes(raw)
    with pytest.raises(dc.DcpanelError, match="damaged"):
        dc.load(path)


def test_a_sound_file_that_does_not_fit_is_not_called_damaged(simulated, tmp_path, monkeypatch):
    path = simulated.save(tmp_path / "a.dcp")
    monkeypatch.setattr(archive.np.lib.format, "read_array", mock.Mock(side_effect=MemoryError))
    with pytest.raises(dc.DcpanelError, match="not enough free memory"):
        dc.load(path)


def test_a_column_that_the_model_does_not_use_does_not_stop_saving(panel, reloaded):
    panel["rule"] = panel.id.map({i: lambda: None for i in range(12)})
    panel[pathlib.Path("odd name")] = panel.x
    res = fit("y ~ x", panel)
    assert reloaded(res).params.equals(res.params)
    with pytest.warns(dc.DcpanelWarning, match="Stored without rule,"):
        assert pickle.loads(pickle.dumps(res)).params.equals(res.params)


def test_a_pickle_from_a_later_format_is_refused():
    with pytest.raises(dc.DcpanelError, match="later dcpanel"):
        dc._unpickle(99, {})
