"""NASA CDF, and ISTP's conventions in it and in NetCDF."""

import netCDF4
import numpy as np
import pytest
from cdflib import cdfepoch, cdfwrite
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose, assert_array_equal

from tecfill.axis import Role
from tecfill.errors import DataError
from tests.formats.tec_files import MIDNIGHT, joined, read, write, write_filled

TYPES = {"float32": 21, "float64": 22, "int16": 2, "uint8": 11, "int64": 8}
TT2000, EPOCH, CHAR = 33, 31, 51
FIELD = np.arange(12, dtype="f4").reshape(4, 3)


def saved(path, values=FIELD, *, day=20, clock=TT2000, spec=None, sparse=None, **attrs):
    file = cdfwrite.CDF(path, spec, delete=True)
    file.write_globalattrs({"Project": {0: "ISTP"}})

    def add(name, kind, data, attrs, sizes=(), **more):
        about = {"Variable": name, "Data_Type": kind, "Num_Elements": 1, "Rec_Vary": True}
        file.write_var(about | {"Dim_Sizes": list(sizes), "Compress": 0} | more, attrs, data)

    parts = [[2020, 3, day, 0, minute, 0, 0, 0, 0] for minute in range(len(values))]
    times = [cdfepoch.compute(each[: 9 if clock == TT2000 else 7]) for each in parts]
    add("Epoch", clock, np.ravel(times), {"VAR_TYPE": "support_data", "UNITS": "ns"})
    add("names", CHAR, list("xyz"), {"VAR_TYPE": "metadata"}, [3], Rec_Vary=False)
    add("bins", 22, np.array([1.0, 10, 100]), {"UNITS": "eV"}, [3], Rec_Vary=False)
    attrs = {"VAR_TYPE": "data", "DEPEND_0": "Epoch", "UNITS": "nT"} | attrs
    data, more = ([sparse, values[sparse]], {"Sparse": "pad_sparse"}) if sparse else (values, {})
    add("B", TYPES[values.dtype.name], data, attrs, values.shape[1:], **more)
    file.close()
    return path


@settings(max_examples=12)
@given(
    values=arrays.arrays(
        st.sampled_from(list(TYPES)),
        arrays.array_shapes(max_dims=3, max_side=3),
        elements=st.integers(0, 100),
    ),
    clock=st.sampled_from([TT2000, EPOCH]),
    compressed=st.sampled_from([0, 6]),
)
def test_any_array_comes_back_with_its_times(tmp_path_factory, values, clock, compressed):
    path = tmp_path_factory.mktemp("cdf") / "a.cdf"
    source = joined(saved(path, values, clock=clock, spec={"Compressed": compressed}), var="B")
    assert_array_equal(source.read().values, values)
    assert_array_equal(source.load(slice(-1, None)).values, values[-1:])
    assert_allclose(source.layout.axes[0].unix_seconds() - MIDNIGHT, 60 * np.arange(len(values)))


@pytest.mark.parametrize("compressed", [0, 6])
def test_a_file_cut_anywhere_is_called_truncated(tmp_path, compressed):
    whole = saved(tmp_path / "a.cdf", spec={"Compressed": compressed}).read_bytes()
    for length in [*np.random.default_rng(0).integers(8, len(whole), 20), len(whole) - 1]:
        (tmp_path / "cut.cdf").write_bytes(whole[:length])
        with pytest.raises(DataError, match="truncated"):
            read(tmp_path / "cut.cdf")


def test_fill_values_valid_ranges_and_unwritten_records_are_gaps(tmp_path):
    values = np.where(FIELD == 4, np.float32(-1e31), FIELD)
    limits = {"VALIDMIN": [[1.0, 1.0, 1.0], "CDF_REAL4"], "VALIDMAX": [10.0, "CDF_REAL4"]}
    field = read(saved(tmp_path / "a.cdf", values, FILLVAL=[-1e31, "CDF_REAL4"], **limits))
    assert np.flatnonzero(np.isnan(field.values)).tolist() == [0, 4, 11]
    gappy = read(saved(tmp_path / "b.cdf", FIELD.astype("i2"), sparse=[0, 1, 3])).values
    assert np.isnan(gappy).sum(1).tolist() == [0, 0, 3, 0]
    with pytest.raises(DataError, match="--max-memory"):
        read(tmp_path / "a.cdf", max_bytes=70)


@pytest.mark.parametrize(
    "attrs, role",
    [
        ({"LABL_PTR_1": "names"}, Role.UNORDERED),
        ({"DISPLAY_TYPE": "time_series"}, Role.UNORDERED),
        ({"DEPEND_1": "bins", "LABL_PTR_1": "names"}, Role.SPACE),
    ],
)
def test_days_join_into_netcdf_and_components_are_no_picture(tmp_path, attrs, role):
    source = joined(*(saved(tmp_path / f"{day}.cdf", day=day, **attrs) for day in (21, 20)))
    for field in (source.read(), read(write_filled(tmp_path / "out.nc", source))):
        assert [axis.role for axis in field.axes] == [Role.TIME, role]
        assert field.axes[0].unix_seconds()[[0, 4]].tolist() == [MIDNIGHT, MIDNIGHT + 86400]
        assert (field.layout.units, field.values.tolist()) == ("nT", 2 * FIELD.tolist())
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file.Project, file["bins"][:].tolist()) == ("ISTP", [1, 10, 100])


def test_istp_attributes_count_in_netcdf(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("record", 3)
        for name, values, attrs in (
            ("stamp", [0, 1000, 5000], {"Units": "ms", "Time_Base": "FIXED: 1970 (POSIX)"}),
            ("speed", [400, -1e31, 402], {"FillVal": -1e31, "Depend_0": "stamp", "Units": "km/s"}),
        ):
            file.createVariable(name, "f8", ("record",)).setncatts(attrs)
            file[name][:] = values
    for field in (first := read(tmp_path / "in.nc"), read(write(tmp_path / "out.nc", first))):
        assert_array_equal(field.values, [400, np.nan, 402])
        assert (field.layout.units, field.axes[0].unix_seconds().tolist()) == ("km/s", [0, 1, 5])
