import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from tecfill.axis import Axis, Role
from tecfill.errors import DataError, TecfillWarning
from tecfill.field import Field, Layout
from tecfill.roles import bare_axes
from tests.formats.tec_files import (
    GAPPY,
    LAT,
    LON,
    MIDNIGHT,
    read,
    saved,
    with_values,
    write,
    write_netcdf,
)
from tests.media import is_gap_marker

VALUES = [[1.5, np.nan, 3], [4, 5.25, np.nan], [-7, 8, 1900]]
LETTERS, ROWS = ("a", "b", "c"), ("x", "y", "z")
TABLES = {
    "bare": ("1.5,,3\n4,5.25,\n-7,8,1.9e3\n", None, None),
    "spaces": (" 1.5  NaN 3\n4\t5.25 NA\n\n-7 8 1.9D3", None, None),
    "spaces and commas": ("1,5 - 3\n4 5,25 ?\n-7 8 1900\n", None, None),
    "tabs": ("1.5\t\t3\n4\t5.25\t\n\u22127\t8\t1 900\n", None, None),
    "semicolons": ("sep=;\n1,5;#N/A;3\n4;5,25;n/a\n-7;8;1.900\n", None, None),
    "quoted commas": ('"1,5",,3\n4,"5,25",null\n-7,8,1900\n', None, None),
    "thousands": ('1.5,inf,3\n4,5.25,None\n-7,8,"1,900"\n', None, None),
    "comments": ("# 1,2,3\n%note\n1.5,,3\n4,5.25,\n-7,8,1900\n# end\n", None, None),
    "title": ("Flows in 2020\n\n1.5,,3\n4,5.25,\n-7,8,1900\n", None, None),
    "padded title": ("Flows,,\n1.5,,3\n4,5.25,\n-7,8,1900\n", None, None),
    "header": ("a,b,c\n1.5,,3\n4,5.25,\n-7,8,1900\n", None, LETTERS),
    "closing delimiter": ("a,b,c,\n1.5,,3,\n4,5.25,,\n-7,8,1900,\n", None, LETTERS),
    "units": ("n,a,b,c\n,-,-,-\nx,1.5,,3\ny,4,5.25,\nz,-7,8,1900\n", ROWS, LETTERS),
    "row labels": ("x,1.5,,3\ny,4,5.25,\nz,-7,8,1900\n", ROWS, None),
    "both": ("Flows,,,\n,,,\nn,a,b,c\nx,1.5,,3\n,,,\ny,4,5.25,\nz,-7,8,1900\n,,,\n", ROWS, LETTERS),
    "R": ('"a" "b" "c"\n"1" 1.5 NA 3\n"2" 4 5.25 NA\n"3" -7 8 1900\n', tuple("123"), LETTERS),
    "pandas": (",0,1,2\n0,1.5,,3\n1,4,5.25,\n2,-7,8,1900\n", tuple("012"), tuple("012")),
    "numbered": ("id,1,2,5\n7,1.5,,3\n8,4,5.25,\n9,-7,8,1900\n", tuple("789"), tuple("125")),
    "codes": ("007,1.5,,3\n10,4,5.25,\n1e3,-7,8,1900\n", ("007", "10", "1e3"), None),
    "notes": ("a,b,c,note\n1.5,,3,x\n4,5.25,,y\n-7,8,1900,z\n", ROWS, LETTERS),
}  # fmt: skip


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("suffix", [".csv", ".txt", ".tsv"])
def test_tables_are_read_and_written_with_their_labels(tmp_path, kind, suffix):
    content, rows, columns = TABLES[kind]
    path = saved(tmp_path / "table", content)
    for field in (read(path), read(write(tmp_path / f"out{suffix}", read(path)))):
        assert_array_equal(field.values, VALUES)
        assert [axis.labels for axis in field.axes] == [rows, columns]


def test_the_style_of_the_input_is_kept(tmp_path):
    field = read(saved(tmp_path / "in.csv", 'Débit\nsite;"a;1";b\n007;0,1;\n=x;3;1e-07\n'))
    out = write(tmp_path / "out.csv", with_values(field, np.nan_to_num(field.values, nan=2.5)))
    assert out.read_text("utf-8-sig") == 'Débit\nsite;"a;1";b\n007;0,1;2,5\n=x;3;1e-07\n'


@pytest.mark.parametrize(
    "first, second",
    [
        ("2020-03-20", "2020-03-21"),
        ("2020-03-20T01:00+01:00", "2020/3/21 0:00:00"),
        ("2020-03-20T00:00Z", "2020-03-21 00:00 UTC"),
    ],
)
def test_dates_are_a_time_axis(tmp_path, first, second):
    down = read(saved(tmp_path / "in.csv", f"when,a,b\n{first},1,2\n{second},3,\n")).axes[0]
    across = read(saved(tmp_path / "in.csv", f",{first},{second}\na,1,2\nb,3,\n")).axes[1]
    for axis in (down, across):
        assert (axis.role, axis.labels) == (Role.TIME, (first, second))
        assert_array_equal(axis.unix_seconds(), [MIDNIGHT, MIDNIGHT + 86400])


