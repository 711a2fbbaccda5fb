"""What a user says of a table replaces the guess, and a weak guess names the option."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tecfill
from tecfill.axis import Role
from tecfill.errors import DataError, TecfillWarning, UsageError
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.summary import describe_points
from tests import runs

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::tecfill.TecfillWarning")


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "in.txt").write_text("\n".join(lines) + "\n")
        return tecfill.read(tmp_path / "in.txt", **options)

    return read


def dates(field):
    return list(pd.to_datetime(field.axes[0].unix_seconds(), unit="s").strftime("%y-%m-%d %H:%M"))


def filled_lines(tmp_path, *flags):
    words = ["complete", tmp_path / "in.txt", "-o", tmp_path / "out.txt", "--method", "linear"]
    runs.tecfill(*words, *flags)
    return (tmp_path / "out.txt").read_text().splitlines()


@pytest.mark.parametrize(
    "lines, options",
    [
        (["21 34 0 5", "21 35 6 NaN"], {"names": "year,doy,hour,..."}),
        (["21 34 0 5", "21 35 6 NaN"], {"column": {"year": 1, "doy": 2, "hour": 3}}),
        (["7,8,9,v", "21,34,0,5", "21,35,6,"], {"header": 1, "names": "year,doy,hour,v"}),
        (
            ["since,a,b,c,hr,v", "2021-02-01,2021,2,3,0,5", "2021-02-02,2021,2,4,6,"],
            {"column": ["year=a", "month=b", "day=c"], "var": "v"},
        ),
        (
            ["a;b", "1;2", "# when;v", "x;cm", "3 of 02/21 at 0;5", "4 of 02/21 at 6;"],
            {"header": 3, "date_format": "%d of %m/%y at %H"},
        ),
        (["02.03.21 0000 5", "02.04.21 0600 NaN"], {"date_format": "%m.%d.%y %H%M"}),
        (["v,date,hour", "5,30221,0", ",40221,6"], {"date_format": "%d%m%y"}),
        (["sent,x,v", "2021-02-09,2021-02-03 00:00,5", "2021-02-10,2021-02-04 06:00,"],
         {"column": "time=x"}),
        (["SOURCE: A, B", "# STN,YYYYMMDD, HH, T", "", "9,20210203, 0, 5", "9,20210204, 6,"], {}),
        (["#YYY MM DD hh v", "2021 02 03 00 5", "2021 02 04 06 NaN"], {}),
        (["Format X |", "DATE TIME V |", "2021-02-03 00:00 5", "2021-02-04 06:00 NaN"], {}),
        (["id,x", "W,9", "", "id,time,v", "W,2021-02-03 00:00,5", "W,2021-02-04 06:00,"],
         {}),
        (["# missing value: -1", "time,v", "2021-02-03 00:00,5", "2021-02-04 06:00,-1"], {}),
        (["time,v", "2021020300:00,5", "2021020406:00,M"], {"missing_value": "v=M"}),
    ],
)  # fmt: skip
def test_one_series_however_it_is_described(read, lines, options):
    field = read(*lines, **options)
    assert dates(field) == ["21-02-03 00:00", "21-02-04 06:00"]
    assert_array_equal(field.values, [5, NAN])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"header": 9}, "no names in line 9"),
        ({"header": 1}, "1 names over rows of 3"),
        ({"names": "a,b"}, "3 columns, and --names gives 2"),
        ({"column": "time=wen"}, "no column 'wen'"),
        ({"column": "time=when"}, "'soon'.*--date-format"),
        ({"column": ["year=w", "month=v"]}, "cannot be used as the month"),
        ({"date_format": "%d.%m.%y"}, "no column has dates like"),
        ({"missing_value": "u=9"}, "no column 'u'"),
    ],
)
def test_a_statement_that_does_not_fit_is_refused(read, options, message):
    with pytest.raises(DataError, match=message):
        read("Title", "when,v,w", "soon,40,1", "later,50,2", **options)


def test_a_date_format_may_be_that_of_the_header(read):
    field = read("site,d03_02_21,d05_02_21", "A,1,2", "B,3,", date_format="d%d_%m_%y")
    assert np.diff(field.axes[1].unix_seconds()).tolist() == [2 * 86400]


def test_a_date_format_is_checked_before_any_file_is_read():
    with pytest.raises(UsageError, match="date_format"):
        ReadOptions(date_format="DD.MM.YY")


def test_names_units_and_names_again(read):
    field = read("a;b;T;U", "07;Unit;Grad C;%", "Tag;Zeit;Luft;Feuchte", "13.01.2020;01:00;1,5;60",
                 "13.01.2020;02:00;2,5;70", header=1)  # fmt: skip
    assert field.axes[1].labels == ("T", "U")
    assert field.layout.attrs["column_units"] == ("Grad C", "%")


def test_a_stated_station_and_place(read):
    rows = [f"2020-01-0{day},{n},5{n},{n},{day * n}" for day in (1, 2) for n in (1, 2)]
    field = read("time,a,b,c,v", *rows, column={"station": "a", "lat": "b", "lon": "c"})
    assert_array_equal(field.values, [[1, 2], [2, 4]])
    assert_array_equal(field.axes[1].places, [[51, 1], [52, 2]])


def test_a_marker_for_one_column_spares_the_others(read):
    lines = [
        "time,dir,height",
        *(f"{t},{90 + 3 * t},{99 if t == 1 else 1 + t / 8}" for t in range(6)),
    ]
    with pytest.warns(TecfillWarning, match="--missing-value 'height=99'; in dir"):
        read(*lines)
    with pytest.warns(TecfillWarning, match="also makes gaps in dir"):
        read(*lines, missing_value=99)
    gaps = np.isnan(read(*lines, missing_value={"height": 99}).values)
    assert np.argwhere(gaps).tolist() == [[1, 1]]
    options = ReadOptions(missing_values={"height": [99, "M"]})
    assert ReadOptions(**options.as_settings()) == options


def test_any_frequent_value_far_from_the_rest_is_pointed_out(read):
    with pytest.warns(TecfillWarning, match="--missing-value 990"):
        read("v", *map(str, [*range(20), 990, 990, 990]))


@pytest.mark.parametrize("clock", ["2015 76 {}", "76 {}00", "X1 20150317 {}"])
def test_a_listing_without_a_header_is_refused(read, clock):
    rows = [f"{clock.format(h)} {5 + h % 3} {90000 + 700 * h} 3.5 {400 + h}" for h in range(1, 12)]
    with pytest.raises(DataError, match=r"--names.*--header"):
        read(*rows)
    assert read(*rows, axes="y,x").axes[1].role is not Role.UNORDERED


def test_different_quantities_are_filled_down_their_columns(read, tmp_path):
    rows = [f"{1000 + t * t} {'NaN' if t == 4 else t / 2} {300 - t} 7" for t in range(10)]
    with pytest.warns(TecfillWarning, match="cannot be one picture"):
        read(*rows)
    assert float(filled_lines(tmp_path)[4].split()[1]) == pytest.approx(2)


def test_ramps_noise_and_waves_are_still_pictures(read):
    y, x = np.mgrid[:20, :12]
    noise = np.random.default_rng(0).integers(0, 255, x.shape)
    for picture in (100 * x, x * y, 2000 + x + y // 9, noise, np.sin(x) * np.cos(y / 3)):
        field = read(*(" ".join(map(str, row)) for row in picture))
        assert Role.UNORDERED not in [axis.role for axis in field.axes]


@pytest.mark.parametrize("stations", ["A", "AB"])
def test_an_hour_that_comes_twice_keeps_its_order(read, stations):
    clock = [f"2021-10-31 {hour:02}:{minute}0" for hour in (1, 2, 2, 3) for minute in range(6)]
    rows = [f"{time},{name},{i}" for i, time in enumerate(clock) for name in stations]
    with pytest.warns(TecfillWarning, match="an hour comes twice"):
        field = read("time,station,v", *rows)
    assert (np.diff(field.axes[0].positions) > 0).all() and dates(field)[-1] == "21-10-31 03:50"
    assert_array_equal(field.values.reshape(24, -1)[:, -1], range(24))


def test_a_midnight_or_a_year_that_is_wrong(read):
    times = pd.date_range("2015-05-14 23:50", periods=20, freq="min")
    rows = [f"{time:%Y-%m-%d %H:%M},1" for time in times]
    with pytest.warns(TecfillWarning, match="midnight has the date"):
        field = read("time,v", *(row.replace("15 00:00", "14 00:00") for row in rows))
    assert set(np.diff(field.axes[0].positions)) == {60}
    with pytest.warns(TecfillWarning, match="out of order"):
        read("time,v", *rows[:5], rows[5].replace("2015", "2051"), *rows[6:])


@pytest.mark.parametrize(
    "times, step",
    [
        (["0 days 12:00:00", "1 days 00:00:00", "1 days 12:00:00", "2 days 00:00:00"], "12h"),
        (["12:00:00", "24:00:00", "36:00:00", "48:00:00"], "12h"),
        ([f"2023-{m:02}-01 00:00:00+0{1 + (m > 3)}:00" for m in (3, 4, 5, 6)], "1month"),
    ],
)  # fmt: skip
def test_an_absent_row_is_spelled_like_its_neighbours(read, tmp_path, times, step):
    read("time,v", *(f"{time},1" for time in times if time != times[2]))
    assert filled_lines(tmp_path, "--step", step)[3] == f"{times[2]},1"


def test_microseconds_keep_their_spacing(read):
    field = read("time,v", *(f"2020-01-01 00:00:00.{n:06},1" for n in (0, 1, 10)))
    assert_allclose(np.diff(field.axes[0].positions), [1e-6, 9e-6], rtol=1e-6)


@pytest.mark.parametrize(
    "lines, message",
    [
        (["X1   10   20", "X2-9999-9999", "X3   30   40", "X4   30   40"], "fixed widths"),
        (["x,y,z", "1,2,3", "a,b,c", "4,5,6"], "give --header 3"),
        (["a,b", "1,2\0", "3,4"], "line 2: a zero byte"),
        (["LOCATION,A,1.0", *(f"1995,1,1,{h},?9?9,5" for h in range(1, 5))], "EnergyPlus"),
    ],
)
def test_a_refusal_names_the_true_cause(read, lines, message):
    with pytest.raises(DataError, match=message):
        read(*lines)


def test_an_endless_line_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("tecfill.formats.text._LONGEST_LINE", 2**20)
    (tmp_path / "in.csv.gz").write_bytes(gzip.compress(b"a,b\n1," + b"1" * 2**22, 1) * 9)
    with pytest.raises(DataError, match="has a line of more than"):
        tecfill.read(tmp_path / "in.csv.gz")


def test_info_tells_of_each_column(read, tmp_path):
    read("date,site,T (K),T_qc", "2020-01-01,A,-5,0", "2020-01-02,A,3,1", missing_value=-5)
    said = runs.tecfill("info", tmp_path / "in.txt", "--json", "--missing-value", "T=-5").stdout
    columns = json.loads(said)["variables"][0]["columns"]
    assert [column["role"] for column in columns] == ["time", "text", "data", "quality"]
    assert (columns[2]["units"], columns[2]["markers"], columns[2]["gaps"]) == ("K", [-5], 1)


def test_points_take_the_same_statements(tmp_path):
    (tmp_path / "in.txt").write_text("Survey 7\n03.02.21 40.01 9.5 -1\n04.02.21 41.23 8.25 7\n")
    options = ReadOptions(
        names="a,b,c,v", columns=["time=a", "lat=b", "lon=c"], date_format="%d.%m.%y",
        missing_values="v=-1",
    )  # fmt: skip
    (table,) = describe_points(tmp_path / "in.txt", options)
    assert (table["rows"], table["start"], table["lon"]) == (2, "2021-02-03T00:00:00Z", [8.25, 9.5])
    assert [(c["role"], c["gaps"]) for c in table["columns"][2:]] == [("lon", 0), ("data", 1)]
