"""Recognising percentages and shares, whose cap no observed value need have reached.

A missed cap shows in the tables, whereas a wrong one silently cuts off gaps that lie beyond it.
So a column that merely stays under 100, as ages and weights do, is not capped.
"""

from collections.abc import Hashable

import numpy as np
from scipy.special import ndtr

from .column_names import words

LEAST_ROWS = 20  # for the values alone to show a cap
LEAST_BEYOND = 3  # the rows that a normal curve would put beyond the cap, where there are none
TOP_ROWS = 10  # whose spread shows how closely the largest value can be expected to near a cap

PERCENTAGE = words("% pct perc percent percentage percentile")
SHARE = words("share prop proportion frac fraction prob probability")
NO_PART = words("change growth increase incr gain diff return price")  # as in `pct_change`


def natural_cap(name: Hashable, observed: np.ndarray) -> float:
    """Return 1 for a column of shares, 100 for one of percentages, and otherwise infinity.

    A name like `percent` or `share` is believed if the values lie within 0 and 100.
    """
    if observed.min() < 0 or observed.max() > 100:
        return np.inf
    cap, test = (1.0, _is_share) if observed.max() <= 1 else (100.0, _is_percentage)
    is_shown, called = len(observed) >= LEAST_ROWS and test(observed), words(name)
    if not called & (PERCENTAGE | SHARE):
        return cap if is_shown else np.inf
    if called & NO_PART:
        return np.inf
    return 100.0 if called & PERCENTAGE and not is_shown else cap  # percentages may stay under 1


def _is_share(observed: np.ndarray) -> bool:
    """Return whether three or more of these values, all within 0 and 1, reach a half.

    Few amounts but shares do that and stay under 1, whereas many do the like under 100.
    """
    return bool(np.count_nonzero(observed >= 0.5) >= 3)


def _is_percentage(observed: np.ndarray) -> bool:
    """Return whether the values run up to 100 and stop, where a normal curve would go on.

    A top code short of 100, such as 99.999, accounts for as many rows beyond as it holds.
    """
    top = np.sort(observed)[-TOP_ROWS:]
    is_near = 100 - top[-1] <= max(np.ptp(top), 1)
    is_top_code = (observed == top[-1]) & (top[-1] < 100)
    rest = observed[~is_top_code]
    beyond = len(rest) * ndtr((rest.mean() - 100) / rest.std()) if is_near else 0
    return bool(beyond >= max(LEAST_BEYOND, is_top_code.sum()))
