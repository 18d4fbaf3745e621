"""Where dcpanel's assumptions differ from its libraries' behaviour. All data are invented."""

import datetime
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

import dcpanel as dc

pytestmark = pytest.mark.filterwarnings("ignore::dcpanel.DcpanelWarning")
KEYS = {"entity": "id", "time": "year"}


SECONDS_TO_2020 = 21915 * 86400.0  # since 1960, where Stata and SAS start


def panel(entities=12, periods=10, seed=0):
    rng = np.random.default_rng(seed)
    ids, years = np.repeat(range(entities), periods), np.tile(range(periods), entities)
    data = pd.DataFrame({"id": ids, "year": 2000 + years, "x": rng.normal(size=len(ids))})
    return data.assign(y=data.x + rng.normal(size=entities)[ids] + rng.normal(size=len(ids)))


def workbook(path, rows):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def read_and_told(path):
    """The frame, and all of its notes and warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = dc.read_table(path)
    warned = [str(w.message) for w in caught if w.category is dc.DcpanelWarning]
    return frame, " ".join([*frame.attrs["notes"], *warned])


@pytest.mark.parametrize("estimator", ["ols", "re"])
def test_a_cubic_trend_has_one_standard_error_however_the_years_are_counted(estimator):
    """linearmodels estimates a column that the standard errors take for redundant."""
    data = panel(30, 17).assign(t=lambda d: d.year - 2008)
    raw, centred = (
        dc.fit(f"y ~ x + {t} + I({t}**2) + I({t}**3)", data, estimator=estimator, **KEYS)
        for t in ("year", "t")
    )
    assert raw.std_errors["I(year**3)"] == pytest.approx(centred.std_errors["I(t**3)"], rel=0.01)
    assert raw.std_errors["Intercept"] > 0


@pytest.mark.parametrize("estimator", ["ols", "re"])
@pytest.mark.parametrize("formula", ["y ~ x - 1", "D.y ~ D.x - 1"])
def test_a_fit_without_an_intercept_has_a_summary(formula, estimator):
    assert "x" in str(dc.fit(formula, panel(), estimator=estimator, **KEYS).summary())


def swamy_arora(data):
    """sigma_u in Baltagi and Chang's form, for x and the years' dummies."""
    x, y = np.c_[data.x, pd.get_dummies(data.year).to_numpy(float)], data.y.to_numpy()
    z = pd.get_dummies(data.id).to_numpy(float)
    means, (rows, entities) = z @ np.linalg.pinv(z), z.shape

    def fit(regressors, outcome):
        vectors, values, _ = np.linalg.svd(regressors, full_matrices=False)
        basis = vectors[:, values > 1e-8]
        return basis, np.sum((outcome - basis @ (basis.T @ outcome)) ** 2)

    within, squares = fit(x - means @ x, y - means @ y)
    variance = squares / (rows - entities - within.shape[1])
    between, squares = fit(means @ x, means @ y)
    excess = squares - (entities - between.shape[1]) * variance
    return np.sqrt(excess / (rows - np.sum((z.T @ between) ** 2)))


def test_random_effects_has_the_right_variance_with_dummies_in_an_unbalanced_panel():
    """linearmodels' pinv of the collinear means keeps rounding error, so try several shapes."""
    found, expected = [], []
    for entities, periods, short in (40, 8, 10), (50, 15, 5), (200, 6, 50), (30, 20, 9):
        data = panel(entities, periods, seed=1)
        data = data[(data.id >= short) | (data.year <= 1997 + periods)]
        found.append(dc.fit("y ~ x + C(year)", data, estimator="re", **KEYS).sigma_u)
        expected.append(swamy_arora(data))
    assert found == pytest.approx(expected, rel=1e-6)


def test_compare_does_not_call_different_clusters_the_same():
    from linearmodels import PanelOLS

    model = PanelOLS.from_formula("y ~ 1 + x + EntityEffects", panel().set_index(["id", "year"]))
    fits = {
        "a": model.fit(cov_type="clustered", cluster_entity=True),
        "b": model.fit(cov_type="clustered", cluster_time=True),
    }
    assert "Std. errors: Clustered." not in " ".join(str(dc.compare(fits)).split())


def test_the_plot_keeps_the_intervals_of_another_package():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = panel()
    model = pytest.importorskip("statsmodels.formula.api").ols("y ~ x", data)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": data.id % 4}, use_t=True)
    (ax,) = dc.plot_coefficients({"a": res})
    drawn = ax.collections[0].get_segments()[0][:, 0]
    pyplot.close(ax.figure)
    assert drawn == pytest.approx(res.conf_int().loc["x"].to_numpy())


@pytest.mark.parametrize("dates", [["2020-01-01", "2020-02-01"], [202001, 202002]])
def test_a_feather_file_of_a_sorted_frame_keeps_each_date_in_its_row(tmp_path, dates):
    pytest.importorskip("pyarrow")
    data = pd.DataFrame({"id": list("aabb"), "date": dates * 2, "y": [1.0, 2, 1, 2]})
    data.sort_values(["id", "date"], ascending=[True, False]).to_feather(tmp_path / "a.feather")
    frame = dc.read_table(tmp_path / "a.feather")
    assert frame.date.dt.month.tolist() == frame.y.tolist()


def test_a_subset_does_not_overflow_on_the_bytes_of_stata(tmp_path):
    data = panel().assign(hours=np.resize(np.arange(10, 60), 120))
    data.astype({"hours": "int8"}).to_stata(tmp_path / "a.dta", write_index=False)
    res = dc.fit("y ~ x", tmp_path / "a.dta", estimator="ols", subset="hours * 4 > 100", **KEYS)
    assert res.nobs == (data.hours * 4 > 100).sum()


