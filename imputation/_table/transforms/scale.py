"""What a numeric column's observed values decide of the scale on which it is modelled."""

from dataclasses import dataclass, field

import numpy as np

from imputax.models._blocks.transforms import Transform

from ..._core.either_array import namespace

# Recording precision finer than this, in standard deviations, is not worth modelling.
NEGLIGIBLE = 1e-4
# This many rows, and this share, on the smallest or largest value show a cap or the end of a scale.
HEAP_ROWS, HEAP_SHARE = 8, 0.01
# In standard deviations: the range over which the density around a heap is measured, and the most
# that a heap is spread, which adds at most 2% to a column's variance.
AROUND, MOST_STRETCH = 1.0, 0.5
LEAST_KNEE = 1e-30  # of the largest amount; a smaller one would overflow single precision


@dataclass(frozen=True)
class Scale:
    """The constants of a column's `Transform`: an optional logarithm, then standardisation.

    Draws come back more gently outside the observed range. A mixture's tails are heavy, and their
    exponential has no mean, so above the largest observed amount the logarithm continues along its
    tangent. A linear scale that is `never_negative` bends towards zero below the smallest amount.

    Attributes:
        log: whether the column is modelled as its logarithm.
        never_negative: whether imputed values are kept from falling below zero.
        low: the smallest observed value.
        high: the largest observed value.
        centre: the observed mean, after any logarithm.
        spread: the observed standard deviation, likewise.
        ends: bounds on imputed values, where many observed ones are heaped on the smallest or the
            largest, as under top-coding.
        step: the unit to which the column was rounded: the smallest difference between its values
            if it has ties, and otherwise zero.
        fitted: a margin's transform, if that takes the place of the line or the logarithm.
    """

    log: bool
    never_negative: bool
    low: float
    high: float
    centre: float
    spread: float
    ends: tuple[float, float] = (-np.inf, np.inf)
    step: float = 0.0
    fitted: Transform | None = field(default=None, compare=False)

    @classmethod
    def fit(
        cls, observed: np.ndarray, *, log: bool, never_negative: bool, heaps: bool = False
    ) -> "Scale":
        """Return the scale of these values. With `heaps`, a heap at either extreme is a bound."""
        transformed = np.log(observed) if log else observed
        unit = np.abs(transformed).max() or 1.0  # keeps huge and tiny values' squares in range
        centre, spread = (transformed / unit).mean() * unit, (transformed / unit).std() * unit
        low, high = observed.min(), observed.max()
        heap_rows = max(HEAP_ROWS, HEAP_SHARE * len(observed)) if heaps else np.inf
        ends = (
            low if (observed == low).sum() >= heap_rows else -np.inf,
            high if (observed == high).sum() >= heap_rows else np.inf,
        )
        distinct = np.unique(observed)
        steps = np.diff(distinct)
        steps = steps[steps > 1e-12 * np.abs(distinct).max()]
        step = steps.min() if len(distinct) < len(observed) and len(steps) else 0.0
        return cls(log, never_negative, low, high, centre, spread or unit, ends, step)

    @property
    def transform(self) -> Transform:
        """The transform of the model's draws, with the gentler tails."""
        if self.log:
            return self._unbent._replace(knee=self.high)
        if self.never_negative and self.low > LEAST_KNEE * self.high:
            offset = np.log(self.low) + self.centre / self.low - 1
            return Transform.line(offset, self.spread / self.low, self.low)
        return self._unbent

    @property
    def _unbent(self) -> Transform:
        return self.fitted or Transform.line(self.centre, self.spread, np.inf if self.log else 0.0)

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Return observed values on the model's scale, whose tails are not bent for them."""
        return self._unbent.to_latent(values)

    def standardise_any(self, amounts: np.ndarray, stand_in: float) -> np.ndarray:
        """Standardise amounts that rules gave, with a stand-in for any that has no logarithm."""
        positive = namespace(amounts).where(amounts <= 0, stand_in, amounts)
        return self.standardise(positive if self.log else amounts)

    def unit(self, values: np.ndarray) -> np.ndarray | float:
        """Return the amount that a standardised unit spans at each value, for densities."""
        return self.spread * (values if self.log else 1)

    def inverse(self, amounts: np.ndarray) -> np.ndarray:
        """Return the draws that give these amounts. A zero counts as the least positive one."""
        transform, xp = self.transform, namespace(amounts)
        return transform.to_latent(xp.maximum(amounts, self.least) if transform.knee else amounts)

    @property
    def least(self) -> float:
        """The floor of a positive amount, which keeps it from underflowing to zero."""
        return self.low * 1e-6

    def intervals(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the midpoint and half-width, standardised, of each value's rounding interval."""
        halves = np.minimum(self.step, observed) / 2 if self.log else self.step / 2
        lower, upper = self.standardise(observed - halves), self.standardise(observed + halves)
        widths = (upper - lower) / 2
        return (lower + upper) / 2, np.where(widths > NEGLIGIBLE, widths, 0)

    def heap_stretches(self, observed: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
        """Return the interval, as standardised offsets, over which each heaped value is jittered.

        A heap is a value that far more rows report than rounding explains, such as whole years
        among tenths. Its interval is as wide as its rows would fill at the density around it. At a
        bound the interval lies beyond the bound. Other values get an interval of no width.
        """
        distinct, of_row, counts = np.unique(observed, return_inverse=True, return_counts=True)
        standardised, below = self.standardise(distinct), np.append(0, counts.cumsum())
        first, last = below[
            np.searchsorted(standardised, [standardised - AROUND / 2, standardised + AROUND / 2])
        ]
        stretches = np.minimum(AROUND * counts / (last - first), MOST_STRETCH)[of_row]
        # Chance alone gives a value up to about twice the rows that its rounding explains.
        stretches *= (counts[of_row] >= HEAP_ROWS) & (stretches > 4 * half_widths)
        upward = (1 + (observed == self.ends[1]) - (observed == self.ends[0])) / 2
        return stretches * np.array([upward - 1, upward])
