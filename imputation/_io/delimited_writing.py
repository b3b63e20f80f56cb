"""Writing CSV and TSV, and noticing the cells that their readers will take for something else."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.errors import listing

SEPARATORS = {".csv": ",", ".tsv": "\t"}
COMPRESSORS: dict[str, Any] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),  # the same bytes on every run
    ".bz2": partial(bz2.open, mode="wb"),
    ".xz": partial(lzma.open, mode="wb"),
}
# Spreadsheets also start a formula with + - or @, but -99, "--" and "+47 555" are harmless.
_FORMULA = re.compile(r"\s*(=|[-+@](?![\d.]+e[-+]?\d+$|inf$).*[a-z(])", re.I | re.S)


def write_delimited(
    parts: Iterable[pd.DataFrame], path: Path, suffix: str, compression: str, cautions: list[str]
) -> None:
    """Write tables that have the same columns, one under another, as UTF-8.

    Only the first is searched for awkward text, since imputed labels are among the observed ones.
    """
    with (
        path.open("wb") as file,
        io.TextIOWrapper(
            COMPRESSORS[compression](file) if compression else file, "utf-8", newline=""
        ) as text,
    ):
        line_end = None
        for part in parts:
            is_first = line_end is None
            if is_first:
                texts = dict(_texts_by_column(part))
                cautions += _misreadings(texts)
                # Python's writer quotes a carriage return only if that is part of the line end.
                has_return = any("\r" in cell for cells in texts.values() for cell in cells)
                line_end = "\r\n" if has_return else "\n"
            part.to_csv(
                text, sep=SEPARATORS[suffix], index=False, header=is_first, lineterminator=line_end
            )


def _texts_by_column(table: pd.DataFrame) -> Iterator[tuple[Hashable, list[str]]]:
    """Yield each column's name, and a list of that name and its distinct cells of text."""
    for name, column in table.items():
        cells = column.tolist() if column.dtype.kind in "OU" else []
        yield name, [str(name), *dict.fromkeys(cell for cell in cells if isinstance(cell, str))]


def _misreadings(texts: dict[Hashable, list[str]]) -> Iterator[str]:
    """Yield a caution about text that looks like a formula, and one about the answer "NA"."""
    formulas = {
        name: formula
        for name, cells in texts.items()
        if (formula := next(filter(_FORMULA.match, cells), None))
    }
    if formulas:
        example = next(iter(formulas.values()))[:40]
        yield (
            f"text such as {example!r} in {listing(formulas)} is written as it is, and a "
            "spreadsheet would run it as a formula; to open the table in one, write .xlsx"
        )
    if with_na := [name for name, cells in texts.items() if "NA" in cells[1:]]:
        yield (
            f"the answer 'NA' in {listing(with_na)} will be read back as a gap; give not_missing "
            "when reading the file, or write .parquet"
        )
