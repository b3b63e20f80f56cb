"""The combining rules for synthetic tables (Reiter, 2003 and 2004).

A *nest* is the synthetic tables that were drawn from one completed table. The variance of an
estimate within nests comes from synthesis alone. That between nests comes from imputation too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.errors import DataError

# Each table's nest, counted from one; `None` for imputed tables. A replicate's is negative.
Nests = Sequence[int] | None
COMPLETE = 0  # the one nest of an original without gaps


class Excess(NamedTuple):
    """The variance that synthesis and imputation add to the mean of the tables' own variances.

    Attributes:
        parts: terms × estimates, the mean squares whose sum it is.
        dofs: their degrees of freedom.
    """

    parts: np.ndarray
    dofs: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.parts.sum(0)

    def inverse_df(self, variance: np.ndarray) -> np.ndarray:
        """Return 1 / Satterthwaite's degrees of freedom for an estimate's whole variance."""
        return (1 / self.dofs) @ (self.parts / np.where(variance > 0, variance, 1)) ** 2


def excess_variance(estimates: np.ndarray, within: np.ndarray, nests: Sequence[int]) -> Excess:
    """Return T − ū, from the estimates by table and their mean variance ū.

    - One nest of r tables, for an original without gaps: b / r.
    - m nests of r: (1 + 1/m) B − b̄ / r, where B is the variance between the nests' means.
    - m nests of one, as replicates are: (1 + 1/m) B − 2ū, which is Raghunathan, Reiter and Rubin's
      (2003) rule for fully synthetic data.

    The two differences can be negative, so each is kept at least as large as the Monte Carlo
    variance of the mean over all the tables.
    """
    labels, sizes = np.unique(nests, return_counts=True)
    m, r = len(labels), sizes[0]
    if (sizes != r).any() or (labels[0] > COMPLETE and min(m, r) < 2):
        raise DataError(
            "pooling needs two or more whole nests of these synthetic tables; take all of them, or "
            "a slice that ends where a nest does"
        )
    nested = (estimates - estimates[0])[np.argsort(nests, kind="stable")].reshape(m, r, -1)
    if m == 1:
        return Excess(nested.var(1, ddof=1) / r, np.array([r - 1]))
    between = nested.mean(1).var(0, ddof=1)
    if r == 1:
        parts, dofs, least = (
            [(1 + 1 / m) * between, -2 * within],
            [m - 1, np.inf],
            [between / m, 0 * within],
        )
    else:
        noise = nested.var(1, ddof=1).mean(0) / r
        parts, dofs, least = (
            [(1 + 1 / m) * between, -noise],
            [m - 1, m * (r - 1)],
            [0 * noise, noise / m],
        )
    return Excess(np.where(sum(parts) > sum(least), parts, least), np.array(dofs))
