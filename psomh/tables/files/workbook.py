"""Excel and OpenDocument workbooks."""

from collections.abc import Collection
from typing import TYPE_CHECKING, BinaryIO

from psomh.runtime import validate
from psomh.runtime.extras import optional
from psomh.tables.files import sheet
from psomh.tables.files.sheet import Cell, Dialect, Row, Sheet
from psomh.tables.level_values import label

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""The first bytes of .xlsx or .ods, and of .xls."""


def read_workbook(file: BinaryIO, wanted: Collection[str], dialect: Dialect) -> Sheet:
    """The sheet that `dialect` names, or else the only one that has the wanted columns."""
    sheets, option = rows_by_sheet(file, dialect), f"{dialect.prefix}sheet"
    matches = {
        name: sheet.find_header(rows[: sheet.SAMPLE_ROWS], wanted).matches
        for name, rows in sheets.items()
    }
    best = [name for name, count in matches.items() if count == max(matches.values())]
    if len(best) > 1 and matches[best[0]] == len(wanted):
        listed = ", ".join(map(repr, best))
        raise ValueError(f"the sheets {listed} all have the columns: choose one with {option}")
    found = Sheet(iter(sheets[best[0]] if best else []), wanted, "row")
    found.refuse_last_total()
    return found


def rows_by_sheet(file: BinaryIO, dialect: Dialect) -> dict[str, list[Row]]:
    """Of the sheet that `dialect` names, or else of all. Empty rows and sheets are left out."""
    calamine, option = optional("python_calamine", "files"), f"{dialect.prefix}sheet"
    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        names = [validate.choice(option, dialect.sheet, names)] if dialect.sheet else names
        sheets = {name: _worksheet_rows(book.get_sheet_by_name(name)) for name in names}
    except calamine.CalamineError as error:
        raise ValueError(f"this is not a workbook that can be read: {error}") from None
    return {name: rows for name, rows in sheets.items() if rows}


def _worksheet_rows(worksheet: "CalamineSheet") -> list[Row]:
    rows = worksheet.to_python(skip_empty_area=False) if worksheet.height else []
    return list(sheet.without_empty(enumerate(([*map(_cell, row)] for row in rows), start=1)))


def _cell(value: object) -> Cell:
    return float(value) if type(value) in (int, float) else label(value)  # type: ignore[arg-type]
