"""Correlations, and R² as the square of one, pooled on Fisher's scale (Harel, 2009)."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._survey.variances import DomainEstimates, SurveySample
from .estimates import Estimates, FitWithEstimates, UnreadableResult, is_a, unwrapped
from .per_table import read
from .rubin import transformed_back

LARGEST = 1 - 1e-15  # so that a perfect correlation has a z


def pairwise_z(values: pd.DataFrame, rows: np.ndarray, sample: SurveySample | None) -> Estimates:
    """Return the z of each pair of columns, in the rows to which both apply.

    `rows` has the positions of the values' rows in the sample.
    """
    pairs, found = list(combinations(values.columns, 2)), []
    for pair in pairs:
        both = values[list(pair)].to_numpy()
        applies = ~np.isnan(both).any(1)
        found.append(_fisher_z(both[applies], rows[applies], sample, pair))
    z, variances, dofs = np.transpose(found)
    index = pd.MultiIndex.from_tuples(pairs, names=["first", "second"])
    return Estimates(pd.Series(z, index), variances, dof=dofs)


def multiple_z(
    result: Any, rows: np.ndarray, sample: SurveySample | None, adjusted: bool
) -> Estimates:
    """Return the z of the square root of a linear regression's R²."""
    model: Any = getattr(unwrapped(result), "model", None)
    if not is_a(model, "WLS") or (sample and not model.k_constant):
        raise UnreadableResult(
            "r_squared needs a linear regression by least squares, and under a design one with an "
            "intercept; pool another model's R² with bootstrap"
        )
    count, terms = model.exog.shape
    if sample and isinstance(result, FitWithEstimates):
        # The fitted values maximise the correlation, so their own error adds nothing to its.
        both = np.c_[model.endog, model.exog @ read(result).values.to_numpy()]
        names = (model.endog_names, "its fitted values")
        z, variance, dof = _fisher_z(both, rows[sample.weights[rows] > 0], sample, names)
        share = np.tanh(z) ** 2
    else:
        share, variance, dof = result.rsquared, 1 / max(count - 3, 1), np.inf
    if adjusted:
        share = 1 - (1 - share) * (count - model.k_constant) / (count - terms)
    z = np.arctanh(np.sqrt(np.clip(share, 0, LARGEST)))
    name = "adjusted_r_squared" if adjusted else "r_squared"
    return Estimates(pd.Series({name: z}), np.array([variance]), dof=dof)


def _fisher_z(
    both: np.ndarray, rows: np.ndarray, sample: SurveySample | None, names: Sequence[Hashable]
) -> tuple[float, float, float]:
    """Return the z of two columns, with its variance and that variance's degrees of freedom."""
    weights = sample.weights[rows] if sample else np.ones(len(rows))
    if (weights > 0).sum() < 4 or not np.ptp(both[weights > 0], axis=0).all():
        raise DataError(f"a correlation of {listing(names)} needs four rows, in which both vary")

    def standardised(weights: np.ndarray) -> np.ndarray:
        centred = both - np.average(both, 0, weights)
        return centred / np.sqrt(np.average(centred**2, 0, weights))

    def z_under(weights: np.ndarray) -> np.ndarray:
        r = np.average(standardised(weights).prod(1), weights=weights)
        return np.arctanh(np.clip([r], -LARGEST, LARGEST))

    z = z_under(weights)
    if sample is None:
        return z[0], 1 / (len(rows) - 3), np.inf
    r, scores = np.tanh(z), standardised(weights)
    influence = (scores.prod(1) - r * (scores**2).mean(1)) / (1 - r**2) * weights / weights.sum()
    covariance = sample.covariance(rows, DomainEstimates(z, influence[:, None], z_under))
    return z[0], covariance[0, 0], sample.dof_in(rows)


def as_correlations(pooled: pd.DataFrame) -> pd.DataFrame:
    return transformed_back(pooled, np.tanh, lambda z: np.cosh(z) ** -2)


def as_r_squared(pooled: pd.DataFrame) -> pd.DataFrame:
    """Square a multiple correlation. It has no test, since its z is not normal about zero."""
    untested = as_correlations(pooled).assign(statistic=np.nan, p_value=np.nan)
    return transformed_back(untested, lambda r: np.maximum(r, 0) ** 2, lambda r: 2 * r)
