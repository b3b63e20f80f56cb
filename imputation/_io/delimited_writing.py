"""Writing CSV and TSV, so that no reader takes a cell of text for a formula or a gap."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from .spreadsheet_formulas import guarded

SEPARATORS = {".csv": ",", ".tsv": "\t"}
COMPRESSORS: dict[str, Any] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),  # the same bytes on every run
    ".bz2": partial(bz2.open, mode="wb"),
    ".xz": partial(lzma.open, mode="wb"),
}


def write_delimited(
    parts: Iterable[pd.DataFrame], path: Path, suffix: str, compression: str
) -> None:
    """Write tables that have the same columns, one under another, as UTF-8."""
    with (
        path.open("wb") as file,
        io.TextIOWrapper(
            COMPRESSORS[compression](file) if compression else file, "utf-8", newline=""
        ) as text,
    ):
        for number, part in enumerate(parts):
            write_rows(part, text, SEPARATORS[suffix], with_header=number == 0)


def write_rows(
    table: pd.DataFrame, file: TextIO, separator: str = ",", with_header: bool = True
) -> None:
    """Write a table's rows, with an apostrophe before any formula and the answer NA in quotes."""
    names = [guarded(str(name)) for name in table.columns]
    table, texts = table.copy(deep=False), set(names)
    for position, (_, column) in enumerate(table.items()):
        cells = column.tolist() if column.dtype.kind in "OU" else []
        distinct = {cell for cell in cells if isinstance(cell, str)}
        texts |= distinct
        if changed := {cell: safe for cell in distinct if (safe := guarded(cell)) != cell}:
            cells = [changed.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]
            table.isetitem(position, pd.array(cells, object))

    options = {"sep": separator, "index": False, "header": with_header and names}
    if not any(text == "NA" or "\r" in text for text in texts):
        table.to_csv(file, lineterminator="\n", **options)
        return
    # Python's writer cannot quote chosen cells, nor a carriage return unless lines end in one.
    pieces = rf'("(?:[^"]++|"")*+")|(?<![^{separator}\n])(NA)(?=[{separator}\r])|\r'
    written = table.to_csv(lineterminator="\r\n", **options)
    file.write(re.sub(pieces, lambda piece: piece[1] or ('"NA"' if piece[2] else ""), written))
