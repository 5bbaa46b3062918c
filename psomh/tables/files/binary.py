"""Excel workbooks and Parquet files."""

import io
from collections.abc import Collection
from itertools import islice
from typing import Any

from psomh.runtime import validate
from psomh.runtime.extras import optional
from psomh.tables.files import sheet
from psomh.tables.files.sheet import Cell, Row, Sheet
from psomh.tables.typed_column import label


def read_workbook(content: bytes, wanted: Collection[str], name: str | None) -> Sheet:
    """The sheet of this name, or else the only one that has the wanted columns."""
    calamine = optional("python_calamine", "files")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [validate.choice("--sheet", name, book.sheet_names)] if name else book.sheet_names
        sheets = {each: _rows(book.get_sheet_by_name(each)) for each in names}
    except calamine.CalamineError as error:
        raise ValueError(f"this is not a workbook that can be read: {error}") from None
    named = {
        each: sheet.find_header(list(islice(rows, sheet.SAMPLE_ROWS)), wanted)[1]
        for each, rows in sheets.items()
        if rows
    }
    best = [each for each, count in named.items() if count == max(named.values())]
    if len(best) > 1 and named[best[0]] == len(wanted):
        listed = ", ".join(map(repr, best))
        raise ValueError(f"the sheets {listed} all have the columns: choose one with --sheet")
    return sheet.from_rows(sheets[best[0]] if best else [], wanted, "row")


def _rows(worksheet: Any) -> list[Row]:
    rows = worksheet.to_python(skip_empty_area=False) if worksheet.height else []
    return list(sheet.filled(enumerate(([*map(_cell, row)] for row in rows), start=1)))


def _cell(value: object) -> Cell:
    return float(value) if type(value) in (int, float) else label(value)  # type: ignore[arg-type]


def read_parquet(path_or_content: str | bytes, wanted: Collection[str]) -> Sheet:
    """One file, or a folder of them. Columns of text are tidied like those of a CSV file."""
    arrow, parquet = optional("pyarrow", "files"), optional("pyarrow.parquet", "files")
    in_memory = isinstance(path_or_content, bytes)
    try:
        source = parquet.ParquetDataset(
            arrow.BufferReader(path_or_content) if in_memory else path_or_content
        )
        names = source.schema.names
        places = sheet.positions(sheet.names_of(names), wanted)
        table = source.read([names[place] for place in places.values()])
    except arrow.ArrowException as error:
        raise ValueError(f"this is not Parquet that can be read: {error}") from None
    columns = {name: _text_as_cells(table[names[place]], arrow) for name, place in places.items()}
    return Sheet(columns, range(1, table.num_rows + 1), "row")


def _text_as_cells(column: Any, arrow: Any) -> Any:
    if column.type in (arrow.string(), arrow.large_string(), arrow.string_view()):
        return [text or "" for text in column.to_pylist()]
    return column
