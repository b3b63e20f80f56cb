"""What is kept of a chain as it runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from imputax.samplers._core.kernel import Arrays

from .._convergence.schedule import RECORD_EVERY
from .._convergence.traces import Traces
from .._table.encoding import Cells

LEAST_KEPT = 200  # draws for posterior inference, after the warm-up, in a run that is long enough


class Draw(NamedTuple):
    """One completed table's cells, and the parameters from which they were drawn."""

    cells: Cells
    parameters: Arrays


@dataclass(frozen=True)
class SweepTarget:
    """How far the chains are to go, and the sweeps that may become tables."""

    until: int
    draws: frozenset[int]
    chains: int

    def next_stop(self, sweep: int) -> int:
        ahead = range(sweep + 1, self.until)
        return next((at for at in ahead if at % RECORD_EVERY == 0 or at in self.draws), self.until)

    def keeps(self, sweep: int) -> bool:
        """Whether this sweep's parameters serve for posterior inference."""
        stride = RECORD_EVERY
        while self.until * self.chains >= 3 * LEAST_KEPT * stride:
            stride *= 2
        return sweep % stride == 0 or sweep in self.draws


@dataclass
class ChainHistory:
    """Where a chain stands, and by sweep its statistics, packed tables and parameters."""

    sweeps: int = 0
    state: Arrays = field(default_factory=dict)
    labels: list[tuple[str, str]] = field(default_factory=list)
    records: dict[int, np.ndarray] = field(default_factory=dict)
    draws: dict[int, tuple[np.ndarray, np.ndarray, Arrays]] = field(default_factory=dict)
    posterior: dict[int, Arrays] = field(default_factory=dict)

    def joined(self, later: "ChainHistory", wanted: SweepTarget) -> "ChainHistory":
        """With what came later, and without what is no longer wanted."""
        return ChainHistory(
            later.sweeps,
            later.state,
            later.labels or self.labels,
            self.records | later.records,
            {at: own for at, own in (self.draws | later.draws).items() if at in wanted.draws},
            {at: own for at, own in (self.posterior | later.posterior).items() if wanted.keeps(at)},
        )


def traces_of(logs: Sequence[ChainHistory], after: int) -> Traces:
    recorded = list(logs[0].records)
    sweeps = [at for at in recorded if at > after and at % RECORD_EVERY == 0] or recorded[-1:]
    values = np.array([[log.records[at] for at in sweeps] for log in logs])
    return Traces(logs[0].labels, np.array(sweeps), values)
