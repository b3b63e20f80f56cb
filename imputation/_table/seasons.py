"""The cycles of the calendar and the clock, which a date's trend cannot show to a model."""

from typing import NamedTuple

import numpy as np

from .dates import DAY, YEAR, DateFormat, microseconds

MONTH, WEEKDAY, HOUR = "month", "weekday", "hour"


class Cycle(NamedTuple):
    """A cycle's length in days, and its number of levels."""

    period: float
    levels: int


CYCLES = {MONTH: Cycle(YEAR, 12), WEEKDAY: Cycle(7, 7), HOUR: Cycle(1, 24)}  # longest first


def season_levels(days: np.ndarray, dates: DateFormat, cycle: str) -> np.ndarray:
    """Return each date's month from 1, weekday from 1 for Monday, or hour; NaN for a gap."""
    ticks = microseconds(dates.local(np.nan_to_num(days)))
    if cycle == MONTH:
        levels = ticks.astype("M8[us]").astype("M8[M]").astype(int) % 12 + 1
    else:
        levels = (ticks // DAY + 3) % 7 + 1 if cycle == WEEKDAY else ticks % DAY // (DAY // 24)
    return np.where(np.isnan(days), np.nan, levels)


def in_season(
    days: np.ndarray, dates: DateFormat, cycle: str, wanted: np.ndarray, ends: tuple[float, float]
) -> np.ndarray:
    """Move each date to the nearest place that has the wanted level, and is within the `ends`.

    An hour stays within its day. A date that has no such place stays where it is.
    """
    period, count = CYCLES[cycle]
    steps = wanted - season_levels(days, dates, cycle)
    if cycle != HOUR:
        steps = (steps + count // 2) % count - count // 2
    moved = days + steps * period / count
    if cycle == MONTH:  # by whole days, and on into the month if their lengths have left it short
        moved = days + np.rint(moved - days)
        short = (wanted - season_levels(moved, dates, cycle) + 1) % 12 - 1
        moved += 3 * short
    moved += np.rint(period) * ((moved < ends[0]) * 1.0 - (moved > ends[1])) * (steps != 0)
    return np.where((moved >= ends[0]) & (moved <= ends[1]), moved, days)
