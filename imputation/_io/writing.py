"""Writing tables in the format that a file's name asks for."""

import bz2
import gzip
import io
import lzma
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.errors import DataError
from .._core.files import check_output, extra, replacing
from .labelled import check_labelled, write_labelled
from .long_form import check_names, long_parts
from .workbooks import check_workbook, write_workbook

EACH = "{}"  # in a file's name, stands for the table's number
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_PACKERS: dict[str, Any] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),  # the same bytes on every run
    ".bz2": partial(bz2.open, mode="wb"),
    ".xz": partial(lzma.open, mode="wb"),
}
_OTHERS = (".parquet", ".xlsx", ".sav", ".dta")


def check_writable(
    path: Path, data: pd.DataFrame, m: int, inputs: Sequence[Path] = ()
) -> list[Path]:
    """The files that m tables like this would go to. Fails now if they cannot be written."""
    paths = _numbered(path, m) if EACH in path.name else [path]
    kind, _ = _format(path)
    for own in paths:
        check_output(own, inputs)
    if EACH not in path.name:
        check_names(data)
    if kind == ".xlsx":
        check_workbook(data, len(data) * (1 if EACH in path.name else m + 1))
    elif kind in (".sav", ".dta"):
        check_labelled(data, kind[1:])
    if kind in _OTHERS:
        with tempfile.TemporaryDirectory() as folder:
            _write(
                [data if kind == ".parquet" else data.head(100)],
                {},
                Path(folder) / "trial",
                kind,
                "",
            )
    return paths


def write_tables(given: pd.DataFrame, tables: Sequence[pd.DataFrame], path: Path) -> None:
    """The long form, or a file a table. No file takes its place until all are written."""
    paths = check_writable(path, given, len(tables))
    contents = ([table] for table in tables) if EACH in path.name else [long_parts(given, tables)]
    with ExitStack() as drafts:
        for own, parts in zip(paths, contents, strict=True):
            _write(parts, given.attrs, drafts.enter_context(replacing(own)), *_format(path))


def write_table(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as draft:
        _write([table], {}, draft, *_format(path))


def _numbered(path: Path, m: int) -> list[Path]:
    return [path.with_name(path.name.replace(EACH, str(number))) for number in range(1, m + 1)]


def _format(path: Path) -> tuple[str, str]:
    """The format's suffix, and the compression's."""
    packing = path.suffix.lower() if path.suffix.lower() in _PACKERS else ""
    kind = (path.with_suffix("") if packing else path).suffix.lower()
    if kind not in (*_SEPARATORS, *(() if packing else _OTHERS)):
        raise DataError(
            f"cannot tell how to write {path}; end its name in .csv or .tsv (and .gz, .bz2 or .xz "
            f"if you like), or in {', '.join(_OTHERS)}"
        )
    return kind, packing


def _write(parts: Iterable[pd.DataFrame], attrs: dict, path: Path, kind: str, packing: str) -> None:
    """Rows that come in parts. Text, Parquet and workbooks hold only one part at a time."""
    if kind == ".xlsx":
        write_workbook(parts, path)
    elif kind == ".parquet":
        _write_parquet(parts, path)
    elif kind in _OTHERS:
        write_labelled(pd.concat(parts, ignore_index=True), attrs, path, kind[1:])
    else:
        with (
            path.open("wb") as file,
            io.TextIOWrapper(
                _PACKERS[packing](file) if packing else file, "utf-8", newline=""
            ) as text,
        ):
            for number, part in enumerate(parts):
                part.to_csv(
                    text, sep=_SEPARATORS[kind], index=False, header=not number, lineterminator="\n"
                )


def _write_parquet(parts: Iterable[pd.DataFrame], path: Path) -> None:
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    with ExitStack() as stack:
        writer = None
        for part in parts:
            part = part.rename(columns=str)
            part.attrs = {}
            try:
                table = arrow.Table.from_pandas(
                    part, writer and writer.schema, preserve_index=False
                )
            except arrow.ArrowException as error:
                raise DataError(f"the table cannot be written as Parquet: {error}") from error
            writer = writer or stack.enter_context(parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)
