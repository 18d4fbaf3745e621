"""A saved file holds what the model used, and runs nothing that is not harmless."""

import pickle
import types
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, fit, ignoring_warnings, make_panel

import dcpanel as dc

pytestmark = ignoring_warnings

SECRET = 123456.789


@pytest.fixture
def data():
    data = make_panel()
    data["id"] = data.id.map("e{:02}".format)
    return data.assign(passport="PASSPORT-" + data.id, diary=data.t)


@pytest.fixture
def saved(tmp_path):
    return lambda result, **options: result.save(tmp_path / "result.dcp", **options)


def stage_2(res):
    proxies = pd.DataFrame({"p": np.cos(np.arange(41.0))}, pd.RangeIndex(41, name="t"))
    return res.economy_wide(proxies, method="fixed")


DERIVED = {
    "fit": lambda res: res,
    "groups": lambda res: res.mean_group("g"),
    "shrunk": lambda res: res.shrink(),
    "one entity": lambda res: res.entity("e01"),
    "long run": lambda res: res.long_run(by_entity=True),
    "stage 2": stage_2,
    "shrunk stage 2": lambda res: stage_2(res).shrink(),
    "backtest": lambda res: res.backtest(30, 10),
    "rolling": lambda res: res.rolling(30, 10),
    "sensitivity": lambda res: res.sensitivity(estimator="fe"),
    "break": lambda res: res.break_test(at=20),
}


@pytest.mark.parametrize("ordered", [None, False, True])
@pytest.mark.parametrize("kind", DERIVED)
def test_it_holds_no_unused_column_and_no_row_that_was_left_out(data, saved, kind, ordered):
    data = data.replace({"id": {"e00": "WITHDREW"}})
    if ordered is not None:
        data["id"] = pd.Categorical(data.id, ordered=ordered)
    data.loc[data.t == 1, ["y", "w"]] = SECRET
    res = fit("y ~ L.x + w", data, subset=(data.id != "WITHDREW") & (data.t > 1))
    content = saved(DERIVED[kind](res)).read_bytes()
    for private in (b"PASSPORT", b"passport", b"diary", b"WITHDREW", np.float64(SECRET).tobytes()):
        assert private not in content


@pytest.mark.parametrize("ordered", [False, True])
def test_a_category_names_only_the_levels_of_the_sample(data, saved, ordered):
    data["site"] = pd.Categorical(data.kind.mask(data.id == "e00", "WITHDREW"), ordered=ordered)
    res = fit("y ~ x + site", data, subset=data.id != "e00")
    assert b"WITHDREW" not in saved(res).read_bytes()
    assert dc.load(saved(res)).predict(data).equals(res.predict(data))


def test_one_entity_holds_no_other(data, saved):
    data.loc[data.id == "e03", "y"] += SECRET
    one = fit("y ~ x | instruments(z, lags=1)", data.drop(index=45)).entity("e01")
    content = saved(one).read_bytes()
    assert b"e03" not in content
    assert data.y[data.id == "e03"].iloc[5].tobytes() not in content
    assert np.allclose(dc.load(saved(one)).to_linearmodels().params, one.to_linearmodels().params)


def test_a_mask_still_serves_a_refit(data, saved):
    res = fit("y ~ x", data, subset=data.id != "e00")
    loaded = dc.load(saved(res))
    for rows in (data, data[data.id != "e00"]):
        assert loaded.update(data=rows).params.equals(res.params)
    with pytest.raises(dc.DcpanelError, match="Give subset= again"):
        loaded.update(data=pd.concat([data, data[:9].assign(id="new")]))


def test_a_column_is_kept_on_request_or_else_the_error_says_how(data, saved):
    res = fit("y ~ x", data)
    assert str(dc.load(saved(res, keep=["g"])).mean_group("g")) == str(res.mean_group("g"))
    loaded = dc.load(saved(res))
    for ask in (lambda: loaded.mean_group("g"), lambda: loaded.shrink("I(2 * g)")):
        with pytest.raises(dc.DcpanelError, match=r"keep=\['g'\]"):
            ask()
    assert loaded.mean_group(data.groupby("id").g.first()).params.equals(res.mean_group("g").params)
    for result, name in ((res, "gg"), (res, "diary"), (res.lincom("x"), "g")):
        with pytest.raises(dc.DcpanelError, match=r"no column|changes within|Remove keep"):
            saved(result, keep=name)


def test_a_failed_check_survives_the_loss_of_the_column_behind_it(saved):
    from stress_designs import sectors

    res = sectors(np.random.default_rng(0), n=60, t=60).fit()
    assert "sector" in str(res)
    assert str(dc.load(saved(res))) == str(res)


@pytest.mark.parametrize(
    "part", ["s['cut']", "s['more'][0]", "s[key]", "config.cut", "table.loc['a', 'cut']"]
)
def test_it_holds_only_the_used_part_of_a_constant(data, saved, part):
    s, key = {"cut": 0.5, "more": [0.5, "PRIVATE"], "remark": "PRIVATE"}, "cut"  # noqa: F841
    config = types.SimpleNamespace(cut=0.5, password="PRIVATE")  # noqa: F841
    table = pd.DataFrame({"cut": [0.5], "owner": "PRIVATE"}, ["a"])  # noqa: F841
    res = dc.fit(f"y ~ I(x > {part})", data, **KEYS)
    assert b"PRIVATE" not in saved(res).read_bytes()
    loaded = dc.load(saved(dc.load(saved(res))))
    assert loaded.predict(data).equals(res.predict(data))
    assert loaded.update(data=data).params.equals(res.params)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("D.y ~ L(1/2).log(abs(x)) + np.sqrt(w**2) + market(m) | instruments(z, w, lags=2)", {}),
        ("100 * y ~ scale(x) + poly(w, 2) + bs(z, df=4) + winsorize(`a b`, 0.05)", {}),
        ("y ~ x * C(kind, contr.treatment('b')) + np.where(w > np.pi / 4, 1, 0)", {}),
        ("y ~ C(kind, contr.sum) + I((x > 0) & (w < 0)) + I(kind.isin(['a']) * x) + a.b", {}),
        ("y ~ x", {"subset": "t >= 3 and kind in ['a', 'b'] and `a b`.between(-9, 9)"}),
        (
            "y ~ x",
            {"estimator": "cce", "cce_averages": "log(abs(z))", "cce_lags": {"log(abs(z))": 1}},
        ),
    ],
)
def test_ordinary_text_needs_no_trust(data, saved, formula, options):
    data = data.assign(**{"a b": data.w**3, "a.b": data.z})
    res = fit(formula, data, **options)
    loaded = dc.load(saved(res))
    assert loaded.predict(data).equals(res.predict(data))
    assert loaded.update(data=data).params.equals(res.params)


