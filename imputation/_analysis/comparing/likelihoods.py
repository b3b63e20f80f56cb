"""A fit's log likelihood at its own estimates and at pooled ones, for the D3 test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..estimates import UnreadableResult, is_a, unwrapped
from ..reading.statsmodels_fits import is_regularised, term_names

MODEL_BASED_COVARIANCES = ("nonrobust", "opg", "oim", "approx", "eim")
NOT_LIKELIHOODS = ("GEE", "QIF", "RLM", "QuantReg", "GLMGam", "GMM", "IV2SLS", "GLSAR", "VAR")


def likelihood_fit(result: Any) -> Any:
    """Return the statsmodels fit, if twice its log likelihood ratio is a chi-square."""
    fit = unwrapped(result)
    model: Any = getattr(fit, "model", None)
    if (
        not is_a(fit, "LikelihoodModelResults")
        or is_a(model, *NOT_LIKELIHOODS)
        or getattr(model, "reml", False)
        or is_regularised(fit)
        or not _has_likelihood(fit)
    ):
        raise UnreadableResult(
            "D3 needs statsmodels results fitted by maximum likelihood, and not by REML, with a "
            "penalty or by estimating equations; use D1"
        )
    robust = getattr(fit, "cov_type", "nonrobust").lower() not in MODEL_BASED_COVARIANCES
    clustered_cox = is_a(model, "PHReg") and model.groups is not None
    family = getattr(model, "family", None)
    quasi = is_a(family, "Binomial", "Poisson", "NegativeBinomial") and fit.scale != 1
    if robust or clustered_cox or quasi:
        raise UnreadableResult(
            "D3 would ignore the fit's robust, clustered or overdispersed standard errors; use D1"
        )
    return fit


def _has_likelihood(fit: Any) -> bool:
    try:
        return bool(np.isfinite(_log_likelihood(fit, np.ravel(fit.params))))
    except (AttributeError, NotImplementedError):
        return False


def check_comparable(full: Any, reduced: Any) -> None:
    """Refuse two likelihoods of different forms, such as a logit's and a probit's.

    A full model with parameters beyond its coefficients may contain a simpler kind, as the
    negative binomial contains the Poisson.
    """
    if _form(full.model) != _form(reduced.model) and not is_a(full.model, *_WIDER):
        raise UnreadableResult("D3 needs two models of the same kind, family and link")


_WIDER = ("NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson", "MixedLM")
_AS_GLM = {
    "OLS": ("Gaussian", "Identity"),
    "Logit": ("Binomial", "Logit"),
    "Probit": ("Binomial", "Probit"),
    "Poisson": ("Poisson", "Log"),
}


def _form(model: Any) -> tuple[str, ...]:
    if is_a(model, "GLM"):
        return type(model.family).__name__, type(model.family.link).__name__
    return _AS_GLM.get(type(model).__name__, (type(model).__name__,))


def mean_log_likelihoods(fits: Sequence[Any]) -> np.ndarray:
    """Return the mean log likelihood at each fit's own estimates, and at the mean estimates."""
    points = [pd.Series(np.ravel(fit.params), term_names(fit)) for fit in fits]
    pooled = pd.DataFrame(points).mean()
    both = [
        [_log_likelihood(fit, values.to_numpy()) for values in (point, pooled.loc[point.index])]
        for fit, point in zip(fits, points, strict=True)
    ]
    return np.mean(both, axis=0)


def _log_likelihood(fit: Any, point: np.ndarray) -> float:
    model = fit.model
    if is_a(model, "MixedLM"):  # by default it reads another packing, and profiles the coefficients
        unpacked = fit.params_object.from_packed(point, model.k_fe, model.k_re, False, True)
        return model.loglike(unpacked, profile_fe=False)
    if is_a(getattr(model, "family", None), "Gaussian"):  # by default its variance is not the MLE
        squares = model.var_weights * (model.endog - model.predict(point)) ** 2
        return model.loglike(point, scale=float(np.average(squares, weights=model.freq_weights)))
    return model.loglike(point.reshape(np.shape(fit.params)))