def test_rows_of_gaps_keep_their_place(tmp_path):
    assert read(saved(tmp_path / "in.csv", "n,a,b\nx,,\ny,1,2\nz,,\n")).axes[0].labels == ROWS
    assert_array_equal(
        read(saved(tmp_path / "in.csv", "v\n1\n2\n\n4\n\n")).values, [1, 2, np.nan, 4]
    )
    with pytest.warns(TecfillWarning, match="line 2"):
        assert read(saved(tmp_path / "in.csv", "1,2\n,\n3,4\n")).values.shape == (3, 2)


@pytest.mark.parametrize(
    "content, message",
    [
        ("1,2\n3,4\n,\n,\n", "at its ends are left out"),
        ("1,2,\n3,4,\n", "last column is left out"),
        ("n,a,b\n01/02/2020,1,2\n02/02/2020,3,4\n", "'01/02/2020' is read as 1 February"),
    ],
)
def test_guesses_are_pointed_out(tmp_path, content, message):
    with pytest.warns(TecfillWarning, match=message):
        assert_array_equal(read(saved(tmp_path / "in.csv", content)).values, [[1, 2], [3, 4]])


def test_a_gap_in_the_corner_of_smooth_data_is_not_a_header(tmp_path):
    content = ",2,3,4\n2,4,6,8\n3,6,9,12\n4,8,12,16\n"
    assert read(saved(tmp_path / "in.csv", content)).values.shape == (4, 4)


@pytest.mark.parametrize(
    "content, message",
    [
        ("1,2,3\n4,five,6\n7,8,9\n", "line 2: 'five' is not a number"),
        ("1,2x,3\n4,5,6\n7,8,9\n", "line 1: '2x' is not a number"),
        ("1 2 3\n4 5\n7 8 9\n", "line 2: 2 cells, where other rows have 3"),
        ("1 2\n4 5 6\n7 8 9\n", "line 1: 2 cells"),
        ("1,2,3\n4,5,6\n7,8", "truncated"),
        ("1,5;2\n3.25;4\n", "one mark throughout"),
        ("1.234;2\n3;4\n", "--decimal"),
        ('"1,234",2\n3,4\n', "--decimal"),
        ("1,2\n1_0,3\n4,5\n", "'1_0' is not a number"),
        ("about 1,2,3\n4,5,6\n7,8,9\n", "line 1: 'about 1' is not a number"),
        ("n,a,b\nx,high,3\ny,5,6\nz,8,9\n", "line 2: 'high' is not a number"),
        ("1,(2),3\n4,(5),6\n", r"'\(2\)' is not a number"),
        ("1%,2\n4%,5\n", "'1%' is not a number"),
        ("n,a\nx,1\ny,2\nTotal,3\n", "line 4: the row 'Total'"),
        ("a,b\nc,d\n", "no numbers"),
        ("<html>404</html>", "error page"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(saved(tmp_path / "in.csv", content))


def test_the_decimal_option_decides(tmp_path):
    path = saved(tmp_path / "in.csv", "1.234;2\n3;4\n")
    assert [read(path, decimal=mark).values[0, 0] for mark in ".,"] == [1.234, 1234]
    assert_array_equal(read(saved(path, "1,5\n2,5\n"), decimal=",").values, [1.5, 2.5])


def test_a_legacy_code_page_is_pointed_out(tmp_path):
    with pytest.warns(TecfillWarning, match="Windows-1252"):
        assert read(saved(tmp_path / "in.csv", "é,b\n1,2\n", "cp1252")).axes[1].labels == ("é", "b")


@pytest.mark.parametrize("suffix", [".csv", ".txt"])
@pytest.mark.filterwarnings("ignore:.*far from the other values")
@given(values=arrays.arrays("f8", arrays.array_shapes(min_dims=2, max_dims=2, max_side=4)))
def test_any_numbers_come_back_exactly(tmp_path_factory, suffix, values):
    values = np.where(is_gap_marker(values), np.nan, values)
    values[-1, -1] = 0.1
    field = Field(values, Layout("v", bare_axes(values.shape), stored_dtype=values.dtype))
    back = read(write(tmp_path_factory.getbasetemp() / f"any{suffix}", field))
    assert_array_equal(back.values.reshape(values.shape), values)


def test_one_map_keeps_its_coordinates_and_a_video_is_refused(tmp_path):
    field = read(write_netcdf(tmp_path / "in.nc"))
    back = read(write(tmp_path / "out.csv", field.window(slice(0, 1))))
    assert_array_equal(back.values, GAPPY[0])
    assert [axis.role for axis in back.axes] == [Role.LATITUDE, Role.LONGITUDE]
    assert [list(axis.coords) for axis in back.axes] == [list(LAT), list(LON)]
    with pytest.raises(DataError, match="4 x 5 x 6"):
        write(tmp_path / "out.csv", field)


def test_labels_from_other_files_are_not_formulas(tmp_path):
    axes = (Axis("site", Role.UNORDERED, 2, labels=("=1+1", "#2, east")), bare_axes([2])[0])
    back = read(write(tmp_path / "out.csv", Field(np.eye(2), Layout("v", axes))))
    assert back.axes[0].labels == ("'=1+1", "#2, east")
