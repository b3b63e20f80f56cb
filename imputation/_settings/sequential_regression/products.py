"""Choosing the products of two columns that a table's regressions may hold."""

import numpy as np

from imputax.models._sequential_regression.equations import FACTOR_LIMIT

from ..._core.fitters import ridge_solve


def screen_products(
    completed: np.ndarray, is_seen: np.ndarray, places: np.ndarray, informs: np.ndarray, most: int
) -> tuple[np.ndarray, int]:
    """Rank the products by their largest score test in any later column that informs the gaps.

    Args:
        completed: rows × indicators and values, with each gap at its prediction.
        is_seen: which cells were observed.
        places: each column's place in the sequence.
        informs: whether each column's regression matters.
        most: how many products to take.

    Returns:
        The best pairs, and how many coefficients the other pairs would have had.
    """
    earlier = places[:, None] < places
    factors, strengths = np.clip(completed, -FACTOR_LIMIT, FACTOR_LIMIT), np.zeros(earlier.shape)
    for column in np.flatnonzero(informs):
        seen, before = is_seen[:, column], earlier[:, column]
        design = np.column_stack([np.ones(seen.sum()), completed[seen][:, before]])
        response, predictors = completed[seen, column], factors[seen][:, before]
        slopes = ridge_solve(design, design.T @ response, penalty=1)
        weighted = predictors.T * (response - design @ slopes)
        tests = (weighted @ predictors) ** 2 / (weighted**2 @ predictors**2 + 1e-9)
        strengths[np.ix_(before, before)] = np.maximum(strengths[np.ix_(before, before)], tests)
    pairs = np.argwhere(earlier & earlier.any(1))
    pairs = pairs[np.argsort(-strengths[tuple(pairs.T)].round(6), kind="stable")]
    return pairs[:most], int(earlier[pairs[most:, 1]].sum())
