"""Excel and Parquet, checked by reading the outputs with openpyxl, pyarrow and pandas."""

import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from openpyxl.chart import LineChart, Reference
from openpyxl.styles import Font

import tecfill
from tecfill.errors import DataError, TecfillWarning
from tests import runs
from tests.formats.tec_files import read, with_values
from tests.media import is_gap_marker

NAN = np.nan
DAYS = [datetime(2021, 3, day) for day in (1, 2, 3, 5)]


def complete(source, name, *flags, status=0):
    target = source.with_name(name)
    said = runs.tecfill(
        "complete", source, "-o", target, "--method", "linear", *flags, status=status
    )
    return said.stderr if status else target


def workbook(path, extras=False):
    """A table that starts at B3, with a gap on the second day."""
    book = openpyxl.Workbook()
    book.active.title, book.active["A1"] = "notes", "read me"
    sheet = book.create_sheet("gauge")
    for row in [], [None, "Gauge 7"], [None, "date", "site", "level", "remark"]:
        sheet.append(row)
    for day, level in zip(DAYS, [1, None, 3, 5], strict=True):
        sheet.append([None, day, "007", level, "=x" if level == 3 else None])
    sheet["E6"].data_type, sheet["D5"].font = "s", Font(bold=True)
    if extras:
        sheet["G4"], sheet["H4"], book["notes"]["A2"] = 42, "=SUM(D4:D7)", "=gauge!D5"
        chart = LineChart()
        chart.add_data(Reference(sheet, 4, 4, 4, 7))
        sheet.add_chart(chart, "J2")
    book.save(path)
    return path


def cells_of(path, title="gauge"):
    rows = openpyxl.load_workbook(path)[title].iter_rows()
    return {
        c.coordinate: (c.value, c.data_type) for row in rows for c in row if c.value is not None
    }


def test_a_workbook_comes_back_with_only_its_gap_changed(tmp_path):
    source = workbook(tmp_path / "in.xlsx", extras=True)
    target = complete(source, "out.xlsx")
    assert cells_of(target) == cells_of(source) | {"D5": (2, "n")}
    assert openpyxl.load_workbook(target)["gauge"]["D5"].font.bold
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target) as new:
        changed = [name for name in old.namelist() if old.read(name) != new.read(name)]
    assert changed == ["xl/worksheets/sheet2.xml"]
    assert "cannot be inserted" in complete(source, "o.xlsx", "--step", "1d", status=1)


def test_rows_and_flags_are_added_to_a_workbook(tmp_path):
    target = complete(workbook(tmp_path / "in.xlsx"), "out.xlsx", "--step", "1d", "--flag-columns")
    table = pd.read_excel(target, "gauge", header=2, dtype={"site": str})
    assert table.date.dt.day.tolist() == table.level.tolist() == [1, 2, 3, 4, 5]
    assert set(table.site) == {"007"} and table.level_flag.tolist() == [0, 1, 0, 1, 0]


def test_a_gap_that_is_a_formula_stays_one(tmp_path):
    book = openpyxl.load_workbook(source := workbook(tmp_path / "in.xlsx"))
    book["gauge"]["D5"] = "=NA()"
    book.save(source)
    with pytest.warns(TecfillWarning, match="formulas.*D5"):
        tecfill.write(tmp_path / "out.xlsx", tecfill.complete(tecfill.read(source), "linear"))
    assert cells_of(tmp_path / "out.xlsx") == cells_of(source)


def test_other_sheets_of_numbers_are_not_passed_over_in_silence(tmp_path):
    with pd.ExcelWriter(source := tmp_path / "in.xlsx") as book:
        for name, rows in ("short", 3), ("long", 5):
            pd.DataFrame({"v": range(rows)}).to_excel(book, sheet_name=name, index=False)
    with pytest.warns(TecfillWarning, match="only the sheet 'long'.*--sheet"):
        assert tecfill.read(source).values.size == 5
    assert tecfill.read(source, sheet="Short").values.size == 3
    with pytest.raises(DataError, match="short, long"):
        tecfill.read(source, sheet="other")


