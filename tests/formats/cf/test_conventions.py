"""Files mean what the CF conventions say, and what is written says what it means."""

from dataclasses import replace

import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tecfill
from tecfill.axis import Role
from tecfill.errors import DataError, TecfillWarning
from tecfill.field import Field, Layout
from tecfill.formats.plain_arrays import CRS_ATTR
from tecfill.formats.product import Layer, Piece, Product
from tecfill.formats.units import in_tecu, same_units
from tecfill.roles import make_axis
from tecfill.steps.grid.alignment import align
from tecfill.steps.grid.land import holds_classes, measured_cells
from tecfill.steps.grid.orientation import Orientation
from tecfill.steps.io.output import write_products
from tests.formats.tec_files import (
    GAPPY,
    HOURS,
    MIDNIGHT,
    SEEN,
    TRUTH,
    UNITS,
    joined,
    read,
    write,
    write_filled,
    write_hdf5,
    write_netcdf,
)

CUBE = tuple(UNITS)
PLACES = np.array([[50.0, 1], [51, 2], [52, 3]])


def add(path, attrs=None, /, **variables):
    """Each variable is (dimensions, values) or (dimensions, values, attributes)."""
    with netCDF4.Dataset(path, "a" if path.exists() else "w") as file:
        file.setncatts(attrs or {})
        for name, (dimensions, values, *own) in variables.items():
            values = np.asarray(values)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            is_text = values.dtype.kind == "U"
            variable = file.createVariable(name, str if is_text else values.dtype, dimensions)
            variable[...] = values.astype(object) if is_text else values
            variable.setncatts(own[0] if own else {})
    return path


def roles(path, **options):
    return [str(axis.role) for axis in read(path, **options).axes]


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("p", {"units": "hPa"}),
        ("k", {"positive": "down"}),
        ("bottom_top", {}),
        ("lat", {"units": "degrees", "standard_name": "grid_latitude"}),
        ("lat", {"units": "km"}),
    ],
)
def test_a_vertical_or_projected_axis_is_space_and_not_time(tmp_path, name, attrs):
    path = add(tmp_path / "in.nc", **{name: ((name,), HOURS, attrs)}, v=((name, "y", "x"), GAPPY))
    assert roles(path) == ["space"] * 3


def test_a_curvilinear_grid_and_a_scalar_time_leave_no_axis_to_be_guessed_as_time(tmp_path):
    field = (("a", "b", "e"), GAPPY.transpose(2, 0, 1), {"coordinates": "lat lon"})
    places = dict.fromkeys(("lat", "lon"), (("a", "b"), TRUTH[:, 0].T))
    assert roles(add(tmp_path / "1.nc", v=field, **places)) == ["space", "space", "time"]
    instant = ((), 1.0, {"units": UNITS["time"]})
    assert roles(add(tmp_path / "2.nc", v=field, time=instant)) == ["space"] * 3


def test_a_map_whose_scalar_time_was_never_written_is_still_read(tmp_path):
    blank = ((), np.nan, {"units": UNITS["time"]})
    assert read(add(tmp_path / "in.nc", v=(("y", "x"), GAPPY[0]), time=blank)).name == "v"


def test_t_is_a_temperature_unless_it_looks_like_a_time(tmp_path):
    path = add(tmp_path / "in.nc", t=(CUBE, GAPPY), height=(CUBE[1:], TRUTH[0]))
    assert read(path).name == "t"
    series = read(add(tmp_path / "series.nc", t=(("n",), HOURS + 270, {"units": "K"})))
    assert series.axes[0].coords is None


@pytest.mark.parametrize(
    ("stored", "units"),
    [
        ([20200229, 20200301], "YYYYMMDD"),
        ([202002290000, 202003010000], ""),
        ([20200229.0, 20200301.0], "day as %Y%m%d.%f"),
        (["20200229", "20200301"], ""),
    ],
)
def test_times_that_spell_dates_are_a_day_apart(tmp_path, stored, units):
    time = (("time",), stored, {"units": units})
    field = read(add(tmp_path / "in.nc", time=time, v=(("time",), [1.0, 2.0])))
    assert_array_equal(field.axes[0].unix_seconds(), MIDNIGHT - 86400 * np.array([20, 19]))


