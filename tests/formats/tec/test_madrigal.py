import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tecfill.errors import DataError, TecfillWarning
from tecfill.formats import text
from tecfill.formats.tables import binary_tables
from tecfill.formats.tec import madrigal
from tecfill.formats.tec.madrigal import arrays
from tests.formats.tec_files import (
    MADRIGAL_LAT,
    MADRIGAL_LON,
    MADRIGAL_STARTS,
    MADRIGAL_TEC,
    joined,
    madrigal_table,
    madrigal_text,
    read,
    saved,
    write,
)

ERRORS = np.where(np.isnan(MADRIGAL_TEC), np.nan, 1.25 + np.arange(6))


def write_table(path, table):
    with h5py.File(path, "w") as file:
        file["Data/Table Layout"] = table
    return path


def write_form(path, form):
    """The arrays have only the times and places that occur, as in a cut file."""
    present = np.ix_([0, 1, 3], [0, 1, 2, 4], [0, 1, 2, 3, 5])
    ticks = (MADRIGAL_STARTS, MADRIGAL_LAT, MADRIGAL_LON)
    names = ("timestamps", "gdlat", "glon")
    axes = {name: t[i.ravel()] for name, t, i in zip(names, ticks, present, strict=True)}
    cubes = {"tec": MADRIGAL_TEC[present], "dtec": ERRORS[present]}
    if form == "text":
        return saved(path, madrigal_text())
    if form.startswith("NETCDF"):
        with netCDF4.Dataset(path, "w", format=form) as file:
            for name, values in axes.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", (name,))[:] = values
            file["timestamps"].units = "Unix seconds"
            for name, cube in cubes.items():
                file.createVariable(name, "f8", names, fill_value=np.nan)[:] = cube
        return path
    write_table(path, np.random.default_rng(0).permutation(madrigal_table()))
    with h5py.File(path, "a") as file:
        for name, values in axes.items() if form == "array" else ():
            file[f"Data/Array Layout/{name}"] = values
        for name, cube in cubes.items() if form == "array" else ():
            file[f"Data/Array Layout/2D Parameters/{name}"] = np.moveaxis(cube, 0, 2)
    return path


def assert_is_the_sample(field):
    assert [axis.name for axis in field.axes] == ["time", "lat", "lon"]
    assert_array_equal(field.values, np.round(MADRIGAL_TEC, 4))
    assert_array_equal(field.axes[0].unix_seconds(), MADRIGAL_STARTS + 150)
    assert_array_equal(field.axes[1].coords, MADRIGAL_LAT)
    assert_array_equal(field.axes[2].coords, MADRIGAL_LON)


@pytest.mark.parametrize("form", ["table", "array", "NETCDF4", "NETCDF3_CLASSIC", "text"])
def test_every_form_gives_the_same_regular_grid_in_any_blocks(tmp_path, monkeypatch, form):
    monkeypatch.setattr(binary_tables, "BLOCK_ROWS", 5)
    monkeypatch.setattr(arrays, "_BLOCK_CELLS", 40)
    monkeypatch.setattr(text, "_BLOCK_BYTES", 700)
    source = joined(write_form(tmp_path / "no_extension", form))
    field = source.read()
    assert_is_the_sample(type(field)(np.round(field.values, 4), field.layout))
    assert_array_equal(field.errors, ERRORS)
    assert_array_equal(source.load(slice(1, 4)).values, field.values[1:])
    assert_array_equal(source.load(slice(3, 4)).errors, ERRORS[3:])


@pytest.mark.parametrize(
    "columns",
    [
        "tec glon gdlat ut1_unix",
        "ut2_unix gdlat glon tec",
        "year month day hour min sec gdlat glon tec",
    ],
)
def test_a_choice_of_columns(tmp_path, columns):
    field = read(saved(tmp_path / "in.csv", madrigal_text(None, columns.split(), ",")))
    assert_is_the_sample(field)
    assert field.errors is None


