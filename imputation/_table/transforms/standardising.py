"""A table's numeric columns as one standardised array."""

import numpy as np

from ..columns import Numbers
from .scale import NEGLIGIBLE


def standardised(columns: list[Numbers], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' standardised values, and the half-widths of their rounding intervals."""
    values, rounding = np.full((rows, len(columns)), np.nan), np.zeros((rows, len(columns)))
    for index, column in enumerate(columns):
        seen = ~np.isnan(column.amounts)
        values[seen, index], rounding[seen, index] = column.scale.intervals(column.amounts[seen])
    # A negligible dither keeps covariances invertible when columns are exactly collinear. Single
    # precision then drops the last digits, in which a change of units would show.
    values += np.random.default_rng(0).uniform(-NEGLIGIBLE, NEGLIGIBLE, values.shape)
    return values.astype(np.float32).astype(float), rounding.astype(np.float32).astype(float)


def jittered(columns: list[Numbers], values: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return standardised values with each heaped one spread over its stretch."""
    values = values.copy()
    rng = np.random.default_rng(1)
    for index, column in enumerate(columns):
        seen = ~np.isnan(column.amounts)
        ends = column.scale.heap_stretches(column.amounts[seen], rounding[seen, index])
        values[seen, index] += rng.uniform(*ends)
    return values.astype(np.float32).astype(float)


def typical_amounts(columns: list[Numbers]) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's typical non-zero value, and its order of variation, in its units.

    They are the mean and the standard deviation, or on a log scale the geometric mean for both.
    """
    scales = [column.scale for column in columns]
    centres = np.array([np.exp(scale.centre) if scale.log else scale.centre for scale in scales])
    return centres, np.where(
        [scale.log for scale in scales], centres, [scale.spread for scale in scales]
    )
