"""Numbers that contradict a file's description: likely markers, wrong dates and long integers."""

import warnings

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tecfill.errors import TecfillWarning
from tecfill.formats.markers import likely_markers
from tests.formats.tec_files import MIDNIGHT, SEEN, TRUTH, UNITS, joined, read, write, write_netcdf
from tests.runs import stored, tecfill

RANDOM = np.random.default_rng(0)
SEA = RANDOM.uniform(271, 305, 2000).astype("f4")
RAIN = np.maximum(RANDOM.lognormal(0, 2, 2000) - 3, 0)


@pytest.mark.parametrize(
    "data, markers, count",
    [
        *((SEA, [marker], 1) for marker in (-999.9, 65535, 1e20, -1e31)),
        (RAIN, [-9999000, -8888000], 500),
        (SEA, [0], 100),
        *((data, [], 0) for data in (SEA, RAIN, RAIN > 1, 255 * (RAIN > 1), np.minimum(RAIN, 99))),
    ],
)
def test_markers_are_told_from_dry_days_masks_and_storms(data, markers, count):
    values = np.append(data, np.repeat(markers, count)).astype("f4")
    assert likely_markers(values) == markers


def test_a_packed_marker_is_named_as_it_is_stored():
    assert likely_markers(np.float32([-89.99, 11, 12, 13]), 0.01, 10) == [-9999]


def test_a_grid_is_warned_of_once_unless_the_marker_is_given_or_masked(tmp_path):
    values = np.where(SEEN, TRUTH, -9999)
    np.save(tmp_path / "seen.npy", SEEN)
    command = "complete", write_netcdf(tmp_path / "a.nc", values), "-o", tmp_path / "b.nc"
    command += "--method", "nearest"
    assert tecfill(*command).stderr.count("give --missing-value=-9999") == 1
    assert not tecfill(*command, "--missing-value=-9999").stderr
    assert not tecfill(*command, "--observed", tmp_path / "seen.npy").stderr


def test_a_marker_that_is_stated_beside_the_array_counts(tmp_path):
    values = np.where(SEEN, TRUTH, -1)
    with netCDF4.Dataset(write_netcdf(tmp_path / "a.nc", values), "a") as file:
        file.setncattr("missing_value", "-1")
    np.savez(tmp_path / "a.npz", tec=values, tec_nodata=-1)
    for name in ("a.nc", "a.npz"):
        assert_array_equal(np.isnan(read(tmp_path / name).values), ~SEEN)


def test_a_track_is_filled_across_the_date_line_and_through_an_hour_that_comes_twice(tmp_path):
    lon = (177.25 + np.arange(12) / 2 + 180) % 360 - 180
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 12)
        file.createVariable("time", "f8", ("time",)).units = "minutes since 2021-10-31"
        file.createVariable("lon", "f8", ("time",)).units = "degrees_east"
        file["time"][:] = 20 * np.r_[0:6, 3:9]
        file["lon"][:] = np.where(np.isin(range(12), [5, 6]), np.nan, lon)
    command = "complete", tmp_path / "a.nc", "-o", tmp_path / "b.nc", "--method", "linear"
    assert "goes back by an hour" in tecfill(*command).stderr
    assert_allclose(stored(tmp_path / "b.nc", "lon"), lon, atol=1e-3)


def dated(path, calendar, **attrs):
    units = UNITS | {"time": "seconds since 1970-01-01 00:00:00 UTC"}
    write_netcdf(path, time=MIDNIGHT + 1800.0 * np.arange(4), units=units)
    with netCDF4.Dataset(path, "a") as file:
        file["time"].calendar = calendar
        file.setncatts(attrs)
    with warnings.catch_warnings(record=True, action="always") as said:
        late = (read(path).axes[0].unix_seconds()[0] - MIDNIGHT) / 86400
    return late, " ".join(str(each.message) for each in said)


def test_times_are_compared_with_the_files_other_dates(tmp_path):
    path, header = tmp_path / "a.nc", "DOI=x;\nStartGranuleDateTime=2020-03-20T00:00:00.000Z;\n"
    assert dated(path, "julian", FileHeader=header) == (0, "")
    late, said = dated(path, "julian")
    assert late == 13 and "starts on 2020-04-02" in said
    year = {"time_coverage_start": "2020-01-01", "time_coverage_end": "2020-12-31"}
    assert dated(path, "standard", **year) == (0, "")
    day = {"time_coverage_start": "2019-03-20", "time_coverage_end": "2019-03-21"}
    assert "attributes say 2019-03-20" in dated(path, "standard", **day)[1]


def test_records_without_a_time_lie_between_their_neighbours(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", time=np.array([0, np.iinfo("i8").min, 6, 7]))
    with pytest.warns(TecfillWarning, match="1 of the records have no time"):
        assert read(path).axes[0].coords.tolist() == [0, 3, 6, 7]


@pytest.mark.parametrize("model", ["NETCDF4", "NETCDF3_64BIT_DATA"])
def test_long_integers_are_copied_exactly_and_filled_only_with_a_warning(tmp_path, model):
    paths, numbers = [tmp_path / "a.nc", tmp_path / "b.nc"], 2**60 + np.arange(8)
    for path, steps in zip(paths, np.split(np.arange(8), 2), strict=True):
        with netCDF4.Dataset(write_netcdf(path, model=model, time=1.0 * steps), "a") as file:
            file.createVariable("id", "i8", ("time",))[:] = numbers[steps]
            file.serial = numbers[1]
    with netCDF4.Dataset(write(tmp_path / "out.nc", joined(*paths).read())) as file:
        assert_array_equal(file["id"][:], numbers, strict=True)
        assert file.serial.item() == 2**60 + 1
    np.save(tmp_path / "a.npy", numbers)
    for path, name in ((paths[0], "id"), (tmp_path / "a.npy", None)):
        with pytest.warns(TecfillWarning, match=r"beyond 2\^53"):
            read(path, var=name)
