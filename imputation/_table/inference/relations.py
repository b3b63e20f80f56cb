"""Testing whether some terms predict any of a table's columns beyond chance."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import fdtrc

from ..._core.series import as_floats, holds_numbers, is_missing

MOST_ROWS = 5000  # on which relations are tested
LEAST_VALUES = 10


class Relation(NamedTuple):
    """A column that is predicted, and the p-value of that after allowing for all that were tried.

    `share` is the part of its variance that is explained.
    """

    name: Hashable
    p_value: float
    share: float


def relations(
    values: np.ndarray, others: pd.DataFrame, levels: np.ndarray | None = None
) -> list[Relation]:
    """Test each other column against a cubic in the values' ranks, and list the surest first.

    With `levels`, which the values fix, the test is of those beyond a straight line in the ranks.
    Rows that share a value are averaged first, since they need not be independent.
    """
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[:: -(-len(rows) // MOST_ROWS)]
    level_of = None if levels is None else pd.Series(levels[rows]).groupby(values[rows]).first()
    found = []
    for name, column in others.iloc[rows].items():
        means = _scores(column).groupby(values[rows]).mean().dropna()
        if len(means) < LEAST_VALUES:
            continue
        terms = np.vander(np.linspace(-1, 1, len(means)), 4, increasing=True)
        known = terms[:, :1]
        if level_of is not None:
            known = terms[:, :2]
            terms = np.hstack([known, pd.get_dummies(level_of.loc[means.index], dtype=float)])
        base, basis = orth(known), orth(terms)
        added, left = basis.shape[1] - base.shape[1], len(means) - basis.shape[1]
        if min(added, left) < 1:
            continue
        residuals = means.to_numpy() - base @ (base.T @ means.to_numpy())
        totals = np.maximum((residuals**2).sum(0), 1e-9)
        shares = np.minimum(((basis.T @ residuals) ** 2).sum(0) / totals, 1 - 1e-15)
        p_values = fdtrc(added, left, shares / added * left / (1 - shares))
        found += [Relation(name, *pair) for pair in zip(p_values, shares, strict=True)]
    found.sort(key=lambda relation: relation.p_value)
    return [each._replace(p_value=each.p_value * len(found)) for each in found]


def _scores(column: pd.Series) -> pd.DataFrame:
    """Return a column's ranks, or indicators of its levels that have ten rows; NaN for a gap."""
    column, missing = column.reset_index(drop=True), is_missing(column)
    if holds_numbers(column):
        return pd.Series(as_floats(column)).rank().to_frame()
    codes = pd.factorize(column.astype(str).mask(missing))[0]
    common = np.flatnonzero(np.bincount(codes[~missing], minlength=1) >= 10)
    return pd.DataFrame(np.where(missing[:, None], np.nan, codes[:, None] == common))
