"""The work that is handed to an executor: some chains, for a few seconds of sweeps."""

import os
import pickle
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from imputax.samplers._core.chains import Chains, double_precision
from imputax.samplers._core.devices import batches_chains, find_devices
from imputax.samplers._core.kernel import Arrays, GibbsKernel, named

from .._convergence.schedule import RECORD_EVERY
from .._convergence.statistics import Statistics
from .._settings.base import Model
from .chain_history import ChainHistory, SweepTarget
from .padding import PaddedTable

KEPT_JOBS = 4  # that a worker keeps ready

_compiling = threading.Lock()  # a second thread would only compile the same code again
_shared = threading.Lock()  # guards the next two
_received: dict[str, "Job"] = {}
_limits: list[Any] = []  # one for each leg that is running; only the first has changed anything
_forked_after_jax = False


class Job:
    """One attempt at one table. It travels as bytes, which a worker unpacks only once."""

    def __init__(
        self, table: PaddedTable, model: Model, seed: np.random.SeedSequence, device: str | None
    ) -> None:
        self.table, self.model, self.seed, self.device = table, model, seed, device
        self._token, self._compiled = secrets.token_hex(16), set[tuple[int, int]]()

    def __reduce__(self) -> tuple:
        return _receive, (self._token, self._packed)

    @cached_property
    def _packed(self) -> bytes:
        return pickle.dumps((self.table, self.model, self.seed, self.device))

    @cached_property
    def kernel(self) -> GibbsKernel:
        return self.table.kernel(self.model)

    @cached_property
    def statistics(self) -> Statistics:
        return Statistics(self.table.real.table)

    def chains(self, states: dict[int, Arrays], place: int) -> tuple[Chains, float]:
        """Those chains, ready to run on a device, and the seconds that compiling took."""
        device, shape = find_devices(self.device)[place], (place, len(states))
        if shape in self._compiled:
            return Chains(self.kernel, self.seed, states, device), 0.0
        with _compiling:
            began = time.monotonic()
            chains = Chains(self.kernel, self.seed, states, device)
            chains.advance(0, 0)
            self._compiled.add(shape)
            return chains, time.monotonic() - began

    def note(self, log: ChainHistory, state: Any, wanted: SweepTarget) -> None:
        """Add to a log what is kept of the sweep at which it stands."""
        kernel, sweep = self.kernel, log.sweeps
        arrays = kernel._table(state)
        if sweep in wanted.draws:
            log.draws[sweep] = (*self.table.pack(*arrays), kernel._parameters(state))
        if sweep % RECORD_EVERY == 0 or sweep < RECORD_EVERY:
            found = self.statistics(*self.table.completed(*arrays)) | kernel._monitor(state)
            log.labels = [(name, label) for name, group in found.items() for label in group]
            log.records[sweep] = np.array([found[name][at] for name, at in log.labels])
        if kernel._keeps_many_draws and wanted.keeps(sweep):
            kept = kernel._parameters(state).items()
            log.posterior[sweep] = {name: own.astype(np.float32) for name, own in kept}


def _receive(token: str, packed: bytes) -> Job:
    with _shared:
        job = _received.pop(token) if token in _received else Job(*pickle.loads(packed))
        _received[token] = job
        if len(_received) > KEPT_JOBS:
            del _received[next(iter(_received))]
    return job


@dataclass
class ChainTask:
    """Calling it gives a log of the new sweeps for each chain, and the seconds of compiling."""

    job: Job
    states: dict[int, Arrays] = field(repr=False)
    place: int  # of the device
    begin: int
    wanted: SweepTarget
    seconds: float

    def __call__(self) -> tuple[dict[int, ChainHistory], float]:
        job, wanted, at = self.job, self.wanted, self.begin
        logs = {chain: ChainHistory() for chain in self.states}
        with double_precision():
            chains, compiling = job.chains(self.states, self.place)
            deadline = time.monotonic() + self.seconds
            with _one_blas_thread():
                while at < wanted.until and (at == self.begin or time.monotonic() < deadline):
                    chains.advance(at, at := wanted.next_stop(at))
                    for log, state in zip(logs.values(), chains.states, strict=True):
                        log.sweeps, log.state = at, named(state)
                        job.note(log, state, wanted)
        return logs, compiling


def probe(device: str | None) -> tuple[list[str], bool]:
    """The devices where this runs, and whether they take their chains as a batch."""
    if _forked_after_jax:
        raise ValueError(
            "this executor forks a process that has used JAX, which would hang; give it "
            "mp_context=multiprocessing.get_context('spawn')"
        )
    found = find_devices(device)
    return [f"{own.platform}:{own.id} ({own.device_kind})" for own in found], batches_chains(
        found[0]
    )


def _after_fork() -> None:
    from jax._src.xla_bridge import backends_are_initialized

    global _forked_after_jax
    _forked_after_jax = backends_are_initialized()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """LAPACK's own threads would fight the chains', and make sums depend on the cores."""
    with _shared:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _shared:
            if limit := _limits.pop():
                limit.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  jaxlib's LAPACK is SciPy's, and must be loaded to be found

    return ThreadpoolController()