def test_dates_as_text_and_plain_names_beside_an_index(tmp_path):
    rows = [
        f"{index},{np.datetime64(int(row['ut1_unix']) + 150, 's')},"
        f"{row['gdlat']},{row['glon']},{row['tec']:.4f}"
        for index, row in enumerate(madrigal_table())
    ]
    content = "\n".join([",Time,Latitude (deg),Longitude (deg),TEC [TECU]", *rows])
    assert_is_the_sample(read(saved(tmp_path / "in.csv", content)))
    content = content.replace("2020-03-20", "03/20/20")
    assert_is_the_sample(read(saved(tmp_path / "in.csv", content), date_order="mdy"))
    with pytest.raises(DataError, match=r"the time '02/30/20.*not possible"):
        read(saved(tmp_path / "in.csv", content.replace("03/20/20", "02/30/20", 1)))


def test_unix_times_that_a_spreadsheet_rounded_give_way_to_the_dates(tmp_path):
    table = madrigal_table()
    table["ut1_unix"] = table["ut2_unix"] = 1.58466e9
    assert_is_the_sample(read(saved(tmp_path / "in.csv", madrigal_text(table, delimiter=","))))
    with pytest.raises(DataError, match="second value for one cell"):
        read(
            saved(
                tmp_path / "in.csv", madrigal_text(table, ["ut1_unix", "gdlat", "glon", "tec"], ",")
            )
        )


def test_one_repeated_cell_is_pointed_out(tmp_path):
    table = madrigal_table()[[*range(len(madrigal_table())), 0]]
    table["tec"][-1] = 77
    with pytest.warns(TecfillWarning, match="1 of .* rows"):
        assert np.nanmax(read(write_table(tmp_path / "in.hdf5", table)).values) == 77


def test_known_bad_is_a_gap_and_assumed_has_no_error(tmp_path):
    content = "GDLAT GLON TEC DTEC\n0 0 5 -1\n0 1 6 -2\n0 2 7 assumed\n"
    content += "0 3 8 knownbad\n0 4 missing 1\n0 5 9 2\n"
    field = read(saved(tmp_path / "in.txt", content))
    assert_array_equal(field.values.ravel(), [5, np.nan, 7, np.nan, np.nan, 9])
    assert_array_equal(field.errors.ravel(), [np.nan] * 5 + [2])


@pytest.mark.parametrize("east", [170.0, 350.0])
def test_most_of_the_globe_gets_all_of_it(tmp_path, east):
    lat, lon = np.array([-60.0, -59, 0, 30, 70]), np.array([-170.0, -100, -1, 0, 90, 170])
    lon = lon % 360 if east > 180 else lon
    field = read(write_table(tmp_path / "in.hdf5", madrigal_table(np.ones((1, 5, 6)), lat, lon)))
    assert_array_equal(field.axes[1].coords, np.arange(-90, 90))
    assert_array_equal(field.axes[2].coords, np.arange(-180, 180))
    assert_array_equal(np.flatnonzero(field.values[0, 30] == 1), [10, 80, 179, 180, 270, 350])


def test_a_region_across_180_stays_a_region(tmp_path):
    lon = np.array([177.0, 178, 179, -180, -179, -178])
    field = read(write_table(tmp_path / "in.hdf5", madrigal_table(lon=lon)))
    assert_array_equal(field.axes[2].coords, np.arange(177, 183))
    assert_array_equal(field.values, MADRIGAL_TEC)
    assert field.axes[2].period is None


def test_scattered_points_and_impossible_places_are_refused(tmp_path):
    with pytest.raises(DataError, match="no regular grid"):
        read(write_table(tmp_path / "in.hdf5", madrigal_table(lat=np.sqrt(MADRIGAL_LAT))))
    with pytest.raises(DataError, match="latitude 130"):
        read(write_table(tmp_path / "in.hdf5", madrigal_table(lat=MADRIGAL_LAT + 100)))


@pytest.mark.parametrize("cut", [4, 9, 22, 100])
def test_cut_text_is_called_truncated(tmp_path, cut):
    with pytest.raises(DataError, match="truncated"):
        read(saved(tmp_path / "in.txt", madrigal_text()[:-cut]))


def test_a_word_among_the_numbers_is_named(tmp_path):
    with pytest.raises(DataError, match="line 3: 'high' is not a number"):
        read(saved(tmp_path / "in.csv", "gdlat,glon,tec\n1,2,3\n1,3,high\n"))


