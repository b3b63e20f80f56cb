"""Rough values for gaps that are known within limits, from an interval regression.

A column's kind, scale and margin are chosen from its values, and those beyond a top code or within
brackets must have their say. Pilot values guide those choices, and are never taken for data.
"""

import numpy as np
from scipy import special

from ..._core.fitters import ridge_solve
from .margin_fitting import POWERS, log_masses

EM_STEPS = 40
GOLDEN = (5**0.5 - 1) / 2


def with_pilots(exact: np.ndarray, ends: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """Return the amounts with a pilot value in each gap that has a limit.

    They are spread evenly over the quantiles of a normal regression of whichever power of the
    amounts fits best.

    Args:
        exact: the observed amounts, with NaN for a gap.
        ends: each gap's lower and upper limit, infinite if it lacks one and NaN if it lacks both.
        predictors: rows × complete columns, of about unit variance.
    """
    low, high = np.where(np.isnan(exact), ends, exact)
    is_spike = (high == 0) & (low == 0) & ~(high < 0).any() & ((exact == 0).sum() > 1)
    rows = ~np.isnan(low) & ~is_spike
    low, high = low[rows], high[rows]
    design = np.column_stack([np.ones(rows.sum()), predictors[rows]])
    is_positive = (high > 0).all() and not (np.isfinite(low) & (low < 0)).any()
    fits = (_fit(power, low, high, design) for power in (POWERS if is_positive else POWERS[:1]))
    _, drawn = max(fits, key=lambda fit: np.nan_to_num(fit[0], nan=-np.inf))
    amounts = np.where(is_spike, 0.0, exact)
    amounts[rows] = np.clip(drawn, low, high)
    return amounts


def _fit(
    power: float, low: np.ndarray, high: np.ndarray, design: np.ndarray
) -> tuple[float, np.ndarray]:
    """Fit one power by EM. Return its log likelihood, and a value for each row."""
    known = np.r_[low, high][np.isfinite(np.r_[low, high])]
    unit, is_exact = np.abs(known).mean() or 1.0, low == high
    with np.errstate(all="ignore"):
        ends = np.array([low, high]) / unit
        if power < 1:
            ends = np.where(ends >= 0, special.boxcox(ends, power), -np.inf)
        finite = np.where(np.isfinite(ends), ends, np.nan)
        middles = np.nan_to_num(np.where(np.isnan(finite), finite[::-1], finite).mean(0))
        solver = ridge_solve(design, design.T, penalty=1e-3)
        means, sd = np.full(len(low), middles.mean()), middles.std() or 1.0
        for _ in range(EM_STEPS):
            first, second = _moments(np.clip((ends - means) / sd, -40, 40))
            expected = np.where(is_exact, middles, means + sd * first)
            means = design @ (solver @ expected)
            spread = (expected - means) ** 2 + ~is_exact * sd**2 * (second - first**2)
            sd = max(np.sqrt(spread.mean()), 1e-6)
        lower, upper = np.clip((ends - means) / sd, -40, 40)
        jacobians = (power - 1) * np.log(np.where(is_exact & (power < 1), low / unit, 1))
        densities = jacobians - lower**2 / 2 - np.log(sd)
        likelihood = np.where(is_exact, densities, log_masses(lower, upper)).sum()
        drawn = means + sd * _quantiles(lower, upper, means + 100 * is_exact)
        if power < 1:
            drawn = special.inv_boxcox(np.maximum(drawn, -1 / power) if power else drawn, power)
    return likelihood, unit * drawn


def _moments(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean, and the mean square, of a standard normal between each pair of ends."""
    heights = np.exp(-(ends**2) / 2 - log_masses(*ends)) / np.sqrt(2 * np.pi)
    is_narrow, middles = ends[1] - ends[0] < 1e-4, ends.mean(0)
    first, second = heights[0] - heights[1], 1 + ends[0] * heights[0] - ends[1] * heights[1]
    return np.where(is_narrow, middles, first), np.where(is_narrow, middles**2, second)


def _quantiles(lower: np.ndarray, upper: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return a value of each row's truncated standard normal, without random numbers.

    The quantiles step by the golden ratio along `order`, so that similar rows cover the range.
    """
    shares = (0.5 + GOLDEN * np.argsort(np.argsort(order, kind="stable"))) % 1
    sign = np.where(lower > -upper, -1, 1)
    near, far = special.log_ndtr(np.sort([sign * lower, sign * upper], 0))
    shares = shares.clip(1e-3, 1 - 1e-3)
    return sign * special.ndtri_exp(np.logaddexp(near + np.log1p(-shares), far + np.log(shares)))
