"""Maps read at points, against SciPy's interpolation and fields that are known."""

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from tecfill import sample
from tecfill.errors import TecfillWarning
from tecfill.field import Field, Kind, Layout
from tecfill.formats.product import Layer, Product
from tecfill.formats.tec.maps import map_axes
from tecfill.formats.units import TEC_ATTRS
from tecfill.steps.io.output import write_products
from tecfill.steps.sample import sampling
from tests.runs import tecfill
from tests.scattered import START

TIMES, LAT, LON = (
    START + 7200.0 * np.arange(4),
    np.arange(-80.0, 81, 20),
    np.arange(-180.0, 180, 30),
)
VALUES = np.random.default_rng(0).uniform(5, 50, (4, 9, 12)).round(1)


def plane(path):
    """TEC that is linear in hours and latitude, with a deviation of a tenth of it."""
    values = 20 + (TIMES[:, None, None] - START) / 3600 + LAT[:, None] / 10 + 0 * LON
    layout = Layout("tec", map_axes(TIMES, LAT, LON), TEC_ATTRS)
    layers = {"std": Layer(np.float32(values / 10))}
    write_products(path, [Product.of(Field(np.float32(values), layout), layers)])
    return path


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(3)), st.booleans(), st.integers(0, 11), st.booleans())
def test_any_orientation_gives_scipys_values(order, southwards, roll, from_zero):
    rng = np.random.default_rng(roll)
    time, lat, lon = rng.uniform([TIMES[0], -80, -180], [TIMES[-1], 80, 180], (30, 3)).T
    closed = np.concatenate([VALUES, VALUES[..., :1]], axis=2)
    expected = RegularGridInterpolator((TIMES, LAT, np.r_[LON, 180]), closed)((time, lat, lon))
    rows = slice(None, None, -1 if southwards else 1)
    axes = map_axes(TIMES, LAT[rows], np.roll(LON % 360 if from_zero else LON, roll))
    values = np.roll(VALUES[:, rows], roll, 2).transpose(order)
    field = Field(values, Layout("tec", tuple(axes[i] for i in order)))
    assert np.allclose(sample(field, time, lat, lon % 360).values, expected)


def test_a_region_across_180_does_not_wrap():
    axes = map_axes(None, np.array([0.0, 10]), np.array([170.0, 180, -170]))[1:]
    field = Field(np.array([[1.0, 2, 3]] * 2), Layout("x", axes))
    with pytest.warns(TecfillWarning, match="2 of 5 rows .* 2 lie outside its area"):
        found = sample(field, None, [5, 5, 5, 5, 16], [175, -175, -166, 0, 175]).values
    assert np.allclose(found, [1.5, 2.5, 3, np.nan, np.nan], equal_nan=True)


@pytest.mark.parametrize(("kind", "expected"), [(Kind.ANGLE, 355.0), (Kind.CATEGORY, 350.0)])
def test_angles_and_classes_are_not_averaged(kind, expected):
    axes = map_axes(None, np.array([0.0, 10]), np.array([0.0, 4]))[1:]
    field = Field(np.array([[350.0, 10]] * 2), Layout("x", axes, kind=kind))
    assert sample(field, None, 5, 1).values == pytest.approx(expected, abs=0.1)


def test_a_long_record_is_read_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_CELLS_AT_ONCE", 1)
    hours = np.array([5.5, 0, 3, 6, 1])
    found = sample(plane(tmp_path / "a.nc"), START + 3600 * hours, 10, 0)
    assert np.allclose(found.values, 21 + hours) and np.allclose(found.std, found.values / 10)


@pytest.mark.parametrize("name", ["a.nc", "a.inx"])
def test_the_table_keeps_its_spelling(tmp_path, name):
    lines = ["# survey", "id;Time;Lat;Lon", '007;2024-03-01 01:00;1e1;"3,50"', ""]
    lines += ['"a;\nb";2024-03-02 01:00;10;0', "x;2024-03-01 02:00;95;0"]
    (tmp_path / "at.csv").write_text("\n".join(lines))
    done = tecfill(
        "sample", plane(tmp_path / name), "--at", tmp_path / "at.csv", "-o", tmp_path / "o.csv"
    )
    added = ["", ";tec;tec_std", ";22;2,2", "", ";;", ";;"]
    assert (tmp_path / "o.csv").read_text() == "".join(
        f"{line}{more}\n" for line, more in zip(lines, added, strict=True)
    )
    assert "2 of 3 rows" in done.stderr and "1 lie outside its time" in done.stderr


def test_a_binary_table_becomes_csv_and_keeps_its_own_column(tmp_path):
    kind = [("site", "S4"), ("ut1_unix", "f8"), ("lat", "f4"), ("lon", "f4"), ("tec", "f4")]
    with h5py.File(tmp_path / "at.h5", "w") as file:
        file["rows"] = np.array([(b"abc", START, 10, 0.1, 7)], kind)
    tecfill(
        "sample", plane(tmp_path / "a.nc"), "--at", tmp_path / "at.h5", "-o", tmp_path / "o.csv"
    )
    (row,) = pd.read_csv(tmp_path / "o.csv").to_dict("records")
    assert (row["site"], row["lon"], row["tec"], row["tec_map"]) == ("abc", 0.1, 7, 21)


def test_points_without_a_time_are_refused_and_nothing_is_written(tmp_path):
    (tmp_path / "at.csv").write_text("lat,lon\n1,2\n")
    words = ["sample", plane(tmp_path / "a.nc"), "--at", tmp_path / "at.csv", "-o"]
    assert "--column time=NAME" in tecfill(*words, tmp_path / "o.csv", status=1).stderr
    assert not (tmp_path / "o.csv").exists()
    assert "overwrite" in tecfill(*words, tmp_path / "at.csv", status=2).stderr
