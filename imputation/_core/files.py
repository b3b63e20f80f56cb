"""Files as bytes: what they are, how they are packed, and writing them safely."""

import bz2
import gzip
import importlib
import io
import lzma
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .errors import DataError, listing
from .memory import memory_limit

_PACKED = {b"\x1f\x8b": ("gzip", gzip), b"BZh": ("bzip2", bz2), b"\xfd7zXZ\x00": ("xz", lzma)}
_SIGNATURES = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
}


def extra(module: str, name: str) -> Any:
    """Import an optional module, or say how to install the extra called `name` that has it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {module.split('.')[0]}; run: pip install 'imputax[{name}]'"
        ) from error


def format_of(content: bytes) -> str:
    """By the content, since names mislead and standard input has none."""
    old_stata = (
        len(content) > 4 and 104 <= content[0] <= 115 and content[1:4] in (b"\1\1\0", b"\2\1\0")
    )
    found = (kind for start, kind in _SIGNATURES.items() if content.startswith(start))
    return "dta" if old_stata else next(found, "text")


def unpacked(content: bytes, notes: list[str]) -> bytes:
    """The one file inside a compressed one, or the same bytes."""
    try:
        for start, (name, module) in _PACKED.items():
            if content.startswith(start) and (name != "bzip2" or content[4:10] == b"1AY&SY"):
                notes.append(f"compressed with {name}")
                return _read_within_memory(module.open(io.BytesIO(content)))
        if content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            names = [
                own for own in archive.namelist() if not own.endswith("/") and "__MACOSX" not in own
            ]
            if not {"[Content_Types].xml", "mimetype"} & set(names):
                if len(names) != 1:
                    raise DataError(f"the archive holds {listing(names)}; unpack the one to read")
                notes.append(f"{names[0]!r} in a zip archive")
                return _read_within_memory(archive.open(names[0]))
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise DataError(f"it is truncated or damaged: {error}") from error
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        raise DataError(
            "it is compressed with zstd; pipe it in, as in: zstdcat FILE | imputax impute - ..."
        )
    return content


def _read_within_memory(file: Any) -> bytes:
    parts, size, most = [], 0, memory_limit() / 8
    while part := file.read(2**24):
        parts.append(part)
        if (size := size + len(part)) > most:
            raise DataError(
                f"it unpacks to over {most / 1e9:.1f} GB, too much for this machine; split it"
            )
    return b"".join(parts)


def check_output(path: Path, inputs: Iterable[Path], suffix: str | None = None) -> None:
    """Refuse, before any sampling, an output that is an input or cannot be written."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise DataError(f"{path} is also an input; choose another output")
    if path.is_dir() or suffix not in (None, path.suffix.lower()):
        raise DataError(f"the output must be a {suffix or 'plain'} file, not {path}")
    try:
        _draft_beside(path).unlink()
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file, which atomically replaces `path` if the block ends without error."""
    try:
        draft = _draft_beside(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _draft_beside(path: Path) -> Path:
    """Create an empty hidden file in the same folder, since a rename is atomic only there."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    draft.touch(exist_ok=False)
    return draft
