"""Testing whether some terms predict any of a table's columns beyond chance."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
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
        residuals = means.to_numpy() - _fitted(known, means.to_numpy())[0]
        explained, rank = _fitted(terms, residuals)
        if min(added := rank - known.shape[1], left := len(means) - rank) < 1:
            continue
        totals = np.maximum((residuals**2).sum(0), 1e-9)
        shares = np.minimum((explained**2).sum(0) / totals, 1 - 1e-15)
        p_values = fdtrc(added, left, shares / added * left / (1 - shares))
        found += [Relation(name, *pair) for pair in zip(p_values, shares, strict=True)]
    found.sort(key=lambda relation: relation.p_value)
    return [each._replace(p_value=each.p_value * len(found)) for each in found]


def _fitted(terms: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the least-squares fit of each target, and the rank of the terms."""
    slopes, _, rank, _ = np.linalg.lstsq(terms.T @ terms, terms.T @ targets, 1e-10)
    return terms @ slopes, int(rank)


def _scores(column: pd.Series) -> pd.DataFrame:
    """Return a column's ranks, or indicators of its levels that have ten rows; NaN for a gap."""
    column, missing = column.reset_index(drop=True), is_missing(column)
    if holds_numbers(column):
        return pd.Series(as_floats(column)).rank().to_frame()
    codes = pd.factorize(column.astype(str).mask(missing))[0]
    common = np.flatnonzero(np.bincount(codes[~missing], minlength=1) >= 10)
    return pd.DataFrame(np.where(missing[:, None], np.nan, codes[:, None] == common))
