"""How a job is run: its executor, devices, checkpoint and progress, and stopping it."""

import copy
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, Self

from imputax.samplers._core.devices import cores

from .chain_history import ChainHistory, SweepTarget
from .checkpoint import Checkpoint
from .progress import Progress
from .tasks import ChainTask, Job, probe

# The seconds of sweeps in one task: a thread is cheap to call, and a remote worker is not.
LOCAL_TASK_SECONDS, REMOTE_TASK_SECONDS = 0.5, 10.0
POLL = 0.2


class StoppedError(Exception):
    """Another stratum has failed, or the job was interrupted."""


class Batch:
    def __init__(
        self,
        progress: Progress,
        executor: Executor | None = None,
        device: str | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.progress, self.device, self.checkpoint = progress, device, checkpoint
        self.local, self.stratum = executor is None, 0
        self.executor = executor or ThreadPoolExecutor(cores())
        self.stop, self.compiling = threading.Event(), list[float]()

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
        own = copy.copy(self)
        own.stratum, own.progress = number, Progress(False)
        return own

    def call(self, function: Callable, *arguments: Any) -> Any:
        """Whatever needs JAX runs where the chains do."""
        if self.local:
            return function(*arguments)
        return self.executor.submit(function, *arguments).result()

    def recalled(self, attempt: int, logs: list[ChainHistory]) -> list[ChainHistory]:
        """Each chain's log from the checkpoint, or else the one given."""
        if self.checkpoint is None:
            return logs
        found = (self.checkpoint.read(self.stratum, attempt, at) for at in range(len(logs)))
        return [own or log for own, log in zip(found, logs, strict=True)]

    def drive(self, job: Job, attempt: int, logs: list[ChainHistory], wanted: SweepTarget) -> None:
        """Take every chain to `wanted.until`, replacing its log as it goes."""
        running: set[Future] = set()
        unsaved: set[int] = set()

        def submit(chains: list[int]) -> None:
            if (begin := logs[chains[0]].sweeps) < wanted.until:
                states, place = {at: logs[at].state for at in chains}, chains[0] % len(self.devices)
                leg = ChainTask(
                    job,
                    states,
                    place,
                    begin,
                    wanted,
                    LOCAL_TASK_SECONDS if self.local else REMOTE_TASK_SECONDS,
                )
                running.add(self.executor.submit(leg))

        def save() -> None:
            if self.checkpoint and unsaved:
                self.checkpoint.write(self.stratum, attempt, {at: logs[at] for at in unsaved})
                unsaved.clear()

        together: dict[Any, list[int]] = {}
        for at, log in enumerate(logs):
            key = (at % len(self.devices), log.sweeps) if self._batched else at
            together.setdefault(key, []).append(at)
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
                    for at, log in later.items():
                        logs[at] = logs[at].joined(log, wanted)
                    submit(list(later))
                    self.progress.reach([log.sweeps for log in logs], wanted.until)
                if self.checkpoint and self.checkpoint.due():
                    save()
        finally:
            for future in running:
                future.cancel()
            save()


class Clock:
    """The seconds that each stage of a job took."""

    def __init__(self) -> None:
        self.seconds, self._last = dict[str, float](), time.monotonic()

    def lap(self, stage: str) -> None:
        now = time.monotonic()
        self.seconds[stage], self._last = now - self._last, now


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """SIGTERM unwinds as Ctrl-C does, unless the program has a handler of its own."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def leave(number: int, _: object) -> None:
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
