"""Excel and OpenDocument workbooks."""

import datetime
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing, nearest
from .._core.files import extra
from .delimited import SAMPLE_LINES, find_header, trimmed

MOST_ROWS, MOST_COLUMNS, MOST_CHARACTERS = 1_048_575, 16_384, 32_767
_FORMATS = {
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.date: "yyyy-mm-dd",
    datetime.time: "hh:mm:ss",
}


def read_workbook(
    content: bytes,
    sheet: str | int | None,
    header: int | None,
    keep_empty_rows: bool,
    notes: list[str],
) -> pd.DataFrame:
    calamine = extra("python_calamine", "excel")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _choose_sheet(book, sheet)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise DataError(f"it cannot be read as a workbook: {error}") from error
    notes.append(f"sheet {name!r}")
    top = [
        [str(cell).removesuffix(".0") for cell in row]
        for row in rows[: max(SAMPLE_LINES, header or 0)]
    ]
    start = find_header(top, header, notes)
    empty = np.array([not any(str(cell).strip() for cell in row) for row in rows[start:]], bool)
    cells = pd.DataFrame(rows[start:], columns=range(len(rows[0])), dtype=object)
    return trimmed(cells, top[start - 1] if start else None, empty, keep_empty_rows, notes)


def _choose_sheet(book: Any, sheet: str | int | None) -> str:
    names = book.sheet_names
    if sheet is None:
        filled = [name for name in names if book.get_sheet_by_name(name).height] or names
        if len(filled) > 1:
            raise DataError(f"it has the sheets {listing(filled, 10)}; give the sheet to read")
        return filled[0]
    if sheet in names:
        return str(sheet)
    if str(sheet).isdigit() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(f"it has no sheet {sheet!r}; {nearest(sheet, names)}")


def check_workbook(table: pd.DataFrame, rows: int) -> None:
    extra("xlsxwriter", "excel")
    if rows > MOST_ROWS or table.shape[1] > MOST_COLUMNS:
        raise DataError(
            f"{rows:,} rows of {table.shape[1]:,} columns do not fit in a sheet; write CSV or "
            "Parquet, or one file a table with {} in the name"
        )
    for name, column in table.select_dtypes(exclude="number").items():
        if column.astype(str).str.len().max() > MOST_CHARACTERS:
            raise DataError(
                f"column {name!r} has text too long for a workbook; write CSV or Parquet"
            )


def write_workbook(tables: Iterable[pd.DataFrame], path: Path) -> None:
    xlsxwriter, number = extra("xlsxwriter", "excel"), 0
    with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
        sheet = book.add_worksheet("imputed")
        formats = {kind: book.add_format({"num_format": text}) for kind, text in _FORMATS.items()}
        for table in tables:
            cells = (
                table.astype(object).where(table.notna(), None).itertuples(index=False, name=None)
            )
            for row in cells if number else [tuple(map(str, table.columns)), *cells]:
                for place, cell in enumerate(row):
                    _write_cell(sheet, number, place, cell, formats)
                number += 1


def _write_cell(sheet: Any, row: int, place: int, cell: Any, formats: dict) -> None:
    """Text is never a formula or a link. What a workbook would round or shift becomes text."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    style = next((own for kind, own in formats.items() if isinstance(cell, kind)), None)
    if isinstance(cell, bool):
        sheet.write_boolean(row, place, cell)
    elif isinstance(cell, int) and abs(cell) < 10**15:
        sheet.write_number(row, place, cell)
    elif isinstance(cell, float) and np.isfinite(cell):
        sheet.write_number(row, place, _Exact(cell))
    elif style and getattr(cell, "tzinfo", None) is None and getattr(cell, "year", 1901) > 1900:
        sheet.write_datetime(row, place, cell, style)
    elif cell is not None:
        sheet.write_string(row, place, str(cell))


class _Exact(float):
    """XlsxWriter prints 16 digits, and a float can need 17."""

    def __format__(self, _: str) -> str:
        return repr(float(self))
