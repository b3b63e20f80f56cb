"""Reading a table from any of the files that users save."""

import os
from typing import IO, Any

import pandas as pd

from .._core.attrs import NOTES, VARIABLES
from .._core.errors import DataError, check_count, listing
from .cells.label_rows import split_labels
from .cells.text_values import Conventions, Dialect
from .cells.typed_columns import parse_columns
from .content import TOO_LARGE, format_of, read_content
from .delimited import read_delimited
from .labelled import read_labelled
from .missing_codes import Codes, blank_table, codes_by_column
from .parquet import read_parquet
from .spreadsheet_formulas import unguarded
from .workbooks import read_workbook

# The options that apply to each format. Those not listed take an encoding alone.
_OPTIONS = {
    "text": ("encoding", "separator", "decimal", "header"),
    "workbook": ("decimal", "header", "sheet"),
    "parquet": (),
    "por": (),
}


def read_table(
    path: str | os.PathLike[str] | IO[Any],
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
    """Read a table from delimited text, Parquet, a workbook, or an SPSS, Stata or SAS file.

    The format is told from the file's content. So are the encoding, separator, decimal mark and
    header, unless they are given. Value labels become the levels of categorical columns, and codes
    that the file declares missing become missing values.

    Args:
        path: a file's path, an open file, or "-" for standard input. The file may be compressed
            with gzip, bzip2, xz or zip.
        encoding: the character encoding of the text, such as "cp1252".
        separator: the one character between cells, or "tab".
        decimal: the decimal mark, "." or ",".
        header: the number of the line that has the columns' names, from one; 0 if there is none.
        sheet: a workbook's sheet, by name or by number from one.
        missing: codes that stand for a missing value, such as -99 or "refused": one list for all
            columns, or a dictionary of lists by column.
        not_missing: text such as "NA" that is a real answer, given in the same way.
        keep_empty_rows: whether to keep a row with no cell filled, as a row of missing values.

    Returns:
        The table. Its `attrs["imputax_notes"]` lists what was detected, and `impute` repeats that
        in its summary. `attrs["imputax_variables"]` has the columns' labels, if the file gives any.

    Raises:
        DataError: if the file is damaged, ambiguous or too large for the memory there is.
        ModuleNotFoundError: if its format needs an extra that is not installed.

    Examples:
        >>> import imputax as ix, pathlib
        >>> lines = ["Wave 1", "region;age;wage", "north;34;17,50", "south;-99;21,25", ";51;"]
        >>> _ = pathlib.Path("survey.csv").write_text("\\n".join(lines), newline="")
        >>> survey = ix.read_table("survey.csv", missing={"age": [-99]})
        >>> survey.isna().sum().to_dict()
        {'region': 1, 'age': 1, 'wage': 1}
        >>> survey["wage"].tolist()
        [17.5, 21.25, nan]
        >>> for note in survey.attrs["imputax_notes"]:
        ...     print(note)
        encoded as utf-8
        separated by ';'
        the header is row 2, under 'Wave 1'
        the decimal mark is ',' in 'wage'
        1 cell of 'age' holds a missing code
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if header is not None:
        check_count("header", header, 0)
    if isinstance(path, str | os.PathLike):
        name = "standard input" if path == "-" else str(path)
    else:
        name = str(getattr(path, "name", "the file"))
    options = {
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "header": header,
        "sheet": sheet,
    }
    notes: list[str] = []
    try:
        content = read_content(path, notes)
        kind = format_of(content)
        _check_options(options, kind)
        if kind == "parquet":
            table = blank_table(read_parquet(content, notes), missing, notes)
        elif kind in ("text", "workbook"):
            if kind == "text":
                cells, dialect = read_delimited(
                    content, encoding, separator, header, keep_empty_rows, notes
                )
                cells.columns = list(map(unguarded, cells.columns))
            else:
                cells = read_workbook(content, sheet, header, keep_empty_rows, notes)
                dialect = Dialect()
            del content
            gaps = codes_by_column(missing, cells.columns)
            answers = codes_by_column(not_missing, cells.columns)
            cells, labels = split_labels(cells, gaps, notes)
            table = parse_columns(cells, Conventions(dialect, decimal, gaps, answers), notes)
            table = blank_table(table, gaps, notes)
            if labels:
                table.attrs[VARIABLES] = labels
        else:
            table = read_labelled(content, kind, encoding, missing, notes)
    except DataError as error:
        raise DataError(f"{name}: {error}") from error.__cause__
    except MemoryError:
        raise DataError(f"{name}: it is too large for the memory there is; {TOO_LARGE}") from None
    if notes:
        table.attrs[NOTES] = notes
    return table


def _check_options(options: dict[str, Any], kind: str) -> None:
    """Refuse an option that would have no effect on this kind of file."""
    applicable = _OPTIONS.get(kind, ("encoding",))
    if idle := [
        key for key, value in options.items() if value is not None and key not in applicable
    ]:
        raise DataError(f"the option {listing(idle)} does not apply to a {kind} file")
