"""Getting a file's bytes within the memory there is, unpacking them, and telling their format."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from .._core.errors import DataError, listing
from .._core.memory import memory_limit

HEAD_BYTES = 2**20  # that are enough to tell a file's format and the size of its cells
TOO_LARGE = "split it, or keep only the columns that the analysis needs and their predictors"

# The least memory that reading text takes: for each byte, each cell and each distinct cell.
_TEXT_COSTS = (2, 24, 120)
_COMPRESSIONS = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh.1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ\x00", lzma),
}
_SIGNATURES = {
    "parquet": rb"PAR1(?![\w.]*[,;\t|\r\n])",  # but not a column's name
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "sav": rb"\$FL[23]",
    "por": rb".{440,480}S[\r\n]*P[\r\n]*S[\r\n]*S[\r\n]*P[\r\n]*O[\r\n]*R[\r\n]*T",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
# Formats that are not read. Many are text, and would pass for a table of nonsense.
_FOREIGN = {
    "JSON": rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[',
    "HTML or XML": rb"(?i)\s*<(\?xml|!doctype|!--|html|head>|meta |table[ >])",
    "a PDF document": rb"%PDF-",
    "an RTF document": rb"\{\\rtf",
    "a SYLK spreadsheet": rb"ID;P[^\n]*\n[A-Z]{1,2};[A-Z][^\n]*\n.*\bC;[XY]\d",
    "a DIF spreadsheet": rb"TABLE\r?\n0,1\r?\n",
    "a Weka ARFF file": rb"(?i)(\s|%[^\n]*\n)*@relation\s",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*|LIB CONTROL ",
    "an R data file": rb"RD[AX][23]\n|X\n\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1\x00",
    "an SQLite database": rb"SQLite format 3\x00",
    "a tar archive": rb".{257}ustar[ \x00]+0*\x00?[^\n]*\x00",
}


def read_content(source: str | os.PathLike[str] | IO[Any], notes: list[str]) -> bytes:
    """Return the bytes of a path, an open file or standard input ("-"), unpacked if compressed."""
    if source == "-":
        content = _read_within_memory(sys.stdin.buffer, "it holds")
    elif isinstance(source, str | os.PathLike):
        with Path(source).expanduser().open("rb") as file:
            content = _read_within_memory(file, "it holds", os.fstat(file.fileno()).st_size)
    else:
        content = _read_within_memory(source, "it holds")
    for _ in range(3):  # a compressed file may itself be sent in a zip archive
        if (inner := _unpacked(content, notes)) is None:
            break
        content = inner
    return content


def format_of(content: bytes) -> str:
    """Return the format that the first bytes show. Names mislead, and standard input has none."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, content, re.DOTALL):
            return kind
    head = content[:10_000].removeprefix(b"\xef\xbb\xbf")
    for described, signature in _FOREIGN.items():
        if re.match(signature, head, re.DOTALL):
            raise DataError(f"it is {described}, which cannot be read; save it as CSV or Parquet")
    if head.startswith(b"version https://git-lfs"):
        raise DataError("it is a Git LFS pointer, not the data; run: git lfs pull")
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        raise DataError(
            "it is compressed with zstd; pipe it in, as in: zstdcat FILE | imputax impute - ..."
        )
    return "text"


def check_fits(needed: float) -> None:
    """Refuse a file whose reading takes `needed` bytes, if there is not that much memory."""
    if needed > (limit := memory_limit()):
        raise DataError(
            f"it is too large: reading it takes over {needed / 1e9:.1f} GB of memory, and "
            f"{limit / 1e9:.1f} GB is all there is; {TOO_LARGE}"
        )


def _memory_per_byte(head: bytes) -> float:
    """Estimate, on the low side, the memory that each byte of a file with this start will take."""
    per_byte, per_cell, per_distinct_cell = _TEXT_COSTS
    if len(head) < HEAD_BYTES or _compression(head) or format_of(head) != "text":
        return per_byte
    separator = max((b",", b";", b"\t", b"|"), key=head.count)
    unquoted = re.sub(rb'"[^"]*"', b"", head)  # separators inside quotes make no cells
    cells = unquoted.replace(b"\n", separator).split(separator)
    return per_byte + (per_cell * len(cells) + per_distinct_cell * len(set(cells))) / len(head)


def _read_within_memory(file: IO[Any], verb: str, size: int = 0) -> bytes:
    """Read to the end, but stop as soon as it is clear that the table will not fit in memory.

    Where the `size` is known beforehand, that is clear from the first megabyte.
    """

    def read(count: int) -> bytes:
        part = file.read(count)
        return part.encode(errors="surrogatepass") if isinstance(part, str) else part

    content = io.BytesIO()
    part = read(HEAD_BYTES)
    cost = _memory_per_byte(part)
    check_fits(cost * size)
    limit = memory_limit()
    while part:
        content.write(part)
        if cost * content.tell() > limit:
            raise DataError(
                f"it is too large: {verb} over {content.tell() / 1e6:,.0f} MB, and reading that "
                f"takes more than the {limit / 1e9:.1f} GB of memory there is; {TOO_LARGE}"
            )
        part = read(16 * HEAD_BYTES)
    return content.getvalue()


def _compression(content: bytes) -> str | None:
    names = (name for name, (start, _) in _COMPRESSIONS.items() if re.match(start, content))
    return next(names, None)


def _unpacked(content: bytes, notes: list[str]) -> bytes | None:
    """Return the one file inside a compressed file, or None if the content is not compressed."""
    try:
        if name := _compression(content):
            _, module = _COMPRESSIONS[name]
            notes.append(f"compressed with {name}")
            return _read_within_memory(module.open(io.BytesIO(content)), "it unpacks to")
        if not content.startswith(b"PK\x03\x04"):
            return None
        archive = zipfile.ZipFile(io.BytesIO(content))
        names = [
            name
            for name in archive.namelist()
            if not name.endswith(("/", ".DS_Store")) and "__MACOSX" not in name
        ]
        if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook
            return None
        if len(names) != 1:
            raise DataError(f"the archive holds {listing(names)}; unpack the one to read")
        notes.append(f"{names[0]!r} in a zip archive")
        size = archive.getinfo(names[0]).file_size
        return _read_within_memory(archive.open(names[0]), "it unpacks to", size)
    except DataError:
        raise
    except (
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise DataError(f"it is truncated or damaged: {error}") from error
