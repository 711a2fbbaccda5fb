"""CF's ragged arrays and profiles, read as points."""

import json

import netCDF4
import numpy as np
import pytest

from tests.runs import stored, tecfill

HOURS = "hours since 2020-03-20"


def write(path, **variables):
    """Three stations, and variables given as (dimension, values, attributes). -999 is unwritten."""
    places = {
        "lat": ("station", [40.0, 41.0, 42.0], {"units": "degrees_north"}),
        "lon": ("station", [10.0, 11.0, 12.0], {"units": "degrees_east"}),
    }
    with netCDF4.Dataset(path, "w") as file:
        for name, (dimension, values, attrs) in (places | variables).items():
            if dimension not in file.dimensions:
                file.createDimension(dimension, len(values))
            values = np.array(values)
            file.createVariable(name, values.dtype, (dimension,), fill_value=-999).setncatts(attrs)
            file[name][:] = values
    return path


def gridded(path, *flags, status=0):
    out = path.with_name("out.nc")
    done = tecfill("grid", path, "-o", out, "--cell", 1, "--var", "temp", *flags, status=status)
    maps = np.zeros(0) if status else stored(out, "temp")
    return maps[np.isfinite(maps)].tolist(), done.stderr


LINKS = {
    "indexed": ("obs", [0, 1, 1, 2, -999], {"instance_dimension": "station"}),
    "contiguous": ("station", [1, 2, 1], {"sample_dimension": "obs"}),
}


@pytest.mark.parametrize("kind", LINKS)
def test_rows_that_are_reserved_need_no_station_but_rows_with_values_do(tmp_path, kind):
    def series(last, **attrs):
        time = "obs", [0.0, 0, 0, 0, -999], {"units": HOURS, **attrs}
        temp = "obs", [1.0, 2, 4, 8, last], {}
        return write(tmp_path / "in.nc", link=LINKS[kind], time=time, temp=temp)

    assert gridded(series(-999))[0] == [1, 3, 8]
    assert "none of the 3 stations" in gridded(series(5), status=1)[1]
    assert "noleap calendar" in gridded(series(-999, calendar="noleap"), status=1)[1]


def test_profiles_at_stations_warn_of_their_depths_until_a_layer_is_chosen(tmp_path):
    path = write(
        tmp_path / "in.nc",
        index=("profile", [2, 0], {"instance_dimension": "station"}),
        count=("profile", [2, 2], {"sample_dimension": "obs"}),
        time=("profile", [0.0, 0.0], {"units": HOURS}),
        z=("obs", [0.0, 500, 5, 800], {"positive": "down"}),
        temp=("obs", [20.0, 4, 10, 2], {}),
    )
    assert "values at every z" in gridded(path)[1]
    assert gridded(path, "--where", "z<=10") == ([10, 20], "")


def test_an_ancillary_standard_error_is_the_error_by_any_name(tmp_path):
    path = write(
        tmp_path / "in.nc",
        temp=("station", [1.0, 2, 3], {"ancillary_variables": "u"}),
        u=("station", [0.1, 0.2, 0.3], {"standard_name": "air_temperature standard_error"}),
    )
    gridded(path, "--report", tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text())["points"]["columns"][0]["error"] == "u"
