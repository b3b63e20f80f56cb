"""The precision to which a column's amounts were recorded, and rounding draws to it."""

from typing import NamedTuple

import numpy as np

from imputax.models._blocks.transforms import on_grid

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


class Precision(NamedTuple):
    """The grid on which a column was recorded.

    Attributes:
        step: the unit to which it was rounded, or zero if it shows none.
        origin: an observed value, from which all the others are whole steps.
        slack: how far outside its support an amount may lie by rounding error alone.
    """

    step: float
    origin: float = 0.0
    slack: float = 0.0

    @classmethod
    def of(cls, observed: np.ndarray) -> "Precision":
        if len(values := np.unique(observed)) < 2:
            return cls(0.0)
        step = recording_step(values, len(values) >= LEAST_FOR_MULTIPLES)
        return cls(step, values[0], SAME * np.abs(values).max())

    def rounded(
        self, amounts: np.ndarray, support: tuple[float, float], offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """Return amounts on the grid, as `on_grid` does. None is rounded out of `support`."""
        if not self.step:
            return amounts
        rounded = self._in_decimals(amounts, offsets)
        is_below = (rounded < support[0]) & (amounts >= support[0] - self.slack)
        is_above = (rounded > support[1]) & (amounts <= support[1] + self.slack)
        return self._in_decimals(rounded + self.step * is_below - self.step * is_above)

    def _in_decimals(self, amounts: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """Round to the grid, and drop the binary error of a sum such as 0.1 + 0.2."""
        amounts = on_grid(amounts, self.origin, self.step, offsets)
        decimals = max(0, 6 - int(np.floor(np.log10(self.step))))
        return (amounts.round(decimals) if 1e-16 < self.step < 1e16 else amounts) + 0.0
