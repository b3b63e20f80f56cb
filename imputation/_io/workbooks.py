"""Reading Excel and OpenDocument workbooks, and writing Excel's."""

import datetime
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError
from .._core.files import extra
from .._core.series import as_amounts, precision
from .cells.header import SAMPLE_ROWS, find_header
from .cells.rows import tidy_table
from .cells.text_values import cell_text
from .sheets import choose_sheet

MOST_ROWS = 1_048_575  # under the header
MOST_COLUMNS = 16_384
MOST_CHARACTERS = 32_767  # in a cell
_TIME_FORMATS = {
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",  # before its base class
    datetime.date: "yyyy-mm-dd",
    datetime.time: "hh:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}


def read_workbook(
    content: bytes,
    sheet: str | int | None,
    header: int | None,
    keep_empty_rows: bool,
    notes: list[str],
) -> pd.DataFrame:
    """Return one sheet's table, with each cell as the text, number or date that it holds."""
    calamine = extra("python_calamine", "excel")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = choose_sheet(book, sheet, notes)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except (calamine.CalamineError, OverflowError, OSError) as error:
        raise DataError(f"it cannot be read as a workbook: {error}") from error
    notes.append(f"sheet {name!r}")
    top = [list(map(cell_text, row)) for row in rows[: SAMPLE_ROWS + (header or 0)]]
    start = find_header(top, header, notes)
    grid = np.array(rows, object)[start:]
    table, _ = tidy_table(grid, top[start - 1] if start else None, keep_empty_rows, notes)
    return table


def check_workbook(table: pd.DataFrame, rows: int) -> None:
    """Refuse a table if `rows` rows like its own do not fit in a sheet."""
    extra("xlsxwriter", "excel")
    if rows > MOST_ROWS or table.shape[1] > MOST_COLUMNS:
        raise DataError(
            f"{rows:,} rows of {table.shape[1]:,} columns do not fit in a sheet; write CSV or "
            "Parquet, or one file a table with {} in the name"
        )
    for name, column in table.items():
        if column.dtype.kind in "OU" and any(len(str(cell)) > MOST_CHARACTERS for cell in column):
            raise DataError(
                f"column {name!r} has text too long for a workbook; write CSV or Parquet"
            )


def write_workbook(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """Write tables that have the same columns, one under another, to one sheet."""
    xlsxwriter = extra("xlsxwriter", "excel")
    with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
        sheet = book.add_worksheet("imputed")
        styles = {
            time_type: book.add_format({"num_format": pattern})
            for time_type, pattern in _TIME_FORMATS.items()
        }
        row = 0
        for part in parts:
            columns = [_as_cells(column) for _, column in part.items()]
            header = [] if row else [tuple(map(str, part.columns))]
            for cells in [*header, *zip(*columns, strict=True)]:
                for position, cell in enumerate(cells):
                    _write_cell(sheet, row, position, cell, styles)
                row += 1


def _as_cells(column: pd.Series) -> list[Any]:
    """Return Python's values, with None if missing. A `float32` is the decimal it prints as."""
    cells = as_amounts(column).tolist() if precision(column) else column.tolist()
    return [None if gap else cell for cell, gap in zip(cells, column.isna(), strict=True)]


def _write_cell(sheet: Any, row: int, column: int, cell: Any, styles: dict) -> None:
    """Write text as text, never as a formula or link, and so too what a sheet would round."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    style = next((styles[time_type] for time_type in styles if isinstance(cell, time_type)), None)
    if isinstance(cell, bool):
        sheet.write_boolean(row, column, cell)
    elif isinstance(cell, int) and abs(cell) < 10**15:
        sheet.write_number(row, column, cell)
    elif isinstance(cell, float) and np.isfinite(cell):
        sheet.write_number(row, column, _ExactFloat(cell))
    elif style and _sheet_can_hold(cell):
        sheet.write_datetime(row, column, cell, style)
    elif cell is not None:
        text = str(cell)
        if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter takes this for its XML
            sheet.write_rich_string(row, column, text[0], text[1], text[2:])
        else:
            sheet.write_string(row, column, text)


def _sheet_can_hold(time: Any) -> bool:
    """Return whether a date, time or duration comes back from a sheet as it went in."""
    if isinstance(time, datetime.timedelta):
        whole_milliseconds = not time.microseconds % 1000 and not getattr(time, "nanoseconds", 0)
        return whole_milliseconds and 0 <= time.days < 10**6
    return (
        getattr(time, "tzinfo", None) is None
        and 1900 < getattr(time, "year", 1901) <= 9999
        and not getattr(time, "microsecond", 0) % 1000
        and not getattr(time, "nanosecond", 0)
    )


class _ExactFloat(float):
    """A float that prints all its digits. XlsxWriter prints 16, and a double can need 17."""

    def __format__(self, _: str) -> str:
        return repr(float(self))
