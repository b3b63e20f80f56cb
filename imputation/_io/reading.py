"""Reading a table from any of the files that users save."""

import os
import sys
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .._core.attrs import CODES, NOTES
from .._core.errors import DataError, check_count, listing, nearest
from .._core.files import extra, format_of, unpacked
from .._core.frames import from_arrow
from .._core.series import as_floats, blank, holds_numbers
from .delimited import read_delimited
from .labelled import read_labelled
from .text_values import Conventions, parse_columns
from .workbooks import read_workbook

Codes = Iterable[Any] | Mapping[Hashable, Any]
_APPLIES = {
    "text": ("encoding", "separator", "decimal", "header"),
    "workbook": ("decimal", "header", "sheet"),
    "parquet": (),
}


def read_table(
    path: str | os.PathLike[str] | IO[bytes],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    missing: Codes = (),
    not_missing: Codes = (),
    keep_empty_rows: bool = False,
) -> pd.DataFrame:
    """Read delimited text, Parquet, a workbook, or an SPSS, Stata or SAS file.

    What was detected is listed in the frame's `attrs["imputax_notes"]`, and in `impute`'s summary.

    Args:
        path: the file, which may be compressed; an open binary file; or "-" for standard input.
        encoding: that of the text, such as "cp1252".
        separator: the one character between cells.
        decimal: "." or ",".
        header: the number of the line that has the columns' names, from one; 0 if there is none.
        sheet: a workbook's sheet, by name or by number from one.
        missing: codes that mean a gap, such as -99: a list for all columns, or lists by column.
        not_missing: likewise, text such as "NA" that is a real answer.
        keep_empty_rows: whether a row with no cell filled is a row of gaps, and is not skipped.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if header is not None:
        check_count("header", header, 0)
    if isinstance(path, str | os.PathLike):
        name = "standard input" if path == "-" else str(path)
        content = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    else:
        name, content = str(getattr(path, "name", "the file")), path.read()
    given = {
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "header": header,
        "sheet": sheet,
    }
    notes: list[str] = []
    try:
        content = unpacked(content.encode() if isinstance(content, str) else content, notes)
        kind = format_of(content)
        applies = _APPLIES.get(kind, ("encoding",))
        if idle := [k for k, value in given.items() if value is not None and k not in applies]:
            raise DataError(f"the option {listing(idle)} does not apply to a {kind} file")
        if kind in ("text", "workbook"):
            if kind == "text":
                cells, separator = read_delimited(
                    content, encoding, separator, header, keep_empty_rows, notes
                )
            else:
                cells = read_workbook(content, sheet, header, keep_empty_rows, notes)
            gaps, answers = (_by_column(own, cells.columns) for own in (missing, not_missing))
            table = parse_columns(cells, Conventions(separator, decimal, gaps, answers), notes)
        else:
            table = (
                _read_parquet(content)
                if kind == "parquet"
                else read_labelled(content, kind, encoding, notes)
            )
        table = _blank_codes(table, _by_column(missing, table.columns), notes)
    except DataError as error:
        raise DataError(f"{name}: {error}") from error.__cause__
    if notes:
        table.attrs[NOTES] = notes
    return table


def _read_parquet(content: bytes) -> pd.DataFrame:
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    try:
        return from_arrow(parquet.read_table(arrow.BufferReader(content)))
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"it cannot be read as Parquet: {error}") from error


def _by_column(codes: Codes, names: pd.Index) -> dict[Hashable, list]:
    """The key `None` stands for every column."""

    def as_list(own: Any) -> list:
        return list(own) if isinstance(own, Iterable) and not isinstance(own, str) else [own]

    codes = codes if isinstance(codes, Mapping) else {None: codes}
    for name in codes:
        if name is not None and name not in names:
            raise DataError(f"codes are given for no column {name!r}; {nearest(name, names)}")
    return {name: as_list(codes.get(None, ())) + as_list(codes.get(name, ())) for name in names}


def _blank_codes(
    table: pd.DataFrame, codes: dict[Hashable, list], notes: list[str]
) -> pd.DataFrame:
    """A code matches by its text or its number, and a labelled value by its label or its code."""
    for place, (name, column) in enumerate(table.items()):
        if not (texts := list(map(str, codes[name]))):
            continue
        numbers = pd.to_numeric(pd.Series(texts), errors="coerce").dropna().tolist()
        labelled = table.attrs.get(CODES, {}).get(name, [])
        texts += [str(label) for code, label in labelled if code in numbers or code in texts]
        found = (
            np.isin(as_floats(column), numbers)
            if holds_numbers(column)
            else column.astype(str).isin(texts).to_numpy()
        )
        if found.any():
            column = blank(column, np.flatnonzero(found))
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.cat.remove_categories(
                    [own for own in column.cat.categories if str(own) in texts]
                )
            table.isetitem(place, column)
            notes.append(f"{found.sum():,} cells of {name!r} hold a missing code")
    return table
