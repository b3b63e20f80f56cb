"""Quick regressions of one variable on a table's others, where no chain's draw is at hand."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from .._core.fitters import ridge_solve
from .columns import Column, Numbers
from .transforms.pilots import with_pilots

if TYPE_CHECKING:
    from .encoding import Encoding

ROWS_A_PREDICTOR = 8  # in the regression that gives pilot values
MOST_ROWS = 20_000  # to which a discriminant analysis is fitted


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


def draw_levels(
    table: "Encoding",
    variable: Column,
    rows: np.ndarray,
    allowed: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each row's level among those `allowed` it, by linear discriminant analysis.

    That takes the row's observed cells, which have mean zero in the fitted rows.
    """
    fitted = table.origin.by_name[variable.name]
    known = np.flatnonzero(fitted.codes() >= 0)
    counts = np.bincount(fitted.codes()[known], minlength=allowed.shape[1])
    known = known[:: -(-len(known) // MOST_ROWS)]
    codes, features = fitted.codes()[known], _predictors(table.origin, fitted, known)
    means = np.zeros((len(counts), features.shape[1]))
    np.add.at(means, codes, features)
    means /= np.bincount(codes, minlength=len(counts))[:, None] + 1
    penalty = max(features.shape[1], 1)
    slopes = len(known) * ridge_solve(features - means[codes], means.T, penalty=penalty)
    scores = _predictors(table, variable, rows) @ slopes - (means * slopes.T).sum(1) / 2
    scores += np.log(np.maximum(counts, 1e-12)) + rng.gumbel(size=scores.shape)
    return np.where(allowed, scores, -np.inf).argmax(1)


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
