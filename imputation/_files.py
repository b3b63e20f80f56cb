"""Reading and writing delimited text."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from imputax._errors import DataError

MISSING_TEXT = ("", "NA")  # as R writes a gap; "None" and "N/A" can be real answers
MISSING_NUMBER = ("", "NA", "N/A", "NaN", "nan", ".", "NULL", "null", "#N/A")
_WHOLE = r"[+-]?\d{1,18}"
_NUMBER = r"(?i)[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)"
_CODE = r"[+-]?(0\d+|\d{19,})"  # digits that would not survive as a number


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a comma-separated UTF-8 file with a header.

    Blank cells and `NA` are gaps. Whole numbers stay whole, and codes with leading zeros stay text.
    """
    try:
        cells = pd.read_csv(
            path, header=None, dtype=object, keep_default_na=False, encoding="utf-8-sig"
        )
    except UnicodeDecodeError as error:
        raise DataError(f"{path} is not UTF-8 text; save it as CSV in UTF-8") from error
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise DataError(f"{path} cannot be read as CSV: {str(error).strip()}") from error
    names, body = cells.iloc[0].tolist(), cells.iloc[1:].fillna("").reset_index(drop=True)
    if len(names) == 1 and (marks := [mark for mark in ";\t|" if mark in names[0]]):
        raise DataError(f"{path} seems to be separated by {marks[0]!r}; save it with commas")
    table = pd.DataFrame({place: _parse(text) for place, text in body.items()})
    return table.set_axis(names, axis=1)


def _parse(text: pd.Series) -> pd.Series:
    bare = text.str.strip()
    seen = bare[~bare.isin(MISSING_NUMBER)]
    distinct = pd.Series(seen.unique(), dtype=object)
    if (
        len(seen)
        and distinct.str.fullmatch(_NUMBER).all()
        and not distinct.str.fullmatch(_CODE).any()
    ):
        if distinct.str.fullmatch(_WHOLE).all():
            whole = seen.map(int)
            return whole if len(seen) == len(text) else whole.astype("Int64").reindex(text.index)
        return seen.map(float).reindex(text.index)
    return text.mask(bare.isin(MISSING_TEXT)).infer_objects()


def check_output(path: Path, inputs: Iterable[Path], suffix: str | None = ".csv") -> None:
    """Fail now, rather than after the sampling, if the output cannot be written."""
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise DataError(f"{path} is also an input; choose another output")
    if path.is_dir() or suffix not in (None, path.suffix.lower()):
        raise DataError(f"the output must be a {suffix or 'plain'} file, not {path}")
    try:
        _beside(path).unlink()
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror}") from error


def write_table(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as draft:
        table.to_csv(draft, index=False)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which then takes the place of `path`: all of it, or none."""
    try:
        draft = _beside(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    draft.touch(exist_ok=False)
    return draft
