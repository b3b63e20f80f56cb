"""Where a job's chains run, with its devices, checkpoint and progress, and how it is stopped."""

import copy
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, Protocol, Self

from imputax.samplers._core.devices import cores

from .chain_history import ChainHistory, SweepTarget
from .progress import Progress
from .tasks import ChainJob, ChainTask, probe

# The seconds of sweeps in one task: a thread is cheap to call, and a remote worker is not.
LOCAL_TASK_SECONDS, REMOTE_TASK_SECONDS = 0.5, 10.0
POLL = 0.2  # seconds between looks at whether to stop


class StoppedError(Exception):
    """Another stratum has failed, or the job was interrupted."""


class ChainStore(Protocol):
    """Where the chains' histories are kept as they run, as in a checkpoint."""

    def due(self) -> bool: ...
    def read(self, stratum: int, attempt: int, chain: int) -> ChainHistory | None: ...
    def write(self, stratum: int, attempt: int, histories: Mapping[int, ChainHistory]) -> None: ...


class Runner:
    """Hands chains to an executor in short tasks, gathers their histories and checkpoints them.

    Use it in a `with` block, which finds the devices and shuts down any threads that it started.

    Attributes:
        device: the user's choice of devices, if any.
        devices: the names of the devices that the executor's workers have under that choice.
        local: whether the chains run in this process's threads, for want of a user's executor.
        stratum: the number under which the checkpoint files the chains.
        stop: once set, every stratum stops after its current tasks.
        compiling: the seconds that each task spent compiling.
    """

    def __init__(
        self,
        progress: Progress,
        executor: Executor | None = None,
        device: str | None = None,
        checkpoint: ChainStore | None = None,
    ) -> None:
        self.progress = progress
        self.device = device
        self.checkpoint = checkpoint
        self.local = executor is None
        self.executor = executor or ThreadPoolExecutor(cores())
        self.stratum = 0
        self.stop = threading.Event()
        self.compiling: list[float] = []

    def __enter__(self) -> Self:
        self.devices, self._batched = self.call(probe, self.device)
        return self

    def __exit__(self, *_: object) -> None:
        self.progress.close()
        if self.local:
            self.executor.shutdown(wait=False, cancel_futures=True)

    @property
    def platform(self) -> str:
        """The kind of device that runs the chains, such as "cpu" or "gpu"."""
        return self.devices[0].split(":")[0]

    def of_stratum(self, number: int) -> Self:
        """Return a silent runner for one stratum, with this one's executor and checkpoint."""
        runner = copy.copy(self)
        runner.stratum = number
        runner.progress = Progress(False)
        return runner

    def without_checkpoint(self) -> Self:
        """Return a silent runner with this one's executor, whose chains are not kept."""
        runner = self.of_stratum(self.stratum)
        runner.checkpoint = None
        return runner

    def call(self, function: Callable, *arguments: Any) -> Any:
        """Call a function where the chains run, so that only an executor's workers start JAX."""
        if self.local:
            return function(*arguments)
        return self.executor.submit(function, *arguments).result()

    def resumed(self, attempt: int, histories: list[ChainHistory]) -> list[ChainHistory]:
        """Return each chain's history from the checkpoint, or the given one if there is none."""
        if self.checkpoint is None:
            return histories
        return [
            self.checkpoint.read(self.stratum, attempt, chain) or history
            for chain, history in enumerate(histories)
        ]

    def advance(
        self, job: ChainJob, attempt: int, histories: list[ChainHistory], target: SweepTarget
    ) -> None:
        """Run every chain to sweep `target.until`, updating `histories` as tasks finish."""
        running: set[Future] = set()
        unsaved: set[int] = set()

        def submit(chains: list[int]) -> None:
            if (begin := histories[chains[0]].sweeps) < target.until:
                states = {chain: histories[chain].state for chain in chains}
                device_index = chains[0] % len(self.devices)
                seconds = LOCAL_TASK_SECONDS if self.local else REMOTE_TASK_SECONDS
                task = ChainTask(job, states, device_index, begin, target, seconds)
                running.add(self.executor.submit(task))

        def save() -> None:
            if self.checkpoint and unsaved:
                self.checkpoint.write(
                    self.stratum, attempt, {chain: histories[chain] for chain in unsaved}
                )
                unsaved.clear()

        # A GPU takes its chains in one vectorised task. On a CPU each chain is a task by itself.
        together: dict[Any, list[int]] = {}
        for chain, history in enumerate(histories):
            key = (chain % len(self.devices), history.sweeps) if self._batched else chain
            together.setdefault(key, []).append(chain)
        try:
            for chains in together.values():
                submit(chains)
            while running:
                if self.stop.is_set():
                    raise StoppedError
                for done in wait(running, POLL, FIRST_COMPLETED).done:
                    running.remove(done)
                    later, compiling = done.result()
                    self.compiling.append(compiling)
                    unsaved.update(later)
                    for chain, history in later.items():
                        histories[chain] = histories[chain].joined(history, target)
                    submit(list(later))
                self.progress.reach([history.sweeps for history in histories], target.until)
                if self.checkpoint and self.checkpoint.due():
                    save()
        finally:
            for future in running:
                future.cancel()
            save()


class Clock:
    """The seconds that each stage of a job took."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.monotonic()

    def lap(self, stage: str) -> None:
        """Note that a stage has ended, and that the next one begins."""
        now = time.monotonic()
        self.seconds[stage] = now - self._last
        self._last = now
