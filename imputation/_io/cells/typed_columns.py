"""Turning the cells of a text file or a sheet into columns of numbers, labels or times."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError
from ..spreadsheet_formulas import unguarded
from .label_gaps import gaps_among_labels
from .summary_rows import summary_rows
from .text_values import NUMBERS, Conventions, TextColumn, cell_text, examine, numeric_columns
from .ticked_options import are_ticked_options


def parse_columns(cells: pd.DataFrame, conventions: Conventions, notes: list[str]) -> pd.DataFrame:
    """Return the table with each column as numbers if all its cells are, and else as labels."""
    names = [str(name) for name in cells.columns]
    if len(names) > 1 and all(map(NUMBERS["."].fullmatch, names)) and "." in "".join(names):
        raise DataError(
            "the first row holds numbers, not names; if there is no header, give 0 as its line"
        )
    found: list[str] = []
    columns = [examine(name, column, conventions, found) for name, column in cells.items()]
    columns = _with_ticks_as_labels(columns, conventions, found)
    numbers = numeric_columns(columns, conventions, found)
    if summaries := summary_rows(cells, list(numbers.values())):
        return parse_columns(cells.drop(cells.index[summaries]), conventions, notes)
    notes += found
    gaps = gaps_among_labels(columns, conventions, notes)
    is_csv = conventions.dialect.separator is not None
    parsed = {
        position: numbers[position]
        if column.numbers
        else _as_labels(column, gaps[position], is_csv)
        for position, column in enumerate(columns)
    }
    return pd.DataFrame(parsed).set_axis(list(cells.columns), axis=1)


def _with_ticks_as_labels(
    columns: list[TextColumn], conventions: Conventions, notes: list[str]
) -> list[TextColumn]:
    """Return the columns, with no numbers in those whose cells such as 1,2 are ticked options."""
    beside_points = any(column.marks == "." for column in columns)
    settled = []
    for column in columns:
        if column.marks == "," and not conventions.decimal:
            texts = list(map(cell_text, column.numbers.values()))
            if are_ticked_options(texts, len(column.codes), beside_points):
                example = next(text for text in texts if "," in text)
                notes.append(f"cells such as {example!r} in {column.name!r} are ticked options")
                column = column._replace(numbers={}, marks="")
        settled.append(column)
    return settled


def _as_labels(column: TextColumn, gaps: set[str], is_csv: bool) -> pd.Series:
    """Return a column that does not hold numbers: text, or a workbook's dates or booleans."""
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in column.cells]
    cells = list(map(unguarded, cells)) if is_csv else cells
    observed = [position for position, cell in enumerate(column.cells) if cell not in gaps]
    values = np.full(len(cells), np.nan, object)
    values[observed] = _of_one_type([cells[position] for position in observed])
    series = pd.Series(values, dtype=object).infer_objects()
    if pd.api.types.infer_dtype(series) == "boolean" and series.hasnans:
        series = series.astype("boolean")
    return series.take(column.codes).reset_index(drop=True)


def _of_one_type(cells: list[Any]) -> list[Any]:
    """Return a workbook's cells in one type, which is text if no other holds them all.

    A sheet stores every date and time as a number of days, and its reader picks a type cell by
    cell: midnight comes as a date, and 26:00 in a column of times as a moment in January 1900.
    """
    types = set(map(type, cells))
    if len(types) < 2:
        return cells
    dates = {datetime.date, datetime.datetime}
    if types == dates:
        return list(map(_as_datetime, cells))
    temporal = types <= dates | {datetime.time, datetime.timedelta}
    if temporal and all(getattr(cell, "year", 1900) == 1900 for cell in cells):
        return list(map(_as_duration, cells))
    return list(map(cell_text, cells))


def _as_datetime(cell: datetime.date) -> datetime.datetime:
    if isinstance(cell, datetime.datetime):
        return cell
    return datetime.datetime.combine(cell, datetime.time())


def _as_duration(cell: Any) -> datetime.timedelta:
    if isinstance(cell, datetime.timedelta):
        return cell
    day_zero = datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(day_zero, cell) - day_zero
    # Excel counts a 29 February 1900, which there was not.
    return _as_datetime(cell) - day_zero + datetime.timedelta(days=cell.month > 2)