def test_parquet_with_arrow_dtypes_and_coded_months(tmp_path):
    pytest.importorskip("pyarrow")
    data = pd.DataFrame({"month": [202001, 202002, 202003], "y": [1.5, 2.5, 3.5]})
    data.convert_dtypes(dtype_backend="pyarrow").to_parquet(tmp_path / "a.parquet")
    assert dc.read_table(tmp_path / "a.parquet").month.dt.month.tolist() == [1, 2, 3]


def test_parquet_with_an_open_end_date(tmp_path):
    """It fails only under pandas 2, whose to_datetime goes through nanoseconds."""
    pytest.importorskip("pyarrow")
    ends = [datetime.date(2020, 12, 31), datetime.date(9999, 12, 31)]
    pd.DataFrame({"end": ends, "y": [1.5, 2.5]}).to_parquet(tmp_path / "a.parquet")
    assert dc.read_table(tmp_path / "a.parquet").end.dt.year.tolist() == [2020, 9999]


@pytest.mark.filterwarnings("ignore:Encountered %tC")
@pytest.mark.parametrize("form", ["%tC", "%-tc", "%13.0g"])
def test_a_stata_clock_is_not_counted_from_1970(tmp_path, form):
    data = pd.DataFrame({"date": 1000 * (SECONDS_TO_2020 + 86400 * np.arange(1, 4)), "y": 1.5})
    pytest.importorskip("pyreadstat").write_dta(
        data, str(tmp_path / "a.dta"), variable_format={"date": form}
    )
    dates = dc.read_table(tmp_path / "a.dta").date
    stays_a_number = form == "%13.0g" and dates.dtype.kind != "M"
    assert stays_a_number or set(dates.dt.year) == {2020}


def test_a_base_year_can_be_named_in_a_stata_file(tmp_path):
    """pandas makes dates of a year with the format %ty."""
    pytest.importorskip("pyreadstat").write_dta(
        panel().astype(float), str(tmp_path / "a.dta"), variable_format={"year": "%ty"}
    )
    formula = "y ~ x + C(year, contr.treatment(2005))"
    params = dc.fit(formula, tmp_path / "a.dta", estimator="fe", **KEYS).params
    assert params.to_numpy() == pytest.approx(
        dc.fit(formula, panel(), estimator="fe", **KEYS).params.to_numpy()
    )


@pytest.mark.parametrize("form", ["MONYY7.", "YYMMN6.", "YYQ6.", "MOYR8", "QYR8"])
def test_months_and_quarters_of_sas_and_spss_are_dates(tmp_path, form):
    library = pytest.importorskip("pyreadstat")
    dates = [datetime.date(2020, month, 1) for month in (1, 4, 7)]
    if form.endswith("."):
        write, origin, unit = library.write_xport, datetime.date(1960, 1, 1), 1.0
    else:
        write, origin, unit = library.write_sav, datetime.date(1582, 10, 14), 86400.0
    data = pd.DataFrame({"date": [(each - origin).days * unit for each in dates], "y": 1.5})
    write(data, str(tmp_path / "a"), variable_format={"date": form})
    assert dc.read_table(tmp_path / "a").date.tolist() == list(map(pd.Timestamp, dates))


def test_r_times_keep_their_local_day(tmp_path):
    rdata = pytest.importorskip("rdata", "1.0")
    from rdata.conversion.to_r import ConverterFromPythonToR, build_r_object
    from rdata.unparser import unparse_file

    days = pd.date_range("2020-01-01", periods=3, freq="MS")
    seconds = np.array([day.timestamp() for day in days.tz_localize("Europe/Berlin")])
    data = ConverterFromPythonToR().convert_to_r_data(pd.DataFrame({"date": seconds, "y": 1.5}))
    facts = {"class": np.array(["POSIXct", "POSIXt"]), "tzone": np.array(["Europe/Berlin"])}
    data.object.value[0] = build_r_object(
        rdata.parser.RObjectType.REAL,
        value=seconds,
        is_object=True,
        attributes=ConverterFromPythonToR().convert_to_r_attributes(facts),
    )
    unparse_file(tmp_path / "a.rds", data)
    assert dc.read_table(tmp_path / "a.rds").date.tolist() == days.tolist()


def test_reading_a_workbook_uses_nothing_deprecated(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [["year", "y"], [2000, 1.5], [2001, 2.5]])
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)
        dc.read_table(path)


def test_the_error_cells_of_a_workbook_are_told(tmp_path):
    cells = [1.5, "#N/A", 2.5, "#REF!", 3.5, 4.5]
    path = workbook(tmp_path / "a.xlsx", [["year", "y"], *enumerate(cells, 2000)])
    told = read_and_told(path)[1]
    assert "#N/A" in told and "#REF!" in told


def test_formulas_without_saved_values_are_told(tmp_path):
    rows = [[2000 + k, k + 0.5, f"=B{k + 2}*2"] for k in range(6)]
    path = workbook(tmp_path / "a.xlsx", [["year", "y", "z"], *rows])
    assert "formula" in read_and_told(path)[1]


def test_workbook_dates_before_1900(tmp_path):
    dates = [datetime.date(year, 1, 1) for year in range(1897, 1903)]
    path = workbook(tmp_path / "a.xlsx", [["date", "y"], *([each, 1.5] for each in dates)])
    assert read_and_told(path)[0].date.tolist() == list(map(pd.Timestamp, dates))


def test_the_multiprocessing_backend_works_or_is_refused_in_our_words():
    res = dc.fit("y ~ x", panel(), **KEYS)
    with joblib.parallel_config(backend="multiprocessing"):
        try:
            assert len(res.rolling(8, n_jobs=2).params) == 3
        except dc.DcpanelError as error:
            assert "backend" in str(error)
