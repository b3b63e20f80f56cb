"""The map between a numeric column and the standardised scale on which it is modelled."""

from dataclasses import dataclass

import numpy as np

# Recording precision finer than this, in standard deviations, is not worth modelling.
NEGLIGIBLE = 1e-4
# This many rows, and this share, on the smallest or largest value show a cap or the end of a scale.
HEAP_ROWS, HEAP_SHARE = 8, 0.01
# In standard deviations: the range over which the density around a heap is measured, and the most
# that a heap is spread, which adds at most 2% to a column's variance.
AROUND, MOST_STRETCH = 1.0, 0.5


@dataclass(frozen=True)
class Scale:
    """Linear or logarithmic over the observed range, and gentler outside it.

    A mixture's tails are heavy, and their exponential has no mean, so above the largest observed
    amount the logarithm continues along its tangent. A linear scale that is `never_negative` bends
    towards zero below the smallest. No observed value lies on either part.
    """

    log: bool
    never_negative: bool
    low: float
    high: float
    centre: float
    spread: float
    ends: tuple[float, float] = (-np.inf, np.inf)  # heaps at the extremes, which are not passed
    step: float = 0.0  # ties show that a column was rounded, and its smallest step shows to what

    @classmethod
    def fit(
        cls, observed: np.ndarray, *, log: bool, never_negative: bool, heaps: bool = False
    ) -> "Scale":
        linked = np.log(observed) if log else observed
        unit = np.abs(linked).max() or 1.0  # keeps the squares of huge and tiny values in range
        centre, spread = (linked / unit).mean() * unit, (linked / unit).std() * unit
        low, high = observed.min(), observed.max()
        least = max(HEAP_ROWS, HEAP_SHARE * len(observed)) if heaps else np.inf
        ends = (
            low if (observed == low).sum() >= least else -np.inf,
            high if (observed == high).sum() >= least else np.inf,
        )
        distinct = np.unique(observed)
        steps = np.diff(distinct)
        steps = steps[steps > 1e-12 * np.abs(distinct).max()]
        step = steps.min() if len(distinct) < len(observed) and len(steps) else 0.0
        return cls(log, never_negative, low, high, centre, spread or unit, ends, step)

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return ((np.log(values) if self.log else values) - self.centre) / self.spread

    def restore(self, standard: np.ndarray) -> np.ndarray:
        return np.clip(self._unlink(standard * self.spread + self.centre), *self.ends)

    def _unlink(self, linked: np.ndarray) -> np.ndarray:
        if self.log:
            top = np.log(self.high)
            inside = np.exp(np.minimum(linked, top))
            return np.maximum(inside * (1 + np.maximum(linked - top, 0)), self.least)
        if not self.never_negative:
            return linked
        if self.low == 0:
            return np.maximum(linked, 0)
        bent = self.low * np.exp(np.minimum(linked / self.low - 1, 0))
        return np.where(linked < self.low, np.maximum(bent, self.least), linked)

    @property
    def least(self) -> float:
        """Keeps an amount from underflowing to zero."""
        return self.low * 1e-6

    def intervals(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The midpoint and half-width, standardised, of what each recorded value stands for."""
        halves = np.minimum(self.step, observed) / 2 if self.log else self.step / 2
        lower, upper = self.standardise(observed - halves), self.standardise(observed + halves)
        widths = (upper - lower) / 2
        return (lower + upper) / 2, np.where(widths > NEGLIGIBLE, widths, 0)

    def heap_stretches(self, observed: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
        """How far below and above each value, standardised, its heap is to be spread.

        A heap, such as whole years among tenths, takes the stretch that its rows would fill at the
        density around it. On a cap, that stretch lies beyond the cap.
        """
        distinct, of_row, counts = np.unique(observed, return_inverse=True, return_counts=True)
        places, below = self.standardise(distinct), np.append(0, counts.cumsum())
        first, last = below[np.searchsorted(places, [places - AROUND / 2, places + AROUND / 2])]
        stretches = np.minimum(AROUND * counts / (last - first), MOST_STRETCH)[of_row]
        # Chance alone gives a value up to about twice the rows that its rounding explains.
        stretches *= (counts[of_row] >= HEAP_ROWS) & (stretches > 4 * half_widths)
        upward = (1 + (observed == self.ends[1]) - (observed == self.ends[0])) / 2
        return stretches * np.array([upward - 1, upward])
