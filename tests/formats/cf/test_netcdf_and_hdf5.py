"""What holds for both formats."""

from dataclasses import replace

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose, assert_array_equal

from tecfill.axis import Role
from tecfill.errors import DataError, TecfillWarning
from tecfill.field import Field, Layout
from tecfill.formats.product import Layer, Product
from tecfill.roles import bare_axes, make_axis, settle_roles
from tecfill.steps.io.output import write_products
from tests.formats.tec_files import (
    GAPPY,
    HOURS,
    LAT,
    LON,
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

WRITERS = {
    "netcdf4": (".nc", write_netcdf),
    "classic": (".nc", lambda *a, **k: write_netcdf(*a, model="NETCDF3_CLASSIC", **k)),
    "hdf5": (".h5", write_hdf5),
    "scales": (".h5", lambda *a, **k: write_hdf5(*a, scales=True, **k)),
}


@pytest.fixture(params=WRITERS)
def make(request, tmp_path):
    suffix, writer = WRITERS[request.param]
    return lambda *values, name="in", **attrs: writer(
        tmp_path / f"{name}{suffix}", *values, **attrs
    )


def marked(marker, values=TRUTH, dtype="f4"):
    return np.where(SEEN, values, marker).astype(dtype)


def opened(path, mode="r"):
    return netCDF4.Dataset(path, mode) if path.suffix == ".nc" else h5py.File(path, mode)


def add(path, name, values, dimensions, **attrs):
    with opened(path, "a") as file:
        if path.suffix == ".h5":
            file[name] = values
            file[name].attrs.update(attrs)
            return
        for dimension, size in zip(dimensions, values.shape, strict=True):
            if dimension not in file.dimensions:
                file.createDimension(dimension, size)
        variable = file.createVariable(name, values.dtype, dimensions)
        variable[:] = values
        variable.setncatts(attrs)


TENTHS, FIFTHS = np.round(TRUTH * 10), np.round(TRUTH * 4)
MARKERS = {
    "bare nan": (GAPPY, {}),
    "infinities": (marked(np.where(LON < 0, np.inf, -np.inf)), {}),
    "default fill": (marked(9.969209968386869e36), {}),
    "fill and missing": (
        marked(np.where(LON < 0, -999, -1)),
        {"_FillValue": np.float32(-999), "missing_value": np.float32(-1)},
    ),
    "several missing": (marked(np.where(LON < 0, -9, -1)), {"missing_value": [-9.0, -1.0]}),
    "marker of a wider type": (marked(-999.9), {"missing_value": -999.9}),
    "marker of a narrower type": (
        marked(-999.9, TRUTH.astype("f8"), "f8"),
        {"missing_value": np.float32(-999.9)},
    ),
    "marker as text": (marked(-999), {"missing_value": "-999.f"}),
    "valid range": (marked(5000), {"valid_range": np.float32([0, 300])}),
    "valid min": (marked(-3), {"valid_min": np.float32(0)}),
    "valid max": (marked(99), {"valid_max": np.float32(60)}),
    "packed": (
        marked(-32768, TENTHS - 250, "i2"),
        {"_FillValue": np.int16(-32768), "scale_factor": np.float32(0.1), "add_offset": 25.0},
    ),
    "packed default fill": (marked(-32767, TENTHS, "i2"), {"scale_factor": 0.1}),
    "packed range": (marked(700, TENTHS, "i2"), {"scale_factor": 0.1, "valid_max": np.int16(600)}),
    "unpacked range": (marked(700, TENTHS, "i2"), {"scale_factor": 0.1, "valid_max": 60.0}),
}  # fmt: skip


@pytest.mark.parametrize("kind", MARKERS)
def test_every_kind_of_marker_is_a_gap(make, kind):
    values, attrs = MARKERS[kind]
    field = read(make(values, **attrs))
    assert_array_equal(field.values, GAPPY)
    assert field.layout.attrs == {"units": "TECU"}


def test_unsigned_bytes(make):
    stored = marked(255, FIFTHS, "u1").view("i1")
    attrs = {"_Unsigned": "true", "_FillValue": np.int8(-1), "valid_range": np.int8([0, -2])}
    assert stored[SEEN].min() < 0
    assert_array_equal(
        read(make(stored, scale_factor=0.25, **attrs)).values, marked(np.nan, FIFTHS / 4)
    )


def test_the_users_marker_is_compared_before_unpacking(make):
    path = make(marked(-7, TENTHS, "i2"), scale_factor=0.1)
    assert_array_equal(read(path, missing_values=(-7.0,)).values, GAPPY)


def test_a_window_is_read_alone_and_the_whole_is_refused_over_the_limit(make):
    source = joined(make(), max_bytes=500)
    assert_array_equal(source.load(slice(1, 3)).values, GAPPY[1:3])
    assert_array_equal(source.load(slice(1, 3)).axes[0].coords, HOURS[1:3])
    with pytest.raises(DataError, match="--max-memory"):
        source.read()


def test_stale_packing_and_ranges_do_not_hide_filled_values(make):
    path = make(marked(-1, TENTHS, "i2"), scale_factor=0.1, valid_range=np.int16([0, 600]))
    out = write_filled(path.with_stem("out"), joined(path), 5000.0)
    with netCDF4.Dataset(out) as file:
        assert_array_equal(file["tec"][:].filled(-1), marked(5000))
        assert_array_equal(file["tec_flag"][:], ~SEEN)
        assert_array_equal(file["tec_std"][:], 2 * ~SEEN)


def test_everything_else_survives_and_a_second_run_replaces_the_layers(make):
    path = make(long_name="TEC à la carte")
    add(path, "kp", np.arange(4, dtype="i2"), ("time",), scale_factor=0.5)
    with opened(path, "a") as file:
        (file.setncatts if path.suffix == ".nc" else file.attrs.update)({"history": "made"})
    first = write_filled(path.with_stem("first"), joined(path))
    second = write(path.with_stem("second"), read(first), flag=np.zeros(TRUTH.shape, "u1"))
    with netCDF4.Dataset(second) as file:
        assert set(file.variables) == {"time", "lat", "lon", "kp", "tec", "tec_flag"}
        assert file.history.split("\n") == ["made", "tecfill complete", "tecfill x"]
        assert file["tec"].dimensions == ("time", "lat", "lon")
        assert (file["tec"].long_name, file["tec"].ancillary_variables) == (
            "TEC à la carte",
            "tec_flag",
        )
        assert_array_equal(file["kp"][:], [0, 0.5, 1, 1.5])
        assert not file["tec_flag"][:].any()


def test_the_users_own_flags_are_kept_under_another_name(make):
    path = make()
    add(path, "tec_flag", np.full(TRUTH.shape, 7, "i1"), tuple(UNITS))
    with pytest.warns(TecfillWarning, match="kept as tec_flag_input"):
        out = write_filled(path.with_stem("out"), joined(path))
    assert (read(out, var="tec_flag_input").values == 7).all()
    assert_array_equal(read(out, var="tec_flag").values, ~SEEN)


def test_several_candidates_are_listed_and_chosen_in_any_case(make):
    path = make()
    add(path, "sea", np.ones((5, 6), "i1"), ("lat", "lon"))
    assert read(path).name == "tec"
    add(path, "Density", TRUTH, tuple(UNITS))
    with pytest.raises(DataError, match=r"--var: .*Density \(4 x 5 x 6\)"):
        read(path)
    assert_array_equal(read(path, var="density").values, TRUTH)
    with pytest.raises(DataError, match=r"no numeric array 'ne'.*sea"):
        read(path, var="ne")


def test_joined_days_keep_their_other_variables_in_step(make):
    paths = []
    for day, scale in ((21, 0.5), (20, 2.0)):
        units = {**UNITS, "time": f"hours since 2020-03-{day}"}
        paths.append(make(GAPPY + day, name=f"d{day}", time=np.arange(4) * 8.0, units=units))
        add(paths[-1], "kp", np.arange(4, dtype="i2"), ("time",), scale_factor=scale)
        add(paths[-1], "day", np.full((4, 5), day, "i2"), ("time", "lat"))
        add(paths[-1], "sea", np.ones((5, 6), "i1"), ("lat", "lon"))
    add(paths[1], "lone", np.zeros(4), ("time",))
    with pytest.warns(TecfillWarning, match="lone is left out"):
        out = write_filled(paths[0].with_stem("out"), joined(*paths))
    field = read(out)
    assert_array_equal(field.values, np.nan_to_num([*GAPPY[:3] + 20, *GAPPY + 21], nan=500))
    assert_array_equal(field.axes[0].coords, np.arange(7) * 8)
    assert field.axes[0].units == "hours since 2020-03-20"
    assert_array_equal(read(out, var="kp").values, [0, 2, 4, 0, 0.5, 1, 1.5])
    assert_array_equal(read(out, var="day").values[:, 0], [20] * 3 + [21] * 4)
    assert read(out, var="sea").values.shape == (5, 6)


def test_a_window_of_a_record_keeps_its_share_of_the_other_variables(make):
    path = make()
    add(path, "kp", np.arange(4.0), ("time",))
    out = write(path.with_stem("out"), read(path).window(slice(1, 3)))
    assert_array_equal(read(out, var="kp").values, [1, 2])
    assert_array_equal(read(out).axes[0].coords, HOURS[1:3])


@pytest.mark.parametrize("units", ["months since 2000-01", "days since 0001-01-01"])
def test_odd_times_are_copied_through(make, units):
    time = np.float32([0, 1, 2.5, 7])
    path = make(time=time, units={**UNITS, "time": units, "lon": "degrees East"})
    for suffix in (".nc", ".h5"):
        axes = read(write(path.with_name(f"out{suffix}"), read(path))).axes
        assert [axis.role for axis in axes] == [Role.TIME, Role.LATITUDE, Role.LONGITUDE]
        assert (axes[0].units, axes[0].coords.dtype) == (units, time.dtype)
        assert_array_equal(axes[0].coords, time)


def test_any_cut_is_called_truncated(make):
    path = make()
    data = path.read_bytes()
    for length in (3, 20, len(data) // 3, len(data) * 2 // 3, len(data) - 4):
        path.write_bytes(data[:length])
        with pytest.raises(DataError, match="truncated"):
            read(path)


def test_a_coordinate_with_a_gap_is_refused(make):
    with pytest.raises(DataError, match="time has no value at index 3"):
        read(make(time=np.array([0, 1, 2, np.nan])))


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
@given(
    values=arrays.arrays(
        st.sampled_from(["f4", "f8"]), arrays.array_shapes(max_dims=4, max_side=3)
    ),
    time_last=st.booleans(),
)
def test_any_array_and_its_roles_come_back(tmp_path_factory, suffix, values, time_last):
    values = np.where(np.abs(values) > 1e36, np.nan, values)  # infinities and the default fill
    axes = settle_roles(bare_axes(values.shape), time_last=time_last)
    layout = Layout("a/b c", axes, {"flag": True, "none": None}, values.dtype)
    back = read(write(tmp_path_factory.getbasetemp() / f"any{suffix}", Field(values, layout)))
    assert_array_equal(back.values, values, strict=True)
    assert [axis.role for axis in back.axes] == [axis.role for axis in axes]


def test_layers_on_axes_of_their_own(make):
    path = make()
    field = read(path)
    terms = replace(make_axis("lat", 2), labels=("a", "b"))  # its name is taken
    layers = {"fit": Layer(np.arange(8.0).reshape(4, 2), axes=(field.axes[0], terms))}
    write_products(path.with_stem("out"), [Product.of(field, layers)])
    fit = read(path.with_stem("out"), var="tec_fit")
    assert_array_equal(fit.values, layers["fit"].values)
    assert_array_equal(fit.axes[0].coords, HOURS)
    assert read(path.with_stem("out")).name == "tec"


def test_netcdf_groups_types_and_bounds(tmp_path):
    def day(number):
        with netCDF4.Dataset(tmp_path / f"{number}.nc", "w") as file:
            for name, size in {"T": 4, "ends": 2, "level": 1, "y": 5, "x": 6}.items():
                file.createDimension(name, size)
            file.createVariable("t", "i4", ("T",))[:] = HOURS
            file["t"].setncatts({"units": f"hours since 2001-02-{number}", "calendar": "360_day"})
            file["t"].bounds = "t_ends"
            file.createVariable("t_ends", "i4", ("T", "ends"))[:] = HOURS[:, None] + [0, 6]
            file.createVariable("LATITUDE", "f4", ("y",))[:] = LAT
            file.createVariable("note", str, ("T",))[:] = np.array([f"é{number}"] * 4, object)
            group = file.createGroup("a/b")
            group.note = "deep"
            group.createVariable("TEC", ">f4", ("x", "level", "y", "T"), endian="big")[:] = GAPPY.T[
                :, None
            ]
            pair = file.createCompoundType(np.dtype([("n", "i4"), ("x", "f4")]), "pair")
            group.createVariable("pairs", pair, ("ends",))[:] = np.array(
                [(1, 2), (3, 4)], pair.dtype
            )
            sky = file.createEnumType("u1", "sky", {"clear": 0, "cloudy": 1})
            group.createVariable("weather", sky, ("ends",), fill_value=0)[:] = np.uint8([0, 1])
            group.createVariable("crs", "i4")[...] = 7
        return tmp_path / f"{number}.nc"

    source = joined(day(30), day(29))
    assert [axis.role for axis in source.layout.axes][2:] == [Role.LATITUDE, Role.TIME]
    with netCDF4.Dataset(write_filled(tmp_path / "out.nc", source)) as file:
        assert_array_equal(file["a/b/TEC"][:, 0, :, 4:], marked(500).T)
        assert_array_equal(file["t_ends"][:], np.arange(8)[:, None] * 6 + [0, 6])
        assert list(file["note"][3:5]) == ["é29", "é30"]
        assert (file["a/b"].note, file["a/b/crs"][...]) == ("deep", 7)
        assert file["a/b/pairs"][:].tolist() == [(1, 2), (3, 4)]
        assert file["a/b/weather"].datatype.enum_dict == {"clear": 0, "cloudy": 1}


@pytest.mark.parametrize("model", ["NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_other_classic_versions_are_kept_and_checked_for_length(tmp_path, model):
    path = write_netcdf(tmp_path / "in.nc", model=model)
    with netCDF4.Dataset(write_filled(tmp_path / "out.nc", joined(path))) as file:
        assert file.data_model == model
        assert_array_equal(file["tec"][:], marked(500))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(DataError, match="truncated"):
        read(path)


def test_hdf5_fill_value_property_and_white_pixels(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("partial", (3,), "f4", fillvalue=-5)[0] = 1
        file["picture"] = np.uint16([0, 65535])
    assert_array_equal(read(tmp_path / "in.h5", var="partial").values, [1, np.nan, np.nan])
    assert_array_equal(read(tmp_path / "in.h5", var="picture").values, [0, 65535])


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_hdf5_with_a_user_block_big_endian_values_and_odd_attributes(tmp_path, suffix):
    with h5py.File(tmp_path / "in.h5", "w", userblock_size=512) as file:
        tec = file.create_dataset("a/tec", data=GAPPY.astype(">f4"))
        tec.attrs.update(
            {"m/s": 2, "empty": h5py.Empty("f4"), "self": tec.ref, "names": [b"a", b"b"]}
        )
        ragged = np.array([np.arange(2), np.arange(3)], object)
        tec.attrs.create("ragged", ragged, dtype=h5py.vlen_dtype("i8"))
    back = read(write_filled(tmp_path / f"out{suffix}", joined(tmp_path / "in.h5")))
    assert_array_equal(back.values, marked(500))
    assert back.layout.attrs["names"] == ["a", "b"]
    assert back.layout.attrs["m_s" if suffix == ".nc" else "m/s"] == 2


def test_hdf5_axes_of_one_length_are_a_guess_that_axes_can_overrule(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["maps/tec"], file["lat"], file["lon"] = GAPPY[0, :, :5], LAT, LON[:5]
    with pytest.warns(TecfillWarning, match="--axes"):
        assert_array_equal(read(tmp_path / "in.h5").axes[0].coords, LAT)
    assert_array_equal(read(tmp_path / "in.h5", axes=("lon", "lat")).axes[1].coords, LAT)


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
@pytest.mark.parametrize("as_netcdf", [False, True])
def test_values_in_other_files_are_not_followed(tmp_path, way, as_netcdf):
    other, path = write_hdf5(tmp_path / "other.h5"), tmp_path / "in.h5"
    with h5py.File(path, "w") as file:
        if as_netcdf:
            file.attrs["_NCProperties"] = np.bytes_("version=2")
        if way == "link":
            file["tec"] = h5py.ExternalLink(str(other), "tec")
        elif way == "storage":
            file.create_dataset("tec", (8,), "u1", external=[(str(other), 0, 8)])
        else:
            layout = h5py.VirtualLayout(GAPPY.shape, "f4")
            layout[:] = h5py.VirtualSource(str(other), "tec", GAPPY.shape)
            file.create_virtual_dataset("tec", layout)
    with pytest.raises(DataError, match="in another file"):
        read(path)


@pytest.mark.parametrize("writer", [write_netcdf, write_hdf5])
def test_plugin_filters_are_read_or_named(tmp_path, writer):
    path = writer(tmp_path / ("in.nc" if writer is write_netcdf else "in.h5"))
    with h5py.File(path, "a") as file:
        file.create_dataset("lz4", data=TRUTH, **hdf5plugin.LZ4())
    assert_allclose(read(path, var="lz4").values, TRUTH)
    assert_allclose(
        read(write(path.with_stem("out"), read(path, var="tec")), var="lz4").values, TRUTH
    )
    with h5py.File(path, "a") as file:
        odd = file.create_dataset("odd", (4,), "f4", compression=40000, allow_unknown_filter=True)
        odd.id.write_direct_chunk((0,), b"x" * 16)
    with pytest.raises(DataError, match=r"filter 40000.*hdf5plugin"):
        read(path, var="odd")
