"""Choosing the products that a table's regressions may hold, and in a wide table the curves."""

import numpy as np

from imputax.models._sequential_regression.equations import FACTOR_LIMIT

from ..._core.fitters import ridge_solve
from .guide import Guide

MOST_CURVED = 32  # columns of a wide table


def screen_products(
    guide: Guide, places: np.ndarray, may_predict: np.ndarray, informs: np.ndarray, most: int
) -> tuple[np.ndarray, int]:
    """Rank the products by their largest score test in any later column that informs the gaps.

    Args:
        guide: the rough fit.
        places: each variable's place in the sequence.
        may_predict: whether each may predict each other.
        informs: whether each column's regression matters.
        most: how many products to take.

    Returns:
        The best pairs, and how many coefficients the other pairs would have had.
    """
    completed, is_seen, earlier = guide.completed, ~np.isnan(guide.values), may_predict
    factors, strengths = np.clip(completed, -FACTOR_LIMIT, FACTOR_LIMIT), np.zeros(earlier.shape)
    for column in np.flatnonzero(informs):
        seen, before = is_seen[:, column], earlier[:, column]
        design = np.column_stack([np.ones(seen.sum()), completed[seen][:, before]])
        response, predictors = completed[seen, column], factors[seen][:, before]
        slopes = ridge_solve(design, design.T @ response, penalty=1)
        weighted = predictors.T * (response - design @ slopes)
        tests = (weighted @ predictors) ** 2 / (weighted**2 @ predictors**2 + 1e-9)
        strengths[np.ix_(before, before)] = np.maximum(strengths[np.ix_(before, before)], tests)
    coefficients = np.float32(1) * earlier @ earlier.T
    pairs = np.argwhere((places[:, None] < places) & (coefficients > 0))
    pairs = pairs[np.argsort(-strengths[tuple(pairs.T)].round(6), kind="stable")]
    return pairs[:most], int(coefficients[tuple(pairs[most:].T)].sum(dtype=float))


def screen_curves(guide: Guide, may_predict: np.ndarray, informs: np.ndarray) -> np.ndarray:
    """Return the ordered columns with the largest score tests, of their squares in the later means
    or of themselves in the later spreads.
    """
    first = len(may_predict) - len(guide.margins)
    values = np.clip(guide.completed[:, first:], -FACTOR_LIMIT, FACTOR_LIMIT)
    values, residuals = values - values.mean(0), np.nan_to_num(guide.values - guide.means)
    squares = values**2 - (values**2).mean(0)
    squares -= values * (values * squares).sum(0) / ((values**2).sum(0) + 1e-9)
    is_seen = ~np.isnan(guide.values)
    sizes = is_seen * (abs(residuals) - abs(residuals).sum(0) / np.maximum(is_seen.sum(0), 1))
    tests = np.maximum(
        *(
            (x.T @ y) ** 2 / (x.T**2 @ y**2 + 1e-9)
            for x, y in ((squares, residuals), (values, sizes))
        )
    )
    strengths = (tests * may_predict[first:] * informs).max(1).round(6)
    return np.sort(np.argsort(-strengths, kind="stable")[:MOST_CURVED])
