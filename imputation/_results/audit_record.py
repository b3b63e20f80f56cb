"""The JSON record of a run, for batch logs and audits."""

import json
import math
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .._core.files import replacing
from .._engine.fitted_model import Fit
from .._plan.advice.summary import describe_model
from .imputations import Imputations

LIBRARIES = ("imputax", "jax", "jaxlib", "numpyro", "arviz", "numpy", "pandas", "scipy")


def write_record(
    path: Path,
    result: Imputations,
    settings: Mapping[str, Any],
    devices: list[str],
    seconds: Mapping[str, float],
) -> None:
    """Write a run's settings, versions, devices, timings and verdicts to a JSON file."""
    parts = result.strata.items() or [(None, result)]
    record = {
        "format": "imputax record",
        "version": 1,
        "settings": settings,
        "seed": result.seed,
        "versions": {"python": platform.python_version()} | {n: version(n) for n in LIBRARIES},
        "devices": devices,
        "seconds": {name: round(elapsed, 3) for name, elapsed in seconds.items()},
        "kinds": {str(name): kind for name, kind in result.kinds.items()},
        "groups": [*map(str, result.groups)],
        "time": None if result.time is None else str(result.time),
        "changed_cells": len(result.changes),
        "converged": result.converged,
        "runs": [{"stratum": label} | _run(part._fitted()) for label, part in parts],
    }
    with replacing(path) as draft:
        draft.write_text(json.dumps(record, indent=2, default=str) + "\n", "utf-8")


def _run(fit: Fit) -> dict[str, Any]:
    """Return the record's entry for the run of one table or stratum."""
    entry: dict[str, Any] = {"rows": len(fit.plan.table.data), "converged": fit.converged}
    if run := fit.run:
        worst = float(run.verdict.pooled_r_hat.max())
        entry |= {
            "model": describe_model(run.model),
            "warmup": run.schedule.warmup,
            "thin": run.schedule.thin,
            "sweeps": run.schedule.sweeps,
            "r_hat_pooled": worst if math.isfinite(worst) else None,
            "problems": list(run.verdict.problems),
        }
    return entry