def stations(path, order=(0, 1, 2)):
    order = list(order)
    return add(
        path,
        time=(("time",), HOURS, {"units": UNITS["time"]}),
        north=(("n",), PLACES[order, 0], {"units": "degrees_north"}),
        east=(("n",), PLACES[order, 1], {"units": "degrees_east"}),
        level=(("n", "time"), GAPPY[:, 0, order].T),
    )


@pytest.mark.parametrize("suffix", [".nc", ".h5", ".zarr"])
def test_stations_have_places_even_in_the_order_of_their_latitudes(tmp_path, suffix):
    field = read(stations(tmp_path / "in.nc"))
    assert [axis.role for axis in field.axes] == [Role.UNORDERED, Role.TIME]
    assert_array_equal(Orientation(field.axes).axes[1].places, PLACES)
    loose = Field(field.values, replace(field.layout, origin=None))
    assert_array_equal(read(write(tmp_path / f"out{suffix}", loose)).axes[0].places, PLACES)


def test_stations_in_plain_hdf5_have_places(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["level"], (file["lat"], file["lon"]) = GAPPY[:, 0, :3], PLACES.T
    assert_array_equal(read(tmp_path / "in.h5").axes[1].places, PLACES)


def test_stations_are_laid_on_each_other_by_place_and_never_joined_out_of_order(tmp_path):
    paths = stations(tmp_path / "a.nc"), stations(tmp_path / "b.nc", (2, 0, 1))
    one, other = map(read, paths)
    assert_array_equal(align(other.layout, one.layout, ("b", "a"))(other.values), one.values)
    with pytest.raises(DataError, match="cannot be joined"):
        joined(*paths)


def test_a_ragged_array_is_not_filled_as_one_series(tmp_path):
    counts = (("station",), [2, 2], {"sample_dimension": "obs"})
    with pytest.raises(DataError, match="ragged"):
        read(add(tmp_path / "in.nc", row_size=counts, v=(("obs",), HOURS)), var="v")


def test_references_by_path_and_the_multiplier_of_errors(tmp_path):
    path = write_netcdf(
        tmp_path / "in.nc", ancillary_variables="q/sigma", cell_measures="area: /q/area"
    )
    errors = {
        "standard_name": "x standard_error",
        "standard_error_multiplier": 2,
        "units": "1e16/m2",
    }
    add(path, **{"q/sigma": (CUBE, TRUTH, errors), "q/area": (CUBE, TRUTH)})
    assert_array_equal(read(path).errors, GAPPY / 2)


def test_external_measures_and_latin_1_survive(tmp_path):
    measures = "volume: gone area: areacella"
    path = write_netcdf(tmp_path / "in.nc", model="NETCDF3_CLASSIC", cell_measures=measures)
    add(path, {"external_variables": "areacella", "institution": "Université".encode("latin-1")})
    with netCDF4.Dataset(write(tmp_path / "out.nc", read(path))) as file:
        assert (file["tec"].cell_measures, file.institution) == ("area: areacella", "Université")


def test_a_dataset_takes_loose_coordinates_but_not_another_groups_own(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["march/tec"], file["march/time"], file["june/tec"] = GAPPY, HOURS, GAPPY
        file["grid/lat"] = np.arange(5.0)
    time, latitude, _ = read(tmp_path / "in.h5", var="june/tec").axes
    assert time.coords is None
    assert_array_equal(latitude.coords, np.arange(5))


def test_netcdf_under_an_hdf5_name_keeps_its_contents(tmp_path):
    path = add(write_netcdf(tmp_path / "in.h5"), kp=(("time",), HOURS))
    with h5py.File(write(tmp_path / "out.h5", read(path))) as file:
        assert_array_equal(file["kp"], HOURS)


def test_land_keeps_its_code_and_a_pole_hole_is_a_gap(tmp_path):
    stored = np.where(SEEN, np.round(TRUTH), 251).astype("u1")
    stored[..., 0] = 254
    codes = {"flag_values": np.uint8([251, 254]), "flag_meanings": "pole_hole land"}
    path = write_netcdf(
        tmp_path / "in.nc", stored, scale_factor=0.01, valid_range=np.uint8([0, 100]), **codes
    )
    for field in (read(path), read(write(tmp_path / "out.nc", read(path)))):
        assert_array_equal(measured_cells(field), stored != 254)
        assert_array_equal(np.isnan(field.values), stored == 251)
        assert (holds_classes(field), field.layout.valid_range) == (False, (0, 1))


def test_classes_are_the_data_and_a_cloud_may_be_one(tmp_path):
    codes = {"flag_values": np.int8([0, 1]), "flag_meanings": "clear cloudy"}
    field = read(add(tmp_path / "in.nc", sky=(CUBE, SEEN.astype("i1"), codes)))
    assert_array_equal(field.values, SEEN)
    assert holds_classes(field)
    assert measured_cells(field) is None


@pytest.mark.parametrize("writer", [write_netcdf, write_hdf5])
@pytest.mark.parametrize("limits", [np.int32([250, 330]), np.float32([-1000, 7000])])
def test_a_valid_range_is_in_the_units_that_fit_the_values(tmp_path, writer, limits):
    stored = np.round(TRUTH * 100).astype("i2")
    offset = 260.0 if limits.dtype.kind == "i" else 26000.0
    packing = {"scale_factor": 0.01, "add_offset": offset, "valid_range": limits}
    field = read(writer(tmp_path / "in", stored, **packing))
    assert_allclose(field.values, TRUTH + offset, rtol=1e-6)
    assert_allclose(field.layout.valid_range, (offset - 10, offset + 70))


def test_a_new_file_describes_itself_and_its_projection(tmp_path):
    mapping = {"grid_mapping_name": "latitude_longitude", "semi_major_axis": 6378137.0}
    axes = (make_axis("lat", 5, np.arange(5)), make_axis("lon", 6, np.arange(6)))
    field = Field(GAPPY[0], Layout("v", axes, {CRS_ATTR: mapping}))
    out = write(tmp_path / "out.nc", field, flag=SEEN[0])
    assert read(out).layout.attrs[CRS_ATTR] == mapping
    with netCDF4.Dataset(out) as file:
        assert (file.title, file["v_flag"].grid_mapping) == ("v", "crs")
        assert (file["lat"].units, file["lat"].dtype) == ("degrees_north", np.int32)


@pytest.mark.parametrize("units", ["TECU", "1e16 m-2", "10^16 electrons/m^2", "1.0E12 cm**-2"])
def test_spellings_of_tecu(units):
    assert in_tecu(units) == pytest.approx(1)
    assert same_units(units, "tecu")
    assert not same_units(units, "m-2")


# Products that are more than the input's own cells


@pytest.fixture(params=[".nc", ".h5", ".zarr"])
def rich(request, tmp_path):
    """Two fields, and beside them a whole number along time."""
    if request.param == ".h5":
        with h5py.File(write_hdf5(tmp_path / "in.h5"), "a") as file:
            file["other"], file["kp"] = GAPPY + 1, np.int8([1, 2, 3, 4])
        return tmp_path / "in.h5"
    path = add(write_netcdf(tmp_path / "in.nc"), other=(CUBE, GAPPY + 1))
    add(path, kp=(("time",), np.int8([1, 2, 3, 4])))
    return path if request.param == ".nc" else write(tmp_path / "in.zarr", read(path, var="tec"))


def test_several_products_with_draws_come_in_boxes(rich):
    def product(name):
        source = joined(rich, var=name)
        axes = (make_axis("draw", 2), *source.layout.axes)
        for frame in (0, 2):
            for rows in (slice(0, 2), slice(2, 5)):
                box = (slice(frame, frame + 2), rows, slice(0, 6))
                values = np.nan_to_num(source.load_box(box).values)
                draws = Layer(np.stack([values, -values]), axes=axes, stacked=True)
                yield Piece(box[0], values, {"draws": draws}, box)

    names, out = ("tec", "other"), rich.with_stem("out")
    write_products(out, [Product(joined(rich, var=n).layout, product(n)) for n in names])
    for name, expected in zip(names, np.nan_to_num([GAPPY, GAPPY + 1]), strict=True):
        assert_array_equal(read(out, var=name).values, expected)
        draws = read(out, var=f"{name}_draws")
        assert_array_equal(draws.values, [expected, -expected])
        assert [axis.name for axis in draws.axes] == ["draw", *CUBE]
    assert_array_equal(read(out, var="kp").values, [1, 2, 3, 4])


def with_steps(field, hours):
    time = replace(field.axes[0], size=len(hours), coords=np.array(hours))
    layout = replace(field.layout, axes=(time, *field.axes[1:]))
    return Field(np.ones(layout.shape, "f4"), layout)


def test_other_variables_are_missing_at_inserted_steps(rich):
    hours = [0, 1.5, 6, 12, 15, 18]
    out = write(rich.with_stem("out"), with_steps(read(rich, var="tec"), hours))
    assert_array_equal(read(out, var="tec").axes[0].coords, hours)
    assert_array_equal(read(out, var="kp").values, [1, np.nan, 2, 3, np.nan, 4])
    assert_array_equal(read(out, var="other").values[[0, 2, 3, 5]], GAPPY + 1)
    assert np.isnan(read(out, var="other").values[[1, 4]]).all()


def test_bounds_and_texts_follow_inserted_steps(tmp_path):
    path = add(
        tmp_path / "in.nc",
        time=(("time",), np.int32([0, 12]), {"units": UNITS["time"], "bounds": "ends"}),
        ends=(("time", "two"), np.int32([[0, 6], [12, 18]])),
        note=(("time",), ["a", "b"]),
        v=(("time",), [1.0, 2.0]),
    )
    with netCDF4.Dataset(write(tmp_path / "o.nc", with_steps(read(path), [0, 6, 12]))) as file:
        assert file["ends"][:].tolist() == [[0, 6], [6, 12], [12, 18]]
        assert list(file["note"][:]) == ["a", "", "b"]


# Single maps, joined by their dates

DATED = {
    "scalar": lambda day: ({}, {"time": ((), 0.0, {"units": f"days since 2020-03-{day}"})}),
    "own dimension": lambda day: (
        {},
        {"time": (("time",), [day - 1.0], {"units": "days since 2020-03"})},
    ),
    "attribute": lambda day: ({"time_coverage_start": f"202003{day}T000000Z"}, {}),
    "name": lambda day: ({"time_coverage_start": "2000-01-01", "date": f"2024-01-{day}"}, {}),
}


@pytest.mark.parametrize(("way", "suffix"), [*((way, ".nc") for way in DATED), ("name", ".zarr")])
def test_a_folder_of_single_maps_becomes_a_record(tmp_path, way, suffix):
    folder = tmp_path / "maps"
    folder.mkdir()
    (folder / "README.md").write_text("notes")
    for name, day, frame in zip("cab", (20, 21, 25), GAPPY, strict=False):
        attrs, time = DATED[way](day)
        maps = {"v": frame, "sea": SEEN[0].astype("i1"), "sky": np.full((5, 6), day, "i2")}
        path = folder / (f"{name}_2020-03-{day}.nc" if way == "name" else f"{name}.nc")
        add(path, attrs, **time, **{key: (("y", "x"), values) for key, values in maps.items()})
    source = joined(folder, var="v")
    box = (slice(1, 3), slice(1, 2), slice(0, 6))
    assert_array_equal(source.load_box(box).values, GAPPY[box])
    out = write_filled(tmp_path / f"out{suffix}", source)
    record = read(out, var="v")
    assert_array_equal(record.values, np.nan_to_num(GAPPY[:3], nan=500))
    assert_array_equal(record.axes[0].unix_seconds(), MIDNIGHT + 86400 * np.array([0, 1, 5]))
    assert_array_equal(read(out, var="sky").values[:, 0, 0], [20, 21, 25])
    assert_array_equal(read(out, var="sea").values, SEEN[0])


def test_hdf5_maps_and_hours_of_the_day_are_dated_by_their_names(tmp_path):
    for day in (21, 20):
        with h5py.File(tmp_path / f"map_202003{day}.h5", "w") as file:
            file["v"], file["lat"] = GAPPY[day - 20], np.arange(5.0)
        write_hdf5(tmp_path / f"day_202003{day}.h5", units={**UNITS, "time": "hours"})
    maps = read(write_filled(tmp_path / "a.h5", joined(*tmp_path.glob("map*"))))
    assert_array_equal(maps.axes[0].unix_seconds(), MIDNIGHT + np.array([0, 86400]))
    assert_array_equal(maps.axes[1].coords, np.arange(5))
    days = read(write_filled(tmp_path / "b.h5", joined(*tmp_path.glob("day*"))))
    assert_array_equal(days.axes[0].unix_seconds(), MIDNIGHT + 21600 * np.arange(8))


def test_a_folder_of_two_kinds_of_file_says_what_it_passes_over(tmp_path):
    write_netcdf(tmp_path / "a.nc")
    write_hdf5(tmp_path / "a.h5")
    with pytest.raises(DataError, match="as many"):
        joined(tmp_path)
    write_netcdf(tmp_path / "b.nc", time=HOURS + 24)
    with pytest.warns(TecfillWarning, match=r"not a\.h5"):
        assert joined(tmp_path).layout.shape[0] == 8


def in_calendar(path, calendar, units, time=HOURS):
    write_netcdf(path, time=time, units={**UNITS, "time": units})
    with netCDF4.Dataset(path, "a") as file:
        file["time"].calendar = calendar
    return path


@pytest.mark.parametrize(
    ("calendar", "first", "second", "expected"),
    [
        ("360_day", "days since 2020-01-01", "months since 2021-01-01", 360 + 30 * HOURS),
        ("standard", "months since 2020-01", "years since 2022-02-01", 25 + 12 * HOURS),
    ],
)
def test_months_are_joined_as_months(tmp_path, calendar, first, second, expected):
    paths = [in_calendar(tmp_path / f"{i}.nc", calendar, u) for i, u in enumerate((first, second))]
    assert_array_equal(joined(*paths).layout.axes[0].coords, [*HOURS, *expected])


def test_a_mask_in_another_calendar_fits_only_if_its_dates_do(tmp_path):
    def layout(calendar, epoch, time):
        return read(in_calendar(tmp_path / "a.nc", calendar, f"days since {epoch}", time)).layout

    days = np.arange(4.0)
    model = layout("360_day", "2020-02-30", days + 1)
    for fitting in (layout("360_day", "2020-03-01", days), layout("standard", "2020-03-01", days)):
        assert_array_equal(align(fitting, model, ("a", "b"))(TRUTH), TRUTH)
    leap, noleap = (layout(name, "2020-02-27", days) for name in ("standard", "noleap"))
    with pytest.raises(DataError, match="noleap"):
        align(leap, noleap, ("a", "b"))


def test_layers_that_nothing_lists_are_not_taken_for_the_field(tmp_path):
    import xarray as xr

    values = np.arange(6.0).reshape(2, 3)
    layers = {f"v_{key}": ((key, "y", "x"), [values, values]) for key in ("draws", "quantiles")}
    xr.Dataset({"v": (("y", "x"), values), **layers}).to_netcdf(tmp_path / "in.nc")
    assert tecfill.read(tmp_path / "in.nc").layout.name == "v"
