"""A folder of compiled programs, so that a later process need not compile them again.

It holds machine code that will be run, so it is used only if no other user can write to it. Any
other trouble with it, such as a damaged file or a full or read-only disk, costs only time.
"""

import contextlib
import hashlib
import os
import secrets
import stat
from pathlib import Path

from platformdirs import user_cache_path

MOST_BYTES = 500_000_000  # beyond which the programs that were used longest ago are deleted
_SUFFIX = ".program"
_DIGEST_BYTES = 32


def cache_folder() -> Path | None:
    """Return the folder, made if need be; `None` if the cache is off or is not private."""
    setting = os.environ.get("IMPUTAX_CACHE", "")
    if setting.lower() == "off":
        return None
    try:
        folder = (Path(setting).expanduser() if setting else _own_folder()) / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder, folder.stat()) else None
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None


def read(folder: Path, key: str) -> bytes | None:
    """Return the program that is stored under a key, if there is one and it is whole."""
    path = folder / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(path, os.fstat(file.fileno())):
                return None
            digest, program = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return program if digest == _digest(key, program) else None


def write(folder: Path, key: str, program: bytes) -> None:
    """Store a program. Other processes see either all of its file or none."""
    draft = folder / f"{key}.{secrets.token_hex(4)}.part"
    with contextlib.suppress(OSError):
        try:
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_digest(key, program) + program)
            draft.replace(folder / (key + _SUFFIX))
        finally:
            draft.unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    files = []
    for path in (*folder.glob("*" + _SUFFIX), *folder.glob("*.part")):
        with contextlib.suppress(FileNotFoundError):  # another process is trimming too
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    kept = 0
    for _, size, path in sorted(files, reverse=True):
        kept += size
        if kept > MOST_BYTES:
            path.unlink(missing_ok=True)


def _digest(key: str, program: bytes) -> bytes:
    return hashlib.sha256(key.encode() + program).digest()


def _own_folder() -> Path:
    return user_cache_path("imputax")


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Return whether only this user can write a file.

    On Windows a file's status names no owner. So only the user's own cache folder is trusted.
    """
    if not hasattr(os, "geteuid"):
        return path.resolve().is_relative_to(_own_folder().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
