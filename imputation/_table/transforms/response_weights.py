"""Weights that make a column's observed values stand for all of its rows."""

import numpy as np
from scipy import special

from ..._core.fitters import logistic_chances

NEWTON_STEPS = 6
MOST_WEIGHT = 10.0
MOST_SHARE = 0.015  # of the rows, that one row may stand for; more would look like a heaped value


def response_counts(is_seen: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """Return how many rows each row stands for: about the inverse of its chance of being observed.

    The chances come from a logistic regression on standardised `predictors` (rows × columns), in
    which a gap counts as the mean. If that explains no more than chance would, each count is one.
    """
    design = np.column_stack([np.ones(len(is_seen)), np.nan_to_num(predictors)])
    chances = logistic_chances(design, is_seen, penalty=1, most_steps=NEWTON_STEPS)
    fitted, flat = (
        np.log(np.where(is_seen, p, 1 - p) + 1e-12).sum() for p in (chances, is_seen.mean())
    )
    if special.chdtrc(max(design.shape[1] - 1, 1), max(2 * (fitted - flat), 0)) > 0.01:
        return is_seen.astype(int)
    most = np.clip(MOST_SHARE * len(is_seen), 4, MOST_WEIGHT)
    weights = is_seen * np.minimum(chances[is_seen].max() / chances, most)
    return np.diff(np.floor(np.cumsum(weights) + 0.5), prepend=0).astype(int).clip(is_seen)
