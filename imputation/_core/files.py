"""Optional modules, and writing files atomically. Nothing here imports NumPy or pandas."""

import importlib
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .errors import DataError


def extra(module: str, name: str) -> Any:
    """Import an optional module, or say how to install the extra called `name` that has it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {module.split('.')[0]}; run: pip install 'imputax[{name}]'"
        ) from error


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
