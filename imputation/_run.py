"""Running the chains until they pass, raising truncation levels that they fill."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from imputax._encoding import Cells, Encoding
from imputax._model import Model
from imputax._progress import Progress
from imputax._region import Region
from imputax._schedule import RECORD_EVERY, Schedule, schedules
from imputax._statistics import Statistics
from imputax._traces import Traces
from imputax._verdict import Verdict, judge
from imputax.samplers._chains import Chains, double_precision

FULL = 0.85  # the mean share of occupied slots at which a bound is pressed
MOST_RAISES = 3
LEAST_KEPT = 200  # of the sweeps whose parameters are kept, where there are that many


@dataclass(frozen=True)
class Request:
    m: int
    seed: int
    chains: int
    warmup: int | None
    thin: int | None


@dataclass(frozen=True)
class Run:
    model: Model
    schedule: Schedule
    traces: Traces
    verdict: Verdict
    pressed: dict[str, float]  # the mean occupancy of each bound that is too low
    parameters: list[Any]  # posterior draws, if the kernel keeps any


def sample(
    table: Encoding, model: Model, region: Region | None, request: Request, progress: Progress
) -> tuple[Run, list[Cells]]:
    settled, previous = model._settled(table), None
    raises = 0 if model._bounds() else MOST_RAISES
    statistics = Statistics(table)
    for attempt, seed in enumerate(np.random.SeedSequence(request.seed).spawn(raises + 1)):
        progress.stage("compiling")
        with double_precision():
            chains = Chains(settled._kernel(table, region), seed, request.chains)
        if previous:
            chains.adopt(previous)
        recorder = _Recorder(chains, region, statistics, progress)
        run = _lengthen(recorder, settled, request, may_raise=attempt < raises)
        if not run.pressed or attempt == raises:
            break
        settled, previous = settled._doubled(run.pressed), chains
        progress.say(
            f"The {' and '.join(run.pressed)} filled up; going on with {settled._bounds()}."
        )
    # Latest first, so that if the chains do not divide m it is the earliest draws that go unused.
    sweeps = reversed(run.schedule.draw_at)
    kept = [recorder.draws[sweep][chain] for sweep in sweeps for chain in range(request.chains)]
    rng = np.random.default_rng(request.seed)
    finish = settled._finisher(table)
    return run, [finish(decode(rng)) for decode in kept[: request.m]]


def _lengthen(recorder: "_Recorder", model: Model, request: Request, may_raise: bool) -> Run:
    ladder = schedules(math.ceil(request.m / request.chains), request.warmup, request.thin)
    for step, schedule in enumerate(ladder):
        recorder.run(schedule.sweeps, {at for later in ladder[step:] for at in later.draw_at})
        traces = recorder.traces(schedule.judged_after)
        means = traces.means()
        thin = schedule.thin if schedule.draws > 1 else None
        verdict = judge(traces, recorder.statistics.sampling_variances(means), thin)
        pressed = {
            name: mean
            for name, mean in means.get("occupied", {}).items()
            if mean >= FULL * model._bounds()[name] > 1
        }
        mendable = verdict.disagreements if request.thin else verdict.problems
        if not mendable or (pressed and may_raise):
            break
    return Run(model, schedule, traces, verdict, pressed, recorder.kept(schedule.warmup))


class _Recorder:
    """Keeps the statistics of every few sweeps, and the imputed cells of the chosen ones."""

    def __init__(
        self, chains: Chains, region: Region | None, statistics: Statistics, progress: Progress
    ) -> None:
        self.chains, self.region = chains, region
        self.statistics, self.progress = statistics, progress
        self.labels: list[tuple[str, str]] = []
        self.records: list[dict[int, np.ndarray]] = [{} for _ in chains.states]
        self.draws: dict[int, dict[int, Callable[[np.random.Generator], Cells]]] = {}
        self.parameters: dict[tuple[int, int], Any] = {}
        self.stride = RECORD_EVERY

    def run(self, until: int, wanted: set[int]) -> None:
        self.draws = {at: self.draws.get(at, {}) for at in wanted}
        while until * len(self.records) >= 3 * LEAST_KEPT * self.stride:
            self.stride *= 2
        self.parameters = {k: v for k, v in self.parameters.items() if k[0] % self.stride == 0}
        ahead = range(self.chains.sweeps + 1, until + 1)
        stops = [at for at in ahead if at % RECORD_EVERY == 0 or at in wanted]
        self.progress.count(len(self.records), self.chains.sweeps, until)
        self.chains.run(stops, self._visit)

    def _visit(self, chain: int, sweep: int, state: Any) -> None:
        kernel = self.chains.kernel
        arrays, region = kernel._table(state), self.region
        if sweep in self.draws and region:
            self.draws[sweep][chain] = region.keep(*arrays)
        elif sweep in self.draws:
            cells = self.statistics.table.decode(*arrays)
            self.draws[sweep][chain] = lambda _: cells
        if sweep % RECORD_EVERY == 0 or not self.records[chain]:
            completed = region.completed(*arrays) if region else arrays
            found = self.statistics(*completed) | kernel._monitor(state)
            self.labels = [(name, label) for name, group in found.items() for label in group]
            self.records[chain][sweep] = np.array([found[name][at] for name, at in self.labels])
        if sweep % self.stride == 0 or sweep in self.draws:
            self.parameters[sweep, chain] = kernel._parameters(state)
        self.progress.reach(chain, sweep)

    def kept(self, after: int) -> list[Any]:
        found = (self.parameters[key] for key in sorted(self.parameters) if key[0] > after)
        return [own for own in found if own is not None]

    def traces(self, after: int) -> Traces:
        recorded = list(self.records[0])
        sweeps = [at for at in recorded if at > after and at % RECORD_EVERY == 0] or recorded[-1:]
        values = np.array([[records[at] for at in sweeps] for records in self.records])
        return Traces(self.labels, np.array(sweeps), values)
