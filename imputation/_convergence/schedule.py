"""The run lengths to try, from short to long, and the sweeps at which each takes its tables."""

import math
from typing import NamedTuple

RECORD_EVERY = 5  # sweeps between records of the monitored quantities
GROWTH = 1.3  # from each run length to the next
MOST_SWEEPS = 10_000  # a chain
# A run may grow to this many cells over its table's, times its first length, and at least sixfold.
ROOM_CELLS, LEAST_ROOM = 3e6, 6
WARMUP_SHARE = 1 / 3


class Schedule(NamedTuple):
    """A chain's `warmup` sweeps of burn-in, then `draws` imputations `thin` sweeps apart."""

    warmup: int
    thin: int
    draws: int  # from each chain

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    @property
    def draw_at(self) -> range:
        """The sweeps whose imputations are kept."""
        return range(self.warmup + self.thin, self.sweeps + 1, self.thin)

    @property
    def judged_after(self) -> int:
        """The sweep after which the traces count towards the verdict.

        That is the end of the warm-up, or sooner if less than two thirds of the run would be left,
        as when a user asks for a long warm-up and a few close draws.
        """
        return min(self.warmup, math.ceil(self.sweeps * WARMUP_SHARE))


def schedules(
    draws: int, warmup: int | None, thin: int | None, first: int, cells: int = 1
) -> list[Schedule]:
    """Return the schedules to try, from short to long, for `draws` imputations from each chain.

    The shortest has about `first` sweeps, and the longest is shorter if the table has many `cells`.
    A given `warmup` or `thin` is kept, and the other grows.
    Since all schedules are known in advance, the chains keep the draws of each as they pass, and
    need no more sweeps once they have converged.
    """
    if warmup is not None and thin is not None:
        return [Schedule(warmup, thin, draws)]
    most = max(min(MOST_SWEEPS, first * max(LEAST_ROOM, ROOM_CELLS / cells)), 100 * draws)
    steps = max(0, math.ceil(math.log(most / first, GROWTH)))
    lengths = [min(first * GROWTH**step, most) for step in range(steps + 1)]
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


def likely_sweeps(candidates: list[Schedule], needed: float) -> int:
    """Guess a run's length, from the schedules that are left and the sweeps that it seems to need.

    The next verdict may fail, so the guess is at least the schedule after that one.
    """
    later = (each.sweeps for each in candidates[1:] if each.sweeps >= needed)
    return next(later, candidates[-1].sweeps)
