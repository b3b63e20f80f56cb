"""The precision to which a column's amounts were recorded, and rounding draws to it."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.either_array import namespace

LEAST_FOR_MULTIPLES = 8  # distinct values; fewer may well be multiples of 2 or 5 by chance
SAME = 1e-12  # the relative error that a value may gain on its way to a latent scale and back


def recording_step(distinct: np.ndarray, multiples: bool = True) -> float:
    """Return the largest decimal of which all differences are multiples; zero if it is minute.

    Without `multiples` it is one, or a tenth, a hundredth and so on.
    """
    size = np.abs(distinct).max()
    first = -int(np.ceil(np.log10(size)))
    for decimals in range(first, first + 11):
        scaled = distinct * 10.0**decimals
        if np.abs(scaled - np.rint(scaled)).max() < 1e-4 and (np.diff(np.rint(scaled)) > 0).all():
            multiple = np.gcd.reduce(np.diff(np.rint(scaled).astype(np.int64)))
            return float(multiple * 10.0**-decimals) if multiples else min(10.0**-decimals, 1.0)
    return 0.0


def on_grid(amounts: Any, origin: float, step: float, offsets: Any = None) -> Any:
    """Return the nearest amounts that lie a whole number of steps from `origin`.

    With `offsets` from 0 to 1 they are rounded up or down at random, and stay the same on average.
    """
    xp, steps = namespace(amounts), (amounts - origin) / step
    amounts = origin + (xp.rint(steps) if offsets is None else xp.floor(steps + offsets)) * step
    decimals = max(0, 6 - int(np.floor(np.log10(step))))
    return (amounts.round(decimals) if 1e-16 < step < 1e16 else amounts) + 0.0


class Precision(NamedTuple):
    """How a column was recorded.

    Attributes:
        step: the unit to which it was rounded, or zero if it shows none.
        origin: an observed value, from which all the others are whole steps.
        heaps: the values that several rows have, rising.
        slack: how near a draw must be to a heap, to be taken for it.
    """

    step: float
    origin: float
    heaps: np.ndarray
    slack: float

    @classmethod
    def of(cls, observed: np.ndarray) -> "Precision":
        values, counts = np.unique(observed, return_counts=True)
        if len(values) < 2:
            return cls(0.0, 0.0, values[:0], 0.0)
        step = recording_step(values, len(values) >= LEAST_FOR_MULTIPLES)
        return cls(step, values[0], values[counts > 1], SAME * np.abs(values).max())

    def rounded(
        self, amounts: np.ndarray, support: tuple[float, float], offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """Return amounts as they would have been recorded. None is rounded out of `support`."""
        step, origin, heaps, slack = self
        if step:
            rounded = on_grid(amounts, origin, step, offsets)
            is_below = (rounded < support[0]) & (amounts >= support[0] - slack)
            is_above = (rounded > support[1]) & (amounts <= support[1] + slack)
            amounts = on_grid(rounded + step * is_below - step * is_above, origin, step)
        elif len(heaps):  # which must not come back with other last digits
            nearest = heaps[np.searchsorted((heaps[1:] + heaps[:-1]) / 2, amounts)]
            amounts = np.where(np.abs(amounts - nearest) <= slack, nearest, amounts)
        return amounts
