"""One table gives the same times and values in every command, however it is spelled."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.runs import tecfill, write_maps

PLACES = {"A": (50.13, 8.21), "B": (51.37, 9.77), "C": (49.41, 11.02)}
SPELLINGS = [
    {"time": "%Y-%m-%dT%H:%M:%SZ"},
    {"when": "%d.%m.%Y %H:%M"},
    {"Date": "%m/%d/%Y", "Time": "%I:%M %p"},
    {"Datum": "%d %b %Y", "Stunde": "%H"},
    {"TIMESTAMP": "%Y%m%d%H%M"},
    {"year": "%Y", "jday": "%j", "hhmm": "%H%M"},
    {"jahr": "%y", "monat": "%m", "tag": "%d", "hour": "%H"},
    {"epoch": lambda dates: [int(date.timestamp() * 1000) for date in dates]},
    {"MJD": lambda dates: dates.to_julian_date() - 2400000.5},
]


def table_at(dates, spelling):
    rows = pd.DatetimeIndex(np.repeat(dates, len(PLACES)))
    frame = pd.DataFrame(
        {name: how(rows) if callable(how) else rows.strftime(how) for name, how in spelling.items()}
    )
    frame["station"] = [*PLACES] * len(dates)
    frame[["lat", "lon"]] = [PLACES[name] for name in frame.station]
    return frame.assign(v=np.repeat(np.arange(len(dates)), len(PLACES)) + 0.5)


def each_spelling(test):
    for spelling in SPELLINGS:
        test = example(spelling, 26, ",", 0)(test)
    return test


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from(SPELLINGS), st.integers(13, 28), st.sampled_from(",;\t"), st.integers(0, 99))
@each_spelling
def test_every_command_reads_the_same_table(tmp_path_factory, spelling, day, delimiter, seed):
    folder = tmp_path_factory.mktemp("table")
    dates = pd.date_range(f"2020-03-{day}", periods=4, freq="12h")
    frame = table_at(dates, spelling)
    order = np.random.default_rng(seed).permutation(frame.columns)
    frame[order].to_csv(table := folder / "in.txt", sep=delimiter, index=False)

    described = json.dumps(json.loads(tecfill("info", table, "--json").stdout))
    assert all(f"{date:%Y-%m-%d}" in described for date in dates[[0, -1]])

    tecfill("grid", table, "-o", folder / "grid.nc", "--cell", 1)
    binned = xr.load_dataset(folder / "grid.nc").v
    assert_array_equal(binned.time, dates)
    assert_array_equal(binned.mean(["lat", "lon"]), np.arange(4) + 0.5)

    hours = np.array([0.0, 48])
    write_maps(folder / "hours.nc", hours[:, None, None] + np.zeros((6, 12)), hours, day=day)
    tecfill("sample", folder / "hours.nc", "--at", table, "-o", folder / "sampled.txt")
    sampled = pd.read_csv(folder / "sampled.txt", sep=delimiter)
    assert_allclose(sampled.tec, (frame.v - 0.5) * 12)

    frame.loc[4, "v"] = np.nan
    frame[order].to_csv(table, sep=delimiter, index=False)
    words = ["--method", "linear", "--layers", folder / "layers.nc"]
    tecfill("complete", table, "-o", folder / "filled.txt", *words)
    assert_allclose(pd.read_csv(folder / "filled.txt", sep=delimiter).v, sampled.v)
    filled = xr.load_dataset(folder / "layers.nc").v
    assert_array_equal(filled[filled.dims[0]], dates)


@pytest.mark.parametrize("bad", ["2021,2,30", "2021,13,1", "2021,2,"])
def test_a_date_that_does_not_exist_is_never_rolled_over(tmp_path, bad):
    days = ["2021,2,26", "2021,2,27", bad, "2021,2,28"]
    rows = [f"{day},1.01,2.02,{value}" for value, day in enumerate(days)]
    (table := tmp_path / "in.csv").write_text("\n".join(["year,month,day,lat,lon,v", *rows]))
    assert f"line 4: '{bad.replace(',', ' ')}' is not a date" in tecfill("info", table).stderr
    done = tecfill("grid", table, "-o", tmp_path / "o.nc", "--cell", 1, "--step", "1d")
    assert "1 with an impossible time" in done.stderr
    assert_array_equal(xr.load_dataset(tmp_path / "o.nc").v.max(["lat", "lon"]), [0, 1, 3])


def test_years_alone_do_not_become_one_map_in_silence(tmp_path):
    (tmp_path / "in.csv").write_text("year,lat,lon,v\n2020,1.01,2.02,3\n2021,1.01,2.02,4\n")
    done = tecfill("grid", tmp_path / "in.csv", "-o", tmp_path / "o.nc", "--var", "v")
    assert "year gives no dates" in done.stderr


def test_named_places_without_a_time_become_one_map_in_a_table(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(30, 40, (60, 3)), columns=["A", "B", "tec"])
    flags = (
        "-o",
        tmp_path / "out.csv",
        "--column",
        "lat=A",
        "--column",
        "lon=B",
        "--method",
        "nearest",
    )
    for table, first in ((rows, "lat\\lon"), (rows.assign(time=np.arange(60) + 1.6e9), "A")):
        table.to_csv(tmp_path / "in.csv", index=False)
        tecfill("complete", tmp_path / "in.csv", *flags)
        assert pd.read_csv(tmp_path / "out.csv").columns[0] == first