USES = {
    "predict": lambda res, data: res.predict(data),
    "errors": lambda res, data: res.predict_std_errors(data),
    "shrunk": lambda res, data: res.shrink().predict(data),
    "pickled": lambda res, data: pickle.loads(pickle.dumps(res)).predict(data),
    "update": lambda res, data: res.update("scale(.) ~ .", data=data),
    "rolling": lambda res, data: res.rolling(30, 10, data=data),
    "sensitivity": lambda res, data: res.sensitivity(estimator="fe", data=data),
    "backtest": lambda res, data: res.backtest(30, 10, data=data),
}


@pytest.mark.parametrize("use", USES)
def test_no_use_of_a_loaded_result_runs_its_python(data, saved, tmp_path, use):
    marker = tmp_path / "marker"
    path = saved(fit(f"y ~ L.I(x + 0 * (np.savetxt('{marker.as_posix()}', [1]) is None))", data))
    marker.unlink()
    with pytest.raises(dc.DcpanelError, match=r"np\.savetxt.*trusted=True"):
        USES[use](dc.load(path), data)
    assert not marker.exists()
    USES[use](dc.load(path, trusted=True), data)
    assert marker.exists()


@pytest.mark.parametrize(
    "code",
    [
        "x.pipe(abs)",
        "x.apply('abs')",
        "x.map(abs)",
        "x.__abs__()",
        "x * (lambda: 2)()",
        "np.vectorize(abs)(x)",
        "x * len(__import__('os').sep)",
        "x * np.lib.scimath.sqrt(4)",
        "x + sum([1 for _ in 'a'])",
        "x.values",
    ],
)
def test_what_is_not_listed_is_refused(data, saved, code):
    loaded = dc.load(saved(fit(f"y ~ I({code})", data)))
    with pytest.raises(dc.DcpanelError, match="trusted=True"):
        loaded.predict(data)


@pytest.mark.parametrize(
    "options",
    [
        {"subset": "t.to_numpy() > 0"},
        {"estimator": "cce", "cce_averages": ["y", "I(x.to_numpy())"]},
        {"subset": "t.apply('abs') > 0"},
    ],
)
def test_options_are_held_to_the_same_list(data, saved, options):
    loaded = dc.load(saved(fit("y ~ x", data, **options)))
    with pytest.raises(dc.DcpanelError, match=r"(to_numpy|apply).*trusted=True"):
        loaded.update(data=data)


def test_stored_text_cannot_reach_the_users_names_but_typed_text_can(data, saved):
    def double(values):
        return 2 * values

    loaded, w = dc.load(saved(fit("y ~ I(x + w)", data))), 1.0  # noqa: F841
    with pytest.raises(dc.DcpanelError, match="no column"):
        loaded.predict(data.drop(columns="w"))
    with pytest.raises(dc.DcpanelError, match="no column"):
        loaded.update(data=data.drop(columns="w"))
    assert "double(z)" in loaded.update(". ~ . + double(z)", data=data).params


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_table_by_entity_loses_the_entities_that_were_left_out(data, saved, kind):
    pay = {name: 1.0 + k for k, name in enumerate(data.id.unique())}
    pay = kind(pay | {"e03": SECRET})
    res = dc.fit("y ~ I(x * id.map(pay))", data, **KEYS, subset=data.id != "e03")
    with zipfile.ZipFile(path := saved(res)) as archive:
        held = b"".join(map(archive.read, archive.namelist()))
    assert b"e03" not in held and b"123456.789" not in held
    fewer = data[data.id != "e03"]
    assert dc.load(path).predict(fewer).equals(res.predict(fewer))
    assert dc.load(path).update(data=fewer).params.equals(res.params)


def test_the_sign_of_a_zero_says_nothing_of_a_row_that_was_left_out(data, saved):
    with np.load(saved(fit("y ~ x", data, subset=data.index % 7 != 0))) as arrays:
        resids = arrays["solution.resids"]
    assert (resids == 0).any() and not np.signbit(resids[resids == 0]).any()


def test_a_range_is_saved(data, saved):
    years = range(5, 20)  # noqa: F841
    res = dc.fit("y ~ x + market(t.isin(years))", data, **KEYS)
    assert dc.load(saved(res)).predict(data).equals(res.predict(data))


def test_a_pickle_has_a_function_as_it_was_at_the_fit(data):
    script = {"dc": dc, "data": data, "KEYS": KEYS, "__name__": "__main__"}
    exec("import math\nk = 1.0\ndef f(x): return k * x", script)
    exec("res = dc.fit('y ~ I(f(x) / math.e)', data, **KEYS)\nk = 2.0", script)
    copy = pickle.loads(pickle.dumps(script["res"]))
    assert copy.update(data=data).params.equals(script["res"].params)
