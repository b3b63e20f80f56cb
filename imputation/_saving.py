"""The saved run: a zip of one JSON file and its arrays. docs/file_format.md describes it."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Hashable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imputax import models
from imputax._codec import Codec
from imputax._columns import Numbers, build_column
from imputax._encoding import Encoding
from imputax._errors import DataError
from imputax._files import replacing
from imputax._fit import Fit
from imputax._groups import Group
from imputax._kinds import Choice
from imputax._model import named_models
from imputax._plan import Plan
from imputax._recorder import Draw
from imputax._rule_parser import parse_rule
from imputax._run import Request, Run
from imputax._scale import Scale
from imputax._schedule import Schedule
from imputax._traces import Traces
from imputax._verdict import Verdict

FORMAT, VERSION = "imputax run", 1
MANIFEST = "manifest.json"


class Stored(NamedTuple):
    data: pd.DataFrame
    gaps: dict[Hashable, np.ndarray]
    draws: list[Draw]
    fit: Fit | None
    changes: pd.DataFrame | None


def _classes() -> dict[str, Any]:
    """The only classes that a file may name. Their names and fields are part of the format."""
    priors = [getattr(models, name) for name in models.__all__ if name.endswith("Prior")]
    records = (Choice, Draw, Group, Request, Run, Scale, Schedule, Traces, Verdict, models.Gamma)
    return named_models() | {kind.__name__: kind for kind in (*priors, *records)}


def write_run(stored: Stored, path: str | os.PathLike[str]) -> None:
    contents, fit = stored._asdict(), stored.fit
    contents["fit"] = fit and {
        "columns": [
            [own.choice, own.gaps, own.scale if isinstance(own, Numbers) else None]
            for own in fit.plan.table.columns
        ],
        "model": fit.plan.model,
        "rules": [[rule.text, rule.line] for rule in fit.plan.rules],
        "request": fit.request,
        "choices": fit.choices,
        "run": fit.run,
    }
    contents["attrs"] = {k: v for k, v in stored.data.attrs.items() if str(k).startswith("imputax")}
    codec = Codec(_classes())
    packed = {name: codec.pack(part) for name, part in contents.items()}
    header = {"format": FORMAT, "version": VERSION, "written_by": version("imputax")}
    with (
        replacing(Path(path)) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        archive.writestr(MANIFEST, json.dumps(header | {"arrays": len(codec.arrays)} | packed))
        for number, array in enumerate(codec.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def is_saved_run(path: Path) -> bool:
    """Whether a file starts as one does, even if it is cut short. The manifest comes first."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(30 + len(MANIFEST))
    return start.startswith(b"PK") and start.endswith(MANIFEST.encode())


def read_run(path: str | os.PathLike[str]) -> Stored:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise DataError(f"{path} is not a saved imputax run")
        try:
            with zipfile.ZipFile(file) as archive:
                contents = _contents(archive, path)
            return Stored(**contents)._replace(fit=_fit(contents) if contents["fit"] else None)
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
                f"{path} is truncated or damaged ({error}); save the run again"
            ) from error


def _contents(archive: zipfile.ZipFile, path: object) -> dict[str, Any]:
    manifest = json.loads(archive.read(MANIFEST)) if MANIFEST in archive.namelist() else None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved imputax run")
    if manifest["version"] > VERSION:
        raise DataError(
            f"{path} has format {manifest['version']}, from imputax {manifest.get('written_by')}, "
            f"and this release reads up to format {VERSION}; upgrade imputax"
        )
    names = (f"arrays/{number}.npy" for number in range(manifest["arrays"]))
    arrays = [np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in names]
    codec = Codec(_classes(), arrays)
    contents = {name: codec.unpack(manifest[name]) for name in Stored._fields}
    contents["data"].attrs = codec.unpack(manifest["attrs"])
    return contents


def _fit(contents: dict[str, Any]) -> Fit:
    """Kinds and scales are read, not inferred again, so that later releases see the same model."""
    data, fit, columns = contents["data"], contents["fit"], []
    for (_, source), (choice, gaps, scale) in zip(data.items(), fit["columns"], strict=True):
        column = build_column(source, np.isin(np.arange(len(data)), gaps), choice)
        columns.append(replace(column, scale=scale) if isinstance(column, Numbers) else column)
    table, model = Encoding(data, columns), fit["model"]
    rules = tuple(parse_rule(*rule) for rule in fit["rules"])
    plan = Plan(table, model, model._region(table, rules) if rules else None, contents["changes"])
    return Fit(plan, fit["request"], fit["choices"], fit["run"])
