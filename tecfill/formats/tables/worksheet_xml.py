"""Put filled values into a copy of a workbook, by editing the XML of one sheet.

Loading and saving it with openpyxl would drop its charts and pictures, and the saved value of
every formula. Here all other parts of the archive, and all other cells, are copied as they are.
"""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, time
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from tecfill.errors import DataError, warn
from tecfill.formats.tables import cells
from tecfill.formats.tables.rewriting import Cell, Rewriting
from tecfill.formats.tables.workbook_cells import WORKBOOK_PART, Worksheet, read_worksheet

MOST_ROWS, MOST_COLUMNS = 2**20, 2**14
_ELEMENT = r"<(?:\w+:)?{0}\b([^>]*?)(?:/>|>(.*?)</(?:\w+:)?{0}>)"
_DATA, _ROW, _CELL = (re.compile(_ELEMENT.format(x), re.DOTALL) for x in ("sheetData", "row", "c"))
_FORMULA = re.compile(r"<(?:\w+:)?f[ >/]")
_PLACE = re.compile(r"""\sr=["']([A-Z]*)(\d+)["']""")
_STYLE, _AS_TEXT = (
    re.compile(r"""\ss=["']\d+["']"""),
    re.compile(r"""\st=["'](?:s|str|inlineStr)\b"""),
)
_SPANS = re.compile(r"""\sspans=["'][^"']*["']""")
# What names cells by their rows, and would point at other ones after rows are inserted.
_REFERS_TO_ROWS = re.compile(rb"<(?:\w+:)?(?:f|mergeCell|tablePart|hyperlink|legacyDrawing)[ >/]")


def write_edited(path: Path, source: Path, rewriting: Rewriting) -> None:
    """Copy the workbook `source` to `path`, with the edits in the sheet that was read."""
    sheet = read_worksheet(source, rewriting.options)
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        part = _part_of(old, sheet.title)
        if any(edit.is_new for edit in rewriting.edits):
            _check_insertion(old, source, part, rewriting)
        for name in old.namelist():
            content = old.read(name)
            if name == part:
                content = _SheetEditor(sheet, rewriting, source).edited(content.decode()).encode()
            elif name == WORKBOOK_PART and b"fullCalcOnLoad" not in content:
                # Formulas that use the filled cells are to be computed again on opening.
                content = re.sub(rb"<(\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', content)
            new.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def _part_of(archive: zipfile.ZipFile, title: str) -> str:
    sheets = ElementTree.fromstring(archive.read(WORKBOOK_PART)).iterfind(".//{*}sheet")
    own = next(sheet.attrib for sheet in sheets if sheet.get("name") == title)
    key = next(value for name, value in own.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _check_insertion(archive: zipfile.ZipFile, source: Path, part: str, table: Rewriting) -> None:
    title = escape(read_worksheet(source, table.options).title).encode()
    cited = re.compile(re.escape(title) + rb"(?:'|&apos;)?!")
    parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
    is_full = len(table.edits) + table.sheet.body[0].line > MOST_ROWS
    if is_full or _REFERS_TO_ROWS.search(archive.read(part)) or any(map(cited.search, parts)):
        cause = "is full" if is_full else "has formulas, charts or ranges that would not follow"
        raise DataError(
            f"{source}: rows cannot be inserted, since the sheet {cause}. Write .csv or .parquet, "
            "or leave out --step."
        )


@dataclass
class _SheetEditor:
    """A rewriter of one sheet's rows. `formulas` gathers the gaps that were left as formulas."""

    sheet: Worksheet
    rewriting: Rewriting
    source: Path
    prefix: str = ""
    formulas: list[str] = field(default_factory=list)

    def edited(self, xml: str) -> str:
        """Return the sheet's XML with the edits."""
        data = _DATA.search(xml)
        assert data is not None
        self.prefix = data[0][1 : data[0].index("sheetData")]
        rows = "".join(self._rows(dict(_numbered(_ROW, data[2]))))
        if self.formulas:
            warn(
                f"{self.source}: {len(self.formulas):,} gaps are formulas and stay as they are, "
                f"the first being {self.formulas[0]}. Write .csv to have them filled."
            )
        before = re.sub(r"<(?:\w+:)?dimension\b[^>]*/>", "", xml[: data.start(2)])  # it is optional
        return before + rows + xml[data.end(2) :]

    def _rows(self, old: Mapping[int, re.Match[str]]) -> Iterator[str]:
        table, left = self.rewriting, self.sheet.left + 1
        right = left + len(table.sheet.frame.columns)
        heads = dict(table.added_headings())
        for number, (line, edit) in enumerate(table.by_line(range(1, max(old) + 1)), 1):
            new: dict[int, Cell] = {left + i: x for i, x in edit.new.items()} if edit else {}
            new |= dict(enumerate(edit.added if edit else heads.get(line, ()), right))
            row = old.get(line)
            if row and not new and number == line and _PLACE.search(row[1]):
                yield row[0]
            elif row or new:
                yield self._row(number, row, new, edit.row.cells if edit else [])

    def _row(
        self, number: int, old: re.Match[str] | None, new: Mapping[int, Cell], read: list[str]
    ) -> str:
        from openpyxl.utils import get_column_letter

        own, parts = dict(_numbered(_CELL, (old and old[2]) or "")), []
        for column in sorted(own.keys() | new.keys()):
            place, cell = f"{get_column_letter(column)}{number}", own.get(column)
            about, content = (_PLACE.sub("", cell[1]), cell[2] or "") if cell else ("", "")
            if column in new and _FORMULA.search(content):
                self.formulas.append(place)
            elif column in new:
                was = "".join(read[column - self.sheet.left - 1 :][:1])
                about, content = self._stored(new[column], about, was)
            parts.append(self._element("c", content, f' r="{place}"{about}'))
        about = _SPANS.sub("", _PLACE.sub("", old[1])) if old else ""
        return self._element("row", "".join(parts), f' r="{number}"{about}')

    def _stored(self, value: Cell, about: str, was: str) -> tuple[str, str]:
        """Make the attributes and the content of a cell that had `about`, and read as `was`."""
        style = "".join(_STYLE.findall(about))
        if value != value and not self.rewriting.sheet.labels:  # or the row might be left out
            value, was = "NaN", ""
        if value == "" or value != value:
            return style, ""
        if isinstance(value, str) and was and not _AS_TEXT.search(about):  # the time of a new row
            value = float(value) if cells.is_number(value, ".") else self._serial(value)
        if isinstance(value, str):
            return f'{style} t="inlineStr"', self._element("is", self._element("t", escape(value)))
        return style, self._element("v", cells.spelled(value, "."))

    def _serial(self, text: str) -> Cell:
        """Convert a date or a time of day to the number that Excel stores. Other text stays."""
        from openpyxl.utils.datetime import to_excel

        for kind in (datetime, time):
            try:
                return float(to_excel(kind.fromisoformat(text), self.sheet.epoch))
            except ValueError:
                continue
        return text

    def _element(self, name: str, content: str, about: str = "") -> str:
        return f"<{self.prefix}{name}{about}>{content}</{self.prefix}{name}>"


def _numbered(element: re.Pattern[str], xml: str) -> Iterator[tuple[int, re.Match[str]]]:
    """Number rows or cells from 1. One that does not state its place follows the one before."""
    from openpyxl.utils import column_index_from_string

    number = 0
    for found in element.finditer(xml):
        if place := _PLACE.search(found[1]):
            number = column_index_from_string(place[1]) if place[1] else int(place[2])
        else:
            number += 1
        yield number, found
