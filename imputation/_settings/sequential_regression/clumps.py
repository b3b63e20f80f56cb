"""Amounts that fall in two clumps. The clump is a further nominal column, which users never see.

It is known wherever the amount is, so unlike a mixture's classes it has no rival labellings. As a
nominal column it has a probit of its own, and changes the later columns' means, slopes and spreads.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._table.columns import Column, Numbers
from ..._table.transforms.margins import Margin

WINDOW = 0.5  # in standard deviations
LEAST_PEAK, LEAST_SHARE, MOST_DEPTH = 20, 0.05, 0.25
MOST_HEAPED = 0.02  # of the rows, that one value counts for
LEAST_DISTINCT = 30  # with fewer values, each has a stretch of the margin to itself


@dataclass(frozen=True, eq=False)
class Clump:
    """What the regressions read of a nominal column."""

    name: Hashable
    sides: np.ndarray  # −1 for a gap
    labels = ("lower", "upper")

    def codes(self) -> np.ndarray:
        return self.sides

    @property
    def gaps(self) -> np.ndarray:
        return np.flatnonzero(self.sides < 0)


def clump_of(column: Column, valley: float) -> Any:
    assert isinstance(column, Numbers)
    sides = 1 * (column.amounts > valley)  # a zero is in the lower, or it would be a hidden class
    sides[column.gaps] = sides[column.unseen] = -1
    return Clump((Clump, column.name), sides)


def find_valley(margin: Margin, observed: np.ndarray) -> float | None:
    """Return the middle of the emptiest window, if one on each side of it has four times its rows.

    A heap is no clump, since it is a tie or has its own part.
    """
    distinct, rows = (each[1:-1] for each in np.unique(observed, return_counts=True))
    if len(distinct) < LEAST_DISTINCT:
        return None
    inner = np.repeat(distinct, np.minimum(rows, 1 + int(MOST_HEAPED * len(observed))))
    scores = margin.latent(inner)
    centres = np.linspace(np.quantile(scores, 0.01), np.quantile(scores, 0.99), 200)
    reach = WINDOW / 2 * scores.std()
    below, above = (np.searchsorted(scores, centres + side) for side in (-reach, reach))
    counts = above - below
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    is_valley = (counts <= MOST_DEPTH * peaks) & (
        peaks >= max(LEAST_PEAK, LEAST_SHARE * len(observed))
    )
    if not is_valley.any():
        return None
    depths = is_valley * (np.sqrt(peaks) - np.sqrt(counts))
    deepest = np.flatnonzero(depths == depths.max())
    return float(np.interp(centres[deepest[len(deepest) // 2]], margin.latents, margin.amounts))
