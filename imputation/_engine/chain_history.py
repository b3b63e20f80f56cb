"""What is kept of a chain as it runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from imputax.samplers._core.sampler import Arrays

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
    """The sweep to which the chains are to run, and what they are to keep on the way.

    Attributes:
        until: the last sweep.
        draws: the sweeps whose imputations may become completed tables.
        chains: the number of chains.
    """

    until: int
    draws: frozenset[int]
    chains: int

    def next_stop(self, sweep: int) -> int:
        """Return the first sweep after this one at which something must be recorded."""
        ahead = range(sweep + 1, self.until)
        stops = (later for later in ahead if later % RECORD_EVERY == 0 or later in self.draws)
        return next(stops, self.until)

    def keeps(self, sweep: int) -> bool:
        """Return whether this sweep's parameters are kept for posterior inference.

        The stride doubles as the run grows, so the number that is kept stays bounded, and a longer
        run needs only sweeps that a shorter one kept.
        """
        stride = RECORD_EVERY
        while self.until * self.chains >= 3 * LEAST_KEPT * stride:
            stride *= 2
        return sweep % stride == 0 or sweep in self.draws


@dataclass
class ChainHistory:
    """A chain's current state, and what was kept from its sweeps so far.

    Attributes:
        sweeps: the number of sweeps that it has made.
        state: the sampler's state after the last one, by site name.
        labels: the monitored quantities, such as `("mean", "age")`.
        records: by sweep, the values of those quantities.
        draws: by sweep, the imputed level codes and numeric values, and the model's parameters.
        posterior: by sweep, the parameters that are kept for posterior inference.
    """

    sweeps: int = 0
    state: Arrays = field(default_factory=dict)
    labels: list[tuple[str, str]] = field(default_factory=list)
    records: dict[int, np.ndarray] = field(default_factory=dict)
    draws: dict[int, tuple[np.ndarray, np.ndarray, Arrays]] = field(default_factory=dict)
    posterior: dict[int, Arrays] = field(default_factory=dict)

    def joined(self, later: "ChainHistory", target: SweepTarget) -> "ChainHistory":
        """Return this history followed by a later one, less what `target` does not need."""
        draws = self.draws | later.draws
        posterior = self.posterior | later.posterior
        return ChainHistory(
            later.sweeps,
            later.state,
            later.labels or self.labels,
            self.records | later.records,
            {sweep: draw for sweep, draw in draws.items() if sweep in target.draws},
            {sweep: parameters for sweep, parameters in posterior.items() if target.keeps(sweep)},
        )


def traces_of(histories: Sequence[ChainHistory], after: int, until: float = np.inf) -> Traces:
    """Return the chains' monitored quantities after a sweep, or else at their last record."""
    recorded = [sweep for sweep in histories[0].records if sweep <= until]
    sweeps = [
        sweep for sweep in recorded if sweep > after and sweep % RECORD_EVERY == 0
    ] or recorded[-1:]
    values = np.array([[history.records[sweep] for sweep in sweeps] for history in histories])
    return Traces(histories[0].labels, np.array(sweeps), values)
