"""Lines of sight through maps, against rays in Cartesian coordinates, and shells through files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import tecfill
from tecfill.engine.points.shell import obliquity, pierce_point
from tests import runs
from tests.scattered import crossing

ROWS = pd.DataFrame(
    {
        "time": "2020-03-20T00:00",
        "lat": 10,
        "lon": 179,
        "az": [0, 70, 180, 0],
        "el": [90, 20, 30, -5],
    }
)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-90, 90), st.floats(-180, 360), st.floats(-180, 360), st.floats(0, 90))
def test_pierce_points_lie_on_the_ray_even_over_a_pole(lat, lon, azimuth, elevation):
    north, east, factor = crossing(lat, lon, azimuth, elevation, 450)
    found = pierce_point(lat, lon, azimuth, elevation, 450)
    apart = ((found[1] - east + 180) % 360 - 180) * np.cos(np.radians(north))
    assert np.allclose([found[0], apart, obliquity(elevation, 450)], [north, 0, factor], atol=1e-6)


@pytest.fixture
def maps(tmp_path):
    """TEC of 100 plus the latitude, with a deviation of 2, on a shell at 350 km."""
    path = runs.write_maps(tmp_path / "in.nc", np.zeros((1, 6, 12)) + 100 + runs.LAT[:, None])
    dataset = xr.load_dataset(path)
    dataset["tec_std"] = 0 * dataset.tec + 2
    dataset.tec.attrs["shell_height_km"] = 350
    dataset.to_netcdf(tmp_path / "maps.nc")
    return tmp_path / "maps.nc"


def sampled(maps, rows, *options, status=0):
    at, target = maps.with_name("at.csv"), maps.with_name("out.csv")
    rows.to_csv(at, index=False)
    done = runs.tecfill("sample", maps, "--at", at, "-o", target, *options, status=status)
    return done.stderr if status else pd.read_csv(target)


def test_slant_tec_and_delay_on_the_maps_own_shell(maps):
    found = sampled(maps, ROWS, "--slant", "--frequency", "1227.6 MHz")
    north, east, factor = crossing(ROWS.lat, ROWS.lon, ROWS.az, ROWS.el, 350)
    slant, metres = (100 + north) * factor, 40.308e16 / 1227.6e6**2
    expected = [north, east, slant, 2 * factor, metres * slant, metres * 2 * factor]
    names = ["pierce_lat", "pierce_lon", "slant_tec", "slant_tec_std", "delay", "delay_std"]
    assert np.allclose(found[names][:3], np.transpose(expected)[:3], rtol=1e-5)
    assert found[names].iloc[3].isna().all()  # below the horizon
    some = ROWS[:3]
    python = tecfill.sample_slant(maps, some.time, 10, 179, some.az, some.el, frequency="L2")
    assert np.allclose([python.delay, python.std], [found.delay[:3], found.slant_tec_std[:3]])


def test_pierce_points_are_never_taken_for_the_receiver(maps):
    pierced = ROWS.rename(columns={"lat": "gdlat", "lon": "glon"})
    assert "receiver's lat" in sampled(maps, pierced, "--slant", status=1)
    assert sampled(maps, pierced.assign(gdlatr=20, gdlonr=0), "--slant").pierce_lat[0] == 20


def test_megahertz_need_their_unit(maps):
    assert "1575.42MHz" in sampled(maps, ROWS, "--frequency", 1575.42, status=2)
    assert sampled(maps, ROWS, "--frequency", "L1").delay[0] == pytest.approx(110 * 0.1624, 1e-3)
