"""ODIM and KNMI radar files, whose scales and gaps are stated in groups beside the data."""

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.tec_files import joined, read, write
from tests.runs import tecfill

COUNTS = np.array([[0, 100, 102], [255, 104, 106]], "u1")
LAEA = "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000 +units=m +ellps=WGS84"
WHAT = {"quantity": "DBZH", "gain": 0.5, "offset": -32.0, "nodata": 255.0, "undetect": 0.0}
DBZ = [[-32, 18, 19], [np.nan, 20, 21]]


def saved(path, datasets, groups):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        for key, attrs in groups.items():
            fixed = {k: np.bytes_(v) if isinstance(v, str) else v for k, v in attrs.items()}
            file.require_group(key).attrs.update(fixed)
    return path


@pytest.mark.parametrize("level", ["what", "dataset1/what", "dataset1/data1/what"])
def test_odim_is_unpacked_once_at_any_level_and_its_other_datasets_keep_their_scale(
    tmp_path, level
):
    quality = "dataset1/data1/quality1/data"
    datasets = dict.fromkeys(["dataset1/data1/data", "dataset1/data2/data", quality], COUNTS)
    other = WHAT | {"quantity": "TH", "offset": -30.0}
    path = saved(tmp_path / "in.h5", datasets, {level: WHAT, "dataset1/data2/what": other})
    field = read(path, var="dbzh")
    assert_array_equal(field.values, DBZ)
    assert field.layout.units == "dBZ"
    assert_array_equal(read(path, var=quality).values, COUNTS)
    assert_array_equal(read(write(tmp_path / "out.nc", field)).values, DBZ)
    out = write(tmp_path / "out.h5", field)
    assert_array_equal(read(out, var="DBZH").values, DBZ)
    assert_array_equal(read(out, var="TH").values, np.add(DBZ, 2))


@pytest.mark.parametrize(
    "quantity, nothing, filled", [("RATE", 0, 0), ("DBZH", -32, -32), ("VRADH", -8888000, 3)]
)
def test_undetect_is_dry_where_it_can_be_and_never_a_gap(tmp_path, quantity, nothing, filled):
    values = np.array([[-9999000.0, -8888000, 3, 4]] * 2)
    what = {"quantity": quantity, "nodata": -9999000.0, "undetect": -8888000.0}
    path = saved(tmp_path / "in.h5", {"dataset1/data1/data": values}, {"dataset1/what": what})
    assert not tecfill("complete", path, "-o", tmp_path / "out.h5", "--method", "nearest").stderr
    assert_array_equal(read(tmp_path / "out.h5").values, [[filled, nothing, 3, 4]] * 2)


def test_composites_are_placed_and_joined_by_their_times(tmp_path):
    lon, lat = pyproj.Proj(LAEA)(4000, -6000, inverse=True)
    where = {"projdef": LAEA, "UL_lon": lon, "UL_lat": lat, "xscale": 2000.0, "yscale": 1000.0}
    paths = [
        saved(
            tmp_path / name,
            {"dataset1/data1/data": COUNTS},
            {"where": where, "what": WHAT | {"date": "19700102", "time": time}},
        )
        for name, time in (("a.h5", "001500"), ("b.h5", "000000"))
    ]
    record = joined(*paths).read()
    assert record.axes[0].unix_seconds().tolist() == [86400, 87300]
    assert_array_equal(read(write(tmp_path / "out.h5", record)).values, [DBZ, DBZ])
    with rasterio.open(write(tmp_path / "out.tif", record)) as file:
        assert_allclose(file.bounds, (4000, -8000, 10000, -6000), atol=0.1)
        assert_allclose(pyproj.Proj(file.crs)(10, 55), (1950000, -2100000))


def test_a_scan_has_azimuths_and_ranges(tmp_path):
    where = {"nrays": 2, "nbins": 3, "rstart": 1.0, "rscale": 250.0}
    groups = {"dataset1/where": where, "dataset1/what": WHAT}
    rays, bins = read(saved(tmp_path / "in.h5", {"dataset1/data1/data": COUNTS}, groups)).axes
    assert (rays.coords.tolist(), bins.coords.tolist()) == ([90, 270], [1125, 1375, 1625])


def test_knmi_images_are_calibrated_and_placed(tmp_path):
    formula = {"calibration_formulas": "GEO = 0.500000 * PV + -32.000000"}
    polar = "+proj=stere +lat_0=90 +lon_0=0.0 +lat_ts=60.0 +a=6378.137 +b=6356.752 +x_0=0 +y_0=0"
    grid = {"geo_dim_pixel": "KM,KM", "geo_pixel_def": "LU", "geo_column_offset": [0.0]}
    grid |= {"geo_row_offset": [3650.0], "geo_pixel_size_x": [1.0], "geo_pixel_size_y": [-1.0]}
    groups = {"image1/calibration": formula | {"calibration_missing_data": [255]}}
    groups |= {"geographic": grid, "geographic/map_projection": {"projection_proj4_params": polar}}
    field = read(saved(tmp_path / "in.h5", {"image1/image_data": COUNTS}, groups))
    assert_array_equal(field.values, DBZ)
    assert_array_equal(read(write(tmp_path / "out.h5", field)).values, DBZ)
    with rasterio.open(write(tmp_path / "out.tif", field)) as file:
        corner = pyproj.Proj(file.crs)(file.bounds.left, file.bounds.top, inverse=True)
    assert_allclose(corner, (0, 55.974), atol=1e-3)  # as KNMI's own files state it
