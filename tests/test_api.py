"""xarray and pandas objects keep their coordinates, and the functions agree with the commands."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import tecfill
from tecfill.axis import Role
from tecfill.cli import program
from tecfill.steps.score.method_choice import usual_methods

NAN = np.nan
DAYS = pd.to_datetime(["2021-03-01", "2021-03-02", "2021-03-05"])


def command(*words):
    program.main([*map(str, words)], standalone_mode=False)


@pytest.fixture
def maps():
    lat, lon = np.arange(75.0, -76, -30), np.arange(0.0, 360, 30)
    wave = np.cos(np.radians(lat))[:, None] * np.sin(np.radians(lon))
    tec = (np.array([10.0, 11, 14])[:, None, None] + wave).astype("f4")
    coords = {"time": DAYS, "lat": lat, "lon": lon, "height": 450}
    return xr.DataArray(tec, coords, ("time", "lat", "lon"), "tec", {"units": "TECU"})


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("Asia/Tokyo").rename("when"),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        pd.Index(DAYS.date),
        pd.Index([0.5, 1.0, 2.5], name="depth"),
    ],
)
def test_a_series_is_filled_by_its_index(index):
    given = pd.Series([0, None, 8], index, dtype="Float64")
    result = tecfill.complete(given, "linear").to_pandas()
    assert_series_equal(result, pd.Series([0.0, 2, 8], index))
    assert given.isna().sum() == 1


@pytest.mark.parametrize(
    "index", [DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("D"), DAYS - DAYS[0]]
)
def test_inserted_times_have_the_type_of_the_index(index):
    result = tecfill.complete(pd.Series([0, 1, 4], index), "linear", step="1d").to_pandas()
    assert result.tolist() == [0, 1, 2, 3, 4] and result.index.dtype == index.dtype
    assert result.index[[0, 1, 4]].equals(index)


@pytest.mark.parametrize("keys", [[], ["date"], ["station", "date"]])
def test_a_long_frame_keeps_its_stations_rows_and_other_columns(keys):
    frame = pd.DataFrame({"station": ["07", "10"] * 3, "date": DAYS.repeat(2), "qc": 0})
    frame = frame.assign(level=[0, 100, 2, 102, 8, 108.0], note=list("abcdef"))
    frame = frame.iloc[[3, 0, 5, 2, 1, 4]]
    whole = frame.set_index(keys) if keys else frame
    gappy = whole.assign(level=whole.level.replace({2: NAN}))
    assert_frame_equal(tecfill.complete(gappy, "linear").to_pandas(), whole)


def test_a_frame_of_numbers_keeps_its_shape_and_its_time_columns_count():
    frame = pd.DataFrame({"year": 2021, "doy": [1, 2, 5], "a": [0, NAN, 8], "b": [1, 99, 5]})
    result = tecfill.complete(frame, "linear")
    assert_array_equal(result.values, frame.fillna(2))
    chosen = tecfill.complete(frame, "linear", var="b", where="b<50", step="1d").to_pandas(True)
    assert list(chosen) == [*frame, "b_flag"] and chosen.doy.tolist() == [1, 2, 3, 4, 5]
    assert chosen.b.tolist() == [1, 2, 3, 4, 5] and chosen.b_flag.tolist() == [0, 1, 1, 1, 0]
    assert chosen.a.isna().sum() == 3


def test_each_column_of_two_levels_has_flags_of_its_own():
    columns = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])
    frame = pd.DataFrame([[0, 1], [NAN, 1], [8, 1]], DAYS, columns)
    result = tecfill.complete(frame, "linear").to_pandas(flags=True)
    assert result.iloc[1].tolist() == [2, 1, 1, 0]


def test_a_data_array_gives_what_its_file_gives(maps, tmp_path):
    gappy = tecfill.mask(maps.transpose("lon", "time", "lat"), "random", share=0.3, seed=2)
    maps.to_netcdf(tmp_path / "whole.nc")
    options = ["--pattern", "random", "--share", "0.3", "--seed", "2"]
    command("mask", tmp_path / "whole.nc", "-o", tmp_path / "in.nc", *options)
    command("complete", tmp_path / "in.nc", "-o", tmp_path / "out.nc", "--method", "sh")
    result = tecfill.complete(gappy, "sh").to_xarray()
    expected = xr.load_dataset(tmp_path / "out.nc").transpose(*gappy.dims)
    xr.testing.assert_equal(result[["tec", "tec_flag"]], expected[["tec", "tec_flag"]])
    assert result.tec.attrs == maps.attrs and result.tec.dtype == maps.dtype
    from_file = tecfill.complete(tecfill.read(tmp_path / "in.nc"), "sh")
    assert from_file.to_xarray().time.to_index().equals(DAYS)
    assert from_file.to_pandas()[DAYS[1], 45, 30] == result.tec.loc[30, DAYS[1], 45]


def test_a_dataset_has_its_variables_filled_and_the_rest_kept(maps):
    maps = maps.isel(lat=1, lon=1)
    quality = xr.zeros_like(maps, "i1").where(maps.time != DAYS[1], 2)
    dataset = xr.Dataset({"a": maps + 5 * quality, "b": -maps, "qc": quality}, attrs={"by": "me"})
    with pytest.raises(tecfill.DataError, match="var=: a, b, qc"):
        tecfill.complete(dataset, "linear")
    both = tecfill.complete(dataset, "linear", var=["a", "b"], where="qc<1", step="1d").to_xarray()
    assert both.attrs == dataset.attrs and both.qc.isnull().sum() == 2
    assert_allclose(both.a.sel(time=DAYS), maps, atol=1e-4)
    assert_allclose(both.b, -both.a, atol=1e-4)
    assert both.b_flag.values.tolist() == [0, 1, 1, 1, 0]


@pytest.mark.parametrize(
    "coords",
    [
        {"when": ("row", DAYS)},
        {"row": [str(day.date()) for day in DAYS]},
        {"row": DAYS, "station": [1, NAN]},
        {"row": ("row", DAYS, {"bounds": "edges"})},
    ],
)
def test_dates_make_time_whatever_the_dimension_is_called(coords):
    dataset = xr.Dataset({"a": (("row", "station"), [[0, 0], [NAN, NAN], [8, 8]])}, coords)
    if "row" in coords and dataset.row.attrs:
        dataset["edges"] = ("row", "end"), np.ones((3, 2))
    assert_allclose(tecfill.complete(dataset, "linear").values[1], 2)


def test_other_calendars_markers_and_places():
    time = xr.date_range("2000-02-28", periods=5, calendar="360_day", use_cftime=True)[[0, 1, 4]]
    coords = {"time": time, "lat": ("id", [50, 51]), "lon": ("id", [7, 8])}
    stored = np.int16([[0, 0], [-1, 2], [8, 8]])
    attrs = {"_FillValue": -1, "scale_factor": 0.5}
    given = xr.DataArray(stored, coords, ("time", "id"), attrs=attrs)
    result = tecfill.complete(given, "linear", step="1d")
    assert result.layout.axes[1].role is Role.UNORDERED
    assert_array_equal(result.layout.axes[1].places, [[50, 7], [51, 8]])
    assert_allclose(result.values[:, 0], [0, 1, 2, 3, 4], atol=1e-6)
    assert result.to_xarray().time.dt.day.values.tolist() == [28, 29, 30, 1, 2]


@pytest.mark.filterwarnings("ignore::tecfill.TecfillWarning")
def test_limits_kinds_and_holes():
    def filled(values, **keywords):
        return tecfill.complete(values, "linear", **keywords).values

    values = [NAN, 1, NAN, 3, NAN, NAN, NAN, 7]
    assert_allclose(filled(values, max_gap=1, inner_only=True), [NAN, 1, 2, *values[3:]])
    assert_allclose(filled(values, max_distance=1)[4:7], [4, NAN, 6])
    assert_allclose(filled([1, 50, 3], holes=[0, 1, 0]), [1, 2, 3])
    assert_allclose(filled([350, NAN, 30], kind="angle")[1], 10, atol=1e-6)
    cube = np.arange(60.0).reshape(3, 4, 5)
    assert tecfill.complete(cube, "tmac", kind="mri").parameters["kind"] == "mri"


def test_harmonics_of_a_known_field_and_samples_of_them(maps):
    fit = tecfill.sh_fit(maps, degree=1, damping=0)
    assert_allclose(fit.cosine[:, 0, 0], [10, 11, 14], atol=1e-4)
    assert_allclose(fit.to_xarray().tec_sine.sel(degree=1, order=1), 3**-0.5, atol=1e-4)
    assert_allclose(tecfill.sample(fit, "2021-03-03", 45, 90).values, 12 + 0.5**0.5, atol=1e-4)


def test_compare_scores_only_what_the_limits_allow_as_the_command_does(tmp_path):
    level = np.sin(np.arange(200) / 9)
    level[40:46] = level[120:123] = NAN
    frame = pd.DataFrame({"time": pd.date_range("2021", periods=200, freq="h"), "level": level})
    frame = frame.assign(qc=(np.arange(200) == 90) * 1, level=level + (np.arange(200) == 90) * 1e3)
    keywords = {"var": "level", "where": "qc==0", "max_gap": "3h", "folds": 1}
    report = tecfill.compare(frame, "linear", **keywords)
    (fold,), (result,) = report["folds"], report["results"]
    assert 0 < fold["scored"] < fold["hidden"]
    assert result["unfilled"] == 0 and result["overall"]["rmse"] < 0.5
    frame.to_csv(tmp_path / "in.csv", index=False)
    options = [f"--{key.replace('_', '-')}={value}" for key, value in keywords.items()]
    command("compare", tmp_path / "in.csv", "--method=linear", "--report", tmp_path / "r", *options)
    assert json.loads((tmp_path / "r").read_text())["results"][0]["overall"] == result["overall"]


def test_angles_are_scored_the_short_way_round_and_classes_as_right_or_wrong():
    truth = xr.DataArray([350.0, 359, 10], attrs={"standard_name": "wind_from_direction"})
    assert tecfill.evaluate([350, 1, 10], truth, [1, 0, 1])["overall"]["mae"] == 2
    classes = np.arange(60) // 2 % 2 * 100.0
    (result,) = tecfill.compare(classes, "nearest", kind="category", folds=1)["results"]
    assert 0 < result["overall"]["mae"] == result["overall"]["mse"] <= 1


def test_compare_brings_the_methods_of_the_datas_own_field(maps):
    def usual(data):
        return set(usual_methods(tecfill.complete(data, "nearest").layout.axes, None))

    assert usual(maps) - usual(maps[0]) == {"dineof"}
    assert usual(maps[:, 0].to_pandas().add_prefix("s").rename_axis(columns=None)) >= {
        "seasonal",
        "lrtc-tnn",
    }


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tecfill.mask([1, 2], "zigzag"), "no pattern 'zigzag'"),
        (lambda: tecfill.mask([1, 2], "random", share=2), "from 0 to 1"),
        (lambda: tecfill.compare([1, 2], holdout="all"), "gaps or blocks"),
        (lambda: tecfill.complete([1, 2], var="a"), "only a Dataset or a DataFrame"),
        (lambda: tecfill.complete([1, 2], covariates=[[3, 4]]), "a dict such as"),
        (lambda: tecfill.complete(pd.Series(["1", "x"])), "to_numeric"),
    ],
)
def test_wrong_calls_name_the_remedy(call, message):
    with pytest.raises(tecfill.TecfillError, match=message):
        call()


def test_plain_arrays_need_neither_library():
    code = "import sys, tecfill; tecfill.complete([1.0], 'linear'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "tecfill.api" in loaded.split() and not {"pandas", "xarray"} & set(loaded.split())
