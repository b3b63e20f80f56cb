"""The run lengths to try, from short to long, and the sweeps at which each takes its tables."""

import math
from typing import NamedTuple

RECORD_EVERY = 5
FIRST_SWEEPS = 600
GROWTH = 1.3
MOST_SWEEPS = 10_000  # a chain
WARMUP_SHARE = 1 / 3


class Schedule(NamedTuple):
    warmup: int
    thin: int
    draws: int  # from each chain

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    @property
    def draw_at(self) -> range:
        return range(self.warmup + self.thin, self.sweeps + 1, self.thin)

    @property
    def judged_after(self) -> int:
        """A long warm-up with a few close draws is judged on its own later part as well."""
        return min(self.warmup, math.ceil(self.sweeps * WARMUP_SHARE))


def schedules(draws: int, warmup: int | None, thin: int | None) -> list[Schedule]:
    """Every schedule is known in advance, so a run that passes already holds its tables."""
    if warmup is not None and thin is not None:
        return [Schedule(warmup, thin, draws)]
    most = max(MOST_SWEEPS, 100 * draws)
    steps = max(0, math.ceil(math.log(most / FIRST_SWEEPS, GROWTH)))
    lengths = [min(FIRST_SWEEPS * GROWTH**step, most) for step in range(steps + 1)]
    if thin is not None:
        return [Schedule(round(length), thin, draws) for length in lengths]
    return list(
        dict.fromkeys(
            Schedule(
                round(length * WARMUP_SHARE) if warmup is None else warmup,
                math.ceil(length * (1 - WARMUP_SHARE) / draws),
                draws,
            )
            for length in lengths
        )
    )
