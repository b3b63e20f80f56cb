"""Checkpoints of formats 1 and 2, which hold chains but not the plan that they were run under.

The job is planned afresh, and goes on in a folder within the old one, whose files stay as they are.
A chain's sweeps follow from its plan and its seed alone. So if today's chains begin just as the
stored ones did, those belong to today's plan, and are taken over. Otherwise they are run again.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import warn
from ..._engine.chain_history import ChainHistory
from ..._engine.executor import Runner
from ..._engine.run_chains import RunRequest, first_sweeps
from ..._engine.strata import run_requests
from ..._plan.job import Job
from ..._plan.plan import Plan
from ..checkpoint import Checkpoint

UPGRADED = "upgraded"  # the inner folder
# The parts of a model's description that depend on the release: its prior's defaults, and the
# columns that `fuse` found to condition on.
_BY_RELEASE = re.compile(r"(, )?prior=.*(?=\)$)|(?<=^ConditionalMixture\()fixed=\(.*?\)")


def open_checkpoint(folder: str | os.PathLike[str]) -> Checkpoint:
    """Return the checkpoint in a folder, of whichever format."""
    checkpoint = Checkpoint(folder)
    is_old = (stored := checkpoint.stored()) and stored["plans"] is None
    return UpgradedCheckpoint(checkpoint) if is_old else checkpoint


class UpgradedCheckpoint(Checkpoint):
    """The checkpoint in which the job of an old one goes on."""

    def __init__(self, old: Checkpoint) -> None:
        super().__init__(old.folder / UPGRADED)
        self._old, self._lock = old, old._lock

    def seed(self) -> int | None:
        return self._old.seed()

    def job(self, data: pd.DataFrame, settings: Mapping[str, Any], platform: str) -> Job | None:
        stated = self._old.stored()["settings"].get("model")
        is_same = _BY_RELEASE.sub("", str(stated)) == _BY_RELEASE.sub("", str(settings["model"]))
        self._old.check(data, {**settings, "model": stated} if is_same else settings)
        return super().job(data, settings, platform)

    def begin(
        self, job: Job, data: pd.DataFrame, settings: Mapping[str, Any], runner: Runner
    ) -> Job:
        requests = run_requests(
            job, RunRequest(*(settings[field.name] for field in fields(RunRequest)))
        )
        stored = [dict(self._old_chains(stratum)) for stratum in range(len(requests))]
        is_kept = [*map(_begin_alike, job.sampled, requests, stored, [runner] * len(stored))]
        if not all(is_kept):
            news = (
                "The checkpoint is from an earlier release, whose chains are not those of today's "
                f"plan{' in every stratum' * any(is_kept)}, so they are run again with its seed"
            )
            warn(f"{news}. Its files stay as they are, and the new ones go to {self.folder}")
            job = job._replace(choices=f"{job.choices}\n{news}.")
        job = super().begin(job, data, settings, runner)
        for stratum, chains in enumerate(stored):
            for (attempt, chain), history in chains.items() if is_kept[stratum] else ():
                self.write(stratum, attempt, {chain: history})
        return job

    def _old_chains(self, stratum: int) -> Iterator[tuple[tuple[int, int], ChainHistory]]:
        for path in sorted(self._old.folder.glob(f"chain-{stratum}-*.zip")):
            attempt, chain = map(int, path.stem.split("-")[2:])
            if history := self._old.read(stratum, attempt, chain):
                yield (attempt, chain), history


def _begin_alike(
    plan: Plan, request: RunRequest, stored: Mapping[tuple[int, int], ChainHistory], runner: Runner
) -> bool:
    """Return whether today's chains give the first statistics that the stored ones recorded."""
    first = {chain: history for (attempt, chain), history in stored.items() if attempt == 0}
    if not (first and plan.has_gaps):
        return not stored
    sweep = min(min(history.records) for history in first.values())
    again = first_sweeps(plan, request, sweep, runner.without_checkpoint())
    return all(
        history.labels == again[chain].labels
        and np.allclose(history.records[sweep], again[chain].records[sweep], 1e-4, 1e-6, True)
        for chain, history in first.items()
    )