def test_text_never_becomes_a_formula(tmp_path):
    (tmp_path / "in.csv").write_text("date,id,=a,note\n2021-03-01,01,1,=1+1\n2021-03-02,01,,@x\n")
    found = cells_of(complete(tmp_path / "in.csv", "out.xlsx"), "filled")
    assert [found[place] for place in ("A2", "B2", "C1", "C3", "D2")] == [
        (DAYS[0], "d"), ("01", "s"), ("=a", "s"), (1, "n"), ("=1+1", "s"),
    ]  # fmt: skip
    assert "'=1+1" in complete(tmp_path / "out.xlsx", "out.csv").read_text()


def test_parquet_keeps_its_types_its_index_and_its_other_columns(tmp_path):
    index = pd.DatetimeIndex(DAYS, name="time").tz_localize("Asia/Tokyo")
    frame = pd.DataFrame(
        {
            "single": np.float32([0.1, NAN, 0.1, 0.1]),
            "count": pd.array([1, None, 2, 2], "Int64"),
            "code": pd.Categorical(["001"] * 4),
            "note": ["a,\nb", None, "#c", '"'],
        },
        index,
    )
    frame.to_parquet(tmp_path / "in.parquet")
    result = pd.read_parquet(complete(tmp_path / "in.parquet", "out.parquet", "--step", "1d"))
    assert result.index.day.tolist() == [1, 2, 3, 4, 5] and set(result.code) == {"001"}
    assert result["count"].tolist() == [1, 1.5, 2, 2, 2]
    kept = ["single", "code", "note"]
    pd.testing.assert_frame_equal(result.loc[index, kept], frame[kept].fillna({"single": 0.1}))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_points_are_read_from_either(tmp_path, suffix):
    points = pd.DataFrame({"time": DAYS[0], "lat": [40.01, 41.23], "lon": 9.1, "v": [3.0, 5]})
    (points.to_excel if suffix == "xlsx" else points.to_parquet)(
        tmp_path / f"in.{suffix}", index=False
    )
    runs.tecfill("grid", tmp_path / f"in.{suffix}", "-o", tmp_path / "out.nc", "--cell", 1)
    assert runs.stored(tmp_path / "out.nc", "v")[0, :2, 0].tolist() == [3, 5]


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
@settings(max_examples=6)
@given(st.data())
def test_any_table_comes_back_exactly(tmp_path_factory, suffix, data):
    folder = tmp_path_factory.getbasetemp()
    numbers = np.array(data.draw(st.lists(st.floats(), min_size=8, max_size=8))).reshape(4, 2)
    numbers = np.where(is_gap_marker(numbers), NAN, numbers)
    numbers[0] = 0.5
    notes = ["=" + data.draw(st.text("ab,\"'=<&é;", max_size=4)) + "z" for _ in DAYS]
    frame = pd.DataFrame({"time": DAYS, "a": numbers[:, 0], "b": numbers[:, 1], "note": notes})
    frame.to_csv(folder / "any.csv", index=False)
    first, second = folder / f"first.{suffix}", folder / f"second.{suffix}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tecfill.formats.tables.markers.warn", len)
        tecfill.write(first, read(folder / "any.csv"))
        field = read(first)
    assert_array_equal(field.values, numbers)
    tecfill.write(second, with_values(field, np.nan_to_num(numbers, nan=1 / 3)))
    if suffix == "xlsx":
        rows = list(openpyxl.load_workbook(second).active.values)[1:]
    else:
        rows = [tuple(row.values()) for row in pq.read_table(second).to_pylist()]
    assert rows == list(frame.fillna(1 / 3).itertuples(index=False, name=None))


@pytest.mark.parametrize("suffix, name", [("xlsx", "Excel"), ("parquet", "Parquet")])
def test_a_cut_file_or_one_too_large_is_refused(tmp_path, suffix, name):
    tecfill.write(path := tmp_path / f"in.{suffix}", np.eye(30))
    assert_array_equal(read(path).values, np.eye(30))
    with pytest.raises(DataError, match="--max-memory"):
        read(path, max_bytes=10**5)
    content = path.read_bytes()
    for length in np.random.default_rng(0).integers(8, len(content) - 30, 4):
        path.write_bytes(content[:length])
        with pytest.raises(DataError, match=f"truncated {name}"):
            read(path)
