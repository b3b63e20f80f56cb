"""A folder from which an interrupted run resumes. docs/file_format.md describes it.

It holds each chain's history. All else follows from the data, the settings and the seed.
"""

import hashlib
import json
import os
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from .._core.editions import EDITION
from .._core.errors import CheckpointError, DataError, listing, warn
from .._io.archive import Format
from .chain_history import ChainHistory

_REMEDY = "delete that file to redo its part of the run"
JOB = Format("imputax checkpoint", 2, "an imputax checkpoint", "choose another folder")
CHAIN = Format("imputax chain", 1, f"a chain's checkpoint; {_REMEDY}", _REMEDY, zipfile.ZIP_STORED)
COST = 0.02  # the most of a run's time that goes to saving
LEAST_SECONDS = 2.0  # between saves


class Checkpoint:
    """A checkpoint's folder, which a `with` block locks against other runs.

    `job.zip` identifies the job by its settings and a hash of each column. There is one more file
    for each stratum, attempt (a truncation level that was tried) and chain.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._job = self.folder / "job.zip"
        self._lock = FileLock(self.folder / "job.lock", timeout=0)
        self._due = 0.0  # the time of the next save

    def __enter__(self) -> Self:
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire()
            except Timeout:
                raise CheckpointError(
                    f"another run is using {self.folder}; wait for it, or choose another folder"
                ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def seed(self) -> int | None:
        """Return the seed of the run that the folder holds, or `None` if it holds none."""
        return self._stored().get("settings", {}).get("seed")

    def edition(self) -> int:
        """Return the edition of the defaults under which the folder's run was begun, or will be."""
        return self._stored().get("edition", EDITION)

    def begin(self, data: pd.DataFrame, settings: Mapping[str, Any], platform: str) -> None:
        """Claim the folder for this job, or check that it is this job's."""
        tools = {name: version(name) for name in ("imputax", "jax")} | {"device": platform}
        job = {"data": _digests(data), "settings": dict(settings)}
        if stored := self._stored():
            self._compare(stored, job, tools)
        elif any(self.folder.glob("chain-*.zip")):
            raise CheckpointError(f"{self.folder} has lost {self._job.name}; choose another folder")
        else:
            with self._writing():
                JOB.write(self._job, stored := job | {"tools": tools, "edition": EDITION}, {})
        identity = json.dumps([stored[part] for part in job])
        self._job_hash = hashlib.sha256(identity.encode()).hexdigest()
        for draft in (*self.folder.glob(".chain-*.part"), *self.folder.glob(".job.zip.*.part")):
            draft.unlink()

    def due(self) -> bool:
        """Return whether it is time to save again."""
        return time.monotonic() >= self._due

    def write(self, stratum: int, attempt: int, histories: Mapping[int, ChainHistory]) -> None:
        """Save some chains' histories, and delay the next save in proportion to this one's time."""
        began = time.monotonic()
        for chain, history in histories.items():
            records = [np.array([*history.records]), np.array([*history.records.values()])]
            origin = [stratum, attempt, chain]
            contents = vars(history) | {"records": records, "job": self._job_hash, "place": origin}
            with self._writing():
                CHAIN.write(self._path(*origin), contents, {})
        now = time.monotonic()
        self._due = max(now + LEAST_SECONDS, max(now, self._due) + (now - began) / COST)

    def read(self, stratum: int, attempt: int, chain: int) -> ChainHistory | None:
        """Return a chain's saved history, or `None` if it has none."""
        path = self._path(stratum, attempt, chain)

        def build(contents: dict[str, Any]) -> ChainHistory:
            job_hash, origin = contents.pop("job"), contents.pop("place")
            if job_hash != self._job_hash or origin != [stratum, attempt, chain]:
                raise DataError(f"{path} is from another run or chain; {_REMEDY}")
            sweeps, values = contents["records"]
            contents["records"] = dict(zip(sweeps.tolist(), values, strict=True))
            return ChainHistory(**contents)

        with self._reading():
            return CHAIN.read(path, {}, build) if path.exists() else None

    def _path(self, stratum: int, attempt: int, chain: int) -> Path:
        return self.folder / f"chain-{stratum}-{attempt}-{chain}.zip"

    def _stored(self) -> dict[str, Any]:
        """Return what `job.zip` holds, or nothing for a new folder."""

        def build(contents: dict[str, Any]) -> dict[str, Any]:
            parts = {part: dict(contents[part]) for part in ("data", "settings", "tools")}
            return parts | {"edition": contents.get("edition", 1)}  # format 1 names none

        with self._reading():
            return JOB.read(self._job, {}, build) if self._job.exists() else {}

    def _compare(self, stored: dict, job: dict, tools: dict) -> None:
        """Refuse data or settings unlike the stored ones; warn of other versions or devices."""
        columns, settings = (_differing(stored[part], job[part]) for part in job)
        mismatches = [
            f"{name} was {_short(stored['settings'].get(name))} and is now "
            f"{_short(job['settings'].get(name))}"
            for name in settings
        ]
        if columns or list(stored["data"]) != list(job["data"]):
            mismatches.append(
                f"the data differ in {listing(columns) or 'the order of their columns'}"
            )
        if mismatches:
            raise CheckpointError(
                f"{self.folder} is from another job: {'; '.join(mismatches)}. Choose another folder"
            )
        if changed := _differing(stored["tools"], tools):
            was = ", ".join(f"{name} {stored['tools'].get(name)}" for name in changed)
            warn(
                f"{self.folder} was begun with {was}. The run goes on validly, but its tables may "
                "differ from those of an unbroken one"
            )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CheckpointError(
                f"cannot write to {self.folder}: {error.strerror}. What it held is intact, so mend "
                "that and run the same command again"
            ) from error

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            raise CheckpointError(str(error)) from error


def _digests(data: pd.DataFrame) -> dict[str, str]:
    """Return a hash of each column's cells and declared levels."""

    def digest(cells: pd.Series) -> str:
        declared = isinstance(cells.dtype, pd.CategoricalDtype)
        levels = [cells.cat.categories.tolist(), cells.cat.ordered] if declared else []
        try:
            hashes = pd.util.hash_pandas_object(cells, index=False)
        except (TypeError, ValueError):  # such as lists, in a column that is passed through
            hashes = pd.util.hash_pandas_object(cells.map(repr), index=False)
        return hashlib.sha256(hashes.to_numpy().tobytes() + repr(levels).encode()).hexdigest()

    return {str(name): digest(column) for name, column in data.items()}


def _differing(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    return [name for name in {**old, **new} if old.get(name) != new.get(name)]


def _short(value: Any) -> str:
    """Return a value as text of at most 200 characters."""
    return text if len(text := str(value)) <= 200 else f"{text[:197]}..."
