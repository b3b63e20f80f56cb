"""The saved run: a zip of one JSON file and its arrays. docs/file_format.md describes it."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._completed.tables import CompletedTables, Provenance
from .._convergence.schedule import Schedule
from .._convergence.traces import Traces
from .._convergence.verdict import Verdict
from .._engine.chain_history import Draw
from .._engine.fitted_model import Fit
from .._engine.run_chains import Run, RunRequest
from .._settings.features import Feature
from .._settings.support import require
from .archive import MANIFEST, Format
from .migrations.saved_runs import migrate_run
from .stored_plan import PLAN_CLASSES, pack_plan, unpack_plan

_RECORDS = (Draw, Provenance, Run, RunRequest, Schedule, Traces, Verdict)
CLASSES = PLAN_CLASSES | {kind.__name__: kind for kind in _RECORDS}
RUN = Format("imputax run", 3, "a saved imputax run", "save the run again", migrate_run)


class Stored(NamedTuple):
    """The contents of a saved run. Its field names are keys in the file."""

    data: pd.DataFrame
    gaps: dict[Hashable, np.ndarray]
    draws: list[Draw]
    fit: Fit | None
    changes: pd.DataFrame | None
    strata: dict[str, Any] | None = None  # what they have `shared`, and their stored `parts`
    provenance: Provenance = Provenance()
    assigned: dict[str, Any] | None = None  # the columns that were added afterwards

    @classmethod
    def of(cls, tables: CompletedTables, fit: Fit | None) -> "Stored":
        return cls(
            tables.data, tables.gaps, tables.draws, fit, tables.changes, None, tables.provenance
        )

    @property
    def tables(self) -> CompletedTables:
        return CompletedTables(self.data, self.gaps, self.draws, self.changes, self.provenance)


def write_run(stored: Stored, path: str | os.PathLike[str]) -> None:
    """Write a run to a file, in the format that `read_run` opens."""
    RUN.write(Path(path), _contents(stored), CLASSES)


def _contents(stored: Stored) -> dict[str, Any]:
    """Return a run as plain values and records."""
    contents, fit = stored._asdict(), stored.fit
    if fit:
        require(fit.plan.model, Feature.STORAGE, way_out="write the tables with result.write")
        parts = {"request": fit.request, "choices": fit.choices, "run": fit.run}
        contents["fit"] = {"plan": pack_plan(fit.plan)} | parts
    contents["attrs"] = {k: v for k, v in stored.data.attrs.items() if str(k).startswith("imputax")}
    if stored.strata:
        contents["strata"] = stored.strata | {"parts": [*map(_contents, stored.strata["parts"])]}
    return contents


def is_saved_run(path: Path) -> bool:
    """Return whether a file starts as a saved run does: a zip whose first entry is the manifest."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(30 + len(MANIFEST))
    return start.startswith(b"PK") and start.endswith(MANIFEST.encode())


def read_run(path: str | os.PathLike[str]) -> Stored:
    """Read a file that `write_run` wrote."""
    return RUN.read(path, CLASSES, _stored)


def _stored(contents: dict[str, Any]) -> Stored:
    """Rebuild a run, and any strata's runs, from what `_contents` gave."""
    contents["data"].attrs = contents.pop("attrs")
    if strata := contents.get("strata"):
        strata["parts"] = [*map(_stored, strata["parts"])]
    if fit := contents["fit"]:
        contents["fit"] = Fit(**fit | {"plan": unpack_plan(contents["data"], fit["plan"])})
    return Stored(**contents)