def test_the_size_is_known_before_the_maps_are_made(tmp_path):
    with pytest.raises(DataError, match=r"4 x 5 x 6 cells.*--max-memory"):
        read(write_form(tmp_path / "in.hdf5", "table"), max_bytes=1000)


def test_netcdf_keeps_its_other_contents_on_the_full_grid(tmp_path):
    path = write_form(tmp_path / "in.nc", "NETCDF4")
    with netCDF4.Dataset(path, "a") as file:
        file.instrument_name = "receivers"
        file.createVariable("kp", "i2", ("timestamps",))[:] = [1, 2, 4]
    out = write(tmp_path / "out.nc", read(path))
    assert_is_the_sample(read(out))
    with netCDF4.Dataset(out) as file:
        assert (file.instrument_name, file["tec"].units) == ("receivers", "1e16 m-2")
        assert file["kp"][:].tolist()[:2] == [1, 2]
        assert_array_equal(np.ma.filled(file["dtec"][:], np.nan), ERRORS)


def test_a_gap_at_180_does_not_erase_the_value_at_minus_180(tmp_path):
    ticks = {"timestamps": MADRIGAL_STARTS[:1], "gdlat": [0], "glon": [-180, -60, 60, 180]}
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for name, values in ticks.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        file.createVariable("tec", "f8", tuple(ticks))[:] = [[[1, 2, 3, np.nan]]]
    assert sorted(read(tmp_path / "in.nc").values.ravel()) == [1, 2, 3]


@pytest.mark.parametrize("others", ["ut1_unix", "ut2_unix", "year month day hour min sec ut2_unix"])
def test_long_bins_are_dated_at_their_middle(tmp_path, others):
    table = madrigal_table(np.ones((3, 2, 2)))
    bins = (table["ut1_unix"] - MADRIGAL_STARTS[0]) / 300
    table["ut1_unix"] = MADRIGAL_STARTS[0] + 1200 * bins
    table["ut2_unix"], table["min"], table["sec"] = table["ut1_unix"] + 1200, 10 + 20 * bins, 0
    path = saved(
        tmp_path / "in.txt", madrigal_text(table, [*others.split(), "gdlat", "glon", "tec"])
    )
    field = read(path)
    assert_array_equal(field.axes[0].unix_seconds(), MADRIGAL_STARTS[0] + [600, 1800, 3000])
    assert (field.values == 1).all()


def test_a_table_of_stations_is_not_taken_for_a_grid():
    rows = b"".join(b"%d,%d,%d,1\n" % (i, 50 + i, i) for i in range(5))
    assert not madrigal.sniff(None, b"station,lat,lon,tec\n" + rows)
    assert not madrigal.sniff(None, b"year,lat,lon,level\n" + rows)
    assert madrigal.sniff(None, b"year,lat,lon,tec\n" + rows)


def test_text_may_have_a_heading_over_each_record(tmp_path):
    names, *rows = madrigal_text().splitlines()
    heading = f"World-wide GNSS Receiver Network: 2020-03-20 0000:00-0005:00\n{names}"
    lines = [f"{heading}\n{row}" if index % 7 == 0 else row for index, row in enumerate(rows)]
    assert_is_the_sample(read(saved(tmp_path / "in.txt", "\n".join(lines) + "\n")))


def test_a_radars_table_is_time_by_gate(tmp_path):
    record, gate = np.delete(np.indices((3, 4)).reshape(2, -1), 5, 1)  # one row is absent
    table = np.zeros(len(gate), [(name, "f8") for name in ("ut1_unix", "range", "azm", "ne")])
    table["ut1_unix"], table["ne"] = 1.6e9 + 60 * record, 10 * record + gate
    table["range"] = 100 + 20 * gate + record / 2
    field = read(write_table(tmp_path / "in.h5", table), var="ne")
    assert_array_equal(field.values, [[0, 1, 2, 3], [10, np.nan, 12, 13], [20, 21, 22, 23]])
    assert_array_equal(field.axes[1].coords, [100.5, 120.5, 140.5, 160.5])
    table["azm"] = 90 * (gate % 2)
    with pytest.raises(DataError, match="several beams"):
        read(write_table(tmp_path / "in.h5", table), var="ne")
