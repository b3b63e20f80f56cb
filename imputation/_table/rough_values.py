"""Quick regressions of one variable on a table's others, where no chain's draw is at hand."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from .columns import Column, Numbers
from .one_hot import OneHot, place_weights
from .transforms.pilots import with_pilots

if TYPE_CHECKING:
    from .encoding import Encoding

ROWS_A_PREDICTOR = 8  # in the regression that gives pilot values


def pilot_amounts(table: "Encoding", name: Hashable, observed: np.ndarray) -> np.ndarray:
    """Return a censored column's amounts, with a rough value in every gap that has a limit."""
    column, (low, high) = table.by_name[name], table.intervals[name]
    assert isinstance(column, Numbers)
    others = np.delete(_predictors(table, column, slice(None)), table.numeric.index(column), 1)
    known = np.count_nonzero(~np.isnan(low)) + len(low) - len(column.gaps)
    ends = np.array([np.maximum(low, min(column.floor, 0)), high])
    amounts = with_pilots(observed, ends, others[:, : known // ROWS_A_PREDICTOR])
    amounts = np.where(np.isnan(low), amounts, np.clip(amounts, *column.support))
    return np.rint(amounts) if column.whole else amounts


def level_chances(table: "Encoding", variable: OneHot, rows: np.ndarray) -> np.ndarray:
    """Return these rows' relative chances of a one-hot set's levels, given their other columns."""
    fitted = table.origin.one_hot[table.one_hot.index(variable)]
    known = _predictors(table.origin, fitted, slice(None))
    return place_weights(fitted, known, _predictors(table, variable, rows))


def _predictors(table: "Encoding", variable: Column, rows: np.ndarray | slice) -> np.ndarray:
    """Return the other columns' values and indicators of common levels, with 0 for a gap."""
    predictors = [np.nan_to_num(table.values[rows])]
    for column, codes, fitted in zip(
        table.categorical, table.codes[rows].T, table.origin.codes.T, strict=True
    ):
        shares = np.bincount(fitted[fitted >= 0]) / np.count_nonzero(fitted >= 0)
        common = np.flatnonzero((shares > 0.05) & (column is not variable))
        predictors.append(((codes[:, None] == common) - shares[common]) * (codes[:, None] >= 0))
    return np.hstack(predictors)
