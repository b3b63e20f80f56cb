"""Weighted means, totals and quantiles in a domain, with their design-based variances.

Each takes the domain's rows and their values, in which NaN marks a row that a column does not apply
to. It gives each column's estimate, variance and degrees of freedom.
"""

import numpy as np

from .._core.errors import DataError
from .variances import DomainEstimates, SurveySample

Results = tuple[np.ndarray, np.ndarray, np.ndarray]
WOODRUFF_LEVEL = 0.95  # of the interval whose width gives a quantile's standard error


def means(sample: SurveySample, rows: np.ndarray, values: np.ndarray) -> Results:
    applies, filled, weights = ~np.isnan(values), np.nan_to_num(values), sample.weights[rows]
    if not (weights @ applies).all():
        raise DataError("a group has no row with a positive weight; merge it with another")

    def under(weights: np.ndarray) -> np.ndarray:
        return weights @ filled / (weights @ applies)

    influence = weights[:, None] * applies * (filled - under(weights)) / (weights @ applies)
    return _results(sample, rows, applies, DomainEstimates(under(weights), influence, under))


def totals(sample: SurveySample, rows: np.ndarray, values: np.ndarray) -> Results:
    filled, weights = np.nan_to_num(values), sample.weights[rows]
    statistic = DomainEstimates(weights @ filled, weights[:, None] * filled, filled.T.__matmul__)
    return _results(sample, rows, ~np.isnan(values), statistic)


def quantiles(
    shares: np.ndarray, sample: SurveySample, rows: np.ndarray, values: np.ndarray
) -> Results:
    """Return the least value with at least each share of the weight at or below it.

    The interval of that weight's share, carried back to the values, gives the standard error
    (Woodruff, 1952). The columns take the `shares` in turn.
    """
    from scipy import stats  # slow to import

    weights = sample.weights[rows]

    def inverse(shares: np.ndarray) -> np.ndarray:
        found = []
        for column, share in zip(values.T, shares, strict=True):
            counted = np.flatnonzero(~np.isnan(column) & (weights > 0))
            order = counted[np.argsort(column[counted])]
            below = np.cumsum(weights[order])
            place = np.searchsorted(below, share * below[-1] * (1 - 1e-13))
            found.append(column[order[min(place, len(order) - 1)]])
        return np.array(found)

    means(sample, rows, values)  # refuses a group without weight
    estimates = inverse(np.resize(shares, values.shape[1]))
    below, variances, dofs = means(
        sample, rows, np.where(np.isnan(values), np.nan, values <= estimates)
    )
    critical = stats.t.ppf((1 + WOODRUFF_LEVEL) / 2, np.maximum(dofs, 1))
    low, high = (inverse(below + sign * critical * np.sqrt(variances)) for sign in (-1, 1))
    return estimates, ((high - low) / (2 * critical)) ** 2, dofs


def _results(
    sample: SurveySample, rows: np.ndarray, applies: np.ndarray, statistic: DomainEstimates
) -> Results:
    dofs = np.array([sample.dof_in(rows[each]) for each in applies.T])
    return statistic.values, np.diag(sample.covariance(rows, statistic)), dofs
