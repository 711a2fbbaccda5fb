"""Tables as people keep them: what is understood of each, and the text that comes back."""

import warnings
from dataclasses import replace
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tecfill import formats
from tecfill.axis import Axis, Role
from tecfill.errors import DataError, TecfillWarning
from tecfill.formats.product import Layer, Piece, Product
from tecfill.formats.source import ReadOptions
from tests.formats.tec_files import read, saved, with_values, write

NAN = np.nan
# @ is a gap. Each table comes with the array that it holds.
SERIES, STATIONS = [[1.5, 10], [NAN, 20], [3, NAN]], [[1, 10], [NAN, 20], [3, 30]]
TABLES = {
    "flux tower": (
        "Year\tDoY\tHour\tNEE\tRg\r-\t-\t-\tumolm-2s-1\tWm-2\r"
        "1998\t1\t23\t1.50\t10\r1998\t1\t23.5\t@\t20\r1998\t2\t0.5\t3\t@\r",
        SERIES,
    ),
    "start, end and quality": (
        "# Site: X\nTIMESTAMP_START,TIMESTAMP_END,TA,TA_QC,RH\n"
        "202001010000,202001010030,1.5,0,1e1\n"
        "202001010030,202001010100,@,2,20\n202001010130,202001010200,3,0,@\n",
        SERIES,
    ),
    "logger": (
        '"TOA5","CR1000"\r\n"TIMESTAMP","T","RH"\r\n"TS","Deg C","%"\r\n"","Avg","Smp"\r\n'
        '"2020-01-01 00:00:00",1.5,10\r\n"2020-01-01 00:30:00",@,20\r\n'
        '"2020-01-01 01:30:00",3,@\r\n',
        SERIES,
    ),
    "buoy": (
        "#YY  MM DD hh mm WSPD GST\n#yr  mo dy hr mn m/s  m/s\n2020 01 01 00 00  1.5  10\n"
        "2020 01 01 00 30   @  20\n2020 01 01 01 30    3   @\n",
        SERIES,
    ),
    "remarks": (
        'Datum;Zeit;a;Wetter;b\n31.01.2020;00:00;1,5;"wet; cold";10\n31.01.2020;00:30;@;;20\n'
        '# moved\n31.01.2020;01:30;3;"two\nlines";@\n\n',
        SERIES,
    ),
    "joined with cat": (
        "t,a,b\n2020-01-01 0:00,1.5,10\nt,a,b\n2020-01-01 0:30,@,20\n2020-01-01 1:30, 3 ,@\n",
        SERIES,
    ),
    "long, by time": (
        "time,station,height,v\n2020-01-01 00:00,007,5,1\n2020-01-01 00:00,010,8,10\n"
        "2020-01-01 00:30,007,5,@\n2020-01-01 00:30,010,8,20\n"
        "2020-01-01 01:30,010,8,30\n2020-01-01 01:30,007,5,3\n",
        STATIONS,
    ),
    "long, by an unnamed number": (
        "v,tank,time\n3,2,2020-01-01 01:30\n@,2,2020-01-01 00:30\n1,2,2020-01-01 00:00\n"
        "30,1,2020-01-01 01:30\n20,1,2020-01-01 00:30\n10,1,2020-01-01 00:00\n",
        STATIONS,
    ),
    "long, with a column of variables": (
        "time,site,what,v\n2020-01-01 00:00,A,rain,1\n2020-01-01 00:00,A,wind,10\n"
        "2020-01-01 00:30,A,rain,@\n2020-01-01 00:30,A,wind,20\n"
        "2020-01-01 01:30,A,rain,3\n2020-01-01 01:30,A,wind,30\n",
        STATIONS,
    ),
}


def opened(path, content, **options):
    path.write_bytes(content.encode())
    return read(path, **options)


def filled(path, field, value=7.0):
    return write(path, with_values(field, np.nan_to_num(field.values, nan=value))).read_bytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind, mark", list(zip(TABLES, cycle(["MM", "-9999", "NA"]))))
def test_a_table_comes_back_with_nothing_changed_but_its_gaps(tmp_path, kind, mark):
    content, expected = TABLES[kind]
    marks = {"missing_values": (-9999,), "missing_words": ("MM",)}
    field = opened(tmp_path / "in.txt", content.replace("@", mark), **marks)
    assert_array_equal(field.values, expected)
    assert [axis.role for axis in field.axes] == [Role.TIME, Role.UNORDERED]
    assert_array_equal(np.diff(field.axes[0].unix_seconds()), [1800, 3600])
    assert filled(tmp_path / "out.txt", field) == content.replace("@", "7").encode()
    assert_array_equal(read(write(tmp_path / "out.csv", field), **marks).values, expected)


def test_a_column_is_a_variable_with_its_units(tmp_path):
    path = tmp_path / "in.txt"
    field = opened(path, TABLES["flux tower"][0].replace("@", "NA"), var="rg")
    assert (field.name, field.layout.units, field.values.shape) == ("Rg", "Wm-2", (3,))
    assert read(path).layout.attrs["column_units"] == ("umolm-2s-1", "Wm-2")
    with pytest.raises(DataError, match=r"no column 'LE'.*NEE, Rg"):
        read(path, var="LE")


