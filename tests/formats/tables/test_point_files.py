"""Every kind of file of points gives the same rows."""

import gzip
from collections import Counter

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tecfill.errors import DataError, TecfillWarning
from tecfill.formats import text
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import binary_tables
from tecfill.formats.tables.opening import is_scattered, open_tables
from tecfill.formats.tables.points import Names, Rows, from_table, usable
from tecfill.formats.tables.records import read_table

DAY = pd.Timestamp("2024-07-01").timestamp()
# Two stations, at three times each.
TIME = DAY + np.tile([0.0, 3600, 45030], 2)
LAT, LON = np.repeat([10.251, -33.5], 3), np.repeat([170.125, -70.003], 3)
VALUE, STATION = np.array([1.5, 2, 3, 4, 5.25, 6]), ["007"] * 3 + ["ab"] * 3
DATES = pd.to_datetime(TIME, unit="s")


def read(path, var=None, options=None, **choices):
    options, names = options or ReadOptions(var), Names()
    found = [from_table(table, options, choices) for table in open_tables(path, options, choices)]
    rows = Rows.joined([block for each in found for block in each.read(names, Names())])
    return rows, [[*names.numbers, None][code] for code in rows.station]


def assert_usual(path, **choices):
    rows, stations = read(path, **choices)
    kept = np.flatnonzero(~np.isnan(rows.value))
    order = kept[np.argsort(rows.value[kept])]
    assert np.array_equal(rows.value[order], VALUE)
    assert np.allclose(rows.time[order], TIME, rtol=0, atol=0.01)
    assert np.allclose([rows.lat[order], rows.lon[order]], [LAT, LON])
    assert [stations[i] for i in order] == STATION


def write(path, sep=",", decimal=".", **times):
    table = {**times, "Station": STATION, "Latitude (deg)": LAT, "lon": LON, "rain (mm)": VALUE}
    pd.DataFrame(table).to_csv(path, sep=sep, decimal=decimal, index=False)
    return path


@pytest.mark.parametrize(
    "times",
    [
        {"time": DATES},
        {"time": (DATES + pd.Timedelta("2h")).strftime("%Y-%m-%dT%H:%M:%S+02:00")},
        {"date": DATES.strftime("%d %b %Y"), "time": DATES.strftime("%H:%M:%S")},
        {"timestamp": DATES.strftime("%Y%m%d%H%M%S")},
        {"epoch": TIME * 1000},
        {"MJD": TIME / 86400 + 40587},
        {"year": 2024, "doy": 183, "sod": TIME - DAY},
        {"YY": 24, "MM": 7, "DD": 1, "hh": DATES.hour, "mm": DATES.minute, "ss": DATES.second},
        {"sod": TIME - DAY},
    ],
    ids=lambda times: "+".join(times),
)
def test_times_in_any_spelling(tmp_path, times):
    assert_usual(write(tmp_path / "gauges_20240701.csv", **times))


def test_the_order_of_day_and_month_comes_from_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 64)
    days = ["02/03/2024"] * 9 + ["02/13/2024", "02/30/2024"]
    (tmp_path / "a.csv").write_text("date,lat,lon,x\n" + "".join(f"{d},1,2,3\n" for d in days))
    found = pd.to_datetime(read(tmp_path / "a.csv")[0].time, unit="s")
    assert list(found.strftime("%b %d")[[0, 9]]) == ["Feb 03", "Feb 13"] and pd.isna(found[10])


