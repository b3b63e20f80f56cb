"""A folder from which an interrupted run resumes. docs/file_format.md describes it.

It holds the job's plans and each chain's history, so nothing is inferred again on resuming.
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

from .._core.errors import CheckpointError, DataError, listing, warn
from .._engine.chain_history import ChainHistory
from .._engine.executor import Runner
from .._plan.job import Job
from .._plan.plan import Plan
from .._plan.strata import stratum_rows
from .._settings.base import Model
from .archive import Format
from .migrations.job_files import migrate_job
from .stored_plan import PLAN_CLASSES, pack_plan, unpack_plan

_REMEDY = "delete that file to redo its part of the run"
JOB = Format("imputax checkpoint", 3, "an imputax checkpoint", "choose another folder", migrate_job)
CHAIN = Format(
    "imputax chain", 1, f"a chain's checkpoint; {_REMEDY}", _REMEDY, None, zipfile.ZIP_STORED
)
COST = 0.02  # the most of a run's time that goes to saving
LEAST_SECONDS = 2.0  # between saves


class Checkpoint:
    """A checkpoint's folder, which a `with` block locks against other runs.

    `job.zip` holds the plans, and identifies the job by its settings and a hash of each column.
    There is one more file for each stratum, attempt (a truncation level that was tried) and chain.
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
        return self.stored().get("settings", {}).get("seed")

    def model(self) -> Model | None:
        """Return the model of the plan that the folder holds, if it holds one."""
        plans = self.stored().get("plans")
        return plans and plans["plan"]["plan"]["model"]

    def job(self, data: pd.DataFrame, settings: Mapping[str, Any], platform: str) -> Job | None:
        """Return the stored job after checking that it is this one, or `None` for a new folder."""
        for draft in (*self.folder.glob(".chain-*.part"), *self.folder.glob(".job.zip.*.part")):
            draft.unlink()
        if not (stored := self.stored()):
            if any(self.folder.glob("chain-*.zip")):
                raise CheckpointError(
                    f"{self.folder} has lost {self._job.name}; choose another folder"
                )
            return None
        self.check(data, settings)
        if changed := _differing(stored["tools"], _tools(platform)):
            was = ", ".join(f"{name} {stored['tools'].get(name)}" for name in changed)
            warn(
                f"{self.folder} was begun with {was}. The run goes on validly, but its tables may "
                "differ from those of an unbroken one"
            )
        return _unpack_job(stored["plans"], data)

    def begin(
        self, job: Job, data: pd.DataFrame, settings: Mapping[str, Any], runner: Runner
    ) -> Job:
        """Claim a new folder for a job, and return the job as it is stored."""
        identity = {
            "data": _digests(data),
            "settings": dict(settings),
            "tools": _tools(runner.platform),
        }
        self._job_hash = hashlib.sha256(json.dumps([identity, job.choices]).encode()).hexdigest()
        contents = identity | {"digest": self._job_hash, "plans": _pack_job(job, data)}
        with self._writing():
            JOB.write(self._job, contents, PLAN_CLASSES)
        return job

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

    def stored(self) -> dict[str, Any]:
        """Return what `job.zip` holds, or nothing for a new folder."""

        def build(contents: dict[str, Any]) -> dict[str, Any]:
            return contents | {part: dict(contents[part]) for part in ("data", "settings", "tools")}

        with self._reading():
            return JOB.read(self._job, PLAN_CLASSES, build) if self._job.exists() else {}

    def check(self, data: pd.DataFrame, given: Mapping[str, Any]) -> None:
        """Refuse data or settings unlike the stored ones."""
        stored, job = self.stored(), {"data": _digests(data), "settings": dict(given)}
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
        self._job_hash = stored["digest"]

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


def _pack_job(job: Job, data: pd.DataFrame) -> dict[str, Any]:
    """Return a job as plain values and records. Of its tables, only what differs from `data`."""
    whole = job.plan.table.input
    parts = [whole.iloc[rows] for rows in stratum_rows(whole, job.by).values()] if job.by else []
    strata = [*map(_pack_changed, job.strata.values(), parts)]
    return job._asdict() | {"plan": _pack_changed(job.plan, data), "strata": strata}


def _unpack_job(packed: dict[str, Any], data: pd.DataFrame) -> Job:
    plan = _unpack_changed(packed["plan"], data)
    whole = plan.table.input
    rows = stratum_rows(whole, packed["by"]) if packed["by"] else {}
    strata = {
        label: _unpack_changed(stratum, whole.iloc[positions])
        for (label, positions), stratum in zip(rows.items(), packed["strata"], strict=True)
    }
    return Job(**packed)._replace(plan=plan, strata=strata)


def _pack_changed(plan: Plan, data: pd.DataFrame) -> dict[str, Any]:
    """Return a plan with the columns that it has added to `data`, or in which it solved cells."""
    table = plan.table.input
    changed = {n: c.array for n, c in table.items() if n not in data or not c.equals(data[n])}
    attrs = {key: each for key, each in table.attrs.items() if str(key).startswith("imputax")}
    return {"plan": pack_plan(plan), "changed": changed, "attrs": attrs}


def _unpack_changed(packed: dict[str, Any], data: pd.DataFrame) -> Plan:
    data = data.copy()
    for name, cells in packed["changed"].items():
        data[name] = pd.Series(cells, data.index, cells.dtype)
    data.attrs |= packed["attrs"]
    return unpack_plan(data, packed["plan"])


def _tools(platform: str) -> dict[str, str]:
    return {name: version(name) for name in ("imputax", "jax")} | {"device": platform}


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
