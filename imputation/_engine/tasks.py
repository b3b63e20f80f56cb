"""The work that is handed to an executor: some chains, for a few seconds of sweeps."""

import os
import pickle
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from threadpoolctl import ThreadpoolController

from imputax.samplers._core.chains import Chains, SamplingError, double_precision
from imputax.samplers._core.devices import batches_chains, find_devices
from imputax.samplers._core.sampler import Arrays, Quantities, Sampler, named

from .._convergence.schedule import RECORD_EVERY
from .._convergence.statistics import Recipe, Statistics, compute
from .._settings.base import Model
from .chain_history import ChainHistory, SweepTarget
from .padding import PaddedTable

KEPT_JOBS = 4  # that a worker keeps ready

_compiling = threading.Lock()  # a second thread would only compile the same code again
_shared = threading.Lock()  # guards the next two
_received: dict[str, "ChainJob"] = {}
_limits: list[Any] = []  # one for each task that is running; only the first has changed anything
_forked_after_jax = False


class ChainJob:
    """The sampler of one table at one truncation level, which all its chains' tasks share.

    It is pickled only once, and a worker that has met it before reuses its compiled sampler.
    """

    def __init__(
        self, table: PaddedTable, model: Model, seed: np.random.SeedSequence, device: str | None
    ) -> None:
        self.table = table
        self.model = model
        self.seed = seed
        self.device = device
        self._token = secrets.token_hex(16)  # by which a worker knows the job again
        self._compiled: set[tuple[int, int]] = set()  # pairs of a device and a number of chains
        self._monitors: dict[jax.Device, Any] = {}  # what each needs for the statistics

    def __reduce__(self) -> tuple:
        return _receive, (self._token, self._packed)

    @cached_property
    def _packed(self) -> bytes:
        return pickle.dumps((self.table, self.model, self.seed, self.device))

    @cached_property
    def sampler(self) -> Sampler:
        return self.table.sampler(self.model)

    @cached_property
    def statistics(self) -> Statistics:
        return Statistics(self.table.real.table)

    def chains(
        self, states: dict[int, Arrays], device_index: int, count: int
    ) -> tuple[Chains, float]:
        """Return chains at these states, ready to run on a device, and the seconds of compiling.

        Any devices beyond the job's `count` of chains are dealt out among them.
        """
        device, *further = find_devices(self.device)[device_index::count]
        shape = (device_index, len(states))
        if shape in self._compiled:
            return Chains(self.sampler, self.seed, states, device, further), 0.0
        with _compiling:
            began = time.monotonic()
            chains = Chains(self.sampler, self.seed, states, device, further)
            chains.advance(0, 0)
            self._compiled.add(shape)
            return chains, time.monotonic() - began

    def record(self, history: ChainHistory, state: Any, target: SweepTarget) -> None:
        """Add to a chain's history the draw, statistics and parameters due at its current sweep.

        The state may be on an accelerator. Its rows are copied from there only if they are needed.
        """
        sampler, sweep = self.sampler, history.sweeps
        statistics = None if sweep in target.draws else self._statistics_on_device(state)
        if statistics is None:
            state = jax.tree.map(np.asarray, state)
            arrays = sampler.cells(state)
            self.table.check_shapes(*arrays)
            if not np.isfinite(arrays[1]).all():
                raise SamplingError(f"a chain stopped by sweep {sweep}: {sampler.failure(state)}")
        if sweep in target.draws:
            history.draws[sweep] = (*self.table.pack(*arrays), sampler.parameters(state))
        if sweep % RECORD_EVERY == 0 or sweep < RECORD_EVERY:
            statistics = statistics or self.statistics(*self.table.completed(*arrays))
            monitored = statistics | sampler.monitor(state)
            history.labels = [(name, label) for name, group in monitored.items() for label in group]
            history.records[sweep] = np.array(
                [monitored[name][label] for name, label in history.labels]
            )
        if sampler.keeps_many_draws and target.keeps(sweep):
            kept = sampler.parameters(state).items()
            history.posterior[sweep] = {name: array.astype(np.float32) for name, array in kept}

    def _statistics_on_device(self, state: Any) -> Quantities | None:
        """Return the monitored statistics, if the state's accelerator can complete the table."""
        leaf = jax.tree.leaves(state)[0]
        if isinstance(leaf, np.ndarray) or self.statistics.within:
            return None
        if leaf.device not in self._monitors:
            table = self.sampler.device_cells
            # Where it serves, a plain function lets strata share the compiled statistics.
            is_plain = not (self.table.plan.region or self.table.plan.draws_amounts)
            completed = Partial(_as_they_are if is_plain else self.table.completed)
            given = table and (table, self.sampler.data, completed, self.statistics.recipe)
            self._monitors[leaf.device] = jax.device_put(given, leaf.device)
        given = self._monitors[leaf.device]
        return given and self.statistics.labelled(_statistics(state, *given))


