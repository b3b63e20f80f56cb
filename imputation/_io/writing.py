"""Writing tables in the format that a file's name asks for."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from .._core.errors import DataError, listing, warn
from .._core.files import check_output, replacing
from .delimited_writing import COMPRESSORS, SEPARATORS, write_delimited
from .labelled_writing import check_labelled, write_labelled
from .long_form import check_names, keyed_parts, row_ids
from .parquet import write_parquet
from .workbooks import check_workbook, write_workbook

EACH = "{}"  # in a file's name, stands for the table's number
_BINARY_FORMATS = (".parquet", ".xlsx", ".sav", ".dta")


def check_writable(
    path: Path, data: pd.DataFrame, m: int, inputs: Sequence[Path] = ()
) -> list[Path]:
    """Return the files to which m completed copies of `data` would be written.

    This refuses whatever the writing would refuse, so that it can be called before any sampling.
    """
    long_form = EACH not in path.name
    paths = [path] if long_form else _numbered(path, m)
    suffix, _ = _format(path)
    for output in paths:
        check_output(output, inputs)
    counts = Counter(map(str, data.columns))
    if alike := [name for name in data.columns if counts[str(name)] > 1]:
        raise DataError(f"more than one column is named {listing(alike[:1])}; rename them")
    if long_form:
        check_names(data)
    if suffix == ".xlsx":
        check_workbook(data, len(data) * (m + 1 if long_form else 1))
    elif suffix in (".sav", ".dta"):
        check_labelled(data, suffix[1:], long_form)
    if suffix in _BINARY_FORMATS:
        # Arrow infers an object column's type from all of its cells, so it is tried on them all.
        trial = data if suffix == ".parquet" else data.head(100)
        ids = row_ids(data.index, [], for_file=True)[: len(trial)]
        parts = keyed_parts(trial, [], ids) if long_form else [trial]
        with tempfile.TemporaryDirectory() as folder:
            _write(parts, data.attrs, Path(folder) / "trial", suffix, "", [])
    return paths


def write_tables(data: pd.DataFrame, tables: Sequence[pd.DataFrame], path: Path) -> None:
    """Write the long form, or one file a table. No file is replaced until all are written."""
    paths = check_writable(path, data, len(tables))
    cautions: list[str] = []
    contents: Iterable[Iterable[pd.DataFrame]]
    if EACH in path.name:
        contents = ([table] for table in tables)
    else:
        contents = [keyed_parts(data, tables, row_ids(data.index, cautions, for_file=True))]
    with ExitStack() as drafts:
        for output, parts in zip(paths, contents, strict=True):
            draft = drafts.enter_context(replacing(output))
            new_cautions: list[str] = []
            _write(parts, data.attrs, draft, *_format(path), new_cautions)
            if output == paths[0]:  # the other tables have the same observed cells
                cautions += new_cautions
    _warn_once(cautions)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write one table, atomically."""
    cautions: list[str] = []
    with replacing(path) as draft:
        _write([table], {}, draft, *_format(path), cautions)
    _warn_once(cautions)


def _warn_once(cautions: list[str]) -> None:
    for caution in dict.fromkeys(cautions):
        warn(caution)


def _numbered(path: Path, m: int) -> list[Path]:
    return [path.with_name(path.name.replace(EACH, str(number))) for number in range(1, m + 1)]


def _format(path: Path) -> tuple[str, str]:
    """Return the suffix of the format, and that of the compression or an empty string."""
    compression = path.suffix.lower() if path.suffix.lower() in COMPRESSORS else ""
    suffix = (path.with_suffix("") if compression else path).suffix.lower()
    if suffix not in SEPARATORS and (compression or suffix not in _BINARY_FORMATS):
        raise DataError(
            f"cannot tell how to write {path}; end its name in .csv or .tsv (and .gz, .bz2 or .xz "
            f"if you like), or in {', '.join(_BINARY_FORMATS)}"
        )
    return suffix, compression


def _write(
    parts: Iterable[pd.DataFrame],
    attrs: dict,
    path: Path,
    suffix: str,
    compression: str,
    cautions: list[str],
) -> None:
    """Write the parts one under another. Only SPSS and Stata need them all in memory at once.

    Whatever the format changes or cannot hold is added to `cautions`, as a sentence.
    """
    try:
        if suffix == ".xlsx":
            write_workbook(parts, path)
        elif suffix == ".parquet":
            write_parquet(parts, path, cautions)
        elif suffix in (".sav", ".dta"):
            write_labelled(pd.concat(parts, ignore_index=True), attrs, path, suffix[1:], cautions)
        else:
            write_delimited(parts, path, suffix, compression)
    except UnicodeEncodeError as error:
        text = error.object[max(error.start - 20, 0) : error.end + 20]
        raise DataError(f"the text {text!a} is not valid Unicode; correct it") from error
