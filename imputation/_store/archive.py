"""A versioned zip of one JSON file and its arrays: the form of saved runs and of checkpoints."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._core.errors import DataError
from .._core.files import replacing
from .codec import Codec

MANIFEST = "manifest.json"
_HEADER = ("format", "version", "written_by", "arrays")

Built = TypeVar("Built")
# Gives an older file's contents in today's form, from its version, its packed parts and a codec.
Migration = Callable[[int, dict[str, Any], Codec], dict[str, Any]]


class Format(NamedTuple):
    """One kind of archive, such as the saved run. docs/file_format.md describes the layout.

    Attributes:
        name: stored in the file, to tell it from the other kinds.
        version: the format that this release writes, and the newest that it reads.
        described: what messages call the file, as in "it is not a saved imputax run".
        remedy: the advice that messages give when the file is damaged.
        migration: how files of earlier versions are read, if they differ.
        compression: one of `zipfile`'s methods.
    """

    name: str
    version: int
    described: str
    remedy: str
    migration: Migration | None = None
    compression: int = zipfile.ZIP_DEFLATED

    def write(self, path: Path, contents: Mapping[str, Any], classes: Mapping[str, Any]) -> None:
        """Write `contents` atomically. The same contents always give the same bytes.

        `classes` maps names to the dataclasses and named tuples that may occur in the contents.
        """
        from importlib.metadata import version

        codec = Codec(classes)
        packed = {name: codec.pack(part) for name, part in contents.items()}
        header = (self.name, self.version, version("imputax"), len(codec.arrays))
        with replacing(path) as draft, zipfile.ZipFile(draft, "w", self.compression) as archive:
            with archive.open(MANIFEST, "w") as member:
                member.write(json.dumps(dict(zip(_HEADER, header, strict=True)) | packed).encode())
            for number, array in enumerate(codec.arrays):
                with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    def read(
        self,
        path: str | os.PathLike[str],
        classes: Mapping[str, Any],
        build: Callable[[dict[str, Any]], Built],
    ) -> Built:
        """Return `build(contents)`. Contents that `build` cannot use count as a damaged file."""
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                raise DataError(f"{path} is not {self.described}")
            try:
                with zipfile.ZipFile(file) as archive:
                    return build(self._contents(archive, path, classes))
            except DataError:
                raise
            except (
                zipfile.BadZipFile,
                zlib.error,
                EOFError,
                LookupError,
                TypeError,
                ValueError,
            ) as error:
                raise DataError(
                    f"{path} is truncated or damaged ({error}); {self.remedy}"
                ) from error

    def _contents(
        self, archive: zipfile.ZipFile, path: object, classes: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Check the archive's kind and version, and return what was written to it."""
        manifest = json.loads(archive.read(MANIFEST)) if MANIFEST in archive.namelist() else None
        if not isinstance(manifest, dict) or manifest.get("format") != self.name:
            raise DataError(f"{path} is not {self.described}")
        if manifest["version"] > self.version:
            raise DataError(
                f"{path} has format {manifest['version']}, from imputax "
                f"{manifest.get('written_by')}, and this release reads up to format "
                f"{self.version}; upgrade imputax"
            )
        names = (f"arrays/{number}.npy" for number in range(manifest["arrays"]))
        arrays = [np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in names]
        codec = Codec(classes, arrays)
        packed = {name: part for name, part in manifest.items() if name not in _HEADER}
        if self.migration and manifest["version"] < self.version:
            return self.migration(manifest["version"], packed, codec)
        return {name: codec.unpack(part) for name, part in packed.items()}
