"""Fitting a regression with a survey's weights, and giving it a design-based covariance.

The coefficients solve the weighted score equations. A row's influence on them is its weighted score
times the inverse of the information (Binder, 1983).
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..._survey.variances import DomainEstimates, SurveySample
from ..estimates import Estimates, FitWithEstimates, is_a
from ..reading.statsmodels_fits import term_names
from .regression import Regression

MOST_STEPS, TOLERANCE = 100, 1e-10  # of Newton's method; the latter in model-based standard errors


class SurveyRegression(Regression):
    """A weighted regression in a domain of a sample."""

    def __init__(self, plain: Regression, sample: SurveySample) -> None:
        if plain.groups is not None:
            raise DataError(
                "a mixed model has no design-based variance; leave out its groups, or pass "
                "design=False"
            )
        vars(self).update(vars(plain))
        self.sample = sample

    def weighted(self, table: pd.DataFrame, rows: Any) -> FitWithEstimates:
        """Fit the domain's `table`, whose rows have the positions `rows` in the sample."""
        sample = self.sample
        counts = sample.weights[rows] > 0
        fit, rows = self(table[counts]), rows[counts]  # it checks the terms, and is a start
        equations = partial(weighted_scores, fit.model)
        weights = sample.weights[rows]
        values = _solve(equations, weights, np.asarray(fit.params))
        if not np.isfinite(values).all():
            raise DataError(f"the weighted fit of {self.formula.text!r} did not converge")
        scores, information = equations(weights, values)
        influence = np.linalg.solve(information, scores.T).T
        series = pd.Series(values, term_names(fit))
        _check_several_clusters(sample, rows, influence, series.index)
        solved = DomainEstimates(values, influence, lambda other: _solve(equations, other, values))
        covariance = sample.covariance(rows, solved)
        estimates = Estimates(
            series, np.diag(covariance), covariance, sample.dof_in(rows), clustered=True
        )
        return FitWithEstimates(fit.model, estimates)


def _check_several_clusters(
    sample: SurveySample, rows: np.ndarray, influence: np.ndarray, terms: pd.Index
) -> None:
    """Refuse a term that only one cluster's rows influence: its variance would come out as zero."""
    matters = np.abs(influence) > 1e-8 * np.abs(influence).max(0)
    is_alone = [len(np.unique(sample.clusters[rows[each]])) == 1 for each in matters.T]
    if any(is_alone):
        raise DataError(
            f"{listing(terms[is_alone])} is estimated from the rows of one cluster, which gives no "
            "standard error; merge small groups or levels"
        )


def weighted_scores(model: Any, weights: np.ndarray, values: np.ndarray) -> tuple[Any, Any]:
    """Return each row's weighted score, and the information, of a linear, GLM or Cox model."""
    if is_a(model, "PHReg"):
        return model.weighted_scores(weights, values)
    design, predictor = model.exog, model.exog @ values
    if (family := getattr(model, "family", None)) is None:
        residuals, curvatures = model.endog - predictor, 1.0
    else:
        predictor = predictor + model._offset_exposure
        means, slopes = family.link.inverse(predictor), family.link.inverse_deriv(predictor)
        factors = slopes / family.variance(means)
        residuals, curvatures = (model.endog - means) * factors, slopes * factors
    return design * (weights * residuals)[:, None], (design.T * weights * curvatures) @ design


def _solve(equations: Any, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the root of the score equations by Newton's method, or NaN if it finds none."""
    weights, last = weights / weights.mean(), np.inf
    step = np.zeros_like(values)
    for _ in range(MOST_STEPS):
        scores, information = equations(weights, values + step)
        gradient, units = scores.sum(0), np.sqrt(np.diag(information))
        scaled = information / np.outer(units, units)
        is_usable = np.isfinite(scaled).all() and np.linalg.cond(scaled) < 1e14
        if not is_usable and not step.any():
            break
        following = np.linalg.solve(scaled, gradient / units) / units if is_usable else step
        distance = following @ gradient if is_usable else np.inf
        spread = np.sum((scores / units) ** 2) / len(values)
        if distance <= TOLERANCE**2 * spread or distance >= last < 1e-10 * max(spread, 1):
            return values + step + following
        if distance > last:  # it overshot
            step /= 2
        else:
            values, step, last = values + step, following, distance
    return np.full(len(values), np.nan)
