"""Finding the values that stand far apart from all the rest, such as 99999 among ages.

They are told from a heavy tail by the tail itself. Its distances from the median grow by ratios
whose logarithms are about exponential, the j-th from the top with mean γ/j (Rényi, 1953), and γ
is estimated from the values just below (Hill, 1975).
"""

import numpy as np
import pandas as pd

from ..._core.series import as_amounts

LEAST_RATIO = 10  # of a wild value's distance from the median to that of any ordinary one
LEAST_RATIO_BELOW = 1000  # for reciprocals, since real amounts are often a tenth of the next
SURPRISE = 12  # times the estimate of γ, which chance passes about once in 10,000
TAIL_ROWS = 20  # from which that tail is estimated
LEAST_ROWS = 12
MOST_SHARE = 0.1  # of the rows, unless the wild values are a few codes among many amounts
MOST_CODES, LEAST_AMOUNTS = 3, 20  # distinct values of each
# A SAS transport file's zero is often read as 5.4e-79.
MINUTE, LEAST_ORDINARY = 1e-70, 1e-30


def minute_values(amounts: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are zero but for a fault of their file format."""
    sizes = np.abs(amounts)
    is_minute, is_ordinary = (sizes > 0) & (sizes < MINUTE), sizes > LEAST_ORDINARY
    is_apart = is_ordinary.any() and not ((sizes >= MINUTE) & ~is_ordinary).any()
    return is_minute & is_apart


def modelled_amounts(column: pd.Series) -> np.ndarray:
    """Return a column's amounts, with zero for each that is minute."""
    amounts = as_amounts(column)
    return np.where(minute_values(amounts), 0, amounts)


def ordinary_range(observed: np.ndarray, limits: tuple[float, float]) -> tuple[float, float]:
    """Return the least and the most of the values that are not wild; infinite where none is.

    Small positive amounts are judged by their reciprocals. A side on which the user has stated one
    of the `limits` is believed.
    """
    high = _ordinary_top(observed) if limits[1] == np.inf else np.inf
    low = -_ordinary_top(-observed) if limits[0] == -np.inf else -np.inf
    if limits[0] <= 0 and observed.min() > 1 / np.finfo(float).max:
        top = _ordinary_top(1 / observed, LEAST_RATIO_BELOW)
        low = low if top == np.inf else observed[1 / observed <= top].min()
    return low, high


def _ordinary_top(values: np.ndarray, least_ratio: float = LEAST_RATIO) -> float:
    """Return the largest value below the lowest gap that no tail explains, or else infinity."""
    if len(values) < LEAST_ROWS:
        return np.inf
    median = np.quantile(values, 0.5, method="lower")
    above = np.sort(values[values > median])
    logs = np.log(above - median)
    spacings = np.diff(logs) * np.arange(len(logs) - 1, 0, -1)  # each has the mean γ
    for last in np.flatnonzero(np.diff(logs) >= np.log(least_ratio)):
        wild, rest = above[last + 1 :], values[values <= above[last]]
        tail = spacings[max(0, last - TAIL_ROWS) : last]
        are_codes = len(np.unique(wild)) <= MOST_CODES and len(np.unique(rest)) >= LEAST_AMOUNTS
        is_minority = are_codes or len(wild) <= MOST_SHARE * len(values)
        # The values just above the median are all near it, however wide the column's spread.
        is_far = wild[0] - above[last] > LEAST_RATIO / 2 * np.ptp(np.quantile(rest, [0.05, 1]))
        if is_minority and is_far and len(tail) > 1 and spacings[last] > SURPRISE * tail.mean():
            return above[last]
    return np.inf