def test_a_bad_column_matters_only_to_whoever_asks_for_it(tmp_path):
    field = opened(tmp_path / "in.csv", "t,a,b\nx,1,2\ny,,<5\nz,3,4\n", var="a")
    assert filled(tmp_path / "out.csv", field) == b"t,a,b\nx,1,2\ny,7,<5\nz,3,4\n"
    with pytest.raises(DataError, match=r"line 3: '<5' is not a number.*--missing-value"):
        read(tmp_path / "in.csv")


@pytest.mark.parametrize(
    "content, axis",
    [
        ("site,lat,lon,date,v\nA,50,1,20200101,1\nB,51,2,20200101,2\nA,50,1,20200102,\n", 1),
        ("site,lat,lon,date,v\nA,,1,20200101,1\nB,51,2,20200101,2\nA,50,1,20200102,\n", 1),
        ("date,A,B\nlat,50,51\nlon,1,2\n2020-01-01,1,2\n2020-01-02,,3\n", 1),
        ("name,Lat,Long,1/22/20,1/23/20\nA,50,1,1,\nB,51,2,2,3\n", 0),
    ],
)
def test_stations_have_their_places(tmp_path, content, axis):
    field = opened(tmp_path / "in.csv", content)
    assert field.axes[axis].labels == ("A", "B") and field.axes[1 - axis].role is Role.TIME
    assert_array_equal(field.axes[axis].places, [[50, 1], [51, 2]])
    assert filled(tmp_path / "out.csv", field).replace(b"7", b"") == content.encode()


def test_labels_in_any_code_page_come_back_byte_for_byte(tmp_path):
    content = "time_s,v,note\n0,1,\u6771\u4eac\u3001\n60,{},\u96e8\n"
    (tmp_path / "in.csv").write_bytes(content.format("").encode("cp932"))
    with pytest.warns(TecfillWarning, match="not UTF-8"):
        field = read(tmp_path / "in.csv")
    assert filled(tmp_path / "out.csv", field) == content.format(7).encode("cp932")
    assert field.axes[0].units == "seconds"


@pytest.mark.parametrize("name, codes", [("sensor", "ab"), ("site_no", "12"), ("id", "12")])
def test_stations_that_never_share_a_time_stay_apart(tmp_path, name, codes):
    rows = "".join(f"2020-01-0{row + 1},{codes[row % 2]},{row}\n" for row in range(4))
    field = opened(tmp_path / "in.csv", f"date,{name},v\n{rows}")
    assert_array_equal(field.values, [[0, NAN], [NAN, 1], [2, NAN], [NAN, 3]])


def test_a_repeated_hour_is_no_second_station(tmp_path):
    hours = [*range(12), 11, *range(12, 20)]
    rows = (f"2020-10-25 {hour}:00,{'AB'[row > 11]},{row}\n" for row, hour in enumerate(hours))
    field = opened(tmp_path / "in.csv", "time,zone,v\n" + "".join(rows))
    assert_array_equal(field.values, range(21))


@pytest.mark.parametrize("marker, warned", [(-9999, True), (99.9, True), (-9, False), (7, False)])
def test_a_plain_marker_is_pointed_out_and_stays_data(tmp_path, marker, warned):
    with warnings.catch_warnings(record=True, action="always") as caught:
        field = opened(tmp_path / "in.csv", f"a\n1\n{marker}\n3\n2\n")
    assert field.values[1] == marker
    assert [f"--missing-value {marker}" in str(w.message) for w in caught] == [True] * warned


def products_at(path, names, seconds, flag_columns=False, **details):
    """Each column at other times, with a count in its gaps."""
    for name in names:
        field = read(path, var=name)
        time, origin = field.axes[0], field.layout.origin
        coords = time.coords.min() + np.array(seconds, float)
        values = np.full((len(coords), *field.values.shape[1:]), NAN)
        values[np.searchsorted(coords, time.coords)] = field.values
        flags = np.isnan(values).astype("u1")
        values[flags == 1] = 100 + np.arange(flags.sum())
        layout = replace(
            field.layout,
            axes=(replace(time, size=len(coords), coords=coords, labels=None), *field.axes[1:]),
            origin=replace(origin, details={**origin.details, **details}),
        )
        piece = Piece(slice(None), values, {"flag": Layer(flags)})
        yield Product(layout, [piece], flag_columns=flag_columns)


