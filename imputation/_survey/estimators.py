"""Weighted means, totals and quantiles in a domain, with their design-based variances.

Each takes the domain's rows and their values, in which NaN marks a row that a column does not apply
to. It gives each column's estimate, variance and degrees of freedom, as a `Summary`.
"""

from typing import NamedTuple

import numpy as np

from .._core.errors import DataError
from .variances import DomainEstimates, SurveySample

WOODRUFF_LEVEL = 0.95  # of the interval whose width gives a quantile's standard error


class Summary(NamedTuple):
    """A statistic of each column in one domain.

    Attributes:
        estimate: the statistic.
        variance: its variance, or NaN if its rows lie in one cluster.
        dof: the degrees of freedom of that variance.
        size: the number of its rows that have a positive weight.
        kish_size: the number of equally weighted rows that those are worth, (Σw)² / Σw².
        unsampled: their mean finite population correction, 1 − f.
        population: the sum of their weights.
    """

    estimate: np.ndarray
    variance: np.ndarray
    dof: np.ndarray
    size: np.ndarray
    kish_size: np.ndarray
    unsampled: np.ndarray
    population: np.ndarray


def means(sample: SurveySample, rows: np.ndarray, values: np.ndarray) -> Summary:
    applies, filled, weights = ~np.isnan(values), np.nan_to_num(values), sample.weights[rows]
    if not (weights @ applies).all():
        raise DataError("a group has no row with a positive weight; merge it with another")

    def under(weights: np.ndarray) -> np.ndarray:
        return weights @ filled / (weights @ applies)

    influence = weights[:, None] * applies * (filled - under(weights)) / (weights @ applies)
    return _summary(sample, rows, applies, DomainEstimates(under(weights), influence, under))


def totals(sample: SurveySample, rows: np.ndarray, values: np.ndarray) -> Summary:
    filled, weights = np.nan_to_num(values), sample.weights[rows]
    statistic = DomainEstimates(weights @ filled, weights[:, None] * filled, filled.T.__matmul__)
    return _summary(sample, rows, ~np.isnan(values), statistic)


def quantiles(
    shares: np.ndarray, sample: SurveySample, rows: np.ndarray, values: np.ndarray
) -> Summary:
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
    below = means(sample, rows, np.where(np.isnan(values), np.nan, values <= estimates))
    critical = stats.t.ppf((1 + WOODRUFF_LEVEL) / 2, below.dof)
    margin = critical * np.sqrt(below.variance)
    low, high = (inverse(below.estimate + sign * margin) for sign in (-1, 1))
    return below._replace(estimate=estimates, variance=((high - low) / (2 * critical)) ** 2)


def _summary(
    sample: SurveySample, rows: np.ndarray, applies: np.ndarray, estimates: DomainEstimates
) -> Summary:
    """Give estimates their variances. `applies` is rows × estimates: the rows that each is of."""
    dofs = np.array([sample.dof_in(rows[column]) for column in applies.T])
    variances = np.full(len(dofs), np.nan)
    if (has_variance := dofs > 0).any():
        variances[has_variance] = np.diag(sample.covariance(rows, estimates.only(has_variance)))
    weights = sample.weights[rows]
    with np.errstate(invalid="ignore"):  # a total may be of rows that all weigh nothing
        kish_sizes = (weights @ applies) ** 2 / (weights**2 @ applies)
        unsampled = (weights * sample.unsampled[rows]) @ applies / (weights @ applies)
    sizes = applies[weights > 0].sum(0)
    return Summary(
        estimates.values, variances, dofs, sizes, kish_sizes, unsampled, weights @ applies
    )
