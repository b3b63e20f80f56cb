"""What is kept of the chains as they run."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from imputax._encoding import Cells
from imputax._model import Model
from imputax._plan import Plan
from imputax._progress import Progress
from imputax._schedule import RECORD_EVERY
from imputax._statistics import Statistics
from imputax._traces import Traces
from imputax.samplers._chains import Chains
from imputax.samplers._kernel import Arrays

LEAST_KEPT = 200  # draws for posterior inference, after the warm-up, in a run that is long enough


class Draw(NamedTuple):
    """One completed table's cells, and the parameters from which they were drawn."""

    cells: Cells
    parameters: Arrays


class Recorder:
    """Keeps the statistics of every few sweeps, and the imputed cells of the chosen ones."""

    def __init__(self, plan: Plan, chains: Chains, progress: Progress) -> None:
        self.plan, self.chains, self.progress = plan, chains, progress
        self.statistics = Statistics(plan.table)
        self._labels: list[tuple[str, str]] = []
        self._records: list[dict[int, np.ndarray]] = [{} for _ in chains.states]
        self._draws: dict[
            int, dict[int, tuple[Callable[[np.random.Generator], Cells], Arrays]]
        ] = {}
        self._posterior: dict[tuple[int, int], Arrays] = {}
        self._stride = RECORD_EVERY

    def recall(self, traces: Traces) -> None:
        """Take up the records of the run that these chains go on from."""
        self._labels = traces.labels
        self._records = [
            dict(zip(traces.sweeps.tolist(), own, strict=True)) for own in traces.values
        ]

    def run(self, until: int, wanted: set[int]) -> None:
        self._draws = {at: self._draws.get(at, {}) for at in wanted}
        while until * len(self._records) >= 3 * LEAST_KEPT * self._stride:
            self._stride *= 2
        self._posterior = {k: v for k, v in self._posterior.items() if k[0] % self._stride == 0}
        ahead = range(self.chains.sweeps + 1, until + 1)
        stops = [at for at in ahead if at % RECORD_EVERY == 0 or at in wanted]
        self.progress.count(len(self._records), self.chains.sweeps, until)
        self.chains.run(stops, self._visit)

    def _visit(self, chain: int, sweep: int, state: Any) -> None:
        kernel, region = self.chains.kernel, self.plan.region
        arrays = kernel._table(state)
        if sweep in self._draws:
            self._draws[sweep][chain] = self.plan.keep(*arrays), kernel._parameters(state)
        if sweep % RECORD_EVERY == 0 or not self._records[chain]:
            completed = region.completed(*arrays) if region else arrays
            found = self.statistics(*completed) | kernel._monitor(state)
            self._labels = [(name, label) for name, group in found.items() for label in group]
            self._records[chain][sweep] = np.array([found[name][at] for name, at in self._labels])
        if kernel._keeps_many_draws and (sweep % self._stride == 0 or sweep in self._draws):
            kept = kernel._parameters(state).items()
            self._posterior[sweep, chain] = {name: own.astype(np.float32) for name, own in kept}
        self.progress.reach(chain, sweep)

    def traces(self, after: int) -> Traces:
        recorded = list(self._records[0])
        sweeps = [at for at in recorded if at > after and at % RECORD_EVERY == 0] or recorded[-1:]
        values = np.array([[records[at] for at in sweeps] for records in self._records])
        return Traces(self._labels, np.array(sweeps), values)

    def posterior(self, after: int) -> list[Arrays]:
        return [self._posterior[key] for key in sorted(self._posterior) if key[0] > after]

    def tables(
        self, sweeps: Sequence[int], m: int, model: Model, rng: np.random.Generator
    ) -> list[Draw]:
        """Latest first, so that if the chains do not divide m it is the earliest that go unused."""
        kept = [own for at in reversed(sweeps) for _, own in sorted(self._draws[at].items())]
        finish = model._finisher(self.plan.table)
        return [Draw(finish(decode(rng)), parameters) for decode, parameters in kept[:m]]
