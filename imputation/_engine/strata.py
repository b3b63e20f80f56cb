"""Running strata side by side."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from imputax.samplers._core.devices import cores

from .._plan.job import Job
from .._plan.strata import in_stratum
from .executor import Runner, StoppedError
from .padding import padded_alike, similar_tables
from .run_chains import RunRequest

MOST_REMOTE = 64  # strata that have tasks with an executor at one time

Done = TypeVar("Done")


def stratum_seed(seed: int, number: int) -> int:
    """Return the seed of a stratum, from the job's seed and the stratum's order of appearance."""
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0])


def run_requests(job: Job, request: RunRequest) -> list[RunRequest]:
    """Return the request for each of a job's sampled plans. Each stratum has its own seed."""
    numbers = range(len(job.strata))
    return [replace(request, seed=stratum_seed(request.seed, k)) for k in numbers] or [request]


def with_shared_sizes(job: Job, runner: Runner) -> Job:
    """Return the job with the lengths to which each stratum's arrays are padded.

    JAX compiles once for each shape, so strata that are padded to one shape share their code.
    """
    strata = dict(job.strata)
    labels = [
        label
        for label, plan in strata.items()
        if plan.has_gaps and not plan.odds and (not plan.region or plan.region.allows_padding)
    ]
    for similar in similar_tables([strata[label] for label in labels]):
        if len(members := [labels[member] for member in similar]) > 1:
            padded = runner.call(padded_alike, [strata[label] for label in members])
            for label, plan in zip(members, padded, strict=True):
                strata[label] = strata[label]._replace(sizes=plan.sizes, resolved=plan.resolved)
    return job._replace(strata=strata)


def for_each_stratum(
    labels: Sequence[Hashable], work: Callable[[int, Runner], Done], runner: Runner
) -> list[Done]:
    """Return `work(number, runner)` for every stratum, each called in a thread.

    The threads mostly wait for their chains. The first failure stops the rest, and is raised.
    """

    def work_on(number: int) -> Any:
        with in_stratum(labels[number]):
            return work(number, runner.of_stratum(number))

    with ThreadPoolExecutor(cores() if runner.local else MOST_REMOTE) as pool:
        futures = [pool.submit(work_on, number) for number in range(len(labels))]
        try:
            wait(futures, return_when=FIRST_EXCEPTION)
        finally:
            runner.stop.set()
            pool.shutdown(cancel_futures=True)
    for future in futures:
        if not future.cancelled() and not isinstance(future.exception(), StoppedError):
            future.result()
    return [future.result() for future in futures]
