"""Grid mappings as CF's appendix F states them."""

import pyproj
import pytest
from numpy.testing import assert_allclose

from tecfill.formats.projections import mapping_of_wkt, system_of


@pytest.mark.parametrize("units, metres", [("km", 1000), ("ft", 0.3048), ("100 m", 100)])
def test_false_eastings_are_in_the_units_of_the_coordinates(units, metres):
    mapping = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": -2}
    mapping |= {"latitude_of_projection_origin": 49, "scale_factor_at_central_meridian": 1}
    mapping |= {"false_easting": 4e5 / metres, "false_northing": -1e5 / metres}
    assert_allclose(pyproj.Proj(system_of(mapping, units))(-2, 49), (4e5, -1e5))


@pytest.mark.parametrize("code", [3413, 3031, 3857, 3395, 3994])
def test_a_mapping_is_the_same_projection_without_its_wkt(code):
    system = pyproj.CRS.from_epsg(code)
    mapping = {k: v for k, v in mapping_of_wkt(system.to_wkt()).items() if k != "crs_wkt"}
    assert len(mapping.keys() & {"standard_parallel", "scale_factor_at_projection_origin"}) == 1
    pole = {3413: 90, 3031: -90}.get(code)
    assert pole is None or mapping["latitude_of_projection_origin"] == pole
    assert_allclose(pyproj.Proj(system_of(mapping))(30, 20), pyproj.Proj(system)(30, 20))