@pytest.mark.parametrize(
    "content, names, expected",
    [
        (
            "Year,DoY,Hour,a,b,c,note\n1998,365,23.5,1,,5,x\n1999,1,0.5,3,4,NA,y\n",
            "ab",
            "Year,DoY,Hour,a,b,c,note\n1998,365,23.5,1,100,5,x\n1999,1,0,100,101,,\n"
            "1999,1,0.5,3,4,NA,y\n",
        ),
        (
            "site,z,time,a\nB,8,31/01/2020 01:00,4\nB,8,31/01/2020 00:00,2\n"
            "A,5,31/01/2020 01:00,3\nA,5,31/01/2020 00:30,1\n",
            "a",
            "site,z,time,a\nB,8,31/01/2020 01:00,4\nB,8,31/01/2020 00:30,101\n"
            "B,8,31/01/2020 00:00,2\nA,5,31/01/2020 01:00,3\nA,5,31/01/2020 00:30,1\n"
            "A,5,31/01/2020 00:00,100\n",
        ),
    ],
)
def test_absent_times_become_rows_in_the_spelling_of_the_others(tmp_path, content, names, expected):
    products = products_at(saved(tmp_path / "in.csv", content), names, [0, 1800, 3600], step=1800)
    formats.writer_for(out := tmp_path / "out.csv").write(out, list(products))
    assert out.read_text() == expected


def test_flag_columns_follow_the_others_and_are_no_data_when_read_again(tmp_path):
    path = saved(tmp_path / "in.csv", "time,a\n-,degC\n2020-01-01 00:00,1\n2020-01-01 00:30,\n")
    products = list(products_at(path, "a", [0, 1800], flag_columns=True))
    formats.writer_for(out := tmp_path / "out.csv").write(out, products)
    assert out.read_text() == (
        "time,a,a_flag\n-,degC,-\n2020-01-01 00:00,1,0\n2020-01-01 00:30,100,1\n"
    )
    assert_array_equal(read(out).values, [1, 100])


def test_quantiles_get_a_column_each(tmp_path):
    (product,) = products_at(saved(tmp_path / "in.csv", "time,a\n0,1\n9,\n"), "a", [0, 9], True)
    levels = Axis("quantile", Role.UNORDERED, 2, np.array([0.05, 0.95]))
    layer = Layer(np.array([[1.0, 98], [1, 103]]), {}, (levels, *product.layout.axes), True)
    product.pieces[0].layers["quantiles"] = layer
    formats.writer_for(out := tmp_path / "out.csv").write(out, [product])
    assert out.read_text() == "time,a,a_flag,a_q0.05,a_q0.95\n0,1,0,1,1\n9,100,1,98,103\n"
    assert_array_equal(read(out).values, [1, 100])


def test_joined_tables_keep_their_text_columns(tmp_path):
    later = saved(tmp_path / "b.csv", "day,a,note\n2020-02-01,,wet\n2020-02-02,4.0,dry\n")
    sooner = saved(tmp_path / "a.csv", "day,a,note\n2020-01-30,1.0,hot\n2020-01-31,2,\n")
    (source,) = formats.open_sources([later, sooner], ReadOptions())
    assert filled(tmp_path / "out.csv", source.read()) == (
        b"day,a,note\n2020-01-30,1.0,hot\n2020-01-31,2,\n2020-02-01,7,wet\n2020-02-02,4.0,dry\n"
    )


def test_a_long_table_too_sparse_for_memory_is_refused(tmp_path):
    rows = "".join(f"{1.6e9 + row:.0f},S{row // 2},1\n" for row in range(1000))
    with pytest.raises(DataError, match=r"1000 x 500.*--max-memory"):
        opened(tmp_path / "in.csv", "time,station,v\n" + rows, max_bytes=10**6)


def test_hours_without_their_day_are_not_sorted_or_stacked(tmp_path):
    with pytest.warns(TecfillWarning, match="hour repeats"):
        field = opened(tmp_path / "in.csv", "hour,v\n0,1\n12,2\n0,3\n12,4\n")
    assert_array_equal(field.axes[0].coords, range(4))


@settings(max_examples=15)
@given(st.data())
def test_any_long_table_agrees_with_pandas_pivot(tmp_path_factory, data):
    cells = [(day, code) for day in (13, 14, 20, 31) for code in ("007", "a, b", 'c"d')]
    rows = data.draw(st.permutations(cells))[: data.draw(st.integers(9, 12))]
    numbers = st.one_of(st.just(NAN), st.floats(-90, 90))
    frame = pd.DataFrame(rows, columns=["date", "station"])
    frame["v"] = [0.5, *(data.draw(numbers) for _ in rows[1:])]
    expected = frame.pivot(index="date", columns="station", values="v")[frame.station.unique()]
    spelling = data.draw(st.sampled_from(["{}/01/2020", "202001{}", "Jan {}, 2020"]))
    frame["date"] = frame.date.map(spelling.format)
    delimiter, path = data.draw(st.sampled_from(",;\t")), tmp_path_factory.getbasetemp() / "any.txt"
    frame[data.draw(st.permutations(list(frame)))].to_csv(path, sep=delimiter, index=False)
    with warnings.catch_warnings(action="ignore"):
        field = read(path)
    assert_array_equal(field.values, expected)
    filled(out := path.with_name("out.txt"), field)
    back = pd.read_csv(out, sep=delimiter, dtype={"date": str})
    pd.testing.assert_frame_equal(back[list(frame)], frame.fillna(7.0))