@jax.jit
def _statistics(
    state: Any, table: Callable, data: Any, completed: Callable, recipe: Recipe
) -> jax.Array:
    codes, values = (cells[: len(recipe.observed)] for cells in completed(*table(state, data)))
    return compute(codes, values, recipe)


def _as_they_are(codes: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    return codes, values


def _receive(token: str, packed: bytes) -> ChainJob:
    """Unpickle a job, or return this worker's copy if it is among the last few that were used."""
    with _shared:
        job = _received.pop(token) if token in _received else ChainJob(*pickle.loads(packed))
        _received[token] = job
        if len(_received) > KEPT_JOBS:
            del _received[next(iter(_received))]
    return job


@dataclass
class ChainTask:
    """A stretch of sweeps for one or more chains, which an executor calls.

    Attributes:
        job: the sampler.
        states: each chain's state, by its number. An empty state starts the chain.
        device_index: which of the job's devices runs them.
        begin: the number of sweeps that they have made.
        target: the sweep at which they stop, and what they keep.
        seconds: the time after which they stop sooner, so that progress is shown and saved.
    """

    job: ChainJob
    states: dict[int, Arrays] = field(repr=False)
    device_index: int
    begin: int
    target: SweepTarget
    seconds: float

    def __call__(self) -> tuple[dict[int, ChainHistory], float]:
        """Return each chain's history over the new sweeps, and the seconds spent compiling."""
        job, target = self.job, self.target
        sweep = self.begin
        histories = {chain: ChainHistory() for chain in self.states}
        with double_precision():
            chains, compiling = job.chains(self.states, self.device_index, target.chains)
            deadline = time.monotonic() + self.seconds
            with _one_blas_thread():
                while sweep < target.until and (sweep == self.begin or time.monotonic() < deadline):
                    stop = target.next_stop(sweep)
                    chains.advance(sweep, stop)
                    sweep = stop
                    states = chains.states_on_device
                    for history, state in zip(histories.values(), states, strict=True):
                        history.sweeps = sweep
                        job.record(history, state, target)
            for history, state in zip(histories.values(), chains.states, strict=True):
                history.state = named(state)
        return histories, compiling


def probe(device: str | None) -> tuple[list[str], bool]:
    """Return the names of this process's devices, and whether they run chains vectorised."""
    if _forked_after_jax:
        raise ValueError(
            "this executor forks a process that has used JAX, which would hang; give it "
            "mp_context=multiprocessing.get_context('spawn')"
        )
    devices = find_devices(device)
    names = [f"{each.platform}:{each.id} ({each.device_kind})" for each in devices]
    return names, batches_chains(devices[0])


def _after_fork() -> None:
    """Note in a forked child whether its parent had started JAX, whose threads it would lack."""
    from jax.extend.backend import get_backend

    global _forked_after_jax
    _forked_after_jax = get_backend.cache_info().misses > 0  # every use of a device asks for one


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread: more would compete with the chains, and change sums' rounding."""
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