def test_dates_that_could_be_either_are_said_to_be(tmp_path):
    with pytest.warns(TecfillWarning, match="either order"):
        read(write(tmp_path / "a.csv", date=DATES.strftime("%d/%m/%Y %H:%M")))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    style=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", "."), (" ", ".")]),
    title=st.sampled_from(["", "Rain by lat and lon\n\n", "# a note, of lat, lon\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    zipped=st.booleans(),
)
def test_text_as_people_save_it(tmp_path_factory, style, title, end, encoding, zipped):
    path = write(tmp_path_factory.mktemp("text") / "a.txt", *style, time=DATES)
    data = (title + path.read_text()).replace("\n", end).encode(encoding)
    path.write_bytes(gzip.compress(data) if zipped else data)
    assert_usual(path)


def test_columns_are_named_by_option(tmp_path):
    table = {"when": DATES, "who": STATION, "y": LAT, "x": LON, "a": -VALUE, "b": VALUE}
    pd.DataFrame(table).to_csv(tmp_path / "a.csv", index=False)
    assert_usual(tmp_path / "a.csv", var="b", time="when", station="who", lat="y", lon="x")
    with pytest.raises(DataError, match="--var: a, b"):
        read(tmp_path / "a.csv", time="when", station="who", lat="y", lon="x")


def test_the_elevation_of_a_gauge_is_no_angle(tmp_path):
    (tmp_path / "a.csv").write_text("lat,lon,elevation,rain\n1,2,1500,3\n")
    assert np.isnan(read(tmp_path / "a.csv", "rain")[0].elevation).all()


def test_impossible_rows_are_counted(tmp_path):
    rows = ["2024-02-28,1,2,3", "2024-02-30,1,2,3", "never,1,2,3", "2024-02-28,91,2,3"]
    rows += ["2024-02-28,1,-999,3", "2024-02-28,,2,3", "2024-02-28,1,2,", "2024-02-28,1,2,-9"]
    (tmp_path / "a.csv").write_text("\n".join(["time,lat,lon,x", *rows]))
    counts = Counter()
    found = read(tmp_path / "a.csv", options=ReadOptions(missing_values=(-9,)))[0]
    assert len(usable(found, counts)) == 1
    assert +counts == {"impossible_time": 2, "impossible_place": 3, "no_value": 2}


@pytest.mark.parametrize(
    ("last", "message"),
    [("2024-02-28,1", "line 4: 2 cells"), ("2024-02-28,1,2,3x", "line 4: '3x' is not a number")],
)
def test_a_broken_line_is_refused(tmp_path, last, message):
    (tmp_path / "a.csv").write_text(f"time,lat,lon,x\n2024-02-28,1,2,3\n2024-02-28,1,2,4\n{last}")
    with pytest.raises(DataError, match=message):
        read(tmp_path / "a.csv")


def test_times_without_a_day_are_refused(tmp_path):
    with pytest.raises(DataError, match="sod holds no dates"):
        read(write(tmp_path / "gauges.csv", sod=TIME - DAY))


def madrigal_rows():
    columns = {"year": 2024, "month": 7, "day": 1, "hour": DATES.hour, "min": DATES.minute}
    columns |= {"sec": DATES.second, "ut1_unix": TIME, "gps_site": STATION, "sat_id": 4}
    columns |= {"gnss_type": ["GPS", "GLONASS"] * 3, "gdlatr": 0.0, "gdlonr": 0.0, "los_tec": 9.0}
    columns |= {"dlos_tec": 0.5, "tec": VALUE, "elm": 40.0, "gdlat": LAT, "glon": LON}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("form", ["hdf5", "text", "netcdf"])
def test_madrigal_lines_of_sight(tmp_path, monkeypatch, form):
    monkeypatch.setattr(binary_tables, "BLOCK_ROWS", 4)
    path, table = tmp_path / "los", madrigal_rows()
    records = table.to_records(index=False, column_dtypes={"gps_site": "S4", "gnss_type": "S8"})
    if form == "hdf5":
        with h5py.File(path, "w") as file:
            file["Data/Table Layout"] = records
    elif form == "text":
        path.write_text(table.rename(columns=str.upper).to_string(index=False) + "\n")
    else:
        with netCDF4.Dataset(path, "w") as file:
            file.createDimension("timestamps", 6)
            for name, column in table.items():
                kind = column.dtype if column.dtype.kind in "if" else str
                file.createVariable(name, kind, "timestamps")[:] = column.to_numpy()
    assert_usual(path)
    rows = read(path)[0]
    assert rows.satellite.tolist() in ([0, 1] * 3, [1, 0] * 3)
    assert (rows.elevation == 40).all() and (rows.error == 0.5).all()
    assert is_scattered(open_tables(path, ReadOptions(), {})[0], {})


def test_compound_tables_with_their_day_in_the_path(tmp_path):
    table = pd.DataFrame({"station": STATION, "lat_sta": 0, "lat_ipp": LAT, "lon_ipp": LON})
    table = table.assign(vtec=VALUE, sod=TIME - DAY)
    records = table.to_records(index=False, column_dtypes={"station": "S4"})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["2024/183/first"], file["2024/183/second"] = records[:2], records[2:]
    assert_usual(tmp_path / "a.h5")


@pytest.mark.parametrize("layout", ["point", "orthogonal", "padded", "contiguous", "indexed"])
def test_cf_sampling_geometries(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(binary_tables, "BLOCK_ROWS", 4)
    hours, first = (TIME - DAY) / 3600, slice(None, None, 3)
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, size in {"obs": 6, "site": 2, "step": 3, "room": 4, "letters": 5}.items():
            file.createDimension(name, size)

        def add(name, axes, values, kind="f8", **attrs):
            variable = file.createVariable(name, kind, axes.split())
            variable.setncatts(attrs)
            variable[:] = values

        own, some = ("obs", slice(None)) if layout == "point" else ("site", first)
        add("y", own, LAT[some], units="degrees_north")
        add("x", own, LON[some], units="degrees_east")
        letters = np.array(STATION[some], "S5").view("S1").reshape(-1, 5)
        add("name", f"{own} letters", letters, "S1", cf_role="timeseries_id")
        axes, times, values = ("obs", "obs"), hours, VALUE
        if layout == "orthogonal":
            axes, times, values = ("step", "step site"), hours[:3], VALUE.reshape(2, 3).T
        elif layout == "padded":
            axes = ("site room", "site room")
            times, values = (np.ma.array(np.zeros((2, 4)), mask=True) for _ in range(2))
            times[:, :3], values[:, :3] = hours.reshape(2, 3), VALUE.reshape(2, 3)
        elif layout == "contiguous":
            add("count", "site", [3, 3], "i4", sample_dimension="obs")
        elif layout == "indexed":
            times, values = hours[::-1], VALUE[::-1]
            add("index", "obs", [1, 1, 1, 0, 0, 0], "i4", instance_dimension="site")
        add("t", axes[0], times, units="hours since 2024-07-01")
        add("rain", axes[1], values, "i2", scale_factor=0.25)
        file.featureType = "point" if layout == "point" else "timeSeries"
    assert_usual(tmp_path / "a.nc")
    (table,) = open_tables(tmp_path / "a.nc", ReadOptions(), {})
    assert is_scattered(table, {}) == (layout == "point")


def test_a_grid_holds_no_points(tmp_path):
    from tests.runs import write_maps

    assert not open_tables(write_maps(tmp_path / "a.nc"), ReadOptions(), {})
    (tmp_path / "a.csv").write_text("lat,lon,tec\n1,2,3\n1.5,3,4\n")
    assert not is_scattered(open_tables(tmp_path / "a.csv", ReadOptions(), {})[0], {})


@pytest.mark.parametrize(
    ("header", "early", "late", "seconds"),
    [
        ("date,hour", "2024-07-01,15", "2024-07-01,1230 2024-07-01,1245", [900, 45000, 45900]),
        ("date,stamp", "2024-07-01,2024-07-01 0:00", "2024-07-01,2024-07-01T01:00", [0, 3600]),
    ],
)
def test_later_blocks_settle_what_the_first_leaves_open(
    tmp_path, monkeypatch, header, early, late, seconds
):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 128)
    rows = "".join(f"{when},1,2,3\n" for when in [early] * 20 + late.split())
    (tmp_path / "a.csv").write_text(f"{header},lat,lon,x\n{rows}")
    assert (np.unique(read(tmp_path / "a.csv")[0].time) - DAY).tolist() == seconds


def test_a_stations_first_day_is_not_the_time(tmp_path):
    since = ["2001-05-06"] * 3 + ["2003-01-02"] * 3
    assert_usual(write(tmp_path / "a.csv", epoch=TIME, installed=since))


@pytest.mark.parametrize(
    "content",
    ["# lat lon x\n1 2 3\n4 5 6\n", "lat,lon,x\n1,2,3,\n4,5,6,\n", "lat,lon,x,\n1,2,3\n4,5,6\n"],
)
def test_a_whole_table_has_the_header_that_its_points_have(tmp_path, content):
    (tmp_path / "a.txt").write_text(content)
    assert read(tmp_path / "a.txt")[0].value.tolist() == [3, 6]
    assert read_table(tmp_path / "a.txt", ReadOptions()).values.tolist() == [3, 6]


def test_a_time_that_the_first_rows_lack_is_still_found(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 64)
    (tmp_path / "a.csv").write_text("time,lat,lon,x\n" + ",1,2,3\n" * 30 + "2024-07-01,1,2,3\n")
    assert read(tmp_path / "a.csv")[0].time[-1] == DAY
