"""Recognising percentages and shares, whose cap no observed value need have reached.

A wrong cap does harm where the gaps truly lie beyond it, as they may for ages up to 90 or weights
up to 98 kg. So a column that merely stays under 100 is not capped: its name must speak for the
cap, or its values must crowd against it.
"""

from collections.abc import Hashable

import numpy as np
from scipy.special import ndtr

from .column_names import CHANGE, MEASURE, ORDER, PERCENTAGE, SHARE, words

LEAST_ROWS = 20  # for the values alone to show a cap
LEAST_LOST = 3  # the rows that a normal curve would put beyond the cap, where there are none
NEAR = 0.015  # of a cap, within which the largest value is near it in any case
TOP_ROWS = 10  # whose spread shows how closely the largest value can be expected to near a cap
# The share of the way from 0 to each cap that a column must span without its two largest values,
# which may be a long tail. Few other amounts lie within 0 and 1, whereas many lie within 0 and 100.
SPANS = {1.0: 0.5, 100.0: 0.85}


def natural_cap(name: Hashable, observed: np.ndarray) -> float:
    """Return 1 for a column of shares, 100 for one of percentages, and otherwise infinity."""
    if observed.min() < 0 or observed.max() > 100:
        return np.inf
    cap, hints = (1.0 if observed.max() <= 1 else 100.0), words(name)
    if hints & CHANGE:
        return np.inf
    if hints & PERCENTAGE:  # small percentages stay under 1 too
        return cap if _shows_cap(observed, cap) else 100.0
    if hints & SHARE and "price" not in hints:
        return cap
    return cap if not hints & (MEASURE | ORDER) and _shows_cap(observed, cap) else np.inf


def _shows_cap(observed: np.ndarray, cap: float) -> bool:
    """Return whether the values span most of the way to the cap, or are cut off just under it."""
    if len(observed) < LEAST_ROWS:
        return False
    top = np.sort(observed)[-TOP_ROWS:]
    if top[-3] - observed.min() >= SPANS[cap] * cap:
        return True
    lost = len(observed) * ndtr((observed.mean() - cap) / observed.std())
    step = np.diff(np.unique(observed)).min()
    return bool(lost >= LEAST_LOST and cap - top[-1] <= max(np.ptp(top) + step, NEAR * cap))
