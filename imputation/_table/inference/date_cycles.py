"""Finding the cycles that matter to a column of dates: the year's, the week's and the day's."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..._core.series import as_floats, holds_numbers
from ..dates import DAY, DURATION, YEAR, DateFormat
from ..helpers import Season
from ..seasons import CYCLES, season_levels
from .relations import MOST_ROWS, relations

FALSE_CYCLE = 1e-3
AROUND = 168  # points in the cycle around each date, which all the cycles' levels divide


def find_seasons(
    name: Hashable, dates: DateFormat, data: pd.DataFrame, others: pd.DataFrame
) -> Iterator[Season]:
    """Yield the cycles whose levels predict one of the `others` beyond the date's trend.

    If the date has gaps, also yield those on whose levels it falls unevenly, as working days do.
    `data` has the date in days, and the columns from which its gaps are drawn.
    """
    days = as_floats(data[name])
    seen = days[~np.isnan(days)]
    span = np.ptp(np.quantile(seen, [0.01, 0.99]))
    step = dates.months * YEAR / 12 or dates.step / DAY
    for cycle, (period, _) in CYCLES.items():
        if dates.form == DURATION or span < period / 2 or step > period / 2:
            continue
        levels = season_levels(days, dates, cycle)
        is_uneven = len(seen) < len(days) and span > 2 * period and _is_uneven(seen, dates, cycle)
        if is_uneven or any(r.p_value < FALSE_CYCLE for r in relations(days, others, levels)[:1]):
            yield Season(name, dates, cycle, steers=bool(_uncertainty(name, data) > period / 2))


def _is_uneven(seen: np.ndarray, dates: DateFormat, cycle: str) -> bool:
    """Return whether the distinct dates have other levels than those around them would."""
    distinct = np.unique(seen)[:: -(-len(seen) // MOST_ROWS)]
    around = distinct[:, None] + CYCLES[cycle].period * (np.arange(AROUND) / AROUND - 0.499)
    around = dates.rounded(around.ravel(), (-np.inf, np.inf))
    counts, expected = (
        np.bincount(season_levels(each, dates, cycle).astype(int), minlength=24)
        for each in (distinct, around)
    )
    counts, means = counts[expected > 0], expected[expected > 0] / AROUND
    return chdtrc(len(counts) - 1, ((counts - means) ** 2 / means).sum()) < FALSE_CYCLE


def _uncertainty(name: Hashable, data: pd.DataFrame) -> float:
    """Return roughly the standard deviation of a date, given the amount that predicts it best."""
    some = data.iloc[:: -(-len(data) // MOST_ROWS)]
    amounts = (pd.Series(as_floats(c)) for n, c in some.items() if n != name and holds_numbers(c))
    days = pd.Series(as_floats(some[name]))
    pairs = (pd.DataFrame({0: days, 1: each}).corr("spearman", 10).iat[0, 1] for each in amounts)
    strongest = max((r**2 for r in pairs if not np.isnan(r)), default=0)
    return np.ptp(days.quantile([0.16, 0.84])) / 2 * np.sqrt(max(1 - strongest, 0))
