"""GRIB's scanning orders and projections, against maps that are scanned here and against GDAL."""

import eccodes
import numpy as np
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from tecfill.field import Kind
from tecfill.steps.io.kinds import kind_of
from tests.formats.tec_files import read, write

MAP = np.arange(12.0).reshape(3, 4)  # the first point first, whichever corner that is
WESTWARD, NORTHWARD, BY_COLUMNS, ALTERNATING = 128, 64, 32, 16
STEPS = {"DxInMetres": 50_000, "DyInMetres": 50_000}
PROJECTIONS = {
    10: {"LaDInDegrees": 20, "DiInMetres": 50_000, "DjInMetres": 50_000},
    20: {"LaDInDegrees": 60, "orientationOfTheGridInDegrees": 5, **STEPS},
    30: {"LaDInDegrees": 45, "Latin1InDegrees": 45, "Latin2InDegrees": 45, **STEPS},
}


def message(mode, template=0, values=MAP, **keys):
    handle = eccodes.codes_grib_new_from_samples("GRIB2")
    eccodes.codes_set(handle, "gridDefinitionTemplateNumber", template)
    grid = {"shapeOfTheEarth": 6, "Nx": 4, "Ny": 3, "scanningMode": mode, "bitsPerValue": 16}
    grid |= {"latitudeOfFirstGridPointInDegrees": 50, "longitudeOfFirstGridPointInDegrees": 5}
    if template < 2:  # across the prime meridian if it runs westward
        grid |= {
            "latitudeOfLastGridPointInDegrees": 70 if mode & NORTHWARD else 30,
            "longitudeOfLastGridPointInDegrees": 335 if mode & WESTWARD else 35,
            "iDirectionIncrementInDegrees": 10,
            "jDirectionIncrementInDegrees": 10,
        }
    for key, value in (grid | PROJECTIONS.get(template, {}) | keys).items():
        eccodes.codes_set(handle, key, value)
    runs = values.T if mode & BY_COLUMNS else values
    runs = [run[::-1] if mode & ALTERNATING and i % 2 else run for i, run in enumerate(runs)]
    eccodes.codes_set_values(handle, np.concatenate(runs))
    return handle


def saved(path, *handles):
    path.write_bytes(b"".join(map(eccodes.codes_get_message, handles)))
    return path


@pytest.mark.parametrize("mode", [0, 80, 128, 176, 224])
def test_every_value_of_a_regular_grid_is_at_its_place(tmp_path, mode):
    field = read(saved(tmp_path / "a.grib", message(mode)))
    assert_array_equal(field.values, MAP)
    assert_allclose(field.axes[0].coords, [50, 60, 70] if mode & NORTHWARD else [50, 40, 30])
    assert_allclose(field.axes[1].coords, 5 + np.arange(4) * (-10 if mode & WESTWARD else 10))


@pytest.mark.parametrize("template, mode", [(10, 80), (20, 64), (30, 64)])
def test_a_projected_map_lies_where_gdal_puts_it(tmp_path, template, mode):
    path = saved(tmp_path / "a.grib", message(mode, template))

    def places(name):
        with rasterio.open(name) as file:
            order = np.argsort(file.read(1), axis=None)
            x, y = file.xy(*np.unravel_index(order, MAP.shape))
            return pyproj.Proj(file.crs)(x, y, inverse=True)

    assert_allclose(places(write(tmp_path / "a.tif", read(path))), places(path), atol=1e-4)
    nc = write(tmp_path / "a.nc", read(path))
    degrees = [read(nc, var=name).values.ravel() for name in ("longitude", "latitude")]
    assert_allclose(degrees, places(path), atol=1e-4)


def test_a_projected_map_runs_from_its_first_point_in_the_stated_directions(tmp_path):
    path = saved(tmp_path / "a.grib", message(WESTWARD | BY_COLUMNS, 20))
    lat, lon = (read(path, var=name).values for name in ("latitude", "longitude"))
    assert_array_equal(read(path).values, MAP)
    assert_allclose([lat[0, 0], lon[0, 0]], [50, 5])
    assert lat[1, 0] < 49.6 and lon[0, 1] < 4.4


def test_a_rotated_grid_has_the_places_that_eccodes_gives(tmp_path):
    pole = {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10}
    path = saved(tmp_path / "a.grib", handle := message(WESTWARD, 1, **pole))
    for name in ("latitude", "longitude"):
        wanted = eccodes.codes_get_array(handle, f"{name}s")
        assert_allclose(read(path, var=name).values.ravel(), wanted, atol=1e-4)


def test_messages_on_two_grids_of_one_size_each_keep_their_own(tmp_path):
    path = saved(tmp_path / "a.grib", message(0), message(NORTHWARD, step=6))
    assert [read(path, var=name).axes[0].coords[-1] for name in ("t", "t_2")] == [30, 70]


def test_a_code_table_holds_classes_and_its_255_is_a_gap(tmp_path):
    codes = np.where(MAP == 3, 255.0, MAP % 2 * 4 + 1)
    handle = message(0, values=codes, parameterCategory=1, parameterNumber=19)
    field = read(write(tmp_path / "a.nc", read(saved(tmp_path / "a.grib", handle))))
    assert kind_of(field.layout) is Kind.CATEGORY
    assert_array_equal(np.isnan(field.values), MAP == 3)
